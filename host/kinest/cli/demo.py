"""The `demo` command."""

from pathlib import Path

import click

from kinest.cli.common import outcome, progress_bar, write_report
from kinest.cli.options import folder_option, seed_option
from kinest.summaries import Summary

NOTICE = "Simulated: the rig, its faults, the movement and every reading on this page are computed."
EMULATED = " The readings and the tracked poses come from the firmware images, in an emulator."


@click.command()
@folder_option("kinest-demo")
@click.option("--device", metavar="emu://", help="Run the real firmware on the virtual bench.")
@seed_option
@outcome
def demo(output: Path, device: str | None, seed: int) -> Summary:
    """Calibrate a simulated rig by waving, solve and track a reach, and write a report.

    \b
    Example:
      kinest demo -o kinest-demo
    """
    from kinest.files import documents, posture
    from kinest.files.output import make_folder
    from kinest.live.demo import bench_demo
    from kinest.posture.demo import demo as run
    from kinest.posture.demo import jig_of
    from kinest.report import calibration, poses
    from kinest.summaries.calibration import accuracy_lines
    from kinest.summaries.posture import describe_errors

    make_folder(output)
    with progress_bar("waving, calibrating and tracking") as progress:
        result = bench_demo(device, progress) if device else run(seed, progress)
    fitted, solved = result.calibrated.calibration, result.solved
    documents.write_rig(output / "rig.toml", fitted.rig)
    documents.write_calibration(output / "cal.json", fitted)
    posture.write_known_poses(output / "known.csv", result.known, fitted.rig)
    posture.write_known_poses(output / "jig.csv", jig_of(result.known), fitted.rig)
    posture.write_recording(output / "waved.csv", result.waved, fitted.rig)
    posture.write_recording(output / "reach.csv", result.recording, fitted.rig)
    posture.write_poses(output / "reach_truth.csv", result.truth)
    posture.write_poses(output / "poses.csv", result.tracked.poses)
    sections = [
        poses.scene(fitted, result.tracked.poses),
        poses.errors(solved, "Error when solved", "Each frame on its own."),
        poses.errors(result.tracked, "Error when tracked", "By the fixed-point Kalman filter."),
        *calibration.sections(result.calibrated),
    ]
    report = output / "report.html"
    write_report(report, "A simulated reach", sections, NOTICE + EMULATED if device else NOTICE)

    assert result.calibrated.held_out is not None
    held_out, waved_s = result.calibrated.held_out.summary(), result.waved.time_s[-1]
    boards = " with emulated boards" if device else ""
    lines = [
        f"Simulated rig{boards}, calibrated by {waved_s:.0f} s of waving and "
        f"{held_out['frames']} known poses.",
        *(f"  {line}" for line in accuracy_lines(result.calibrated)),
        f"  reach, solved:   {describe_errors(solved.summary())}",
        f"  reach, tracked:  {describe_errors(result.tracked.summary())}",
        f"Open {report} to see it.",
    ]
    facts = {
        "cross_validation": held_out,
        "free_movement": fitted.free_movement and fitted.free_movement.model_dump(),
        "solve": solved.summary(),
        "track": result.tracked.summary(),
    }
    return Summary({"simulated": True, "report": str(report), **facts}, lines)
