"""Compares poses with the truth."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from kinest.arrays import Floats, Ints, rms
from kinest.errors import InputError
from kinest.filters.signals import nearest
from kinest.posture.records import NO_ROLL, Poses, groups, rotation_of

TIME_TOLERANCE_S = 1e-5


@dataclass(frozen=True, eq=False)
class Score:
    """The errors of n poses against the ground truth.

    Attributes
    ----------
    poses
        The poses that were scored.
    truth_position_m
        The true position at each, in metres, of shape (n, 3).
    position_error_m
        The distance from it, in metres, of shape (n,). NaN where the pose is lost.
    angle_error_deg
        The angle of the rotation between the two attitudes, of shape (n,). Where roll is not
        measured, it is the angle between the receiver's axes.
    """

    poses: Poses
    truth_position_m: Floats
    position_error_m: Floats
    angle_error_deg: Floats

    def summary(self) -> dict[str, Any]:
        """Statistics over the rows that have a pose, whatever their status.

        Returns
        -------
        dict
            The counts `frames` and `scored`; `position_rms_m`, `position_median_m` and
            `position_max_m`; and `angle_rms_deg` and so on. Poses with sigmas add
            `position_error_over_sigma` and `angle_error_over_sigma`, RMS ratios that should be near
            one. Poses with a status add `status`, a count of each, and `worst_ok_m`.
        """
        poses, solved = self.poses, ~np.isnan(self.position_error_m)
        result: dict[str, Any] = {"frames": len(solved), "scored": int(solved.sum())}
        for name, unit, errors, sigma in (
            ("position", "m", self.position_error_m[solved], poses.sigma_position_m),
            ("angle", "deg", self.angle_error_deg[solved], poses.sigma_angle_deg),
        ):
            for statistic, function in (("rms", rms), ("median", np.median), ("max", np.max)):
                result[f"{name}_{statistic}_{unit}"] = float(function(errors))
            if sigma is not None and (sigma[solved] > 0).all():
                result[f"{name}_error_over_sigma"] = rms(errors / sigma[solved])
        if poses.status is not None:
            result["status"] = dict(Counter(poses.status))
            ok = solved & (poses.status == "ok")
            result["worst_ok_m"] = float(self.position_error_m[ok].max()) if ok.any() else None
        return result


def _matching_rows(poses: Poses, truth: Poses) -> Ints:
    by_implant = poses.implant is not None and truth.implant is not None
    truth_rows = groups(truth.implant if by_implant else None, len(truth.time_s))
    matches = np.empty(len(poses.time_s), dtype=np.int64)
    for name, rows in groups(poses.implant if by_implant else None, len(matches)).items():
        if name not in truth_rows:
            raise InputError(f"the truth has no rows for implant {name}")
        times, truth_times = poses.time_s[rows], truth.time_s[truth_rows[name]]
        if times.shape == truth_times.shape and np.allclose(
            times, truth_times, 0, TIME_TOLERANCE_S
        ):
            matches[rows] = truth_rows[name]
            continue
        order = np.argsort(truth_times, kind="stable")
        closest = order[nearest(truth_times[order], times)]
        apart = np.abs(truth_times[closest] - times) > TIME_TOLERANCE_S
        if apart.any():
            raise InputError(
                f"the truth has no row at time {times[apart][0]:g} s; "
                "give the truth of the same recording"
            )
        matches[rows] = truth_rows[name][closest]
    return matches


def score(poses: Poses, truth: Poses, *, after_s: float | None = None) -> Score:
    """Compare poses with the ground truth at the same times.

    Parameters
    ----------
    poses
        The estimates.
    truth
        It needs a row within 10 microseconds of each estimate, of the same implant.
    after_s
        If given, earlier poses are left out, such as those of a filter's start.

    Returns
    -------
    Score
        `position_error_m` and `angle_error_deg` for each pose. Its `summary()` gives statistics.

    Raises
    ------
    InputError
        The truth lacks a time or an implant, or no row has a pose.

    Examples
    --------
    >>> import kinest
    >>> poses = kinest.read_poses("kinest-demo/poses.csv")
    >>> truth = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> summary = kinest.score(poses, truth).summary()
    >>> summary["frames"], summary["position_rms_m"] < 0.002
    (401, True)
    """
    if after_s is not None:
        poses = poses.select(poses.time_s >= after_s)
    rows = _matching_rows(poses, truth)
    position_m = truth.position_m[rows]
    position_error_m = np.linalg.norm(poses.position_m - position_m, axis=1)
    position_error_m[np.isnan(poses.quaternion + truth.quaternion[rows]).any(axis=1)] = np.nan
    solved = ~np.isnan(position_error_m)
    if not solved.any():
        raise InputError("no row has both a pose and its truth, so there is nothing to score")
    true_rotation = rotation_of(truth.quaternion[rows[solved]])
    error = true_rotation.inv() * rotation_of(poses.quaternion[solved])
    angle_rad = np.asarray(error.magnitude())
    if poses.reason is not None:
        x, y, z = error.apply([0, 0, 1]).T
        no_roll = [NO_ROLL in text for text in poses.reason[solved]]
        angle_rad = np.where(no_roll, np.arctan2(np.hypot(x, y), z), angle_rad)
    angle_error_deg = np.full(len(rows), np.nan)
    angle_error_deg[solved] = np.degrees(angle_rad)
    return Score(poses, position_m, position_error_m, angle_error_deg)
