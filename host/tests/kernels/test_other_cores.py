"""One model with every kind of state and signal gives the host's bits on other processors."""

import io
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import unicorn
from benchmarks import cortex
from elftools.elf.elffile import ELFFile

import kinest
from kinest.filters.build import c_files

pytestmark = pytest.mark.board

MODEL = """
import sympy as sp
from kinest import Model

model = Model("every")
mark = model.setting("mark", 5654990.004, range=(0, 1e7))
dt = model.time_step(0.01, range=(0, 1))
north = model.state("north", sigma=1e6, range=(0, 1e7))
charge = model.state("charge", initial=0.9, sigma=0.3, range=(0, 1), bounded=True)
phase = model.state("phase", initial=3, sigma=1, angle=True)
attitude = model.rotation("attitude", sigma=0.5)
spin = model.input("spin", range=(-9, 9))
model.next(charge, charge * sp.exp(-dt / 1e5))
model.rate(phase, 20 * spin, density=1e-3)
model.turn(attitude, [spin * dt, 0.1, 0], variance=1e-4)
model.start(north, mark + model.signal("distance", north - mark, variance=1e-6))
volts = model.table2d("map", [0, 1], [-4, 4], [[3, 3.2], [4, 4.1]], (charge, phase))
model.signal("volts", volts, variance=0.01)
model.signal("wave", sp.sin(1e4 * charge + phase) + sp.Mod(north, 7), variance=1e4)
model.signal("down", attitude[2, :2], variance=[[1, 0.5], [0.5, 1]])
"""
STEPS = 12
# Each step's health, states and variances go to `emit` as 32-bit words.
REPLAY = """
#define KIN_PRIVATE
#include "every.c"
#define MODEL(name) every_##name
#define COUNT(name) EVERY_##name
#include "kin_report.h"

static const kin_wide ROWS[][EVERY_INPUTS + EVERY_SIGNALS] = {ROWS_HERE};

static void replay(void (*emit)(void *, uint32_t), void *to) {
    every_filter filter;
    kin_fixed settings[EVERY_SETTINGS], variances[EVERY_STATES];
    kin_wide states[EVERY_STATES];
    every_defaults(settings);
    every_init(&filter, settings);
    for (unsigned k = 0; k < sizeof ROWS / sizeof *ROWS; k++) {
        emit(to, every_step_wide(&filter, ROWS[k], &ROWS[k][EVERY_INPUTS]));
        kin_report(&filter, states, variances);
        for (int i = 0; i < 2 * EVERY_STATES; i++) {
            const kin_wide bits =
                i < EVERY_STATES ? states[i] : (kin_wide)kin_to_ieee(variances[i - EVERY_STATES]);
            emit(to, (uint32_t)bits);
            emit(to, (uint32_t)(bits >> 32));
        }
    }
}
"""
INTO_MEMORY = """
static void store(void *to, uint32_t word) { uint32_t *words = to; words[++words[0]] = word; }
void entry(uint32_t *words);
void entry(uint32_t *words) { replay(store, words); }
"""
OVER_SERIAL = """
#include <avr/io.h>
#include <avr/sleep.h>
static void put(char letter) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = letter; }
static void send(void *to, uint32_t word) {
    put('<');
    for (int shift = 28; shift >= 0; shift -= 4) put("0123456789abcdef"[word >> shift & 15]);
    put('>');
    put('\\n');
}
int main(void) { UCSR0B = 1 << TXEN0; replay(send, 0); sleep_enable(); sleep_cpu(); }
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The model's file, its table, its C files, and the words that the host gives."""
    path, rng = tmp_path_factory.mktemp("every") / "every.py", np.random.default_rng(0)
    path.write_text(MODEL)
    kalman = kinest.Filter(kinest.load_model(path))
    signals = rng.normal([10.123, 4.2, 0, 0.3, -0.2], [1e-3, 0.1, 1, 0.1, 0.1], (STEPS, 5))
    signals[0, 0] = signals[5, 3] = np.nan
    rows = np.hstack(kalman.tables(signals, rng.normal(2, 1, STEPS), None))
    found = kalman.run(signals, rows[:, 1])
    numbers = np.hstack([found.states, found.variances]).view("<u4")
    listed = ",".join("{" + ",".join(f"{w:#x}ULL" for w in row) + "}" for row in rows.view("<u8"))
    files = c_files(kalman.model) | {"main.c": REPLAY.replace("ROWS_HERE", listed)}
    return path, rows, files, np.column_stack([found.health, numbers]).ravel()


def write(folder, files, ending):
    for name, text in (files | {"main.c": files["main.c"] + ending}).items():
        (folder / name).write_text(text)


