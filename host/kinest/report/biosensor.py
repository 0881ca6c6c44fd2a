"""Sections about resonances and their shifts."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps

from kinest.arrays import Floats
from kinest.instruments.biosensor.lines import Line
from kinest.instruments.biosensor.sensitivity import Sensitivity
from kinest.report.kinetics import kinetics
from kinest.report.page import BLUE, GREY, ORANGE, Section, legend, panels, plain, trace
from kinest.tasks.biosensor import Demo, Resonances, Shift

MOST_DRAWN = 12


def resonances(x: Floats, y: Floats, lines: Sequence[Line], name: str, unit: str) -> Section:
    figure, (ax,) = panels(1, height=2.6)
    trace(ax, x, y, GREY, lw=0.6)
    for line in lines:
        near = x[np.abs(x - line.center) < 2.5 * line.width]
        ax.plot(near, line.at(near) + line.level + line.slope * (near - line.center), c=BLUE)
        ax.axvline(line.position, c=ORANGE, lw=0.5, zorder=0)
    ax.set(xlabel=plain(unit), ylabel="linear")
    rows = [(f"{n.position:.8g}", f"{n.sigma:.2g}", f"{n.width:.3g}") for n in lines]
    return Section(name, "Fitted lines are blue.", figure, rows, ("position", "sigma", "width"))


def spectra(x: Floats, values: Floats, unit: str, title: str = "Spectra") -> Section:
    figure, (ax,) = panels(1, height=2.6)
    rows = np.unique(np.linspace(0, len(values) - 1, MOST_DRAWN).astype(int))
    for row, colour in zip(rows, colormaps["viridis"](rows / len(values)), strict=True):
        trace(ax, x, values[row], colour, lw=0.7)
    ax.set(xlabel=plain(unit))
    return Section(title, f"{len(rows)} of {len(values)}, from dark to light.", figure)


def response(
    title: str, time_s: Floats, raw: Floats, name: str, fits: Mapping[str, Floats]
) -> Section:
    figure, (ax,) = panels(1, height=2.8)
    trace(ax, time_s, raw, GREY if fits else BLUE, lw=0.6, label="readings")
    for (label, values), colour in zip(fits.items(), (BLUE, ORANGE), strict=False):
        trace(ax, time_s, values, colour, label=label)
    ax.set(xlabel="time (s)", ylabel=plain(name))
    if fits:
        legend(ax)
    return Section(title, "", figure)


def sensitivity(found: Sensitivity, name: str) -> Section:
    figure, (ax,) = panels(1, height=2.6)
    line = found.level.mean() + found.per_riu * (found.index - found.index.mean())
    ax.plot(found.index, line, c=GREY)
    ax.plot(found.index, found.level, "o", c=BLUE)
    ax.set(xlabel="refractive index", ylabel=plain(name))
    rows = [
        ("sensitivity per RIU", f"{found.per_riu:.4g} ± {found.per_riu_sigma:.2g}"),
        ("3-sigma", f"{found.three_sigma:.3g}"),
        ("limit of detection", f"{found.limit_riu:.2g} RIU" if found.limit_riu else "none"),
    ]
    return Section("Sensitivity", "", figure, rows)


def resonance_sections(found: Resonances) -> list[Section]:
    read = found.spectra
    each = list(zip(read.names, read.values, found.lines, strict=True))[:MOST_DRAWN]
    return [resonances(read.x, y, lines, name, read.unit) for name, y, lines in each]


def shift_sections(found: Shift) -> list[Section]:
    return [
        response("Shift", found.time_s, found.moved.position, f"shift ({found.unit})", {}),
        spectra(found.spectra.x, found.spectra.values, found.spectra.unit),
    ]


def demo(found: Demo) -> list[Section]:
    note = "A filtered trace's 3-sigma shows how smooth it is. Only the error shows how right."
    header = ("", "3-sigma (pm)", "3 RMS errors (pm)")
    sections = [Section("Estimators", note, None, found.figures_pm(), header)]
    for title, (time_s, raw, fits) in found.comparison.traces.items():
        sections.append(response(title, time_s, raw, "shift (nm)", fits))
    sections.append(sensitivity(found.comparison.sensitivity, "shift (nm)"))
    return sections + kinetics(found.kinetics)
