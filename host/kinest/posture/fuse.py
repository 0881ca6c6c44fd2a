"""Bone poses and joint angles from implant poses."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Flags, Floats, Texts
from kinest.posture.layout import MOVE_TERMS, POSE_COLUMNS, POSE_TERMS, TURN_TERMS
from kinest.posture.limb import Frames, Limb, Segment, chained, implant_frames, posture_of
from kinest.posture.records import Poses, quaternion_of, rotation_of

BLOCK = 20_000
MOST_STEPS = 40
# In metres or radians: the step at which the iteration stops, and a last step that is reported.
SETTLED_STEP, UNSETTLED_STEP = 1e-7, 1e-4
# How far beyond the postures of the fit its straight line is still trusted.
BEYOND_RAD = 0.25
# Chi-square per spare reading above which the implants disagree about their bone.
WORST_MISFIT = 10


@dataclass(frozen=True, eq=False)
class Bones:
    """The bones' poses and joint angles, with one row for each frame and segment.

    Attributes
    ----------
    poses
        Each bone's pose, sigmas and status. Its `implant` names the segment.
    joint_angle_deg
        The angle between this bone's z axis and that of the segment before. NaN for the first
        segment, and where either bone is lost.
    joint_twist_deg
        The turn about the bone's z axis at that joint, likewise.
    """

    poses: Poses
    joint_angle_deg: Floats
    joint_twist_deg: Floats


class _Bone:
    """One segment's weighted least squares, for a block of frames."""

    def __init__(self, segment: Segment, frames: Frames, block: slice) -> None:
        self.segment, poses = segment, frames.poses
        self.seen = [frames.pose(mount.implant, block) for mount in segment.mounts]
        rows = np.array([frames.rows[mount.implant][block] for mount in segment.mounts])
        self.present = rows >= 0
        self.status = None if poses.status is None else poses.status[rows]
        sigmas = np.zeros((*rows.shape, 2))
        if poses.sigma_position_m is not None and poses.sigma_angle_deg is not None:
            both = np.column_stack([poses.sigma_position_m, np.radians(poses.sigma_angle_deg)])
            sigmas = np.nan_to_num(both[rows]) / np.sqrt(3)
        # The scatter of the fit already holds the usual noise of a pose, so take the larger.
        scatter = np.array([(m.scatter_m, m.scatter_rad) for m in segment.mounts])[:, None]
        variances = np.maximum(np.maximum(sigmas, scatter), 1e-6) ** 2
        self.weights = np.repeat(self.present[..., None] / variances, 3, axis=-1)

        # The first guess is from the first implant that has a pose.
        first = self.present.argmax(axis=0), np.arange(rows.shape[1])
        guesses = [
            quaternion_of(turn * rotation_of(np.array(mount.quaternion)).inv())
            for (_, turn), mount in zip(self.seen, segment.mounts, strict=True)
        ]
        self.rotation = rotation_of(np.array(guesses)[first])
        self.position_m = np.array([place for place, _ in self.seen])[first]

    def improve(self, posture: Floats) -> Floats:
        """One Gauss-Newton step, with the slide held; returns its size."""
        count = len(posture)
        information, information_vector = (
            np.tile(1e-6 * np.eye(POSE_TERMS), (count, 1, 1)),
            np.zeros((count, POSE_TERMS)),
        )
        self.misfit = np.zeros(count)
        for mount, (place_m, turn), weights in zip(
            self.segment.mounts, self.seen, self.weights, strict=True
        ):
            slid = posture @ np.transpose(mount.slide)
            lever_m = self.rotation.apply(mount.position_m + slid[:, MOVE_TERMS])
            expected = (
                self.rotation
                * rotation_of(np.array(mount.quaternion))
                * Rotation.from_rotvec(slid[:, TURN_TERMS])
            )
            residual = np.hstack(
                [place_m - self.position_m - lever_m, (turn * expected.inv()).as_rotvec()]
            )

            # A turn of the bone also swings the implant about the bone's origin.
            slopes = np.tile(np.eye(POSE_TERMS), (count, 1, 1))
            slopes[:, MOVE_TERMS, TURN_TERMS] = np.cross(lever_m[:, None], np.eye(3))
            weighted = np.swapaxes(slopes, 1, 2) * weights[:, None]
            information += weighted @ slopes
            information_vector += np.einsum("nij,nj->ni", weighted, residual)
            self.misfit += np.sum(weights * residual**2, axis=1)

        self.covariance = np.linalg.inv(information)
        step = np.einsum("nij,nj->ni", self.covariance, information_vector)
        self.position_m = self.position_m + step[:, MOVE_TERMS]
        self.rotation = Rotation.from_rotvec(step[:, TURN_TERMS]) * self.rotation
        return np.asarray(np.abs(step).max(axis=1))

    def numbers(self) -> Floats:
        """A table of the bone's poses and sigmas; NaN where no implant has a pose."""
        variances = np.einsum("nii->ni", self.covariance).reshape(-1, 2, 3).sum(axis=-1)
        sigmas = np.sqrt(variances) * (1, 180 / np.pi)
        numbers = np.hstack([self.position_m, quaternion_of(self.rotation), sigmas])
        return np.where(np.reshape(self.present.any(axis=0), (-1, 1)), numbers, np.nan)

    def words(self, concerns: dict[str, Flags]) -> Texts:
        """Each frame's status and reason. `concerns` says in which frames each reason holds."""
        spare = POSE_TERMS * np.maximum(self.present.sum(axis=0) - 1, 1)
        concerns = {"the implants disagree": self.misfit > WORST_MISFIT * spare, **concerns}
        for k, mount in enumerate(self.segment.mounts):
            concerns[f"no pose of implant {mount.implant}"] = ~self.present[k]
            if self.status is not None:
                not_ok = self.present[k] & (self.status[k] != "ok")
                concerns[f"implant {mount.implant} is not ok"] = not_ok
        cases, inverse = np.unique(
            np.transpose(list(concerns.values())), axis=0, return_inverse=True
        )
        texts = [
            "; ".join(text for text, on in zip(concerns, case, strict=True) if on) for case in cases
        ]
        verdicts = [("degraded" if text else "ok", text) for text in texts]
        words = np.array(verdicts, dtype=object)[inverse.ravel()]
        if self.status is not None:
            words[((self.status == "coasting") | ~self.present).all(axis=0), 0] = "coasting"
        words[~self.present.any(axis=0)] = "lost", "no implant has a pose"
        return words


