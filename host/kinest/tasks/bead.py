"""The bead sensor's demo."""

from dataclasses import dataclass
from pathlib import Path

from kinest.arrays import rms
from kinest.files.bead import write_simulated, write_track
from kinest.files.documents import store
from kinest.instruments.bead.calibration import Calibrated, calibrate
from kinest.instruments.bead.simulation import Simulated, simulate
from kinest.instruments.bead.tracking import METHODS, Track, track

GUESSED_SPEED_UM_S = 1200  # well off the truth, so that the filters have to learn the flow
FIRST_SCORED_BEAD = 5  # by when they have


@dataclass(frozen=True, eq=False)
class Demo:
    """`tracks` are by method, of other beads than were filmed for the calibration."""

    truth: Simulated
    calibrated: Calibrated
    tracks: dict[str, Track]

    def rms_error_um(self, method: str) -> float:
        found = self.tracks[method]
        _, true_um = self.truth.position_um(found.time_s)
        return rms((found.position_um - true_um)[found.bead >= FIRST_SCORED_BEAD])

    def write(self, folder: Path) -> None:
        write_simulated(folder, self.truth)
        store(folder / "cal.json", self.calibrated.calibration)
        write_track(folder / "positions.csv", self.tracks["default"])


def demo(seed: int = 0) -> Demo:
    """Calibrates on simulated beads, and tracks others by each method."""
    filmed, truth = simulate(seed=seed + 1), simulate(seed=seed)
    calibrated = calibrate(filmed.time_s, filmed.impedance_ohm, filmed.camera)
    trace = truth.time_s, truth.impedance_ohm
    tracks = {
        method: track(calibrated.calibration, *trace, method=method, speed_um_s=GUESSED_SPEED_UM_S)
        for method in METHODS
    }
    return Demo(truth, calibrated, tracks)
