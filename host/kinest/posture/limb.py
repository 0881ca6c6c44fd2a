"""From implants that slide with their muscles to the bones: equations (21) and (22) of the paper.

In its bone's frame, each implant departs from a neutral pose by F times the limb's posture. The
posture is a rotation vector per segment, from its neutral, in place of the paper's Euler angles:
the first segment's in the rig, and each later one's on the segment before.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats, Ints
from kinest.errors import InputError
from kinest.filters.signals import nearest
from kinest.posture.calibration import MOST_IMPLANTS, Sigma
from kinest.posture.layout import MOVE_TERMS, POSE_TERMS, TURN_TERMS
from kinest.posture.records import NO_ROLL, Poses, groups, quaternion_of, rotation_of
from kinest.posture.rig import Triple
from kinest.schema import Number, Record

Quaternion = tuple[Number, Number, Number, Number]

SAME_FRAME_S = 1e-3
# Directions of posture with under this share of the largest spread teach nothing but noise.
LEAST_SPREAD = 0.02
FEWEST_FRAMES = 30


class Mount(Record):
    """One implant on its bone."""

    implant: str
    position_m: Triple
    quaternion: Quaternion
    # F: rows for the shift in metres and the turn in radians, three columns per segment.
    slide: tuple[tuple[Number, ...], ...] = Field(min_length=6, max_length=6)
    scatter_m: Sigma  # what F leaves unexplained, per axis
    scatter_rad: Sigma


class Segment(Record):
    name: str
    neutral: Quaternion
    low_rad: Triple  # the postures that the fit saw
    high_rad: Triple
    mounts: tuple[Mount, ...] = Field(min_length=1)


class Limb(Record):
    """Where each implant sits on its bone, and how it slides with the posture.

    Attributes
    ----------
    format
        The file format's number, 1.
    segments
        From the shoulder outwards. Each has a `name`, its neutral posture, the range of postures
        that the fit saw, and `mounts`: for each implant, its pose in the bone's frame and its
        `slide` matrix.
    """

    format: Literal[1]
    segments: tuple[Segment, ...] = Field(min_length=1, max_length=MOST_IMPLANTS)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        mounts = [mount for segment in self.segments for mount in segment.mounts]
        if any(len(row) != 3 * len(self.segments) for mount in mounts for row in mount.slide):
            raise ValueError("each row of a slide needs three numbers per segment")
        quaternions = [m.quaternion for m in mounts] + [s.neutral for s in self.segments]
        if not np.allclose(np.linalg.norm(quaternions, axis=1), 1, atol=1e-3):
            raise ValueError("its quaternions should have unit length")
        return self


@dataclass(frozen=True, eq=False)
class Frames:
    """Labelled poses laid out by frame; NaN where a label has no pose in a frame."""

    time_s: Floats
    rows: dict[str, Ints]  # -1 for none
    poses: Poses

    @classmethod
    def of(cls, poses: Poses, time_s: Floats | None = None) -> "Frames":
        if time_s is None:
            time_s = np.unique(poses.time_s)
            time_s = time_s[np.diff(time_s, prepend=-np.inf) > SAME_FRAME_S]
        frame = nearest(time_s, poses.time_s)
        whole = ~np.isnan(np.hstack([poses.position_m, poses.quaternion])).any(axis=1)
        whole &= np.abs(time_s[frame] - poses.time_s) <= MOST_IMPLANTS * SAME_FRAME_S
        if poses.status is not None:
            whole &= poses.status != "ambiguous"
        rows = {}
        for label, labelled in groups(poses.implant, len(frame)).items():
            usable = labelled[whole[labelled]]
            rows[label] = np.full(len(time_s), -1)
            rows[label][frame[usable]] = usable
        return cls(time_s, rows, poses)

    def pose(self, label: str, frames: Ints | slice) -> tuple[Floats, Rotation]:
        """Where there is none, the origin."""
        rows = self.rows[label][frames]
        there = rows[:, None] >= 0
        quaternion = np.where(there, self.poses.quaternion[rows], (1, 0, 0, 0))
        return np.where(there, self.poses.position_m[rows], 0), rotation_of(quaternion)


def implant_frames(poses: Poses, implants: Sequence[str]) -> Frames:
    if poses.reason is not None and any(NO_ROLL in reason for reason in set(poses.reason)):
        raise InputError("these poses have no roll; fusing needs implants with an accelerometer")
    frames = Frames.of(poses)
    for name in implants:
        if name not in frames.rows:
            has = ", ".join(frames.rows) or "no column `implant`"
            raise InputError(f"there are no poses of implant {name!r}; the poses have {has}")
    return frames


def chained(bones: Sequence[Rotation]) -> list[Rotation]:
    """The first bone's attitude in the rig, and each later one's on the bone before."""
    return [bones[0], *(a.inv() * b for a, b in pairwise(bones))]


def posture_of(bones: Sequence[Rotation], neutrals: Sequence[Rotation]) -> Floats:
    """Per frame: each segment's rotation vector from its neutral, side by side."""
    pairs = zip(neutrals, chained(bones), strict=True)
    return np.hstack([(neutral.inv() * turn).as_rotvec() for neutral, turn in pairs])


