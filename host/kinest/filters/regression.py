"""Recursive least squares and the normalised gradient."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.c_types import CData
from kinest.filters.health import Arith, Health, check_arith
from kinest.filters.kalman import table_of
from kinest_cext import ffi, lib, pointer


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What `RLS.run` found, for n rows of m regressors.

    Attributes
    ----------
    values
        Of shape (n, m): the coefficients after each row, in the target's unit over each
        regressor's. Without `history` it is (1, m), and holds the last.
    errors
        Of shape (n,): each target less its prediction from the rows before it.
    health
        Of shape (n,): each row's `Health` flags.
    """

    values: Floats
    errors: Floats
    health: NDArray[np.uint8]


class RLS:
    """Fits target = coefficients @ regressors as the rows arrive. A row with a NaN is skipped.

    With method="rls" the result is least squares with weights forget^age, and no prior. With
    "gradient" each row moves the coefficients by `rate` of the way to fitting it.

    Parameters
    ----------
    regressors
        How many there are, from 1 to 64. Their units and scales may differ freely.
    forget
        The factor by which a row's weight falls with each later row: above 0, and at most 1.
    arith
        "fixed", which gives a board's bits, or "float".
    method
        "rls", or "gradient" for the normalised gradient.
    rate
        The gradient's step, between 0 and 2.
    bias
        Added by the gradient to the sum of a row's squared regressors, in their unit squared.

    Attributes
    ----------
    coefficients
        Of shape (regressors,): the latest estimate. One that is not yet determined is zero.

    Raises
    ------
    InputError
        An argument is out of range, or the gradient is given a forgetting factor.

    Examples
    --------
    >>> import kinest
    >>> fit = kinest.RLS(2, forget=0.99)
    >>> found = fit.run([[1, 0], [1, 1], [1, 2]], [1, 3, 5])
    >>> fit.coefficients.round(6).tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        regressors: int,
        forget: float = 1.0,
        arith: Arith = "fixed",
        *,
        method: Literal["rls", "gradient"] = "rls",
        rate: float = 0.5,
        bias: float = 0.0,
    ) -> None:
        check_arith(arith)
        for valid, message in (
            (
                1 <= regressors <= lib.KIN_MOST_REGRESSORS,
                f"1 to {lib.KIN_MOST_REGRESSORS} regressors",
            ),
            (0 < forget <= 1, "a forgetting factor above 0 and at most 1"),
            (method in ("rls", "gradient"), "the method 'rls' or 'gradient'"),
            (method == "rls" or forget == 1, "no forgetting factor with the gradient method"),
            (0 < rate < 2 and 0 <= bias < np.inf, "a rate between 0 and 2, and no negative bias"),
        ):
            if not valid:
                raise InputError(f"RLS takes {message}")
        self.method, self.forget = method, forget
        self._binding = getattr(lib, f"kin_regression_{arith}")
        self._memory = pointer(np.zeros(self._binding.size(regressors)))
        rate = rate if method == "gradient" else 0
        self._c: CData = ffi.new(
            "kin_regression *",
            {
                "regressors": regressors,
                "leak": 1 - forget,
                "rate": rate,
                "bias": bias,
                "memory": self._memory,
            },
        )
        self._binding.clear(self._c)
        self.coefficients: Floats = np.zeros(regressors)
        self._weight = 0.0
        self._overflow = False

    def run(
        self, regressors: ArrayLike, targets: ArrayLike, *, history: bool = True
    ) -> Coefficients:
        """Take in rows, after any that came before.

        Parameters
        ----------
        regressors
            Of shape (n, m), or (n,) for a single regressor. NaN is a missing value.
        targets
            Of shape (n,).
        history
            Whether to keep the coefficients after every row, or only the last.

        Returns
        -------
        Coefficients
            The coefficients, the errors of prediction and the health. From an overflow on, the
            coefficients are NaN.

        Raises
        ------
        InputError
            There are no rows, the shapes do not match, or a value is infinite.

        Examples
        --------
        >>> import kinest
        >>> kinest.RLS(1).run([1, 1, 1], [2, 4, 6]).values.round(6).tolist()
        [[2.0], [3.0], [4.0]]
        """
        n = len(self.coefficients)
        regressors, targets = table_of(regressors, n, "regressors"), table_of(targets, 1, "targets")
        count = len(targets)
        if len(regressors) != count or not count:
            raise InputError(f"there are {len(regressors)} rows of regressors for {count} targets")
        values, errors = np.empty((count if history else 1, n)), np.empty(count)
        health = np.empty(count, np.uint8)
        arrays = (pointer(values), pointer(errors), pointer(health, "uint8_t"))
        self._binding.run(
            self._c, count, pointer(regressors), pointer(targets), n * history, *arrays
        )
        self._void_from_overflow(values, health, history)
        self.coefficients = values[-1].copy()
        self._add_weight(count - int(np.count_nonzero(health & Health.REJECTED.value)))
        return Coefficients(values, errors, health)

    def _void_from_overflow(self, values: Floats, health: NDArray[np.uint8], history: bool) -> None:
        if self._overflow or np.bitwise_or.reduce(health) & Health.OVERFLOW:
            first = 0 if self._overflow else int(np.argmax(health & Health.OVERFLOW.value))
            health[first:] |= Health.OVERFLOW.value
            values[first if history else 0 :] = np.nan
            self._overflow = True

    def _add_weight(self, rows: int) -> None:
        """Keeps the sum of all the rows' weights."""
        faded = -math.expm1(rows * math.log(self.forget))
        added = rows if self.forget == 1 else faded / (1 - self.forget)
        self._weight = (1 - faded) * self._weight + added

    def step(self, regressors: ArrayLike, target: float) -> Health:
        """Take in one row.

        Parameters
        ----------
        regressors
            Of shape (m,). A NaN skips the row.
        target
            What they are to predict.

        Returns
        -------
        Health
            The row's flags. The estimate is in `coefficients`.

        Raises
        ------
        InputError
            The number of regressors is wrong, or a value is infinite.

        Examples
        --------
        >>> import kinest
        >>> kinest.RLS(2).step([1, 0], 3) == kinest.Health.UNDETERMINED
        True
        """
        return Health(int(self.run(np.reshape(regressors, (1, -1)), [target]).health[0]))

    def _read(self) -> tuple[Floats, NDArray[np.uint8]]:
        memory, conditions = np.empty(len(self._memory)), np.zeros(len(self.coefficients), np.uint8)
        if self.method == "rls":
            self._binding.read(self._c, pointer(memory), pointer(conditions, "uint8_t"))
        return memory, conditions

    @property
    def conditions(self) -> list[Health]:
        """The health of each coefficient: UNDETERMINED, IMPRECISE or nothing."""
        return [Health(flags) for flags in self._read()[1].tolist()]

    @property
    def sigmas(self) -> Floats:
        """Each coefficient's standard error, if the residuals are white. NaN if none is known."""
        n, (memory, conditions) = len(self.coefficients), self._read()
        if self.method != "rls" or self._weight <= n or Health.UNDETERMINED in conditions:
            return np.full(n, np.nan)
        packed = np.zeros((n + 1, n + 1))
        packed[np.tril_indices(n + 1)] = memory[: (n + 1) * (n + 2) // 2]
        inverse = np.linalg.inv(np.tril(packed[1:, 1:], -1) + np.eye(n))
        spread = np.sum(inverse**2 / packed.diagonal()[1:], axis=1)
        # Under forgetting, the estimate varies about half as much as the factors say.
        share = 1 / (1 + self.forget) if self.forget < 1 else 1.0
        settled = 1 - share * self._weight * (1 - self.forget)
        return np.asarray(np.sqrt(spread * memory[0] / (self._weight - n) * max(share, settled)))
