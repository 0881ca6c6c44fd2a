"""solve, track and score."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import outcome, progress_bar, write_report
from kinest.cli.options import (
    file_argument,
    file_option,
    flag,
    number_option,
    output_option,
    report_option,
    value_option,
)
from kinest.errors import about
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.filters.health import Arith
    from kinest.posture.calibration import Calibration
    from kinest.posture.records import Poses


def _write_poses(output: Path, report: Path | None, calibration: Calibration, poses: Poses) -> None:
    from kinest.files.posture import write_poses

    write_poses(output, poses)
    if report:
        from kinest.report.poses import pose_sections

        write_report(report, f"Poses in {output.name}", pose_sections(calibration, poses))


@click.command()
@file_argument("calibration_file", "CAL.json")
@file_argument("recording_file", "RECORDING.csv")
@output_option("POSES.csv", "The poses to write: one for each row of the recording.")
@flag("--cold", "Search each frame afresh, not from the pose before, and learn no drift.")
@options.seed_option
@value_option("--workers", click.IntRange(1, 1024), None, "Cores to use; all by default.")
@report_option
@outcome
def solve(
    calibration_file: Path,
    recording_file: Path,
    output: Path,
    cold: bool,
    seed: int,
    workers: int | None,
    report: Path | None,
) -> Summary:
    """Find the pose in each frame of a recording.

    Each pose is fitted to its own frame's readings, so the frames need not be of one movement.

    \b
    Example:
      kinest solve cal.json reach.csv -o poses.csv
    """
    from kinest.files.documents import read_calibration
    from kinest.files.posture import read_recording
    from kinest.posture.solve import solve as find
    from kinest.summaries.posture import solved

    calibration = read_calibration(calibration_file)
    recording = read_recording(recording_file, calibration.rig)
    with progress_bar("solving", recording_file) as progress:
        poses = find(
            calibration, recording, cold=cold, seed=seed, workers=workers, progress=progress
        )
    _write_poses(output, report, calibration, poses)
    return solved(calibration, recording, poses, output)


@click.command()
@file_argument("calibration_file", "CAL.json")
@file_argument("recording_file", "RECORDING.csv")
@output_option("POSES.csv", "The poses to write: one for each row of the recording.")
@options.arith_option
@flag("--smooth", "Use later frames too. Implies --arith float.")
@file_option("--start", "POSES.csv", "Begin near this file's first pose.")
@options.device_option()
@report_option
@outcome
def track(
    calibration_file: Path,
    recording_file: Path,
    output: Path,
    arith: Arith,
    smooth: bool,
    start: Path | None,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Follow a movement with the armrest's Kalman filter.

    It runs the same C as the board does in real time.

    \b
    Example:
      kinest track cal.json reach.csv -o poses.csv
    """
    from kinest.files.documents import read_calibration
    from kinest.files.posture import read_poses, read_recording
    from kinest.posture.tracking.track import track as follow
    from kinest.summaries.posture import tracked
    from kinest.tasks.engines import check_device

    calibration = read_calibration(calibration_file)
    recording = read_recording(recording_file, calibration.rig)
    check_device(device, arith, smooth=smooth)
    rest = read_poses(start) if start else None
    with progress_bar("tracking", calibration_file, recording_file, start) as progress:
        if device:
            from kinest.devices import connect, track_on

            with connect(device) as link:
                poses = track_on(link, calibration, recording, start=rest, progress=progress)
        else:
            poses = follow(
                calibration, recording, arith=arith, smooth=smooth, start=rest, progress=progress
            )
    _write_poses(output, report, calibration, poses)
    return tracked(calibration, recording, poses, output, fixed=arith == "fixed" and not smooth)


@click.command()
@file_argument("poses_file", "POSES.csv")
@file_argument("truth_file", "TRUTH.csv")
@number_option("--after", None, "Leave out the rows before this time, in seconds.")
@report_option
@outcome
def score(poses_file: Path, truth_file: Path, after: float | None, report: Path | None) -> Summary:
    """Compare poses with the truth at the same times.

    \b
    Example:
      kinest score poses.csv reach_truth.csv
    """
    from kinest.files.posture import read_poses
    from kinest.posture.score import score as compare
    from kinest.summaries.posture import scored

    poses, truth = read_poses(poses_file), read_poses(truth_file)
    with about(poses_file, truth_file):
        result = compare(poses, truth, after_s=after)
    if report:
        from kinest.report.poses import errors

        write_report(report, f"{poses_file.name} against {truth_file.name}", [errors(result)])
    return scored(result)
