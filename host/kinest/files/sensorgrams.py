"""Binding curves, as Biacore, Octet and Gator export them, or as a plain table."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from kinest.arrays import Flags, Floats
from kinest.errors import InputError
from kinest.files.cells import CellError, Numbers, is_number
from kinest.files.concentrations import stated_concentration
from kinest.files.conventions import note
from kinest.files.headers import normalise, spellings
from kinest.files.layout import filled, is_comment
from kinest.files.octet import is_xml, read_frd
from kinest.files.output import write_table
from kinest.files.rows import HEAD_ROWS, Row, rows_of
from kinest.files.table import Column, Table, plain_layouts
from kinest.files.text import stem_of
from kinest.files.vendor_fits import named_as_fits, shaped_as_fits
from kinest.instruments.biosensor.affinity import Affinity
from kinest.instruments.biosensor.kinetics import Kinetics
from kinest.instruments.biosensor.sensorgram import LEAST_SAMPLES, Curve

BACKWARDS = "time runs backwards; sort or split the file"
_X, _Y = re.compile(r"(x|time)_?\d*"), re.compile(r"(y|data|response)_?\d*")


@dataclass(frozen=True)
class _Pair:
    """Where a curve lies in a table."""

    name: str
    time: Column
    response: Column
    concentration_m: float | None = None


def _runs_backwards(time_s: Floats) -> Flags:
    return np.asarray(time_s < np.maximum.accumulate(np.nan_to_num(time_s, nan=-np.inf)))


def _curve(name: str, time_s: Floats, values: Floats, molar: float | None = None) -> Curve:
    """Without its empty cells, and with the first sample of each time."""
    latest = np.maximum.accumulate(np.nan_to_num(time_s, nan=-np.inf))
    kept = ~np.isnan(time_s + values) & np.append(True, latest[1:] > latest[:-1])
    return Curve(name, time_s[kept], values[kept], molar)


def _octet_pairs(table: Table, numbers: Sequence[str]) -> list[_Pair]:
    """Its lines above the header have each curve's concentration in mol/l."""
    molar = {
        normalise(key): float(Numbers().read([value])[0])
        for cells in table.preamble
        for key, value in pairwise(cells)
        if re.fullmatch(r"conc\d+", normalise(key)) and is_number(value)
    }
    return [
        _Pair(
            f"{stem_of(table.path)} {n}",
            table.need(f"time{n}"),
            table.need(f"data{n}"),
            molar.get(f"conc{n}"),
        )
        for n in numbers
    ]


def _name_above(table: Table, index: int) -> str:
    """Of a pair of columns that are headed only X and Y."""
    above = [cells[index : index + 2] for cells in table.preamble[:-1] if len(cells) > index + 1]
    words = dict.fromkeys(cell.strip() for cells in above for cell in cells if cell.strip())
    return " ".join(words) or f"{stem_of(table.path)} {table.headers[index + 1]}"


def _pairs(table: Table) -> list[_Pair]:
    headers, plain = table.headers, [normalise(header) for header in table.headers]
    neighbours = list(enumerate(pairwise(plain)))
    if biacore := [i for i, (x, y) in neighbours if x.endswith("_x") and y.endswith("_y")]:
        names = [" ".join(headers[i][: -len("_x")].split()) for i in biacore]
        return [
            _Pair(name, Column(i), Column(i + 1)) for name, i in zip(names, biacore, strict=True)
        ]
    if octet := [
        header.removeprefix("time") for header in plain if re.fullmatch(r"time\d+", header)
    ]:
        return _octet_pairs(table, octet)
    if "finalvalue" in plain:
        table.allow_unnamed_cells()
        return [_Pair(stem_of(table.path), table.need("time"), table.need("finalvalue"))]
    if bare := [i for i, (x, y) in neighbours if re.fullmatch(r"x\d*", x) and y == f"y{x[1:]}"]:
        return [_Pair(_name_above(table, i), Column(i), Column(i + 1)) for i in bare]
    time = table.need("time_s", remedy="this is no Biacore, Octet or Gator export either")
    return [_Pair(headers[column.index], time, column) for column in table.value_columns(time)]


def _plain_names(count: int) -> list[str]:
    return ["time_s", *(f"curve {i}" for i in range(1, count))] if count > 1 else []


