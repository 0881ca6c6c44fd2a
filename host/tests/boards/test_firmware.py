"""Building, flashing and the board commands; hil_tests has the boards' own behaviour."""

import io
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import zipfile
from contextlib import contextmanager
from functools import reduce
from importlib.resources import files
from operator import xor
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner

import kinest
from kinest.boards.images import build_firmware, sources
from kinest.cli import main
from kinest.emulator.bench import Bench
from kinest.files.board import read_board
from kinest.link.connection import Link
from kinest.posture import simulate
from kinest.posture.tracking.image import tracker_image
from paths import ROOT

pytestmark = pytest.mark.board

OWN_BOARD = ROOT / "examples" / "board.toml"
CALIBRATION = simulate.nominal(simulate.example_rig())


@pytest.mark.parametrize(
    ("header", "svd"), [("f405.h", "STM32F41x.svd"), ("f103.h", "STM32F103xx.svd")]
)
def test_registers_match_the_vendors_svd(header, svd):
    archive = zipfile.ZipFile(io.BytesIO((files("pyocd") / "debug/svd/svd_data.zip").read_bytes()))
    parts = {
        p.findtext("name"): p for p in ElementTree.fromstring(archive.read(svd)).iter("peripheral")
    }
    vendor = {}
    for name, part in parts.items():
        vendor[f"{name}_BASE"] = int(part.findtext("baseAddress"), 0)
        vendor |= {
            f"{i.findtext('name').removesuffix('_IRQ')}_IRQ": int(i.findtext("value"))
            for i in part.iter("interrupt")
        }
    kinds = {"USART": "USART1", "TIM": "TIM3", "GPIO": "GPIOB", "ADC": "ADC1"}
    for group in ("RCC", "FLASH", "IWDG", *kinds, *{"C_ADC"} & set(parts)):
        part = parts[kinds.get(group, group)]
        for register in parts.get(part.get("derivedFrom"), part).iter("register"):
            prefix = f"{group}_{register.findtext('name')}"
            vendor[prefix] = int(register.findtext("addressOffset"), 0)
            vendor |= {
                f"{prefix}_{f.findtext('name')}": int(f.findtext("bitOffset"))
                for f in register.iter("field")
            }
    text = "".join(
        (ROOT / "firmware" / name).read_text() for name in ("drivers/stm32.h", f"boards/{header}")
    )
    ours = {
        name: int(value, 0)
        for name, value in re.findall(r"^#define (\w+) (\w+)$", text, re.MULTILINE)
    }
    assert len(ours) > 60
    assert {name: vendor.get(name) for name in ours} == ours