def _mount(
    name: str, position_m: Floats, rotation: Rotation, posture: Floats, deform: bool
) -> Mount:
    """From the implant's poses in its bone's frame."""
    mean = rotation.mean()
    departure = np.hstack([position_m, (mean.inv() * rotation).as_rotvec()])
    centred = posture - posture.mean(axis=0)
    slide: Floats = np.zeros((POSE_TERMS, posture.shape[1]))
    if deform:
        slide = (np.linalg.pinv(centred, rtol=LEAST_SPREAD) @ departure).T
    neutral = departure.mean(axis=0) - slide @ posture.mean(axis=0)
    residual = departure - neutral - posture @ slide.T
    return Mount(
        implant=name,
        position_m=neutral[MOVE_TERMS].tolist(),
        quaternion=quaternion_of(mean * Rotation.from_rotvec(neutral[TURN_TERMS])).tolist(),
        slide=tuple(map(tuple, slide.tolist())),
        scatter_m=float(np.std(residual[:, MOVE_TERMS])),
        scatter_rad=float(np.std(residual[:, TURN_TERMS])),
    )


def fit_limb(
    poses: Poses,
    bones: Poses,
    segments: Mapping[str, Sequence[str]] | None = None,
    *,
    deform: bool = True,
) -> Limb:
    """Learn where the implants sit on their bones, and how they slide as the limb moves.

    Parameters
    ----------
    poses
        The implants' poses, with roll, while the limb goes through its range.
    bones
        The bones' true poses, in the rig's frame and on the same clock. Its `implant` names each
        row's segment, and may be None if there is only one.
    segments
        Each segment's implants by name, from the shoulder outwards. By default there is one
        segment, with all the implants.
    deform
        If false, the implants are taken to be rigidly fixed to their bones.

    Returns
    -------
    Limb
        For `fuse`, and for `write_limb`.

    Raises
    ------
    InputError
        The poses have no roll, an implant or a segment is missing, or fewer than 30 frames have
        every implant and bone.

    Examples
    --------
    An implant that lies 2 cm above its bone:

    >>> import kinest
    >>> bone = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> level = [[1, 0, 0, 0]] * len(bone.time_s)
    >>> bone = kinest.Poses(bone.time_s, bone.position_m, level)
    >>> implant = kinest.Poses(bone.time_s, bone.position_m + [0, 0, 0.02], level)
    >>> (segment,) = kinest.fit_limb(implant, bone, deform=False).segments
    >>> segment.name, round(segment.mounts[0].position_m[2], 4)
    ('bone', 0.02)
    """
    labels = list(groups(bones.implant, len(bones.time_s)))
    if segments is None and len(labels) > 1:
        raise InputError("the bones are of several segments; say which implants each one has")
    segments = segments or {labels[0] or "bone": list(groups(poses.implant, len(poses.time_s)))}
    implants = [name for names in segments.values() for name in names]
    if (
        not all(segments.values())
        or len(set(implants)) != len(implants)
        or len(implants) > MOST_IMPLANTS
    ):
        raise InputError(f"give each segment its own implants, up to {MOST_IMPLANTS} in all")

    frames = implant_frames(poses, implants)
    truth = Frames.of(bones, frames.time_s)
    keys = labels if labels == [""] and len(segments) == 1 else list(segments)
    for key in set(keys) - set(labels):
        raise InputError(f"the bones' column `segment` has no {key!r}")
    rows = [*(frames.rows[name] for name in implants), *(truth.rows[key] for key in keys)]
    shared = np.flatnonzero(np.min(rows, axis=0) >= 0)
    if len(shared) < FEWEST_FRAMES:
        raise InputError(
            f"only {len(shared)} frames have every implant and bone; give at least {FEWEST_FRAMES}"
        )

    places_m, turns = zip(*(truth.pose(key, shared) for key in keys), strict=True)
    neutrals = [turn.mean() for turn in chained(turns)]
    posture, fitted = posture_of(turns, neutrals), []
    for k, (name, names) in enumerate(segments.items()):
        mounts = []
        for implant in names:
            position_m, rotation = frames.pose(implant, shared)
            local = turns[k].inv().apply(position_m - places_m[k]), turns[k].inv() * rotation
            mounts.append(_mount(implant, *local, posture, deform))
        joint_rad = np.hsplit(posture, len(segments))[k]
        segment = Segment(
            name=name,
            neutral=quaternion_of(neutrals[k]).tolist(),
            low_rad=joint_rad.min(axis=0).tolist(),
            high_rad=joint_rad.max(axis=0).tolist(),
            mounts=tuple(mounts),
        )
        fitted.append(segment)
    return Limb(format=1, segments=tuple(fitted))
