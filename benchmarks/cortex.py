"""Cross-compiles C for a Cortex-M core and calls its functions in the Unicorn emulator."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from numpy.typing import ArrayLike
from unicorn import arm_const

from kinest.arrays import Floats
from kinest_models.compiler.arithmetic import split

GCC = "arm-none-eabi-gcc"
CORES = {
    "M0": (["-mcpu=cortex-m0"], arm_const.UC_CPU_ARM_CORTEX_M0),
    "M0+": (["-mcpu=cortex-m0plus"], arm_const.UC_CPU_ARM_CORTEX_M0),
    "M3": (["-mcpu=cortex-m3"], arm_const.UC_CPU_ARM_CORTEX_M3),
    "M4": (["-mcpu=cortex-m4"], arm_const.UC_CPU_ARM_CORTEX_M4),
    "M4F": (
        ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"],
        arm_const.UC_CPU_ARM_CORTEX_M4,
    ),
}
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Werror"]
RAM, SIZE, STACK, RETURN = 0x20000000, 1 << 20, 1 << 15, 0x100


@cache
def gcc_version() -> str | None:
    if shutil.which(GCC) is None:
        return None
    return subprocess.check_output([GCC, "-dumpversion"], text=True).strip()


def cross_compile(
    files: Mapping[str, str],
    source: str,
    entries: Sequence[str],
    core: str,
    flags: Sequence[str] = ("-O2",),
    libraries: Sequence[str] = (),
) -> bytes:
    """An ELF with the entries and what they need. Only the named libraries can be linked."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in files.items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        command = [GCC, "-mthumb", "-std=c99", *CORES[core][0], *WARNINGS, *flags, source]
        command += ["-ffunction-sections", "-fdata-sections", "-nostdlib", "-Wl,--gc-sections"]
        command += [f"-Wl,-e,{entries[0]}", *(f"-Wl,-u,{name}" for name in entries), *libraries]
        subprocess.run([*command, "-o", "out.elf"], cwd=scratch, check=True)
        return Path(scratch, "out.elf").read_bytes()


def pack(values: ArrayLike, fixed: bool) -> bytes:
    """As kin_fixed, or as float."""
    flat = np.ravel(values).astype(float)
    if not fixed:
        return flat.astype("<f4").tobytes()
    pairs = [(0, -0x1000001) if np.isnan(value) else split(value) for value in flat.tolist()]
    return np.array(pairs, "<i4").tobytes()


def unpack(data: bytes, fixed: bool) -> Floats:
    if not fixed:
        return np.frombuffer(data, "<f4").astype(float)
    words = np.frombuffer(data, "<i4")
    return np.asarray(np.ldexp(words[::2].astype(float), words[1::2]))


def instruction_cycles(first: int, second: int) -> int:
    """From an instruction's halfwords: the Cortex-M3's counts, which serve for the M0+ too.

    Memory has no wait states, and no load overlaps another. A jump costs more; see Counter.
    """
    if first < 0xE800:
        if first & 0xF600 == 0xB400 or first >> 12 == 0xC:  # PUSH, POP, STM, LDM
            return 1 + (first & (0x1FF if first >> 12 == 0xB else 0xFF)).bit_count()
        return 2 if 0x4800 <= first < 0xA000 else 1  # a load or a store
    if first & 0xFE40 == 0xE800:  # STM, LDM
        return 1 + second.bit_count()
    if first & 0xFE40 == 0xE840:  # STRD, LDRD
        return 3
    if first & 0xFF80 == 0xFB80:  # a division or a long multiplication
        return 7 if first & 0x50 == 0x10 else 4
    return 2 if first & 0xFE00 == 0xF800 else 1


class Counter:
    """Adds up the instructions that a Unicorn core executes, and an estimate of their cycles."""

    def __init__(self, cpu: Any, refill_cycles: int) -> None:
        self.instructions = self.cycles = 0
        self._refill_cycles, self._next = refill_cycles, 0
        self._costs: dict[tuple[int, int], tuple[int, int]] = {}
        cpu.hook_add(unicorn.UC_HOOK_BLOCK, self._count)

    def _count(self, cpu: Any, address: int, size: int, _: object) -> None:
        if (address, size) not in self._costs:
            halfwords = np.frombuffer(cpu.mem_read(address, size + 2), "<u2").tolist()
            at = count = cycles = 0
            while 2 * at < size:
                count, cycles = count + 1, cycles + instruction_cycles(*halfwords[at : at + 2])
                at += 2 if halfwords[at] >= 0xE800 else 1
            self._costs[address, size] = count, cycles
        count, cycles = self._costs[address, size]
        self.instructions += count
        self.cycles += cycles + (self._refill_cycles if address != self._next else 0)
        self._next = address + size


class Core:
    """An emulated core. With `counting`, `instructions` adds up what it executes."""

    def __init__(self, image: bytes, core: str, *, counting: bool = False) -> None:
        emulator: Any = unicorn
        self._cpu = cpu = emulator.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        cpu.ctl_set_cpu_model(CORES[core][1])
        cpu.mem_map(0, SIZE)
        cpu.mem_map(RAM, SIZE)
        elf: Any = ELFFile(io.BytesIO(image))
        loaded = [s for s in elf.iter_sections() if s["sh_flags"] & 2]
        for section in loaded:
            cpu.mem_write(section["sh_addr"], section.data())
        self.flash_bytes = sum(s["sh_size"] for s in loaded)
        self.global_bytes = sum(s["sh_size"] for s in loaded if s.name in (".data", ".bss"))
        self._symbols = {
            s.name: s["st_value"] for s in elf.get_section_by_name(".symtab").iter_symbols()
        }
        cpu.mem_write(RAM, b"\xa5" * STACK)
        self._free = RAM + STACK
        self._counter = Counter(cpu, refill_cycles=1 if core == "M0+" else 2) if counting else None

    @property
    def instructions(self) -> int:
        return self._counter.instructions if self._counter else 0

    @property
    def cycles(self) -> int:
        return self._counter.cycles if self._counter else 0

    def put(self, data: bytes) -> int:
        """Stores the bytes, and returns their address."""
        address, self._free = self._free, self._free + (len(data) + 7) // 8 * 8
        self._cpu.mem_write(address, data)
        return address

    def write(self, address: int, data: bytes) -> None:
        self._cpu.mem_write(address, data)

    def get(self, address: int, size: int) -> bytes:
        return bytes(self._cpu.mem_read(address, size))

    def call(self, name: str, *arguments: int) -> int:
        for i, argument in enumerate(arguments):
            self._cpu.reg_write(arm_const.UC_ARM_REG_R0 + i, argument)
        self._cpu.reg_write(arm_const.UC_ARM_REG_SP, RAM + STACK)
        self._cpu.reg_write(arm_const.UC_ARM_REG_LR, RETURN | 1)
        self._cpu.emu_start(self._symbols[name], RETURN)
        return int(self._cpu.reg_read(arm_const.UC_ARM_REG_R0))

    @property
    def stack_bytes(self) -> int:
        """The deepest that the stack has been."""
        return len(self.get(RAM, STACK).lstrip(b"\xa5"))
