"""A model's noise settings from a recording, by maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, differential_evolution, minimize

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError
from kinest.filters.kalman import Filter
from kinest_models.language import Model
from kinest_models.symbolic import GridLookup, Lookup, unnamed

DECADES = 14.0  # how far the search goes either way, from the best common scale of the settings
GENERATIONS = 150
WORST = 1e30  # the cost of settings under which the filter overflows
CHI2_95 = 3.84  # the 95% point of chi-square with one degree of freedom
READINGS_PER_SETTING = 5  # the fewest that are needed

Cost = Callable[[Floats], float]  # of the settings' base-10 logarithms


@dataclass(frozen=True, eq=False)
class Tuned:
    """The settings that `tune` found.

    Attributes
    ----------
    settings
        The maximum-likelihood value of each fitted setting, by name.
    intervals
        Each one's 95% interval, with the others held. It is too narrow where two settings trade
        off. A low end of zero means that the data do not need that noise at all.
    log_likelihood
        Of the readings, under these settings.
    start_log_likelihood
        The same, under the settings that the search was given.
    misses
        The innovations' mean square, in sigmas. It should be near one.
    """

    settings: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    log_likelihood: float
    start_log_likelihood: float
    misses: float


def noise_settings(model: Model, held: Mapping[str, float]) -> list[str]:
    """Those in a variance, less any that only rescales what the earlier ones already set."""
    written = [*model.noises.values(), *(signal.variance for signal in model.signals)]
    written += [entry for group in model.correlations for entry in group.covariance]
    variances = list(map(unnamed, written))
    rng = np.random.default_rng(0)
    symbols = sorted(set().union(*(v.free_symbols for v in variances)), key=str)
    point = {symbol: rng.uniform(1, 2) for symbol in symbols}
    variances = [
        v.replace(Lookup, lambda *_: 1).replace(GridLookup, lambda *_: 1) for v in variances
    ]
    chosen: dict[str, list[float]] = {}
    for setting in model.settings:
        if setting.name not in held and setting.symbol in point:
            nudged = point | {setting.symbol: point[setting.symbol] * (1 + 1e-7)}
            slopes = [abs(v.xreplace(nudged)) - abs(v.xreplace(point)) for v in variances]
            rows = 1e7 * np.array([*chosen.values(), slopes], dtype=float)
            if np.linalg.matrix_rank(rows, 1e-4) > len(chosen):
                chosen[setting.name] = slopes
    return list(chosen)


def _interval_end(cost: Cost, best: Floats, axis: int, end: float) -> float | None:
    """The setting at which the cost has risen by the 95% point, going towards `end`."""
    level, along = cost(best) + CHI2_95, np.arange(len(best)) == axis

    def excess(value: float) -> float:
        return cost(np.where(along, value, best)) - level

    return float(10 ** brentq(excess, best[axis], end, xtol=1e-4)) if excess(end) > 0 else None


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of a recording, against the base-10 logarithms of the settings in `names`."""

    model: Model
    held: dict[str, float]
    names: list[str]
    ranges: Floats  # a low and a high end for each name
    inputs: Floats
    signals: Floats
    skipped: int  # the first rows only place the states, whose prior may be arbitrarily wide

    def settings(self, logs: Floats) -> dict[str, float]:
        return dict(zip(self.names, np.clip(10**logs, *self.ranges.T).tolist(), strict=True))

    def sums(self, logs: Floats) -> Floats:
        """As from Filter.misfit."""
        try:
            kalman = Filter(self.model, self.held | self.settings(logs), "float")
        except InputError:
            return np.full(3, np.inf)
        kalman.misfit(self.inputs[: self.skipped], self.signals[: self.skipped])
        return kalman.misfit(self.inputs[self.skipped :], self.signals[self.skipped :])

    def cost(self, logs: Floats) -> float:
        """Minus twice the log likelihood."""
        return min(float(self.sums(logs) @ [np.log(2 * np.pi), 1, 1]), WORST)


def _likelihood(
    model: Model, held: dict[str, float], fit: Sequence[str], inputs: Floats, signals: Floats
) -> _Likelihood:
    names = list(dict.fromkeys(fit)) or noise_settings(model, held)
    known = {setting.name: setting for setting in model.settings}
    if not names or set(names) - known.keys():
        raise InputError(
            f"name the settings to fit, from those of {model.name}: {', '.join(known)}"
        )
    read = np.cumsum((~np.isnan(signals)).sum(axis=1))
    if not len(read) or read[-1] < len(model.states) + READINGS_PER_SETTING * len(names):
        raise InputError(f"there are too few readings to fit {', '.join(names)}")
    skipped = int(np.searchsorted(read, len(model.states))) + 1
    ranges = np.array([known[name].range or (0, np.inf) for name in names])
    return _Likelihood(model, held, names, ranges, inputs, signals, skipped)


