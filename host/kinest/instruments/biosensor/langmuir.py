"""One association curve, which determines only an amplitude and a rate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import t

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import correlation_time
from kinest.instruments.biosensor.separable import covariance, fit_scaled_shape
from kinest_models.resonance import bound_share

# A rate is determined if its 95% interval spans less than this factor either way.
DETERMINED = 2.0
CORRELATION_SAMPLES = 30  # fewer cannot show their own correlation


@dataclass(frozen=True, eq=False)
class Association:
    """The fit of one association curve.

    Attributes
    ----------
    amplitude
        Its plateau, in the response's unit.
    amplitude_sigma
        The sigma of that.
    rate
        Its observed rate, ka C + kd, in 1/s.
    rate_sigma
        The sigma of that.
    determined
        False if the curve is too straight, short or noisy to tell the amplitude from the rate.
    fitted
        The fitted curve at each of the given times.
    """

    amplitude: float
    amplitude_sigma: float
    rate: float
    rate_sigma: float
    determined: bool
    fitted: Floats


def share(rate: float, time_s: Floats) -> Floats:
    """How far a Langmuir curve has gone towards its plateau, from 0 to 1."""
    return np.asarray(bound_share(rate, time_s, np.exp))


def log_rate_range(time_s: Floats) -> tuple[float, float]:
    """From far too slow to bend the curve, to too fast for the first sample."""
    return float(np.log(1e-4 / time_s.max())), float(np.log(10 / time_s[time_s > 0].min()))


def above_baseline(time_s: Floats, response: Floats) -> Floats:
    """Less the mean of the samples before time zero, if there are any."""
    before = response[(time_s < 0) & ~np.isnan(response)]
    return np.asarray(response - (before.mean() if len(before) else 0))


def association(time_s: ArrayLike, response: ArrayLike) -> Association:
    """Fit amplitude (1 - exp(-rate t)) to one association.

    One curve fixes only these two; ka and kd need `kinetics`.

    Parameters
    ----------
    time_s
        In seconds from the start of the injection, of shape (n,). Earlier samples are ignored.
    response
        Above the baseline, in any unit. NaN is a missing sample.

    Returns
    -------
    Association
        The `amplitude` and the `rate` with their sigmas, and whether they are `determined`.

    Raises
    ------
    InputError
        The arrays do not match, or there are under four samples after the start.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> time_s = np.arange(200.0)
    >>> found = biosensor.association(time_s, 3 * (1 - np.exp(-0.02 * time_s)))
    >>> round(found.amplitude, 3), round(found.rate, 4)
    (3.0, 0.02)
    """
    time_s, values = np.asarray(time_s, dtype=float), np.asarray(response, dtype=float)
    if time_s.shape != values.shape or time_s.ndim != 1 or np.isinf(time_s + values).any():
        raise InputError("give one finite response for each time")
    known = ~np.isnan(time_s + values) & (time_s > 0)
    times, values = time_s[known], values[known]
    if len(np.unique(times)) < 4:
        raise InputError("an association needs at least four samples after its start")

    low, high = log_rate_range(times)
    log_rate, amplitude, residuals = fit_scaled_shape(
        lambda log_rate: share(np.exp(log_rate), times), values, low, high
    )
    rate = float(np.exp(log_rate))

    jacobian = np.column_stack([share(rate, times), amplitude * times * (1 - share(rate, times))])
    variance = float(residuals @ residuals) / (len(times) - 2)
    if len(times) >= CORRELATION_SAMPLES:
        variance *= correlation_time(residuals)
    amplitude_sigma, rate_sigma = np.sqrt(covariance(jacobian, variance).diagonal())
    spread = t.ppf(0.975, len(times) - 2) * rate_sigma / rate
    determined = bool(spread < np.log(DETERMINED) and low + 1 < log_rate < high - 1)
    fitted = amplitude * share(rate, np.maximum(time_s, 0))
    return Association(
        float(amplitude), float(amplitude_sigma), rate, float(rate_sigma), determined, fitted
    )
