"""The error bounds in docs/fixed-point.md, against libm in float64."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinest_cext import lib, pointer

pytestmark = pytest.mark.native

SEEDED = settings(derandomize=True, max_examples=400, deadline=None, database=None)
MANTISSAS = st.integers(2**29, 2**30 - 1) | st.sampled_from([2**29, 2**29 + 1, 2**30 - 1])


def numbers(lowest, highest, signed=True):
    """Values that a kin_fixed holds exactly, between two powers of two."""
    signs = st.sampled_from([-1, 1] if signed else [1])
    exponents = st.integers(lowest - 29, highest - 30)
    return st.builds(lambda s, m, e: math.ldexp(s * m, e), signs, MANTISSAS, exponents)


def fixed(name, a, b=0.0):
    a, b = (np.array(v, dtype=float, ndmin=1) for v in np.broadcast_arrays(a, b))
    out = np.empty_like(a)
    assert lib.kin_fixed_maths(name.encode(), len(a), pointer(a), pointer(b), pointer(out))
    return out


def relative(x, y):
    return np.abs(y)


def absolute_beyond_one(x, y):
    """Relative for a small angle; otherwise against the angle, whose own rounding is as large."""
    return np.maximum(np.abs(x), np.abs(y))


# name: (libm, powers of two that the argument spans, signed, what the error is against, bits)
UNARY = {
    "recip": (np.reciprocal, (-400, 400), True, relative, 28),
    "sqrt": (np.sqrt, (-400, 400), False, relative, 27),
    "rsqrt": (lambda x: x**-0.5, (-400, 400), False, relative, 27),
    "sin": (np.sin, (-60, 15), True, absolute_beyond_one, 27),
    "cos": (np.cos, (-60, 15), True, absolute_beyond_one, 27),
    "exp": (np.exp, (-60, 8), True, lambda x, y: y * np.maximum(np.abs(x), 1), 27),
    "log": (np.log, (-400, 400), False, relative, 26),
}


@pytest.mark.parametrize("name", UNARY)
def test_function_keeps_its_bound_on_a_million_arguments(name):
    exact, (lowest, highest), signed, scale, bits = UNARY[name]
    rng = np.random.default_rng(0)
    exponents = np.r_[rng.integers(lowest, highest, 500_000), rng.integers(-2, 3, 500_000)]
    x = np.ldexp(rng.integers(2**29, 2**30, 10**6).astype(float), exponents - 29)
    x *= rng.choice([-1, 1], len(x)) if signed else 1
    assert np.max(np.abs(fixed(name, x) - exact(x)) / scale(x, exact(x))) < 2.0**-bits


@pytest.mark.parametrize("name", UNARY)
@SEEDED
@given(data=st.data())
def test_function_keeps_its_bound_at_the_edges(name, data):
    exact, span, signed, scale, bits = UNARY[name]
    x = data.draw(numbers(*span, signed))
    assert abs(fixed(name, x)[0] - exact(x)) <= 2.0**-bits * scale(x, exact(x))


@SEEDED
@given(numbers(-40, 40) | st.just(0.0), numbers(-40, 40) | st.just(0.0))
def test_operations_on_two_numbers(a, b):
    assert abs(fixed("add", a, b)[0] - (a + b)) <= 2**-28 * max(abs(a), abs(b))
    assert fixed("add", a, -a)[0] == 0
    assert abs(fixed("mul", a, b)[0] - a * b) <= 2**-28 * abs(a * b)
    assert fixed("max", a, b)[0] == max(a, b)
    assert abs(fixed("atan2", a, b)[0] - math.atan2(a, b)) <= 2**-26 * abs(math.atan2(a, b))


def test_arctangent_keeps_its_bound_all_around_the_circle():
    y, x = np.random.default_rng(1).integers(-(2**29), 2**29, (2, 10**6)).astype(float)
    assert np.max(np.abs(fixed("atan2", y, x) / np.arctan2(y, x) - 1)) < 2**-26


@SEEDED
@given(numbers(-10, 12))
def test_wrapping_removes_whole_turns_only(x):
    wrapped = fixed("wrap", x)[0]
    assert abs(wrapped) <= math.pi + 2**-26 * abs(x)
    assert abs(math.remainder(wrapped - x, math.tau)) <= 2**-27 * abs(x)


@pytest.mark.parametrize(("name", "x"), [("recip", 0), ("log", -1), ("sin", 1e6), ("exp", 1e9)])
def test_what_cannot_be_computed_is_too_large_to_be_stored(name, x):
    assert np.isinf(fixed(name, x)[0])
