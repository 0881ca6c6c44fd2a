"""Prints the prediction: the states' changes, the transition, and the noise."""

from kinest_models.compiler import scaled_source
from kinest_models.compiler.blocks import Block
from kinest_models.compiler.graph import support
from kinest_models.compiler.plan import Noise
from kinest_models.compiler.precision import Refinement
from kinest_models.compiler.printers import Narrow, Sizes, Target, Wide, branches, factors, scoped


def opening(target: Target) -> list[str]:
    return [
        "const uint32_t dither = ud_next_dither(&filter->dither);",
        f"kin_num scratch[{max(2 * target.widest, 3 if target.model.rotations else 0)}];",
        *scaled_source.scratch(target),
        "uint32_t health = 0;",
    ]


def _transition(printer: Narrow, block: Block) -> list[str]:
    n, m, scaled = len(block.states), block.general, block in printer.target.scaled
    rows = [[printer.target.plan.transition[i][j] for j in block.states] for i in block.states]
    lines = []
    if m:
        body = printer.vector("transition", [slope for row in rows[:m] for slope in row])
        body.append(f"ud_transform({n}, {m}, {factors(block)}, transition, scratch);")
        lines = (
            scaled_source.general_rows(printer, block, rows[:m], body)
            if scaled
            else scoped("", body)
        )
    for i in range(m, n):
        columns = [j for j in support(rows[i]) if j > i]
        if scaled and columns:
            lines += scaled_source.sheared_row(printer, block, i, rows[i])
        else:
            lines += [
                f"ud_shear({n}, {factors(block)}, {i}, {j}, {printer.expression(rows[i][j])});"
                for j in columns
            ]
    return lines


def _noise(printer: Narrow, noise: Noise) -> list[str]:
    block = printer.target.plan.block_of(support(noise.effect)[0])
    effect = [noise.effect[i] for i in block.states]
    last, variance = support(effect)[-1], printer.expression(noise.variance)
    if len(support(effect)) == 1 and effect[last].equals(1):
        lines = [f"ud_add_diagonal({factors(block)}, {last}, {variance}, dither, scratch);"]
    else:
        lines = printer.stores("scratch", effect[: last + 1])
        lines.append(f"ud_add({factors(block)}, {last}, scratch, {variance}, dither);")
    if block in printer.target.scaled:
        return scaled_source.noise(printer, block, effect, variance, lines)
    return lines


def _refined_changes(printer: Narrow, refinement: Refinement) -> list[str]:
    """It reads the states with 53 bits, so it comes before any of them changes."""
    target, always = printer.target, refinement.trigger.equals(1)
    sizes = Sizes(printer, refinement.estimates)
    excess = "" if always else sizes.variable("excess", refinement.trigger)
    wide = Wide(printer, [*refinement.values.values(), *refinement.others], [], excess)
    adds = [target.add(i, wide.expression(node), "_wide") for i, node in refinement.values.items()]
    first, again = printer.refine(refinement.others, wide)
    reviews = []
    for i, node in refinement.scales.items():
        state, scale = target.state(i), sizes.expression(node)
        reviews.append(f"health |= wide_review({state}, {scale}, {target.variance(i)});")
    careful = [*wide.lines, *again, *adds, *reviews]
    if always:
        lines = scoped("", careful)
    else:
        quick = [target.add(i, printer.expression(node)) for i, node in refinement.values.items()]
        lines = branches((f"{excess} > 0", careful), (None, quick))
    printer.use_refined(refinement.others)
    return [*first, "/* With 53 bits, if rounding to 30 would show beside the noise. */", *lines]


def advance(target: Target) -> list[str]:
    plan, refinement = target.plan, target.refinement(target.precision.dynamics)
    estimates = refinement.estimates + refinement.others if refinement else []
    printer = Narrow(target, [*plan.prediction_roots, *estimates])
    body = []
    for alarm, flag in ((plan.alarms.singular, "SINGULAR"), (plan.alarms.missing, "OUT_OF_RANGE")):
        if test := printer.alarm(alarm):
            body += scoped(f"if ({test})", [f"health |= KIN_{flag};"])
    done = set(plan.turning)
    if refinement:
        body += _refined_changes(printer, refinement)
        done |= refinement.values.keys()
    moving = support(plan.changes)
    body += [target.add(i, printer.expression(plan.changes[i])) for i in moving if i not in done]
    for r, rotation in enumerate(plan.model.rotations):
        if support(turn := [plan.changes[i] for i in rotation.states]):
            body += printer.stores("scratch", turn)
            body.append(
                f"health |= rotation_turn(filter->rotations[{r}], scratch, ROTATION_BODY_AXES);"
            )
    if plan.model.steady is None:
        body += [line for block in plan.blocks for line in _transition(printer, block)]
        body += [line for noise in plan.noises for line in _noise(printer, noise)]
        body += scaled_source.reviews(target, "scaled_review")
    unused = [target.unused("inputs"), "(void)scratch, (void)dither;"]
    return [*opening(target), *unused, *printer.lines, "", *body, "return health;"]
