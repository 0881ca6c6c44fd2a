"""What a board says, and what came from it."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.link.checkup.report import Checkup
    from kinest.live.serving import Served
    from kinest.tasks.board import BoardInfo, Recorded
    from kinest.tasks.collection import Collected


def described(info: BoardInfo) -> Summary:
    facts = {
        "image": info.image,
        "protocol": info.protocol,
        "baud": info.baud,
        "model_hash": f"{info.model_hash:08x}",
        "calibration": info.calibration,
        "calibration_crc": f"{info.calibration_crc:08x}",
        "frames": info.frames,
    }
    lines = [f"{name}: {value}" for name, value in facts.items()]
    lines.append(f"faults: {', '.join(info.faults) or 'none'}")
    drifts = {}
    for address, drift in info.drift.items():
        lines.append(f"drift of implant {address}: {drift.describe()}")
        drifts[address] = drift.summary()
    return Summary({**facts, "faults": info.faults, "drift": drifts}, lines)


def checked(checkup: Checkup, *, emulated: bool) -> Summary:
    lines = []
    for finding in checkup.findings:
        lines.append(f"{'ok' if finding.passed else 'FAILED':7}{finding.name}: {finding.measured}")
        if not finding.passed:
            lines.append(f"{'':7}likely cause: {finding.cause}")
    failures = sum(not finding.passed for finding in checkup.findings)
    verdict = f"{failures} of {len(checkup.findings)} checks failed" if failures else "All passed"
    lines.append(f"{verdict}, on the virtual bench." if emulated else f"{verdict}.")
    checks = [asdict(finding) | {"passed": finding.passed} for finding in checkup.findings]
    facts = {"passed": checkup.passed, "emulated": emulated, **checkup.figures, "checks": checks}
    return Summary(facts, lines, failed=not checkup.passed)


def collected(found: Collected, output: Path) -> Summary:
    facts = {"output": str(output), "collected": found.new, "already": found.already}
    line = f"Collected {found.new} poses; {output} now has all {found.new + found.already}."
    return Summary(facts, [line])


def recorded(found: Recorded, output: Path, source: Path) -> Summary:
    """`source` is the file of the rig or the calibration."""
    warnings = []
    if found.other_calibration:
        warnings.append(f"the board's calibration may not be {source}; upload it to be sure")
    if found.lost_frames:
        warnings.append(f"{found.lost_frames} frames were lost on the link")
    if found.resets:
        warnings.append(f"the board was reset {found.resets} times; each shows as a gap of 1 s")
    facts = {"output": str(output), "frames": found.frames, "lost_frames": found.lost_frames}
    return Summary(facts, [f"Recorded {found.frames} frames to {output}."], warnings)


def served(found: Served) -> Summary:
    frames = found.statuses.total()
    facts = {"frames": frames, "status": found.statuses, "lost_frames": found.lost_frames}
    return Summary(facts, [f"{frames} frames; {found.lost_frames} were lost."])
