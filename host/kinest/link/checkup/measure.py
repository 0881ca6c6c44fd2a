"""The measurements. They leave the stored calibration alone, and the board sensing as before."""

from contextlib import nullcontext
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats, Progress, no_progress
from kinest.boards.images import model_hash
from kinest.link import armrest
from kinest.link.connection import Link, NoImplant, counted
from kinest.link.frames import Body
from kinest.posture import simulate
from kinest.posture.calibration import Calibration
from kinest.posture.records import Poses, channels, quaternion_of
from kinest.posture.tracking.image import tracker_image
from kinest.posture.tracking.results import numbers_of
from kinest.posture.tracking.track import Tracker, time_steps
from kinest_cext import lib
from kinest_models.messages import CONSTANTS, LOAD_BYTES

ECHOES_PER_S, CLOCK_LOOKS, BIT_FRAMES = 60, 5, 40
SETTLING_FRAMES = 3
SPARE_QUIET_FRAMES = 100  # so that no pulse comes before the listening is over
FRAME_S = CONSTANTS["FRAME_US"] / 1e6


@dataclass(frozen=True)
class Heard:
    """One implant's frames: without pulses (`quiet_v`), and with them. NaN is a missing reading."""

    quiet_v: Floats
    coils_v: Floats
    gravity_g: Floats
    clipped: Floats  # the share of each coil's readings
    tracking: bool


@dataclass(frozen=True)
class Timing:
    """The worst times since the board was last told to restart them, as it measures them."""

    worst_frame_us: int
    worst_latency_us: int
    close_us: int
    pulse_us: int
    open_us: int
    closed_us: int

    @classmethod
    def of(cls, message: Body) -> Self:
        return cls(**{field.name: int(message[field.name]) for field in fields(cls)})


@dataclass(frozen=True)
class Measurements:
    faults: int
    same_model: bool
    differing_frames: int | None  # of BIT_FRAMES; None if they could not be compared
    clock_error: float
    clock_doubt: float
    baud: int
    link_bytes: int
    link_frames: int
    damaged_frames: int
    lost_frames: int
    resets: int
    frame_rate_hz: float
    timing: Timing
    implant_faults: list[int]  # from address 1 on
    implants: dict[int, Heard]  # by address


def _differing_frames(link: Link, calibration: Calibration, image: bytes) -> int:
    """Tracks a simulated movement across the workspace on both sides."""
    workspace = calibration.rig.workspace
    shares = np.linspace(0.45, 0.55, BIT_FRAMES)[:, None]
    position_m = workspace.min_m + shares * np.subtract(workspace.max_m, workspace.min_m)
    turns = Rotation.from_rotvec(shares * [2, 1, 0.5])
    first = calibration.model_copy(update={"implants": calibration.implants[:1]})
    path = Poses(FRAME_S * np.arange(BIT_FRAMES), position_m, quaternion_of(turns))
    recording, _ = simulate.simulate(first, path)
    dt, readings = time_steps(recording.time_s), channels(recording.coils_v, recording.gravity_g)
    board = armrest.BoardTracker(link, 0).run(dt, readings)
    host = Tracker(image, 0, None).run(dt, readings)
    ours, theirs = (numbers_of(results, has_roll=True) for results in (host, board))
    same = np.isclose(ours, theirs, rtol=0, atol=0, equal_nan=True).all(axis=1)
    return int(np.sum(~same | (host["status"] != board["status"])))


def _compare_bits(link: Link, calibration: Calibration, progress: Progress) -> int:
    """How many frames differ. The calibration goes into the board's RAM alone."""
    image = tracker_image(calibration)
    with getattr(link.port, "hurried", nullcontext)():  # the bench can skip the wait
        armrest.send_image(link, image, store=False, progress=progress)
        return _differing_frames(link, calibration, image)


class _Clocks(NamedTuple):
    """Both clocks, read in one round trip."""

    trip_s: float
    host_s: float
    board_us: int


def _read_clocks(link: Link) -> _Clocks:
    """The quickest of some round trips."""
    looks = []
    for _ in range(CLOCK_LOOKS):
        sent_s = link.clock()
        board_us = int(link.command("probe")["now_us"])
        looks.append(_Clocks(link.clock() - sent_s, (link.clock() + sent_s) / 2, board_us))
    return min(looks)


class _Traffic(NamedTuple):
    """The link's counters at one moment."""

    bytes_heard: int
    sound_frames: int
    damaged_frames: int
    lost_frames: int


def _traffic(link: Link) -> _Traffic:
    return _Traffic(link.bytes_heard, link.sound_frames, link.parser.damaged, link.lost_frames)


