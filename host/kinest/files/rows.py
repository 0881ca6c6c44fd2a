"""Splits a text table or a workbook into numbered rows of cells."""

import csv
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Generator
from itertools import islice
from pathlib import Path
from typing import TextIO

from kinest.errors import InputError
from kinest.files.cells import is_number
from kinest.files.dates import stamp_of
from kinest.files.text import is_gzip, open_bytes, open_text, reading

LARGEST_BYTES = 4 << 30
LONGEST_LINE, MOST_ROWS, MOST_COLUMNS = 1 << 24, 50_000_000, 200_000
LARGEST_WORKBOOK = 1 << 30  # unpacked
HEAD_ROWS = 200
_PADDING = re.compile("[\0\x1a]+")  # with the end-of-file mark of DOS

Row = tuple[int, list[str]]


def is_workbook(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


def _delimiter(lines: list[str]) -> str:
    """The separator that cuts the most lines into the same number of cells.

    Commas come last, since in a file with tabs or semicolons they are decimal signs.
    """
    lines = [line for line in lines if line.strip() and not line.startswith(("#", "sep="))]

    def agreement(delimiter: str) -> int:
        widths = Counter(len(next(csv.reader([line], delimiter=delimiter))) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    if best == 0 and all(len(line.split()) > 1 and not stamp_of(line) for line in lines[-2:]):
        return " "
    # One column with decimal commas: a header without one, then a number on each line.
    if best and not set(lines[0]) & set("\t;|,") and all(map(is_number, lines[1:])):
        return ";"
    return next((d for d, score in scores.items() if score > 0.8 * best), ",")


def _lines(path: Path, stream: TextIO) -> Generator[str]:
    while line := stream.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(f"{path}: a line is over the limit of {LONGEST_LINE:,} characters")
        # NULs pad a field or a file. A space for them cannot join two halves of a torn row.
        yield _PADDING.sub(" ", line) if "\0" in line or "\x1a" in line else line


def lines_of(path: Path) -> Generator[tuple[int, str]]:
    """A text file's lines, trimmed, with their numbers."""
    with reading(path, LARGEST_BYTES), open_text(path) as stream:
        for number, line in enumerate(_lines(path, stream), start=1):
            yield number, line.strip()


def check_length(path: Path) -> None:
    """Counts lines, which is far quicker than reading too many of them."""
    with reading(path, LARGEST_BYTES), open_bytes(path) as stream:
        feeds = returns = 0
        may_be_long = path.stat().st_size > MOST_ROWS or is_gzip(path)
        while may_be_long and (block := stream.read(1 << 22)):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if max(feeds, returns) > MOST_ROWS:
                raise InputError(f"{path}: more than the limit of {MOST_ROWS:,} rows; split it")


def _text_rows(path: Path) -> Generator[Row]:
    with open_text(path) as stream:
        try:
            delimiter = _delimiter(list(islice(_lines(path, stream), HEAD_ROWS)))
            stream.seek(0)
            # A comment may hold a lone quote, which would swallow the lines after it.
            lines = (
                line.replace('"', "") if line[0] == "#" else line for line in _lines(path, stream)
            )
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{path}: not a table ({error}); check its quotes") from None


def _workbook_rows(path: Path) -> Generator[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > LARGEST_WORKBOOK:
                raise InputError(f"{path}: it unpacks to over the limit of 1 GB; save it as CSV")
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            filled = [sheet for sheet in book if any(map(any, sheet.values))]
            if len(filled) > 1:
                names = ", ".join(sheet.title for sheet in filled)
                raise InputError(f"{path}: several sheets hold data ({names}); keep only one")
            width = 0
            for number, values in enumerate(filled[0].values if filled else (), start=1):
                cells = ["" if value is None else str(value) for value in values]
                width = max(width, len(cells))
                yield number, cells + [""] * (width - len(cells))
    except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError):
        raise InputError(f"{path}: not a readable xlsx workbook; save it as CSV") from None


def rows_of(path: Path) -> Generator[Row]:
    """Rows with their numbers as an editor shows them."""
    with reading(path, LARGEST_BYTES):
        yield from _workbook_rows(path) if is_workbook(path) else _text_rows(path)
