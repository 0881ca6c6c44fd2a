"""A stand-in for the pyboard: MicroPython's Unix port, on the armrest's chip and in its time.

It keeps the habits of the stm32 port that bite: `UART.write` blocks, `readinto` waits for more, and
`ticks_us` steps back when the millisecond's interrupt is masked. Statements cost time, and the
native burst runs on the emulated core.
"""

import os
import struct
import subprocess
import sys
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator
from importlib.resources import as_file, files
from pathlib import Path
from typing import IO

from unicorn import arm_const

from kinest.boards import pins
from kinest.boards.board import PYBOARD_UARTS, Board, pll_for
from kinest.boards.images import compile_image, package_texts, sources
from kinest.boards.native_modules import build_module
from kinest.emulator import f405, peripherals, system, usart
from kinest.emulator.chip import FIRST_IRQ, PERIPHERALS, SYSTICK
from kinest.emulator.core import LOCKED_UP, RAM, RETURN, RETURNED
from kinest.emulator.flash import ACCESS, SLOTS
from kinest.emulator.metering import metered
from kinest.emulator.parts import Parts
from kinest.errors import require
from kinest.link.connection import LinkError

OPERATIONS = (
    *("read", "write", "view", "lend", "call", "mask", "idle", "ticks_us", "ticks_ms", "watchdog"),
    *("convert", "uart_open", "uart_write", "uart_any", "uart_read"),
    *("usb_interrupt", "usb_read", "usb_write"),
)
REQUEST = struct.Struct("<4If")  # the operation, two arguments, the data's size, microseconds spent
REPLY = struct.Struct("<3I")  # what to raise, a value, the data's size
CTRL_C, EXCEPTION = 1, 2
CYCLES_PER_MS = 168_000
HANDLER_US, UART_PRIORITY, CHARACTER_TIMEOUT_MS = 1.0, 0x10, 2
USB_DELAY_US, USB_US_PER_BYTE = 1000, 0.5
LENT_AT, LENT_BYTES = RAM + 0x1000, 0x1000

# Each waits as a generator does, and then gives a number and some bytes.
Reply = Generator[None, None, tuple[int, bytes]]


def _burst_image(board: Board) -> bytes:
    texts = {n: t for n, t in sources("armrest", board=board).items() if not n.endswith(".c")}
    return compile_image(texts | package_texts("kinest_firmware", "standin"), "f405")


