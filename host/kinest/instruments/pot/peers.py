"""The two filters that the paper compares its own with. They give the slope per sample."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import lfilter, oaconvolve, savgol_coeffs

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import sampled
from kinest.instruments.pot.tracking import Track


def _held(readings: ArrayLike) -> Floats:
    """Less the first, with the last value held where one is missing."""
    values = sampled(np.arange(np.size(readings)), 1, readings=readings)[1]
    known = ~np.isnan(values)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))
    return np.asarray(values[latest] - values[latest[0]])


def alpha_beta_gamma(readings: ArrayLike, alpha: float) -> Floats:
    """Estimate the slope by a critically damped alpha-beta-gamma filter.

    That filter is exponential smoothing applied three times over.

    Parameters
    ----------
    readings
        Evenly sampled, of shape (n,). A NaN holds the last value.
    alpha
        The newest reading's weight, between 0 and 1.

    Returns
    -------
    ndarray
        The slope at each reading, in the readings' unit per sample, of shape (n,).

    Raises
    ------
    InputError
        Alpha is out of range, or there is no reading.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import pot
    >>> print(f"{pot.alpha_beta_gamma(2.0 * np.arange(200), alpha=0.3)[-1]:.3f}")
    2.000
    """
    if not 0 < alpha < 1:
        raise InputError(f"alpha should be between 0 and 1, not {alpha:g}")
    a, smooth, slope = -np.expm1(np.log1p(-alpha) / 3), _held(readings), np.zeros(1)
    for weight in (6 - 5 * a, 8 * a - 10, 4 - 3 * a):
        smooth = lfilter([a], [1, a - 1], smooth)
        slope = slope + weight * smooth
    return np.asarray(slope * a / (2 * (1 - a) ** 2))


def parabolic(readings: ArrayLike, window: int) -> Floats:
    """Estimate the slope at the end of a sliding least-squares parabola.

    Parameters
    ----------
    readings
        Evenly sampled, of shape (n,). A NaN holds the last value.
    window
        Its length in samples.

    Returns
    -------
    ndarray
        The slope at each reading, in the readings' unit per sample, of shape (n,). It is NaN until
        the window has filled.

    Raises
    ------
    InputError
        The window is under three, or there is no reading.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> pot.parabolic([0, 1, 4, 9, 16], window=3).round(3).tolist()
    [nan, nan, 4.0, 6.0, 8.0]
    """
    if window < 3:
        raise InputError(f"a parabola needs three readings, not {window}")
    values = _held(readings)
    slope = np.full(len(values), np.nan)
    if window <= len(values):
        taps = savgol_coeffs(window, 2, deriv=1, pos=window - 1)
        slope[window - 1 :] = oaconvolve(values, taps, "valid")
    return slope


def matched(found: Track) -> dict[str, Floats]:
    """Both slopes in microohms a second, giving the newest reading the Kalman filter's weight."""
    readings, first_gain = found.reading_uohm, found.filter.gain[0]
    # A parabola through n readings gives the newest a weight of about 9 / n.
    return {
        "alpha_beta_gamma": alpha_beta_gamma(readings, first_gain) / found.step_s,
        "parabolic": parabolic(readings, max(round(9 / first_gain), 3)) / found.step_s,
    }
