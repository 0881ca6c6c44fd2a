"""Simulated recordings, noise studies and designs."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.posture.studies import Study
    from kinest.tasks.design import DesignStudy, Simulation


def simulated(made: Simulation, output: Path) -> Summary:
    frames, warnings = len(made.truth.time_s), []
    if outside := made.poses_outside:
        warnings.append(f"{outside} poses of the path lie outside the rig's workspace")
    facts = {"simulated": True, "output": str(output), "frames": frames}
    return Summary(facts, [f"Simulated {frames} frames; wrote {output}."], warnings)


def study_notice(trials: int, noise_v: float) -> str:
    return f"Simulated: {trials} trials at each pose, with {1e3 * noise_v:g} mV of noise."


def studied(study: Study, trials: int, noise_v: float) -> Summary:
    from kinest.report.design import STUDY_HEADER, study_rows  # it brings in matplotlib

    table = ["".join(f"{cell:>13}" for cell in row) for row in (STUDY_HEADER, *study_rows(study))]
    facts = {"simulated": True, "noise_v": noise_v, "poses": study.rows()}
    return Summary(facts, [study_notice(trials, noise_v), *table])


def designed(study: DesignStudy, output: Path | None) -> Summary:
    figures = {name: accuracy.summary() for name, accuracy in study.maps.items()}
    lines = [
        f"Predicted for the {name} rig: {1e3 * own['position_rms_m']:.2f} mm RMS, "
        f"{1e3 * own['position_worst_m']:.2f} mm at worst; {own['not_ok']:.0%} of poses not ok."
        for name, own in figures.items()
    ]
    if output:
        lines.append(f"Wrote {output}.")
    warnings = []
    if study.search_failed:
        warnings.append(
            "the design is no better than the given rig; try a larger box or more moves"
        )
    return Summary({"simulated": True, **figures}, lines, warnings)
