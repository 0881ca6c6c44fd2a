"""Native modules, in a real MicroPython interpreter."""

import shutil

import numpy as np
import pytest
from benchmarks.micropython import micropython

import kinest
from kinest.posture.records import channels
from kinest.posture.tracking.image import tracker_image
from kinest.posture.tracking.track import Tracker, time_steps
from paths import ROOT

pytestmark = pytest.mark.board

PENDULUM = ROOT / "examples" / "pendulum.py"
# The heap is locked around each step, so any allocation raises.
LOOP = """
import micropython
from array import array
{setup}
rows = [array("d", bytes(8 * n)) for n in {widths}]
with open("in.bin", "rb") as source, open("out.bin", "wb") as sink:
    while all([source.readinto(row) for row in rows]):
        micropython.heap_lock()
        health = {step}
        micropython.heap_unlock()
        for part in ({results}, array("d", [health])):
            sink.write(part)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    for model in ("pot", "rls", "tracker", PENDULUM):
        kinest.generate(model, folder, "micropython")
    return folder


def stepped(folder, tables, **parts):
    (folder / "in.bin").write_bytes(np.column_stack(tables).tobytes())
    micropython(folder, LOOP.format(widths=[t[0].size for t in tables], **parts))
    return np.fromfile(folder / "out.bin").reshape(len(tables[0]), -1)


def test_filters_give_the_hosts_bits_and_allocate_nothing(folder):
    rng, settings = np.random.default_rng(0), {"q2": 1e-9, "slope_sigma": 0.5, "resistance": 11}
    z = rng.normal(11.44, 0.14, 2000)
    z[7] = np.nan
    host = kinest.Filter("pot", settings).run(z)
    parts = {"step": "f.step(rows[0])", "results": "f.state, f.variance"}
    board = stepped(folder, [z], setup=f"import pot; f = pot.Filter({settings})", **parts)
    np.testing.assert_array_equal(
        board, np.column_stack([host.states, host.variances, host.health])
    )

    own = kinest.Filter(kinest.load_model(PENDULUM))
    inputs, signals = own.tables(rng.normal([1.7, 0], 0.01, (100, 2)), rng.normal(size=100), None)
    parts["step"] = "f.step(rows[0], rows[1])"
    board = stepped(
        folder, [signals, inputs], setup="import pendulum; f = pendulum.Filter()", **parts
    )
    np.testing.assert_array_equal(board[:, :3], own.run(signals, inputs[:, 1]).states)


def test_rls_gives_the_hosts_bits(folder):
    x, y = np.split(np.random.default_rng(1).normal(size=(500, 4)), [3], axis=1)
    host = kinest.RLS(3, 0.97).run(x, y)
    parts = {"step": "f.step(rows[0], rows[1])", "results": "f.coefficients"}
    board = stepped(folder, [x, y], setup="import rls; f = rls.RLS(3, 0.97)", **parts)
    np.testing.assert_array_equal(board, np.column_stack([host.values, host.health]))


def test_tracker_gives_the_hosts_bits_on_the_reach(folder, data, armrest_calibration):
    reach = kinest.read_recording(data / "armrest/reach.csv", armrest_calibration.rig)
    dt, readings = time_steps(reach.time_s), channels(reach.coils_v, reach.gravity_g)
    (folder / "image.bin").write_bytes(image := tracker_image(armrest_calibration))
    setup = "import tracker; f = tracker.Tracker(open('image.bin', 'rb').read())"
    board = stepped(
        folder,
        [np.column_stack([dt, readings])],
        setup=setup,
        step="f.step(rows[0])",
        results="f.pose",
    )
    host = Tracker(image, 0, None).run(dt, readings)
    names = ("position_m", "quaternion", "position_variance", "angle_variance", "status")
    np.testing.assert_array_equal(board[20:], np.column_stack([host[name] for name in names])[20:])
    assert np.isnan(board[0, :9]).all()


def test_wrong_buffers_raise(folder):
    cases = {
        "pot.Filter().step(array('f', [1, 2]))": "TypeError",
        "pot.Filter().step(array('d', [1, 2]))": "ValueError",
        "pot.Filter().step([1.0])": "TypeError",
        "pot.Filter({'typo': 1})": "ValueError",
        "pot.Filter({'r': -1})": "ValueError",
        "pot._step(bytearray(8), *[array('d', [1])] * 4)": "ValueError",
        "pendulum.Filter().step(array('d', [1, 2]))": "TypeError",
        "rls.RLS(1000)": "ValueError",
        "rls.RLS(2).step(array('d', [1]), array('d', [1]))": "ValueError",
        "tracker.Tracker(bytes(5000))": "ValueError",
        "tracker.Tracker(bytearray(5000))": "TypeError",
        "tracker.Tracker(None).step(array('d', [0] * 11), -1)": "ValueError",
        "tracker.Tracker(None).sense(0, 0, bytearray(10))": "ValueError",
        "tracker._drift(tracker.Tracker(None)._memory, 0, bytearray(16))": "ValueError",
        "tracker.Burst()": "OSError",
        "tracker.Reader().feed(bytearray(4), 0, 5)": "ValueError",
        "tracker.encode(1, 0, 0, bytes(50), 50, bytearray(50))": "ValueError",
        "tracker.encode(1, 0, 0, bytes(5), -1, bytearray(50))": "ValueError",
    }
    script = f"""
import pot, rls, tracker, pendulum
from array import array
for case in {list(cases)}:
    try:
        eval(case)
    except Exception as error:
        print(type(error).__name__)
"""
    assert micropython(folder, script).split() == list(cases.values())


@pytest.mark.parametrize(("arch", "code"), [("armv6m", 4), ("armv7m", 5), ("armv7emsp", 7)])
@pytest.mark.slow
def test_arm_modules_link(run, tmp_path, arch, code):
    if shutil.which("arm-none-eabi-gcc") is None:
        pytest.skip("arm-none-eabi-gcc is not installed")
    for model in ("level", "rls", "armrest", PENDULUM):
        run("generate", model, "-o", tmp_path, "--target", "micropython", "--arch", arch)
    headers = {path.stem: path.read_bytes()[:3] for path in tmp_path.glob("*.mpy")}
    assert headers == dict.fromkeys(
        ("level", "rls", "tracker", "pendulum"), bytes([77, 6, code << 2 | 3])
    )
    if arch == "armv7emsp":  # at 46,800 bytes, the armrest left 12,800 of a pyboard's heap
        assert (tmp_path / "tracker.mpy").stat().st_size < 52_000
    assert "def step(self, signals" in (tmp_path / "level.pyi").read_text()