def _search(
    cost: Cost, start: Floats, low: Floats, high: Floats, seed: int, progress: Progress
) -> tuple[Floats, Floats]:
    """The logarithms of least cost, and the bounds that were searched, as a row for each.

    It scales all the settings together, searches around that by differential evolution, and
    polishes the result with a simplex.
    """
    middle = min((np.clip(start + shift, low, high) for shift in range(-60, 61, 2)), key=cost)
    floor, generations = cost(middle), iter(np.linspace(0, 1, GENERATIONS + 1).tolist())

    def compressed_cost(logs: Floats) -> float:
        """In the same order, but with no huge values to swamp the test of convergence."""
        return float(np.arcsinh((cost(logs) - floor) / 1e3) * 1e3)

    bounds: Any = np.clip(middle + np.array([[-DECADES], [DECADES]]), low, high).T
    found = differential_evolution(
        compressed_cost,
        bounds,
        strategy="randtobest1bin",
        maxiter=GENERATIONS,
        popsize=12,
        tol=0,
        atol=0.2,
        polish=False,
        seed=seed,
        callback=lambda intermediate_result: progress(next(generations)),
    )
    options: Any = {"xatol": 1e-5, "fatol": 1e-7}
    return minimize(cost, found.x, method="Nelder-Mead", bounds=bounds, options=options).x, bounds


def tune(
    model: Model | str,
    signals: ArrayLike,
    inputs: ArrayLike | None = None,
    dt: ArrayLike | None = None,
    *,
    settings: Mapping[str, float] | None = None,
    fit: Sequence[str] = (),
    seed: int = 0,
    progress: Progress = no_progress,
) -> Tuned:
    """Find a model's noise settings from a recording, by maximum likelihood.

    It runs the float64 filter a few thousand times.

    Parameters
    ----------
    model
        A `Model`, or the name of a built-in one.
    signals
        Of shape (steps, signals), as for `Filter.run`.
    inputs
        Of shape (steps, inputs), if the model has any.
    dt
        In seconds: one number, or one for each step.
    settings
        Values to hold, as for `Filter`. For a setting named in `fit`, it is where to start.
    fit
        The settings to fit, which must be positive. By default each one that enters a variance and
        is not in `settings`, less any that only rescales the others.
    seed
        Of the search.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Tuned
        The `settings`, their 95% `intervals`, and the `log_likelihood`.

    Raises
    ------
    InputError
        There is nothing to fit, there are too few readings, or no settings explain them.

    Examples
    --------
    A random walk with steps of variance 1, read with a variance of 9:

    >>> import numpy as np
    >>> import kinest
    >>> rng = np.random.default_rng(0)
    >>> readings = np.cumsum(rng.normal(0, 1, 1000)) + rng.normal(0, 3, 1000)
    >>> tuned = kinest.tune("level", readings)
    >>> round(tuned.settings["q"]), [round(end) for end in tuned.intervals["r"]]
    (1, [9, 11])
    """
    held = dict(settings or {})
    first = Filter(model, held, "float")
    model = first.model
    likelihood = _likelihood(model, held, fit, *first.tables(signals, inputs, dt))
    cost, names = likelihood.cost, likelihood.names

    low, high = np.log10(np.clip(likelihood.ranges, 1e-70, 1e70)).T
    start = np.clip(np.log10([max(first.settings[n], 0) or 1 for n in names]), low, high)
    best, bounds = _search(cost, start, low, high, seed, progress)
    if cost(best) >= WORST:
        raise InputError(f"no settings make {model.name} follow these readings; check their units")

    intervals = {}
    for i, (name, (lowest, highest)) in enumerate(zip(names, bounds, strict=True)):
        intervals[name] = (
            _interval_end(cost, best, i, lowest) or 0.0,
            _interval_end(cost, best, i, highest) or np.inf,
        )
    count, squares, _ = likelihood.sums(best)
    if not count:
        raise InputError(f"every reading is outside the range of {model.name}; check the units")
    return Tuned(
        settings=likelihood.settings(best),
        intervals=intervals,
        log_likelihood=-cost(best) / 2,
        start_log_likelihood=-cost(start) / 2,
        misses=float(squares / count),
    )
