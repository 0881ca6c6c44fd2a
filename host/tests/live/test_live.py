"""The live view in Chromium, the streams with their real clients, and exports with real readers."""

import http.client
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import pyigtl
import pytest

import kinest
from kinest.link.connection import LinkError
from kinest.live import feed
from kinest.live.igtl import IgtlServer
from paths import STORED

FORMAT_1 = STORED / "1"
HALF = 0.5**0.5
HEADER = "time_s,x_m,y_m,z_m,qw,qx,qy,qz,sigma_position_m,sigma_angle_deg,status,reason,implant\n"
HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture
def poses(tmp_path):
    """Turned a quarter about z, moving 1 mm a frame along x, and lost in frames 10 to 14."""
    rows = [
        f"{i / 100},,,,,,,,,,lost,searching,1\n"
        if 10 <= i < 15
        else f"{i / 100},{0.1 + i / 1000},0.2,0.3,{HALF},0,0,{HALF},0.001,0.5,ok,,1\n"
        for i in range(30)
    ]
    (path := tmp_path / "poses.csv").write_text(HEADER + "".join(rows))
    return path


@contextmanager
def running(*arguments, **options):
    """A command, and the port that it announces. Ctrl-C must end it cleanly."""
    command = [sys.executable, "-m", "kinest", *map(str, arguments)]
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )
    signal.signal(signal.SIGINT, inherited)
    with process:
        try:
            line = process.stderr.readline()
            port = re.search(r"127.0.0.1:(\d+)", line)
            assert port, line + process.stderr.read()
            yield process, int(port[1])
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0, process.stderr.read()
        finally:
            process.kill()


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver  # only `make slow` installs it

    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    flags = (
        "headless no-sandbox disable-dev-shm-usage enable-unsafe-swiftshader window-size=1100,760"
    )
    for flag in [*flags.split(), "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def until(browser, script, seconds=90):
    from selenium.webdriver.support.wait import WebDriverWait

    return WebDriverWait(browser, seconds, 0.05).until(
        lambda b: b.execute_script(f"return {script}")
    )


def shows(browser, selector, text):
    until(browser, f"document.querySelector('{selector}')?.textContent.includes('{text}')")


@pytest.mark.slow
def test_the_page_shows_a_board_and_comes_back_by_itself(browser, tmp_path):
    limb = "document.querySelector('#scene').data?.[2]?.x[0]"
    with running("view", FORMAT_1 / "cal.json", "--device", "emu://", "--port", 0) as (_, port):
        browser.get(f"http://127.0.0.1:{port}/")
        shows(browser, ".status", "ok")
        shows(browser, ".coils", "c8")
        until(browser, f"Math.abs({limb} - {until(browser, limb)}) > 5")
        assert browser.find_elements("css selector", "#scene canvas")
        names = until(browser, "document.querySelector('#scene').data[1].x")
        rig = kinest.read_rig(FORMAT_1 / "rig.toml")
        assert names == pytest.approx([1e3 * coil.center_m[0] for coil in rig.coil], abs=3)
        assert browser.get_log("browser") == []
    shows(browser, "#link", "reconnecting")
    shows(browser, ".status", "stale")
    rows = [f"{t},,,,,,,,,,lost,{HOSTILE},{HOSTILE}\n" for t in (0, 0.1, 0.2, 0.6)]
    (tmp_path / "lost.csv").write_text(HEADER + "".join(rows))
    with running("view", tmp_path / "lost.csv", "--port", port):
        for selector, text in (
            (".status", "lost"),
            (".reason", HOSTILE),
            ("h2", HOSTILE),
            (".lost", 3),
        ):
            shows(browser, selector, text)
        until(browser, f"{limb} === undefined && !document.querySelector('aside img')")


@pytest.mark.slow
def test_other_pages_cannot_read_the_view(browser, poses):
    with running("view", poses, "--port", 0) as (_, port):

        def status(method="GET", path="/events", **headers):
            with closing(http.client.HTTPConnection("127.0.0.1", port)) as client:
                client.request(
                    method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
                )
                with client.getresponse() as response:
                    return response.status

        assert status() == 200
        assert status(Host=f"other.example:{port}") == status(Origin="null") == 403
        assert status(Sec_Fetch_Site="same-site") == 403
        assert (status("POST"), status(path="/view.py")) == (501, 404)
        browser.get("data:text/html,another page")
        fetch = f"fetch('http://127.0.0.1:{port}/view.js').then(() => 'read', () => 'refused')"
        assert browser.execute_async_script(f"{fetch}.then(arguments[0])") == "refused"


def test_slicer_gets_millimetres_and_no_lost_pose(poses):
    with running("stream", poses, "--igtl", 0, "--wait") as (process, port):
        with socket.create_connection(("127.0.0.1", port)) as client, client.makefile("rb") as wire:
            messages = []
            while head := wire.read(58):
                fields = pyigtl.MessageBase.parse_header(head)
                messages.append(pyigtl.MessageBase.create_message(fields["message_type"]))
                messages[-1].unpack(fields, wire.read(fields["body_size"]))
        process.wait(60)
    matrices = [m.matrix for m in messages if m.device_name == "implant1ToRig"]
    assert [round(m[0, 3]) for m in matrices] == [*range(100, 110), *range(115, 130)]
    expected = [[0, -1, 0, 100], [1, 0, 0, 200], [0, 0, 1, 300], [0, 0, 0, 1]]
    assert matrices[0] == pytest.approx(np.array(expected), abs=1e-4)
    statuses = [m.string for m in messages if m.device_name == "implant1Status"]
    assert (statuses.count("lost: searching"), statuses[-1]) == (5, "lost: the stream has ended")


def test_a_deaf_or_vanished_client_holds_up_nobody():
    sample = feed.Sample("1", 0, np.array([0.1, 0, 0, 1, 0, 0, 0]), np.zeros(2), "ok", "")
    with closing(IgtlServer("127.0.0.1", 0)) as server, socket.socket() as deaf:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
        deaf.connect(("127.0.0.1", server.port))
        with socket.create_connection(("127.0.0.1", server.port)):
            for _ in range(3000):  # far more than the sockets hold
                server.send(sample)
        client, message = pyigtl.OpenIGTLinkClient("127.0.0.1", server.port), None
        for _ in range(1000):
            server.send(sample)
            if message := client.wait_for_message("implant1ToRig", 0.02):
                break
        client.stop()
        if client.socket:
            client.socket.close()
        assert message.matrix[0, 3] == pytest.approx(100)


@pytest.mark.board
def test_a_board_that_goes_is_lost_until_it_is_back(monkeypatch):
    connect, tries = feed.connect, []

    @contextmanager
    def flaky(url):
        with connect(url) as link:
            tries.append(link)
            yield link

    def unplugged():
        raise LinkError("unplugged")

    monkeypatch.setattr(feed, "connect", flaky)
    with closing(feed.watch("emu://", kinest.read_calibration(FORMAT_1 / "cal.json"))) as samples:
        assert next(s for s in samples if s and s.valid).name == "1"
        tries[0].next_frame = unplugged
        assert next(s for s in samples if s and not s.valid).reason == "unplugged"
        assert len(next(s for s in samples if s and s.valid).coils_v) == 8
    assert len(tries) == 2


def test_lab_streaming_layer_on_this_machine(poses, tmp_path):
    (config := tmp_path / "lsl.cfg").write_text(
        "[ports]\nIPv6 = disable\n[log]\nlevel = -2\n[multicast]\nResolveScope = machine\n"
        f"MachineAddresses = {{127.0.0.1}}\nListenAddress = 127.0.0.1\n"
        f"[lab]\nSessionID = {time.time()}\n"
    )
    reader = f"""
import numpy, pylsl
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "arm-1", timeout=60)[0])
print(*inlet.info(30).get_channel_labels())
numpy.save({str(tmp_path / "got.npy")!r}, [inlet.pull_sample(30)[0] for _ in range(30)])
"""
    options = {"env": os.environ | {"LSLAPICFG": str(config)}, "text": True}
    command = [
        sys.executable,
        "-m",
        "kinest",
        "stream",
        poses,
        "--lsl",
        "arm",
        "--wait",
        "--seconds",
        "90",
    ]
    with subprocess.Popen(command, **options) as process:
        labels = subprocess.check_output([sys.executable, "-c", reader], **options).split()
    assert (process.returncode, labels[0], labels[9]) == (0, "x", "status")
    got = np.load(tmp_path / "got.npy")
    assert got[29] == pytest.approx([0.129, 0.2, 0.3, HALF, 0, 0, HALF, 0.001, 0.5, 0, 0.29])
    assert np.isnan(got[10:15, :7]).all()
    assert (got[10:15, 9] == 4).all()


def outside(code):
    """OpenSim and ezc3d each bring their own C++ libraries, so they get a process each."""
    text = subprocess.check_output([sys.executable, "-c", code], text=True)
    return [line.split()[1:] for line in text.splitlines() if line.startswith(">")]


@pytest.mark.slow
def test_opensim_reads_orientations_and_markers(run, poses, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("export", poses, "-o", "out.sto")["frames"] == 25
    assert "5 frames" in run("export", poses, "-o", "out.trc", "--up", "y")["warnings"][0]
    names, turn, tip = outside("""
import opensim
turns, marks = opensim.TimeSeriesTableQuaternion("out.sto"), opensim.TimeSeriesTableVec3("out.trc")
print(">", *turns.getColumnLabels(), *marks.getColumnLabels(), end=" ")
print(marks.getTableMetaDataAsString("Units"))
q = turns.getRowAtIndex(10).getElt(0, 0)
print(">", turns.getIndependentColumn()[10], *(q.get(i) for i in range(4)))
print(">", *marks.getRowAtIndex(marks.getNumRows() - 1).getElt(0, 2).to_numpy())
""")
    assert names == ["implant1", "implant1_o", "implant1_z", "implant1_x", "mm"]
    assert list(map(float, turn)) == pytest.approx([0.15, HALF, 0, 0, HALF])
    assert list(map(float, tip)) == pytest.approx([129, 300, -220])


@pytest.mark.slow
def test_ezc3d_reads_markers_at_another_rate(run, poses, tmp_path):
    run("export", poses, "-o", tmp_path / "out.c3d", "--rate", 200)
    head, tip, gaps = outside(f"""
import ezc3d, numpy
file = ezc3d.c3d({str(tmp_path / "out.c3d")!r})
point, points = file["parameters"]["POINT"], file["data"]["points"]
print(">", *(point[key]["value"][0] for key in ("RATE", "UNITS", "LABELS")), points.shape[2])
print(">", *points[:3, 1, 3])
print(">", *numpy.flatnonzero(numpy.isnan(points[0, 0])))
""")
    assert head == ["200.0", "mm", "implant1_o", "59"]
    assert list(map(float, tip)) == pytest.approx([101.5, 200, 320])
    assert list(map(int, gaps)) == list(range(19, 30))
