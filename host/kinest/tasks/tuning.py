"""Finds a model's noise settings from a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kinest.arrays import Progress, no_progress
from kinest.errors import about
from kinest.filters.kalman import Filter
from kinest.filters.tuning import Tuned, tune
from kinest.tasks.filtering import FilterRun, Prepared, prepare
from kinest_models.language import Model

# The innovations' mean square, in sigmas, is one for the right noise.
LEAST_MISSES, MOST_MISSES = 0.5, 2


@dataclass(frozen=True, eq=False)
class Tuning:
    """`tuned` has the settings that were found, and `held` those that were given."""

    tuned: Tuned
    held: Mapping[str, float]
    prepared: Prepared

    @property
    def warnings(self) -> list[str]:
        warnings = list(self.prepared.warnings)
        for name, (low, high) in self.tuned.intervals.items():
            if low == 0 or high == math.inf:
                warnings.append(f"the recording only bounds {name}; it does not determine it")
        misses = self.tuned.misses
        if not LEAST_MISSES < misses < MOST_MISSES:
            warnings.append(f"the misses are {misses**0.5:.2g} sigma RMS; fit more settings")
        return warnings

    def run(self) -> FilterRun:
        """The tuned filter over the same table, in float64."""
        series = self.prepared.series
        kalman = Filter(self.prepared.kalman.model, {**self.held, **self.tuned.settings}, "float")
        found = kalman.run(series.signals, series.inputs, self.prepared.dt)
        return FilterRun(kalman, series, found.states, found.variances**0.5, found.health, [])


def tune_table(
    model: Model,
    path: Path,
    settings: Mapping[str, float],
    headers: Mapping[str, str],
    *,
    fit: Sequence[str] = (),
    seed: int = 0,
    progress: Progress = no_progress,
) -> Tuning:
    """What `kinest tune` does. The arguments are those of `filter_table` and of `kinest.tune`."""
    prepared = prepare(model, path, settings, headers, "float")
    rows = prepared.series.signals, prepared.series.inputs, prepared.dt
    with about(path):
        tuned = tune(model, *rows, settings=settings, fit=fit, seed=seed, progress=progress)
    return Tuning(tuned, settings, prepared)
