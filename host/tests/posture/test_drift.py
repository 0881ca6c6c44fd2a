"""Drift, put into the workshop's readings here and not by kinest's simulator."""

from dataclasses import replace

import numpy as np
import pytest

import kinest
from kinest.arrays import rms
from kinest.files.posture import write_recording
from kinest.posture.records import rotation_of
from workshop import NOISE_V, Workshop

pytestmark = pytest.mark.native

OWN_GAINS = np.array([0.006, -0.004, 0.009, -0.008, 0.002, -0.005, 0.004, -0.004])
WAYS = {
    "fixed": kinest.track,
    "float": lambda *given: kinest.track(*given, arith="float"),
    "smooth": lambda *given: kinest.track(*given, smooth=True),
    "solve": kinest.solve,
}


@pytest.fixture(scope="module")
def calibration(calibrated):
    return calibrated.calibration


@pytest.fixture(scope="module")
def waved(workshop):
    return workshop.waved(30, np.random.default_rng(0))


def warmed(recording):
    volts = recording.coils_v + np.random.default_rng(1).normal(0, NOISE_V, recording.coils_v.shape)
    volts = volts * (1.07 + OWN_GAINS) + 0.0015 * np.sign(volts) - 0.001
    return replace(recording, coils_v=volts, gravity_g=np.add(recording.gravity_g, (0.06, -0.04)))


@pytest.mark.parametrize("way", WAYS)
def test_every_kind_of_drift_is_learnt(calibration, waved, way):
    cool, warm = (WAYS[way](calibration, r) for r in (waved[0], warmed(waved[0])))
    drift = warm.drift.summary()
    gains = drift["gain"] + np.array(list(drift["coil_gain"].values()))
    assert gains == pytest.approx(0.07 + OWN_GAINS, abs=0.003)
    assert (drift["offset_v"], drift["size_offset_v"]) == pytest.approx((-0.001, 0.0015), abs=2e-4)
    assert drift["gravity_offset_g"] == pytest.approx([0.06, -0.04], abs=0.008)
    assert drift["noise"] == pytest.approx(2**0.5, rel=0.2)
    # What looks ahead has it right from the first row.
    after_s = 0.3 if way in ("smooth", "solve") else 5
    before, now = (kinest.score(p, waved[1], after_s=after_s).summary() for p in (cool, warm))
    assert now["position_rms_m"] < 1.7 * before["position_rms_m"]
    assert now["status"]["ok"] > 0.9 * now["frames"]
    assert 0.5 < now["position_error_over_sigma"] < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 10))
def test_learning_does_not_depend_on_where_the_movement_starts(workshop, calibration, seed):
    recording, truth = workshop.waved(30, np.random.default_rng(seed))
    found = kinest.score(kinest.track(calibration, warmed(recording)), truth, after_s=5).summary()
    assert found["position_rms_m"] < 2e-3
    assert found["position_error_over_sigma"] < 1.5


def test_cold_solving_learns_nothing(calibration, waved):
    few = kinest.Recording(*(c[:200] for c in (waved[0].time_s, 1.1 * waved[0].coils_v)))
    poses = kinest.solve(calibration, few, cold=True)
    assert poses.drift is None
    alone = kinest.solve(calibration, kinest.Recording([0], few.coils_v[[20]]), cold=True)
    np.testing.assert_array_equal(poses.position_m[20], alone.position_m[0])
    assert np.linalg.norm(alone.position_m[0] - waved[1].position_m[20]) > 2e-3


def test_what_rest_cannot_reveal_is_in_sigma(workshop, calibration):
    rng = np.random.default_rng(2)
    position_m, rotation = workshop.random_poses(8, rng)
    ratios = []
    for k in range(8):
        still = np.full(600, k)
        recording, truth = workshop.recording(position_m[still], rotation[still], rng)
        found = kinest.score(kinest.track(calibration, warmed(recording)), truth)
        ratios.append(found.position_error_m[-1] / found.poses.sigma_position_m[-1])
    assert np.nanmedian(ratios) < 1.5
    assert np.nanmax(ratios) < 4


