"""Interval arithmetic over a graph, in which a guard narrows what its branch can see."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from kinest_models.compiler.graph import MEANING, Graph, Node, is_abs, ordered

Interval = tuple[float, float]
Facts = dict[Node, Interval]

# A value's square must be storable, and stored exponents end at 2^960.
LARGEST = 1e140
ANYTHING = (-LARGEST, LARGEST)
# What a value that is known to be positive is taken to exceed.
_LEAST = 1e-20
_DEEPEST_GUARD = 6
_MOST_CASES = 4
_ZERO_SIZE = -(2.0**24)


@dataclass(frozen=True)
class Unsafe:
    """In place of an interval: the node where it went wrong, and how."""

    node: Node
    problem: str


def _hull(*values: float) -> Interval:
    return min(values), max(values)


def _sine(low: float, high: float) -> Interval:
    def passes(angle: float) -> bool:
        return math.ceil((low - angle) / math.tau) <= (high - angle) / math.tau

    least, most = _hull(math.sin(low), math.sin(high))
    return -1.0 if passes(-math.pi / 2) else least, 1.0 if passes(math.pi / 2) else most


def domain_problem(g: Graph, node: Node, args: Sequence[Interval]) -> str:
    low, high = args[-1]
    span = f"runs from {low:.4g} to {high:.4g}"
    if node.op in ("recip", "mod") and low <= 0 <= high:
        return f"its divisor {span}, which includes zero"
    if (node.op == "sqrt" and low < 0) or (node.op == "log" and low <= 0):
        return f"its argument {span}, where {node.op} is not defined throughout"
    axes = []
    if node.op == "lookup":
        axes = [g.tables[node.label].x]
    elif node.op == "grid":
        axes = [g.grids[node.label].x, g.grids[node.label].y]
    for (low, high), axis in zip(args, axes, strict=False):
        if low < axis[0] or high > axis[-1]:
            return (
                f"its argument runs from {low:.4g} to {high:.4g}, "
                f"but the table only from {axis[0]:.4g} to {axis[-1]:.4g}"
            )
    return ""


def _image(g: Graph, node: Node, args: Sequence[Interval]) -> Interval:
    (low, high), (other_low, other_high) = args[0], args[-1]
    match node.op:
        case "add":
            return low + other_low, high + other_high
        case "neg":
            return -high, -low
        case "mul" if node.args[0] is node.args[1]:
            return max(low, -high, 0) ** 2, max(-low, high) ** 2
        case "mul":
            return _hull(*(a * b for a in args[0] for b in args[1]))
        case "recip":
            return 1 / high, 1 / low
        case "sqrt" | "log" | "floor":
            return MEANING[node.op](low), MEANING[node.op](high)
        case "exp":
            return math.exp(min(low, 700)), math.exp(min(high, 700))
        case "sin":
            return _sine(low, high)
        case "cos":
            return _sine(low + math.pi / 2, high + math.pi / 2)
        case "atan2" if other_low > 0 or low > 0 or high < 0:
            return _hull(*(math.atan2(y, x) for y in args[0] for x in args[1]))
        case "atan2" | "wrap":
            return -math.pi, math.pi
        case "mod":
            return _hull(0, other_low, other_high)
        case "max":
            return max(low, other_low, 0 if is_abs(node) else low), max(high, other_high)
        case "lookup":
            return _hull(*g.tables[node.label].y)
        case "lookup_slope":
            return _hull(0, *g.tables[node.label].slopes)
        case "grid":
            return _hull(*g.grids[node.label].values)
        case "grid_x_slope" | "grid_y_slope":
            return -g.grids[node.label].steepest, g.grids[node.label].steepest
        case "absent" | "positive":
            return 0, 1
        case "size":
            return size_of(max(low, -high, 0)), size_of(max(-low, high))
    raise NotImplementedError(node.op)


def size_of(value: float) -> float:
    """The power of two just above a value, as num_size gives it."""
    return math.frexp(value)[1] if value else _ZERO_SIZE


def _where_defined(node: Node, low: float, high: float) -> Interval:
    """The image of a node that is replaced by zero wherever it is not defined."""
    if node.op == "sqrt":
        return 0, math.sqrt(max(high, 0))
    if node.op == "log":
        return -math.log(LARGEST), max(math.log(max(high, 1)), 0)
    return -LARGEST * (low < 0), LARGEST * (high > 0)


class Intervals:
    """The interval of each node while the inputs stay in `box`.

    A node in `lenient` may meet a singular point, and then joins `undefined`. No interval can bound
    what follows from it, so that is treated in the same way.
    """

    def __init__(
        self,
        g: Graph,
        box: Mapping[str, Interval],
        lenient: Collection[Node] = (),
        facts: Facts | None = None,
        depth: int = 0,
    ) -> None:
        self.g, self.box, self.lenient = g, box, lenient
        self.undefined: set[Node] = set()
        self._unbounded: set[Node] = set()
        self.known: dict[Node, Interval | Unsafe] = {}
        self._facts, self._depth = facts or {}, depth

    def of(self, *roots: Node) -> Interval | Unsafe:
        """That of the last root. All that the roots need become known."""
        if not all(root in self.known for root in roots):
            for node in ordered(roots):
                if node not in self.known:
                    self.known[node] = self._bounded(node)
        return self.known[roots[-1]]

    def span(self, node: Node) -> Interval:
        found = self.of(node)
        return ANYTHING if isinstance(found, Unsafe) else found

    def _bounded(self, node: Node) -> Interval | Unsafe:
        if not self._unbounded.isdisjoint(node.args) or (not node.args and node in self.lenient):
            self._unbounded.add(node)
        found = self._interval(node)
        if isinstance(found, Unsafe):
            return found
        low, high = self._facts.get(node, (-math.inf, math.inf))
        if node in self._unbounded:
            low, high = max(low, -LARGEST), min(high, LARGEST)
        found = min(max(found[0], low), high), max(min(found[1], high), low)
        if (size := max(map(abs, found))) > LARGEST:
            return Unsafe(node, f"it reaches {size:.3g} or more, beyond the limit {LARGEST:g}")
        return found

    def _interval(self, node: Node) -> Interval | Unsafe:
        if not node.args:
            return self.box[node.label] if node.op == "input" else (node.value, node.value)
        if node.op == "select":
            return self._selected(node)
        args = []
        for arg in node.args:
            found = self.span(arg) if node.op in ("size", "positive") else self.known[arg]
            if isinstance(found, Unsafe):
                return found
            args.append(found)
        if problem := domain_problem(self.g, node, args):
            excused = node in self.lenient or node in self._unbounded
            if not excused or node.op not in ("recip", "sqrt", "log"):
                return Unsafe(node, problem)
            self._unbounded.add(node)
            self.undefined.add(node)
            return _where_defined(node, *args[0])
        return _image(self.g, node, args)

    def _selected(self, node: Node) -> Interval | Unsafe:
        test, yes, no = node.args
        if isinstance(span := self.known[test], Unsafe):
            return span
        ends: list[float] = []
        for branch, possible, passed in ((yes, span[1] > 0, True), (no, span[0] <= 0, False)):
            for found in self._guarded(branch, test, passed) if possible else ():
                if isinstance(found, Unsafe):
                    return found
                ends += found
        return _hull(*ends or [0.0])

    def _guarded(self, branch: Node, test: Node, passed: bool) -> list[Interval | Unsafe]:
        """The branch's interval in each case in which the test comes out this way."""
        plain = self.known[branch]
        if not branch.args and (test.op == "positive" or branch.op == "const"):
            return [plain]
        unproven = isinstance(plain, Unsafe) or len(ordered([branch])) < 8
        if not unproven or self._depth == _DEEPEST_GUARD:
            return [plain]
        found = []
        wanted = (0.0, math.inf) if passed else (-math.inf, 0.0)
        for facts in self._implied(test, wanted, strict=passed):
            inner = Intervals(self.g, self.box, self.lenient, self._facts | facts, self._depth + 1)
            found.append(inner.of(branch))
            self.undefined |= inner.undefined
        return found

    def _implied(self, node: Node, wanted: Interval, *, strict: bool) -> list[Facts]:
        """What follows if the node is within `wanted`, as cases; none if it cannot be."""
        low, high = wanted
        if strict:
            low, high = low or _LEAST, high or -_LEAST
        known = self.span(node)
        if low > known[1] or high < known[0]:
            return []
        fact = max(low, known[0]), min(high, known[1])
        own = {node: fact}
        if node.op == "add" and (minus := [a for a in node.args if a.op == "neg"]):
            other = node.args[node.args[0] is minus[0]]
            own[self.g.sub(minus[0].args[0], other)] = -fact[1], -fact[0]
        cases = []
        for demands in self._demands(node, *wanted):
            case = [own]
            for arg, span in demands:
                parts = self._implied(arg, span, strict=strict)
                case = [facts | part for facts in case for part in parts]
            cases += case
        return cases if len(cases) <= _MOST_CASES else [own]

    def _demands(self, node: Node, low: float, high: float) -> list[list[tuple[Node, Interval]]]:
        """The cases of where the node's arguments must be, for it to be from low to high."""
        a, b = (*node.args, node, node)[:2]
        square = node.op == "mul" and a is b
        if square or is_abs(node):
            inner = a.args[0] if a.op == "neg" else a
            near, far = (max(end, 0) ** (0.5 if square else 1) for end in (low, high))
            if low < 0:
                return [[(inner, (-far, far))]]
            return [[(inner, (near, far))], [(inner, (-far, -near))]]
        if node.op == "neg":
            return [[(a, (-high, -low))]]
        if node.op == "add" and a.op == "const":
            return [[(b, (low - a.value, high - a.value))]]
        if node.op == "add":
            spans = self.span(b), self.span(a)
            return [[(x, (low - s[1], high - s[0])) for x, s in zip((a, b), spans, strict=True)]]
        if node.op == "mul" and a.op == "const":
            return [[(b, _hull(low / a.value, high / a.value))]]
        if node.op == "sqrt":
            return [[(a, (low * abs(low), high * abs(high)))]]
        return [[]]
