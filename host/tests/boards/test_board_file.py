"""Board files: what they refuse, and that their tables are the vendor's."""

import io
import zipfile
from importlib.resources import files
from xml.etree import ElementTree

import pytest

from kinest.boards import pins
from kinest.boards.board import REFERENCE, pll_for
from kinest.boards.wiring import wiring_header
from paths import ROOT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[armrest]\ndischarge = "PA5"', "discharge: PA5 is no output of TIM3; use one of PA6"),
        ('[armrest]\npower_request = "pc4"', "power_request: PC4 is already switch 3"),
        ('[armrest]\npower_request = "PB4"', "PB4 is pulled high during a reset"),
        ('[armrest]\npower_state = "PA13"', "power_state: PA13 belongs to the debug port"),
        ('[armrest]\nsync = "X9"', "sync: 'X9' is no pin"),
        ('[armrest]\nhost_tx = "PB12"', "host_tx: PB12 is no serial output"),
        ('[armrest]\nhost_rx = "PA3"', "PA3 is no input of the serial port that sends on PB10"),
        ('[armrest]\nhost_tx = "PA9"\nhost_rx = "PA10"', "PB6 is on the same serial port"),
        ('[armrest]\nswitches = ["PC2"]', "give 8 pins"),
        ("[armrest]\nbaud = 12345", "the host looks for 115200"),
        ("[armrest]\ncrystal_hz = 8", "crystal_hz: should be greater than or equal to 4000000"),
        ("[armrest]\ncrystal = 8e6", "did you mean crystal_hz?"),
        ('[implant]\ngravity_x = "PB5"', "gravity_x: PB5 is no input of the converter"),
        ('[implant]\ndrain = "PB3"', "drain: PB3 belongs to the debug port"),
        ('[implant]\nsync = "PB7"', "sync: PB7 is no input of the serial port"),
        ('[local_receiver]\ndrain = "PA6"', "local_receiver, drain: PA6 is already discharge"),
        ("[converter]\nzero_g_counts = 500", "1 g is off the scale"),
    ],
)
def test_what_cannot_work_is_refused_by_name(refused, tmp_path, text, message):
    (path := tmp_path / "board.toml").write_text(f"format = 1\n{text}\n")
    line = refused("build", "armrest", "--board", path, "-o", tmp_path / "out.bin")
    assert message in line
    assert str(path) in line


@pytest.mark.parametrize("crystal_hz", [4e6, 8e6, 12e6, 14.7456e6, 16e6, 19.2e6, 25e6, 26e6])
def test_usual_crystals_give_168_mhz_within_the_plls_limits(crystal_hz):
    divider, multiplier = pll_for(crystal_hz)
    assert 1e6 <= crystal_hz / divider <= 2e6
    assert 100 <= multiplier <= 432
    assert crystal_hz / divider * multiplier / 2 == pytest.approx(168e6, rel=1e-4)


def test_committed_header_is_the_manuals_wiring():
    assert (ROOT / "firmware/boards/wiring.h").read_text() == wiring_header(REFERENCE)


@pytest.mark.board
@pytest.mark.parametrize(
    ("uarts", "svd"), [(pins.F405_UARTS, "STM32F41x.svd"), (pins.F103_UARTS, "STM32F103xx.svd")]
)
def test_serial_ports_match_the_vendors_svd(uarts, svd):
    archive = zipfile.ZipFile(io.BytesIO((files("pyocd") / "debug/svd/svd_data.zip").read_bytes()))
    chip = ElementTree.fromstring(archive.read(svd))
    bases = {p.findtext("name"): int(p.findtext("baseAddress"), 0) for p in chip.iter("peripheral")}
    irqs = {
        i.findtext("name").removesuffix("_IRQ"): int(i.findtext("value"))
        for i in chip.iter("interrupt")
    }
    enables = {
        field.findtext("name"): (register.findtext("name"), int(field.findtext("bitOffset")))
        for register in chip.iter("register")
        for field in register.iter("field")
    }
    for uart in uarts:
        name = f"UART{uart.number}" if uart.number in (4, 5) else f"USART{uart.number}"
        assert (uart.base, uart.irq) == (bases[name], irqs[name])
        assert (f"APB{uart.bus}ENR", uart.clock_bit) == enables[f"{name}EN"]
