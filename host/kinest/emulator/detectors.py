"""An implant's two peak detectors and its accelerometer, as its converter sees them."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from kinest.boards.board import Converter
from kinest.emulator.physics import NOISE_G, NOISE_V, Scene, peaks
from kinest_models.messages import COILS

FULL_SCALE = 4095
POSITIVE_PEAK, NEGATIVE_PEAK, GRAVITY_X, GRAVITY_Y = range(4)
# Of the reference circuit as ngspice simulates it, in volts of the reading; a test compares them.
OPPOSITE_SHARE = 0.76  # the ringing's second peak, over its first
OFFSETS_V = (0.0001, 0.0)
DEAD_ZONE_V, OPPOSITE_DEAD_ZONE_V = 0.0012, 0.0016
DROOP_V_PER_US = 3.7e-6


def caught_v(reading_v: float, detector: int, after_us: float) -> float:
    """What a detector holds above its offset, so long after the pulse."""
    is_first_peak = (reading_v < 0) == (detector == NEGATIVE_PEAK)
    peak_v = abs(reading_v) * (1 if is_first_peak else OPPOSITE_SHARE)
    dead_zone_v = DEAD_ZONE_V if is_first_peak else OPPOSITE_DEAD_ZONE_V
    return max(peak_v - DROOP_V_PER_US * after_us, 0) if peak_v > dead_zone_v else 0


class Pulse(NamedTuple):
    time_us: float
    coil: int
    discharge_us: float
    sign: int


class FrontEnd:
    def __init__(self, scene: Scene, seed: int, converter: Converter) -> None:
        self.scene, self._converter, self._rng = scene, converter, np.random.default_rng(seed)
        self.pulses: deque[Pulse] = deque(maxlen=COILS)
        self.noise_v, self.rest_v = NOISE_V, 0.0
        self._released_us = -math.inf
        self._draining = False

    def set_drain(self, draining: bool, now_us: float) -> None:
        if self._draining and not draining:
            self._released_us = now_us
        self._draining = draining

    def _held_v(self, detector: int, now_us: float) -> float:
        held_v = 0.0
        for pulse in self.pulses:
            if not self._draining and self._released_us <= pulse.time_us < now_us:
                reading_v = pulse.sign * float(self.scene.at(pulse.time_us)[pulse.coil])
                reading_v *= peaks(pulse.discharge_us)[0]
                held_v = max(held_v, caught_v(reading_v, detector, now_us - pulse.time_us))
        return held_v + OFFSETS_V[detector]

    def counts(self, channel: int, now_us: float) -> int:
        """`channel` is one of POSITIVE_PEAK to GRAVITY_Y."""
        scales = self._converter
        if channel in (GRAVITY_X, GRAVITY_Y):
            force_g = self._rng.normal(self.scene.at(now_us)[COILS + channel - GRAVITY_X], NOISE_G)
            counts = scales.zero_g_counts + force_g * scales.counts_per_g
        else:
            volts = self._rng.normal(self.rest_v + self._held_v(channel, now_us), self.noise_v)
            counts = volts * scales.counts_per_volt
        return min(max(round(counts), 0), FULL_SCALE)
