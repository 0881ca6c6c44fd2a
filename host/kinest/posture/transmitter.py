"""One coil's field in its own frame: the C structure, its warps and its table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats
from kinest.filters.c_types import CData
from kinest.posture.calibration import Warp
from kinest.posture.metal import LocalMetal
from kinest.posture.winding import Winding
from kinest_cext import ffi, lib, pointer

# A table is refined until it is this close to what it stands for, relative to the field.
PLAIN_TOLERANCE = 1e-5
WARPED_TOLERANCE = 3e-4
# Tables begin this many coil radii from the centre; nearer, the field is computed directly.
CLEARANCE = 1.3
TABLE_CELLS = ((24, 32), (48, 64), (96, 128), (192, 256))
AZIMUTHS = 12


@dataclass(frozen=True, eq=False)
class FieldTable:
    """The fields of kin_table."""

    low: Floats
    high: Floats
    bend_m: float
    entries: Floats
    holds_warp: bool


def _spline(knots_m: Floats, reach_m: float, weights: Floats, alive: list[CData]) -> dict[str, Any]:
    """The fields of a kin_spline. What they point to is added to `alive`, which must outlive it."""
    alive += [pointer(np.ascontiguousarray(array, dtype=float)) for array in (knots_m, weights)]
    return {
        "knots": len(knots_m),
        "columns": weights.shape[1],
        "reach_m": reach_m,
        "knots_m": alive[-2],
        "weights": alive[-1],
    }


def spline_values(knots_m: Floats, reach_m: float, weights: Floats, planes_m: Floats) -> Floats:
    """Each column of weights as a faded thin-plate spline, at points of the axial plane."""
    if weights.shape[1] > lib.KIN_MOST_COLUMNS or len(weights) != len(knots_m) + 3:
        raise ValueError(f"weights of shape {weights.shape} do not suit {len(knots_m)} knots")
    alive: list[CData] = []
    spline = ffi.new("kin_spline *", _spline(knots_m, reach_m, weights, alive))
    jets = np.zeros((len(planes_m), weights.shape[1], 3))
    planes_m = np.ascontiguousarray(planes_m, dtype=float)
    lib.kin_spline_add(spline, len(planes_m), pointer(planes_m), pointer(jets))
    return jets[..., 0]


def _table_places(points_m: Floats, bend_m: float) -> tuple[Floats, Floats, Floats]:
    """For points in a coil's frame: their radial and axial distances, their coordinates in a table,
    and the units of the table's entries there.
    """
    points_m = np.ascontiguousarray(points_m, dtype=float)
    planes, places, units = np.empty((3, len(points_m), 2))
    lib.kin_table_places(bend_m, len(points_m), *map(pointer, (points_m, planes, places, units)))
    return planes, places, units


def axial_plane(points_m: Floats) -> Floats:
    """Radial and axial distance of points in a coil's frame."""
    return _table_places(points_m, 1.0)[0]


class Transmitter:
    """Owns a kin_coil and everything that it points to."""

    def __init__(
        self, winding: Winding, warps: Sequence[Warp] = (), table: FieldTable | None = None
    ) -> None:
        self.winding, self.warps = winding, warps
        self._alive: list[CData] = [pointer(np.array(winding.shape))]
        self.c: CData = ffi.new("kin_coil *")
        self.c.source = winding.source
        self.c.count = len(winding.shape)
        self.c.shape = self._alive[0]
        for i, warp in enumerate(warps):
            knots_m, weights = np.array(warp.knots_m), np.array(warp.weights)
            self.c.splines[i] = _spline(knots_m, warp.reach_m, weights, self._alive)
        if table is not None:
            cells = np.array(table.entries.shape[:2]) - 3
            self._alive.append(pointer(table.entries))
            self.c.table = {
                "cells": cells.tolist(),
                "low": table.low.tolist(),
                "cells_per_unit": (cells / (table.high - table.low)).tolist(),
                "bend_m": table.bend_m,
                "holds_warp": table.holds_warp,
                "entries": self._alive[-1],
            }

    def add_metal(self, metal: LocalMetal) -> None:
        self._alive.append(metal)
        self.c.metal = metal.c[0]

    def jets(self, points_m: Floats) -> Floats:
        """Per point and component: the field, then its gradient."""
        points_m = np.ascontiguousarray(points_m, dtype=float).reshape(-1, 3)
        jets = np.empty((len(points_m), 3, 4))
        lib.kin_fields(self.c, len(points_m), pointer(points_m), pointer(jets))
        return jets

    def field(self, points_m: Floats) -> Floats:
        """At points in the coil's own frame, in that frame."""
        return self.jets(points_m)[..., 0]


