import codecs
import csv

import numpy as np
import openpyxl
import pytest

import kinest
from kinest.files import rows
from kinest.files.bead import read_outline
from kinest.files.documents import write_rig
from kinest.files.output import replacing, write_table
from kinest.files.posture import read_survey, read_sweep
from workshop import drawing

RIG = drawing(5)
CLEAN = "time_s,t0,t1,t2,t3,t4\n0,0.125,-0.5,,1.5,2\n0.25,1,2,3,4,0.005\n"
VOLTS = [[0.125, -0.5, np.nan, 1.5, 2], [1, 2, 3, 4, 0.005]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content):
    path = tmp_path / "in.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return kinest.read_recording(path, RIG)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        ("Messung für Prüfstand\n" + SEMICOLONS).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n") + ",,,,,,,\n\n",
        '# rig "B, second try\n# 2 of 3\n\n' + CLEAN,
        "# " + CLEAN,
        CLEAN.replace(",,", ",NaN,"),
        "T4 (V),Time [ms],t0_mV,t1,t2,t3,note\n2,0,125,-0.5,,1.5,a\n0.005,250,1000,2,3,4,b\n",
        CLEAN.replace("time_s", "Timestamp")
        .replace("\n0,", "\n2025-12-31T23:59:59.9,")
        .replace("\n0.25,", "\n2026-01-01 00:00:00.15,"),
        SEMICOLONS.replace("time_s", "Date")
        .replace("\n0;", "\n31.12.2025 23:59:59,9;")
        .replace("\n0,25;", "\n2026/01/01 00:00:00,15;"),
    ],
)
def test_tables_read_the_same_however_they_were_saved(tmp_path, content):
    recording = read(tmp_path, content)
    np.testing.assert_allclose(recording.time_s, [0, 0.25])
    np.testing.assert_allclose(recording.coils_v, VOLTS)


def test_label_that_starts_with_a_hash_is_no_comment(tmp_path):
    recording = read(tmp_path, "implant,time_s,t0,t1,t2,t3,t4\n#1,0,1,1,1,1,1\n#2,0,2,2,2,2,2\n")
    assert list(recording.implant) == ["#1", "#2"]


def test_workbook_reads_like_the_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Run 4"],
        ["time_s", *RIG.names],
        [0, 0.125, -0.5, None, 1.5, 2],
        [0.25, *VOLTS[1]],
    ):
        book.active.append(row)
    book.save(tmp_path / "in.xlsx")
    np.testing.assert_allclose(kinest.read_recording(tmp_path / "in.xlsx", RIG).coils_v, VOLTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "nothing in it"),
        (CLEAN.splitlines()[0], "no rows of data"),
        (CLEAN.partition("\n")[2], "no header row"),
        (CLEAN.replace("t3", "t9"), "row 1: no column t3"),
        (CLEAN.replace("t3", "t4_mV").replace("t2", "t3").replace("t1,", "t1,t2,"), "both mean t4"),
        (CLEAN.replace("time_s", "time"), "no column time_s .* unit in its header"),
        (CLEAN.replace("1.5", "1.5.1"), "row 2, column t3: '1.5.1' is not a plain number"),
        (CLEAN.replace("1.5", "inf"), "row 2, column t3"),
        (CLEAN.replace("1.5", "1_5"), "row 2, column t3"),
        (CLEAN.replace("\n0.25", "\n-1"), "row 3, column time_s: time runs backwards"),
        (CLEAN.replace("\n0.25", "\n"), "row 3, column time_s: empty"),
        (CLEAN.replace("\n0.25", "\n#DIV/0!"), "row 3, column time_s: '#DIV/0!' is not"),
        (CLEAN + "0.5,1,2\n", "row 4: 3 cells under 6 headers"),
        (CLEAN.replace(".", ","), "row 2: 9 cells under 6 headers"),
        (SEMICOLONS.replace("1,5", "1.500"), "use one decimal sign"),
        ("time_s\tt0\tt1\tt2\tt3\tt4\n0\t1,250\t1\t1\t1\t1\n", "decimals or thousands"),
        (CLEAN.replace("t4", "t4,ax_g").replace("2\n", "2,0\n"), "no column ay_g"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
)
def test_doubtful_tables_are_refused_with_place_and_cause(tmp_path, content, message):
    with pytest.raises(kinest.InputError, match=message) as error:
        read(tmp_path, content)
    assert "in.csv" in str(error.value)


