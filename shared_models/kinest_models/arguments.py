"""Checks what a model file passes in, and spreads vectors and matrices into single numbers."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any

import sympy as sp

from kinest_models.errors import ModelError
from kinest_models.quantities import Range
from kinest_models.symbolic import Expr, Vector

Shape = int | tuple[int, ...] | None
Names = str | Sequence[str]
# Users may give lists, tuples, or arrays of NumPy or SymPy, so these two only say what is meant.
Numbers = Any  # a number, a vector or a matrix
Ranges = Any  # None, one (low, high) for all elements, or one for each

MOST_TABLE_POINTS = 4096
# A pivot of a covariance matrix that is this small beside its variance is rounding.
_ROUNDING = 1e-12


def number(value: Any, what: str) -> float:
    try:
        found = float(value)
    except (TypeError, ValueError):
        found = math.nan
    if not math.isfinite(found):
        raise ModelError(f"{what} should be a finite number, not {value!r}")
    return found


def expression(value: Any, what: str) -> Expr:
    try:
        found = sp.sympify(value, strict=True)
    except sp.SympifyError:
        found = None
    if not isinstance(found, sp.Expr) or found.is_Matrix:
        raise ModelError(f"{what} should be a number or a SymPy expression, not {value!r}")
    return found


def check_name(name: str) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)):
        raise ModelError(
            f"{name!r} cannot be a name in C: use a letter, then up to 39 letters, digits and _"
        )


def is_array(value: Any) -> bool:
    """A list, a tuple, or a matrix of SymPy or NumPy."""
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))


def matrix(value: Any, what: str) -> Vector:
    """A flat sequence becomes a column."""
    if isinstance(value, sp.MatrixExpr):
        value = value.as_explicit()
    rows = value.tolist() if hasattr(value, "tolist") else value
    rows = [list(row) if is_array(row) else [row] for row in rows]
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ModelError(f"{what} should have rows of one length")
    return sp.Matrix([[expression(item, what) for item in row] for row in rows])


def shape_of(value: Any, what: str) -> Shape:
    if not is_array(value):
        return None
    rows, columns = matrix(value, what).shape
    return int(rows) if columns == 1 else (int(rows), int(columns))


def spread(value: Any, count: int, what: str) -> list[Expr]:
    """One expression for each of `count` elements, from one for all or one each."""
    if not is_array(value):
        return [expression(value, what)] * count
    items = list(matrix(value, what))
    if len(items) != count:
        raise ModelError(f"{what} should have {count} values, not {len(items)}")
    return items


def element_names(name: Names, shape: Shape) -> list[str]:
    """Up to three elements end in _x, _y and _z, more in _0 and so on, a matrix's in _0_0."""
    sizes = () if shape is None else tuple(shape) if is_array(shape) else (shape,)  # type: ignore[arg-type]
    if len(sizes) > 2 or not all(isinstance(size, int) and size > 0 for size in sizes):
        raise ModelError(f"the shape of {name} should be a length or (rows, columns), not {shape}")
    lengths = [size for size in sizes if isinstance(size, int)]
    if isinstance(name, list | tuple):
        if not name or (lengths and len(name) != math.prod(lengths)):
            raise ModelError(f"{name} should have one name for each element")
        return list(name)
    check_name(name)  # type: ignore[arg-type]
    lengths = [length for length in lengths if length > 1]
    if len(lengths) == 1 and lengths[0] <= 3:
        return [f"{name}_{axis}" for axis in "xyz"[: lengths[0]]]
    return ["_".join(map(str, (name, *place))) for place in product(*map(range, lengths))]


def shaped(symbols: list[Expr], name: Names, shape: Shape) -> Expr:
    """The symbols as they were asked for: one, a column or a matrix."""
    if shape is None and isinstance(name, str):
        return symbols[0]
    rows = shape[0] if isinstance(shape, list | tuple) else len(symbols)
    return sp.Matrix(rows, len(symbols) // rows, symbols)


def flags(given: Any, count: int) -> list[bool]:
    """Those given, or `count` copies of a single one."""
    return list(given) if is_array(given) else [given] * count


def ranges(given: Ranges, names: list[str]) -> list[Range | None]:
    """One range for each name, from one for all or one each."""
    if given is None:
        return [None] * len(names)
    what = f"the range of {names[0]}"
    ends = [number(end, what) for end in sp.flatten([given])]
    pairs = list(zip(ends[::2], ends[1::2], strict=False))
    if len(ends) not in (2, 2 * len(names)) or not all(low < high for low, high in pairs):
        raise ModelError(f"{what} should be (low, high), not {given!r}")
    return list(pairs * (len(names) // len(pairs)))


def axis(values: Sequence[float], name: str, which: str) -> tuple[float, ...]:
    points = tuple(number(value, f"each point of {name}") for value in values)
    if any(a >= b for a, b in pairwise(points)):
        raise ModelError(f"the {which} of {name} should rise from each point to the next")
    return points


def covariance(value: Any, count: int, what: str) -> Vector:
    """A full matrix, from one variance for all, one each, or the matrix itself."""
    if not is_array(value) or matrix(value, what).shape != (count, count):
        return sp.diag(*spread(value, count, what))
    full = matrix(value, what)
    for i, j in product(range(count), repeat=2):
        if i < j and full[i, j] != full[j, i]:
            gap = sp.expand(full[i, j] - full[j, i])
            size = max(map(abs, sp.expand(full[i, j]).as_coefficients_dict().values()))
            if max(map(abs, gap.as_coefficients_dict().values())) > _ROUNDING * size:
                raise ModelError(f"{what} should be symmetric, and entry ({i}, {j}) is not")
    return full


def is_diagonal(square: Vector) -> bool:
    """Whether every entry off the diagonal is known to be zero."""
    return all(square[i, j].is_zero for i, j in product(range(square.rows), repeat=2) if i != j)


def independent_parts(full: Vector, what: str) -> tuple[Vector, list[Expr]]:
    """U and d of U diag(d) U': the effects of independent noises, and their variances."""
    effects = sp.eye(full.rows)
    if is_diagonal(full):
        return effects, list(full.diagonal())
    remainder = full.applyfunc(lambda item: sp.nsimplify(item, rational=True))
    variances: list[Expr] = []
    for j in reversed(range(full.rows)):
        pivot, size = _tidy(remainder[j, j], full[j, j]), full[j, j]
        column = [sp.factor(remainder[i, j]) for i in range(j)]
        correlated = any(
            c.is_number and (c**2 - _ROUNDING * size * full[i, i]).is_positive
            for i, c in enumerate(column)
        )
        if pivot.is_negative or (pivot == 0 and correlated):
            raise ModelError(f"{what} is no covariance: it gives a negative variance")
        variances.insert(0, pivot)
        if pivot == 0:
            continue
        for i in range(j):
            ratio = sp.factor(column[i] / pivot)
            divisor = sp.denom(ratio)
            effects[i, j] = ratio
            if not divisor.is_number:
                effects[i, j] = sp.Piecewise((ratio, sp.Abs(divisor) > 0), (0, True))
            for k in range(i, j):
                remainder[i, k] -= ratio * column[k]
    return effects, variances


def _tidy(pivot: Expr, variance: Expr) -> Expr:
    """A pivot as a product, which shows its sign; zero if it is only rounding."""
    pivot = sp.factor(pivot)
    if pivot == 0 or variance == 0:
        return pivot
    share = sp.cancel(pivot / sp.nsimplify(variance, rational=True))
    return sp.Integer(0) if share.is_number and abs(share) < _ROUNDING else pivot
