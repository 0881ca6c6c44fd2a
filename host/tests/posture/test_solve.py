from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kinest
from kinest.posture.model import SensingModel
from kinest_cext import lib, pointer
from workshop import Workshop, drawing

pytestmark = pytest.mark.native


def solved(calibrated, recording, truth, **options):
    result = kinest.score(kinest.solve(calibrated.calibration, recording, **options), truth)
    return result.poses, result.position_error_m


def altered(recording, rows, columns, value):
    coils_v = recording.coils_v.copy()
    coils_v[rows, columns] = value
    return replace(recording, coils_v=coils_v)


def exact_rig(rig, gravity):
    workshop = Workshop(5, rig, gravity=gravity, faults=0)
    return workshop, kinest.calibrate(rig, workshop.known_poses(60, np.random.default_rng(1)))


@pytest.fixture(scope="module")
def sway(workshop):
    return workshop.sway(120, np.random.default_rng(0))


def test_warm_and_cold_starts_find_the_same_poses(calibrated, sway):
    recording = replace(sway[0], gravity_g=None)
    warm, cold = (kinest.solve(calibrated.calibration, recording, cold=c) for c in (False, True))
    apart_m = np.linalg.norm(warm.position_m - cold.position_m, axis=1)
    assert (apart_m < 0.1 * warm.sigma_position_m).all()


@pytest.mark.parametrize("for_solving", [False, True])
def test_the_searchs_fields_are_those_of_the_model(calibrated, for_solving):
    model = SensingModel(calibrated.calibration, for_solving=for_solving)
    count, rng = model.c.coil_count, np.random.default_rng(0)
    for points_m in rng.normal([0, 0, 0.1], 0.15, (50, count, 3)):  # in and beyond the tables
        found = np.empty((count, 3))
        lib.kin_value_each(model.c.coils, count, pointer(points_m), pointer(found))
        jets = [coil.jets(at)[0] for coil, at in zip(model.transmitters, points_m, strict=True)]
        np.testing.assert_allclose(found, np.array(jets)[..., 0], rtol=1e-10)


def test_history_does_not_mislead_when_the_pose_jumps(workshop, calibrated):
    poses, error_m = solved(calibrated, *workshop.scattered(300, np.random.default_rng(1)))
    assert np.mean(poses.status == "ok") > 0.95
    assert (error_m < 5 * poses.sigma_position_m).all()


def test_cold_frames_owe_nothing_to_their_neighbours(calibrated, sway):
    recording = sway[0]
    backwards = kinest.Recording(
        recording.time_s, recording.coils_v[::-1], recording.gravity_g[::-1]
    )
    one, other = (
        kinest.solve(calibrated.calibration, r, cold=True) for r in (recording, backwards)
    )
    np.testing.assert_array_equal(one.position_m, other.position_m[::-1])


def test_result_is_the_same_on_any_number_of_cores(workshop, calibrated):
    recording, _ = workshop.sway(4500, np.random.default_rng(2))
    one, three = (kinest.solve(calibrated.calibration, recording, workers=n) for n in (1, 3))
    np.testing.assert_array_equal(one.position_m, three.position_m)


def test_missing_readings_drop_only_their_channel(calibrated, sway):
    recording = altered(altered(sway[0], 10, 3, np.nan), 20, slice(4), np.nan)
    poses, error_m = solved(calibrated, recording, sway[1])
    assert (poses.status[10], poses.reason[10]) == ("degraded", "missing t3")
    assert error_m[10] < 4 * poses.sigma_position_m[10] < 0.01
    assert poses.status[20] == "lost"
    assert np.isnan(poses.position_m[20]).all()
    assert set(np.delete(poses.status, [10, 20])) == {"ok"}


@pytest.mark.parametrize("cold", [False, True])
def test_wild_reading_is_rejected_and_named(calibrated, sway, cold):
    poses, error_m = solved(calibrated, altered(sway[0], slice(50, 55), 6, 2.5), sway[1], cold=cold)
    assert set(poses.reason[50:55]) == {"rejected t6"}
    assert error_m.max() < 0.005


