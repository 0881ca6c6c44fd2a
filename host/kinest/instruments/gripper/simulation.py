"""The four-bar model under any torque, and the thesis's runs."""

from collections.abc import Callable, Sequence
from math import pi, sin
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.health import Arith
from kinest.filters.kalman import Estimates, Filter
from kinest.filters.signals import sampled
from kinest.instruments.gripper.device import LARGEST_RAD, Device, Motion

Torques = Callable[[float], Sequence[float]]

CASES = {"A": (2.5e-3, 8.4e-6), "B": (2.5e-6, 8.4e-3), "C": (2.5e-5, 8.4e-11)}
# The parameter that is read; then the true k and r.
THESIS_RUNS = (("r", 0.5e-6, 1e-8), ("k", 1e-6, 0.6e-9))
MOST_ROWS = 2_000_000


def squeeze(time_s: float) -> Sequence[float]:
    """A steady grip, which shows the stiffness, and two tones on one jaw for the damping."""
    return -3e-9 + 2e-9 * sin(2 * pi * 150 * time_s) + 1e-9 * sin(2 * pi * 600 * time_s), 3e-9


def joined(time_s: Floats, tau2_nm: Floats, tau4_nm: Floats) -> Torques:
    """A table of torques, with straight lines between its rows."""
    return lambda at_s: [float(np.interp(at_s, time_s, tau)) for tau in (tau2_nm, tau4_nm)]


def even_times(start_s: float, end_s: float, rate_hz: float) -> Floats:
    """Raises InputError for too few or too many."""
    count = (end_s - start_s) * rate_hz
    if not (rate_hz > 0 and 2 <= count <= MOST_ROWS):
        raise InputError(f"the record should have from 2 to {MOST_ROWS:,} rows")
    return start_s + np.arange(round(count)) / rate_hz


def simulate(
    k: float,
    r: float,
    time_s: ArrayLike,
    torques: Torques = squeeze,
    *,
    angle_noise_rad: float = 0.0,
    device: Device | None = None,
    seed: int = 0,
) -> Motion:
    """Integrate the jaws' motion from rest.

    Parameters
    ----------
    k
        The sample's stiffness, in N/m.
    r
        Its damping, in N s/m.
    time_s
        Rising, of shape (n,).
    torques
        Gives both torques, in N m, at any time. By default, a steady grip and two tones.
    angle_noise_rad
        The sigma of the noise that is added to the angles.
    device
        The gripper's constants; by default the thesis's.
    seed
        Of the noise.

    Returns
    -------
    Motion
        At the given times, with exact torques and rates.

    Raises
    ------
    InputError
        An argument is out of range, or the jaws swing beyond their travel.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import gripper
    >>> gripper.simulate(0.05, 2e-5, np.arange(100) / 5e4).theta2_rad.shape
    (100,)
    """
    times, gripper = sampled(time_s, 2)[0], device or Device()
    if not (0 <= k < 1e6 and 0 <= r < 1e3 and angle_noise_rad >= 0 and len(times) <= MOST_ROWS):
        raise InputError(
            f"k, r and the noise cannot be negative or vast, nor the rows over {MOST_ROWS:,}"
        )

    def rates(t: float, state: Floats) -> Floats:
        if abs(state[0]) + abs(state[1]) > LARGEST_RAD:
            raise InputError("the jaws swing far beyond their travel; torques are in N m")
        return np.append(
            state[2:], gripper.torques(state.tolist(), torques(t), k, r) / gripper.inertia
        )

    finest: Any = 1e-16 * np.repeat([1, gripper.ring_rad_s], 2)
    found = solve_ivp(
        rates,
        (times[0], times[-1]),
        np.zeros(4),
        "LSODA",
        times,
        rtol=1e-12,
        atol=finest,
        max_step=float(np.diff(times).min()),
    )
    if not found.success:
        raise InputError(f"the motion could not be integrated: {found.message}")
    angles = found.y[:2] + np.random.default_rng(seed).normal(0, angle_noise_rad, (2, len(times)))
    return Motion(times, *angles, *np.array([torques(t) for t in times]).T, *found.y[2:])


def thesis_run(index: int, arith: Arith = "fixed", seed: int = 0) -> tuple[Floats, Estimates]:
    """Section 5.2.1, with its Q, R and P0. Both angles and rates are read, and one parameter."""
    (read, k, r), step_s = THESIS_RUNS[index], 2e-5
    made = simulate(k, r, np.arange(2500) * step_s, lambda t: (1e-8 * sin(2 * pi * 100 * t), 0))
    names = ("theta2_rad", "theta4_rad", "omega2_rad_s", "omega4_rad_s")
    known = np.full((len(made.time_s), 2), (k, np.nan) if read == "k" else (np.nan, r))
    signals = np.column_stack([*(getattr(made, name) for name in names), known])
    variances = np.array([2e-5, 1e-5, 1e-4, 1e-4, 1e-8, 1e-8])
    signals += np.random.default_rng(seed).normal(0, np.sqrt(variances), signals.shape)
    settings = {
        "angle_noise": variances[0] ** 0.5,
        "theta4_variance_ratio": 0.5,
        "rate_noise": 0.01,
    }
    settings |= {"known": 1e-8, "kick": 1, "q_r": 2e-10, "q_k": 1e-9, "k_sigma": 1, "r_sigma": 1}
    settings |= {f"{read}_sigma": 1e-4, "theta2_sigma": 1, "theta4_sigma": 1}
    settings |= {"omega2_sigma": 10, "omega4_sigma": 10}
    means = np.convolve(made.tau2_nm, [0.5, 0.5])[:-1]
    inputs = np.column_stack([means, np.zeros((len(means), 2))])
    return made.time_s, Filter("gripper", settings, arith).run(signals, inputs, step_s)
