"""An indication of the alumina concentration, from the pot's own resistance curve."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter1d

from kinest.arrays import Floats, Ints, Texts
from kinest.errors import InputError
from kinest.instruments.pot.tracking import Track

# Around a move: before it is noticed, and until the level is found again.
BEFORE_MOVE_S, AFTER_MOVE_S, LEAST_SAMPLES = 64.0, 200.0, 8
SURE_SIGMAS = 2.0
OFTEN = 0.1  # of the rows


@dataclass(frozen=True, eq=False)
class Alumina:
    """An indication of the alumina, for each row of a log.

    Attributes
    ----------
    percent
        The concentration by weight. NaN off the curve, and in rows that are not "ok".
    feeding
        "under" or "over" where the slope is beyond two sigma, "level" where it is not, and
        "unknown" in rows that are not "ok".
    warnings
        Sentences to show to the user.
    """

    percent: Floats
    feeding: Texts
    warnings: tuple[str, ...] = ()


def _without_moves(found: Track) -> Floats:
    """The resistance as if the anodes had stayed: across a move, it follows the slope."""
    known = np.flatnonzero(~np.isnan(found.resistance_uohm))
    level, result = found.resistance_uohm[known], found.resistance_uohm.copy()
    before, after = (
        max(int(s / found.step_s), LEAST_SAMPLES) for s in (BEFORE_MOVE_S, AFTER_MOVE_S)
    )
    size = before + after + 1
    near = maximum_filter1d(found.status[known] == "move", size, origin=after - size // 2)
    coasted = found.slope_uohm_s[known][1:] * np.diff(found.time_s[known])
    result[known[1:]] += np.cumsum(np.where(near[1:], coasted - np.diff(level), 0))
    return result


def _one_side(percent: Floats, uohm: Floats, *, rich: bool) -> Ints:
    """The curve's points from its minimum outwards, on the side where the pot runs."""
    if percent.ndim != 1 or percent.shape != uohm.shape or not np.isfinite(percent + uohm).all():
        raise InputError("the curve needs a resistance for each concentration")
    order = np.argsort(percent if rich else -percent)
    order = order[uohm[order].argmin() :] if len(order) else order
    if len(order) < 2 or not (np.diff(uohm[order]) > 0).all() or len(set(percent)) < len(percent):
        side = "rich" if rich else "lean"
        raise InputError(f"the curve should rise steadily from its minimum, on its {side} side")
    return order


def _feeding(found: Track, *, rich: bool) -> Texts:
    """On the lean side, a rising resistance means that the alumina is being used up."""
    depleting = found.slope_uohm_s / found.slope_sigma_uohm_s * (-1 if rich else 1)
    feeding = np.full(len(depleting), "level", dtype=object)
    feeding[depleting > SURE_SIGMAS] = "under"
    feeding[depleting < -SURE_SIGMAS] = "over"
    feeding[found.status != "ok"] = "unknown"
    return feeding


def alumina(
    found: Track,
    curve_percent: ArrayLike,
    curve_uohm: ArrayLike,
    *,
    rich: bool = False,
    sample: tuple[float, float] | None = None,
) -> Alumina:
    """Read the alumina's concentration off the pot's resistance curve.

    Anode moves are taken out first. It is an indication only: anode wear, the metal's height and
    the bath's temperature also move the resistance.

    Parameters
    ----------
    found
        From `track`.
    curve_percent
        The curve's concentrations, in percent by weight, of shape (m,).
    curve_uohm
        Its resistances in microohms, for the anodes' position at the start of the log.
    rich
        Whether the pot runs above the curve's minimum, and not on its lean side.
    sample
        A bath sample's time in seconds and its percentage, which set the curve's level.

    Returns
    -------
    Alumina
        The `percent` and the `feeding` in each row, and any `warnings`.

    Raises
    ------
    InputError
        The curve does not rise steadily on that side, or the sample is off it.

    Examples
    --------
    >>> from kinest.instruments import pot
    >>> log = pot.simulate(hours=1, mishaps=False)
    >>> found = pot.track(log.time_s, log.voltage_v, log.current_a)
    >>> reading = pot.alumina(found, [2.0, 2.3, 2.6, 3.0], [11.68, 11.53, 11.43, 11.35])
    >>> print(f"{reading.percent[-1]:.1f}%, truly {log.alumina_pct[-1]:.1f}%")
    2.3%, truly 2.3%
    """
    percent, uohm = (np.asarray(a, dtype=float) for a in (curve_percent, curve_uohm))
    side = _one_side(percent, uohm, rich=rich)
    level, ok = _without_moves(found), found.status == "ok"
    if sample is not None:
        sample_s, sample_percent = sample
        if not (found.time_s[0] <= sample_s <= found.time_s[-1] and ok.any()):
            raise InputError(f"the log does not cover the bath sample's time, {sample_s:g} s")
        if not percent[side].min() <= sample_percent <= percent[side].max():
            raise InputError(f"the bath sample, {sample_percent:g}%, is off this side of the curve")
        level_then = np.interp(sample_s, found.time_s[ok], level[ok])
        level += np.interp(sample_percent, np.sort(percent), uohm[np.argsort(percent)])
        level -= level_then
    values = np.interp(level, uohm[side], percent[side], np.nan, np.nan)
    warnings = []
    if np.isnan(values[ok]).sum() > OFTEN * ok.sum():
        warnings.append("the resistance is often off the curve; set its level with --sample")
    return Alumina(np.where(ok, values, np.nan), _feeding(found, rich=rich), tuple(warnings))
