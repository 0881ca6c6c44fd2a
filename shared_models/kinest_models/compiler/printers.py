"""Prints a filter's expressions: with 30 bits, with 53, and as estimates of their rounding."""

import math
from collections.abc import Iterable, Sequence

from kinest_models.compiler.arithmetic import FIXED, SIZES, WIDE, Arithmetic
from kinest_models.compiler.blocks import Block
from kinest_models.compiler.c_source import Printer
from kinest_models.compiler.forms import Forms
from kinest_models.compiler.graph import Node, inputs_of
from kinest_models.compiler.plan import Plan
from kinest_models.compiler.precision import INPUT_MARGIN, Precision, Refinement, factor_label
from kinest_models.compiler.q_formats import QFormats
from kinest_models.language import Quantity

_LOCALS = (
    *("filter", "inputs", "signals", "settings", "states", "variances", "rows", "health", "dither"),
    *("scratch", "correction", "reading", "effect", "transition", "h", "f", "i", "j", "refined"),
    *("readings", "noise", "leap", "first", "found", "matrix", "assign", "review", "gain", "leave"),
    *("words", "columns", "slopes", "outcome", "back"),
)


def indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


def scoped(head: str, lines: Iterable[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *indent(lines), "}"]


def branches(*cases: tuple[str | None, Sequence[str]]) -> list[str]:
    """An if and its elses. The last test may be None; a case with an empty test is left out."""
    kept = [(test, body) for test, body in cases if test != ""]
    if kept[0][0] is None:
        return list(kept[0][1])
    lines: list[str] = []
    for test, body in kept:
        opening = ("} else " if lines else "") + (f"if ({test}) " if test else "")
        lines += [opening + "{", *indent(body)]
    return [*lines, "}"]


def factors(block: Block) -> str:
    return f"filter->factors + {block.offset}" if block.offset else "filter->factors"


def mask(states: Iterable[int]) -> str:
    return f"UINT32_C({sum(1 << i for i in set(states)):#x})"


def _power_of_two(node: Node) -> int | None:
    fraction, exponent = math.frexp(node.value)
    return exponent - 1 if node.op == "const" and fraction == 0.5 else None


class Target:
    """One filter in one arithmetic: how its parts are spelt in C."""

    def __init__(
        self, plan: Plan, precision: Precision, arithmetic: Arithmetic, forms: Forms
    ) -> None:
        self.plan, self.model, self.precision = plan, plan.model, precision
        self.arithmetic, self.fixed = arithmetic, arithmetic is FIXED
        self.formats = forms.formats if self.fixed and isinstance(forms.formats, QFormats) else None
        self.scaled = forms.scaled if self.fixed else []
        self.wide = self.fixed and precision.used
        self.prefix = plan.model.name + arithmetic.suffix
        self.widest = max(len(block.states) for block in plan.blocks)
        self.kinds: dict[str, Sequence[Quantity]] = {
            "state": plan.model.states,
            "input": plan.model.inputs,
            "signal": plan.model.signals,
            "setting": plan.model.settings,
        }
        self.named = {q.name: (kind, q) for kind, each in self.kinds.items() for q in each}

    def index(self, quantity: Quantity) -> str:
        if quantity in self.model.constraints:
            return str([reading.signal for reading in self.plan.readings].index(quantity))
        return f"{self.model.name}_{self.named[quantity.name][0]}_{quantity.name}".upper()

    def value(self, quantity: Quantity) -> str:
        if quantity in self.model.constraints:
            return "NUM_ZERO"
        return f"{self.named[quantity.name][0]}s[{self.index(quantity)}]"

    def state(self, i: int) -> str:
        return f"&filter->{self.value(self.model.states[i])}"

    def place(self, i: int) -> str:
        """The arguments n, ud and j that find a state in the factors."""
        block = self.plan.block_of(i)
        return f"{len(block.states)}, {factors(block)}, {block.states.index(i)}"

    def plain(self, block: Block) -> str:
        """The arguments n, p and guard of kin_scaled.h."""
        b = self.plan.blocks.index(block)
        return f"{len(block.states)}, filter->plain_{b}, &filter->guard_{b}"

    def both_forms(self, block: Block) -> str:
        return f"{self.plain(block)}, {factors(block)}"

    def either(self, block: Block, plain: Sequence[str], factored: Sequence[str]) -> list[str]:
        """The statements for whichever form the block's covariance is in."""
        test = "filter->scaled" if self.formats else ""
        if block in self.scaled:
            test = f"filter->guard_{self.plan.blocks.index(block)}.active"
        if test and not plain:
            return scoped(f"if (!{test})", factored)
        return branches((test, plain), (None, factored))

    def entry(self, block: Block, row: int | str, column: int | str) -> str:
        """Of the block's covariance, on or above the diagonal."""
        if block in self.scaled:
            return f"scaled_entry({self.both_forms(block)}, {row}, {column})"
        return f"ud_entry({len(block.states)}, {factors(block)}, {row}, {column})"

    def variance(self, i: int) -> str:
        block = self.plan.block_of(i)
        return self.entry(block, block.states.index(i), block.states.index(i))

    def diagonal(self, i: int) -> str:
        """A lower bound on a state's variance, which costs next to nothing."""
        block = self.plan.block_of(i)
        j = block.states.index(i)
        if block in self.scaled:
            return f"scaled_at_least({self.both_forms(block)}, {j})"
        return f"filter->factors[{block.offset} + UD_AT({j}, {j})]"

    def add(self, i: int, change: str, suffix: str = "") -> str:
        verb = "move" if self.precision.exponents[i] is None else "add"
        return f"health |= state_{verb}{suffix}({self.state(i)}, {change});"

    def outside(self, quantity: Quantity) -> str:
        if quantity.range is None:
            return ""
        value, (low, high) = self.value(quantity), map(self.arithmetic.literal, quantity.range)
        return f"ekf_outside({value}, {low},\n{' ' * 20}{high})"

    def parameters(self, *arrays: str) -> str:
        """Of a private function: the arrays, and in a wide filter the same again or NULL."""
        listed = [f"const kin_num *{name}" for name in arrays]
        listed += [f"const kin_wide *wide_{name}" for name in arrays if self.wide]
        return ", ".join([f"{self.prefix}_filter *filter", *listed])

    def arguments(self, *arrays: str, given: bool = True) -> str:
        wide = [f"wide_{name}" if given else "0" for name in arrays if self.wide]
        return ", ".join(["filter", *arrays, *wide])

    def unused(self, *arrays: str) -> str:
        return ", ".join(f"(void){name}" for name in self.arguments(*arrays).split(", ")[1:]) + ";"

    def refinement(self, refinement: Refinement | None) -> Refinement | None:
        return refinement if self.fixed else None


class Narrow(Printer):
    """The filter's own arithmetic. While `starting`, the settings are at hand and no constants."""

    def __init__(self, target: Target, roots: Sequence[Node], *, starting: bool = False) -> None:
        super().__init__(target.plan.graph, target.arithmetic, roots, _LOCALS)
        self.target, self.starting = target, starting
        g, used = target.plan.graph, inputs_of(roots)
        if not starting:
            for k, node in enumerate(target.precision.constants):
                self.bind(node, f"filter->constants[{k}]")
        for i in range(len(target.model.states)):
            self.bind(g.input(factor_label(i)), target.diagonal(i))
        for r, rotation in enumerate(target.model.rotations):
            if any(entry.name in used for entry in rotation.matrix):
                self.lines.append(f"kin_num rotation_{r}[9];")
                self.lines.append(f"rotation_matrix(filter->rotations[{r}], rotation_{r});")
            for k, entry in enumerate(rotation.matrix):
                self.bind(g.input(entry.name), f"rotation_{r}[{k}]")

    def is_leaf(self, node: Node) -> bool:
        """Whether this printer has no use for the node's arguments."""
        return node in self._text or (self.target.fixed and node in self.target.precision.carried)

    def _foreign(self, node: Node) -> str | None:
        target = self.target
        if node.op == "input":
            kind, quantity = target.named[node.label]
            if kind != "state":
                return target.value(quantity)
            return self.declare(node.label, f"state_value(&filter->{target.value(quantity)})")
        if self.is_leaf(node):
            text = Wide(self, [node], self.lines).expression(node)
            return self.declare(f"t_{len(self.lines)}", f"wide_round({text})")
        return None

    def _shortcut(self, node: Node) -> tuple[str, tuple[Node, ...]]:
        if self.target.fixed and node.op == "mul" and _power_of_two(node.args[0]) is not None:
            return "shift", node.args[1:]
        return super()._shortcut(node)

    def _template(self, node: Node, op: str) -> str:
        if op == "shift":
            return f"num_shift({{}}, {_power_of_two(node.args[0])})"
        return super()._template(node, op)

    def take(self) -> list[str]:
        """The statements so far, for a scope of their own."""
        lines = list(self.lines)
        self.lines.clear()
        return lines

    def alarm(self, node: Node) -> str:
        """The test of an alarm; empty if it cannot go off."""
        return "" if node.equals(0) else f"num_is_positive({self.expression(node)})"

    def stores(self, name: str, nodes: Sequence[Node], offset: int = 0) -> list[str]:
        """Element by element, since an initialiser list may become a call to memcpy."""
        return [f"{name}[{offset + i}] = {self.expression(n)};" for i, n in enumerate(nodes)]

    def vector(self, name: str, nodes: Sequence[Node]) -> list[str]:
        return [f"kin_num {name}[{len(nodes)}];", *self.stores(name, nodes)]

    def table(self, name: str, nodes: Sequence[Node]) -> list[str]:
        """A vector that is only read, and so lies in flash if it is constant."""
        if not all(node.op == "const" for node in nodes):
            return self.vector(name, nodes)
        spell = self.target.arithmetic.initialiser
        items = [f"    {spell(node.value)}, /* {node.value:.9g} */" for node in nodes]
        return [f"static const kin_num {name}[{len(nodes)}] = {{", *items, "};"]

    def refine(self, nodes: Sequence[Node], wide: "Wide") -> tuple[list[str], list[str]]:
        """Statements that set nodes with 30 bits, and others that set them again with 53."""
        if not nodes:
            return [], []
        first = self.vector("refined", nodes)
        again = [f"refined[{k}] = wide_round({wide.expression(n)});" for k, n in enumerate(nodes)]
        return first, again

    def use_refined(self, nodes: Sequence[Node]) -> dict[Node, str]:
        """Spells the nodes as `refined` from here on, and returns how they were spelt before."""
        before = {node: self._text[node] for node in nodes}
        for k, node in enumerate(nodes):
            self.bind(node, f"refined[{k}]")
        return before


class Wide(Printer):
    """With 53 bits. Its statements go to `lines`, and its names do not clash with `narrow`'s."""

    def __init__(
        self, narrow: Narrow, roots: Sequence[Node], lines: list[str], excess: str = ""
    ) -> None:
        """With the name of a trigger, the inputs have their 53 bits only if that is high."""
        self._wide_inputs = f"{excess} > {2 * INPUT_MARGIN} ? wide_inputs : 0" if excess else ""
        target = narrow.target
        super().__init__(target.plan.graph, WIDE, roots)
        self.lines, self._taken, self._narrow = lines, narrow._taken, narrow
        if not narrow.starting:
            for k, node in enumerate(target.precision.wide_constants):
                self.bind(node, f"filter->wide_constants[{k}]")

    def _foreign(self, node: Node) -> str | None:
        target = self._narrow.target
        if node.op == "absent" or (node.op == "input" and node.label not in target.named):
            return f"wide_from_num({self._narrow.expression(node)})"
        if node.op != "input":
            return None
        kind, quantity = target.named[node.label]
        text = f"wide_given(wide_{kind}s, {kind}s, {target.index(quantity)})"
        if kind == "input" and self._wide_inputs:
            text = text.replace("wide_inputs", self._wide_inputs)
        elif kind == "state":
            text = f"state_wide(&filter->{target.value(quantity)})"
        elif kind == "setting":
            usual = WIDE.literal(getattr(quantity, "default", 0))
            text = f"wide_setting(wide_settings, settings, {target.index(quantity)}, {usual})"
        return self.declare(f"{node.label}_wide", text)

    def _shortcut(self, node: Node) -> tuple[str, tuple[Node, ...]]:
        if self._narrow.target.precision.has_plain_test(node):
            return "pick", node.args[1:]
        return super()._shortcut(node)

    def _template(self, node: Node, op: str) -> str:
        if op == "pick":
            return f"(num_is_positive({self._narrow.expression(node.args[0])}) ? {{}} : {{}})"
        return super()._template(node, op)


class Sizes(Printer):
    """The estimates of precision.py, whose statements join `narrow`'s."""

    def __init__(self, narrow: Narrow, roots: Sequence[Node]) -> None:
        super().__init__(narrow.target.plan.graph, SIZES, roots)
        self.lines, self._taken, self._narrow = narrow.lines, narrow._taken, narrow

    def _foreign(self, node: Node) -> str | None:
        call = {"size": "num_size", "positive": "num_is_positive"}.get(node.op)
        return f"{call}({self._narrow.expression(node.args[0])})" if call else None

    def variable(self, name: str, node: Node) -> str:
        return self.declare(name, self.expression(node))
