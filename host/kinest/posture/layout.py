"""Names for the columns of posture's arrays, and for the arrays of C structures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kinest.arrays import Floats

# A frame's channels: a reading of each coil, and then the accelerometer's x and y.
GRAVITY_AXES = 2
COILS, GRAVITY = slice(None, -GRAVITY_AXES), slice(-GRAVITY_AXES, None)

# A small change of pose: a move along the rig's x, y and z, and then a turn about the receiver's
# own. The first two of those turns tilt its axis, and the last is its roll.
POSE_TERMS = 6
MOVE_TERMS, TURN_TERMS, TILT_TERMS = slice(0, 3), slice(3, 6), slice(3, 5)

# A table of poses, as for Poses.of_columns. The sigmas are in metres and in degrees.
POSE_COLUMNS = 9
POSITION, QUATERNION, SIGMA_POSITION, SIGMA_ANGLE = slice(0, 3), slice(3, 7), 7, 8
SIGMAS = slice(SIGMA_POSITION, SIGMA_ANGLE + 1)

# NumPy arrays whose elements are the C structures of cext/posture.
PoseArray: TypeAlias = NDArray[Any]  # kin_pose: position_m, and attitude as nine numbers
ReadingArray: TypeAlias = NDArray[Any]  # kin_reading: value, slope against the pose, and variance
SolutionArray: TypeAlias = NDArray[Any]  # kin_solution


def attitudes(poses: PoseArray) -> Floats:
    """For each pose, the 3 x 3 matrix that turns receiver vectors into rig vectors."""
    return np.asarray(poses["attitude"].reshape(-1, 3, 3))


def receiver_axes(poses: PoseArray) -> Floats:
    """For each pose, where the receiver's +z points."""
    return attitudes(poses)[:, :, 2]
