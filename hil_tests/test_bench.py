"""Sensing, safety and storage. These watch pins and inject faults, so they need the bench."""

import itertools
import zlib

import numpy as np
import pytest
from benches import (
    CALIBRATION,
    FAULT,
    PLACE_M,
    assert_reads_the_truth,
    bench_and_link,
    closures,
    exact_readings,
    listen,
    stored,
)
from test_link import Noisy

from kinest.emulator.bench import Bench
from kinest.files.board import read_board
from kinest.link import armrest
from kinest.link.connection import Link, LinkError
from kinest.posture import simulate
from kinest.posture.records import quaternion_of
from kinest.posture.tracking.image import tracker_image
from kinest_models.messages import ENUMS


@pytest.fixture(params=["c", "micropython"])
def either(request, program):
    return lambda **options: bench_and_link(
        program=program() if request.param == "micropython" else None, **options
    )


def start_of_next_burst_us(bench):
    bench.advance(20_000)
    bench.advance(bench.syncs_us[-1] + 15_000 - bench.chip.now_us)
    return bench.syncs_us[-1] + 10_000


def test_burst_pulses_each_coil_once_a_frame_with_the_power_coil_open(either):
    bench, _ = either()
    start_of_next_burst_us(bench)
    bench.trace.clear()
    bench.advance(100_000)
    assert [coil for coil, _ in closures(bench)] == [1 << k for k in range(8)] * 10
    assert [us for _, us in closures(bench)] == pytest.approx([80] * 80, abs=2)
    assert all(m.closed and m.power_is_open for m in bench.trace if m.pulse)
    assert [p.discharge_us for p in bench.implants[0].front.pulses] == pytest.approx([1] * 8, 1e-4)
    assert not bench.power_is_open()
    assert bench.violations == []


def test_board_file_moves_every_pin_the_crystal_the_baud_rate_and_the_scales(own_board_file):
    board = read_board(own_board_file)
    bench, link = bench_and_link(board=board, implants=3)
    assert_reads_the_truth(bench, link, 1)
    assert_reads_the_truth(bench, link, 2)
    assert (bench.baudrate, bench.chip.core_mhz()) == (460_800, pytest.approx(168, 1e-4))
    assert bench.chip.mode("PC2") == 0


def test_sign_and_size_are_right_on_both_sides_of_the_null(either):
    bench, link = either(quick=True)
    signs = set()
    for angle in np.linspace(0, 2 * np.pi, 24):
        rotation = simulate.Rotation.from_rotvec([[angle, 0, 0]])
        bench.hold(PLACE_M, quaternion_of(rotation)[0])
        coils_v, gravity_g = armrest.steady_reading(link, 8, "1")
        np.testing.assert_allclose(coils_v, exact_readings(PLACE_M, rotation)[:8], atol=0.004)
        np.testing.assert_allclose(gravity_g, [0, np.sin(angle)], atol=0.025)
        signs |= set(enumerate(np.sign(coils_v)))
    assert signs >= set(itertools.product(range(8), (-1, 1)))


def test_clipped_reading_is_missing_and_not_wrong():
    bench, link = bench_and_link()
    bench.hold(np.array([0.085, 0.105, 0.02]), np.array([0.0, 1, 0, 0]))
    coils_v, _ = armrest.steady_reading(link, 8, "1")
    assert np.isnan(coils_v).tolist() == [i == 2 for i in range(8)]


def test_four_implants_track_after_a_reset_with_no_host_and_no_loss():
    bench = Bench(built=CALIBRATION, implants=4, flash=stored(), quick=True)
    bench.advance(300_000)
    link = Link(bench)
    (_, _, labels), results = listen(link, 0.5)
    assert list(labels) == list("1234") * 50
    assert (results["status"] == 0).all()
    assert link.lost_frames == 0
    assert bench.serial.sent_until_us < bench.chip.now_us + 10_000  # the line keeps up


def test_silent_implant_coasts_and_is_lost():
    bench, link = bench_and_link(flash=stored(), quick=True)
    bench.advance(300_000)
    bench.implants[0].connected = False
    statuses = listen(link, 0.5)[1]["status"]
    assert [status for status, _ in itertools.groupby(statuses)] == [3, 4]
    with pytest.raises(LinkError, match="no implant answers"):
        listen(link, 5)


