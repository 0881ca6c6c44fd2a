"""Sections about networks and epidemics."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kinest.instruments.network.discernibility import Discernibility
from kinest.instruments.network.estimation import AHEAD
from kinest.instruments.network.simulation import Course
from kinest.report.page import BLUE, GREEN, GREY, ORANGE, RED, Panels, Section, panels, plain, trace
from kinest.tasks.network import Demo, RegionalRates, at_end, state_names

MOST_PANELS, MOST_COLUMNS, MOST_STATES, MOST_LABELS = 20, 5, 6, 80
COLOURS = (BLUE, ORANGE, GREEN, RED, GREY)


def _grid(names: Sequence[str]) -> tuple[Figure, Panels]:
    columns = min(len(names), MOST_COLUMNS)
    rows = math.ceil(len(names) / columns)
    figure, axes = panels(rows, columns, height=1.5 if rows > 1 else 2.5, sharex=True)
    for ax, name in zip(axes, names, strict=False):
        ax.set_title(plain(name[:24]), fontsize=9)
        ax.tick_params(labelsize=8)
        ax.yaxis.set_major_formatter("{x:g}")  # a shared exponent would sit on the title
    for ax in axes[len(names) :]:
        ax.set_visible(False)
    figure.supxlabel("day", fontsize=10)
    return figure, axes


def _key(figure: Figure, ax: Axes) -> None:
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        frameon=False,
        fontsize=9,
    )


def courses(title: str, runs: Mapping[str, Course], state: str) -> Section:
    """One state of the nodes where it is largest, under each scenario."""
    curves = {name: run.of(state) for name, run in runs.items()}
    first = next(iter(curves.values()))
    largest = set(sorted(first, key=lambda node: -np.abs(first[node]).max())[:MOST_PANELS])
    nodes = [node for node in first if node in largest]
    figure, axes = _grid(nodes)
    for (name, run), colour in zip(runs.items(), COLOURS, strict=False):
        for ax, node in zip(axes, nodes, strict=False):
            trace(ax, run.day, curves[name][node], colour, label=name)
    if len(runs) > 1:
        _key(figure, axes[0])
    return Section(title, f"{state}, in {len(nodes)} of {len(first)} nodes.", figure)


def course_sections(course: Course) -> list[Section]:
    return [courses(state, {"": course}, state) for state in state_names(course)[:MOST_STATES]]


def indiscernible(found: Discernibility) -> Section:
    figure, (ax,) = panels(1, height=3.6)
    ax.bar(range(len(found.labels)), (found.indiscernible**2).sum(axis=0), color=BLUE)
    if len(found.labels) <= MOST_LABELS:
        ax.set_xticks(
            range(len(found.labels)),
            [plain(f"{n[:14]} {s[:4]}") for n, s in found.labels],
            rotation=90,
            fontsize=7,
        )
    ax.set(ylim=(0, 1), ylabel="share in the subspace")
    text = f"{len(found.indiscernible)} of {len(found.labels)} dimensions cannot be seen. "
    text += "A full bar is a state that never shows the change."
    return Section("Indiscernible states", text, figure)


def rates(regions: RegionalRates) -> list[Section]:
    reported = dict(zip(regions.counts.regions, regions.counts.infected, strict=True))
    names = sorted(reported, key=lambda name: -np.nanmax(reported[name]))[:MOST_PANELS]
    (counts, upper), (both, lower) = _grid(names), _grid(names)
    for name, top, bottom in zip(names, upper, lower, strict=False):
        infected, found = reported[name], regions.rates[name]
        day = np.arange(len(infected), dtype=float)
        trace(top, day, infected, GREY, label="infected")
        trace(top, day + AHEAD, found.forecast, label="forecast a week before")
        trace(bottom, day, found.beta, ORANGE, label="beta")
        trace(bottom, day, found.gamma, label="gamma")
        bottom.set(yscale="log", ylim=(1e-4, 2))
    _key(counts, upper[0])
    _key(both, lower[0])
    rows = [
        (name.replace("_", " "), f"{e['mae']:.1f}", f"{e['rmse']:.1f}")
        for name, e in regions.errors.items()
    ]
    return [
        Section("Forecasts", "", counts, rows, ("people, a week ahead", "mean error", "RMS error")),
        Section("Rates per day", "", both),
    ]


def demo(found: Demo) -> list[Section]:
    answers = {True: "yes", False: "no", None: ""}
    rows, plots = [], []
    for title, group in found.groups.items():
        plots.append(
            courses(title, {name: case.course for name, case in group.items()}, "infected")
        )
        for name, case in group.items():
            rows.append((title, name, f"{case.infected_at_end:.0f}", answers[case.discernible]))
    cells = [(node, f"{people:.1f}") for node, people in at_end(found.table, "infected").items()]
    return [
        Section("Scenarios", rows=rows, header=("", "", "infected on day 30", "discernible")),
        *plots,
        Section("Table 3.3", rows=cells, header=("region", "infected on day 10")),
    ]
