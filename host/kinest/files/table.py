"""The one reader behind every table."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from kinest.arrays import Cells, Flags, Floats, Ints
from kinest.errors import InputError
from kinest.files import times
from kinest.files.cells import MISSING, CellError, Numbers
from kinest.files.conventions import note
from kinest.files.dates import Stamps
from kinest.files.headers import normalise, spellings, unit_factor, units_of
from kinest.files.layout import filled, find_layout, is_comment
from kinest.files.rows import HEAD_ROWS, MOST_COLUMNS, Row, check_length, is_workbook, rows_of
from kinest.files.text import code_page_is_guessed

CHUNK_ROWS = 20_000
TIME_REMEDY = "put the time's unit in its header, as in time_s, or write it as 2024-01-31 08:00:00"
# Beyond ASCII and the signs in units; or a byte that the usual code page lacks.
_FOREIGN_TEXT = re.compile(r"[^\0-\x7fµ°²³±]|\\x[89]")

# Given the count of a table's columns, their names; or none, if the layout is then not plain.
Namer = Callable[[int], Sequence[str]]


@dataclass(frozen=True)
class Column:
    index: int
    factor: float = 1.0
    text: bool = False
    required: bool = False  # then no cell may be empty
    stamps: bool = False  # dates or times of day, read as seconds since the first
    clock: int | None = None  # the column with the time of day, beside one of dates


def plain_layouts(*layouts: Sequence[str]) -> Namer:
    """Names a file's columns by whichever of the layouts has as many."""
    return lambda count: next((names for names in layouts if len(names) == count), ())


