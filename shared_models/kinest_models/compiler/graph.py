"""A computation as a graph of primitive operations, in which equal nodes are one node."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from kinest_models.symbolic import Grid, Table

# What each operation means on numbers. `select` picks its second argument if its first is positive.
MEANING: dict[str, Callable[..., float]] = {
    "add": lambda a, b: a + b,
    "neg": lambda a: -a,
    "mul": lambda a, b: a * b,
    "recip": lambda a: 1 / a,
    "sqrt": math.sqrt,
    "sin": math.sin,
    "cos": math.cos,
    "atan2": math.atan2,
    "exp": math.exp,
    "log": math.log,
    "max": max,
    "select": lambda test, a, b: a if test > 0 else b,
    "change": lambda _: 0.0,
    "floor": lambda a: float(math.floor(a)),
    "mod": lambda a, b: a % b,
    "wrap": lambda a: math.remainder(a, math.tau),
}


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. Its arguments always have smaller serial numbers."""

    serial: int
    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0  # of a `const`
    label: str = ""  # of an `input`, or the table of a `lookup`, a `grid` or their slopes

    def equals(self, number: float) -> bool:
        return self.op == "const" and self.value == number


class Graph:
    """Builds nodes, folding constants, zeros and ones on the way."""

    def __init__(self, *, slope_at_limits: bool = False) -> None:
        # Whether a value that is exactly at a constant limit still has its slope.
        self.slope_at_limits = slope_at_limits
        self._nodes: dict[tuple[object, ...], Node] = {}
        self.names: dict[Node, str] = {}
        self.tables: dict[str, Table] = {}
        self.grids: dict[str, Grid] = {}
        # Where these are not defined, the filter raises a flag and the compiler does not refuse.
        self.singular: set[Node] = set()
        self.zero = self.const(0)
        self.one = self.const(1)

    def _intern(
        self, op: str, args: tuple[Node, ...] = (), value: float = 0.0, label: str = ""
    ) -> Node:
        key = (op, args, value, label)
        if key not in self._nodes:
            self._nodes[key] = Node(len(self._nodes), op, args, value, label)
        return self._nodes[key]

    def const(self, value: float) -> Node:
        return self._intern("const", value=float(value))

    def input(self, label: str) -> Node:
        return self._intern("input", label=label)

    def apply(self, op: str, *args: Node, label: str = "") -> Node:
        if op in MEANING and all(arg.op == "const" for arg in args):
            # What cannot be folded stays, and the range check names it.
            with suppress(ArithmeticError, ValueError):
                return self.const(MEANING[op](*(arg.value for arg in args)))
        if op in ("add", "mul"):
            a, b = sorted(args, key=lambda node: (node.op != "const", node.serial))
            return self._add(a, b) if op == "add" else self._mul(a, b)
        if op == "neg" and args[0].op == "neg":
            return args[0].args[0]
        if op == "select" and (args[0].op == "const" or args[1] is args[2]):
            return args[1] if args[0].value > 0 else args[2]
        return self._intern(op, args, label=label)

    def _add(self, a: Node, b: Node) -> Node:
        if a.equals(0):
            return b
        if b.op == "neg" and b.args[0] is a:
            return self.zero
        return self._intern("add", (a, b))

    def _mul(self, a: Node, b: Node) -> Node:
        if a.equals(0) or a.equals(1):
            return b if a.value else a
        if a.equals(-1):
            return self.neg(b)
        # Signs move outwards, so that a*b and (-a)*b share their product.
        for signed, other in ((a, b), (b, a)):
            if signed.op == "neg":
                return self.neg(self.mul(signed.args[0], other))
        if a.op == "const" and b.op == "mul" and b.args[0].op == "const":
            return self.mul(self.const(a.value * b.args[0].value), b.args[1])
        return self._intern("mul", (a, b))

    def add(self, *terms: Node) -> Node:
        total = self.zero
        for term in terms:
            total = self.apply("add", total, term)
        return total

    def mul(self, *factors: Node) -> Node:
        product = self.one
        for factor in factors:
            product = self.apply("mul", product, factor)
        return product

    def neg(self, node: Node) -> Node:
        return self.apply("neg", node)

    def sub(self, a: Node, b: Node) -> Node:
        return self.add(a, self.neg(b))

    def substitute(self, roots: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
        """The same computation with some nodes replaced."""
        roots = list(roots)
        rebuilt = self.rebuild(roots, lambda old, new: replacements.get(old, new))
        return [rebuilt[root] for root in roots]

    def rebuild(
        self, roots: Iterable[Node], rule: Callable[[Node, Node], Node]
    ) -> dict[Node, Node]:
        """What each node becomes, if `rule` is given it and its copy on the rebuilt arguments."""
        rebuilt: dict[Node, Node] = {}
        for node in ordered(roots):
            args = [rebuilt[arg] for arg in node.args]
            copy = self.apply(node.op, *args, label=node.label) if args else node
            rebuilt[node] = rule(node, copy)
            if node in self.names and rebuilt[node] is copy:
                self.names.setdefault(copy, self.names[node])
            if node in self.singular:
                self.singular.add(copy)
        return rebuilt

    def select(self, test: Node, yes: Node, no: Node) -> Node:
        return self.apply("select", test, yes, no)

    def abs(self, node: Node) -> Node:
        return self.apply("max", node, self.neg(node))

    def clamp(self, node: Node, low: float, high: float) -> Node:
        raised = self.apply("max", node, self.const(low))
        return self.neg(self.apply("max", self.neg(raised), self.const(-high)))

    def settle(self, roots: Iterable[Node]) -> list[Node]:
        """Set infinitesimal changes to zero, once all derivatives have been taken."""
        roots = list(roots)
        changes = {node: self.zero for node in ordered(roots) if node.op == "change"}
        return self.substitute(roots, changes)


def ordered(roots: Iterable[Node]) -> list[Node]:
    """Every node that the roots need, arguments first."""
    seen: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(node.args)
    return sorted(seen, key=lambda node: node.serial)


def inputs_of(roots: Iterable[Node]) -> set[str]:
    return {node.label for node in ordered(roots) if node.op == "input"}


def is_abs(node: Node) -> bool:
    return node.op == "max" and any(a.op == "neg" and a.args[0] in node.args for a in node.args)


def support(vector: Iterable[Node]) -> list[int]:
    """Where a vector is not plainly zero."""
    return [i for i, node in enumerate(vector) if not node.equals(0)]
