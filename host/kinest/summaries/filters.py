"""Generated code, and the runs of filters and regressions."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from kinest.filters.build import compiled
from kinest.filters.estimates import with_sigma
from kinest.filters.health import health_counts, names
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.tasks.filtering import FilterRun
    from kinest.tasks.generation import Generated
    from kinest.tasks.regression import Regression
    from kinest.tasks.tuning import Tuning
    from kinest_models.language import Model


def steady_lines(model: Model) -> list[str]:
    if model.steady is None:
        return []
    return [
        "The gains are constant: right only for these settings and this time step, with every "
        f"reading present. An error in the start fades by a factor e in "
        f"{model.steady.time_constant:.3g} steps, and the sigmas do not include it."
    ]


def precision_lines(model: Model) -> list[str]:
    """What the compiler chose, and why."""
    plan, lines = compiled(model).plan, []
    if plan.substeps > model.substeps:
        lines.append(f"Rates take {plan.substeps} substeps, to be stable over the whole ranges.")
    lines += compiled(model).forms.notes(model)
    if refined := compiled(model).precision.refined():
        lines.append(
            f"These use 53 bits where 30 would show beside the noise: {', '.join(refined)}."
        )
    return lines


def generated(found: Generated, folder: Path) -> Summary:
    notes = [] if found.model is None else steady_lines(found.model) + precision_lines(found.model)
    facts = {"files": [str(path) for path in found.files], "notes": notes}
    return Summary(facts, [f"Wrote {len(found.files)} files to {folder}.", *notes], found.warnings)


def filtered(run: FilterRun, output: Path) -> Summary:
    model, rows, counts = run.kalman.model, len(run.states), health_counts(run.health)
    last = {name: float(column[-1]) for name, column in run.columns().items()}
    lines = [f"{rows} rows; wrote {output}. At the last:"]
    for state in model.states:
        text = with_sigma(last[state.name], last[f"{state.name}_sigma"])
        lines.append(f"  {state.name} = {text} {state.unit}".rstrip())
    lines += steady_lines(model)
    if rejected := counts.get("rejected"):
        lines.append(f"Readings were rejected on {rejected} rows.")
    if early := counts.get("undetermined"):
        lines.append(f"The first {early} rows come before the filter has its readings.")
    facts = {"output": str(output), "rows": rows, "last": last, "health": counts}
    return Summary(facts, lines, run.warnings)


def tuned(tuning: Tuning) -> Summary:
    found, lines = tuning.tuned, []
    for name, value in found.settings.items():
        low, high = found.intervals[name]
        lines.append(f"{name} = {value:.6g} (95%: {low:.3g} to {high:.3g})")
    flags = " ".join(f"--set {name}={value:.6g}" for name, value in found.settings.items())
    return Summary(asdict(found), [*lines, f"Use: {flags}"], tuning.warnings)


def regressed(found: Regression) -> Summary:
    facts = {
        "coefficients": found.coefficients,
        "sigmas": found.sigmas,
        "rows": len(found.rows),
        "flags": names(found.history.health[-1]),
    }
    lines = [f"{name} = {value} {sigma}".rstrip() for name, value, sigma in found.as_text()]
    return Summary(facts, lines, found.warnings)
