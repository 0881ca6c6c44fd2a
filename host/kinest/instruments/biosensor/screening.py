"""Looks at each curve by itself: which samples are spikes, and whether anything binds."""

from dataclasses import dataclass, replace

import numpy as np

from kinest.arrays import Floats
from kinest.filters.signals import correlation_time, robust_sigma
from kinest.instruments.biosensor.binding import bound
from kinest.instruments.biosensor.langmuir import log_rate_range
from kinest.instruments.biosensor.sensorgram import Curve
from kinest.instruments.biosensor.separable import linear_part, minimise

BINDING_F = 40.0  # the F statistic by which a curve must beat a drifting blank
WANDER_SAMPLES = 6  # the independent samples that a wandering baseline is worth
BASELINE_WANDERS = 3.0  # the baseline's variance after the injection, in those of the wander
SPIKE_SIGMAS = 8.0
LEAST_SCATTER = 0.003  # of the curve's range, so that a clean curve has no spikes


@dataclass(frozen=True, eq=False)
class Screened:
    """The curve without its spikes, and the rates in 1/s that fit it alone."""

    curve: Curve
    binds: bool
    log_rate: float
    log_kd: float


def _columns(curve: Curve, log_rates: Floats) -> Floats:
    """The bound response on any scale, then the bulk shift of each injection."""
    rate, kd = np.exp(log_rates)
    if len(curve.injections) == 1:
        rates, plateaus = np.array([rate]), np.ones(1)
    else:
        uptake = rate * curve.molar / curve.molar.max()
        rates, plateaus = uptake + kd, uptake / (uptake + kd)
    return np.column_stack([bound(curve, rates, plateaus, kd), curve.during])


def _log_rates_of_curve(curve: Curve) -> Floats:
    low, high = log_rate_range(curve.time_s)
    ladder = np.linspace(low, high, 9)[1:-1]
    starts = [[rate, kd] for rate in ladder for kd in ladder if kd <= rate]

    def residuals(log_rates: Floats) -> Floats:
        return linear_part(_columns(curve, log_rates), curve.response)[1]

    return minimise(residuals, starts, ([low] * 2, [high] * 2), 1e-6)


def _without_spikes(curve: Curve, log_rates: Floats) -> Curve:
    residuals = linear_part(_columns(curve, log_rates), curve.response)[1]
    scatter = max(
        robust_sigma(residuals),
        LEAST_SCATTER * float(np.ptp(curve.response)),
        float(np.median(np.abs(residuals))),
    )
    kept = np.abs(residuals) <= SPIKE_SIGMAS * scatter
    cleaned = replace(curve, time_s=curve.time_s[kept], response=curve.response[kept])
    return cleaned if cleaned.during.any(axis=0).all() else curve


def _noise_power(residuals: Floats) -> tuple[float, float]:
    """The squared error that chance explains with one parameter, and the baseline's wander.

    What is not brief noise is taken for a wandering baseline, worth few independent samples.
    """
    count, variance = len(residuals), float(residuals.var())
    lag = max(count // 100, 1)
    brief = float(np.var(residuals[lag:] - residuals[:-lag])) / 2
    wander = max(variance - brief * (1 + count**-0.5), 0)
    power = variance * min(correlation_time(residuals), lag) + wander * count / WANDER_SAMPLES
    return power, wander


def _beats_a_drifting_blank(curve: Curve, log_rates: Floats) -> bool:
    columns, values = _columns(curve, log_rates), curve.response
    in_buffer = 1 - curve.during.sum(axis=1)
    drifting = np.column_stack([columns, curve.time_s, in_buffer])
    coefficients, residuals = linear_part(drifting, values)
    if coefficients[0] <= 0 or linear_part(columns, values)[0][0] <= 0:
        return False
    power, wander = _noise_power(residuals)
    power += 1e-20 * float(values @ values)
    # One more row says that the response returns to the baseline, as well as that is known.
    weight = np.sqrt(power / (curve.baseline_variance + BASELINE_WANDERS * wander + 1e-300))
    anchor = np.append(np.zeros(drifting.shape[1] - 1), min(weight, len(values)))
    anchored, target = np.vstack([drifting, anchor]), np.append(values, 0)
    as_blank = np.sum(linear_part(anchored[:, 1:], target)[1] ** 2)
    as_binding = np.sum(linear_part(anchored, target)[1] ** 2)
    return bool(as_blank - as_binding > BINDING_F * power)


def screen(curve: Curve) -> Screened:
    """For a prepared curve. One with several injections needs their concentrations."""
    log_rates = _log_rates_of_curve(curve)
    cleaned = _without_spikes(curve, log_rates)
    return Screened(cleaned, _beats_a_drifting_blank(cleaned, log_rates), *log_rates)
