"""The armrest's chip."""

from collections.abc import Callable
from functools import cache, partial

from kinest.boards.pins import F405_PORTS, F405_UARTS, number_of
from kinest.emulator.chip import NEVER, Chip, Gate, Peripheral
from kinest.emulator.flash import ACCESS, Flash
from kinest.emulator.parts import Parts
from kinest.emulator.peripherals import Adc, Port, Timer, Watchdog, bus_divider
from kinest.emulator.system import SysTick
from kinest.emulator.usart import CONTROL_3, DATA, SEND_BY_DMA, Usart
from kinest.errors import InputError

CONTROL, PLL, SETUP, BACKUP, STATUS = 0x00, 0x04, 0x08, 0x70, 0x74
AHB1_ENABLE, APB1_ENABLE, APB2_ENABLE = 0x30, 0x40, 0x44
CRYSTAL_ON, PLL_ON = 16, 24  # each has its ready bit above it
SOURCE, FROM_PLL = 3, 2  # the system clock's field in SETUP, and one of its values
INTERNAL_MHZ, MHZ_PER_WAIT_STATE = 16, 30
CRYSTAL_START_US, PLL_LOCK_US = 2000, 200
PLL_FROM_CRYSTAL = 1 << 22
WATCHDOG_RESET, CLEAR_RESETS = 1 << 29, 1 << 24
APB_CYCLES = {1: 8, 2: 4}  # two of the bus's own
ADC_START, CONVERSION_US = 0x40000001, 2
MODE, PULL, FUNCTION = 0x00, 0x0C, 0x20
INPUT, OUTPUT, ALTERNATE, ANALOGUE = range(4)


class Clocks(Peripheral):
    """RCC. `broken` may hold "crystal" or "pll"."""

    def __init__(self, chip: Chip, crystal_hz: float, broken: set[str]) -> None:
        super().__init__(chip, 0x40023800)
        self._crystal_mhz, self._broken = crystal_hz / 1e6, broken
        self.registers |= {CONTROL: 0x83, PLL: 0x24003010}
        self._ready_at_us = {CRYSTAL_ON: NEVER, PLL_ON: NEVER}

    def read(self, offset: int) -> int:
        value = self.get(offset)
        if offset == CONTROL:
            for bit, at_us in self._ready_at_us.items():
                ready = 1 << (bit + 1)
                value = value | ready if self.chip.now_us >= at_us else value & ~ready
        elif offset == SETUP:
            value = value & ~12 | (value & 3) << 2
        elif offset in (BACKUP, STATUS):  # the slow oscillators are ready as soon as they are on
            value = value & ~2 | (value & 1) << 1
        return value

    def steady_until_us(self, offset: int) -> float:
        return min((t for t in self._ready_at_us.values() if t > self.chip.now_us), default=NEVER)

    def write(self, offset: int, value: int) -> None:
        if offset == CONTROL:
            starts = ((CRYSTAL_ON, "crystal", CRYSTAL_START_US), (PLL_ON, "pll", PLL_LOCK_US))
            for bit, name, delay_us in starts:
                if not value >> bit & 1 or name in self._broken:
                    self._ready_at_us[bit] = NEVER
                elif not self.get(CONTROL) >> bit & 1:
                    self._ready_at_us[bit] = self.chip.now_us + delay_us
        self.registers[offset] = value & 1 if offset == STATUS and value & CLEAR_RESETS else value
        if offset == SETUP:
            self.chip.clocks_changed()

    def system_mhz(self) -> float:
        pll = self.get(PLL)
        if self.get(SETUP) & SOURCE != FROM_PLL:
            return INTERNAL_MHZ
        source_mhz = self._crystal_mhz if pll & PLL_FROM_CRYSTAL else INTERNAL_MHZ
        divider, multiplier, output_code = pll & 63, pll >> 6 & 511, pll >> 16 & 3
        return source_mhz / divider * multiplier / (2 + 2 * output_code)

    def bus_mhz(self, bus: int) -> float:
        code = self.get(SETUP) >> (7 + 3 * bus) & 7
        return self.system_mhz() / bus_divider(code)

    def timer_mhz(self) -> float:
        return min(2 * self.bus_mhz(1), self.system_mhz())


