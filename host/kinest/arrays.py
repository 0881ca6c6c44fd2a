"""Array types, and the progress callback that long work takes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# Python strings; equal ones are shared, so a long column costs a pointer per row.
Texts: TypeAlias = NDArray[np.object_]
# A table's column, of numbers or of texts.
Cells: TypeAlias = NDArray[Any]

# Called with the fraction done, from 0 to 1.
Progress: TypeAlias = Callable[[float], None]


def no_progress(fraction: float) -> None:
    """The default progress callback."""


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
