"""Recognises the columns of a table that tell the time, by their headers and first cells."""

from collections.abc import Sequence

import numpy as np

from kinest.files.cells import CellError, Numbers
from kinest.files.dates import resembles_stamp, stamp_of
from kinest.files.headers import UNITS

# All as `normalise` writes them.
TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "uptime", "clock", "utc"}
TIME_WORDS |= {"zeit", "temps", "tiempo", "tempo", "tijd", "datum", "fecha"}
_STEMS = ("t", "time_stamp", "elapsed_time", "time_elapsed", "relative_time", "unix_time")
_SECONDS_BY_HEADER = {
    f"{stem}_{unit}": factor
    for stem in (*TIME_WORDS, *_STEMS)
    for unit, factor in UNITS["s"].items()
} | {unit: UNITS["s"][unit] for unit in ("sec", "secs", "seconds", "ms", "millis", "micros")}
MIDNIGHT = " 00:00:00"  # which a workbook adds to a date


def _rise(cells: Sequence[str]) -> bool:
    try:
        values = Numbers().read(cells)
    except CellError:
        return False
    steps = np.diff(values[~np.isnan(values)])
    return bool(np.all(steps >= 0) and np.any(steps > 0))


def seconds_per_unit(header: str, cells: Sequence[str]) -> float | None:
    """For times under another name than ours that states their unit, such as t_ms or millis."""
    return _SECONDS_BY_HEADER.get(header) if header in _SECONDS_BY_HEADER and _rise(cells) else None


def holds_stamps(cells: Sequence[str]) -> bool:
    return bool(cells) and stamp_of(cells[0]) is not None


def holds_dates_alone(cells: Sequence[str]) -> bool:
    stamps = list(filter(None, map(stamp_of, cells)))
    return bool(stamps) and all(stamp.date and not stamp.microseconds for stamp in stamps)


def holds_clock_alone(cells: Sequence[str]) -> bool:
    """Beside a date, 08:15 is hours and minutes."""
    return (
        bool(cells) and ":" in cells[0] and stamp_of(f"2000-01-01 {cells[0].strip()}") is not None
    )


def looks_like_time(header: str, cells: Sequence[str]) -> bool:
    """Whether a person would take it for the table's clock, be it readable or not."""
    if header in ("time", "timestamp"):
        return True
    if cells and all(map(resembles_stamp, cells[:3])):
        # One date on every row, under another name, is a label such as a batch's.
        return header in TIME_WORDS or len(set(cells)) > 1 or not holds_dates_alone(cells)
    named = header in ("t", "ts", "ticks") or TIME_WORDS.intersection(header.split("_"))
    return bool(named or header in _SECONDS_BY_HEADER) and _rise(cells)