def _curves_in_columns(path: Path) -> list[Curve]:
    table = Table(path, ["time_s", "time1", "finalvalue", "x", "x1"], unnamed=_plain_names)
    table.note_if_unnamed()
    pairs = _pairs(table)
    if not pairs:
        raise table.error("it holds no measured curve")
    data = table.read({str(c.index): c for pair in pairs for c in (pair.time, pair.response)})
    curves = []
    for pair in pairs:
        time_s, values = data[str(pair.time.index)], data[str(pair.response.index)]
        table.refuse(_runs_backwards(time_s), pair.time, BACKWARDS)
        curves.append(_curve(pair.name, time_s, values, pair.concentration_m))
    return curves


def _many_pairs(cells: Sequence[str]) -> slice | None:
    """Where they lie in a header such as Label, X1, Y1, X2, Y2."""
    plain = [normalise(cell) for cell in cells]
    first = end = next((i for i, header in enumerate(plain) if _X.fullmatch(header)), len(plain))
    while end + 1 < len(plain) and _X.fullmatch(plain[end]) and _Y.fullmatch(plain[end + 1]):
        end += 2
    if end - first < 2 * LEAST_SAMPLES:
        return None
    # Other columns may follow. If none does, a row may be longer than the header.
    return slice(first, end if any(plain[end:]) else None)


def _row_values(path: Path, row: Row, columns: slice, numbers: Numbers) -> Floats:
    number, cells = row
    try:
        return numbers.read(cells[columns])
    except CellError as error:
        place = f"{path}, row {number}, column {columns.start + error.index + 1}"
        raise InputError(f"{place}: {error}") from None


def _rise_along(cells: Sequence[str]) -> bool:
    cells = [cell for cell in cells if cell.strip()]
    if len(cells) < LEAST_SAMPLES or not all(map(is_number, cells)):
        return False
    return bool(np.all(np.diff([Numbers().read([cell])[0] for cell in cells]) > 0))


@dataclass(frozen=True)
class _RowLayout:
    """A curve in each row, in these columns. `times_s` is None if each has its own."""

    header_row: int
    columns: slice
    times_s: Floats | None = None


def _row_layout(path: Path) -> _RowLayout | None:
    with closing(rows_of(path)) as rows:
        first = list(islice(rows, HEAD_ROWS))
    head = [(number, cells) for number, cells in first if filled(cells) and not is_comment(cells)]
    for (number, cells), (_, below) in pairwise(head):
        if pairs := _many_pairs(cells):
            return _RowLayout(number, pairs) if _rise_along(below[pairs][::2]) else None
        if is_number(cells[0]) and filled(cells) >= LEAST_SAMPLES:
            return None
        labels = next((i for i, cell in enumerate(cells) if is_number(cell)), 0)
        if labels and not is_number(below[0]) and _rise_along(cells[labels:]):
            factor = spellings("time_s").get(normalise(cells[labels - 1]))
            if factor is None:
                note(f"{path}: the numbers in row {number} are taken as times in seconds")
            times = _row_values(path, (number, cells), slice(labels, None), Numbers())
            return _RowLayout(number, slice(labels, None), (factor or 1) * times[~np.isnan(times)])
    return None


