"""Finds a table's header, its row of units and its first data among the first rows of a file."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kinest.files.cells import MISSING, is_number
from kinest.files.dates import resembles_stamp, stamp_of
from kinest.files.headers import is_unit, normalise, spellings
from kinest.files.rows import Row

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")


class _Row(NamedTuple):
    """A Row with names. The millions below the head stay plain tuples, which are quicker."""

    number: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """`header` is None for a file that has none, and `units` is empty."""

    header: Row | None
    units: list[str]
    above_data: int  # the number of the last row that is no data
    first_rows: list[list[str]]


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    return any(is_number(cell) or stamp_of(cell) for cell in cells) and not is_comment(cells)


def _is_value(cell: str) -> bool:
    return is_number(cell) or stamp_of(cell) is not None or cell.strip().lower() in MISSING


def _are_units(cells: list[str], below: list[str]) -> bool:
    """Words, of which one at least is a unit above a number. A pure number's unit may be 1."""
    if any(is_number(cell) and cell.strip() != "1" for cell in cells) or any(map(stamp_of, cells)):
        return False
    return any(
        is_unit(cell) and is_number(under) for cell, under in zip(cells, below, strict=False)
    )


def _unit_rows(head: list[_Row]) -> dict[int, _Row]:
    """Each row of units, by the number of the row of names above it."""
    return {
        names.number: units
        for names, units, below in zip(head, head[1:], head[2:], strict=False)
        if filled(names.cells) >= max(filled(units.cells), filled(below.cells))
        and not _is_data(names.cells[:1])
        and units.cells != ["-"]
        and _are_units(units.cells, below.cells)
    }


def _named_header(head: list[_Row], expected: Iterable[str]) -> _Row | None:
    """The row with the most expected names."""
    known = {spelling for name in expected for spelling in spellings(name)} - {""}

    def matches(row: _Row) -> int:
        return len(known.intersection(map(normalise, row.cells)))

    best = max(head, key=lambda row: (matches(row), not is_comment(row.cells)), default=None)
    return best if best and matches(best) else None


def _plain_rows(head: list[_Row]) -> list[_Row]:
    """The last stretch of rows that hold nothing but values."""
    rows: list[_Row] = []
    for row in reversed(head):
        if all(map(_is_value, row.cells)) and _is_data(row.cells):
            rows.append(row)
        elif rows and not (is_comment(row.cells) or all(map(_is_value, row.cells))):
            break
    return rows[::-1]


def _fullness(row: _Row) -> tuple[bool, int, int]:
    """A comment ranks below any other row, and of two that are alike the later is ahead."""
    return not is_comment(row.cells), filled(row.cells), row.number


def _unexpected_header(head: list[_Row]) -> _Row | None:
    """The fullest row of words above the numbers, or names that are numbers but for the first."""
    last_data = max((number for number, cells in head if _is_data(cells)), default=float("inf"))
    words = [row for row in head if not _is_data(row.cells) and row.number < last_data]
    best = max(words, key=_fullness, default=None)
    plain = _plain_rows(head)
    if not plain:
        return best
    width = max(filled(cells) for _, cells in plain)
    if best and filled(best.cells) >= width - 1 and len(best.cells) >= width:
        return best
    # Spectra are headed by their times, with a word or nothing above the wavelengths.
    above = [row for row in head if row.number <= plain[0].number]
    corner = next((row for row in reversed(above) if not is_number(row.cells[0])), None)
    if corner and len(corner.cells) >= width > 1 and not resembles_stamp(corner.cells[0]):
        return None if is_comment(corner.cells) else corner
    return best if best and filled(best.cells) > 1 else None


def find_layout(rows: Sequence[Row], expected: Iterable[str]) -> Layout:
    """`expected` are the names that the header may have, with their units."""
    head = [_Row(number, cells) for number, cells in rows if filled(cells)]
    units = _unit_rows(head)
    unit_numbers = {number for number, _ in units.values()}
    candidates = [row for row in head if row.number not in unit_numbers]
    header = _named_header(candidates, expected) or _unexpected_header(candidates)
    if header is None:
        plain = _plain_rows(head)
        # A row that is like the data but for a bad cell is data, and will be refused by name.
        alike = [row for row in head if plain and len(row.cells) == len(plain[0].cells)]
        first = next((number for number, cells in alike if _is_data(cells[:1])), 1)
        return Layout(None, [], first - 1, [cells for number, cells in plain if number >= first])
    above_data, unit_cells = units.get(header.number, (header.number, []))
    below = [cells for number, cells in head if number > above_data and not is_comment(cells)]
    bare = [cell.strip().strip("[]()").strip() for cell in unit_cells]
    return Layout(header, bare, above_data, [cells for cells in below if _is_data(cells)] or below)
