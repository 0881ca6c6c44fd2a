"""Each coil's field in whole numbers, within a board's flash.

A table over the coil's axial plane holds the part that is the same all round the axis. A lattice
over the workspace holds the rest, if there is any: a polyline's corners, and fixed metal.
"""

from dataclasses import dataclass, replace

import numpy as np

from kinest.arrays import Floats, rms
from kinest.errors import InputError
from kinest.posture.model import SensingModel, built_placement, workspace_grid
from kinest.posture.rig import Workspace
from kinest.posture.tracking.lattice import LARGEST_ENTRY, Lattice
from kinest.posture.transmitter import FieldTable, Transmitter, outline_around, tabulate
from kinest_cext import lib

# The finer table is used where the coarser is not good, and there is room.
TABLE_CELLS = ((24, 32), (36, 46))
# Errors are judged against the coil's noise together with this share of its field.
FIELD_SHARE, GOOD_TABLE = 3e-3, 0.05
# The tracker allows for an RMS error of up to this share of the field.
USABLE_ERROR = 0.01
MOST_NODES = 1000
# A polyline's lattice has small cells within one of these multiples of its radius.
SQUEEZES = (1.5, 3.0, 6.0)
# How much less the margin around the workspace counts in a lattice's fit.
MARGIN_SLACK = 5.0


@dataclass(frozen=True, eq=False)
class PackedField:
    table: FieldTable
    unit: Floats  # of the table's two components
    lattice: Lattice | None  # in volts, along the coil's own axes
    error: float  # RMS, relative and per axis


class _Coil:
    """One coil's exact field in volts, at positions in the rig and along its own axes."""

    def __init__(self, model: SensingModel, index: int, box: Workspace) -> None:
        calibration = model.calibration
        self.fit, self.source = calibration.coils[index], model.transmitters[index]
        self.center_m, self.rotation = built_placement(calibration.rig.coil[index], self.fit)
        self.outline = outline_around(self.source.winding, self.local_m(workspace_grid(box, 15)))

    def local_m(self, position_m: Floats) -> Floats:
        return np.asarray(self.rotation.inv().apply(position_m - self.center_m) / self.fit.scale)

    def clear_of_wire(self, position_m: Floats) -> Floats:
        """Those of the positions that the table covers. Nearer, the coil is not read."""
        nearest_m = 1 / self.outline.high[0] - self.outline.bend_m
        return np.asarray(position_m[np.linalg.norm(self.local_m(position_m), axis=1) > nearest_m])

    def exact_v(self, position_m: Floats) -> Floats:
        return self.fit.gain * self.source.jets(self.local_m(position_m))[..., 0]

    def tabled_v(self, table: FieldTable, position_m: Floats) -> Floats:
        source = Transmitter(self.source.winding, self.source.warps, table)
        return self.fit.gain * source.jets(self.local_m(position_m))[..., 0]

    def tolerable_v(self, field_v: Floats) -> Floats:
        return np.asarray(np.hypot(self.fit.noise_v, FIELD_SHARE * np.linalg.norm(field_v, axis=1)))

    def table(self, cells: tuple[int, int]) -> PackedField:
        table = tabulate(Transmitter(self.source.winding, self.source.warps), self.outline, cells)
        unit = np.abs(table.entries).max(axis=(0, 1)) / LARGEST_ENTRY
        table.entries[...] = np.round(table.entries / unit) * unit
        return PackedField(table, unit, None, 0.0)

    def with_lattice(self, packed: PackedField, empty: Lattice, space: Workspace) -> PackedField:
        position_m = self.clear_of_wire(empty.sample_positions_m())
        exact_v = self.exact_v(position_m)
        slack = np.where(space.distance_m(position_m) > 0, MARGIN_SLACK, 1)
        rest_v = exact_v - self.tabled_v(packed.table, position_m)
        lattice = empty.fitted(position_m, rest_v, slack * self.tolerable_v(exact_v))
        return replace(packed, lattice=lattice)


def _packed(model: SensingModel, index: int, box: Workspace, room: int) -> PackedField:
    coil, space = _Coil(model, index, box), model.calibration.rig.workspace
    checks_m = coil.clear_of_wire(workspace_grid(space, 15))
    if not len(checks_m):
        raise InputError("the workspace lies within its windings")
    exact_v = coil.exact_v(checks_m)

    def judged(packed: PackedField) -> tuple[PackedField, float]:
        """With its error filled in, and its worst error over the tolerable one."""
        apart_v = coil.tabled_v(packed.table, checks_m) - exact_v
        if packed.lattice is not None:
            apart_v += packed.lattice.at(checks_m)
        errors = np.linalg.norm(apart_v, axis=1) / coil.tolerable_v(exact_v)
        return replace(packed, error=FIELD_SHARE * rms(errors) / np.sqrt(3)), float(errors.max())

    coarse = coil.table(TABLE_CELLS[0])
    polyline = coil.source.winding.source == lib.KIN_POLYLINE
    if not polyline and model.calibration.metal is None:
        packed, worst = judged(coarse)
        fine_bytes = 4 * np.prod(np.add(TABLE_CELLS[1], 3))
        if worst > GOOD_TABLE and fine_bytes <= room:
            packed, _ = judged(coil.table(TABLE_CELLS[1]))
        return packed
    nodes = min((room - 2 * coarse.table.entries.size - 2) // 6, MOST_NODES)
    lattices = [Lattice.over(box, nodes)]
    if polyline:
        radius_m = coil.source.winding.extent_m
        lattices += [Lattice.over(box, nodes, coil.center_m, 1 / (k * radius_m)) for k in SQUEEZES]
    choices = [judged(coil.with_lattice(coarse, lattice, space))[0] for lattice in lattices]
    return min(choices, key=lambda packed: packed.error)


def packed_fields(model: SensingModel, box: Workspace, room: int) -> list[PackedField]:
    """Each coil's field over the box, in at most `room` bytes."""
    fields = []
    for index, name in enumerate(model.calibration.rig.names):
        try:
            fields.append(_packed(model, index, box, room))
            if fields[-1].error > USABLE_ERROR:
                raise InputError("its field is too intricate")
        except InputError as error:
            raise InputError(
                f"the fixed-point tables cannot hold coil {name}: {error}; "
                "use --arith float or --smooth"
            ) from None
    return fields
