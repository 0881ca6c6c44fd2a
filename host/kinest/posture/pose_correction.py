"""Corrects what error is left as a smooth function of the pose, for a receiver that sees roll."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats, Ints, rms
from kinest.posture.calibration import Implant
from kinest.posture.layout import MOVE_TERMS, POSE_TERMS, POSITION, QUATERNION, SIGMAS, TURN_TERMS
from kinest.posture.records import quaternion_of, rotation_of
from kinest.posture.rig import Workspace

# Each term is a product of two of (1, x, y, z), times one or an entry of the rotation matrix.
PRODUCTS = list(combinations_with_replacement(range(4), 2))
TURN_FACTORS = 10
# For each term: its degree in the position, and whether it depends on the rotation.
DEGREES = np.repeat(np.count_nonzero(PRODUCTS, axis=1), TURN_FACTORS)
TURNING = np.tile(np.arange(TURN_FACTORS) > 0, len(PRODUCTS))
# Cross-validation chooses the ridge, and how much less each degree counts in terms that turn.
RIDGES, DECAYS = 10.0 ** np.arange(-2, 3), (0.0, 0.1, 0.3, 1.0)
# A correction is kept if it leaves at most this share of the held-out error.
MOST_RESIDUAL_SHARE = 0.9
FOLDS = 10


def terms(space: Workspace, position_m: Floats, rotation: Rotation) -> Floats:
    """Per pose, the terms of the correction. Positions are held within the box."""
    low_m, high_m = np.array(space.min_m), np.array(space.max_m)
    ones = np.ones((len(position_m), 1))
    place = np.hstack([ones, np.clip((2 * position_m - low_m - high_m) / (high_m - low_m), -1, 1)])
    products = np.column_stack([place[:, i] * place[:, j] for i, j in PRODUCTS])
    turn = np.hstack([ones, rotation.as_matrix().reshape(-1, 9)])
    return np.asarray((products[:, :, None] * turn[:, None, :]).reshape(len(place), -1))


def corrected(
    space: Workspace, weights: Floats, position_m: Floats, quaternion: Floats
) -> tuple[Floats, Floats]:
    rotation = rotation_of(quaternion)
    change = terms(space, position_m, rotation) @ weights
    move_m, turn_rad = np.hsplit(change, 2)
    return position_m + move_m, quaternion_of(Rotation.from_rotvec(turn_rad) * rotation)


def correct(space: Workspace, implant: Implant, numbers: Floats) -> None:
    """Applies the implant's correction, if it has one, to columns of pose and sigmas."""
    rows = ~np.isnan(numbers[:, 0])
    if implant.pose_correction and rows.any():
        weights = np.array(implant.pose_correction)
        position_m, quaternion = numbers[rows, POSITION], numbers[rows, QUATERNION]
        position_m, quaternion = corrected(space, weights, position_m, quaternion)
        numbers[rows, POSITION], numbers[rows, QUATERNION] = position_m, quaternion
        numbers[rows, SIGMAS] *= implant.corrected_sigmas


def _ridge_fit(design: Floats, errors: Floats, ridge: float, decay: float) -> Floats:
    sizes = np.where(TURNING, decay**DEGREES, 1.0)
    scaled = design * sizes
    normal = scaled.T @ scaled + ridge * np.eye(len(sizes))
    return np.asarray(sizes[:, None] * np.linalg.solve(normal, scaled.T @ errors))


def _held_out(design: Floats, errors: Floats, folds: Ints, ridge: float, decay: float) -> Floats:
    residuals = errors.copy()
    for fold in np.unique(folds):
        held = folds == fold
        residuals[held] -= design[held] @ _ridge_fit(design[~held], errors[~held], ridge, decay)
    return residuals


def fit_correction(design: Floats, errors: Floats, places: Ints) -> Floats:
    """Weights that predict the errors (three of position, three of angle) from the terms.

    The position's and the angle's are each zero unless they help at places left out of the fit.
    """
    folds = np.unique(places, return_inverse=True)[1] % FOLDS
    weights = np.zeros((design.shape[1], POSE_TERMS))
    for part in (MOVE_TERMS, TURN_TERMS):
        residual_rms, ridge, decay = min(
            (rms(_held_out(design, errors[:, part], folds, ridge, decay)), ridge, decay)
            for ridge in RIDGES
            for decay in DECAYS
        )
        if residual_rms <= MOST_RESIDUAL_SHARE * rms(errors[:, part]):
            weights[:, part] = _ridge_fit(design, errors[:, part], ridge, decay)
    return weights
