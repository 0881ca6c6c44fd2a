from dataclasses import replace

import numpy as np
import pytest
from benchmarks import cortex, tracker
from scipy.spatial.transform import Rotation

import kinest
from kinest import Fault
from kinest.arrays import rms
from kinest.posture import simulate
from kinest.posture.records import channels
from kinest.posture.rig import PolylineCoil
from kinest.posture.tracking.image import tracker_image
from kinest.posture.tracking.track import Tracker, time_steps
from workshop import Workshop, drawing

pytestmark = pytest.mark.native

SETTLED = slice(20, None)


def tracked(calibration, recording, truth, **options):
    result = kinest.score(kinest.track(calibration, recording, **options), truth)
    return result.poses, result.position_error_m, result.angle_error_deg


@pytest.fixture(scope="module")
def calibration(calibrated):
    return calibrated.calibration


@pytest.fixture(scope="module")
def sway(workshop):
    return workshop.sway(500, np.random.default_rng(0))


@pytest.mark.parametrize("hz", [0.1, 0.4, 0.9])
def test_slow_and_fast_movements_beat_solve_with_an_honest_sigma(workshop, calibration, hz):
    recording, truth = workshop.sway(600, np.random.default_rng(1), hz)
    poses, error_m, error_deg = tracked(calibration, recording, truth)
    solved = kinest.score(kinest.solve(calibration, recording), truth)
    assert set(poses.status[SETTLED]) == {"ok"}
    assert rms(error_m[SETTLED]) < 0.75 * rms(solved.position_error_m[SETTLED])
    assert 0.6 < rms((error_m / poses.sigma_position_m)[SETTLED]) < 1.4
    assert 0.6 < rms((error_deg / poses.sigma_angle_deg)[SETTLED]) < 1.4


def test_smoothing_halves_the_error_and_has_no_seams(workshop, calibration, monkeypatch):
    recording, truth = workshop.sway(2500, np.random.default_rng(2))
    _, filtered_m, filtered_deg = tracked(calibration, recording, truth)
    poses, error_m, error_deg = tracked(calibration, recording, truth, smooth=True)
    assert rms(error_m[SETTLED]) < 0.7 * rms(filtered_m[SETTLED])
    assert rms(error_deg[SETTLED]) < 0.5 * rms(filtered_deg[SETTLED])
    monkeypatch.setattr("kinest.posture.tracking.track.BLOCK", 4096)
    whole = kinest.track(calibration, recording, smooth=True)
    np.testing.assert_allclose(poses.position_m, whole.position_m, atol=1e-7)


def test_rough_resting_posture_saves_the_search(calibration, sway):
    recording, truth = sway
    rest = replace(truth, position_m=truth.position_m + 0.01)
    poses, error_m, _ = tracked(calibration, recording, truth, start=rest)
    assert error_m[2] < 0.003
    assert set(poses.status[8:]) == {"ok"}


@pytest.mark.parametrize("dead", [False, True])
def test_pose_is_found_from_nothing_anywhere(workshop, calibration, dead):
    rng, count, frames = np.random.default_rng(3), 100, 55
    position_m, rotation = workshop.random_poses(count, rng)
    each = np.repeat(np.arange(count), frames)
    recording, truth = workshop.recording(position_m[each], rotation[each], rng)
    if dead:
        recording.coils_v[np.arange(len(each)), each % 8] = 0
    recording, truth = (replace(r, time_s=r.time_s + each) for r in (recording, truth))
    poses, error_m, _ = tracked(calibration, recording, truth)
    assert np.mean(error_m[50::frames] < (0.01 if dead else 0.005)) >= 0.97
    assert error_m[poses.status == "ok"].max(initial=0) < 0.02


def test_jump_with_no_gap_is_never_ok_until_it_is_found(workshop, calibration, sway):
    order = np.r_[0:100, 250:350]
    recording = kinest.Recording(
        sway[0].time_s[:200], sway[0].coils_v[order], sway[0].gravity_g[order]
    )
    truth = kinest.Poses(recording.time_s, sway[1].position_m[order], sway[1].quaternion[order])
    poses, error_m, _ = tracked(calibration, recording, truth)
    assert poses.status[100] != "ok"
    assert error_m[poses.status == "ok"].max() < 0.005
    assert set(poses.status[140:]) == {"ok"}


