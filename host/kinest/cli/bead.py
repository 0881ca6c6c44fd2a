"""The bead sensor's commands."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import Group, outcome, progress_bar, with_demo_report, write_report
from kinest.cli.options import (
    choice_option,
    file_argument,
    number_option,
    output_option,
    report_option,
    text_option,
)
from kinest.errors import about
from kinest.summaries import Summary, simulated

if TYPE_CHECKING:
    from kinest.files.bead import Trace
    from kinest.filters.health import Arith


@dataclass(frozen=True)
class TraceFile:
    path: Path
    column: str | None
    rate: float | None
    clock: float | None

    def read(self) -> Trace:
        from kinest.files.bead import read_trace

        return read_trace(self.path, self.column, self.rate, self.clock)


trace_options = options.gathered(
    "trace_file",
    TraceFile,
    file_argument("path", "TRACE.csv"),
    text_option("--column", "HEADER", "The trace's signal, if it is not impedance_ohm."),
    number_option("--rate", None, "Samples a second, for a trace without times."),
    number_option("--clock", None, "Ticks a second of a LabOne file's time stamps."),
)


@click.group(cls=Group)
def bead() -> None:
    """Find a bead's position in a channel, from impedance.

    \b
    Example:
      kinest bead demo
    """


@bead.command()
@options.folder_option("bead-demo")
@options.seed_option
@outcome
def demo(output: Path, seed: int) -> Summary:
    """Calibrate on simulated beads, and track others by each method.

    \b
    Example:
      kinest bead demo -o bead-demo
    """
    from kinest.report import bead as draw
    from kinest.summaries import bead as summaries
    from kinest.tasks import bead as tasks

    found = tasks.demo(seed)
    found.write(output)
    return with_demo_report(summaries.demo(found), output, "Simulated beads", draw.demo(found))


@bead.command()
@trace_options
@file_argument("camera_file", "CAMERA.csv")
@output_option("CAL.json", "The calibration to write.")
@number_option("--offset", None, "Seconds to add to the camera's times; found if not given.")
@report_option
@outcome
def calibrate(
    trace_file: TraceFile,
    camera_file: Path,
    output: Path,
    offset: float | None,
    report: Path | None,
) -> Summary:
    """Learn the impedance that a bead adds at each position, with a camera.

    TRACE.csv has time_s and impedance_ohm. CAMERA.csv has time_s, bead and position_um, with zero
    midway between the electrodes.

    \b
    Example:
      kinest bead calibrate trace.csv camera.csv -o bead.json
    """
    from kinest.files.bead import read_camera
    from kinest.files.documents import store
    from kinest.instruments.bead import calibrate as fit
    from kinest.summaries.bead import calibrated

    trace, camera = trace_file.read(), read_camera(camera_file)
    with about(trace_file.path, camera_file):
        result = fit(trace.time_s, trace.impedance, camera, offset)
    store(output, result.calibration)
    if report:
        from kinest.report.bead import calibration

        write_report(report, "Bead calibration", [calibration(result)])
    return calibrated(result, trace, output)


@bead.command()
@file_argument("calibration_file", "CAL.json")
@trace_options
@output_option("OUT.csv", "The positions to write: a row for each sample of a passage.")
@choice_option(
    "--method",
    ["default", "paper", "measurement"],
    "What the filter estimates: position, velocity and size; position and velocity, as in the "
    "paper; or position alone.",
)
@number_option("--speed", None, "A first guess of the flow in um/s; by default the calibration's.")
@text_option(
    "--sizes",
    "LOW,HIGH",
    "The range of one bead's peak, as a share of the calibration's. Below it is an impurity, and "
    "above it two beads.",
    "0.5,1.6",
)
@options.arith_option
@options.device_option()
@report_option
@outcome
def track(
    calibration_file: Path,
    trace_file: TraceFile,
    output: Path,
    method: str,
    speed: float | None,
    sizes: str,
    arith: Arith,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Follow each bead through the electrodes, from past samples only.

    \b
    Example:
      kinest bead track bead.json trace.csv -o positions.csv --speed 1200
    """
    from kinest.files.bead import read_calibration, write_track
    from kinest.instruments.bead import track as follow
    from kinest.summaries.bead import tracked
    from kinest.tasks.engines import instrument_engine

    size_range = options.pair(sizes, "--sizes")
    calibration, trace = read_calibration(calibration_file), trace_file.read()
    with (
        instrument_engine(arith, device) as engine,
        progress_bar("estimating", trace_file.path) as progress,
    ):
        found = follow(
            calibration,
            trace.time_s,
            trace.impedance,
            method=method,
            speed_um_s=speed,
            sizes=size_range,
            arith=engine,
            progress=progress,
        )
    write_track(output, found)
    if report:
        from kinest.report.bead import passages

        write_report(report, "Beads", passages(trace.time_s, trace.impedance, found))
    return tracked(found, trace, output)


