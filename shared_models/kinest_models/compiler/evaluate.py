"""A graph's values in float64, at one point or at many at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kinest_models.compiler.graph import Graph, Node
from kinest_models.symbolic import Grid, Table

Values = Any  # a number, or an array of them

_OPERATIONS: dict[str, Callable[..., Values]] = {
    "add": np.add,
    "neg": np.negative,
    "mul": np.multiply,
    "recip": lambda a: np.divide(1.0, a),
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
    "exp": np.exp,
    "log": np.log,
    "max": np.maximum,
    "select": lambda test, yes, no: np.where(test > 0, yes, no),
    "floor": np.floor,
    "mod": np.mod,
    "wrap": lambda a: np.mod(a + np.pi, 2 * np.pi) - np.pi,
    "absent": lambda a: np.isnan(a) * 1.0,
}


def _cell(axis: Sequence[float], at: Values) -> tuple[Values, Values, Values]:
    """The lower edge's index, the fraction of the way across, and that fraction's slope."""
    edges = np.asarray(axis)
    index = np.clip(np.searchsorted(edges, at, "right") - 1, 0, len(edges) - 2)
    per_unit = 1 / np.diff(edges)[index]
    inside = (edges[0] <= at) & (at <= edges[-1])
    return index, np.clip((at - edges[index]) * per_unit, 0, 1), per_unit * inside


def _table(table: Table, op: str, at: Values) -> Values:
    index, _, per_unit = _cell(table.x, at)
    return np.interp(at, table.x, table.y) if op == "lookup" else np.diff(table.y)[index] * per_unit


def _grid(grid: Grid, op: str, x: Values, y: Values) -> Values:
    (row, down, per_x), (column, across, per_y) = _cell(grid.x, x), _cell(grid.y, y)
    rows = (-per_x, per_x) if op == "grid_x_slope" else (1 - down, down)
    columns = (-per_y, per_y) if op == "grid_y_slope" else (1 - across, across)
    values = np.reshape(grid.values, (len(grid.x), -1))
    return sum(rows[i] * columns[j] * values[row + i, column + j] for i in (0, 1) for j in (0, 1))


def evaluate(g: Graph, nodes: Sequence[Node], given: Mapping[str, Values]) -> dict[Node, Values]:
    """The value of each of the `ordered` nodes. What is not defined is NaN or infinite."""
    values: dict[Node, Values] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            args = [values[arg] for arg in node.args]
            if not args:
                values[node] = given[node.label] if node.op == "input" else node.value
            elif node.op.startswith("lookup"):
                values[node] = _table(g.tables[node.label], node.op, *args)
            elif node.op.startswith("grid"):
                values[node] = _grid(g.grids[node.label], node.op, *args)
            else:
                values[node] = _OPERATIONS[node.op](*args)
    return values
