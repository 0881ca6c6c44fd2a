"""Edges and deadlines, in the bench's simulated time; and that the bench keeps that time."""

import numpy as np
import pytest
from benches import (
    CALIBRATION,
    FAULT,
    SCHEDULE_US,
    assert_reads_the_truth,
    bench_and_link,
    closures,
    edges_us,
    listen,
    stored,
)

from kinest.boards.board import REFERENCE, Board
from kinest.boards.images import board_files, compile_image, package_texts
from kinest.emulator.f405 import F405
from kinest.emulator.parts import Parts
from kinest.link import armrest, frames
from kinest.link.connection import Link, LinkError
from kinest.posture.tracking.image import tracker_image

MARKS = """
#include "f405.h"
#include "serial.h"
#include "watchdog.h"
void make_safe(void) {}
static volatile bool marking;
__attribute__((noinline)) static void MARK(void) { pin_write(0, true); pin_write(0, false); }
void on_tick(void) { if (marking) { MARK(); } }
int main(void) { (void)board_start(); %s for (;;) { sleep_until_interrupt(); } }
"""


def marks_us(body, *, send=b"", until_us=45_000):
    """When a small program reaches each MARK(), on a chip with a perfect crystal."""
    texts = board_files("f405", REFERENCE) | package_texts("kinest_firmware", "drivers")
    texts |= {"main.c": MARKS % body, "build.h": '#define BOARD_HEADER "f405.h"\n'}
    slots, times_us = bytearray(1 << 18), []
    chip = F405(compile_image(texts, "f405"), slots, Parts(12e6), 0.0, quick=False)
    chip.ports[0].on_change = lambda: chip.ports[0].latch and times_us.append(chip.now_us)
    line = chip.uarts[REFERENCE.armrest.host_uart]
    for k, byte in enumerate(send):
        line.deliver(byte, 15_000 + 11 * k, 921_600)
    chip.run_until(until_us)
    return np.array(times_us), chip, line


def test_code_costs_the_cycles_of_arms_manual_and_the_flashs_wait_states():
    loop = '__asm__ volatile("movw r0, #1000\\n 1: subs r0, #1\\n bne 1b" ::: "r0", "cc");'
    straight = '__asm__ volatile(".rept 1000\\n add.w r0, r0, r1\\n .endr" ::: "r0");'
    no_prefetch = "REG(FLASH_BASE, FLASH_ACR) = 5;"
    steps = (loop, straight, no_prefetch + straight, "")
    times_us, *_ = marks_us("".join(f"MARK(); {step}" for step in steps))
    # 1 + 3 cycles a turn. Four instructions a line: a line in six cycles, or in 4 + 5 unprefetched.
    assert np.diff(times_us) * 168 == pytest.approx([4000, 1500, 2250], rel=0.04)


def test_masked_interrupt_waits_and_a_byte_that_is_not_read_is_lost():
    wait = '__asm__ volatile("ldr r0, =546000\\n 1: subs r0, #1\\n bne 1b" ::: "r0", "cc");'
    body = f"MARK(); marking = true; interrupts_off(); {wait} interrupts_on();"
    times_us, _, line = marks_us(body, send=b"12345")
    assert times_us[1:] - times_us[0] == pytest.approx([13_000, 20_000, 30_000], abs=2)
    assert line.overruns == 4


def test_watchdog_fed_before_its_new_period_arrives_keeps_the_old_one():
    shorten = "(void)watchdog_start(10); MARK();"
    hasty = "REG(IWDG_BASE, IWDG_KR) = 0x5555; REG(IWDG_BASE, IWDG_RLR) = 4000; watchdog_feed();"
    times_us, chip, _ = marks_us(shorten + hasty)
    assert times_us[0] == pytest.approx(22_200, abs=400)  # twice five counts, and the crystal
    assert (chip.wants_reset, chip.now_us - times_us[0]) == (True, pytest.approx(12_000, abs=5))


