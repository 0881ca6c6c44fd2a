"""Line shapes of a resonance, and 1:1 binding: equations (6) and (7) of Li et al. (2020).

They take NumPy arrays or SymPy expressions alike; `exp` is the matching exponential.
"""

from collections.abc import Callable
from typing import Any

Value = Any  # a number, a NumPy array or a SymPy expression
Exp = Callable[[Value], Value]

LN_2 = 0.6931471805599453


def fano_parts(detuning: Value) -> tuple[Value, Value]:
    """The even and the odd part of a Fano line; `detuning` is in half widths.

    The even part alone is a Lorentz line. (q + d)^2 / (1 + d^2) is 1 + (q^2 - 1) even + 2 q odd.
    """
    even = 1 / (1 + detuning**2)
    return even, detuning * even


def gauss(detuning: Value, exp: Exp) -> Value:
    """With the same width at half height as the Lorentz line."""
    return exp(-LN_2 * detuning**2)


def observed_rate(ka: Value, kd: Value, concentration: Value) -> Value:
    """The rate at which 1:1 binding nears its plateau, at this concentration of analyte."""
    return ka * concentration + kd


def bound_share(rate: Value, time: Value, exp: Exp) -> Value:
    """How far a Langmuir curve has gone towards its plateau."""
    return 1 - exp(-rate * time)
