"""The few things that models need beyond plain SymPy."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import sympy as sp

# SymPy ships no type information; these aliases say what is meant.
Expr = Any
Vector = Any


class Named(sp.Dummy):  # type: ignore[misc]
    """A symbol that stands for an expression."""

    definition: Expr


def let(name: str, value: Expr) -> Expr:
    """Name an intermediate result in a model.

    SymPy sees a plain symbol, so long derivations stay cheap, and the name appears in the C.

    Parameters
    ----------
    name
        For the C variable. A matrix's elements get a number after it.
    value
        An expression, or a matrix of them.

    Returns
    -------
    Expr
        A symbol that stands for the value; for a matrix, a column of them.

    Examples
    --------
    >>> import kinest
    >>> x, y = kinest.Model("radar").state(["x", "y"], sigma=100)
    >>> kinest.let("range_m", (x**2 + y**2) ** 0.5).name
    'range_m'
    """
    if isinstance(value, sp.MatrixBase):
        return sp.Matrix([let(f"{name}{i}", item) for i, item in enumerate(value)])
    symbol = Named(name)
    symbol.definition = sp.sympify(value)
    return symbol


def unnamed(value: Expr) -> Expr:
    """The expression with everything that `let` named written out."""
    while named := value.atoms(Named):
        value = value.xreplace({symbol: symbol.definition for symbol in named})
    return value


class Change(sp.Function):  # type: ignore[misc]
    """An infinitesimal change of the argument: its value is zero and its slope is one."""

    nargs = 1


def tangent(value: Expr, slopes: Iterable[Expr], arguments: Iterable[Expr]) -> Expr:
    """A function known only by its value and slopes here, such as a table or a sum from C."""
    return value + sum(slope * Change(x) for slope, x in zip(slopes, arguments, strict=True))


def at_least(value: Expr, floor: Expr) -> Expr:
    """Bound an expression from below, as the filter runs.

    It is SymPy's `Max`, without the slow attempts to decide which is larger.

    Parameters
    ----------
    value
        The expression.
    floor
        Its least value.

    Returns
    -------
    Expr
        The larger of the two.

    Examples
    --------
    >>> import kinest
    >>> speed = kinest.Model("cart").state("speed", sigma=1)
    >>> kinest.at_least(speed, 0).subs(speed, -3)
    0
    """
    return sp.Max(value, floor, evaluate=False)


def at_most(value: Expr, ceiling: Expr) -> Expr:
    """Bound an expression from above, as the filter runs.

    Parameters
    ----------
    value
        The expression.
    ceiling
        Its greatest value.

    Returns
    -------
    Expr
        The smaller of the two.

    Examples
    --------
    >>> import kinest
    >>> speed = kinest.Model("cart").state("speed", sigma=1)
    >>> kinest.at_most(speed, 2).subs(speed, 3)
    2
    """
    return sp.Min(value, ceiling, evaluate=False)


class Table(sp.Symbol):  # type: ignore[misc]
    """Points to interpolate between."""

    x: tuple[float, ...]
    y: tuple[float, ...]

    def __new__(cls, name: str, x: tuple[float, ...], y: tuple[float, ...]) -> "Table":
        table: Table = sp.Symbol.__xnew__(cls, name)
        table.x, table.y = x, y
        return table

    @property
    def slopes(self) -> list[float]:
        points = pairwise(zip(self.x, self.y, strict=True))
        return [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in points]

    def _hashable_content(self) -> tuple[object, ...]:
        return (self.name, self.x, self.y)


class Lookup(sp.Function):  # type: ignore[misc]
    """A Table's value at an argument."""

    nargs = 2
    is_real = True


class Grid(sp.Symbol):  # type: ignore[misc]
    """A two-dimensional table: one row of `values` for each x, one column for each y."""

    x: tuple[float, ...]
    y: tuple[float, ...]
    values: tuple[float, ...]

    def __new__(
        cls, name: str, x: tuple[float, ...], y: tuple[float, ...], values: tuple[float, ...]
    ) -> "Grid":
        grid: Grid = sp.Symbol.__xnew__(cls, name)
        grid.x, grid.y, grid.values = x, y, values
        return grid

    @property
    def steepest(self) -> float:
        """No slope along either axis is larger than this."""
        narrowest = min(b - a for axis in (self.x, self.y) for a, b in pairwise(axis))
        return (max(self.values) - min(self.values)) / narrowest

    def _hashable_content(self) -> tuple[object, ...]:
        return (self.name, self.x, self.y, self.values)


class GridLookup(sp.Function):  # type: ignore[misc]
    """A Grid's value at two arguments."""

    nargs = 3
    is_real = True


def symbols_in(value: Expr) -> set[Expr]:
    """The symbols that an expression uses, also through `let`."""
    found: set[Expr] = set()
    pending = [value]
    while pending:
        fresh = pending.pop().free_symbols - found
        found |= fresh
        pending += [symbol.definition for symbol in fresh if isinstance(symbol, Named)]
    return found
