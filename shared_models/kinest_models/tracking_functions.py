"""Cuts the sensing and motion models into the C functions that cext/tracker calls.

What has a known range is printed in fractions (cext/tracker/track_fraction_fixed.h), and the rest
in the kernels' numbers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from kinest_models import motion, sensing
from kinest_models.compiler.c_source import Dialect
from kinest_models.compiler.functions import Function
from kinest_models.sensing_functions import jets
from kinest_models.symbolic import Expr, Named, Vector, let, symbols_in, unnamed


class _Fractions(Dialect):
    def literal(self, value: float) -> str:
        return f"FRAC({value!r})"


_ARGUMENT_COUNTS = {
    **dict.fromkeys(("neg", "recip", "sin", "cos"), 1),
    **dict.fromkeys(("add", "sub", "mul", "max"), 2),
    **dict.fromkeys(("madd", "select"), 3),
}
FRACTIONS = _Fractions(
    "frac",
    {op: f"frac_{op}({', '.join(['{}'] * count)})" for op, count in _ARGUMENT_COUNTS.items()}
    | {"msub": "frac_sub({2}, frac_mul({0}, {1}))"},
)


class NumberFunction(Function):
    """A function of the tracker's, in the kernels' numbers."""

    def slopes(self, value: Expr, **against: Sequence[Expr]) -> None:
        """A result for each keyword: the value's derivatives against those variables."""
        self.result("jet", [value], [item for items in against.values() for item in items])
        slopes = iter(self.results.pop("jet")[1:])
        for name, items in against.items():
            self.results[name] = [next(slopes) for _ in items]

    def c_source(self, prefix: str, dialect: Dialect) -> str:
        quick = replace(dialect, spelling={**dialect.spelling, "rsqrt": "quick_rsqrt({})"})
        return super().c_source(prefix, quick)


class FractionFunction(NumberFunction):
    """One in fractions. No argument, intermediate or result may reach 8."""

    def c_source(self, prefix: str, dialect: Dialect) -> str:
        return Function.c_source(self, prefix, FRACTIONS)


def _supply(values: Vector, **known: Expr) -> None:
    """Redefines intermediates that `let` named, where C has worked them out in a safer way.

    A model's square roots have slopes that divide by them. A direction gives the same slopes with
    no division, so they stay in range on the axis too.
    """
    named = {s for value in values for s in symbols_in(value) if isinstance(s, Named)}
    for name, definition in known.items():
        (symbol,) = (s for s in named if s.name == name)
        symbol.definition = definition


@dataclass(frozen=True)
class _Spherical:
    """The arguments for a vector of unit length, as in a `spherical` of track_field.h."""

    direction: Vector
    azimuth: Vector
    sine: Expr

    @classmethod
    def of(cls, f: Function) -> "_Spherical":
        return cls(f.array("direction", 3), f.array("azimuth", 2), f.scalar("sine"))

    def outwards(self, change: Vector) -> Expr:
        """How much further from the axis a small change takes the vector."""
        return self.azimuth.dot(change[:2, :])


class _TablePoint:
    """A point at unit distance from a coil, and a small move of it."""

    def __init__(self, f: Function) -> None:
        at, self.move = _Spherical.of(f), f.change("move", 3)
        self.point = at.direction + self.move
        rho, z = at.sine + at.outwards(self.move), self.point[2]
        self.stretch = let("stretch", at.direction.dot(self.move))
        _, self.elevation = sensing.table_coordinates(rho, z, 0)
        self.unit = sensing.table_unit(rho, z)
        _supply([self.elevation], r=1 + self.stretch)
        _supply(self.unit, inverse_r=1 - self.stretch)

    def field(self, f: Function) -> Vector:
        rows = sp.Matrix([f.array(name, 1, 3) for name in ("spread", "axial")])
        entries = jets(rows, [self.stretch, self.elevation])
        spread, axial = let("planar", entries.multiply_elementwise(self.unit))
        return sensing.revolve(self.point, spread, axial)


def _table() -> Iterator[Function]:
    f = NumberFunction("table_nearness", "A table's first coordinate, against relative distance.")
    distance_m, stretch = f.scalar("distance_m"), f.change("stretch", 1)
    nearness, _ = sensing.table_coordinates(distance_m, 0, f.scalar("bend_m"))
    _supply([nearness], r=distance_m * (1 + stretch[0]))
    f.result("nearness", [nearness])
    f.slopes(nearness, per_stretch=stretch)
    yield f

    f = FractionFunction("table_elevation", "Its second, for a point at unit distance.")
    f.result("elevation", [_TablePoint(f).elevation])
    yield f

    f = FractionFunction("table_field", "The field there, from the table's entries and slopes.")
    f.result("field", _TablePoint(f).field(f))
    yield f

    f = FractionFunction("table_slopes", "The slopes of a reading there, against the point.")
    point = _TablePoint(f)
    field = point.field(f)
    f.slopes(f.array("per_field", 3).dot(field), per_move=point.move)
    yield f


class _SeenField:
    """A small change of a unit field along the receiver's axes: its own, and that of a tilt."""

    def __init__(self, f: FractionFunction, direction: Vector) -> None:
        self._f, self._own, self._tilt = f, f.change("change", 3), f.change("tilt", 2)
        self.change = let("change", self._own + direction.cross(sp.Matrix([*self._tilt, 0])))

    def results(self, reading: Expr) -> None:
        self._f.result("reading", [reading])
        self._f.slopes(reading, per_field=self._own, per_tilt=self._tilt)


