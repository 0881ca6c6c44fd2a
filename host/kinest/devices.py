"""Opens a board by its URL, real or emulated, and runs the host's jobs on it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from kinest.arrays import Progress, no_progress
from kinest.errors import require
from kinest.link import armrest
from kinest.link.connection import Link, is_emulated, open_port
from kinest.posture.calibration import Calibration
from kinest.posture.records import Poses, Recording, quaternion_of
from kinest.posture.rig import Rig
from kinest.posture.tracking.track import track_with
from kinest_models.language import Model

GRID_PER_M, STEP_DEG = 200, 15  # of a fixture's plan


@contextmanager
def connect(
    url: str, image: str = "armrest", model: Model | None = None, *, timed: bool = False
) -> Iterator[Link]:
    """A link to a serial port, any pyserial URL, or `emu://`, which then runs this image."""
    if not is_emulated(url):
        with closing(open_port(url)) as port:
            yield Link(port, url)
        return
    require("firmware", "unicorn")
    from kinest.emulated import open_bench

    with open_bench(url, image, model, timed=timed) as bench:
        yield Link(bench, url)


def track_on(
    link: Link,
    calibration: Calibration,
    recording: Recording,
    *,
    start: Poses | None = None,
    progress: Progress = no_progress,
) -> Poses:
    """As `kinest.track`, computed by the board. Its stored calibration is left as it is."""
    is_sent = False

    def trackers(image: bytes, index: int) -> armrest.BoardTracker:
        nonlocal is_sent
        if not is_sent:
            armrest.send_image(link, image, store=False)
            is_sent = True
        return armrest.BoardTracker(link, index)

    poses = track_with(trackers, calibration, recording, start=start, progress=progress)
    link.command("resume")
    link.command("stream", on=1)
    return poses


def fixture_plan(rig: Rig, count: int) -> Poses:
    """Poses to calibrate from, the same every time: on a 5 mm grid, at multiples of 15 degrees."""
    from scipy.spatial.transform import Rotation

    place, turn = np.split(np.random.default_rng(0).random((count, 6)), 2, axis=1)
    low, high = np.array(rig.workspace.min_m), np.array(rig.workspace.max_m)
    on_grid_m = np.round((low + place * (high - low)) * GRID_PER_M) / GRID_PER_M
    yaw, pitch, roll = turn.T
    # The pitch's sine is uniform, which spreads the axis evenly over the sphere.
    angles_deg = np.column_stack([360 * yaw, np.degrees(np.arcsin(2 * pitch - 1)), 360 * roll])
    rotation = Rotation.from_euler("ZYX", np.round(angles_deg / STEP_DEG) * STEP_DEG, degrees=True)
    position_m = np.clip(on_grid_m, low, high)
    return Poses(np.arange(count, dtype=float), position_m, quaternion_of(rotation))