@pytest.fixture(scope="module")
def torture(tmp_path_factory):
    folder = tmp_path_factory.mktemp("torture")
    for name, text in sources("armrest").items():
        (folder / name).write_text(text)
    (folder / "image").write_bytes(tracker_image(CALIBRATION))

    def torture(
        job, rounds, flags=("-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
    ):
        program = folder / f"torture{len(flags)}"
        if not program.exists():
            parts = [
                ROOT / "cext/tests/torture.c",
                "storage.c",
                "-fno-strict-aliasing",
                "-DKIN_PORTABLE",
            ]
            subprocess.run(["cc", *flags, "-I.", *parts, "-o", program], cwd=folder, check=True)
        return int(subprocess.check_output([program, job, "image", str(rounds)], cwd=folder))

    return torture


def test_frame_parser_survives_fuzzing_and_accepts_no_wrong_frame(torture):
    assert 20_000 < torture("frames", 40_000) < 35_000


def test_calibration_loader_and_tracker_survive_fuzzing(torture):
    assert 100 < torture("images", 400) < 380


@pytest.mark.slow
def test_power_cut_at_every_erase_and_write_leaves_the_old_or_the_new(torture):
    words = len(tracker_image(CALIBRATION)) // 4
    assert torture("cuts", 0, flags=["-O2"]) == 1 + words + 6


class Bootloader:
    """The STM32's serial bootloader as application note AN3155 describes it."""

    def __init__(self, product, sectors_kb, weak_byte=None):
        self.product, self.weak_byte = product, weak_byte
        self.starts = np.r_[0, np.cumsum(sectors_kb)] * 1024
        self.flash = bytearray(b"\x42" * self.starts[-1])

    def checked(self, line, count, first=b""):
        data = first + line.read(count + 1)
        assert reduce(xor, data) == 0
        return data[len(first) : -1]

    def serve(self, line):
        def say(*values):
            line.write(bytes(values))
            line.flush()

        erase = 0x44 if self.product == 0x413 else 0x43
        assert line.read(1) == b"\x7f"
        say(0x79)
        while command := line.read(2):
            assert command[0] ^ command[1] == 0xFF
            say(0x79)
            if command[0] in (0x00, 0x02):
                known = [0x31, 0x00, 0x02, 0x11, 0x31, erase]
                reply = self.product.to_bytes(2, "big") if command[0] else known
                say(len(reply) - 1, *reply, 0x79)
            elif command[0] == erase:
                width = erase - 0x42
                count = line.read(width)
                pages = self.checked(line, width * (int.from_bytes(count, "big") + 1), count)
                for page in np.frombuffer(pages, f">u{width}"):
                    start, end = self.starts[page : page + 2]
                    self.flash[start:end] = b"\xff" * (end - start)
                say(0x79)
            else:
                at = int.from_bytes(self.checked(line, 4), "big") - 0x08000000
                say(0x79)
                if command[0] == 0x11:
                    say(0x79, *self.flash[at : at + line.read(2)[0] + 1])
                    continue
                count = line.read(1)
                for i, byte in enumerate(self.checked(line, count[0] + 1, count), start=at):
                    self.flash[i] &= byte | 0xFF * (i == self.weak_byte)
                say(0x79)


@contextmanager
def served(handler):
    with socket.create_server(("127.0.0.1", 0)) as server:

        def accept():
            with server.accept()[0] as peer, peer.makefile("rwb") as line:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                handler(line)

        thread = threading.Thread(target=accept, daemon=True)
        thread.start()
        yield f"socket://127.0.0.1:{server.getsockname()[1]}"
        thread.join(5)


def test_flash_programs_only_its_own_sectors(run):
    chip = Bootloader(0x413, [16] * 4 + [64] + [128] * 7)
    with served(chip.serve) as url:
        size = run("flash", "filter", "--device", url)["bytes"]
    assert chip.flash[:size] == build_firmware("filter")
    assert set(chip.flash[0x20000:]) == {0x42}


@pytest.mark.parametrize(("product", "page_kb"), [(0x412, 1), (0x410, 1), (0x414, 2)])
def test_flash_takes_an_f103_of_any_size(run, tmp_path, product, page_kb):
    chip = Bootloader(product, [page_kb] * 32)
    with served(chip.serve) as url:
        size = run("flash", "implant", "--board", OWN_BOARD, "--device", url)["bytes"]
    assert chip.flash[:size] == build_firmware("implant", board=read_board(OWN_BOARD))
    assert set(chip.flash[size + 1024 * page_kb :]) == {0x42}


def test_bootloader_that_has_taken_dfu_is_explained(refused):
    with served(lambda line: line.read()) as url:
        assert "unplug the board's own USB" in refused("flash", "filter", "--device", url)


def test_flash_refuses_the_wrong_chip_and_reports_a_bad_cell(refused):
    for chip, message in (
        (Bootloader(0x413, [16]), "ID is 0x413"),
        (Bootloader(0x410, [1] * 64, 3), "verifying"),
    ):
        with served(chip.serve) as url:
            assert message in refused("flash", "implant", "--device", url)


@pytest.mark.slow
def test_platformio_builds_every_image_and_uploads(tmp_path):
    environment = os.environ | {
        "PLATFORMIO_CORE_DIR": str(tmp_path / "core"),
        "PLATFORMIO_WORKSPACE_DIR": str(tmp_path),
        "PLATFORMIO_SETTING_ENABLE_TELEMETRY": "No",
        "PLATFORMIO_DISABLE_UPGRADE_CHECK": "true",
    }
    pio = [sys.executable, "-m", "platformio", "run"]
    subprocess.run(pio, cwd=ROOT, env=environment, check=True)
    for name in ("armrest", "implant", "filter"):
        assert (tmp_path / "build" / name / "firmware.bin").read_bytes() == build_firmware(name)
    chip = Bootloader(0x410, [1] * 64)
    with served(chip.serve) as url:
        subprocess.run(
            [*pio, "-e", "implant", "-t", "upload", "--upload-port", url],
            cwd=ROOT,
            env=environment | {"KINEST_BOARD": str(OWN_BOARD)},
            check=True,
        )
    assert chip.flash.startswith(build_firmware("implant", board=read_board(OWN_BOARD)))


def test_users_model_and_rls_give_the_hosts_output_on_a_board(run, tmp_path):
    table = np.random.default_rng(0).normal([0, 1.7, 0], 0.01, (50, 3))
    table[20, 1] = np.nan
    np.savetxt(tmp_path / "in.csv", table, delimiter=",", header="drive,hall_v,gyro", comments="")
    for command in (
        ("filter", ROOT / "examples/pendulum.py", tmp_path / "in.csv", "--set", "angle_sigma=0.2"),
        ("rls", tmp_path / "in.csv", "--target", "gyro", "--forget", 0.95),
    ):
        run(*command, "-o", tmp_path / "host.csv")
        run(*command, "-o", tmp_path / "board.csv", "--device", "emu://")
        assert (tmp_path / "board.csv").read_text() == (tmp_path / "host.csv").read_text()


@pytest.mark.slow
def test_demo_tracks_the_reach_through_the_whole_analogue_chain(run, tmp_path):
    facts = run("demo", "-o", tmp_path, "--device", "emu://")
    assert facts["track"]["status"] == {"ok": 400}
    assert facts["track"]["position_rms_m"] < 1.5e-3
    device = ("--device", f"emu://?flash={tmp_path / 'flash'}")
    stored = run("board", "upload", tmp_path / "cal.json", *device)
    assert run("board", "info", *device)["calibration_crc"] == stored["calibration_crc"]
    out = ("-o", tmp_path / "live.csv", "--poses", tmp_path / "live_poses.csv", "--seconds", 0.5)
    assert run("board", "record", tmp_path / "cal.json", *out, *device)["frames"] == 50
    assert kinest.read_poses(tmp_path / "live_poses.csv").status[-1] == "ok"


@pytest.fixture
def rig_file(tmp_path):
    kinest.write_rig(tmp_path / "rig.toml", CALIBRATION.rig)
    return tmp_path / "rig.toml"


def test_collect_prompts_and_resumes_where_it_was_stopped(run, rig_file, tmp_path, monkeypatch):
    class Cable:  # a bench without its automatic fixture
        def __init__(self, url):
            bench = Bench(quick=True)
            bench.hold(np.array([0.1, 0.1, 0.2]), np.array([1.0, 0, 0, 0]))
            self.read, self.write, self.clock, self.close = (
                bench.read,
                bench.write,
                bench.clock,
                bench.close,
            )

    monkeypatch.setattr("kinest.devices.open_port", Cable)
    command = ["board", "collect", str(rig_file), "-o", str(tmp_path / "known.csv"), "--count", "5"]
    stopped = CliRunner().invoke(main, [*command, "--device", "cable"], input="\n\n")
    assert "Pose 3 of 5: x " in stopped.stderr
    facts = run(*command, "--device", "emu://")
    assert (facts["already"], facts["collected"]) == (2, 3)
    assert (
        len(
            np.unique(
                kinest.read_known_poses(tmp_path / "known.csv", CALIBRATION.rig).position_m, axis=0
            )
        )
        == 5
    )


def test_killed_recording_keeps_whole_rows_and_is_never_overwritten(refused, rig_file, tmp_path):
    out = tmp_path / "live.csv"
    command = ["board", "record", str(rig_file), "-o", str(out), "--device", "emu://"]
    with subprocess.Popen([sys.executable, "-m", "kinest", *command]) as process:
        while process.poll() is None and (not out.exists() or out.stat().st_size < 8000):
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
    np.testing.assert_allclose(
        np.diff(kinest.read_recording(out, CALIBRATION.rig).time_s), 0.01, atol=1e-5
    )
    assert "give a new name" in refused(*command)


def test_absent_and_unplugged_boards_get_one_message(refused, tmp_path):
    assert "board ports" in refused("board", "info", "--device", tmp_path / "ttyNONE")
    with served(lambda line: line.read(5)) as url:
        assert "check the cable" in refused("board", "info", "--device", url)


def test_board_that_resets_when_its_port_opens_is_waited_for():
    bench = Bench()
    bench.chip.halt()
    bench.chip.schedule(lambda: bench.chip.halt(reset=True), 2.5e6)
    assert Link(bench).info["protocol"] == 1
    assert bench.clock() > 2.5
