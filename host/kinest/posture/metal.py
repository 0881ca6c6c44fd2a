"""The field of fixed metal: charges around the calibrated region, as each coil sees them."""

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats
from kinest.filters.c_types import CData
from kinest.posture.calibration import Metal
from kinest_cext import ffi, lib, pointer


class LocalMetal:
    """Owns the kin_metal of one coil, in the frame of that coil at this place, turn and scale."""

    def __init__(
        self, metal: Metal, index: int, center_m: Floats, rotation: Rotation, scale: float = 1.0
    ) -> None:
        low_m, high_m = np.array(metal.region.min_m), np.array(metal.region.max_m)
        sources_m = np.ascontiguousarray(rotation.inv().apply(metal.sources_m - center_m) / scale)
        self._alive = [pointer(sources_m), pointer(np.array(metal.strengths[index]) / scale**2)]
        self.c: CData = ffi.new("kin_metal *")
        self.c.sources = len(sources_m)
        self.c.sources_m, self.c.strengths = self._alive
        self.c.center_m = (rotation.inv().apply((low_m + high_m) / 2 - center_m) / scale).tolist()
        self.c.frame = rotation.as_matrix().ravel().tolist()
        self.c.half_m = ((high_m - low_m) / 2 / scale).tolist()
        self.c.fade_m = metal.fade_m / scale


def source_fields(metal: CData, points_m: Floats) -> Floats:
    """Per point and source of a kin_metal: its faded field at unit strength."""
    points_m = np.ascontiguousarray(points_m, dtype=float)
    fields = np.empty((len(points_m), metal.sources, 3))
    lib.kin_metal_terms(ffi.addressof(metal), len(points_m), pointer(points_m), pointer(fields))
    return fields
