"""One ka and one kd for all curves at once, and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from kinest.arrays import Flags, Floats, Ints
from kinest.filters.signals import correlation_time, white_sigma
from kinest.instruments.biosensor.binding import bound
from kinest.instruments.biosensor.langmuir import log_rate_range
from kinest.instruments.biosensor.screening import Screened
from kinest.instruments.biosensor.sensorgram import Curve
from kinest.instruments.biosensor.separable import covariance, slopes
from kinest_models.resonance import observed_rate

MOST_LIMITATION = 1e3
RMAX_RANGE = 1e7  # either way, about the largest response
BASELINE_ROUNDS = 2  # of weighing each baseline against its curve's residuals
# The four parameters of one curve.
# The uptake is ka times the highest concentration of all; or if concentrations are unknown, the
# curve's observed rate. The slowing is one plus the transport limitation (see binding.py) of a
# surface whose Rmax is the largest response.
LOG_KD, LOG_UPTAKE, LOG_SLOWING, LOG_RMAX = range(4)


@dataclass(frozen=True)
class Choices:
    """What an instrument's software lets its user choose."""

    bulk: bool = True
    shared_rmax: bool = False
    transport: bool = False


def residual_power(residuals: Floats) -> float:
    """The variance of a white noise that would be as bad for a slow curve's fit."""
    return float(np.mean(residuals**2)) * correlation_time(residuals)


class Problem:
    """The curves, and which of their parameters they share.

    Row i of `places` says where curve i's four parameters lie among all. The bulk shifts are not
    parameters: each is the mean of what is left during its injection. Nor are the baselines'
    errors: each is a share of the level that is then left, and by default none.
    """

    def __init__(
        self, curves: Sequence[Curve], choices: Choices, baseline_shares: Sequence[float] = ()
    ) -> None:
        self.curves, self.choices = list(curves), choices
        self._baseline_shares = list(baseline_shares) or [0.0] * len(curves)
        self.top_molar = float(np.max(np.concatenate([curve.molar for curve in curves])))
        self.knows_concentrations = not np.isnan(self.top_molar)
        self.top_response = max(float(np.abs(curve.response).max()) for curve in curves)
        self._during = [curve.during for curve in curves]
        # One where an error in a curve's baseline shows, and zero where a bulk shift hides it.
        self._levels = [self.less_bulk(i, np.ones(len(c.time_s))) for i, c in enumerate(curves)]
        separate, shared = np.arange(len(curves)), np.zeros(len(curves), dtype=np.int64)
        uptake = shared if self.knows_concentrations else separate
        columns = [shared, uptake, shared, shared if choices.shared_rmax else separate]
        counts = np.max(columns, axis=1) + 1
        self.places: Ints = np.column_stack(columns) + np.cumsum(counts) - counts
        slowest, fastest = log_rate_range(np.concatenate([curve.time_s for curve in curves]))
        reach = np.log(RMAX_RANGE)
        self.lowest = np.repeat([slowest, slowest, 0, -reach], counts)
        self.highest = np.repeat([fastest, fastest, np.log1p(MOST_LIMITATION), reach], counts)
        self.fitted: Flags = np.repeat([True, True, choices.transport, True], counts)

    def rates(self, index: int, curve_parameters: Floats) -> tuple[Floats, Floats]:
        """Each injection's observed rate in 1/s, and its plateau as a share of Rmax."""
        if not self.knows_concentrations:
            return np.exp(curve_parameters[[LOG_UPTAKE]]), np.ones(1)
        ka, kd = (
            np.exp(curve_parameters[LOG_UPTAKE]) / self.top_molar,
            np.exp(curve_parameters[LOG_KD]),
        )
        molar = self.curves[index].molar
        return observed_rate(ka, kd, molar), ka * molar / observed_rate(ka, kd, molar)

    def rmax(self, curve_parameters: Floats) -> float:
        return self.top_response * float(np.exp(curve_parameters[LOG_RMAX]))

    def limitation(self, curve_parameters: Floats) -> float:
        return float(np.expm1(curve_parameters[LOG_SLOWING]) * np.exp(curve_parameters[LOG_RMAX]))

    def binding(self, index: int, curve_parameters: Floats) -> Floats:
        rates, plateaus = self.rates(index, curve_parameters)
        kd, limitation = (
            np.exp(curve_parameters[LOG_KD]),
            max(self.limitation(curve_parameters), -0.5),
        )
        return self.rmax(curve_parameters) * bound(
            self.curves[index], rates, plateaus, kd, limitation
        )

    def bulk_shifts(self, index: int, unexplained: Floats) -> Floats:
        during = self._during[index]
        if not self.choices.bulk:
            return np.zeros(during.shape[1])
        return np.asarray((unexplained @ during) / during.sum(axis=0))

    def less_bulk(self, index: int, values: Floats) -> Floats:
        return np.asarray(values - self._during[index] @ self.bulk_shifts(index, values))

    def _less_level(self, index: int, values: Floats, share: float) -> Floats:
        level = self._levels[index]
        mean = level @ values / max(float(level.sum()), 1)
        return np.asarray(values - share * np.multiply.outer(level, mean))

    def _unexplained(self, index: int, curve_parameters: Floats) -> Floats:
        return self.less_bulk(
            index, self.curves[index].response - self.binding(index, curve_parameters)
        )

    def residuals(self, index: int, curve_parameters: Floats) -> Floats:
        unexplained = self._unexplained(index, curve_parameters)
        return self._less_level(index, unexplained, self._baseline_shares[index])

    def whitened(self, index: int, values: Floats) -> Floats:
        """Rows for generalised least squares, since the samples share their baseline's error."""
        return self._less_level(index, values, 1 - np.sqrt(1 - self._baseline_shares[index]))

    def misfits(self, index: int, curve_parameters: Floats) -> Floats:
        """What the fit makes small."""
        return self.whitened(index, self._unexplained(index, curve_parameters))

    def weighing_baselines(self, residuals: Sequence[Floats]) -> "Problem":
        """A curve that fits to its noise shows its baseline better than the few samples before it
        do. One with systematic residuals does not, and keeps the baseline that was measured."""
        shares = []
        for curve, level, left in zip(self.curves, self._levels, residuals, strict=True):
            baseline_power = curve.baseline_variance * float(level.sum())
            shares.append(baseline_power / (baseline_power + residual_power(left) + 1e-300))
        return Problem(self.curves, self.choices, shares)

    def jacobian(self, index: int, curve_parameters: Floats) -> tuple[Ints, Floats]:
        """Which of the fitted parameters move this curve's misfits, and by how much."""
        free = self.fitted[self.places[index]]

        def misfits(nudge: Floats) -> Floats:
            return self.misfits(
                index, curve_parameters + nudge @ np.eye(len(curve_parameters))[free]
            )

        among_fitted = np.cumsum(self.fitted)[self.places[index][free]] - 1
        return among_fitted, slopes(misfits, np.zeros(free.sum()))

    def gathered(self, by_curve: Floats) -> Floats:
        """All parameters, from a row for each curve. Shared ones take the curves' median."""
        values = [np.median(by_curve[self.places == place]) for place in range(len(self.fitted))]
        return np.asarray(np.clip(values, self.lowest, self.highest) * self.fitted)


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    parameters: Floats
    residuals: list[Floats]

    @property
    def by_curve(self) -> Floats:
        """A row of four parameters for each curve."""
        return self.parameters[self.problem.places]

    @property
    def mean_square(self) -> float:
        return float(np.mean(np.concatenate(self.residuals) ** 2))


