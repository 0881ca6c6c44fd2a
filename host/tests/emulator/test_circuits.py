"""The reference circuits in ngspice, and the bench's detectors against them."""

import re
import shutil
import subprocess
from functools import cache

import pytest

from kinest.emulator.detectors import NEGATIVE_PEAK, OFFSETS_V, POSITIVE_PEAK, caught_v
from paths import ROOT

pytestmark = pytest.mark.slow
CIRCUITS = ROOT / "circuits"
OUTPUT_V_PER_V = 3.3 / 4096 * 2048
READINGS_V = [0, 0.002, -0.002, 0.005, -0.005, 0.1, 1.9, -1.9]
# The second slot starts at 200 us, and the first has the strongest reading that there can be.
MEASURES = """
.meas tran drained_v FIND V(positive) AT=219u
.meas tran before_pulse_v FIND V(positive) AT=259u
.meas tran positive_early_v FIND V(positive) AT=270u
.meas tran negative_early_v FIND V(negative) AT=270u
.meas tran ringing_v PP V(upright) FROM=322u TO=345u
.meas tran peak_a MAX V(current)
.meas tran peak_at MAX_AT V(current) FROM=200u TO=350u
.meas tran opened_a FIND V(current) AT=319u
.end
"""


@cache
def slot(reading_v):
    if shutil.which("ngspice") is None:
        pytest.skip("ngspice is not installed")
    netlist = (CIRCUITS / "slot.cir").read_text().replace("\n.end\n", MEASURES)
    netlist, count = re.subn(r"\.param reading = \S+", f".param reading = {reading_v}", netlist)
    assert count == 1
    done = subprocess.run(
        ["ngspice", "-b"], input=netlist, cwd=CIRCUITS, capture_output=True, text=True, check=True
    )
    found = re.findall(r"^(\w+_(?:v|a|at))\s*=\s*(\S+)", done.stdout, re.MULTILINE)
    return {n: float(x) / (OUTPUT_V_PER_V if n.endswith("_v") else 1) for n, x in found}


def test_driver_makes_the_sawtooth_and_is_at_rest_when_its_switch_opens():
    found = slot(0.1)
    assert found["peak_a"] == pytest.approx(12 / 60e-6 * 1e-6, rel=0.06)  # V t / L
    assert found["peak_at"] == pytest.approx(261e-6, abs=1e-7)
    assert 0 < found["opened_a"] < 0.01 * found["peak_a"]


@pytest.mark.parametrize("reading_v", READINGS_V)
def test_detectors_drain_and_settle_within_a_slot(reading_v):
    found = slot(reading_v)
    assert abs(found["drained_v"]) < 0.0005
    assert abs(found["before_pulse_v"]) < 0.0005
    assert found["ringing_v"] < 0.0001 + 0.05 * abs(reading_v)
    for side in ("positive", "negative"):
        assert found[f"{side}_v"] == pytest.approx(found[f"{side}_early_v"], abs=0.0005)


@pytest.mark.parametrize("reading_v", READINGS_V[1:])
def test_larger_peak_has_the_fields_sign_and_size_down_to_two_millivolts(reading_v):
    found = slot(reading_v)
    positive_v, negative_v = found["positive_v"], found["negative_v"]
    signed_v = positive_v if positive_v >= negative_v else -negative_v
    assert signed_v == pytest.approx(reading_v, abs=0.0007, rel=0.01)


@pytest.mark.parametrize("reading_v", [*READINGS_V, 0.001])
def test_benchs_detectors_hold_what_the_circuit_does(reading_v):
    for detector, name in ((POSITIVE_PEAK, "positive_v"), (NEGATIVE_PEAK, "negative_v")):
        held_v = OFFSETS_V[detector] + caught_v(reading_v, detector, 80)
        assert held_v == pytest.approx(slot(reading_v)[name], abs=0.0005, rel=0.025)


@pytest.mark.parametrize(("reading_v", "name"), [(2.1, "positive_v"), (-2.1, "negative_v")])
def test_too_strong_a_reading_reaches_the_converters_rail(reading_v, name):
    assert slot(reading_v)[name] * OUTPUT_V_PER_V > 3.3
