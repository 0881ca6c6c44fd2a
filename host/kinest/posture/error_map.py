"""The calibration's own errors, from place to place."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats
from kinest.posture.calibration import Calibration
from kinest.posture.elimination import pose_gain, pose_variances
from kinest.posture.layout import COILS, POSE_TERMS, PoseArray
from kinest.posture.model import SensingModel, pose_array

# Errors at a place are means over these turns of the receiver.
TURNS = Rotation.from_rotvec([0.3, 0.5, 0.2]) * Rotation.create_group("T")


def in_every_turn(position_m: Floats) -> PoseArray:
    """The receiver at each position, in each of TURNS."""
    turns = Rotation.concatenate([TURNS] * len(position_m))
    return pose_array(np.repeat(position_m, len(TURNS), axis=0), turns)


def mapped_errors(calibration: Calibration, position_m: Floats) -> Floats:
    """Per position, the error map's three sigmas: of the field, the position and the angle."""
    errors, space = calibration.error_map, calibration.rig.workspace
    if errors is None:
        return np.zeros((len(position_m), 3))
    share = (position_m - space.min_m) / np.subtract(space.max_m, space.min_m)
    places = np.nan_to_num(share.T) * (errors.nodes - 1)
    grids = np.reshape(
        [errors.field, errors.position_m, errors.angle_rad], (3, *[errors.nodes] * 3)
    )
    return np.column_stack([map_coordinates(g, places, order=1, mode="nearest") for g in grids])


def lasting_variances(model: SensingModel, position_m: Floats) -> tuple[Floats, Floats]:
    """What the model's relative errors do to the position and the angle that the coils give.

    One frame's sigma includes this, but it is the same in the next frame, so no filter removes it.
    """
    predicted = model.predict(in_every_turn(position_m))[:, COILS]
    gain = pose_gain(predicted["slope"], 1 / predicted["variance"])
    lasting = np.maximum(predicted["variance"] - model.noise_v**2, 0)
    variances = np.einsum("npc,nc->np", gain**2, lasting).reshape(-1, len(TURNS), POSE_TERMS)
    # A mean would be ruled by the few turns in which the coils see little.
    return pose_variances(np.median(variances, axis=1), has_roll=model.c.sees_roll)
