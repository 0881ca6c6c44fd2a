"""Smooth fields with no curl and no divergence, for what fixed metal adds to a coil's."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats
from kinest.posture.calibration import Metal
from kinest.posture.metal import LocalMetal, source_fields
from kinest.posture.model import workspace_grid
from kinest.posture.rig import Rig, Workspace
from kinest.posture.transmitter import Transmitter
from kinest.posture.winding import in_coil_frames, placement, winding

SOURCES = 150
# As shares of the data's diagonal: the margin in which the correction counts in full, the width
# over which it then fades, and how far the charges stand off.
MARGIN, FADE, STANDOFF = 0.04, 0.15, 0.3
# Where each band of modes ends, smoothest first. Each band has a prior of its own.
BANDS = {"metal_broad": 15, "metal_medium": 48, "metal_fine": 99}
MOST_UNKNOWNS = 800


@dataclass(frozen=True, eq=False)
class MetalBasis:
    """The leading modes of a shell of charges. With unit variance on each of a band's
    coefficients, the band's RMS over the region is the coil's own median field there."""

    shell: Metal  # with no strength
    transform: Floats  # from coefficients to strengths
    fields: Floats  # each coil's median
    bands: dict[str, slice]

    def metal(self, coefficients: Floats) -> Metal:
        """From one row of coefficients per coil."""
        strengths = self.fields[:, None] * coefficients @ self.transform.T
        return self.shell.model_copy(update={"strengths": tuple(map(tuple, strengths.tolist()))})


def _shell(region: Workspace, standoff_m: float) -> Floats:
    """Points spread evenly over the surface that lies this far from the box."""
    count = 20 * SOURCES
    # Rays through a Fibonacci lattice on the sphere.
    height = 1 - (2 * np.arange(count) + 1) / count
    around = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    across = np.sqrt(1 - height**2)
    rays = np.column_stack([across * np.cos(around), across * np.sin(around), height])
    half_m = np.subtract(region.max_m, region.min_m) / 2
    far_m = np.add(region.min_m, half_m) + rays * (2 * half_m + standoff_m)
    nearest_m = np.clip(far_m, region.min_m, region.max_m)
    outwards = (far_m - nearest_m) / np.linalg.norm(far_m - nearest_m, axis=1, keepdims=True)
    points_m = nearest_m + standoff_m * outwards

    # Of those, each next source is the point furthest from all before it.
    chosen, gap_m = [0], np.full(count, np.inf)
    while len(chosen) < SOURCES:
        gap_m = np.minimum(gap_m, np.linalg.norm(points_m - points_m[chosen[-1]], axis=1))
        chosen.append(int(gap_m.argmax()))
    return np.asarray(points_m[chosen])


def metal_basis(rig: Rig, position_m: Floats) -> MetalBasis:
    """The basis over the box around these positions."""
    low_m, high_m = position_m.min(axis=0), position_m.max(axis=0)
    size_m = max(float(np.linalg.norm(high_m - low_m)), rig.workspace.diagonal_m / 3)
    region = Workspace(
        min_m=(low_m - MARGIN * size_m).tolist(), max_m=(high_m + MARGIN * size_m).tolist()
    )
    shell = Metal(
        region=region,
        fade_m=FADE * size_m,
        sources_m=_shell(region, STANDOFF * size_m).round(5).tolist(),
        strengths=((0.0,) * SOURCES,) * len(rig.coil),
    )

    # The modes are the singular vectors of the charges' fields over the region.
    points = in_coil_frames(rig, workspace_grid(region, 8))
    first = LocalMetal(shell, 0, *placement(rig.coil[0]))
    unit = source_fields(first.c[0], points[0])
    _, sizes, modes = np.linalg.svd(unit.transpose(0, 2, 1).reshape(-1, SOURCES), False)
    most = min(MOST_UNKNOWNS // len(rig.coil), len(position_m) * rig.readings_per_coil)
    bands, columns, start = {}, [], 0
    for name, end in BANDS.items():
        if start < most:
            bands[name] = band = slice(start, min(end, most))
            columns.append(modes[band].T / np.sqrt(np.sum(sizes[band] ** 2) / len(unit)))
        start = end

    fields = [
        np.median(np.linalg.norm(Transmitter(winding(coil)).field(points_m), axis=1))
        for coil, points_m in zip(rig.coil, points, strict=True)
    ]
    return MetalBasis(shell, np.hstack(columns), np.array(fields), bands)
