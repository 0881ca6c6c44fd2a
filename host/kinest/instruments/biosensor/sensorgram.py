"""Binding curves, and how they are made ready for a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import sampled, white_sigma

Interval = tuple[float, float]

MOST_CURVES, MOST_POINTS = 200, 2000
LEAST_SAMPLES = 8
# As shares of the first injection's length.
USUAL_SKIP, BASELINE_SHARE, LATEST_START = 0.01, 0.05, 0.2


@dataclass(frozen=True)
class Injection:
    """A time during which analyte flows over the sensor.

    Attributes
    ----------
    start_s
        In seconds, on its curve's clock.
    end_s
        Likewise.
    concentration_m
        In mol/l. With None it is the curve's, if that is known.

    Examples
    --------
    A single cycle of rising concentrations:

    >>> from kinest.instruments import biosensor
    >>> cycle = biosensor.Injection(0, 100, 10e-9), biosensor.Injection(150, 250, 30e-9)
    """

    start_s: float
    end_s: float
    concentration_m: float | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """One sensorgram: the response over time, as analyte binds and is washed off.

    Attributes
    ----------
    name
        For messages and reports.
    time_s
        In seconds, rising, of shape (n,).
    response
        In any unit, of shape (n,). NaN is a missing sample.
    concentration_m
        In mol/l: zero for a blank, and None if it is not known.
    baseline_variance
        Of the level that was subtracted, if one was.
    injections
        In order. Several make it a single-cycle curve.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> injection = biosensor.Injection(0.5, 2.5, concentration_m=25e-9)
    >>> curve = biosensor.Curve("25 nM", np.arange(4.0), np.zeros(4), injections=(injection,))
    >>> curve.during[:, 0].tolist()
    [0.0, 1.0, 1.0, 0.0]
    """

    name: str
    time_s: Floats
    response: Floats
    concentration_m: float | None = None
    baseline_variance: float = 0.0
    injections: tuple[Injection, ...] = ()

    @property
    def molar(self) -> Floats:
        """Each injection's concentration; NaN where it is not known."""
        return np.array([injection.concentration_m for injection in self.injections], dtype=float)

    @property
    def during(self) -> Floats:
        """Of shape (n, injections): one while that injection flows, and otherwise zero."""
        starts, ends = np.array([(i.start_s, i.end_s) for i in self.injections]).T
        return np.asarray((self.time_s[:, None] > starts) & (self.time_s[:, None] < ends), float)


@dataclass(frozen=True, eq=False)
class Prepared:
    """Curves that count from their first injection and their baseline, less the blanks' mean."""

    curves: list[Curve]
    blanks: list[Curve]


def from_first_injection(curve: Curve) -> Curve:
    """On a clock that starts with its first injection, if it has one."""
    zero_s = curve.injections[0].start_s if curve.injections else 0.0
    injections = tuple(
        replace(i, start_s=i.start_s - zero_s, end_s=i.end_s - zero_s) for i in curve.injections
    )
    return replace(curve, time_s=curve.time_s - zero_s, injections=injections)


def _with_injections(curve: Curve, association_s: Interval | None) -> Curve:
    injections = curve.injections
    if association_s is not None:
        if len(injections) > 1:
            raise InputError("it has several injections; give the times of all or of none")
        its_molar = injections[0].concentration_m if injections else None
        injections = (Injection(*association_s, its_molar),)
    if not injections:
        raise InputError("nothing says when it was injected; give --association START:END")
    edges = [edge for injection in injections for edge in (injection.start_s, injection.end_s)]
    if not (np.isfinite(edges).all() and (np.diff(edges) >= 0).all()):
        raise InputError("its injections should follow one another, without overlap")
    injections = tuple(
        replace(i, concentration_m=curve.concentration_m) if i.concentration_m is None else i
        for i in injections
    )
    if any(not 0 <= (injection.concentration_m or 0) < 1 for injection in injections):
        raise InputError("a concentration is negative, or over 1 mol/l; check its unit")
    molar = injections[0].concentration_m if len(injections) == 1 else None
    return replace(curve, concentration_m=molar, injections=injections)


def _baseline(time_s: Floats, values: Floats, skip_s: float, span_s: float) -> tuple[float, float]:
    """The level just before time zero, and its variance."""
    before = values[(time_s < -skip_s / 2) & (time_s > -skip_s - span_s)]
    if len(before) < 3:
        return float(values[np.abs(time_s).argmin()]), white_sigma(values) ** 2
    # A median's variance is pi / 2 times a mean's.
    return float(np.median(before)), white_sigma(values) ** 2 * np.pi / 2 / len(before)


