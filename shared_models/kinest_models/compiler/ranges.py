"""Proves that every expression can be held over the declared ranges."""

from collections.abc import Callable, Iterable, Mapping

from kinest_models.compiler.graph import Graph, Node, is_abs, ordered
from kinest_models.compiler.intervals import Interval, Intervals, Unsafe
from kinest_models.errors import ModelError

# What a quantity without a range is taken to stay within.
UNBOUNDED = (-1e30, 1e30)
MOST_BOXES = 2000

Demand = Callable[[Interval], str]


def not_negative(span: Interval) -> str:
    return f"it goes down to {span[0]:.4g}, but must not be negative" if span[0] < 0 else ""


def describe(g: Graph, node: Node, depth: int = 4) -> str:
    """The expression much as it was written, cut short where it is deep."""
    if not node.args:
        return node.label or f"{node.value:g}"
    if depth < 4 and node in g.names:
        return g.names[node]
    if depth == 0:
        return "..."
    parts = [describe(g, arg, depth - 1) for arg in node.args]
    if node.op == "add":
        return " + ".join(parts).replace("+ -", "- ")
    if node.op in ("mul", "neg", "recip"):
        parts = [f"({part})" if " " in part else part for part in parts]
        return {"mul": "*".join(parts), "neg": f"-{parts[0]}", "recip": f"1/{parts[0]}"}[node.op]
    return f"{node.label or node.op}({', '.join(parts)})"


def _lenient(g: Graph, roots: Iterable[Node]) -> set[Node]:
    """What divides by a norm, and so is defined except at a singular point; and rotations."""
    norms: set[Node] = set()
    lenient: set[Node] = set()
    for node in ordered(roots):
        square = node.op == "mul" and node.args[0] is node.args[1]
        made_of_norms = node.op in ("add", "mul", "sqrt") and norms.issuperset(node.args)
        if square or made_of_norms or is_abs(node) or (node.op == "const" and node.value > 0):
            norms.add(node)
        divisor = node.args[0] if node.op in ("recip", "log") else None
        turning = node.op == "input" and node in g.singular
        if divisor in norms or divisor in g.singular or turning:
            lenient.add(node)
    return lenient


class Prover:
    """Proves nodes among `roots`, and collects those that may meet a singular point."""

    def __init__(
        self, g: Graph, roots: Iterable[Node], ranges: Mapping[str, Interval | None]
    ) -> None:
        self._g, self._ranges = g, ranges
        self._whole = {name: span or UNBOUNDED for name, span in ranges.items()}
        self._intervals = Intervals(g, self._whole, _lenient(g, roots))
        self.undefined = self._intervals.undefined

    def _fault(self, intervals: Intervals, root: Node, demand: Demand) -> Unsafe | None:
        found = intervals.of(root)
        if isinstance(found, Unsafe):
            return found
        return Unsafe(root, problem) if (problem := demand(found)) else None

    def prove(self, root: Node, where: str, demand: Demand = lambda _: "") -> None:
        """Raise unless the node is safe, and meets `demand`, everywhere within the ranges."""
        fault = self._fault(self._intervals, root, demand)
        if fault is None or self._safe_in_parts(root, demand):
            return
        names = [node.label for node in ordered([fault.node]) if node.op == "input"]
        advice = [f"{'narrow' if self._ranges[n] else 'declare'} the range of {n}" for n in names]
        remedy = "or bound it with at_least or at_most, or guard it with Piecewise"
        if fault.node.op in ("lookup", "grid"):
            remedy = "or extend the table; a state stays inside its range with bounded=True"
        raise ModelError(
            f"in {where}, `{describe(self._g, fault.node)}` cannot be held: {fault.problem}; "
            + (", ".join([*advice, remedy]) if names else "correct it")
        )

    def _safe_in_parts(self, root: Node, demand: Demand) -> bool:
        """Intervals overestimate when a variable occurs twice, so a box that fails is halved."""
        whole, boxes = self._whole, [self._whole]
        for _ in range(max(MOST_BOXES * 50 // max(len(ordered([root])), 50), 20)):
            if not boxes:
                break
            box = boxes.pop()
            intervals = Intervals(self._g, box, self._intervals.lenient)
            fault = self._fault(intervals, root, demand)
            self.undefined |= intervals.undefined
            if fault is None:
                continue
            names = [node.label for node in ordered([fault.node]) if node.op == "input"]
            width = {n: (box[n][1] - box[n][0]) / (whole[n][1] - whole[n][0]) for n in names}
            if max(width.values(), default=0) < 1e-4:
                return False
            name = max(width, key=width.__getitem__)
            middle = sum(box[name]) / 2
            boxes += [{**box, name: (box[name][0], middle)}, {**box, name: (middle, box[name][1])}]
        return not boxes
