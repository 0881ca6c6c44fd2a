"""Corrects tracked poses with what later frames showed."""

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.filters.smoother import backward_terms, run_back
from kinest.posture.calibration import Implant
from kinest.posture.model import mounting
from kinest.posture.records import quaternion_of, rotation_of
from kinest.posture.tracking.structs import History, Results
from kinest_cext import lib

# The tracker's error state; see cext/tracker/track_state.h.
STATES, MOVES, TILTS, ROLL = 15, [6, 9, 12], [2, 4], 0
UNKNOWN_ROLL_RAD2 = np.pi**2 / 3


def smooth(results: Results, history: History, implant: Implant, *, has_roll: bool) -> None:
    """Changes the results in place. Each unbroken run of the filter is smoothed by itself."""
    found = results["status"] != lib.TRACK_LOST
    starts = np.flatnonzero(~found | (history["continues"] == 0))
    for rows in np.split(np.arange(len(results)), starts):
        if len(rows) < 2 or not found[rows[0]]:
            continue
        linear = history["rows"][rows[1:]].reshape(len(rows) - 1, STATES, -1)
        terms = backward_terms(*np.split(linear, [STATES, 2 * STATES], axis=-1))
        filtered = history["covariance"][rows].reshape(-1, STATES, STATES)
        # Measured from the filtered state, a prediction lies at minus the correction.
        nothing = np.zeros((len(rows), STATES))
        errors, smoothed = run_back(
            nothing, -history["correction"][rows[1:]], terms, nothing[0], filtered[-1]
        )
        before, after = (np.einsum("tii->ti", c).copy() for c in (filtered, smoothed))
        for variances in (before, after):
            variances[:, ROLL] = np.minimum(variances[:, ROLL], UNKNOWN_ROLL_RAD2) * has_roll
        # The filter holds a roll that it cannot see, which its covariance does not know.
        errors[:, ROLL] *= has_roll & (after[:, ROLL] < 0.25)
        turn_rad = errors[:, [*TILTS, ROLL]]
        turn = Rotation.from_rotvec(mounting(implant).apply(turn_rad) if has_roll else turn_rad)
        old = rotation_of(results["quaternion"][rows])
        offset_m = np.multiply(implant.offset_m, (has_roll, has_roll, 1))
        moved_m = errors[:, MOVES] + old.apply(offset_m) - (old * turn).apply(offset_m)
        results["position_m"][rows] += moved_m
        results["quaternion"][rows] = quaternion_of(old * turn)
        results["position_variance"][rows] += (after - before)[:, MOVES].sum(axis=1)
        results["angle_variance"][rows] += (after - before)[:, [*TILTS, ROLL]].sum(axis=1)
