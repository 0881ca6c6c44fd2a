from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kinest
from kinest.posture.fit.estimate import Estimate, Problem
from kinest.posture.fit.leave_one_out import LinearFit
from kinest.posture.model import SensingModel, built_placement
from workshop import NOISE_G, NOISE_V, Workshop, bion_volts, drawing


def accuracy(calibration, workshop, count=400):
    recording, truth = workshop.scattered(count, np.random.default_rng(9))
    return kinest.score(kinest.solve(calibration, recording, cold=True), truth).summary()


def test_recovers_what_the_workshop_built(workshop, calibrated):
    calibration = calibrated.calibration
    assert calibrated.rejected == []
    for i, (coil, fit) in enumerate(zip(workshop.rig.coil, calibration.coils, strict=True)):
        center_m, frame = built_placement(coil, fit)
        assert np.linalg.norm(center_m - workshop.centers_m[i]) < 2e-3
        assert frame.apply([0, 0, 1]) @ workshop.frames[i].apply([0, 0, 1]) > np.cos(0.01)
        assert np.sign(fit.gain) == np.sign(workshop.gains[i])
        assert fit.noise_v == pytest.approx(NOISE_V, rel=0.3)
    implant = calibration.implants[0]
    np.testing.assert_allclose(implant.offset_m, workshop.offset_m, atol=1.5e-4)
    np.testing.assert_allclose(implant.tilt_rad, (0.03, -0.02), atol=1.5e-3)
    np.testing.assert_allclose(implant.accelerometer.offset_g, (0.03, -0.05), atol=1.5e-3)
    np.testing.assert_allclose(
        np.linalg.norm(implant.accelerometer.matrix, axis=1), (1.04, 0.97), 3e-3
    )
    np.testing.assert_allclose(implant.accelerometer.noise_g, NOISE_G, 0.25)
    angle, high_v = np.linspace(0, np.pi, 19), np.full(19, 0.3)
    response = SensingModel(calibration).sweep(angle, high_v)[:, 0]
    np.testing.assert_allclose(response, bion_volts(high_v, angle), atol=5e-4)


def test_reported_error_is_what_new_poses_get(workshop, calibrated):
    fresh = accuracy(calibrated.calibration, workshop)
    reported = calibrated.calibration.cross_validation
    assert reported.position_median_m == pytest.approx(fresh["position_median_m"], rel=0.25)
    assert 0.8 < fresh["position_error_over_sigma"] < 1.25
    assert 0.8 < fresh["angle_error_over_sigma"] < 1.25


def test_few_poses_do_not_flatter_themselves(workshop):
    result = kinest.calibrate(workshop.rig, workshop.known_poses(25, np.random.default_rng(4)))
    fresh = accuracy(result.calibration, workshop)
    assert result.calibration.cross_validation.position_median_m > 0.65 * fresh["position_median_m"]


@pytest.mark.slow
@pytest.mark.native
def test_mistyped_rows_are_named_and_do_no_harm(workshop):
    known = workshop.known_poses(90, np.random.default_rng(5))
    clean = kinest.calibrate(workshop.rig, known)
    position_m, quaternion, coils_v = (
        known.position_m.copy(),
        known.quaternion.copy(),
        known.coils_v.copy(),
    )
    position_m[7, 0] += 0.018
    position_m[20] *= 1000
    quaternion[33] = quaternion[33, [1, 2, 3, 0]]
    coils_v[41, np.abs(coils_v[41]).argmax()] *= 10
    coils_v[50, 3] = np.nan
    result = kinest.calibrate(
        workshop.rig, kinest.KnownPoses(position_m, quaternion, coils_v, known.gravity_g)
    )
    assert [r.row for r in result.rejected] == [8, 21, 34, 42]
    assert "place it at" in result.rejected[0].hint
    assert "quaternion" in result.rejected[2].hint
    ours, theirs = (accuracy(r.calibration, workshop, 150) for r in (result, clean))
    assert ours["position_median_m"] < 1.15 * theirs["position_median_m"]


