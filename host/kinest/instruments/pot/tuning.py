"""How the noise settings set the filter's gain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.optimize import brentq

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.health import Arith
from kinest.filters.kalman import BLOCK, Filter
from kinest_models.builtin import builtin

MOST_STEPS = 10**9
RISEN, SETTLED = 0.9, 0.02  # shares of a step
PAPER_Q, PAPER_R, PAPER_GAMMA = (1e-14,) * 3, 0.02, 0.01  # row 4 of Table 2


def gains(q: Sequence[float], r: float, gamma: float, steps: int, arith: Arith = "fixed") -> Floats:
    """Run the filter from P0 = I and give its Kalman gain, as in the paper's Table 3.

    Parameters
    ----------
    q
        The process noise variances of resistance, slope and curvature, in microohms and samples.
    r
        A reading's variance, in microohms squared.
    gamma
        The gain by which the process noise enters.
    steps
        How many to run.
    arith
        "fixed" or "float".

    Returns
    -------
    ndarray
        The gain on the resistance, the slope and the curvature at the last step, of shape (3,).

    Raises
    ------
    InputError
        A setting or the number of steps is out of range.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> pot.gains([1e-6] * 3, r=0.02, gamma=0.01, steps=9000).round(4).tolist()
    [0.0794, 0.0033, 0.0001]
    """
    if len(q) != 3:
        raise InputError(
            f"q needs three variances, for resistance, slope and curvature, not {len(q)}"
        )
    if not 1 <= steps <= MOST_STEPS:
        raise InputError(f"steps should be from 1 to {MOST_STEPS:,}, not {steps}")
    settings = {"q1": q[0], "q2": q[1], "q3": q[2], "r": r, "gamma": gamma}
    start = {f"{state}_sigma": 1.0 for state in ("resistance", "slope", "curvature")}
    pot = Filter("pot", settings | start, arith)
    for done in range(0, steps, BLOCK):
        pot.run(np.zeros(min(BLOCK, steps - done)))
    return np.asarray(pot.covariance[0] / r)  # K = P H' / r, with P from after the update


@dataclass(frozen=True, eq=False)
class Steady:
    """The filter once its gain has settled. Frequencies are in cycles per sample.

    Attributes
    ----------
    gain
        On the resistance, the slope and the curvature, of shape (3,).
    poles
        Each pole less one, which keeps its digits however narrow the filter is.
    slope_variance
        The variance of the slope per sample, over R.
    """

    gain: Floats
    poles: NDArray[np.complex128]
    slope_variance: float  # over R

    def response(self, frequency: Floats) -> Floats:
        """How much of a sine in the readings reaches the filtered resistance."""
        change = np.expm1(2j * np.pi * np.asarray(frequency))[..., None]
        return np.asarray(abs(1 - (1 - self.gain[0]) * np.prod(change / (change - self.poles), -1)))

    def step(self, samples: Floats) -> Floats:
        """The filtered resistance, so many samples after a unit step."""
        gaps = self.poles[:, None] - self.poles + np.eye(len(self.poles))
        weights = self.poles ** (len(self.poles) - 1) / gaps.prod(axis=1)
        transient = np.exp(np.log1p(self.poles) * np.asarray(samples)[:, None]) @ weights
        return np.asarray(1 - (1 - self.gain[0]) * transient.real)

    @property
    def bandwidth(self) -> float:
        """Where the response falls to -3 dB; one half if it never does."""
        if self.response(np.array(0.5)) >= 0.5**0.5:
            return 0.5
        ends = np.log([abs(self.poles).min() * 1e-4, 0.5])
        return float(np.exp(brentq(lambda f: self.response(np.exp(f)) - 0.5**0.5, *ends)))


def steady(q: Sequence[float], r: float, gamma: float = PAPER_GAMMA) -> Steady:
    """Find the settled filter in closed form, by factoring the readings' spectrum.

    Parameters
    ----------
    q
        The process noise variances of resistance, slope and curvature, in microohms and samples.
    r
        A reading's variance, in microohms squared.
    gamma
        The gain by which the process noise enters.

    Returns
    -------
    Steady
        Its `gain`, `poles` and `bandwidth`, and its frequency `response` and `step` response.

    Raises
    ------
    InputError
        gamma^2 Q / R, which is all that matters, is out of range.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> pot.steady([1e-6] * 3, r=0.02).gain.round(4).tolist()
    [0.0794, 0.0033, 0.0001]
    """
    ratios = np.array(q, dtype=float) * gamma**2 / (r if r > 0 else np.nan)
    if ratios.shape != (3,) or not ((ratios >= 0).all() and 1e-60 < ratios.max() < 1e6):
        raise InputError("give three variances and r, with gamma^2 q / r from 1e-60 to 1e6")
    roots = np.roots(np.trim_zeros([1, *ratios], "b")).astype(complex)
    # Each root gives a pole and its mirror image in the unit circle; the stable one is kept.
    pairs = np.array([-roots / 2 + sign * np.sqrt(roots**2 / 4 - roots) for sign in (1, -1)])
    poles = pairs[np.log1p(pairs).real.argmin(axis=0), np.arange(len(roots))]
    # Their polynomial's coefficients are k1 + k2, k2 + k3 and k3.
    first, second, k3 = [*np.poly(poles).real[1:], 0, 0][:3]
    k2 = second - k3
    k1 = first - k2
    return Steady(np.array([k1, k2, k3]), poles, float(k1 * (k2 - k3) / (1 - k1) - k3))


def q_for_bandwidth(
    bandwidth: float, r: float, gamma: float = PAPER_GAMMA, shape: Sequence[float] = PAPER_Q
) -> Floats:
    """Find the process noise that gives the steady filter a bandwidth.

    Parameters
    ----------
    bandwidth
        At -3 dB, in cycles per sample.
    r
        A reading's variance, in microohms squared.
    gamma
        The gain by which the process noise enters.
    shape
        Three variances, of which the result is a multiple.

    Returns
    -------
    ndarray
        The variances of resistance, slope and curvature, of shape (3,).

    Raises
    ------
    InputError
        The bandwidth is not between zero and half the sampling rate.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> q = pot.q_for_bandwidth(0.002, r=0.02)
    >>> round(pot.steady(q, r=0.02).bandwidth, 6)
    0.002
    """
    steady(shape, r, gamma)
    unit = np.array(shape) / max(shape) * r / gamma**2

    def excess(decades: float) -> float:
        return steady(list(10**decades * unit), r, gamma).bandwidth - bandwidth

    if not excess(-59) < 0 < excess(5):
        raise InputError("the bandwidth should be above zero, and below half the sampling rate")
    return np.asarray(10 ** brentq(excess, -59, 5) * unit)


def observability() -> int:
    """The rank of the model's observability matrix, which Q and R do not change."""
    model = builtin("pot")
    states = [state.symbol for state in model.states]
    step = sp.Matrix([model.equations[state] for state in states]).jacobian(states)
    seen = sp.Matrix([model.signals[0].prediction]).jacobian(states)
    return int(sp.Matrix.vstack(*(seen * step**n for n in range(len(states)))).rank())


