"""Chooses how each block of the fixed-point covariance is held, beside its factors."""

from dataclasses import dataclass

from kinest_models.compiler import q_formats
from kinest_models.compiler.blocks import Block
from kinest_models.compiler.graph import support
from kinest_models.compiler.intervals import Intervals
from kinest_models.compiler.plan import Plan
from kinest_models.compiler.precision import Precision
from kinest_models.language import Model

MOST_SCALED_STATES, MOST_SCALED_READINGS = 32, 48
FEW_STATES = 3


@dataclass(frozen=True)
class Forms:
    formats: q_formats.QFormats | str  # of the whole filter (kin_q.h), or why there are none
    scaled: list[Block]  # otherwise, those on scales that follow the variances (kin_scaled.h)
    factored: list[tuple[Block, str]]  # and the rest, each with its reason

    def notes(self, model: Model) -> list[str]:
        """What was chosen and why, in sentences."""

        def names(block: Block) -> str:
            return ", ".join(model.states[i].name for i in sorted(block.states))

        if not isinstance(self.formats, str):
            return ["Once it has settled, the filter runs in plain Q formats, since it is linear."]
        if model.steady is not None:
            return []
        lines = [f"The filter has no fixed Q formats, since {self.formats}."]
        lines += [
            f"The covariance of {names(block)} is plain integers on scales that follow the"
            " variances, unless their correlations are nearly singular."
            for block in self.scaled
        ]
        return lines + [
            f"The covariance of {names(block)} has an exponent for each entry, since {reason}."
            for block, reason in self.factored
        ]


def _stirred(plan: Plan) -> set[int]:
    """The states that noise always reaches, with the default settings and time step."""
    usual = [*plan.model.settings, *filter(None, [plan.model.step])]
    intervals = Intervals(plan.graph, plan.box | {s.name: (s.default, s.default) for s in usual})
    sure = [noise for noise in plan.noises if intervals.span(noise.variance)[0] > 0]
    reached = {i for noise in sure for i in support(noise.effect)}
    for _ in plan.states:
        reached |= {i for i, row in enumerate(plan.transition) if reached & set(support(row))}
    return reached


def _objection(plan: Plan, block: Block, stirred: set[int]) -> str:
    """Why a block keeps to the factors; empty if it need not."""
    if len(block.states) == 1:
        return "one variance alone is as quick that way"
    if len(block.states) > MOST_SCALED_STATES:
        return f"over {MOST_SCALED_STATES} states interact"
    reads = [support(r.slopes) for r in plan.readings if support(r.slopes)[0] in block.states]
    if len(block.states) <= FEW_STATES and any(len(states) > 1 for states in reads):
        return "that is as quick for so few states, when a signal reads several of them"
    if len(reads) > MOST_SCALED_READINGS:
        return f"they have over {MOST_SCALED_READINGS} signals"
    for i in block.states[: block.general]:
        name = plan.model.states[i].name
        if i not in stirred:
            return f"{name} may have no process noise, so the correlations may become singular"
        if not support(plan.transition[i]):
            return f"{name} keeps nothing from one step to the next"
    return ""


def choose(plan: Plan, precision: Precision) -> Forms:
    formats = q_formats.choose(plan, precision)
    if not isinstance(formats, str) or plan.model.steady is not None:
        return Forms(formats, [], [])
    stirred = _stirred(plan)
    judged = [(block, _objection(plan, block, stirred)) for block in plan.blocks]
    return Forms(
        formats,
        [block for block, reason in judged if not reason],
        [(block, reason) for block, reason in judged if reason],
    )
