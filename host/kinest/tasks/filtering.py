"""Runs a model's Kalman filter over a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kinest.arrays import Floats, Ints, Progress, no_progress
from kinest.errors import InputError, about
from kinest.files.output import write_table
from kinest.files.series import Series, read_series
from kinest.filters import agreement, estimates
from kinest.filters.build import model_warnings, steady_state
from kinest.filters.health import Arith, Health, health_column, health_counts
from kinest.filters.kalman import Estimates, Filter
from kinest.tasks.engines import check_device
from kinest_models.language import Model

FLOAT_DIGITS = 16
UNEVEN_SHARE = 0.75  # of the usual time step; a single skipped row is more than that

ADVICE = {
    "overflow": "a value could not be held, so the results from there on are empty; check the "
    "model's ranges and the data's units",
    "diverged": "the readings keep missing their predictions; check the model and its noise",
    "out_of_range": "a value lies outside the range that the model declares; check its unit",
    "imprecise": "rounding is not small beside the uncertainty; remove any large offset from the "
    "data, or use --arith float",
    "singular": "the model has no value or no slope there, as a bearing has none at the origin, so "
    "what needs it was left out; start the states elsewhere, or bound them",
}


def health_warnings(health: NDArray[np.uint8], rows: Ints) -> list[str]:
    """One for each flag that calls for action. `rows` are the steps' row numbers in the file."""
    warnings = []
    for name, count in health_counts(health).items():
        if name in ADVICE:
            first = rows[np.argmax(health & Health[name.upper()].value)]
            warnings.append(f"{name} on {count} rows, from row {first}: {ADVICE[name]}")
    return warnings


@dataclass(frozen=True, eq=False)
class Prepared:
    """A filter and the table for it. `dt` has each row's time step, if the model takes one."""

    kalman: Filter
    series: Series
    dt: Floats | None
    warnings: list[str]


def prepare(
    model: Model,
    path: Path,
    settings: Mapping[str, float],
    headers: Mapping[str, str],
    arith: Arith,
) -> Prepared:
    """Starts a filter, and reads a table that has all the inputs that it needs."""
    warnings = list(model_warnings(model))
    kalman = Filter(model, settings, arith)
    series = read_series(path, model, headers)
    if lack := kalman.lacking(series.inputs, series.signals):
        index, what = lack
        raise InputError(f"{path}, row {series.rows[index]}: {what}; fill in the cell")
    dt = None
    if series.time_s is not None:
        steps = np.diff(series.time_s)
        if model.step is not None:
            dt = np.append(kalman.settings["dt"], steps)
        elif len(steps) > 1 and np.ptp(steps) > UNEVEN_SHARE * np.median(steps):
            warnings.append(f"the times are uneven, but {model.name} takes each row as one step")
    return Prepared(kalman, series, dt, warnings)


@dataclass(frozen=True, eq=False)
class FilterRun:
    """`states` and `sigmas` have a row for each of the table's, and a column for each state."""

    kalman: Filter
    series: Series
    states: Floats
    sigmas: Floats
    health: NDArray[np.uint8]
    warnings: list[str]
    digits: int = FLOAT_DIGITS  # enough to write the states with no loss

    def columns(self) -> dict[str, Floats]:
        """The time if there is one, each state and its sigma, and each rotation's quaternion."""
        time = {} if self.series.time_s is None else {"time_s": self.series.time_s}
        return time | estimates.columns(self.kalman.model, self.states, self.sigmas)

    def write(self, path: Path) -> None:
        write_table(path, self.columns() | {"health": health_column(self.health)}, self.digits)


def _on_board(
    device: str, kalman: Filter, inputs: Floats, signals: Floats, progress: Progress
) -> Estimates:
    from kinest.devices import connect
    from kinest.link.filters import run_filter

    with connect(device, "filter", kalman.model) as link:
        return run_filter(link, kalman, inputs, signals, progress)


def _with_steady_gains(model: Model, settings: Mapping[str, float]) -> Model:
    states = {state.name for state in model.states}
    return steady_state(model, {n: value for n, value in settings.items() if n not in states})


def filter_table(
    model: Model,
    path: Path,
    settings: Mapping[str, float],
    headers: Mapping[str, str],
    *,
    arith: Arith = "fixed",
    smooth: bool = False,
    steady: bool = False,
    check: bool = True,
    device: str | None = None,
    progress: Progress = no_progress,
) -> FilterRun:
    """What `kinest filter` does.

    `settings` are as for Filter, and `headers` says in which column to find a signal or input.
    With `check`, the rows in which fixed point parts from float64 are flagged as imprecise.
    """
    check_device(device, arith, smooth=smooth)
    if smooth:
        arith = "float"
    if steady:
        model = _with_steady_gains(model, settings)
    prepared = prepare(model, path, settings, headers, arith)
    kalman, series = prepared.kalman, prepared.series

    with about(path):
        inputs, signals = kalman.tables(series.signals, series.inputs, prepared.dt)
        if device:
            found = _on_board(device, kalman, inputs, signals, progress)
        elif smooth:
            found = kalman.smooth(series.signals, series.inputs, prepared.dt, progress)
        else:
            found = kalman.run_tables(inputs, signals, progress)

    warnings = prepared.warnings + health_warnings(found.health, series.rows)
    if check and arith == "fixed":
        parting = agreement.compare(Filter(model, settings, "float"), inputs, signals, found)
        if parting is not None:
            found.health[parting.rows] |= Health.IMPRECISE.value
            warnings.append(parting.message(f"row {series.rows[parting.rows.argmax()]}"))

    estimates.blank_undetermined(kalman, series.signals, found, smoothed=smooth)
    digits = estimates.digits_needed(found) if arith == "fixed" else FLOAT_DIGITS
    sigmas = np.sqrt(found.variances, out=found.variances)  # in place, since a table may be huge
    return FilterRun(kalman, series, found.states, sigmas, found.health, warnings, digits)