@pytest.mark.parametrize("quaternion", [(1, 0, 0, 0), (0, 1, 0, 0)])
@pytest.mark.parametrize("seed", range(3))
def test_starting_upright_is_not_taken_for_an_accelerometers_offset(calibration, quaternion, seed):
    still = np.ones((200, 1))
    path = kinest.Poses(np.arange(200) / 100, still * [0, 0, 0.15], still * quaternion)
    poses = kinest.track(calibration, kinest.simulate(calibration, path, seed=seed)[0])
    assert np.abs(poses.drift.gravity_offset_g).max() < 0.02
    assert set(poses.status[20:]) == {"ok"}


def test_drift_survives_a_lost_pose(calibration, waved):
    coils_v = warmed(waved[0]).coils_v
    coils_v[2000:2300] = np.nan
    found = kinest.score(
        kinest.track(calibration, replace(warmed(waved[0]), coils_v=coils_v)), waved[1]
    )
    assert found.poses.status[2290] == "lost"
    assert set(found.poses.status[2350:2450]) == {"ok"}
    assert rms(found.position_error_m[2350:2450]) < 1.5e-3


@pytest.mark.parametrize("way", ["fixed", "smooth"])
@pytest.mark.parametrize("fault", ["metal", "coil"])
def test_a_fault_or_passing_metal_is_not_learnt(calibration, waved, fault, way):
    spoilt = Workshop(1)
    if fault == "metal":
        spoilt.balls = [((0.0, 0.2, 0.15), 0.05)]
    else:
        spoilt.gains[4] *= 1.3
    coils_v = waved[0].coils_v.copy()
    coils_v[1200:2000] = spoilt.waved(30, np.random.default_rng(0))[0].coils_v[1200:2000]
    poses, clean = (
        WAYS[way](calibration, r) for r in (replace(waved[0], coils_v=coils_v), waved[0])
    )
    assert np.mean(poses.status[1200:2000] == "ok") < 0.5
    assert np.abs(poses.drift.gain[:, None] + poses.drift.coil_gain).max() < 0.006
    afterwards, usual = (kinest.score(p, waved[1], after_s=21).summary() for p in (poses, clean))
    assert afterwards["position_rms_m"] < 1.3 * usual["position_rms_m"]


@pytest.mark.parametrize("way", ["fixed", "smooth", "solve"])
def test_drift_beyond_the_limit_asks_for_a_new_calibration(calibration, waved, way):
    poses = WAYS[way](calibration, replace(waved[0], coils_v=1.26 * waved[0].coils_v))
    assert "ok" not in poses.status[1000:]
    assert np.mean(["calibrate again" in reason for reason in poses.reason[1000:]]) > 0.95


@pytest.mark.endurance
@pytest.mark.slow
@pytest.mark.parametrize("period", [1, 600])
def test_an_hour_at_rest_or_in_one_movement_does_not_wander(workshop, calibration, waved, period):
    rng, path = np.random.default_rng(3), waved[1]
    swing = np.rint(period / 2 * (1 - np.cos(np.pi * np.arange(360_000) / 300))).astype(int)
    rows = 300 + swing * (period > 1) // 6
    position_m, quaternion = path.position_m[rows], path.quaternion[rows]
    truth = kinest.Poses(np.arange(360_000) / 100, position_m, quaternion)
    exact = workshop.exact(path.position_m[:600], rotation_of(path.quaternion[:600]))
    recording = kinest.Recording(truth.time_s, 1.05 * rng.normal(exact[rows], NOISE_V))
    error_m = kinest.score(kinest.track(calibration, recording), truth).position_error_m
    assert rms(error_m[-6000:]) < 1.2 * rms(error_m[3000:9000]) + 1e-4


def test_the_commands_show_the_drift(run, calibration, waved, tmp_path):
    kinest.write_calibration(tmp_path / "cal.json", calibration)
    write_recording(tmp_path / "warm.csv", warmed(waved[0]), calibration.rig)
    files = tmp_path / "cal.json", tmp_path / "warm.csv", "-o", tmp_path / "poses.csv"
    (drift,) = run("track", *files, "--report", tmp_path / "poses.html")["drift"]
    assert drift["gain"] == pytest.approx(0.07, abs=0.004)
    assert list(drift["coil_gain"]) == calibration.rig.names
    assert "Drift" in (tmp_path / "poses.html").read_text()
