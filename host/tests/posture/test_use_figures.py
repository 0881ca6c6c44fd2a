"""The figures for drift, metal and free movement in docs/figures.md, on the check data."""

import pytest
from benchmarks import in_use, tracker

import kinest
from kinest.devices import connect, track_on
from kinest.posture.tracking.image import tracker_image
from posture.test_track_figures import MOST_INSTRUCTIONS

pytestmark = pytest.mark.slow


def holds(found, most_m):
    assert found["position_rms_m"] <= most_m
    assert found["status"]["ok"] >= 0.9 * found["frames"]
    assert 0.6 <= found["position_error_over_sigma"] <= 1.5


@pytest.mark.parametrize(
    ("case", "most_m"),
    {
        "daily": 0.9e-3,
        "daily_warm": 1.4e-3,
        "every gain 10% up": 1.1e-3,
        "every gain 10% down": 1.1e-3,
        "the accelerometer 0.1 g off": 1.1e-3,
        "2 mV more": 1.3e-3,
        "2 mV less": 1.3e-3,
        "2 mV more in size": 1.3e-3,
        "a dead zone of 2 mV": 1.3e-3,
        "three times the noise": 2.2e-3,
    }.items(),
)
def test_tracking_holds_through_drift(data, armrest_calibration, case, most_m):
    recording = in_use.drifted(data)[case]
    found = in_use.daily(data, kinest.track(armrest_calibration, recording))
    holds(found, most_m)
    if case.startswith("daily"):
        solved = in_use.daily(data, kinest.solve(armrest_calibration, recording))
        holds(solved, 3.2e-3)
        assert found["position_rms_m"] < solved["position_rms_m"]


@pytest.mark.parametrize("case", ["2 mV more", "2 mV more in size", "a dead zone of 2 mV"])
def test_sigma_is_honest_wherever_a_drifted_rig_is_switched_on(data, armrest_calibration, case):
    runs = in_use.late_starts(data, armrest_calibration, in_use.drifted(data)[case], every_s=3)
    assert all(0.6 <= run["position_error_over_sigma"] <= 1.5 for run in runs)


@pytest.mark.parametrize("cold", [False, True])
@pytest.mark.parametrize("name", ["reach", "drink"])
def test_solves_angle_sigma_is_honest_on_a_moving_arm(data, armrest_calibration, name, cold):
    found = in_use.solved(data / "armrest", name, armrest_calibration, cold=cold)
    assert 0.7 <= found["angle_error_over_sigma"] <= 1.4


def on_the_board(calibration, recording):
    """The emulated board must give the host's very numbers, drift included."""
    columns = recording.time_s, recording.coils_v, recording.gravity_g
    part = kinest.Recording(*(column[:400] for column in columns))
    with connect("emu://") as link:
        board = track_on(link, calibration, part)
    host = kinest.track(calibration, part)
    assert board.position_m[-1].tolist() == host.position_m[-1].tolist()
    assert board.drift.summary() == host.drift.summary()


def test_the_emulated_board_follows_a_warm_rig(data, armrest_calibration):
    on_the_board(armrest_calibration, in_use.drifted(data)["daily_warm"])


def test_on_the_wheelchair(data):
    calibration = in_use.calibrated(data, "armrest", "armrest/wheelchair/known").calibration
    recording = kinest.read_recording(data / "armrest/wheelchair/daily.csv", calibration.rig)
    holds(in_use.daily(data, kinest.track(calibration, recording)), 1.0e-3)
    on_the_board(calibration, recording)
    core = tracker.run_tracker(
        tracker_image(calibration), tracker.troubled(recording), counting=True
    )
    assert core.instructions.max() <= MOST_INSTRUCTIONS


@pytest.mark.parametrize(
    ("folder", "known", "most_m"),
    [("armrest", "jig", 1.0e-3), ("armrest", None, 3e-3), ("armrest/wheelchair", "jig", 1.4e-3)],
)
def test_calibrated_by_waving(data, armrest_calibration, folder, known, most_m):
    result = in_use.calibrated(data, "armrest", known and f"{folder}/{known}", f"{folder}/waved")
    recording = kinest.read_recording(data / folder / "daily.csv", result.calibration.rig)
    found = in_use.daily(data, kinest.track(result.calibration, recording))
    holds(found, most_m)
    assert found["after_rigid_move_m"] <= 1e-3
    if (folder, known) == ("armrest", "jig"):
        ours, theirs = (
            in_use.solved(data / folder, "scattered", c, cold=True)["position_rms_m"]
            for c in (result.calibration, armrest_calibration)
        )
        assert ours <= 1.1 * theirs


def test_a_new_implant(data, armrest_calibration):
    recording = kinest.read_recording(
        data / "armrest/daily_new_implant.csv", armrest_calibration.rig
    )
    calibration = kinest.recalibrate(armrest_calibration, recording).calibration
    holds(in_use.daily(data, kinest.track(calibration, recording)), 1.1e-3)


def test_ilemt_twelve_by_one(data):
    folder = "ilemt/twelve_by_one"
    calibration = in_use.calibrated(data, folder, f"{folder}/known").calibration
    found = in_use.solved(data / folder, "grid", calibration, cold=True)
    assert found["position_rms_m"] <= 0.7e-3
    assert found["scored"] > 0.99 * found["frames"]
    assert found["status"]["ok"] >= 0.85 * found["frames"]
    held_out = calibration.cross_validation
    assert held_out.unsolved == 0
    assert 0.8 <= held_out.position_rms_m / found["position_rms_m"] <= 2


def test_ilemt_twelve_by_one_from_eight_poses(data):
    folder = "ilemt/twelve_by_one"
    result = in_use.calibrated(data, folder, f"{folder}/known", f"{folder}/grid", every=18)
    assert (
        in_use.solved(data / folder, "grid", result.calibration, cold=True)["position_rms_m"]
        <= 1e-3
    )


def test_ilemt_three_by_three(data):
    folder = "ilemt/three_by_three"
    calibration = in_use.calibrated(data, folder, f"{folder}/known").calibration
    found = in_use.solved(data / folder, "grid", calibration, cold=True)
    assert found["scored"] == found["frames"]
    assert found["position_rms_m"] <= 0.16e-3
    assert found["angle_rms_deg"] <= 0.12


def test_the_anser_rig_is_tracked_in_fixed_point(data):
    found = in_use.anser_tracked(data)
    assert found["position_rms_m"] <= 0.8e-3
    assert found["scored"] == found["frames"] == 25
