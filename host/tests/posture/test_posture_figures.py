"""The figures in docs/figures.md, on the check data."""

import numpy as np
import pytest

import kinest


@pytest.mark.slow
def test_anser_leave_one_out(data):
    rig = kinest.read_rig(data / "anser/rig.toml")
    known = kinest.read_known_poses(data / "anser/known.csv", rig)
    errors_m = []
    for i in range(25):
        rest = (
            np.delete(a, i, axis=0) for a in (known.position_m, known.quaternion, known.coils_v)
        )
        calibration = kinest.calibrate(rig, kinest.KnownPoses(*rest)).calibration
        poses = kinest.solve(calibration, kinest.Recording([0], known.coils_v[[i]]), cold=True)
        errors_m.append(np.linalg.norm(poses.position_m[0] - known.position_m[i]))
    assert np.sqrt(np.mean(np.square(errors_m))) <= 0.8e-3


def summary(data, calibration, name, **options):
    recording = kinest.read_recording(data / f"armrest/{name}.csv", calibration.rig)
    truth = kinest.read_poses(data / f"armrest/{name}_truth.csv")
    return kinest.score(kinest.solve(calibration, recording, **options), truth).summary()


def test_armrest_scattered_from_cold(data, armrest_calibration):
    found = summary(data, armrest_calibration, "scattered", cold=True)
    assert found["scored"] == 1000
    assert found["position_rms_m"] <= 2.3e-3
    assert found["position_median_m"] <= 1.1e-3
    assert found["angle_median_deg"] <= 0.7
    assert found["worst_ok_m"] <= 0.02
    assert 0.8 <= found["position_error_over_sigma"] <= 1.25
    assert 0.8 <= found["angle_error_over_sigma"] <= 1.25


@pytest.mark.parametrize(("name", "reference_m"), [("reach", 1.74e-3), ("drink", 1.22e-3)])
def test_moving_arm_is_solved_as_well_as_with_the_true_rig(
    data, armrest_calibration, name, reference_m
):
    found = summary(data, armrest_calibration, name)
    assert set(found["status"]) == {"ok"}
    assert found["position_rms_m"] <= 1.05 * reference_m
