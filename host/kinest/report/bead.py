"""Sections about beads."""

from collections.abc import Mapping

import numpy as np

from kinest.arrays import Floats
from kinest.instruments.bead.calibration import Calibrated
from kinest.instruments.bead.electrodes import Response
from kinest.instruments.bead.events import Events
from kinest.instruments.bead.simulation import Simulated
from kinest.instruments.bead.tracking import Passage, Track
from kinest.report.page import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Section,
    every_nth,
    legend,
    panels,
    plain,
    trace,
)
from kinest.tasks.bead import FIRST_SCORED_BEAD, Demo

MOST_ROWS, MOST_CURVES, MOST_DOTS = 50, 20, 20_000


def calibration(result: Calibrated) -> Section:
    fitted = result.calibration
    figure, (ax, residual) = panels(1, 2, height=3.2, width_ratios=[2, 1])
    curve = np.array(fitted.curve)
    for position, relative in result.passages[:MOST_CURVES]:
        ax.plot(position[::3], 100 * relative[::3], ".", c=GREY, ms=1, alpha=0.3)
    ax.plot(fitted.position_um, 100 * curve, c=BLUE)
    ax.set(xlabel="position (µm)", ylabel="impedance above the baseline (%)")
    moving_mean = np.ones(15) / 15
    peaks = [
        100 * np.interp(0, position, np.convolve(relative, moving_mean, "same"))
        for position, relative in result.passages
    ]
    residual.plot(np.arange(1, len(peaks) + 1), peaks, "o", c=BLUE, ms=4)
    residual.set(xlabel="bead", ylabel="at position zero (%)")
    rows = [
        ("beads used", fitted.beads),
        ("noise", f"{fitted.noise * fitted.baseline_ohm:.3g} Ω on {fitted.baseline_ohm:.5g} Ω"),
        ("speed", f"{fitted.speed_um_s:.0f} µm/s"),
        ("added to the camera's times", f"{result.offset_s:.4f} s"),
    ]
    return Section("Observation curve", "Each bead in grey, and their smoothed mean.", figure, rows)


def _passage_row(passage: Passage) -> tuple[object, ...]:
    velocity = size = ""
    if passage.status == "ok":
        velocity, size = f"{passage.velocity_um_s:.0f}", f"{passage.size:.2f}"
    return passage.bead or "", f"{passage.start_s:.3f}", passage.status, velocity, size


def passages(time_s: Floats, impedance: Floats, track: Track) -> list[Section]:
    figure, (raw, where, speed) = panels(3, height=1.9, sharex=True)
    trace(raw, time_s, impedance, GREY, lw=0.5)
    trace(raw, time_s, np.where(track.baseline_ohm > 0, track.baseline_ohm, np.nan), ORANGE)
    some = every_nth(len(track.time_s), MOST_DOTS)
    for chosen, colour in ((track.status == "ok", BLUE), (track.status != "ok", RED)):
        for ax, values in ((where, track.position_um), (speed, track.velocity_um_s)):
            ax.plot(track.time_s[chosen][some], values[chosen][some], ".", c=colour, ms=1)
    raw.set(ylabel="impedance")
    where.set(ylabel="position (µm)")
    speed.set(ylabel="velocity (µm/s)", xlabel="time (s)")
    rows = [_passage_row(passage) for passage in track.passages[:MOST_ROWS]]
    return [
        Section("Tracking", "The baseline is orange, and flagged passages are red.", figure),
        Section(
            "Passages",
            f"The first {MOST_ROWS}." if len(track.passages) > MOST_ROWS else "",
            rows=rows,
            header=("bead", "start (s)", "status", "velocity (µm/s)", "size"),
        ),
    ]


def errors(truth: Simulated, tracks: Mapping[str, Track]) -> Section:
    figure, axes = panels(1, len(tracks), height=3, sharey=True)
    for ax, (name, track) in zip(axes, tracks.items(), strict=True):
        bead, position = truth.position_um(track.time_s)
        for chosen, colour, label in (
            (bead == 1, ORANGE, "first bead"),
            (bead >= FIRST_SCORED_BEAD, BLUE, "fifth on"),
        ):
            miss = (track.position_um - position)[chosen]
            ax.plot(position[chosen], miss, ".", c=colour, ms=1, label=label)
        ax.set(title=name, xlabel="true position (µm)", ylim=(-15, 15))
    axes[0].set_ylabel("error (µm)")
    legend(axes[0], markerscale=8)
    text = "Without a model of the motion, a bead can seem to turn back at the peak."
    return Section("Error of each method", text, figure)


def events(time_s: Floats, values: Floats, name: str, found: Events) -> Section:
    figure, axes = panels(2, 2, height=2.6)
    grid = axes[0].get_gridspec()
    axes[0].remove()
    axes[1].remove()
    whole = figure.add_subplot(grid[0, :])
    whole.spines[["top", "right"]].set_visible(False)
    trace(whole, time_s, values, GREY, lw=0.5)
    trace(whole, time_s, found.baseline, ORANGE)
    whole.plot(found.peak_s, found.level + found.peak, "o", c=BLUE, ms=3)
    whole.set(xlabel="time (s)", ylabel=plain(name))
    for start, end in found.spans[:MOST_ROWS]:
        rows = slice(max(start - (end - start) // 4, 0), end + (end - start) // 4)
        excess = values[rows] - found.baseline[rows]
        trace(axes[2], 1e3 * (time_s[rows] - time_s[start]), excess, lw=0.6, alpha=0.6)
    axes[2].set(xlabel="time from the start (ms)", ylabel="above the baseline")
    axes[3].plot(1e3 * found.half_width_s, found.peak, "o", c=BLUE, ms=3)
    axes[3].set(xlabel="width at half the peak (ms)", ylabel="peak")
    return Section("Passages", f"{len(found.peak)} found. The baseline is orange.", figure)


def electrodes(responses: Mapping[str, Response]) -> Section:
    figure, (plan, added, slope) = panels(3, height=2.0, sharex=True)
    for (name, r), colour in zip(responses.items(), (BLUE, ORANGE, GREEN), strict=False):
        x, y = r.outline_um[:, 0] - r.channel.spacing_um / 2, r.outline_um[:, 1]
        for side in (1, -1):
            plan.fill(side * x, y, color=colour, alpha=0.35, lw=0)
        plan.set(ylim=np.array([-0.5, 0.5]) * r.channel.width_um, ylabel="across (µm)")
        added.plot(r.position_um, r.added_ohm, c=colour, label=plain(name))
        slope.plot(r.position_um, r.sensitivity_ohm_um, c=colour)
        slope.plot(r.zero_sensitivity_um, np.zeros_like(r.zero_sensitivity_um), "o", c=colour, ms=4)
    added.set(ylabel="added (Ω)")
    slope.set(ylabel="sensitivity (Ω/µm)", xlabel="position (µm)")
    legend(added)
    rows = [
        (name, f"{r.mean_sensitivity_ohm_um:.3g}", len(r.zero_sensitivity_um), f"{r.flat_um:.1f}")
        for name, r in responses.items()
    ]
    header = (
        "outline",
        "mean sensitivity (Ω/µm)",
        "points of zero sensitivity",
        "flat centre (µm)",
    )
    return Section("Electrodes", "Computed, for a bead on the centre line.", figure, rows, header)


def demo(found: Demo) -> list[Section]:
    truth = found.truth
    return [
        errors(truth, found.tracks),
        calibration(found.calibrated),
        *passages(truth.time_s, truth.impedance_ohm, found.tracks["default"]),
    ]
