"""The biosensor's group of commands, and those that work on a response over time."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import kinetics, options, spectra
from kinest.cli.common import Group, outcome, progress_bar, with_demo_report, write_report
from kinest.cli.options import (
    choice_option,
    file_argument,
    flag,
    number_option,
    output_option,
    report_option,
    text_option,
)
from kinest.errors import about
from kinest.summaries import Summary, simulated

if TYPE_CHECKING:
    from kinest.arrays import Floats
    from kinest.filters.health import Arith


@dataclass(frozen=True)
class ResponseFile:
    path: Path
    column: str | None

    def read(self) -> tuple[Floats, Floats, str]:
        """The times, the response and its header."""
        from kinest.files.sensorgrams import read_response

        return read_response(self.path, self.column)


response_options = options.gathered(
    "response",
    ResponseFile,
    file_argument("path", "RESPONSE.csv"),
    text_option(
        "--column", "HEADER", "The response's column; by default `shift`, or the only one."
    ),
)


@click.command("filter")
@response_options
@output_option("OUT.csv", "The filtered response to write, with its sigma and status.")
@choice_option(
    "--method",
    ["kfp", "ekfp"],
    "kfp follows a level that holds between steps; ekfp follows a binding curve.",
)
@number_option("--start", None, "When the injection starts, in seconds, for ekfp.")
@flag("--falling", "Binding lowers the response.")
@number_option("--memory", None, "Samples to average over; by default 10 for kfp and 300 for ekfp.")
@options.arith_option
@options.device_option()
@report_option
@outcome
def filter_command(
    response: ResponseFile,
    output: Path,
    method: str,
    start: float | None,
    falling: bool,
    memory: float | None,
    arith: Arith,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Filter a response, from past samples only.

    RESPONSE.csv has time_s and a response, such as the shift from `kinest biosensor track`.

    \b
    Example:
      kinest biosensor filter shift.csv -o binding.csv --method ekfp --start 60
    """
    from kinest.files.output import write_table
    from kinest.instruments.biosensor.filters import EKFP_MEMORY, KFP_MEMORY, ekfp, kfp
    from kinest.summaries.biosensor import filtered
    from kinest.tasks.engines import instrument_engine

    time_s, raw, name = response.read()
    if memory is None:
        memory = KFP_MEMORY if method == "kfp" else EKFP_MEMORY
    with (
        instrument_engine(arith, device) as engine,
        progress_bar("estimating", response.path) as progress,
    ):
        if method == "kfp":
            found = kfp(raw, memory, arith=engine, progress=progress)
        else:
            found = ekfp(
                time_s, raw, start, falling=falling, memory=memory, arith=engine, progress=progress
            )
    write_table(output, {"time_s": time_s, **vars(found)}, 12)
    if report:
        from kinest.report import biosensor as draw

        course = draw.response(name, time_s, raw, name, {method: found.response})
        write_report(report, "Filter", [course])
    return filtered(found, output)


@click.command()
@response_options
@click.option(
    "--step",
    "steps",
    multiple=True,
    required=True,
    metavar="START:END=INDEX",
    help="Seconds over which the response has settled, and the liquid's refractive index then. "
    "Give one for each liquid.",
)
@report_option
@outcome
def sensitivity(response: ResponseFile, steps: tuple[str, ...], report: Path | None) -> Summary:
    """Find the sensitivity and the limit of detection, from index steps.

    RESPONSE.csv has time_s and the response to liquids of known refractive index, in turn.

    \b
    Example:
      kinest biosensor sensitivity shift.csv --step 30:100=1.333 --step 130:200=1.335
    """
    from kinest.instruments.biosensor import sensitivity as measure
    from kinest.summaries import biosensor as summaries

    spans = [
        (*options.interval(span, "--step"), options.number(index, "--step"))
        for span, index in options.assignments(steps, "--step").items()
    ]
    time_s, values, name = response.read()
    with about(response.path):
        found = measure(time_s, values, spans)
    if report:
        from kinest.report import biosensor as draw

        course = draw.response("Steps", time_s, values, name, {})
        write_report(report, "Sensitivity", [course, draw.sensitivity(found, name)])
    return summaries.sensitivity(found)


@click.command()
@response_options
@number_option("--start", 0.0, "When the injection starts, in seconds.")
@report_option
@outcome
def association(response: ResponseFile, start: float, report: Path | None) -> Summary:
    """Fit an amplitude and a rate to one association curve.

    One curve determines no more than that. For ka and kd, see `kinest biosensor kinetics`.

    \b
    Example:
      kinest biosensor association shift.csv --start 60
    """
    from kinest.instruments.biosensor import association as fit
    from kinest.instruments.biosensor.langmuir import above_baseline
    from kinest.summaries import biosensor as summaries

    time_s, values, name = response.read()
    values = above_baseline(time_s - start, values)
    with about(response.path):
        found = fit(time_s - start, values)
    if report:
        from kinest.report.kinetics import association as section

        write_report(report, "Association", [section(time_s, values, found.fitted, name)])
    return summaries.association(found)


@click.command()
@options.folder_option("biosensor-simulated")
@number_option("--snr", 25.0, "The spectra's signal-to-noise ratio, in dB.")
@options.seed_option
@outcome
def simulate(output: Path, snr: float, seed: int) -> Summary:
    """Write simulated spectra and binding curves.

    \b
    Example:
      kinest biosensor simulate -o sensor --snr 15
    """
    from kinest.tasks.biosensor import write_simulated

    write_simulated(output, snr, seed)
    return simulated("steps.csv, binding.csv, their truths and curves.csv", output)


@click.command()
@options.folder_option("biosensor-demo")
@options.seed_option
@outcome
def demo(output: Path, seed: int) -> Summary:
    """Compare the estimators and fit kinetics, on simulated data.

    \b
    Example:
      kinest biosensor demo -o biosensor-demo
    """
    from kinest.files.output import make_folder
    from kinest.report import biosensor as draw
    from kinest.summaries import biosensor as summaries
    from kinest.tasks import biosensor as tasks

    make_folder(output)
    found = tasks.demo(seed)
    found.write(output)
    return with_demo_report(summaries.demo(found), output, "Simulated biosensor", draw.demo(found))


@click.group(
    cls=Group,
    headings={
        "Try it": [demo, simulate],
        "Spectra": [spectra.resonances, spectra.track, spectra.grating],
        "A response over time": [filter_command, sensitivity, association],
        "Curves at several concentrations": [kinetics.kinetics, kinetics.affinity],
    },
)
def biosensor() -> None:
    """Find resonances and binding rates in optical biosensors.

    \b
    Example:
      kinest biosensor demo
    """
