"""How the bench's hardware differs from the ideal: its tolerances, and faults to inject."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from kinest.boards.board import Board
from kinest.errors import InputError
from kinest_models.messages import COILS

CRYSTAL_ERROR = 30e-6

# What `?broken=` may name. N and M are coils, from 1 to 8; K is an implant; P is a percentage.
BREAKAGES = {
    "crystal": "the crystal does not start",
    "pll": "the PLL does not lock",
    "crystal:P": "the crystal is this far from what the board file says",
    "zero-crossing": "the power coil's flip-flop gets no clock",
    "power-switch": "the power coil stays connected",
    "discharge": "the sawtooth driver makes no pulse",
    "open:N": "a coil is not connected",
    "swap:N:M": "two coils are on each other's switches",
    "reverse:N": "a coil is wired the other way round",
    "link:P": "the host's line damages this share of its bytes",
    "cp2102": "the serial adapter makes only the rates of a CP2102",
    "silent:K": "an implant's answers do not arrive",
    "noise:K": "an implant's detectors are ten times as noisy",
    "offset:K": "an implant's detectors rest 20 mV above zero",
    "adc:K": "an implant's converter never finishes",
    "clock:K:P": "an implant's oscillator is this far off",
}
_VALUES = {"N": "[1-8]", "M": "[1-8]", "K": "[1-4]", "P": r"[-+]?\d{1,2}(\.\d+)?"}
_IMPLANT_FAULTS = ("silent", "noise", "offset", "adc")


@dataclass
class Parts:
    """The defaults are as bad as sound parts can be. Coils and implants count from zero."""

    crystal_hz: float
    watchdog_hz: float = 32e3  # the datasheet allows 17 to 47 kHz
    implant_clock_errors: list[float] = field(default_factory=lambda: [-0.03, 0.03, -0.01, 0.01])
    coil_on_switch: list[int | None] = field(default_factory=lambda: list(range(COILS)))
    reversed_coils: set[int] = field(default_factory=set)
    byte_error_rate: float = 0.0
    broken: set[str] = field(default_factory=set)  # those of BREAKAGES that take no number
    implant_faults: set[tuple[str, int]] = field(default_factory=set)

    @classmethod
    def of(cls, board: Board, *breakages: str) -> Self:
        """Those of the board, apart from any breakages."""
        parts = cls(board.armrest.crystal_hz * (1 + CRYSTAL_ERROR))
        parts.inject(breakages)
        return parts

    def inject(self, breakages: Iterable[str]) -> None:
        """Each is spelt as in BREAKAGES, such as `swap:2:5`."""
        for text in breakages:
            if not any(re.fullmatch(_pattern(form), text) for form in BREAKAGES):
                raise InputError(
                    f"the bench cannot break {text!r}; it knows {', '.join(BREAKAGES)}"
                )
            name, *words = text.split(":")
            self._inject(name, [float(word) for word in words])

    def _inject(self, name: str, values: list[float]) -> None:
        indices, wiring = [int(value) - 1 for value in values], self.coil_on_switch
        if not values:
            self.broken.add(name)
        elif name == "crystal":
            self.crystal_hz *= 1 + values[0] / 100
        elif name == "link":
            self.byte_error_rate = values[0] / 100
        elif name == "clock":
            self.implant_clock_errors[indices[0]] = values[1] / 100
        elif name in _IMPLANT_FAULTS:
            self.implant_faults.add((name, indices[0]))
        elif name == "open":
            wiring[indices[0]] = None
        elif name == "swap":
            first, second = indices
            wiring[first], wiring[second] = wiring[second], wiring[first]
        else:
            self.reversed_coils.add(indices[0])


def _pattern(form: str) -> str:
    return ":".join(_VALUES.get(word, word) for word in form.split(":"))
