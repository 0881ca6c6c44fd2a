"""Cuts the sensing model into the C functions that cext/posture calls.

Loops over turns, wires and knots stay in hand-written C. What they sum comes back in as a *jet*:
a row holding a value and then its derivatives. Results are jets too.
"""

from collections.abc import Iterator

import sympy as sp

from kinest_models import sensing
from kinest_models.compiler.functions import Function
from kinest_models.symbolic import Expr, Vector, let, tangent

RESPONSE_TERMS = sensing.MU_TERMS + 3  # mu's polynomial, a, b, full scale


def jets(rows: Vector, arguments: Vector) -> Vector:
    values = [tangent(rows[i, 0], rows[i, 1:], arguments) for i in range(rows.rows)]
    return let("known", sp.Matrix(values))


def _jets(f: Function, name: str, rows: int, arguments: Vector) -> Vector:
    return jets(f.array(name, rows, 1 + len(arguments)), arguments)


def _sources() -> Iterator[Function]:
    f = Function("axial_plane", "Radial and axial distance of a point in a coil's frame.")
    f.result("plane", sensing.axial_plane(f.array("point", 3)))
    yield f

    f = Function("dipole", "Spread and axial field of a dipole, against the plane.")
    plane = f.array("plane", 2)
    f.result("planar", sensing.dipole_field(plane[0], plane[1], f.scalar("area_m2")), plane)
    yield f

    f = Function("loop", "Spread and axial field of one turn (radius, height), against the plane.")
    plane, turn = f.array("plane", 2), f.array("turn", 2)
    f.result("planar", sensing.loop_field(plane[0], plane[1] - turn[1], turn[0]), plane)
    yield f

    f = Function("revolve", "The field from its spread and axial component, against the point.")
    point = f.array("point", 3)
    spread, axial = _jets(f, "planar", 2, sensing.axial_plane(point))
    f.result("field", sensing.revolve(point, spread, axial), point)
    yield f

    for name, slopes in (("segment", True), ("segment_value", False)):
        f = Function(name, "The field of a straight wire" + ", against the point" * slopes + ".")
        point = f.array("point", 3)
        field = sensing.segment_field(point, f.array("start", 3), f.array("end", 3))
        f.result("field", field, point if slopes else ())
        yield f


def _tables() -> Iterator[Function]:
    f = Function("table_place", "Where a point lies in a table, and the unit of its entries.")
    rho, z = f.array("plane", 2)
    f.result("place", sensing.table_coordinates(rho, z, f.scalar("bend_m")))
    f.result("unit", sensing.table_unit(rho, z))
    yield f

    f = Function("cubic", "Interpolation weights, against the fraction across the cell.")
    t = f.scalar("fraction")
    f.result("weights", sensing.cubic_weights(t), [t])
    yield f

    f = Function("cubic_value", "Interpolation weights.")
    f.result("weights", sensing.cubic_weights(f.scalar("fraction")))
    yield f

    f = Function("table_field", "The field from interpolated entries, against the point.")
    point = f.array("point", 3)
    rho, z = sensing.axial_plane(point)
    entries = _jets(f, "entries", 2, sensing.table_coordinates(rho, z, f.scalar("bend_m")))
    spread, axial = let("planar", entries.multiply_elementwise(sensing.table_unit(rho, z)))
    f.result("field", sensing.revolve(point, spread, axial), point)
    yield f

    f = Function("table_value", "The field from interpolated entries and their unit.")
    point = f.array("point", 3)
    spread, axial = let("planar", f.array("entries", 2).multiply_elementwise(f.array("unit", 2)))
    f.result("field", sensing.revolve(point, spread, axial))
    yield f


def _warps() -> Iterator[Function]:
    f = Function("knot", "A knot's thin-plate function and its cover, against the plane.")
    plane = f.array("plane", 2)
    offset = let("offset", (plane - f.array("knot", 2)) / f.scalar("reach_m"))
    f.result("terms", [sensing.thin_plate(offset), sensing.knot_cover(offset)], plane)
    yield f

    f = Function("fade", "A spline's value, faded where it has no data, against the plane.")
    plane = f.change("plane", 2)
    value, cover = _jets(f, "value", 1, plane)[0], _jets(f, "cover", 1, plane)[0]
    f.result("faded", [value * sensing.fade(cover)], plane)
    yield f

    f = Function("warp", "The field warped in direction and amplitude, against the point.")
    point = f.array("point", 3)
    field = _jets(f, "plain", 3, point)
    direction, amplitude = _jets(f, "warps", 2, sensing.axial_plane(point))
    f.result("field", sensing.warp(point, field, direction, amplitude), point)
    yield f


def _metal() -> Iterator[Function]:
    for name, slopes in (("source", True), ("source_value", False)):
        comment = "The field of a unit charge" + (", against the point." if slopes else ".")
        f = Function(name, comment)
        point = f.array("point", 3)
        field = sensing.source_field(let("offset", point - f.array("source", 3)))
        f.result("field", field, point if slopes else ())
        yield f

    f = Function("box_fade", "How much of the metal's field counts, against the point.")
    point = f.array("point", 3)
    place = in_coil_frame(point, f.array("center", 3), f.array("frame", 3, 3), 1)
    f.result("share", [sensing.box_fade(place, f.array("half_m", 3), f.scalar("fade_m"))], point)
    yield f

    f = Function("add_metal", "A field with a share of the metal's added, against the point.")
    point = f.change("point", 3)
    plain, metal = _jets(f, "plain", 3, point), _jets(f, "metal", 3, point)
    f.result("field", plain + metal * _jets(f, "share", 1, point)[0], point)
    yield f

    f = Function("squeeze", "A lattice's coordinate along one axis.")
    f.result("coordinate", [sensing.squeezed(f.scalar("distance_m"), f.scalar("squeeze_per_m"))])
    yield f


