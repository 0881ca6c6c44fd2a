"""From measurements to findings: what passed, and the likely cause of what did not."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from kinest.arrays import Floats
from kinest.link.checkup import wiring
from kinest.link.checkup.measure import BIT_FRAMES, Heard, Measurements
from kinest.posture.calibration import Calibration
from kinest.posture.model import SensingModel
from kinest_models.messages import CONSTANTS, ENUMS

MOST_CLOCK_ERROR = 0.002  # a crystal is within 0.01%, and the nearest wrong one is 2% off
MOST_DAMAGED_SHARE, MOST_MISSING_SHARE = 0.005, 0.02
MOST_LATE_US, LONGEST_CLOSED_US = 10, 200
LEAST_RATE_HZ = 97
MOST_NOISE_V, MOST_OFFSET_V, MOST_GRAVITY_G = 0.002, 0.005, 1.3
# Chi-squared of a frame: up to the first it fits, and a rival must be worse by the second.
FITS, CLEAR_LEAD = 8.0, 5.0
FITTED_FRAMES, MOST_NAMED = 4, 3
MOST_CLIPPED_SHARE = 0.5
SILENT_SIGMAS = 5  # a coil whose readings all stay within these of the noise is silent
FAULT = ENUMS["FAULT"]

BURST_CAUSES = {
    "power_switch": "the power coil's switch does not follow: check the power_request and "
    "power_state wires, and that the flip-flop gets its clock from the zero crossings",
    "timer": "a timer of the chip has stopped: other code may be using TIM2, TIM3 or TIM7",
    "duty": "a coil stayed closed too long: other code may be holding up the processor",
    "late": "a step of the burst came late: other code may be holding up the processor",
    "watchdog": "the watchdog caused the latest reset: check the supply, then reset and try again",
}


@dataclass(frozen=True)
class Finding:
    """`measured` says what was seen. `cause` is the likely one of a failure, or else empty."""

    name: str
    measured: str
    cause: str = ""

    @property
    def passed(self) -> bool:
        return not self.cause


def clock(m: Measurements) -> Finding:
    if m.faults & FAULT["clock"]:
        cause = "the crystal or the PLL did not start: check the crystal, and crystal_hz"
        return Finding("clock", "running on the internal oscillator", cause)
    measured = f"{m.clock_error:+.2%} from this computer's, give or take {m.clock_doubt:.2%}"
    if abs(m.clock_error) <= MOST_CLOCK_ERROR + m.clock_doubt:
        return Finding("clock", measured)
    return Finding("clock", measured, "the crystal is not the one that crystal_hz gives")


def link(m: Measurements) -> Finding:
    measured = (
        f"{m.damaged_frames} damaged and {m.lost_frames} lost frames in {m.link_bytes:,} bytes, "
        f"at {m.baud:,} baud"
    )
    most, cause = MOST_DAMAGED_SHARE * m.link_frames, ""
    if m.resets:
        cause = "the board was reset meanwhile: its supply may sag when the coils are pulsed"
    elif m.damaged_frames > max(most, 1):
        cause = "noise on the line: shorten the wires, join the grounds, or lower the baud rate"
    elif m.lost_frames > max(most, 1):
        cause = f"the baud rate is too low for {len(m.implants)} implants: raise it"
    return Finding("link", measured, cause)


def bits(m: Measurements) -> Finding:
    if m.differing_frames is None:
        return Finding("bits", "not compared", "the board is from another release: flash it again")
    measured = f"{BIT_FRAMES - m.differing_frames} of {BIT_FRAMES} poses have the host's bits"
    cause = "the processor computes wrongly: check its supply and crystal_hz, and flash it again"
    return Finding("bits", measured, cause if m.differing_frames else "")


def switching(m: Measurements) -> Finding:
    timing = m.timing
    causes = [cause for name, cause in BURST_CAUSES.items() if m.faults & FAULT[name]]
    if not timing.open_us:
        cause = "; ".join(causes) or "without its clock it never pulses"
        return Finding("switching", "no coil was switched", cause)
    measured = (
        f"close, pulse and open by {timing.close_us}, {timing.pulse_us} and {timing.open_us} us; "
        f"closed for at most {timing.closed_us} us"
    )
    late_us = max(
        timing.close_us - CONSTANTS["CLOSE_US"],
        timing.pulse_us - CONSTANTS["PULSE_US"],
        timing.open_us - CONSTANTS["OPEN_US"],
    )
    if not causes and (late_us > MOST_LATE_US or timing.closed_us >= LONGEST_CLOSED_US):
        causes = [BURST_CAUSES["late"]]
    return Finding("switching", measured, "; ".join(causes))


def frame(m: Measurements) -> Finding:
    tracking = sum(heard.tracking for heard in m.implants.values())
    measured = (
        f"at worst {m.timing.worst_frame_us:,} us of work, and the last pose after "
        f"{m.timing.worst_latency_us:,} us; {tracking} of {len(m.implants)} implants tracked"
    )
    # One long frame, as when MicroPython collects its garbage, is made up for by the next.
    if m.timing.worst_frame_us < CONSTANTS["FRAME_US"] or m.frame_rate_hz >= LEAST_RATE_HZ:
        return Finding("frame", measured)
    cause = f"it makes {m.frame_rate_hz:.0f} frames a second: use fewer implants, or the C armrest"
    return Finding("frame", measured, cause)


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else np.nan


class ImplantFigures(TypedDict):
    """Noise and offset are of the readings' sizes with no pulse; responses are medians."""

    noise_v: float
    offset_v: float
    response_v: list[float]
    gravity_g: list[float]
    missing_share: float
    tracking: bool


