"""Fits a new or aged implant from everyday movement, and keeps the coils as they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinest.arrays import Floats, Progress, no_progress, rms
from kinest.errors import InputError
from kinest.posture.calibrate import check_agreement
from kinest.posture.calibration import FORMAT, Calibration, Implant
from kinest.posture.coverage import Coverage
from kinest.posture.fit import stages
from kinest.posture.fit.estimate import Problem, model_error
from kinest.posture.fit.free_evidence import FreeEvidence
from kinest.posture.fit.free_start import nominal_accelerometer
from kinest.posture.fit.key_frames import KeyFrames
from kinest.posture.fit.parameters import PRIORS, Parameters
from kinest.posture.fit.problem import free_frames, with_gain_from, with_implant
from kinest.posture.fit.uncertainty import fit_error
from kinest.posture.layout import receiver_axes
from kinest.posture.model import workspace_grid
from kinest.posture.records import Recording, groups

# How far one implant of a design differs from another. Everyday movement turns too little to pin
# everything down, and what it leaves open should stay as it was.
LIKE_IMPLANTS = {"response": 0.1, "accelerometer": 0.05}
# A part counts as unseen if the movement leaves over this share of its prior sigma.
UNSEEN_SHARE = 0.5
PARTS = {
    "response": "the shape of the response",
    "mu_polynomial": "how the response changes in strong fields",
    "accelerometer": "the accelerometer's scale apart from its offset",
    "receiver_shift_m": "the places of the receiver's coils",
    "receiver_tilt_rad": "the axes of the receiver's coils",
}
# The least by which a new implant's coil is taken to lie otherwise than it is assumed to.
LEAST_OFFSET_M, LEAST_TILT_RAD = 5e-4, 0.01
# If the fields' error is this many times what it was, and not negligible, the coils have changed.
WORSE_FIT, NEGLIGIBLE_ERROR = 3.0, 3e-3


@dataclass(frozen=True)
class Refit:
    """What a recalibration did to one implant.

    Attributes
    ----------
    name
        The implant's label.
    added
        Whether the calibration lacked it before.
    frames
        How many distinct poses the fit used.
    gain_change
        Relative: 0.05 is 5% up. For an added implant it is against the first implant's gain.
    predicted_m
        The RMS position error that this fit adds, over the workspace.
    unseen
        In words, the parameters that the movement could not determine.
    advice
        Where to move and which way to turn, to determine more; it may be empty.
    """

    name: str
    added: bool
    frames: int
    gain_change: float
    predicted_m: float
    unseen: list[str]
    advice: str


@dataclass(frozen=True, eq=False)
class RecalibrationResult:
    """What `recalibrate` found.

    Attributes
    ----------
    calibration
        The old one, with the recorded implants fitted again.
    implants
        What changed for each recorded implant.
    warnings
        Sentences to show to the user.
    """

    calibration: Calibration
    implants: list[Refit]
    warnings: list[str]


def _slot(calibration: Calibration, label: str) -> int:
    """The implant's index, which is past the last if the calibration lacks it. An implant without
    a name is the first, whose address on a board is 1."""
    names = [implant.name for implant in calibration.implants]
    if label in names or not label:
        return calibration.implant_index(label)
    return 0 if label == "1" and not names[0] else len(names)


def _newcomer(calibration: Calibration, label: str) -> Implant:
    """An implant like the first, but mounted as drawn: its own mounting cannot be seen."""
    first = calibration.implants[0]
    return Implant(
        name=label,
        gain=first.gain,
        response=first.response,
        accelerometer=first.accelerometer,
        size_offset_v=first.size_offset_v,
        coils=first.coils,
        doubt_m=max(float(np.linalg.norm(first.offset_m)), LEAST_OFFSET_M),
        doubt_rad=max(float(np.linalg.norm(first.tilt_rad)), LEAST_TILT_RAD),
    )


def _unseen(parameters: Parameters, shares: Floats, *, added: bool) -> list[str]:
    """`shares` is each parameter's sigma over its prior's."""
    kept = "taken as drawn" if added else "kept as they were"
    unseen = [f"the coil's place and tilt inside the capsule, which are {kept}"]
    groups = np.array(parameters.groups)
    return unseen + [
        text for g, text in PARTS.items() if (shares[groups == g] > UNSEEN_SHARE).any()
    ]


def _refit(
    calibration: Calibration, label: str, frames: KeyFrames
) -> tuple[Calibration, Refit, float]:
    """The calibration with one implant fitted again, its report, and the fields' relative error."""
    k = _slot(calibration, label)
    added = k == len(calibration.implants)
    before = _newcomer(calibration, label) if added else calibration.implants[k]
    has_gravity = nominal_accelerometer(frames) is not None
    start = with_gain_from(with_implant(calibration, k, before), k, frames)
    parameters = Parameters(start)
    parameters.add_implant(k, has_gain=True, anchored=False)
    evidence = FreeEvidence(frames, calibration.rig)
    problem = Problem(parameters, [evidence], evidence.measured_noise, LIKE_IMPLANTS)
    estimate = problem.improve(stages.fit_plain(problem), last=True)
    check_agreement(problem, estimate)

    fit, fitted = problem.fit(problem.linearise(estimate), estimate), problem.calibration(estimate)
    covariance = fit.solve(estimate.priors)[1]
    error = fit_error(
        fitted, parameters, covariance, workspace_grid(calibration.rig.workspace, 4), k
    )
    predicted_m = rms(np.sqrt(error.position2))
    # One figure serves all places, so it is the usual place's and not the weakest corner's.
    usual_m = float(np.sqrt(np.median(error.position2)))
    changes: dict[str, object] = {"doubt_m": max(before.doubt_m, usual_m)}
    if has_gravity:  # its axes now define the roll
        changes["doubt_rad"] = max(before.doubt_rad, PRIORS["accelerometer_skew"])
    else:
        changes["accelerometer"] = before.accelerometer
    implant = fitted.implants[k].model_copy(update=changes)

    kept, shares = estimate.kept[0], np.sqrt(np.diag(covariance)) / fit.sigmas(estimate.priors)
    axis = receiver_axes(evidence.receivers)[kept]
    coverage = Coverage.of(calibration.rig.workspace, evidence.position_m[kept], axis)
    unseen = _unseen(parameters, shares, added=added)
    refit = Refit(
        name=implant.name,
        added=added,
        frames=int(kept.sum()),
        gain_change=implant.gain / before.gain - 1,
        predicted_m=predicted_m,
        unseen=unseen,
        advice=coverage.advice() if len(unseen) > 1 else "",
    )
    unexplained = model_error(estimate.noise)
    return with_implant(calibration, k, implant), refit, unexplained


