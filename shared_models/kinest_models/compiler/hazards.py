"""What can go wrong only at run time: a singular point, or a missing input.

Each becomes an alarm: a node that is positive when a value that is really used has the fault. A
branch that is not taken raises none.
"""

from collections.abc import Callable, Collection, Iterable
from functools import reduce

from kinest_models.compiler.graph import Graph, Node, ordered


def any_of(g: Graph, alarms: Iterable[Node]) -> Node:
    distinct = sorted(set(alarms) - {g.zero}, key=lambda node: node.serial)
    return reduce(lambda rest, alarm: g.select(alarm, g.one, rest), distinct, g.zero)


def _alarm(g: Graph, roots: Iterable[Node], own: Callable[[Node], Node | None]) -> Node:
    roots = list(roots)
    alarms: dict[Node, frozenset[Node]] = {}
    for node in ordered(roots):
        inherited = [alarms[arg] for arg in node.args]
        if node.op == "select" and inherited[1] != inherited[2]:
            taken = g.select(node.args[0], *(any_of(g, branch) for branch in inherited[1:]))
            inherited = [inherited[0], frozenset([taken])]
        alarms[node] = frozenset(filter(None, [own(node)])).union(*inherited)
    return any_of(g, (alarm for root in roots for alarm in alarms[root]))


def _is_undefined(g: Graph, node: Node) -> Node:
    (argument,) = node.args
    if node.op == "sqrt":
        return g.neg(argument)
    return g.select(g.abs(argument) if node.op == "recip" else argument, g.zero, g.one)


def singular_alarm(g: Graph, roots: Iterable[Node], undefined: Collection[Node]) -> Node:
    return _alarm(g, roots, lambda node: _is_undefined(g, node) if node in undefined else None)


def missing_alarm(g: Graph, roots: Iterable[Node], names: Collection[str]) -> Node:
    def own(node: Node) -> Node | None:
        return g.apply("absent", node) if node.op == "input" and node.label in names else None

    return _alarm(g, roots, own)


def zero_where_undefined(g: Graph, node: Node) -> Node:
    return g.select(_is_undefined(g, node), g.zero, node) if node.args else node


def always_used(roots: Iterable[Node]) -> set[str]:
    """The inputs that the roots need whichever branches are taken."""
    roots = list(roots)
    used: dict[Node, frozenset[str]] = {}
    for node in ordered(roots):
        parts = [used[arg] for arg in node.args]
        if node.op == "select":
            parts = [parts[0], parts[1] & parts[2]]
        used[node] = frozenset([node.label] if node.op == "input" else []).union(*parts)
    return {name for root in roots for name in used[root]}
