"""filter, tune, generate and rls."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from kinest.cli import options
from kinest.cli.common import outcome, progress_bar, write_report
from kinest.cli.options import (
    choice_option,
    file_argument,
    file_option,
    flag,
    output_option,
    report_option,
    value_option,
)
from kinest.errors import InputError
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.filters.health import Arith
    from kinest.tasks.filtering import FilterRun
    from kinest_models.language import Model


@dataclass(frozen=True)
class Job:
    """A model and the table to run it on."""

    model: str
    data_file: Path
    settings: tuple[str, ...]
    columns: tuple[str, ...]

    def arguments(self) -> tuple[Model, Path, dict[str, float], dict[str, str]]:
        """The first four of `filter_table` and `tune_table`."""
        from kinest.files.models import load_model

        settings = options.numbered(self.settings, "--set")
        model = load_model(self.model)
        return model, self.data_file, settings, options.assignments(self.columns, "--column")


job_options = options.gathered(
    "job",
    Job,
    click.argument("model"),
    file_argument("data_file", "DATA.csv"),
    options.set_option("A setting of the model, or a state's start: STATE or STATE_sigma."),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="SIGNAL=HEADER",
        help="The column of a signal, an input or time_s, if its header is not that name.",
    ),
)
steady_option = flag("--steady", "Use constant gains, for a linear model with constant settings.")


def _check_option(where: str) -> options.Decorator:
    text = f"Compare fixed point with float64 {where}, and warn if they differ."
    return click.option("--check/--no-check", default=True, show_default=True, help=text)


def _write_report(path: Path, run: FilterRun) -> None:
    from kinest.report.series import filter_sections

    write_report(path, f"The {run.kalman.model.name} filter", filter_sections(run))


@click.command("filter")
@job_options
@output_option("OUT.csv", "The table to write: each state, its sigma, and the health.")
@options.arith_option
@flag("--smooth", "Use later rows too. Implies --arith float.")
@steady_option
@_check_option("on this table")
@options.device_option()
@report_option
@outcome
def filter_command(
    job: Job,
    output: Path,
    arith: Arith,
    smooth: bool,
    steady: bool,
    check: bool,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Run a model's Kalman filter over a table.

    MODEL is a built-in name or a Python file, which is run. DATA.csv has a column for each of the
    model's signals and inputs.

    \b
    Example:
      kinest filter level flow.csv --column z=volume --set r=15099 --set q=1469.1 -o level.csv
    """
    from kinest.summaries.filters import filtered
    from kinest.tasks.filtering import filter_table

    with progress_bar("filtering") as progress:
        run = filter_table(
            *job.arguments(),
            arith=arith,
            smooth=smooth,
            steady=steady,
            check=check,
            device=device,
            progress=progress,
        )
    run.write(output)
    if report:
        _write_report(report, run)
    return filtered(run, output)


@click.command()
@job_options
@click.option(
    "--fit",
    multiple=True,
    metavar="NAME",
    help="A setting to find; by default those of the noise. It may be given several times.",
)
@options.seed_option
@report_option
@outcome
def tune(job: Job, fit: tuple[str, ...], seed: int, report: Path | None) -> Summary:
    """Find a model's noise settings from a table.

    MODEL and DATA.csv are as for `kinest filter`. The search is by maximum likelihood, and what
    --set gives is held.

    \b
    Example:
      kinest tune level flow.csv --column z=volume
    """
    from kinest.summaries.filters import tuned
    from kinest.tasks.tuning import tune_table

    with progress_bar("searching") as progress:
        found = tune_table(*job.arguments(), fit=fit, seed=seed, progress=progress)
    if report:
        _write_report(report, found.run())
    return tuned(found)


@click.command()
@click.argument("model")
@options.folder_option()
@choice_option(
    "--target",
    ["c", "library", "micropython"],
    "C files in one folder; a library for PlatformIO, Arduino and CMake; or a native module.",
)
@choice_option(
    "--arch",
    ["x64", "armv6m", "armv7m", "armv7emsp"],
    "The processor of a MicroPython module; the pyboard is armv7emsp.",
)
@file_option("--micropython", "DIR", "A MicroPython source tree; by default one is fetched.")
@options.board_file_option
@steady_option
@options.set_option("With --steady, a setting to compute the gains for.")
@_check_option("on a simulated run")
@outcome
def generate(
    model: str,
    output: Path,
    target: str,
    arch: str,
    micropython: Path | None,
    board: Path | None,
    steady: bool,
    settings: tuple[str, ...],
    check: bool,
) -> Summary:
    """Write a model's filter as C, for your own firmware.

    The C99 has the filter twice: in fixed point, and in floating point.

    MODEL is a built-in name, a Python file (which is run), or `rls` for the kernels alone.
    For MicroPython it may also be `tracker`, or `armrest` for the whole program; those two take
    --board.

    \b
    Example:
      kinest generate examples/pendulum.py -o pendulum
    """
    from kinest.summaries.filters import generated
    from kinest.tasks.generation import generate_checked

    if settings and not steady:
        raise InputError(
            "--set goes with --steady; other filters take their settings when they start"
        )
    found = generate_checked(
        model,
        output,
        target,
        steady=options.numbered(settings, "--set") if steady else None,
        check=check,
        arch=arch,
        micropython=micropython,
        board=board,
    )
    return generated(found, output)


@click.command()
@file_argument("data_file", "DATA.csv")
@click.option("--target", required=True, metavar="HEADER", help="The column to explain.")
@click.option(
    "--forget",
    type=float,
    default=1.0,
    metavar="LAMBDA",
    help="The forgetting factor: a row of age N weighs LAMBDA^N. By default 1, which forgets none.",
)
@flag("--intercept", "Fit a constant too, named `intercept`.")
@click.option(
    "--ignore",
    multiple=True,
    metavar="HEADER",
    help="A column to leave out. It may be given several times.",
)
@choice_option(
    "--method", ["rls", "gradient"], "Least squares, or the cheaper and slower normalised gradient."
)
@value_option("--rate", float, 0.5, "How much of each row's error the gradient method corrects.")
@options.arith_option
@output_option("OUT.csv", "Also write the coefficients after every row.", required=False)
@options.device_option()
@report_option
@outcome
def rls(
    data_file: Path,
    target: str,
    forget: float,
    intercept: bool,
    ignore: tuple[str, ...],
    method: Literal["rls", "gradient"],
    rate: float,
    arith: Arith,
    output: Path | None,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Regress one column on the others, by recursive least squares.

    \b
    Example:
      kinest rls stage.csv --target force_n --forget 0.999 --intercept
    """
    from kinest.summaries.filters import regressed
    from kinest.tasks.regression import regress_table

    found = regress_table(
        data_file,
        target,
        ignore=ignore,
        intercept=intercept,
        forget=forget,
        method=method,
        rate=rate,
        arith=arith,
        history=bool(output or report),
        device=device,
    )
    if output:
        found.write(output)
    if report:
        from kinest.report.series import regression_sections

        write_report(report, f"Regression of {target}", regression_sections(found))
    return regressed(found)
