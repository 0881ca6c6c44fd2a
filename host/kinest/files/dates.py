"""Dates and times of day. Whether the day or the month comes first is settled by the whole file."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kinest.arrays import Floats, Ints
from kinest.files.cells import CellError, is_number
from kinest.files.conventions import DATE_ORDERS, conventions

SECOND_US = 1_000_000
DAY_US = 86_400 * SECOND_US

_DATE = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    r"|\d\d?[-/ ][a-z]{3,9}[-/ ]\d{2,4}"
    r"|[a-z]{3,9} \d\d?,? \d{4}"
)
_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(rf"(?P<date>{_DATE})?(?:(?(date)(?:[t_]|,? +)){_CLOCK})?", re.IGNORECASE)
_DATE_AND_CLOCK = re.compile(rf"(?:{_DATE})(?:[t_]|,? +){_CLOCK}", re.IGNORECASE)
_ANY_DATE_OR_CLOCK = re.compile(r"(\w{1,9},? +){0,4}(\d+[-/]\w+[-/]\d+|\d+\.\d+\.\d{4}|\d+:\d\d)")

# For strptime, once every separator is a space.
_PLAIN_FORMS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y")
_ORDERED_FORMS = {
    "day-first": ("%d %m %Y", "%d %m %y"),
    "month-first": ("%m %d %Y", "%m %d %y"),
    "year-first": ("%y %m %d",),
}


class Stamp(NamedTuple):
    """A cell taken apart. `date` is as written, and empty for a time of day alone."""

    date: str
    microseconds: int  # from the date's midnight; in UTC, if there is a zone
    zoned: bool


@lru_cache(maxsize=1 << 16)
def _days(date: str) -> dict[str, int]:
    """The day's number in each order that makes it a date."""
    words = " ".join(re.findall(r"[^\W_]+", date))
    found = {}
    for order, forms in _ORDERED_FORMS.items():
        for form in (*_PLAIN_FORMS, *forms):
            with suppress(ValueError):
                found[order] = datetime.strptime(words, form).toordinal()
                break
    return found


def _clock_microseconds(match: re.Match[str]) -> int:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    minutes = 60 * hour + int(match["minute"])
    if (zone := match["zone"]) and zone[0] in "+-":
        digits = zone[1:].replace(":", "")
        ahead = 60 * int(digits[:2]) + int(digits[2:] or 0)
        minutes -= ahead if zone[0] == "+" else -ahead
    fraction = int((match["fraction"] or "")[:6].ljust(6, "0"))
    return (60 * minutes + int(match["second"] or 0)) * SECOND_US + fraction


def _other_iso_stamp(text: str) -> Stamp | None:
    """ISO 8601's rarer forms, such as 20240131T080000. A bare 20240131 is a number."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    since_midnight = moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)
    since_midnight -= moment.utcoffset() or timedelta()
    microseconds = since_midnight // timedelta(microseconds=1)
    return Stamp(moment.date().isoformat(), microseconds, moment.tzinfo is not None)


def stamp_of(cell: str) -> Stamp | None:
    """A date, a time of day, or both. A lone 08:15 is none: it could be hours or minutes."""
    text = cell.strip()
    match = _STAMP.fullmatch(text)
    if not text or match is None:
        return None if is_number(text) else _other_iso_stamp(text)
    date = match["date"] or ""
    if not (_days(date) if date else match["second"] or match["half"]):
        return None
    return Stamp(date, _clock_microseconds(match) if match["hour"] else 0, bool(match["zone"]))


def stamp_within(text: str) -> str | None:
    """The first date with a time of day in a line of prose."""
    match = _DATE_AND_CLOCK.search(text)
    return match[0].strip() if match and stamp_of(match[0]) else None


def resembles_stamp(cell: str) -> bool:
    """Whether people would take it for a date or a time, though we may not be able to read it."""
    return bool(stamp_of(cell) or _ANY_DATE_OR_CLOCK.match(cell.strip()))


def day_numbers(dates: Sequence[str], *, relative: bool = False) -> Ints:
    """Each date's ordinal; or if `relative`, the days since the first date.

    Raises CellError, with the index of a date, if the dates do not settle their own order and the
    user has not. Counted from the first, one day's dates come out alike in any order.
    """
    stated = conventions().dates
    orders = [stated] if stated else list(DATE_ORDERS)
    for i, date in enumerate(dates):
        possible = [order for order in orders if order in _days(date)]
        if not possible:
            source = "--dates says" if stated else "the dates above it are"
            raise CellError(i, f"{date!r} is not {orders[0]}, as {source}; use one order")
        orders = possible
    if "day-first" in orders and all("." in date for date in dates):
        orders = ["day-first"]  # as is everywhere the custom with dots
    days = np.array([[_days(date)[order] for date in dates] for order in orders], dtype=np.int64)
    if relative:
        days -= days[:, :1]
    doubtful = np.flatnonzero((days != days[0]).any(axis=0))
    if len(doubtful):
        options = " or ".join(f"--dates {order}" for order in orders)
        raise CellError(
            int(doubtful[0]),
            f"nothing in the file says which part of {dates[doubtful[0]]!r} is the day; "
            f"give {options}",
        )
    return np.asarray(days[0])


class Stamps:
    """Gathers a column of stamps chunk by chunk. A CellError's index counts from its first cell."""

    def __init__(self) -> None:
        self._first: Stamp | None = None
        self._first_index: dict[str, int] = {}  # of each date
        self._date_indices: list[Ints] = []
        self._microseconds: list[Ints] = []
        self._count = 0

    def _checked(self, index: int, cell: str) -> Stamp:
        stamp = stamp_of(cell)
        first = self._first = self._first or stamp
        if not (stamp and first) or (not stamp.date, stamp.zoned) != (not first.date, first.zoned):
            like = "the first row's" if first else "2024-01-31 08:00:00"
            raise CellError(index, f"{cell[:40]!r} should be a date or time like {like}")
        return stamp

    def add(self, cells: Sequence[str]) -> None:
        stamps = [self._checked(i, cell) for i, cell in enumerate(cells, self._count)]
        indices = [
            self._first_index.setdefault(s.date, i) for i, s in enumerate(stamps, self._count)
        ]
        self._date_indices.append(np.array(indices))
        self._microseconds.append(np.array([stamp.microseconds for stamp in stamps]))
        self._count += len(cells)

    def days(self, *, relative: bool = False) -> Ints:
        """Each cell's day, as `day_numbers` counts them."""
        firsts = list(self._first_index.values())
        try:
            days = day_numbers(list(self._first_index), relative=relative)
        except CellError as error:
            raise CellError(firsts[error.index], str(error)) from None
        return days[np.searchsorted(firsts, np.concatenate(self._date_indices))]

    def seconds(self) -> Floats:
        """Since the first cell. Times of day alone pass midnight where they drop by half a day."""
        microseconds = np.concatenate(self._microseconds)
        if "" in self._first_index:
            drops = np.diff(microseconds, prepend=microseconds[0]) < -DAY_US // 2
            days = np.cumsum(drops, dtype=np.int64)
        else:
            days = self.days(relative=True)
        return np.asarray((days * DAY_US + microseconds - microseconds[0]) / SECOND_US)


def seconds_of(cells: Sequence[str]) -> Floats:
    """Stamps as seconds since the first. Raises CellError."""
    stamps = Stamps()
    stamps.add(cells)
    return stamps.seconds()
