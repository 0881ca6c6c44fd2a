"""C3D and TRC files, read back by ezc3d and OpenSim. Each of those gets a process of its own."""

import json
import subprocess
import sys

import numpy as np
import pytest

from kinest.files.motion_capture import export
from kinest.posture.records import NO_ROLL, Poses

pytestmark = pytest.mark.slow


def outside(code, folder):
    text = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=folder)
    return json.loads(text.partition("RESULT")[2].splitlines()[0])


def slide(count, **more):
    """One millimetre along x in each frame."""
    position = np.array([0.1, 0.1, 0.15]) + np.outer(np.arange(count), [1e-3, 0, 0])
    return Poses(np.arange(count) / 100, position, np.tile([1.0, 0, 0, 0], (count, 1)), **more)


def test_c3d_keeps_every_frame_at_every_length(tmp_path):
    """A point takes 16 bytes of a block of 512, so the padding repeats within 32 frames."""
    counts = [*range(2, 36), 137]
    for count in counts:
        export(tmp_path / f"3-{count}.c3d", slide(count))
        export(tmp_path / f"2-{count}.c3d", slide(count, reason=np.full(count, NO_ROLL, object)))
    found = outside(
        """
import ezc3d, glob, json
x = {name: ezc3d.c3d(name)["data"]["points"][0].tolist() for name in glob.glob("*.c3d")}
print("RESULT", json.dumps(x))
""",
        tmp_path,
    )
    for count in counts:
        for markers in (2, 3):
            expected = np.add.outer([100, 100, 120][:markers], np.arange(count))
            np.testing.assert_allclose(found[f"{markers}-{count}.c3d"], expected, atol=1e-3)


def test_inverse_kinematics_runs_through_a_gap_in_a_trc_file(tmp_path):
    status = np.full(40, "ok", object)
    status[15:20] = "lost"
    written, notes = export(tmp_path / "m.trc", slide(40, status=status), up="y")
    assert (written, notes) == (35, ["5 frames lack a valid pose, and are left out"])
    time_s, x_m = outside(
        """
import json, opensim as o
model, body = o.Model(), o.Body("bone", 1, o.Vec3(0), o.Inertia(1))
joint = o.FreeJoint("free", model.getGround(), body)
joint.upd_coordinates(3).setName("x")
model.addBody(body)
model.addJoint(joint)
for name, place in dict(o=(0, 0, 0), z=(0, 0.02, 0), x=(0.02, 0, 0)).items():
    model.addMarker(o.Marker("implant1_" + name, body, o.Vec3(*place)))
model.initSystem()
tool = o.InverseKinematicsTool()
tool.setModel(model)
tool.setMarkerDataFileName("m.trc")
tool.setOutputMotionFileName("out.mot")
tool.run()
table = o.TimeSeriesTable("out.mot")
x = table.getDependentColumn("x").to_numpy().tolist()
print("RESULT", json.dumps([list(table.getIndependentColumn()), x]))
""",
        tmp_path,
    )
    frames = np.flatnonzero(status == "ok")
    assert time_s == pytest.approx(frames / 100)
    assert x_m == pytest.approx(0.1 + 1e-3 * frames, abs=1e-5)
