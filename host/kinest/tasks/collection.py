"""Collects readings at known poses, with the implant in a fixture."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from warnings import catch_warnings

import numpy as np

from kinest.arrays import Floats
from kinest.devices import connect
from kinest.files.posture import collected_poses, log_known_pose
from kinest.link.armrest import check_rig, steady_reading
from kinest.link.connection import Link
from kinest.posture.records import Poses, rotation_of
from kinest.posture.rig import Rig
from kinest.posture.simulate import whole

SAME_POSE = 1e-6  # in metres, and in the quaternion's parts


@dataclass(frozen=True, eq=False)
class Request:
    """Asks for the implant to be put at a pose: the `number`th of `count`."""

    number: int
    count: int
    position_m: Floats
    quaternion: Floats
    was_moving: bool = False  # so the same pose is asked for again

    def describe(self) -> str:
        place = "x {:.1f}, y {:.1f}, z {:.1f} mm".format(*1e3 * self.position_m)
        with catch_warnings(action="ignore"):  # at a pitch of 90 degrees, any split will do
            angles = rotation_of(self.quaternion).as_euler("ZYX", degrees=True)
        turn = "yaw {:.1f}, pitch {:.1f}, roll {:.1f} degrees".format(*angles)
        again = "It was moving. " if self.was_moving else ""
        return f"{again}Pose {self.number} of {self.count}: {place}; {turn}."


@dataclass(frozen=True)
class Collected:
    """How many of the plan's poses were collected now, and how many the file already had."""

    new: int
    already: int


def _place(link: Link, implant: str, request: Request, ask: Callable[[Request], None]) -> None:
    if link.bench:
        index = min(int(implant), len(link.bench.implants)) - 1
        link.bench.hold(request.position_m, request.quaternion, index)
    else:
        ask(request)


def collect(
    url: str, rig: Rig, plan: Poses, path: Path, ask: Callable[[Request], None], implant: str = "1"
) -> Collected:
    """Adds a row to the known poses in `path` for each pose of the plan that it lacks.

    `ask` returns once the implant is in place. The virtual bench places its implant by itself.
    """
    check_rig(rig)
    wanted = np.hstack([whole(plan).position_m, plan.quaternion])
    done = collected_poses(path, rig, implant)
    todo = [pose for pose in wanted if not np.isclose(done, pose, atol=SAME_POSE).all(axis=1).any()]
    already = len(wanted) - len(todo)
    with connect(url) as link:
        for number, pose in enumerate(todo, start=already + 1):
            position_m, quaternion = np.split(pose, [3])
            reading, was_moving = None, False
            while reading is None:
                request = Request(number, len(wanted), position_m, quaternion, was_moving)
                _place(link, implant, request, ask)
                reading = steady_reading(link, len(rig.coil), implant)
                was_moving = True
            log_known_pose(path, rig, pose, reading, implant)
    return Collected(len(todo), already)
