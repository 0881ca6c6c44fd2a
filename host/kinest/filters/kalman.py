"""Runs a model's extended Kalman filter."""

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError
from kinest.filters import geometry
from kinest.filters.core import BLOCK, Estimates, FilterCore
from kinest.filters.health import Health
from kinest.filters.tables import checked_tables, first_missing_input, table_of
from kinest_cext import pointer

__all__ = ["BLOCK", "Estimates", "Filter", "table_of"]


class Filter(FilterCore):
    """A model's extended Kalman filter, running the same C as a microcontroller would.

    The filter keeps its state from one call to the next. `copy.copy` gives one that goes on
    independently. A model of your own is compiled when it is first used, which needs a C compiler.

    Parameters
    ----------
    model
        A `Model`, or the name of a built-in one such as "level" or "pot".
    settings
        Values for the model's settings by name; the rest keep their defaults. It may also hold
        `<state>` and `<state>_sigma` to start from, and `dt`, the usual time step in seconds.
    arith
        "fixed" for the integer C, which gives the same bits on every processor, or "float" for its
        float64 twin.

    Attributes
    ----------
    model
        The `Model`.
    settings
        The value of every setting, defaults included.

    Raises
    ------
    InputError
        The model cannot be compiled, or a setting is unknown or outside its range.

    Examples
    --------
    A constant level, read three times, is estimated by the mean:

    >>> import kinest
    >>> level = kinest.Filter("level", {"q": 0.0, "r": 1.0})
    >>> level.run([4.0, 6.0, 8.0]).states.round(3).tolist()
    [[4.0], [5.0], [6.0]]
    >>> level.covariance.round(3).tolist()
    [[0.333]]
    """

    @property
    def state(self) -> Floats:
        """The present estimate, of shape (states,), in the order of `model.states`."""
        return self._read()[0]

    @property
    def covariance(self) -> Floats:
        """The present estimate's covariance, of shape (states, states)."""
        return self._read()[1]

    @property
    def uses_wide(self) -> bool:
        """Whether the fixed-point filter has a use for more than 30 bits of what it is given."""
        return bool(self._c.uses_wide)

    def quaternion(self, rotation: str, states: ArrayLike | None = None) -> Floats:
        """Give one of the model's rotations as a unit quaternion.

        Parameters
        ----------
        rotation
            Its name in the model.
        states
            Rows of states, such as those from `run`. By default the present state.

        Returns
        -------
        ndarray
            w, x, y, z, of shape (4,) or (steps, 4). It turns body vectors into world vectors.

        Raises
        ------
        InputError
            The model has no such rotation.

        Examples
        --------
        >>> import kinest
        >>> model = kinest.Model("compass")
        >>> attitude = model.rotation("attitude", sigma=0.1)
        >>> north = model.signal("north", attitude[0, 1], variance=0.01)
        >>> kinest.Filter(model, arith="float").quaternion("attitude").tolist()
        [1.0, 0.0, 0.0, 0.0]
        """
        for each in self.model.rotations:
            if each.name == rotation:
                values = self.state if states is None else np.asarray(states, dtype=float)
                return geometry.quaternions(each, values)
        raise InputError(f"{self.model.name} has no rotation {rotation!r}")

    def set(self, state: str, value: float | None = None, sigma: float | None = None) -> Health:
        """Give one state a new value, a new sigma, or both.

        The state becomes independent of the others, whose covariance stays as it is.

        Parameters
        ----------
        state
            Its name.
        value
            In the state's unit; None keeps what it has.
        sigma
            Likewise.

        Returns
        -------
        Health
            The filter's flags afterwards.

        Raises
        ------
        InputError
            The state is unknown, the value is outside its range, or the sigma is negative.

        Examples
        --------
        >>> import kinest
        >>> level = kinest.Filter("level")
        >>> health = level.set("level", 7.0, sigma=0.5)
        >>> level.state.tolist(), level.covariance.tolist()
        ([7.0], [[0.25]])
        """
        index = self._index(state, sigma)
        if value is not None and np.isnan(value):
            raise InputError(f"{state} cannot be NaN")
        value = np.nan if value is None else value
        self._check_bounds(index, value)
        return Health(
            self._c.set(self._filter, index, value, np.nan if sigma is None else sigma**2)
        )

    def free(self, state: str, sigma: float) -> Health:
        """Add to one state's variance, when it may have jumped. All else stays as it is.

        Parameters
        ----------
        state
            Its name.
        sigma
            The likely size of the jump, in the state's unit.

        Returns
        -------
        Health
            The filter's flags afterwards.

        Raises
        ------
        InputError
            The state is unknown, or the sigma is negative.

        Examples
        --------
        >>> import kinest
        >>> level = kinest.Filter("level", {"level_sigma": 3})
        >>> health = level.free("level", sigma=4)
        >>> level.covariance.round(3).tolist()
        [[25.0]]
        """
        return Health(self._c.loosen(self._filter, self._index(state, sigma), sigma**2))

    def lacking(self, inputs: Floats, signals: Floats) -> tuple[int, str] | None:
        """Find the first row that lacks an input that it needs.

        An input that only a branch of a `Piecewise` needs is left for the filter to flag.

        Parameters
        ----------
        inputs
            Of shape (steps, inputs), without the time step. NaN is a missing one.
        signals
            Of shape (steps, signals).

        Returns
        -------
        tuple or None
            The row's index, and a sentence that names the input and what needs it.

        Examples
        --------
        >>> import numpy as np
        >>> import kinest
        >>> kinest.Filter("epidemic").lacking(np.array([[0.1], [np.nan]]), np.zeros((2, 1)))
        (1, 'the input variance is missing, and the signal z needs it')
        """
        return first_missing_input(self.model, inputs, signals)

    def tables(
        self, signals: ArrayLike, inputs: ArrayLike | None, dt: ArrayLike | None
    ) -> tuple[Floats, Floats]:
        """Check the arguments of `run` once, for `run_tables` and `misfit`.

        Parameters
        ----------
        signals
            As for `run`.
        inputs
            As for `run`.
        dt
            As for `run`.

        Returns
        -------
        inputs
            ndarray: Of shape (steps, inputs), with the time step among them.
        signals
            ndarray: Of shape (steps, signals).

        Raises
        ------
        InputError
            As for `run`.

        Examples
        --------
        >>> import kinest
        >>> inputs, signals = kinest.Filter("level").tables([4.0, 6.0], None, None)
        >>> inputs.shape, signals.shape
        ((2, 0), (2, 1))
        """
        if dt is None and self.model.step is not None:
            dt = self.settings["dt"]
        return checked_tables(self.model, signals, inputs, dt)

    def step(
        self, signals: ArrayLike, inputs: ArrayLike | None = None, dt: float | None = None
    ) -> Health:
        """Predict one step, then update with its readings. For many steps, `run` is faster.

        Parameters
        ----------
        signals
            One reading for each of the model's signals. NaN is a missing one.
        inputs
            One value for each of its inputs, if it has any.
        dt
            The time since the step before, in seconds; by default the setting `dt`.

        Returns
        -------
        Health
            The step's flags. The estimate is in `state` and `covariance`.

        Raises
        ------
        InputError
            As for `run`.

        Examples
        --------
        >>> import kinest
        >>> level = kinest.Filter("level")
        >>> health = level.step([4.8])
        >>> int(health), level.state.round(3).tolist()
        (0, [4.8])
        """
        input_row = None if inputs is None else np.reshape(inputs, (1, -1))
        return Health(int(self.run(np.reshape(signals, (1, -1)), input_row, dt).health[0]))

    def run(
        self,
        signals: ArrayLike,
        inputs: ArrayLike | None = None,
        dt: ArrayLike | None = None,
        progress: Progress = no_progress,
    ) -> Estimates:
        """Filter a series: for each row, predict with its inputs, then update with its signals.

        Parameters
        ----------
        signals
            Of shape (steps, signals), or (steps,) if there is one. NaN is a missing reading.
        inputs
            Of shape (steps, inputs), without the time step. NaN is allowed where nothing needs it.
        dt
            The time up to each row, in seconds: one number, or one for each. By default the setting
            `dt`.
        progress
            Called with the fraction done, from 0 to 1.

        Returns
        -------
        Estimates
            The `states`, `variances` and `health` after each row.

        Raises
        ------
        InputError
            A shape is wrong, a value is infinite, a needed input is missing, or `dt` is negative or
            is given to a model with no time step.

        Examples
        --------
        >>> import kinest
        >>> found = kinest.Filter("level", {"q": 1, "r": 1}).run([5.0, float("nan")])
        >>> found.states.round(3).tolist(), found.variances.round(3).tolist()
        ([[5.0], [5.0]], [[1.0], [2.0]])
        """
        return self.run_tables(*self.tables(signals, inputs, dt), progress)

    def run_tables(
        self, inputs: Floats, signals: Floats, progress: Progress = no_progress
    ) -> Estimates:
        """Do as `run` does, on arrays that `tables` has checked.

        Parameters
        ----------
        inputs
            From `tables`.
        signals
            From `tables`.
        progress
            Called with the fraction done, from 0 to 1.

        Returns
        -------
        Estimates
            As from `run`.

        Examples
        --------
        >>> import kinest
        >>> level = kinest.Filter("level", {"q": 0})
        >>> level.run_tables(*level.tables([4.0, 6.0], None, None)).states.round(3).tolist()
        [[4.0], [5.0]]
        """
        out = self._blank(len(signals))
        for start in range(0, len(signals), BLOCK):
            self._advance(inputs, signals, out, slice(start, start + BLOCK))
            progress(min((start + BLOCK) / len(signals), 1))
        return out

    def misfit(self, inputs: Floats, signals: Floats) -> Floats:
        """Run the filter, and sum the terms of the readings' likelihood. It needs arith="float".

        Parameters
        ----------
        inputs
            From `tables`.
        signals
            From `tables`.

        Returns
        -------
        ndarray
            The number of readings, the sum of their squared innovations in sigmas, and the sum of
            the logarithms of the innovations' variances. All are infinite after an overflow.

        Examples
        --------
        >>> import kinest
        >>> level = kinest.Filter("level", {"q": 0, "r": 1, "level_sigma": 0}, arith="float")
        >>> level.misfit(*level.tables([3.0, 4.0], None, None)).round(3).tolist()
        [2.0, 25.0, 0.0]
        """
        sums = np.zeros(3)
        health = self._c.misfit(self._filter, len(signals), *map(pointer, (inputs, signals, sums)))
        return sums + np.inf if health & Health.OVERFLOW or np.isnan(sums).any() else sums

    def smooth(
        self,
        signals: ArrayLike,
        inputs: ArrayLike | None = None,
        dt: ArrayLike | None = None,
        progress: Progress = no_progress,
    ) -> Estimates:
        """Do as `run` does, but let each estimate use later rows too (Rauch-Tung-Striebel).

        Parameters
        ----------
        signals
            As for `run`.
        inputs
            As for `run`.
        dt
            As for `run`.
        progress
            Called with the fraction done, from 0 to 1.

        Returns
        -------
        Estimates
            The smoothed `states` and `variances`, with the forward pass's `health`.

        Raises
        ------
        InputError
            As for `run`; or the filter is not arith="float", or is a steady-state one.

        Examples
        --------
        >>> import kinest
        >>> level = kinest.Filter("level", {"q": 1e-9}, arith="float")
        >>> level.smooth([4.0, 6.0, 8.0]).states.round(3).tolist()
        [[6.0], [6.0], [6.0]]
        """
        if self.model.steady is not None:
            raise InputError("a steady-state filter keeps no covariance to smooth with")
        if self.arith != "float":
            raise InputError("smoothing is done in floating point; use arith='float'")
        inputs, signals = self.tables(signals, inputs, dt)
        return self._smoothed(inputs, signals, progress)