def test_four_implants_keep_every_edge_and_deadline_while_the_host_talks():
    bench, link = bench_and_link(implants=4, flash=stored())
    link.command("probe", restart=1)
    awake_us = []
    for _ in range(25):
        asleep_us = bench.chip.asleep_us
        bench.write(frames.encode("hello", 0))
        bench.advance(10_000)
        awake_us.append(10_000 - (bench.chip.asleep_us - asleep_us))
    (_, _, labels), results = listen(link, 0.1)
    timing = link.command("probe")
    assert (list(labels), link.lost_frames) == (list("1234") * 10, 0)
    assert (results["status"] == 0).all()
    assert np.abs(edges_us(bench) - SCHEDULE_US).max() < 2
    assert np.diff(bench.syncs_us) == pytest.approx(10_000, abs=3)
    assert bench.serial.overruns == bench.telemetry.overruns == 0
    assert 1500 < max(awake_us) <= 3200
    assert timing["worst_frame_us"] == pytest.approx(max(awake_us), abs=150)
    assert bench.chip.core.ram.raw.startswith(b"\xa5" * 1000)  # of the stack, never touched
    assert timing["worst_frame_us"] < timing["worst_latency_us"] <= 5000


def test_implants_read_every_coil_with_clocks_three_percent_off():
    bench, link = bench_and_link(implants=2)
    assert bench.parts.implant_clock_errors[:2] == [-0.03, 0.03]
    assert_reads_the_truth(bench, link, 0)
    assert_reads_the_truth(bench, link, 1)


def test_implant_that_cannot_time_the_sync_gives_a_fault_and_no_readings():
    bench, link = bench_and_link()
    deliver = bench.implants[0].line.deliver
    # As from an armrest that leaves a gap of a microsecond after each byte.
    count = iter(range(10**6))
    bench.implants[0].line.deliver = lambda b, us, baud: deliver(b, us + next(count) % 15, baud)
    bench.advance(20_000)
    assert np.isnan(listen(link, 0.03)[0][0]).all()
    assert link.command("hello")["faults"] == FAULT["implant_clock"]


@pytest.mark.parametrize("watchdog_hz", [17e3, 47e3])
def test_storing_survives_the_erase_at_any_watchdog_clock_with_no_coil_closed(watchdog_hz):
    parts = Parts(12e6, watchdog_hz=watchdog_hz)
    bench, link = bench_and_link(parts=parts, implants=0, quick=True)
    bench.chip.state.skips_polling = False  # so that a wait that is too short runs out
    armrest.send_image(link, tracker_image(CALIBRATION), store=True)
    assert (bench.resets, link.command("hello")["source"]) == (0, 1)
    assert 2e6 < max(np.diff(bench.syncs_us)) < 3e6
    assert max(us for _, us in closures(bench)) < 82


@pytest.mark.parametrize("baud", [921_600, 1_000_000, 115_200])
def test_host_finds_the_baud_rate(baud):
    bench, link = bench_and_link(board=Board(armrest={"baud": baud}), quick=True)
    assert bench.baudrate == baud
    assert len(listen(link, 0.1)[1]) > 7


def test_cp2102_reaches_the_usual_board_and_is_named_for_one_at_a_million_baud():
    assert bench_and_link("cp2102", quick=True)[1].info["protocol"] == 1
    fast = Board(armrest={"baud": 1_000_000})
    with pytest.raises(LinkError, match="CP2102"):
        bench_and_link("cp2102", board=fast, implants=0, quick=True)


def test_host_that_hears_frames_but_no_answer_blames_its_own_wire(monkeypatch):
    monkeypatch.setattr("kinest.link.connection.PATIENCE_S", 0.3)
    bench, _ = bench_and_link(quick=True)
    bench.write = lambda data: None
    with pytest.raises(LinkError, match="host_rx"):
        Link(bench)