@pytest.mark.parametrize(
    ("fault", "statuses", "reason"),
    [
        (Fault("dead", "t3", start_s=2, end_s=3), {"degraded"}, "rejected t3"),
        (Fault("missing", "t3", start_s=2, end_s=3), {"degraded"}, "missing t3"),
        (Fault("clip", values=(0.35,), start_s=2, end_s=3), {"degraded"}, "rejected t"),
        (Fault("impact", values=(3,), start_s=2), {"degraded"}, "impact"),
        (Fault("gap", start_s=2, end_s=2.08), {"degraded"}, "uneven time step"),
        (Fault("gap", start_s=2, end_s=3), {"lost", "degraded"}, "searching"),
        (Fault("jitter", values=(0.004,), start_s=2, end_s=3), {"degraded"}, "uneven time step"),
        (Fault("metal", values=(0.05, -0.05, 0.05, 0.04), start_s=2, end_s=3), None, "metal"),
    ],
)
def test_fault_is_reported_and_no_wrong_pose_is_ok(calibration, sway, fault, statuses, reason):
    poses, error_m, error_deg = tracked(
        calibration, *kinest.simulate(calibration, sway[1], [fault])
    )
    flagged = (poses.status != "ok") & (poses.time_s > 0.2)
    assert poses.time_s[flagged].min() >= 1.99
    assert poses.time_s[flagged].max() < 4.2
    assert any(reason in text for text in poses.reason[flagged])
    assert error_m[poses.status == "ok"].max() < 0.005
    if statuses:
        assert set(poses.status[flagged]) == statuses
        assert np.nanmax(error_deg[flagged]) < 8


def test_silence_coasts_with_a_growing_sigma_and_is_then_lost(calibration, sway):
    coils_v = sway[0].coils_v.copy()
    coils_v[100:160] = np.nan
    poses, error_m, _ = tracked(calibration, replace(sway[0], coils_v=coils_v), sway[1])
    assert set(poses.status[100:115]) == {"coasting"}
    assert (np.diff(poses.sigma_position_m[100:115]) > 0).all()
    assert (error_m < 3 * poses.sigma_position_m)[100:115].all()
    assert set(poses.status[125:160]) == {"lost"}
    assert set(poses.status[180:]) == {"ok"}


@pytest.mark.parametrize("arith", ["fixed", "float"])
def test_garbage_is_never_ok_and_leaves_no_harm(calibration, sway, arith):
    rng = np.random.default_rng(4)
    coils_v, gravity_g = sway[0].coils_v.copy(), sway[0].gravity_g.copy()
    coils_v[100:300] = rng.normal(size=(200, 8)) * 10.0 ** rng.integers(-300, 300, (200, 1))
    coils_v[200:300] = rng.normal(0, 0.1, (100, 8))
    gravity_g[50:60] = 1e250
    recording = replace(sway[0], coils_v=coils_v, gravity_g=gravity_g)
    poses, error_m, _ = tracked(calibration, recording, sway[1], arith=arith)
    assert "ok" not in poses.status[100:300]
    assert error_m[poses.status == "ok"].max() < 0.005
    assert set(poses.status[400:]) == {"ok"}


def test_unseen_roll_stays_steady_says_so_and_returns(workshop, calibration):
    lean = np.interp(np.arange(900), [100, 200, 700, 800], [1, 0, 0, 1])
    lean = lean**2 * (3 - 2 * lean)
    roll = np.interp(np.arange(900), [400, 500], [0, 2.5])  # while nothing can see it
    rotation = Rotation.from_euler("YZ", np.column_stack([lean, roll])) * workshop.tilt.inv()
    recording, truth = workshop.recording(
        np.tile([0, 0, 0.16], (900, 1)), rotation, np.random.default_rng(5)
    )
    poses, error_m, error_deg = tracked(calibration, recording, truth)
    steps = np.linalg.norm(np.diff(poses.quaternion[250:690], axis=0), axis=1)
    assert np.degrees(2 * steps.max()) < 1
    assert error_deg[250:400].max() < 10
    assert poses.sigma_angle_deg[500:690].min() > 45
    assert error_deg[830:].max() < 3
    assert (error_m < 4 * poses.sigma_position_m)[SETTLED].all()


def test_rig_without_an_accelerometer_tracks_five_degrees_of_freedom(calibration, sway):
    poses, error_m, error_deg = tracked(calibration, replace(sway[0], gravity_g=None), sway[1])
    assert all("5 degrees of freedom" in reason for reason in poses.reason[SETTLED])
    assert error_deg[SETTLED].max() < 4  # the coil is 2 degrees askew
    assert 0.6 < rms((error_m / poses.sigma_position_m)[SETTLED]) < 1.4


