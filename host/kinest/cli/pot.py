"""The reduction pot's commands."""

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
    value_option,
)
from kinest.errors import InputError, about
from kinest.summaries import Summary, simulated

if TYPE_CHECKING:
    from kinest.filters.health import Arith

Q_HELP = "The process noise variances of the resistance, its slope and its curvature."
R_HELP = "The measurement noise variance."
GAMMA_HELP = "The gain with which the process noise enters."


@dataclass(frozen=True)
class Noise:
    q: str | None
    r: float
    bandwidth: float | None

    def variances(self) -> list[float] | None:
        return options.numbers(self.q, "--q", 3) if self.q else None


noise_options = options.gathered(
    "noise",
    Noise,
    text_option("--q", "A,B,C", Q_HELP),
    number_option("--r", 0.02, R_HELP),
    number_option("--bandwidth", None, "The filter's bandwidth in Hz; Q is scaled to give it."),
)


@click.group(cls=Group)
def pot() -> None:
    """Track an aluminium reduction pot's resistance and alumina.

    \b
    Example:
      kinest pot demo
    """


@pot.command()
@options.folder_option("pot-demo")
@options.seed_option
@outcome
def demo(output: Path, seed: int) -> Summary:
    """Track a simulated pot, and compare three filters.

    The log has anode moves, an anode effect, an outage and a gap.

    \b
    Example:
      kinest pot demo -o pot-demo
    """
    from kinest.report import pot as draw
    from kinest.summaries import pot as summaries
    from kinest.tasks import pot as tasks

    found = tasks.demo(seed)
    found.write(output)
    return with_demo_report(summaries.demo(found), output, "Simulated pot", draw.demo(found))


@pot.command()
@file_argument("log_file", "LOG.csv")
@output_option("OUT.csv", "The estimates to write: a row for each of the log's.")
@file_option("--curve", "CURVE.csv", "The pot's resistance_uohm against alumina_pct.")
@flag("--rich", "The pot has more alumina than at the curve's minimum, not less.")
@text_option("--sample", "TIME,PERCENT", "A bath sample's time_s and alumina, to level the curve.")
@noise_options
@number_option("--emf", 1.76, "The voltage at zero current.")
@number_option("--effect", 8.0, "The voltage that marks an anode effect.")
@options.arith_option
@options.device_option()
@report_option
@outcome
def track(
    log_file: Path,
    output: Path,
    curve: Path | None,
    rich: bool,
    sample: str | None,
    noise: Noise,
    emf: float,
    effect: float,
    arith: Arith,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Find the resistance, its slope and the alumina from a log.

    LOG.csv has time_s, voltage_v and current_a, and may have anode_move. The alumina needs --curve.

    \b
    Example:
      kinest pot track log.csv --curve curve.csv -o pot.csv --report pot.html
    """
    from kinest.files.pot import read_curve, read_log, write_track
    from kinest.instruments import pot as cell
    from kinest.instruments.pot.peers import matched
    from kinest.summaries.pot import tracked
    from kinest.tasks.engines import instrument_engine

    if not curve and (rich or sample):
        raise InputError("--rich and --sample need --curve")
    log, points = read_log(log_file), read_curve(curve) if curve else None
    variances = noise.variances()
    with (
        instrument_engine(arith, device) as engine,
        progress_bar("estimating", log_file) as progress,
    ):
        found = cell.track(
            log.time_s,
            log.voltage_v,
            log.current_a,
            log.moved,
            q=variances,
            r=noise.r,
            bandwidth_hz=noise.bandwidth,
            emf_v=emf,
            effect_v=effect,
            arith=engine,
            progress=progress,
        )
    alumina = None
    if points:
        bath = options.pair(sample, "--sample") if sample else None
        with about(curve):
            alumina = cell.alumina(found, *points, rich=rich, sample=bath)
    peers = matched(found)
    write_track(output, found, alumina, peers)
    if report:
        from kinest.report import pot as draw

        write_report(report, "Reduction pot", draw.log(found, peers, alumina))
    return tracked(found, alumina, output)


@pot.command()
@noise_options
@number_option("--gamma", 0.01, GAMMA_HELP)
@number_option("--interval", 1.0, "Seconds between samples.")
@report_option
@outcome
def design(noise: Noise, gamma: float, interval: float, report: Path | None) -> Summary:
    """Show the settled filter's gain, bandwidth and step response.

    Give the noise as --q and --r, or a --bandwidth to find the Q for. By default they are the
    paper's.

    \b
    Example:
      kinest pot design --bandwidth 0.002 --report design.html
    """
    from kinest.instruments.pot import tuning
    from kinest.summaries.pot import designed

    q = noise.variances() or tuning.PAPER_Q
    found = tuning.design(q, noise.r, gamma, interval_s=interval, bandwidth_hz=noise.bandwidth)
    if report:
        from kinest.report.pot import tuning as section

        write_report(report, "Pot filter", [section(found.filter, interval)])
    return designed(found)


@pot.command()
@click.option("--q", required=True, metavar="A,B,C", help=Q_HELP)
@click.option("--r", type=float, required=True, help=R_HELP)
@value_option("--gamma", float, 0.01, GAMMA_HELP)
@value_option("--steps", int, 9000, "How many steps to run.")
@options.arith_option
@outcome
def gains(q: str, r: float, gamma: float, steps: int, arith: Arith) -> Summary:
    """Show the Kalman gain after so many steps from a unit covariance.

    \b
    Example:
      kinest pot gains --q 1e-6,1e-6,1e-6 --r 0.02 --gamma 0.01 --steps 9000
    """
    from kinest.instruments.pot import gains as compute
    from kinest.summaries import pot as summaries

    return summaries.gains(compute(options.numbers(q, "--q", 3), r, gamma, steps, arith))


@pot.command()
@options.folder_option("pot-simulated")
@number_option("--hours", 8.0, "The log's length.")
@flag("--calm", "Leave out the anode moves, the anode effect, the outage and the gap.")
@options.seed_option
@outcome
def simulate(output: Path, hours: float, calm: bool, seed: int) -> Summary:
    """Write a simulated log, its resistance curve and the truth.

    \b
    Example:
      kinest pot simulate -o pot --hours 24
    """
    from kinest.files.pot import write_simulated
    from kinest.instruments.pot import simulate as make

    write_simulated(output, make(hours, mishaps=not calm, seed=seed))
    return simulated("log.csv, curve.csv and truth.csv", output)