class Table:
    """A file's header. Choose columns with `find` or `need`, then `read` them.

    Parameters
    ----------
    path
        The file.
    expected
        Names that its header may have, by which the header is told from a title.
    unnamed
        Names the columns of a file that has no header.
    """

    def __init__(
        self,
        path: str | Path,
        expected: Iterable[str] = (),
        *,
        unnamed: Namer | None = None,
    ) -> None:
        self.path, expected = Path(path), list(expected)
        check_length(self.path)
        with closing(rows_of(self.path)) as stream:
            head = list(islice(stream, HEAD_ROWS))
        if not any(filled(cells) for _, cells in head):
            raise self.error("it has nothing in it; the first row should name the columns")
        layout = find_layout(head, expected)
        self._above_data, self._first_rows = layout.above_data, layout.first_rows
        self._expected = set(map(normalise, expected))
        self.has_header = layout.header is not None
        if layout.header:
            self.header_row, names = layout.header
        else:
            self.header_row, names = layout.above_data, self._plain_names(unnamed)
        if len(names) > MOST_COLUMNS:
            raise self.error(f"more than the limit of {MOST_COLUMNS:,} columns; split it")
        self.preamble = [cells for number, cells in head if number <= self._above_data]
        self.headers = [cell.strip() for cell in names]
        self.headers[0] = self.headers[0].lstrip("# ")
        while not self.headers[-1] and len(self.headers) > 1:
            self.headers.pop()
        self._units = dict(enumerate(layout.units))
        self.rows: Ints = np.empty(0, dtype=np.int64)  # the number of each row that was read

    def _plain_names(self, unnamed: Namer | None) -> list[str]:
        places = (i for cells in self._first_rows for i, cell in enumerate(cells) if cell.strip())
        names = list(unnamed(max(places, default=-1) + 1)) if unnamed else []
        if not names:
            raise self.error("it has no header row; the first row should name the columns")
        return names

    def note_if_unnamed(self) -> None:
        """Says how the columns of a file without a header were taken."""
        if not self.has_header:
            note(f"{self.path} has no header; its columns are taken as {self._listed()}")

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        place = [str(self.path)]
        if row:
            place.append(f"row {row}")
        if column is not None:
            place.append(f"column {self.headers[column] or column + 1}")
        return InputError(f"{', '.join(place)}: {message}")

    def refuse(self, faulty: Flags, column: Column | None, message: str) -> None:
        """Raise for the first faulty row, if there is one."""
        if faulty.any():
            raise self.error(message, int(self.rows[faulty][0]), column.index if column else None)

    def allow_unnamed_cells(self) -> None:
        """For an export whose rows all have more cells than its header has names."""
        width = len(self._first_rows[0]) if self._first_rows else 0
        self.headers += [""] * (width - len(self.headers))

    def check_rising(self, values: Floats, column: Column | None, what: str = "time") -> None:
        steps = np.diff(values, prepend=-np.inf)
        self.refuse(steps < 0, column, f"{what} runs backwards; sort or split the file")
        self.refuse(
            steps == 0, column, f"{what} repeats; save it with more digits, or drop the row"
        )

    def first_cells(self, index: int) -> list[str]:
        return [cells[index] for cells in self._first_rows if index < len(cells)]

    def starts_with_text(self, index: int) -> bool:
        cell = "".join(self._first_rows[0][index : index + 1]).strip() if self._first_rows else ""
        return cell[:1].isalpha() and cell.lower() not in MISSING

    def _unit(self, index: int) -> str:
        """From the row of units, normalised; empty if there is none."""
        unit = normalise(self._units.get(index, ""))
        return "" if unit in ("-", "1") else unit

    def label(self, index: int) -> str:
        """A column's header, with its unit if that stands in a row of its own."""
        header, unit = self.headers[index], self._unit(index)
        if not unit or normalise(header).endswith(f"_{unit}"):
            return header
        return f"{header} ({self._units[index]})"

    def factor(self, index: int, name: str, unit: str | None = None) -> float:
        """What converts a column of any name to the unit of the wanted `name`."""
        stated, units = self._unit(index), units_of(name, unit)
        if not (stated and units) or times.holds_stamps(self.first_cells(index)):
            return unit_factor(self.headers[index], name)
        in_header = [units[u] for u in units if normalise(self.headers[index]).endswith(f"_{u}")]
        if stated not in units or (in_header and units[stated] not in in_header):
            message = f"its unit, {self._units[index]!r}, does not suit {name} or its header"
            raise self.error(f"{message}; correct one of them", self._above_data, index)
        return units[stated]

    def _only(self, found: Sequence[Column], name: str) -> Column | None:
        if len(found) > 1:
            names = " and ".join(self.headers[column.index] for column in found)
            raise self.error(f"{names} both mean {name}; keep one", self.header_row)
        return found[0] if found else None

    def _by_spelling(self, name: str, unit: str | None) -> Column | None:
        forms, found = spellings(name, unit), []
        for i, header in enumerate(map(normalise, self.headers)):
            if self._unit(i) and (header in forms or normalise(self.label(i)) in forms):
                found.append(Column(i, self.factor(i, name, unit)))
            elif header in forms:
                found.append(Column(i, forms[header]))
        return self._only(found, name)

    def as_time(self, column: Column) -> Column:
        """A column that is known to be the time: numbers, stamps, or dates beside times of day."""
        cells = self.first_cells(column.index)
        if not times.holds_stamps(cells):
            return column
        pair = {column.index}
        for fits in (times.holds_dates_alone, times.holds_clock_alone):
            if fits(cells):
                pair |= set(self.time_like())
        dates = [i for i in sorted(pair) if times.holds_dates_alone(self.first_cells(i))]
        clocks = [i for i in sorted(pair) if times.holds_clock_alone(self.first_cells(i))]
        if len(dates) == len(clocks) == 1:
            return replace(column, index=dates[0], factor=1.0, stamps=True, clock=clocks[0])
        return replace(column, factor=1.0, stamps=True)

    def time_like(self) -> list[int]:
        """The columns that look like the time, but for those that are wanted as something else."""
        return [
            i
            for i, header in enumerate(map(normalise, self.headers))
            if (header not in self._expected or header in times.TIME_WORDS or header == "time_s")
            and times.looks_like_time(normalise(self.label(i)), self.first_cells(i))
        ]

    def _time_by_another_name(self) -> Column | None:
        alike = self.time_like()
        numbers = [
            Column(i, factor)
            for i in alike
            if (factor := times.seconds_per_unit(normalise(self.label(i)), self.first_cells(i)))
        ]
        stamps = {self.as_time(Column(i)) for i in alike if times.holds_stamps(self.first_cells(i))}
        # Beside another clock, bare dates only say on which day it ran.
        if len(alike) > 1:
            stamps = {
                column
                for column in stamps
                if column.clock is not None
                or not times.holds_dates_alone(self.first_cells(column.index))
            }
        named = {c for c in stamps if normalise(self.headers[c.index]) in times.TIME_WORDS}
        ordered = sorted(named or stamps, key=lambda column: column.index)
        return self._only(ordered or numbers, "the time")

    def find(
        self, name: str, unit: str | None = None, *, text: bool = False, required: bool = False
    ) -> Column | None:
        """The column that means `name`, in any unit. `text` and `required` are as in Column."""
        found = self._by_spelling(name, unit)
        if name == "time_s":
            found = self.as_time(found) if found else self._time_by_another_name()
        if found is None:
            return None
        return replace(found, text=text, required=required)

    def _listed(self) -> str:
        return ", ".join(self.label(i)[:30] for i in range(min(len(self.headers), 30)))

    def _may_be_garbled(self, texts: Iterable[str]) -> bool:
        foreign = any(map(_FOREIGN_TEXT.search, texts))
        return foreign and not is_workbook(self.path) and code_page_is_guessed(self.path)

    def _absent(self, name: str, remedy: str) -> InputError:
        if self._may_be_garbled(self.headers):
            remedy += "; if these names are garbled, name the code page with --encoding"
        return self.error(f"no column {name} among {self._listed()}; {remedy}", self.header_row)

    def need(
        self,
        name: str,
        unit: str | None = None,
        remedy: str = "",
        *,
        text: bool = False,
        required: bool = False,
    ) -> Column:
        """As `find`, but raises InputError, with the remedy, if there is no such column."""
        column = self.find(name, unit, text=text, required=required)
        if column is None:
            if name == "time_s" and self.time_like():
                remedy = TIME_REMEDY
            raise self._absent(name, remedy or "add it, or rename the column that holds it")
        return column

    def named(self, header: str) -> Column:
        """The column that a user means by this header, in its own unit."""
        exact = [i for i, text in enumerate(self.headers) if text == header]
        alike = [
            i
            for i, text in enumerate(self.headers)
            if normalise(header) in (normalise(text), normalise(self.label(i)))
        ]
        if len(exact or alike) != 1:
            raise self._absent(header, "give a header that is there exactly once")
        return Column((exact or alike)[0])

    def value_columns(self, axis: Column | None) -> list[Column]:
        """All that are neither text, nor the axis, nor another clock."""
        taken = {*self.time_like(), *([axis.index, axis.clock] if axis else [])}
        others = [i for i in range(len(self.headers)) if i not in taken]
        return [Column(i) for i in others if not self.starts_with_text(i)]

    def _data_rows(self, starts_with_label: bool) -> Iterator[Row]:
        width = len(self.headers)
        blanks: list[Row] = []
        for number, cells in rows_of(self.path):
            if number <= self._above_data:
                continue
            if not (cells and cells[0][:1].isdigit()):  # the usual row needs no closer look
                if not filled(cells):
                    # In a single column, a blank line between values is an empty cell.
                    if width == 1 and number > self._above_data + 1:
                        blanks.append((number, [""]))
                    continue
                if is_comment(cells) and not (starts_with_label and len(cells) == width):
                    continue
            if len(cells) != width and (len(cells) < width or filled(cells[width:])):
                raise self.error(
                    f"{len(cells)} cells under {width} headers; complete or remove the row, "
                    "and quote any cell that holds the separator",
                    number,
                )
            if blanks:
                yield from blanks
                blanks = []
            yield number, cells

    def _parse(self, chunk: Sequence[Row], column: Column, numbers: Numbers) -> Cells:
        cells = [row[column.index] for _, row in chunk]
        if column.clock is not None:
            cells = [
                f"{date.strip().removesuffix(times.MIDNIGHT)} {row[column.clock].strip() or '?'}"
                for date, (_, row) in zip(cells, chunk, strict=True)
            ]
        if column.stamps:
            return np.array(cells, dtype=object)
        if column.text:
            return np.array([sys.intern(cell.strip()) for cell in cells], dtype=object)
        try:
            return numbers.read(cells) * column.factor
        except CellError as error:
            row_number, _ = chunk[error.index]
            raise self.error(str(error), row_number, column.index) from None

    def _read_chunks(self, chosen: Mapping[str, Column]) -> dict[str, Cells]:
        numbers, row_numbers = Numbers(), list[Ints]()
        stamps = {name: Stamps() for name, column in chosen.items() if column.stamps}
        parts: dict[str, list[Cells]] = {name: [] for name in chosen}
        rows = self._data_rows(any(c.text and c.index == 0 for c in chosen.values()))
        try:
            while chunk := list(islice(rows, CHUNK_ROWS)):
                row_numbers.append(np.array([number for number, _ in chunk]))
                for name, column in chosen.items():
                    values = self._parse(chunk, column, numbers)
                    if column.stamps:
                        stamps[name].add(values.tolist())
                    else:
                        parts[name].append(values)
            if not row_numbers:
                raise self.error("no rows of data below the header")
            for name in stamps:
                parts[name] = [stamps[name].seconds()]
        except CellError as error:  # of the stamps, which count their cells from the first
            row = int(np.concatenate(row_numbers)[error.index])
            raise self.error(str(error), row, chosen[name].index) from None
        if numbers.doubtful:
            raise self.error(
                f"the comma in {numbers.doubtful!r} could mark decimals or thousands; "
                "save the numbers with decimal points and no thousands separators"
            )
        self.rows = np.concatenate(row_numbers)
        return {name: np.concatenate(parts.pop(name)) for name in chosen}

    def read(self, columns: Mapping[str, Column | None]) -> dict[str, Cells]:
        """Each chosen column that exists, in the wanted unit. Empty cells are NaN."""
        chosen = {name: column for name, column in columns.items() if column is not None}
        data = self._read_chunks(chosen)
        names = {self.headers[column.index] for column in chosen.values()}
        for name, column in chosen.items():
            if column.required:
                empty = data[name] == "" if column.text else np.isnan(data[name])
                self.refuse(empty, column, "empty; fill it in or remove the row")
            if column.text:
                names.update(data[name])
        if self._may_be_garbled(names):
            note(f"{self.path} is read as Windows-1252; if its names are garbled, give --encoding")
        return data
