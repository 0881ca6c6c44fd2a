"""Receivers of several coils."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

import kinest
from kinest.files.posture import write_recording
from kinest.posture import simulate
from kinest.posture.model import mounts
from kinest.posture.tracking.image import tracker_image
from workshop import Workshop, drawing

pytestmark = pytest.mark.native

TRIAD = [
    {"name": "x", "center_m": [0.004, 0.0, 0.0], "axis": [1.0, 0.0, 0.0]},
    {"name": "y", "center_m": [0.0, 0.004, 0.0], "axis": [0.0, 1.0, 0.0]},
    {"name": "z", "center_m": [0.0, 0.0, 0.0], "axis": [0.0, 0.0, -1.0]},
]


@pytest.fixture(scope="module")
def triad():
    workshop = Workshop(4, drawing(4, "ideal", receiver_coils=TRIAD), gravity=False)
    known = workshop.known_poses(60, np.random.default_rng(0))
    return workshop, kinest.calibrate(workshop.rig, known).calibration


def test_each_coils_place_axis_and_gain_are_fitted(triad):
    workshop, calibration = triad
    fitted = mounts(workshop.rig.receiver, calibration.implants[0])
    for mount, (offset_m, axis, gain) in zip(fitted, workshop.receiver_coils, strict=True):
        assert mount.offset_m == pytest.approx(offset_m, abs=3e-4)
        assert mount.rotation.apply([0, 0, 1]) == pytest.approx(axis, abs=3e-3)
        assert mount.gain == pytest.approx(gain / workshop.receiver_coils[0][2], rel=3e-3)


def test_roll_needs_no_accelerometer(triad):
    workshop, calibration = triad
    recording, truth = workshop.scattered(200, np.random.default_rng(1))
    poses = kinest.solve(calibration, recording, cold=True)
    found = kinest.score(poses, truth).summary()
    assert set(poses.reason) <= {"", "weak signals: may be 2 cm out"}
    assert found["angle_median_deg"] < 0.4
    assert 0.7 < found["position_error_over_sigma"] < 1.3
    assert 0.7 < found["angle_error_over_sigma"] < 1.3


@pytest.mark.parametrize("smooth", [False, True])
def test_tracking_beats_solving_through_drift_and_a_dead_reading(triad, smooth):
    workshop, calibration = triad
    recording, truth = workshop.waved(12, np.random.default_rng(2))
    coils_v = 1.05 * recording.coils_v
    coils_v[900:, 4] = 0
    recording = replace(recording, coils_v=coils_v)
    poses = kinest.track(calibration, recording, smooth=smooth)
    found, solved = (
        kinest.score(p, truth, after_s=3).summary()
        for p in (poses, kinest.solve(calibration, recording))
    )
    assert found["position_rms_m"] < solved["position_rms_m"]
    assert found["angle_rms_deg"] < solved["angle_rms_deg"]
    assert poses.drift.gain[-1] == pytest.approx(0.05, abs=0.005)
    assert "rejected t1" in set(poses.reason[950:])


def test_sixty_four_readings_are_simulated_solved_and_tracked():
    coils = [*TRIAD, {"name": "w", "center_m": [0.0, 0.0, 0.01], "axis": [1.0, 1.0, 1.0]}]
    rig = drawing(16, "bion", receiver_coils=coils)
    path = Workshop(0).sway(60, np.random.default_rng(3))[1]
    recording, truth = kinest.simulate(rig, path)
    assert recording.coils_v.shape == (60, 64)
    for estimate in (kinest.solve, kinest.track):
        poses = estimate(simulate.nominal(rig), recording)
        assert kinest.score(poses, truth).summary()["position_rms_m"] < 3e-4
    with pytest.raises(ValidationError, match="6 to 64 readings"):
        drawing(17, receiver_coils=coils)


def test_parallel_coils_give_readings_but_no_roll():
    pair = [
        {"name": n, "center_m": [0.0, 0.0, z], "axis": [0.0, 0.0, 1.0]}
        for n, z in (("a", 0.0), ("b", 0.02))
    ]
    rig = drawing(6, receiver_coils=pair)
    recording, truth = kinest.simulate(rig, Workshop(0).sway(80, np.random.default_rng(4))[1])
    for estimate in (kinest.solve, kinest.track):
        poses = estimate(simulate.nominal(rig), replace(recording, gravity_g=None))
        assert "5 degrees of freedom" in poses.reason[-1]
        assert kinest.score(poses, truth).position_error_m[-1] < 2e-3
    with pytest.raises(ValidationError, match="parallel coils cannot see roll"):
        drawing(6, receiver_coils=[TRIAD[0], {**TRIAD[0], "name": "again"}])


def test_files_commands_and_the_boards_refusal(run, triad, tmp_path):
    workshop, calibration = triad
    rig_file, calibration_file = tmp_path / "rig.toml", tmp_path / "cal.json"
    kinest.write_rig(rig_file, workshop.rig)
    assert kinest.read_rig(rig_file) == workshop.rig
    kinest.write_calibration(calibration_file, calibration)
    write_recording(
        tmp_path / "in.csv", workshop.sway(40, np.random.default_rng(5))[0], workshop.rig
    )
    assert (tmp_path / "in.csv").read_text().startswith("time_s,t0_x,t0_y,t0_z,t1_x")
    facts = run("track", calibration_file, tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert facts["degrees_of_freedom"] == 6
    assert run("design", rig_file)["given"]["angle_median_deg"] < 1
    with pytest.raises(kinest.InputError, match="a receiver of one coil"):
        tracker_image(calibration)