def _joint_angles_deg(bones: list[_Bone], known: Flags) -> Floats:
    """Per bone and frame: the swing and the twist of its joint with the bone before."""
    joints = np.full((len(bones), len(known), 2), np.nan)
    for k, joint in enumerate(chained([bone.rotation for bone in bones])[1:], start=1):
        w, x, y, z = quaternion_of(joint).T
        halves = np.column_stack([np.arctan2(np.hypot(x, y), np.hypot(w, z)), np.arctan2(z, w)])
        joints[k, known[:, k]] = 2 * np.degrees(halves[known[:, k]])
    return joints


def _fuse_block(limb: Limb, frames: Frames, block: slice) -> tuple[Floats, Floats, Texts]:
    """With a row for each frame and segment: a table of poses, the joint angles, and the words."""
    bones = [_Bone(segment, frames, block) for segment in limb.segments]
    neutrals = [rotation_of(np.array(segment.neutral)) for segment in limb.segments]
    found = np.array([bone.present.any(axis=0) for bone in bones])
    known = np.vstack([found[:1], found[1:] & found[:-1]]).T  # a joint needs both of its bones

    # The slide depends on the posture, which depends on the bones, so they are found in turn.
    for _ in range(MOST_STEPS):
        posture = posture_of([bone.rotation for bone in bones], neutrals)
        posture[~np.repeat(known, 3, axis=1)] = 0
        moved = np.max([bone.improve(posture) for bone in bones], axis=0)
        if moved.max() < SETTLED_STEP:
            break

    low = np.hstack([segment.low_rad for segment in limb.segments]) - BEYOND_RAD
    high = np.hstack([segment.high_rad for segment in limb.segments]) + BEYOND_RAD
    concerns = {
        "beyond the postures of the fit": ((posture < low) | (posture > high)).any(axis=1),
        "the slide is not fully corrected": ~known.all(axis=1) | (moved > UNSETTLED_STEP),
    }
    numbers = np.stack([bone.numbers() for bone in bones], axis=1)
    joints = _joint_angles_deg(bones, known).swapaxes(0, 1)
    words = np.stack([bone.words(concerns) for bone in bones], axis=1)
    return numbers.reshape(-1, POSE_COLUMNS), joints.reshape(-1, 2), words.reshape(-1, 2)


def fuse(limb: Limb, poses: Poses) -> Bones:
    """Combine the implants' poses into each bone's pose, and correct for their sliding.

    It is weighted least squares over whichever of a bone's implants have a pose in that frame.

    Parameters
    ----------
    limb
        From `fit_limb` or `read_limb`.
    poses
        The implants' poses, with roll. Those that are "ambiguous" are not used.

    Returns
    -------
    Bones
        The bones' `poses`, and `joint_angle_deg` and `joint_twist_deg`.

    Raises
    ------
    InputError
        The poses have no roll, or lack one of the limb's implants altogether.

    Examples
    --------
    >>> import kinest
    >>> implant = kinest.read_poses("kinest-demo/poses.csv")
    >>> bone = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> bones = kinest.fuse(kinest.fit_limb(implant, bone), implant)
    >>> bones.poses.position_m.shape, bones.poses.implant[0]
    ((401, 3), 'bone')
    """
    frames = implant_frames(poses, [m.implant for s in limb.segments for m in s.mounts])
    count = len(frames.time_s)
    blocks = [_fuse_block(limb, frames, slice(i, i + BLOCK)) for i in range(0, count, BLOCK)]
    numbers, joints, words = (np.concatenate(part) for part in zip(*blocks, strict=True))
    names = np.tile(np.array([segment.name for segment in limb.segments], dtype=object), count)
    bones = Poses.of_columns(np.repeat(frames.time_s, len(limb.segments)), names, numbers, words)
    angle_deg, twist_deg = joints.T
    return Bones(bones, angle_deg, twist_deg)
