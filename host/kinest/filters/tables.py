"""Checks the readings and inputs that a filter is given, and lays them out for its C."""

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.build import compiled
from kinest_models.compiler.hazards import always_used
from kinest_models.language import Model


def table_of(values: ArrayLike, width: int, what: str) -> Floats:
    """Rows of `width` numbers; a flat array serves for a single column."""
    try:
        table = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} should be numbers") from None
    table = table[:, None] if table.ndim == 1 and width == 1 else table
    if table.ndim != 2 or table.shape[1] != width:
        raise InputError(f"{what} should have the shape (steps, {width}), not {table.shape}")
    if np.isinf(table).any():
        raise InputError(f"{what} hold an infinite value; use NaN for a missing one")
    return np.ascontiguousarray(table)


def first_missing_input(model: Model, inputs: Floats, signals: Floats) -> tuple[int, str] | None:
    """The first row that lacks an input that it needs, and a sentence that says which."""
    if not np.isnan(inputs).any():
        return None
    plan, every_row = compiled(model).plan, np.ones(len(signals), dtype=bool)
    # Each part of the model, the inputs that it needs, and the rows in which it needs them.
    users = [("the dynamics need", plan.required_inputs, every_row)]
    users += [
        (f"the signal {r.signal.name} needs", always_used(r.values), ~np.isnan(column))
        for r, column in zip(plan.signal_readings, signals.T, strict=True)
    ]
    users += [
        (f"the constraint {r.signal.name} needs", always_used(r.values), every_row)
        for r in plan.readings[len(model.signals) :]
    ]
    names = [q.name for q in model.inputs if q is not model.step]
    faults = [
        (int(lacks.argmax()), f"the input {name} is missing, and {user} it")
        for name, column in zip(names, inputs.T, strict=True)
        for user, needed, rows in users
        if name in needed and (lacks := rows & np.isnan(column)).any()
    ]
    return min(faults, default=None)


def checked_tables(
    model: Model, signals: ArrayLike, inputs: ArrayLike | None, dt: ArrayLike | None
) -> tuple[Floats, Floats]:
    """The inputs, with `dt` in its column if the model has a time step, and the signals."""
    signals = table_of(signals, len(model.signals), "signals")
    input_count = sum(quantity is not model.step for quantity in model.inputs)
    if inputs is None:
        inputs = np.empty((len(signals), 0))
    inputs = table_of(inputs, input_count, "inputs")
    if len(inputs) != len(signals):
        raise InputError(f"there are {len(inputs)} rows of inputs for {len(signals)} of signals")
    if fault := first_missing_input(model, inputs, signals):
        row, message = fault
        raise InputError(f"at step {row}, {message}; it cannot be NaN there")
    if dt is not None:
        if model.step is None:
            raise InputError(f"{model.name} has no time step, so it takes no dt")
        steps = table_of(np.ravel(dt), 1, "dt")[:, 0]
        if len(steps) not in (1, len(signals)) or not (steps >= 0).all():
            raise InputError("dt should be one number, or one per step, and never negative")
        inputs = np.insert(inputs, model.inputs.index(model.step), steps, axis=1)
    return np.ascontiguousarray(inputs), signals
