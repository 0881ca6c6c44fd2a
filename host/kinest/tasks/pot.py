"""The reduction pot's demo."""

from dataclasses import dataclass
from pathlib import Path

from kinest.arrays import Floats
from kinest.files.pot import write_simulated, write_track
from kinest.instruments.pot.alumina import Alumina, alumina
from kinest.instruments.pot.peers import matched
from kinest.instruments.pot.simulation import CURVE_PERCENT, CURVE_UOHM, Simulated, simulate
from kinest.instruments.pot.tracking import Track, track

HOUR_S = 3600


@dataclass(frozen=True, eq=False)
class Demo:
    """`peers` has the slopes that two simpler filters find. Errors are over normal operation."""

    truth: Simulated
    track: Track
    alumina: Alumina
    peers: dict[str, Floats]

    @property
    def slope_rms_uohm_h(self) -> dict[str, float]:
        """Each filter's error."""
        slopes = {"kalman": self.track.slope_uohm_s, **self.peers}
        return {
            name: HOUR_S * self.track.rms_while_ok(slope - self.truth.slope_uohm_s)
            for name, slope in slopes.items()
        }

    @property
    def alumina_rms_pct(self) -> float:
        return self.track.rms_while_ok(self.alumina.percent - self.truth.alumina_pct)

    def write(self, folder: Path) -> None:
        write_simulated(folder, self.truth)
        write_track(folder / "pot.csv", self.track, self.alumina, self.peers)


def demo(seed: int = 0) -> Demo:
    """Tracks a simulated pot through anode moves, an anode effect, an outage and a gap."""
    truth = simulate(seed=seed)
    found = track(truth.time_s, truth.voltage_v, truth.current_a)
    return Demo(truth, found, alumina(found, CURVE_PERCENT, CURVE_UOHM), matched(found))
