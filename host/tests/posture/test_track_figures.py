"""The tracker's figures in docs/figures.md, on the check data."""

import re
from dataclasses import replace

import numpy as np
import pytest
from benchmarks import cortex, tracker
from scipy.spatial.transform import Rotation

import kinest
from kinest.arrays import rms
from kinest.posture.records import channels, quaternion_of, rotation_of
from kinest.posture.tracking.image import tracker_image
from kinest.posture.tracking.track import Tracker, time_steps
from paths import ROOT

pytestmark = pytest.mark.slow

SETTLED = slice(20, None)
# In any one frame, with drift and metal.
MOST_INSTRUCTIONS = 55_000
LIMITS = {"reach": (1.0e-3, 1.7), "drink": (0.8e-3, 1.8)}


@pytest.fixture(scope="module", params=LIMITS)
def movement(request, data, armrest_calibration):
    recording = kinest.read_recording(
        data / f"armrest/{request.param}.csv", armrest_calibration.rig
    )
    return (
        recording,
        kinest.read_poses(data / f"armrest/{request.param}_truth.csv"),
        LIMITS[request.param],
    )


def test_accuracy_honesty_and_agreement_with_float64(armrest_calibration, movement):
    recording, truth, (most_m, most_deg) = movement
    found = kinest.score(kinest.track(armrest_calibration, recording), truth)
    assert set(found.poses.status[SETTLED]) == {"ok"}
    assert rms(found.position_error_m[SETTLED]) <= most_m
    assert rms(found.angle_error_deg[SETTLED]) <= most_deg
    assert 0.6 <= rms((found.position_error_m / found.poses.sigma_position_m)[SETTLED]) <= 1.4
    assert 0.6 <= rms((found.angle_error_deg / found.poses.sigma_angle_deg)[SETTLED]) <= 1.4
    apart = kinest.score(found.poses, kinest.track(armrest_calibration, recording, arith="float"))
    assert rms(apart.position_error_m[SETTLED]) <= 5e-5
    assert rms(apart.angle_error_deg[SETTLED]) <= 0.05


@pytest.mark.parametrize("speed", [2, 3])
def test_faster_movements_beat_solve_by_a_quarter(armrest_calibration, movement, speed):
    path = movement[1]
    path = kinest.Poses(
        path.time_s[::speed] / speed, path.position_m[::speed], path.quaternion[::speed]
    )
    for seed in range(3):
        recording, truth = kinest.simulate(armrest_calibration, path, seed=seed)
        found, solved = (
            kinest.score(f(armrest_calibration, recording), truth)
            for f in (kinest.track, kinest.solve)
        )
        assert rms(found.position_error_m[SETTLED]) <= 0.75 * rms(solved.position_error_m[SETTLED])
        assert 0.6 <= rms((found.position_error_m / found.poses.sigma_position_m)[SETTLED]) <= 1.4


@pytest.mark.parametrize("first", [0, 150])
@pytest.mark.parametrize("coil", range(8))
def test_any_one_coil_dead(armrest_calibration, movement, coil, first):
    coils_v = movement[0].coils_v.copy()
    coils_v[first:, coil] = np.random.default_rng(coil).normal(0, 5e-4, len(coils_v) - first)
    found = kinest.score(
        kinest.track(armrest_calibration, replace(movement[0], coils_v=coils_v)), movement[1]
    )
    assert rms(found.position_error_m[SETTLED]) < 3e-3
    # Where a coil should read nothing anyway, nothing can show that it is dead.
    missed = (np.abs(movement[0].coils_v[:, coil]) > 0.005) & (
        np.arange(len(coils_v)) >= max(first, 20)
    )
    assert all(f"rejected c{coil + 1}" in reason for reason in found.poses.reason[missed])


@pytest.mark.parametrize("first", range(30, 181, 30))
def test_recovery_after_a_gap_of_one_second(armrest_calibration, movement, first):
    recording, kept = movement[0], np.r_[:first, first + 100 : len(movement[0].time_s)]
    recording = kinest.Recording(
        recording.time_s[kept], recording.coils_v[kept], recording.gravity_g[kept]
    )
    found = kinest.score(kinest.track(armrest_calibration, recording), movement[1])
    assert found.position_error_m[first + 50 :].max() < 5e-3
    assert found.summary()["worst_ok_m"] < 0.02


def test_correction_cuts_the_bones_error_fivefold(armrest_calibration, movement):
    """The muscles slide 10 mm, not quite linearly. The fit and the test have separate noise."""
    bone, rng = movement[1], np.random.default_rng(0)
    rotation = rotation_of(bone.quaternion)
    turned = (rotation.mean().inv() * rotation).as_rotvec()
    places_m, turns = [], []
    for offset_m in 0.02 * np.array([(1, 0, -1), (-0.5, 0.9, 0), (-0.5, -0.9, 1)]):
        stretch = np.sin(turned @ (np.linalg.svd(turned)[2][0] + rng.normal(0, 0.2, 3)))
        stretch = (stretch - stretch.mean()) / np.abs(stretch - stretch.mean()).max()
        places_m.append(
            bone.position_m + rotation.apply(offset_m + np.outer(stretch, [0, 0, 0.01]))
        )
        turns.append(
            quaternion_of(
                rotation * Rotation.from_rotvec(np.outer(stretch, rng.normal(0, 0.05, 3)))
            )
        )
    labels = np.tile(np.array(["1", "2", "3"], object), len(turned))
    path = kinest.Poses(
        np.repeat(bone.time_s, 3),
        np.stack(places_m, 1).reshape(-1, 3),
        np.stack(turns, 1).reshape(-1, 4),
        implant=labels,
    )
    taught, fresh = (
        kinest.track(armrest_calibration, kinest.simulate(armrest_calibration, path, seed=s)[0])
        for s in (1, 2)
    )
    rigid, corrected = (
        kinest.score(kinest.fuse(kinest.fit_limb(taught, bone, deform=deform), fresh).poses, bone)
        for deform in (False, True)
    )
    assert rms(corrected.position_error_m[SETTLED]) < rms(rigid.position_error_m[SETTLED]) / 5


@pytest.mark.parametrize(("core", "level"), [("M4", "-O2"), ("M3", "-O2"), ("M0", "-Os")])
def test_emulated_core_gives_the_hosts_bits_within_budget(data, armrest_calibration, core, level):
    if not (cortex.gcc_version() or "").startswith("12.2"):
        pytest.skip("the recorded counts are for arm-none-eabi-gcc 12.2")
    recording = tracker.troubled(
        kinest.read_recording(data / "armrest/reach.csv", armrest_calibration.rig)
    )
    image = tracker_image(armrest_calibration)
    host = Tracker(image, 0, None).run(
        time_steps(recording.time_s), channels(recording.coils_v, recording.gravity_g)
    )
    board = tracker.run_tracker(image, recording, core, [level], counting=core == "M4")
    assert len(set(host["status"])) >= 4
    found = host["status"] != host["status"][0]  # a lost frame has no pose
    np.testing.assert_array_equal(board.results[found], host[found])
    np.testing.assert_array_equal(board.results["reasons"], host["reasons"])
    assert len(image) <= 96_000
    assert board.core.global_bytes == 0
    figures = (ROOT / "docs" / "figures.md").read_text()
    recorded = int(re.search(r"^\| tracker \| ([\d,]+)", figures, re.MULTILINE)[1].replace(",", ""))
    assert board.instructions.max() <= min(MOST_INSTRUCTIONS, 1.02 * recorded)
