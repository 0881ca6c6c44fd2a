"""The table reader on ordinary logs: units, dates, code pages and packing."""

import gzip
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from kinest import InputError
from kinest.files import rows
from kinest.files.conventions import reading_as
from kinest.files.pot import read_log
from kinest.files.table import Table

TIMES = [0, 10, 20]
VOLTS = [4.3, 4.31, 4.32]
PLAIN = "time_s,voltage_v,current_a\n0,4.3,229000\n10,4.31,229000\n20,4.32,229000\n"


def stamped(header, form, start=datetime(2024, 3, 24, 23, 59, 50)):
    lines = [
        f"{start + timedelta(seconds=t):{form}},{v},229000\n"
        for t, v in zip(TIMES, VOLTS, strict=True)
    ]
    return f"{header},voltage_v,current_a\n" + "".join(lines)


def saved(tmp_path, content):
    (path := tmp_path / "in.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return path


def read(tmp_path, content, **conventions):
    with reading_as(**conventions) as notes:
        return read_log(saved(tmp_path, content)), notes


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("time_s,voltage_v,current_a", "time,voltage,current\ns,V,A"),
        PLAIN.replace("current_a", "current_a\nsec,V,A"),
        "Pot\nTime;Voltage;Current\n[ms];[mV];[kA]\n\n0;4300;229\n10000;4310;229\n20000;4320;229\n",
        PLAIN.replace("time_s", "t (s)"),
        PLAIN.replace("time_s", "seconds"),
        PLAIN.replace("current_a", "current_a\n-,-,-"),
        gzip.compress(PLAIN.encode()),
        gzip.compress(PLAIN.encode("utf-16")),
        PLAIN + "\0" * 4000,
        PLAIN.replace("\n", "\0\0\0\n") + "\x1a",
        PLAIN.encode("utf-16-le") + b"\0" * 512,
        PLAIN.replace("\n", ",正常、記録\n").encode("shift_jis"),
        stamped("Date,Time", "%Y-%m-%d,%H:%M:%S"),
        stamped("Zeit,Datum", "%H:%M:%S,%d.%m.%Y"),
        stamped("Date,Time", "%m/%d/%Y,%I:%M:%S %p"),
        stamped("timestamp", "%m/%d/%Y %H:%M:%S"),
        stamped("timestamp", "%d/%m/%Y %H:%M:%S.%f"),
        stamped("timestamp", "%m-%d-%y %H:%M:%S"),
        stamped("logged", "%d-%b-%Y %H:%M:%S"),
        stamped("", "%Y%m%dT%H%M%S"),
        stamped("time", "%H:%M:%S"),
        stamped("timestamp", "%m/%d/%Y %H:%M:%S", datetime(2024, 3, 4, 8)),  # alike either way
        stamped("timestamp", "%m/%d/%Y %H:%M:%S", datetime(2024, 3, 12, 23, 59, 50)),
        stamped("time", "%Y-%m-%dT%H:%M:%SZ").replace("T00:00:10Z", "T01:30:10+01:30"),
    ],
    ids=range(24),
)
def test_a_log_reads_the_same_in_any_ordinary_form(tmp_path, content):
    log, notes = read(tmp_path, content)
    assert [*log.time_s, *log.voltage_v] == pytest.approx([*TIMES, *VOLTS])
    assert (log.current_a[0], notes) == (229000, [])


def test_a_plain_file_needs_no_header_and_says_how_it_was_taken(tmp_path):
    log, notes = read(tmp_path, "Pot 7\n" + PLAIN.partition("\n")[2])
    assert [*log.time_s, *log.voltage_v] == [*TIMES, *VOLTS]
    assert "taken as time_s, voltage_v, current_a" in notes[0]
    with pytest.warns(UserWarning, match="has no header"):
        read_log(tmp_path / "in.csv")


def test_a_workbook_with_a_date_and_a_time(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "voltage_v", "current_a"])
    for t in TIMES:
        moment = datetime(2024, 3, 24, 23, 59, 50) + timedelta(seconds=t)
        book.active.append([moment.date(), moment.time(), 4.3, 229000])
    book.save(tmp_path / "in.xlsx")
    assert list(read_log(tmp_path / "in.xlsx").time_s) == TIMES


