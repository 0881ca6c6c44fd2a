"""Prints a filter's C file: the model's own expressions, then calls to the kernels."""

import math
from collections.abc import Collection, Sequence

from kinest_models.compiler import predict_source, update_source
from kinest_models.compiler.access_source import MOST_SPELT_STATES, Access
from kinest_models.compiler.arithmetic import split
from kinest_models.compiler.blocks import Block
from kinest_models.compiler.c_source import c_function
from kinest_models.compiler.filter_header import functions, prototype
from kinest_models.compiler.graph import ordered, support
from kinest_models.compiler.printers import Narrow, Target, Wide, factors, mask, scoped
from kinest_models.language import Quantity

# A model within these limits has its arithmetic inlined, and its kernels unrolled too.
MOST_INLINED_OPERATIONS = 60
MOST_UNROLLED_STATES = 3
MOST_UNROLLED_PLAIN_STATES = 4
MOST_UNROLLED_CALLS = 8
# A larger one may still have its sparse loops unrolled, or its dense ones.
MOST_UNROLLED_TERMS = 64
MOST_UNROLLED_WIDTH = 16
# In a filter this small, inlined arithmetic in the factors would be much of the flash.
MOST_STATES_FOR_CALLS = 2


def _is_short(value: float) -> bool:
    """Whether 30 bits hold it exactly."""
    return math.ldexp(*split(value)) == value


