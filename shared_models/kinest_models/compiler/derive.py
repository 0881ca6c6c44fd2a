"""Jacobians by the chain rule over the graph, which keeps subexpressions shared."""

from collections.abc import Sequence

from kinest_models.compiler.graph import Graph, Node, ordered


def _carry(g: Graph, node: Node, index: int, slope: Node) -> Node:
    """`slope` times the derivative of the node with respect to its argument `index`."""
    a = node.args[0]
    if node.op == "max" and node.args[1].op == "const" and g.slope_at_limits:
        return g.select(g.sub(node.args[1], a), g.zero, slope)
    if node.op in ("max", "select"):
        test = a if node.op == "select" else g.sub(a, node.args[1])
        branch = index - (node.op == "select")
        return g.apply("select", test, *(slope if branch == k else g.zero for k in (0, 1)))
    match node.op:
        case "add" | "change":
            factor = g.one
        case "neg":
            factor = g.const(-1)
        case "mul" if a is node.args[1]:
            factor = g.zero if index else g.mul(g.const(2), a)
        case "mul":
            factor = node.args[1 - index]
        case "recip":
            factor = g.neg(g.mul(node, node))
        case "sqrt":
            g.singular.add(node)  # it has a value at zero, but no slope
            factor = g.mul(g.const(0.5), g.apply("recip", node))
        case "sin":
            factor = g.apply("cos", a)
        case "cos":
            factor = g.neg(g.apply("sin", a))
        case "atan2":
            x = node.args[1]
            scale = g.apply("recip", g.add(g.mul(a, a), g.mul(x, x)))
            factor = g.mul(scale, g.neg(a) if index else x)
        case "exp":
            factor = node
        case "log":
            factor = g.apply("recip", a)
        case "lookup":
            factor = g.apply("lookup_slope", a, label=node.label)
        case "grid":
            factor = g.apply(("grid_x_slope", "grid_y_slope")[index], *node.args, label=node.label)
        case "floor" | "frozen":
            factor = g.zero
        case "mod" if index:
            factor = g.neg(g.apply("floor", g.mul(a, g.apply("recip", node.args[1]))))
        case "mod":
            factor = g.one
        case _:
            raise NotImplementedError(node.op)
    return g.mul(factor, slope)


def _forward(g: Graph, outputs: Sequence[Node], nodes: list[Node], variable: Node) -> list[Node]:
    slopes = {variable: g.one}
    for node in nodes:
        terms = [
            _carry(g, node, i, slopes[arg]) for i, arg in enumerate(node.args) if arg in slopes
        ]
        if terms and node is not variable:
            slopes[node] = g.add(*terms)
    return [slopes.get(output, g.zero) for output in outputs]


def _backward(g: Graph, output: Node, variables: Sequence[Node]) -> list[Node]:
    nodes = ordered([output])
    active = set(variables)
    for node in nodes:
        if active.intersection(node.args):
            active.add(node)
    slopes = {output: g.one}
    for node in reversed(nodes):
        for i, arg in enumerate(node.args):
            if node in slopes and arg in active:
                slopes[arg] = g.add(slopes.get(arg, g.zero), _carry(g, node, i, slopes[node]))
    return [slopes.get(variable, g.zero) for variable in variables]


def jacobian(
    g: Graph, outputs: Sequence[Node], variables: Sequence[Node], *, guarded: bool = False
) -> list[list[Node]]:
    """One row per output and one column per variable.

    If `guarded`, the slope of a branch is used only where that branch is taken.
    """
    branches = guarded and any(node.op == "select" for node in ordered(outputs))
    if len(outputs) == 1 and len(variables) > 2 and not branches:
        return [_backward(g, outputs[0], variables)]
    nodes = ordered(outputs)
    columns = [_forward(g, outputs, nodes, variable) for variable in variables]
    return [[column[i] for column in columns] for i in range(len(outputs))]
