"""Sections about binding curves. Every fit has its residuals below it."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from kinest.arrays import Floats
from kinest.instruments.biosensor.affinity import Affinity, occupied
from kinest.instruments.biosensor.kinetics import Fitted, Kinetics
from kinest.instruments.biosensor.sensorgram import Interval
from kinest.report.page import (
    BLUE,
    GREY,
    ORANGE,
    Section,
    legend,
    legend_beside,
    panels,
    plain,
    trace,
)

MOST_IN_LEGEND, MOST_ALONE, COLUMNS = 12, 24, 3
SINCE_INJECTION = "time from the injection (s)"


def _label(fit: Fitted, among: Sequence[Fitted]) -> str:
    """Its concentration, if that tells it from the others."""
    molar = fit.curve.concentration_m
    if molar and sum(other.curve.concentration_m == molar for other in among) == 1:
        return f"{1e9 * molar:.4g} nM"
    return plain(fit.curve.name[-24:])


def _number(value: float | None, digits: int = 4) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _estimate(name: str, value: float | None, interval: Interval | None) -> tuple[str, str, str]:
    if value is None or interval is None:
        return name, "not determined", ""
    return name, f"{value:.4g}", f"{interval[0]:.4g} to {interval[1]:.4g}"


def _together(fits: Sequence[Fitted]) -> Figure:
    figure, (upper, lower) = panels(2, height=2.6, sharex=True, height_ratios=[3, 1])
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(fits)))
    for fit, colour in zip(fits, colours, strict=True):
        time_s, values = fit.curve.time_s, fit.curve.response
        trace(upper, time_s, values, colour, lw=0.8, label=_label(fit, fits))
        if fit.fitted is not None:
            trace(upper, time_s, fit.fitted, "black", lw=0.6, zorder=3)
            trace(lower, time_s, values - fit.fitted, colour, lw=0.5)
    upper.set(ylabel="response")
    lower.axhline(0, c="black", lw=0.6)
    lower.set(xlabel=SINCE_INJECTION, ylabel="residual")
    if 0 < len(fits) <= MOST_IN_LEGEND:
        legend_beside(upper)
    return figure


def _each_alone(fits: Sequence[Fitted]) -> Figure:
    columns = min(len(fits), COLUMNS)
    rows = math.ceil(len(fits) / columns)
    figure, axes = panels(2 * rows, columns, height=1.3, height_ratios=[2.5, 1] * rows, sharex=True)
    grid = axes.reshape(-1, columns)  # a row of residuals below each row of curves
    uppers, lowers = grid[::2].ravel(), grid[1::2].ravel()
    for fit, upper, lower in zip(fits, uppers, lowers, strict=False):
        time_s, values = fit.curve.time_s, fit.curve.response
        trace(upper, time_s, values, BLUE, lw=0.6)
        upper.set_title(_label(fit, fits), fontsize=9)
        if fit.fitted is not None:
            trace(upper, time_s, fit.fitted, "black", lw=0.8)
            trace(lower, time_s, values - fit.fitted, GREY, lw=0.5)
        lower.axhline(0, c="black", lw=0.6)
    for ax in (*uppers[len(fits) :], *lowers[len(fits) :]):
        ax.set_axis_off()
    for upper, lower in zip(uppers[::columns], lowers[::columns], strict=True):
        upper.set_ylabel("response")
        lower.set_ylabel("residual")
    figure.supxlabel(SINCE_INJECTION, fontsize=10)
    return figure


def kinetics(found: Kinetics) -> list[Section]:
    rates = [
        _estimate("ka (1/(M s))", found.ka, found.ka_interval),
        _estimate("kd (1/s)", found.kd, found.kd_interval),
        _estimate("KD (M)", found.kd_m, found.kd_m_interval),
    ]
    if found.kt:
        rates.append(_estimate("kt (response/(M s))", found.kt, found.kt_interval))
    text = " ".join(f"Warning: {warning}." for warning in found.warnings)
    sections = [
        Section("1:1 binding", text, _together(found.curves), rates, ("", "", "95% interval"))
    ]
    if found.alternatives:
        others = [
            (other.options, _number(other.ka), _number(other.kd), f"{other.residual_ratio:.2f}")
            for other in found.alternatives
        ]
        names = ("options", "ka (1/(M s))", "kd (1/s)", "RMS residual, over this fit's")
        sections.append(Section("Other choices", rows=others, header=names))
    curves = [
        (
            fit.curve.name,
            "yes" if fit.binds else "no",
            *map(_number, (fit.rmax, fit.bulk, fit.observed_rate, fit.residual_rms)),
        )
        for fit in found.curves
    ]
    header = ("curve", "binds", "Rmax", "bulk shift", "observed rate (1/s)", "RMS residual")
    figure = _each_alone(found.curves[:MOST_ALONE]) if len(found.curves) > 1 else None
    return [*sections, Section("Curves", "", figure, curves, header)]


def affinity(found: Affinity) -> Section:
    figure, (upper, lower) = panels(2, height=2.2, sharex=True, height_ratios=[3, 1])
    molar, settled = found.concentration_m, np.array(found.settled)
    if found.kd_m and found.rmax:
        ladder = np.geomspace(molar.min() / 2, molar.max() * 2, 200)
        upper.plot(ladder, found.rmax * occupied(ladder, found.kd_m), c="black", lw=0.8)
        upper.axvline(found.kd_m, c=GREY, lw=0.6)
    for rows, colour, label in ((settled, BLUE, "settled"), (~settled, ORANGE, "still changing")):
        if rows.any():
            upper.plot(molar[rows], found.level[rows], "o", c=colour, label=label)
            lower.plot(molar[rows], (found.level - found.fitted)[rows], "o", c=colour)
    upper.set(xscale="log", ylabel="response at the end")
    lower.axhline(0, c="black", lw=0.6)
    lower.set(xlabel="concentration (M)", ylabel="residual")
    legend(upper)
    table = [
        _estimate("KD (M)", found.kd_m, found.kd_m_interval),
        ("Rmax", _number(found.rmax), ""),
    ]
    text = " ".join(f"Warning: {warning}." for warning in found.warnings)
    return Section("Steady state", text, figure, table, ("", "", "95% interval"))


def association(time_s: Floats, values: Floats, fitted: Floats, name: str) -> Section:
    figure, (upper, lower) = panels(2, height=2.0, sharex=True, height_ratios=[3, 1])
    trace(upper, time_s, values, GREY, lw=0.6, label="readings")
    trace(upper, time_s, fitted, BLUE, label="fit")
    trace(lower, time_s, values - fitted, GREY, lw=0.5)
    upper.set(ylabel=plain(name))
    lower.axhline(0, c="black", lw=0.6)
    lower.set(xlabel="time (s)", ylabel="residual")
    legend(upper)
    return Section("One curve", "", figure)