def _curves_in_rows(path: Path, layout: _RowLayout) -> list[Curve]:
    curves, numbers = [], Numbers()
    for number, cells in rows_of(path):
        if number <= layout.header_row or not filled(cells) or is_comment(cells):
            continue
        values = _row_values(path, (number, cells), layout.columns, numbers)
        count = int(np.flatnonzero(~np.isnan(values)).max(initial=-1)) + 1
        if layout.times_s is None:
            time_s, values = values[: count // 2 * 2].reshape(-1, 2).T
        elif count > len(layout.times_s):
            raise InputError(f"{path}, row {number}: it has more values than there are times")
        else:
            time_s, values = layout.times_s[:count], values[:count]
        if _runs_backwards(time_s).any():
            raise InputError(f"{path}, row {number}: {BACKWARDS}")
        name = " ".join(" ".join(cells[: layout.columns.start]).split()) or f"row {number}"
        if len(time_s):
            curves.append(_curve(name, time_s, values))
    return curves


def _measured(path: Path, curves: Sequence[Curve]) -> list[Curve]:
    named = named_as_fits(curves)
    curves = [curve for curve in curves if curve not in named]
    if not curves:
        raise InputError(f"{path}: it holds no measured curve")
    if smooth := shaped_as_fits(curves):
        names = ", ".join(curve.name for curve in smooth)
        note(f"{path}: left out as the software's own fits, for they have no noise: {names}")
    return [curve for curve in curves if curve not in smooth]


def read_curves(path: Path, molar_mass: float | None = None) -> list[Curve]:
    """Read the measured curves of a file, each with its concentration if the file states one.

    Parameters
    ----------
    path
        A Biacore, Octet or Gator export, Octet's .frd, or curves in columns or rows.
    molar_mass
        In g/mol, for concentrations by mass.

    Raises
    ------
    InputError
        If the file is none of these, or holds no measured curve.
    """
    if is_xml(path):
        return read_frd(path, molar_mass)
    layout = _row_layout(path)
    found = _curves_in_rows(path, layout) if layout else _curves_in_columns(path)
    if not any(len(curve.time_s) for curve in found):
        raise InputError(f"{path}: every curve in it is empty")
    curves = _measured(path, [curve for curve in found if len(curve.time_s)])
    for i, curve in enumerate(curves):
        molar = curve.concentration_m
        if molar is None:
            molar = stated_concentration(curve.name, molar_mass)
        if molar is None and len(curves) == 1:
            molar = stated_concentration(stem_of(path), molar_mass)
        curves[i] = replace(curve, concentration_m=molar)
    return curves


def read_response(path: Path, column: str | None) -> tuple[Floats, Floats, str]:
    """Times, one signal and its header: the named column, or else `shift` or the only one."""
    unnamed = plain_layouts(("time_s", "response"))
    table = Table(path, ["time_s", column or "shift"], unnamed=unnamed)
    table.note_if_unnamed()
    time = table.need("time_s", required=True)
    others = table.value_columns(time)
    usual = [
        c for c in others if normalise(table.headers[c.index]).startswith(("shift", "response"))
    ]
    if not column and len(usual or others) != 1:
        raise InputError(f"{path}: say which column is the response, with --column")
    signal = table.named(column) if column else (usual or others)[0]
    data = table.read({"time_s": time, "signal": signal})
    table.check_rising(data["time_s"], time)
    return data["time_s"], data["signal"], table.headers[signal.index]


def _with_interval(
    name: str, value: float | None, interval: tuple[float, float] | None, rows: int
) -> dict[str, Floats]:
    values = np.array([value, *(interval or (None, None))], dtype=float)
    names = name, f"{name}_low", f"{name}_high"
    return {header: np.full(rows, cell) for header, cell in zip(names, values, strict=True)}


def write_kinetics(path: Path, found: Kinetics) -> None:
    """A row for each curve, with the rates that all share. What is not determined is empty."""
    fits, rows = found.curves, len(found.curves)
    own = {
        "concentration_m": [fit.curve.concentration_m for fit in fits],
        "rmax": [fit.rmax for fit in fits],
        "bulk": [fit.bulk for fit in fits],
        "observed_rate": [fit.observed_rate for fit in fits],
        "residual_rms": [fit.residual_rms for fit in fits],
    }
    columns = {
        "curve": np.array([fit.curve.name for fit in fits], dtype=object),
        "binds": np.array(["yes" if fit.binds else "no" for fit in fits], dtype=object),
        **{name: np.array(values, dtype=float) for name, values in own.items()},
        **_with_interval("ka", found.ka, found.ka_interval, rows),
        **_with_interval("kd", found.kd, found.kd_interval, rows),
        **_with_interval("kd_m", found.kd_m, found.kd_m_interval, rows),
        **_with_interval("kt", found.kt, found.kt_interval, rows),
    }
    write_table(path, columns, 6)


def write_affinity(path: Path, found: Affinity) -> None:
    """A row for each injection, with the constants that all share."""
    rows = len(found.names)
    columns = {
        "curve": np.array(found.names, dtype=object),
        "concentration_m": found.concentration_m,
        "level": found.level,
        "fitted": found.fitted,
        "settled": np.array(["yes" if flag else "no" for flag in found.settled], dtype=object),
        "rmax": np.array([found.rmax] * rows, dtype=float),
        **_with_interval("kd_m", found.kd_m, found.kd_m_interval, rows),
    }
    write_table(path, columns, 6)
