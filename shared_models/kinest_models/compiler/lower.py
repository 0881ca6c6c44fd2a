"""Turns SymPy expressions into graph nodes."""

from collections.abc import Callable, Mapping
from functools import reduce

import sympy as sp

from kinest_models.compiler.graph import Graph, Node
from kinest_models.errors import ModelError
from kinest_models.symbolic import (
    Change,
    Expr,
    Grid,
    GridLookup,
    Lookup,
    Named,
    Table,
    at_least,
    at_most,
    let,
)

_LARGE_OFFSET = 16
_DIRECT = {
    sp.sin: "sin",
    sp.cos: "cos",
    sp.atan2: "atan2",
    sp.exp: "exp",
    sp.log: "log",
    sp.floor: "floor",
    sp.Mod: "mod",
    Change: "change",
}


def _less_offset(values: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
    """A table holds 30 bits, so an offset that dwarfs its spread is kept outside it."""
    offset = values[0] if abs(values[0]) > _LARGE_OFFSET * (max(values) - min(values)) else 0.0
    return offset, tuple(value - offset for value in values)


def _tanh(x: Expr) -> Expr:
    return 1 - 2 / (1 + sp.exp(2 * at_most(at_least(x, -20), 20)))


def _sign(x: Expr) -> Expr:
    return sp.Piecewise((1, x > 0), (-1, x < 0), (0, True))


_REWRITTEN: dict[object, Callable[[Expr], Expr]] = {
    sp.tan: lambda x: let("sine", sp.sin(x)) / sp.cos(x),
    sp.atan: lambda x: sp.atan2(x, 1, evaluate=False),
    sp.ceiling: lambda x: -sp.floor(-x),
    sp.sinh: lambda x: (sp.exp(x) - sp.exp(-x)) / 2,
    sp.cosh: lambda x: (sp.exp(x) + sp.exp(-x)) / 2,
    sp.tanh: _tanh,
    sp.sign: _sign,
    sp.Abs: lambda x: at_least(x, -x),
}


class Lowering:
    """Lowers expressions into one graph. An unbound symbol becomes an input of its name."""

    def __init__(self, graph: Graph, bound: Mapping[Expr, Node] | None = None) -> None:
        self.graph = graph
        self.bound = dict(bound or {})
        self._done: dict[Expr, Node] = dict(self.bound)

    def __call__(self, expr: Expr) -> Node:
        expr = sp.sympify(expr, strict=True)
        if expr not in self._done:
            self._done[expr] = self._lower(expr)
        return self._done[expr]

    def _lower(self, expr: Expr) -> Node:
        g = self.graph
        if isinstance(expr, Named):
            node = self(expr.definition)
            g.names.setdefault(node, expr.name)
            return node
        if expr.is_Symbol:
            return g.input(expr.name)
        if expr.is_Number or expr.is_NumberSymbol:
            if not expr.is_finite or abs(expr) > 1e300:
                raise ModelError(f"the number `{expr}` cannot be held")
            return g.const(float(expr))
        if expr.func in _REWRITTEN:
            # Named, so that SymPy does not take the argument apart while it rewrites.
            return self(_REWRITTEN[expr.func](let("argument", expr.args[0])))
        if isinstance(expr, Lookup):
            return self._table(*expr.args)
        if isinstance(expr, GridLookup):
            return self._grid(*expr.args)
        if expr.func in (sp.asin, sp.acos):
            given = let("argument", expr.args[0])
            sides = self(given), self(sp.sqrt(1 - given**2))
            return g.apply("atan2", *(sides if expr.func is sp.asin else sides[::-1]))
        if isinstance(expr, sp.Piecewise):
            return self._cases(expr)
        if expr.is_Pow:
            return self._power(*expr.args)
        args = [self(arg) for arg in expr.args]
        if expr.func in _DIRECT:
            return g.apply(_DIRECT[expr.func], *args)
        # Constants go last, so that what comes before them can be shared.
        args.sort(key=lambda node: (node.op == "const", node.serial))
        if expr.is_Add:
            return g.add(*args)
        if expr.is_Mul:
            return g.mul(*args)
        if expr.func is sp.Max:
            return reduce(lambda a, b: g.apply("max", a, b), args)
        if expr.func is sp.Min:
            return g.neg(reduce(lambda a, b: g.apply("max", a, b), map(g.neg, args)))
        raise ModelError(
            f"`{expr}` is not supported; use arithmetic, powers, exp, log, trigonometric and "
            "hyperbolic functions, Abs, sign, Min, Max, Mod, floor, Piecewise or a table"
        )

    def _table(self, table: Table, argument: Expr) -> Node:
        g, (x0, x), (y0, y) = self.graph, _less_offset(table.x), _less_offset(table.y)
        table = Table(table.name, x, y)
        if g.tables.setdefault(table.name, table) != table:
            raise ModelError(f"two different tables are named {table.name}")
        place = g.sub(self(argument), g.const(x0))
        return g.add(g.apply("lookup", place, label=table.name), g.const(y0))

    def _grid(self, grid: Grid, first: Expr, second: Expr) -> Node:
        g, (x0, x), (y0, y) = self.graph, _less_offset(grid.x), _less_offset(grid.y)
        offset, values = _less_offset(grid.values)
        grid = Grid(grid.name, x, y, values)
        if g.grids.setdefault(grid.name, grid) != grid:
            raise ModelError(f"two different tables are named {grid.name}")
        place = g.sub(self(first), g.const(x0)), g.sub(self(second), g.const(y0))
        return g.add(g.apply("grid", *place, label=grid.name), g.const(offset))

    def _cases(self, expr: Expr) -> Node:
        *cases, (otherwise, always) = expr.args
        if always != sp.true:
            raise ModelError(f"`{expr}` needs True as its last condition")
        node = self(otherwise)
        for value, test in reversed(cases):
            node = self._choose(test, self(value), node)
        return node

    def _choose(self, test: Expr, yes: Node, no: Node) -> Node:
        g = self.graph
        if test in (sp.true, sp.false):
            return yes if test == sp.true else no
        if isinstance(test, sp.And):
            return reduce(lambda inner, part: self._choose(part, inner, no), test.args, yes)
        if isinstance(test, sp.Or):
            return reduce(lambda inner, part: self._choose(part, yes, inner), test.args, no)
        if isinstance(test, sp.Not):
            return self._choose(test.args[0], no, yes)
        if isinstance(test, sp.ITE):
            first, then, otherwise = test.args
            return self._choose(first, *(self._choose(t, yes, no) for t in (then, otherwise)))
        if isinstance(test, sp.Eq | sp.Ne):
            apart = g.abs(self(test.lhs - test.rhs))
            return g.select(apart, no, yes) if isinstance(test, sp.Eq) else g.select(apart, yes, no)
        if not hasattr(test, "gts"):
            raise ModelError(f"`{test}` is no condition; use <, <=, >, >=, Eq, Ne, &, | and ~")
        if test.rel_op in ("<", ">"):
            return g.select(self(test.gts - test.lts), yes, no)
        return g.select(self(test.lts - test.gts), no, yes)

    def _power(self, base: Expr, exponent: Expr) -> Node:
        g = self.graph
        node = self(base)
        if not (exponent.is_Number and float(2 * exponent).is_integer()):
            return g.apply("exp", g.mul(self(exponent), g.apply("log", node)))
        count = int(2 * exponent)
        if count % 2:
            node = g.apply("sqrt", node)
        else:
            count //= 2
        if count < 0:
            node = g.apply("recip", node)
        result = g.one
        for bit in bin(abs(count))[2:]:
            result = g.mul(result, result, node if bit == "1" else g.one)
        return result
