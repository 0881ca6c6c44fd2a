"""What each pin of the two chips can do, from their datasheets' tables of alternate functions."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple


class DmaRoute(NamedTuple):
    controller: int
    stream: int
    channel: int


NO_DMA = DmaRoute(0, 0, 0)


@dataclass(frozen=True)
class Uart:
    """A serial port. `clock_bit` is in the enable register of APB1 or APB2, as `bus` says."""

    number: int
    base: int
    irq: int
    bus: int
    clock_bit: int
    tx: tuple[str, ...]
    rx: tuple[str, ...]
    function: int = 0  # the F405's alternate function
    tx_dma: DmaRoute = NO_DMA  # the F405's


F405_PORTS, F103_PORTS = "ABCDE", "AB"
F405_UARTS = (
    Uart(1, 0x40011000, 37, 2, 4, ("PA9", "PB6"), ("PA10", "PB7"), 7, DmaRoute(2, 7, 4)),
    Uart(2, 0x40004400, 38, 1, 17, ("PA2", "PD5"), ("PA3", "PD6"), 7, DmaRoute(1, 6, 4)),
    Uart(
        3,
        0x40004800,
        39,
        1,
        18,
        ("PB10", "PC10", "PD8"),
        ("PB11", "PC11", "PD9"),
        7,
        DmaRoute(1, 3, 4),
    ),
    Uart(4, 0x40004C00, 52, 1, 19, ("PA0", "PC10"), ("PA1", "PC11"), 8, DmaRoute(1, 4, 4)),
    Uart(5, 0x40005000, 53, 1, 20, ("PC12",), ("PD2",), 8, DmaRoute(1, 7, 4)),
    Uart(6, 0x40011400, 71, 2, 5, ("PC6",), ("PC7",), 8, DmaRoute(2, 6, 5)),
)
F103_UARTS = (
    Uart(1, 0x40013800, 37, 2, 14, ("PA9",), ("PA10",)),
    Uart(2, 0x40004400, 38, 1, 17, ("PA2",), ("PA3",)),
)
# TIM3's outputs, all alternate function 2.
F405_PULSE_CHANNELS = {
    **{"PA6": 1, "PA7": 2, "PB0": 3, "PB1": 4, "PB5": 2},
    **{"PC6": 1, "PC7": 2, "PC8": 3, "PC9": 4},
}
F103_ADC_CHANNELS = {f"PA{n}": n for n in range(8)} | {"PB0": 8, "PB1": 9}
F405_ADC_CHANNELS = F103_ADC_CHANNELS | {f"PC{n}": 10 + n for n in range(6)}

F405_TAKEN = {
    **dict.fromkeys(("PA11", "PA12"), "is a data line of USB"),
    **dict.fromkeys(("PA13", "PA14"), "belongs to the debug port"),
    **dict.fromkeys(("PC14", "PC15"), "belongs to the 32 kHz crystal"),
}
F405_NO_OUTPUT = {
    **dict.fromkeys(("PA15", "PB4"), "is pulled high during a reset, which would drive a coil"),
    "PC13": "is fed from the backup domain, and cannot source current",
}
F103_TAKEN = dict.fromkeys(("PA13", "PA14", "PA15", "PB3", "PB4"), "belongs to the debug port")


@cache
def number_of(pin: str) -> int:
    """Sixteen to a port, from PA0."""
    return 16 * (ord(pin[1]) - ord("A")) + int(pin[2:])


def check_free(jobs: Mapping[str, str], ports: str, taken: Mapping[str, str]) -> None:
    """Raises ValueError unless each job has a pin of its own that exists and is not taken."""
    used: dict[str, str] = {}
    for job, pin in jobs.items():
        if not re.fullmatch(f"P[{ports}]([0-9]|1[0-5])", pin):
            raise ValueError(f"{job}: {pin!r} is no pin; they run from PA0 to P{ports[-1]}15")
        if pin in taken:
            raise ValueError(f"{job}: {pin} {taken[pin]}; choose another pin")
        if pin in used:
            raise ValueError(f"{job}: {pin} is already {used[pin]}; choose another pin")
        used[pin] = job


def check_among(job: str, pin: str, able: Collection[str], what: str) -> None:
    if pin not in able:
        raise ValueError(f"{job}: {pin} is no {what}; use one of {', '.join(able)}")


def uart_of(uarts: Sequence[Uart], **jobs: str) -> Uart:
    """The port that sends on the first job's pin and receives on the second's."""
    (tx_job, tx), (rx_job, rx) = jobs.items()
    senders = dict.fromkeys(pin for uart in uarts for pin in uart.tx)
    check_among(tx_job, tx, senders, "serial output")
    able = [uart for uart in uarts if tx in uart.tx]
    partners = dict.fromkeys(pin for uart in able for pin in uart.rx)
    check_among(rx_job, rx, partners, f"input of the serial port that sends on {tx}")
    return next(uart for uart in able if rx in uart.rx)
