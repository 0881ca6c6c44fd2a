"""An implant on the bench: its chip, wired to its detectors and to the armrest's lines."""

from functools import partial

from kinest.boards.board import Board
from kinest.boards.pins import F103_ADC_CHANNELS, number_of
from kinest.emulator.detectors import FrontEnd
from kinest.emulator.f103 import ANALOGUE, F103, PULLED
from kinest.emulator.parts import Parts
from kinest.emulator.physics import Scene

FAULTY_REST_V, FAULTY_NOISE = 0.02, 10


class Implant:
    """It is simulated apart from the armrest, and catches up when its answer is needed."""

    def __init__(
        self, index: int, scene: Scene, image: bytes, board: Board, parts: Parts, *, quick: bool
    ) -> None:
        self.index, self._image, self._wiring, self._quick = index, image, board.implant, quick
        self._parts = parts
        self.front = FrontEnd(scene, index + 1, board.converter)
        self.connected = ("silent", index) not in parts.implant_faults
        if ("noise", index) in parts.implant_faults:
            self.front.noise_v *= FAULTY_NOISE
        if ("offset", index) in parts.implant_faults:
            self.front.rest_v += FAULTY_REST_V
        self._inputs = {
            F103_ADC_CHANNELS[pin]: (k, pin)
            for k, pin in enumerate(board.implant.inputs().values())
        }
        self._sent: list[tuple[int, float, float]] = []
        self._boot(0.0)

    def _boot(self, now_us: float) -> None:
        clock_error = self._parts.implant_clock_errors[self.index]
        self.chip = chip = F103(self._image, clock_error, now_us, quick=self._quick)
        chip.adc.sample = self._sample
        chip.adc.stuck = ("adc", self.index) in self._parts.implant_faults
        for k, port in enumerate(chip.ports):
            port.on_change = self._pins_changed
            port.inputs = partial(self._address_levels, k)
        self.line = chip.uarts[self._wiring.uart]
        self.line.listener = self._send
        self.line.use_batches(sending=self._quick, receiving=False)  # it times the sync's bytes

    def _address_levels(self, port: int) -> int:
        """A pin that is not tied high floats up, unless the chip pulls it down."""
        levels = 0
        for k, pin in enumerate(self._wiring.address):
            own_port, bit = divmod(number_of(pin), 16)
            pulled_down = (
                self.chip.mode(pin) == PULLED and not self.chip.ports[port].latch >> bit & 1
            )
            if own_port == port and (self.index >> k & 1 or not pulled_down):
                levels |= 1 << bit
        return levels

    def _sample(self, channel: int) -> int:
        if channel not in self._inputs or self.chip.mode(self._inputs[channel][1]) != ANALOGUE:
            return 0
        return self.front.counts(self._inputs[channel][0], self.chip.now_us)

    def _pins_changed(self) -> None:
        self.front.set_drain(self.chip.drives_high(self._wiring.drain), self.chip.now_us)

    def _send(self, byte: int, end_us: float, baud: float) -> None:
        if self.connected and self.chip.is_alternate_output(self._wiring.answer):
            self._sent.append((byte, end_us, baud))

    def run_until(self, until_us: float) -> list[tuple[int, float, float]]:
        """What it has sent since the last call: each byte, when it ended, and its baud rate."""
        while self.chip.now_us < until_us:
            self.chip.run_until(until_us)
            if self.chip.wants_reset:
                self._boot(self.chip.now_us)
        sent, self._sent = self._sent, []
        return sent
