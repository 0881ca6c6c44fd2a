"""Prints the update: the starts from first readings, each reading, and the correction."""

from collections import Counter
from collections.abc import Sequence

from kinest_models.compiler import scaled_source
from kinest_models.compiler.blocks import Block
from kinest_models.compiler.graph import Node, inputs_of, ordered, support
from kinest_models.compiler.plan import Alarms, Reading, Start
from kinest_models.compiler.precision import Refinement
from kinest_models.compiler.predict_source import opening
from kinest_models.compiler.printers import (
    Narrow,
    Sizes,
    Target,
    Wide,
    branches,
    factors,
    mask,
    scoped,
)
from kinest_models.quantities import Correlation, Steady

MOST_SPELT_TERMS = 4


def started_states(target: Target) -> set[int]:
    """Those that wait for a first reading."""
    return {s.state + k for s in target.plan.starts for k in range(1 if len(s.values) == 1 else 3)}


def _start(target: Target, start: Start) -> list[str]:
    wide = target.wide and len(start.values) == 1
    printer = Narrow(target, start.roots)
    signals = [s for s in target.model.signals if s.name in inputs_of(start.values)]
    unusable = [printer.alarm(start.alarms.missing), *map(target.outside, signals)]
    singular = printer.alarm(start.alarms.singular)
    index = target.index(target.model.states[start.state])
    if wide:
        value = Wide(printer, start.values * 2, printer.lines).expression(start.values[0])
        body = [
            f"health |= assign(filter, {index}, wide_round({value}), num_missing());",
            f"health |= state_add({target.state(start.state)}, wide_remainder({value}));",
        ]
    elif len(start.values) == 1:
        value = printer.expression(start.values[0])
        body = [f"health |= assign(filter, {index}, {value}, num_missing());"]
    else:
        r = [rotation.first for rotation in target.model.rotations].index(start.state)
        body = printer.vector("matrix", start.values)
        body.append(f"health |= rotation_from_matrix(filter->rotations[{r}], matrix);")
        body += [
            f"health |= assign(filter, {index} + {k}, num_missing(), num_missing());"
            for k in range(3)
        ]
        body.append(f"filter->waiting &= ~{mask(range(start.state, start.state + 3))};")
    cases = branches(
        (" ||\n        ".join(filter(None, unusable)), ["/* Not yet. */"]),
        (singular, ["health |= KIN_SINGULAR;"]),
        (None, body),
    )
    return scoped(f"if (filter->waiting & {mask([start.state])})", [*printer.lines, *cases])


def take_first(target: Target) -> list[str]:
    starts = [line for start in target.plan.starts for line in _start(target, start)]
    return ["uint32_t health = 0;", target.unused("inputs", "signals"), *starts, "return health;"]


