"""Prints a filter's public header."""

import re
from collections.abc import Sequence

from kinest_models.compiler.printers import Target
from kinest_models.language import Quantity, Setting, State

# Return type, parameters and comment of each function; {f} is the filter's type and {n} a number's.
FUNCTIONS = {
    "defaults": ("void", "{n} *settings", "Fills in every setting's default."),
    "init": ("uint32_t", "{f} *filter, const {n} *settings", "Starts from the model's prior."),
    "reset": (
        "uint32_t",
        "{f} *filter, const {n} *states, const {n} *variances",
        "Starts again, after init, from these states and variances.",
    ),
    "predict": ("uint32_t", "{f} *filter, const {n} *inputs", "Moves one step on."),
    "update": (
        "uint32_t",
        "{f} *filter, const {n} *inputs, const {n} *signals",
        "Takes in the signals, one at a time; a missing one skips only itself.",
    ),
    "step": (
        "uint32_t",
        "{f} *filter, const {n} *inputs, const {n} *signals",
        "Predicts, then updates.",
    ),
    "set": (
        "uint32_t",
        "{f} *filter, int state, {n} value, {n} variance",
        "Sets one state, independent of the others, whose covariance stays as it is. A missing\n"
        " * value or variance keeps the one that the state has.",
    ),
    "free": (
        "uint32_t",
        "{f} *filter, int state, {n} variance",
        "Adds to one state's variance, as after a jump of unknown size. All else stays as it is.",
    ),
    "quaternions": (
        "void",
        "const {f} *filter, {n} *quaternions",
        "Each rotation as w, x, y, z. It turns body vectors into world vectors.",
    ),
    "states": ("void", "const {f} *filter, {n} *states", "The estimate."),
    "variances": ("void", "const {f} *filter, {n} *variances", "Each state's variance."),
    "covariance": ("void", "const {f} *filter, {n} *matrix", "The covariance, row by row."),
}
# The fixed-point filter, with other numbers at its edges.
CONVERTING_FUNCTIONS = {
    "init_wide": (
        "uint32_t",
        "{f} *filter, const kin_wide *wide_settings",
        "Those that end in _wide take and give 53 bits, for values such as map coordinates.",
    ),
    "step_wide": (
        "uint32_t",
        "{f} *filter, const kin_wide *wide_inputs,\n    const kin_wide *wide_signals",
        "",
    ),
    "set_wide": ("uint32_t", "{f} *filter, int state, kin_wide value, kin_wide variance", ""),
    "states_wide": ("void", "const {f} *filter, kin_wide *states", ""),
    "defaults_f32": (
        "void",
        "float *settings",
        "Those that end in _f32 take and give plain floats, and NAN is a missing reading. They\n"
        " * need no FPU and no library.",
    ),
    "init_f32": ("uint32_t", "{f} *filter, const float *float_settings", ""),
    "step_f32": (
        "uint32_t",
        "{f} *filter, const float *float_inputs,\n    const float *float_signals",
        "",
    ),
    "quaternions_f32": ("void", "const {f} *filter, float *quaternions", ""),
    "states_f32": ("void", "const {f} *filter, float *states", ""),
    "variances_f32": ("void", "const {f} *filter, float *variances", ""),
}
SMOOTHER_FUNCTIONS = {
    "linearise": (
        "void",
        "const {f} *filter, const {n} *inputs, {n} *rows",
        "For smoothers. Per state: a row of the covariance's square root, a row of the next\n"
        " * prediction's Jacobian, and the effect of one sigma of each noise.",
    ),
}


def comment_text(text: str) -> str:
    """A user's words, unable to end a comment or continue a line."""
    return re.sub(r"[^ -~]|[\\?]|(?<=\*)/|(?<=/)\*", " ", text).strip()


def functions(target: Target) -> dict[str, tuple[str, str, str]]:
    every = FUNCTIONS | (CONVERTING_FUNCTIONS if target.fixed else SMOOTHER_FUNCTIONS)
    turns = bool(target.model.rotations)
    return {name: f for name, f in every.items() if turns or not name.startswith("quaternions")}


def prototype(target: Target, name: str) -> str:
    result, parameters, _ = functions(target)[name]
    parameters = parameters.format(f=f"{target.prefix}_filter", n=target.arithmetic.public_type)
    return f"{result} {target.prefix}_{name}({parameters})"


