"""Calibrating from free movement, on the workshop's rigs."""

from dataclasses import replace

import numpy as np
import pytest

import kinest
from kinest.files.posture import write_recording
from kinest.posture.coverage import Coverage
from kinest.posture.fit.free_start import free_start
from kinest.posture.fit.key_frames import key_frames
from kinest.posture.records import rotation_of
from workshop import NOISE_V, Workshop

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def waved(workshop):
    return workshop.waved(50, np.random.default_rng(0))[0]


def tracked(calibration, workshop):
    recording, truth = workshop.sway(600, np.random.default_rng(9))
    return kinest.score(kinest.track(calibration, recording), truth, after_s=1).summary()


def test_key_frames_have_less_noise_and_no_bias(workshop):
    recording, truth = workshop.waved(20, np.random.default_rng(1))
    recording.coils_v[np.random.default_rng(2).random(recording.coils_v.shape) < 0.05] = np.nan
    frames = key_frames(workshop.rig, [recording])
    exact_v = workshop.exact(truth.position_m, rotation_of(truth.quaternion))
    error_v = frames.readings[:, :-2] - exact_v[frames.rows - 1]
    assert np.mean(np.isnan(error_v)) < 0.01
    assert np.nanstd(error_v) < 0.55 * NOISE_V
    assert frames.noise[:-2] == pytest.approx(NOISE_V, rel=0.15)


@pytest.mark.parametrize("backwards", [(), (0, 5), (1, 4)])
def test_gains_and_wiring_are_found_from_the_drawing(backwards):
    workshop = Workshop(7)
    workshop.gains *= (1, 0.6, 1, 1.5, 1, 1, 0.7, 1)
    workshop.gains[list(backwards)] *= -1
    frames = key_frames(workshop.rig, [workshop.waved(25, np.random.default_rng(3))[0]])
    start = free_start(workshop.rig, "", frames, None)
    assert [fit.gain for fit in start.coils] == pytest.approx(workshop.gains, rel=0.25)


def test_waving_with_gaps_and_a_few_known_poses_is_as_good_as_a_fixture(
    workshop, calibrated, waved
):
    kept = np.flatnonzero(
        (np.arange(5000) % 700 > 40) & (np.random.default_rng(4).random(5000) > 0.03)
    )
    halves = [
        kinest.Recording(waved.time_s[rows], waved.coils_v[rows], waved.gravity_g[rows])
        for rows in np.array_split(kept, 2)
    ]
    known = workshop.known_poses(6, np.random.default_rng(5))
    result = kinest.calibrate(workshop.rig, known, free=halves)
    found, usual = tracked(result.calibration, workshop), tracked(calibrated.calibration, workshop)
    assert found["position_rms_m"] < usual["position_rms_m"] + 5e-4
    assert found["position_error_over_sigma"] < 1.5
    assert result.calibration.cross_validation.poses == 6
    assert result.calibration.free_movement.stretch_misfit == pytest.approx(1, abs=0.25)
    assert result.warnings == []


def test_without_known_poses_sigma_holds_the_frames_error(run, workshop, waved, tmp_path):
    kinest.write_rig(tmp_path / "rig.toml", workshop.rig)
    write_recording(tmp_path / "waved.csv", waved, workshop.rig)
    files = tmp_path / "rig.toml", "--free", tmp_path / "waved.csv", "-o", tmp_path / "cal.json"
    facts = run("calibrate", *files, "--report", tmp_path / "cal.html")
    assert facts["cross_validation"] is None
    assert 3e-4 < facts["free_movement"]["frame_m"] < 3e-3
    # No movement shows that the coil is 2.7 mm off the implant's origin: poses are the coil's.
    recording, truth = workshop.sway(600, np.random.default_rng(9))
    coil_m = truth.position_m + rotation_of(truth.quaternion).apply(workshop.offset_m)
    poses = kinest.track(kinest.read_calibration(tmp_path / "cal.json"), recording)
    found = kinest.score(poses, replace(truth, position_m=coil_m), after_s=1).summary()
    assert found["position_rms_m"] < 4e-3
    assert found["position_error_over_sigma"] < 2.5
    assert "Free movement" in (tmp_path / "cal.html").read_text()


def test_too_little_movement_is_refused_with_where_to_go(workshop):
    slight = workshop.waved(30, np.random.default_rng(6), reach=0.25)[0]
    with pytest.raises(kinest.InputError, match=r"too little.*move the implant to.*point.*down"):
        kinest.calibrate(workshop.rig, free=slight)
    still = replace(slight, coils_v=np.tile(slight.coils_v[0], (3000, 1)))
    with pytest.raises(kinest.InputError, match="too little"):
        kinest.calibrate(workshop.rig, free=still)


def test_readings_of_another_rig_are_refused(workshop, waved):
    shuffled = replace(waved, coils_v=waved.coils_v[:, [3, 6, 0, 5, 7, 1, 4, 2]])
    with pytest.raises(kinest.InputError, match="order of the columns"):
        kinest.calibrate(workshop.rig, free=shuffled)


def test_advice_names_the_side_and_the_direction_that_were_left_out():
    space, rng = kinest.Workspace(min_m=(0, 0, 0), max_m=(0.3, 0.3, 0.3)), np.random.default_rng(7)
    axis = rng.normal(size=(900, 3))
    axis[:, 2] = np.abs(axis[:, 2])
    coverage = Coverage.of(space, rng.uniform(0, (0.3, 0.2, 0.3), (900, 3)), axis)
    assert coverage.advice() == "move the implant to y above 20 cm, and turn it to point down"


def test_recalibrate_fits_another_implant_and_adds_it(run, workshop, calibrated, tmp_path):
    other = Workshop(1)
    other.gains = 0.7 * other.gains
    recording = other.waved(20, np.random.default_rng(8))[0]
    recording = replace(recording, gravity_g=recording.gravity_g * (0.95, 1.03) + (-0.06, 0.05))
    kinest.write_calibration(tmp_path / "cal.json", calibrated.calibration)
    labelled = replace(recording, implant=np.full(2000, "2", object))
    write_recording(tmp_path / "new.csv", labelled, workshop.rig)
    files = tmp_path / "cal.json", tmp_path / "new.csv", "-o", tmp_path / "new.json"
    (refit,) = run("recalibrate", *files, "--report", tmp_path / "new.html")["implants"]
    assert (refit["name"], refit["added"]) == ("2", True)
    assert refit["gain_change"] == pytest.approx(-0.3, abs=0.005)
    assert "inside the capsule" in refit["unseen"][0]
    both = kinest.read_calibration(tmp_path / "new.json")
    assert (both.coils, both.implants[0]) == (
        calibrated.calibration.coils,
        calibrated.calibration.implants[0],
    )
    offset_g = np.array([0.03, -0.05]) * (0.95, 1.03) + (-0.06, 0.05)
    assert both.implants[1].accelerometer.offset_g == pytest.approx(offset_g, abs=0.005)
    assert both.implants[1].doubt_m > 2e-3  # the first implant's coil is that far off its origin

    aged = kinest.recalibrate(calibrated.calibration, recording).calibration
    assert aged.implants[0].offset_m == calibrated.calibration.implants[0].offset_m
    truth = other.waved(20, np.random.default_rng(8))[1]
    found = kinest.score(kinest.track(aged, recording), truth, after_s=1).summary()
    assert found["position_rms_m"] < 1e-3
