"""From a log of voltage and current to resistance, by cext/chains/pot_chain.c."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Flags, Floats, Progress, Texts, no_progress
from kinest.errors import InputError
from kinest.filters.chain import Engine, run_chain, setup_of, statuses
from kinest.filters.signals import sampled, usual_step
from kinest.instruments.pot.tuning import (
    PAPER_GAMMA,
    PAPER_Q,
    PAPER_R,
    Steady,
    q_for_bandwidth,
    steady,
)

EMF_V, EFFECT_V = 1.76, 8.0
ONSET_S, RECOVERY_S, MOVE_S, LONGEST_GAP_S = 60.0, 120.0, 10.0, 1800.0
LEAST_CURRENT = 0.5  # of the usual; below it the pot is off
MEGA_PER_UNIT = 1e-6  # the chain takes megaamperes, so that its resistance is in microohms
SETTLED_VARIANCES = 9  # the slope is settling above this many times its steady variance


@dataclass(frozen=True, eq=False)
class Track:
    """A pot's filtered resistance. Every array has one value for each row of the log.

    Attributes
    ----------
    time_s
        In seconds.
    reading_uohm
        The resistance as read, in microohms. NaN outside normal operation.
    resistance_uohm
        The estimate, in microohms. Where nothing was read, it is the prediction.
    slope_uohm_s
        Its slope, in microohms a second.
    slope_sigma_uohm_s
        The slope's sigma, from the measured noise and the filter's lag.
    curvature_uohm_s2
        The slope's rate of change, in microohms a second squared.
    status
        "ok", "settling", "move", "spike", "effect", "off" or "gap".
    step_s
        The usual time between rows.
    filter
        The steady filter that was used.
    statistics
        The mean, max, min, std and variance of `resistance_uohm`, `voltage_v` and `current_ka` as
        read, over normal operation.
    """

    time_s: Floats
    reading_uohm: Floats
    resistance_uohm: Floats
    slope_uohm_s: Floats
    slope_sigma_uohm_s: Floats
    curvature_uohm_s2: Floats
    status: Texts
    step_s: float
    filter: Steady
    statistics: dict[str, dict[str, float]]

    def rms_while_ok(self, errors: Floats) -> float:
        """The RMS of a value for each row, over the rows that are "ok"."""
        return float(np.sqrt(np.nanmean(errors[self.status == "ok"] ** 2)))


def _statistics(values: Floats) -> dict[str, float]:
    """The rows of the paper's Table 1."""
    variance = values.var(ddof=1)
    found = values.mean(), values.max(), values.min(), np.sqrt(variance), variance
    return dict(zip(("mean", "max", "min", "std", "variance"), map(float, found), strict=True))


