"""Poses, their scores, and limbs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kinest.posture.drift import DRIFTED
from kinest.summaries import Summary, fields_of

if TYPE_CHECKING:
    from kinest.posture.calibration import Calibration
    from kinest.posture.fuse import Bones
    from kinest.posture.limb import Limb
    from kinest.posture.records import Poses, Recording
    from kinest.posture.score import Score


def describe_errors(summary: Mapping[str, Any]) -> str:
    """Of a score's summary, or of a cross-validation's fields."""
    return (
        f"{1e3 * summary['position_rms_m']:.2f} mm RMS "
        f"(median {1e3 * summary['position_median_m']:.2f}, "
        f"largest {1e3 * summary['position_max_m']:.2f}), "
        f"{summary['angle_rms_deg']:.2f} degrees RMS (median {summary['angle_median_deg']:.2f})"
    )


def describe_statuses(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {status}" for status, count in Counter(counts).most_common())


def _statuses(poses: Poses) -> Counter[str]:
    assert poses.status is not None
    return Counter(poses.status)


def degrees_of_freedom(calibration: Calibration, recording: Recording) -> int:
    """Six if gravity or the receiver's own coils give the roll, and otherwise five."""
    uses_gravity = recording.gravity_g is not None and calibration.has_gravity
    return 6 if uses_gravity or calibration.rig.receiver.sees_roll else 5


def pose_warnings(calibration: Calibration, recording: Recording, poses: Poses) -> list[str]:
    """Of poses that were solved or tracked from this recording."""
    warnings = []
    if poses.reason is not None and any(DRIFTED in reason for reason in set(poses.reason)):
        warnings.append(DRIFTED)
    if recording.gravity_g is not None and not calibration.has_gravity:
        warnings.append("ax_g and ay_g were not used, since the calibration has no accelerometer")
    implants = 0 if recording.implant is None else len(set(recording.implant))
    if implants > len(calibration.implants):
        warnings.append(
            f"one receiver's calibration served for {implants} implants; "
            "calibrate with a column `implant` to give each its own"
        )
    if _statuses(poses)["lost"] > len(poses.time_s) / 2:
        warnings.append(
            "most frames are lost; check that the recording is from this rig and in volts, and "
            "that the implant was inside the workspace and away from metal"
        )
    return warnings


def solved(calibration: Calibration, recording: Recording, poses: Poses, output: Path) -> Summary:
    counts, frames = _statuses(poses), len(poses.time_s)
    freedom = degrees_of_freedom(calibration, recording)
    lines = [f"{frames} frames: {describe_statuses(counts)}; wrote {output}."]
    if freedom == 5:
        lines.append("Poses have 5 degrees of freedom: roll needs an accelerometer.")
    drifts, channels = [], calibration.rig.channels
    if poses.drift:
        for implant, drift in poses.drift.by_implant().items():
            drifts.append({"implant": implant, **drift.summary(channels)})
            title = f"Drift of implant {implant}" if implant else "Drift"
            lines.append(f"{title}: {drift.describe(channels)}.")
    facts = {
        "output": str(output),
        "frames": frames,
        "status": dict(counts),
        "degrees_of_freedom": freedom,
        "drift": drifts,
    }
    return Summary(facts, lines, pose_warnings(calibration, recording, poses))


def tracked(
    calibration: Calibration, recording: Recording, poses: Poses, output: Path, *, fixed: bool
) -> Summary:
    """`fixed` says whether fixed point was asked for."""
    summary = solved(calibration, recording, poses, output)
    if fixed and calibration.rig.receiver.coil:
        note = "A receiver of several coils is tracked in float64."
        return replace(summary, lines=[*summary.lines, note])
    return summary


def scored(score: Score) -> Summary:
    facts = score.summary()
    lines = [f"{facts['scored']} of {facts['frames']} frames: {describe_errors(facts)}."]
    position = facts.get("position_error_over_sigma")
    angle = facts.get("angle_error_over_sigma")
    if position is not None and angle is not None:
        lines.append(f"RMS of error over sigma: {position:.2f} in position, {angle:.2f} in angle.")
    if "status" in facts:
        lines.append(f"Status: {describe_statuses(facts['status'])}.")
    return Summary(facts, lines)


def limb_fitted(limb: Limb, output: Path) -> Summary:
    mounts, lines = [], [f"Wrote {output}."]
    for segment in limb.segments:
        for mount in segment.mounts:
            own = fields_of(mount, "implant", "scatter_m", "scatter_rad")
            mounts.append({"segment": segment.name, **own})
            lines.append(
                f"  implant {mount.implant} on {segment.name}: "
                f"{1e3 * mount.scatter_m:.2f} mm per axis unexplained"
            )
    return Summary({"output": str(output), "mounts": mounts}, lines)


def fused(bones: Bones, output: Path) -> Summary:
    counts = _statuses(bones.poses)
    line = f"{counts.total()} rows: {describe_statuses(counts)}; wrote {output}."
    return Summary({"output": str(output), "status": dict(counts)}, [line])
