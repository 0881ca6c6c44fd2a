"""Opens a text file in whichever encoding it was saved, packed with gzip or not."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from kinest.errors import InputError
from kinest.files.conventions import conventions

BLOCK_BYTES = 1 << 20
DEFLATE_RATIO = 1032  # the most that gzip can pack by
USUAL_CODE_PAGE = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")


def is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> BinaryIO:
    """The content, unpacked."""
    return cast(BinaryIO, gzip.open(path)) if is_gzip(path) else path.open("rb")


def stem_of(path: Path) -> str:
    """The file's name without its ending, nor gzip's."""
    return Path(path.name.removesuffix(".gz")).stem


def _unmarked_utf16(head: bytes) -> str | None:
    """It shows in the zero half of each ASCII character, while the other half is seldom zero."""
    for encoding, halves in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if halves.count(0) > 0.7 * len(halves) > 0 and head.count(0) < 0.6 * len(head):
            return encoding
    return None


def _has_many_controls(head: bytes) -> bool:
    """DOS's end-of-file mark counts only where it is not at the end."""
    controls = len(_CONTROL_BYTES.findall(head)) + head.rstrip(b"\0\x1a").count(b"\x1a")
    return controls > 0.005 * len(head)


def _unicode_encoding(path: Path) -> str | None:
    """None for a file in a code page."""
    with open_bytes(path) as stream:
        block = stream.read(BLOCK_BYTES)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        head = block.replace(b"\0\0\0\0", b"")  # without padding
        if utf16 := _unmarked_utf16(head):
            return utf16
        if b"\0" in block and _has_many_controls(head):
            raise InputError(f"{path}: this is not a text file; export it as text")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = stream.read(BLOCK_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
        return "utf-8"


def _check_size(path: Path, largest_bytes: int) -> None:
    size = path.stat().st_size
    # A small file needs no unpacking to pass.
    if DEFLATE_RATIO * size > largest_bytes >= size and is_gzip(path):
        size = 0
        with open_bytes(path) as stream:
            while size <= largest_bytes and (block := stream.read(BLOCK_BYTES)):
                size += len(block)
    if size > largest_bytes:
        raise InputError(f"{path}: larger than the limit of {largest_bytes >> 20} MB; split it")


@contextmanager
def reading(path: Path, largest_bytes: int) -> Iterator[None]:
    """Checks the size, and words what can go wrong while a file is read."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a regular file; give the path of one")
        _check_size(path, largest_bytes)
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError(
            f"{path}: its gzip packing is damaged or cut short; copy it anew"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except UnicodeError:
        raise InputError(
            f"{path}: its encoding is broken, or not the one named; "
            "name its code page with --encoding, or save it as UTF-8"
        ) from None


def code_page_is_guessed(path: Path) -> bool:
    return conventions().encoding is None and _unicode_encoding(path) is None


def open_text(path: Path) -> TextIO:
    """Every kind of line ending reads as a newline."""
    encoding = _unicode_encoding(path) or conventions().encoding
    if encoding:
        return io.TextIOWrapper(open_bytes(path), encoding)
    # Numbers are the same in every code page. Bytes that this one lacks stay distinct.
    return io.TextIOWrapper(open_bytes(path), USUAL_CODE_PAGE, errors="backslashreplace")