def test_quaternion_far_from_unit_length_is_refused(tmp_path):
    (tmp_path / "in.csv").write_text("time_s,x_m,y_m,z_m,qw,qx,qy,qz\n0,0,0,0,1,0.7,0,0\n")
    with pytest.raises(kinest.InputError, match=r"row 2, column qw: .* unit length"):
        kinest.read_poses(tmp_path / "in.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_rig_survives_a_windows_editor(tmp_path, encoding):
    path = tmp_path / "rig.toml"
    write_rig(path, RIG)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert kinest.read_rig(path) == RIG


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius_m", "radius", r"coil 1 \(t0\), radius: unknown key; did you mean radius_m"),
        ("radius_m = 0.045", "radius_m = 45", "radius_m: .* not 45; lengths are in metres"),
        ("radius_m = 0.045", "radius_m = nan", "radius_m: should be a finite number"),
        ("turns = 6\n", "", "turns: missing"),
        ("turns = 6", "turns = 1", "1 turns cannot fill 2 layers"),
        ('"t1"', '"T0"', "'t0' is taken"),
        ("[0.3, 0.0, 1.0]", "[0, 0, 0]", "axis has no direction"),
        ("0.26]", "0.05]", "min_m must be below max_m"),
        ("format = 1", "format = 2", "upgrade kinest"),
        ("[receiver]", "[receiver", "not a rig file in TOML.*line 7"),
    ],
)
def test_bad_rig_gets_one_clear_message(tmp_path, old, new, message):
    path = tmp_path / "rig.toml"
    write_rig(path, RIG)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(kinest.InputError, match=message):
        kinest.read_rig(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_interrupted_write_leaves_the_old_file_and_no_litter(tmp_path, failure):
    path = tmp_path / "out.csv"
    path.write_text("old")

    def write():
        with replacing(path) as stream:
            stream.write("half of the new")
            raise failure

    with pytest.raises((KeyboardInterrupt, kinest.InputError)):
        write()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = np.array(["=1+1", 'a,"b"'], object)
    write_table(tmp_path / "out.csv", {"@name": names, "value": np.array([-1.5, np.nan])})
    with (tmp_path / "out.csv").open() as stream:
        assert list(csv.reader(stream)) == [["'@name", "value"], ["'=1+1", "-1.5"], ['a,"b"', ""]]


def test_millimetres_given_as_metres_are_refused(tmp_path):
    (tmp_path / "in.csv").write_text("time_s,x_m,y_m,z_m,qw,qx,qy,qz\n0,2,120,90,1,0,0,0\n")
    with pytest.raises(kinest.InputError, match=r"row 2, column y_m: .* call the column y_mm"):
        kinest.read_poses(tmp_path / "in.csv")


@pytest.mark.parametrize("limit", ["LARGEST_BYTES", "LONGEST_LINE", "MOST_ROWS"])
def test_a_table_beyond_a_limit_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(rows, limit, 2)
    with pytest.raises(kinest.InputError, match="the limit of"):
        read(tmp_path, CLEAN)


def test_a_workbook_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "LARGEST_WORKBOOK", 1000)
    openpyxl.Workbook().save(tmp_path / "in.xlsx")
    with pytest.raises(kinest.InputError, match="unpacks to over the limit"):
        kinest.read_poses(tmp_path / "in.xlsx")


def test_a_status_is_read_in_any_case_and_never_guessed(tmp_path):
    text = "time_s,x_m,y_m,z_m,qw,qx,qy,qz,status\n0,0,0,0,1,0,0,0,OK\n"
    (tmp_path / "in.csv").write_text(text)
    assert list(kinest.read_poses(tmp_path / "in.csv").status) == ["ok"]
    (tmp_path / "in.csv").write_text(text.replace("OK", "fine"))
    with pytest.raises(kinest.InputError, match="row 2, column status"):
        kinest.read_poses(tmp_path / "in.csv")


def test_surveys_sweeps_and_outlines_take_other_units(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("Coil;axial_mm;radial_cm;direction_rad;amplitude_mV\nc2;150;2,5;0,5;40\n")
    survey = read_survey(path)
    found = [survey.radial_m, survey.axial_m, survey.direction_deg, survey.amplitude_v]
    assert np.ravel(found) == pytest.approx([0.025, 0.15, 28.64789, 0.04])
    assert list(survey.coil) == ["c2"]
    path.write_text("voltage_mV\tangle_deg\tsweep\n-250\t180\tfar\n")
    sweep = read_sweep(path)
    assert (sweep.angle_deg[0], sweep.voltage_v[0], sweep.sweep[0]) == (180, -0.25, "far")
    path.write_text("y_mm,x_mm\n0.01,-0.02\n")
    assert read_outline(path)[0] == pytest.approx([-20, 10])
