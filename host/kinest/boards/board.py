"""A user's own controller: its crystal, pins, baud rate and converter's scales."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from kinest.boards import pins
from kinest.schema import Number, Record
from kinest_models.messages import COILS, CONSTANTS

# The host tries these in turn. A CP2102 turns any rate above 670,254 into 921,600, so that is the
# usual one; release 0.1 ran at 1,000,000.
BAUDS = (921_600, 1_000_000, 460_800, 500_000, 576_000, 230_400, 250_000, 115_200)
VCO_HZ = 336e6  # twice the core's clock
CLOCK_TOLERANCE = 5e-4
# The pins that MicroPython for the pyboard gives each serial port.
PYBOARD_UARTS = {
    1: ("PB6", "PB7"),
    2: ("PA2", "PA3"),
    3: ("PB10", "PB11"),
    4: ("PA0", "PA1"),
    6: ("PC6", "PC7"),
}

Pin = Annotated[str, AfterValidator(lambda name: name.strip().upper())]


def pll_for(crystal_hz: float) -> tuple[int, int]:
    """The divider and multiplier that come nearest to VCO_HZ, from an input of 1 to 2 MHz."""
    dividers = [m for m in range(26, 1, -1) if 1e6 <= crystal_hz / m <= 2e6]
    settings = [(m, round(VCO_HZ * m / crystal_hz)) for m in dividers]

    def error_hz(setting: tuple[int, int]) -> float:
        divider, multiplier = setting
        return abs(crystal_hz * multiplier / divider - VCO_HZ)

    return min(settings, key=error_hz)


class ArmrestWiring(Record):
    """The STM32F405. The defaults are pins that both the pyboard and the Feather bring out."""

    crystal_hz: Annotated[Number, Field(ge=4e6, le=26e6)] = 12e6
    baud: Annotated[int, Field(strict=True)] = BAUDS[0]
    host_tx: Pin = "PB10"
    host_rx: Pin = "PB11"
    sync: Pin = "PB6"
    answers: Pin = "PB7"
    switches: tuple[Pin, ...] = ("PC2", "PC3", "PC4", "PC5", "PC6", "PC7", "PB8", "PB9")
    discharge: Pin = "PA6"
    power_request: Pin = "PB13"
    power_state: Pin = "PB14"

    @cached_property
    def host_uart(self) -> pins.Uart:
        return pins.uart_of(pins.F405_UARTS, host_tx=self.host_tx, host_rx=self.host_rx)

    @cached_property
    def telemetry_uart(self) -> pins.Uart:
        return pins.uart_of(pins.F405_UARTS, sync=self.sync, answers=self.answers)

    def outputs(self) -> dict[str, str]:
        """The pins that must never be high by accident, by their jobs."""
        switches = {f"switch {k + 1}": pin for k, pin in enumerate(self.switches)}
        return switches | {"discharge": self.discharge, "power_request": self.power_request}

    def jobs(self) -> dict[str, str]:
        others = ("power_state", "host_tx", "host_rx", "sync", "answers")
        return self.outputs() | {job: getattr(self, job) for job in others}

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        if self.baud not in BAUDS:
            rates = ", ".join(map(str, sorted(BAUDS)))
            raise ValueError(f"baud: the host looks for {rates}; not {self.baud}")
        divider, multiplier = pll_for(self.crystal_hz)
        if abs(self.crystal_hz * multiplier / divider / VCO_HZ - 1) > CLOCK_TOLERANCE:
            raise ValueError(f"crystal_hz: the PLL cannot make 168 MHz of {self.crystal_hz:.0f} Hz")
        if len(self.switches) != COILS:
            raise ValueError(f"switches: give {COILS} pins, one a coil, not {len(self.switches)}")
        pins.check_free(self.jobs(), pins.F405_PORTS, pins.F405_TAKEN)
        pins.check_free(self.outputs(), pins.F405_PORTS, pins.F405_NO_OUTPUT)
        pins.check_among("discharge", self.discharge, pins.F405_PULSE_CHANNELS, "output of TIM3")
        if self.host_uart == self.telemetry_uart:
            raise ValueError(
                f"sync: {self.sync} is on the same serial port as host_tx, {self.host_tx}"
            )
        return self


class ReceiverWiring(Record):
    """The peak detectors and the accelerometer."""

    positive_peak: Pin = "PA0"
    negative_peak: Pin = "PA1"
    gravity_x: Pin = "PA2"
    gravity_y: Pin = "PA3"
    drain: Pin = "PA4"

    def inputs(self) -> dict[str, str]:
        names = ("positive_peak", "negative_peak", "gravity_x", "gravity_y")
        return {job: getattr(self, job) for job in names}

    def jobs(self) -> dict[str, str]:
        return self.inputs() | {"drain": self.drain}


class LocalWiring(ReceiverWiring):
    """A receiver on the MicroPython armrest's own converter."""

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        pins.check_free(self.jobs(), pins.F405_PORTS, pins.F405_TAKEN)
        for job, pin in self.inputs().items():
            pins.check_among(job, pin, pins.F405_ADC_CHANNELS, "input of the converter")
        return self


