"""What a model declares, one number at a time."""

from dataclasses import dataclass

import sympy as sp

from kinest_models.symbolic import Expr, Vector

Range = tuple[float, float]


@dataclass(frozen=True)
class Quantity:
    """A state, input, setting or signal. Without a range it may take any value."""

    name: str
    unit: str
    range: Range | None

    @property
    def symbol(self) -> Expr:
        return sp.Symbol(self.name, real=True)


@dataclass(frozen=True)
class Setting(Quantity):
    default: float


@dataclass(frozen=True)
class State(Quantity):
    initial: Expr
    sigma: Expr
    angle: bool = False  # it wraps, to stay between -pi and pi
    bounded: bool = False  # it is kept inside its range


@dataclass(frozen=True)
class Signal(Quantity):
    prediction: Expr
    variance: Expr
    gate: Expr
    angle: bool


@dataclass(frozen=True)
class Rotation:
    """Three states in a row. Their values are a rotation vector, and their errors small turns."""

    name: str
    first: int  # of its states
    matrix: Vector  # nine symbols

    @property
    def states(self) -> range:
        return range(self.first, self.first + 3)


@dataclass(frozen=True)
class Correlation:
    """Signals in a row whose noise is correlated."""

    first: int  # of its signals
    covariance: Vector

    @property
    def signals(self) -> range:
        return range(self.first, self.first + self.covariance.rows)


@dataclass(frozen=True)
class Start:
    """Where a state starts, from readings: one value, or a rotation's matrix row by row."""

    state: int
    values: tuple[Expr, ...]


@dataclass(frozen=True)
class Steady:
    """What a steady-state filter has in place of a covariance. Readings are taken in one by one."""

    gains: tuple[tuple[float, ...], ...]  # of each reading, on each state
    spreads: tuple[float, ...]  # the variance of each reading's residual
    time_constant: float  # of its slowest error, in steps
