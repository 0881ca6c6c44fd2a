"""A model differentiated, checked and laid out, ready to print in any arithmetic."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from kinest_models.compiler import hazards, rotations, stability
from kinest_models.compiler.blocks import Block, lay_out
from kinest_models.compiler.derive import jacobian
from kinest_models.compiler.dynamics import one_step
from kinest_models.compiler.graph import Graph, Node, inputs_of, ordered, support
from kinest_models.compiler.intervals import LARGEST, Interval, Intervals
from kinest_models.compiler.lower import Lowering
from kinest_models.compiler.ranges import UNBOUNDED, Prover, not_negative
from kinest_models.compiler.readings import blind_alarm, linearised
from kinest_models.errors import ModelError
from kinest_models.language import Model, Quantity, Signal

# An angle that may be larger than this is wrapped, with 53 bits, before its sine is taken.
LARGE_ANGLE = 1024


@dataclass(frozen=True)
class Alarms:
    """Each is positive when a value that is needed has that fault; see hazards.py."""

    singular: Node
    missing: Node


@dataclass(frozen=True)
class Noise:
    effect: list[Node]  # on each state
    variance: Node


@dataclass(frozen=True)
class Reading:
    signal: Signal
    prediction: Node
    slopes: list[Node]
    variance: Node
    gate2: Node
    covariances: list[Node]  # with the earlier signals whose noise it shares
    alarms: Alarms

    @property
    def values(self) -> list[Node]:
        return [self.prediction, *self.slopes, self.variance, self.gate2]

    @property
    def roots(self) -> list[Node]:
        return [*self.values, *self.covariances, self.alarms.singular, self.alarms.missing]


@dataclass(frozen=True)
class Start:
    state: int
    values: list[Node]  # one, or a rotation's nine
    alarms: Alarms

    @property
    def roots(self) -> list[Node]:
        return [*self.values, self.alarms.singular, self.alarms.missing]


class Plan:
    def __init__(self, model: Model) -> None:
        if not model.states or not model.signals:
            raise ModelError("a model needs at least one state and one signal")
        if model.rates and model.step is None:
            raise ModelError("continuous dynamics need a time step; call model.time_step")
        self.model = model
        self.graph = g = Graph(slope_at_limits=True)
        lower = Lowering(g, rotations.with_errors(g, model))
        self.states = [lower(state.symbol) for state in model.states]
        self.turning = {i for rotation in model.rotations for i in rotation.states}
        self.initial = [lower(state.initial) for state in model.states]
        self.initial_variance = [lower(state.sigma**2) for state in model.states]
        self.alarms = Alarms(g.zero, g.zero)  # of the dynamics
        self.noises: list[Noise] = []
        self._check_ranges()

        points = stability.sample_points(model)
        self.substeps = stability.substeps_needed(model, lower, points)
        quiet = self._linearise_dynamics(lower)
        self.readings = [
            self._reading(k, signal, lower)
            for k, signal in enumerate([*model.signals, *model.constraints])
        ]
        self.starts = [
            Start(s.state, list(map(lower, s.values)), self.alarms) for s in model.starts
        ]
        quiet |= {self.states[i] for i in self.turning}
        self._rebuild(lambda old, new: g.zero if old in quiet or old.op == "change" else new)
        self.noises = [n for n in self.noises if support(n.effect) and not n.variance.equals(0)]

        self._guard(self._prove())
        self._wrap_large_angles()
        self._gather_settings()
        self.blocks = lay_out(self.transition, self._links())
        self.warnings = [
            f"nothing uses the {'input' if quantity in model.inputs else 'setting'} {quantity.name}"
            for quantity in self.unused
        ]
        self.warnings += stability.overshoots(model, g, self.transition, points)

    def _linearise_dynamics(self, lower: Lowering) -> set[Node]:
        """Returns the noises' nodes, which are yet to be set to zero."""
        g, model, count = self.graph, self.model, len(self.states)
        step = one_step(model, lower, self.substeps)
        self.changes, errors = step.changes, list(step.changes)
        for rotation in model.rotations:
            turn = [step.changes[i] for i in rotation.states]
            added = rotations.error_change(g, rotation, turn)
            for i, error in zip(rotation.states, added, strict=True):
                errors[i] = g.add(error, lower(model.wobbles.get(model.states[i].symbol, 0)))
        rows = jacobian(g, errors, [*self.states, *step.noises], guarded=True)
        self.transition = [
            [g.add(slope, g.const(i == j)) for j, slope in enumerate(row[:count])]
            for i, row in enumerate(rows)
        ]
        self.noises = [
            Noise([row[count + k] for row in rows], variance)
            for k, variance in enumerate(step.noises.values())
        ]
        return set(step.noises)

    def _reading(self, k: int, signal: Signal, lower: Lowering) -> Reading:
        g = self.graph
        written = lower(signal.prediction)
        prediction, *slopes = linearised(g, written, self.states)
        covariances = [
            lower(group.covariance[j, k - group.first])
            for group in self.model.correlations
            if k in group.signals
            for j in range(k - group.first)
        ]
        alarms = Alarms(blind_alarm(g, written, slopes, self.states), g.zero)
        variance, gate2 = lower(signal.variance), lower(signal.gate**2)
        return Reading(signal, prediction, slopes, variance, gate2, covariances, alarms)

    def _rebuild(self, rule: Callable[[Node, Node], Node]) -> None:
        """Applies a rule of Graph.rebuild to every node of the plan."""
        new = self.graph.rebuild(self.every_root, rule)

        def each(nodes: Iterable[Node]) -> list[Node]:
            return [new[node] for node in nodes]

        def alarms(old: Alarms) -> Alarms:
            return Alarms(new[old.singular], new[old.missing])

        self.initial, self.initial_variance = each(self.initial), each(self.initial_variance)
        self.changes, self.transition = each(self.changes), list(map(each, self.transition))
        self.noises = [Noise(each(n.effect), new[n.variance]) for n in self.noises]
        self.alarms = alarms(self.alarms)
        self.starts = [Start(s.state, each(s.values), alarms(s.alarms)) for s in self.starts]
        self.readings = [
            Reading(
                r.signal,
                new[r.prediction],
                each(r.slopes),
                new[r.variance],
                new[r.gate2],
                each(r.covariances),
                alarms(r.alarms),
            )
            for r in self.readings
        ]

    @property
    def signal_readings(self) -> list[Reading]:
        """Without the constraints, which come last."""
        return self.readings[: len(self.model.signals)]

    @property
    def linear_roots(self) -> list[Node]:
        noise = [node for n in self.noises for node in (*n.effect, n.variance)]
        return [*(node for row in self.transition for node in row), *noise]

    @property
    def prediction_roots(self) -> list[Node]:
        return [*self.changes, *self.linear_roots, self.alarms.singular, self.alarms.missing]

    @property
    def update_roots(self) -> list[Node]:
        return [node for r in self.readings for node in r.roots]

    @property
    def step_roots(self) -> list[Node]:
        starts = [node for start in self.starts for node in start.roots]
        return [*self.prediction_roots, *self.update_roots, *starts]

    @property
    def every_root(self) -> list[Node]:
        return [*self.initial, *self.initial_variance, *self.step_roots]

    def operations(self) -> int:
        return sum(bool(node.args) for node in ordered(self.every_root))

    @property
    def ranges(self) -> dict[str, Interval | None]:
        """Of everything that an expression can use."""
        model = self.model
        known = (*model.states, *model.inputs, *model.settings, *model.signals)
        entries = {entry.name: (-1.0, 1.0) for r in model.rotations for entry in r.matrix}
        return {quantity.name: quantity.range for quantity in known} | entries

    @property
    def box(self) -> dict[str, Interval]:
        return {name: span or UNBOUNDED for name, span in self.ranges.items()}

    def _check_ranges(self) -> None:
        for name, span in self.ranges.items():
            if span and not 1 / LARGEST < max(map(abs, span)) < LARGEST:
                raise ModelError(f"the range of {name} cannot be held; change its unit")

    def _prove(self) -> set[Node]:
        """Returns the nodes that are safe except at a singular point."""
        model, prover = self.model, Prover(self.graph, self.every_root, self.ranges)
        known = [*model.states, *model.inputs, *model.settings]

        def prove(nodes: Sequence[Node], where: str, may_use: Sequence[Quantity] = known) -> None:
            allowed = [quantity.name for quantity in may_use]
            moving = model.states[0] in may_use
            turning = {entry.name for r in model.rotations for entry in r.matrix if moving}
            for name in sorted(inputs_of(nodes) - {*allowed, *turning}):
                listed = ", ".join(allowed) or "numbers"
                raise ModelError(f"{where} uses `{name}`, but may use only {listed}")
            for node in nodes:
                prover.prove(node, where)

        for i, state in enumerate(model.states):
            start = (self.initial[i], self.initial_variance[i])
            prove(start, f"the start of {state.name}", model.settings)
            prove([self.changes[i]], f"the dynamics of {state.name}")
            prove(self.transition[i], f"the derivative of {state.name}'s dynamics")
        for noise in self.noises:
            where = f"the noise on {model.states[support(noise.effect)[0]].name}"
            prove([*noise.effect, noise.variance], where)
            prover.prove(noise.variance, where, not_negative)
        for reading in self.readings:
            name = reading.signal.name
            if not support(reading.slopes):
                raise ModelError(f"the signal {name} depends on no state")
            prove([reading.prediction, reading.gate2], f"the signal {name}")
            prove(reading.slopes, f"the derivative of the signal {name}")
            spreads = [reading.variance, *reading.covariances]
            prove(spreads, f"the variance of {name}", [*known, *model.signals])
            prover.prove(reading.variance, f"the variance of {name}", not_negative)
        for first in self.starts:
            where = f"the start of {model.states[first.state].name}"
            prove(first.values, where, [*model.signals, *model.inputs, *model.settings])
        return prover.undefined

    def _guard(self, undefined: set[Node]) -> None:
        """Adds the alarms, and makes what is undefined count as zero."""
        g, model = self.graph, self.model
        inputs = {quantity.name for quantity in model.inputs}

        def alarms(nodes: Sequence[Node], optional: set[str], blind: Node = g.zero) -> Alarms:
            singular = hazards.any_of(g, [hazards.singular_alarm(g, nodes, undefined), blind])
            return Alarms(singular, hazards.missing_alarm(g, nodes, optional))

        # Those that every prediction needs are checked with their ranges.
        self.required_inputs = inputs & hazards.always_used(self.prediction_roots)
        self.alarms = alarms(self.prediction_roots, inputs - self.required_inputs)
        given = inputs | {signal.name for signal in model.signals}
        self.readings = [
            replace(r, alarms=alarms(r.values, given - {r.signal.name}, r.alarms.singular))
            for r in self.readings
        ]
        self.starts = [replace(s, alarms=alarms(s.values, given)) for s in self.starts]
        at_start = hazards.singular_alarm(g, self.initial + self.initial_variance, undefined)
        if not at_start.equals(0):
            raise ModelError("a state's initial value or sigma may divide by zero; guard it")
        self._rebuild(
            lambda old, new: hazards.zero_where_undefined(g, new) if old in undefined else new
        )

    def _wrap_large_angles(self) -> None:
        g, intervals = self.graph, Intervals(self.graph, self.box)

        def wrapped(old: Node, new: Node) -> Node:
            if (
                old.op in ("sin", "cos")
                and max(map(abs, intervals.span(old.args[0]))) > LARGE_ANGLE
            ):
                return g.apply(old.op, g.apply("wrap", new.args[0]))
            return new

        self._rebuild(wrapped)

    def _gather_settings(self) -> None:
        """In the slopes, makes a (b x) into (a b) x where a and b depend on settings alone."""
        g, names = self.graph, {setting.name for setting in self.model.settings}
        steady: dict[Node, bool] = {}

        def is_steady(node: Node) -> bool:
            if node not in steady:
                known = node.op != "input" or node.label in names
                steady[node] = known and all(map(is_steady, node.args))
            return steady[node]

        def split(node: Node) -> tuple[Node, Node] | None:
            """A product's steady factor, and its other one."""
            if is_steady(node) or node.op != "mul" or not any(map(is_steady, node.args)):
                return None
            a, b = node.args
            return (a, b) if is_steady(a) else (b, a)

        def gathered(old: Node, new: Node) -> Node:
            if (outer := split(new)) and (inner := split(outer[1])):
                return g.mul(g.mul(outer[0], inner[0]), inner[1])
            return new

        rows = [*self.transition, *(reading.slopes for reading in self.readings)]
        new = g.rebuild([slope for row in rows for slope in row], gathered)
        for row in rows:
            row[:] = [new[slope] for slope in row]

    def _links(self) -> list[list[int]]:
        links = [support(n.effect) for n in self.noises]
        links += [support(r.slopes) for r in self.readings]
        for group in self.model.correlations:
            links.append([i for k in group.signals for i in support(self.readings[k].slopes)])
        return links

    @property
    def unused(self) -> list[Quantity]:
        used = inputs_of(self.every_root)
        return [q for q in (*self.model.inputs, *self.model.settings) if q.name not in used]

    def block_of(self, state: int) -> Block:
        return next(block for block in self.blocks if state in block.states)