def implant_figures(heard: Heard) -> ImplantFigures:
    quiet_v = np.abs(heard.quiet_v[np.isfinite(heard.quiet_v)])
    return {
        "noise_v": float(quiet_v.std()) if quiet_v.size else np.nan,
        "offset_v": float(quiet_v.mean()) if quiet_v.size else np.nan,
        "response_v": [_median(column) for column in heard.coils_v.T],
        "gravity_g": [_median(column) for column in heard.gravity_g.T],
        "missing_share": float(np.isnan(heard.coils_v).all(axis=1).mean()),
        "tracking": heard.tracking,
    }


def implant(address: int, heard: Heard, own_faults: int, names: list[str]) -> Finding:
    figures = implant_figures(heard)
    responses = " ".join(f"{1e3 * volts:.0f}" for volts in figures["response_v"])
    measured = (
        f"noise {1e3 * figures['noise_v']:.2f} mV, offset {1e3 * figures['offset_v']:.2f} mV, "
        f"coils {responses} mV"
    )
    clipped = " ".join(
        name for name, share in zip(names, heard.clipped, strict=True) if share > MOST_CLIPPED_SHARE
    )
    causes = []
    if own_faults & FAULT["adc"]:
        causes.append("its converter does not finish: check its analogue supply")
    if own_faults & (FAULT["clock"] | FAULT["timer"]):
        causes.append("it cannot time the sync: its oscillator is over 5% off, or has stopped")
    if not own_faults and figures["missing_share"] > MOST_MISSING_SHARE:
        causes.append("answers go missing: check their pull-up, and that no address is used twice")
    if figures["noise_v"] > MOST_NOISE_V:
        causes.append("it is noisy: check its supply, its ground and what radiates nearby")
    if figures["offset_v"] > MOST_OFFSET_V:
        causes.append("its detectors do not rest at zero: check the drain and the amplifiers")
    if clipped:
        causes.append(f"{clipped} clips: move it further away, or lower the gain")
    x_g, y_g = figures["gravity_g"]
    gravity_g = np.hypot(x_g, y_g)
    if gravity_g > MOST_GRAVITY_G or (np.isnan(gravity_g) and figures["missing_share"] < 1):
        causes.append("gravity is not 1 g: check the accelerometer, counts_per_g and zero_g_counts")
    return Finding(f"implant {address}", measured, "; ".join(causes))


