"""Leave-one-place-out cross-validation of a linearised fit, in closed form.

With H the block of the hat matrix that belongs to a place, and e its residual, the residual of the
fit without that place is (I - H)^-1 e, with covariance (I - H)^-1. Priors and noise are chosen to
make those held-out residuals most likely.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from kinest.arrays import Flags, Floats, Ints
from kinest.posture.fit.evidence import Linearised
from kinest.posture.fit.parameters import PRIORS, TUNED_PRIORS
from kinest.posture.fit.places import blocks_of

# With few rows the likelihood is flat, so a log sigma is drawn towards its typical value with this
# standard deviation.
PRIOR_SPREAD = 1.5
# How far a sigma may go from its typical value.
LOG_RANGE = (-np.log(100), np.log(100))
GUESS_ROUNDS = 4


def transposed(blocks: Floats) -> Floats:
    return np.swapaxes(blocks, -1, -2)


def times(blocks: Floats, vectors: Floats) -> Floats:
    """Each matrix times its own vector."""
    return np.asarray((blocks @ vectors[..., None])[..., 0])


def noise_covariance(effects: Floats, sigmas: Floats, present: Flags) -> Floats:
    """A missing reading gets unit variance and no correlation, so that it counts for nothing."""
    scaled = effects * sigmas * present[..., None]
    return np.asarray(scaled @ transposed(scaled) + np.eye(present.shape[1]) * ~present[..., None])


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    factor, fault = lapack.dpotrf(matrix, lower=True)
    if fault:
        return np.asarray(np.linalg.inv(matrix))
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


@dataclass(frozen=True, eq=False)
class Whitened:
    """Evidence as target = design @ values + unit noise."""

    design: Floats
    target: Floats
    root: Floats  # the Cholesky factor of each row's noise, which undoes the whitening
    present: Flags
    places: Ints

    @classmethod
    def of(cls, evidence: Linearised, places: Ints, sigmas: Floats, values: Floats) -> "Whitened":
        present = ~np.isnan(evidence.residual)
        root = np.linalg.cholesky(noise_covariance(evidence.noise_effects, sigmas, present))
        whiten = np.linalg.inv(root) * present[:, None, :]
        design = whiten @ evidence.jacobian
        target = times(whiten, np.nan_to_num(evidence.residual)) + design @ values
        return cls(design, target, root, present, places)

    def residual(self, values: Floats) -> Floats:
        return self.target - self.design @ values

    def normal_equations(self, rows: Flags) -> tuple[Floats, Floats]:
        design = self.design if rows.all() else self.design[rows]  # a copy is large
        design = design.reshape(-1, self.design.shape[2])
        return design.T @ design, design.T @ self.target[rows].ravel()

    def by_place(
        self, rows: Ints, values: Floats, covariance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Per line of rows: design @ covariance, its block of the hat matrix, and its residual."""
        design = self.design[rows].reshape(len(rows), -1, len(values))
        gain = (design.reshape(-1, len(values)) @ covariance).reshape(design.shape)
        residual = self.target[rows].reshape(len(rows), -1) - design @ values
        return gain, gain @ transposed(design), residual


