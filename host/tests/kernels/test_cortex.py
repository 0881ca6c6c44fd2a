"""The cross-compiled kernels, on emulated Cortex-M cores."""

import re

import numpy as np
import pytest
from benchmarks import cortex, embedded

import kinest
from filters.test_filters import PENDULUM, linear, swing
from kinest.filters.build import kernel_files
from paths import ROOT

pytestmark = pytest.mark.slow

FIGURES = (ROOT / "docs" / "fixed-point.md").read_text()
BUILDS = [("M0", "-O2"), ("M0", "-Os"), ("M3", "-O2"), ("M3", "-Os"), ("M4", "-O3")]
RLS_MAIN = """
#include "kin_math_fixed.h"
#include "kin_rls.h"
uint32_t clear(kin_num *memory);
uint32_t clear(kin_num *memory) { rls_clear(5, memory); return 0; }
uint32_t step(kin_num *memory, kin_num *row, kin_num *out, uint32_t *dither);
uint32_t step(kin_num *memory, kin_num *row, kin_num *out, uint32_t *dither) {
    const uint32_t health = rls_update(5, memory, row, kin_from_q(1, 6), ud_next_dither(dither));
    return health | rls_solve(5, memory, out);
}
"""


@pytest.fixture(autouse=True)
def _compiler():
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")


@pytest.fixture(scope="module", params=["level", "pot", "pendulum", "dense"])
def case(request):
    rng = np.random.default_rng(0)
    if request.param == "pendulum":
        time_s, drive, signals, _ = swing(200)
        kalman, given = (
            kinest.Filter(kinest.load_model(PENDULUM)),
            (drive, np.diff(time_s, prepend=0)),
        )
    elif request.param == "dense":
        kalman, given = kinest.Filter(linear("dense")[0]), (rng.normal(size=200), None)
        signals = rng.normal(size=(200, 2))
    else:
        kalman, given, signals = (
            kinest.Filter(request.param),
            (None, None),
            rng.normal(11, 0.14, 200),
        )
    signals[50:53], signals[90] = np.nan, 2e4
    return kalman.model, kalman.tables(signals, *given), kalman.run(signals, *given)


@pytest.mark.parametrize(("core", "level"), BUILDS)
def test_filter_gives_the_hosts_bits_with_no_library_and_no_globals(case, core, level):
    model, tables, host = case
    board = embedded.run_filter(model, *tables, core, flags=[level])
    np.testing.assert_array_equal(board.states, host.states)
    np.testing.assert_array_equal(board.variances, host.variances)
    np.testing.assert_array_equal(board.health, host.health)
    assert board.core.global_bytes == 0


@pytest.mark.parametrize(("name", "level"), BUILDS)
def test_rls_gives_the_hosts_bits(name, level):
    rows = np.random.default_rng(1).normal(size=(150, 6)) * 10.0 ** np.arange(-3, 3)
    host = kinest.RLS(5, 1 - 2**-6).run(rows[:, 1:], rows[:, 0])
    files = kernel_files() | {"main.c": RLS_MAIN}
    core = cortex.Core(
        cortex.cross_compile(files, "main.c", ["clear", "step"], name, [level]), name
    )
    memory, out, dither = (core.put(bytes(size)) for size in (400, 40, 4))
    core.call("clear", memory)
    for row, values, health in zip(rows, host.values, host.health, strict=True):
        assert core.call("step", memory, core.put(cortex.pack(row, True)), out, dither) == health
        np.testing.assert_array_equal(cortex.unpack(core.get(out, 40), True), values)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("name", embedded.LINEAR_MODELS)
def test_cost_is_under_half_of_libfixkalmans_and_as_recorded(name):
    if not cortex.gcc_version().startswith("12.2"):
        pytest.skip("the recorded counts are for arm-none-eabi-gcc 12.2")
    (count, run), reference = embedded.measure(name, "M3"), embedded.linear_case(name)[1]
    np.testing.assert_allclose(run.states[-1], reference["final_state"], atol=1e-5)
    np.testing.assert_allclose(run.variances[-1], reference["final_variance"], rtol=1e-6)
    assert count <= reference["cortex_m3_instructions"]["libfixkalman"] / 2
    cells = re.search(rf"^\| {name} \|(.*)", FIGURES, re.MULTILINE)[1].replace(",", "").split("|")
    measured = (count, run.core.flash_bytes, run.ram_bytes, run.core.stack_bytes)
    for value, recorded in zip(measured, cells, strict=False):
        assert value <= 1.02 * int(recorded), "it grew; if that is meant, update the docs"


def test_instruction_counter_counts_a_known_loop():
    source = """__asm__(".global spin\\n.thumb_func\\nspin: subs r0, #1\\n add.w r1, r1, #4096\\n"
                        "bne spin\\n bx lr");"""
    image = cortex.cross_compile({"spin.c": source}, "spin.c", ["spin"], "M3")
    core = cortex.Core(image, "M3", counting=True)
    core.call("spin", 100)
    assert core.instructions == 301
    # Each of the 99 jumps back refills the pipeline for two cycles, and so does the call.
    assert core.cycles == 301 + 2 * 100
