"""A microcontroller in simulated time: its core, its interrupts and its bus of peripherals."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from unicorn import arm_const

from kinest.emulator.core import LOCKED_UP, Core

PERIPHERALS, BIT_BAND, SYSTEM = 0x40000000, 0x42000000, 0xE0000000
HARD_FAULT, PEND_SV, SYSTICK, FIRST_IRQ = 3, 14, 15, 16
NEVER = math.inf
PAGE_BITS, WORD_IN_PAGE = 10, 0x3FC  # each peripheral has a page of 1 KB


class Gate(NamedTuple):
    """The bit of an RCC register that turns a peripheral's clock on."""

    register: int
    bit: int


class Peripheral:
    """Plain registers by offset. One that has a `gate` ignores writes until its clock is on."""

    bus_cycles = 0  # of the core, which an access waits for a slower bus

    def __init__(self, chip: "Chip", base: int, gate: Gate | None = None) -> None:
        self.chip, self.base, self.gate = chip, base, gate
        self.registers: dict[int, int] = defaultdict(int)
        self.get = self.registers.__getitem__  # what was written, with no side effect
        chip.peripherals[base >> PAGE_BITS] = self

    def read(self, offset: int) -> int:
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value

    def steady_until_us(self, offset: int) -> float:
        """Until when reading again gives the same, barring writes to it. It speeds polling."""
        return 0.0


class Chip:
    """Runs an image. Peripherals `schedule` their events and set their interrupt lines."""

    rcc: Peripheral

    def __init__(
        self, image: bytes, ram_bytes: int, now_us: float, *, is_m3: bool, quick: bool
    ) -> None:
        self.core = Core(image, ram_bytes, self.load, self.store, is_m3=is_m3, quick=quick)
        self.cpu, self.state, self.quick = self.core.cpu, self.core.state, quick
        self.core.map_registers(PERIPHERALS, 0x80000)
        self.core.map_registers(BIT_BAND, 0x1000000)
        self.core.map_registers(SYSTEM, 0x100000)
        self.state.now_us = now_us
        self.peripherals: dict[int, Peripheral] = {}
        state = self.state
        self.enabled, self.pending, self.priorities = state.enabled, state.pending, state.priorities
        self._lines = state.lines
        self.enabled[PEND_SV] = self.enabled[SYSTICK] = True
        self.priorities[HARD_FAULT] = -1
        self.halted = False  # by a cut in the power, a reset or a locked-up core
        self.wants_reset = False
        self.asleep_us = 0.0  # in all
        self.stalled_until_us = 0.0
        self._events: dict[Callable[[], None], float] = {}
        self._next_event_us = NEVER
        self._pausing = False
        self.cpu.reg_write(arm_const.UC_ARM_REG_SP, self.vector(0))
        state.resume_at = self.vector(1)

    @property
    def now_us(self) -> float:
        return self.state.now_us  # type: ignore[no-any-return]

    def core_mhz(self) -> float:
        raise NotImplementedError

    def clocks_changed(self) -> None:
        self.state.cycle_us = 1 / self.core_mhz()
        self._break_off()

    def vector(self, number: int) -> int:
        return int.from_bytes(self.cpu.mem_read(self.state.vectors + 4 * number, 4), "little")

    # Events and interrupt lines

    def schedule(self, event: Callable[[], None], at_us: float) -> None:
        """Has it called then, in place of any earlier plan for it."""
        if at_us == NEVER:
            if self._events.pop(event, None) is None:
                return
        else:
            self._events[event] = at_us
        self._next_event_us = min(self._events.values(), default=NEVER)
        if at_us < self.state.deadline_us:
            self.state.deadline_us = at_us

    def _fire_events(self) -> None:
        while self._next_event_us <= self.state.now_us:
            event = min(self._events, key=self._events.__getitem__)
            self.schedule(event, NEVER)
            event()

    def _break_off(self) -> None:
        """Stops the core before its next block."""
        self.state.deadline_us = -NEVER

    def pend(self, number: int) -> None:
        self.pending[number] = self.state.must_look = True

    def set_line(self, irq: int, high: bool) -> None:
        number = FIRST_IRQ + irq
        if high and not self._lines[number]:
            self.pend(number)
        self._lines[number] = high

    def stall(self, duration_us: float) -> None:
        """The core fetches nothing for a while, interrupts or not. Peripherals go on."""
        self.stalled_until_us = self.now_us + duration_us
        self._break_off()

    def halt(self, *, reset: bool = False) -> None:
        self.halted, self.wants_reset = True, reset
        self._break_off()

    def pause(self) -> None:
        """Ends the `run_until` that is under way."""
        self._pausing = True
        self._break_off()

    # The bus

    def _peripheral(self, address: int) -> Peripheral:
        peripheral = self.peripherals.get(address >> PAGE_BITS) or Peripheral(self, address)
        state = self.state
        state.now_us += peripheral.bus_cycles * state.cycle_us
        if state.now_us >= self._next_event_us:
            self._fire_events()
        return peripheral

    def load(self, address: int, size: int) -> int:
        if address >> 24 == BIT_BAND >> 24:
            word, bit = divmod((address - BIT_BAND) // 4, 32)
            return self.load(PERIPHERALS + 4 * word, 4) >> bit & 1
        peripheral, offset = self._peripheral(address), address & WORD_IN_PAGE
        shift, mask = 8 * (address & 3), (1 << 8 * size) - 1
        value = (peripheral.read(offset) >> shift) & mask
        if until_us := peripheral.steady_until_us(offset):
            self.core.hold_read(address, peripheral.bus_cycles, value, 0.0, until_us)
        return value

    def store(self, address: int, size: int, value: int) -> None:
        if address >> 24 == BIT_BAND >> 24:
            word, bit = divmod((address - BIT_BAND) // 4, 32)
            address = PERIPHERALS + 4 * word
            others = self.load(address, 4) & ~(1 << bit)
            size, value = 4, others | ((value & 1) << bit)
            self.core.release_reads()
        peripheral, offset = self._peripheral(address), address & WORD_IN_PAGE
        if size < 4:
            shift, mask = 8 * (address & 3), (1 << 8 * size) - 1
            value = (peripheral.get(offset) & ~(mask << shift)) | (value << shift)
        gate = peripheral.gate
        if not self.halted and (gate is None or self.rcc.get(gate.register) >> gate.bit & 1):
            peripheral.write(offset, value)

    # Running

    def execute(self) -> None:
        """Runs code and handlers up to the deadline, or until it sleeps."""
        if self.core.run() == LOCKED_UP:
            self.halt()

    def run_until(self, until_us: float) -> None:
        """Or until it is paused, or wants a reset."""
        state, self._pausing = self.state, False
        self.core.release_reads()  # a fault may have been injected meanwhile
        while True:
            self._fire_events()
            if state.now_us >= until_us or self._pausing or self.wants_reset:
                return
            state.deadline_us = next_us = min(self._next_event_us, until_us)
            if self.halted:
                state.now_us = next_us
            elif state.now_us < self.stalled_until_us:
                state.now_us = min(next_us, self.stalled_until_us)
            else:
                self.execute()
                if state.asleep and state.deadline_us > state.now_us:
                    self.asleep_us += state.deadline_us - state.now_us
                    state.now_us = state.deadline_us
