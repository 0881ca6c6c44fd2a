"""The sensing model of Tan and Loeb (2007): from an implant's pose to its readings.

Fields are per ampere and in units of mu0 / (4 pi), that is in 1/m; a coil's gain turns them into
volts. A coil's own frame has its centre at the origin and its axis along z.
"""

import sympy as sp

from kinest_models.symbolic import Expr, Vector, at_least, at_most, let

# Distances are held above 0.1 um from a wire and 1 nm from the axis, so values stay finite there.
CORE_M2 = 1e-14
OFF_AXIS_M2 = 1e-18
# The direction warp dies away within this distance of the axis, where it has no meaning.
AXIS_TAPER_M = 0.02
# The mean converges quadratically: this is enough to 0.1 um from the wire of a 1 m loop.
MEAN_STEPS = 8
MU_TERMS = 3
# Within a ten-thousandth of a radian of the field, fixed point's cosine is one.
LEAST_SINE2 = 1e-8


def axial_plane(point: Vector) -> Vector:
    """Distance from the coil's axis and height along it."""
    x, y, z = point
    return sp.Matrix([let("rho", sp.sqrt(x**2 + y**2 + OFF_AXIS_M2)), z])


def revolve(point: Vector, spread: Expr, axial: Expr) -> Vector:
    """A field with axial symmetry; `spread` is its radial component over the radial distance."""
    return sp.Matrix([spread * point[0], spread * point[1], axial])


def dipole_field(rho: Expr, z: Expr, area: Expr) -> Vector:
    """Equation (1), as spread and axial component."""
    inverse_r = let("inverse_r", 1 / sp.sqrt(rho**2 + z**2))
    return area * inverse_r**5 * sp.Matrix([3 * z, 2 * z**2 - rho**2])


def elliptic_integrals(m: Expr, one_minus_m: Expr) -> tuple[Expr, Expr, Expr]:
    """K, D = (K - E) / m and C = ((2 - m) K - 2 E) / m^2, by the arithmetic-geometric mean.

    The series is summed already divided by m, so nothing cancels on the axis, where m is zero.
    """
    a, b = 1, let("b", sp.sqrt(one_minus_m))
    series, gap = 0, None
    for n in range(1, MEAN_STEPS + 1):
        a, b = let(f"a{n}", (a + b) / 2), let(f"b{n}", sp.sqrt(a * b))
        gap = let(f"gap{n}", (1 if gap is None else m * gap**2) / (4 * a))
        series += 2**n * gap**2
    k = let("k", sp.pi / (2 * a))
    c = let("c", k * series)
    return k, let("d", (k + m * c) / 2), c


def loop_field(rho: Expr, z: Expr, radius: Expr) -> Vector:
    """Equation (8) in closed form, as spread and axial component."""
    far = let("far", 1 / sp.sqrt((radius + rho) ** 2 + z**2))
    near2 = let("near2", at_least((radius - rho) ** 2 + z**2, CORE_M2))
    k, d, c = elliptic_integrals(let("m", 4 * radius * rho * far**2), near2 * far**2)
    scale = let("scale", 4 * radius * far)
    spread = scale * 4 * radius * z * far**2 * (d - c) / near2
    axial = scale * ((radius + rho) * d * far**2 + (radius - rho) * (k - d) / near2)
    return sp.Matrix([spread, axial])


def segment_field(point: Vector, start: Vector, end: Vector) -> Vector:
    """Equation (7) integrated along a straight wire."""
    a, b = let("a", start - point), let("b", end - point)
    length_a = let("length_a", sp.sqrt(at_least(a.dot(a), CORE_M2)))
    length_b = let("length_b", sp.sqrt(at_least(b.dot(b), CORE_M2)))
    product = let("product", length_a * length_b)
    opening = let("opening", at_least(product + a.dot(b), CORE_M2))
    return let("scale", (length_a + length_b) / (product * opening)) * a.cross(b)


def table_coordinates(rho: Expr, z: Expr, bend_m: Expr) -> Vector:
    """Polar coordinates that need no trigonometry; cells grow with distance beyond `bend_m`."""
    r = let("r", sp.sqrt(rho**2 + z**2))
    return let("polar", sp.Matrix([1 / (r + bend_m), z / (r + rho)]))


def table_unit(rho: Expr, z: Expr) -> Vector:
    """The dipole's decay. Tables hold the spread and the axial component divided by it."""
    inverse_r = let("inverse_r", 1 / sp.sqrt(rho**2 + z**2))
    return sp.Matrix([inverse_r**4, inverse_r**3])


def squeezed(distance_m: Expr, squeeze_per_m: Expr) -> Expr:
    """A coordinate in which even cells are small near a coil and grow with distance from it."""
    return distance_m / sp.sqrt(1 + (squeeze_per_m * distance_m) ** 2)


