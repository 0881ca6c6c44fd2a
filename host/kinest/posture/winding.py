"""A coil's wire in its own frame, and where that frame lies in the rig."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats
from kinest.posture.rig import PolylineCoil, Rig, RoundCoil
from kinest_cext import lib


@dataclass(frozen=True)
class Winding:
    """The `source` and `shape` of a kin_coil. Coils of one design have equal windings."""

    source: int
    shape: tuple[tuple[float, ...], ...]

    @property
    def extent_m(self) -> float:
        """The radius of a ball that holds the wire."""
        return float(np.linalg.norm(self.shape, axis=1).max())


def turns_of(coil: RoundCoil) -> Floats:
    """Radius and height of each turn. Turns left over go to the inner layers."""
    turns = []
    each, left_over = divmod(coil.turns, coil.layers)
    for layer in range(coil.layers):
        count = each + 1 if layer < left_over else each
        radius_m = coil.radius_m + layer * coil.pitch_m
        turns += [(radius_m, (k - (count - 1) / 2) * coil.pitch_m) for k in range(count)]
    return np.array(turns)


def placement(coil: RoundCoil | PolylineCoil) -> tuple[Floats, Rotation]:
    """The coil's centre, and the rotation from its own frame to the rig's."""
    if isinstance(coil, RoundCoil):
        center_m, axis = np.array(coil.center_m), np.array(coil.axis)
    else:
        vertices = np.array(coil.vertices_m)
        lengths = np.linalg.norm(np.diff(vertices, axis=0), axis=1)
        center_m = np.average((vertices[1:] + vertices[:-1]) / 2, axis=0, weights=lengths)
        around = vertices - center_m
        axis = np.cross(around[:-1], around[1:]).sum(axis=0)
        if np.linalg.norm(axis) < 1e-9 * lengths.sum() ** 2:  # a figure of eight has no moment
            axis = np.linalg.svd(around, full_matrices=False)[2][2]
    return center_m, Rotation.align_vectors([axis], [[0, 0, 1]])[0]


def in_coil_frames(rig: Rig, position_m: Floats) -> list[Floats]:
    """The positions as each coil of the drawing sees them."""
    frames = map(placement, rig.coil)
    return [rotation.inv().apply(position_m - center_m) for center_m, rotation in frames]


def winding(coil: RoundCoil | PolylineCoil) -> Winding:
    shape: Floats
    if isinstance(coil, PolylineCoil):
        center_m, rotation = placement(coil)
        source, shape = lib.KIN_POLYLINE, rotation.inv().apply(coil.vertices_m - center_m)
    elif coil.model == "dipole":
        source, shape = lib.KIN_DIPOLE, np.pi * np.array([[np.sum(turns_of(coil)[:, 0] ** 2)]])
    else:
        source, shape = lib.KIN_LOOPS, turns_of(coil)
    return Winding(source, tuple(map(tuple, shape.tolist())))


def outline(coil: RoundCoil | PolylineCoil) -> Floats:
    """The wire's path in the coil's own frame, for drawing."""
    if isinstance(coil, PolylineCoil):
        return np.array(winding(coil).shape)
    angle = np.linspace(0, 2 * np.pi, 49)
    return np.asarray(coil.radius_m * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]))
