"""Regresses one column of a table on the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from kinest.arrays import Floats, Ints
from kinest.errors import InputError, about
from kinest.files.output import write_table
from kinest.files.series import read_regression
from kinest.filters.health import Arith, Health, health_column, health_counts
from kinest.filters.regression import RLS, Coefficients
from kinest.tasks.engines import check_device
from kinest.tasks.filtering import health_warnings


@dataclass(frozen=True, eq=False)
class Regression:
    """`coefficients` and their standard errors, `sigmas`, are by header and at the last row."""

    target: str
    coefficients: dict[str, float]
    sigmas: dict[str, float]
    history: Coefficients
    rows: Ints  # their numbers in the file

    @property
    def warnings(self) -> list[str]:
        health = self.history.health
        warnings = health_warnings(health[-1:], self.rows[-1:])
        if skipped := health_counts(health).get("rejected"):
            warnings.append(f"{skipped} rows with an empty cell were skipped")
        if health[-1] & Health.IDLE:
            warnings.append("the input is idle at the end, so some coefficients rest on older rows")
        return warnings

    def as_text(self) -> list[tuple[str, str, str]]:
        """Each regressor's header, coefficient and standard error; the last may be empty."""
        rows = []
        for name, value in self.coefficients.items():
            sigma = self.sigmas[name]
            rows.append((name, f"{value:.9g}", "" if np.isnan(sigma) else f"+- {sigma:.3g}"))
        return rows

    def write(self, path: Path) -> None:
        """Every row's estimate, of a regression that kept its history."""
        history = self.history
        columns = {
            f"{name}_coefficient": values
            for name, values in zip(self.coefficients, history.values.T, strict=True)
        }
        rest = {"error": history.errors, "health": health_column(history.health)}
        write_table(path, {**columns, **rest}, 12)


def _on_board(device: str, regressors: Floats, targets: Floats, forget: float) -> Floats:
    from kinest.devices import connect
    from kinest.link.filters import run_rls

    with connect(device, "filter") as link:
        return run_rls(link, regressors, targets, forget)


def _check_determined(path: Path, names: Sequence[str], fit: RLS) -> None:
    conditions = dict(zip(names, fit.conditions, strict=True))
    unknown = [name for name, condition in conditions.items() if condition == Health.UNDETERMINED]
    if unknown:
        raise InputError(
            f"{path}: the data do not determine {', '.join(unknown)}, which is "
            "zero or a combination of later columns; add rows, or leave it out with --ignore"
        )


def regress_table(
    path: Path,
    target: str,
    *,
    ignore: Sequence[str] = (),
    intercept: bool = False,
    forget: float = 1.0,
    method: Literal["rls", "gradient"] = "rls",
    rate: float = 0.5,
    arith: Arith = "fixed",
    history: bool = True,
    device: str | None = None,
) -> Regression:
    """What `kinest rls` does. Without `history`, only the last row's coefficients are kept."""
    columns, targets, rows = read_regression(path, target, ignore)
    if intercept:
        if "intercept" in columns:
            raise InputError(f"{path}: it has a column intercept already; drop --intercept")
        columns["intercept"] = np.ones(len(targets))
    with about(path):
        fit = RLS(len(columns), forget, arith, method=method, rate=rate)
        regressors = np.column_stack(list(columns.values()))
        found = fit.run(regressors, targets, history=history)

    if device:  # the standard errors still come from the host
        check_device(device, arith)
        if method != "rls":
            raise InputError("a board runs RLS alone; drop --device or --method")
        values = _on_board(device, regressors, targets, forget)
        found.values[:] = values[-len(found.values) :]
        fit.coefficients = values[-1]

    _check_determined(path, list(columns), fit)
    if history:
        found.values[(found.health & Health.UNDETERMINED.value) != 0] = np.nan
    coefficients = dict(zip(columns, fit.coefficients.tolist(), strict=True))
    sigmas = dict(zip(columns, fit.sigmas.tolist(), strict=True))
    return Regression(target, coefficients, sigmas, found, rows)
