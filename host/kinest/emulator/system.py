"""The core's own registers: SysTick, the interrupt controller and the system control block."""

from kinest.emulator.chip import FIRST_IRQ, NEVER, PEND_SV, SYSTICK, Chip, Peripheral
from kinest.emulator.core import EXCEPTIONS

CONTROL, RELOAD, VALUE = 0x10, 0x14, 0x18
ENABLE, TICK_INTERRUPT, CORE_CLOCK, COUNT_FLAG = 1, 2, 4, 1 << 16
SET_ENABLE, CLEAR_ENABLE, SET_PENDING, CLEAR_PENDING = 0x100, 0x180, 0x200, 0x280
# Offsets from 0xE000EC00.
ICSR, VTOR, AIRCR, SHPR, STIR = 0x104, 0x108, 0x10C, 0x118, 0x300
PEND_SV_SET, RESET_REQUEST = 1 << 28, 0x05FA0004
PRIORITY_BITS = 0xF0  # an STM32 has four


class SysTick(Peripheral):
    """And the interrupt controller's enable and pending bits, which share its page."""

    def __init__(self, chip: Chip) -> None:
        super().__init__(chip, 0xE000E000)
        self.wraps_at_us = NEVER
        self._wrapped = False
        _Priorities(chip, 0xE000E400)
        _ControlBlock(chip, 0xE000EC00)

    def _count_us(self) -> float:
        return (1 if self.get(CONTROL) & CORE_CLOCK else 8) / self.chip.core_mhz()

    def _wrap(self) -> None:
        self._wrapped = True
        self.wraps_at_us += (self.get(RELOAD) + 1) * self._count_us()
        self.chip.schedule(self._wrap, self.wraps_at_us)
        if self.get(CONTROL) & TICK_INTERRUPT:
            self.chip.pend(SYSTICK)

    def read(self, offset: int) -> int:
        if offset == CONTROL:  # reading clears the flag
            wrapped, self._wrapped = self._wrapped, False
            return self.get(CONTROL) | (COUNT_FLAG if wrapped else 0)
        if offset == VALUE and self.wraps_at_us != NEVER:
            counts = int((self.wraps_at_us - self.chip.now_us) / self._count_us())
            return min(counts, self.get(RELOAD))
        if offset >= SET_ENABLE:
            chosen = self.chip.enabled if offset < SET_PENDING else self.chip.pending
            first = FIRST_IRQ + 8 * (offset & 0x7F)
            return sum(on << bit for bit, on in enumerate(chosen[first : first + 32]))
        return self.get(offset)

    def write(self, offset: int, value: int) -> None:
        chip = self.chip
        if offset >= SET_ENABLE:
            first = FIRST_IRQ + 8 * (offset & 0x7F)
            chosen = chip.enabled if offset < SET_PENDING else chip.pending
            for bit in range(min(value.bit_length(), EXCEPTIONS - first)):
                if value >> bit & 1:
                    chosen[first + bit] = offset & ~0x7F in (SET_ENABLE, SET_PENDING)
            chip.state.must_look = True
            return
        self.registers[offset] = value & ~COUNT_FLAG if offset == CONTROL else value & 0xFFFFFF
        if not self.get(CONTROL) & ENABLE:
            self.wraps_at_us = NEVER
        elif offset == VALUE or self.wraps_at_us == NEVER:
            self.wraps_at_us = chip.now_us + (self.get(RELOAD) + 1) * self._count_us()
        chip.schedule(self._wrap, self.wraps_at_us)


def _set_priorities(chip: Chip, first: int, word: int) -> None:
    for k, priority in enumerate(word.to_bytes(4, "little")):
        if first + k < EXCEPTIONS:
            chip.priorities[first + k] = priority & PRIORITY_BITS


class _Priorities(Peripheral):
    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value
        _set_priorities(self.chip, FIRST_IRQ + offset, value)


class _ControlBlock(Peripheral):
    def write(self, offset: int, value: int) -> None:
        if offset == ICSR:
            if value & PEND_SV_SET:
                self.chip.pend(PEND_SV)
            return
        self.registers[offset] = value
        if offset == VTOR:
            self.chip.state.vectors = value
        elif offset == AIRCR and value & ~0x700 == RESET_REQUEST:
            self.chip.halt(reset=True)
        elif SHPR <= offset < SHPR + 12:
            _set_priorities(self.chip, 4 + offset - SHPR, value)
        elif offset == STIR:
            self.chip.pend(FIRST_IRQ + (value & 0x1FF) % (EXCEPTIONS - FIRST_IRQ))
