"""A page of sections, and the plotting helpers that reports share."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from kinest.arrays import Floats, Ints
from kinest.files.output import replacing

# Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#6b7482"
MOST_POINTS = 4000
SIMULATED = "Simulated: every reading on this page is computed."

Panels: TypeAlias = NDArray[Any]  # of Axes


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figure: Figure | None = None
    rows: Sequence[Sequence[object]] = ()
    header: Sequence[str] = ()


def panels(
    rows: int, columns: int = 1, height: float = 2.2, **options: Any
) -> tuple[Figure, Panels]:
    """A page-wide figure and its flat array of axes."""
    figure = Figure(figsize=(9.6, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def trace(ax: Axes, x: Floats, y: Floats, colour: str = BLUE, **style: Any) -> None:
    """A line, however long."""
    rows = thinned(y)
    ax.plot(x[rows], y[rows], color=colour, **{"lw": 1.2, **style})


def legend(ax: Axes, **options: Any) -> None:
    ax.legend(frameon=False, fontsize=9, **options)


def legend_beside(ax: Axes, **options: Any) -> None:
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1), **options)


def plain(name: str) -> str:
    """A user's name as a label; matplotlib would read dollar signs as mathematics."""
    return name.replace("$", r"\$")


def thinned(values: Floats) -> Ints:
    """Rows enough to draw a long trace: the lowest and highest of each stretch."""
    if len(values) <= MOST_POINTS:
        return np.arange(len(values))
    edges = np.linspace(0, len(values), MOST_POINTS // 2 + 1).astype(int)
    rows = []
    for start, end in pairwise(edges):
        stretch = values[start:end]
        empty = np.isnan(stretch).all()
        rows += [start] if empty else [start + np.nanargmin(stretch), start + np.nanargmax(stretch)]
    return np.unique(rows)


def every_nth(count: int, most: int) -> slice:
    """Takes at most `most` of `count` rows, evenly."""
    return slice(None, None, count // most + 1)


def _embed(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def render(title: str, sections: Sequence[Section], notice: str = "") -> str:
    source = files("kinest.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(title=title, sections=sections, notice=notice, embed=_embed)


def write_page(path: Path, title: str, sections: Sequence[Section], notice: str = "") -> None:
    """A self-contained HTML file, with `notice` above the sections."""
    with replacing(path) as stream:
        stream.write(render(title, sections, notice))
