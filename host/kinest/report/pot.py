"""Sections about a reduction pot."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from kinest.arrays import Floats
from kinest.instruments.pot.alumina import Alumina
from kinest.instruments.pot.tracking import Track
from kinest.instruments.pot.tuning import Steady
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
    trace,
)
from kinest.tasks.pot import HOUR_S, Demo

MOST_MARKS = 2000


def _draw_resistance(ax: Axes, hours: Floats, found: Track) -> None:
    trace(ax, hours, found.reading_uohm, GREY, lw=0.4)
    trace(ax, hours, found.resistance_uohm)
    flagged = hours[(found.status != "ok") & (found.status != "settling")]
    marks = flagged[every_nth(len(flagged), MOST_MARKS)]
    ax.plot(marks, np.full(len(marks), 0.02), "|", c=RED, transform=ax.get_xaxis_transform())
    low, high = np.nanmin(found.reading_uohm), np.nanmax(found.reading_uohm)
    ax.set(ylabel="resistance (µΩ)", ylim=(low - 0.05, high + 0.05))


def _draw_slopes(ax: Axes, hours: Floats, found: Track, others: Mapping[str, Floats]) -> None:
    ok = found.status == "ok"
    for (name, values), colour in zip(others.items(), (ORANGE, GREEN, "black"), strict=False):
        trace(ax, hours, HOUR_S * values, colour, lw=0.8, label=name.replace("_", "-"))
    trace(ax, hours, HOUR_S * np.where(ok, found.slope_uohm_s, np.nan), label="Kalman")
    if ok.any():
        limit = 3 * HOUR_S * max(np.abs(found.slope_uohm_s[ok]).max(), 1e-9)
        ax.set_ylim(-limit, limit)
    ax.set(ylabel="slope (µΩ/h)")


def _draw_alumina(ax: Axes, hours: Floats, alumina: Alumina, true_percent: Floats | None) -> None:
    for word, colour in (("under", ORANGE), ("over", BLUE), ("level", GREY)):
        shown = np.where(alumina.feeding == word, alumina.percent, np.nan)
        trace(ax, hours, shown, colour, label=word)
    if true_percent is not None:
        trace(ax, hours, true_percent, "black", lw=0.6, label="truth")
    ax.set(ylabel="alumina (%)")


def log(
    found: Track,
    slopes: Mapping[str, Floats],
    alumina: Alumina | None,
    true_percent: Floats | None = None,
) -> list[Section]:
    figure, axes = panels(3 if alumina else 2, height=2.1, sharex=True)
    hours = (found.time_s - found.time_s[0]) / HOUR_S
    _draw_resistance(axes[0], hours, found)
    _draw_slopes(axes[1], hours, found, slopes)
    if alumina:
        _draw_alumina(axes[2], hours, alumina, true_percent)
    for ax in axes[1:]:
        legend(ax, loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=4)
    axes[-1].set_xlabel("time (h)")
    columns = found.statistics.values()
    rows = [(row, *(f"{c[row]:.6g}" for c in columns)) for row in next(iter(columns))]
    header = ("", "resistance (µΩ)", "voltage (V)", "current (kA)")
    return [
        Section("Resistance", "Red marks are moves, spikes and rows that were not read.", figure),
        Section("Normal operation", rows=rows, header=header),
        tuning(found.filter, found.step_s),
    ]


def tuning(found: Steady, step_s: float) -> Section:
    figure, (gain, step) = panels(1, 2, height=3)
    frequency = np.geomspace(found.bandwidth / 100, 0.5, 300)
    gain.semilogx(frequency / step_s, 20 * np.log10(found.response(frequency)), c=BLUE)
    gain.axvline(found.bandwidth / step_s, c=GREY, lw=0.6)
    gain.set(xlabel="frequency (Hz)", ylabel="gain (dB)")
    samples = np.unique(np.linspace(0, 6 / found.bandwidth, 400).round())
    step.plot(samples * step_s, found.step(samples), c=BLUE)
    step.set(xlabel="time (s)", ylabel="response to a step")
    return Section("Steady filter", "From the readings to the filtered resistance.", figure)


def demo(found: Demo) -> list[Section]:
    slopes = found.peers | {"truth": found.truth.slope_uohm_s}
    return log(found.track, slopes, found.alumina, found.truth.alumina_pct)
