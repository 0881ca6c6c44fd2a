"""Runs an instrument's real-time C; see kinest_models.chains."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, Progress, Texts, no_progress
from kinest.errors import InputError
from kinest.filters.c_types import CData
from kinest.filters.health import Arith, check_arith
from kinest_cext import ffi, lib, pointer
from kinest_cext.sources import SUFFIXES
from kinest_models.chains import CHAINS

# The numbers that go in between two reports of progress.
HOST_BLOCK, BOARD_BLOCK = 1 << 17, 1 << 11

# Starts the named chain on a board, and returns what takes its rows to their outputs.
Board: TypeAlias = Callable[[str, Floats], Callable[[Floats], Floats]]
Engine: TypeAlias = Arith | Board


def setup_of(name: str, values: Mapping[str, float], *tables: ArrayLike) -> Floats:
    """The named chain's setup: its numbers in their order, then the tables."""
    named = [values[word] for word in CHAINS[name].setup.names]
    setup = np.concatenate([named, *map(np.ravel, tables)], dtype=float)
    if not np.isfinite(setup).all():
        raise InputError("a setting is not a finite number")
    return setup


def _on_host(name: str, setup: Floats, arith: Arith) -> Callable[[Floats], Floats]:
    check_arith(arith)
    chain: CData = ffi.new("kin_chain *", getattr(lib, name + SUFFIXES[arith] + "_chain"))

    def converted(values: Floats, convert: CData) -> Floats:
        if arith == "fixed":
            convert(values.size, pointer(values))
        return values

    kept = pointer(converted(setup.copy(), lib.kin_to_fixed))
    memory = pointer(np.zeros(chain.size // 8 + 1))
    width = chain.start(memory, kept, len(setup))

    def advance(rows: Floats, _setup: CData = kept) -> Floats:
        if rows.shape[1] != width:
            raise InputError(f"the {name} estimator cannot work with these settings")
        given = converted(np.array(rows, dtype=float, order="C"), lib.kin_to_fixed)
        found = np.empty((len(rows), chain.outputs))
        lib.kin_run_chain(chain, memory, len(rows), width, pointer(given), pointer(found))
        return converted(found, lib.kin_from_fixed)

    return advance


def run_chain(
    name: str, setup: Floats, rows: Floats, arith: Engine, progress: Progress = no_progress
) -> dict[str, Floats]:
    """Each output by its name, with a value for every row."""
    advance = arith(name, setup) if callable(arith) else _on_host(name, setup, arith)
    outputs = CHAINS[name].outputs.names
    found = np.empty((len(outputs), len(rows)))
    size = max((BOARD_BLOCK if callable(arith) else HOST_BLOCK) // rows.shape[1], 1)
    for start in range(0, len(rows), size):
        found[:, start : start + size] = advance(rows[start : start + size]).T
        progress(min((start + size) / len(rows), 1))
    return dict(zip(outputs, found, strict=True))


def statuses(name: str, codes: Floats) -> Texts:
    """The names of the statuses that the named chain gave as numbers."""
    return np.take(np.array(CHAINS[name].statuses.names, dtype=object), codes.astype(np.int64))
