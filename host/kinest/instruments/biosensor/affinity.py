"""The equilibrium constant from the levels that the curves settle at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import t

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import white_sigma
from kinest.instruments.biosensor.langmuir import DETERMINED
from kinest.instruments.biosensor.sensorgram import Curve, Injection, Interval, prepare
from kinest.instruments.biosensor.separable import covariance, fit_scaled_shape

# As shares of the injection: where the level is read, and where it should have been the same.
PLATEAU, EARLIER = (0.88, 0.98), (0.63, 0.73)
STILL_RISING, RISING_SIGMAS = 0.02, 3.0
REACH = 1e4  # how far beyond the concentrations KD is sought


@dataclass(frozen=True, eq=False)
class Affinity:
    """The level that each injection reached, and the isotherm through those levels.

    Attributes
    ----------
    names
        Of each level's curve.
    concentration_m
        Each injection's, in mol/l.
    level
        The response near its end.
    fitted
        The isotherm at each concentration, in response units.
    settled
        Whether each response had stopped changing.
    warnings
        Sentences to show to the user.
    kd_m
        The equilibrium constant KD, in mol/l; None if it is not determined.
    kd_m_interval
        Its 95% interval.
    rmax
        The response of a saturated surface.
    """

    names: list[str]
    concentration_m: Floats
    level: Floats
    fitted: Floats
    settled: list[bool]
    warnings: list[str]
    kd_m: float | None = None
    kd_m_interval: Interval | None = None
    rmax: float | None = None


def occupied(concentration_m: Floats, kd_m: float) -> Floats:
    """Langmuir's isotherm: the share of the sites that are bound at equilibrium."""
    return concentration_m / (concentration_m + kd_m)


def _stretch(curve: Curve, injection: Injection, shares: Interval) -> Floats:
    """The samples in this part of the injection, and at least the last one before its end."""
    times_s = injection.start_s + np.multiply(shares, injection.end_s - injection.start_s)
    first, end = np.searchsorted(curve.time_s, times_s, "right")
    return curve.response[max(min(first, end - 1), 0) : max(end, 1)]


def _level(curve: Curve, injection: Injection) -> tuple[float, bool]:
    """The response at the end of an injection, and whether it had settled."""
    last, earlier = _stretch(curve, injection, PLATEAU), _stretch(curve, injection, EARLIER)
    sigma = white_sigma(curve.response) * np.sqrt(1 / len(last) + 1 / len(earlier))
    allowed = max(STILL_RISING * abs(last.mean()), RISING_SIGMAS * sigma)
    return float(last.mean()), bool(abs(last.mean() - earlier.mean()) <= allowed)


def _isotherm(molar: Floats, levels: Floats) -> tuple[float, float, float]:
    """KD, Rmax, and the factor within which KD lies at 95%."""
    low, high = np.log(molar.min() / REACH), np.log(molar.max() * REACH)
    log_kd, rmax, residuals = fit_scaled_shape(
        lambda log_kd: occupied(molar, np.exp(log_kd)), levels, low, high
    )
    shares, freedom = occupied(molar, np.exp(log_kd)), len(levels) - 2
    jacobian = np.column_stack([rmax * shares * (shares - 1), shares])
    sigma = np.sqrt(covariance(jacobian, float(residuals @ residuals) / freedom)[0, 0])
    reach = t.ppf(0.975, freedom) * sigma if low + 1 < log_kd < high - 1 else np.inf
    return float(np.exp(log_kd)), float(rmax), float(np.exp(min(reach, 100)))


def affinity(curves: Sequence[Curve], association_s: Interval | None = None) -> Affinity:
    """Fit KD and one Rmax to the steady responses at the end of each injection.

    Blanks are subtracted. A bulk shift cannot be told from binding here, so the curves should be
    free of it.

    Parameters
    ----------
    curves
        With their concentrations, of which at least three must differ.
    association_s
        The start and end of the injection, in seconds, if the curves have none of their own.

    Returns
    -------
    Affinity
        `kd_m` with its 95% interval, `rmax`, each injection's `level`, and `warnings`.

    Raises
    ------
    InputError
        A concentration is unknown, there are too few, or a curve does not cover its injection.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> time_s = np.arange(-20.0, 80)
    >>> flowing = (time_s > 0) & (time_s < 60)
    >>> curves = [
    ...     biosensor.Curve(f"{molar} M", time_s, 50 * molar / (molar + 2e-6) * flowing, molar)
    ...     for molar in (1e-6, 3e-6, 1e-5)
    ... ]
    >>> found = biosensor.affinity(curves, association_s=(0, 60))
    >>> print(f"KD = {found.kd_m:.1e} M, Rmax = {found.rmax:.0f}")
    KD = 2.0e-06 M, Rmax = 50
    """
    prepared = prepare(curves, association_s, np.inf, None).curves
    injected = [(c, i) for c in prepared for i in c.injections if i.concentration_m != 0]
    molar = np.array([injection.concentration_m for _, injection in injected], dtype=float)
    if np.isnan(molar).any() or len(set(molar)) < 3:
        raise InputError("this needs three or more known concentrations; see --concentrations")
    readings = [_level(curve, injection) for curve, injection in injected]
    levels, settled = np.array([level for level, _ in readings]), [flag for _, flag in readings]
    kd_m, rmax, factor = _isotherm(molar, levels)
    warnings = []
    if not all(settled):
        warnings.append(
            f"{settled.count(False)} of {len(settled)} injections had not settled, so this KD is "
            "not that of equilibrium; inject for longer, or use kinetics"
        )
    names, fitted = [curve.name for curve, _ in injected], rmax * occupied(molar, kd_m)
    if not (factor < DETERMINED and rmax > 0):
        warnings.append("KD is not determined: add concentrations on both sides of it")
        return Affinity(names, molar, levels, fitted, settled, warnings)
    if kd_m > molar.max() / 2:
        warnings.append("KD is over half the highest concentration, so Rmax is an extrapolation")
    interval = kd_m / factor, kd_m * factor
    return Affinity(names, molar, levels, fitted, settled, warnings, kd_m, interval, rmax)