def _readings_uohm(
    volts: Floats, amps: Floats, emf_v: float, effect_v: float
) -> tuple[Floats, float]:
    """Each row's resistance, and the usual current."""
    live = (amps > 0) & (volts > emf_v) & (volts <= effect_v)
    if live.sum() < 10:
        raise InputError(
            f"few rows have a current, and from {emf_v:g} to {effect_v:g} V; check the units"
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        readings = 1e6 * (volts - emf_v) / amps
    if not np.median(readings[live]) < 1e3:
        raise InputError(
            "the resistance is over a milliohm; is the current in kA? Call it current_ka"
        )
    return readings, float(np.quantile(amps[live], 0.9))


def _normal_rows(time_s: Floats, status: Texts) -> Flags:
    read = np.isin(status, ("ok", "settling"))
    # The voltage climbs for a while before it counts as an anode effect.
    effects = np.append(time_s[status == "effect"], np.inf)
    read &= effects[np.searchsorted(effects, time_s)] - time_s > ONSET_S
    if read.sum() < 2:
        raise InputError("the pot is never in normal operation for two minutes running")
    return read


def _chain_setup(
    q_over_r: Floats, settled: Steady, step_s: float, usual_a: float, emf_v: float, effect_v: float
) -> Floats:
    """The chain counts time in samples."""
    q1, q2, q3 = q_over_r
    values = {
        "q1": q1,
        "q2": q2,
        "q3": q3,
        "emf": emf_v,
        "least_current": MEGA_PER_UNIT * LEAST_CURRENT * usual_a,
        "effect": effect_v,
        "recovery": RECOVERY_S / step_s,
        "move_samples": max(MOVE_S / step_s, 2),
        "longest_gap": max(LONGEST_GAP_S / step_s, 10),
        "settled": SETTLED_VARIANCES * settled.slope_variance or 1e30,
        "finest": 1e-10,
    }
    return setup_of("pot", values)


def track(
    time_s: ArrayLike,
    voltage_v: ArrayLike,
    current_a: ArrayLike,
    moved: ArrayLike | None = None,
    *,
    q: Sequence[float] | None = None,
    r: float = PAPER_R,
    bandwidth_hz: float | None = None,
    emf_v: float = EMF_V,
    effect_v: float = EFFECT_V,
    arith: Engine = "fixed",
    progress: Progress = no_progress,
) -> Track:
    """Estimate a pot's resistance, its slope and its curvature, from past rows only.

    Anode moves, anode effects, outages and gaps are recognised, and leave the slope alone.

    Parameters
    ----------
    time_s
        In seconds, rising, of shape (n,), with at least 10 rows.
    voltage_v
        The pot's voltage. NaN is a missing reading.
    current_a
        The line current, in amperes. NaN is a missing reading.
    moved
        Not zero while the anodes move, if that is logged.
    q
        The three process noise variances, as for `design`.
    r
        A reading's variance. Only its ratio to `q` counts, since the noise is measured.
    bandwidth_hz
        If given, `q` is scaled to give it. With neither, the filter is as wide as row 4 of the
        paper's Table 2 at 1 Hz.
    emf_v
        The voltage at zero current.
    effect_v
        The voltage above which there is an anode effect.
    arith
        "fixed", "float" or a board.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Track
        `resistance_uohm`, `slope_uohm_s` with its sigma, and a `status`, for each row.

    Raises
    ------
    InputError
        The units look wrong, a setting is out of range, or the pot is never in normal operation.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> log = pot.simulate(hours=1, mishaps=False)
    >>> found = pot.track(log.time_s, log.voltage_v, log.current_a)
    >>> print(f"{found.resistance_uohm[-1]:.1f} microohms, {found.status[-1]}")
    11.5 microohms, ok
    """
    moves = np.zeros(np.shape(time_s)) if moved is None else np.nan_to_num(np.asarray(moved, float))
    time_s, volts, amps, moves = sampled(
        time_s, 10, voltage=voltage_v, current=current_a, moved=moves
    )
    step_s = usual_step(time_s)
    if q is None or bandwidth_hz is not None:
        wanted = steady(PAPER_Q, PAPER_R).bandwidth if bandwidth_hz is None else bandwidth_hz
        q = list(q_for_bandwidth(wanted * step_s, r, shape=q or PAPER_Q))
    settled = steady(q, r)
    readings, usual_a = _readings_uohm(volts, amps, emf_v, effect_v)

    setup = _chain_setup(
        np.array(q) * PAPER_GAMMA**2 / r, settled, step_s, usual_a, emf_v, effect_v
    )
    samples = np.diff(np.round((time_s - time_s[0]) / step_s), prepend=-1)
    rows = np.column_stack([samples, volts, MEGA_PER_UNIT * amps, np.abs(moves)])
    out = run_chain("pot", setup, rows, arith, progress)

    status = statuses("pot", out["status"])
    read = _normal_rows(time_s, status)
    for name in ("resistance", "slope", "curvature", "slope_variance"):
        out[name] = np.where(out["slope_variance"] > 0, out[name], np.nan)  # it has not started
    columns = {"resistance_uohm": readings, "voltage_v": volts, "current_ka": amps / 1e3}
    return Track(
        time_s,
        np.where(read, readings, np.nan),
        out["resistance"],
        out["slope"] / step_s,
        np.sqrt(out["slope_variance"]) / step_s,
        out["curvature"] / step_s**2,
        status,
        step_s,
        settled,
        {name: _statistics(column[read]) for name, column in columns.items()},
    )
