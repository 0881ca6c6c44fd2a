"""Solves a recording frame by frame."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Flags, Floats, Ints, Progress, Texts, no_progress
from kinest.errors import InputError
from kinest.posture import pose_correction
from kinest.posture.calibration import Calibration
from kinest.posture.drift import DRIFTED, Drift
from kinest.posture.drift_fit import FittedDrift, fit_drift
from kinest.posture.error_map import mapped_errors
from kinest.posture.frame_solver import has_pose, solve_block
from kinest.posture.layout import (
    GRAVITY,
    POSE_COLUMNS,
    SIGMA_ANGLE,
    SIGMA_POSITION,
    SolutionArray,
    attitudes,
    receiver_axes,
)
from kinest.posture.model import SensingModel, mounting, sensing_models
from kinest.posture.records import NO_ROLL, Poses, Recording, channels, groups, quaternion_of
from kinest.posture.rig import Rig
from kinest_cext import lib

# Each block starts cold. The size is fixed, so that results do not depend on the number of cores.
BLOCK = 2048
COLD_BLOCK = 64  # a cold frame costs far more
# An `ok` pose is within 2 cm at four sigma.
LARGEST_SIGMA_M = 0.02 / 4
# This fraction of the workspace's diagonal away from the known poses, sigma no longer holds.
UNCHARTED = 0.1
BRISK_G = 0.1  # a frame's acceleration counts up to this, so that one jolt does not rule the mean
NOISE_QUANTILE = 0.8  # a block is solved with one level of noise, near the top of its frames'
FAR_FROM_CALIBRATED = "far from the calibrated poses"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def without_roll(axis: Floats) -> Rotation:
    """The shortest turn from +z to each axis."""
    x, y, z = axis.T
    xyzw = np.column_stack([-y, x, 0 * x, 1 + z])
    xyzw[np.linalg.norm(xyzw, axis=1) < 1e-9] = (1, 0, 0, 0)  # straight down: half a turn about x
    return Rotation.from_quat(xyzw)


def _pose_variances(
    model: SensingModel, found: SolutionArray, position_m: Floats
) -> tuple[Floats, Floats]:
    """Of the implant's position and angle: the solver's, and what the calibration adds."""
    implant, noise, has_roll = model.implant, model.calibration.noise, found["has_roll"]
    # A calibration cannot tell a misplaced fixture from a field error that looks like one.
    position_m2 = found["position_variance"] + 3 * noise.fixture_m**2
    angle_rad2 = found["tilt_variance"] + 2 * noise.fixture_rad**2
    angle_rad2[has_roll] += found["roll_variance"][has_roll] + noise.fixture_rad**2
    # An unknown roll swings the implant's origin around the receiver.
    swing = np.where(has_roll, np.minimum(found["roll_variance"], 2), 1)
    position_m2 += swing * np.sum(np.square(implant.offset_m[:2]))
    _, mapped_m, mapped_rad = mapped_errors(model.calibration, position_m).T
    position_m2 += mapped_m**2 + implant.doubt_m**2
    angle_rad2 += mapped_rad**2 + implant.doubt_rad**2
    angle_rad2[~has_roll] += np.sum(np.square(implant.tilt_rad))
    return position_m2, angle_rad2


def _implant_poses(model: SensingModel, found: SolutionArray) -> Floats:
    """A table of the implant's poses and sigmas, from its receiver's."""
    implant, receivers, no_roll = model.implant, found["pose"], ~found["has_roll"]
    rotation = Rotation.from_matrix(attitudes(receivers)) * mounting(implant).inv()
    position_m = receivers["position_m"] - rotation.apply(implant.offset_m)
    quaternion = quaternion_of(rotation)
    position_m2, angle_rad2 = _pose_variances(model, found, position_m)
    if no_roll.any():
        # Only the receiver's axis is known, so only the mounting along it can be undone.
        axis = receiver_axes(receivers)[no_roll]
        position_m[no_roll] = receivers["position_m"][no_roll] - implant.offset_m[2] * axis
        quaternion[no_roll] = quaternion_of(without_roll(axis))
    sigmas = np.sqrt(position_m2), np.degrees(np.sqrt(angle_rad2))
    numbers = np.column_stack([position_m, quaternion, *sigmas])
    pose_correction.correct(model.calibration.rig.workspace, implant, numbers)
    return numbers


def add_drift_doubt(fitted: FittedDrift, time_s: Floats, numbers: Floats) -> Flags:
    """Widens the two sigmas in place. Returns where the drift is beyond its limits."""
    position_m2, angle_rad2, beyond_limit = fitted.doubts_at(time_s)
    numbers[:, SIGMA_POSITION] = np.sqrt(numbers[:, SIGMA_POSITION] ** 2 + position_m2)
    numbers[:, SIGMA_ANGLE] = np.hypot(numbers[:, SIGMA_ANGLE], np.degrees(np.sqrt(angle_rad2)))
    return beyond_limit


def _blurred_roll_deg(felt_g2: Floats, felt_share: Floats, lean2: Floats) -> Floats:
    """The sigma that the limb's acceleration adds to rolls that were solved as though at rest.

    No single frame shows it, but all the frames together show how much the limb moves.
    """
    motion_g2 = max(np.minimum(felt_g2, BRISK_G**2).sum() / max(felt_share.sum(), 1), 0)
    variance = np.divide(motion_g2, lean2, out=np.zeros_like(lean2), where=lean2 > 0)
    return np.asarray(np.degrees(np.sqrt(np.minimum(variance, 1))))


def uncharted(calibration: Calibration, position_m: Floats) -> Flags:
    """Whether each position is far from those that were calibrated."""
    region = calibration.calibrated_region or calibration.rig.workspace
    return region.distance_m(position_m) > UNCHARTED * calibration.rig.workspace.diagonal_m


class _Case(NamedTuple):
    """All that a frame's status and reason depend on, besides which readings are missing."""

    verdict: int  # a kin_verdict
    rejected: int  # a coil's channel, the one after the coils for the accelerometer, or -1
    has_roll: int
    at_bound: int
    weak: int
    uncharted: int
    drifted: int


