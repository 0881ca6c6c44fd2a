"""Prints the calls to kin_scaled.h, each followed by what the factors do if it declines."""

from collections.abc import Sequence

from kinest_models.compiler.blocks import Block
from kinest_models.compiler.graph import Node, support
from kinest_models.compiler.printers import Narrow, Target, branches, factors, scoped


def index_list(name: str, values: Sequence[int]) -> str:
    return f"static const uint8_t {name}[] = {{{', '.join(map(str, values))}}};"


def scratch(target: Target) -> list[str]:
    """Declares the words that any of the kernels needs."""
    sizes = [
        max(len(block.states) ** 2, (2 * len(block.states) + 1) * block.general)
        for block in target.scaled
    ]
    return [f"int32_t words[{max(sizes)}];"] if sizes else []


def _otherwise(target: Target, block: Block, with_factors: Sequence[str]) -> list[str]:
    return [f"scaled_leave({target.both_forms(block)});", *with_factors]


def attempt(target: Target, block: Block, call: str, with_factors: Sequence[str]) -> list[str]:
    return scoped(f"if (KIN_SELDOM(!{call}))", _otherwise(target, block, with_factors))


def general_rows(
    printer: Narrow, block: Block, rows: Sequence[Sequence[Node]], with_factors: Sequence[str]
) -> list[str]:
    """For the first rows of the block's transition."""
    listed = ", ".join(f"{{{i}, {len(support(row))}}}" for i, row in enumerate(rows))
    tables = f"{len(rows)}, rows, columns, slopes"
    call = f"scaled_predict({printer.target.plain(block)}, {tables},\n            dither, words)"
    body = [
        f"static const scaled_row rows[] = {{{listed}}};",
        index_list("columns", [j for row in rows for j in support(row)]),
        *printer.table("slopes", [row[j] for row in rows for j in support(row)]),
        *attempt(printer.target, block, call, with_factors),
    ]
    return scoped("", body)


def sheared_row(printer: Narrow, block: Block, i: int, row: Sequence[Node]) -> list[str]:
    """For a row of the transition that has a one on the diagonal, and nothing before that."""
    target, columns = printer.target, support(row)
    shears = [
        f"ud_shear({len(row)}, {factors(block)}, {i}, {column}, slopes[{k}]);"
        for k, column in enumerate(columns)
        if column > i
    ]
    terms = f"{i}, {len(columns)}, columns, slopes"
    call = f"scaled_predict_row({target.plain(block)}, {terms},\n            dither, words)"
    return scoped("", [*sparse(printer, row), *attempt(target, block, call, shears)])


def sparse(printer: Narrow, vector: Sequence[Node]) -> list[str]:
    """Declares `slopes` and `columns`: the entries that are not zero, and where they are."""
    columns, nodes = support(vector), [vector[j] for j in support(vector)]
    return [index_list("columns", columns), *printer.table("slopes", nodes)]


def noise(
    printer: Narrow, block: Block, effect: list[Node], variance: str, with_factors: Sequence[str]
) -> list[str]:
    target, (first, *others) = printer.target, support(effect)
    if not others and effect[first].equals(1):
        call = f"scaled_add_variance({target.plain(block)}, {first}, {variance}, dither)"
        return attempt(target, block, call, with_factors)
    vector = f"{1 + len(others)}, columns, slopes"
    call = f"scaled_add_noise({target.plain(block)}, {vector},\n            {variance}, dither)"
    return scoped("", [*sparse(printer, effect), *attempt(target, block, call, with_factors)])


def reviews(target: Target, kernel: str) -> list[str]:
    return [f"health |= {kernel}({target.both_forms(block)}, words);" for block in target.scaled]


def _changes(target: Target, block: Block) -> str:
    return f"changes_{target.plan.blocks.index(block)}"


def before_readings(target: Target) -> list[str]:
    lines = reviews(target, "scaled_review_again")
    for block in target.scaled:
        n, b = len(block.states), target.plan.blocks.index(block)
        lines += [
            f"int32_t moves_{b}[{n}];",
            f"scaled_changes changes_{b};",
            f"scaled_open({n}, &filter->guard_{b}, moves_{b}, correction + {block.start},"
            f" &changes_{b});",
        ]
    return lines


def after_readings(target: Target) -> list[str]:
    return [
        f"scaled_close({target.plain(block)}, &{_changes(target, block)});"
        for block in target.scaled
    ]


def take(
    target: Target, block: Block, terms: str, reading: str, doubt: str, with_factors: Sequence[str]
) -> list[str]:
    """`terms` is a count, columns and slopes. Either way it leaves the health flags in `found`."""
    return [
        f"uint32_t found = scaled_take({target.plain(block)}, {terms},",
        f"    &{reading}, dither, {doubt}, &{_changes(target, block)}, words);",
        *scoped(
            "if (KIN_SELDOM(found == SCALED_DECLINED))", _otherwise(target, block, with_factors)
        ),
    ]


def for_state(target: Target, call: str, with_factors: str) -> list[str]:
    """Changes the variance of `state`. `call` has a gap for the arguments `n, p, guard, i`."""
    cases: list[tuple[str | None, list[str]]] = []
    for block in target.scaled:
        text = call.format(f"{target.plain(block)}, PLACES[state].column")
        lines = attempt(target, block, text, [with_factors])
        cases.append((f"PLACES[state].offset == {block.offset}", lines))
    if len(cases) == len(target.plan.blocks):
        return branches(*cases[:-1], (None, cases[-1][1]))
    return branches(*cases, (None, [with_factors]))
