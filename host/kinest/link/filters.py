"""Filters, RLS and the instruments' chains on a board."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, Progress, no_progress
from kinest.boards.images import chains_hash, model_hash
from kinest.errors import InputError
from kinest.filters.health import Health
from kinest.filters.kalman import Estimates, Filter
from kinest.link.connection import Link
from kinest.link.frames import from_numbers, to_numbers
from kinest_models.chains import CHAINS, MOST_SETUP
from kinest_models.messages import MOST_NUMBERS

# Flags of `start` and `step`; firmware/filter/main.c says what they do.
WIDE, SET = 1, 2
FIRST = 1  # of `regress` and `setup`: what came before is forgotten


def _ask(link: Link, name: str, values: ArrayLike, flags: int = 0) -> tuple[int, Floats]:
    numbers = to_numbers(values)
    if len(numbers) > MOST_NUMBERS:
        raise InputError(f"the link carries up to {MOST_NUMBERS} numbers at a time")
    reply = link.command(name, flags=flags, count=len(numbers), numbers=numbers)
    return int(reply["flags"]), from_numbers(reply["numbers"][: reply["count"]])


def _with_remainders(values: Floats) -> Floats:
    """The values, then what their rounding to 30 bits leaves out."""
    return np.concatenate([values, np.nan_to_num(values - from_numbers(to_numbers(values)))])


def run_filter(
    link: Link, kalman: Filter, inputs: Floats, signals: Floats, progress: Progress = no_progress
) -> Estimates:
    """What a fresh `kalman` would give on these tables, computed by the board."""
    link.expect("filter", model_hash(kalman.model))

    def ask(name: str, values: Floats) -> tuple[int, Floats]:
        return _ask(link, name, _with_remainders(values) if kalman.uses_wide else values, WIDE)

    ask("start", kalman.opening)
    for index, value, variance in kalman.starts:
        _ask(link, "start", [index, *_with_remainders(np.array([value, variance]))], SET)
    count = len(kalman.model.states)
    found, health = np.zeros((len(signals), 3 * count)), np.empty(len(signals), np.uint8)
    for i, row in enumerate(np.hstack([inputs, signals])):
        health[i], numbers = ask("step", row)
        found[i, : len(numbers)] = numbers
        progress(i / len(signals))
    found[health & Health.OVERFLOW.value != 0] = np.nan
    states, variances, remainders = np.split(found, 3, axis=1)
    return Estimates(states + remainders, variances, health)


def run_rls(link: Link, regressors: Floats, targets: Floats, forget: float) -> Floats:
    """The coefficients after each row."""
    link.expect("filter")
    rows = np.column_stack([np.full(len(targets), 1 - forget), targets, regressors])
    history = []
    for i, row in enumerate(rows):
        _, coefficients = _ask(link, "regress", row, flags=FIRST if i == 0 else 0)
        history.append(coefficients)
    return np.array(history)


def start_chain(link: Link, name: str, setup: Floats) -> Callable[[Floats], Floats]:
    """Given the link, this is a kinest.filters.chain.Board."""
    link.expect("instruments", chains_hash())
    if len(setup) > MOST_SETUP:
        raise InputError(f"the board holds {MOST_SETUP:,} numbers, and this needs {len(setup):,}")
    for start in range(0, len(setup), MOST_NUMBERS):
        _ask(link, "setup", setup[start : start + MOST_NUMBERS], flags=FIRST if start == 0 else 0)
    _ask(link, "begin", [], flags=list(CHAINS).index(name))
    outputs = len(CHAINS[name].outputs.split())

    def advance(rows: Floats) -> Floats:
        # Neither a command's inputs nor the outputs in its reply may outgrow a message.
        size = min(MOST_NUMBERS, MOST_NUMBERS // outputs * rows.shape[1])
        flat, parts = rows.ravel(), []
        for start in range(0, len(flat), size):
            _, found = _ask(link, "feed", flat[start : start + size])
            parts.append(found)
        return np.concatenate(parts).reshape(-1, outputs)

    return advance
