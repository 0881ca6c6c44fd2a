"""The micro-gripper's results."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kinest.summaries import Summary, fields_of

if TYPE_CHECKING:
    from kinest.instruments.gripper.estimation import Estimate
    from kinest.tasks.gripper import Demo


def _parameter(name: str, value: float | None, sigma: float | None, unit: str) -> str:
    if not value:
        return f"{name}: not determined"
    return f"{name} = {value:.6g} +- {sigma:.2g} {unit}"


def estimated(found: Estimate) -> Summary:
    facts = fields_of(found, "k", "r", "k_sigma", "r_sigma", "angle_noise_rad", "drive")
    lines = [
        _parameter("k", found.k, found.k_sigma, "N/m"),
        _parameter("r", found.r, found.r_sigma, "N s/m"),
    ]
    return Summary(facts, lines, found.warnings)


def demo(found: Demo) -> Summary:
    table = ["  {:6} {:9} {:>20} {:>15}".format(*row) for row in found.error_table()]
    estimates = {
        name: {method: [each.k, each.r] for method, each in trial.estimates.items()}
        for name, trial in found.trials.items()
    }
    return Summary({"estimates": estimates}, ["Simulated.", *table])