class Dma(Peripheral):
    """A controller, for what the armrest asks of it: bytes from memory to a serial port."""

    FLAGS_AT = (0, 6, 16, 22)  # of each four streams, in a status register
    TO_PERIPHERAL_BYTEWISE, FORMAT_BITS, FINISHED = 0x440, 0x7FC0, 0x20
    CLEAR_LOW, CLEAR_HIGH = 0x08, 0x0C  # each clears the status register 8 bytes before it
    FIRST_STREAM, STREAM_BYTES = 0x10, 0x18
    ENABLED, ALL_FLAGS = 1, 0x3D

    def __init__(self, chip: "F405", number: int) -> None:
        super().__init__(chip, 0x40025C00 + 0x400 * number, Gate(AHB1_ENABLE, 20 + number))
        self._routes = {
            (uart.tx_dma.stream, uart.tx_dma.channel, uart.base + DATA): line
            for uart, line in chip.uarts.items()
            if uart.tx_dma.controller == number
        }
        self._ends_us: dict[int, float] = {}  # by the offset of a stream's control register

    def read(self, offset: int) -> int:
        if self.chip.now_us >= self._ends_us.get(offset, NEVER):
            del self._ends_us[offset]
            self.registers[offset] &= ~self.ENABLED
            half, place = divmod((offset - self.FIRST_STREAM) // self.STREAM_BYTES, 4)
            self.registers[4 * half] = self.get(4 * half) | self.FINISHED << self.FLAGS_AT[place]
        return self.get(offset)

    def write(self, offset: int, value: int) -> None:
        if offset in (self.CLEAR_LOW, self.CLEAR_HIGH):
            self.registers[offset - 8] = self.get(offset - 8) & ~value
            return
        stream, register = divmod(offset - self.FIRST_STREAM, self.STREAM_BYTES)
        if self.read(offset - register) & self.ENABLED:
            return  # an enabled stream's registers are locked
        self.registers[offset] = value
        if register == 0 and value & self.ENABLED:
            self._transfer(stream, offset)

    def _transfer(self, stream: int, offset: int) -> None:
        """`offset` is of the stream's control register. One that is set up wrongly never ends."""
        control, count, port, memory = (self.get(offset + 4 * k) for k in range(4))
        channel = control >> 25 & 7
        line = self._routes.get((stream, channel, port))
        half, place = divmod(stream, 4)
        flags = self.get(4 * half) >> self.FLAGS_AT[place] & self.ALL_FLAGS
        sound = control & self.FORMAT_BITS == self.TO_PERIPHERAL_BYTEWISE and not flags
        if line is not None and sound and line.get(CONTROL_3) & SEND_BY_DMA:
            for byte in self.chip.cpu.mem_read(memory, count):
                line.send(byte)
            self.chip.core.release_reads()
            self._ends_us[offset] = line.sent_until_us


class F405(Chip):
    rcc: Clocks

    def __init__(
        self, image: bytes, slots: bytearray, parts: Parts, now_us: float, *, quick: bool
    ) -> None:
        super().__init__(image, 0x20000, now_us, is_m3=False, quick=quick)
        self.rcc = rcc = Clocks(self, parts.crystal_hz, parts.broken)
        self.flash, self.systick = Flash(self, slots), SysTick(self)
        self.ports = [
            Port(self, 0x40020000 + 0x400 * k, Gate(AHB1_ENABLE, k), 0x10)
            for k in range(len(F405_PORTS))
        ]
        self.has_function = cache(self._has_function)  # it is asked for every byte
        for port in self.ports:
            port.on_setup = self.has_function.cache_clear
        self.uarts = {}
        for uart in F405_UARTS:
            gate = Gate(APB1_ENABLE if uart.bus == 1 else APB2_ENABLE, uart.clock_bit)
            self.uarts[uart] = Usart(self, uart, gate, partial(rcc.bus_mhz, uart.bus))
            self.uarts[uart].bus_cycles = APB_CYCLES[uart.bus]
        self.stopwatch = Timer(self, 0x40000000, Gate(APB1_ENABLE, 0), 28, rcc.timer_mhz, bits=32)
        self.pulse_timer = Timer(self, 0x40000400, Gate(APB1_ENABLE, 1), 29, rcc.timer_mhz)
        self.guard_timer = Timer(self, 0x40001400, Gate(APB1_ENABLE, 5), 55, rcc.timer_mhz)
        self.watchdog = Watchdog(self, parts.watchdog_hz)
        for peripheral in (self.stopwatch, self.pulse_timer, self.guard_timer, self.watchdog):
            peripheral.bus_cycles = APB_CYCLES[1]
        self.adc = Adc(self, 0x40012000, Gate(APB2_ENABLE, 8), ADC_START, CONVERSION_US)
        Dma(self, 1)
        Dma(self, 2)
        self.clocks_changed()

    def plug_usb(self, to_host: Callable[[int, float], None]) -> None:
        """`to_host` takes each byte, and when it arrives."""
        raise InputError("only the MicroPython armrest has a link on USB")

    def write_usb(self, data: bytes) -> None:
        raise NotImplementedError

    def core_mhz(self) -> float:
        return self.rcc.system_mhz()

    def clocks_changed(self) -> None:
        super().clocks_changed()
        if self.core_mhz() > MHZ_PER_WAIT_STATE * (1 + (self.flash.get(ACCESS) & 7)):
            self.halt()  # the flash has too few wait states for this clock

    def mode(self, pin: str) -> int:
        port, bit = divmod(number_of(pin), 16)
        return self.ports[port].get(MODE) >> 2 * bit & 3

    def driven_high(self) -> int:
        """A bit for each pin, by its number, that is an output and high."""
        high = 0
        for k, port in enumerate(self.ports):
            latch, modes = port.latch, port.get(MODE)
            while latch:
                bit = latch.bit_length() - 1
                latch ^= 1 << bit
                if modes >> 2 * bit & 3 == OUTPUT:
                    high |= 1 << (16 * k + bit)
        return high

    def pulled_up(self, port: int) -> int:
        pulls = self.ports[port].get(PULL)
        return sum(1 << bit for bit in range(16) if pulls >> 2 * bit & 3 == 1)

    def set_function(self, pin: str, function: int) -> None:
        port, bit = divmod(number_of(pin), 16)
        registers, at = self.ports[port].registers, FUNCTION + 4 * (bit // 8)
        registers[at] = registers.get(at, 0) & ~(15 << 4 * (bit % 8)) | function << 4 * (bit % 8)
        registers[MODE] = registers.get(MODE, 0) & ~(3 << 2 * bit) | ALTERNATE << 2 * bit
        self.has_function.cache_clear()

    def _has_function(self, pin: str, function: int) -> bool:
        port, bit = divmod(number_of(pin), 16)
        chosen = self.ports[port].get(FUNCTION + 4 * (bit // 8)) >> 4 * (bit % 8) & 15
        return self.mode(pin) == ALTERNATE and chosen == function
