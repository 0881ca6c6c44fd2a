"""From a coil's pulse to the counts of an implant's converter."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.signal import lsim

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.posture import simulate
from kinest.posture.calibration import Calibration
from kinest.posture.drift import Drift
from kinest.posture.faults import DRIFTS, METALS, Fault, drift_of
from kinest.posture.records import Poses
from kinest.posture.rig import Rig
from kinest_models.messages import CHANNELS, COILS

RESONANCE_MHZ, QUALITY, RECOVERY_US = 0.48, 3.0, 12.0
NOMINAL_DISCHARGE_US = 1.0
NOISE_V, NOISE_G = 4e-4, 0.005
# The noise is the front end's, not the scene's.
SCENE_DRIFTS = tuple(kind for kind in DRIFTS if kind != "noise")
DRIFT_STEP_US = 100_000


@cache
def _ringing(discharge_us: float) -> tuple[float, float]:
    time_us = np.arange(0, 60, 0.01)
    current = np.minimum(time_us / discharge_us, np.exp((discharge_us - time_us) / RECOVERY_US))
    omega = 2 * np.pi * RESONANCE_MHZ
    # The induced voltage is the current's slope, and it drives the tuned coil.
    volts = lsim(([omega**2, 0], [1, omega / QUALITY, omega**2]), current, time_us)[1]
    return float(volts.max()), float(-volts.min())


def peaks(discharge_us: float) -> tuple[float, float]:
    """The first peak and the opposite one, over the first peak of a nominal sawtooth."""
    first, opposite = _ringing(round(discharge_us, 3))
    return first / _ringing(NOMINAL_DISCHARGE_US)[0], opposite / _ringing(NOMINAL_DISCHARGE_US)[0]


def check_faults(faults: Sequence[Fault], rig: Rig) -> None:
    """The bench's scene takes drift, and metal that is there throughout."""
    for fault in faults:
        fault.check(rig)
        timed_from_nothing = np.isinf(fault.start_s) and np.isfinite(fault.end_s)
        if not (fault.is_fixed_metal or fault.kind in SCENE_DRIFTS) or timed_from_nothing:
            raise InputError(
                f"the bench takes the faults {', '.join(METALS)} with no times, and "
                f"{', '.join(SCENE_DRIFTS)} with none or with a start"
            )


class Scene:
    """One implant's noise-free readings as it goes back and forth along a path.

    A drift's times are the bench's, from when it was switched on.
    """

    def __init__(
        self, built: Calibration, path: Poses, start_us: float = 0.0, faults: Sequence[Fault] = ()
    ) -> None:
        metal = [fault for fault in faults if fault.is_fixed_metal]
        check_faults(faults, built.rig)
        quiet = simulate.as_built(built, 1e-12)
        implant = quiet.implants[0]
        if implant.accelerometer is not None:
            still = implant.accelerometer.model_copy(update={"noise_g": (1e-12, 1e-12)})
            implant = implant.model_copy(update={"accelerometer": still})
        recording, _ = simulate.simulate(
            quiet.model_copy(update={"implants": (implant,)}), path, metal
        )
        self._drifts = [fault for fault in faults if fault.kind in SCENE_DRIFTS]
        self._latest: tuple[int, Drift] | None = None
        self.path, self.start_us = path, start_us
        self._readings = np.zeros((len(path.time_s), CHANNELS))
        self._readings[:, : recording.coils_v.shape[1]] = recording.coils_v
        self._readings[:, COILS:] = 0 if recording.gravity_g is None else recording.gravity_g

    def at(self, time_us: float) -> Floats:
        times = self.path.time_s
        span = times[-1] - times[0]
        time_s = times[-1] - abs((time_us - self.start_us) / 1e6 % (2 * span) - span)
        i = min(max(int(np.searchsorted(times, time_s)), 1), len(times) - 1)
        share = (time_s - times[i - 1]) / (times[i] - times[i - 1])
        readings = self._readings[i - 1] * (1 - share) + self._readings[i] * share
        if self._drifts:
            readings = self._drift(round(time_us / DRIFT_STEP_US)).applied(readings[None])[0]
        return np.asarray(readings)

    def _drift(self, step: int) -> Drift:
        if self._latest is None or self._latest[0] != step:
            time_s = np.array([step * DRIFT_STEP_US / 1e6])
            self._latest = step, drift_of(self._drifts, time_s, COILS, seed=0)
        return self._latest[1]