def _verdict(rig: Rig, case: _Case, missing: list[int]) -> tuple[str, str]:
    """The status and the reason."""
    names = [*rig.channels, "ax_g", "ay_g"]
    absent = [name for name, gone in zip(names, missing, strict=True) if gone]
    reasons = [f"missing {' '.join(absent)}"] if absent else []
    lost = {
        lib.KIN_TOO_FEW: f"fewer than {rig.fewest_readings} coil readings",
        lib.KIN_NO_SIGNAL: "no signal above the noise",
        lib.KIN_UNEXPLAINED: "no pose in the workspace explains the readings",
    }
    if case.verdict in lost:
        return "lost", "; ".join([lost[case.verdict], *reasons])

    if case.rejected >= 0:
        reasons.append(f"rejected {[*rig.channels, 'the accelerometer'][case.rejected]}")
    if case.verdict == lib.KIN_POOR_FIT:
        reasons.append("the readings fit poorly")
    if case.uncharted:
        reasons.append(FAR_FROM_CALIBRATED)
    if case.drifted:
        reasons.append(DRIFTED)
    status = "degraded" if reasons else "ok"
    if case.verdict == lib.KIN_RIVAL:
        status, reasons = "ambiguous", ["another pose fits as well", *reasons]
    elif case.weak:
        status, reasons = "ambiguous", ["weak signals: may be 2 cm out", *reasons]

    # These two explain a status, but do not change it.
    if case.at_bound and status != "ok":
        reasons.append("at the edge of the workspace")
    if not case.has_roll:
        reasons.append(NO_ROLL)
    return status, "; ".join(reasons)


def _verdicts(
    calibration: Calibration, found: SolutionArray, sigma_m: Floats, missing: Flags, drifted: Flags
) -> Texts:
    """Status and reason per frame. Each distinct case is worded once."""
    columns = {
        "verdict": found["verdict"],
        "rejected": found["rejected"],
        "has_roll": found["has_roll"],
        "at_bound": found["at_bound"],
        "weak": sigma_m > LARGEST_SIGMA_M,
        "uncharted": uncharted(calibration, found["pose"]["position_m"]),
        "drifted": drifted,
    }
    cases = np.column_stack([*(columns[name] for name in _Case._fields), missing]).astype(np.int8)
    keys = cases.view(f"V{cases.shape[1]}").ravel()  # each row's bytes as one value
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    width = len(_Case._fields)
    worded = [
        _verdict(calibration.rig, _Case(*c[:width]), c[width:]) for c in cases[first].tolist()
    ]
    return np.array(worded, dtype=object)[inverse]


def checked_channels(calibration: Calibration, recording: Recording) -> Floats:
    """The recording's readings, if they suit the calibration."""
    count = recording.coils_v.shape[1]
    if count != (wanted := len(calibration.rig.channels)):
        raise InputError(f"the recording has {count} coils and the rig {wanted}")
    return channels(recording.coils_v, recording.gravity_g if calibration.has_gravity else None)


@dataclass(frozen=True, eq=False)
class _Block:
    """Consecutive frames of one implant, which one thread solves."""

    model: SensingModel
    rows: Ints
    fitted: FittedDrift | None


