"""An armrest and its implants, wired together, behind the interface of a serial port."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinest.arrays import Floats
from kinest.boards import pins
from kinest.boards.board import REFERENCE, Board
from kinest.boards.images import build_firmware
from kinest.emulator.adapter import Adapter
from kinest.emulator.chip import NEVER
from kinest.emulator.detectors import FrontEnd, Pulse
from kinest.emulator.f405 import F405, STATUS, WATCHDOG_RESET
from kinest.emulator.flash import SLOT_BYTES
from kinest.emulator.implant import Implant
from kinest.emulator.parts import Parts
from kinest.emulator.physics import Scene
from kinest.posture import simulate
from kinest.posture.calibration import Calibration
from kinest.posture.faults import Fault
from kinest.posture.records import Poses
from kinest_models.language import Model
from kinest_models.messages import COILS, CONSTANTS

HALF_CYCLE_US = 0.5 / 0.48  # of the power coil
PULSE_FUNCTION = 2
READ_US = 2000
# After a sync, the implants have read every coil by the first time, and answered by the second.
READINGS_OVER_US = CONSTANTS["FIRST_SLOT_US"] + COILS * CONSTANTS["SLOT_US"]
ANSWERS_OVER_US = 4500


class Moment(NamedTuple):
    time_us: float
    closed: int  # a bit for each switch
    power_is_open: bool
    pulse: bool


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Inside one of the emulator's callbacks, a KeyboardInterrupt would be lost."""
    usual = signal.default_int_handler
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not usual
    ):
        yield
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        raise KeyboardInterrupt