def test_impact_costs_only_the_accelerometer(calibrated, sway):
    gravity_g = sway[0].gravity_g.copy()
    gravity_g[30] = (3.0, -2.5)
    poses, error_m = solved(calibrated, replace(sway[0], gravity_g=gravity_g), sway[1])
    assert poses.status[30] == "degraded"
    assert "rejected the accelerometer" in poses.reason[30]
    assert error_m[30] < 0.005


def test_frames_that_no_pose_explains_are_never_ok(calibrated):
    rng = np.random.default_rng(3)
    coils_v = np.vstack([rng.normal(0, 0.1, (40, 8)), np.zeros(8), np.full(8, 1e300), np.ones(8)])
    recording = kinest.Recording(np.arange(43), coils_v, rng.uniform(-0.6, 0.6, (43, 2)))
    poses = kinest.solve(calibrated.calibration, recording)
    assert "ok" not in poses.status
    assert set(poses.status[40:]) == {"lost"}


def test_pose_outside_the_workspace_is_not_ok(workshop, calibrated):
    rng = np.random.default_rng(4)
    position_m, rotation = workshop.random_poses(30, rng)
    position_m[:, 2] = 0.07
    recording, _ = workshop.recording(position_m, rotation, rng)
    assert "ok" not in kinest.solve(calibrated.calibration, recording, cold=True).status


def test_upright_implant_admits_that_roll_is_unknown(workshop, calibrated):
    upright = Rotation.from_euler("z", np.arange(20)[:, None]) * workshop.tilt.inv()
    recording, _ = workshop.recording(
        np.tile([0, 0, 0.15], (20, 1)), upright, np.random.default_rng(5)
    )
    assert np.median(kinest.solve(calibrated.calibration, recording).sigma_angle_deg) > 5


def test_without_gravity_the_pose_says_it_has_five_degrees_of_freedom(calibrated, sway):
    poses = kinest.solve(calibrated.calibration, replace(sway[0], gravity_g=None))
    assert set(poses.status) == {"ok"}
    assert all("5 degrees of freedom" in reason for reason in poses.reason)
    assert (
        kinest.score(poses, sway[1]).summary()["angle_max_deg"] < 4
    )  # the coil is 2 degrees askew


def test_implants_in_one_recording_keep_their_own_history(workshop, calibrated, sway):
    one = sway[0]
    both = kinest.Recording(
        np.repeat(one.time_s, 2),
        np.stack([one.coils_v, one.coils_v[::-1]], 1).reshape(-1, 8),
        np.stack([one.gravity_g, one.gravity_g[::-1]], 1).reshape(-1, 2),
        np.tile(np.array(["a", "b"], object), len(one.time_s)),
    )
    alone, together = (kinest.solve(calibrated.calibration, r) for r in (one, both))
    np.testing.assert_array_equal(together.position_m[::2], alone.position_m)


@pytest.mark.parametrize("cold", [False, True])
def test_mirror_image_below_a_flat_rig_is_ambiguous(cold):
    workshop, result = exact_rig(drawing(kind="ideal", flat=True), gravity=False)
    both_sides = drawing(kind="ideal", flat=True, low_m=(-0.1, -0.14, -0.26))
    calibration = result.calibration.model_copy(
        update={"rig": both_sides, "calibrated_region": None}
    )
    recording, _ = workshop.sway(60, np.random.default_rng(6))
    assert set(kinest.solve(result.calibration, recording, cold=cold).status) == {"ok"}
    assert set(kinest.solve(calibration, recording, cold=cold).status) == {"ambiguous"}


@pytest.mark.slow
@pytest.mark.parametrize(("coils", "gravity"), [(5, False), (5, True), (6, False), (12, True)])
def test_any_number_of_coils_from_five_gives_no_wrong_ok_pose(coils, gravity):
    workshop, result = exact_rig(drawing(coils), gravity)
    poses, error_m = solved(result, *workshop.scattered(300, np.random.default_rng(7)), cold=True)
    ok = poses.status == "ok"
    assert ok.mean() > (0.3 if coils == 5 else 0.7)
    assert error_m[ok].max() < 0.02
