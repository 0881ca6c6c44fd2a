"""The tracker's results as poses with words."""

import numpy as np

from kinest.arrays import Flags, Floats, Texts
from kinest.posture.calibration import Calibration
from kinest.posture.drift import DRIFTED
from kinest.posture.records import NO_ROLL, quaternion_of, rotation_of
from kinest.posture.solve import FAR_FROM_CALIBRATED, uncharted, without_roll
from kinest.posture.tracking.structs import Results
from kinest_cext import lib

STATUSES = {
    lib.TRACK_OK: "ok",
    lib.TRACK_DEGRADED: "degraded",
    lib.TRACK_AMBIGUOUS: "ambiguous",
    lib.TRACK_COASTING: "coasting",
    lib.TRACK_LOST: "lost",
}
REASONS = {
    lib.TRACK_SEARCHING: "searching",
    lib.TRACK_TOO_FEW: "fewer than {fewest} usable coil readings",
    lib.TRACK_DISTURBED: "the coils disagree: metal nearby, or a jump",
    lib.TRACK_POOR_FIT: "the readings fit poorly: metal nearby, or the rig has moved",
    lib.TRACK_IMPACT: "impact: the accelerometer is ignored",
    lib.TRACK_UNEVEN: "uneven time step",
    lib.TRACK_SETTLING: "settling",
    lib.TRACK_RIVAL: "another pose may fit as well",
    lib.TRACK_WEAK: "weak signals: may be 2 cm out",
    lib.TRACK_OUTSIDE: "left the workspace",
    lib.TRACK_NO_GRAVITY: "missing an accelerometer reading",
    lib.TRACK_RELEARNING: "learning the drift",
    lib.TRACK_DRIFTED: DRIFTED,
}


def add_reason(results: Results, rows: Flags, reason: int, status: int) -> None:
    """Gives those of the rows that have a pose this reason, and at best this status."""
    rows = rows & (results["status"] != lib.TRACK_LOST)
    results["reasons"][rows] |= reason
    results["status"][rows] = np.maximum(results["status"][rows], status)


def numbers_of(results: Results, *, has_roll: bool) -> Floats:
    """Columns of position, quaternion and the two sigmas; NaN where the pose is lost."""
    numbers = np.full((len(results), 9), np.nan)
    found = results["status"] != lib.TRACK_LOST
    quaternion = results["quaternion"][found]
    if not has_roll and found.any():
        quaternion = quaternion_of(without_roll(rotation_of(quaternion).apply([0, 0, 1])))
    numbers[found, :3] = results["position_m"][found]
    numbers[found, 3:7] = np.where(quaternion[:, :1] < 0, -quaternion, quaternion)
    numbers[found, 7] = np.sqrt(results["position_variance"][found])
    numbers[found, 8] = np.degrees(np.sqrt(results["angle_variance"][found]))
    return numbers


def words_of(calibration: Calibration | None, results: Results, *, has_roll: bool) -> Texts:
    """Status and reason per frame. Each distinct case is worded once."""
    found = results["status"] != lib.TRACK_LOST
    beyond = found & (calibration is not None and uncharted(calibration, results["position_m"]))
    coil_names = calibration.rig.names if calibration else [f"c{i + 1}" for i in range(32)]
    fewest = calibration.rig.fewest_readings if calibration else lib.KIN_FEWEST_COILS
    cases = np.column_stack(
        [results[n] for n in ("status", "reasons", "missing", "rejected")] + [beyond]
    )
    distinct, inverse = np.unique(cases, axis=0, return_inverse=True)
    worded = []
    for status, reasons, missing, rejected, far in distinct.tolist():
        words = [text.format(fewest=fewest) for bit, text in REASONS.items() if reasons & bit]
        for verb, coils in (("missing", missing), ("rejected", rejected)):
            names = [name for i, name in enumerate(coil_names) if coils >> i & 1]
            if names:
                words.append(f"{verb} {' '.join(names)}")
        if far:
            words.append(FAR_FROM_CALIBRATED)
        if not has_roll and status != lib.TRACK_LOST:
            words.append(NO_ROLL)
        shown = lib.TRACK_DEGRADED if far and status == lib.TRACK_OK else status
        worded.append((STATUSES[shown], "; ".join(words)))
    return np.array(worded, dtype=object)[inverse.ravel()]
