"""What a model has declared so far, and the bookkeeping that its declarations share."""

import sympy as sp

from kinest_models import arguments
from kinest_models.arguments import (
    Names,
    Numbers,
    Ranges,
    Shape,
    check_name,
    spread,
)
from kinest_models.errors import ModelError
from kinest_models.quantities import (
    Correlation,
    Quantity,
    Range,
    Rotation,
    Setting,
    Signal,
    Start,
    State,
    Steady,
)
from kinest_models.symbolic import Expr, Vector

# Columns that `kinest filter` writes itself, and headers that a model's own would hide.
_RESERVED = {"time_s", "health"}
_RESERVED_MODELS = {"math", "float", "stdint", "stdbool", "stddef", "num", "ud", "ekf", "kin"}
_DT = sp.Symbol("dt", real=True)


class Declarations:
    """The contents of a Model, which is what the compiler reads. Model adds the ways to declare."""

    def __init__(self, name: str, description: str = "") -> None:
        check_name(name)
        if name.lower() in _RESERVED_MODELS or name.lower().startswith("kin_"):
            raise ModelError(f"a model named {name!r} would clash with C's or kinest's own names")
        self.name, self.description = name, description
        self.states: list[State] = []
        self.inputs: list[Quantity] = []
        self.settings: list[Setting] = []
        self.signals: list[Signal] = []
        self.constraints: list[Signal] = []  # signals whose reading is always zero
        self.rotations: list[Rotation] = []
        self.correlations: list[Correlation] = []
        self.starts: list[Start] = []
        self.noises: dict[Expr, Expr] = {}
        # By state: its next value or its rate. For a rotation's states: the turn or its rate.
        self.equations: dict[Expr, Expr] = {}
        self.rates: set[Expr] = set()  # the states whose equation is a rate
        self.wobbles: dict[Expr, Expr] = {}  # noise that is added to a rotation's error each step
        self.step: Setting | None = None
        self.substeps = 1
        self.steady: Steady | None = None  # only in what compiler/steady.py makes of a model
        self._taken = set(_RESERVED)

    @property
    def continuous(self) -> bool:
        """Whether any state's dynamics are given as a rate."""
        return bool(self.rates)

    def _take(self, name: str) -> None:
        """Reserves a name. Case makes no difference, since the C has names in upper case too."""
        check_name(name)
        if name.lower() in self._taken:
            raise ModelError(f"the name {name!r} is taken; choose another")
        self._taken.add(name.lower())

    def _declare(
        self, name: Names, shape: Shape, unit: str, range: Ranges
    ) -> list[tuple[str, str, Range | None]]:
        """Reserves the name of each element, and gives each one's name, unit and range."""
        names = arguments.element_names(name, shape)
        for each in names:
            self._take(each)
        spans = arguments.ranges(range, names)
        return [(each, str(unit), span) for each, span in zip(names, spans, strict=True)]

    def _with_defaults(
        self, name: Names, default: Numbers, unit: str, range: Ranges
    ) -> list[Setting]:
        declared = self._declare(name, arguments.shape_of(default, f"{name}"), unit, range)
        values = [default] * len(declared)
        if arguments.is_array(default):
            values = spread(default, len(declared), f"{name}")
        settings = [
            Setting(*each, arguments.number(value, each[0]))
            for each, value in zip(declared, values, strict=True)
        ]
        for s in settings:
            if s.range and not s.range[0] <= s.default <= s.range[1]:
                raise ModelError(
                    f"the default of {s.name}, {s.default:g}, is outside its range {s.range}"
                )
        return settings

    def _noise(self, variance: Expr) -> Expr:
        symbol = sp.Symbol(f"noise #{len(self.noises) + 1}", real=True)
        self.noises[symbol] = arguments.expression(variance, "a noise's variance")
        return symbol

    def _noises(self, variance: Expr, count: int, what: str) -> Vector:
        """A vector of `count` noises with this variance, made from independent ones."""
        full = arguments.covariance(variance, count, what)
        effects, variances = arguments.independent_parts(full, what)
        return effects * sp.Matrix([0 if v.is_zero else self._noise(v) for v in variances])

    def _rotation_of(self, state: Expr) -> Rotation | None:
        if not isinstance(state, sp.MatrixBase):
            return None
        return next((r for r in self.rotations if r.matrix == state), None)

    def _states_of(self, state: Expr, use: str) -> list[int]:
        symbols = [s.symbol for s in self.states]
        items = list(arguments.matrix(state, "a state")) if arguments.is_array(state) else [state]
        for item in items:
            if item not in symbols:
                raise ModelError(f"`{item}` is not a state, so it cannot have {use}")
        return [symbols.index(item) for item in items]

    def _equations(self, state: Expr, value: Expr, variance: Expr, *, continuous: bool) -> None:
        """Records a state's dynamics with their noise: a rate if `continuous`, or else a step."""
        rotation = self._rotation_of(state)
        indices = rotation.states if rotation else self._states_of(state, "dynamics")
        symbols = [self.states[i].symbol for i in indices]
        name = rotation.name if rotation else ", ".join(map(str, symbols))
        if self.equations.keys() & symbols or len(set(symbols)) < len(symbols):
            raise ModelError(f"the dynamics of {name} are given twice")
        values = spread(value, len(symbols), f"the dynamics of {name}")
        if rotation and not arguments.is_array(variance):
            # Noise that is alike about every axis is the same in the world's axes, and cheaper.
            each = arguments.expression(variance, "a noise's variance") * (_DT if continuous else 1)
            self.wobbles |= dict(zip(symbols, self._noises(each, 3, name), strict=True))
            variance = 0
        noises = self._noises(variance, len(symbols), f"the noise on {name}")
        self.equations |= {s: v + n for s, v, n in zip(symbols, values, noises, strict=True)}
        if continuous:
            self.rates.update(symbols)
