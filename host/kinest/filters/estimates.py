"""A filter's estimates as people read them: in a table, and beside their sigmas."""

import math

import numpy as np

from kinest.arrays import Floats
from kinest.filters import geometry
from kinest.filters.health import Health
from kinest.filters.kalman import Estimates, Filter
from kinest_models.language import Model

# Ten digits tell 30-bit numbers apart. A state of this many sigmas may have more bits.
NARROW_DIGITS, WIDE_DIGITS, WIDE_RATIO = 10, 16, 2.0**19


def blank_undetermined(
    kalman: Filter, signals: Floats, found: Estimates, *, smoothed: bool
) -> None:
    """Flags the rows before any reading, and empties them, since they hold only the prior.

    So too the rows in which a state awaits its start. A state that the caller started keeps its
    values. Smoothed rows before the first reading are true estimates, and stay.
    """
    if not smoothed:
        first = np.append(~np.isnan(signals).all(axis=1), True).argmax()
        found.health[:first] |= Health.UNDETERMINED.value
    started = {index for index, value, _ in kalman.starts if not math.isnan(value)}
    others = [i for i in range(found.states.shape[1]) if i not in started]
    cells = np.ix_(np.flatnonzero(found.health & Health.UNDETERMINED.value), np.array(others, int))
    found.states[cells] = found.variances[cells] = np.nan


def digits_needed(found: Estimates) -> int:
    """To write a fixed-point run with no loss."""
    for states, variances in zip(found.states.T, found.variances.T, strict=True):
        if ((np.abs(states) > WIDE_RATIO * np.sqrt(variances)) & (variances > 0)).any():
            return WIDE_DIGITS
    return NARROW_DIGITS


def columns(model: Model, states: Floats, sigmas: Floats) -> dict[str, Floats]:
    """Each state and its sigma, then each rotation's quaternion."""
    table: dict[str, Floats] = {}
    for i, state in enumerate(model.states):
        table |= {state.name: states[:, i], f"{state.name}_sigma": sigmas[:, i]}
    for rotation in model.rotations:
        parts = geometry.quaternions(rotation, states).T
        table |= {f"{rotation.name}_q{axis}": q for axis, q in zip("wxyz", parts, strict=True)}
    return table


def with_sigma(value: float, sigma: float) -> str:
    """With at least eight digits, and enough to show the sigma's first two."""
    digits = 8
    if 0 < sigma < abs(value) < math.inf:
        digits = min(max(math.ceil(math.log10(abs(value) / sigma)) + 2, digits), WIDE_DIGITS)
    return f"{value:.{digits}g} +- {sigma:.3g}"
