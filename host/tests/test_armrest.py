"""The Python API for boards, on the virtual bench."""

import runpy
import sys

import numpy as np
import pytest

import kinest
from kinest import connect
from kinest.posture import simulate
from paths import ROOT

pytestmark = pytest.mark.board

PLACE_M, TURN = np.array([0.15, 0.17, 0.15]), np.array([0.8, 0.6, 0, 0])


def test_live_poses_are_where_the_implant_is_held():
    with connect("emu://?implants=2") as board:
        with pytest.raises(kinest.InputError, match="no calibration"):
            next(board.poses())
        built = board.link.port.built
        assert not board.holds(built)
        board.upload(built)
        assert board.holds(built)
        board.link.port.hold(PLACE_M, TURN, implant=1)
        poses = list(board.poses(0.6, implant=2))
        with pytest.raises(kinest.InputError, match="implant 3 does not answer"):
            next(board.poses(implant=3))
    assert [pose.time_s for pose in poses] == pytest.approx(np.arange(60) / 100, abs=1e-4)
    assert (poses[-1].implant, poses[-1].valid, board.lost_frames) == ("2", True, 0)
    assert poses[-1].position_m == pytest.approx(PLACE_M, abs=0.003)


def test_recording_is_returned_and_saved_and_never_overwritten(tmp_path):
    rig, path = simulate.example_rig(), tmp_path / "take.csv"
    with connect("emu://") as board:
        with pytest.raises(kinest.InputError, match="give the rig"):
            board.record(0.3, path)
        with pytest.raises(kinest.InputError, match="above zero"):
            board.record(float("nan"))
        recording = board.record(0.3, path, rig=rig)
        with pytest.raises(kinest.InputError, match="new name"):
            board.record(0.3, path, rig=rig)
    assert recording.coils_v.shape == (30, 8)
    np.testing.assert_allclose(kinest.read_recording(path, rig).coils_v, recording.coils_v)


@pytest.mark.slow
def test_example_opens_the_gripper_during_the_reach(tmp_path, monkeypatch, capsys):
    built = simulate.imperfect(simulate.example_rig(), np.random.default_rng(0))
    kinest.write_calibration(tmp_path / "cal.json", built)
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "cal.json")])
    runpy.run_path(ROOT / "examples/grip_from_reach.py")
    openings = [int(word.rstrip("%")) for word in capsys.readouterr().out.split()[::2]]
    assert min(openings) < 15
    assert max(openings) > 85


def test_drift_on_the_bench_is_learnt_and_shown(run, refused, tmp_path):
    url = f"emu://?flash={tmp_path / 'flash'}&fault=gain=0.04"
    with connect(url) as board:
        assert board.drift() is None
        board.upload(board.link.port.built)
        gains = [board.drift(1).gain[0] for pose in board.poses(2) if pose.time_s > 1.95]
        assert (board.drift(2), board.lost_frames) == (None, 0)
    assert gains[-1] == pytest.approx(0.04, abs=0.015)
    assert list(run("board", "info", "--device", url)["drift"]) == ["1"]
    for options in ("fault=dead=c1", "broken=open:9", "implants=5", "timed=1&timed=0", "flash="):
        assert "the bench" in refused("board", "info", "--device", f"emu://?{options}")
