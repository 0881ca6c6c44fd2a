"""Fits a rig in stages: its coils as drawn, then their warps, then fixed metal if there is any."""

from dataclasses import dataclass, replace

import numpy as np

from kinest.arrays import Floats, Progress
from kinest.posture.fit.estimate import Estimate, Problem, model_error
from kinest.posture.fit.evidence import PoseEvidence, SurveyEvidence
from kinest.posture.fit.free_evidence import FreeEvidence
from kinest.posture.fit.metal_basis import metal_basis
from kinest.posture.fit.parameters import PRIORS, SHARED, Parameters
from kinest.posture.fit.start import FEWEST_POSES, inside, spline_bases
from kinest.posture.fit.validation import Validation
from kinest.posture.model import sensing_models

# The metal's correction is kept if it makes the held-out places this much likelier, as a natural
# logarithm. It must also earn its share of each reading, or any large set would have one.
LEAST_GAIN, LEAST_GAIN_PER_READING = 10.0, 0.01
# How far off the fields are taken to be when poses are first searched for.
FIRST_ROUGHNESS = 0.1
# Gauss-Newton steps in a round that others follow.
FEW_STEPS = 3
# Rounds go on, up to the most, while each leaves under this share of the model's error.
MOST_ROUNDS, STILL_FALLING = 5, 0.7
FREE_ROUNDS = 2  # of the plain fit, each with a new search for the free frames' poses


def search_again(problem: Problem, estimate: Estimate, relative: float = 0.0) -> None:
    """Gives free frames that fit badly another chance, now that the calibration is better."""
    for evidence in problem.evidence:
        if isinstance(evidence, FreeEvidence):
            models = sensing_models(problem.calibration(estimate), for_solving=False)
            evidence.search(models, relative)


def data_positions_m(problem: Problem, estimate: Estimate) -> Floats:
    """Where the kept rows are."""
    parts = []
    for evidence, kept in zip(problem.evidence, estimate.kept, strict=True):
        if isinstance(evidence, PoseEvidence):
            parts.append(evidence.known.position_m[kept])
        elif isinstance(evidence, FreeEvidence):
            parts.append(evidence.position_m[kept])
    position_m = np.vstack(parts)
    return position_m[inside(problem.parameters.rig, position_m)]


def has_enough_known(problem: Problem) -> bool:
    """Whether the known poses would calibrate the rig by themselves."""
    return any(
        isinstance(evidence, PoseEvidence) and len(np.unique(evidence.places)) >= FEWEST_POSES
        for evidence in problem.evidence
    )


def fit_plain(problem: Problem) -> Estimate:
    """The parameters as they are, from the rough start."""
    has_free = any(isinstance(evidence, FreeEvidence) for evidence in problem.evidence)
    estimate = problem.first_estimate(roughness=10.0 if has_free else 3.0)
    search_again(problem, estimate, FIRST_ROUGHNESS)
    estimate = problem.descend(estimate, trim=True)
    if has_free:
        for _ in range(FREE_ROUNDS):
            search_again(problem, estimate)
            estimate = problem.improve(estimate, tune=False)
    return estimate


@dataclass(frozen=True, eq=False)
class _Trial:
    """A wider problem, after one linear fit."""

    problem: Problem
    estimate: Estimate
    gain: float  # in the log likelihood of the held-out places, less what it has to earn


def _trials(problem: Problem, estimate: Estimate, *wider: Parameters) -> list[_Trial]:
    before = problem.fit(problem.linearise(estimate), estimate).held_out_cost(estimate.priors)[0]
    trials = []
    for parameters in wider:
        widened, start = replace(problem, parameters=parameters), estimate.extended(parameters)
        fit = widened.fit(widened.linearise(start), start)
        # The priors so far may have grown to stand in for what was missing.
        priors = fit.guessed_priors(PRIORS)
        readings = sum(p.present[rows].sum() for p, rows in zip(fit.parts, fit.kept, strict=True))
        gain = (
            before - fit.held_out_cost(priors)[0] - LEAST_GAIN - LEAST_GAIN_PER_READING * readings
        )
        trials.append(_Trial(widened, widened.step(fit, replace(start, priors=priors))[0], gain))
    return trials


def _settle(problem: Problem, estimate: Estimate) -> Estimate:
    """Rounds, for as long as the model's error keeps falling."""
    for _ in range(MOST_ROUNDS):
        before = estimate.noise
        search_again(problem, estimate)
        estimate = problem.improve(estimate, steps=FEW_STEPS)
        if model_error(estimate.noise) > STILL_FALLING * model_error(before):
            break
    return estimate


def fit_fields(
    problem: Problem, estimate: Estimate, progress: Progress
) -> tuple[Problem, Estimate]:
    """Adds the shared warp to a plain fit, and then each coil's own warp, the metal, or both."""
    rig, position_m = problem.parameters.rig, data_positions_m(problem, estimate)
    survey = next((e for e in problem.evidence if isinstance(e, SurveyEvidence)), None)
    coil_bases = spline_bases(rig, position_m, survey)
    shared = {SHARED: coil_bases.pop(SHARED)} if SHARED in coil_bases else {}
    problem = replace(problem, parameters=problem.parameters.extended(shared))
    estimate = problem.improve(estimate.extended(problem.parameters), tune=False)
    estimate = _settle(problem, estimate)
    progress(0.15)

    basis, plain = metal_basis(rig, data_positions_m(problem, estimate)), problem.parameters
    warped, metal = _trials(
        problem, estimate, plain.extended(coil_bases), plain.extended(metal=basis)
    )
    first = metal if metal.gain > max(warped.gain, 0) else warped
    progress(0.35)
    problem, estimate = first.problem, _settle(first.problem, first.estimate)
    progress(0.6)
    if min(warped.gain, metal.gain) > 0:
        if first is metal:
            both = problem.parameters.extended(coil_bases)
        else:
            both = problem.parameters.extended(metal=basis)
        (trial,) = _trials(problem, estimate, both)
        if trial.gain > 0:
            problem, estimate = trial.problem, trial.estimate
    progress(0.75)
    search_again(problem, estimate)
    return problem, problem.improve(estimate, last=True)


def simpler_if_better(
    plain: tuple[Problem, Estimate], full: tuple[Problem, Estimate]
) -> tuple[Problem, Estimate]:
    """A receiver that sees roll has its poses corrected afterwards. That may do more for a plain
    fit than for one whose fields have taken up the same errors, so held-out places decide."""
    problem, estimate = plain
    poses = next((e for e in problem.evidence if isinstance(e, PoseEvidence)), None)
    if (
        poses is None
        or not problem.parameters.rig.receiver.sees_roll
        or not has_enough_known(problem)
    ):
        return full
    plain = problem, problem.improve(problem.improve(estimate), last=True)

    def error_m(fitted: tuple[Problem, Estimate]) -> float:
        problem, estimate = fitted
        fit = problem.fit(problem.linearise(estimate), estimate)
        return Validation(problem, estimate, fit).corrected_error_m(poses)

    return min(plain, full, key=error_m)
