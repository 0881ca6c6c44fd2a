"""Concentrations as people write them: 25 nM, 1,5 µM or 5 ug/ml."""

import re

_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0}
_STATED = re.compile(
    r"(?<![^\s_=:(])(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)[\s_]*([fpnumFPNU]?)(M|g/m[lL])(?![A-Za-z0-9])"
)


def stated_concentration(text: str, molar_mass: float | None = None) -> float | None:
    """In mol/l. A mass concentration needs the molar mass in g/mol; a bare number says nothing."""
    found = _STATED.findall(re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", text))
    if not found:
        return None
    number, prefix, unit = found[-1]
    value = float(number.replace(",", ".")) * _PREFIXES[prefix.lower()]
    if unit == "M":
        return value
    return 1e3 * value / molar_mass if molar_mass else None