def cubic_weights(t: Expr) -> Vector:
    """The four uniform cubic B-splines that cover a table cell, at the fraction t across it."""
    rest = let("rest", 1 - t)
    return sp.Matrix([rest**3, 4 + t**2 * (3 * t - 6), 4 + rest**2 * (3 * rest - 6), t**3]) / 6


def thin_plate(offset: Vector) -> Expr:
    """The radial function of equation (13)."""
    r2 = let("r2", offset.dot(offset))
    return r2 * sp.log(at_least(r2, CORE_M2))


def knot_cover(offset: Vector) -> Expr:
    """How well a knot vouches for a point: one at the knot, zero from unit distance on."""
    return let("inside", at_least(1 - let("r2", offset.dot(offset)), 0)) ** 3


def source_field(offset_m: Vector) -> Vector:
    """The field of a unit magnetic charge. Away from the charge it has no curl and no divergence,
    and charges around a region can stand for any currents beyond it, such as those in metal."""
    return offset_m * let("inverse_r", 1 / sp.sqrt(offset_m.dot(offset_m) + CORE_M2)) ** 3


def smooth_step(t: Expr) -> Expr:
    """From zero at zero to one at one, with no slope or curvature at either end."""
    return t**3 * (10 + t * (6 * t - 15))


def box_fade(place: Vector, half_m: Vector, fade_m: Expr) -> Expr:
    """One in a box about the origin, falling smoothly to zero at `fade_m` beyond its faces."""
    share = 1
    for at, half in zip(place, half_m, strict=True):
        inside = 1 - (at_least(at, -at) - half) / fade_m
        share *= smooth_step(let("inside", at_most(at_least(inside, 0), 1)))
    return share


def fade(cover: Expr) -> Expr:
    """One where the knots' summed cover shows data nearby, falling smoothly to zero beyond."""
    return smooth_step(let("t", at_most(2 * cover, 1)))


def warp(point: Vector, field: Vector, direction: Expr, amplitude: Expr) -> Vector:
    """Equation (19): turn the field away from +z in the axial plane, and scale it.

    `direction` is in radians and `amplitude` is a logarithm. The turn is in Cayley's form.
    """
    x, y, _ = point
    turn = let("turn", sp.Matrix([-y, x, 0]) * direction / sp.sqrt(x**2 + y**2 + AXIS_TAPER_M**2))
    across = let("across", turn.cross(field))
    turned = field + (across + turn.cross(across) / 2) / let("norm", 1 + turn.dot(turn) / 4)
    return let("warped", turned * sp.exp(amplitude))


def ideal_response(field_v: Vector, axis: Vector) -> Expr:
    """Equation (2), the cosine law."""
    return field_v.dot(axis)


def bion_lobe(high_v: Expr, mu_terms: Vector, full_scale_v: Expr) -> tuple[Expr, Expr]:
    """Middle and half-swing of equation (5). Mu is held beyond the largest calibrated signal."""
    level = let("level", at_most(high_v / full_scale_v, 1))
    mu = 0
    for term in reversed(list(mu_terms)):
        mu = mu * level + term
    mu = let("mu", mu)
    return let("middle", (mu - 1) * high_v / 2), let("swing", (mu + 1) * high_v / 2)


def magnitude(field_v: Vector) -> Expr:
    return let("high_v", sp.sqrt(field_v.dot(field_v) + CORE_M2**2))


def bion_response(
    field_v: Vector, axis: Vector, mu_terms: Vector, a: Expr, b: Expr, full_scale_v: Expr
) -> Expr:
    """Equation (5): +mu |B| along the field, -|B| against it, and a warped cosine between."""
    high_v = magnitude(field_v)
    cosine = let("cosine", field_v.dot(axis) / high_v)
    sine = let("sine", sp.sqrt(at_least(1 - cosine**2, LEAST_SINE2)))
    theta = let("theta", sp.atan2(sine, cosine))
    middle, swing = bion_lobe(high_v, mu_terms, full_scale_v)
    return middle + swing * sp.cos(let("phase", a * theta + b * sine))


def accelerometer(force_g: Vector, matrix: Vector, offset_g: Vector) -> Vector:
    """Two axes of specific force; the 2 x 3 matrix holds their scales and directions."""
    return matrix * force_g + offset_g


def reading_variance(variances: Vector, reading_v: Expr, per_radian: Vector) -> Expr:
    """The weights of equation (20), as a variance.

    Besides the channel's own noise, the field's amplitude and direction are uncertain. An error
    of direction matters most near the null, so readings there weigh less.
    """
    floor_v2, amplitude2, direction_rad2 = variances
    return floor_v2 + amplitude2 * reading_v**2 + direction_rad2 * per_radian.dot(per_radian)
