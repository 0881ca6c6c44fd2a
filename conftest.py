import json
import os
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import kinest
from kinest.cli import main
from workshop import Workshop

DATA = Path(os.environ.get("KINEST_DATA", Path(__file__).parents[1] / "shared" / "data"))
NO_DATA = "the check data are absent; set KINEST_DATA to their folder"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    excused = os.environ.get("KINEST_DATA") == "none" and NO_DATA in str(report.longrepr)
    if report.skipped and os.environ.get("CI") and not excused:
        report.outcome = "failed"
        report.longrepr = f"CI allows no skip: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(NO_DATA)
    return DATA


@pytest.fixture(scope="session")
def run():
    """Runs a command with --json and returns its object."""

    def run(*arguments):
        result = CliRunner().invoke(main, [*map(str, arguments), "--json"], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture(scope="session")
def refused():
    """Runs a command that must exit with 2 and one line, and returns that line."""

    def refused(*arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert (result.exit_code, result.stdout) == (2, "")
        assert len(result.stderr.splitlines()) == 1
        return result.stderr

    return refused


@pytest.fixture(scope="session")
def workshop():
    return Workshop(seed=1)


@pytest.fixture(scope="session")
def calibrated(workshop):
    return kinest.calibrate(workshop.rig, workshop.known_poses(240, np.random.default_rng(2)))


@pytest.fixture(scope="session")
def armrest_calibration(data):
    rig = kinest.read_rig(data / "armrest/rig.toml")
    known = kinest.read_known_poses(data / "armrest/known.csv", rig)
    return kinest.calibrate(rig, known).calibration


def pytest_addoption(parser):
    parser.addoption("--device", help="a flashed armrest for hil_tests, in place of the emulators")
    parser.addoption("--pyboard", help="a MicroPython firmware for PYBV11 (.dfu), for hil_tests")
