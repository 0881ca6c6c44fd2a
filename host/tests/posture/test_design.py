from itertools import combinations

import magpylib
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import kinest
from kinest.files.documents import write_rig
from kinest.posture import simulate
from kinest.posture.faults import stray_fields
from kinest.posture.model import SensingModel, pose_array
from kinest.posture.studies import bounds
from workshop import NOISE_V, Workshop, drawing


@pytest.fixture
def rig_file(tmp_path):
    write_rig(tmp_path / "rig.toml", simulate.example_rig())
    return tmp_path / "rig.toml"


def test_bound_matches_finite_differences_of_an_independent_model():
    workshop = Workshop(0, drawing(kind="ideal"), gravity=False, faults=0)
    built = simulate.as_built(workshop.rig, NOISE_V)
    coils = [
        fit.model_copy(update={"gain": g})
        for fit, g in zip(built.coils, workshop.gains, strict=True)
    ]
    blind = built.implants[0].model_copy(update={"accelerometer": None})
    model = SensingModel(built.model_copy(update={"coils": coils, "implants": (blind,)}))
    position_m, rotation = workshop.random_poses(5, np.random.default_rng(0))

    def at(step):
        return workshop.exact(position_m + step[:3], rotation * Rotation.from_rotvec(step[3:]))

    slopes = np.stack([(at(s) - at(-s)) / 2e-6 for s in 1e-6 * np.eye(5, 6)], axis=-1) / NOISE_V
    variances = np.einsum("nii->ni", np.linalg.inv(np.swapaxes(slopes, 1, 2) @ slopes))
    found_m, found_deg = bounds(model, pose_array(position_m, rotation))
    np.testing.assert_allclose(found_m, np.sqrt(variances[:, :3].sum(axis=1)), 1e-3)
    np.testing.assert_allclose(np.radians(found_deg), np.sqrt(variances[:, 3:].sum(axis=1)), 1e-3)


def test_solver_reaches_the_bound_at_low_noise_and_the_papers_study_runs(run, tmp_path):
    for row in run("montecarlo", "--noise-v", 5e-4, "--trials", 400)["poses"]:
        assert row["position_rms_m"] == pytest.approx(row["position_bound_m"], rel=0.12)
        assert row["angle_rms_deg"] == pytest.approx(row["angle_bound_deg"], rel=0.12)
    facts = run("montecarlo", "--trials", 100, "--report", tmp_path / "study.html")
    assert (facts["noise_v"], facts["poses"][0]["position_m"]) == (
        0.03,
        pytest.approx([0.1948, 0.1307, 0.142]),
    )
    assert all(
        0.5 < row["position_median_m"] / row["position_bound_m"] < 1.5 for row in facts["poses"]
    )


@pytest.mark.slow
def test_design_is_better_inside_its_box_and_without_overlap(run, rig_file, tmp_path):
    low_m, high_m, out = (-0.02, -0.09, -0.06), (0.32, 0.43, 0.05), tmp_path / "new.toml"
    box = "--box=" + ",".join(map(str, low_m + high_m))
    facts = run(
        "design", rig_file, box, "-o", out, "--moves", 3000, "--report", tmp_path / "design.html"
    )
    assert facts["designed"]["position_rms_m"] < 0.8 * facts["given"]["position_rms_m"]
    angle, radius_m, height_m = np.meshgrid(
        np.arange(0, 6.3, 0.02), np.arange(0, 0.0581, 0.002), [-9e-3, 0, 9e-3]
    )
    solid_m = np.stack([radius_m * np.cos(angle), radius_m * np.sin(angle), height_m], -1).reshape(
        -1, 3
    )
    solids = [
        c.center_m + Rotation.align_vectors([c.axis], [[0, 0, 1]])[0].apply(solid_m)
        for c in kinest.read_rig(out).coil
    ]
    assert (np.min(solids, axis=(0, 1)) > np.array(low_m) - 1e-6).all()
    assert (np.max(solids, axis=(0, 1)) < np.array(high_m) + 1e-6).all()
    assert not any(KDTree(a).count_neighbors(KDTree(b), 0.002) for a, b in combinations(solids, 2))