@pytest.mark.slow
@pytest.mark.native
@pytest.mark.parametrize("named", [False, True])
def test_survey_and_sweep_teach_what_few_poses_cannot(workshop, named):
    rng = np.random.default_rng(6)
    known = workshop.known_poses(14, rng)
    distance_m, polar = rng.uniform(0.1, 0.42, 125), rng.uniform(0.02, 1.9, 125)
    rho, z = distance_m * np.sin(polar), distance_m * np.cos(polar)
    radial, axial = workshop.plane_field(workshop.radii_m[0], rho, z)
    direction_deg = rng.normal(np.degrees(np.arctan2(radial, axial)), 0.1) % 180
    amplitude_v = 0.003 * np.hypot(radial, axial) * rng.normal(1, 0.002, 125)
    survey = kinest.Survey(
        rho, z, direction_deg, amplitude_v, np.full(125, "t0", object) if named else None
    )
    angle_deg, high_v = np.tile(np.arange(0, 360, 15.0), 2), np.repeat([0.2, 0.9], 24)
    volts = rng.normal(bion_volts(high_v, np.arccos(np.cos(np.radians(angle_deg)))), NOISE_V)
    sweep = kinest.Sweep(angle_deg, volts, np.repeat(np.array(["far", "near"], object), 24))

    alone = kinest.calibrate(workshop.rig, known)
    helped = kinest.calibrate(workshop.rig, known, survey=survey, sweep=sweep)
    assert helped.rejected == []
    assert helped.calibration.implants[0].response.b == pytest.approx(-0.13, abs=0.003)
    rho, z = rng.uniform(0.05, 0.25, (2, 200))
    radial, axial = workshop.plane_field(workshop.radii_m[0], rho, z)

    def direction_error_deg(result):
        points_m = np.column_stack([rho, 0 * rho, z]) / result.calibration.coils[0].scale
        field = SensingModel(result.calibration).transmitters[0].jets(points_m)[..., 0]
        return np.std(np.angle((field[:, 2] + 1j * field[:, 0]) / (axial + 1j * radial), deg=True))

    assert direction_error_deg(helped) < 0.1 < direction_error_deg(alone)  # the survey's own noise


def test_exact_readings_calibrate_to_micrometres():
    workshop = Workshop(3, drawing(6, "ideal"), gravity=False, faults=0)
    rng = np.random.default_rng(7)
    known = workshop.known_poses(40, rng)
    rotation = Rotation.from_quat(np.roll(known.quaternion, -1, axis=1))
    known = replace(known, coils_v=workshop.exact(known.position_m, rotation))
    result = kinest.calibrate(workshop.rig, known)
    assert result.rejected == []
    assert result.calibration.cross_validation.position_median_m < 2e-5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda k: {"coils_v": k.coils_v[:, [5, 1, 2, 3, 4, 0, 6, 7]]},
            "readings of t0, t5 do not",
        ),
        (lambda k: {"coils_v": k.coils_v * (np.arange(8) != 4)}, "readings of t4 do not"),
        (lambda k: {"position_m": k.position_m * 1000}, "in metres"),
        (lambda k: {"position_m": np.tile(k.position_m[:2], (30, 1))}, "at 2 different positions"),
        (lambda k: {"gravity_g": k.gravity_g * 9.81}, "ax_g does not follow gravity"),
        (lambda k: {"quaternion": np.roll(k.quaternion, -1, axis=1)}, "quaternions"),
    ],
)
def test_poses_that_cannot_calibrate_the_rig_are_refused(workshop, change, message):
    known = workshop.known_poses(60, np.random.default_rng(8))
    with pytest.raises(kinest.InputError, match=message):
        kinest.calibrate(workshop.rig, replace(known, **change(known)))


def test_a_step_that_had_to_be_cut_short_is_not_taken_for_convergence():
    # The data put the one parameter at 3, ten sigmas away; a step may go a tenth of that.
    fit = LinearFit([], [], ["gain"], np.array([[11.0]]), np.array([33.0]))
    estimate, settled = Problem.step(fit, Estimate(np.zeros(1), {"gain": 1e3}, {}, []))
    assert estimate.values == pytest.approx([0.3])
    assert not settled
