"""Statistics of sampled signals, for the instruments to share."""

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Flags, Floats, Ints
from kinest.errors import InputError

SIGMAS_PER_MAD = 1.4826  # of Gaussian noise: its sigma over its median absolute deviation


def sampled(time_s: ArrayLike, least: int, **columns: ArrayLike) -> list[Floats]:
    """Times and their columns as checked arrays. NaN is a missing value."""
    arrays = []
    for name, values in {"time": time_s, **columns}.items():
        try:
            arrays.append(np.asarray(values, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"{name} should be numbers") from None
        if arrays[-1].ndim != 1 or len(arrays[-1]) != len(arrays[0]):
            raise InputError(f"{name} should be a flat array, with one value for each time")
        if np.isinf(arrays[-1]).any():
            raise InputError(f"{name} holds an infinite value; use NaN for a missing one")
        if (count := np.count_nonzero(~np.isnan(arrays[-1]))) < least:
            raise InputError(f"{name} has {count} values, and this needs at least {least}")
    if not (np.diff(arrays[0]) > 0).all():
        raise InputError("time should rise from each sample to the next; sort it, and drop repeats")
    return arrays


def usual_step(time_s: Floats) -> float:
    """The sampling period, unmoved by gaps or by the rounding of single stamps."""
    steps = np.diff(time_s)
    middle = np.quantile(steps, 0.5, method="lower")
    return float(steps[(steps > 0.4 * middle) & (steps < 1.6 * middle)].mean())


def nearest(rising: Floats, values: Floats) -> Ints:
    """For each value, the index of the nearest element of `rising`."""
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, values)


def robust_sigma(values: Floats) -> float:
    """The standard deviation from the median absolute deviation, which outliers do not move."""
    return float(SIGMAS_PER_MAD * np.median(np.abs(values - np.median(values))))


def white_sigma(values: Floats, order: int = 2) -> float:
    """The white noise on a smooth signal, from its differences of this order."""
    gain = np.linalg.norm(np.diff(np.eye(1, 2 * order + 1, order)[0], order))
    differences = np.diff(values, order)
    differences = differences[~np.isnan(differences)]
    if not len(differences):
        return 0.0
    # Coarsely rounded values mostly repeat, which makes their median deviation zero.
    return float((robust_sigma(differences) or differences.std()) / gain)


def correlation_time(residuals: Floats) -> float:
    """How many samples count as one independent sample."""
    spectrum = np.fft.rfft(residuals - residuals.mean(), 2 * len(residuals))
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(residuals)]
    if covariance[0] <= 0:
        return 1.0
    positive = covariance[: np.argmax(np.append(covariance, 0) <= 0)]
    return float(2 * positive.sum() / covariance[0] - 1)


def runs(flags: Flags) -> Ints:
    """The start and the end, exclusive, of each stretch of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def bridged(time_s: Floats, values: Floats) -> Floats:
    """With straight lines across what is missing."""
    known = ~np.isnan(values)
    return values if known.all() else np.interp(time_s, time_s[known], values[known])
