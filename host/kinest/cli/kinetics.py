"""The biosensor's commands that fit rate and equilibrium constants."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import outcome, write_report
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
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.instruments.biosensor.sensorgram import Curve


@dataclass(frozen=True)
class CurveFiles:
    files: tuple[Path, ...]
    association: tuple[str, ...]
    concentrations: str | None
    molar_mass: float | None

    def _molar(self, text: str) -> float:
        from kinest.files.concentrations import stated_concentration

        stated = stated_concentration(text.strip(), self.molar_mass)
        return options.number(text, "--concentrations") if stated is None else stated

    def read(self) -> list[Curve]:
        from kinest.tasks.biosensor import read_injected

        texts = [span for given in self.association for span in given.split(",")]
        spans = [options.interval(text, "--association") for text in texts]
        amounts = self.concentrations.split(",") if self.concentrations else []
        molar = [self._molar(text) for text in amounts]
        return read_injected(self.files, spans, molar, self.molar_mass)


curve_options = options.gathered(
    "source",
    CurveFiles,
    file_argument("files", "FILE..."),
    click.option(
        "--association",
        multiple=True,
        metavar="START:END",
        help="When the analyte flows, in seconds. Give several for a single-cycle run. An Octet "
        ".frd file has its own.",
    ),
    text_option(
        "--concentrations",
        "C,C,..",
        "In place of the files' own: one for each injection of each curve, such as 25nM, or a "
        "number in mol/l. 0 is a blank.",
    ),
    number_option("--molar-mass", None, "The analyte's, in g/mol, for amounts such as 5ug/ml."),
)


@click.command()
@curve_options
@number_option("--until", None, "When the dissociation ends, in seconds.")
@number_option("--skip", None, "Seconds to ignore after each end of the injection; by default 1%.")
@flag("--no-bulk", "Fit no bulk shift, the step in the response while the analyte flows.")
@choice_option(
    "--rmax", ["each", "shared"], "One saturation response, Rmax, for each curve or one for all."
)
@choice_option("--model", ["langmuir", "transport"], "1:1 binding, or that with mass transport.")
@output_option("RESULTS.csv", "Also write a row for each curve.", required=False)
@report_option
@outcome
def kinetics(
    source: CurveFiles,
    until: float | None,
    skip: float | None,
    no_bulk: bool,
    rmax: str,
    model: str,
    output: Path | None,
    report: Path | None,
) -> Summary:
    """Fit the rates ka and kd to all the curves at once.

    FILE is a Biacore, Octet or Gator export, or a table with time_s and a column for each curve.

    \b
    Example:
      kinest biosensor kinetics curves.txt --association 0:180 --until 600
    """
    from kinest.files.sensorgrams import write_kinetics
    from kinest.instruments.biosensor import kinetics as fit
    from kinest.summaries import biosensor as summaries
    from kinest.tasks.biosensor import MOST_NAMED_FILES

    curves = source.read()
    until_s = float("inf") if until is None else until
    with about(*source.files[:MOST_NAMED_FILES]):
        found = fit(curves, None, until_s, skip, bulk=not no_bulk, rmax=rmax, model=model)
    if output:
        write_kinetics(output, found)
    if report:
        from kinest.report.kinetics import kinetics as sections

        write_report(report, "Kinetics", sections(found))
    return summaries.kinetics(found, model)


@click.command()
@curve_options
@output_option("RESULTS.csv", "Also write a row for each injection.", required=False)
@report_option
@outcome
def affinity(source: CurveFiles, output: Path | None, report: Path | None) -> Summary:
    """Fit the steady-state KD to the levels that the curves settle at.

    FILE is as for `kinest biosensor kinetics`.

    \b
    Example:
      kinest biosensor affinity curves.txt --association 0:60 --report affinity.html
    """
    from kinest.files.sensorgrams import write_affinity
    from kinest.instruments.biosensor import affinity as fit
    from kinest.summaries import biosensor as summaries
    from kinest.tasks.biosensor import MOST_NAMED_FILES

    curves = source.read()
    with about(*source.files[:MOST_NAMED_FILES]):
        found = fit(curves)
    if output:
        write_affinity(output, found)
    if report:
        from kinest.report.kinetics import affinity as section

        write_report(report, "Affinity", [section(found)])
    return summaries.affinity(found)
