"""A low-rank thin-plate spline whose coefficients all have the same prior."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from kinest.arrays import Floats
from kinest.posture.calibration import Warp
from kinest.posture.transmitter import spline_values

# In units of the largest distance from a data point to a knot: the spline counts fully out to
# about 1.8 of them from the knots, and not at all beyond 4.
REACH = 4.0
LEAST_REACH_M = 0.08


@dataclass(frozen=True, eq=False)
class Basis:
    knots_m: Floats
    reach_m: float
    transform: Floats  # from coefficients to a Warp's weights

    @property
    def size(self) -> int:
        return int(self.transform.shape[1])

    def at(self, planes_m: Floats) -> Floats:
        return spline_values(self.knots_m, self.reach_m, self.transform, planes_m)

    def warp(self, direction: Floats, amplitude: Floats) -> Warp:
        weights = self.transform @ np.column_stack([direction, amplitude])
        return Warp(knots_m=self.knots_m.tolist(), reach_m=self.reach_m, weights=weights.tolist())


def _spread_out(planes_m: Floats, count: int) -> tuple[Floats, float]:
    """Knots that are each as far as can be from those before, and the largest gap left."""
    chosen = [int(cdist([planes_m.mean(axis=0)], planes_m).argmin())]
    gap_m = cdist(planes_m[chosen], planes_m)[0]
    while len(chosen) < count and gap_m.max() > 0.002:
        chosen.append(int(gap_m.argmax()))
        gap_m = np.minimum(gap_m, cdist(planes_m[chosen[-1:]], planes_m)[0])
    return planes_m[chosen], float(gap_m.max())


def thin_plate_basis(planes_m: Floats, count: int) -> Basis | None:
    """The basis over some data, or None if they are too close together for one.

    With unit variance on each coefficient, the prior is the bending energy of equation (10) plus
    a plane, and the spline's RMS at the knots is about one.
    """
    knots_m, gap_m = _spread_out(planes_m, count)
    count = len(knots_m)
    if count < 5:
        return None
    reach_m = max(REACH * gap_m, LEAST_REACH_M)
    terms = spline_values(knots_m, reach_m, np.eye(count + 3), knots_m)
    kernel = terms[:, :count]

    # Knots on a line (one plane of poses above a flat coil) say nothing of the slope across it.
    middle_m = knots_m.mean(axis=0)
    _, extents, directions = np.linalg.svd(knots_m - middle_m, full_matrices=False)
    slopes = (directions / np.maximum(extents, 1e-12)[:, None])[extents > 0.05 * extents[0]].T
    plane = np.zeros((count + 3, 1 + slopes.shape[1]))
    plane[count, 0] = 1 / np.sqrt(count)
    plane[count:, 1:] = np.vstack([-middle_m @ slopes, slopes])

    # The bending modes: weights with no part along the plane, scaled to unit energy.
    free = np.linalg.qr(terms[:, count:], mode="complete")[0][:, 3:]
    energy, modes = np.linalg.eigh(free.T @ kernel @ free)
    stiff = energy > 1e-10 * energy[-1]
    bending = np.pad(free @ modes[:, stiff] / np.sqrt(energy[stiff]), ((0, 3), (0, 0)))
    bending -= plane @ (terms @ plane).T @ (terms @ bending)
    parts = [part * np.sqrt(count / 2) / np.linalg.norm(terms @ part) for part in (plane, bending)]
    return Basis(knots_m, reach_m, np.hstack(parts))
