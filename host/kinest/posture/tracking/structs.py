"""Arrays of the tracker's C structs, whose fields are those of cext/tracker."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from kinest_cext import dtype_of, pointer

Structs: TypeAlias = NDArray[np.void]
Results: TypeAlias = Structs  # of track_result, one for each frame
History: TypeAlias = Structs  # of kin_track_history, which the smoother needs


def zeroed(c_type: str, count: int = 1) -> Structs:
    return np.zeros(count, dtype_of(c_type))


def convert(records: Structs, function: Callable[[int, object], None]) -> None:
    """Applies kin_to_fixed or kin_from_fixed to every number of the records."""
    for name in records.dtype.names or ():
        if records[name].dtype == np.float64:
            numbers = np.ascontiguousarray(records[name])
            function(numbers.size, pointer(numbers))
            records[name].view(np.int64)[...] = numbers.view(np.int64)
