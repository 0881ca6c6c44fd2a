"""What a user says about files that the files cannot, and what the readers say back."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from kinest.errors import InputError

DATE_ORDERS = ("day-first", "month-first", "year-first")


@dataclass(frozen=True)
class Conventions:
    encoding: str | None = None
    dates: str | None = None
    notes: list[str] | None = None


_CURRENT: ContextVar[Conventions | None] = ContextVar("conventions", default=None)


def conventions() -> Conventions:
    """Those of the innermost `reading_as`."""
    return _CURRENT.get() or Conventions()


@contextmanager
def reading_as(encoding: str | None = None, dates: str | None = None) -> Iterator[list[str]]:
    r"""Settle what is ambiguous in the files that are read inside the `with` block.

    Parameters
    ----------
    encoding
        The code page of files that are not Unicode, such as "shift_jis" or "cp1251". By default it
        is Windows-1252.
    dates
        "day-first", "month-first" or "year-first", for dates such as 01/02/2024. By default a file
        must settle that by itself.

    Yields
    ------
    list of str
        It gathers what the readers had to assume. Outside such a block, each of these notes is a
        Python warning.

    Raises
    ------
    InputError
        The code page or the order is unknown.

    Examples
    --------
    >>> import kinest
    >>> from pathlib import Path
    >>> pose = "0,0,0,1,0,0,0"
    >>> rows = ["time,x_m,y_m,z_m,qw,qx,qy,qz", f"01/02/2024,{pose}", f"02/02/2024,{pose}"]
    >>> _ = Path("dated.csv").write_text("\n".join(rows))
    >>> with kinest.reading_as(dates="day-first") as notes:
    ...     poses = kinest.read_poses("dated.csv")
    >>> poses.time_s.tolist(), notes
    ([0.0, 86400.0], [])
    """
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding: {encoding!r} is no known code page; give one like cp1251 or shift_jis"
        ) from None
    if dates not in (None, *DATE_ORDERS):
        raise InputError(f"dates should be one of {', '.join(DATE_ORDERS)}, not {dates!r}")
    notes: list[str] = []
    token = _CURRENT.set(Conventions(encoding, dates, notes))
    try:
        yield notes
    finally:
        _CURRENT.reset(token)


def note(message: str) -> None:
    """Tell the user, once, of something that a reader assumed."""
    notes = conventions().notes
    if notes is None:
        warnings.warn(message, stacklevel=2)
    elif message not in notes:
        notes.append(message)
