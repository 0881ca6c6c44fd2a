"""What the host asks of an armrest."""

import zlib
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from kinest.arrays import Floats, Progress, no_progress
from kinest.boards.images import model_hash
from kinest.boards.layouts import BODIES
from kinest.errors import InputError
from kinest.link.connection import REFUSALS, Link, LinkError, UnknownCommand, counted
from kinest.link.frames import Body, from_numbers, to_numbers
from kinest.posture.calibration import Calibration
from kinest.posture.records import Poses, Recording
from kinest.posture.rig import Rig
from kinest.posture.tracking.image import tracker_image
from kinest.posture.tracking.results import numbers_of, words_of
from kinest.posture.tracking.structs import convert
from kinest_cext import dtype_of, lib
from kinest_models.messages import CHANNELS, COILS, CONSTANTS, LOAD_BYTES

BLOCK_US = 250_000
JITTER_US = 50
RESET_GAP_US = 1_000_000  # a reset starts the board's clock again, and this gap stands for it
GRAVITY_AXES = CHANNELS - COILS
# An implant is at rest if, for this long, its readings vary by no more than these.
REST_S, REST_V, REST_SHARE, REST_G = 0.06, 0.006, 0.02, 0.06

Results: TypeAlias = NDArray[np.void]  # a track_result for each frame


def check_coils(count: int) -> None:
    if count > COILS:
        raise InputError(f"the armrest drives {COILS} coils, and this rig has {count}")


def check_rig(rig: Rig) -> None:
    """Whether an armrest can sense this rig."""
    if rig.receiver.coil:
        raise InputError(
            "the armrest reads a receiver of one coil, and this rig's has several; "
            "use `kinest solve` or `kinest track` on your own recordings"
        )
    check_coils(len(rig.coil))


def send_image(link: Link, image: bytes, *, store: bool, progress: Progress = no_progress) -> None:
    link.expect("armrest", model_hash())
    check_coils(np.frombuffer(image, dtype_of("track_image"), 1)["coil_count"][0])
    if len(image) > CONSTANTS["IMAGE_BYTES"]:
        raise InputError(f"the calibration takes {len(image)} bytes, more than the board holds")
    link.command("stream", on=0)
    for offset in range(0, len(image), LOAD_BYTES):
        link.command("load", offset=offset, bytes=list(image[offset : offset + LOAD_BYTES]))
        progress(offset / len(image))
    link.command("activate", size=len(image), crc=zlib.crc32(image), store=store)


def upload(link: Link, calibration: Calibration, progress: Progress = no_progress) -> None:
    """Store a calibration on the board, which then tracks with it, also after a reset."""
    check_rig(calibration.rig)
    first, *others = calibration.implants
    names = [first.name or "1", *(implant.name for implant in others)]
    if len(names) > 1 and names != [str(k + 1) for k in range(len(names))]:
        raise InputError("the implants should be named by their addresses, 1, 2, .., in that order")
    send_image(link, tracker_image(calibration), store=True, progress=progress)
    link.command("stream", on=1)


def image_crc(link: Link) -> int:
    """Of the calibration that the board tracks with."""
    return int(link.command("hello")["image_crc"])


def results_of(bodies: Sequence[Body]) -> Results:
    """The track_result with which each `pose` or `frame` begins."""
    raw = bytearray().join(body.tobytes()[: BODIES["pose"].itemsize] for body in bodies)
    results = np.frombuffer(raw, dtype_of("track_result"))
    convert(results, lib.kin_from_fixed)
    return results


def read_drift(link: Link, index: int) -> Floats | None:
    """What a tracker has learnt, as the numbers of Drift.of_numbers.

    None if that tracker has not started, or the board is from before there was drift.
    """
    try:
        reply = link.command("drift", implant=index)
    except UnknownCommand:
        return None
    return from_numbers(reply["numbers"][: reply["count"]]) if reply["count"] else None


