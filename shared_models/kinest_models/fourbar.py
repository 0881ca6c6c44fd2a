"""The micro-gripper's four-bar linkage: equations (4.2) to (4.7) of Aceto (2021).

Angles count from rest. The forms here have no difference of nearly equal lengths, so a stretch of
nanometres keeps its digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from kinest_models.compiler.c_source import Dialect
from kinest_models.compiler.functions import Function
from kinest_models.symbolic import Expr, at_least, at_most, let

# Tables 4.1 and 4.2, in SI units. The rest angles follow from the three lengths.
DEVICE = {
    "hinges_m": 5.47e-4,
    "jaw_m": 1.496e-3,
    "gap_m": 150e-6,
    "inertia": 1.25e-14,
    "hinge_stiffness": 0.30e-6,
    "hinge_damping": 1.24e-12,
}


@dataclass(frozen=True)
class Linkage:
    """The sample's stretch, and each jaw's lever: the stretch's slope against its angle."""

    stretch: Expr
    levers: tuple[Expr, Expr]


def rest_cosine(hinges: Expr, jaw: Expr, gap: Expr) -> Expr:
    return (hinges - gap) / (2 * jaw)


@dataclass(frozen=True)
class Turn:
    """An angle's sine and its versine, which is one less its cosine."""

    sine: Expr
    versine: Expr


class Shape(NamedTuple):
    """The linkage at rest, in metres. `reach` and `height` are of both jaws together."""

    gap: Expr
    reach: Expr  # along the line of the hinges
    height: Expr  # across that line
    hinges: Expr


def turn(name: str, angle: Expr) -> Turn:
    versine = 2 * sp.sin(angle / 2) ** 2
    return Turn(let(f"{name}_sine", sp.sin(angle)), let(f"{name}_versine", versine))


def shape(jaw: Expr, gap: Expr, cosine: Expr) -> Shape:
    reach = let("reach", 2 * jaw * cosine)
    height = let("height", 2 * jaw * sp.sqrt(at_least(1 - cosine**2, 1e-6)))
    return Shape(gap, reach, height, let("hinges", gap + reach))


def turned(rest: Shape, swing: Turn, opening: Turn) -> Linkage:
    """`swing` is the mean of the two angles, and `opening` is half of theta2 - theta4.

    The two jaws add up to one vector. The opening sets its length and the swing its direction,
    and the sample closes the triangle that it makes with the line of the hinges.
    """
    shortening = let("shortening", rest.reach * opening.versine + rest.height * opening.sine)
    span = let("span", rest.hinges * (rest.reach - shortening))
    width = let("width", rest.gap + shortening)
    # By the law of cosines, the sample's squared length less the squared gap.
    growth = let("growth", shortening * (rest.gap + width) + 2 * span * swing.versine)
    square = let("square", at_least(rest.gap**2 + growth, 1e-16))
    per_length = let("per_length", 1 / sp.sqrt(square))
    stretch = let("stretch", growth / (square * per_length + rest.gap))

    slope = let("slope", rest.height - rest.height * opening.versine + rest.reach * opening.sine)
    by_opening = let("by_opening", (width - rest.hinges * swing.versine) * slope)
    by_swing = let("by_swing", span * swing.sine)
    half = let("half", per_length / 2)
    return Linkage(stretch, ((by_swing + by_opening) * half, (by_swing - by_opening) * half))


def linkage(theta2: Expr, theta4: Expr, jaw: Expr, gap: Expr, cosine: Expr) -> Linkage:
    swing, opening = turn("swing", (theta2 + theta4) / 2), turn("opening", (theta2 - theta4) / 2)
    link = turned(shape(jaw, gap, cosine), swing, opening)
    # No lever is longer than its jaw. Saying so lets the compiler bound what follows.
    sines = [at_most(at_least(lever / jaw, -1), 1) for lever in link.levers]
    return Linkage(link.stretch, (let("lever2", jaw * sines[0]), let("lever4", jaw * sines[1])))


def torques(
    link: Linkage, angles: Expr, rates: Expr, drives: Expr, sample: Expr, hinge: Expr
) -> list[Expr]:
    """What accelerates each jaw. `sample` and `hinge` are each a stiffness and a damping."""
    speed = sum(lever * rate for lever, rate in zip(link.levers, rates, strict=True))
    force = let("force", sample[0] * link.stretch + sample[1] * speed)
    return [
        drive - hinge[0] * angle - hinge[1] * rate - lever * force
        for drive, angle, rate, lever in zip(drives, angles, rates, link.levers, strict=True)
    ]


@dataclass(frozen=True)
class CFunctions:
    """The linkage for cext/chains: what is worked out once, and what for each sample."""

    functions: tuple[Function, ...]

    def c_source(self, prefix: str, dialect: Dialect) -> str:
        sizes = f"enum {{ {prefix.upper()}SHAPE_SIZE = {len(Shape._fields)} }};\n"
        return "\n".join([sizes, *(f.c_source(prefix, dialect) for f in self.functions)])


def c_function() -> CFunctions:
    once = Function("shape", "The linkage at rest.")
    once.result("rest", shape(*map(once.scalar, ("jaw", "gap", "cosine"))))

    each = Function("linkage", "The sample's stretch, and each jaw's lever.")
    rest = Shape(*each.array("rest", len(Shape._fields)))
    swing, opening = (
        Turn(each.scalar(f"{name}_sine"), each.scalar(f"{name}_versine"))
        for name in ("swing", "opening")
    )
    link = turned(rest, swing, opening)
    each.result("stretch", [link.stretch])
    each.result("levers", link.levers)
    return CFunctions((once, each))