class _Solver:
    """Solves blocks of a recording into the tables that all threads share."""

    def __init__(self, time_s: Floats, readings: Floats, *, cold: bool, seed: int) -> None:
        self.time_s, self.readings, self.cold, self.seed = time_s, readings, cold, seed
        self.numbers = np.full((len(readings), POSE_COLUMNS), np.nan)
        self.words = np.empty((len(readings), 2), dtype=object)  # status and reason
        self.felt = np.zeros((len(readings), 3))  # the arguments of _blurred_roll_deg
        # The accelerometer is not reported as missing from a recording that never has it.
        self.expected = np.ones(readings.shape[1], dtype=bool)
        self.expected[GRAVITY] = not np.isnan(readings[:, GRAVITY]).all()

    def solve(self, block: _Block) -> int:
        """Returns how many frames it solved."""
        model, rows, fitted = block.model, block.rows, block.fitted
        time_s, readings = self.time_s[rows], self.readings[rows]
        if fitted is not None:
            drift = fitted.drift.at(time_s)
            readings = drift.undone(readings)
            noise = float(np.quantile(drift.noise, NOISE_QUANTILE))
            model = model.doubted(
                noise=noise, offset_v=fitted.offset_doubt_v, relative=fitted.coil_doubt
            )
        found = solve_block(model, readings, self.cold, self.seed)

        solved, poses = has_pose(found), self.numbers[rows]
        if solved.any():
            poses[solved] = _implant_poses(model, found[solved])
        drifted = np.zeros(len(rows), dtype=bool)
        if fitted is not None:
            drifted = add_drift_doubt(fitted, time_s, poses)

        missing, sigma_m = np.isnan(readings) & self.expected, poses[:, SIGMA_POSITION]
        self.numbers[rows] = poses
        self.felt[rows] = np.column_stack([found["felt_g2"], found["felt_share"], found["lean2"]])
        self.words[rows] = _verdicts(model.calibration, found, sigma_m, missing, drifted)
        return len(rows)


def solve_with(
    models: Sequence[SensingModel],
    recording: Recording,
    *,
    cold: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = no_progress,
) -> Poses:
    """As `solve`, with a model for each implant already made."""
    calibration = models[0].calibration
    readings = checked_channels(calibration, recording)
    rows_by_implant = groups(recording.implant, len(readings))

    size = COLD_BLOCK if cold else BLOCK
    blocks, drifts = [], []
    for label, rows in rows_by_implant.items():
        model, fitted = models[calibration.implant_index(label)], None
        if not cold and len(rows):
            fitted = fit_drift(model, recording.time_s[rows], readings[rows], seed)
            drifts.append(fitted.drift.of_implant(None if recording.implant is None else label))
        blocks += [_Block(model, rows[i : i + size], fitted) for i in range(0, len(rows), size)]

    solver = _Solver(recording.time_s, readings, cold=cold, seed=seed)
    with ThreadPoolExecutor(workers or cores()) as pool:
        try:
            done = 0
            for count in pool.map(solver.solve, blocks):
                done += count
                progress(done / len(readings))
        finally:
            pool.shutdown(cancel_futures=True)

    if cold and not calibration.rig.receiver.sees_roll:
        sigma_deg = solver.numbers[:, SIGMA_ANGLE]
        for rows in rows_by_implant.values():
            sigma_deg[rows] = np.hypot(sigma_deg[rows], _blurred_roll_deg(*solver.felt[rows].T))
    return Poses.of_columns(
        recording.time_s, recording.implant, solver.numbers, solver.words, Drift.joined(drifts)
    )


def solve(
    calibration: Calibration,
    recording: Recording,
    *,
    cold: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = no_progress,
) -> Poses:
    """Solve each frame of a recording for the implant's pose, by nonlinear least squares.

    There is no motion model: a pose rests on its own frame's readings. To filter over time, use
    `track`.

    Parameters
    ----------
    calibration
        Of the rig and the implants that made the recording.
    recording
        The readings, with n rows.
    cold
        If true, every frame is searched for over the whole workspace and no drift is fitted, which
        suits rows that are unrelated. Otherwise the drift is first fitted to the whole recording
        and undone, and each frame starts from the one before.
    seed
        Of the search's random starts.
    workers
        The number of threads; by default one for each core. It does not change the result.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Poses
        One row for each of the recording's, with sigmas, a status and a reason. A `lost` row is
        NaN. Unless `cold`, its `drift` is the fitted drift.

    Raises
    ------
    InputError
        The recording's coils or implants are not those of the calibration.

    Examples
    --------
    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> recording = kinest.read_recording("kinest-demo/reach.csv", calibration.rig)
    >>> poses = kinest.solve(calibration, recording)
    >>> poses.position_m.shape, poses.status[0]
    ((401, 3), 'ok')
    >>> poses.position_m[0]
    array([0.19..., 0.13..., 0.14...])
    """
    models = sensing_models(calibration, for_solving=True)
    return solve_with(models, recording, cold=cold, seed=seed, workers=workers, progress=progress)