@bead.command()
@trace_options
@output_option("EVENTS.csv", "Also write a row for each passage.", required=False)
@number_option("--threshold", 6.0, "The least height of a passage, in sigmas of the noise.")
@number_option("--longest", 0.5, "The longest passage, in seconds; slower changes are drift.")
@report_option
@outcome
def events(
    trace_file: TraceFile,
    output: Path | None,
    threshold: float,
    longest: float,
    report: Path | None,
) -> Summary:
    """List the passages in any trace, with no calibration.

    \b
    Example:
      kinest bead events trace.csv -o events.csv
    """
    from kinest.files.bead import write_events
    from kinest.instruments.bead import events as find
    from kinest.summaries import bead as summaries

    trace = trace_file.read()
    with about(trace_file.path):
        found = find(trace.time_s, trace.values, threshold=threshold, longest_s=longest)
    if output:
        write_events(output, found)
    if report:
        from kinest.report.bead import events as section

        write_report(report, "Events", [section(trace.time_s, trace.values, trace.name, found)])
    return summaries.events(found, trace, output)


@bead.command()
@click.argument("outline", metavar="square|star|OUTLINE.csv")
@output_option("CURVE.csv", "Also write the impedance at each position.", required=False)
@number_option("--height", None, "The height of the bead's centre in um; by default mid-channel.")
@number_option("--diameter", 8.0, "The bead's diameter, in um.")
@number_option("--spacing", 80.0, "The distance between the electrodes' centres, in um.")
@text_option("--channel", "WIDTH,HEIGHT", "The channel's cross-section, in um.", "40,20")
@number_option("--conductivity", 1.6, "The liquid's conductivity, in S/m.")
@number_option("--cell", None, "The mesh's cell size in um; by default a twentieth of the channel.")
@report_option
@outcome
def electrodes(
    outline: str,
    output: Path | None,
    height: float | None,
    diameter: float,
    spacing: float,
    channel: str,
    conductivity: float,
    cell: float | None,
    report: Path | None,
) -> Summary:
    """Compute impedance against position, for an electrode's shape.

    OUTLINE.csv has x_um and y_um of the electrode's corners, about its own centre.

    \b
    Example:
      kinest bead electrodes star --height 10 --report star.html
    """
    from kinest.files.bead import read_outline, write_response
    from kinest.instruments.bead import Channel
    from kinest.instruments.bead import electrodes as solve
    from kinest.summaries import bead as summaries

    width_um, depth_um = options.pair(channel, "--channel")
    found = solve(
        outline if outline in ("square", "star") else read_outline(Path(outline)),
        Channel(width_um, depth_um, spacing, conductivity),
        diameter_um=diameter,
        height_um=height,
        cell_um=cell,
    )
    if output:
        write_response(output, found)
    if report:
        from kinest.report.bead import electrodes as section

        write_report(report, "Electrodes", [section({outline: found})])
    return summaries.electrodes(found)


@bead.command()
@options.folder_option("bead-simulated")
@number_option("--beads", 12, "How many beads pass.")
@number_option("--speed", 850.0, "The flow, in um/s.")
@number_option("--spread", 0.02, "The spread of the diameters, as a share of their mean.")
@number_option("--noise", 14.5, "The impedance's noise, in ohms.")
@number_option("--rate", 1e4, "Samples a second.")
@options.seed_option
@outcome
def simulate(
    output: Path, beads: int, speed: float, spread: float, noise: float, rate: float, seed: int
) -> Summary:
    """Write a simulated trace, its camera sightings and the truth.

    \b
    Example:
      kinest bead simulate -o beads --beads 20 --spread 0.05
    """
    from kinest.files.bead import write_simulated
    from kinest.instruments.bead import simulate as make

    made = make(beads, speed_um_s=speed, spread=spread, noise_ohm=noise, rate_hz=rate, seed=seed)
    write_simulated(output, made)
    return simulated("trace.csv, camera.csv and truth.csv", output)
