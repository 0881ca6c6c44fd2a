"""Writes the poses of a simulated arm, with two implants in the muscle of each segment.

arm_poses.csv and arm_bones.csv hold the implants and the true bones over one movement, and
arm_later.csv the implants over another.
"""

import numpy as np
from scipy.spatial.transform import Rotation

import kinest
from kinest.arrays import Floats

Track = tuple[Floats, Rotation]  # a position in metres and an attitude, for each frame

TIME_S = np.arange(600) / 100
UPPER_ARM_M = 0.3
MIDDLE_ELBOW_DEG, ELBOW_SWING_DEG = 70, 50
SLIDE_M = np.array([0, 0.002, 0.01])  # of each implant, at the end of the elbow's swing
NOISE_M, NOISE_RAD = 5e-4, 0.01
MOUNTS_M = {
    "1": ("upper", [0.03, 0.01, 0.08]),
    "2": ("upper", [-0.03, 0.01, 0.14]),
    "3": ("fore", [0.02, 0.01, 0.06]),
    "4": ("fore", [-0.02, 0.01, 0.12]),
}


def as_poses(tracks: dict[str, Track]) -> kinest.Poses:
    """One row for each frame and name."""
    position_m = np.stack([position for position, _ in tracks.values()], axis=1).reshape(-1, 3)
    xyzw = np.stack([attitude.as_quat() for _, attitude in tracks.values()], axis=1).reshape(-1, 4)
    names = np.tile(np.array(list(tracks), dtype=object), len(TIME_S))
    time_s = np.repeat(TIME_S, len(tracks))
    return kinest.Poses(time_s, position_m, np.roll(xyzw, 1, axis=1), implant=names)


def move(bends_per_s: float, seed: int) -> tuple[kinest.Poses, kinest.Poses]:
    """The implants and the bones, while the shoulder sways and the elbow bends."""
    rng = np.random.default_rng(seed)
    bend = np.sin(2 * np.pi * bends_per_s * TIME_S)[:, None]
    upper = Rotation.from_rotvec(0.3 * np.sin(np.outer(TIME_S, [1.1, 1.7, 2.9])))
    fore = upper * Rotation.from_euler("x", MIDDLE_ELBOW_DEG + ELBOW_SWING_DEG * bend, degrees=True)
    elbow_m = upper.apply([0, 0, UPPER_ARM_M])
    bones: dict[str, Track] = {"upper": (np.zeros_like(elbow_m), upper), "fore": (elbow_m, fore)}
    implants: dict[str, Track] = {}
    for name, (segment, mount_m) in MOUNTS_M.items():
        origin_m, attitude = bones[segment]
        position_m = origin_m + attitude.apply(mount_m + bend * SLIDE_M)
        error = Rotation.from_rotvec(rng.normal(0, NOISE_RAD, position_m.shape))
        implants[name] = (rng.normal(position_m, NOISE_M), attitude * error)
    return as_poses(implants), as_poses(bones)


def main() -> None:
    implants, bones = move(bends_per_s=0.6, seed=0)
    later, _ = move(bends_per_s=0.35, seed=1)
    for name, poses in {"poses": implants, "bones": bones, "later": later}.items():
        kinest.write_poses(f"arm_{name}.csv", poses)


if __name__ == "__main__":
    main()
