"""Calibrations, and how good they are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from kinest.summaries import Summary
from kinest.summaries.posture import describe_errors

if TYPE_CHECKING:
    from kinest.live.guided import Guided
    from kinest.posture.calibrate import CalibrationResult
    from kinest.posture.recalibrate import RecalibrationResult

STORED = "The calibration is stored on the board, which now tracks with it."


def accuracy_lines(result: CalibrationResult) -> list[str]:
    calibration, lines = result.calibration, []
    if (known := calibration.cross_validation) is not None:
        failed = (
            f"; {known.unsolved} of {known.poses} could not be solved" if known.unsolved else ""
        )
        errors = describe_errors(known.model_dump())
        lines.append(f"Cross-validated error ({known.folds} folds): {errors}{failed}.")
    if (free := calibration.free_movement) is not None:
        lines.append(
            f"The calibration's own error: {1e3 * free.predicted_m:.2f} mm RMS by its covariance, "
            f"{1e3 * free.stretch_error_m:.2f} mm by held-out stretches, whose misfit is "
            f"{free.stretch_misfit:.2f} times the noise."
        )
        anchor = "The drawing fixes" if known is None else "The known poses fix"
        lines.append(
            f"{anchor} the frame to {1e3 * free.frame_m:.2f} mm and the scale to {free.scale:.2%}; "
            "sigma includes that."
        )
    if calibration.metal is not None:
        lines.append("The fields are distorted, as by fixed metal, and that is corrected for.")
    if any(implant.pose_correction for implant in calibration.implants):
        lines.append("What error was left is corrected as a smooth function of the pose.")
    return lines


def _warnings(result: CalibrationResult, sources: Mapping[str, Path | None]) -> list[str]:
    warnings = list(result.warnings)
    for rejection in result.rejected:
        place = f"{sources[rejection.source]}, row {rejection.row}"
        text = f"{place}: left out, as it disagrees with the other rows"
        warnings.append(f"{text}; {rejection.hint}" if rejection.hint else text)
    known = result.calibration.cross_validation
    if known and known.unsolved:
        warnings.append(f"{known.unsolved} held-out poses could not be solved at all")
    return warnings


def calibrated(
    result: CalibrationResult, output: Path, sources: Mapping[str, Path | None]
) -> Summary:
    """`sources` has the file of the "known poses", the "survey" and the "sweep"."""
    calibration = result.calibration
    known, free = calibration.cross_validation, calibration.free_movement
    used = []
    if known:
        used.append(f"{known.poses} poses")
    if free:
        used.append(f"{free.frames} frames of free movement")
    head = f"Calibrated {len(calibration.coils)} coils from {' and '.join(used) or 'the poses'}"
    facts = {
        "output": str(output),
        "cross_validation": known.model_dump() if known else None,
        "free_movement": free.model_dump() if free else None,
        "coverage": result.coverage.summary() if result.coverage else None,
        "metal": calibration.metal is not None,
        "rejected": [asdict(rejection) for rejection in result.rejected],
        "priors": result.priors,
    }
    lines = [f"{head}; wrote {output}.", *accuracy_lines(result)]
    return Summary(facts, lines, _warnings(result, sources))


def guided(
    found: Guided, output: Path, recording: Path, known: Path | None, *, emulated: bool
) -> Summary:
    fitted = calibrated(found.result, output, {"known poses": known})
    waved_s = float(found.recording.time_s[-1])
    facts = {**fitted.facts, "recording": str(recording), "seconds": waved_s, "emulated": emulated}
    lines = [f"Recorded {waved_s:.0f} s in {recording}.", *fitted.lines, STORED]
    return Summary(facts, lines, fitted.warnings)


def recalibrated(result: RecalibrationResult, output: Path) -> Summary:
    lines = []
    for refit in result.implants:
        which = f"implant {refit.name}" if refit.name else "the implant"
        lines.append(
            f"{'Added' if refit.added else 'Refitted'} {which} from {refit.frames} frames: gain "
            f"{refit.gain_change:+.1%}; this fit adds {1e3 * refit.predicted_m:.2f} mm RMS."
        )
        lines.append(f"  Not seen: {'; '.join(refit.unseen)}.")
        if refit.advice:
            lines.append(f"  To see more, {refit.advice}.")
    facts = {"output": str(output), "implants": [asdict(refit) for refit in result.implants]}
    return Summary(facts, [*lines, f"Wrote {output}."], result.warnings)