def _solution(problem: Problem, parameters: Floats) -> Solution:
    rows = enumerate(parameters[problem.places])
    return Solution(problem, parameters, [problem.residuals(i, row) for i, row in rows])


def _with_best_rmax(problem: Problem, by_curve: Floats) -> Solution:
    """Langmuir's curve is linear in Rmax, so a start needs only its rates."""
    by_curve = by_curve.copy()
    by_curve[:, LOG_RMAX] = 0
    shapes = [problem.less_bulk(i, problem.binding(i, row)) for i, row in enumerate(by_curve)]
    overlap = np.array([s @ c.response for s, c in zip(shapes, problem.curves, strict=True)])
    power = np.array([shape @ shape for shape in shapes]) + 1e-300
    rmax = overlap.sum() / power.sum() if problem.choices.shared_rmax else overlap / power
    by_curve[:, LOG_RMAX] = np.log(np.maximum(rmax, 1 / RMAX_RANGE))
    return _solution(problem, problem.gathered(by_curve))


def _refined(problem: Problem, start: Floats) -> Solution:
    """Each curve's samples are rotated into a few rows, which keeps the whole problem small."""
    free, parameters = problem.fitted, start.copy()
    scale = np.linalg.norm(np.concatenate(_solution(problem, start).residuals)) or 1.0

    @lru_cache(maxsize=1)
    def linearised(values: tuple[float, ...]) -> Floats:
        parameters[free] = values
        blocks = []
        for i, row in enumerate(parameters[problem.places]):
            columns, jacobian = problem.jacobian(i, row)
            triangle = np.linalg.qr(np.column_stack([jacobian, problem.misfits(i, row)]), "r")
            blocks.append(np.zeros((len(triangle), free.sum() + 1)))
            blocks[-1][:, [*columns, -1]] = triangle
        return np.asarray(np.vstack(blocks) / scale)

    def rotated_residuals(values: Floats) -> Floats:
        return linearised(tuple(values))[:, -1]

    def rotated_jacobian(values: Floats) -> Floats:
        return linearised(tuple(values))[:, :-1]

    parameters[free] = least_squares(
        rotated_residuals,
        start[free],
        jac=rotated_jacobian,
        bounds=(problem.lowest[free], problem.highest[free]),
        xtol=1e-8,
        ftol=1e-7,
        gtol=1e-12,
        max_nfev=80,
    ).x
    return _solution(problem, parameters)


