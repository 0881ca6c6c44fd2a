"""Runs the tracker over a recording."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError
from kinest.filters.health import Arith, check_arith
from kinest.posture import pose_correction
from kinest.posture.calibration import Calibration, Implant
from kinest.posture.drift import Drift
from kinest.posture.drift_fit import FittedDrift, fit_drift
from kinest.posture.model import SensingModel
from kinest.posture.records import Poses, Recording, groups
from kinest.posture.solve import LARGEST_SIGMA_M, add_drift_doubt, checked_channels
from kinest.posture.tracking import smoothing
from kinest.posture.tracking.image import RestingPose, tracker_image
from kinest.posture.tracking.results import add_reason, numbers_of, words_of
from kinest.posture.tracking.structs import History, Results, convert, zeroed
from kinest_cext import dtype_of, ffi, lib, pointer

BLOCK = 2048
# The filter forgets within a second, so a block is smoothed with only this many frames beyond it.
LOOK_AHEAD = 512
# The drift is noted once in so many frames.
DRIFT_FRAMES = 64


class Runner(Protocol):
    def run(self, dt: Floats, readings: Floats) -> Results: ...

    def drift(self) -> Floats:
        """What it has learnt so far, as the numbers of drift_report_entry."""


class Tracker:
    """One implant's tracker, on the host."""

    def __init__(
        self, image: bytes, index: int, exact: SensingModel | None, *, learns: bool = True
    ) -> None:
        """It is the fixed-point one, unless there is an `exact` model for the float twin."""
        self._c = lib.kin_tracker_fixed if exact is None else lib.kin_tracker_float
        if exact is not None and exact.c.sees_roll:
            self._c = lib.kin_tracker_several
        self._exact = exact
        self._coils = int(np.frombuffer(image, dtype_of("track_image"), 1)["coil_count"][0])
        self._image = pointer(
            np.frombuffer(image + bytes(-len(image) % 8), np.int64).copy(), "int64_t"
        )
        self._state = pointer(np.zeros(self._c.size // 8 + 1, np.int64), "int64_t")
        self._c.init(
            self._state, self._image, index, ffi.NULL if exact is None else exact.c, learns
        )

    def drift(self) -> Floats:
        report = np.empty(lib.DRIFT_REPORT_COILS + self._coils)
        self._c.drift(self._state, pointer(report))
        return report

    def run(self, dt: Floats, readings: Floats, history: History | None = None) -> Results:
        results = zeroed("track_result", len(dt))
        kept = ffi.NULL if history is None else pointer(history, "kin_track_history")
        out = pointer(results, "track_result")
        self._c.run(self._state, len(dt), pointer(dt), pointer(readings), out, kept)
        if self._exact is None:
            convert(results, lib.kin_from_fixed)
        return results


def time_steps(time_s: Floats) -> Floats:
    """In whole microseconds, as a board's clock gives them. The first frame has none."""
    if np.isnan(time_s).any() or (np.diff(time_s) < 0).any():
        raise InputError("an implant's times must never be missing or run backwards")
    return np.asarray(np.round(np.diff(time_s, prepend=time_s[:1]) * 1e6).clip(max=1e9) / 1e6)


def _filtered(
    tracker: Runner, dt: Floats, readings: Floats, reports: dict[int, Floats]
) -> Iterator[Results]:
    """Results in blocks. `reports` gets the drift after some of the frames."""
    for start in range(0, len(dt), BLOCK):
        parts = []
        for first in range(start, min(start + BLOCK, len(dt)), DRIFT_FRAMES):
            end = min(first + DRIFT_FRAMES, start + BLOCK, len(dt))
            parts.append(tracker.run(dt[first:end], readings[first:end]))
            reports[end - 1] = tracker.drift()
        yield np.concatenate(parts)


def _smoothed(
    tracker: Tracker, dt: Floats, readings: Floats, implant: Implant, has_roll: bool
) -> Iterator[Results]:
    results, history = zeroed("track_result", 0), zeroed("kin_track_history", 0)
    for start in range(0, len(dt), BLOCK):
        rows = slice(start, start + BLOCK)
        fresh = np.zeros(len(dt[rows]), history.dtype)
        results = np.concatenate([results, tracker.run(dt[rows], readings[rows], fresh)])
        history = np.concatenate([history, fresh])
        done, smoothed = len(results) - LOOK_AHEAD * (rows.stop < len(dt)), results.copy()
        smoothing.smooth(smoothed, history, implant, has_roll=has_roll)
        yield smoothed[:done]
        results, history = results[done:], history[done:]


def resting_poses(calibration: Calibration, start: Poses | None) -> dict[int, RestingPose]:
    """Each implant's first pose in `start`."""
    if start is None:
        return {}
    rest = {}
    for label, rows in groups(start.implant, len(start.time_s)).items():
        rows = rows[~np.isnan(np.hstack([start.position_m, start.quaternion])[rows]).any(axis=1)]
        if not len(rows) or calibration.rig.workspace.distance_m(start.position_m[rows[0]]) > 0.02:
            raise InputError("the starting pose should be whole, and inside the workspace")
        rest[calibration.implant_index(label)] = (
            start.position_m[rows[0]],
            start.quaternion[rows[0]],
        )
    return rest


def track(
    calibration: Calibration,
    recording: Recording,
    *,
    arith: Arith = "fixed",
    smooth: bool = False,
    start: Poses | None = None,
    progress: Progress = no_progress,
) -> Poses:
    """Follow each implant through a recording, as the armrest would, learning the drift as it goes.

    A Kalman filter over the pose and its rates takes in each frame, so a row rests on the rows
    before it too. For rows that are unrelated, use `solve`.

    Parameters
    ----------
    calibration
        Of the rig and the implants that made the recording.
    recording
        The readings, with n rows: `time_s` (n,) in seconds, `coils_v` (n, coils) in volts and, for
        roll, `gravity_g` (n, 2) in g. A reading that is NaN is missing.
    arith
        "fixed" gives the very bits that the board gives. "float" is float64 on the exact model. A
        receiver of several coils is always tracked in float64.
    smooth
        If true, later frames are used too, in float64, and the drift is undone from the first row.
    start
        Each implant's first pose here is a rough resting posture to begin from, within about a
        centimetre. Without it the tracker searches, and the first few rows are `lost`.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Poses
        One row for each of the recording's: `position_m` (n, 3) in the rig's frame, `quaternion`
        (n, 4) with w first, `sigma_position_m` and `sigma_angle_deg` (n,), a status and a reason. A
        `lost` row is NaN. Its `drift` is what was learnt along the way.

    Raises
    ------
    InputError
        The recording's coils or implants are not those of the calibration; an implant's times are
        missing or run backwards; `start` is outside the workspace; `arith` is neither of the two;
        or fixed point cannot hold the calibration, and `arith="float"` is needed.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> recording = kinest.read_recording("kinest-demo/reach.csv", calibration.rig)
    >>> poses = kinest.track(calibration, recording)
    >>> poses.position_m.shape, poses.status[0], poses.status[-1]
    ((401, 3), 'lost', 'ok')
    >>> bool(poses.sigma_position_m[-1] < 0.002)
    True
    """
    check_arith(arith)
    if smooth:
        return _track_smoothly(calibration, recording, start, progress)
    arith = "float" if calibration.rig.receiver.coil else arith

    def trackers(image: bytes, index: int) -> Tracker:
        exact = SensingModel(calibration, index, for_solving=True) if arith == "float" else None
        return Tracker(image, index, exact)

    return track_with(trackers, calibration, recording, arith=arith, start=start, progress=progress)


class _Run:
    """A recording, and its poses as they come in."""

    def __init__(self, calibration: Calibration, recording: Recording, progress: Progress) -> None:
        self.calibration, self.recording, self.progress = calibration, recording, progress
        self.readings = checked_channels(calibration, recording)
        self.has_gravity = not np.isnan(self.readings[:, -2:]).all()
        self.has_roll = self.has_gravity or calibration.rig.receiver.sees_roll
        self.implants = groups(recording.implant, len(self.readings))
        self._numbers = np.empty((len(self.readings), 9))
        self._words = np.empty((len(self.readings), 2), dtype=object)
        self._drifts: list[Drift] = []
        self._done = 0

    def take(
        self, label: str, blocks: Iterable[Results], fitted: FittedDrift | None = None
    ) -> None:
        """One implant's results, in order."""
        calibration, waiting = self.calibration, self.implants[label]
        implant = calibration.implants[calibration.implant_index(label)]
        for results in blocks:
            rows, waiting = waiting[: len(results)], waiting[len(results) :]
            numbers = numbers_of(results, has_roll=self.has_roll)
            pose_correction.correct(calibration.rig.workspace, implant, numbers)
            if fitted is not None:
                drifted = add_drift_doubt(fitted, self.recording.time_s[rows], numbers)
                add_reason(results, drifted, lib.TRACK_DRIFTED, lib.TRACK_DEGRADED)
                weak = (numbers[:, 7] > LARGEST_SIGMA_M) & (results["status"] == lib.TRACK_OK)
                add_reason(results, weak, lib.TRACK_WEAK, lib.TRACK_AMBIGUOUS)
            self._numbers[rows] = numbers
            self._words[rows] = words_of(calibration, results, has_roll=self.has_roll)
            self._done += len(rows)
            self.progress(self._done / len(self.readings))

    def note(self, label: str, drift: Drift) -> None:
        self._drifts.append(drift.of_implant(None if self.recording.implant is None else label))

    def poses(self) -> Poses:
        time_s, labels = self.recording.time_s, self.recording.implant
        return Poses.of_columns(
            time_s, labels, self._numbers, self._words, Drift.joined(self._drifts)
        )


def _with_doubt(calibration: Calibration, fitted: FittedDrift) -> Calibration:
    """The calibration of readings from which this drift has been taken."""
    level = float(fitted.drift.noise.min())
    coils = tuple(
        fit.model_copy(
            update={"noise_v": float(np.hypot(level * fit.noise_v, fitted.offset_doubt_v))}
        )
        for fit in calibration.coils
    )
    amplitude = float(np.hypot(calibration.noise.amplitude, fitted.coil_doubt))
    noise = calibration.noise.model_copy(update={"amplitude": amplitude})
    return calibration.model_copy(update={"coils": coils, "noise": noise})


def _track_smoothly(
    calibration: Calibration, recording: Recording, start: Poses | None, progress: Progress
) -> Poses:
    run, rest = _Run(calibration, recording, progress), resting_poses(calibration, start)
    for label, rows in run.implants.items():
        if not len(rows):
            continue
        index, time_s = calibration.implant_index(label), recording.time_s[rows]
        dt, exact = time_steps(time_s), SensingModel(calibration, index, for_solving=True)
        fitted = fit_drift(exact, time_s, run.readings[rows])
        readings = fitted.drift.at(time_s).undone(run.readings[rows])
        doubted = _with_doubt(calibration, fitted)
        image = tracker_image(doubted, "float", rest=rest, gravity=run.has_gravity)
        tracker = Tracker(image, index, exact, learns=False)
        run.take(label, _smoothed(tracker, dt, readings, exact.implant, run.has_roll), fitted)
        run.note(label, fitted.drift)
    return run.poses()


def track_with(
    trackers: Callable[[bytes, int], Runner],
    calibration: Calibration,
    recording: Recording,
    *,
    arith: Arith = "fixed",
    start: Poses | None = None,
    progress: Progress = no_progress,
) -> Poses:
    """`trackers` makes one from the image and an implant's index, here or on a board."""
    run, rest = _Run(calibration, recording, progress), resting_poses(calibration, start)
    image = tracker_image(calibration, arith, rest=rest, gravity=run.has_gravity)
    for label, rows in run.implants.items():
        tracker, time_s = trackers(image, calibration.implant_index(label)), recording.time_s[rows]
        reports: dict[int, Floats] = {}
        run.take(label, _filtered(tracker, time_steps(time_s), run.readings[rows], reports))
        if reports:
            run.note(
                label, Drift.of_numbers(time_s[list(reports)], np.array(list(reports.values())))
            )
    return run.poses()
