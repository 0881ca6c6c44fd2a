"""Simulated traces and camera sightings. The defaults are the paper's conditions."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats, Ints
from kinest.errors import InputError
from kinest.filters.signals import nearest
from kinest.instruments.bead.calibration import Camera

BASELINE_OHM, SENSITIVITY_OHM_UM, REACH_UM = 50_000.0, 12.5, 40.0
CAMERA_HZ, CAMERA_NOISE_UM, CAMERA_LAG_S, VIEW_UM = 15.0, 0.3, 0.237, 120.0
IMPURITY_SIZE = 0.2  # of a bead's amplitude
MOST_SAMPLES = 20_000_000


@dataclass(frozen=True, eq=False)
class Simulated:
    """A simulated trace and camera sightings, with their truth.

    Attributes
    ----------
    time_s
        In seconds, of shape (n,).
    impedance_ohm
        The magnitude at those times.
    camera
        The sightings, on a clock that is 0.237 s behind.
    crossing_s
        When each bead is truly midway between the electrodes.
    speed_um_s
        Each bead's true speed.
    """

    time_s: Floats
    impedance_ohm: Floats
    camera: Camera
    crossing_s: Floats
    speed_um_s: Floats

    def position_um(self, time_s: Floats) -> tuple[Ints, Floats]:
        """The nearest bead, counted from one, and where it truly is."""
        return _nearest_bead(self.crossing_s, self.speed_um_s, time_s)


def _nearest_bead(crossing_s: Floats, speed_um_s: Floats, time_s: Floats) -> tuple[Ints, Floats]:
    which = nearest(crossing_s, time_s)
    return which + 1, (time_s - crossing_s[which]) * speed_um_s[which]


def _filmed(
    crossing_s: Floats, speed_um_s: Floats, end_s: float, rng: np.random.Generator
) -> Camera:
    frames_s = np.arange(0, end_s, 1 / CAMERA_HZ)
    bead, position_um = _nearest_bead(crossing_s, speed_um_s, frames_s)
    seen = np.abs(position_um) < VIEW_UM
    return Camera(
        frames_s[seen] - CAMERA_LAG_S,
        bead[seen].astype(str).astype(object),
        position_um[seen] + rng.normal(0, CAMERA_NOISE_UM, seen.sum()),
    )


def star_curve(position_um: Floats) -> Floats:
    """Ohms that a bead adds: a peak with a small round tip, at the paper's mean sensitivity."""

    def shape(x: Floats) -> Floats:
        return np.asarray(np.exp(-(((np.hypot(x, 5) - 5) / 27) ** 1.5)))

    return SENSITIVITY_OHM_UM * REACH_UM * shape(position_um) / (1 - shape(np.array(REACH_UM)))


def simulate(
    beads: int = 12,
    *,
    speed_um_s: float = 850.0,
    spread: float = 0.02,
    noise_ohm: float = 14.5,
    rate_hz: float = 10_000.0,
    impurities: int = 1,
    seed: int = 0,
) -> Simulated:
    """Simulate a trace and camera sightings, on a drifting baseline and in a varying flow.

    The defaults are the paper's conditions.

    Parameters
    ----------
    beads
        How many pass.
    speed_um_s
        Their mean speed, in micrometres a second.
    spread
        The sigma of their diameters, relative, up to 0.3.
    noise_ohm
        A sample's sigma.
    rate_hz
        Samples a second.
    impurities
        How many small particles pass as well.
    seed
        Of all that is random.

    Returns
    -------
    Simulated
        `time_s`, `impedance_ohm` and the `camera`, and each bead's true `crossing_s` and speed.

    Raises
    ------
    InputError
        An argument is out of range, or the trace would be too long.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> trace = bead.simulate(beads=3)
    >>> sorted(set(trace.camera.bead))
    ['1', '2', '3']
    """
    if not (beads >= 1 and 0 <= impurities <= beads and 0 <= spread <= 0.3):
        raise InputError("give at least one bead, no more impurities, and a spread of up to 0.3")
    if not (0 < speed_um_s < np.inf and 0 < rate_hz < np.inf and 0 <= noise_ohm < 5000):
        raise InputError("the speed and rate should be positive, and the noise from 0 to 5000 ohm")
    gap_s = 500 / speed_um_s + 0.1
    if not 32 <= 1.4 * gap_s * (beads + 1) * rate_hz <= MOST_SAMPLES:
        raise InputError(f"a simulated trace has from 32 to {MOST_SAMPLES:,} samples")

    rng = np.random.default_rng(seed)
    crossing_s = np.cumsum(gap_s * rng.uniform(0.9, 1.4, beads))
    speeds = speed_um_s * (1 + 0.02 * np.sin(crossing_s / 2) + rng.normal(0, 0.005, beads))
    sizes = np.clip(1 + spread * rng.normal(size=beads), 0.3, None) ** 3
    time_s = np.arange(0, crossing_s[-1] + gap_s, 1 / rate_hz)
    specks_s = crossing_s[rng.choice(beads, impurities, replace=False)] + 0.45 * gap_s

    added = np.zeros(len(time_s))
    specks = [(at_s, speed_um_s, IMPURITY_SIZE) for at_s in specks_s]
    for at_s, speed, size in [*zip(crossing_s, speeds, sizes, strict=True), *specks]:
        rows = slice(*np.searchsorted(time_s, at_s + np.array([-200, 200]) / speed))
        added[rows] += size * star_curve((time_s[rows] - at_s) * speed)
    drift = 1 - 0.006 * np.sin(time_s / 12) + 0.001 * np.sin(time_s / 1.7)
    impedance = drift * (BASELINE_OHM + added) + rng.normal(0, noise_ohm, len(time_s))
    camera = _filmed(crossing_s, speeds, time_s[-1], rng)
    return Simulated(time_s, impedance, camera, crossing_s, speeds)
