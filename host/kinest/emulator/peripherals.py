"""Timers, the watchdog and the pins, which both chips have."""

import math
from collections.abc import Callable

from kinest.emulator.chip import NEVER, Chip, Gate, Peripheral

CR1, DIER, SR, EGR, CCMR1, CCER, CNT, PSC, ARR, CCR1 = 0, 12, 16, 20, 24, 32, 36, 40, 44, 52
ENABLE, QUIET_UPDATE, ONE_PULSE = 1, 4, 8
UPDATE, COMPARE = 1, 2  # flags, and their interrupts
HIGH_AFTER_COMPARE = 7  # PWM mode 2


def bus_divider(code: int) -> int:
    """What the three bits of a bus's prescaler stand for: 1 up to code 3, then 2, 4, 8 and 16."""
    return 2 << (code - 4) if code >= 4 else 1


class Timer(Peripheral):
    """Counts up, with an update flag, channel 1's compare flag, and one-pulse outputs."""

    def __init__(
        self,
        chip: Chip,
        base: int,
        gate: Gate,
        irq: int,
        clock_mhz: Callable[[], float],
        bits: int = 16,
    ) -> None:
        super().__init__(chip, base, gate)
        self._irq, self._clock_mhz, self._mask = irq, clock_mhz, (1 << bits) - 1
        self.registers[ARR] = self._mask
        self.on_pulse: Callable[[int, float], None] = lambda channel, width_us: None
        self._divider = 1
        self._count, self._since_us, self._per_us = 0.0, 0.0, 0.0
        self._compare_at_us = self._update_at_us = NEVER
        self._frozen = self._count_is_held = False

    def freeze(self) -> None:
        """A fault: it stops counting, for good."""
        self._frozen = True
        self._restart(self._position())

    def _position(self) -> float:
        return self._count + (self.chip.now_us - self._since_us) * self._per_us

    def _restart(self, count: float, since_us: float | None = None) -> None:
        self._count, self._since_us = count, self.chip.now_us if since_us is None else since_us
        running = self.get(CR1) & ENABLE and not self._frozen
        self._per_us = self._clock_mhz() / self._divider if running else 0.0
        self._compare_at_us = self._update_at_us = NEVER
        if running:
            self._update_at_us = self._since_us + (self.get(ARR) + 1 - count) / self._per_us
            if self.get(CCR1) > count or count == 0:
                self._compare_at_us = self._since_us + (self.get(CCR1) - count) / self._per_us
        self._plan()

    def _catch_up(self) -> None:
        now_us = self.chip.now_us
        while now_us >= min(self._compare_at_us, self._update_at_us):
            if self._compare_at_us < self._update_at_us:
                self.registers[SR] = self.get(SR) | COMPARE
                self._compare_at_us = NEVER
                continue
            self.registers[SR] = self.get(SR) | UPDATE
            self._divider = self.get(PSC) + 1  # the prescaler loads only on an update
            if self.get(CR1) & ONE_PULSE:
                self.registers[CR1] &= ~ENABLE
            self._restart(0, self._update_at_us)

    def _plan(self) -> None:
        if not (enabled := self.get(DIER)):
            self.chip.set_line(self._irq, False)
            return
        self.chip.set_line(self._irq, bool(self.get(SR) & enabled))
        compare_us = self._compare_at_us if enabled & COMPARE else NEVER
        self.chip.schedule(self._wake, min(compare_us, self._update_at_us))

    def _wake(self) -> None:
        self._catch_up()
        self._plan()

    def read(self, offset: int) -> int:
        self._catch_up()
        if offset != CNT:
            return self.get(offset)
        count = self._position() + 1e-6
        if self._per_us:
            until_us = self._update_at_us - 1e-3
            self.chip.core.hold_read(
                self.base + CNT, self.bus_cycles, count, self._per_us, until_us
            )
            self._count_is_held = True
        return math.floor(count)

    def steady_until_us(self, offset: int) -> float:
        return min(self._compare_at_us, self._update_at_us) if offset in (SR, CR1) else 0.0

    def write(self, offset: int, value: int) -> None:
        self._catch_up()
        if offset == SR:
            self.registers[SR] = self.get(SR) & value
            self._plan()
            return
        count, was_running = self._position(), self.get(CR1) & ENABLE
        if self._count_is_held and offset != CCR1:
            self._count_is_held = False
            self.chip.core.release_reads()
        if offset == EGR and value & UPDATE:
            count, self._divider = 0, self.get(PSC) + 1
            if not self.get(CR1) & QUIET_UPDATE:
                self.registers[SR] = self.get(SR) | UPDATE
        elif offset == CNT:
            count = value & self._mask
        else:
            self.registers[offset] = value & self._mask
        self._restart(count)
        if offset == CR1 and value & ONE_PULSE and self._per_us and not was_running:
            self._start_pulses()

    def _start_pulses(self) -> None:
        for k in range(4):
            word, half = divmod(k, 2)  # a mode register serves two channels
            mode = (self.get(CCMR1 + 4 * word) >> (8 * half + 4)) & 7
            if mode == HIGH_AFTER_COMPARE and self.get(CCER) >> 4 * k & 1:
                self.on_pulse(k + 1, (self.get(ARR) + 1 - self.get(CCR1 + 4 * k)) / self._per_us)