@dataclass(frozen=True, eq=False)
class Design:
    """A steady filter in the user's units.

    Attributes
    ----------
    q
        The three process noise variances.
    filter
        Its gain and poles.
    bandwidth_hz
        Where its response falls to -3 dB.
    rise_s
        The time until the filtered resistance reaches 90% of a step.
    overshoot
        As a share of the step.
    settling_s
        The time until it stays within 2% of the step.
    observability_rank
        Of the model; 3 means that every state is observable.
    warnings
        Sentences to show to the user.
    """

    q: list[float]
    filter: Steady
    bandwidth_hz: float
    rise_s: float
    overshoot: float
    settling_s: float
    observability_rank: int
    warnings: list[str]


def design(
    q: Sequence[float] = PAPER_Q,
    r: float = PAPER_R,
    gamma: float = PAPER_GAMMA,
    *,
    interval_s: float = 1.0,
    bandwidth_hz: float | None = None,
) -> Design:
    """Find the steady gain, the bandwidth and the step response of a Q and R.

    Parameters
    ----------
    q
        The process noise variances of resistance, slope and curvature, in microohms and samples.
        The defaults are row 4 of the paper's Table 2.
    r
        A reading's variance, in microohms squared.
    gamma
        The gain by which the process noise enters.
    interval_s
        The time between samples.
    bandwidth_hz
        If given, `q` is first scaled to give this.

    Returns
    -------
    Design
        The `q` that was used, `bandwidth_hz`, `rise_s`, `overshoot` and `settling_s`.

    Raises
    ------
    InputError
        A setting is out of range.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> found = pot.design(bandwidth_hz=0.002)
    >>> found.rise_s, round(found.overshoot, 2)
    (140.0, 0.31)
    """
    if interval_s <= 0:
        raise InputError("--interval should be above zero")
    if bandwidth_hz is not None:
        q = q_for_bandwidth(bandwidth_hz * interval_s, r, gamma, q).tolist()
    found = steady(q, r, gamma)
    samples = np.unique(np.geomspace(1, 1e3 / found.bandwidth, 20_000).round()) - 1
    step = found.step(samples)
    warnings = []
    if q[2] == 0:
        warnings.append("with q3 = 0 the curvature's gain dies away, so it stops adapting")
    return Design(
        list(q),
        found,
        bandwidth_hz=found.bandwidth / interval_s,
        rise_s=float(interval_s * samples[np.argmax(step >= RISEN)]),
        overshoot=max(float(step.max()) - 1, 0),
        settling_s=float(interval_s * samples[np.abs(step - 1) > SETTLED].max(initial=0)),
        observability_rank=observability(),
        warnings=warnings,
    )