class ImplantWiring(ReceiverWiring):
    """The STM32F103."""

    answer: Pin = "PA9"
    sync: Pin = "PA10"
    address: tuple[Pin, Pin] = ("PB0", "PB1")

    @property
    def uart(self) -> pins.Uart:
        return pins.uart_of(pins.F103_UARTS, answer=self.answer, sync=self.sync)

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        others = {"answer": self.answer, "sync": self.sync}
        others |= {f"address {k + 1}": pin for k, pin in enumerate(self.address)}
        pins.check_free(self.jobs() | others, pins.F103_PORTS, pins.F103_TAKEN)
        for job, pin in self.inputs().items():
            pins.check_among(job, pin, pins.F103_ADC_CHANNELS, "input of the converter")
        _ = self.uart  # it raises unless the two pins are of one port
        return self


class Converter(Record):
    """What the 12-bit converter counts. The limits keep a full scale within the link's 16 bits."""

    counts_per_volt: Annotated[Number, Field(ge=260, le=65536)] = 2.0 ** CONSTANTS["VOLT_BITS"]
    counts_per_g: Annotated[Number, Field(ge=130, le=2048)] = 2.0 ** CONSTANTS["GRAVITY_BITS"]
    zero_g_counts: Annotated[int, Field(strict=True, gt=0, lt=4095)] = 2048

    @model_validator(mode="after")
    def _spans_gravity(self) -> Self:
        if not self.counts_per_g <= self.zero_g_counts <= 4096 - self.counts_per_g:
            raise ValueError("with these counts_per_g and zero_g_counts, 1 g is off the scale")
        return self


class Board(Record):
    """A board file. Whatever it leaves out is as in the manual's wiring."""

    format: Literal[1] = 1
    armrest: ArmrestWiring = ArmrestWiring()
    implant: ImplantWiring = ImplantWiring()
    converter: Converter = Converter()
    local_receiver: LocalWiring | None = None

    @cached_property
    def local(self) -> LocalWiring | None:
        """Where a local receiver goes: as given, or on the usual pins if they are free."""
        if self.local_receiver is not None:
            return self.local_receiver
        usual = LocalWiring()
        is_free = set(usual.jobs().values()).isdisjoint(self.armrest.jobs().values())
        return usual if is_free else None

    @model_validator(mode="after")
    def _shares_no_pin(self) -> Self:
        if self.local_receiver is not None:
            local = {f"local_receiver, {job}": p for job, p in self.local_receiver.jobs().items()}
            pins.check_free(self.armrest.jobs() | local, pins.F405_PORTS, {})
        return self


REFERENCE = Board()
