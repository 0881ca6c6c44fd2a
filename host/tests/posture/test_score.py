import pickle

import numpy as np
import pytest

import kinest

TURNED = [np.cos(np.pi / 12), 0, 0, np.sin(np.pi / 12)]  # 30 degrees of roll
TRUTH = kinest.Poses([0, 1, 2, 3], np.zeros((4, 3)), [[1, 0, 0, 0]] * 4)


def estimate(time_s, reason=""):
    position_m = [[3e-3, 4e-3, 0], [0, 0, 0], [np.nan] * 3]
    quaternion = [TURNED, [-1, 0, 0, 0], [np.nan] * 4]
    status, reasons = np.array(["ok", "ok", "lost"], object), np.full(3, reason, object)
    return kinest.Poses(time_s, position_m, quaternion, [5e-3] * 3, [1] * 3, status, reasons)


def test_errors_match_a_hand_calculation():
    found = kinest.score(estimate([0, 2, 3]), TRUTH).summary()
    assert (found["frames"], found["scored"], found["status"]) == (3, 2, {"ok": 2, "lost": 1})
    assert found["position_rms_m"] == pytest.approx(5e-3 / 2**0.5)
    assert found["position_error_over_sigma"] == pytest.approx(1 / 2**0.5)
    assert found["angle_max_deg"] == pytest.approx(30)
    assert found["angle_median_deg"] == pytest.approx(15)


def test_roll_is_not_held_against_a_pose_without_it():
    poses = estimate([0, 2, 3], "5 degrees of freedom: roll is not measured")
    assert kinest.score(poses, TRUTH).summary()["angle_max_deg"] == pytest.approx(0)


def test_truth_of_other_times_is_refused():
    with pytest.raises(kinest.InputError, match=r"no row at time 0\.5 s"):
        kinest.score(estimate([0, 0.5, 1]), TRUTH)


def test_the_drift_is_no_column_and_survives_a_copy():
    poses = kinest.Poses([0.0, 1.0], np.zeros((2, 3)), [[1, 0, 0, 0]] * 2)
    poses = poses.with_drift(kinest.Drift.of_numbers(np.zeros(1), np.arange(11.0)))
    assert all(column is None or len(column) == 2 for column in vars(poses).values())
    assert pickle.loads(pickle.dumps(poses.select([1]))).drift.offset_v == 1
