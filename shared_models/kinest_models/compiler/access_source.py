"""Prints the functions that read a filter or set one of its states, and those that convert."""

from kinest_models.compiler import scaled_source
from kinest_models.compiler.graph import support
from kinest_models.compiler.printers import Narrow, Target, branches, factors, mask, scoped
from kinest_models.compiler.q_source import QSource

# What is done for each state of a larger block, and seldom, is done in a loop to save flash.
MOST_SPELT_STATES = 6


class Access:
    """Each public method returns the body of the C function of its name."""

    def __init__(self, target: Target) -> None:
        self.target, self.plan, self.model = target, target.plan, target.model
        self.count, self.prefix = len(target.model.states), target.prefix
        self._q = QSource(target, target.formats) if target.formats else None

    def places(self) -> str:
        rows = []
        for i in range(self.count):
            block, exponent = self.plan.block_of(i), self.target.precision.exponents[i]
            fields = (block.offset, "EKF_MOVING" if exponent is None else exponent)
            rows.append(
                "    {{{}, {}, {}, {}}},\n".format(
                    *fields, len(block.states), block.states.index(i)
                )
            )
        return f"static const ekf_place PLACES[] = {{\n{''.join(rows)}}};\n"

    def assign(self) -> list[str]:
        cases: list[tuple[str | None, list[str]]] = []
        for r, rotation in enumerate(self.model.rotations):
            body = [
                f"rotation_vector(filter->rotations[{r}], scratch);",
                f"scratch[state - {rotation.first}] = value;",
                *([f"filter->waiting &= ~{mask(rotation.states)};"] if self.plan.starts else []),
                f"return rotation_from_vector(filter->rotations[{r}], scratch);",
            ]
            cases.append((f"state >= {rotation.first} && state < {rotation.first + 3}", body))
        return [
            f"kin_num scratch[{max(self.target.widest, 3)}];",
            *scaled_source.for_state(
                self.target,
                "scaled_detach({}, variance)",
                "ekf_detach(filter->factors, &PLACES[state], variance, scratch);",
            ),
            *scoped("if (num_is_missing(value))", ["return 0;"]),
            *(["filter->waiting &= ~(UINT32_C(1) << state);"] if self.plan.starts else []),
            *(branches(*cases) if cases else []),
            "return ekf_assign(&filter->states[state], &PLACES[state], value);",
        ]

    def _refusal(self, test: str) -> list[str]:
        """Checks the arguments of a call that changes the factors, and makes sure of those."""
        unfit = f"if (state < 0 || state >= {self.count} || {test})"
        return [*scoped(unfit, ["return KIN_REJECTED;"]), *(["leave(filter);"] if self._q else [])]

    def set(self) -> list[str]:
        return [
            *self._refusal("num_is_positive(num_neg(variance))"),
            "return review(filter, assign(filter, state, value, variance));",
        ]

    def free(self) -> list[str]:
        return [
            f"kin_num scratch[{self.target.widest}];",
            *self._refusal("num_is_missing(variance) || num_less(variance, NUM_ZERO)"),
            *scaled_source.for_state(
                self.target,
                "scaled_add_variance({}, variance, UD_NO_DITHER)",
                "ekf_free(filter->factors, &PLACES[state], variance, scratch);",
            ),
            "return review(filter, 0);",
        ]

    def states(self) -> list[str]:
        loop = f"for (int i = 0; i < {self.count}; i++)"
        return scoped(loop, ["states[i] = state_value(&filter->states[i]);"]) + [
            f"rotation_vector(filter->rotations[{r}], &states[{rotation.first}]);"
            for r, rotation in enumerate(self.model.rotations)
        ]

    def quaternions(self) -> list[str]:
        loop = f"for (int i = 0; i < {len(self.model.rotations)}; i++)"
        return scoped(loop, ["rotation_parts(filter->rotations[i], &quaternions[4 * i]);"])

    def variances(self) -> list[str]:
        lines = []
        for b, block in enumerate(self.plan.blocks):
            n = len(block.states)
            plain = f"plain_variances({n}, filter->plain_{b}, ORDER + {block.start}, variances);"
            factored = [
                f"variances[{self.target.index(self.model.states[i])}] = "
                f"ud_entry({self.target.place(i)}, {j});"
                for j, i in enumerate(block.states)
            ]
            if n > MOST_SPELT_STATES:
                entry = (
                    f"variances[ORDER[{block.start} + j]] = ud_entry({n}, {factors(block)}, j, j);"
                )
                factored = scoped(f"for (int j = 0; j < {n}; j++)", [entry])
            lines += self.target.either(block, [plain], factored)
        return lines

    def _per_block(self, array: str, width: int, kernel: str) -> list[str]:
        lines = scoped(
            f"for (int i = 0; i < {self.count * width}; i++)", [f"{array}[i] = NUM_ZERO;"]
        )
        for b, block in enumerate(self.plan.blocks):
            n, rest = len(block.states), f"ORDER + {block.start}, {width}, {array}"
            plain = f"plain_scatter({n}, filter->plain_{b}, {rest});"
            lines += self.target.either(
                block, [plain], [f"{kernel}({n}, {factors(block)}, {rest});"]
            )
        return lines

    def covariance(self) -> list[str]:
        return self._per_block("matrix", self.count, "ud_scatter")

    def linearise(self) -> list[str]:
        plan, n = self.plan, self.count
        printer, width = Narrow(self.target, plan.linear_roots), 2 * n + len(plan.noises)
        body = self._per_block("rows", width, "ud_scatter_root")
        for i, row in enumerate(plan.transition):
            body += [
                f"rows[{i * width + n + j}] = {printer.expression(row[j])};" for j in support(row)
            ]
        for k, noise in enumerate(plan.noises):
            sigma = f"num_sqrt({printer.expression(noise.variance)})"
            for i in support(noise.effect):
                effect = printer.expression(noise.effect[i])
                body.append(f"rows[{i * width + 2 * n + k}] = num_mul({effect}, {sigma});")
        return ["(void)inputs;", *printer.lines, *body]

    def converted(self, convert: str, prefix: str, *arrays: str) -> list[str]:
        """Declares arrays of kin_fixed, from those of the same names with the prefix."""
        lines = []
        for name in arrays:
            count = len(self.target.kinds[name.removesuffix("s")])
            if count:
                lines += [
                    f"kin_num {name}[{count}];",
                    f"{convert}({count}, {prefix}{name}, {name});",
                ]
            else:
                lines += [f"const kin_num *{name} = 0;", f"(void){prefix}{name};"]
        return lines

    def set_wide(self) -> list[str]:
        turning = "".join(
            f" && (state < {r.first} || state >= {r.first + 3})" for r in self.model.rotations
        )
        rest = "health |= state_add(&filter->states[state], wide_remainder(value));"
        return [
            *self._refusal("wide_round(variance).mantissa < 0"),
            "uint32_t health = assign(filter, state, wide_round(value), wide_round(variance));",
            *scoped(f"if (!num_is_missing(wide_round(value)){turning})", [rest]),
            "return review(filter, health);",
        ]

    def states_wide(self) -> list[str]:
        loop = f"for (int i = 0; i < {self.count}; i++)"
        lines = scoped(loop, ["states[i] = state_wide(&filter->states[i]);"])
        for r, rotation in enumerate(self.model.rotations):
            body = ["kin_num vector[3];", f"rotation_vector(filter->rotations[{r}], vector);"]
            body += [
                f"states[{i}] = wide_from_num(vector[{k}]);" for k, i in enumerate(rotation.states)
            ]
            lines += scoped("", body)
        return lines

    def _as_floats(self, name: str, count: int, first: str = "filter, ") -> list[str]:
        if not count:
            return [f"(void){name};"]
        function = "defaults" if name == "settings" else name
        return [
            f"kin_num numbers[{count}];",
            f"{self.prefix}_{function}({first}numbers);",
            f"kin_to_floats({count}, numbers, {name});",
        ]

    def defaults_f32(self) -> list[str]:
        return self._as_floats("settings", len(self.model.settings), "")

    def init_f32(self) -> list[str]:
        count, lines = (
            len(self.model.settings),
            self.converted("kin_from_floats", "float_", "settings"),
        )
        if count:
            lines += [f"kin_num usual[{count}];", f"{self.prefix}_defaults(usual);"]
            lines.append(f"kin_keep_defaults({count}, usual, settings);")
        return [*lines, f"return {self.prefix}_init(filter, settings);"]

    def step_f32(self) -> list[str]:
        lines = self.converted("kin_from_floats", "float_", "inputs", "signals")
        return [*lines, f"return {self.prefix}_step(filter, inputs, signals);"]

    def states_f32(self) -> list[str]:
        return self._as_floats("states", self.count)

    def variances_f32(self) -> list[str]:
        return self._as_floats("variances", self.count)

    def quaternions_f32(self) -> list[str]:
        return self._as_floats("quaternions", 4 * len(self.model.rotations))
