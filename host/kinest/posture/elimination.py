"""What a frame's readings say about its pose, and what is left over once the pose is free."""

import numpy as np

from kinest.arrays import Floats
from kinest.posture.layout import MOVE_TERMS, TILT_TERMS, TURN_TERMS

# The inverses of a flat prior's variances, which keep an unseen term finite.
# Knowing nothing, a position has a variance of about 1 m^2, and an angle of pi^2 / 3.
PRIOR_INFORMATION = np.diag([1, 1, 1, 0.304, 0.304, 0.304])


def pose_gain(slopes: Floats, weights: Floats) -> Floats:
    """Per frame, the matrix that takes errors of the readings to the best pose's error.

    `slopes` is per frame, reading and term of the pose; a missing reading has no weight.
    """
    weighted = np.swapaxes(slopes * weights[..., None], 1, 2)
    return np.linalg.solve(weighted @ slopes + PRIOR_INFORMATION, weighted)


def pose_variances(variances: Floats, *, has_roll: bool = True) -> tuple[Floats, Floats]:
    """Of the position and of the angle, from the variance of each of the pose's six terms."""
    angle_terms = TURN_TERMS if has_roll else TILT_TERMS
    return variances[..., MOVE_TERMS].sum(axis=-1), variances[..., angle_terms].sum(axis=-1)