def recalibrate(
    calibration: Calibration,
    recordings: Recording | Sequence[Recording],
    *,
    progress: Progress = no_progress,
) -> RecalibrationResult:
    """Fit each recorded implant's gain, response and accelerometer again, with no known poses.

    Parameters
    ----------
    calibration
        Its coils, and any implant that was not recorded, stay as they are.
    recordings
        Everyday movement; a minute of reaching about will do. An `implant` that the calibration
        lacks is added to it.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    RecalibrationResult
        The new `calibration`; for each of the `implants`, what changed and what could not be
        determined; and `warnings` to show to the user.

    Raises
    ------
    InputError
        There is too little movement, or it is not from this rig.

    Examples
    --------
    An implant whose gain has fallen by a tenth:

    >>> import kinest
    >>> calibration = kinest.read_calibration("kinest-demo/cal.json")
    >>> waved = kinest.read_recording("kinest-demo/waved.csv", calibration.rig)
    >>> aged = kinest.Recording(waved.time_s[:600], 0.9 * waved.coils_v[:600])
    >>> result = kinest.recalibrate(calibration, aged)
    >>> round(result.implants[0].gain_change, 1)
    -0.1
    """
    recordings = [recordings] if isinstance(recordings, Recording) else list(recordings)
    if not recordings:
        raise InputError("give at least one recording")
    if not calibration.has_gravity:
        recordings = [replace(recording, gravity_g=None) for recording in recordings]
    frames = free_frames(calibration.rig, recordings)
    usual = model_error(dict(calibration.noise))
    labelled, refits, warnings = groups(frames.implant, len(frames.rows)), [], []
    for label in sorted(labelled):
        calibration, refit, unexplained = _refit(calibration, label, frames.select(labelled[label]))
        refits.append(refit)
        if unexplained > max(WORSE_FIT * usual, NEGLIGIBLE_ERROR):
            warnings.append(
                f"{unexplained:.1%} of the fields is left unexplained, against {usual:.1%} when "
                "they were calibrated; the coils have changed or there is metal, so calibrate the "
                "whole rig"
            )
        progress(len(refits) / len(labelled))
    return RecalibrationResult(calibration.model_copy(update={"format": FORMAT}), refits, warnings)
