"""A simulated pot, underfed and overfed in turn, with the mishaps of a real log."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Flags, Floats
from kinest.errors import InputError
from kinest.instruments.pot.tracking import EMF_V

# A plausible shape about the paper's mean resistance; no real pot's curve.
CURVE_PERCENT = np.linspace(1.5, 6, 46)
CURVE_UOHM = 11.3 + 0.9 * (3.8 / CURVE_PERCENT + CURVE_PERCENT / 3.8 - 2)
CYCLE_S, MOST_HOURS = 10_800.0, 24 * 31
NOISE_UOHM, CURRENT_A, CURRENT_SIGMA_A = 0.03, 228e3, 1279
# The mishaps. Each starts at a share of the log's length.
MOVES_AT, MOVES_UOHM, MOVE_S = (0.2, 0.45, 0.85), (0.15, -0.25, 0.08), 5
EFFECT_AT, EFFECT_TIMES_S, EFFECT_UOHM = 0.33, (-20, 0, 5, 90, 100, 160), (0, 2, 120, 120, 1, 0)
OUTAGE_AT, OUTAGE_S = 0.58, 300
GAP_AT, GAP_S = 0.7, 400


@dataclass(frozen=True, eq=False)
class Simulated:
    """A simulated log, with its truth. Every array has the shape (n,).

    Attributes
    ----------
    time_s
        In seconds.
    voltage_v
        The pot's voltage.
    current_a
        The line current.
    alumina_pct
        The true concentration of alumina, in percent by weight.
    slope_uohm_s
        The true slope of the resistance, in microohms a second, without the mishaps.
    """

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    alumina_pct: Floats
    slope_uohm_s: Floats


def _during(time_s: Floats, start_share: float, length_s: float) -> Flags:
    return np.asarray(np.abs(time_s - time_s[-1] * start_share - length_s / 2) <= length_s / 2)


def simulate(hours: float = 8.0, *, mishaps: bool = True, seed: int = 0) -> Simulated:
    """Simulate a pot's log, at one row a second, through feeding cycles of three hours.

    Parameters
    ----------
    hours
        Its length, from 0.1 hours to 31 days.
    mishaps
        Whether it has three anode moves, an anode effect, an outage and a gap.
    seed
        Of the noise.

    Returns
    -------
    Simulated
        `time_s`, `voltage_v` and `current_a`, and the true `alumina_pct` and `slope_uohm_s`.

    Raises
    ------
    InputError
        The length is out of range.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> log = pot.simulate(hours=1, mishaps=False)
    >>> len(log.time_s), round(log.current_a.mean() / 1000)
    (3600, 228)
    """
    if not 0.1 <= hours <= MOST_HOURS:
        raise InputError(f"simulate from 0.1 to {MOST_HOURS} hours, not {hours:g}")
    rng, time_s = np.random.default_rng(seed), np.arange(3600.0 * hours)
    percent = 2.5 + 0.4 * np.cos(2 * np.pi * time_s / CYCLE_S)
    clean = np.polynomial.Polynomial.fit(CURVE_PERCENT, CURVE_UOHM, 12)(percent)
    uohm = clean + rng.normal(0, NOISE_UOHM, len(time_s))
    amps = rng.normal(CURRENT_A, CURRENT_SIGMA_A, len(time_s))
    kept = np.ones(len(time_s), dtype=bool)
    if mishaps:
        since_moves_s = time_s - time_s[-1] * np.array(MOVES_AT)[:, None]
        uohm += np.array(MOVES_UOHM) @ np.clip(since_moves_s / MOVE_S, 0, 1)
        uohm += np.interp(time_s - time_s[-1] * EFFECT_AT, EFFECT_TIMES_S, EFFECT_UOHM)
        amps[_during(time_s, OUTAGE_AT, OUTAGE_S)] = 0
        kept = ~_during(time_s, GAP_AT, GAP_S)
    columns = time_s, EMF_V + 1e-6 * uohm * amps, amps, percent, np.gradient(clean)
    return Simulated(*(column[kept] for column in columns))