def _points_at(first: Floats, second: Floats, bend_m: float) -> Floats:
    """The points at a grid of table coordinates."""
    r = 1 / first[:, None] - bend_m
    # Just off the axis, where the radial field over the radial distance is still defined.
    sine = np.maximum((1 - second**2) / (1 + second**2), 1e-5)
    cosine = np.copysign(np.sqrt(1 - sine**2), second)
    return np.stack([r * sine, 0 * r * sine, r * cosine], axis=-1).reshape(-1, 3)


def _mean_about_axis(source: Transmitter, points_m: Floats) -> Floats:
    """The part of the field that has axial symmetry, at points of the plane y = 0."""
    count = AZIMUTHS if source.winding.source == lib.KIN_POLYLINE else 1
    fields = []
    for k in range(count):
        turn = Rotation.from_rotvec([0, 0, 2 * np.pi * k / count]).as_matrix()
        fields.append(source.field(points_m @ turn.T) @ turn)
    return np.asarray(np.mean(fields, axis=0))


def tabulate(source: Transmitter, outline: FieldTable, cells: tuple[int, int]) -> FieldTable:
    """The source's field as B-spline coefficients over the outline's span."""
    steps = (outline.high - outline.low) / cells
    knots = [outline.low[i] + steps[i] * np.arange(-3, n + 4) for i, n in enumerate(cells)]
    # Two more samples than cell edges, since a cubic has two more coefficients.
    sites = [np.sort(np.r_[t[3:-3], t[3:5].mean(), t[-5:-3].mean()]) for t in knots]
    points_m = _points_at(sites[0], sites[1], outline.bend_m)
    field = _mean_about_axis(source, points_m)
    (radial, _, axial), radial_m = field.T, points_m[:, 0]
    planar = np.column_stack([radial / radial_m, axial])
    entries = (planar / _table_places(points_m, outline.bend_m)[2]).reshape(-1, len(sites[1]), 2)
    for axis in (1, 0):
        fitted = make_interp_spline(sites[axis], entries, t=knots[axis], axis=axis)
        entries = np.moveaxis(fitted.c, 0, axis)
    return replace(outline, entries=np.ascontiguousarray(entries))


def _outline(near_m: float, far_m: float, lowest: float, *, holds_warp: bool) -> FieldTable:
    """A table's span, with no entries yet. Its first coordinate is 1 / (distance + `bend_m`), and
    its second runs from -1 on the axis below the coil to 1 above it.
    """
    bend_m = float(np.sqrt(near_m * far_m)) / 2
    low, high = np.array([1 / (far_m + bend_m), lowest]), np.array([1 / (near_m + bend_m), 1.0])
    return FieldTable(low, high, bend_m, np.empty(0), holds_warp)


def _refined(source: Transmitter, outline: FieldTable, checks_m: Floats) -> FieldTable | None:
    """The coarsest table that is within tolerance at the check points, if any is."""
    exact = source.field(checks_m)
    tolerance = WARPED_TOLERANCE if outline.holds_warp else PLAIN_TOLERANCE
    for cells in TABLE_CELLS:
        table = tabulate(source, outline, cells)
        error = Transmitter(source.winding, source.warps, table).field(checks_m) - exact
        if (np.linalg.norm(error, axis=1) <= tolerance * np.linalg.norm(exact, axis=1)).all():
            return table
    return None


@lru_cache(maxsize=64)
def plain_table(winding: Winding, far_m: float) -> FieldTable | None:
    """The unwarped field from just outside the wire to `far_m`, where a table saves time."""
    near_m = CLEARANCE * winding.extent_m
    if winding.source != lib.KIN_LOOPS or far_m < 1.5 * near_m:
        return None
    outline = _outline(near_m, far_m, -1.0, holds_warp=False)
    # Crowded towards the wire, where the field bends most.
    first = outline.high[0] - (outline.high[0] - outline.low[0]) * np.linspace(0.01, 0.99, 30) ** 2
    checks_m = _points_at(first, np.linspace(-0.999, 0.999, 61), outline.bend_m)
    return _refined(Transmitter(winding), outline, checks_m)


def outline_around(winding: Winding, points_m: Floats) -> FieldTable:
    """The span of a warped table that covers the points, short of the wire."""
    distance_m = np.linalg.norm(points_m, axis=1)
    clear_m = CLEARANCE * winding.extent_m if winding.source != lib.KIN_DIPOLE else 0.02
    near_m = max(0.95 * distance_m.min(), clear_m)
    lowest = max(_table_places(points_m, 1.0)[1][:, 1].min() - 0.05, -1.0)
    return _outline(near_m, max(1.02 * distance_m.max(), 1.5 * near_m), lowest, holds_warp=True)


def warped_table(
    winding: Winding, warps: Sequence[Warp], plain: FieldTable | None, points_m: Floats
) -> FieldTable | None:
    """A table with the warps in it, checked at the given points; else the plain one."""
    if winding.source == lib.KIN_POLYLINE or not warps:
        return plain
    source = Transmitter(winding, warps, plain)
    return _refined(source, outline_around(winding, points_m), points_m) or plain
