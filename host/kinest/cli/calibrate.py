"""calibrate, recalibrate and board calibrate."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import outcome, progress_bar, write_report
from kinest.cli.live import Page, page_options
from kinest.cli.options import (
    INPUT,
    OUTPUT,
    file_argument,
    file_option,
    number_option,
    output_option,
    report_option,
)
from kinest.errors import InputError
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.posture.calibrate import CalibrationResult


@click.command()
@file_argument("rig_file", "RIG.toml")
@file_argument("known_file", "[KNOWN.csv]")
@output_option("CAL.json", "The calibration to write.")
@click.option(
    "--free",
    type=INPUT,
    multiple=True,
    metavar="RECORDING.csv",
    help="A recording of the implant waved about, at unknown poses. It may be given several times.",
)
@file_option("--survey", "FILE", "The field as measured at points in a coil's axial plane.")
@file_option("--sweep", "FILE", "The receiver's voltage as it is turned in a fixed field.")
@report_option
@outcome
def calibrate(
    rig_file: Path,
    known_file: Path | None,
    output: Path,
    free: tuple[Path, ...],
    survey: Path | None,
    sweep: Path | None,
    report: Path | None,
) -> Summary:
    """Fit a rig to free movement, to known poses, or to both.

    RIG.toml describes the coils as drawn. KNOWN.csv has readings at known poses, as
    `kinest board collect` writes them. The calibration holds the rig as it was really built.

    \b
    Example:
      kinest calibrate rig.toml --free waved.csv -o cal.json --report cal.html
      kinest calibrate rig.toml known.csv -o cal.json
    """
    from kinest.files import documents, posture
    from kinest.posture.calibrate import calibrate as fit
    from kinest.summaries.calibration import calibrated

    if known_file is None and not free:
        raise InputError("give KNOWN.csv, --free RECORDING.csv, or both")
    rig = documents.read_rig(rig_file)
    known = posture.read_known_poses(known_file, rig) if known_file else None
    recordings = [posture.read_recording(path, rig) for path in free]
    surveyed = posture.read_survey(survey) if survey else None
    swept = posture.read_sweep(sweep) if sweep else None
    with progress_bar("calibrating", known_file, *free, survey, sweep) as progress:
        result = fit(rig, known, free=recordings, survey=surveyed, sweep=swept, progress=progress)
    documents.write_calibration(output, result.calibration)
    if report:
        _write_report(report, result, output)
    return calibrated(result, output, {"known poses": known_file, "survey": survey, "sweep": sweep})


def _write_report(path: Path, result: CalibrationResult, output: Path) -> None:
    from kinest.report.calibration import sections

    write_report(path, f"Calibration {output.name}", sections(result, with_scene=True))


@click.command()
@file_argument("calibration_file", "CAL.json")
@file_argument("recording_files", "RECORDING.csv...")
@output_option("NEW.json", "The new calibration to write.")
@report_option
@outcome
def recalibrate(
    calibration_file: Path, recording_files: tuple[Path, ...], output: Path, report: Path | None
) -> Summary:
    """Fit a new or aged implant from everyday movement.

    It needs no known poses. The coils stay as CAL.json has them.

    \b
    Example:
      kinest recalibrate cal.json today.csv -o new.json
    """
    from kinest.files import documents, posture
    from kinest.posture.recalibrate import recalibrate as fit
    from kinest.summaries.calibration import recalibrated

    calibration = documents.read_calibration(calibration_file)
    recordings = [posture.read_recording(path, calibration.rig) for path in recording_files]
    with progress_bar("recalibrating", *recording_files) as progress:
        result = fit(calibration, recordings, progress=progress)
    documents.write_calibration(output, result.calibration)
    if report:
        from kinest.report.calibration import refit_sections

        write_report(report, f"Recalibration {output.name}", refit_sections(result))
    return recalibrated(result, output)


@click.command("calibrate")
@file_argument("rig_file", "RIG.toml")
@file_argument("known_file", "[KNOWN.csv]")
@options.armrest_option
@output_option("CAL.json", "The calibration to write.")
@click.option(
    "--recording",
    type=OUTPUT,
    metavar="FILE",
    help="A new file for the waving's readings; by default CAL_waved.csv, beside the output.",
)
@number_option("--seconds", 300.0, "The longest to record for.")
@number_option("--watch", 10.0, "Seconds for which to show the result and the new poses.")
@page_options
@report_option
@outcome
def guided(
    rig_file: Path,
    known_file: Path | None,
    device: str,
    output: Path,
    recording: Path | None,
    seconds: float,
    watch: float,
    page: Page,
    report: Path | None,
) -> Summary:
    """Calibrate by waving the implant, and store the result on the board.

    A page in the browser shows where the implant has yet to go. KNOWN.csv has a few readings at
    known poses, which tie the calibration to your own axes.

    \b
    Example:
      kinest board calibrate rig.toml --device /dev/ttyUSB0 -o cal.json
    """
    from kinest.armrest import connect
    from kinest.files import documents, posture
    from kinest.link.connection import is_emulated
    from kinest.live.guided import Step, calibrate_board
    from kinest.live.serving import show_board
    from kinest.live.view import Viewer, scene
    from kinest.summaries import calibration as summaries

    if not (1 <= seconds <= 3600 and watch >= 0):
        raise InputError("--seconds should be from 1 to 3600, and --watch not below zero")
    rig = documents.read_rig(rig_file)
    known = posture.read_known_poses(known_file, rig) if known_file else None
    recording = recording or output.with_name(f"{output.stem}_waved.csv")
    title = "Emulated boards and a simulated hand" if is_emulated(device) else device
    with closing(Viewer(scene(title, rig, None), page.port)) as viewer, connect(device) as board:
        page.announce(viewer.url, "Ctrl-C ends the waving early.")
        with progress_bar("calibrating") as progress:
            found = calibrate_board(
                board,
                rig,
                known=known,
                recording_path=recording,
                calibration_path=output,
                longest_s=seconds,
                show=viewer.show,
                progress=progress,
            )
        lines = [*summaries.accuracy_lines(found.result), *found.result.warnings]
        viewer.show(Step("done", summaries.STORED, 1.0, lines))
        show_board(board, viewer, watch)
    if report:
        _write_report(report, found.result, output)
    return summaries.guided(found, output, recording, known_file, emulated=is_emulated(device))
