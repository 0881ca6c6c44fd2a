"""Fixed metal, and a calibration's honesty between and beyond its places."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kinest
from kinest.posture.fit.metal_basis import metal_basis
from kinest.posture.fit.parameters import rig_parameters
from kinest.posture.fit.places import places_of
from kinest.posture.fit.terms import reading_terms
from kinest.posture.model import SensingModel, receiver_poses, workspace_grid
from kinest.posture.tracking.image import tracker_image
from workshop import Workshop, drawing, wxyz

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def beside_metal():
    workshop = Workshop(2)
    workshop.balls = [((0.0, 0.3, 0.15), 0.09), ((-0.25, -0.05, 0.2), 0.08)]
    known = workshop.known_poses(250, np.random.default_rng(0))
    return workshop, kinest.calibrate(workshop.rig, known)


def test_there_is_no_correction_where_none_is_needed(calibrated):
    assert calibrated.calibration.metal is None


@pytest.mark.native
def test_metal_is_found_and_tracked_through_in_fixed_point(beside_metal):
    workshop, result = beside_metal
    calibration = result.calibration
    assert len(tracker_image(calibration)) <= 96_000
    recording, truth = workshop.waved(10, np.random.default_rng(1))
    fixed, exact = (kinest.track(calibration, recording, arith=a) for a in ("fixed", "float"))
    found = kinest.score(fixed, truth, after_s=1).summary()
    assert found["position_median_m"] < 0.8e-3
    assert 0.5 < found["position_error_over_sigma"] < 1.5
    assert kinest.score(fixed, exact, after_s=1).summary()["position_median_m"] < 1e-4
    few = kinest.Recording(recording.time_s[::50], recording.coils_v[::50])
    blind = kinest.solve(calibration.model_copy(update={"metal": None}), few, cold=True)
    assert (
        kinest.score(blind, truth).summary()["position_median_m"] > 3 * found["position_median_m"]
    )


def test_the_correction_has_no_curl_and_no_divergence_and_fades(beside_metal):
    calibration = beside_metal[1].calibration
    models = [
        SensingModel(c) for c in (calibration, calibration.model_copy(update={"metal": None}))
    ]

    def correction(position_m):
        return models[0].fields(position_m) - models[1].fields(position_m)

    at_m = np.random.default_rng(2).uniform((-0.09, -0.13, 0.11), (0.09, 0.13, 0.25), (20, 3))
    steps = [(correction(at_m + h) - correction(at_m - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    gradient = np.stack(steps, axis=-1)
    size = np.abs(gradient).max()
    assert np.abs(np.trace(gradient, axis1=-2, axis2=-1)).max() < 1e-5 * size
    assert np.abs(gradient - np.swapaxes(gradient, -1, -2)).max() < 1e-5 * size
    assert not correction(np.add(at_m, (0, 0, 0.3))).any()


def test_the_report_shows_the_distortion(beside_metal):
    from kinest.report.calibration import sections

    (section,) = (s for s in sections(beside_metal[1]) if s.title == "Distortion")
    assert max(float(largest) for *_, largest in section.rows) > 10


def test_nearer_metal_is_not_blamed_on_the_columns():
    workshop = Workshop(2, drawing(6))
    workshop.balls = [((0.0, 0.0, 0.45), 0.55)]  # only its dipole, which is as strong as a plate's
    with pytest.raises(kinest.InputError, match="metal") as refusal:
        kinest.calibrate(workshop.rig, workshop.known_poses(40, np.random.default_rng(3)))
    assert "order of the columns" not in str(refusal.value)


def at_places(workshop, places_m, turns, rng):
    position_m = np.repeat(places_m, turns, axis=0) + rng.normal(
        0, 3e-4, (turns * len(places_m), 3)
    )
    rotation = Rotation.from_quat(rng.normal(size=(len(position_m), 4)))
    return kinest.KnownPoses(position_m, wxyz(rotation), *workshop.read(position_m, rotation, rng))


def test_turns_at_one_place_do_not_vouch_for_each_other(workshop):
    rng = np.random.default_rng(4)
    known = at_places(workshop, workshop.random_poses(16, rng)[0], 8, rng)
    assert len(set(places_of(workshop.rig.workspace, known.position_m))) == 16
    calibration = kinest.calibrate(workshop.rig, known).calibration
    assert calibration.cross_validation.folds == 16
    recording, truth = workshop.scattered(400, rng)
    found = kinest.score(kinest.solve(calibration, recording, cold=True), truth).summary()
    assert found["scored"] == 400
    assert calibration.cross_validation.position_median_m > 0.8 * found["position_median_m"]
    assert found["position_error_over_sigma"] < 1.3


def test_away_from_the_data_sigma_widens_and_the_pose_is_kept(workshop):
    rng = np.random.default_rng(5)
    places_m = workshop.random_poses(100, rng)[0] * (1, 0.3, 1) - (0, 0.09, 0)
    calibration = kinest.calibrate(workshop.rig, at_places(workshop, places_m, 1, rng)).calibration
    recording, truth = workshop.scattered(300, rng)
    found = kinest.score(kinest.solve(calibration, recording, cold=True), truth)
    far = truth.position_m[:, 1] > 0.05
    assert "lost" not in found.poses.status
    assert np.sqrt(np.mean((found.position_error_m / found.poses.sigma_position_m)[far] ** 2)) < 1.5
    assert np.median(found.poses.sigma_position_m[far]) > 2 * np.median(
        found.poses.sigma_position_m[truth.position_m[:, 1] < -0.05]
    )


def test_calibrate_and_score_agree_on_the_angle_without_an_accelerometer(workshop):
    rng = np.random.default_rng(6)
    known = replace(workshop.known_poses(60, rng), gravity_g=None)
    calibration = kinest.calibrate(workshop.rig, known).calibration
    recording, truth = workshop.scattered(200, rng)
    found = kinest.score(kinest.solve(calibration, recording, cold=True), truth).summary()
    assert found["angle_median_deg"] > 1.5  # the coil is 2 degrees askew
    assert calibration.cross_validation.angle_median_deg == pytest.approx(
        found["angle_median_deg"], rel=0.15
    )
    assert 0.7 < found["angle_error_over_sigma"] < 1.3


@pytest.mark.parametrize("fits_metal", [False, True])
def test_every_slope_of_the_fit_is_that_of_its_model(beside_metal, fits_metal):
    calibration = beside_metal[1].calibration
    position_m, rotation = beside_metal[0].random_poses(5, rng := np.random.default_rng(7))
    parameters = rig_parameters(calibration, {0})
    if fits_metal:
        places_m = workspace_grid(calibration.rig.workspace, 3)
        parameters = parameters.extended(metal=metal_basis(calibration.rig, places_m))
    groups = np.array(parameters.groups)
    at = 0.2 * rng.normal(size=len(groups)) * np.isin(groups, ["metal_broad", "coil_scale"])
    noise = {f"floor_v:{i}": 1e-3 for i in range(8)} | {"gravity_g:0": 0.01, "gravity_g:1": 0.01}

    def terms(values):
        model = SensingModel(parameters.calibration(values, noise))
        receivers = receiver_poses(model.implant, position_m, rotation)
        return reading_terms(model, parameters, 0, receivers)

    slopes = terms(at).jacobian
    for group in set(parameters.groups) - {"size_offset"}:
        step = 1e-5 * rng.normal(size=len(parameters)) * (groups == group)
        change = (terms(at + step).value - terms(at - step).value) / 2
        assert np.abs(slopes @ step - change).max() < 0.05 * np.abs(change).max(), group
