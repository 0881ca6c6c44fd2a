import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from shutil import which

import pytest

from kinest.boards.board import REFERENCE
from kinest.boards.images import build_firmware
from kinest.boards.native_modules import build_module, program_files
from kinest.devices import connect


def pytest_itemcollected(item):
    item.add_marker("board")


def pytest_generate_tests(metafunc):
    if "pyboard" in metafunc.fixturenames:
        firmware = metafunc.config.getoption("--pyboard", None)
        metafunc.parametrize(
            "pyboard", ["stand-in", "firmware"] if firmware else ["stand-in"], indirect=True
        )
    if "device" in metafunc.fixturenames:
        given = metafunc.config.getoption("--device")
        metafunc.parametrize(
            "device",
            [given] if given else ["emu://", "qemu", "micropython"],
            indirect=True,
            scope="module",
        )


@pytest.fixture(scope="session")
def qemu(tmp_path_factory):
    """Boots an image on a QEMU machine, and gives the URL of the serial line with that index."""

    @contextmanager
    def boot(machine, image, line):
        if which("qemu-system-arm") is None:
            pytest.skip("qemu-system-arm is not installed")
        path = tmp_path_factory.mktemp("qemu") / "image.bin"
        path.write_bytes(build_firmware(image))
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port, number = listener.getsockname()[1], listener.fileno()
            command = ["qemu-system-arm", "-M", machine, "-kernel", path, "-display", "none"]
            command += ["-chardev", f"socket,id=line,fd={number},server=on,wait=off,nodelay=on"]
            command += ["-monitor", "none", *["-serial", "null"] * line, "-serial", "chardev:line"]
            with subprocess.Popen(command, pass_fds=[number]) as process:
                try:
                    time.sleep(0.2)
                    yield f"socket://127.0.0.1:{port}"
                finally:
                    process.kill()

    return boot


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    """Makes a fresh file system with the MicroPython armrest on it."""

    def make():
        folder = tmp_path_factory.mktemp("pyboard")
        for name, content in program_files().items():
            (folder / name).write_bytes(content)
        return folder

    return make


@pytest.fixture
def pyboard(request, program):
    """Gives the bench's options for the MicroPython armrest, on the stand-in or the firmware."""

    def options(board=REFERENCE):
        folder = program()
        if request.param == "stand-in":
            return {"program": folder}
        module = build_module("tracker", "armv7emsp", board=board)["tracker.mpy"]
        (folder / "tracker.mpy").write_bytes(module)
        firmware = Path(request.config.getoption("--pyboard")).read_bytes()
        return {"program": folder, "firmware": firmware}

    return options


@pytest.fixture(scope="session")
def own_board_file():
    return Path(__file__).parents[1] / "examples" / "board.toml"


@pytest.fixture(scope="module")
def device(request, qemu, program):
    if request.param == "qemu":
        with qemu("netduinoplus2", "armrest", 2) as url:
            yield url
    else:
        yield f"emu://?program={program()}" if request.param == "micropython" else request.param


@pytest.fixture
def link(device):
    with connect(device) as link:
        yield link
