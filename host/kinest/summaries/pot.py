"""The reduction pot's results."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

from kinest.summaries import Summary, fields_of

if TYPE_CHECKING:
    from kinest.arrays import Floats
    from kinest.instruments.pot.alumina import Alumina
    from kinest.instruments.pot.tracking import Track
    from kinest.instruments.pot.tuning import Design
    from kinest.tasks.pot import Demo

STATISTICS = "mean {mean:.6g}, max {max:.6g}, min {min:.6g}, std {std:.3g}"


def gains(gain: Floats) -> Summary:
    return Summary({"gain": gain.tolist()}, ["gain = {:.4e}, {:.4e}, {:.4e}".format(*gain)])


def designed(found: Design) -> Summary:
    gain = gains(found.filter.gain)
    figures = ("bandwidth_hz", "rise_s", "overshoot", "settling_s", "observability_rank")
    lines = [
        "q = {:.4g}, {:.4g}, {:.4g}".format(*found.q),
        *gain.lines,
        f"The bandwidth is {found.bandwidth_hz:.4g} Hz.",
        f"The observability matrix has rank {found.observability_rank}.",
        f"A step reaches 90% in {found.rise_s:.4g} s, and overshoots by {found.overshoot:.0%}.",
        f"It is within 2% after {found.settling_s:.4g} s.",
    ]
    facts = {"q": found.q, **gain.facts, **fields_of(found, *figures)}
    return Summary(facts, lines, found.warnings)


def tracked(found: Track, alumina: Alumina | None, output: Path) -> Summary:
    counts = Counter(found.status)
    warnings = list(alumina.warnings) if alumina else []
    if not counts["ok"]:
        warnings.append("the filter never settles; give a longer log, or a wider --bandwidth")
    lines = [f"{name:16} {STATISTICS.format(**row)}" for name, row in found.statistics.items()]
    rows = ", ".join(f"{count} {status}" for status, count in counts.items())
    lines.append(f"Rows: {rows}. Wrote {output}.")
    facts = {
        "output": str(output),
        "statistics": found.statistics,
        "status": counts,
        "slope_uohm_s": found.slope_uohm_s[-1],
    }
    return Summary(facts, lines, warnings)


def demo(found: Demo) -> Summary:
    lines = ["Simulated pot. RMS error of the slope, in uOhm/h:"]
    lines += [f"  {name}: {error:.3f}" for name, error in found.slope_rms_uohm_h.items()]
    lines.append(f"The alumina is within {found.alumina_rms_pct:.2f} percentage points RMS.")
    return Summary(fields_of(found, "slope_rms_uohm_h", "alumina_rms_pct"), lines)
