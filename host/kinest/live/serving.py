"""Chooses where live poses come from, and passes them on to the outlets."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinest.armrest import Armrest
from kinest.errors import InputError
from kinest.files.documents import read_rig_or_calibration
from kinest.files.posture import read_poses, read_recording
from kinest.link.connection import is_emulated
from kinest.live import feed
from kinest.live.feed import Feed, Outlet, Sample
from kinest.posture.calibration import Calibration
from kinest.posture.records import Poses, Recording, groups
from kinest.posture.rig import Rig

SAME_TIME_S = 1e-6


@dataclass(frozen=True)
class Source:
    """`poses` are all those of a replay, and None for a board."""

    title: str
    rig: Rig | None
    poses: Poses | None
    feed: Feed

    @property
    def implants(self) -> list[str]:
        """Those that are known before the first pose comes."""
        if self.poses is None:
            return []
        return [name or "1" for name in groups(self.poses.implant, len(self.poses.time_s))]


def _read_setup(path: Path | None) -> tuple[Rig | None, Calibration | None]:
    setup = read_rig_or_calibration(path) if path else None
    return (setup.rig, setup) if isinstance(setup, Calibration) else (setup, None)


def from_board(url: str, setup_path: Path | None = None) -> Source:
    """A board's poses. `setup_path` is its calibration or its rig."""
    rig, calibration = _read_setup(setup_path)
    title = "Emulated boards and a simulated arm" if is_emulated(url) else url
    return Source(title, rig, None, feed.watch(url, calibration))


def _same_times(recording: Recording, poses: Poses) -> bool:
    if len(recording.time_s) != len(poses.time_s):
        return False
    return np.allclose(recording.time_s, poses.time_s, rtol=0, atol=SAME_TIME_S)


def from_file(
    path: Path,
    setup_path: Path | None = None,
    recording_path: Path | None = None,
    *,
    speed: float = 1.0,
    loop: bool = False,
) -> Source:
    """A replay of a pose file. The recording that it was solved from needs `setup_path` too."""
    rig, _ = _read_setup(setup_path)
    recording = None
    poses = read_poses(path)
    if recording_path:
        if rig is None:
            raise InputError(f"{recording_path}: it cannot be read without its calibration or rig")
        recording = read_recording(recording_path, rig)
        if not _same_times(recording, poses):
            raise InputError(
                f"{recording_path}: its times are not those of {path}; give the one solved"
            )
    replay = feed.replay(poses, recording, speed, loop=loop)
    return Source(f"Replay of {path.name}", rig, poses, replay)


@dataclass(frozen=True)
class Served:
    statuses: Counter[str]  # how many poses had each
    lost_frames: int


def _send(outlets: Sequence[Outlet], sample: Sample | None) -> None:
    for outlet in outlets:
        outlet.send(sample)


def _await_client(outlets: Sequence[Outlet], end: float) -> None:
    while not any(outlet.has_client() for outlet in outlets) and time.monotonic() < end:
        _send(outlets, None)
        time.sleep(feed.NAP_S)


def serve(
    source: Source, outlets: Sequence[Outlet], seconds: float | None = None, *, wait: bool = False
) -> Served:
    """Sends every pose to every outlet, until the source or `seconds` end or Ctrl-C is pressed.

    With `wait`, it starts once an outlet has a client. At the end each implant is sent as lost.
    """
    end = time.monotonic() + (seconds or math.inf)
    statuses: Counter[str] = Counter()
    latest: dict[str, Sample] = {}
    with closing(source.feed) as samples:
        with suppress(KeyboardInterrupt):
            if wait:
                _await_client(outlets, end)
            for sample in samples:
                if time.monotonic() > end:
                    break
                _send(outlets, sample)
                if sample:
                    latest[sample.name] = sample
                    statuses[sample.status] += 1
        for name, last in latest.items():
            _send(outlets, feed.silence(name, last.time_s, "the stream has ended"))
    return Served(statuses, max((last.lost_frames for last in latest.values()), default=0))


def show_board(board: Armrest, outlet: Outlet, seconds: float) -> None:
    """Sends a connected board's poses for so long on its own clock, or until Ctrl-C."""
    with suppress(KeyboardInterrupt), closing(feed.follow(board)) as samples:
        for sample in samples:
            if sample and sample.time_s >= seconds:
                break
            outlet.send(sample)