def test_design_refuses_what_it_cannot_do(refused, rig_file, tmp_path):
    out = ("-o", tmp_path / "new.toml")
    assert "enlarge the box" in refused(
        "design", rig_file, "--box=0,0,-0.1,0.1,0.1,0", *out, "--moves", 50
    )
    assert "low corner" in refused("design", rig_file, "--box=1,0,0,0,1,1", *out)
    assert "go together" in refused("design", rig_file, *out)
    assert not (tmp_path / "new.toml").exists()


def test_metal_ball_shuts_the_field_out_as_magpylibs_dipole_does():
    model, ball = SensingModel(simulate.nominal(drawing())), (0.02, 0, 0.2, 1e-4)
    outward = Rotation.random(20, rng=0).apply([0, 0, 1])
    skin_m = ball[:3] + 1.000001e-4 * outward
    stray_v = stray_fields(model, kinest.Fault("metal", values=ball), skin_m)
    field_v = model.fields(skin_m)
    assert (
        np.abs(np.einsum("nci,ni->nc", stray_v + field_v, outward)).max()
        < 3e-3 * np.abs(field_v).max()
    )
    peer = magpylib.misc.Dipole(
        moment=-2e-12 * np.pi * model.fields(np.array([ball[:3]]))[0, 0], position=ball[:3]
    )
    np.testing.assert_allclose(stray_v[:, 0], peer.getH(skin_m), 1e-6, 1e-9)


@pytest.mark.slow
def test_simulated_files_calibrate_and_track(run, refused, rig_file, tmp_path):
    names = {name: tmp_path / f"{name}.csv" for name in ("out", "truth", "known", "poses")}
    faults = ("--fault", "dead=c3@1:2", "--fault", "jitter=0.001", "--fault", "gap@3:3.05")
    files = ("-o", names["out"], "--truth", names["truth"], "--known", names["known"])
    assert run("simulate", rig_file, "--imperfect", *faults, *files)["frames"] in (395, 396, 397)
    run("calibrate", rig_file, names["known"], "-o", tmp_path / "cal.json")
    options = ("-o", names["poses"], "--start", names["truth"], "--report", tmp_path / "poses.html")
    assert "lost" not in run("track", tmp_path / "cal.json", names["out"], *options)["status"]
    assert "rejected c3" in names["poses"].read_text()
    assert run("score", names["poses"], names["truth"])["position_rms_m"] < 1e-3
    for fault, message in {
        "dead=c9": "one of the coils",
        "rust": "no fault",
        "clip=-1": "above zero",
    }.items():
        assert message in refused("simulate", rig_file, "-o", names["out"], "--fault", fault)


def test_no_field_crosses_a_conducting_floor():
    model, floor = SensingModel(simulate.nominal(drawing())), kinest.Fault("floor", values=(-0.1,))
    just_above_m = np.random.default_rng(0).uniform(-0.2, 0.2, (20, 3)) * (1, 1, 0) - (
        0,
        0,
        0.0999999,
    )
    own_v = model.fields(just_above_m)
    total_v = own_v + stray_fields(model, floor, just_above_m)
    assert np.abs(total_v[..., 2]).max() < 1e-4 * np.abs(own_v[..., 2]).max()
    np.testing.assert_allclose(total_v[..., :2], 2 * own_v[..., :2], atol=1e-5)


def test_simulated_drift_grows_and_then_stays():
    texts = ("gain=0.1@1:3", "offset=0.002", "size_offset=0.003@2", "gravity_offset=0.1,-0.2@1:3")
    path, rig = simulate.table_i_reach(), simulate.example_rig()
    plain, drifted = (
        kinest.simulate(rig, path, faults)[0]
        for faults in ([], list(map(kinest.Fault.parse, texts)))
    )
    for row, gain, size_v in ((50, 1.0, 0), (200, 1.05, 0.003), (350, 1.1, 0.003)):
        volts = plain.coils_v[row]
        assert drifted.coils_v[row] == pytest.approx(gain * volts + size_v * np.sign(volts) + 0.002)
    assert drifted.gravity_g[350] - plain.gravity_g[350] == pytest.approx([0.1, -0.2])
