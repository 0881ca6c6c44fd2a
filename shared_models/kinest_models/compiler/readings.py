"""A signal's prediction and its slopes."""

from collections.abc import Collection, Sequence

from kinest_models.compiler.derive import jacobian
from kinest_models.compiler.graph import Graph, Node, is_abs, ordered, support
from kinest_models.compiler.hazards import any_of


def _limits(root: Node, states: Sequence[Node], users: Collection[str]) -> dict[Node, Node]:
    """The limits put on an argument of one of `users`, each with the value that it limits."""
    nodes, varying = ordered([root]), set(states)
    for node in nodes:
        if varying.intersection(node.args):
            varying.add(node)
    limits = {}
    feeding = {arg for node in nodes if node.op in users for arg in node.args}
    for node in reversed(nodes):
        if node in feeding and node.op in ("add", "mul", "neg", "max"):
            feeding.update(node.args)
            moving = [arg for arg in node.args if arg in varying]
            if node.op == "max" and len(moving) == 1 and not is_abs(node):
                limits[node] = moving[0]
    return limits


def linearised(g: Graph, prediction: Node, states: Sequence[Node]) -> list[Node]:
    """The prediction, then its slopes.

    A table's argument that is limited to the table's ends would leave a state that has overshot
    with no slope to come back by. So beyond such a limit the signal goes on along its tangent.
    """
    limits = _limits(prediction, states, ("lookup", "grid"))
    if not limits:
        return [prediction, *jacobian(g, [prediction], states, guarded=True)[0]]
    excesses = {limit: g.input(f"excess #{limit.serial}") for limit in limits}

    def opened(old: Node, new: Node) -> Node:
        if old not in limits:
            return new
        passed = g.apply("change", new.args[old.args.index(limits[old])])
        return g.add(g.apply("frozen", old), passed, excesses[old])

    def closed(old: Node, new: Node) -> Node:
        if old.op == "change" or old in excesses.values():
            return g.zero
        return new.args[0] if new.op == "frozen" else new

    through = g.rebuild([prediction], opened)[prediction]
    (slopes,) = jacobian(g, [through], [*states, *excesses.values()], guarded=True)
    rebuilt = g.rebuild(slopes, closed)
    slopes = [rebuilt[slope] for slope in slopes]
    beyond = [g.sub(value, limit) for limit, value in limits.items()]
    return [g.add(prediction, *map(g.mul, slopes[len(states) :], beyond)), *slopes[: len(states)]]


def blind_alarm(g: Graph, prediction: Node, slopes: Sequence[Node], states: Sequence[Node]) -> Node:
    """Positive where a limit that only keeps a function defined has taken away every slope."""
    if not _limits(prediction, states, ("log", "sqrt", "recip")):
        return g.zero
    return g.select(any_of(g, (g.abs(slopes[i]) for i in support(slopes))), g.zero, g.one)
