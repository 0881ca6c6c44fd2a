"""Matches the headers that people write, units included, to the columns that are wanted."""

import math
import re
import unicodedata

# A wanted column's name ends in one of these keys; a file may give any unit of the same row.
UNITS: dict[str, dict[str, float]] = {
    "m": {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254},
    "s": {
        **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
        **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
        **dict.fromkeys(("us", "usec", "micros", "microseconds"), 1e-6),
        "ns": 1e-9,
        **dict.fromkeys(("min", "mins", "minutes"), 60),
        **dict.fromkeys(("h", "hr", "hours"), 3600),
    },
    "v": {"v": 1, "volt": 1, "volts": 1, "mv": 1e-3, "uv": 1e-6},
    "g": {"g": 1, "mg": 1e-3, "m_s2": 1 / 9.80665, "m_s_2": 1 / 9.80665, "mps2": 1 / 9.80665},
    "deg": {"deg": 1, "degrees": 1, "rad": 180 / math.pi, "mrad": 0.18 / math.pi},
    "rad": {"rad": 1, "radians": 1, "mrad": 1e-3, "urad": 1e-6, "deg": math.pi / 180},
    "ohm": {"ohm": 1, "ohms": 1, "kohm": 1e3},
    "uohm": {"uohm": 1, "nohm": 1e-3, "ohm": 1e6},
    "a": {"a": 1, "amp": 1, "amps": 1, "ka": 1e3},
    # Newton metres.
    "nm": {"nm": 1, "n_m": 1, "mnm": 1e-3, "unm": 1e-6, "un_m": 1e-6, "nnm": 1e-9, "nn_m": 1e-9},
    "pct": {"pct": 1, "percent": 1, "wt": 1},
}
UNITS["um"] = {unit: 1e6 * factor for unit, factor in UNITS["m"].items()}
UNITS["nanometres"] = {unit: 1e9 * factor for unit, factor in UNITS["m"].items()}
UNITS["rad_s"] = {f"{unit}_s": factor for unit, factor in UNITS["rad"].items()}
_OTHER_UNITS = ("counts", "ru", "au", "a_u", "db", "dbm", "hz", "degc", "n", "kg", "pa", "ma")
_KNOWN_UNITS = {*_OTHER_UNITS, *(unit for forms in UNITS.values() for unit in forms)}


def normalise(header: str) -> str:
    """`X (mm)`, ` x_mm ` and `x [MM]` are all `x_mm`."""
    text = unicodedata.normalize("NFKC", header).casefold()
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{DEGREE SIGN}", "deg")
    text = text.replace("\N{GREEK SMALL LETTER OMEGA}", "ohm").replace("%", "_pct")
    return re.sub(r"[\W_]+", "_", text).strip("_") or text.strip()


def is_unit(cell: str) -> bool:
    """A unit that we know, a dash for none, or anything in brackets but a number."""
    if cell.strip() == "-":
        return True
    return (
        normalise(cell) in _KNOWN_UNITS
        or re.fullmatch(r"[\[(](?![\d.,]+[\])]).*[\])]", cell.strip()) is not None
    )


def units_of(name: str, unit: str | None = None) -> dict[str, float]:
    """The units that a wanted column may come in, with their factors; none if it has no unit."""
    stem, _, ending = normalise(name).rpartition("_")
    return UNITS.get(unit or (ending if stem else ""), {})


def unit_factor(header: str, name: str) -> float:
    """What converts a column to the unit that `name` ends in; one, if either has no known unit."""
    forms = units_of(name)
    endings = [unit for unit in forms if normalise(header).endswith(f"_{unit}")]
    return forms[max(endings, key=len)] if endings else 1.0


def spellings(name: str, unit: str | None = None) -> dict[str, float]:
    """Normalised headers that mean this column, with the factor that converts each.

    `unit` is for a name that does not end in its own, such as a coil's.
    """
    name = normalise(name)
    stem, _, ending = name.rpartition("_")
    if unit is not None:
        stem, ending = name, unit
    others = UNITS.get(ending, {}) if stem else {}
    return {name: 1.0} | {f"{stem}_{other}": factor for other, factor in others.items()}