@pytest.mark.parametrize(("name", "level"), [("M0", "-Os"), ("M3", "-O2")])
def test_cortex_m(case, name, level):
    if cortex.gcc_version() is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    *_, files, wanted = case
    files = files | {"main.c": files["main.c"] + INTO_MEMORY}
    core = cortex.Core(cortex.cross_compile(files, "main.c", ["entry"], name, [level]), name)
    words = core.put(bytes(4 + 4 * len(wanted)))
    core.call("entry", words)
    np.testing.assert_array_equal(
        np.frombuffer(core.get(words + 4, 4 * len(wanted)), "<u4"), wanted
    )


def test_risc_v(case, tmp_path):
    *_, files, wanted = case
    write(tmp_path, files, INTO_MEMORY)
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "riscv32-freestanding-none"]
    flags = ["-mcpu=generic_rv32+m+c", "-O2", "-nostdlib", "-ffreestanding", "-Wl,-e,entry"]
    subprocess.run([*zig, *flags, "main.c", "-o", "out.elf"], cwd=tmp_path, check=True)
    elf, size = ELFFile(io.BytesIO((tmp_path / "out.elf").read_bytes())), 1 << 22
    cpu = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
    cpu.mem_map(0, size)
    for segment in elf.iter_segments("PT_LOAD"):
        cpu.mem_write(segment["p_vaddr"], segment.data())
    registers, words, done = unicorn.riscv_const, size // 2, 0x100
    cpu.reg_write(registers.UC_RISCV_REG_SP, size - 16)
    cpu.reg_write(registers.UC_RISCV_REG_A0, words)
    cpu.reg_write(registers.UC_RISCV_REG_RA, done)
    cpu.emu_start(elf["e_entry"], done)
    np.testing.assert_array_equal(
        np.frombuffer(cpu.mem_read(words + 4, 4 * len(wanted)), "<u4"), wanted
    )


def test_avr(case, tmp_path):
    if not (shutil.which("avr-gcc") and shutil.which("simavr")):
        pytest.skip("gcc-avr or simavr is not installed")
    *_, files, wanted = case
    write(tmp_path, files, OVER_SERIAL)
    build = ["avr-gcc", "-mmcu=atmega2560", "-std=gnu99", "-Os", "-Wall", "-Werror", "main.c"]
    subprocess.run([*build, "-o", "out.elf"], cwd=tmp_path, check=True)
    emulate = ["simavr", "-m", "atmega2560", "-f", "16000000", "out.elf"]
    done = subprocess.run(emulate, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    words = re.findall(r"<([0-9a-f]{8})>", done.stdout + done.stderr)
    np.testing.assert_array_equal([int(word, 16) for word in words], wanted)


def test_filter_image(case, run, tmp_path):
    path, rows, *_ = case
    header = "spin,distance,volts,wave,down_x,down_y"
    np.savetxt(tmp_path / "in.csv", rows[:, 1:], delimiter=",", header=header, comments="")
    given = ("--set", "mark=5654990.0071", "--set", "charge=0.7", "--set", "attitude_z_sigma=0.1")
    for name, options in (("host", ()), ("board", ("--device", "emu://"))):
        run("filter", path, tmp_path / "in.csv", *given, "-o", tmp_path / f"{name}.csv", *options)
    assert (tmp_path / "board.csv").read_text() == (tmp_path / "host.csv").read_text()
    assert "5655000.13" in (tmp_path / "board.csv").read_text()


def test_micropython(case, tmp_path):
    path, rows, *_ = case
    kinest.generate(path, tmp_path, "micropython")
    (tmp_path / "rows").write_bytes(rows.tobytes())
    (tmp_path / "main.py").write_text(
        "from array import array\nimport every\n"
        "f, rows, out = every.Filter({'charge': 0.75}), open('rows', 'rb'), open('out', 'wb')\n"
        f"for _ in range({STEPS}):\n"
        "    inputs, signals = array('d', rows.read(16)), array('d', rows.read(40))\n"
        "    f.step(signals, inputs)\n"
        "f.free('phase', 2)\nf.set('charge', sigma=0.5)\n"
        "for values in (f.state, f.variance, f.quaternion()):\n    out.write(values)\n"
        "out.close()\n"
    )
    micropython = shutil.which("micropython", path=Path(sys.executable).parent)
    subprocess.run([micropython, "main.py"], cwd=tmp_path, check=True)
    host = kinest.Filter(kinest.load_model(path), {"charge": 0.75})
    host.run(rows[:, 2:], rows[:, 1])
    host.free("phase", 2)
    host.set("charge", sigma=0.5)
    found = np.fromfile(tmp_path / "out")
    np.testing.assert_array_equal(found[:-4], np.r_[host.state, host.covariance.diagonal()])
    assert abs(found[-4:] @ host.quaternion("attitude")) == pytest.approx(1)
