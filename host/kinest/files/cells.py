"""Turns cells into numbers, refusing what could be read in two ways."""

import re
from collections.abc import Sequence

import numpy as np

from kinest.arrays import Floats

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)


class CellError(ValueError):
    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _tidy(cell: str) -> str:
    return cell.strip().replace("\N{MINUS SIGN}", "-")


def is_number(cell: str) -> bool:
    return _PLAIN.fullmatch(_tidy(cell)) is not None


class Numbers:
    """Reads one file's numbers, and remembers which decimal sign they use."""

    def __init__(self) -> None:
        self._sign = ""
        self._proven_comma = False
        self.doubtful: str | None = None  # a cell such as 1,234, with nothing to settle it

    def _note_sign(self, sign: str, index: int, cell: str) -> None:
        if self._sign not in ("", sign):
            raise CellError(
                index,
                f"{cell!r} has {sign!r} where other cells have {self._sign!r}; "
                "use one decimal sign and no thousands separators",
            )
        self._sign = sign

    def _slowly(self, index: int, cell: str) -> float:
        text = _tidy(cell)
        if text.lower() in MISSING:
            return np.nan
        if not _PLAIN.fullmatch(text) or np.isinf(value := float(text.replace(",", "."))):
            raise CellError(
                index, f"{cell[:40]!r} is not a plain number; write it like -1.5 or 2e-3"
            )
        for sign in ".,":
            if sign in text:
                self._note_sign(sign, index, cell)
        if "," in text:
            self._proven_comma |= not _THOUSANDS.fullmatch(text)
            self.doubtful = None if self._proven_comma else self.doubtful or cell
        return value

    def read(self, cells: Sequence[str]) -> Floats:
        joined = "".join(cells)
        if "_" not in joined and not ("." in joined and self._sign == ","):
            try:
                values = np.array([cell or "nan" for cell in cells], dtype=float)
            except ValueError:
                pass
            else:
                if not np.isinf(values).any():
                    self._sign = "." if "." in joined else self._sign
                    return values
        return np.array([self._slowly(i, cell) for i, cell in enumerate(cells)])
