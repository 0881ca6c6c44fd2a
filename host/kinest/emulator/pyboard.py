"""A pyboard that runs MicroPython's own firmware, with a program on its file system."""

import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from kinest.boards.images import FLASH_START
from kinest.emulator.chip import Peripheral
from kinest.emulator.f405 import F405
from kinest.emulator.flash import SLOTS
from kinest.emulator.parts import Parts
from kinest.emulator.usb import Usb
from kinest.errors import InputError, require

FILES_AT, FILES_BYTES = 0x4000, 112 * 1024  # sectors 1 to 4
DFU_PREFIX_BYTES, DFU_TARGET_BYTES = 11, 274
ARMV7EMSP = 7  # in a native module's header

# Runs in MicroPython's Unix port, whose littlefs is the board's.
MAKE_FILE_SYSTEM = """
import os, sys, vfs
class Disk:
    data = bytearray(b"\\xff" * int(sys.argv[1]))
    def readblocks(self, n, buffer, at=0):
        buffer[:] = self.data[512 * n + at : 512 * n + at + len(buffer)]
    def writeblocks(self, n, buffer, at=0):
        self.data[512 * n + at : 512 * n + at + len(buffer)] = buffer
    def ioctl(self, request, argument):
        return {4: len(self.data) // 512, 5: 512}.get(request, 0)
vfs.VfsLfs2.mkfs(Disk())
files = vfs.VfsLfs2(Disk())
for path in sys.argv[3:]:
    with files.open(path.split("/")[-1], "wb") as copy:
        copy.write(open(path, "rb").read())
with open(sys.argv[2], "wb") as image:
    image.write(Disk.data)
"""


def _unpacked(dfu: bytes) -> bytearray:
    """The flash that a DfuSe file describes, up to the calibration's slots."""
    flash, at = bytearray(b"\xff" * (SLOTS - FLASH_START)), DFU_PREFIX_BYTES + DFU_TARGET_BYTES
    if not dfu.startswith(b"DfuSe") or len(dfu) < at:
        raise InputError("MicroPython's firmware should be a .dfu file for PYBV11")
    for _ in range(int.from_bytes(dfu[at - 4 : at], "little")):
        address, size = struct.unpack("<2I", dfu[at : at + 8].ljust(8, b"\0"))
        part, start = dfu[at + 8 : at + 8 + size], address - FLASH_START
        if len(part) != size or not 0 <= start <= len(flash) - size:
            raise InputError("the firmware is cut short, or reaches into the calibration's sectors")
        flash[start : start + size] = part
        at += 8 + size
    return flash


def _file_system(folder: Path) -> bytes:
    require("micropython", "micropython_unix")
    module = folder / "tracker.mpy"
    if not module.is_file() or module.read_bytes()[2:3] != bytes([ARMV7EMSP << 2 | 3]):
        raise InputError(f"{module}: a pyboard needs it generated with --arch armv7emsp")
    paths = [str(path) for path in sorted(folder.iterdir()) if path.suffix in (".py", ".mpy")]
    with tempfile.TemporaryDirectory() as scratch:
        script, image = Path(scratch, "make.py"), Path(scratch, "image")
        script.write_text(MAKE_FILE_SYSTEM, encoding="utf-8")
        command = [sys.executable, "-m", "micropython_unix", str(script), str(FILES_BYTES)]
        subprocess.run([*command, str(image), *paths], capture_output=True, check=False)
        if not image.is_file():
            raise InputError(f"{folder}: its files do not fit the pyboard's 112 KB")
        return image.read_bytes()


def with_files(dfu: bytes, folder: Path) -> bytes:
    """The flash of a pyboard with this firmware, and the folder's scripts and modules."""
    flash = _unpacked(dfu)
    flash[FILES_AT : FILES_AT + FILES_BYTES] = _file_system(folder)
    return bytes(flash)


class _AlwaysReady(Peripheral):
    """Plain registers, of which one always has some bits set."""

    def __init__(self, chip: F405, base: int, offset: int, bits: int) -> None:
        super().__init__(chip, base)
        self._offset, self._bits = offset, bits

    def read(self, offset: int) -> int:
        return self.get(offset) | (self._bits if offset == self._offset else 0)


class Pyboard(F405):
    def __init__(
        self, image: bytes, slots: bytearray, parts: Parts, now_us: float, *, quick: bool
    ) -> None:
        super().__init__(image, slots, parts, now_us, quick=quick)
        self.cpu.mem_map(0x10000000, 0x10000)  # core-coupled RAM
        self.cpu.mem_map(0x1FFF7000, 0x1000)  # the unique number and factory calibration
        self.core.map_registers(0x50060000, 0x1000)
        _AlwaysReady(self, 0x50060800, 0x04, 1)  # random numbers
        _AlwaysReady(self, 0x40007000, 0x04, 1 << 14)  # the voltage regulator
        _AlwaysReady(self, 0x40002800, 0x0C, 0x67)  # the real-time clock
        self._usb = Usb(self)

    def plug_usb(self, to_host: Callable[[int, float], None]) -> None:
        self._usb.to_host = to_host
        self._usb.plug()

    def write_usb(self, data: bytes) -> None:
        self._usb.from_host += data
