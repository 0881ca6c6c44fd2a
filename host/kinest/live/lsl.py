"""A Lab Streaming Layer stream for each implant."""

import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from kinest.errors import InputError, require
from kinest.live.feed import Sample
from kinest.posture.records import STATUSES

if TYPE_CHECKING:
    from pylsl import StreamOutlet

# Labels and units. Never reorder them: recordings and clients count on their places.
CHANNELS = {
    **dict.fromkeys(("x", "y", "z"), "meters"),
    **dict.fromkeys(("qw", "qx", "qy", "qz"), "normalized"),
    "sigma_position": "meters",
    "sigma_angle": "degrees",
    "status": "code",
    "time": "seconds",
}
DRAIN_S = 0.3


class LslOutlets:
    def __init__(self, name: str, implants: Iterable[str]) -> None:
        require("lab", "pylsl")
        try:
            import pylsl
        except RuntimeError as error:
            raise InputError(f"pylsl cannot load liblsl: {str(error).splitlines()[0]}") from None
        self._lsl, self._name = pylsl, name
        self._outlets: dict[str, StreamOutlet] = {}
        for implant in implants:
            self._outlet(implant)

    def _outlet(self, implant: str) -> "StreamOutlet":
        if implant not in self._outlets:
            name = f"{self._name}-{implant}"
            info = self._lsl.StreamInfo(
                name, "MoCap", len(CHANNELS), 0, self._lsl.cf_double64, name
            )
            info.set_channel_labels(list(CHANNELS))
            info.set_channel_units(list(CHANNELS.values()))
            info.desc().append_child_value("status_codes", " ".join(STATUSES))
            self._outlets[implant] = self._lsl.StreamOutlet(info)
        return self._outlets[implant]

    def send(self, sample: Sample | None) -> None:
        if sample:
            code = STATUSES.index(sample.status)
            pose = sample.pose if sample.valid else np.full_like(sample.pose, np.nan)
            self._outlet(sample.name).push_sample([*pose, *sample.sigmas, code, sample.time_s])

    def has_client(self) -> bool:
        return any(outlet.have_consumers() for outlet in self._outlets.values())

    def close(self) -> None:
        if self.has_client():
            time.sleep(DRAIN_S)  # liblsl drops what it has not yet sent
        self._outlets.clear()
