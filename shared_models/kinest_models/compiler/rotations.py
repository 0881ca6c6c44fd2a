"""Rotation states in a graph. A matrix is nine nodes, row by row.

The true rotation is Exp(error) times the estimate, so the error is a turn about the world's axes.
A turn of the body then leaves the error as it is, which keeps the transition cheap.
"""

from collections.abc import Sequence

from kinest_models.compiler.graph import Graph, Node
from kinest_models.language import Model
from kinest_models.quantities import Rotation
from kinest_models.symbolic import Expr

Nodes = Sequence[Node]


def cross(g: Graph, a: Nodes, b: Nodes) -> list[Node]:
    return [g.sub(g.mul(a[j], b[k]), g.mul(a[k], b[j])) for j, k in ((1, 2), (2, 0), (0, 1))]


def _plus(g: Graph, a: Nodes, b: Nodes, weight: float = 1) -> list[Node]:
    return [g.add(x, g.mul(g.const(weight), y)) for x, y in zip(a, b, strict=True)]


def estimate(g: Graph, rotation: Rotation) -> list[Node]:
    """The matrix that the C works out from its quaternion."""
    return [g.input(entry.name) for entry in rotation.matrix]


def with_errors(g: Graph, model: Model) -> dict[Expr, Node]:
    """What the symbols of each rotation's matrix stand for, to first order in its error."""
    bound: dict[Expr, Node] = {}
    for rotation in model.rotations:
        matrix = estimate(g, rotation)
        g.singular.update(matrix)
        error = [g.input(model.states[i].name) for i in rotation.states]
        for j in range(3):
            column = _plus(g, matrix[j::3], cross(g, error, matrix[j::3]))
            bound |= dict(zip(rotation.matrix[:, j], column, strict=True))
    return bound


def turned(g: Graph, matrix: Nodes, turn: Nodes) -> list[Node]:
    """After a turn about the body's axes, to second order."""
    rows = []
    for i in (0, 3, 6):
        first = cross(g, matrix[i : i + 3], turn)
        rows += _plus(g, _plus(g, matrix[i : i + 3], first), cross(g, first, turn), 0.5)
    return rows


def error_change(g: Graph, rotation: Rotation, turn: Nodes) -> list[Node]:
    """What an error in the body's turn adds to the rotation's error. Its value is zero."""
    error = [g.apply("change", part) for part in turn]
    midway = _plus(g, error, cross(g, turn, error), 0.5)
    matrix = estimate(g, rotation)
    return [g.add(*map(g.mul, matrix[i : i + 3], midway)) for i in (0, 3, 6)]
