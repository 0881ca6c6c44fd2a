"""Decides where fixed point needs 53 bits in place of 30.

The estimates of scales.py serve twice. Over the declared ranges they show that many expressions
never need more bits. For the others the filter works them out at each step, beside the noise, and
goes wide when it must.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from kinest_models.compiler.graph import Node, inputs_of, ordered, support
from kinest_models.compiler.intervals import ANYTHING, Intervals
from kinest_models.compiler.plan import Plan, Reading
from kinest_models.compiler.scales import NARROW_BITS, Scales

# A state holds values below 2^61 units. Its range fills 2^53 of them, and the rest is headroom
# for the overshoot of a filter's first steps.
RANGE_BITS = 53
# A range this many times wider than where the state starts may leave too few bits for its steps.
LOOSE_RANGE = 16
# An error of e sigmas of the noise at each of n steps moves no estimate by over e sqrt(n) of its
# sigma. So rounding stays this many bits below the noise of a step, and of a reading.
STEP_MARGIN, READING_MARGIN = 15, 16
# The bits that a caller gives beyond 30 are used only when rounding is this much larger still. So
# firmware that gives just 30 gets the host's bits in all but the few runs that need more.
INPUT_MARGIN = 5
# An error in a rate passes for an offset in the state that drives it, which does not add up.
DRIVER_MARGIN = 12
MOST_DRIVERS = 3
# Where every state has noise the filter forgets, and the range's edge may have this many fewer.
FORGETTING_SLACK = 4
# A prediction with no cancellation is as exact as its reading, until that is this many bits long.
PLAIN_READING_BITS = 17
# A variance may lose this many bits to cancellation, and a slope may have terms this large.
VARIANCE_LOSS, SLOPE_SCALE = 14, 10

ALWAYS_WIDE = ("wrap", "floor", "mod")
_ESTIMATES = ("size", "positive")


@dataclass(frozen=True)
class Refinement:
    """What is worked out again with 53 bits, whenever `trigger` is positive."""

    trigger: Node
    # The changes, by state, or a prediction at 0; and the scales that decide `imprecise`.
    values: dict[int, Node] = field(default_factory=dict)
    scales: dict[int, Node] = field(default_factory=dict)
    others: list[Node] = field(default_factory=list)  # slopes and variances, rounded to 30 bits

    @property
    def estimates(self) -> list[Node]:
        return [self.trigger, *self.scales.values()]


def steady_nodes(roots: Iterable[Node], settings: Collection[str]) -> set[Node]:
    """Those that depend on settings alone."""
    steady: set[Node] = set()
    for node in ordered(roots):
        varies = node.op in _ESTIMATES or (node.op == "input" and node.label not in settings)
        if not varies and steady.issuperset(node.args):
            steady.add(node)
    return steady


class Precision:
    """`dynamics` and each of `readings` is None where 30 bits always do."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._g = plan, plan.graph
        model, g = plan.model, plan.graph
        box = plan.box | {factor_label(i): (0, ANYTHING[1]) for i in range(len(plan.states))}
        if model.step is not None:
            box["dt"] = (max(model.step.default / 4, box["dt"][0]), box["dt"][1])
        self._intervals = Intervals(g, box)
        self._settings = {setting.name for setting in model.settings}
        self.steady = steady_nodes(plan.every_root, self._settings)
        self._s = Scales(g, self._intervals, self.steady)
        self._wide = Scales(g, self._intervals, self.steady, wide=True)

        self.dynamics = self._dynamics()
        self.readings = [self._reading(reading) for reading in plan.readings]
        # The power of two that is each state's last bit; None if that moves at run time.
        self.exponents = list(map(self._exponent, range(len(plan.states))))
        refinements = [r for r in (self.dynamics, *self.readings) if r is not None]
        estimates = [node for refinement in refinements for node in refinement.estimates]
        self.constants = self._frontier([*plan.step_roots, *estimates], wide=False)

        # These are always worked out with 53 bits and then rounded.
        written = Scales(g, self._intervals, ())
        once = [*self.constants, *plan.initial, *plan.initial_variance]
        self.carried = {node for node in once if not written.is_plain(node)}
        self.carried |= {node for node in ordered(plan.every_root) if node.op in ALWAYS_WIDE}
        self.used = bool(refinements or self.carried) or self._starts_finely()

        wide = [node for r in refinements for node in (*r.values.values(), *r.others)]
        wide += sorted(self.carried - self.steady, key=lambda node: node.serial)
        wide += [s.values[0] for s in plan.starts if len(s.values) == 1 and self.used]
        self.wide_constants = self._frontier(wide, wide=True)

    def _exponent(self, i: int) -> int | None:
        plan, state, usual = self._plan, self._plan.model.states[i], self._usual()
        if state.range is None:
            return None
        reach = max(map(abs, state.range))
        start = max(map(abs, usual.span(plan.initial[i])))
        start += math.sqrt(usual.span(plan.initial_variance[i])[1])
        refined = self.dynamics is not None and i in self.dynamics.values
        if (
            refined
            and (reach > LOOSE_RANGE * start or self._may_fade(i))
            and not (state.angle or state.bounded)
        ):
            return None
        return math.frexp(reach)[1] - RANGE_BITS

    def _may_fade(self, i: int) -> bool:
        """Whether a state's sigma may decay to nothing, which is no fault of the arithmetic."""
        block = self._plan.block_of(i)
        quiet = all(noise.effect[i].equals(0) for noise in self._plan.noises)
        return quiet and block.states.index(i) < block.general

    def has_plain_test(self, node: Node) -> bool:
        """A test of inputs and settings keeps to 30 bits, so that equal numbers stay equal."""
        states = {state.label for state in self._plan.states}
        return node.op == "select" and not inputs_of(node.args[:1]) & states

    def _frontier(self, roots: Sequence[Node], *, wide: bool) -> list[Node]:
        """What the roots need that depends on settings alone, and so is worked out once."""
        found, pending = set(), list(roots)
        while pending:
            node = pending.pop()
            if node not in found:
                found.add(node)
                if node not in self.steady:
                    pending += node.args[1:] if wide and self.has_plain_test(node) else node.args
        return [n for n in ordered(found) if n in found and n in self.steady and n.op != "const"]

    def _starts_finely(self) -> bool:
        """Whether a state may start at a value that 30 bits do not hold to a part of its sigma."""
        usual = self._usual()
        return any(
            max(map(abs, usual.span(value))) ** 2
            > 4**PLAIN_READING_BITS * usual.span(variance)[0]
            > 0
            for value, variance in zip(self._plan.initial, self._plan.initial_variance, strict=True)
        )

    def _usual(self) -> Intervals:
        defaults = {s.name: (s.default, s.default) for s in self._plan.model.settings}
        return Intervals(self._g, {**self._intervals.box, **defaults})

    def _highest(self, node: Node) -> float:
        return self._intervals.span(node)[1]

    def _noise_size(self, i: int) -> list[Node]:
        """Of the variances that a step adds to state i."""
        s, noises = self._s, [n for n in self._plan.noises if not n.effect[i].equals(0)]
        noises.sort(
            key=lambda n: -self._highest(n.variance) * self._highest(self._g.abs(n.effect[i])) ** 2
        )
        return [
            self._g.add(s.twice(s.plus(s.size(n.effect[i]), -1)), s.size(n.variance))
            for n in noises[:MOST_DRIVERS]
        ]

    def _slack(self, i: int) -> int:
        noisy = {j for noise in self._plan.noises for j in support(noise.effect)}
        return 2 * FORGETTING_SLACK if noisy.issuperset(self._plan.block_of(i).states) else 0

    def _excess(self, value: Node, allowed: Sequence[Node]) -> Node:
        """In bits, how far the square of the value's rounding exceeds every allowed variance."""
        s = self._s
        rounding = s.twice(s.plus(s.scale(value), -NARROW_BITS))
        return self._g.sub(rounding, s.larger(allowed)) if allowed else self._g.one

    def _allowed_in_change(self, i: int) -> list[Node]:
        g, s, plan = self._g, self._s, self._plan
        allowed = [s.plus(size, -2 * STEP_MARGIN) for size in self._noise_size(i)]
        block = plan.block_of(i)
        integral = block.states.index(i) >= block.general
        for j in [j for j in support(plan.transition[i]) if j != i][:MOST_DRIVERS]:
            # An integral's driver may be as far off as its sigma; another's, as one step's noise.
            factor = g.apply("size", g.input(factor_label(j)))
            for size in [factor] if integral else self._noise_size(j)[:1]:
                slope = s.twice(s.size(plan.transition[i][j]))
                if s.is_plain(plan.transition[i][j]) or not self._is_fragile(plan.transition[i][j]):
                    allowed.append(s.plus(g.add(slope, size), -2 * DRIVER_MARGIN))
        return allowed

    def _is_fragile(self, slope: Node) -> bool:
        return not self._s.is_plain(slope) and self._highest(self._s.scale(slope)) > SLOPE_SCALE

    def _variance_triggers(self, variances: Iterable[Node]) -> dict[Node, Node]:
        s = self._s
        triggers = {
            node: s.plus(self._g.sub(s.scale(node), s.size(node)), -VARIANCE_LOSS)
            for node in variances
            if not s.is_plain(node)
        }
        return {node: trigger for node, trigger in triggers.items() if self._highest(trigger) > 0}

    def _dynamics(self) -> Refinement | None:
        plan, s = self._plan, self._s
        triggers = {}
        for i in support(plan.changes):
            if i not in plan.turning:
                excess = self._excess(plan.changes[i], self._allowed_in_change(i))
                if self._highest(excess) > self._slack(i):
                    triggers[i] = excess
        variances = self._variance_triggers(noise.variance for noise in plan.noises)
        if not triggers and not variances:
            return None
        slopes = [node for i in triggers for node in plan.transition[i]]
        slopes += [noise.effect[i] for noise in plan.noises for i in triggers]
        every = [*triggers.values(), *variances.values()]
        return Refinement(
            self._g.one if self._g.one in every else s.larger(every),
            {i: plan.changes[i] for i in triggers},
            {
                i: self._wide.scale(plan.changes[i])
                for i in triggers
                if not (s.is_plain(plan.changes[i]) or self._may_fade(i))
            },
            list(dict.fromkeys([*filter(self._is_fragile, slopes), *variances])),
        )

    def _is_long(self, reading: Reading) -> bool:
        """Whether a plain prediction may have more bits above its noise than 30 leave room for."""
        usual = self._usual()
        if reading.variance.op != "const":
            # A state with no range, read with a noise of any size, may have any scale.
            plan = self._plan
            starts = zip(plan.model.states, plan.initial, strict=True)
            near = {s.name: usual.span(start) for s, start in starts if s.range is None}
            usual = Intervals(self._g, {**usual.box, **near})
        largest, least = (
            max(map(abs, usual.span(reading.prediction))),
            usual.span(reading.variance)[0],
        )
        return largest**2 > 4**PLAIN_READING_BITS * least and largest > 0

    def _reading(self, reading: Reading) -> Refinement | None:
        s = self._s
        allowed = s.plus(s.size(reading.variance), -2 * READING_MARGIN)
        excess = self._excess(reading.prediction, [allowed])
        needed = self._highest(excess) > self._slack(support(reading.slopes)[0])
        if s.is_plain(reading.prediction):
            needed = self._is_long(reading)
        variances = self._variance_triggers([reading.variance])
        if not needed and not variances:
            return None
        slopes = [node for node in reading.slopes if not s.is_plain(node)]
        return Refinement(
            s.larger([excess, *variances.values()]),
            {0: reading.prediction},
            {0: self._wide.scale(reading.prediction)},
            list(dict.fromkeys([*slopes, *variances])),
        )

    def refined(self) -> list[str]:
        """The names of the states whose change may go wide, and of such signals."""
        states = [
            self._plan.model.states[i] for i in (self.dynamics.values if self.dynamics else ())
        ]
        signals = [
            r.signal for r, wide in zip(self._plan.readings, self.readings, strict=True) if wide
        ]
        return [quantity.name for quantity in (*states, *signals)]

    def is_plain(self, reading: Reading) -> bool:
        """Whether its prediction is as exact as a reading of the same size."""
        return self._s.is_plain(reading.prediction)

    def may_be_sharp(self, reading: Reading) -> bool:
        """Whether the ranges let a reading be so much sharper than its prior that U cancels."""
        low, high = self._intervals.span(reading.prediction)
        return (high - low) ** 2 > 2**34 * self._intervals.span(reading.variance)[0]


def factor_label(state: int) -> str:
    """Of the input that stands for a state's entry of D."""
    return f"factor #{state}"
