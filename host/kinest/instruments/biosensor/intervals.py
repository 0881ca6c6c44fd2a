"""A global fit's rate constants, with their 95% intervals."""

from collections.abc import Sequence

import numpy as np

from kinest.arrays import Floats
from kinest.instruments.biosensor.global_fit import (
    LOG_KD,
    LOG_SLOWING,
    LOG_UPTAKE,
    Solution,
    parameter_covariance,
)
from kinest.instruments.biosensor.langmuir import DETERMINED
from kinest.instruments.biosensor.sensorgram import Curve, Interval

SIGMAS_95 = 1.96
BOUND_MARGIN = 0.5  # a log rate this near the end of its range was not found, only pushed there


class RateIntervals:
    """A solution's `ka`, `kd` and `kd_m`, each as an interval, or None if it is not determined."""

    def __init__(self, solution: Solution, blanks: Sequence[Curve]) -> None:
        self.solution, problem = solution, solution.problem
        self._covariance = parameter_covariance(solution, blanks)
        self._axes = np.eye(len(solution.parameters))[problem.places]
        kd_axis, uptake_axis = self._axes[0, LOG_KD], self._axes[0, LOG_UPTAKE]
        # An association alone gives only ka C + kd.
        dissociates = any(not curve.during[-1].any() for curve in problem.curves)
        molar = np.concatenate([curve.molar for curve in problem.curves])
        separable = dissociates or (problem.knows_concentrations and len(set(molar)) > 1)
        self.kd = self._interval(kd_axis) if separable else None
        has_ka = separable and problem.knows_concentrations
        self.ka = self._interval(uptake_axis, 1 / problem.top_molar) if has_ka else None
        # Where transport rules, the rates' ratio is still known.
        has_ratio = has_ka and (problem.choices.transport or (self.ka and self.kd))
        self.kd_m = self._interval(kd_axis - uptake_axis, problem.top_molar) if has_ratio else None

    def _sigma(self, weights: Floats) -> float:
        return float(np.sqrt(abs(weights @ self._covariance @ weights)))

    def _interval(self, weights: Floats, scale: float = 1.0) -> Interval | None:
        """Of scale * exp(weights @ parameters)."""
        problem, parameters = self.solution.problem, self.solution.parameters
        margin = np.minimum(parameters - problem.lowest, problem.highest - parameters)
        reach = SIGMAS_95 * self._sigma(weights)
        if not (reach < np.log(DETERMINED) and (margin[weights != 0] > BOUND_MARGIN).all()):
            return None
        low, high = scale * np.exp(weights @ parameters + [-reach, reach])
        return float(low), float(high)

    def knows_observed_rate(self, index: int) -> bool:
        if self.solution.problem.knows_concentrations:
            return self.ka is not None
        return self._interval(self._axes[index, LOG_UPTAKE]) is not None

    @property
    def transport_sigmas(self) -> float:
        """How far the limitation is from none."""
        sigma = self._sigma(self._axes[0, LOG_SLOWING])
        return float(self.solution.by_curve[0, LOG_SLOWING] / sigma) if sigma else 0.0

    @property
    def kt(self) -> Interval | None:
        problem, curve_parameters = self.solution.problem, self.solution.by_curve[0]
        if (limitation := np.expm1(curve_parameters[LOG_SLOWING])) <= 0:
            return None
        kt = (
            np.exp(curve_parameters[LOG_UPTAKE])
            / problem.top_molar
            * problem.top_response
            / limitation
        )
        gradient = self._axes[0, LOG_UPTAKE] - (1 + 1 / limitation) * self._axes[0, LOG_SLOWING]
        reach = SIGMAS_95 * self._sigma(gradient)
        if not reach < np.log(DETERMINED):
            return None
        return float(kt / np.exp(reach)), float(kt * np.exp(reach))


def middle(interval: Interval | None) -> float | None:
    """The estimate itself: an interval is symmetric in its logarithm."""
    return float(np.sqrt(interval[0] * interval[1])) if interval else None
