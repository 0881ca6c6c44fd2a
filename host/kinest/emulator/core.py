"""A Cortex-M core in Unicorn, with its exceptions, whose instructions take time. See core.c."""

import ctypes
import math
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_double, c_int, c_int16, c_uint8, c_uint32, c_uint64, c_void_p
from functools import cache, partial
from typing import Any

import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import uclib

from kinest.boards.images import FLASH_START, cached_build, package_texts
from kinest.filters.build import host_compiler

RAM, FLASH_BYTES = 0x20000000, 1 << 20
RETURN = 0x100  # where a handler returns to
LOOP = b"\xfe\xe7"  # an instruction that branches to itself
EXCEPTIONS, MOST_NESTED, MOST_POSTED = 128, 18, 64
RETURNED, LOCKED_UP = -2, -3  # from `run`

_FUNCTIONS = ("emu_start", "emu_stop", "reg_read", "reg_write", "context_save", "context_restore")
_REGISTERS = ("PC", "SP", "LR", "EPSR", "PRIMASK", "BASEPRI")
_Read = CFUNCTYPE(c_uint32, c_uint32, c_uint32)
_Write = CFUNCTYPE(None, c_uint32, c_uint32, c_uint32)
_Send = CFUNCTYPE(None, c_uint32)


class State(ctypes.Structure):
    """The struct `core` of machine.h."""

    _fields_ = (
        *((name, c_double) for name in ("now_us", "deadline_us", "cycle_us")),
        *((name, c_uint32) for name in ("resume_at", "vectors", "asleep", "must_look")),
        *((name, c_uint32) for name in ("handlers_in_python", "skips_polling", "is_m3")),
        *((name, c_uint32) for name in ("wait_states", "prefetches", "code_lines", "data_lines")),
        *((name, c_uint32) for name in ("ram_bytes", "post_address", "post_room", "post_clears")),
        ("posted", c_uint8 * MOST_POSTED),
        *(
            (name, c_uint8 * EXCEPTIONS)
            for name in ("enabled", "pending", "lines", "takes_no_time")
        ),
        ("priorities", c_int16 * EXCEPTIONS),
        ("flash", c_void_p),
        ("ram", c_void_p),
        ("read", _Read),
        ("write", _Write),
        ("send_posted", _Send),
        ("engine", c_void_p),
        ("functions", c_void_p * len(_FUNCTIONS)),
        ("contexts", c_void_p * MOST_NESTED),
        ("register_numbers", c_int * len(_REGISTERS)),
    )


class _Window(ctypes.Structure):
    _fields_ = (("owner", c_void_p), ("start", c_uint32))


@cache
def _library() -> Any:
    command = [*host_compiler(), "-O2", "-shared", "-fPIC", "core.c", "-o", "out.so"]
    with cached_build(package_texts("kinest.emulator"), [command], "out.so") as path:
        library = ctypes.PyDLL(str(path))  # it calls back too often to let go of the lock
    library.hold_read.argtypes = [c_void_p, c_uint32, c_uint32, c_double, c_double, c_double]
    return library


def _address(thing: Any) -> c_void_p:
    return ctypes.cast(thing, c_void_p)


