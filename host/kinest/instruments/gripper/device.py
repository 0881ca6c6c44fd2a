"""The gripper's constants, and a record of its motion."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import cache

import numpy as np
import sympy as sp
from scipy.interpolate import CubicSpline

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import sampled, usual_step
from kinest_models import fourbar
from kinest_models.symbolic import unnamed

LEAST_ROWS, LARGEST_RAD = 100, 0.7
LONGEST_BRIDGE = 2.5  # steps
# The columns of an even record.
ANGLES, TORQUES, RATES = slice(0, 2), slice(2, 4), slice(4, 6)


@dataclass(frozen=True)
class Device:
    """A gripper's constants. The two jaws are alike, and the defaults are the thesis's.

    Parameters
    ----------
    hinges_m
        The distance between the two hinges.
    jaw_m
        A jaw's length, from its hinge to its tip.
    gap_m
        Between the tips at rest, which is the sample's own length.
    inertia
        Of a jaw about its hinge, in kg m^2.
    hinge_stiffness
        In N m/rad.
    hinge_damping
        In N m s/rad.

    Raises
    ------
    InputError
        A constant is not positive, or the jaws are too short to reach the gap.

    Examples
    --------
    >>> from kinest.instruments import gripper
    >>> round(gripper.Device(hinge_stiffness=5e-8).ring_rad_s)
    2000
    """

    hinges_m: float = fourbar.DEVICE["hinges_m"]
    jaw_m: float = fourbar.DEVICE["jaw_m"]
    gap_m: float = fourbar.DEVICE["gap_m"]
    inertia: float = fourbar.DEVICE["inertia"]
    hinge_stiffness: float = fourbar.DEVICE["hinge_stiffness"]
    hinge_damping: float = fourbar.DEVICE["hinge_damping"]

    def __post_init__(self) -> None:
        if not all(0 < value < np.inf for value in astuple(self)) or abs(self.cosine) > 0.99:
            raise InputError(
                "the gripper's constants should be positive, and its jaws reach the gap"
            )

    @property
    def cosine(self) -> float:
        """Of the left jaw's angle at rest."""
        return float(fourbar.rest_cosine(self.hinges_m, self.jaw_m, self.gap_m))

    @property
    def ring_rad_s(self) -> float:
        """The natural frequency of a free jaw."""
        return float(np.sqrt(self.hinge_stiffness / self.inertia))

    def torques(
        self, state: Sequence[float], drives: Sequence[float], k: float, r: float
    ) -> Floats:
        """What accelerates the jaws: the drives, less the hinges' and the sample's torques.

        Parameters
        ----------
        state
            Both angles from rest, in rad, and then both rates, in rad/s.
        drives
            The torque that is applied to each jaw, in N m.
        k
            The sample's stiffness, in N/m.
        r
            Its damping, in N s/m.

        Returns
        -------
        numpy.ndarray
            Of shape (2,), in N m.

        Examples
        --------
        >>> from kinest.instruments import gripper
        >>> gripper.Device().torques([0, 0, 0, 0], [1e-9, -2e-9], k=0.05, r=2e-5).tolist()
        [1e-09, -2e-09]
        """
        own = self.hinge_stiffness, self.hinge_damping, self.jaw_m, self.gap_m, self.cosine
        return np.array(_torques()(*state, *drives, k, r, *own))


@cache
def _torques() -> Callable[..., list[float]]:
    angles, rates, drives = (sp.symbols(f"{name}2 {name}4") for name in ("theta", "omega", "tau"))
    sample, hinge, shape = map(sp.symbols, ("k r", "k_hinge r_hinge", "jaw gap cosine"))
    found = fourbar.torques(fourbar.linkage(*angles, *shape), angles, rates, drives, sample, hinge)
    arguments = [*angles, *rates, *drives, *sample, *hinge, *shape]
    function: Callable[..., list[float]] = sp.lambdify(
        arguments, list(map(unnamed, found)), "math", cse=True
    )
    return function


@dataclass(frozen=True, eq=False)
class Motion:
    """A record of the jaws. Every array has the shape (n,), and NaN is a missing value.

    Nothing is checked until `estimate` reads the record.

    Parameters
    ----------
    time_s
        Rising, and not necessarily evenly.
    theta2_rad, theta4_rad
        The left and the right jaw's angle, counted from rest.
    tau2_nm, tau4_nm
        The torque that is applied to each, in N m.
    omega2_rad_s, omega4_rad_s
        Their rates, if these are measured.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import gripper
    >>> still = gripper.Motion(np.arange(200) / 5e4, *np.zeros((4, 200)))
    >>> gripper.estimate(still).k is None
    True
    """

    time_s: Floats
    theta2_rad: Floats
    theta4_rad: Floats
    tau2_nm: Floats
    tau4_nm: Floats
    omega2_rad_s: Floats | None = None
    omega4_rad_s: Floats | None = None


def _last_digit_s(time_s: Floats) -> float:
    """To which the times were rounded when they were saved, or zero. They are off by up to half."""
    for digit in 10.0 ** -np.arange(3, 13):
        if np.allclose(np.round(time_s / digit) * digit, time_s, 0, digit / 1e3):
            return float(digit)
    return 0.0


def _resampled(time_s: Floats, values: Floats, even_s: Floats) -> Floats:
    """By a spline, which bridges no gap of over LONGEST_BRIDGE steps."""
    known = ~np.isnan(values)
    times = time_s[known]
    spans = np.diff(times)[np.searchsorted(times, even_s).clip(1, len(times) - 1) - 1]
    found = CubicSpline(times, values[known], extrapolate=False)(even_s)
    return np.where(spans > LONGEST_BRIDGE * (even_s[1] - even_s[0]), np.nan, found)


def evenly(motion: Motion) -> tuple[Floats, Floats, bool]:
    """Even times; the angles, torques and rates at them; and whether that took interpolation."""
    given = {name: values for name, values in vars(motion).items() if values is not None}
    time_s, *columns = sampled(given.pop("time_s"), LEAST_ROWS, **given)
    if np.nanmax(np.abs(columns[:2])) > LARGEST_RAD:
        raise InputError(f"an angle is over {LARGEST_RAD} rad; give radians, counted from rest")
    places = np.append(0, np.cumsum(np.maximum(np.round(np.diff(time_s) / usual_step(time_s)), 1)))
    if places[-1] > 5 * len(time_s):
        raise InputError("most of the record is gaps; cut it into its parts")
    line = np.polynomial.Polynomial.fit(places, time_s, 1)
    even = line(np.arange(places[-1] + 1))
    digit = _last_digit_s(time_s)
    uneven = np.abs(line(places) - time_s).max() > max(0.6 * digit, 1e-3 * (even[1] - even[0]))
    table = np.full((len(even), 6), np.nan)
    for name, column in zip(given, columns, strict=True):
        i = list(vars(motion)).index(name) - 1
        if uneven:
            table[:, i] = _resampled(time_s, column, even)
        else:
            table[places.astype(int), i] = column
    return even, table, bool(uneven)
