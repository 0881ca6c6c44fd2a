"""Prints the tables of kin_q.h, and the functions that hand over to and from the Q formats."""

from collections.abc import Sequence

from kinest_models.compiler.c_source import c_function
from kinest_models.compiler.graph import support
from kinest_models.compiler.printers import Narrow, Target, factors, scoped
from kinest_models.compiler.q_formats import Fields, QFormats


def _listed(fields: Fields) -> str:
    return f"{{{', '.join(map(str, fields))}}}"


def _table(declaration: str, rows: Sequence[Fields]) -> str:
    return (
        f"static const {declaration} = {{\n"
        + "".join(f"    {_listed(row)},\n" for row in rows)
        + "};\n"
    )


class QSource:
    def __init__(self, target: Target, formats: QFormats) -> None:
        self.target, self.formats = target, formats
        self._own = f"{target.prefix}_filter *filter"
        # For each block: the arguments `n, rows`, and its covariance.
        self._rows = [f"{len(q.states)}, Q_STATES_{b}" for b, q in enumerate(formats.blocks)]
        self._p = [f"filter->plain_{b}" for b in range(len(formats.blocks))]

    def each_block(self, kernel: str, *arguments: str) -> list[str]:
        """A call for each block, on its states and its covariance."""
        return [
            f"{kernel}({', '.join([rows, p, *arguments])})"
            for rows, p in zip(self._rows, self._p, strict=True)
        ]

    def _tables(self) -> str:
        texts = []
        for b, block in enumerate(self.formats.blocks):
            texts.append(_table(f"q_state Q_STATES_{b}[]", block.states))
            texts.append(_table(f"q_term Q_TERMS_{b}[]", block.terms or [(0, 0, 0)]))
            texts.append(f"static const int32_t Q_NOISE_{b}[] = {_listed(tuple(block.noise))};\n")
        for k, reading in enumerate(self.formats.readings):
            texts.append(f"static const q_signal Q_SIGNAL_{k} = {_listed(reading.signal)};\n")
            texts.append(_table(f"q_slope Q_SLOPES_{k}[]", reading.slopes))
        return "".join(texts)

    def _inside(self) -> str:
        return " && ".join(f"q_inside({rows}, filter->states)" for rows in self._rows)

    def _leave(self) -> list[str]:
        blocks = zip(self._p, self.formats.blocks, strict=True)
        calls = [f"plain_to_factors({len(q.states)}, {p}, {factors(q.block)});" for p, q in blocks]
        return scoped("if (filter->scaled)", [*calls, "filter->scaled = false;"])

    def _enter(self) -> list[str]:
        blocks = zip(self._rows, self._p, self.formats.blocks, strict=True)
        tests = [f"q_from_factors({rows}, {factors(q.block)}, {p})" for rows, p, q in blocks]
        every = " &&\n        ".join(["(health & KIN_OVERFLOW) == 0", self._inside(), *tests])
        return [f"filter->scaled = {every};", "return health;"]

    def _predict(self) -> list[str]:
        target, offsets = self.target, self.formats.offsets
        printer = Narrow(target, offsets)
        pushes = [target.add(i, printer.expression(offsets[i])) for i in support(offsets)]
        fits = " && ".join(self.each_block("q_may_predict"))
        lines = [f"int32_t scratch[{target.widest**2}];", "uint32_t health = 0;"]
        lines += scoped(
            f"if (!(filter->scaled && {fits}))",
            ["leave(filter);", "return advance(filter, inputs);"],
        )
        for b, block in enumerate(self.formats.blocks):
            tables = f"{self._rows[b]}, Q_TERMS_{b}, {block.term_bits}, Q_NOISE_{b}"
            lines.append(f"q_predict({tables}, filter->states, {self._p[b]}, scratch);")
        lines += [*printer.lines, *pushes]
        return [
            *lines,
            *scoped(f"if (health != 0 || !({self._inside()}))", ["leave(filter);"]),
            "return health;",
        ]

    def _update(self) -> list[str]:
        target, tests, updates = self.target, ["filter->scaled"], []
        for k, reading in enumerate(self.formats.readings):
            value = target.value(target.model.signals[k])
            tables = f"{self._rows[reading.block]}, &Q_SIGNAL_{k}, Q_SLOPES_{k}"
            fits = f"q_may_update({tables}, filter->states, {value}, &readings[{k}])"
            tests.append(f"(num_is_missing({value}) ||\n           {fits})")
            update = [
                f"health |= q_update({tables}, readings[{k}], filter->states,",
                f"                   {self._p[reading.block]}, &filter->doubts[{k}], scratch);",
            ]
            updates += scoped(f"if (!num_is_missing({value}))", update)
        return [
            f"int32_t scratch[{2 * target.widest}];",
            f"int32_t readings[{len(self.formats.readings)}];",
            "uint32_t health = 0;",
            *(f"readings[{k}] = 0;" for k in range(len(self.formats.readings))),
            *scoped(
                "if (!({}))".format(" &&\n          ".join(tests)),
                [
                    "leave(filter);",
                    "return enter(filter, review(filter, correct(filter, inputs, signals)));",
                ],
            ),
            *updates,
            *scoped(f"if ({self._inside()})", ["return health;"]),
            "leave(filter);",
            "return review(filter, health);",
        ]

    def entry(self, *, predicts: bool, updates: bool) -> list[str]:
        """The end of `_predict`, `_update` or `_step`."""
        lines = ["health |= advance_either(filter, inputs);"] if predicts else []
        if not updates:
            return [*lines, "return filter->scaled ? health : review(filter, health);"]
        lines.append("filter->overflow |= (uint8_t)(health & KIN_OVERFLOW);")
        return [*lines, "return health | correct_either(filter, inputs, signals);"]

    def parts(self) -> list[str]:
        """They follow the filter's `review`, `advance` and `correct`."""
        inputs = f"{self._own}, const kin_num *inputs"
        return [
            self._tables(),
            c_function(f"KIN_RARE void leave({self._own})", self._leave(), "Back to the factors."),
            c_function(
                f"KIN_RARE uint32_t enter({self._own}, uint32_t health)",
                self._enter(),
                "To the Q formats, if the covariance has settled.",
            ),
            c_function(
                f"static uint32_t advance_either({inputs})",
                self._predict(),
                "In the Q formats if they are safe, and else with the factors.",
            ),
            c_function(
                f"static uint32_t correct_either({inputs}, const kin_num *signals)",
                self._update(),
                "Likewise. It reviews what it leaves in the factors.",
            ),
        ]
