"""The whole check."""

from dataclasses import dataclass
from typing import TypedDict

from kinest.arrays import Progress, no_progress
from kinest.errors import InputError
from kinest.link import armrest
from kinest.link.checkup import verdicts, wiring
from kinest.link.checkup.measure import Measurements, measure
from kinest.link.checkup.verdicts import Finding, ImplantFigures
from kinest.link.connection import Link
from kinest.posture import simulate
from kinest.posture.calibration import Calibration
from kinest.posture.rig import Rig

SHORTEST_S, LONGEST_S = 0.2, 600


class Figures(TypedDict):
    """Times are the worst that the board measured. Clock errors are shares."""

    worst_frame_us: int
    worst_latency_us: int
    close_us: int
    pulse_us: int
    open_us: int
    closed_us: int
    frame_rate_hz: float
    clock_error: float
    clock_doubt: float
    baud: int
    link_errors_per_byte: float
    lost_frames: int
    same_bits: bool
    implants: dict[str, ImplantFigures]  # by address


@dataclass(frozen=True)
class Checkup:
    """`findings` has a line for each thing checked; `figures` has the numbers, in named units."""

    findings: list[Finding]
    figures: Figures

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)


def _figures(m: Measurements) -> Figures:
    return Figures(
        worst_frame_us=m.timing.worst_frame_us,
        worst_latency_us=m.timing.worst_latency_us,
        close_us=m.timing.close_us,
        pulse_us=m.timing.pulse_us,
        open_us=m.timing.open_us,
        closed_us=m.timing.closed_us,
        frame_rate_hz=m.frame_rate_hz,
        clock_error=m.clock_error,
        clock_doubt=m.clock_doubt,
        baud=m.baud,
        link_errors_per_byte=m.damaged_frames / m.link_bytes,
        lost_frames=m.lost_frames,
        same_bits=m.differing_frames == 0,
        implants={str(k): verdicts.implant_figures(heard) for k, heard in m.implants.items()},
    )


def check(
    link: Link,
    source: Rig | Calibration | None = None,
    seconds: float = 3.0,
    progress: Progress = no_progress,
) -> Checkup:
    """See Armrest.check."""
    if not SHORTEST_S <= seconds <= LONGEST_S:
        raise InputError(f"a check listens for {SHORTEST_S} to {LONGEST_S} s, not {seconds}")
    trust: wiring.Trust | None
    if isinstance(source, Calibration):
        calibration, trust = source, wiring.CALIBRATED
    else:
        calibration = simulate.nominal(source or simulate.example_rig())
        trust = wiring.DRAWN if source else None
    armrest.check_rig(calibration.rig)
    prefer_stored = trust is not wiring.CALIBRATED
    measured = measure(link, calibration, seconds, prefer_stored=prefer_stored, progress=progress)
    return Checkup(verdicts.findings(measured, calibration, trust), _figures(measured))
