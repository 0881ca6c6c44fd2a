"""The calibration in the C armrest's two flash slots, where it takes none of the heap."""

import struct

import tracker as link
from machine import mem32
from uctypes import bytearray_at

SLOTS, FIRST_SECTOR = (0x080C0000, 0x080E0000), 10
FORMAT, HEADER_BYTES = 1, 24
ACR, KEYR, SR, CR = 0x40023C00, 0x40023C04, 0x40023C0C, 0x40023C10
PROGRAM, ERASE, START, LOCK = 0x201, 0x202, 1 << 16, 1 << 31  # both by words
ERRORS, BUSY, CACHE_ON, CACHE_RESET = 0xF2, 1 << 16, 1 << 10, 1 << 12


def image(slot: int, size: int) -> bytearray:
    return bytearray_at(SLOTS[slot] + HEADER_BYTES, min(size, link.IMAGE_BYTES))


def header(sequence: int, size: int, crc: int) -> bytes:
    fields = struct.pack("<5I", FORMAT, sequence, size, crc, 0)
    return fields + struct.pack("<I", link.crc(fields))


def current() -> tuple[int, int, int, int]:
    """Sequence, slot, size and CRC of the newest whole slot. The sequence is 0 if there is none."""
    best = (0, 1, 0, 0)
    for slot, address in enumerate(SLOTS):
        found = bytes(bytearray_at(address, HEADER_BYTES))
        sequence, size, crc = struct.unpack_from("<3I", found, 4)
        if found == header(sequence, size, crc) and link.crc(image(slot, size)) == crc:
            best = max(best, (sequence, slot, size, crc))
    return best


def unlock(control: int) -> None:
    mem32[KEYR] = 0x45670123
    mem32[KEYR] = 0xCDEF89AB
    mem32[SR] = ERRORS
    mem32[CR] = control


def check() -> None:
    """The processor runs from this flash, so it has stalled for most of the wait already."""
    for _ in range(1_000_000):
        if not mem32[SR] & BUSY:
            break
    if mem32[SR] & (ERRORS | BUSY):
        raise OSError("flash error")


def erase(slot: int) -> None:
    unlock(ERASE | FIRST_SECTOR + slot << 3)
    try:
        mem32[CR] |= START
        check()
    finally:
        mem32[CR] = LOCK
    access = mem32[ACR]  # an erase leaves the data cache stale
    for value in (access & ~CACHE_ON, access & ~CACHE_ON | CACHE_RESET, access & ~CACHE_ON, access):
        mem32[ACR] = value


def write(slot: int, offset: int, data: bytes | memoryview) -> None:
    unlock(PROGRAM)
    try:
        for at in range(0, len(data), 4):
            mem32[SLOTS[slot] + offset + at] = struct.unpack_from("<i", data, at)[0]
            check()
    finally:
        mem32[CR] = LOCK