class Bench:
    """Faults can also be injected while it runs, through `parts` and the chips.

    Parameters
    ----------
    image
        Which of kinest's images the armrest's chip runs, built for `model` and `board`.
    built
        The rig as it really is.
    flash
        The content of the calibration's two slots.
    board
        How the bench is wired.
    parts
        Its tolerances, and what is broken.
    faults
        Drift and fixed metal, as for `simulate`.
    program
        A folder with a MicroPython main.py, to run in place of the image.
    firmware
        An image to run as it is; with `program`, MicroPython for the pyboard.
    quick
        Moves serial bytes in batches and skips polling, so it cannot judge deadlines.
    usb
        Plugs the host into the pyboard's own USB, in place of the serial line.

    Attributes
    ----------
    trace
        A Moment at every change of the switches.
    syncs_us
        When each sync frame ended.
    violations
        When two coils were closed, or one was pulsed with the power coil connected.
    """

    def __init__(
        self,
        image: str = "armrest",
        *,
        model: Model | None = None,
        built: Calibration | None = None,
        implants: int = 1,
        flash: bytes | None = None,
        board: Board = REFERENCE,
        parts: Parts | None = None,
        faults: Sequence[Fault] = (),
        program: Path | None = None,
        firmware: bytes | None = None,
        implant_firmware: bytes | None = None,
        quick: bool = False,
        usb: bool = False,
    ) -> None:
        self.board, self.program, self.quick, self.usb = board, program, quick, usb
        self.faults = faults
        self.parts = parts or Parts.of(board)
        self.slots = bytearray((flash or b"").ljust(2 * SLOT_BYTES, b"\xff"))
        self.built = built or simulate.imperfect(simulate.example_rig(), np.random.default_rng(0))
        self.adapter = Adapter(self.parts)
        self.implants: list[Implant] = []
        if image == "armrest":
            self._add_implants(implants, implant_firmware or build_firmware("implant", board=board))
        self._local = None  # on the armrest's own converter; it moves with the first implant
        if program and self.implants and board.local:
            self._local = FrontEnd(self.implants[0].front.scene, 0, board.converter)
        self.trace: deque[Moment] = deque(maxlen=100_000)
        self.syncs_us: deque[float] = deque(maxlen=1000)
        self.violations: list[tuple[float, str]] = []
        self.resets = 0
        self._switches = [pins.number_of(pin) for pin in board.armrest.switches]
        self._make_chip = self._chip_maker(image, model, firmware)
        self._boot(0.0)

    def _add_implants(self, count: int, image: bytes) -> None:
        reach = simulate.table_i_reach()
        for k in range(count):
            scene = Scene(self.built, reach, -5e5 * k, self.faults)
            self.implants.append(Implant(k, scene, image, self.board, self.parts, quick=self.quick))

    def _chip_maker(
        self, image: str, model: Model | None, firmware: bytes | None
    ) -> Callable[..., F405]:
        if self.program is None:
            return partial(F405, firmware or build_firmware(image, model, self.board))
        if firmware is None:
            from kinest.emulator.interpreter import Interpreter

            return partial(Interpreter, self.program, self.board)
        from kinest.emulator.pyboard import Pyboard, with_files

        return partial(Pyboard, with_files(firmware, self.program))

    def _boot(self, now_us: float, *, by_watchdog: bool = False) -> None:
        self.chip = chip = self._make_chip(self.slots, self.parts, now_us, quick=self.quick)
        wiring = self.board.armrest
        chip.rcc.registers[STATUS] = WATCHDOG_RESET if by_watchdog else 0
        self._closed, self._requested, self._power_is_open = 0, False, False
        for k, port in enumerate(chip.ports):
            port.on_change = self._pins_changed
            port.inputs = partial(self._levels, k)
        chip.pulse_timer.on_pulse = self._pulse
        chip.adc.sample = self._sample_local
        self.serial, self.telemetry = (
            chip.uarts[wiring.host_uart],
            chip.uarts[wiring.telemetry_uart],
        )
        self.serial.listener, self.telemetry.listener = self._to_host, self._to_implants
        if self.usb:
            chip.plug_usb(self.adapter.receive)
        self._use_batches(self.quick)
        self._note()

    def _use_batches(self, on: bool) -> None:
        for line in (self.serial, self.telemetry):
            line.use_batches(sending=on, receiving=on)

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """For a long transfer whose timing does not matter, the armrest's bytes move in batches."""
        self._use_batches(True)
        try:
            yield
        finally:
            self._use_batches(self.quick)

    def reset(self) -> None:
        """As the reset button, or the power coming back."""
        self.resets += 1
        self._boot(self.chip.now_us + 1000)

    # The arm

    def follow(self, path: Poses, implant: int = 0, start_us: float | None = None) -> None:
        start_us = self.chip.now_us if start_us is None else start_us
        self.implants[implant].front.scene = Scene(self.built, path, start_us, self.faults)

    def hold(self, position_m: Floats, quaternion: Floats, implant: int = 0) -> None:
        """Puts an implant in the fixture."""
        self.follow(
            Poses(np.arange(2.0), np.tile(position_m, (2, 1)), np.tile(quaternion, (2, 1))), implant
        )

    def next_burst_us(self) -> float:
        """When the middle of the next burst is due."""
        while not self.syncs_us:
            self.advance(CONSTANTS["FRAME_US"])
        period_us = CONSTANTS["FRAME_US"]
        frames = (self.chip.now_us - self.syncs_us[-1]) // period_us + 1
        return self.syncs_us[-1] + frames * period_us + READINGS_OVER_US / 2

    # The switches and the coils

    def power_is_open(self) -> bool:
        return self._power_is_open and "power-switch" not in self.parts.broken

    def _cross_zero(self) -> None:
        if "zero-crossing" not in self.parts.broken:
            self._power_is_open = self._requested
            self.chip.core.release_reads()
            self._note()

    def _levels(self, port: int) -> int:
        own_port, bit = divmod(pins.number_of(self.board.armrest.power_state), 16)
        levels = self.chip.pulled_up(port) | self.chip.ports[port].latch
        return levels & ~(1 << bit) | self.power_is_open() << bit if port == own_port else levels

    def _note(self, *, pulse: bool = False) -> None:
        now_us = self.chip.now_us
        self.trace.append(Moment(now_us, self._closed, self.power_is_open(), pulse))
        if self._closed.bit_count() > 1:
            self.violations.append((now_us, "two coils closed"))
        if pulse and not self.power_is_open():
            self.violations.append((now_us, "a pulse with the power coil connected"))

    def _pins_changed(self) -> None:
        chip, high = self.chip, self.chip.driven_high()
        if self._local and self.board.local:
            self._local.set_drain(
                bool(high >> pins.number_of(self.board.local.drain) & 1), chip.now_us
            )
        requested = bool(high >> pins.number_of(self.board.armrest.power_request) & 1)
        if requested != self._requested:
            self._requested = requested
            chip.schedule(self._cross_zero, (chip.now_us // HALF_CYCLE_US + 1) * HALF_CYCLE_US)
        closed = sum((high >> pin & 1) << k for k, pin in enumerate(self._switches))
        if closed != self._closed:
            self._closed = closed
            self._note()

    def _pulse(self, channel: int, discharge_us: float) -> None:
        pin = self.board.armrest.discharge
        if channel != pins.F405_PULSE_CHANNELS[pin] or not self.chip.has_function(
            pin, PULSE_FUNCTION
        ):
            return
        self._note(pulse=True)
        coil = self.parts.coil_on_switch[self._closed.bit_length() - 1] if self._closed else None
        if coil is None or "discharge" in self.parts.broken:
            return
        sign = -1 if coil in self.parts.reversed_coils else 1
        for front in [*(implant.front for implant in self.implants), self._local]:
            if front is not None:
                front.pulses.append(Pulse(self.chip.now_us, coil, discharge_us, sign))

    def _sample_local(self, channel: int) -> int:
        if self._local is None or self.board.local is None:
            return 0
        self._local.scene = self.implants[0].front.scene
        for k, pin in enumerate(self.board.local.inputs().values()):
            if pins.F405_ADC_CHANNELS[pin] == channel:
                return self._local.counts(k, self.chip.now_us)
        return 0

    # The implants' lines

    def _to_implants(self, byte: int, end_us: float, baud: float) -> None:
        wiring = self.board.armrest
        if not self.chip.has_function(wiring.sync, wiring.telemetry_uart.function):
            return
        for implant in self.implants:
            implant.line.deliver(byte, end_us, baud)
        if self.syncs_us and end_us - self.syncs_us[-1] < READINGS_OVER_US:
            self.syncs_us.pop()
        self.syncs_us.append(end_us)
        self.chip.schedule(self._collect_answers, end_us + READINGS_OVER_US)

    def _collect_answers(self) -> None:
        """The pulses are known by now, so the implants can run ahead through their answers."""
        wiring, until_us = self.board.armrest, self.syncs_us[-1] + ANSWERS_OVER_US
        sent = [byte for implant in self.implants for byte in implant.run_until(until_us)]
        if not self.chip.has_function(wiring.answers, wiring.telemetry_uart.function):
            return
        free_us = 0.0
        for byte, end_us, baud in sorted(sent, key=lambda sent: sent[1]):
            collides = end_us - 9e6 / baud < free_us  # on their open-drain line, low wins
            self.telemetry.deliver(0 if collides else byte, end_us, baud)
            free_us = end_us

    # The host's line

    def _to_host(self, byte: int, end_us: float, baud: float) -> None:
        wiring = self.board.armrest
        if not self.usb and self.chip.has_function(wiring.host_tx, wiring.host_uart.function):
            self.adapter.hear(byte, end_us, baud)

    def _pause_at_frame_end(self) -> None:
        self.chip.schedule(self.chip.pause, self.adapter.next_frame_end_us())

    @_ctrl_c_deferred()
    def advance(self, duration_us: float, *, until_output: bool = False) -> None:
        """Lets time pass; with `until_output`, only until a whole frame has reached the host."""
        until_us = self.chip.now_us + duration_us
        self.adapter.on_frame_end = self._pause_at_frame_end if until_output else lambda: None
        self.chip.schedule(self.chip.pause, NEVER)
        self.adapter.on_frame_end()
        self.chip.run_until(until_us)
        while self.chip.wants_reset:
            self.resets += 1
            self._boot(self.chip.now_us, by_watchdog=self.chip.watchdog.has_bitten)
            self.chip.run_until(until_us)

    @property
    def baudrate(self) -> int:
        return self.adapter.baudrate

    @baudrate.setter
    def baudrate(self, baud: int) -> None:
        self.adapter.baudrate = baud

    def clock(self) -> float:
        return self.chip.now_us / 1e6

    def write(self, data: bytes) -> None:
        wiring = self.board.armrest
        if self.usb:
            self.chip.write_usb(data)
        elif self.chip.has_function(wiring.host_rx, wiring.host_uart.function):
            for byte in self.adapter.send(data, self.chip.now_us):
                self.serial.deliver(*byte)

    def read(self, size: int) -> bytes:
        self.advance(READ_US, until_output=True)
        return self.adapter.take(self.chip.now_us)

    def close(self) -> None:
        """There is nothing to release."""
