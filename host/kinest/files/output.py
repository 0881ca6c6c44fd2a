"""Writes files so that a failure leaves the earlier ones whole."""

import csv
import errno
import io
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from kinest.arrays import Cells
from kinest.errors import InputError

Columns = Mapping[str, Cells | None]  # a column that is None is left out

CHUNK_ROWS = 20_000
TIME_DIGITS = 16
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def check_writable(path: Path) -> None:
    """Fail now, rather than after long work."""
    folder = path.resolve().parent
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; give a file name")
    if not _is_device(path) and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path}: cannot write in {folder}; create it or choose another place")


def check_new(path: Path) -> None:
    """For a recording, which is never overwritten."""
    if path.is_file():
        raise InputError(
            f"{path}: it exists, and a recording cannot be made again; give a new name"
        )
    check_writable(path)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make this folder: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A stream whose content takes the path's place only once it is complete."""
    check_writable(path)
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        if _is_device(path):
            with path.open("w", encoding="utf-8", newline="") as stream:
                yield stream
            return
        with draft.open("x", encoding="utf-8", newline="") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}; it is unchanged") from None
    finally:
        if not _is_device(path):
            draft.unlink(missing_ok=True)


def _text_cell(text: str) -> str:
    """Quoted as CSV needs, and marked as text where a spreadsheet would run it."""
    if text.startswith(_FORMULA_STARTS):
        text = f"'{text}"
    line = io.StringIO()
    csv.writer(line).writerow([text, ""])
    return line.getvalue().removesuffix(",\r\n")


def _cells(column: Cells, digits: int) -> list[str]:
    values = column.tolist()
    if column.dtype == object:
        known = {text: _text_cell(text) for text in set(values)}
        return [known[text] for text in values]
    cells = ((f"%.{digits}g\n" * len(values)) % tuple(values)).splitlines()
    for i in np.flatnonzero(np.isnan(column)).tolist():
        cells[i] = ""
    return cells


def _lines(columns: Columns, digits: int) -> Iterator[str]:
    """The header, then chunks of rows. NaN is an empty cell; times keep digits enough for dates."""
    given = {name: column for name, column in columns.items() if column is not None}
    yield ",".join(map(_text_cell, given)) + "\n"
    for start in range(0, len(next(iter(given.values()))), CHUNK_ROWS):
        cells = [
            _cells(column[start : start + CHUNK_ROWS], TIME_DIGITS if name == "time_s" else digits)
            for name, column in given.items()
        ]
        yield "\n".join(map(",".join, zip(*cells, strict=True))) + "\n"


def write_table(path: Path, columns: Columns, digits: int = 9) -> None:
    with replacing(path) as stream:
        stream.writelines(_lines(columns, digits))


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.buffer.write(content)


def append_rows(path: Path, columns: Columns) -> None:
    """Adds whole rows, on the disk at once: for measurements, which cannot be repeated."""
    header, *rows = _lines(columns, 12)
    try:
        with path.open("ab", buffering=0) as stream:
            before = stream.tell()
            content = "".join(rows if before else [header, *rows]).encode()
            if stream.write(content) != len(content):
                stream.truncate(before)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            os.fsync(stream.fileno())
    except OSError as error:
        raise InputError(
            f"{path}: cannot write: {error.strerror}; its rows so far are whole"
        ) from None
