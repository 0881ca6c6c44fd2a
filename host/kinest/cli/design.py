"""simulate, montecarlo and design."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import outcome, progress_bar, write_report
from kinest.cli.options import (
    OUTPUT,
    file_argument,
    file_option,
    flag,
    output_option,
    report_option,
    text_option,
    value_option,
)
from kinest.errors import InputError, about
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.posture.rig import Workspace

KNOWN_POSES = 200


def _noise_option(default: float | None = None) -> options.Decorator:
    text = "The noise of each coil's reading, in volts RMS"
    text += "." if default else "; by default the calibration's, or 0.0005 for a rig."
    return value_option("--noise-v", float, default, text)


@click.command()
@file_argument("source_file", "RIG.toml|CAL.json")
@file_argument("path_file", "[PATH.csv]")
@output_option("RECORDING.csv", "The recording to write.")
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="KIND[=VALUE][@START:END]",
    help="One of the faults or drifts above. It may be given several times.",
)
@click.option(
    "--wave", type=float, metavar="SECONDS", help="Wave through the workspace, in place of a path."
)
@flag("--imperfect", "Build the rig a millimetre, a degree and a few percent off its drawing.")
@click.option("--truth", type=OUTPUT, metavar="FILE", help="Also write the true pose for each row.")
@click.option(
    "--known",
    type=OUTPUT,
    metavar="FILE",
    help=f"Also write {KNOWN_POSES} known poses to calibrate from.",
)
@_noise_option()
@options.seed_option
@outcome
def simulate(
    source_file: Path,
    path_file: Path | None,
    output: Path,
    faults: tuple[str, ...],
    wave: float | None,
    imperfect: bool,
    truth: Path | None,
    known: Path | None,
    noise_v: float | None,
    seed: int,
) -> Summary:
    """Simulate a recording along a path of poses.

    PATH.csv is a pose file. Without it, the implant makes a reach of four seconds.

    \b
    Faults: dead=COIL, missing=COIL, clip=VOLTS, gap, jitter=SECONDS,
    metal=X,Y,Z,RADIUS and floor=Z (metres), impact=G.
    Each lasts throughout, or @START:END in seconds.

    \b
    Drifts: gain=SHARE, coil_gains=SHARE, offset=VOLTS, size_offset=VOLTS,
    gravity_offset=X,Y (g), noise=FACTOR. Each grows from START to END, and stays.

    \b
    Example:
      kinest simulate cal.json -o faulty.csv --fault dead=c3@1:2 --fault impact=3@2.5
    """
    from kinest.files import documents, posture
    from kinest.posture.faults import Fault
    from kinest.posture.simulate import as_built, table_i_reach, waving
    from kinest.summaries import design as summaries
    from kinest.tasks.design import simulate_rig

    built = as_built(documents.read_rig_or_calibration(source_file), noise_v)
    if wave is None:
        path = posture.read_poses(path_file) if path_file else table_i_reach()
    elif path_file or not 1 <= wave <= 36_000:
        raise InputError("--wave takes from 1 to 36000 seconds, in place of a path")
    else:
        path = waving(built.rig.workspace, wave, seed)
    parsed, count = [Fault.parse(text) for text in faults], KNOWN_POSES if known else 0
    with about(source_file, path_file):
        made = simulate_rig(
            built, path, parsed, imperfect=imperfect, noise_v=noise_v, known_poses=count, seed=seed
        )
    posture.write_recording(output, made.recording, made.rig)
    if truth:
        posture.write_poses(truth, made.truth)
    if known and made.known:
        posture.write_known_poses(known, made.known, made.rig)
    return summaries.simulated(made, output)


@click.command()
@file_argument("source_file", "[RIG.toml|CAL.json]")
@file_option("--poses", "FILE", "The poses to study; by default those of the paper's Table I.")
@_noise_option(0.03)
@value_option("--trials", int, 500, "How many noisy readings to solve at each pose.")
@options.seed_option
@report_option
@outcome
def montecarlo(
    source_file: Path | None,
    poses: Path | None,
    noise_v: float,
    trials: int,
    seed: int,
    report: Path | None,
) -> Summary:
    """Find how noise scatters the solved poses, by simulation.

    The errors are shown beside the Cramer-Rao bound, the least that an unbiased solver can have.
    Without a rig or a calibration, it takes the demo's rig.

    \b
    Example:
      kinest montecarlo cal.json --noise-v 0.03 --report study.html
    """
    from kinest.files.documents import read_rig_or_calibration
    from kinest.files.posture import read_poses
    from kinest.posture import studies
    from kinest.posture.simulate import example_rig
    from kinest.summaries.design import studied, study_notice

    source = read_rig_or_calibration(source_file) if source_file else example_rig()
    places = read_poses(poses) if poses else None
    with progress_bar("solving", source_file, poses) as progress:
        found = studies.montecarlo(
            source, places, noise_v=noise_v, trials=trials, seed=seed, progress=progress
        )
    if report:
        from kinest.report.design import study

        write_report(report, "Monte Carlo study", [study(found)], study_notice(trials, noise_v))
    return studied(found, trials, noise_v)


def _box(text: str) -> Workspace:
    from kinest.posture.rig import Workspace

    corners = options.numbers(text, "--box", 6)
    try:
        return Workspace.model_validate({"min_m": corners[:3], "max_m": corners[3:]})
    except ValueError:
        raise InputError(f"--box {text}: give the low corner, then the high, in metres") from None


@click.command()
@file_argument("source_file", "RIG.toml|CAL.json")
@text_option(
    "--box", "X0,Y0,Z0,X1,Y1,Z1", "Search for places for the coils within these corners, in metres."
)
@output_option("NEW.toml", "The rig that the search finds; it goes with --box.", required=False)
@value_option("--moves", click.IntRange(1, 10**7), 10_000, "How many moves the search tries.")
@_noise_option()
@options.seed_option
@report_option
@outcome
def design(
    source_file: Path,
    box: str | None,
    output: Path | None,
    moves: int,
    noise_v: float | None,
    seed: int,
    report: Path | None,
) -> Summary:
    """Predict a rig's accuracy, and search for a better one.

    Without --box it only maps the accuracy over the workspace.

    \b
    Example:
      kinest design rig.toml --box=-0.05,-0.1,-0.06,0.35,0.44,0.06 -o better.toml
    """
    from kinest.files.documents import read_rig_or_calibration, write_rig
    from kinest.summaries.design import designed
    from kinest.tasks.design import study_design

    if (box is None) != (output is None):
        raise InputError("--box and -o go together: the search needs a box, and a file for its rig")
    source, space = read_rig_or_calibration(source_file), None if box is None else _box(box)
    with progress_bar("placing coils" if space else "mapping", source_file) as progress:
        study = study_design(
            source, space, noise_v=noise_v, moves=moves, seed=seed, progress=progress
        )
    if output and study.designed:
        write_rig(output, study.designed.calibration.rig)
    if report:
        from kinest.report.design import PREDICTED, design_sections

        title = f"Design of {source_file.name}"
        write_report(report, title, design_sections(study.maps), PREDICTED)
    return designed(study, output)
