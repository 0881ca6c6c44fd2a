"""Tells the curves that an instrument's software fitted from those that it measured."""

import re
from collections.abc import Sequence

import numpy as np

from kinest.arrays import rms
from kinest.files.headers import normalise
from kinest.filters.signals import white_sigma
from kinest.instruments.biosensor.sensorgram import LEAST_SAMPLES, Curve

SMOOTHER = 0.2  # a fit's noise, which is its rounding, over that of its measured curve
CLOSE, CLOSE_SIGMAS = 0.2, 3.0  # a fit's distance from that curve: over its range, or its noise
_SURE_WORD = re.compile(r"(?<![a-z])(fitted|fitting|residuals?)")
_LIKELY_WORD = re.compile(r"(?<![a-z])fits?(?![a-z])")  # an analyte may be called FIT


def _noise(curve: Curve) -> float:
    """Of the samples that change, so that a flat baseline does not hide a curve's scatter."""
    moving = curve.response[np.diff(curve.response, prepend=np.nan) != 0]
    return white_sigma(moving, 4) if len(moving) >= LEAST_SAMPLES else 0.0


def _is_noisy(curve: Curve) -> bool:
    """White noise is the same in differences of any order, and a smooth bend is not."""
    return white_sigma(curve.response, 4) > 0.3 * white_sigma(curve.response, 2) > 0


def _follows(smooth: Curve, measured: Curve, noise: float) -> bool:
    shared = (measured.time_s >= smooth.time_s[0]) & (measured.time_s <= smooth.time_s[-1])
    if shared.sum() < LEAST_SAMPLES:
        return False
    values = measured.response[shared]
    apart = values - np.interp(measured.time_s[shared], smooth.time_s, smooth.response)
    return rms(apart) < max(CLOSE * float(np.ptp(values)), CLOSE_SIGMAS * noise)


def named_as_fits(curves: Sequence[Curve]) -> list[Curve]:
    likely = [c for c in curves if _LIKELY_WORD.search(normalise(c.name))]
    sure = [c for c in curves if _SURE_WORD.search(normalise(c.name))]
    return sure + likely if len({*sure, *likely}) < len(curves) else sure


def shaped_as_fits(curves: Sequence[Curve]) -> list[Curve]:
    """Those that have no noise and run along one that has, whatever they are called."""
    noises = {curve: _noise(curve) for curve in curves}
    noisy = [curve for curve in curves if _is_noisy(curve)]
    return [
        curve
        for curve in curves
        if any(
            noises[curve] < SMOOTHER * noises[other] and _follows(curve, other, noises[other])
            for other in noisy
        )
    ]
