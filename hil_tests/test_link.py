"""The link and injected readings. These need no coils, and leave a stored calibration alone."""

import zlib

import numpy as np
import pytest

import kinest
from kinest.boards.images import model_hash
from kinest.devices import connect, track_on
from kinest.link import armrest, frames
from kinest.link.connection import Link, LinkError
from kinest.posture import simulate
from kinest.posture.tracking.image import tracker_image

CALIBRATION = simulate.nominal(simulate.example_rig())


def assert_same(ours, theirs):
    for name, column in vars(theirs).items():
        np.testing.assert_array_equal(getattr(ours, name), column)


class Noisy:
    """Damages one byte in a hundred, each way."""

    def __init__(self, port):
        self.port, self.rng, self.rate = port, np.random.default_rng(0), 0.0

    def __getattr__(self, name):
        return getattr(self.port, name)

    def _damage(self, data):
        data = np.frombuffer(data, np.uint8).copy()
        hit = self.rng.random(len(data)) < self.rate
        data[hit] = self.rng.integers(0, 256, hit.sum())
        return data.tobytes()

    def read(self, size):
        return self._damage(self.port.read(size))

    def write(self, data):
        self.port.write(self._damage(data))


def test_handshake_names_the_protocol_and_the_model(link):
    link.expect("armrest", model_hash())
    with pytest.raises(LinkError, match="another model"):
        link.expect("armrest", model_hash() ^ 1)
    with pytest.raises(LinkError, match="runs the armrest image"):
        link.expect("filter")


def test_board_shrugs_off_garbage_and_refuses_nonsense(link):
    garbage = np.random.default_rng(1).integers(0, 256, 1500, np.uint8).tobytes()
    link.port.write(garbage + b"\1" * 1200 + frames.encode("stream", 7, on=1)[:-4])
    assert link.command("hello")["protocol"] == 1
    for name, fields, message in (
        ("step", {"count": 0, "numbers": []}, "does not know"),
        ("load", {"offset": 2**32 - 8, "bytes": [1] * 16}, "malformed"),
        ("activate", {"size": 4096, "crc": 0, "store": 1}, "refused the calibration"),
        (
            "inject",
            {"dt": frames.to_numbers(0)[0], "readings": frames.to_numbers([0] * 10)},
            "was reset",
        ),
    ):
        with pytest.raises(LinkError, match=message):
            link.command(name, **fields)


@pytest.mark.slow
def test_damaged_line_changes_no_pose(link):
    recording, _ = kinest.simulate(CALIBRATION, simulate.table_i_reach(0.4))
    image, noisy = tracker_image(CALIBRATION), Noisy(link.port)
    link = Link(noisy)
    armrest.send_image(link, image, store=False)
    assert link.command("hello")["image_crc"] == zlib.crc32(image)
    with pytest.raises(LinkError, match="malformed"):
        link.command("inject", dt=12345)
    noisy.rate = 0.01
    board = kinest.posture.tracking.track.track_with(
        lambda _, k: armrest.BoardTracker(link, k), CALIBRATION, recording
    )
    link.command("resume")
    assert link.parser.damaged > 10
    assert_same(board, kinest.track(CALIBRATION, recording))


def test_measured_paths_give_the_hosts_bits(device, data, armrest_calibration):
    paths = [
        kinest.read_recording(data / f"armrest/{n}.csv", armrest_calibration.rig)
        for n in ("reach", "drink")
    ]
    columns = (
        np.concatenate([getattr(p, n) for p in paths]) for n in ("time_s", "coils_v", "gravity_g")
    )
    labels = np.repeat(np.array(["reach", "drink"], object), [len(p.time_s) for p in paths])
    both = kinest.Recording(*columns, labels)
    with connect(device) as link:
        assert_same(
            track_on(link, armrest_calibration, both), kinest.track(armrest_calibration, both)
        )


def test_implant_image_boots_and_answers_in_qemu(qemu):
    """QEMU has no clock tree, timer or converter for it, and the answer must say so."""
    with (
        qemu("stm32vldiscovery", "implant", 0) as url,
        kinest.link.connection.open_port(url, timeout=0.2) as port,
    ):
        parser, answers = frames.Parser(), []
        for _ in range(50):
            port.write(frames.encode("sync", 0, frame=77))
            if answers := parser.feed(port.read(100)):
                break
    assert (answers[0].name, answers[0].body["frame"], answers[0].body["address"]) == (
        "answer",
        77,
        1,
    )
    assert answers[0].body["faults"] == 1 | 8 | 16


@pytest.mark.slow
def test_drift_that_a_board_learns_is_the_hosts(device):
    recording, _ = kinest.simulate(CALIBRATION, simulate.table_i_reach(1.5))
    warm = kinest.Recording(recording.time_s, 1.02 * recording.coils_v, recording.gravity_g)
    with connect(device) as link:
        board = track_on(link, CALIBRATION, warm).drift
        assert armrest.read_drift(link, 7) is None
    assert board.gain[-1] > 0.005
    assert board.summary() == kinest.track(CALIBRATION, warm).drift.summary()
