"""Alternates Gauss-Newton steps with cross-validated choices of noise, priors and rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from kinest.arrays import Flags, Floats
from kinest.posture.calibration import Calibration
from kinest.posture.fit.evidence import Evidence, Linearised
from kinest.posture.fit.leave_one_out import HeldOut, LinearFit, Whitened
from kinest.posture.fit.noise import Residuals, likeliest_noise
from kinest.posture.fit.parameters import PRIORS, Parameters
from kinest.posture.model import sensing_models

MOST_STEPS = 15
# In radians, logarithms and metres alike, the linearisation fails beyond a few tenths.
LONGEST_STEP = 0.3
# Cross-validation chooses the priors in every round of a fit that is this small, in multiply-adds.
# A larger one starts by MacKay's rule, and is cross-validated in its last round.
SMALL_FIT = 1e9
# A row is set aside if its chi-square is twice what one row in a million would reach. Measured
# errors have heavier tails than a Gaussian, and a slip of the pen lies far beyond either.
REJECT_PROBABILITY = 1e-6
REJECT_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The state of a fit."""

    values: Floats  # of the parameters
    priors: dict[str, float]  # the prior sigma of each group of parameters
    noise: dict[str, float]  # the sigma of each source of noise
    kept: list[Flags]  # for each kind of evidence, the rows that are not outliers

    def extended(self, parameters: Parameters) -> "Estimate":
        """With zeros for parameters that have been added."""
        return replace(self, values=np.pad(self.values, (0, len(parameters) - len(self.values))))


def model_error(noise: Mapping[str, float]) -> float:
    """The share of the fields that a fit leaves unexplained."""
    return float(np.hypot(noise["amplitude"], noise["direction_rad"]))


def _too_far(distance2: Floats, present: Flags) -> Flags:
    """The outliers, by chi-square. It is scaled by the median row's, in case the noise is wrong."""
    readings = np.maximum(present.sum(axis=1), 1)
    usable = present.any(axis=1)
    typical = max(float(np.median((distance2 / chdtri(readings, 0.5))[usable])), 1.0)
    limit = REJECT_FACTOR * typical * chdtri(readings, REJECT_PROBABILITY)
    return np.asarray(~(distance2 <= limit) | ~usable)


@dataclass(frozen=True, eq=False)
class Problem:
    """The parameters and the evidence for them. `measured` noise is taken as it is."""

    parameters: Parameters
    evidence: Sequence[Evidence]
    measured: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, float] = field(default_factory=dict)  # in place of the usual ones

    @property
    def typical_noise(self) -> dict[str, float]:
        """Of the sources that are to be estimated."""
        typical = {name: sigma for e in self.evidence for name, sigma in e.typical_noise.items()}
        return {name: sigma for name, sigma in typical.items() if name not in self.measured}

    def first_estimate(self, roughness: float = 3.0) -> Estimate:
        """No correction, and noise that is `roughness` times the typical."""
        noise = {name: roughness * sigma for name, sigma in self.typical_noise.items()}
        kept = [np.ones(len(e.rows), dtype=bool) for e in self.evidence]
        return Estimate(
            np.zeros(len(self.parameters)),
            {**PRIORS, **self.priors},
            {**noise, **self.measured},
            kept,
        )

    def calibration(self, estimate: Estimate) -> Calibration:
        return self.parameters.calibration(estimate.values, estimate.noise)

    def linearise(self, estimate: Estimate) -> list[Linearised]:
        models = sensing_models(self.calibration(estimate), for_solving=False)
        return [e.linearise(models, self.parameters, estimate.values) for e in self.evidence]

    def _whiten(self, linear: Sequence[Linearised], estimate: Estimate) -> list[Whitened]:
        parts = []
        for evidence, linearised in zip(self.evidence, linear, strict=True):
            sigmas = np.array([estimate.noise[source] for source in evidence.noise_sources])
            parts.append(Whitened.of(linearised, evidence.places, sigmas, estimate.values))
        return parts

    def fit(self, linear: Sequence[Linearised], estimate: Estimate) -> LinearFit:
        return LinearFit.of(self._whiten(linear, estimate), estimate.kept, self.parameters.groups)

    @staticmethod
    def step(fit: LinearFit, estimate: Estimate) -> tuple[Estimate, bool]:
        """One Gauss-Newton step, and whether it was small beside the parameters' uncertainty."""
        step = fit.solve(estimate.priors)[0] - estimate.values
        small = step @ fit.information @ step < 5 + len(step) / 20
        step /= max(np.abs(step).max() / LONGEST_STEP, 1.0)
        return replace(estimate, values=estimate.values + step), bool(small)

    def descend(
        self, estimate: Estimate, *, trim: bool = False, steps: int = MOST_STEPS
    ) -> Estimate:
        """Gauss-Newton. With `trim`, rows that fit far worse than most are set aside on the way."""
        for _ in range(steps):
            parts = self._whiten(self.linearise(estimate), estimate)
            if trim:
                misfits = [np.sum(part.residual(estimate.values) ** 2, axis=1) for part in parts]
                kept = [~_too_far(m, part.present) for m, part in zip(misfits, parts, strict=True)]
                estimate = replace(estimate, kept=kept)
            fit = LinearFit.of(parts, estimate.kept, self.parameters.groups)
            estimate, small = self.step(fit, estimate)
            del parts, fit  # before the next are made
            if small:
                break
        return estimate

    @staticmethod
    def hold_out(fit: LinearFit, priors: Mapping[str, float]) -> list[HeldOut]:
        values, covariance = fit.solve(priors)
        return [
            HeldOut.of(p, k, values, covariance) for p, k in zip(fit.parts, fit.kept, strict=True)
        ]

    def noise(
        self,
        linear: Sequence[Linearised],
        held_out: Sequence[HeldOut],
        estimate: Estimate,
        *,
        absorb_fit: bool = False,
    ) -> dict[str, float]:
        """With `absorb_fit`, the noise that a solver will meet: the fit's own error is in it."""
        parts = [
            Residuals.of(
                held, rows, linearised.noise_effects, e.noise_sources, absorb_fit=absorb_fit
            )
            for e, linearised, held, rows in zip(
                self.evidence, linear, held_out, estimate.kept, strict=True
            )
        ]
        return likeliest_noise(parts, self.typical_noise, estimate.noise)

    def improve(
        self, estimate: Estimate, *, tune: bool = True, last: bool = False, steps: int = MOST_STEPS
    ) -> Estimate:
        """One round: chooses the rows, the noise and, with `tune`, the priors; and descends."""
        linear = self.linearise(estimate)
        fit = self.fit(linear, estimate)
        small = fit.work < SMALL_FIT
        for _ in range(2 if small else 1):
            held_out = self.hold_out(fit, estimate.priors)
            kept = [~_too_far(held.distance2, held.present) for held in held_out]
            estimate = replace(estimate, kept=kept)
            estimate = replace(estimate, noise=self.noise(linear, held_out, estimate))
            del fit
            fit = self.fit(linear, estimate)
        priors = fit.guessed_priors(estimate.priors) if tune and not small else estimate.priors
        if tune and (small or last):
            priors = fit.tuned_priors(priors, steps=12 if small else 4)
        estimate, settled = self.step(fit, replace(estimate, priors=priors))
        del linear, fit
        return estimate if settled else self.descend(estimate, steps=steps - 1)