class BoardTracker:
    """One implant's tracker on a board, fed with injected readings."""

    def __init__(self, link: Link, index: int) -> None:
        self._link, self._index, self._fresh = link, index, True

    def run(self, dt: Floats, readings: Floats) -> Results:
        padded = np.full((len(dt), CHANNELS), np.nan)
        coils = readings.shape[1] - GRAVITY_AXES
        padded[:, :coils] = readings[:, :coils]
        padded[:, COILS:] = readings[:, coils:]
        poses = []
        for step, row in zip(to_numbers(dt), to_numbers(padded), strict=True):
            pose = self._link.command(
                "inject", implant=self._index, restart=self._fresh, dt=step, readings=row
            )
            poses.append(pose)
            self._fresh = False
        return results_of(poses)

    def drift(self) -> Floats:
        numbers = read_drift(self._link, self._index)
        if numbers is None:
            raise LinkError(f"{self._link.url}: {REFUSALS['not_ready']}")
        return numbers


def recording_of(bodies: Sequence[Body], time_s: Sequence[float], coils: int) -> Recording:
    raw = np.array([body["raw"] for body in bodies], dtype=float)
    raw[raw <= CONSTANTS["CLIPPED"]] = np.nan
    labels = np.array([str(body["implant"]) for body in bodies], dtype=object)
    coils_v = raw[:, :coils] / 2 ** CONSTANTS["VOLT_BITS"]
    gravity_g = raw[:, COILS:] / 2 ** CONSTANTS["GRAVITY_BITS"]
    return Recording(np.array(time_s), coils_v, gravity_g, labels)


def timed_frames(link: Link, seconds: float = np.inf) -> Iterator[tuple[float, Body]]:
    """Each `frame` from now on, with the seconds since the first."""
    link.expect("armrest")
    link.discard_frames()
    elapsed_us, last_us, resets = 0, None, link.resets
    while True:
        body = link.next_frame()
        if link.resets != resets:
            elapsed_us += RESET_GAP_US
        elif last_us is not None:
            elapsed_us += counted(last_us, body["time_us"])
        last_us, resets = int(body["time_us"]), link.resets
        # A frame that is due just at the end is left out, whichever way its time stamp jitters.
        if elapsed_us > 0 and elapsed_us + JITTER_US >= seconds * 1e6:
            return
        yield elapsed_us / 1e6, body


def stream(
    link: Link, coils: int, seconds: float = np.inf, block_us: int = BLOCK_US
) -> Iterator[tuple[Recording, Results]]:
    """Readings and the board's results in blocks, timed from the first."""
    check_coils(coils)
    bodies: list[Body] = []
    times_s: list[float] = []
    failure = None
    try:
        for time_s, body in timed_frames(link, seconds):
            if bodies and round(1e6 * (time_s - times_s[0])) >= block_us:
                yield recording_of(bodies, times_s, coils), results_of(bodies)
                bodies, times_s = [], []
            bodies.append(body)
            times_s.append(time_s)
    except LinkError as error:
        failure = error
    if bodies:
        yield recording_of(bodies, times_s, coils), results_of(bodies)
    if failure:
        raise failure


def poses_of(calibration: Calibration | None, recording: Recording, results: Results) -> Poses:
    roll = calibration is None or calibration.has_gravity
    numbers = numbers_of(results, has_roll=roll)
    words = words_of(calibration, results, has_roll=roll)
    return Poses.of_columns(recording.time_s, recording.implant, numbers, words)


def steady_reading(link: Link, coils: int, implant: str) -> tuple[Floats, Floats] | None:
    """One frame of an implant that is at rest, or None if it is moving.

    It is not an average, because calibration learns the noise of a single frame from it.
    """
    ((recording, _),) = stream(link, coils, REST_S)
    assert recording.gravity_g is not None
    own = np.asarray(recording.implant == implant)
    if own.sum() < 2:
        raise LinkError(f"{link.url}: implant {implant} does not answer; check its address")
    coils_v, gravity_g = recording.coils_v[own], recording.gravity_g[own]
    sizes_v = np.abs(np.nan_to_num(coils_v))
    moves = np.ptp(sizes_v, axis=0).max() > REST_V + REST_SHARE * sizes_v.max()
    turns = np.ptp(np.nan_to_num(gravity_g), axis=0).max() > REST_G
    if moves or turns or np.isnan(coils_v[-1]).all():
        return None
    return coils_v[-1], gravity_g[-1]