class FilterSource(Access):
    """Each public method returns the body of the C function of its name."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._exponents = target.precision.exponents
        self._update = update_source.Update(target)

    def _range_checks(self, quantities: Sequence[Quantity], required: Collection[str]) -> list[str]:
        lines = []
        for quantity in quantities:
            missing = f"num_is_missing({self.target.value(quantity)})"
            outside = self.target.outside(quantity)
            if quantity.name in required:
                test = f"{missing} ||\n        {outside}" if outside else missing
            else:
                test = f"!{missing} &&\n        {outside}" if outside else ""
            if test:
                lines += scoped(f"if ({test})", ["health |= KIN_OUT_OF_RANGE;"])
        return lines

    def defaults(self) -> list[str]:
        return [
            f"{self.target.value(s)} = {self.target.arithmetic.literal(s.default)};"
            for s in self.model.settings
        ] or ["(void)settings;"]

    def begin(self) -> list[str]:
        target, plan, precision = self.target, self.plan, self.target.precision
        roots = [*precision.constants, *plan.initial, *plan.initial_variance]
        printer = Narrow(target, roots, starting=True)
        body = printer.stores("filter->constants", precision.constants)
        body += printer.vector("states", plan.initial)
        body += printer.vector("variances", plan.initial_variance)
        after = []
        if target.wide:
            wide = Wide(printer, [*precision.wide_constants, *plan.initial * 2], printer.lines)
            for k, node in enumerate(precision.wide_constants):
                body.append(f"filter->wide_constants[{k}] = {wide.expression(node)};")
            for i, node in enumerate(plan.initial):
                if i not in plan.turning and not (node.op == "const" and _is_short(node.value)):
                    value = wide.expression(node)
                    body.append(f"states[{i}] = wide_round({value});")
                    rest = f"wide_remainder({value})"
                    after.append(f"health |= state_add({target.state(i)}, {rest});")
        if plan.starts:
            after.append(f"filter->waiting = {mask(update_source.started_states(target))};")
        checks = self._range_checks(self.model.settings, [s.name for s in self.model.settings])
        lines = ["uint32_t health = 0;", target.unused("settings"), *checks, *printer.lines, *body]
        if not after:
            return [*lines, f"return health | {self.prefix}_reset(filter, states, variances);"]
        return [
            *lines,
            f"health |= {self.prefix}_reset(filter, states, variances) & KIN_OVERFLOW;",
            *after,
            "return review(filter, health);",
        ]

    def init(self) -> list[str]:
        return [f"return begin({self.target.arguments('settings', given=False)});"]

    def init_wide(self) -> list[str]:
        lines = self.converted("wide_round_all", "wide_", "settings")
        if not self.target.wide:
            return [*lines, f"return {self.prefix}_init(filter, settings);"]
        return [*lines, f"return begin({self.target.arguments('settings')});"]

    def _is_looped(self, block: Block) -> bool:
        """Whether its states are many, and all have a fixed Q format."""
        alike = all(
            self._exponents[i] is not None and i not in self.plan.turning for i in block.states
        )
        return alike and len(block.states) > MOST_SPELT_STATES

    def _each_state(self, block: Block, body: Sequence[str]) -> list[str]:
        """A loop over the filter's state i, which is the block's state j."""
        head = f"for (int j = 0; j < {len(block.states)}; j++)"
        return scoped(head, [f"const int i = ORDER[{block.start} + j];", *body])

    def _start_block(self, block: Block) -> list[str]:
        target, lines = self.target, []
        if self._is_looped(block):
            body = [
                "state_clear(&filter->states[i], PLACES[i].exponent);",
                "health |= state_add(&filter->states[i], states[i]);",
                f"health |= ud_start({factors(block)}, j, variances[i]);",
            ]
            return self._each_state(block, body)
        for j, i in enumerate(block.states):
            state = self.model.states[i]
            lines.append(f"state_clear({target.state(i)}, {self._exponents[i] or 0});")
            if i not in self.plan.turning:
                lines.append(target.add(i, target.value(state)))
            variance = f"variances[{target.index(state)}]"
            lines.append(f"health |= ud_start({factors(block)}, {j}, {variance});")
        return lines

    def reset(self) -> list[str]:
        target = self.target
        lines = ["uint32_t health = 0;", "filter->dither = 0;", "filter->overflow = 0;"]
        if self._q:
            lines.append("filter->scaled = false;")
        if self.plan.starts:
            lines.append("filter->waiting = 0;")
        lines += [f"filter->doubts[{k}] = 0;" for k in range(len(self.plan.readings))]
        for block in self.plan.blocks:
            lines.append(f"ud_clear({len(block.states)}, {factors(block)});")
            lines += self._start_block(block)
        for block in target.scaled:
            if block.general:
                lines.append(f"scaled_restart(&filter->guard_{self.plan.blocks.index(block)});")
            else:
                lines.append(f"scaled_start({target.both_forms(block)});")
        lines += [
            f"health |= rotation_from_vector(filter->rotations[{r}], &states[{rotation.first}]);"
            for r, rotation in enumerate(self.model.rotations)
        ]
        return [*lines, "return review(filter, health);"]

    def _bounds(self, i: int) -> str:
        state = self.model.states[i]
        assert state.range is not None
        exponent = self._exponents[i] or 0
        low, high = (self.target.arithmetic.state_bound(end, exponent) for end in state.range)
        return f"{self.target.state(i)}, {low},\n{' ' * 22}{high}"

    def _confinements(self) -> list[str]:
        lines = []
        for i, state in enumerate(self.model.states):
            if state.angle:
                lines.append(f"state_wrap({self.target.state(i)});")
            elif state.bounded:
                lines.append(f"state_clamp({self._bounds(i)});")
        return lines

    def _range_check(self, i: int) -> list[str]:
        target, state = self.target, self.model.states[i]
        if state.range is None or state.angle or state.bounded:
            return []
        if target.fixed and self._exponents[i] is None:
            low, high = map(target.arithmetic.literal, state.range)
            outside = f"state_strays({target.state(i)}, {low},\n{' ' * 21}{high})"
        else:
            outside = f"state_outside({self._bounds(i)})"
        return scoped(f"if ({outside})", ["health |= KIN_OUT_OF_RANGE;"])

    def _coarse_check(self, block: Block, state: str, j: int | str) -> list[str]:
        n, diagonal = len(block.states), f"filter->factors[{block.offset} + UD_AT({j}, {j})]"
        check = f"health |= ekf_coarse({state}, {n}, {factors(block)}, {j});"
        return scoped(f"if (state_is_coarse({state}, {diagonal}))", [check])

    def _covariance_checks(self, block: Block) -> list[str]:
        target, n, b = self.target, len(block.states), self.plan.blocks.index(block)
        tidy = [] if self.model.steady else [f"health |= ud_tidy({n}, {factors(block)});"]
        if not target.fixed:
            return tidy
        plain, factored = [], []
        for j, i in enumerate(block.states):
            if (exponent := self._exponents[i]) is not None:
                where = f"{target.state(i)}, {exponent}, {n}, filter->plain_{b}, {j}"
                plain.append(f"health |= scaled_coarse({where});")
                factored += self._coarse_check(block, target.state(i), j)
        if self._is_looped(block):
            factored = self._each_state(block, self._coarse_check(block, "&filter->states[i]", "j"))
        if block in target.scaled:
            return target.either(block, plain, tidy + factored)
        return tidy + factored

    def review(self) -> list[str]:
        lines = self._confinements()
        for block in self.plan.blocks:
            lines += self._covariance_checks(block)
            lines += [line for i in block.states for line in self._range_check(i)]
        if self.plan.starts:
            lines += scoped("if (filter->waiting)", ["health |= KIN_UNDETERMINED;"])
        lines.append("filter->overflow |= (uint8_t)(health & KIN_OVERFLOW);")
        return [*lines, "return health | filter->overflow;"]

    def _entry(self, *, predicts: bool, updates: bool, given: bool = False) -> list[str]:
        target = self.target
        required = self.plan.required_inputs if predicts else ()
        lines = ["uint32_t health = 0;", *self._range_checks(self.model.inputs, required)]
        if self._q:
            return lines + self._q.entry(predicts=predicts, updates=updates)
        both = target.arguments("inputs", "signals", given=given)
        if predicts:
            lines.append(f"health |= advance({target.arguments('inputs', given=given)});")
        if updates and self.plan.starts:
            lines += scoped("if (filter->waiting)", [f"health |= take_first({both});"])
        if updates and (predicts or self.plan.starts) and self._confinements():
            lines += self._confinements()
        if updates and self._update.leaps:
            lines += ["int leap = -1;", "do {", f"    health |= correct({both}, &leap);"]
            lines.append("} while (leap >= 0);")
        elif updates:
            lines.append(f"health |= correct({both});")
        return [*lines, "return review(filter, health);"]

    def predict(self) -> list[str]:
        return self._entry(predicts=True, updates=False)

    def update(self) -> list[str]:
        return self._entry(predicts=False, updates=True)

    def step(self) -> list[str]:
        return self._entry(predicts=True, updates=True)

    def step_wide(self) -> list[str]:
        lines = self.converted("wide_round_all", "wide_", "inputs", "signals")
        if not self.target.wide:
            return [*lines, f"return {self.prefix}_step(filter, inputs, signals);"]
        return [*lines, *self._entry(predicts=True, updates=True, given=True)]

    def _tables(self) -> list[str]:
        g, spell = self.plan.graph, self.target.arithmetic.initialiser
        nodes, texts = ordered(self.plan.every_root), []
        for name in sorted({node.label for node in nodes if node.op.startswith("lookup")}):
            table = g.tables[name]
            points = zip(table.x, table.y, (*table.slopes, table.slopes[-1]), strict=True)
            rows = [
                f"    {{{', '.join(map(spell, p))}}}, /* {p[0]:g}, {p[1]:g} */\n" for p in points
            ]
            texts.append(f"static const kin_point TABLE_{name}[] = {{\n{''.join(rows)}}};\n")
        for name in sorted({node.label for node in nodes if node.op.startswith("grid")}):
            grid = g.grids[name]
            rows = [f"    {spell(v)}, /* {v:g} */\n" for v in (*grid.x, *grid.y, *grid.values)]
            texts.append(f"static const kin_num TABLE2D_{name}[] = {{\n{''.join(rows)}}};\n")
        return texts

    def _unrolling(self, calls: int) -> list[str]:
        """Which of kin_plain.h's options are worth their flash."""
        plan = self.plan
        sizes = {len(block.states) for block in self.target.scaled or plan.blocks}
        if max(sizes) <= MOST_UNROLLED_PLAIN_STATES and calls <= MOST_UNROLLED_CALLS:
            return ["UNROLLED"]
        vectors = [*plan.transition, *(reading.slopes for reading in plan.readings)]
        options = []
        if not self._q and sum(len(support(each)) for each in vectors) <= MOST_UNROLLED_TERMS:
            options.append("SPARSE")
        if len(sizes) == 1 and max(sizes) <= MOST_UNROLLED_WIDTH:
            options.append("DENSE")
        return options

    def _includes(self, *, tables: bool) -> str:
        target, plan = self.target, self.plan
        headers = [*target.arithmetic.headers, "kin_ekf.h"]
        if target.fixed:
            headers.append("kin_math_wide.h" if target.wide else "kin_wide.h")
        if tables:
            headers.append("kin_table.h")
        small = plan.operations() <= MOST_INLINED_OPERATIONS and not self.model.rotations
        calls = len(plan.noises) + len(plan.readings)
        unrolled = target.widest <= MOST_UNROLLED_STATES and calls <= MOST_UNROLLED_CALLS
        lines = ["#define KIN_UNROLLED\n"] if small and unrolled else []
        if self._q:
            # The factors serve only the first steps and the odd ones, so they are built for size.
            lines = ["#define KIN_SMALLEST\n"]
            tiny = self.count <= MOST_STATES_FOR_CALLS
            headers.insert(headers.index("kin_ekf.h") + (0 if tiny else 1), "kin_compact.h")
            headers.append("kin_q.h")
        if target.scaled:
            headers.append("kin_scaled.h")
        if self._q or target.scaled:
            lines += [f"#define KIN_PLAIN_{name}\n" for name in self._unrolling(calls)]
        if not small and not self._q:
            headers.append("kin_compact.h")
        if self.model.rotations:
            headers.append("kin_rotation.h")
        return "".join(lines + [f'#include "{name}"\n' for name in headers])

    def _private_functions(self) -> list[str]:
        target, own = self.target, f"{self.prefix}_filter *filter"
        both = target.parameters("inputs", "signals")
        listed = [
            (
                f"review({own}, uint32_t health)",
                self.review(),
                "Checks what a step has left behind.",
            ),
            (
                f"assign({own}, int state, kin_num value, kin_num variance)",
                self.assign(),
                "Sets one state, and makes it independent of the others.",
            ),
            (
                f"begin({target.parameters('settings')})",
                self.begin(),
                "The constants and the prior.",
            ),
            (
                f"advance({target.parameters('inputs')})",
                predict_source.advance(target),
                "The dynamics.",
            ),
            (
                f"correct({both}{', int *leap' if self._update.leaps else ''})",
                self._update.take_in(),
                "The signals, all linearised about the predicted states.",
            ),
        ]
        if self.plan.starts:
            comment = "Starts the states that have waited for these readings."
            listed.append((f"take_first({both})", update_source.take_first(target), comment))
        return [c_function(f"static uint32_t {head}", body, text) for head, body, text in listed]

    def text(self) -> str:
        tables = self._tables()
        order = ", ".join(str(i) for block in self.plan.blocks for i in block.states)
        parts = [
            f'#include "{self.prefix}.h"\n',
            self._includes(tables=bool(tables)),
            "/* The states in the order of the factors. */\n"
            f"static const uint8_t ORDER[] = {{{order}}};\n",
            self.places(),
            *tables,
            *self._private_functions(),
            *(self._q.parts() if self._q else []),
        ]
        for name in functions(self.target):
            parts.append(c_function(prototype(self.target, name), getattr(self, name)()))
        return "\n".join(parts)