KEY, PRESCALER, RELOAD, BUSY = 0, 4, 8, 12
START, UNLOCK, FEED = 0xCCCC, 0x5555, 0xAAAA
UPDATE_PERIODS = 5


class Watchdog(Peripheral):
    """A new prescaler or reload value takes five prescaled periods to reach its counter."""

    def __init__(self, chip: Chip, clock_hz: float) -> None:
        super().__init__(chip, 0x40003000)
        self._clock_hz = clock_hz
        self.registers[RELOAD] = 0xFFF
        self._coming: dict[int, tuple[float, int]] = {}
        self._running = self._unlocked = False
        self.has_bitten = False

    def _count_us(self, prescaler: int) -> float:
        return 1e6 * (4 << min(prescaler, 6)) / self._clock_hz

    def _settle(self) -> None:
        for offset, (at_us, value) in list(self._coming.items()):
            if self.chip.now_us >= at_us:
                self.registers[offset] = value
                del self._coming[offset]

    def _bite(self) -> None:
        self.has_bitten = True
        self.chip.halt(reset=True)

    def read(self, offset: int) -> int:
        self._settle()
        if offset == BUSY:
            return (PRESCALER in self._coming) | (RELOAD in self._coming) << 1
        return self.get(offset)

    def steady_until_us(self, offset: int) -> float:
        return min((at_us for at_us, _ in self._coming.values()), default=NEVER)

    def write(self, offset: int, value: int) -> None:
        self._settle()
        if offset == KEY:
            self._running |= value == START
            self._unlocked = value == UNLOCK
            if self._running and value in (START, FEED):
                period_us = self._count_us(self.get(PRESCALER)) * (self.get(RELOAD) + 1)
                self.chip.schedule(self._bite, self.chip.now_us + period_us)
        elif self._unlocked and offset not in self._coming:
            _, coming_prescaler = self._coming.get(PRESCALER, (NEVER, 0))
            new = value if offset == PRESCALER else coming_prescaler
            delay_us = UPDATE_PERIODS * self._count_us(max(new, self.get(PRESCALER)))
            self._coming[offset] = (self.chip.now_us + delay_us, value & 0xFFF)


class Port(Peripheral):
    """GPIO. `latch` has the levels that its outputs drive; `inputs` gives the pins' levels."""

    def __init__(self, chip: Chip, base: int, gate: Gate, input_at: int) -> None:
        super().__init__(chip, base, gate)
        self._input_at, self._output_at, self._set_reset_at = input_at, input_at + 4, input_at + 8
        self.latch = 0
        self.on_change: Callable[[], None] = lambda: None
        self.on_setup: Callable[[], None] = lambda: None
        self.inputs: Callable[[], int] = lambda: 0

    def read(self, offset: int) -> int:
        if offset == self._input_at:
            return self.inputs()
        return self.latch if offset == self._output_at else self.get(offset)

    def steady_until_us(self, offset: int) -> float:
        return NEVER  # whatever changes an input releases the reads

    def write(self, offset: int, value: int) -> None:
        if offset in (self._set_reset_at, self._output_at):
            kept = self.latch & ~(value >> 16) if offset == self._set_reset_at else 0
            latch = kept | value & 0xFFFF
            if latch == self.latch:
                return
            self.latch = latch
        else:
            self.registers[offset] = value
            self.on_setup()
        self.on_change()


class Adc(Peripheral):
    """One conversion at a time. `sample` gives a channel's counts."""

    STATUS, CONTROL, SEQUENCE, DATA, DONE = 0x00, 0x08, 0x34, 0x4C, 2
    CALIBRATE = 4

    def __init__(
        self, chip: Chip, base: int, gate: Gate, start_bits: int, conversion_us: float
    ) -> None:
        """`start_bits` must all be set for a conversion; the highest is the trigger itself."""
        super().__init__(chip, base, gate)
        self._start_bits, self._conversion_us = start_bits, conversion_us
        self._done_at_us = NEVER
        self.sample: Callable[[int], int] = lambda channel: 0
        self.stuck = False

    def read(self, offset: int) -> int:
        if offset == self.STATUS:
            return self.DONE if self.chip.now_us >= self._done_at_us else 0
        if offset == self.DATA:
            self._done_at_us = NEVER
        return self.get(offset)

    def steady_until_us(self, offset: int) -> float:
        converting = offset == self.STATUS and self.chip.now_us < self._done_at_us
        return self._done_at_us if converting else 0.0

    def write(self, offset: int, value: int) -> None:
        if offset == self.CONTROL:
            asked = value & self._start_bits == self._start_bits
            if asked and self.get(self.CONTROL) & 1 and not self.stuck:
                self.registers[self.DATA] = self.sample(self.get(self.SEQUENCE) & 31)
                self._done_at_us = self.chip.now_us + self._conversion_us
            trigger = 1 << (self._start_bits.bit_length() - 1)
            value &= ~(trigger | self.CALIBRATE)
        self.registers[offset] = value
