"""The biosensor's results."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from kinest.summaries import Summary, fields_except, fields_of

if TYPE_CHECKING:
    from kinest.instruments.biosensor.affinity import Affinity
    from kinest.instruments.biosensor.filters import Filtered
    from kinest.instruments.biosensor.kinetics import Kinetics
    from kinest.instruments.biosensor.langmuir import Association
    from kinest.instruments.biosensor.projection import Templates
    from kinest.instruments.biosensor.sensitivity import Sensitivity
    from kinest.instruments.biosensor.sensorgram import Interval
    from kinest.tasks.biosensor import Demo, Resonances, Shift

MOST_LISTED = 40
ADVICE = {
    "none": "the line does not stand out there",
    "outside": "the resonance is beyond the reference spectra",
    "misfit": "the line has another shape; try --method fano, or --templates measured",
}


def resonances(found: Resonances) -> Summary:
    rows, unit = found.rows(), found.spectra.unit
    lines = [f"{len(rows)} resonances, in {unit}."]
    for row in rows[:MOST_LISTED]:
        lines.append(f"  {row['spectrum']}: {row['position']:.8g}, {row['width']:.3g} wide")
    return Summary({"unit": unit, "resonances": rows}, lines)


def tracked(found: Shift, output: Path) -> Summary:
    own, counts = found.own, Counter(found.moved.status)
    warnings = list(found.moved.warnings)
    for status, count in counts.items():
        if status != "ok":
            warnings.append(f"{count} spectra are {status}: {ADVICE[status]}")
    seen = own.position[own.status == "ok"].tolist() or [math.nan]
    first, last = seen[0], seen[-1]
    facts = {
        "output": str(output),
        "method": own.method,
        "status": counts,
        "unit": found.unit,
        "first": first,
        "last": last,
    }
    line = (
        f"{counts['ok']} of {len(found.time_s)} found by {own.method}: "
        f"{first:.7g} to {last:.7g} {found.unit}. Wrote {output}."
    )
    return Summary(facts, [line], warnings)


def grating(made: Templates, output: Path) -> Summary:
    peaks = made.x[made.spectra.argmax(axis=1)].tolist()
    line = f"The simulated peak goes from {peaks[0]:g} to {peaks[-1]:g}. Wrote {output}."
    return Summary({"simulated": True, "output": str(output), "peaks": peaks}, [line])


def filtered(found: Filtered, output: Path) -> Summary:
    response, sigma, status = found.response[-1], found.sigma[-1], found.status[-1]
    facts = {"response": response, "sigma": sigma, "status": status, "output": str(output)}
    line = f"At the end: {response:.6g}, sigma {sigma:.2g}, {status}. Wrote {output}."
    return Summary(facts, [line])


def sensitivity(found: Sensitivity) -> Summary:
    facts = fields_except(found, "index", "level")
    line = (
        f"{found.per_riu:.5g} per RIU, sigma {found.per_riu_sigma:.2g}; "
        f"3-sigma {found.three_sigma:.3g}."
    )
    if found.limit_riu is None:
        return Summary(facts, [line], ["the steps are lost in the noise"])
    return Summary(facts, [line, f"Limit of detection: {found.limit_riu:.2g} RIU."])


def association(found: Association) -> Summary:
    facts = fields_of(found, "amplitude", "amplitude_sigma", "rate", "rate_sigma")
    if not found.determined:
        line = "The curve is too flat, straight or noisy to give a rate."
        return Summary(dict.fromkeys(facts), [line])
    lines = [
        f"Amplitude {found.amplitude:.6g}, sigma {found.amplitude_sigma:.2g}.",
        f"Rate ka C + kd = {found.rate:.6g} 1/s, sigma {found.rate_sigma:.2g}.",
        "To part ka from kd, give kinetics a dissociation or more concentrations.",
    ]
    return Summary(facts, lines)


def _constant(name: str, value: float | None, unit: str, interval: Interval | None) -> str:
    if value is None or interval is None:
        return f"{name} is not determined"
    low, high = interval
    return f"{name} = {value:.4g} {unit} (95%: {low:.4g} to {high:.4g})"


def kinetics(found: Kinetics, model: str) -> Summary:
    facts = fields_except(found, "warnings")
    facts["alternatives"] = [asdict(other) for other in found.alternatives]
    facts["curves"] = [
        fields_of(fit.curve, "name", "concentration_m") | fields_except(fit, "curve", "fitted")
        for fit in found.curves
    ]
    lines = [
        _constant("ka", found.ka, "1/(M s)", found.ka_interval),
        _constant("kd", found.kd, "1/s", found.kd_interval),
        _constant("KD", found.kd_m, "M", found.kd_m_interval),
    ]
    if model == "transport":
        lines.append(_constant("kt", found.kt, "response units/(M s)", found.kt_interval))
    return Summary(facts, lines, found.warnings)


def affinity(found: Affinity) -> Summary:
    facts = {
        "kd_m": found.kd_m,
        "kd_m_interval": found.kd_m_interval,
        "rmax": found.rmax,
        "concentration_m": found.concentration_m.tolist(),
        "level": found.level.tolist(),
        "settled": found.settled,
    }
    lines = [_constant("KD", found.kd_m, "M", found.kd_m_interval)]
    if found.rmax is not None:
        lines.append(f"Rmax = {found.rmax:.4g}")
    return Summary(facts, lines, found.warnings)


def demo(found: Demo) -> Summary:
    lines = ["Simulated at 25 dB. 3-sigma, and three times the RMS error, in pm:"]
    lines += ["  {:8} {:>6} {:>6}".format(*row) for row in found.figures_pm()]
    facts = {
        "three_sigma_and_error_nm": found.comparison.figures_nm,
        "ka": found.kinetics.ka,
        "kd": found.kinetics.kd,
    }
    return Summary(facts, lines)