def _note(target: Target, quantity: Quantity) -> str:
    notes = [comment_text(quantity.unit)]
    if quantity.range:
        notes.append("from {:g} to {:g}".format(*quantity.range))
    if isinstance(quantity, State) and (quantity.angle or quantity.bounded):
        notes.append("wraps" if quantity.angle else "bounded")
    if isinstance(quantity, Setting):
        notes.append(f"default {quantity.default:g}")
    if isinstance(quantity, State):
        exponent = target.precision.exponents[target.model.states.index(quantity)]
        if exponent is not None:
            notes.append(f"Q{-exponent} in fixed point")
    text = ", ".join(filter(None, notes))
    return f" /* {text} */" if text else ""


def _enum(target: Target, kind: str, quantities: Sequence[Quantity]) -> str:
    lines = [f"    {target.index(q)},{_note(target, q)}\n" for q in quantities]
    return "enum {\n" + "".join(lines) + f"    {target.model.name.upper()}_{kind.upper()}S\n}};\n"


def _steady_note(target: Target) -> str:
    if target.model.steady is None:
        return ""
    steps = target.model.steady.time_constant
    return (
        "\n * This is the steady-state filter. Its gains are constant, and right only for the"
        "\n * default settings and time step, with every reading present. Its variances are the"
        f"\n * settled ones. An error in the start fades by a factor e in {steps:.3g} steps."
    )


def _members(target: Target) -> str:
    plan, precision, arithmetic = target.plan, target.precision, target.arithmetic
    number, upper = arithmetic.public_type, plan.model.name.upper()
    factors = sum(block.size for block in plan.blocks)
    members = [f"{arithmetic.state_type} states[{upper}_STATES];"]
    if plan.model.rotations:
        members.append(f"{arithmetic.state_type} rotations[{upper}_ROTATIONS][4];")
    members += [
        f"{number} factors[{factors}]; /* the covariance, as U D U' */",
        f"{number} constants[{max(len(precision.constants), 1)}]; /* from the settings */",
    ]
    if target.fixed and precision.wide_constants:
        members.append(f"kin_wide wide_constants[{len(precision.wide_constants)}];")
    for b, block in enumerate(plan.blocks):
        if target.formats or block in target.scaled:
            n = len(block.states)
            members.append(f"int32_t plain_{b}[{n * n + n}]; /* or as integers, with {n} scales */")
        if block in target.scaled:
            members.append(f"kin_scaled_guard guard_{b};")
    if target.formats:
        members.append("bool scaled; /* whether the covariance is in those, not the factors */")
    if plan.starts:
        members.append("uint32_t waiting; /* a bit for each state that awaits its first reading */")
    members += ["uint32_t dither;", f"uint8_t doubts[{len(plan.readings)}];", "uint8_t overflow;"]
    return "".join(f"    {member}\n" for member in members)


def header(target: Target) -> str:
    plan, model, number = target.plan, target.model, target.arithmetic.public_type
    prefix, upper = target.prefix, model.name.upper()
    prototypes = "".join(
        (f"\n/* {comment} */\n" if comment else "") + f"KIN_API {prototype(target, name)};\n"
        for name, (_, _, comment) in functions(target).items()
    )
    enums = "\n".join(_enum(target, kind, quantities) for kind, quantities in target.kinds.items())
    return f"""\
/* {comment_text(model.description) or model.name}{_steady_note(target)}
 * Arrays are indexed by the enums below, and an empty one may be NULL. A result holds kin_health
 * flags. */
#ifndef KINEST_{prefix.upper()}_H
#define KINEST_{prefix.upper()}_H

#include "{number}.h"
#include "kin_health.h"

#ifdef __cplusplus
extern "C" {{
#endif

#ifndef KINEST_{upper}_INDICES
#define KINEST_{upper}_INDICES
{enums}
enum {{
    {upper}_NOISES = {len(plan.noises)},
    {upper}_ROTATIONS = {len(model.rotations)},
    {upper}_USES_WIDE = {int(target.precision.used)} /* whether it has a use for over 30 bits */
}};
#endif

typedef struct {{
{_members(target)}}} {prefix}_filter;
{prototypes}
#ifdef __cplusplus
}}
#endif

#endif
"""
