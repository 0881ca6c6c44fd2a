"""The implant's chip."""

from kinest.boards.pins import F103_PORTS, F103_UARTS, number_of
from kinest.emulator.chip import Chip, Gate, Peripheral
from kinest.emulator.peripherals import Adc, Port, Timer, Watchdog, bus_divider
from kinest.emulator.system import SysTick
from kinest.emulator.usart import Usart

CONTROL, SETUP, APB2_ENABLE, APB1_ENABLE = 0x00, 0x04, 0x18, 0x1C
PLL_ON, PLL_READY = 1 << 24, 1 << 25
SOURCE, FROM_PLL = 3, 2  # the system clock's field in SETUP, and one of its values
CONVERSION_US = 4
ADC_START = 0x5E0001  # on, triggered by software, and the trigger
WATCHDOG_HZ = 60e3  # the fastest that the datasheet allows
ANALOGUE, PULLED = 0, 8


class _Clocks(Peripheral):
    def read(self, offset: int) -> int:
        value = self.get(offset)
        if offset == CONTROL and value & PLL_ON:
            return value | PLL_READY
        if offset == SETUP:
            return value | (value & SOURCE) << 2  # the source in use is at once the one chosen
        return value

    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value
        self.chip.clocks_changed()


class _FlashAccess(Peripheral):
    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value
        self.chip.state.wait_states, self.chip.state.prefetches = value & 7, value >> 4 & 1


class F103(Chip):
    """`clock_error` is its internal oscillator's, as a fraction."""

    def __init__(self, image: bytes, clock_error: float, now_us: float, *, quick: bool) -> None:
        super().__init__(image, 0x2000, now_us, is_m3=True, quick=quick)
        self._oscillator_mhz = 8 * (1 + clock_error)
        self.rcc = _Clocks(self, 0x40021000)
        _FlashAccess(self, 0x40022000)
        SysTick(self)
        self.ports = [
            Port(self, 0x40010800 + 0x400 * k, Gate(APB2_ENABLE, 2 + k), 0x08)
            for k in range(len(F103_PORTS))
        ]
        for port in self.ports:
            port.registers |= {0: 0x44444444, 4: 0x44444444}  # floating inputs
        self.uarts = {
            uart: Usart(self, uart, Gate(APB1_ENABLE, uart.clock_bit), self._apb1_mhz)
            if uart.bus == 1
            else Usart(self, uart, Gate(APB2_ENABLE, uart.clock_bit), self.core_mhz)
            for uart in F103_UARTS
        }
        stopwatch = Timer(self, 0x40000000, Gate(APB1_ENABLE, 0), 28, self.core_mhz)
        self.adc = Adc(self, 0x40012400, Gate(APB2_ENABLE, 9), ADC_START, CONVERSION_US)
        self.watchdog = Watchdog(self, WATCHDOG_HZ)
        for peripheral in (*self.ports, *self.uarts.values(), self.adc):
            peripheral.bus_cycles = 2
        stopwatch.bus_cycles = self.watchdog.bus_cycles = 4
        self.clocks_changed()

    def core_mhz(self) -> float:
        setup = self.rcc.get(SETUP)
        multiplier = ((setup >> 18 & 15) + 2) / 2 if setup & SOURCE == FROM_PLL else 1
        return self._oscillator_mhz * multiplier

    def _apb1_mhz(self) -> float:
        return self.core_mhz() / bus_divider(self.rcc.get(SETUP) >> 8 & 7)

    def mode(self, pin: str) -> int:
        """The pin's four bits of configuration."""
        port, bit = divmod(number_of(pin), 16)
        return self.ports[port].get(4 * (bit // 8)) >> 4 * (bit % 8) & 15

    def drives_high(self, pin: str) -> bool:
        port, bit = divmod(number_of(pin), 16)
        return self.mode(pin) in (1, 2, 3) and bool(self.ports[port].latch >> bit & 1)

    def is_alternate_output(self, pin: str) -> bool:
        return self.mode(pin) > PULLED and self.mode(pin) & 3 != 0
