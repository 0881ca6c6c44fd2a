"""The commands' procedures, called from Python."""

import subprocess
import sys

import numpy as np
import pytest

import kinest
from kinest.devices import fixture_plan
from kinest.posture.simulate import example_rig
from kinest.summaries.filters import regressed
from kinest.tasks.board import board_info
from kinest.tasks.collection import Collected, Request, collect
from kinest.tasks.filtering import filter_table
from kinest.tasks.regression import regress_table


def test_a_constant_level_is_filtered_to_the_mean(tmp_path):
    (tmp_path / "z.csv").write_text("height\n1\n2\n3\n6\n")
    model, settings = kinest.load_model("level"), {"q": 1e-9, "r": 4}
    run = filter_table(model, tmp_path / "z.csv", settings, {"z": "height"})
    assert run.columns()["level"] == pytest.approx([1, 1.5, 2, 3], abs=1e-4)
    assert run.sigmas[-1] == pytest.approx(np.sqrt(4 / 4), rel=1e-4)


def test_a_regression_finds_a_line_and_is_worded_without_printing(tmp_path, capsys):
    (tmp_path / "line.csv").write_text("x,y\n0,3\n1,5\n,6\n2,7\n3,9\n")
    found = regress_table(tmp_path / "line.csv", "y", intercept=True)
    assert found.coefficients == pytest.approx({"x": 2, "intercept": 3})
    assert "1 rows with an empty cell were skipped" in regressed(found).warnings
    assert capsys.readouterr() == ("", "")


def test_a_request_names_the_pose_in_millimetres_and_degrees():
    quarter_turn_about_z = np.array([1, 0, 0, 1]) / np.sqrt(2)
    request = Request(2, 5, np.array([0.1, 0.02, 0.3]), quarter_turn_about_z, was_moving=True)
    assert request.describe().startswith(
        "It was moving. Pose 2 of 5: x 100.0, y 20.0, z 300.0 mm; yaw 90.0, pitch 0.0, roll 0.0"
    )


@pytest.mark.board
def test_the_bench_collects_a_plan_without_asking(tmp_path):
    rig, asked = example_rig(), []
    plan = fixture_plan(rig, 2)
    assert collect("emu://", rig, plan, tmp_path / "known.csv", asked.append) == Collected(2, 0)
    known = kinest.read_known_poses(tmp_path / "known.csv", rig)
    assert known.position_m == pytest.approx(plan.position_m)
    assert asked == []


@pytest.mark.board
def test_a_new_board_has_no_calibration_and_no_drift():
    info = board_info("emu://")
    assert (info.image, info.calibration, info.faults, info.drift) == ("armrest", "none", [], {})


def test_filtering_a_table_loads_neither_plots_nor_the_link():
    code = (
        "import sys, kinest.tasks.filtering, kinest.tasks.regression, kinest.summaries.filters; "
        "print(sorted({'click', 'matplotlib', 'serial'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
