import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kinest
from kinest.files.posture import write_poses
from workshop import wxyz

SEGMENTS = {"upper": ["1", "2"], "fore": ["3", "4"]}


def stacked(time_s, parts):
    position_m = np.stack([p for p, _ in parts.values()], 1).reshape(-1, 3)
    quaternion = np.stack([wxyz(r) for _, r in parts.values()], 1).reshape(-1, 4)
    labels = np.tile(np.array(list(parts), object), len(time_s))
    return kinest.Poses(np.repeat(time_s, len(parts)), position_m, quaternion, implant=labels)


def arm(seed, bend_deg=(20, 120), count=300):
    """An arm at 90 degrees of pitch, where Euler angles fail. Its elbow moves the muscles."""
    rng = np.random.default_rng(seed)
    elbow_deg = rng.uniform(*bend_deg, count)
    upper = Rotation.from_euler("y", 90, degrees=True) * Rotation.from_rotvec(
        rng.normal(0, 0.3, (count, 3))
    )
    fore = upper * Rotation.from_euler("x", elbow_deg[:, None], degrees=True)
    shoulder_m = rng.normal(0, 0.02, (count, 3))
    bones = {"upper": (shoulder_m, upper), "fore": (shoulder_m + upper.apply([0, 0, 0.3]), fore)}
    implants = {}
    for i, name in enumerate("1234"):
        origin_m, rotation = bones["upper" if i < 2 else "fore"]
        slide = (elbow_deg[:, None] - 70) / 50
        local_m = np.array([0.03 * (-1) ** i, 0.01, 0.08 + 0.03 * i]) + slide * [0, 0.002, 0.01]
        turn = Rotation.from_rotvec([0.2, i, 0]) * Rotation.from_rotvec(slide * [0.06, 0, 0.03])
        noise = Rotation.from_rotvec(rng.normal(0, 0.003, (count, 3)))
        implants[name] = (
            rng.normal(origin_m + rotation.apply(local_m), 2e-4),
            rotation * turn * noise,
        )
    time_s = np.arange(count) / 100
    return stacked(time_s, implants), stacked(time_s, bones), elbow_deg


@pytest.fixture(scope="module")
def limb():
    return kinest.fit_limb(*arm(0)[:2], SEGMENTS)


def test_commands_give_bones_and_the_joint_angle(run, tmp_path):
    (taught, bones, _), (fresh, truth, elbow_deg) = arm(0), arm(1)
    for name, poses in {"taught": taught, "bones": bones, "fresh": fresh, "truth": truth}.items():
        write_poses(tmp_path / f"{name}.csv", poses)
    errors_m = {}
    for name, options in {"rigid": ["--rigid"], "sliding": []}.items():
        options += ["--segment", "upper=1,2", "--segment", "fore=3,4", "-o", tmp_path / "limb.json"]
        run("limb", "fit", tmp_path / "taught.csv", tmp_path / "bones.csv", *options)
        out = ("-o", tmp_path / "out.csv", "--report", tmp_path / "out.html")
        run("limb", "fuse", tmp_path / "limb.json", tmp_path / "fresh.csv", *out)
        facts = run("score", tmp_path / "out.csv", tmp_path / "truth.csv")
        errors_m[name] = facts["position_rms_m"]
    assert errors_m["sliding"] < errors_m["rigid"] / 5
    assert 0.6 < facts["position_error_over_sigma"] < 1.4
    rows = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    np.testing.assert_allclose(rows["joint_angle_deg"][1::2], elbow_deg, atol=0.7)
    np.testing.assert_allclose(rows["joint_twist_deg"][1::2], 0, atol=1.5)


def test_bone_outlives_one_implant_and_says_what_is_wrong(limb):
    poses, truth, _ = arm(2)
    poses.position_m[4 * 10] = poses.position_m[4 * 20 + 2 : 4 * 20 + 4] = np.nan
    poses.position_m[4 * 30] += 0.02
    bones = kinest.fuse(limb, poses).poses
    assert (bones.status[20], bones.reason[20]) == ("degraded", "no pose of implant 1")
    assert kinest.score(bones, truth).position_error_m[20] < 0.003
    assert list(bones.status[40:42]) == ["degraded", "lost"]
    assert "the implants disagree" in bones.reason[60]


def test_posture_beyond_the_fit_is_degraded():
    narrow = kinest.fit_limb(*arm(0, (20, 50))[:2], SEGMENTS)
    assert all(
        "beyond the postures" in r for r in kinest.fuse(narrow, arm(1, (90, 120))[0]).poses.reason
    )


@pytest.mark.parametrize(
    ("segments", "message"),
    [
        (None, "several segments"),
        ({"upper": ["1", "9"]}, "no poses of implant '9'"),
        ({"hand": ["1"]}, "has no 'hand'"),
        ({"upper": ["1"], "fore": ["1"]}, "its own implants"),
    ],
)
def test_bad_segments_are_refused(segments, message):
    with pytest.raises(kinest.InputError, match=message):
        kinest.fit_limb(*arm(0)[:2], segments)
