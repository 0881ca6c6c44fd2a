"""Measures a fit on what it has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Flags, Floats, Ints, Progress, rms
from kinest.posture import pose_correction
from kinest.posture.calibration import Accuracy, Calibration
from kinest.posture.fit.estimate import Estimate, Problem
from kinest.posture.fit.evidence import PoseEvidence
from kinest.posture.fit.free_evidence import FreeEvidence, waving_model
from kinest.posture.fit.leave_one_out import LinearFit
from kinest.posture.layout import COILS, GRAVITY, attitudes
from kinest.posture.model import SensingModel, receiver_poses, sensing_models
from kinest.posture.records import Poses, Recording, groups, quaternion_of
from kinest.posture.score import Score, score
from kinest.posture.solve import solve_with

FOLDS = 5
# Up to this many places, each is a fold of its own.
LEAVE_ONE_OUT = 30
# With this few rows, each one sways the priors, so a fit that is blind to it chooses them anew.
FEW_ROWS = 100
# A pose correction has many terms, and needs at least this many places.
CORRECTION_PLACES = 20


def solved_cold(calibration: Calibration, poses: PoseEvidence, rows: Ints | Flags) -> Poses:
    """Known poses as a user's `solve` would find them: by a search, with sigmas and a status.

    Their times are their rows' numbers.
    """
    readings, labels = poses.readings[rows], poses.known.implant
    time_s = poses.rows[rows].astype(float)
    frames = Recording(
        time_s, readings[:, COILS], readings[:, GRAVITY], None if labels is None else labels[rows]
    )
    return solve_with(sensing_models(calibration, for_solving=False), frames, cold=True)


def _refined_from_truth(
    calibration: Calibration, poses: PoseEvidence, rows: Flags
) -> Iterator[tuple[int, Ints, Floats, Rotation]]:
    """For each implant: its index, its rows, and the positions and attitudes that they give.

    Each pose descends from the known one, so unlike in `solved_cold` none is lost or lands on a
    mirror image. That leaves only the smooth error, which is what a pose correction is fitted to.
    """
    for label, labelled in groups(poses.known.implant, len(rows)).items():
        if (chosen := labelled[rows[labelled]]).size:
            k = calibration.implant_index(label)
            model = SensingModel(calibration, k)
            position_m, rotation = poses.known.position_m[chosen], poses.rotation[chosen]
            truth = receiver_poses(model.implant, position_m, rotation)
            solved, _ = waving_model(model).refine(poses.readings[chosen], truth)
            yield k, chosen, solved["position_m"], Rotation.from_matrix(attitudes(solved))


def with_pose_correction(calibration: Calibration, poses: PoseEvidence, rows: Flags) -> Calibration:
    """With what error is left at these rows taken away, as far as cross-validation favours."""
    if not calibration.rig.receiver.sees_roll:
        return calibration
    implants = list(calibration.implants)
    for k, chosen, solved_m, turned in _refined_from_truth(calibration, poses, rows):
        if len(np.unique(poses.places[chosen])) < CORRECTION_PLACES:
            continue
        position_m, rotation = poses.known.position_m[chosen], poses.rotation[chosen]
        errors = np.hstack([position_m - solved_m, (rotation * turned.inv()).as_rotvec()])
        design = pose_correction.terms(calibration.rig.workspace, solved_m, turned)
        weights = pose_correction.fit_correction(design, errors, poses.places[chosen])
        if weights.any():
            correction = tuple(map(tuple, weights.tolist()))
            implants[k] = implants[k].model_copy(update={"pose_correction": correction})
    return calibration.model_copy(update={"implants": tuple(implants)})


def with_corrected_sigmas(calibration: Calibration, held_out: Score) -> tuple[Calibration, Score]:
    """The noise is that of the fit before its pose correction; this narrows sigma to suit."""
    poses, summary = held_out.poses, held_out.summary()
    if not all(implant.pose_correction for implant in calibration.implants):
        return calibration, held_out
    assert poses.sigma_position_m is not None
    assert poses.sigma_angle_deg is not None
    position, angle = (
        float(np.clip(summary[f"{name}_error_over_sigma"], 0.1, 1))
        for name in ("position", "angle")
    )
    change = {"corrected_sigmas": (position, angle)}
    implants = tuple(implant.model_copy(update=change) for implant in calibration.implants)
    sigma_m, sigma_deg = position * poses.sigma_position_m, angle * poses.sigma_angle_deg
    narrowed = replace(poses, sigma_position_m=sigma_m, sigma_angle_deg=sigma_deg)
    return calibration.model_copy(update={"implants": implants}), replace(held_out, poses=narrowed)


def _folds(places: Ints, kept: Flags, most: int) -> list[Flags]:
    """Each place is a fold if there are at most `most`; otherwise they are dealt into FOLDS."""
    numbers = np.unique(places[kept])
    count = len(numbers) if len(numbers) <= most else FOLDS
    shuffled = np.random.default_rng(0).permutation(numbers)
    return [kept & np.isin(places, shuffled[k::count]) for k in range(count)]


@dataclass(frozen=True, eq=False)
class Validation:
    """A finished fit. The estimate's noise is the one that a solver is to use."""

    problem: Problem
    estimate: Estimate
    fit: LinearFit

    @cached_property
    def _with_all_rows(self) -> Floats:
        return self.fit.solve(self.estimate.priors)[0]

    def _calibration_without(self, index: int, rows: Flags) -> Calibration:
        """The calibration as it would be without some rows of one kind of evidence."""
        fit, priors = self.fit.without(index, rows), self.estimate.priors
        if sum(len(e.rows) for e in self.problem.evidence) <= FEW_ROWS:
            priors = fit.tuned_priors(priors)
        # Only the change that is due to those rows. A further step of the whole fit, however
        # little it gains, may be long enough to leave the range in which the fit is linear.
        values = self.estimate.values + fit.solve(priors)[0] - self._with_all_rows
        return self.problem.calibration(replace(self.estimate, values=values))

    def _folds_held_out(
        self, poses: PoseEvidence, most_folds: int
    ) -> Iterator[tuple[Flags, Calibration, float]]:
        """For each fold: its rows, the calibration and pose correction that are fitted without
        them, and the share of the folds that is then done."""
        index = self.problem.evidence.index(poses)
        kept = self.estimate.kept[index]
        folds = _folds(poses.places, kept, most_folds)
        for done, held in enumerate(folds, start=1):
            blind = self._calibration_without(index, held)
            yield held, with_pose_correction(blind, poses, kept & ~held), done / len(folds)

    def corrected_error_m(self, poses: PoseEvidence) -> float:
        """The RMS error at held-out places after the pose correction; quick, with no search."""
        errors_m = []
        for held, blind, _ in self._folds_held_out(poses, FOLDS):
            for k, rows, position_m, rotation in _refined_from_truth(blind, poses, held):
                if weights := blind.implants[k].pose_correction:
                    position_m, _ = pose_correction.corrected(
                        blind.rig.workspace, np.array(weights), position_m, quaternion_of(rotation)
                    )
                errors_m.append(position_m - poses.known.position_m[rows])
        return rms(np.vstack(errors_m))

    def known_poses(self, poses: PoseEvidence, progress: Progress) -> tuple[Score, Accuracy] | None:
        """Each kept pose, solved by a calibration without its place. None if none can be."""
        parts = []
        for held, blind, done in self._folds_held_out(poses, LEAVE_ONE_OUT):
            parts.append(solved_cold(blind, poses, held))
            progress(done)
        if all(np.isnan(part.position_m).all() for part in parts):
            return None

        names = [name for name, column in vars(parts[0]).items() if isinstance(column, np.ndarray)]
        columns: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in names}
        found = Poses(**columns)
        found = replace(found, implant=None).select(np.argsort(found.time_s, kind="stable"))
        truth = Poses(poses.rows.astype(float), poses.known.position_m, poses.known.quaternion)
        held_out = score(found, truth)
        summary = held_out.summary()
        accuracy = Accuracy(
            poses=summary["frames"],
            folds=len(parts),
            unsolved=summary["frames"] - summary["scored"],
            **{name: summary[name] for name in Accuracy.model_fields if name in summary},
        )
        return held_out, accuracy

    def stretch_error_m(self, free: FreeEvidence) -> float:
        """The jackknife's estimate of the position's error, from how far each fifth of the
        movement is moved by a calibration that was fitted without it."""
        index = self.problem.evidence.index(free)
        kept, moves_m = self.estimate.kept[index], []
        fifths = np.array_split(np.flatnonzero(kept), FOLDS)
        whole = self.problem.calibration(self.estimate)
        for rows in fifths:
            blind = self._calibration_without(index, np.isin(np.arange(len(kept)), rows))
            for label, labelled in groups(free.frames.implant[rows], len(rows)).items():
                given = free.frames.readings[rows[labelled]], free.receivers[rows[labelled]]
                with_m, without_m = (
                    waving_model(SensingModel(c, c.implant_index(label))).refine(*given)[0][
                        "position_m"
                    ]
                    for c in (whole, blind)
                )
                moves_m.append(np.linalg.norm(without_m - with_m, axis=1))
        return float(np.sqrt(FOLDS - 1) * rms(np.concatenate(moves_m)))
