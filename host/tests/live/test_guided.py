"""The guided calibration on the virtual bench, watched in Chromium."""

import json
import signal

import pytest

import kinest
from kinest.live.guided import calibrate_board
from kinest.posture import simulate
from live.test_live import browser, running, shows, until

pytestmark = pytest.mark.slow

__all__ = ["browser"]


@pytest.fixture
def rig_file(tmp_path):
    kinest.write_rig(tmp_path / "rig.toml", simulate.example_rig())
    return tmp_path / "rig.toml"


def test_a_new_user_is_taken_from_a_flashed_board_to_a_stored_calibration(
    browser, rig_file, tmp_path
):
    device = f"emu://?flash={tmp_path / 'flash'}"
    options = "--device", device, "-o", tmp_path / "cal.json", "--port", 0, "--watch", 600, "--json"
    missing = "document.querySelector('#scene').data?.find((d) => d.name === 'missing')?.x.length"
    with running("board", "calibrate", rig_file, *options) as (process, port):
        browser.get(f"http://127.0.0.1:{port}/")
        shows(browser, ".stage", "waving")
        assert until(browser, missing) > 12
        assert browser.find_elements("css selector", ".directions [data-status=missing]")
        shows(browser, ".advice", "Move the implant to")
        assert (tmp_path / "cal_waved.csv").stat().st_size > 10_000
        until(browser, f"{missing} < 12", 300)
        until(browser, "document.querySelector('.stage').textContent === 'done'", 600)
        shows(browser, ".lines", "The drawing fixes the frame")
        shows(browser, ".status", "ok")
        shows(browser, ".drift", "drift of gain")
        assert browser.get_log("browser") == []
        process.send_signal(signal.SIGINT)
        facts = json.loads(process.stdout.read())
        assert process.wait(60) == 0
    assert facts["coverage"]["share"] >= 0.75
    calibration = kinest.read_calibration(tmp_path / "cal.json")
    waved = kinest.read_recording(tmp_path / "cal_waved.csv", calibration.rig)
    assert waved.time_s[-1] == pytest.approx(facts["seconds"])
    with kinest.connect(device) as board:
        assert board.holds(calibration)


def test_too_short_a_wave_keeps_its_recording_and_stores_nothing(rig_file, tmp_path):
    files = {"recording_path": tmp_path / "waved.csv", "calibration_path": tmp_path / "cal.json"}
    rig = kinest.read_rig(rig_file)
    with kinest.connect("emu://") as board:
        with pytest.raises(kinest.InputError, match=r"too little.*kept in .*waved\.csv"):
            calibrate_board(board, rig, longest_s=1.5, **files)
        assert not board.link.command("hello")["source"]
        with pytest.raises(kinest.InputError, match="cannot be made again"):
            calibrate_board(board, rig, **files)
    assert len(kinest.read_recording(tmp_path / "waved.csv", rig).time_s) == 150
    assert not (tmp_path / "cal.json").exists()