def _responses() -> Iterator[Function]:
    axis = sp.Matrix([0, 0, 1])
    f = FractionFunction("ideal_response", "The reading of a unit field, and its slopes.")
    direction = f.array("direction", 3)
    seen = _SeenField(f, direction)
    seen.results(sensing.ideal_response(direction + seen.change, axis))
    yield f

    f = FractionFunction("bion_response", "The same for a BION, in a field of so many full scales.")
    field = _Spherical.of(f)
    seen = _SeenField(f, field.direction)
    change = seen.change
    cosine = field.direction[2]
    swerve = let("swerve", cosine * field.outwards(change) - field.sine * change[2])
    theta, level = f.scalar("theta") + swerve, f.scalar("full_scales")
    *mu_terms, a, b = f.array("response", sensing.MU_TERMS + 2)
    reading = sensing.bion_response(field.direction + change, axis, mu_terms, a, b, 1 / level)
    size = 1 + field.direction.dot(change)
    _supply([reading], high_v=size, theta=theta, sine=field.sine + cosine * swerve)
    seen.results(reading)
    yield f


def _squeeze() -> Function:
    f = NumberFunction("squeeze", "A lattice's coordinate along one axis, and its slope.")
    distance_m = f.scalar("distance_m")
    coordinate = sensing.squeezed(distance_m, f.scalar("squeeze_per_m"))
    f.result("coordinate", [coordinate])
    # Simplified, the slope is the cube of a factor that the coordinate has already.
    f.result("per_m", [sp.simplify(coordinate.diff(distance_m))])
    return f


def _variance() -> Function:
    f = NumberFunction("variance", "A reading's variance, with a reading_doubt's members.")
    floor_v, amplitude, direction_rad = f.array("noise", 3)
    noise_v2 = let("noise_v2", floor_v**2 * f.scalar("noise2"))
    variances = [
        noise_v2 + f.scalar("offset2"),
        amplitude**2 + f.scalar("amplitude2"),
        direction_rad**2 + f.scalar("direction2"),
    ]
    reading_v, per_radian = f.scalar("reading_v"), f.array("per_radian", 2)
    f.result("variance", [sensing.reading_variance(variances, reading_v, per_radian)])
    f.result("noise_variance", [noise_v2])
    return f


def _gravity() -> Iterator[Function]:
    f = NumberFunction("force", "The specific force in g, and its slope against acceleration.")
    acceleration = f.array("acceleration", 3)
    force_g = motion.specific_force(acceleration)
    f.result("force_g", force_g)
    f.slopes(force_g[0], per_acceleration=acceleration[:1])
    yield f

    f = FractionFunction("gravity", "One axis of the accelerometer, less its offset.")
    felt, turn = f.array("felt", 3), f.change("turn", 3)
    row, no_offset = f.array("row", 1, 3), sp.zeros(1, 1)
    (reading,) = sensing.accelerometer(felt - turn.cross(felt), row, no_offset)
    f.result("reading", [reading])
    f.slopes(reading, per_turn=turn)
    yield f


def _rotations() -> Iterator[Function]:
    f = FractionFunction("attitude", "A quaternion's rotation matrix.")
    f.result("attitude", motion.rotation_matrix(f.array("quaternion", 4)))
    yield f

    f = FractionFunction("turn", "A quaternion after a turn about its own axes.")
    f.result("after", motion.turned(f.array("before", 4), f.array("half_turn_rad", 3)))
    yield f

    f = FractionFunction("product", "The product of two quaternions.")
    f.result("product", motion.product(f.array("first", 4), f.array("second", 4)))
    yield f


def _motion() -> Iterator[Function]:
    f = NumberFunction("carry", "What a step adds to a state for each unit of its k-th rate.")
    f.result("carry", motion.transition(f.scalar("dt"))[0, :])
    yield f

    f = NumberFunction("densities", "The process noise of position and of attitude.")
    surprise = f.array("surprise", 2)
    moving = (f.array(name, 3) for name in ("velocity", "rate", "acceleration"))
    f.result("densities", motion.noise_densities(surprise, *moving))
    yield f

    f = NumberFunction("adapt", "The trend of corrections, and the surprise that it implies.")
    trend, surprise = f.array("old_trend", 3), f.scalar("old_surprise")
    trend, surprise = motion.adapt(trend, surprise, f.array("correction", 3), f.scalar("dt"))
    f.result("trend", trend)
    f.result("surprise", [surprise])
    yield f


def cubic_macro() -> str:
    """The table's weights and their slopes as polynomials, in sixths, highest power first."""
    t = sp.Symbol("t")
    weights = [unnamed(weight) for weight in sensing.cubic_weights(t)]
    text = ""
    for name, terms in (("WEIGHT", weights), ("SLOPE", [weight.diff(t) for weight in weights])):
        rows = [[6 * sp.expand(term).coeff(t, k) for k in (3, 2, 1, 0)] for term in terms]
        listed = ", ".join("{" + ", ".join(map(str, row)) + "}" for row in rows)
        text += f"#define TRACKING_{name}_SIXTHS {listed}\n"
    return text


def functions() -> Iterator[Function]:
    """The table and the responses are the fixed-point tracker's; its twin reads the exact model."""
    yield from _table()
    yield from _responses()
    yield _squeeze()
    yield _variance()
    yield from _gravity()
    yield from _rotations()
    yield from _motion()
