"""What a release stored or promised must work in every later one.

stored/N holds simulated samples from format N. They are never made again; add a folder instead,
with the files whose format changed.
"""

import gzip
import json

import numpy as np
import pytest

import kinest
from kinest.devices import connect
from kinest.files.bead import read_calibration
from kinest.link import armrest, frames
from paths import STORED
from promises import promises

pytestmark = pytest.mark.parametrize("stored", sorted(STORED.iterdir()))


def latest(stored, name):
    """The sample that was current in this format."""
    folders = sorted(folder for folder in stored.parent.iterdir() if folder <= stored)
    return [folder / name for folder in folders if (folder / name).exists()][-1]


def holds(now, then):
    """Whether all that was stored is still there, beside anything new."""
    if isinstance(then, dict):
        return all(holds(now[key], value) for key, value in then.items() if key != "format")
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_documents_open_whole(stored):
    for name, read in (
        ("cal", kinest.read_calibration),
        ("limb", kinest.read_limb),
        ("bead", read_calibration),
    ):
        path = latest(stored, f"{name}.json")
        assert holds(read(path).model_dump(mode="json"), json.loads(path.read_text()))
    assert kinest.read_rig(stored / "rig.toml") == kinest.read_calibration(stored / "cal.json").rig


def test_tables_open_and_the_calibration_still_means_the_same(stored):
    calibration = kinest.read_calibration(stored / "cal.json")
    recording = kinest.read_recording(stored / "recording.csv", calibration.rig)
    solved, truth = kinest.solve(calibration, recording), kinest.read_poses(stored / "truth.csv")
    for poses in (solved, kinest.read_poses(stored / "poses.csv")):
        assert poses.position_m[10:] == pytest.approx(truth.position_m[10:], abs=2e-3)
    assert kinest.read_known_poses(stored / "known.csv", calibration.rig).coils_v.shape == (12, 8)


def test_a_network_file_runs(stored, run):
    found = run("network", "simulate", latest(stored, "network.toml"), "--days", 4)
    assert found["states"]["x"]["logistic"] == pytest.approx(1 / (1 + 9 * np.exp(-4)))
    assert found["infected"]["town"] == pytest.approx(10 * np.exp(0.4))


@pytest.mark.board
def test_a_boards_flash_still_tracks(stored, tmp_path):
    (tmp_path / "flash").write_bytes(gzip.decompress((stored / "flash.bin.gz").read_bytes()))
    truth = kinest.read_poses(stored / "truth.csv")
    beside = stored / "bench.txt"  # the metal that the flash was calibrated beside, if any
    options = beside.read_text().strip() if beside.exists() else ""
    with connect(f"emu://?flash={tmp_path / 'flash'}{options}") as link:
        link.port.hold(truth.position_m[0], truth.quaternion[0])
        *_, (_, results) = armrest.stream(link, 8, 0.5)
    assert results["position_m"][-1] == pytest.approx(truth.position_m[0], abs=2e-3)


def test_the_links_messages_read_the_same(stored):
    for name, sample in json.loads(latest(stored, "messages.json").read_text()).items():
        (frame,) = frames.Parser().feed(bytes.fromhex(sample["wire"]))
        assert (frame.name, frame.tag) == (name, 258)
        for field, value in sample["fields"].items():
            assert (
                np.ravel(frame.body[field])[: np.size(value)].tolist() == np.ravel(value).tolist()
            )


def test_every_promise_is_kept(stored):
    assert set(latest(stored, "promises.txt").read_text().splitlines()) - set(promises()) == set()