DOUBTFUL = stamped("timestamp", "%d/%m/%Y %H:%M:%S", datetime(2024, 3, 4, 23, 59, 50))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DOUBTFUL, "row 3, column timestamp: .*'05/03/2024' .* --dates day-first or --dates month"),
        (DOUBTFUL.replace("04/03", "13/03").replace("05/03", "03/14"), "row 3.* use one order"),
        (stamped("time", "%d/%m/%y %H:%M:%S"), "--dates day-first or --dates year-first"),
        (stamped("time", "%M:%S"), "unit in its header"),
        (stamped("Date,Time", "%Y-%m-%d,%H%M%S"), "unit in its header"),
        (stamped("Date,Time", "%Y-%m-%d,%H:%M:%S").replace("00:00:10", ""), "row 4, column Date"),
        (PLAIN.replace("current_a", "current_a\nms,V,A"), "row 2, column time_s: its unit, 'ms'"),
        (PLAIN.replace("current_a", "current_a\ns,counts,A"), "its unit, 'counts'"),
        (PLAIN.replace("4.31", "4.3\0\0\0" + "1"), "row 3, column voltage_v"),
        (PLAIN.partition("\n")[2].replace("4.3,", "4.3x,"), "row 1, column voltage_v"),
        (PLAIN.replace("\n0,4.3,229000", "\n(0),(4.3),(229000)"), "row 2, .* not a plain number"),
        (stamped("Date,Time", "%Y-%m-%d,%H:%M:%S") + "Total,,12.9,1\n", "row 5, column Date"),
        (gzip.compress(PLAIN.encode())[:-9], "gzip packing is damaged"),
    ],
    ids=range(13),
)
def test_what_could_be_read_in_two_ways_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_the_user_settles_the_order_of_dates(tmp_path):
    assert list(read(tmp_path, DOUBTFUL, dates="day-first")[0].time_s) == TIMES
    assert read(tmp_path, DOUBTFUL, dates="month-first")[0].time_s[1] == 29 * 86400 + 10


def test_a_late_row_settles_the_order_of_dates(tmp_path):
    seconds = range(0, 50 * 21_000, 50)  # the 13th comes after the first chunk
    lines = [f"{datetime(2024, 3, 1) + timedelta(seconds=s):%d/%m/%Y %H:%M:%S}" for s in seconds]
    table = Table(saved(tmp_path, "\n".join(["date", *lines])), ["time_s"])
    assert table.read({"t": table.need("time_s")})["t"].tolist() == list(seconds)


def test_a_packed_file_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "LARGEST_BYTES", 10_000)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, gzip.compress(PLAIN.encode() * 1000))


def test_any_command_takes_a_code_page_and_an_order_of_dates(run, refused, tmp_path):
    days = "".join(f"0{day}/02/2024,Москва,{day},{2 * day}\n" for day in range(1, 5))
    path = saved(tmp_path, f"date,region,infected,cases\n{days}".encode("cp1251"))
    command, out = ("network", "estimate", path), tmp_path / "out.csv"
    assert "row 2, column date" in refused(*command)
    assert "--encoding" in run(*command, "--dates", "day-first")["warnings"][0]
    found = run(*command, "--dates", "day-first", "--encoding", "cp1251", "-o", out)
    assert (list(found["last"]), found["warnings"]) == (["Москва"], [])
    assert out.read_text().splitlines()[-1].startswith("2024-02-04")
    assert "no known code page" in refused(*command, "--encoding", "rot13")


CART = """
from kinest_models import Model
model = Model("cart", "A position at a steady speed.")
dt = model.time_step(1, range=(0, 10))
x, v = model.state("x", sigma=10, range=(-99, 99)), model.state("v", sigma=10, range=(-99, 99))
model.next(x, x + v * dt, variance=1e-8)
model.next(v, v, variance=1e-8)
model.signal("z", x, variance=1e-4, range=(-99, 99))
"""


def test_filter_never_ignores_a_column_that_looks_like_time(run, refused, tmp_path):
    (model := tmp_path / "cart.py").write_text(CART)
    path, out = tmp_path / "in.csv", tmp_path / "out.csv"

    def moving(header, form):
        """At 2 a second, read every 0.1 s."""
        cells = [f"{form.format(s=i / 10, ms=100 * i)},{i / 5}\n" for i in range(30)]
        return saved(tmp_path, f"{header},z\n" + "".join(cells))

    for header, form in (("timestamp", "03/24/2024 08:00:{s:04.1f}"), ("millis", "{ms}")):
        run("filter", model, moving(header, form), "-o", out, "--arith", "float")
        assert np.genfromtxt(out, delimiter=",", names=True)["v"][-1] == pytest.approx(2, rel=1e-3)
    assert (
        "most rows repeat"
        in run("filter", model, moving("at", "08:00:{s:02.0f}"), "-o", out)["warnings"][0]
    )
    run("filter", model, moving("batch", "2024-03-24"), "-o", out)
    assert "time_s" not in out.read_text()
    for header, form in (("t", "{s}"), ("Sample Time", "{ms}"), ("when", "00:{s:04.1f}")):
        message = refused("filter", model, moving(header, form), "-o", out)
        assert f"column {header}: it looks like the time" in message
    assert "when looks like time" in run("filter", "level", path, "-o", out)["warnings"][0]
    assert "looks like the time" in refused("bead", "events", path)
