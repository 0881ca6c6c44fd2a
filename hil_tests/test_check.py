"""`kinest board check`, on sound hardware and with injected faults."""

import json

import numpy as np
import pytest
from benches import CALIBRATION, PLACE_M, TURN, bench_and_link, listen, stored
from click.testing import CliRunner

import kinest
from kinest.armrest import Armrest
from kinest.boards.board import Board
from kinest.cli import main
from kinest.link import armrest
from kinest.link.checkup import wiring
from kinest.posture import simulate
from kinest.posture.model import SensingModel


@pytest.fixture
def failures(monkeypatch):
    """Checks a bench, and gives each failure's cause. It skips the bits, which take longest."""
    monkeypatch.setattr("kinest.link.checkup.measure.model_hash", lambda: 0)

    def failures(*broken, source=CALIBRATION, **options):
        bench, link = bench_and_link(*broken, **({"quick": True} | options))
        if bench.implants:
            bench.hold(PLACE_M, TURN)
        found = Armrest(link).check(source, seconds=0.2)
        causes = {finding.name: finding.cause for finding in found.findings if not finding.passed}
        assert "another release" in causes.pop("bits")
        return causes

    return failures


@pytest.mark.slow
def test_four_tracking_implants_pass_within_seven_milliseconds(run):
    facts = run("board", "check", "--device", "emu://?implants=4")
    assert (facts["passed"], facts["same_bits"], facts["link_errors_per_byte"]) == (True, True, 0)
    assert 1500 < facts["worst_frame_us"] <= 3200
    assert facts["worst_latency_us"] <= 5000
    assert [facts[f"{n}_us"] for n in ("close", "pulse", "open")] == pytest.approx(
        [40, 60, 120], abs=1
    )
    assert facts["clock_error"] == pytest.approx(30e-6, abs=facts["clock_doubt"])
    assert list(facts["implants"]) == list("1234")
    for figures in facts["implants"].values():
        assert figures["tracking"]
        assert 0.0002 < figures["noise_v"] < 0.0005
        assert len(figures["response_v"]) == 8


@pytest.mark.slow
def test_failure_is_printed_with_its_cause_and_exits_with_one(tmp_path):
    kinest.write_rig(tmp_path / "rig.toml", CALIBRATION.rig)
    command = ["board", "check", str(tmp_path / "rig.toml"), "--seconds", "0.2", "--json"]
    result = CliRunner().invoke(main, [*command, "--device", "emu://?timed=0&broken=swap:3:5"])
    failed = [check for check in json.loads(result.stdout)["checks"] if not check["passed"]]
    assert (result.exit_code, [check["name"] for check in failed]) == (1, ["coils"])
    assert failed[0]["cause"].startswith("c3 and c5 are swapped")


@pytest.mark.parametrize(
    ("broken", "name", "cause"),
    [
        ("open:3", "coils", "c3 is open"),
        ("swap:2:5", "coils", "c2 and c5 are swapped"),
        ("reverse:4", "coils", "c4 is reversed"),
        ("discharge", "coils", "no pulse arrives"),
        ("crystal", "clock", "did not start"),
        ("crystal:2.4", "clock", "not the one that crystal_hz gives"),
        ("zero-crossing", "switching", "flip-flop"),
        ("link:0.1", "link", "noise on the line"),
        ("silent:1", "implants", "pull-up"),
        ("noise:1", "implant 1", "noisy"),
        ("offset:1", "implant 1", "do not rest at zero"),
        ("adc:1", "implant 1", "converter does not finish"),
    ],
)
def test_each_injected_fault_is_named(failures, monkeypatch, broken, name, cause):
    monkeypatch.setattr("kinest.link.connection.SILENCE_S", 0.2)
    causes = failures(broken, *["clock:1:2"] * broken.startswith("crystal:"))
    assert cause in causes.pop(name)
    causes.pop("switching" if broken == "crystal" else "coils" if "implant" in name else "", None)
    assert causes == {}


def test_slow_line_and_an_open_coil_are_found_without_the_rig(failures):
    causes = failures("open:6", source=None, board=Board(armrest={"baud": 115_200}))
    assert "baud rate is too low" in causes["link"]
    assert causes["coils"].startswith("c6 is open")


def test_micropython_armrest_with_four_implants_says_that_it_is_slow(failures, pyboard):
    assert failures(**pyboard(), flash=stored(), implants=2, source=CALIBRATION.rig) == {}
    causes = failures(**pyboard(), flash=stored(), implants=4, source=CALIBRATION.rig)
    assert list(causes) == ["frame"]


@pytest.mark.slow
def test_one_wrong_bit_is_noticed_and_the_stored_calibration_is_left(monkeypatch):
    _, link = bench_and_link(flash=stored(), quick=True)
    stored_crc, honest = link.info["image_crc"], armrest.BoardTracker.run

    def run(*arguments):
        results = honest(*arguments)
        results["position_m"][-1, 0] *= 1 + 2**-30
        return results

    monkeypatch.setattr(armrest.BoardTracker, "run", run)
    found = Armrest(link).check(simulate.as_built(CALIBRATION, 6e-4), seconds=0.2)
    assert [f.measured[:8] for f in found.findings if not f.passed] == ["39 of 40"]
    assert link.command("hello")["image_crc"] == stored_crc
    assert np.nanmax(np.abs(listen(link, 0.1)[0][0])) > 0.1  # it pulses again


def test_drawing_alone_fits_any_sound_build_and_no_swapped_one():
    rng, drawn = np.random.default_rng(5), SensingModel(CALIBRATION)
    swap = wiring.Miswiring("swapped", (0, 6))
    for _ in range(8):
        known = simulate.fixture_poses(simulate.imperfect(CALIBRATION.rig, rng), 4, rng)
        sound, swapped = (
            wiring.misfits(drawn, wiring.DRAWN, coils_v, known.gravity_g, np.inf)[wiring.SOUND]
            for coils_v in (known.coils_v, swap.apply(known.coils_v))
        )
        assert sound < 8 < swapped
