"""Sections about drift."""

from collections.abc import Sequence

import numpy as np

from kinest.posture.drift import Drift
from kinest.report.page import BLUE, ORANGE, Section, legend_beside, panels, plain, trace

MOST_NAMED = 10


def _section(label: str, drift: Drift, names: Sequence[str]) -> Section:
    figure, (gain, coils, offsets, gravity, noise) = panels(5, height=1.5, sharex=True)
    time_s = drift.time_s
    trace(gain, time_s, 100 * drift.gain)
    gain.set(ylabel="gain (%)")
    for i, (name, values) in enumerate(zip(names, drift.coil_gain.T, strict=True)):
        trace(coils, time_s, 100 * values, f"C{i % 10}", label=plain(name), lw=0.9)
    coils.set(ylabel="each coil (%)")
    trace(offsets, time_s, 1e3 * drift.offset_v, BLUE, label="on the reading")
    trace(offsets, time_s, 1e3 * drift.size_offset_v, ORANGE, label="on its size")
    offsets.set(ylabel="offset (mV)")
    for name, values, colour in zip("xy", drift.gravity_offset_g.T, (BLUE, ORANGE), strict=True):
        trace(gravity, time_s, values, colour, label=name)
    gravity.set(ylabel="accelerometer (g)")
    trace(noise, time_s, drift.noise)
    noise.set(ylabel="noise (times)", xlabel="time (s)", ylim=(0, 1.2 * np.max(drift.noise)))
    for ax in (offsets, gravity):
        legend_beside(ax)
    if len(names) <= MOST_NAMED:
        legend_beside(coils, ncols=2, columnspacing=1)
    text = f"What had changed since the calibration. At the end: {drift.describe(names)}."
    title = f"Drift of implant {label}" if label else "Drift"
    return Section(title, text, figure if len(time_s) > 1 else None)


def drift_sections(drift: Drift | None, names: Sequence[str]) -> list[Section]:
    """One for each implant. `names` are those of the coils' readings."""
    each = drift.by_implant() if drift else {}
    return [_section(label, own, names) for label, own in each.items()]
