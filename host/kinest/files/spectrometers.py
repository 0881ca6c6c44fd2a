"""Spectrometers' text exports that mark off their data: Ocean, Thorlabs, StellarNet and JCAMP-DX.

Those of Avantes and CRAIC are ordinary tables below a few lines of settings.
"""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.files.cells import CellError, Numbers, is_number
from kinest.files.conventions import note
from kinest.files.dates import stamp_within
from kinest.files.rows import HEAD_ROWS, is_workbook, lines_of


class _Row(NamedTuple):
    number: int
    cells: list[str]


# Ocean translates the words between its arrows. StellarNet's settings end in a line like this.
_BEGIN = re.compile(r'"?(>>>>>|\[Data\]|##XYPOINTS=| ?[A-Z]+-> +Wave:)')
_END = re.compile(r'"?(>>>>>|\[EndOfFile\]|##END=|: \d+$)')
_SETTING = re.compile(r"#*([^:;=,]+)[:;=,](.*)")
_JAZ_NAMES = {"D": "Dark", "R": "Reference", "S": "Sample", "P": "Processed"}
_NANOMETRES = ("nm", "nm_air", "nm_vac", "nanometers", "wavelength", "wavelengths")
_JAVA_DATE = re.compile(r"[A-Z][a-z]{2} ([A-Z][a-z]{2} +\d\d?) (\d\d:\d\d:\d\d) (?:(\S+) )?(\d{4})")
_AVANTES_TICKS = re.compile(r"Timestamp \[10 microsec ticks\]\W*(\d+)")
_TICK_S = 1e-5


@dataclass(frozen=True, eq=False)
class Export:
    """One row of `values` for each name. `settings` are the lines above the data."""

    x: Floats
    unit: str
    names: list[str]
    values: Floats
    settings: list[str]


@dataclass(frozen=True)
class Taken:
    """When a spectrum was taken: a stamp or seconds, as text, and its time zone's name if any."""

    time: str
    zone: str = ""


def _by_key(settings: Sequence[str]) -> dict[str, str]:
    pairs = (_SETTING.fullmatch(line) for line in settings)
    return {pair[1].strip().lower(): pair[2].strip(" ;,") for pair in pairs if pair}


def time_taken(settings: Sequence[str]) -> Taken | None:
    """From the lines above a spectrum, in any of the makers' ways."""
    keys = _by_key(settings)
    day, clock = keys.get("date", ""), keys.get("time", "")
    if re.fullmatch(r"\d{8}", day) and re.fullmatch(r"\d{1,8}", clock):
        clock = clock.zfill(8)  # Thorlabs: hours, minutes, seconds and hundredths
        return Taken(f"{day}T{clock[:6]}.{clock[6:]}")
    for line in settings:
        if java := _JAVA_DATE.search(line):
            return Taken(f"{' '.join(java[1].split())} {java[4]} {java[2]}", java[3] or "")
        if ticks := _AVANTES_TICKS.search(line):
            return Taken(f"{int(ticks[1]) * _TICK_S:.5f}")
        if stamp := stamp_within(line):
            return Taken(stamp)
    return None


def _cells(line: str) -> list[str]:
    """Commas are separators only where nothing else is, since they may be decimal signs."""
    for separator in ("[\t;]", ", +", " +", ","):
        if len(cells := re.split(separator, line)) > 1:
            break
    return [cell.strip(' "') for cell in cells if cell.strip(' "')]


def _numbers(path: Path, rows: Sequence[_Row], width: int) -> Floats:
    for number, cells in rows:
        if len(cells) != width:
            message = f"{len(cells)} values where other rows have {width}"
            raise InputError(f"{path}, row {number}: {message}; export the spectrum anew")
    numbers = Numbers()
    try:
        return numbers.read([cell for _, cells in rows for cell in cells]).reshape(-1, width)
    except CellError as error:
        row, column = divmod(error.index, width)
        raise InputError(f"{path}, row {rows[row].number}, column {column + 1}: {error}") from None


def _parts(path: Path) -> tuple[list[str], list[_Row]]:
    """The settings, and the rows of the first block of data."""
    settings: list[str] = []
    block: list[_Row] = []
    with closing(lines_of(path)) as lines:
        for _, line in lines:
            settings.append(line)
            if _BEGIN.match(line):
                break
        for number, line in lines:
            if _END.match(line):
                break
            if line.strip(",;"):
                block.append(_Row(number, _cells(line)))
        # What follows in Ocean's own files is a calibration, or the dark and reference spectra.
        later = [line for _, line in lines if _BEGIN.match(line) and "Calibration" not in line]
    if later:
        note(f"{path} holds more than one block of data; only the first is read")
    if len(block) < 2:
        raise InputError(f"{path}: there is no spectrum below its settings; export it anew")
    return settings, block


def _series_in_rows(path: Path, rows: Sequence[_Row]) -> tuple[Floats, list[str], Floats]:
    """OceanView's time series: the wavelengths, then each spectrum after its time."""
    wavelengths, *spectra = rows
    width = len(wavelengths.cells)
    labels = len(spectra[0].cells) - width  # a stamp, and perhaps the same in milliseconds
    values = [_Row(row.number, row.cells[labels:]) for row in spectra]
    table = _numbers(path, [wavelengths, *values], width)
    return table[0], [row.cells[0] for row in spectra], table[1:]


def _spectra_in_columns(
    path: Path, rows: Sequence[_Row], quantity: str
) -> tuple[Floats, list[str], Floats]:
    first = rows[0]
    width = len(first.cells)
    if width < 2:
        raise InputError(f"{path}, row {first.number}: it needs a value beside each wavelength")
    if any(map(is_number, first.cells)):
        names = [quantity] if width == 2 else [f"{quantity} {i}" for i in range(1, width)]
    else:
        names = [_JAZ_NAMES.get(name, name) for name in first.cells[1:]]
        rows = rows[1:]
    table = _numbers(path, rows, width)
    return table[:, 0], names, table[:, 1:].T


def is_export(path: Path) -> bool:
    with closing(lines_of(path)) as lines:
        if path.is_file() and is_workbook(path):
            return False
        return any(_BEGIN.match(line) for _, line in islice(lines, HEAD_ROWS))


def read_export(path: Path) -> Export:
    """Read a file for which `is_export` holds. Raises InputError."""
    settings, block = _parts(path)
    keys = _by_key(settings)
    if len(block[1].cells) > len(block[0].cells) > 2:
        x, names, values = _series_in_rows(path, block)
    else:
        quantity = keys.get("yaxisunit") or keys.get("yunits") or "intensity"
        x, names, values = _spectra_in_columns(path, block, quantity)
    factors = [_Row(0, [keys.get(name, "1")]) for name in ("xfactor", "yfactor")]
    x_factor, y_factor = _numbers(path, factors, 1)[:, 0]
    unit = keys.get("xaxisunit") or keys.get("xaxis mode") or keys.get("xunits") or "nm"
    unit = "nm" if unit.lower() in _NANOMETRES else unit
    return Export(np.asarray(x_factor * x), unit, names, y_factor * values, settings)
