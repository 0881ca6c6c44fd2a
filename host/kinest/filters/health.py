"""The kernels' health flags, in words."""

import enum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from kinest.arrays import Texts
from kinest.errors import InputError
from kinest_cext import lib

Arith = Literal["fixed", "float"]


class Health(enum.IntFlag):
    """The flags that a filter or a regression raises in a step. Zero is all well.

    Attributes
    ----------
    OVERFLOW
        A value could not be held. The flag stays up, and results are NaN from there on.
    REJECTED
        A reading failed its gate, left its range or lacked an input. In RLS, a row had a NaN.
    DIVERGED
        A signal keeps missing its prediction by over four sigma.
    OUT_OF_RANGE
        A value is outside the range that the model declares.
    IMPRECISE
        Rounding is not small beside the uncertainty.
    UNDETERMINED
        No reading has come yet, or a state awaits its start. In RLS, the rows so far do not
        determine every coefficient.
    IDLE
        In RLS, forgetting is paused for lack of excitation.
    SINGULAR
        The model has no value or no slope at this point, so what needs it was left out.

    Examples
    --------
    >>> import kinest
    >>> level = kinest.Filter("level", {"gate": 5, "level": 0, "level_sigma": 1})
    >>> kinest.Health.REJECTED in level.step([100.0])
    True
    """

    OVERFLOW = lib.KIN_OVERFLOW
    REJECTED = lib.KIN_REJECTED
    DIVERGED = lib.KIN_DIVERGED
    OUT_OF_RANGE = lib.KIN_OUT_OF_RANGE
    IMPRECISE = lib.KIN_IMPRECISE
    UNDETERMINED = lib.KIN_UNDETERMINED
    IDLE = lib.KIN_IDLE
    SINGULAR = lib.KIN_SINGULAR


def check_arith(arith: str) -> None:
    if arith not in ("fixed", "float"):
        raise InputError(f"arith should be 'fixed' or 'float', not {arith!r}")


def names(flags: int) -> list[str]:
    return [name.lower() for name, flag in Health.__members__.items() if flags & flag]


def health_column(health: NDArray[np.uint8]) -> Texts:
    words = np.array([" ".join(names(flags)) or "ok" for flags in range(256)], dtype=object)
    return words[health]


def health_counts(health: NDArray[np.integer[Any]]) -> dict[str, int]:
    """How many steps raised each flag that was raised at all."""
    counts = {names(flag)[0]: int(np.count_nonzero(health & flag.value)) for flag in Health}
    return {name: count for name, count in counts.items() if count}
