"""A board file as the C header that the firmware includes."""

from collections.abc import Iterable

from kinest.boards import pins
from kinest.boards.board import Board, LocalWiring, ReceiverWiring, pll_for
from kinest_models.messages import CONSTANTS

SCALE_BITS = 16  # as in receiver.h


def _pins(names: Iterable[str]) -> str:
    return ", ".join(str(pins.number_of(name)) for name in names)


def _uart(prefix: str, uart: pins.Uart, tx: str, rx: str) -> dict[str, object]:
    return {
        f"{prefix}_USART": f"{uart.base:#010X}".replace("X", "x"),
        f"{prefix}_IRQ": uart.irq,
        f"{prefix}_BUS": uart.bus,
        f"{prefix}_CLOCK_BIT": uart.clock_bit,
        f"{prefix}_FUNCTION": uart.function,
        f"{prefix}_TX_PIN": _pins([tx]),
        f"{prefix}_RX_PIN": _pins([rx]),
    }


def _receiver(prefix: str, wiring: ReceiverWiring) -> dict[str, object]:
    inputs = wiring.inputs().values()
    return {
        f"{prefix}_INPUT_PINS": _pins(inputs),
        f"{prefix}_CHANNELS": ", ".join(str(pins.F405_ADC_CHANNELS[pin]) for pin in inputs),
        f"{prefix}_DRAIN_PIN": _pins([wiring.drain]),
    }


def wiring_header(board: Board) -> str:
    """firmware/boards/wiring.h is this for the manual's wiring."""
    armrest, implant, converter = board.armrest, board.implant, board.converter
    divider, multiplier = pll_for(armrest.crystal_hz)
    volt, gravity = (2 ** (SCALE_BITS + CONSTANTS[f"{name}_BITS"]) for name in ("VOLT", "GRAVITY"))
    values: dict[str, object] = {
        "CRYSTAL_DIVIDER": divider,
        "PLL_MULTIPLIER": multiplier,
        "HOST_BAUD": armrest.baud,
        **_uart("HOST", armrest.host_uart, armrest.host_tx, armrest.host_rx),
        **_uart("TELEMETRY", armrest.telemetry_uart, armrest.sync, armrest.answers),
        "SWITCH_PINS": _pins(armrest.switches),
        "DISCHARGE_PIN": _pins([armrest.discharge]),
        "DISCHARGE_CHANNEL": pins.F405_PULSE_CHANNELS[armrest.discharge],
        "POWER_REQUEST_PIN": _pins([armrest.power_request]),
        "POWER_STATE_PIN": _pins([armrest.power_state]),
        **_receiver("LOCAL", board.local or LocalWiring()),
        **_uart("IMPLANT", implant.uart, implant.answer, implant.sync),
        **_receiver("IMPLANT", implant),
        "IMPLANT_ADDRESS_PINS": _pins(implant.address),
        "VOLT_SCALE": round(volt / converter.counts_per_volt),
        "GRAVITY_SCALE": round(gravity / converter.counts_per_g),
        "ZERO_G_COUNTS": converter.zero_g_counts,
    }
    return (
        "/* Generated from a board file; do not edit. Pins are numbered sixteen to a port. */\n"
        "#ifndef KINEST_WIRING_H\n#define KINEST_WIRING_H\n\n"
        + "".join(f"#define {name} {value}\n" for name, value in values.items())
        + "\n#endif\n"
    )
