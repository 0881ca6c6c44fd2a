"""The epidemic network's commands."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import Group, outcome, progress_bar, with_demo_report, write_report
from kinest.cli.options import (
    file_argument,
    file_option,
    flag,
    number_option,
    output_option,
    report_option,
    text_option,
)
from kinest.errors import InputError, about
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.filters.health import Arith
    from kinest.instruments.network import Intervention, Network

FORMS = {"cut": "DAY:A,B", "isolate": "DAY:NAME,..", "split": "DAY:NAME,..", "stop": "DAY"}


def _intervention(kind: str, text: str) -> Intervention:
    """From its form in FORMS. Names without a day are from day zero."""
    from kinest.instruments.network import Intervention

    what: object
    if kind == "stop":
        day, what = text, True
    else:
        day, names = text.split(":", 1) if ":" in text else ("0", text)
        nodes = [name.strip() for name in names.split(",")]
        what = [nodes] if kind == "cut" else nodes
    try:
        return Intervention.model_validate({"day": float(day), kind: what})
    except ValueError:
        raise InputError(f"--{kind} {text}: give {FORMS[kind]}, with a day from zero on") from None


@dataclass(frozen=True)
class NetworkFile:
    path: Path
    linear: bool
    weight: float | None
    infected: str | None
    cut: tuple[str, ...]
    isolate: tuple[str, ...]
    split: tuple[str, ...]
    stop: tuple[str, ...]

    def read(self) -> Network:
        from kinest.files.network import read_network

        given = {"cut": self.cut, "isolate": self.isolate, "split": self.split, "stop": self.stop}
        steps = tuple(_intervention(kind, text) for kind, texts in given.items() for text in texts)
        infected = None
        if self.infected:
            infected = options.numbered(self.infected.split(","), "--infected")
        plain = read_network(self.path)
        with about(self.path):
            return plain.changed(
                linear=self.linear, weight=self.weight, infected=infected, interventions=steps
            )


def _intervention_option(kind: str, text: str) -> options.Decorator:
    return click.option(f"--{kind}", multiple=True, metavar=FORMS[kind], help=text)


network_options = options.gathered(
    "source",
    NetworkFile,
    file_argument("path", "italy|NETWORK.toml"),
    flag("--linear", "Make the epidemic linear: hold the infection rate, beta S, at its start."),
    number_option("--weight", None, "The share that travels along each flow in a day."),
    text_option(
        "--infected", "NAME=N,..", "How many are infected on day 0; other nodes have none."
    ),
    _intervention_option("cut", "From that day, cut the link between two nodes, both ways."),
    _intervention_option("isolate", "From that day, cut all the links of these nodes."),
    _intervention_option("split", "From that day, cut these nodes off from the rest."),
    _intervention_option("stop", "From that day, stop all travel."),
)


@click.group(cls=Group)
def network() -> None:
    """Simulate and estimate epidemics on a network of regions.

    \b
    Example:
      kinest network demo
    """


@network.command()
@options.folder_option("network-demo")
@options.seed_option
@outcome
def demo(output: Path, seed: int) -> Summary:
    """Compare travel restrictions in simulated epidemics in Italy.

    \b
    Example:
      kinest network demo -o network-demo
    """
    from kinest.files.output import make_folder
    from kinest.report import network as draw
    from kinest.summaries import network as summaries
    from kinest.tasks import network as tasks

    make_folder(output)
    found = tasks.demo(seed)
    found.write(output)
    return with_demo_report(summaries.demo(found), output, "Simulated epidemics", draw.demo(found))


@network.command()
@network_options
@number_option("--days", 30.0, "How many days to simulate.")
@number_option("--every", 1.0, "Days between the rows of the output.")
@output_option("COURSE.csv", "Also write a row for each day and node.", required=False)
@report_option
@outcome
def simulate(
    source: NetworkFile, days: float, every: float, output: Path | None, report: Path | None
) -> Summary:
    """Simulate a network, through timed interventions.

    `italy` is built in, with a node for each region. Each intervention may be given several times.

    \b
    Example:
      kinest network simulate italy --infected Lombardia=1000 --isolate 10:Lombardia
    """
    from kinest.files.network import write_course
    from kinest.instruments.network import simulate as run
    from kinest.summaries import network as summaries

    described = source.read()
    if not (output or report):
        every = days or 1  # only the last day is shown
    with progress_bar("simulating", source.path) as progress:
        course = run(described, days, every, progress)
    if output:
        write_course(output, course)
    if report:
        from kinest.report.network import course_sections
        from kinest.report.page import SIMULATED

        write_report(report, "Network", course_sections(course), SIMULATED)
    return summaries.simulated(course, days)


@network.command()
@network_options
@output_option("STATES.csv", "Also write a basis of those starting states.", required=False)
@report_option
@outcome
def discern(source: NetworkFile, output: Path | None, report: Path | None) -> Summary:
    """Find whether cutting links would show in the network's course.

    The interventions are taken all together. It also finds the starting states from which they
    change nothing.

    \b
    Example:
      kinest network discern italy --linear --isolate Lombardia -o hidden.csv
    """
    from kinest.files.network import write_indiscernible
    from kinest.instruments.network import discern as analyse
    from kinest.summaries.network import discerned

    described = source.read()
    with about(source.path):
        found = analyse(described)
    if output:
        write_indiscernible(output, found)
    if report:
        from kinest.report.network import indiscernible

        write_report(report, "Discernibility", [indiscernible(found)])
    return discerned(found)


@network.command()
@file_argument("counts_file", "COUNTS.csv")
@file_option("--population", "FILE", "A table of each region and its population.")
@output_option("RATES.csv", "Also write a row for each region and date.", required=False)
@options.arith_option
@report_option
@outcome
def estimate(
    counts_file: Path,
    population: Path | None,
    output: Path | None,
    arith: Arith,
    report: Path | None,
) -> Summary:
    """Estimate each region's rates from counts, and forecast a week.

    COUNTS.csv has date, region, infected (on that day) and cases (so far); or it is the regional
    file of Italy's Protezione Civile.

    \b
    Example:
      kinest network estimate counts.csv -o rates.csv --report rates.html
    """
    from kinest.files.network import read_counts, read_populations
    from kinest.summaries.network import estimated
    from kinest.tasks.network import estimate_regions

    counts = read_counts(counts_file)
    people = read_populations(population, counts.regions) if population else {}
    found = estimate_regions(counts, people, arith, counts_file)
    if output:
        found.write(output)
    if report:
        from kinest.report.network import rates

        write_report(report, f"Epidemic from {counts.dates[0]}", rates(found))
    return estimated(found)
