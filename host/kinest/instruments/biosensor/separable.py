"""Least squares for models that are linear in all but a few of their parameters."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import least_squares

from kinest.arrays import Floats

SHAPE_STARTS = 40


def linear_part(columns: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The best coefficients, and the residuals that they leave."""
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = 1
    coefficients = np.linalg.lstsq(columns / sizes, values, rcond=1e-12)[0] / sizes
    return coefficients, values - columns @ coefficients


def minimise(
    residuals: Callable[[Floats], Floats],
    starts: Sequence[Sequence[float]],
    bounds: tuple[Sequence[float], Sequence[float]],
    tolerance: float = 1e-13,
) -> Floats:
    """From the best of the starts. The parameters should be of order one."""
    trials = np.clip(np.array(starts, dtype=float), *bounds)
    costs = [np.linalg.norm(residuals(trial)) for trial in trials]
    scale = float(min(costs)) or 1.0

    def scaled(p: Floats) -> Floats:
        return residuals(p) / scale

    found = least_squares(
        scaled,
        trials[np.argmin(costs)],
        jac="3-point",
        bounds=bounds,
        xtol=tolerance,
        ftol=tolerance,
        gtol=tolerance,
        max_nfev=60,
    )
    return np.asarray(found.x)


def fit_scaled_shape(
    shape: Callable[[float], Floats], values: Floats, low: float, high: float
) -> tuple[float, float, Floats]:
    """Fits amplitude * shape(p), with p from `low` to `high`: p, the amplitude, the residuals."""

    def fit(p: Floats) -> tuple[Floats, Floats]:
        return linear_part(shape(p[0])[:, None], values)

    starts = np.linspace(low, high, SHAPE_STARTS)[:, None].tolist()
    best = minimise(lambda p: fit(p)[1], starts, ([low], [high]))
    (amplitude,), residuals = fit(best)
    return best[0], amplitude, residuals


def slopes(function: Callable[[Floats], Floats], at: Floats, step: float = 1e-5) -> Floats:
    nudges = step * np.eye(len(at))
    return np.column_stack([(function(at + n) - function(at - n)) / (2 * step) for n in nudges])


def covariance(jacobian: Floats, variance: float) -> Floats:
    """A direction that the data do not see gets a huge variance, never a small one."""
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    _, singular, axes = np.linalg.svd(jacobian / sizes, full_matrices=False)
    root = axes / np.maximum(singular, 1e-14)[:, None] / sizes
    return np.asarray(variance * root.T @ root)