def _worded(fault: wiring.Miswiring, names: list[str]) -> str:
    coils = " and ".join(names[c] for c in fault.coils)
    return f"{coils} {'are' if fault.kind == 'swapped' else 'is'} {fault.kind}"


def _sample(heard: Heard) -> tuple[Floats, Floats]:
    rows = np.flatnonzero(np.isfinite(heard.coils_v).sum(axis=1) > wiring.UNKNOWNS)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), FITTED_FRAMES)).astype(int)]
    return heard.coils_v[rows], heard.gravity_g[rows]


def _by_model(m: Measurements, calibration: Calibration, trust: wiring.Trust) -> Finding:
    misfits = []
    for address, heard in m.implants.items():
        index = min(address, len(calibration.implants)) - 1
        coils_v, gravity_g = _sample(heard)
        if len(coils_v):
            model = SensingModel(calibration, index)
            misfits.append(wiring.misfits(model, trust, coils_v, gravity_g, FITS / 2))
    if not misfits:
        return Finding("coils", "too few readings to judge the wiring by")
    explained = [each for each in misfits if min(each.values()) <= FITS]
    if not explained:
        cause = (
            "the implant is outside the workspace, metal is near, several coils are miswired, "
            "or this is another rig"
        )
        return Finding("coils", "no pose explains the readings", cause)
    total = wiring.combined(explained)
    best = [
        fault
        for fault in sorted(total, key=total.__getitem__)
        if total[fault] <= min(total.values()) + CLEAR_LEAD
    ]
    if wiring.SOUND in best:
        return Finding("coils", "the readings fit the rig as it is wired")
    causes = ", or ".join(
        _worded(fault, list(calibration.rig.names)) for fault in best[:MOST_NAMED]
    )
    if trust is wiring.DRAWN and all(fault.kind == "reversed" for fault in best):
        return Finding("coils", f"{causes}, which a calibration allows for")
    if len(best) > 1:
        causes += "; move the implant and check again to tell which"
    return Finding("coils", "the readings do not fit the rig as it is wired", causes)


def coils(m: Measurements, calibration: Calibration, trust: wiring.Trust | None) -> Finding:
    """Without `trust` the rig is not known, and only a silent coil can be found."""
    sizes_v = np.abs(np.vstack([heard.coils_v for heard in m.implants.values()]))
    figures = [implant_figures(heard) for heard in m.implants.values()]
    at_rest_v = [own["offset_v"] + SILENT_SIGMAS * own["noise_v"] for own in figures]
    floor_v = wiring.FLOOR_V + np.nan_to_num(at_rest_v).min()
    silent = np.all(sizes_v < floor_v, axis=0, where=np.isfinite(sizes_v))
    silent &= np.isfinite(sizes_v).any(axis=0)
    if silent.all():
        cause = "no pulse arrives: check the discharge wire, the driver's supply and the receiver"
        return Finding("coils", "no implant responds to any coil", cause)
    if trust is not None:
        return _by_model(m, calibration, trust)
    if silent.any():
        names = " and ".join(np.array(calibration.rig.names)[silent])
        cause = f"{names} is open, unless the implant is just at its null; turn it and check again"
        return Finding("coils", f"no implant responds to {names}", cause)
    return Finding("coils", "each gives a response; give the rig, to look for swapped coils too")


def findings(
    m: Measurements, calibration: Calibration, trust: wiring.Trust | None
) -> list[Finding]:
    found = [clock(m), link(m), bits(m), switching(m), frame(m)]
    if not m.timing.open_us:
        return found  # with no burst, the implants have nothing to say
    if not m.implants:
        cause = "check their supply, the sync and answers wires and the pull-up, and flash them"
        return [*found, Finding("implants", "none answers", cause)]
    for address, heard in m.implants.items():
        own_faults = m.implant_faults[address - 1]
        found.append(implant(address, heard, own_faults, list(calibration.rig.names)))
    return [*found, coils(m, calibration, trust)]