class Update:
    """Each reading's expressions are worked out only if it has arrived."""

    def __init__(self, target: Target) -> None:
        self.target, self.plan = target, target.plan
        self.refinements = list(map(target.refinement, target.precision.readings))
        self.groups = {k: group for group in target.model.correlations for k in group.signals}
        states = {node.label for node in self.plan.states}
        # The linear readings that are sharp enough to need ekf_leap.
        self.leaps = [
            k
            for k, reading in enumerate(self.plan.readings)
            if target.precision.readings[k] and k not in self.groups and not target.model.steady
            if not inputs_of(reading.slopes) & states
            if not set(support(reading.slopes)) & self.plan.turning
        ]
        self._roots = [
            [node for node in reading.roots if node is not reading.prediction]
            if self._is_tabled(reading)
            else reading.roots + (refinement.estimates + refinement.others if refinement else [])
            for reading, refinement in zip(self.plan.readings, self.refinements, strict=True)
        ]
        self.printer = Narrow(target, [node for roots in self._roots for node in roots])

    def _is_tabled(self, reading: Reading) -> bool:
        """Whether its prediction is worked out from its table of slopes, which saves flash."""
        dense = len(support(reading.slopes)) > MOST_SPELT_TERMS
        return bool(self.target.formats) and dense and len(self._block(reading).states) < 32

    def _prediction(self, reading: Reading) -> str:
        if not self._is_tabled(reading):
            return self.printer.expression(reading.prediction)
        block = self._block(reading)
        self.printer.lines += self.printer.table("h", [reading.slopes[i] for i in block.states])
        states = f"ORDER + {block.start}, h, filter->states, correction + {block.start}"
        return f"q_prediction({len(block.states)}, {states}, f)"

    def _shared(self) -> list[str]:
        """What several readings need."""
        users: Counter[Node] = Counter()
        every: set[Node] = set()
        for roots in self._roots:
            reached, pending = set(), list(roots)
            while pending:
                if (node := pending.pop()) not in reached:
                    reached.add(node)
                    pending += () if self.printer.is_leaf(node) else node.args
            users.update(reached)
            every |= reached
        estimates = {node for node in every if node.op in ("size", "positive")}
        for node in ordered(every):
            if estimates.intersection(node.args):
                estimates.add(node)
        wanted = {root for roots in self._roots for root in roots}
        for node in every:
            if (users[node] == 1 or node in estimates) and not self.printer.is_leaf(node):
                wanted.update(node.args)
        for node in ordered(wanted):
            if node in wanted and users[node] > 1 and node not in estimates:
                self.printer.expression(node)
        return self.printer.take()

    def _block(self, reading: Reading) -> Block:
        return self.plan.block_of(support(reading.slopes)[0])

    def _residual(self, reading: Reading, refinement: Refinement | None, own: str) -> list[str]:
        """Sets the value and the residual of the struct `own`."""
        printer, target, value = self.printer, self.target, self.target.value(reading.signal)
        residual = f"num_sub({value}, {self._prediction(reading)})"
        residual = f"num_wrap({residual})" if reading.signal.angle else residual
        # Unless the compiler has vouched for the residual, the reading's size shows its rounding.
        vouched = target.fixed and (refinement or not target.precision.is_plain(reading))
        quick = [
            f"{own}.value = {'NUM_ZERO' if vouched else value};",
            f"{own}.residual = {residual};",
        ]
        if refinement is None:
            return quick
        sizes = Sizes(printer, refinement.estimates)
        excess = sizes.variable("excess", refinement.trigger)
        wide = Wide(printer, [reading.prediction, *refinement.others], [], excess)
        noise = printer.expression(reading.variance)
        given = f"wide_reading(wide_signals, signals, {target.index(reading.signal)}, {noise})"
        if reading.signal in target.model.constraints:
            given = "0"
        residual = f"wide_sub({given}, {wide.expression(reading.prediction)})"
        residual = f"wide_wrap({residual})" if reading.signal.angle else residual
        first, again = printer.refine(refinement.others, wide)
        scale = sizes.expression(refinement.scales[0])
        careful = [
            *wide.lines,
            *again,
            f"{own}.residual = wide_round({residual});",
            f"{own}.value = wide_like(wide_signals, {value}, {own}.residual, {scale});",
        ]
        return [*first, *branches((f"{excess} > 0", careful), (None, quick))]

    def _single(self, k: int, reading: Reading) -> list[str]:
        printer, block = self.printer, self._block(reading)
        n, h = len(block.states), [reading.slopes[i] for i in block.states]
        first, ud, correction = support(h)[0], factors(block), f"correction + {block.start}"
        scaled, count = block in self.target.scaled, len(support(h))
        if count == 1 and h[first].equals(1):
            dense, project = [], f"ekf_direct({n}, {ud}, {first}, f);"
            corrected = f"num_sub(reading.residual, correction[{block.start + first}])"
        else:
            dense = [] if self._is_tabled(reading) else printer.table("h", h)
            project = f"ud_project({n}, {ud}, {first}, h, f);"
            corrected = f"ekf_corrected({n}, {first}, h, {correction}, reading.residual)"
        if scaled and dense:
            dense = ["kin_num *h = f;", f"scaled_expand({n}, {count}, columns, slopes, h);"]
        earlier = any(self._block(other) is block for other in self.plan.readings[:k])
        if earlier and not self._is_tabled(reading):
            dense.append(f"reading.residual = {corrected};")
        if self.plan.model.steady is not None:
            return [
                *(dense if earlier else []),
                *self._with_constant_gain(k, self.plan.model.steady),
            ]

        lines = [
            f"reading.variance = {printer.expression(reading.variance)};",
            f"reading.gate2 = {printer.expression(reading.gate2)};",
        ]
        doubt = f"&filter->doubts[{self.target.index(reading.signal)}]"
        absorb = [*dense, project, *self._into_factors(k, reading, doubt)]
        if scaled:
            lines += scaled_source.sparse(printer, h)
            terms = f"{count}, columns, slopes"
            lines += scaled_source.take(self.target, block, terms, "reading", doubt, absorb)
        else:
            lines += ["uint32_t found;", *absorb]
        return [*lines, "health |= found;"]

    def _into_factors(self, k: int, reading: Reading, doubt: str) -> list[str]:
        """Leaves the health flags in `found`."""
        block = self._block(reading)
        n, h = len(block.states), [reading.slopes[i] for i in block.states]
        first, correction = support(h)[0], f"correction + {block.start}"
        where = f"{n}, {factors(block)}, {first}, f"
        absorb = [
            f"found = ekf_update({where}, &reading, dither,",
            f"    {doubt}, {correction}, scratch);",
        ]
        if first < n - 1 and self.target.precision.may_be_sharp(reading):
            after = f"found |= ekf_blunted({where}, reading.variance, scratch);"
            if len(support(h)) == 1:
                after = f"ekf_sharpen({where}, reading.variance, scratch);"
            absorb += scoped("if ((found & KIN_REJECTED) == 0)", [after])
        leaps = f"first < {k} && ekf_leap({where}, &reading, {correction}, scratch)"
        return branches(
            (leaps if k in self.leaps else "", [f"*leap = {k};", "found = 0;"]), (None, absorb)
        )

    def _with_constant_gain(self, k: int, steady: Steady) -> list[str]:
        reading, g = self.plan.readings[k], self.plan.graph
        block, inverse = self._block(reading), self.target.arithmetic.literal(1 / steady.spreads[k])
        return [
            *self.printer.table("gain", [g.const(steady.gains[k][i]) for i in block.states]),
            f"reading.gate2 = {self.printer.expression(reading.gate2)};",
            f"health |= ekf_update_steady({len(block.states)}, gain, {inverse}, &reading,",
            f"    &filter->doubts[{k}], correction + {block.start});",
        ]

    def _member(self, k: int, reading: Reading) -> list[str]:
        """Fills in a reading's row of its group."""
        printer, block, j = self.printer, self._block(reading), k - self.groups[k].first
        h = [reading.slopes[i] for i in block.states]
        return [
            *printer.stores("rows", h, j * (len(h) + 1)),
            f"rows[{j * (len(h) + 1) + len(h)}] = readings[{j}].residual;",
            *printer.stores("noise", [*reading.covariances, reading.variance], j * (j + 1) // 2),
            f"readings[{j}].gate2 = {printer.expression(reading.gate2)};",
        ]

    def _skipped(self, k: int, reading: Reading) -> str:
        tests = [f"num_is_missing({self.target.value(reading.signal)})"]
        if waiting := started_states(self.target).intersection(support(reading.slopes)):
            tests.append(f"(filter->waiting & {mask(waiting)})")
        if self.leaps:
            tests.append(f"first > {k} || *leap >= 0")
        return " || ".join(tests)

    def _guarded(self, alarms: Alarms, body: Sequence[str]) -> list[str]:
        return branches(
            (self.printer.alarm(alarms.missing), ["health |= KIN_REJECTED | KIN_OUT_OF_RANGE;"]),
            (self.printer.alarm(alarms.singular), ["health |= KIN_SINGULAR;"]),
            (None, body),
        )

    def _reading(self, k: int) -> list[str]:
        printer, reading, refinement = self.printer, self.plan.readings[k], self.refinements[k]
        group = self.groups.get(k)
        body = self._residual(
            reading, refinement, f"readings[{k - group.first}]" if group else "reading"
        )
        for node in reading.roots:  # so that nothing outside the body refers to `refined`
            if refinement and refinement.others:
                printer.expression(node)
        before = printer.use_refined(refinement.others if refinement else [])
        body += self._member(k, reading) if group else self._single(k, reading)
        for node, text in before.items():
            printer.bind(node, text)
        body = self._guarded(reading.alarms, body)
        nothing = "/* Nothing to take in. */"
        if self.plan.model.steady:
            nothing = "health |= KIN_REJECTED; /* the gains and variances count on every reading */"
        return branches(
            (self._skipped(k, reading), [nothing]),
            (self.target.outside(reading.signal), ["health |= KIN_REJECTED | KIN_OUT_OF_RANGE;"]),
            (None, [*printer.take(), *body]),
        )

    def _group(self, group: Correlation) -> list[str]:
        readings = [self.plan.readings[k] for k in group.signals]
        block, m = self._block(readings[0]), len(readings)
        n = len(block.states)
        first = min(block.states.index(i) for r in readings for i in support(r.slopes))
        doubt = f"&filter->doubts[{self.target.index(readings[0].signal)} + j]"
        correction, where = f"correction + {block.start}", f"{n}, {factors(block)}, {first}"
        absorb = [
            f"readings[j].residual = ekf_corrected({n}, {first}, h, {correction}, h[{n}]);",
            f"ud_project({where}, h, f);",
            f"found = ekf_update({where}, f, &readings[j], dither,",
            f"    {doubt}, {correction}, scratch);",
            *scoped(
                "if ((found & KIN_REJECTED) == 0)",
                [f"found |= ekf_blunted({where}, f, readings[j].variance, scratch);"],
            ),
        ]
        if block in self.target.scaled:
            terms = f"{n - first}, columns, h + {first}"
            absorb = [
                scaled_source.index_list("columns", range(first, n)),
                f"readings[j].residual = h[{n}];",
                *scaled_source.take(self.target, block, terms, "readings[j]", doubt, absorb),
            ]
        else:
            absorb.insert(0, "uint32_t found;")
        each = [
            f"const kin_num *h = &rows[j * {n + 1}];",
            *scoped("if (num_is_missing(readings[j].value))", ["continue;"]),
            "readings[j].variance = noise[UD_AT(j, j)];",
            *absorb,
            "health |= found;",
            *scoped(
                "if ((found & KIN_REJECTED) == 0)", [f"ekf_decorrelate({m}, j, {n}, rows, noise);"]
            ),
        ]
        body = [
            f"kin_num rows[{m * (n + 1)}];",
            f"kin_num noise[UD_SIZE({m})];",
            f"ekf_reading readings[{m}];",
            f"ekf_clear_group({n}, {m}, rows, noise, readings);",
            *(line for k in group.signals for line in self._reading(k)),
            *scoped(f"for (int j = 0; j < {m}; j++)", each),
        ]
        return scoped("", body)

    def _confine(self, i: int, block: Block, bounds: tuple[float, float]) -> list[str]:
        target, n, j = self.target, len(block.states), block.states.index(i)
        low, high = map(target.arithmetic.literal, bounds)
        column = f"f[i] = i < {j} ? {target.entry(block, 'i', j)} : {target.entry(block, j, 'i')};"
        confine = [
            *scoped(f"for (int i = 0; i < {n}; i++)", [column]),
            f"ekf_confine({n}, f, {j}, back, correction + {block.start});",
        ]
        body = [
            f"const kin_num back = ekf_overshoot(state_value({target.state(i)}),",
            f"    correction[{block.start + j}], {low}, {high});",
            *scoped("if (!num_is_zero(back))", confine),
        ]
        return scoped("", body)

    def _corrections(self) -> list[str]:
        target, model, lines = self.target, self.plan.model, []
        order = [i for block in self.plan.blocks for i in block.states]
        for i, state in enumerate(model.states):
            block = self.plan.block_of(i)
            if state.bounded and state.range and len(block.states) > 1:
                lines += self._confine(i, block, state.range)
        lines += [
            target.add(i, f"correction[{k}]")
            for k, i in enumerate(order)
            if i not in self.plan.turning
        ]
        for r, rotation in enumerate(model.rotations):
            lines += [
                f"scratch[{j}] = correction[{order.index(i)}];"
                for j, i in enumerate(rotation.states)
            ]
            lines.append(
                f"health |= rotation_turn(filter->rotations[{r}], scratch, ROTATION_WORLD_AXES);"
            )
        return lines

    def take_in(self) -> list[str]:
        """With `leaps`, it goes on from the reading `*leap`, and may stop at a later one."""
        count, lines = len(self.plan.states), self._shared()
        for k in range(len(self.plan.readings)):
            if k not in self.groups:
                lines += self._reading(k)
            elif k == self.groups[k].first:
                lines += self._group(self.groups[k])
        factored = [
            block.start + j
            for block in self.plan.blocks
            if block not in self.target.scaled
            for j in range(len(block.states))
        ]
        return [
            *opening(self.target),
            f"kin_num f[{self.target.widest}];",
            f"kin_num correction[{count}];",
            *(["ekf_reading reading;"] if len(self.groups) < len(self.plan.readings) else []),
            *(["const int first = *leap;", "*leap = -1;"] if self.leaps else []),
            self.target.unused("inputs", "signals"),
            *(["(void)dither, (void)scratch, (void)f;"] if self.plan.model.steady else []),
            *(f"correction[{k}] = NUM_ZERO;" for k in factored),
            *scaled_source.before_readings(self.target),
            "",
            *lines,
            *scaled_source.after_readings(self.target),
            *self._corrections(),
            "return health;",
        ]
