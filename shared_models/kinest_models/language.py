"""The model language: declare the quantities, then write the equations in SymPy."""

import math
from collections.abc import Sequence

import sympy as sp

from kinest_models import arguments
from kinest_models.arguments import (
    MOST_TABLE_POINTS,
    Names,
    Numbers,
    Ranges,
    Shape,
    check_name,
    spread,
)
from kinest_models.declarations import Declarations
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
)
from kinest_models.symbolic import Expr, Grid, GridLookup, Lookup, Table, Vector

__all__ = ["MOST_SUBSTEPS", "Model", "Quantity", "Range", "Setting", "Signal", "State"]

MOST_STATES = 30
MOST_SIGNALS = 64
MOST_SUBSTEPS = 16
_TURN = (-math.pi, math.pi)


class Model(Declarations):
    """A state-space model, from which kinest makes an extended Kalman filter.

    First declare its settings, inputs and states. Each declaration returns a SymPy symbol, with
    which the dynamics and the signals are then written. `Filter` runs the model, and `generate`
    writes it as C.

    A `range` is (low, high). The compiler scales states by it and proves every expression safe over
    it, and the filter flags a value that leaves it. A `unit` is a label, and is not checked.

    With a `shape`, or a list of names, a declaration returns a SymPy matrix. Its other arguments
    then hold either one value for all elements or one for each. Two or three elements are named
    `<name>_x`, `_y` and `_z`; more, `<name>_0` and so on.

    Parameters
    ----------
    name
        The prefix of the generated C: a letter, then up to 39 letters, digits and underscores.
    description
        A sentence for the generated header.

    Raises
    ------
    ModelError
        A ValueError, which every method raises too: a name is taken or is no name in C, or an
        argument has the wrong size or is out of range.

    Examples
    --------
    A cart at a steady speed, whose position is measured:

    >>> import kinest
    >>> model = kinest.Model("cart")
    >>> dt = model.time_step(1.0, range=(0, 2))
    >>> position = model.state("position", sigma=10, unit="m")
    >>> speed = model.state("speed", sigma=10, unit="m/s")
    >>> model.rate(position, speed)
    >>> model.rate(speed, 0, density=1e-4)
    >>> reading = model.signal("reading", position, variance=0.1**2)
    >>> kinest.Filter(model, arith="float").run([2.0, 4.0, 6.0]).states[-1].round(1).tolist()
    [6.0, 2.0]
    """

    def setting(
        self, name: Names, default: Numbers, *, unit: str = "", range: Ranges = None
    ) -> Expr:
        """Declare a constant that is chosen when the filter starts.

        Parameters
        ----------
        name
            Its name, or one for each element.
        default
            A number, a vector or a matrix. The setting takes its shape.
        unit
            A label.
        range
            The values that it may be given.

        Returns
        -------
        Expr
            Its symbol, or a matrix of them.

        Examples
        --------
        >>> import kinest
        >>> kinest.Model("pendulum").setting("length_m", 0.25, unit="m", range=(0.05, 2))
        length_m
        """
        settings = self._with_defaults(name, default, unit, range)
        self.settings += settings
        shape = arguments.shape_of(default, f"{name}")
        return arguments.shaped([setting.symbol for setting in settings], name, shape)

    def input(
        self, name: Names, *, unit: str = "", range: Ranges = None, shape: Shape = None
    ) -> Expr:
        """Declare a value that is given, exactly, at every step that needs it.

        Parameters
        ----------
        name
            Its name, or one for each element.
        unit
            A label.
        range
            The values that it may take.
        shape
            A length, or (rows, columns); None for a single number.

        Returns
        -------
        Expr
            Its symbol, or a matrix of them.

        Examples
        --------
        >>> import kinest
        >>> list(kinest.Model("imu").input("gyro", unit="rad/s", range=(-35, 35), shape=3))
        [gyro_x, gyro_y, gyro_z]
        """
        inputs = [Quantity(*each) for each in self._declare(name, shape, unit, range)]
        self.inputs += inputs
        return arguments.shaped([each.symbol for each in inputs], name, shape)

    def time_step(self, default: float, *, range: Range, substeps: int = 1) -> Expr:
        """Declare the input `dt`, the time since the step before. `rate` needs it.

        Parameters
        ----------
        default
            In seconds, for steps that are given no `dt`.
        range
            The shortest and the longest step, in seconds.
        substeps
            Rates are integrated in at least this many parts of a step, up to 16.

        Returns
        -------
        Expr
            The symbol `dt`.

        Examples
        --------
        >>> import kinest
        >>> kinest.Model("pendulum").time_step(0.01, range=(0, 0.05))
        dt
        """
        if not (isinstance(substeps, int) and 1 <= substeps <= MOST_SUBSTEPS):
            raise ModelError(f"substeps should be from 1 to {MOST_SUBSTEPS}, not {substeps!r}")
        (self.step,) = self._with_defaults("dt", arguments.number(default, "dt"), "s", range)
        self.substeps = substeps
        self.inputs.append(self.step)
        return self.step.symbol

    def state(
        self,
        name: Names,
        *,
        sigma: Expr,
        initial: Expr = 0,
        unit: str = "",
        range: Ranges = None,
        shape: Shape = None,
        angle: bool = False,
        bounded: bool = False,
    ) -> Expr:
        """Declare a quantity to estimate. A model may have up to 30.

        Parameters
        ----------
        name
            Its name, or one for each element.
        sigma
            The standard deviation of its prior. It may use settings.
        initial
            The mean of its prior. It may use settings.
        unit
            A label.
        range
            The values that it may take. Without one, it scales itself at run time.
        shape
            A length, or (rows, columns); by default that of `initial`.
        angle
            Whether it is in radians and wraps to stay between -pi and pi. It then takes no range.
        bounded
            Whether the filter keeps it inside its range.

        Returns
        -------
        Expr
            Its symbol, or a matrix of them.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("battery")
        >>> model.state("charge", initial=0.7, sigma=0.3, range=(0, 1), bounded=True)
        charge
        """
        if angle and (range is not None or bounded):
            raise ModelError(f"the angle {name} runs from -pi to pi; give it no range or bounds")
        if bounded and range is None:
            raise ModelError(f"the bounded state {name} needs its bounds, as range=(low, high)")
        shape = shape or arguments.shape_of(initial, f"the initial {name}")
        if angle:
            unit, range = unit or "rad", _TURN
        declared = self._declare(name, shape, unit, range)
        if len(self.states) + len(declared) > MOST_STATES:
            raise ModelError(f"a model may have at most {MOST_STATES} states")
        initials = spread(initial, len(declared), f"the initial {name}")
        sigmas = spread(sigma, len(declared), f"{name}'s sigma")
        for each, its_initial, its_sigma in zip(declared, initials, sigmas, strict=True):
            state = State(*each, its_initial, its_sigma, angle, bounded)
            if f"{state.name}_sigma".lower() in self._taken:
                raise ModelError(
                    f"the name {state.name}_sigma is needed for the sigma of the state {state.name}"
                )
            self._taken.add(f"{state.name}_sigma".lower())
            self.states.append(state)
        return arguments.shaped([s.symbol for s in self.states[-len(declared) :]], name, shape)

    def rotation(self, name: str, *, sigma: Expr, initial: Expr = (0, 0, 0)) -> Vector:
        """Declare an attitude to estimate. It counts as the states `<name>_x`, `_y` and `_z`.

        Parameters
        ----------
        name
            Its name.
        sigma
            The prior's error about the world's axes, in radians: one for all, or three.
        initial
            A rotation vector, in radians, as the three states' values are too.

        Returns
        -------
        Matrix
            The 3 x 3 matrix that turns body vectors into world vectors.

        Examples
        --------
        >>> import kinest
        >>> kinest.Model("imu").rotation("attitude", sigma=0.5).shape
        (3, 3)
        """
        self._take(name)
        for part in "wxyz":
            self._take(f"{name}_q{part}")
        first = len(self.states)
        self.state(name, sigma=sigma, initial=initial, unit="rad", shape=3)
        entries = sp.Matrix(3, 3, lambda i, j: sp.Symbol(f"{name}[{3 * i + j}]", real=True))
        self.rotations.append(Rotation(name, first, sp.ImmutableMatrix(entries)))
        return entries

    def noise(self, variance: Expr) -> Expr:
        """Declare white noise, for dynamics in which one disturbance drives several states.

        Parameters
        ----------
        variance
            A number or an expression, a vector of them, or a covariance matrix. Where the noise is
            used in a `rate`, this is its spectral density.

        Returns
        -------
        Expr
            The noise's symbol, or a vector of noises.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("cart")
        >>> position, speed = model.state(["position", "speed"], sigma=1)
        >>> push = model.noise(0.01)
        >>> model.next(position, position + speed + push / 2)
        >>> model.next(speed, speed + push)
        """
        what = "a noise's variance"
        if arguments.is_array(variance):
            given = arguments.matrix(variance, what)
            return self._noises(given, max(given.shape), what)
        return self._noise(variance)

    def next(self, state: Expr, value: Expr, *, variance: Expr = 0) -> None:
        """Give a state's discrete dynamics. A state without dynamics is constant.

        Parameters
        ----------
        state
            A state, or a vector of states.
        value
            What it is one step later.
        variance
            Of the process noise in one step. For a vector: one for all, one each, or a covariance
            matrix.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("cooling")
        >>> excess_k = model.state("excess_k", sigma=50)
        >>> model.next(excess_k, 0.99 * excess_k, variance=0.01)
        """
        if self._rotation_of(state):
            raise ModelError("a rotation moves by model.turn(rotation, vector) or by model.rate")
        self._equations(state, value, variance, continuous=False)

    def turn(self, rotation: Vector, by: Vector, *, variance: Expr = 0) -> None:
        """Give a rotation's discrete dynamics.

        Parameters
        ----------
        rotation
            What `Model.rotation` returned.
        by
            The turn in one step, as a rotation vector about the body's axes, in radians.
        variance
            Of that turn, in radians squared: one for all axes, one each, or a covariance matrix.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("imu")
        >>> attitude = model.rotation("attitude", sigma=0.5)
        >>> model.turn(attitude, model.input("increment", shape=3), variance=1e-8)
        """
        if not self._rotation_of(rotation):
            raise ModelError("only what model.rotation returns can turn; use model.next")
        self._equations(rotation, by, variance, continuous=False)

    def rate(self, state: Expr, value: Expr, *, density: Expr = 0) -> None:
        """Give a state's continuous dynamics, which are integrated over the `time_step`.

        Parameters
        ----------
        state
            A state, a vector of states or a rotation.
        value
            Its derivative, per second. For a rotation it is the angular velocity about the body's
            axes, in rad/s.
        density
            The spectral density of white noise on the derivative, in the state's unit squared per
            second.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("cooling")
        >>> dt = model.time_step(1.0, range=(0, 10))
        >>> excess_k = model.state("excess_k", sigma=50)
        >>> model.rate(excess_k, -excess_k / 100, density=0.01)
        """
        self._equations(state, value, density, continuous=True)

    def signal(
        self,
        name: Names,
        prediction: Expr,
        *,
        variance: Expr,
        unit: str = "",
        range: Ranges = None,
        gate: Expr = 0,
        angle: bool | Sequence[bool] = False,
    ) -> Expr:
        """Declare a measurement. A model may have up to 64.

        Parameters
        ----------
        name
            Its name, or one for each element.
        prediction
            What it should read, given the states. The signal takes this shape.
        variance
            Of its noise. For a vector: one for all, one each, or a covariance matrix. A variance
            that depends on the reading is given as a Python function of it.
        unit
            A label.
        range
            A reading outside this is rejected.
        gate
            A reading over this many sigmas from the prediction is rejected; 0 is no gate.
        angle
            Whether it is in radians, and whole turns make no difference.

        Returns
        -------
        Expr
            A symbol for the reading itself, or a matrix of them, to use in `start`.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("thermometer")
        >>> celsius = model.state("celsius", sigma=50)
        >>> model.signal("volts", 0.5 + celsius / 100, variance=1e-6, range=(0, 3.3), gate=6)
        volts
        """
        what = f"each term of {name}"
        shape = arguments.shape_of(prediction, what)
        declared = self._declare(name, shape, unit, range)
        count, first = len(declared), len(self.signals)
        if first + count > MOST_SIGNALS:
            raise ModelError(f"a model may have at most {MOST_SIGNALS} signals")
        reading = arguments.shaped([Quantity(*each).symbol for each in declared], name, shape)
        if callable(variance) and not isinstance(variance, sp.Basic):
            variance = variance(reading)
        noise = arguments.covariance(variance, count, f"the variance of {name}")
        if not arguments.is_diagonal(noise):
            if not noise.free_symbols:
                arguments.independent_parts(noise, f"the variance of {name}")
            self.correlations.append(Correlation(first, noise))
        angles = arguments.flags(angle, count)
        if len(angles) != count:
            raise ModelError(f"angle should have {count} values for {name}, not {len(angles)}")
        predictions, gates = spread(prediction, count, what), spread(gate, count, what)
        self.signals += [
            Signal(*each, predictions[k], noise[k, k], gates[k], bool(angles[k]))
            for k, each in enumerate(declared)
        ]
        return reading

    def constraint(self, name: Names, value: Expr, *, variance: Expr, gate: Expr = 0) -> None:
        """Declare a pseudo-measurement: at every update, an expression reads zero.

        Parameters
        ----------
        name
            Its name, or one for each element. It needs no column of readings.
        value
            The expression, or a vector of them.
        variance
            How far from zero it may be, squared.
        gate
            It is skipped when it is over this many sigmas off; 0 is no gate.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("car")
        >>> forwards, sideways = model.state(["forwards", "sideways"], sigma=10, unit="m/s")
        >>> model.constraint("no_slip", sideways, variance=0.1**2)
        """
        what = f"each term of {name}"
        declared = self._declare(name, arguments.shape_of(value, what), "", None)
        if len(self.constraints) + len(declared) > MOST_SIGNALS:
            raise ModelError(f"a model may have at most {MOST_SIGNALS} constraints")
        values, variances, gates = (spread(v, len(declared), what) for v in (value, variance, gate))
        for k, each in enumerate(declared):
            self.constraints.append(Signal(*each, values[k], variances[k], gates[k], angle=False))

    def start(self, state: Expr, value: Expr) -> None:
        """Start a state from readings, in the first step that has all those that it uses.

        Until then the filter is `undetermined`. Of several starts for one state, the first whose
        readings arrive is used.

        Parameters
        ----------
        state
            A state, a vector of states or a rotation.
        value
            An expression in what `signal` returned. For a rotation it is a 3 x 3 matrix.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("thermometer")
        >>> celsius = model.state("celsius", sigma=5)
        >>> volts = model.signal("volts", 0.5 + celsius / 100, variance=1e-6)
        >>> model.start(celsius, 100 * (volts - 0.5))
        """
        if rotation := self._rotation_of(state):
            entries = spread(value, 9, f"the start of {rotation.name}")
            self.starts.append(Start(rotation.first, tuple(entries)))
            return
        indices = self._states_of(state, "a start")
        values = spread(value, len(indices), f"the start of {self.states[indices[0]].name}")
        self.starts += [Start(i, (each,)) for i, each in zip(indices, values, strict=True)]

    def table(self, name: str, x: Sequence[float], y: Sequence[float], at: Expr) -> Expr:
        """Interpolate linearly in a table of up to 4,096 points.

        Parameters
        ----------
        name
            The table's name in the C.
        x
            Rising. It must cover the range of `at`.
        y
            One value for each x.
        at
            The expression to look up.

        Returns
        -------
        Expr
            The interpolated value.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("battery")
        >>> charge = model.state("charge", initial=0.7, sigma=0.3, range=(0, 1), bounded=True)
        >>> open_circuit_v = model.table("ocv", [0, 0.2, 1], [3.0, 3.6, 4.2], at=charge)
        """
        check_name(name)
        xs = arguments.axis(x, name, "x")
        ys = tuple(arguments.number(value, f"each point of {name}") for value in y)
        if len(xs) != len(ys) or not 2 <= len(xs) <= MOST_TABLE_POINTS:
            raise ModelError(f"{name} needs as many x as y, from 2 to {MOST_TABLE_POINTS} of each")
        return Lookup(Table(name, xs, ys), arguments.expression(at, f"the argument of {name}"))

    def table2d(
        self, name: str, x: Sequence[float], y: Sequence[float], values: Numbers, at: Sequence[Expr]
    ) -> Expr:
        """Interpolate bilinearly in a table of up to 4,096 values.

        Parameters
        ----------
        name
            The table's name in the C.
        x
            Rising. It must cover the range of the first argument.
        y
            Likewise, for the second.
        values
            Of shape (len(x), len(y)).
        at
            The two expressions to look up.

        Returns
        -------
        Expr
            The interpolated value.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("battery")
        >>> charge = model.state("charge", sigma=0.3, range=(0, 1), bounded=True)
        >>> celsius = model.input("celsius", range=(0, 40))
        >>> volts = model.table2d("ocv", [0, 1], [0, 40], [[2.9, 3], [4.1, 4.2]], (charge, celsius))
        """
        check_name(name)
        xs, ys = arguments.axis(x, name, "x"), arguments.axis(y, name, "y")
        entries = arguments.matrix(values, name) if arguments.is_array(values) else sp.zeros(1)
        if entries.shape != (len(xs), len(ys)) or min(entries.shape) < 2:
            raise ModelError(f"{name} needs a row for each x and a column for each y, 2 or more")
        if len(entries) > MOST_TABLE_POINTS:
            raise ModelError(f"{name} may have at most {MOST_TABLE_POINTS} values")
        if not arguments.is_array(at):
            raise ModelError(f"{name} needs two arguments, as at=(x, y)")
        flat = tuple(arguments.number(entry, f"each value of {name}") for entry in entries)
        return GridLookup(Grid(name, xs, ys, flat), *spread(at, 2, f"the arguments of {name}"))