def _damaged_commands(link: Link, count: int) -> int:
    """Of so many echoes, those that had to be repeated though no damaged frame came back."""
    rng, repeats, damaged = np.random.default_rng(0), link.repeats, link.parser.damaged
    for _ in range(count):
        link.command("echo", bytes=rng.integers(0, 256, LOAD_BYTES))
    return max((link.repeats - repeats) - (link.parser.damaged - damaged), 0)


def _frames(link: Link, seconds: float) -> list[Body]:
    """None at all if no implant answers."""
    settling_s, bodies = SETTLING_FRAMES * FRAME_S, []
    try:
        for time_s, body in armrest.timed_frames(link, seconds + settling_s):
            if time_s >= settling_s:
                bodies.append(body)
    except NoImplant:
        pass
    return bodies


def _heard(quiet: list[Body], live: list[Body], coils: int) -> dict[int, Heard]:
    implants = {}
    for address in sorted({int(body["implant"]) for body in live}):
        own = [body for body in live if body["implant"] == address]
        own_quiet = [body for body in quiet if body["implant"] == address]
        recording = armrest.recording_of(own, [0.0] * len(own), coils)
        assert recording.gravity_g is not None
        quiet_v: Floats = np.empty((0, coils))
        if own_quiet:
            quiet_v = armrest.recording_of(own_quiet, [0.0] * len(own_quiet), coils).coils_v
        clipped = np.mean([body["raw"][:coils] == CONSTANTS["CLIPPED"] for body in own], axis=0)
        tracking = bool(own[-1]["status"] != lib.TRACK_LOST)
        implants[address] = Heard(
            quiet_v, recording.coils_v, recording.gravity_g, clipped, tracking
        )
    return implants


def _listen_without_pulses(link: Link, seconds: float) -> list[Body]:
    link.command("probe", restart=1, quiet_frames=round(seconds / FRAME_S) + SPARE_QUIET_FRAMES)
    return _frames(link, seconds / 3)


class _Sensing(NamedTuple):
    """The frames of ordinary sensing, and what the board said at their end."""

    frames: list[Body]
    rate_hz: float
    faults: int
    timing: Body


def _listen(link: Link, seconds: float) -> _Sensing:
    link.command("sense")  # the trackers start afresh, so that a search is timed too
    link.command("probe", restart=1)
    start, start_us = link.command("hello"), link.command("probe")["now_us"]
    frames = _frames(link, seconds)
    end, timing = link.command("hello"), link.command("probe")
    listened_s = counted(start_us, timing["now_us"]) / 1e6
    bursts = int(end["frames"]) - int(start["frames"])
    return _Sensing(frames, bursts / listened_s if listened_s else 0.0, int(end["faults"]), timing)


def measure(
    link: Link,
    calibration: Calibration,
    seconds: float,
    *,
    prefer_stored: bool,
    progress: Progress = no_progress,
) -> Measurements:
    """It listens for `seconds`. With `prefer_stored`, any stored calibration tracks meanwhile."""
    link.expect("armrest")
    link.command("probe")
    info = link.command("hello")
    same_model, differing_frames = bool(info["model_hash"] == model_hash()), None
    try:
        if same_model:
            differing_frames = _compare_bits(link, calibration, lambda done: progress(done / 3))
        link.command("resume" if prefer_stored and info["source"] else "sense")

        first, before = _read_clocks(link), _traffic(link)
        damaged_commands = _damaged_commands(link, round(ECHOES_PER_S * seconds))
        quiet = _listen_without_pulses(link, seconds)
        progress(0.5)
        live = _listen(link, seconds)
        last = _read_clocks(link)
    finally:
        link.command("probe", restart=1)
        link.command("resume")
        link.command("stream", on=1)
    after, host_s = _traffic(link), last.host_s - first.host_s
    return Measurements(
        faults=int(info["faults"]) | live.faults,
        same_model=same_model,
        differing_frames=differing_frames,
        clock_error=counted(first.board_us, last.board_us) / 1e6 / host_s - 1,
        clock_doubt=(first.trip_s + last.trip_s) / 2 / host_s,
        baud=int(link.port.baudrate),
        link_bytes=after.bytes_heard - before.bytes_heard,
        link_frames=after.sound_frames - before.sound_frames,
        damaged_frames=after.damaged_frames - before.damaged_frames + damaged_commands,
        lost_frames=after.lost_frames - before.lost_frames,
        resets=link.resets,
        frame_rate_hz=live.rate_hz,
        timing=Timing.of(live.timing),
        implant_faults=live.timing["implant_faults"].tolist(),
        implants=_heard(quiet, live.frames, len(calibration.rig.coil)),
    )
