"""Sensitivity, noise and the limit of detection, from steps of refractive index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import linregress, t

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import correlation_time, sampled


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A sensor's response to the refractive index, in the response's own unit.

    Attributes
    ----------
    per_riu
        The response per refractive index unit.
    per_riu_sigma
        The sigma of that.
    three_sigma
        Three times the sigma of a settled sample.
    limit_riu
        The limit of detection: `three_sigma` over `per_riu`. None if the steps show no sensitivity.
    index
        Each step's refractive index.
    level
        Each step's mean response.
    """

    per_riu: float
    per_riu_sigma: float
    three_sigma: float
    limit_riu: float | None
    index: Floats
    level: Floats


def sensitivity(
    time_s: ArrayLike, response: ArrayLike, steps: Sequence[tuple[float, float, float]]
) -> Sensitivity:
    """Find the response per refractive index unit, and the limit of detection.

    Parameters
    ----------
    time_s
        In seconds, rising, of shape (n,).
    response
        In any unit. NaN is a missing sample.
    steps
        For each liquid: the start and end in seconds of a settled stretch, and its index.

    Returns
    -------
    Sensitivity
        `per_riu`, the noise as `three_sigma`, and `limit_riu`.

    Raises
    ------
    InputError
        There are under two indices, or a step has under three samples.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> shift_nm = np.repeat([0, 1.4], 100) + np.random.default_rng(0).normal(0, 0.01, 200)
    >>> steps = [(0, 100, 1.333), (100, 200, 1.343)]
    >>> found = biosensor.sensitivity(np.arange(200), shift_nm, steps)
    >>> print(f"{found.per_riu:.0f} nm/RIU, down to {found.limit_riu:.0e} RIU")
    140 nm/RIU, down to 2e-04 RIU
    """
    time_s, values = sampled(time_s, 6, response=response)
    index = np.array([liquid for _, _, liquid in steps])
    if len(np.unique(index)) < 2:
        raise InputError("give steps of at least two refractive indices")
    parts = [values[(time_s >= a) & (time_s < b) & ~np.isnan(values)] for a, b, _ in steps]
    for (start, end, _), part in zip(steps, parts, strict=True):
        if len(part) < 3:
            raise InputError(f"the step from {start:g} to {end:g} s has fewer than three samples")
    level = np.array([part.mean() for part in parts])
    scatter = np.concatenate([part - part.mean() for part in parts])
    sigma = float(np.sqrt(scatter @ scatter / (len(scatter) - len(parts))))
    line = linregress(index, level)
    of_level = sigma * np.sqrt(correlation_time(scatter) / min(map(len, parts)))
    error = float(max(line.stderr, of_level / np.linalg.norm(index - index.mean())))
    shown = abs(line.slope) > t.ppf(0.995, len(scatter) - 2) * error
    limit = float(3 * sigma / abs(line.slope)) if shown else None
    return Sensitivity(float(line.slope), error, 3 * sigma, limit, index, level)