class Interpreter(f405.F405):
    """Runs main.py in `folder`, which stands for the board's file system."""

    def __init__(
        self,
        folder: Path,
        board: Board,
        slots: bytearray,
        parts: Parts,
        now_us: float,
        *,
        quick: bool,
    ) -> None:
        require("micropython", "micropython_unix")
        super().__init__(_burst_image(board), slots, parts, now_us, quick=quick)
        self.state.handlers_in_python = True
        self._start_clocks(board)
        self.raises: Callable[[], int] = lambda: 0  # CTRL_C or EXCEPTION, to have one raised
        self.output = ""
        self._milliseconds, self._busy_us = 0, 0.0
        self._in_native_code = self._ctrl_c_pressed = False
        self._received: dict[usart.Usart, deque[int]] = {}
        self._from_usb, self._interrupt_character = deque[int](), 3
        self._to_usb: Callable[[int, float], None] = lambda byte, end_us: None
        self._launch(folder, board)
        self._program = self._serve()

    def _start_clocks(self, board: Board) -> None:
        """As MicroPython leaves them: 168 MHz, and an interrupt every millisecond."""
        divider, multiplier = pll_for(board.armrest.crystal_hz)
        self.flash.write(ACCESS, 0x705)  # five wait states, the prefetch and both caches
        self.rcc.registers |= {
            f405.PLL: f405.PLL_FROM_CRYSTAL | multiplier << 6 | divider,
            f405.AHB1_ENABLE: 7,
        }
        self.rcc.write(f405.SETUP, 0x9402)  # from the PLL, with the buses at a quarter and a half
        self.systick.write(system.RELOAD, CYCLES_PER_MS - 1)
        self.systick.write(
            system.CONTROL, system.ENABLE | system.TICK_INTERRUPT | system.CORE_CLOCK
        )

    def _launch(self, folder: Path, board: Board) -> None:
        copies = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        for script in folder.glob("*.py"):
            Path(copies.name, script.name).write_bytes(metered(script.read_bytes()))
        # Built for this machine; the program's own copy may be for a board.
        module = build_module("tracker", board=board)["tracker.mpy"]
        Path(copies.name, "tracker.mpy").write_bytes(module)
        (listen, ask), (hear, answer) = os.pipe(), os.pipe()
        with as_file(files("kinest.emulator") / "board_shim.py.in") as shim:
            command = [sys.executable, "-m", "micropython_unix", str(shim), str(ask), str(hear)]
            self._process = subprocess.Popen(
                [*command, " ".join(OPERATIONS), copies.name, str(folder.resolve())],
                cwd=folder,
                pass_fds=(ask, hear),
                stdout=(printed := Path(copies.name, "printed").open("w+b")),  # noqa: SIM115
                stderr=subprocess.STDOUT,
            )
        os.close(ask)
        os.close(hear)
        self._requests, self._replies = os.fdopen(listen, "rb"), os.fdopen(answer, "wb", 0)
        self._printed = printed
        weakref.finalize(self, _stop, self._process, copies, self._requests, self._replies, printed)

    def plug_usb(self, to_host: Callable[[int, float], None]) -> None:
        self._to_usb = to_host

    def write_usb(self, data: bytes) -> None:
        self._ctrl_c_pressed |= self._interrupt_character in list(data)
        self._from_usb += data

    # The core

    def _handle(self, number: int) -> None:
        """The port's own interrupt handlers."""
        self.state.now_us += HANDLER_US
        if number == SYSTICK:
            self._milliseconds += 1
            self.systick.read(system.CONTROL)
        for line, received in self._received.items():
            while FIRST_IRQ + line.irq == number and line.read(usart.STATUS) & usart.RECEIVED:
                byte = line.read(usart.DATA)
                if len(received) != received.maxlen:
                    received.append(byte)
        self.pending[number] = False

    def execute(self) -> None:
        state = self.state
        outcome = self.core.run() if self._in_native_code else self.core.look()
        if outcome > 0:
            self._handle(outcome)
        elif outcome == LOCKED_UP:
            self.halt()
        elif self._in_native_code:
            self._in_native_code = outcome != RETURNED
        elif state.asleep:
            return
        elif self._busy_us > 0:
            left_us = self._busy_us - (state.deadline_us - state.now_us)
            state.now_us = state.deadline_us if left_us > 0 else state.now_us + self._busy_us
            self._busy_us = left_us
        else:
            next(self._program)
            state.deadline_us = state.now_us  # an interrupt may be waiting to end a sleep

    def _spend(self, duration_us: float) -> Iterator[None]:
        self._busy_us = duration_us
        yield

    def _sleep(self) -> Iterator[None]:
        self.state.asleep = True
        yield

    def _serve(self) -> Iterator[None]:
        while request := self._requests.read(REQUEST.size):
            operation, a, b, size, spent_us = REQUEST.unpack(request)
            data = self._requests.read(size)
            yield from self._spend(spent_us)
            reply = getattr(self, f"_{OPERATIONS[operation]}")(a, b, data)
            if isinstance(reply, Generator):
                reply = yield from reply
            value, data = reply if isinstance(reply, tuple) else (reply or 0, b"")
            raised = CTRL_C if self._ctrl_c_pressed else self.raises()
            self._ctrl_c_pressed = False
            self._replies.write(REPLY.pack(raised, value & 0xFFFFFFFF, len(data)) + data)
        self._process.wait()
        self._printed.seek(0)
        self.output = self._printed.read().decode(errors="replace")
        self.halt()
        if "KeyboardInterrupt" not in self.output:
            raise LinkError(f"the program stopped: {' '.join(self.output.split())}")
        yield

    # The operations

    def _read(self, address: int, *_: object) -> int:
        return self.load(address, 4)

    def _write(self, address: int, value: int, _: bytes) -> None:
        if address < PERIPHERALS:
            self.flash.program(address, 4, value)
        else:
            self.store(address, 4, value)

    def _view(self, address: int, size: int, _: bytes) -> tuple[int, bytes]:
        return 0, bytes(self.flash.content[address - SLOTS : address - SLOTS + size])

    def _lend(self, index: int, _: int, data: bytes) -> int:
        self.cpu.mem_write(LENT_AT + LENT_BYTES * index, data)
        return LENT_AT + LENT_BYTES * index

    def _call(self, entry: int, argument: int, memory: bytes) -> Reply:
        self.core.release_reads()
        self.cpu.mem_write(RAM, memory)
        self.cpu.reg_write(arm_const.UC_ARM_REG_R0, RAM)
        self.cpu.reg_write(arm_const.UC_ARM_REG_R1, argument)
        self.cpu.reg_write(arm_const.UC_ARM_REG_LR, RETURN | 1)
        self.state.resume_at, self._in_native_code = self.vector(entry), True
        yield
        returned = self.cpu.reg_read(arm_const.UC_ARM_REG_R0)
        return returned, bytes(self.cpu.mem_read(RAM, len(memory)))

    def _mask(self, masked: int, *_: object) -> int:
        before = int(self.cpu.reg_read(arm_const.UC_ARM_REG_PRIMASK))
        self.cpu.reg_write(arm_const.UC_ARM_REG_PRIMASK, masked)
        return before

    def _idle(self, *_: object) -> Iterator[None]:
        return self._sleep()

    def _ticks_ms(self, *_: object) -> int:
        return self._milliseconds

    def _ticks_us(self, *_: object) -> int:
        """It knows of a masked wrap only by a flag, which looking at it clears."""
        into_us = (CYCLES_PER_MS - 1 - self.systick.read(system.VALUE)) * 1000 // CYCLES_PER_MS
        wrapped = bool(self.systick.read(system.CONTROL) & system.COUNT_FLAG)
        return 1000 * (self._milliseconds + wrapped) + into_us

    def _watchdog(self, timeout_ms: int, *_: object) -> None:
        self.watchdog.registers |= {peripherals.PRESCALER: 4, peripherals.RELOAD: timeout_ms // 2}
        self.watchdog.write(peripherals.KEY, peripherals.START)

    def _convert(self, channel: int, *_: object) -> int:
        return self.adc.sample(channel)

    def _line(self, number: int) -> usart.Usart:
        return self.uarts[pins.F405_UARTS[number - 1]]

    def _uart_open(self, number: int, baud: int, buffer_size: bytes) -> None:
        uart, line = pins.F405_UARTS[number - 1], self._line(number)
        gate = f405.APB1_ENABLE if uart.bus == 1 else f405.APB2_ENABLE
        self.rcc.registers[gate] = self.rcc.get(gate) | 1 << uart.clock_bit
        for pin in PYBOARD_UARTS[number]:
            self.set_function(pin, uart.function)
        self._received[line] = deque(maxlen=int.from_bytes(buffer_size, "little"))
        self.enabled[FIRST_IRQ + uart.irq] = True
        self.priorities[FIRST_IRQ + uart.irq] = UART_PRIORITY
        line.write(usart.BAUD_RATE, round(1e6 * self.rcc.bus_mhz(uart.bus) / baud))
        line.write(usart.CONTROL, usart.RECEIVER_ON | usart.SENDER_ON | usart.RECEIVED)

    def _uart_write(self, number: int, _: int, data: bytes) -> Reply:
        line = self._line(number)
        for byte in data:
            line.send(byte)
        yield from self._spend(line.sent_until_us - self.now_us)
        return len(data), b""

    def _uart_any(self, number: int, *_: object) -> int:
        return len(self._received[self._line(number)])

    def _uart_read(self, number: int, count: int, _: bytes) -> Reply:
        received, data = self._received[self._line(number)], bytearray()
        while received and len(data) < count:
            data.append(received.popleft())
            since_ms = self._milliseconds
            while len(data) < count and not received:
                if self._milliseconds - since_ms >= CHARACTER_TIMEOUT_MS:
                    break
                yield from self._sleep()
        return 0, bytes(data)

    def _usb_interrupt(self, character: int, *_: object) -> None:
        self._interrupt_character = character

    def _usb_read(self, count: int, *_: object) -> tuple[int, bytes]:
        waiting = len(self._from_usb)
        return waiting, bytes(self._from_usb.popleft() for _ in range(min(count, waiting)))

    def _usb_write(self, a: int, b: int, data: bytes) -> Reply:
        yield from self._spend(USB_US_PER_BYTE * len(data))
        for byte in data:
            self._to_usb(byte, self.now_us + USB_DELAY_US)
        return len(data), b""


def _stop(
    process: "subprocess.Popen[bytes]",
    folder: "tempfile.TemporaryDirectory[str]",
    *pipes: IO[bytes],
) -> None:
    process.kill()
    process.wait()
    for pipe in pipes:
        pipe.close()
    folder.cleanup()