def response(kind: str, field_v: Vector, axis: Vector, terms: Vector) -> Expr:
    if kind == "ideal":
        return sensing.ideal_response(field_v, axis)
    a, b, full_scale_v = terms[sensing.MU_TERMS :]
    return sensing.bion_response(field_v, axis, terms[: sensing.MU_TERMS], a, b, full_scale_v)


def in_coil_frame(position: Vector, center: Vector, frame: Vector, scale: Expr) -> Vector:
    return let("local", frame * let("offset", position - center) / scale)


def _readings(kind: str) -> Iterator[Function]:
    f = Function(f"{kind}_reading", "One coil's reading, against position and tilt about x and y.")
    attitude, frame = f.array("attitude", 3, 3), f.array("frame", 3, 3)
    move, tilt = f.change("move", 3), f.change("tilt", 2)
    point = in_coil_frame(move, sp.zeros(3, 1), frame, f.scalar("scale"))
    field_v = let("field_v", _jets(f, "field", 3, point) * f.scalar("gain"))
    axis = let("axis", frame * attitude * sp.Matrix([tilt[1], -tilt[0], 1]))
    reading = response(kind, field_v, axis, f.array("response", RESPONSE_TERMS))
    f.result("reading", [reading], [*move, *tilt])
    yield f

    f = Function(
        f"{kind}_sensitivity",
        "One coil's reading, against the coil's turn in its own frame, log scale, log gain,\n"
        " * direction warp, the receiver's mu terms, a and b, the metal's field, and a move\n"
        " * of the coil along its own axes. The metal's field stays where it is.",
    )
    point, axis = f.array("point", 3), f.array("axis", 3)
    turn, (stretch, boost, bend) = f.change("turn", 3), f.change("other", 3)
    move = f.change("move", 3)
    moved = let("moved", (point - move - turn.cross(point)) * (1 - stretch))
    field = sensing.warp(point, _jets(f, "field", 3, moved), bend, boost)
    terms, extra = f.array("response", RESPONSE_TERMS), f.array("metal", 3)
    field_v = let("field_v", (field + extra - turn.cross(extra)) * f.scalar("gain"))
    reading = response(kind, field_v, let("turned", axis - turn.cross(axis)), terms)
    f.result("reading", [reading], [*turn, stretch, boost, bend, *terms[:-1], *extra, *move])
    yield f


def _receiver() -> Iterator[Function]:
    f = Function("coil_point", "A position in a coil's frame, at the coil's nominal size.")
    position, center = f.array("position", 3), f.array("center", 3)
    f.result("point", in_coil_frame(position, center, f.array("frame", 3, 3), f.scalar("scale")))
    yield f

    yield from _readings("ideal")
    yield from _readings("bion")

    f = Function("bion_lobe", "The response as an unwarped cosine: its middle, and swing over |B|.")
    high_v = sensing.magnitude(f.array("field_v", 3))
    terms = f.array("response", RESPONSE_TERMS)
    middle, swing = sensing.bion_lobe(high_v, terms[: sensing.MU_TERMS], terms[-1])
    f.result("lobe", [middle, swing / high_v])
    yield f

    f = Function("mounted", "The pose of one of the receiver's coils.")
    position, attitude = f.array("position", 3), f.array("attitude", 3, 3)
    f.result("place", position + attitude * f.array("offset_m", 3))
    f.result("turned", attitude * f.array("mount", 3, 3))
    yield f

    f = Function("unmounted", "A reading of one of the receiver's coils, against the whole's pose.")
    move, turn = f.change("move", 3), f.change("turn", 3)
    own_move = move + f.array("attitude", 3, 3) * turn.cross(f.array("offset_m", 3))
    own_tilt = (f.array("mount", 3, 3).T * turn)[:2]
    f.result("reading", _jets(f, "own", 1, sp.Matrix([*own_move, *own_tilt])), [*move, *turn])
    yield f

    f = Function("gravity", "The accelerometer at rest, against turns about the implant's axes.")
    up, turn = f.array("attitude", 3, 3)[2, :].T, f.change("turn", 3)
    matrix, offset_g = f.array("matrix", 2, 3), f.array("offset_g", 2)
    f.result("reading", sensing.accelerometer(up - turn.cross(up), matrix, offset_g), turn)
    yield f

    f = Function("variance", "A reading's variance.")
    variances = f.array("variances", 3)
    variance = sensing.reading_variance(variances, f.scalar("reading_v"), f.array("per_radian", 2))
    f.result("variance", [variance])
    yield f


def functions() -> Iterator[Function]:
    yield from _sources()
    yield from _tables()
    yield from _warps()
    yield from _metal()
    yield from _receiver()