def _aligned(curve: Curve, until_s: float, skip_s: float | None) -> Curve:
    """From the first injection and its baseline, without the spikes after each change of liquid."""
    response, time_s = np.asarray(curve.response, float), np.asarray(curve.time_s, float)
    if time_s.shape != response.shape:
        raise InputError("it needs one response for each time")
    known = ~np.isnan(time_s + response)
    time_s, values = sampled(time_s[known], LEAST_SAMPLES, response=response[known])
    zero_s = curve.injections[0].start_s
    length_s = curve.injections[0].end_s - zero_s
    skip_s = USUAL_SKIP * length_s if skip_s is None else skip_s
    if not (0 <= skip_s < length_s and until_s >= curve.injections[-1].end_s):
        raise InputError("the association should outlast --skip, and end no later than --until")
    kept = (time_s > zero_s) & (time_s <= until_s)
    for injection in curve.injections:
        for edge_s in (injection.start_s, injection.end_s):
            kept &= (time_s < edge_s) | (time_s > edge_s + skip_s)
    level, variance = _baseline(time_s - zero_s, values, skip_s, BASELINE_SHARE * length_s)
    aligned = from_first_injection(
        replace(
            curve, time_s=time_s[kept], response=values[kept] - level, baseline_variance=variance
        )
    )
    too_late = time_s[0] - zero_s > LATEST_START * length_s
    if too_late or aligned.during.sum(axis=0).min() < LEAST_SAMPLES:
        raise InputError(f"it runs from {time_s[0]:g} to {time_s[-1]:g} s; check --association")
    return aligned


def _condensed(curve: Curve) -> Curve:
    """Means of neighbours in each phase, so that a long record costs no more than a short one."""
    size = math.ceil(len(curve.time_s) / MOST_POINTS)
    size = max(min(size, int(curve.during.sum(axis=0).min()) // LEAST_SAMPLES), 1)
    edges = [
        edge for injection in curve.injections for edge in (injection.start_s, injection.end_s)
    ]
    samples = np.array([curve.time_s, curve.response])
    phases = np.split(samples, np.searchsorted(curve.time_s, edges), axis=1)
    means = [p[:, : p.shape[1] // size * size].reshape(2, -1, size).mean(axis=2) for p in phases]
    time_s, response = np.hstack(means)
    return replace(curve, time_s=time_s, response=response)


def prepare(
    curves: Sequence[Curve], association_s: Interval | None, until_s: float, skip_s: float | None
) -> Prepared:
    """The arguments are those of `kinetics`. Raises InputError, naming the curve."""
    if not 1 <= len(curves) <= MOST_CURVES:
        raise InputError(f"give from 1 to {MOST_CURVES} curves, not {len(curves)}")
    samples, blanks = list[Curve](), list[Curve]()
    for given in curves:
        try:
            curve = _aligned(_with_injections(given, association_s), until_s, skip_s)
        except InputError as error:
            raise InputError(f"{given.name}: {error}") from None
        (blanks if (curve.molar == 0).all() else samples).append(curve)
    for i, curve in enumerate(samples):
        drift = sum(np.interp(curve.time_s, b.time_s, b.response) / len(blanks) for b in blanks)
        samples[i] = replace(curve, response=curve.response - drift)
    return Prepared([_condensed(c) for c in samples], [_condensed(b) for b in blanks])


def injected_at(curves: Sequence[Curve], spans_s: Sequence[Interval]) -> list[Curve]:
    """The curves with these injections. Of those that have their own, only those injected then."""
    found = []
    for curve in curves:
        molar = [
            injection.concentration_m
            for start_s, end_s in spans_s
            for injection in curve.injections
            if injection.start_s < (start_s + end_s) / 2 < injection.end_s
        ]
        if not curve.injections:
            # One concentration in a name cannot be that of every injection, unless it is a blank.
            usable = len(spans_s) == 1 or curve.concentration_m == 0
            molar = [curve.concentration_m if usable else None] * len(spans_s)
        if len(molar) == len(spans_s):
            injections = tuple(Injection(*span, m) for span, m in zip(spans_s, molar, strict=True))
            found.append(replace(curve, concentration_m=None, injections=injections))
    if not found:
        spans = ", ".join(f"{i.start_s:g}:{i.end_s:g}" for c in curves[:9] for i in c.injections)
        raise InputError(f"the associations are at {spans}; give one of these, or no --association")
    return found


def at_concentrations(curves: Sequence[Curve], molar: Sequence[float]) -> list[Curve]:
    """With these concentrations in mol/l: one for each injection of each curve, in their order."""
    count = sum(max(len(curve.injections), 1) for curve in curves)
    if len(molar) != count:
        what = "curves" if count == len(curves) else "injections"
        raise InputError(f"--concentrations: there are {count} {what}, and {len(molar)} values")
    values, found = iter(molar), []
    for curve in curves:
        injections = tuple(replace(i, concentration_m=next(values)) for i in curve.injections)
        of_curve = None if injections else next(values)
        found.append(replace(curve, concentration_m=of_curve, injections=injections))
    return found
