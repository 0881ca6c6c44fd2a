"""The STM32F405's flash controller."""

import ctypes

from kinest.boards.images import FLASH_START
from kinest.emulator.chip import NEVER, Chip, Peripheral

SLOTS, SLOT_BYTES, FIRST_SECTOR = 0x080C0000, 0x20000, 10
ERASE_US, WRITE_US = 2e6, 16  # the slowest erase, and a typical write
ACCESS, KEY, STATUS, CONTROL = 0x00, 0x04, 0x0C, 0x10
KEYS = (0x45670123, 0xCDEF89AB)
LOCK, BUSY, SEQUENCE_ERROR = 1 << 31, 1 << 16, 0x80
PROGRAM_WORDS, START_ERASE = 0x201, 0x10002
PROGRAM_BITS = 0x301  # whether to program, and how many bytes at a time
TORN_BITS = 0x5A5A0F0F  # those that never make it, if the power fails during a write
CODE_CACHE, DATA_CACHE = 1 << 9, 1 << 10
CODE_LINES, DATA_LINES = 64, 8  # in the accelerator's caches


class Flash(Peripheral):
    """It erases and writes the two slots. The power fails during the operation `cut_at`."""

    def __init__(self, chip: Chip, content: bytearray) -> None:
        super().__init__(chip, 0x40023C00)
        self.content, self.operations, self.cut_at = content, 0, -1
        self.registers[CONTROL], self._key = LOCK, 0
        self._written: int | None = None
        self._erasing = 0
        self._show(0, len(content))
        self._is_writable = False

    def _show(self, start: int, size: int) -> None:
        mirror = ctypes.addressof(self.chip.core.flash) + SLOTS - FLASH_START
        ctypes.memmove(mirror + start, bytes(self.content[start : start + size]), size)

    def _survives(self) -> bool:
        self.operations += 1
        if self.operations - 1 == self.cut_at:
            self.chip.halt()
        return not self.chip.halted

    def _on_write(
        self, cpu: object, access: int, address: int, size: int, value: int, data: object
    ) -> None:
        self.program(address, size, value & 0xFFFFFFFF)

    def program(self, address: int, size: int, value: int) -> None:
        at = self._written = address - SLOTS
        if self.get(CONTROL) & (LOCK | PROGRAM_BITS) != PROGRAM_WORDS or size != 4:
            self.registers[STATUS] = SEQUENCE_ERROR
        elif not self.chip.halted:
            if not self._survives():
                value |= TORN_BITS
            word = int.from_bytes(self.content[at : at + 4], "little") & value
            self.content[at : at + 4] = word.to_bytes(4, "little")
            self.chip.state.now_us += WRITE_US

    def read(self, offset: int) -> int:
        if self._written is not None:  # flash can only clear bits, unlike the RAM that mirrors it
            self._show(self._written, 4)
            self._written = None
        erasing = offset == STATUS and self.chip.now_us < self.chip.stalled_until_us
        return self.get(offset) | (BUSY if erasing else 0)

    def _erase(self, sector: int) -> None:
        """The core stalls, as it runs from this flash. Until the end, only some cells are clear."""
        start = self._erasing = (sector - FIRST_SECTOR) * SLOT_BYTES
        if start not in (0, SLOT_BYTES):
            raise RuntimeError("the firmware erased a sector that is not a slot")
        self.content[start : start + SLOT_BYTES : 4] = b"\xff" * (SLOT_BYTES // 4)
        self.chip.stall(ERASE_US)
        end_us = self.chip.stalled_until_us if self._survives() else NEVER
        self.chip.schedule(self._end_erase, end_us)

    def _end_erase(self) -> None:
        if not self._is_writable:  # until the first erase, a write is a processor fault
            self.chip.core.allow_writes(SLOTS, len(self.content), self._on_write)
            self._is_writable = True
        self.content[self._erasing : self._erasing + SLOT_BYTES] = b"\xff" * SLOT_BYTES
        self._show(self._erasing, SLOT_BYTES)

    def write(self, offset: int, value: int) -> None:
        if offset == ACCESS:
            self.registers[ACCESS], state = value, self.chip.state
            state.wait_states, state.prefetches = value & 7, value >> 8 & 1
            state.code_lines = CODE_LINES if value & CODE_CACHE else 0
            state.data_lines = DATA_LINES if value & DATA_CACHE else 0
        elif offset == KEY:
            if (self._key, value) == KEYS:
                self.registers[CONTROL] &= ~LOCK
            self._key = value
        elif offset == STATUS:
            self.registers[STATUS] = self.get(STATUS) & ~value
        elif offset != CONTROL or not self.get(CONTROL) & LOCK:
            self.registers[offset] = value
            if offset == CONTROL and value & START_ERASE == START_ERASE:
                self.registers[CONTROL] &= ~BUSY
                self._erase(value >> 3 & 15)
