"""Calibrates a rig, and measures the result on what the fit has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kinest.arrays import Flags, Floats, Progress, no_progress, rms
from kinest.errors import InputError
from kinest.posture.calibration import Calibration, FreeAccuracy
from kinest.posture.coverage import Coverage
from kinest.posture.fit import stages, uncertainty
from kinest.posture.fit.estimate import Estimate, Problem, model_error
from kinest.posture.fit.evidence import PoseEvidence
from kinest.posture.fit.free_evidence import FreeEvidence
from kinest.posture.fit.parameters import TUNED_PRIORS
from kinest.posture.fit.problem import rig_problem
from kinest.posture.fit.validation import (
    Validation,
    solved_cold,
    with_corrected_sigmas,
    with_pose_correction,
)
from kinest.posture.layout import receiver_axes
from kinest.posture.model import workspace_grid
from kinest.posture.records import KnownPoses, Recording, Survey, Sweep
from kinest.posture.rig import Rig, Workspace
from kinest.posture.score import Score

# The share of a table's rows that may be outliers. A waving hand often leaves the workspace, so
# free movement may have more.
MOST_REJECTED, MOST_FREE_REJECTED = 0.25, 0.5
# A fit that leaves this share of the fields unexplained is not of this rig.
WORST_MODEL_ERROR = 0.1
# Free movement that leaves the position this unsure over the workspace has not calibrated it.
WORST_PREDICTED_M = 0.01
REGION_MARGIN_M = 1e-3


@dataclass(frozen=True)
class Rejection:
    """A row that disagrees with all the others, and was left out of the fit.

    Attributes
    ----------
    source
        "known poses", "survey" or "sweep".
    row
        Its number in that table.
    hint
        What may be wrong with it; empty if nothing is known.
    """

    source: str
    row: int
    hint: str = ""


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """What `calibrate` found.

    Attributes
    ----------
    calibration
        The fitted rig, to solve or track with. Its `cross_validation` and `free_movement` hold its
        measured accuracy.
    held_out
        The error at each known pose, by a fit that left out that pose's position. None if there are
        no known poses, or none could be solved.
    rejected
        The rows that were left out as outliers. Frames of free movement are not listed.
    priors
        The prior sigma that cross-validation chose for each group of parameters.
    coverage
        How much of the workspace, and which directions, the free movement and the known poses cover
        together. None without free movement.
    warnings
        Sentences to show to the user.
    """

    calibration: Calibration
    held_out: Score | None
    rejected: list[Rejection]
    priors: dict[str, float]
    coverage: Coverage | None = None
    warnings: list[str] = field(default_factory=list)


def _hint(calibration: Calibration, poses: PoseEvidence, index: int) -> str:
    """What may be wrong with a rejected pose, from where its readings place it."""
    found = solved_cold(calibration, poses, np.array([index]))
    assert found.status is not None
    assert found.reason is not None
    assert found.sigma_position_m is not None
    if found.status[0] != "ok":
        return f"check its readings ({found.reason[0]})"
    apart_m = np.linalg.norm(found.position_m[0] - poses.known.position_m[index])
    if apart_m < 3 * found.sigma_position_m[0]:
        return "its position fits; check its quaternion and readings"
    x, y, z = found.position_m[0]
    return f"its readings place it at x_m={x:.4f}, y_m={y:.4f}, z_m={z:.4f}"


def _rejections(problem: Problem, estimate: Estimate, calibration: Calibration) -> list[Rejection]:
    rejections = []
    for evidence, kept in zip(problem.evidence, estimate.kept, strict=True):
        if isinstance(evidence, FreeEvidence):
            continue
        for i in np.flatnonzero(~kept).tolist():
            hint = _hint(calibration, evidence, i) if isinstance(evidence, PoseEvidence) else ""
            rejections.append(Rejection(evidence.name, int(evidence.rows[i]), hint))
    return rejections


def check_agreement(problem: Problem, estimate: Estimate) -> None:
    """Raises InputError if the fit does not explain the evidence."""
    for evidence, kept in zip(problem.evidence, estimate.kept, strict=True):
        most = MOST_FREE_REJECTED if isinstance(evidence, FreeEvidence) else MOST_REJECTED
        if np.mean(~kept) > most:
            raise InputError(
                f"{np.sum(~kept)} of {len(kept)} rows of the {evidence.name} disagree with the "
                f"rest, from row {evidence.rows[~kept][0]}; check that the rig was not moved"
            )
    unexplained = model_error(estimate.noise)
    if unexplained > WORST_MODEL_ERROR:
        raise InputError(
            f"the best fit leaves {unexplained:.0%} of the fields unexplained; check each coil's "
            "place and axis, and move any metal that is close to the workspace further off"
        )


def _coverage(problem: Problem, estimate: Estimate) -> Coverage | None:
    """That of the free movement and the known poses together; None without free movement."""
    positions, axes = [], []
    for evidence, kept in zip(problem.evidence, estimate.kept, strict=True):
        if isinstance(evidence, FreeEvidence):
            positions.append(evidence.position_m[kept])
            axes.append(receiver_axes(evidence.receivers)[kept])
        elif isinstance(evidence, PoseEvidence):
            positions.append(evidence.known.position_m[kept])
            axes.append(evidence.rotation.apply([0, 0, 1])[kept])
    if not any(isinstance(evidence, FreeEvidence) for evidence in problem.evidence):
        return None
    return Coverage.of(problem.parameters.rig.workspace, np.vstack(positions), np.vstack(axes))


def _too_little(coverage: Coverage) -> InputError:
    return InputError(
        f"the movement covers too little to calibrate from ({coverage.share:.0%} of the "
        f"workspace); record more, and {coverage.advice() or 'keep moving for longer'}"
    )


def _free_accuracy(
    validation: Validation,
    free: FreeEvidence,
    kept: Flags,
    misfit: float,
    fit_error: uncertainty.FitError,
) -> FreeAccuracy:
    frame_m, scale = fit_error.frame_and_scale()
    return FreeAccuracy(
        frames=int(kept.sum()),
        stretch_misfit=misfit,
        stretch_error_m=validation.stretch_error_m(free),
        predicted_m=rms(np.sqrt(fit_error.position2)),
        frame_m=frame_m,
        scale=scale,
    )


def _warnings(calibration: Calibration, coverage: Coverage | None, *, anchored: bool) -> list[str]:
    warnings = []
    if coverage is not None and not coverage.enough:
        warnings.append(
            "the movement leaves out places or directions, and sigma is wider there; "
            f"record more, and {coverage.advice()}"
        )
    backwards = sum(fit.gain < 0 for fit in calibration.coils)
    if not anchored and 3 * backwards > len(calibration.coils):
        warnings.append(
            f"{backwards} coils seem wired backwards, so the implant's +z may be its other end; "
            "one known pose settles that"
        )
    return warnings


def _box_around(position_m: Floats) -> Workspace:
    """With a margin, so that it has a volume even if the positions lie in a plane."""
    return Workspace(
        min_m=(position_m.min(axis=0) - REGION_MARGIN_M).tolist(),
        max_m=(position_m.max(axis=0) + REGION_MARGIN_M).tolist(),
    )


def _result(
    problem: Problem, estimate: Estimate, coverage: Coverage | None, progress: Progress
) -> CalibrationResult:
    """Adds the fit's own error to the calibration, and measures it."""
    linear = problem.linearise(estimate)
    fit = problem.fit(linear, estimate)
    held = problem.hold_out(fit, estimate.priors)
    in_use = replace(estimate, noise=problem.noise(linear, held, estimate, absorb_fit=True))
    del linear

    # The two differ in their noise, which in the second also covers the fit's typical error.
    pure, calibration = problem.calibration(estimate), problem.calibration(in_use)
    region = _box_around(stages.data_positions_m(problem, estimate))
    nodes_m = workspace_grid(pure.rig.workspace, uncertainty.NODES)
    _, covariance = fit.solve(estimate.priors)
    fit_error = uncertainty.fit_error(pure, problem.parameters, covariance, nodes_m)
    errors = uncertainty.error_map(pure, calibration, fit_error, region)
    measured: dict[str, object] = {"calibrated_region": region, "error_map": errors}

    validation, held_out, anchored = Validation(problem, in_use, fit), None, False
    for evidence, kept, residuals in zip(problem.evidence, estimate.kept, held, strict=True):
        if isinstance(evidence, PoseEvidence):
            calibration, anchored = with_pose_correction(calibration, evidence, kept), True
            if (found := validation.known_poses(evidence, progress)) is not None:
                held_out, measured["cross_validation"] = found
                calibration, held_out = with_corrected_sigmas(calibration, held_out)
        elif isinstance(evidence, FreeEvidence):
            misfit = residuals.distance2[kept].sum() / residuals.present[kept].sum()
            accuracy = _free_accuracy(validation, evidence, kept, float(misfit), fit_error)
            if coverage is not None and accuracy.predicted_m > WORST_PREDICTED_M:
                raise _too_little(coverage)
            measured["free_movement"] = accuracy
    calibration = calibration.model_copy(update=measured)

    warnings = _warnings(calibration, coverage, anchored=anchored)
    if anchored and held_out is None:
        warnings.append("no known pose could be solved when it was held out of the fit")
    priors = {g: estimate.priors[g] for g in TUNED_PRIORS if g in problem.parameters.groups}
    rejected = _rejections(problem, estimate, calibration)
    return CalibrationResult(calibration, held_out, rejected, priors, coverage, warnings)


