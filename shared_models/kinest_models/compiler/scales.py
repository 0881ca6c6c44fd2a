"""Estimates of rounding, as graphs over powers of two.

A node's *size* is the power of two just above its value. Its *scale* is that of its largest term,
times whatever multiplies that term on the way to the result.
"""

from collections.abc import Collection, Iterable
from functools import reduce

from kinest_models.compiler.graph import Graph, Node, ordered
from kinest_models.compiler.intervals import Intervals, size_of

# Rounding is 2^-NARROW_BITS of the scale, and 53 bits gain WIDE_GAIN on that.
NARROW_BITS, WIDE_GAIN = 29, 23


class Scales:
    """Builds the sizes and scales of a graph's nodes. Those in `given` count as just rounded.

    With `wide`, the scales are for arithmetic that has 53 bits throughout, except in its tables.
    """

    def __init__(
        self, g: Graph, intervals: Intervals, given: Collection[Node], *, wide: bool = False
    ) -> None:
        self._wide = wide
        self._g, self._intervals, self._given = g, intervals, given
        self._sizes: dict[Node, Node] = {}
        self._scales: dict[Node, Node] = {}
        self._plain: dict[Node, bool] = {}

    def larger(self, nodes: Iterable[Node]) -> Node:
        distinct = list(dict.fromkeys(nodes))
        return reduce(lambda a, b: self._g.apply("max", a, b), distinct)

    def plus(self, node: Node, bits: float) -> Node:
        return self._g.add(node, self._g.const(bits))

    def twice(self, node: Node) -> Node:
        return self._g.mul(self._g.const(2), node)

    def size(self, node: Node) -> Node:
        self._visit(node)
        return self._sizes[node]

    def scale(self, node: Node) -> Node:
        self._visit(node)
        return self._scales[node]

    def is_plain(self, node: Node) -> bool:
        """Whether nothing in it can cancel, so that its rounding is a last bit of its own."""
        self._visit(node)
        return self._plain[node]

    def _visit(self, root: Node) -> None:
        if root not in self._sizes:
            for node in ordered([root]):
                if node not in self._sizes:
                    self._sizes[node] = self._size(node)
                    self._plain[node] = self._is_plain(node)
                    plain = self._plain[node]
                    self._scales[node] = self._sizes[node] if plain else self._scale(node)
                    if self._wide and node.op in ("lookup", "grid"):
                        rounded = self.plus(self._sizes[node], WIDE_GAIN)
                        self._scales[node] = self.larger([self._scales[node], rounded])

    def _size(self, node: Node) -> Node:
        g = self._g
        if node.op == "const":
            return g.const(max(size_of(node.value), -4096))
        if node.op == "neg" and node not in self._given:
            return self._sizes[node.args[0]]
        if node.op == "mul" and node not in self._given:
            # A size overstates by half a bit on average.
            return self.plus(g.add(*(self._sizes[arg] for arg in node.args)), -1)
        return g.apply("size", node)

    def _is_plain(self, node: Node) -> bool:
        if not node.args or node in self._given or node.op in ("floor", "absent"):
            return True
        args = node.args[1:] if node.op == "select" else node.args
        if not all(self._plain[arg] for arg in args):
            return False
        spans = [self._intervals.span(arg) for arg in args]
        if node.op == "add":
            return all(low >= 0 for low, _ in spans) or all(high <= 0 for _, high in spans)
        if node.op == "exp":
            return max(map(abs, spans[0])) < 16
        return node.op in ("neg", "mul", "recip", "sqrt", "max", "select", "atan2")

    def _scale(self, node: Node) -> Node:
        g, own = self._g, self._sizes[node]
        sizes = [self._sizes[arg] for arg in node.args]
        scales = [self._scales[arg] for arg in node.args]
        match node.op:
            case "neg" | "add" | "max":
                return self.larger(scales)
            case "select":
                return g.select(g.apply("positive", node.args[0]), *scales[1:])
            case "mul":
                terms = [
                    g.add(scales[k], sizes[1 - k]) for k in (0, 1) if scales[k] is not sizes[k]
                ]
                return self.plus(self.larger(terms or [g.add(*sizes)]), -1)
            case "wrap" | "mod":
                return self.larger([own, self.plus(scales[0], 0 if self._wide else -WIDE_GAIN)])
            case "recip":
                slope = self.twice(own)
            case "sqrt":
                # At zero the slope has no bound, but the error is at most the root of the rounding.
                slope = g.neg(self.larger([own, self.plus(scales[0], -NARROW_BITS), g.const(-500)]))
            case "exp":
                slope = own
            case "log" | "atan2":
                slope = g.neg(self.larger([*sizes, g.const(-500)]))
            case "sin" | "cos":
                slope = g.zero
            case "lookup":
                slope = g.const(size_of(max(map(abs, g.tables[node.label].slopes)) or 1))
            case "grid":
                slope = g.const(size_of(g.grids[node.label].steepest or 1))
            case _:
                return own
        return self.larger([own, g.add(self.larger(scales), slope)])
