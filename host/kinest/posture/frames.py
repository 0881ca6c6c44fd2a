"""Poses on an even clock, as motion-capture formats need them."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Flags, Floats, Ints
from kinest.errors import InputError
from kinest.filters.signals import usual_step
from kinest.posture.layout import POSITION, QUATERNION
from kinest.posture.records import (
    NO_ROLL,
    VALID,
    Poses,
    groups,
    quaternion_of,
    rotation_of,
)

MOST_POSES = 20_000_000
MARKER_M = 0.02
Y_UP = Rotation.from_euler("x", -90, degrees=True)


@dataclass(frozen=True, eq=False)
class Frames:
    """Each implant's position and quaternion in every frame; NaN where it has no valid pose."""

    rate_hz: float
    time_s: Floats
    poses: dict[str, Floats]
    has_roll: bool

    def markers(self) -> dict[str, Floats]:
        """The origin, and points along z and, if roll is measured, along x. In metres."""
        tips = {"o": (0.0, 0.0, 0.0), "z": (0.0, 0.0, MARKER_M)}
        if self.has_roll:
            tips["x"] = (MARKER_M, 0.0, 0.0)
        found: dict[str, Floats] = {}
        for name, pose in self.poses.items():
            # Any unit quaternion will do for a missing pose, whose position is NaN.
            turn = rotation_of(np.nan_to_num(pose[:, QUATERNION], nan=0.5))
            found |= {
                f"{name}_{end}": pose[:, POSITION] + turn.apply(tip) for end, tip in tips.items()
            }
        return found


def plain_name(label: str, given: dict[str, str], longest: int) -> str:
    """A label in ASCII letters, digits and _, unlike those in `given`, where it is noted."""
    if label not in given:
        name = re.sub(r"\W", "_", f"implant{label}" if label.isdigit() else label, flags=re.ASCII)
        name, number = name[:longest], 1
        while name in given.values():
            name = f"{name[: longest - 3]}_{(number := number + 1):02}"
        given[label] = name
    return given[label]


def _between(time_s: Floats, pose: Floats, at: Floats, step_s: float) -> Floats:
    """A pose at the very time is taken as it is. Nothing is drawn across a gap."""
    after: Ints = np.searchsorted(time_s, at - 1e-3 * step_s).clip(max=len(time_s) - 1)
    exact: Flags = np.abs(time_s[after] - at) <= 1e-3 * step_s
    before = np.where(exact, after, np.maximum(after - 1, 0))
    span = time_s[after] - time_s[before]
    share = ((at - time_s[before]) / np.where(span > 0, span, np.inf))[:, None]
    first, second = pose[before], pose[after]
    second[:, QUATERNION] *= np.sign(
        np.sum(first[:, QUATERNION] * second[:, QUATERNION], axis=1, keepdims=True)
    )
    found = first + share * (second - first)
    found[~exact & ((span > 1.6 * step_s) | (at < time_s[0]) | (at > time_s[-1]))] = np.nan
    return found


def even_frames(poses: Poses, up: str = "z", rate_hz: float | None = None) -> Frames:
    """Resamples the valid poses at `rate_hz`, by default their own, with `up` as the up axis."""
    rows_of = groups(poses.implant, len(poses.time_s))
    times = np.unique(poses.time_s[max(rows_of.values(), key=len)])
    if up not in ("y", "z") or len(times) < 2:
        raise InputError("this needs poses at two times or more, and y or z as up")
    step_s, span_s = usual_step(times), np.ptp(poses.time_s)
    rate_hz = float(f"{1 / step_s:.7g}") if rate_hz is None else rate_hz
    if not 0 < span_s * rate_hz * len(rows_of) <= MOST_POSES:
        raise InputError(f"the rate should be above zero, and give at most {MOST_POSES:,} poses")
    time_s = poses.time_s.min() + np.arange(int(span_s * rate_hz + 1e-3) + 1) / rate_hz
    table = np.hstack([poses.position_m, poses.quaternion])
    if poses.status is not None:
        table[[status not in VALID for status in poses.status]] = np.nan

    found, names = {}, dict[str, str]()
    for label, rows in rows_of.items():
        pose = _between(poses.time_s[rows], table[rows], time_s, step_s)
        known = ~np.isnan(pose).any(axis=1)
        pose[~known] = np.nan
        if known.any():
            turn = Y_UP if up == "y" else Rotation.identity()
            attitude = quaternion_of(turn * rotation_of(pose[known, QUATERNION]))
            pose[known] = np.hstack([turn.apply(pose[known, POSITION]), attitude])
        found[plain_name(label or "1", names, 28)] = pose
    rolls = poses.reason is None or not any(NO_ROLL in reason for reason in set(poses.reason))
    return Frames(rate_hz, time_s, found, rolls)