def calibrate(
    rig: Rig,
    known: KnownPoses | None = None,
    *,
    free: Recording | Sequence[Recording] = (),
    survey: Survey | None = None,
    sweep: Sweep | None = None,
    progress: Progress = no_progress,
) -> CalibrationResult:
    """Fit a rig to readings taken at known poses, during free movement, or both.

    The fit finds each coil's gain, position and axis, the distortion of its field, the field of any
    fixed metal, and each implant's mounting, response and accelerometer. It is regularised least
    squares, with the priors and the noise chosen by cross-validation. Outliers are left out and
    listed.

    Parameters
    ----------
    rig
        The rig as drawn; see `read_rig`.
    known
        Poses with their readings. Without free movement, each implant needs at least 12 different
        positions. With it, a few are enough to fix the frame and the scale.
    free
        One or more recordings with no ground truth, in which the implant goes through the whole
        workspace and turns every way. Without known poses, the drawing fixes the frame and the
        scale.
    survey
        Measurements of a coil's field, as further evidence.
    sweep
        Measurements of a BION's angular response, as further evidence.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    CalibrationResult
        The `calibration`, which holds its own accuracy; the errors at `held_out` known poses; the
        `rejected` rows; the `coverage` of free movement; and `warnings` to show to the user.

    Raises
    ------
    InputError
        The readings are too few, cover too little of the workspace, or are not of this rig.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> known = kinest.read_known_poses("kinest-demo/known.csv", rig)
    >>> result = kinest.calibrate(rig, known)
    >>> accuracy = result.calibration.cross_validation
    >>> accuracy.poses, accuracy.position_median_m < 0.001
    (200, True)
    >>> kinest.write_calibration("cal.json", result.calibration)
    """
    recordings = [free] if isinstance(free, Recording) else list(free)
    problem = rig_problem(rig, known, recordings, survey, sweep)
    progress(0.05)
    estimate = stages.fit_plain(problem)
    coverage = _coverage(problem, estimate)
    if coverage is not None and coverage.too_little and not stages.has_enough_known(problem):
        raise _too_little(coverage)
    full = stages.fit_fields(problem, estimate, lambda done: progress(0.1 + 0.7 * done))
    problem, estimate = stages.simpler_if_better((problem, estimate), full)
    check_agreement(problem, estimate)
    coverage = _coverage(problem, estimate)
    return _result(problem, estimate, coverage, lambda done: progress(0.85 + 0.15 * done))
