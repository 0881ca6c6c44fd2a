"""KFP and EKFP, the paper's two filters for a resonance's shift. Both use past samples only."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, Progress, Texts, no_progress
from kinest.errors import InputError
from kinest.filters.chain import Engine, run_chain, setup_of, statuses
from kinest.filters.signals import sampled, usual_step

RATES, RATE_DECADES = 72, 6.0  # EKFP fits this many rates side by side, evenly over these decades
# Of the F statistic. It is tested at every sample, so it is set high; and higher still where there
# is no baseline to fit a drift to, since a straight drift then counts against the blank.
THRESHOLD, THRESHOLD_WITHOUT_BASELINE = 30.0, 130.0
LEAST_BASELINE = 10
KFP_MEMORY, EKFP_MEMORY = 10.0, 300.0  # in samples


@dataclass(frozen=True, eq=False)
class Filtered:
    """A filtered response. Every array has the shape (n,).

    Attributes
    ----------
    response
        In the readings' unit. NaN before the first reading.
    sigma
        Its sigma, from the noise that the filter has measured so far.
    status
        From `kfp`: "ok", "held", "step" or "missing". From `ekfp`: "blank" or "binding".
    rate
        From `ekfp` only: the running fit's observed rate, in 1/s. NaN while "blank".
    amplitude
        That fit's plateau, likewise.
    """

    response: Floats
    sigma: Floats
    status: Texts
    rate: Floats | None = None
    amplitude: Floats | None = None


def _ratio(memory: float) -> float:
    """The Q / R whose steady gain is 1 / memory."""
    if not memory > 1:
        raise InputError(f"the memory should be over one sample, not {memory:g}")
    return 1 / (memory * (memory - 1))


def _filtered(name: str, out: dict[str, Floats], origin: float, readings: Floats) -> Filtered:
    unread = np.cumsum(~np.isnan(readings)) < 1
    response = np.where(unread, np.nan, out["response"] + origin)
    sigma = np.where(out["variance"] > 0, np.sqrt(out["variance"]), np.nan)
    status = statuses(name, out["status"])
    refit = [
        np.where(status == "binding", out[n], np.nan) for n in ("rate", "amplitude") if n in out
    ]
    return Filtered(response, sigma, status, *refit)


def _first(readings: Floats) -> float:
    return float(readings[~np.isnan(readings)][0])


def kfp(
    response: ArrayLike,
    memory: float = KFP_MEMORY,
    *,
    arith: Engine = "fixed",
    progress: Progress = no_progress,
) -> Filtered:
    """Filter a level that holds between steps: the paper's KFP. It uses past samples only.

    Three readings running beyond four sigma restart it, so that it follows a step at once.

    Parameters
    ----------
    response
        Evenly sampled, of shape (n,), in any unit. NaN is a missing sample.
    memory
        About how many samples it averages over. It sets Q / R.
    arith
        "fixed", "float" or a board.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Filtered
        The `response`, its `sigma` and a `status`, for each sample.

    Raises
    ------
    InputError
        There are under two samples, or the memory is not over one.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> noisy = np.repeat([1.0, 2.0], 100) + np.random.default_rng(0).normal(0, 0.05, 200)
    >>> biosensor.kfp(noisy).response[[99, 110]].round(1).tolist()
    [1.0, 2.0]
    """
    readings = sampled(np.arange(np.size(response)), 2, response=response)[1]
    setup, origin = setup_of("kfp", {"ratio": _ratio(memory)}), _first(readings)
    out = run_chain("kfp", setup, (readings - origin)[:, None], arith, progress)
    return _filtered("kfp", out, origin, readings)


def ekfp(
    time_s: ArrayLike,
    response: ArrayLike,
    start_s: float | None = None,
    *,
    falling: bool = False,
    memory: float = EKFP_MEMORY,
    arith: Engine = "fixed",
    progress: Progress = no_progress,
) -> Filtered:
    """Filter an association along a running fit of Langmuir's curve: the paper's EKFP.

    It uses past samples only. Until the fit beats a drifting blank in an F test, it gives no rate.

    Parameters
    ----------
    time_s
        In seconds, rising, of shape (n,), with at least 16 samples.
    response
        In any unit. NaN is a missing sample.
    start_s
        Of the injection; by default the first time. Ten or more earlier samples give the drift.
    falling
        Whether binding lowers the response.
    memory
        The most samples that the filter averages over.
    arith
        "fixed", "float" or a board.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Filtered
        The `response`, `sigma` and `status`, and the fit's `rate` and `amplitude`, at each sample.

    Raises
    ------
    InputError
        The injection starts after the last sample, or the arrays do not match.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> time_s = np.arange(200.0)
    >>> noisy = 1 - np.exp(-0.02 * time_s) + np.random.default_rng(0).normal(0, 0.01, 200)
    >>> found = biosensor.ekfp(time_s, noisy)
    >>> print(found.status[-1], f"{found.rate[-1]:.2f}")
    binding 0.02
    """
    time_s, readings = sampled(time_s, 16, response=response)
    since_s = time_s - (time_s[0] if start_s is None else start_s)
    if not since_s[-1] > 0:
        raise InputError(f"the injection should start before the last sample, at {time_s[-1]:g} s")
    has_baseline = np.count_nonzero(since_s < 0) >= LEAST_BASELINE
    values = {
        "ratio": _ratio(memory),
        "slowest": 0.5 / usual_step(time_s[:16]) / 10**RATE_DECADES,
        "log_ratio": RATE_DECADES * np.log(10) / (RATES - 1),
        "drifts": has_baseline,
        "direction": -1 if falling else 1,
        "threshold": THRESHOLD if has_baseline else THRESHOLD_WITHOUT_BASELINE,
    }
    rows = np.column_stack([since_s, readings - (origin := _first(readings))])
    out = run_chain("ekfp", setup_of("ekfp", values), rows, arith, progress)
    return _filtered("ekfp", out, origin, readings)
