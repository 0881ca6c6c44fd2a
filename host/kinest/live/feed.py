"""Poses in real time, from a file or from a board that may come and go."""

import time
from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from kinest.armrest import Armrest
from kinest.arrays import Floats
from kinest.devices import connect
from kinest.link.connection import LinkError
from kinest.posture.calibration import Calibration
from kinest.posture.records import VALID, Poses, Recording
from kinest.posture.simulate import table_i_reach

if TYPE_CHECKING:
    from kinest.emulator.bench import Bench

RETRY_S, NAP_S, DRIFT_S = 0.5, 0.05, 1.0
POSE_NUMBERS = 7

DriftSummary: TypeAlias = Mapping[str, object]  # as Drift.summary gives it


@dataclass(frozen=True, eq=False)
class Sample:
    """One implant's pose. `pose` is position and quaternion; `sigmas` are in metres and degrees."""

    name: str
    time_s: float
    pose: Floats
    sigmas: Floats
    status: str
    reason: str
    coils_v: Floats | None = None
    lost_frames: int = 0
    drift: DriftSummary | None = None

    @property
    def position_m(self) -> Floats:
        return self.pose[:3]

    @property
    def quaternion(self) -> Floats:
        return self.pose[3:]

    @property
    def valid(self) -> bool:
        return self.status in VALID


# None only gives the outlets a turn, while there is nothing new.
Feed = Generator[Sample | None]


class Outlet(Protocol):
    """No method may wait for a client."""

    def send(self, sample: Sample | None) -> None: ...
    def has_client(self) -> bool: ...
    def close(self) -> None: ...


def silence(
    name: str, time_s: float, reason: str, lost_frames: int = 0, coils_v: Floats | None = None
) -> Sample:
    pose, sigmas = np.full(POSE_NUMBERS, np.nan), np.full(2, np.nan)
    return Sample(name, time_s, pose, sigmas, "lost", reason, coils_v, lost_frames)


def _sample(poses: Poses, i: int, coils_v: Floats | None, lost_frames: int) -> Sample:
    pose = np.append(poses.position_m[i], poses.quaternion[i])
    sigma_m = np.nan if poses.sigma_position_m is None else poses.sigma_position_m[i]
    sigma_deg = np.nan if poses.sigma_angle_deg is None else poses.sigma_angle_deg[i]
    name = "" if poses.implant is None else poses.implant[i]
    status = "ok" if poses.status is None else poses.status[i]
    reason = "" if poses.reason is None else poses.reason[i]
    if status == "lost" or np.isnan(pose).any():
        pose, status = np.full(POSE_NUMBERS, np.nan), "lost"
    return Sample(
        name or "1",
        float(poses.time_s[i]),
        pose,
        np.array([sigma_m, sigma_deg]),
        status,
        reason,
        coils_v,
        lost_frames,
    )


def _until(moment: float) -> Feed:
    while (left := moment - time.monotonic()) > 0:
        time.sleep(min(left, NAP_S))
        yield None


def replay(poses: Poses, recording: Recording | None, speed: float, *, loop: bool) -> Feed:
    """At the file's own pace. `recording` has the readings of the same rows."""
    order = np.argsort(poses.time_s, kind="stable")
    steps = np.diff(poses.time_s[order], prepend=poses.time_s[order[0]])
    usual = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    missed = np.cumsum(np.maximum(np.round(steps / usual) - 1, 0))
    for _ in count() if loop else [0]:
        start = time.monotonic() - poses.time_s[order[0]] / speed
        for i, lost in zip(order.tolist(), missed.tolist(), strict=True):
            yield from _until(start + poses.time_s[i] / speed)
            yield _sample(poses, i, recording.coils_v[i] if recording else None, int(lost))
        yield from _until(time.monotonic() + usual / speed)


def _drift(board: Armrest, name: str) -> DriftSummary | None:
    drift = board.drift(name)
    names = board.calibration.rig.names if board.calibration else None
    return None if drift is None else drift.summary(names)


class _Arm:
    """The virtual bench's arm, which reaches and returns for ever."""

    def __init__(self, bench: "Bench") -> None:
        self._bench, self._path, self._turn_s = bench, table_i_reach(), 0.0

    def keep_moving(self, now_s: float) -> None:
        if now_s < self._turn_s:
            return
        path = self._path
        for implant in range(len(self._bench.implants)):
            self._bench.follow(path, implant)
        self._turn_s = now_s + path.time_s[-1]
        self._path = Poses(path.time_s, path.position_m[::-1], path.quaternion[::-1])


def follow(board: Armrest) -> Feed:
    """A connected board's poses, and once a second its drift."""
    link = board.link
    arm = _Arm(link.bench) if link.bench else None
    heard: dict[str, float] = {}  # when each implant last was
    drifts: dict[str, DriftSummary | None] = {}
    start, asked_s = time.monotonic(), 0.0
    for block, poses in board.blocks(every_s=0):
        now_s = float(block.time_s[-1])
        if arm:
            arm.keep_moving(now_s)
            yield from _until(start + now_s)  # no faster than real time
        if now_s >= asked_s + DRIFT_S:
            drifts, asked_s = {name: _drift(board, name) for name in heard}, now_s
        for i in range(len(poses.time_s)):
            sample = _sample(poses, i, block.coils_v[i], link.lost_frames)
            heard[sample.name] = now_s
            yield replace(sample, drift=drifts.get(sample.name))
        for name in [name for name, last_s in heard.items() if now_s - last_s > RETRY_S]:
            heard[name] = now_s
            yield silence(name, now_s, "the implant does not answer", link.lost_frames)


def _watch(url: str, calibration: Calibration | None) -> Feed:
    with connect(url) as link:
        board = Armrest(link, calibration)
        if link.bench and calibration and not link.info["source"]:
            board.upload(calibration)
        yield from follow(board)


def watch(url: str, calibration: Calibration | None) -> Feed:
    """A board's poses. Once it has been heard, losing it gives lost poses until it is back."""
    last: dict[str, Sample] = {}
    while True:
        try:
            for sample in _watch(url, calibration):
                if sample:
                    last[sample.name] = sample
                yield sample
        except LinkError as error:
            if not last:
                raise
            yield from (silence(n, s.time_s, str(error), s.lost_frames) for n, s in last.items())
            yield from _until(time.monotonic() + RETRY_S)
