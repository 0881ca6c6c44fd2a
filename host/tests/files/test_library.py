"""The generated library, as CMake, Arduino and PlatformIO take it."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import kinest
from paths import ROOT

pytestmark = pytest.mark.slow

# At rest at the model's start, a cell that is 70% full stays so.
EXPECTED = "0.7000 ok\n" * 10


@pytest.fixture(scope="module")
def library(tmp_path_factory, run):
    folder = tmp_path_factory.mktemp("libraries") / "battery"
    run("generate", ROOT / "examples/battery.py", "-o", folder, "--target", "library")
    return folder


def need(tool):
    if shutil.which(tool) is None:
        pytest.skip(f"{tool} is not installed")


def test_cmake_project_links_both_arithmetics(library, tmp_path):
    need("cmake")
    (tmp_path / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.13)\nproject(user C)\nadd_subdirectory({library} made)\n"
        f"add_executable(user {library}/examples/desktop/main.c)\n"
        "target_link_libraries(user battery battery_float)\n"
    )
    subprocess.run(["cmake", "-S", tmp_path, "-B", tmp_path / "build"], check=True)
    subprocess.run(["cmake", "--build", tmp_path / "build"], check=True)
    assert subprocess.check_output([tmp_path / "build/user"], text=True) == EXPECTED


def test_arduino_builds_the_sketch_for_a_mega(library, tmp_path):
    need("arduino-builder")
    places = ["-hardware", "/usr/share/arduino/hardware", "-hardware", "/usr/share/arduino-builder"]
    places += ["-tools", "/usr/bin", "-libraries", library.parent, "-build-path", tmp_path]
    board = ["-fqbn", "arduino:avr:mega:cpu=atmega2560"]
    # Debian's core uses a macro that Debian's avr-g++ lacks.
    board += ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=9"]
    sketch = library / "examples/basic/basic.ino"
    subprocess.run(["arduino-builder", "-compile", *places, *board, sketch], check=True)
    assert b"battery_filter" in (tmp_path / "basic.ino.elf").read_bytes()


def test_platformio_finds_and_builds_it(library, tmp_path):
    """With a platform that uses this machine's compiler, since others need the network."""
    (tmp_path / "local/builder").mkdir(parents=True)
    (tmp_path / "local/platform.json").write_text(
        '{"name": "local", "title": "cc", "version": "1.0.0"}'
    )
    (tmp_path / "local/builder/main.py").write_text(
        "from SCons.Script import Default, DefaultEnvironment\nenv = DefaultEnvironment()\n"
        "env.Tool('gcc'); env.Tool('g++')\nDefault(env.BuildProgram())\n"
    )
    shutil.copytree(ROOT / "firmware/platformio/packages", tmp_path / "core/packages")
    shutil.copytree(library, tmp_path / "lib/battery")
    shutil.copytree(library / "examples/desktop", tmp_path / "src")
    (tmp_path / "platformio.ini").write_text("[env:user]\nplatform = symlink://local\n")
    environment = os.environ | {
        "PLATFORMIO_CORE_DIR": str(tmp_path / "core"),
        "PLATFORMIO_SETTING_ENABLE_TELEMETRY": "No",
        "PLATFORMIO_DISABLE_UPGRADE_CHECK": "true",
    }
    pio = [sys.executable, "-m", "platformio", "run"]
    subprocess.run(pio, cwd=tmp_path, env=environment, check=True)
    assert subprocess.check_output([tmp_path / ".pio/build/user/program"], text=True) == EXPECTED


def test_float_entry_points_give_the_hosts_results(tmp_path):
    kinest.generate("level", tmp_path)
    z = np.float32([3.25e-20, np.nan, -7.1e5, 1e-42, 16777215, 0, 2.5e30])
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "level.h"\nint main(void) {\n'
        "    level_filter f; float settings[LEVEL_SETTINGS], z, out[2];\n"
        "    level_defaults_f32(settings); settings[LEVEL_SETTING_Q] = 1e30F;\n"
        "    level_init_f32(&f, settings);\n"
        "    while (fread(&z, sizeof z, 1, stdin)) {\n"
        "        level_step_f32(&f, NULL, &z); level_states_f32(&f, out);\n"
        "        level_variances_f32(&f, out + 1); fwrite(out, sizeof out, 1, stdout);\n"
        "    }\n}\n"
    )
    subprocess.run(["cc", "main.c", "level.c", "-o", "main"], cwd=tmp_path, check=True)
    found = np.frombuffer(subprocess.check_output([tmp_path / "main"], input=z.tobytes()), "f4")
    host = kinest.Filter("level", {"q": np.float32(1e30)}).run(z)
    np.testing.assert_allclose(found, np.hstack([host.states, host.variances]).ravel(), rtol=6.5e-8)
