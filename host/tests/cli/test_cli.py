import re
import subprocess
import sys

import click
import numpy as np
import pytest
from click.testing import CliRunner

import kinest
from kinest.cli import main


@pytest.fixture(scope="module")
def demo(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return folder, run("demo", "-o", folder)


def test_demo_beats_the_paper_and_says_it_is_simulated(demo):
    folder, facts = demo
    assert facts["simulated"] is True
    assert facts["solve"]["position_max_m"] < 0.01
    assert facts["solve"]["angle_max_deg"] < 10
    assert facts["track"]["position_rms_m"] < facts["solve"]["position_rms_m"]
    page = (folder / "report.html").read_text()
    assert "Simulated" in page
    assert page.count("data:image/png") >= 4
    assert not re.search(r"https?://", page)


def test_demos_files_feed_the_commands(run, demo, tmp_path):
    folder, facts = demo
    poses, report = tmp_path / "poses.csv", tmp_path / "report.html"
    solved = run(
        "solve", folder / "cal.json", folder / "reach.csv", "-o", poses, "--report", report
    )
    assert solved["status"] == {"ok": 401}
    assert "Position and uncertainty" in report.read_text()
    header = "time_s,x_m,y_m,z_m,qw,qx,qy,qz,sigma_position_m,sigma_angle_deg,status,reason"
    assert poses.read_text().splitlines()[0] == header
    assert run("score", poses, folder / "reach_truth.csv", "--after", 3)["frames"] == 101
    scored = run("score", poses, folder / "reach_truth.csv", "--report", report)
    assert scored["position_rms_m"] == pytest.approx(facts["solve"]["position_rms_m"], rel=1e-3)


def test_calibrate_names_a_mistyped_row_by_its_line(run, demo, tmp_path):
    lines = (demo[0] / "known.csv").read_text().replace("c1", "<b>$x").splitlines()[:41]
    x_m, _, rest = lines[12].partition(",")
    lines[12] = f"{float(x_m) + 0.09},{rest}"
    (tmp_path / "known.csv").write_text("\n".join(["A title", *lines]))
    (tmp_path / "rig.toml").write_text((demo[0] / "rig.toml").read_text().replace("c1", "<b>$x"))
    inputs, report = (tmp_path / "rig.toml", tmp_path / "known.csv"), tmp_path / "cal.html"
    facts = run("calibrate", *inputs, "-o", tmp_path / "cal.json", "--report", report)
    assert [r["row"] for r in facts["rejected"]] == [14]
    assert "known.csv, row 14" in facts["warnings"][0]
    assert kinest.read_calibration(tmp_path / "cal.json").cross_validation.poses == 39
    assert "&lt;b&gt;$x" in report.read_text()


def test_lost_frames_have_empty_cells_and_a_warning(run, demo, tmp_path):
    (tmp_path / "in.csv").write_text("time_s,c1,c2,c3,c4,c5,c6,c7,c8\n0,0,0,0,0,0,0,0,0\n")
    out = ("-o", tmp_path / "out.csv", "--report", tmp_path / "out.html")
    facts = run("solve", demo[0] / "cal.json", tmp_path / "in.csv", *out)
    assert "most frames are lost" in facts["warnings"][0]
    assert (tmp_path / "out.csv").read_text().splitlines()[1].startswith("0,,,,,,,,,,lost,")
    assert np.isnan(kinest.read_poses(tmp_path / "out.csv").position_m).all()


def test_bad_input_leaves_existing_output_untouched(refused, demo, tmp_path):
    folder, out, few = demo[0], tmp_path / "cal.json", tmp_path / "few.csv"
    out.write_text("precious")
    few.write_text("\n".join((folder / "known.csv").read_text().splitlines()[:6]))
    rig, cal = folder / "rig.toml", folder / "cal.json"
    assert "few.csv: too few known poses" in refused("calibrate", rig, few, "-o", out)
    assert "no column x_m" in refused("calibrate", rig, folder / "reach.csv", "-o", out)
    assert "not a rig file" in refused("calibrate", cal, few, "-o", out)
    assert "not a calibration" in refused("solve", rig, few, "-o", out)
    assert "No such file" in refused("solve", cal, tmp_path / "absent.csv", "-o", out)
    assert "would overwrite" in refused("solve", cal, out, "-o", out)
    assert "cannot write" in refused("solve", cal, few, "-o", tmp_path / "absent" / "out.csv")
    assert out.read_text() == "precious"


def commands(group):
    for command in group.commands.values():
        yield from commands(command) if isinstance(command, click.Group) else [command]


def test_every_command_has_json_and_an_example():
    for command in commands(main):
        assert "Example" in command.help
        assert "as_json" in [parameter.name for parameter in command.params]


def test_every_option_has_help():
    for command in commands(main):
        options = [p for p in command.params if isinstance(p, click.Option)]
        assert [option.name for option in options if not option.help] == [], command.name


def test_help_lists_each_command_whole_under_its_task():
    text = CliRunner().invoke(main, ["--help"]).stdout
    assert re.search(r"Find poses:\n  solve .*\n  track ", text)
    assert re.findall(r"^  ([a-z]+)  ", text, re.MULTILINE) == list(main.commands)
    assert "...\n" not in text.partition("Options:")[2]


def test_help_loads_no_numerics():
    code = "import sys, kinest.cli; print(sorted({'numpy', 'sympy'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "track"])
def test_a_recording_from_another_rig_gets_a_warning_and_no_ok_pose(run, demo, tmp_path, command):
    text = (demo[0] / "reach.csv").read_text()
    (tmp_path / "in.csv").write_text(
        text.replace("c1,c2,c3,c4,c5,c6,c7,c8", "c3,c8,c1,c7,c2,c4,c5,c6")
    )
    facts = run(command, demo[0] / "cal.json", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert "ok" not in facts["status"]
    assert "rig" in facts["warnings"][0]