class Core:
    """The emulator with its flash and RAM. `read` and `write` serve the ranges of registers.

    If it is `quick`, reading data from flash is free, and a loop that polls a register is taken
    straight to the moment at which that changes.

    Attributes:
        hold_read: takes an address, its bus cycles, a value, its rate per microsecond and a time.
            Reads then give that without calling `read`, until that time, a write to the same
            peripheral (unless it has a rate) or `release_reads`.
        look: takes any interrupt that is due, or returns its number if Python handles them.
    """

    def __init__(
        self,
        image: bytes,
        ram_bytes: int,
        read: Callable[[int, int], int],
        write: Callable[[int, int, int], None],
        *,
        is_m3: bool,
        quick: bool,
    ) -> None:
        emulator: Any = unicorn
        self.cpu = cpu = emulator.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        cpu.ctl_set_cpu_model(
            arm_const.UC_CPU_ARM_CORTEX_M3 if is_m3 else arm_const.UC_CPU_ARM_CORTEX_M4
        )
        self.flash = ctypes.create_string_buffer(image.ljust(FLASH_BYTES, b"\xff"), FLASH_BYTES)
        # RAM holds rubbish at power-up.
        self.ram = ctypes.create_string_buffer(b"\xa5" * ram_bytes, ram_bytes)
        cpu.mem_map(0, 0x1000, unicorn.UC_PROT_EXEC)
        cpu.mem_write(RETURN, LOOP)
        read_only = unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC
        cpu.mem_map_ptr(FLASH_START, FLASH_BYTES, read_only, _address(self.flash))
        cpu.mem_map_ptr(RAM, ram_bytes, unicorn.UC_PROT_ALL, _address(self.ram))

        library = _library()
        self._machine = machine = ctypes.create_string_buffer(library.machine_bytes())
        self.hold_read = partial(library.hold_read, ctypes.addressof(machine))
        self.release_reads = partial(library.release_reads, machine)
        self.look, self._run = partial(library.look, machine), partial(library.run, machine)
        self.on_posted: Callable[[bytes], None] = lambda data: None
        self._windows: list[_Window] = []
        self._error: BaseException | None = None

        self.state: Any = State.from_buffer(machine)
        state = self.state
        state.is_m3, state.skips_polling, state.vectors = is_m3, quick, FLASH_START
        state.flash, state.ram, state.ram_bytes = (
            _address(self.flash),
            _address(self.ram),
            ram_bytes,
        )
        state.read, state.write = _Read(self._guarded(read)), _Write(self._guarded(write))
        state.send_posted = _Send(self._guarded(self._send_posted))
        self._lend_unicorn()
        library.start(machine)
        self._hook(unicorn.UC_HOOK_BLOCK, library.on_block, 1, 0)
        if not quick:
            self._hook_flash(unicorn.UC_HOOK_MEM_READ)

    def _hook_flash(self, access: int) -> None:
        self._hook(access, _library().on_flash_data, FLASH_START, FLASH_START + FLASH_BYTES - 1)

    def allow_writes(self, start: int, size: int, on_write: Callable[..., None]) -> None:
        """To some flash. A hook on memory slows every access, so this waits until it is needed."""
        self.cpu.mem_protect(start, size, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
        self._hook_flash(unicorn.UC_HOOK_MEM_WRITE)
        self.cpu.hook_add(
            unicorn.UC_HOOK_MEM_WRITE, self._guarded(on_write), None, start, start + size - 1
        )
        self.cpu.ctl_flush_tb()

    def _lend_unicorn(self) -> None:
        state = self.state
        self._contexts = [self.cpu.context_save() for _ in range(MOST_NESTED)]
        state.engine = self.cpu._uch
        state.functions[:] = [_address(getattr(uclib, f"uc_{name}")) for name in _FUNCTIONS]
        state.contexts[:] = [saved.context for saved in self._contexts]
        state.register_numbers[:] = [getattr(arm_const, f"UC_ARM_REG_{n}") for n in _REGISTERS]

    def _guarded(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """An exception cannot pass through C, so `run` raises it afterwards."""

        def guarded(*arguments: int) -> Any:
            try:
                return function(*arguments)
            except BaseException as error:
                self._error, self.state.deadline_us = error, -math.inf
                return 0

        return guarded

    def _send_posted(self, count: int) -> None:
        self.on_posted(bytes(self.state.posted)[:count])

    def _hook(self, kind: int, function: Any, first: int, last: int) -> None:
        handle = ctypes.c_size_t()
        arguments = (_address(function), _address(self._machine), c_uint64(first), c_uint64(last))
        uclib.uc_hook_add(self.cpu._uch, ctypes.byref(handle), kind, *arguments)

    def map_registers(self, start: int, size: int) -> None:
        window = _Window(_address(self._machine), start)
        self._windows.append(window)
        user = _address(ctypes.pointer(window))
        hooks = (_address(_library().on_read), user, _address(_library().on_write), user)
        uclib.uc_mmio_map(self.cpu._uch, start, size, *hooks)

    def run(self) -> int:
        """Until the deadline or a sleep. It may give RETURNED, LOCKED_UP, or as `look` does."""
        outcome: int = self._run()
        if self._error is not None:
            error, self._error = self._error, None
            raise error
        return outcome
