"""The MicroPython armrest: on the stand-in, and with --pyboard on MicroPython's own firmware."""

import hashlib
from contextlib import nullcontext

import numpy as np
import pytest
from benches import (
    CALIBRATION,
    PLACE_M,
    SCHEDULE_US,
    TURN,
    assert_reads_the_truth,
    bench_and_link,
    closures,
    edges_us,
    listen,
    stored,
)

from kinest import InputError
from kinest.boards import native_modules
from kinest.boards.board import Board
from kinest.emulator.bench import Bench
from kinest.emulator.interpreter import CTRL_C, EXCEPTION
from kinest.files.board import read_board
from kinest.link import armrest
from kinest.link.connection import Link


def edited(options, old, new):
    main = options["program"] / "main.py"
    assert old in main.read_text()
    main.write_text(main.read_text().replace(old, new))
    return options


@pytest.mark.parametrize(("implants", "least_hz"), [(2, 99.9), (4, 70)])
def test_frame_rate_and_edges(pyboard, implants, least_hz):
    bench, link = bench_and_link(**pyboard(), implants=implants, flash=stored())
    bench.advance(200_000)
    earlier = len(bench.syncs_us)
    (_, _, labels), results = listen(link, 0.3)
    rate_hz = 1e6 / np.diff(bench.syncs_us)[earlier:].mean()
    assert rate_hz == pytest.approx(100, abs=100 - least_hz)
    assert len(set(labels)) == implants
    assert (results["status"][-implants:] <= 1).all()
    assert np.abs(edges_us(bench) - SCHEDULE_US).max() < 4
    assert (link.lost_frames, link.command("hello")["faults"]) == (0, 0)


def test_local_receiver_tracks_and_other_implants_read_their_own_coils(pyboard):
    options = edited(pyboard(), "LOCAL_RECEIVER = False", "LOCAL_RECEIVER = True")
    bench, link = bench_and_link("silent:1", **options, implants=2, flash=stored())
    assert_reads_the_truth(bench, link, 0)
    assert_reads_the_truth(bench, link, 1)
    results = listen(link, 0.4)[1]
    np.testing.assert_allclose(results["position_m"][-2:], [PLACE_M] * 2, atol=0.003)
    assert np.abs(edges_us(bench) - SCHEDULE_US).max() < 4


def test_link_on_the_boards_own_usb_and_ctrl_c_from_a_terminal(pyboard):
    bench, link = bench_and_link(**pyboard(), usb=True, flash=stored())
    assert link.command("echo", bytes=[3] * 128)["bytes"].tolist() == [3] * 128
    assert_reads_the_truth(bench, link)
    bench.write(b"\r\x03")
    bench.advance(30_000)
    bench.trace.clear()
    bench.advance(30_000)
    assert closures(bench) == []


def test_board_file_moves_the_pins_the_serial_ports_and_the_scales(pyboard, own_board_file):
    own = read_board(own_board_file)
    # MicroPython's firmware has the pyboard's crystal built in.
    board = own.model_copy(update={"armrest": own.armrest.model_copy(update={"crystal_hz": 12e6})})
    assert_reads_the_truth(*bench_and_link(**pyboard(board), board=board))


@pytest.mark.slow
def test_either_armrest_tracks_with_what_the_other_stored(pyboard):
    bench, link = bench_and_link(**pyboard(), implants=0, quick=True)
    armrest.upload(link, CALIBRATION)
    for options in (pyboard(), {}):
        reader = Bench(built=CALIBRATION, **options, flash=bytes(bench.slots), quick=True)
        reader.hold(PLACE_M, TURN)
        link = Link(reader)
        assert listen(link, 0.4)[1]["position_m"][-1] == pytest.approx(PLACE_M, abs=0.003)


PORT_HABITS = """
import machine, time
uart, chunk = machine.UART(3, 921600), bytearray(64)
def timed(work):
    start = time.ticks_us()
    work()
    return time.ticks_diff(time.ticks_us(), start)
while not uart.any():
    machine.idle()
waited_us = timed(lambda: uart.readinto(chunk))
blocked_us = timed(lambda: uart.write(b" " * 200))
state, last, step_us = machine.disable_irq(), time.ticks_us(), 0
for _ in range(300):
    now = time.ticks_us()
    step_us, last = min(step_us, time.ticks_diff(now, last)), now
machine.enable_irq(state)
uart.write(("%d %d %d" % (waited_us, blocked_us, step_us)).encode())
while True:
    machine.idle()
"""


def test_serial_port_blocks_and_the_clock_steps_back_with_interrupts_off(pyboard):
    options = pyboard()
    (options["program"] / "main.py").write_text(PORT_HABITS)
    bench = Bench(**options, implants=0)
    bench.advance(300_000)
    bench.write(b"x")
    bench.advance(50_000)
    waited_us, blocked_us, step_us = map(int, bench.read(4096).split())
    assert 1000 < waited_us < 2100
    assert 2190 < blocked_us < 2300
    assert -1000 <= step_us < -950


@pytest.mark.parametrize("kind", [CTRL_C, EXCEPTION])
def test_ctrl_c_or_an_exception_just_after_a_burst_leaves_it_safe(program, kind):
    bench, _ = bench_and_link(program=program())
    bench.trace.clear()
    pending = [kind]
    bench.chip.raises = lambda: pending.pop() if pending and closures(bench) else 0
    with pytest.raises(InputError, match="stopped") if kind == EXCEPTION else nullcontext():
        bench.advance(30_000)
    assert ("KeyboardInterrupt" if kind == CTRL_C else "RuntimeError") in bench.chip.output
    assert (bench.trace[-1].closed, bench.power_is_open(), bench.violations) == (0, False, [])
    assert bench.chip.mode("PA6") == 1  # no longer the timer's


def test_script_that_fails_at_once_is_quoted_with_its_line(program):
    main = program() / "main.py"
    main.write_text("x = 1\nif x:\n    x = y\n")
    with pytest.raises(InputError, match=r"line 3.*NameError"):
        Link(Bench(program=main.parent))


def test_serial_pins_that_micropython_cannot_use_are_refused():
    board = Board(armrest={"host_tx": "PC10", "host_rx": "PC11"})
    with pytest.raises(InputError, match="host_tx: MicroPython has no serial port on PC10"):
        native_modules.build_module("tracker", board=board)


def test_generating_again_keeps_edits_and_never_keeps_python_timing_a_coil(tmp_path, monkeypatch):
    earlier = b"state = disable_irq()\n"
    sums = {"coils.py": hashlib.sha256(earlier).hexdigest()[:16]}
    monkeypatch.setattr(native_modules, "_EARLIER_SCRIPTS", sums)
    (tmp_path / "main.py").write_text("# mine\n")
    (tmp_path / "coils.py").write_bytes(earlier)
    updates = native_modules.program_updates(tmp_path)
    assert set(updates) == set(native_modules.program_files()) - {"main.py"}
    (tmp_path / "coils.py").write_bytes(earlier + b"# edited\n")
    with pytest.raises(InputError, match="times the coils in Python"):
        native_modules.program_updates(tmp_path)


def test_quick_bench_never_skips_past_a_step_of_a_burst_that_polls_two_timers(program):
    bench, link = bench_and_link(program=program(), implants=0, quick=True)
    bench.advance(3e6)
    assert link.command("hello")["faults"] == 0
    assert np.abs(edges_us(bench) - SCHEDULE_US).max() < 4
