"""A filter's memory and the calls into its C. Filter adds the public methods."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from kinest.arrays import Floats, Progress
from kinest.errors import InputError
from kinest.filters import geometry
from kinest.filters.build import binding, model_of
from kinest.filters.c_types import CData
from kinest.filters.health import Arith, Health, check_arith
from kinest.filters.smoother import smooth_block
from kinest_cext import ffi, pointer
from kinest_models.language import Model, Setting

BLOCK = 1 << 16  # steps in one call of the C, between reports of progress
# The compiler's own limit on any value, which leaves room to square it in float64.
LARGEST_VALUE = 1e140
LARGEST_ANGLE_RAD = 1e3


@dataclass(frozen=True, eq=False)
class Estimates:
    """A filter's results over a run. From an overflow on, the values are NaN.

    Attributes
    ----------
    states
        Of shape (steps, states), in the order and the units in which the model declares them.
    variances
        Each state's variance, of the same shape.
    health
        Each step's `Health` flags as an integer, of shape (steps,). Zero is all well.
    """

    states: Floats
    variances: Floats
    health: NDArray[np.uint8]


def _setting(setting: Setting, value: float) -> float:
    low, high = setting.range or (-np.inf, np.inf)
    if not low <= value <= high:
        raise InputError(f"{setting.name} should be from {low:g} to {high:g}, not {value:g}")
    return value


def _checked_settings(model: Model, given: Mapping[str, float]) -> dict[str, float]:
    """Every setting's value, and `dt`. `given` may also hold where states start."""
    adjustable = [*model.settings, *filter(None, [model.step])]
    sigmas = [f"{state.name}_sigma" for state in model.states]
    names = [setting.name for setting in adjustable]
    names += [state.name + end for state in model.states for end in ("", "_sigma")]
    for name, value in given.items():
        if name not in names:
            raise InputError(f"{model.name} has no setting {name!r}; it has {', '.join(names)}")
        if not np.isfinite(value) or (name in sigmas and not 0 <= value < LARGEST_VALUE):
            raise InputError(f"{name} cannot be {value:g}")
    return {s.name: _setting(s, given.get(s.name, s.default)) for s in adjustable}


class FilterCore:
    """The arguments are those of Filter."""

    def __init__(
        self,
        model: Model | str,
        settings: Mapping[str, float] | None = None,
        arith: Arith = "fixed",
    ) -> None:
        check_arith(arith)
        self.model = model = model_of(model)
        self.arith = arith
        given = {name: float(value) for name, value in (settings or {}).items()}
        self.settings = _checked_settings(model, given)

        self._c = binding(model, arith)
        self._memory = np.zeros(self._c.size // 8 + 1, dtype=np.int64)
        # The settings in the C's order, which a board needs to start from the same place.
        self.opening = np.array([self.settings[s.name] for s in model.settings], dtype=float)
        health = self._c.init(self._filter, pointer(self.opening))
        # Each state that starts elsewhere: its index, value and variance, or NaN to keep one.
        self.starts = [
            (i, given.get(s.name, np.nan), given.get(f"{s.name}_sigma", np.nan) ** 2)
            for i, s in enumerate(model.states)
            if given.keys() & {s.name, f"{s.name}_sigma"}
        ]
        for index, value, variance in self.starts:
            self._check_bounds(index, value)
            health = self._c.set(self._filter, index, value, variance)
        if health & (Health.OVERFLOW | Health.OUT_OF_RANGE):
            raise InputError(f"{model.name} would start outside the range of its states")

    def __copy__(self) -> Self:
        """A filter that goes on from here by itself."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, _memory=self._memory.copy())
        return twin

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()

    @property
    def _filter(self) -> CData:
        return pointer(self._memory, "int64_t")

    def _read(self) -> tuple[Floats, Floats]:
        n = len(self.model.states)
        state, covariance = np.empty(n), np.empty((n, n))
        self._c.read(self._filter, pointer(state), pointer(covariance))
        return state, covariance

    def _index(self, state: str, sigma: float | None) -> int:
        names = [each.name for each in self.model.states]
        if state not in names:
            raise InputError(f"{self.model.name} has no state {state!r}; it has {', '.join(names)}")
        if sigma is not None and not 0 <= sigma < LARGEST_VALUE:
            raise InputError(f"the sigma of {state} cannot be {sigma:g}")
        return names.index(state)

    def _check_bounds(self, index: int, value: float) -> None:
        state = self.model.states[index]
        low, high = state.range or (-LARGEST_VALUE, LARGEST_VALUE)
        if state.angle:
            low, high = -LARGEST_ANGLE_RAD, LARGEST_ANGLE_RAD
        if value < low or value > high:
            raise InputError(
                f"{state.name} = {value:g} is outside the range of that state, {low:g} to {high:g}"
            )

    def _blank(self, count: int) -> Estimates:
        n = len(self.model.states)
        return Estimates(np.empty((count, n)), np.empty((count, n)), np.empty(count, np.uint8))

    def _advance(
        self, inputs: Floats, signals: Floats, out: Estimates, rows: slice, linear: CData = ffi.NULL
    ) -> None:
        """Filters these rows into `out`. `linear`, if given, gets what a smoother needs of each."""
        states, variances, health = out.states[rows], out.variances[rows], out.health[rows]
        arrays = map(pointer, (inputs[rows], signals[rows], states, variances))
        self._c.run(self._filter, len(health), *arrays, pointer(health, "uint8_t"), linear)
        if len(health) and health[-1] & Health.OVERFLOW:
            overflowed = health & Health.OVERFLOW.value != 0
            states[overflowed] = variances[overflowed] = np.nan

    def _smoothed(self, inputs: Floats, signals: Floats, progress: Progress) -> Estimates:
        """Filters forwards, then runs the backward pass a block at a time."""
        count, n = len(signals), len(self.model.states)
        # What the C records for each state: its rows of the covariance's root, of the transition
        # and of the noise's root. After those comes its predicted value.
        width = 2 * n + self._c.noises
        block = max(BLOCK * 8 // (n * width), 16)
        # Only a snapshot per block is kept, and each block is filtered again on the way back.
        out, snapshots = self._blank(count), []
        for start in range(0, count, block):
            snapshots.append(self._memory.copy())
            self._advance(inputs, signals, out, slice(start, start + block))
        if count < 2 or out.health[-1] & Health.OVERFLOW:
            return out
        replay, later = copy.copy(self), self._read()
        for start in reversed(range(0, count, block)):
            replay._memory = snapshots.pop()
            rows = slice(start, min(start + block + 1, count))
            filtered = self._blank(rows.stop - start)
            linear = np.empty((len(filtered.health), n * (width + 1)))
            replay._advance(inputs[rows], signals[rows], filtered, slice(None), pointer(linear))
            states, covariances = smooth_block(self.model, filtered.states, linear[1:], *later)
            out.states[rows], out.variances[rows] = states, np.einsum("tii->ti", covariances)
            later = states[0], covariances[0]
            progress(1 - start / count)
        out.states[:] = geometry.confined(self.model, out.states)
        return out