def test_mirror_image_is_ambiguous(sway):
    rig = drawing(kind="ideal", flat=True, low_m=(-0.1, -0.14, -0.26))
    recording, _ = kinest.simulate(rig, sway[1])
    poses = kinest.track(simulate.nominal(rig), replace(recording, gravity_g=None), arith="float")
    assert "ambiguous" in poses.status
    assert "ok" not in poses.status


def square_coils():
    square_m = 0.04 * np.array([(1, 1, 0), (-1, 1, 0.3), (-1, -1, 0.3), (1, -1, 0), (1, 1, 0)])
    coils = [
        PolylineCoil(
            name=c.name,
            vertices_m=(Rotation.from_rotvec([0, 0, i]).apply(square_m) + c.center_m).tolist(),
        )
        for i, c in enumerate(drawing().coil)
    ]
    return drawing().model_copy(update={"coil": tuple(coils)})


@pytest.mark.slow
def test_polylines_give_the_hosts_bits_within_60000_instructions(sway):
    """They are the costliest kind of coil, since each has a lattice with cells of its own."""
    if not (cortex.gcc_version() or "").startswith("12.2"):
        pytest.skip("the recorded counts are for arm-none-eabi-gcc 12.2")
    built = simulate.nominal(square_coils())
    image, recording = tracker_image(built), tracker.troubled(kinest.simulate(built, sway[1])[0])
    board = tracker.run_tracker(image, recording, counting=True)
    readings = channels(recording.coils_v, recording.gravity_g)
    host = Tracker(image, 0, None).run(time_steps(recording.time_s), readings)
    found = host["status"] != host["status"][0]  # a lost frame has no pose
    assert found.mean() > 0.8
    np.testing.assert_array_equal(board.results[found], host[found])
    assert board.instructions.max() <= 60_000


def test_polylines_and_coils_beside_the_workspace_run_in_fixed_point(sway):
    for rig in (square_coils(), drawing(low_m=(-0.1, -0.14, 0.03))):
        built, (recording, truth) = simulate.nominal(rig), kinest.simulate(rig, sway[1])
        assert len(tracker_image(built)) <= 96_000
        for options in ({}, {"arith": "float"}, {"smooth": True}):
            poses, error_m, _ = tracked(built, recording, truth, **options)
            assert rms(error_m[30:]) < 0.002
            assert rms((error_m / poses.sigma_position_m)[30:]) < 1.4


def test_a_coil_whose_wire_is_too_near_for_its_table_is_done_without():
    rig = drawing(low_m=(-0.1, -0.14, 0.03))
    position_m = np.linspace((0.06, 0.0, 0.14), (0.098, 0.0, 0.04), 400)  # to 4 cm from t0
    path = kinest.Poses(np.arange(400) / 100, position_m, np.tile([0.8, 0.6, 0, 0], (400, 1)))
    poses, error_m, _ = tracked(simulate.nominal(rig), *kinest.simulate(rig, path))
    assert "lost" not in poses.status[30:]
    assert (error_m < 4 * poses.sigma_position_m)[30:].all()


@pytest.mark.slow
def test_each_implant_gets_its_own_receiver_calibration():
    first, second, rng = Workshop(1), Workshop(1), np.random.default_rng(6)
    second.gains, second.offset_m, second.tilt = (
        0.8 * second.gains,
        -second.offset_m,
        second.tilt.inv(),
    )

    def joined(one, other):
        names = [name for name, value in vars(one).items() if value is not None]
        labels = np.repeat(
            np.array(["a", "b"], object),
            len(one.position_m if "position_m" in names else one.time_s),
        )
        return type(one)(
            **{n: np.concatenate([getattr(one, n), getattr(other, n)]) for n in names},
            implant=labels,
        )

    known = joined(first.known_poses(90, rng), second.known_poses(90, rng))
    calibration = kinest.calibrate(first.rig, known).calibration
    assert calibration.implants[1].gain == pytest.approx(0.8, rel=0.01)
    np.testing.assert_allclose(calibration.implants[1].offset_m, second.offset_m, atol=2e-4)
    recording, truth = (
        joined(*pair) for pair in zip(first.sway(200, rng), second.sway(200, rng), strict=True)
    )
    for estimate in (kinest.solve, kinest.track):
        assert (
            kinest.score(estimate(calibration, recording), truth).summary()["position_rms_m"] < 8e-4
        )
        with pytest.raises(kinest.InputError, match="a column `implant` is needed"):
            estimate(calibration, replace(recording, time_s=np.arange(400), implant=None))