def _with_baselines(solution: Solution) -> Solution:
    for _ in range(BASELINE_ROUNDS):
        problem = solution.problem.weighing_baselines(solution.residuals)
        solution = _refined(problem, solution.parameters)
    return solution


def fit_langmuir(screened: Sequence[Screened], choices: Choices) -> Solution:
    """Starts from the curves' own kd, and from the best of a ladder of ka."""
    problem = Problem([one.curve for one in screened], choices)
    by_curve = np.zeros((len(screened), 4))
    by_curve[:, LOG_KD] = np.median([one.log_kd for one in screened])
    ladder = np.linspace(problem.lowest[LOG_KD], problem.highest[LOG_KD], 15)
    starts = []
    for uptake in ladder if problem.knows_concentrations else [[s.log_rate for s in screened]]:
        by_curve[:, LOG_UPTAKE] = uptake
        starts.append(_with_best_rmax(problem, by_curve))
    best = min(starts, key=lambda start: start.mean_square)
    return _with_baselines(_refined(problem, best.parameters))


def fit_transport(langmuir: Solution) -> Solution:
    """Transport slows both rates, so each start speeds Langmuir's up to make good for it."""
    before = langmuir.problem
    problem = Problem(before.curves, Choices(before.choices.bulk, before.choices.shared_rmax, True))
    found = []
    for limitation in (0.1, 3.0):
        by_curve = langmuir.by_curve
        by_curve[:, [LOG_KD, LOG_UPTAKE]] += np.log1p(limitation / 2)
        by_curve[:, LOG_SLOWING] = np.log1p(limitation / np.exp(np.median(by_curve[:, LOG_RMAX])))
        found.append(_refined(problem, problem.gathered(by_curve)))
    return _with_baselines(min(found, key=lambda solution: solution.mean_square))


def parameter_covariance(solution: Solution, blanks: Sequence[Curve]) -> Floats:
    """Of all parameters, by the sandwich estimate. Those that were not fitted have none.

    Each curve counts for as many samples as its residuals have independent ones. An error in its
    baseline moves all its samples together, and a blank's errors move all curves together.
    """
    problem, count = solution.problem, int(solution.problem.fitted.sum())
    triangles, scatter = [], np.zeros((count, count))
    blank_slopes = [np.zeros((len(blank.time_s), count)) for blank in blanks]
    blank_noise = [(white_sigma(blank.response) / len(blanks)) ** 2 for blank in blanks]
    for i, (curve, residuals) in enumerate(zip(problem.curves, solution.residuals, strict=True)):
        columns, jacobian = problem.jacobian(i, solution.by_curve[i])
        power = residual_power(residuals)
        power = max(power - sum(blank_noise), power / (1 + len(blanks)))
        pulls = problem.whitened(i, jacobian)  # of each sample on the normal equations
        total = pulls.sum(axis=0)
        curve_scatter = power * pulls.T @ pulls + curve.baseline_variance * np.outer(total, total)
        scatter[np.ix_(columns, columns)] += curve_scatter
        triangles.append(np.zeros((len(columns), count)))
        triangles[-1][:, columns] = np.linalg.qr(jacobian, "r")
        for blank, per_sample in zip(blanks, blank_slopes, strict=True):
            rows = np.searchsorted(blank.time_s, curve.time_s).clip(max=len(per_sample) - 1)
            np.add.at(per_sample, (rows[:, None], columns), pulls)

    for blank, per_sample, noise in zip(blanks, blank_slopes, blank_noise, strict=True):
        total = per_sample.sum(axis=0) / len(blanks)
        scatter += noise * per_sample.T @ per_sample + blank.baseline_variance * np.outer(
            total, total
        )

    inverse = covariance(np.vstack(triangles), 1.0)
    found = np.zeros((len(problem.fitted),) * 2)
    found[np.ix_(problem.fitted, problem.fitted)] = inverse @ scatter @ inverse
    return found