@dataclass(frozen=True, eq=False)
class LinearFit:
    """The normal equations of the kept rows of whitened evidence, to be solved under any priors."""

    parts: Sequence[Whitened]
    kept: Sequence[Flags]
    groups: Sequence[str]
    information: Floats
    information_vector: Floats

    @classmethod
    def of(
        cls, parts: Sequence[Whitened], kept: Sequence[Flags], groups: Sequence[str]
    ) -> "LinearFit":
        sums = [part.normal_equations(rows) for part, rows in zip(parts, kept, strict=True)]
        information, information_vector = (
            np.sum(terms, axis=0) for terms in zip(*sums, strict=True)
        )
        return cls(parts, kept, groups, information, information_vector)

    def without(self, index: int, rows: Flags) -> "LinearFit":
        """Without some rows of one part."""
        information, information_vector = self.parts[index].normal_equations(
            rows & self.kept[index]
        )
        kept = [of_part & ~rows if i == index else of_part for i, of_part in enumerate(self.kept)]
        return LinearFit(
            self.parts,
            kept,
            self.groups,
            self.information - information,
            self.information_vector - information_vector,
        )

    @property
    def work(self) -> int:
        """The multiply-adds of one `held_out_cost`."""
        return sum(part.design.size for part in self.parts) * len(self.groups)

    def sigmas(self, priors: Mapping[str, float]) -> Floats:
        return np.array([priors[group] for group in self.groups])

    def solve(self, priors: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The parameters and their covariance."""
        sigmas = self.sigmas(priors)
        scale = np.outer(sigmas, sigmas)
        covariance = _inverse(self.information * scale + np.eye(len(sigmas))) * scale
        return covariance @ self.information_vector, covariance

    def held_out_cost(self, priors: Mapping[str, float]) -> tuple[float, Floats]:
        """-log likelihood of the held-out places, and its slope against each log prior sigma."""
        values, covariance = self.solve(priors)
        total, slope = 0.0, np.zeros(len(values))
        for part, kept in zip(self.parts, self.kept, strict=True):
            for rows in blocks_of(part.places, kept, part.target.shape[1]):
                gain, hat, residual = part.by_place(rows, values, covariance)
                complement = np.eye(hat.shape[1]) - hat
                inverse = np.linalg.inv(complement)
                held_out = times(inverse, residual)
                total += (np.sum(residual * held_out) - np.linalg.slogdet(complement)[1].sum()) / 2
                along = (held_out[:, None, :] @ gain)[:, 0]
                slope += values * along.sum(axis=0) - np.sum(along**2, axis=0) / 2
                slope -= np.einsum("rkp,rkp->p", gain, inverse @ gain) / 2
        return total, -2 * slope / self.sigmas(priors) ** 2

    def _tuned(self) -> dict[str, Flags]:
        """Which parameters are in each group whose prior is tuned."""
        groups = np.array(self.groups)
        return {name: groups == name for name in TUNED_PRIORS if name in self.groups}

    def guessed_priors(self, priors: Mapping[str, float]) -> dict[str, float]:
        """By MacKay's rule, which is quick and lands near what cross-validation chooses."""
        found = dict(priors)
        for _ in range(GUESS_ROUNDS):
            values, covariance = self.solve(found)
            determined = 1 - np.diag(covariance) / self.sigmas(found) ** 2
            for name, members in self._tuned().items():
                count, typical = max(determined[members].sum(), 1e-9), PRIORS[name]
                shown = np.log(np.sum(values[members] ** 2) / count / typical**2 + 1e-12) / 2
                share = 2 * count / (2 * count + 1 / PRIOR_SPREAD**2)
                found[name] = typical * float(np.exp(np.clip(share * shown, *LOG_RANGE)))
        return found

    def tuned_priors(self, priors: Mapping[str, float], steps: int = 12) -> dict[str, float]:
        """Those under which the held-out places are most likely."""
        tuned = self._tuned()
        typical = np.array([PRIORS[name] for name in tuned])

        def with_sigmas(sigmas: Floats) -> dict[str, float]:
            return {**priors, **dict(zip(tuned, sigmas.tolist(), strict=True))}

        def cost(logs: Floats) -> tuple[float, Floats]:
            total, slope = self.held_out_cost(with_sigmas(typical * np.exp(logs)))
            by_group = np.array([slope[members].sum() for members in tuned.values()])
            penalty = float(logs @ logs) / 2 / PRIOR_SPREAD**2
            return total + penalty, by_group + logs / PRIOR_SPREAD**2

        if not tuned:
            return dict(priors)
        start = np.log([priors[name] for name in tuned] / typical)
        return with_sigmas(typical * np.exp(minimum(cost, start, steps)))


def minimum(cost: Callable[[Floats], tuple[float, Floats]], start: Floats, steps: int) -> Floats:
    """Of a cost of log sigmas, which gives its slope too."""
    # A slope of 0.3 in log likelihood per e-fold is well inside what the data can tell.
    result = minimize(
        cost,
        np.clip(start, *LOG_RANGE),
        jac=True,
        method="L-BFGS-B",
        bounds=[LOG_RANGE] * len(start),
        options={"maxiter": steps, "maxfun": steps + 2, "gtol": 0.3},
    )
    return np.asarray(result.x)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each row's residual under a fit without its place, in the readings' units."""

    residual: Floats
    fit_covariance: Floats  # the part due to that fit's own uncertainty
    distance2: Floats  # chi-square
    present: Flags

    @classmethod
    def of(
        cls, part: Whitened, fitted: Flags, values: Floats, parameter_covariance: Floats
    ) -> "HeldOut":
        count, width = part.target.shape
        residual, covariance = np.empty((count, width)), np.empty((count, width, width))
        for rows in blocks_of(part.places, fitted, width):
            _, hat, in_fit = part.by_place(rows, values, parameter_covariance)
            joint = np.linalg.inv(np.eye(hat.shape[1]) - hat)
            residual[rows] = times(joint, in_fit).reshape(*rows.shape, width)
            joint = joint.reshape(*rows.shape, width, rows.shape[1], width)
            covariance[rows] = np.einsum("piaib->piab", joint)
        if not fitted.all():
            _, hat, residual[~fitted] = part.by_place(
                np.argwhere(~fitted), values, parameter_covariance
            )
            covariance[~fitted] = np.eye(width) + hat
        distance2 = np.einsum("ri,rij,rj->r", residual, np.linalg.inv(covariance), residual)
        fit_covariance = part.root @ (covariance - np.eye(width)) @ transposed(part.root)
        return cls(times(part.root, residual), fit_covariance, distance2, part.present)