def test_damaged_stream_loses_frames_and_counts_them_but_changes_none():
    noisy = Noisy(Bench(built=CALIBRATION, quick=True))
    links = [Link(noisy), Link(Bench(built=CALIBRATION, quick=True))]
    noisy.rate = 0.01
    heard = {int(f["sequence"]): f.tobytes() for f in (links[0].next_frame() for _ in range(60))}
    clean = {
        int(f["sequence"]): f.tobytes()
        for f in (links[1].next_frame() for _ in range(max(heard) + 1))
    }
    assert heard.items() <= clean.items()
    assert links[0].lost_frames == max(heard) - min(heard) + 1 - 60 > 60


def test_processor_fault_opens_the_coils_and_the_watchdog_restarts():
    bench, _ = bench_and_link(flash=stored(), quick=True)
    bench.advance(start_of_next_burst_us(bench) + 350 - bench.chip.now_us)
    assert bench.trace[-1].closed == 2
    bench.chip.state.resume_at, bench.chip.state.asleep = 0x30000000, False  # nothing is there
    bench.advance(10)
    assert (bench.trace[-1].closed, bench.power_is_open()) == (0, False)
    bench.advance(400_000)
    link = Link(bench)
    assert (bench.resets, link.info["faults"]) == (1, FAULT["watchdog"])
    assert listen(link, 0.1)[1]["status"][-1] == 0


@pytest.mark.parametrize("broken", ["crystal", "pll"])
def test_without_its_clock_the_board_answers_but_never_pulses(broken):
    bench, link = bench_and_link(broken)
    bench.advance(100_000)
    assert link.command("hello")["faults"] == FAULT["clock"]
    assert closures(bench) == []


@pytest.mark.parametrize("after_sync_us", [-1000, -50, 145, 180, 750, 1650])
@pytest.mark.parametrize(
    ("broken", "fault"),
    [
        ("zero-crossing", "power_switch"),
        ("power-switch", "power_switch"),
        ("stopwatch", "timer"),
        ("pulse_timer", "timer"),
    ],
)
def test_no_fault_at_any_moment_breaks_the_switching_rules(broken, fault, after_sync_us, either):
    bench, link = either(implants=0)
    bench.advance(start_of_next_burst_us(bench) + after_sync_us - bench.chip.now_us)
    if fault == "timer":
        getattr(bench.chip, broken).freeze()
    else:
        bench.parts.broken.add(broken)
    bench.advance(45_000)
    assert bench.violations == []
    assert bench.trace[-1].closed == 0
    assert max(us for _, us in closures(bench)) < 200
    assert link.command("hello")["faults"] & FAULT[fault]


@pytest.mark.parametrize(("stall_us", "fault"), [(30, "late"), (300, "duty")])
def test_burst_that_is_held_up_ends_with_a_fault_and_no_wrong_reading(either, stall_us, fault):
    bench, link = either()
    bench.advance(start_of_next_burst_us(bench) + 350 - bench.chip.now_us)
    bench.chip.stall(stall_us)
    bench.advance(6000)
    *_, spoilt = link.parser.feed(bench.read(4096))
    assert link.command("hello")["faults"] == FAULT[fault]
    assert set(spoilt.body["raw"]) == {-32768}
    bench.advance(20_000)
    assert link.command("hello")["faults"] == (FAULT["duty"] if fault == "duty" else 0)


@pytest.mark.parametrize("cut_at", [0, 1, 3000, -6, -1])
def test_power_cut_during_an_upload_leaves_a_calibration_that_tracks(cut_at):
    bench, link = bench_and_link(flash=stored(), quick=True)
    old, new = tracker_image(CALIBRATION), tracker_image(simulate.as_built(CALIBRATION, 6e-4))
    bench.chip.flash.cut_at = cut_at % (len(new) // 4 + 7)
    with pytest.raises(LinkError):
        armrest.send_image(link, new, store=True)
    bench.reset()
    link = Link(bench)
    assert link.info["image_crc"] == zlib.crc32(old)
    assert listen(link, 0.3)[1]["status"][-1] == 0


def test_board_returns_to_sensing_when_an_injecting_host_vanishes():
    bench, link = bench_and_link(flash=stored(), quick=True)
    armrest.send_image(link, tracker_image(CALIBRATION), store=False)
    bench.advance(30.2e6)
    assert link.command("hello")["source"] == ENUMS["SOURCE"]["flash"]
    assert len(listen(link, 0.1)[1]) == 10
