"""The bead sensor's results."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kinest.files.bead import Trace, event_columns
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.instruments.bead.calibration import Calibrated
    from kinest.instruments.bead.electrodes import Response
    from kinest.instruments.bead.events import Events
    from kinest.instruments.bead.tracking import Track
    from kinest.tasks.bead import Demo

MOST_LISTED = 20
ADVICE = {
    "double": "two beads at once, or one that is too large for --sizes",
    "stuck": "a bead stayed; if most do, check --speed",
    "misfit": "the pulse did not follow the calibrated curve",
    "cut": "the trace ends or has a gap there",
}


def calibrated(result: Calibrated, trace: Trace, output: Path) -> Summary:
    fitted = result.calibration
    noise_ohm, peak_ohm = fitted.noise * fitted.baseline_ohm, fitted.peak * fitted.baseline_ohm
    facts = {
        "output": str(output),
        "beads": fitted.beads,
        "noise_ohm": noise_ohm,
        "peak_ohm": peak_ohm,
        "speed_um_s": fitted.speed_um_s,
        "offset_s": result.offset_s,
    }
    line = (
        f"From {fitted.beads} beads at {fitted.speed_um_s:.0f} um/s: a peak of {peak_ohm:.4g} ohm, "
        f"and noise of {noise_ohm:.3g} ohm. The camera's clock is {result.offset_s:.4f} s behind. "
        f"Wrote {output}."
    )
    warnings = list(trace.warnings)
    if result.unused:
        unused = ", ".join(result.unused[:MOST_LISTED])
        warnings.append(f"left out, as crowded, odd or unmatched: bead {unused}")
    return Summary(facts, [line], warnings)


def tracked(track: Track, trace: Trace, output: Path) -> Summary:
    counts = Counter(passage.status for passage in track.passages)
    beads = counts.total() - counts["impurity"]
    warnings = list(trace.warnings)
    for status, count in counts.items():
        if status in ADVICE:
            warnings.append(f"{count} flagged {status}: {ADVICE[status]}")
    if not beads:
        warnings.append("no bead was found; check that the calibration is of this chip")
    passages = [asdict(passage) for passage in track.passages]
    facts = {"output": str(output), "beads": beads, "status": counts, "passages": passages}
    line = f"{beads} beads, {counts['ok']} of them ok, and {counts['impurity']} impurities."
    return Summary(facts, [f"{line} Wrote {output}."], warnings)


def events(found: Events, trace: Trace, output: Path | None) -> Summary:
    columns = event_columns(found)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    baseline = float(np.median(found.baseline))
    lines = [
        f"{len(rows)} passages in {trace.name}: baseline {baseline:.6g}, noise {found.noise:.3g}."
    ]
    for row in rows[:MOST_LISTED]:
        lines.append("  at {peak_s:.6f} s: {peak:+.4g} for {duration_s:.3g} s".format(**row))
    if len(rows) > MOST_LISTED and not output:
        lines.append("  and more; -o writes them all")
    facts = {"count": len(rows), "baseline": baseline, "noise": found.noise, "events": rows}
    return Summary(facts, lines, trace.warnings)


def electrodes(found: Response) -> Summary:
    peak_ohm = float(found.added_ohm.max())
    zeros_um = (found.zero_sensitivity_um.round(3) + 0).tolist()  # adding zero turns -0 into 0
    facts = {
        "baseline_ohm": found.baseline_ohm,
        "peak_ohm": peak_ohm,
        "mean_sensitivity_ohm_um": found.mean_sensitivity_ohm_um,
        "zero_sensitivity_um": zeros_um,
        "flat_um": found.flat_um,
    }
    lines = [
        f"A bead adds up to {peak_ohm:.4g} ohm to {found.baseline_ohm:.5g} ohm.",
        f"The mean sensitivity is {found.mean_sensitivity_ohm_um:.3g} ohm/um.",
        f"It is zero at {zeros_um} um, and the centre is flat for {found.flat_um:.1f} um.",
    ]
    return Summary(facts, lines)


def demo(found: Demo) -> Summary:
    errors = {method: found.rms_error_um(method) for method in found.tracks}
    lines = ["Simulated beads with a 2% spread in diameter. RMS error from the fifth on:"]
    lines += [f"  {method}: {error:.2f} um" for method, error in errors.items()]
    return Summary({"rms_um": errors}, lines)
