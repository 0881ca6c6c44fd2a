"""Sections about a filter's or a regression's run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from kinest.arrays import Flags, Floats, Ints
from kinest.filters.health import health_counts
from kinest.report.page import BLUE, GREY, RED, Section, every_nth, panels, plain, thinned

if TYPE_CHECKING:
    from kinest.tasks.filtering import FilterRun
    from kinest.tasks.regression import Regression

MOST_PANELS, MOST_MARKS = 12, 500


def _frame_settled(ax: Axes, low: Floats, high: Floats) -> None:
    """Keep a filter's first, wild steps from setting the scale."""
    start = min(len(low) // 10, 100)
    low, high = low[start:], high[start:]
    bottom = float(np.min(low[np.isfinite(low)], initial=np.inf))
    top = float(np.max(high[np.isfinite(high)], initial=-np.inf))
    if bottom < top:
        margin = 0.15 * (top - bottom)
        ax.set_ylim(bottom - margin, top + margin)


def traces(
    title: str,
    text: str,
    along: tuple[str, Floats | Ints],
    labels: Sequence[str],
    values: Floats,
    sigmas: Floats | None = None,
    readings: dict[int, Floats] | None = None,
    flagged: Flags | None = None,
) -> Section:
    """One panel per column, with its two-sigma band, its readings and the flagged steps."""
    x_label, x = along
    height = 2.9 if len(labels) == 1 else 1.9
    figure, axes = panels(min(len(labels), MOST_PANELS), height=height, sharex=True)
    for i, ax in enumerate(axes):
        rows = thinned(values[:, i])
        low = high = values[rows, i]
        if sigmas is not None:
            low, high = low - 2 * sigmas[rows, i], high + 2 * sigmas[rows, i]
            ax.fill_between(x[rows], low, high, color=BLUE, alpha=0.2, lw=0)
        if readings and i in readings:
            seen = thinned(readings[i])
            ax.plot(x[seen], readings[i][seen], ".", c=GREY, ms=2, alpha=0.6, zorder=0)
        else:
            _frame_settled(ax, low, high)
        ax.plot(x[rows], values[rows, i], c=BLUE, lw=1.2)
        if flagged is not None and flagged.any():
            marks = x[flagged][every_nth(int(flagged.sum()), MOST_MARKS)]
            ax.plot(marks, np.zeros(len(marks)), "|", c=RED, transform=ax.get_xaxis_transform())
        ax.set_ylabel(plain(labels[i]))
    axes[-1].set_xlabel(x_label)
    if len(labels) > MOST_PANELS:
        text += f" The first {MOST_PANELS} are shown."
    return Section(title, text, figure)


def filter_sections(run: FilterRun) -> list[Section]:
    kalman, series = run.kalman, run.series
    states, signals = kalman.model.states, kalman.model.signals
    direct = {
        i: series.signals[:, k]
        for i, state in enumerate(states)
        for k, signal in enumerate(signals)
        if signal.prediction == state.symbol
    }
    along = ("row", series.rows) if series.time_s is None else ("time (s)", series.time_s)
    labels = [f"{state.name}\n({state.unit})" if state.unit else state.name for state in states]
    text = "Each estimate with its two-sigma band. Direct readings are grey, flagged steps red."
    counts = health_counts(run.health) or {"none": 0}
    return [
        traces("States", text, along, labels, run.states, run.sigmas, direct, run.health != 0),
        Section("Health", rows=list(counts.items()), header=("flag", "steps")),
        Section("Settings", rows=[("arithmetic", kalman.arith), *kalman.settings.items()]),
    ]


def regression_sections(found: Regression) -> list[Section]:
    along, history, names = ("row", found.rows), found.history, list(found.coefficients)
    header = ("regressor", "coefficient", "standard error")
    errors = history.errors[:, None]
    return [
        Section("At the last row", rows=found.as_text(), header=header),
        traces("Coefficients", "The estimate after each row.", along, names, history.values),
        traces("Errors", "Each row less its prediction.", along, [found.target], errors),
    ]
