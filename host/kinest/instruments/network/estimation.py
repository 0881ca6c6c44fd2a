"""A region's infection and removal rates from its reported counts, and forecasts from them."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from kinest.arrays import Floats, rms
from kinest.errors import InputError
from kinest.filters.health import Arith
from kinest.filters.kalman import Filter
from kinest.filters.signals import sampled
from kinest_models.sir import sir_rates

WEEK, AHEAD = 7, 7
# Reports come in batches, so their scatter is well above Poisson's.
DISPERSION, LEAST_VARIANCE = 10.0, 0.02
CLEAR_FALL = 2.0  # in usual days' events


@dataclass(frozen=True, eq=False)
class Rates:
    """A region's rates on each day, from the counts up to that day. Arrays have the shape (n,).

    Attributes
    ----------
    beta
        The infection rate, per day. NaN until there are counts to show it.
    beta_sigma
        Its sigma, relative.
    gamma
        The removal rate, per day.
    gamma_sigma
        Its sigma, relative.
    reproduction
        The effective reproduction number.
    forecast
        The number infected a week later.
    revisions
        The number of days on which a total fell.
    """

    beta: Floats
    beta_sigma: Floats
    gamma: Floats
    gamma_sigma: Floats
    reproduction: Floats
    forecast: Floats
    revisions: int


def _doubted_from(events: Floats) -> Floats:
    """For each day, the day from which its count is known to be wrong; infinity if it never is.

    A total that falls was revised, or was wrong for a while. In the second case, another day jumps
    by about as much: the day of the rebound, or a day before that was too high.
    """
    days = np.arange(len(events))
    doubted = np.where(events >= 0, np.inf, days)
    for day in np.flatnonzero(events < 0):
        sound = (days >= day - WEEK) & (days < day) & (doubted > day)
        usual = float(np.median(events[sound])) if sound.any() else 0.0
        fall = usual - events[day]
        # A fall no larger than the usual scatter is matched only by the very next or last day.
        reach = WEEK if fall > CLEAR_FALL * usual else 1
        jumps = (events > usual + fall / 2) & (np.abs(days - day) <= reach) & np.isinf(doubted)
        earlier, later = np.flatnonzero(jumps & (days < day)), np.flatnonzero(jumps & (days > day))
        if len(earlier) and reach == WEEK:
            doubted[earlier[-1]] = day
        elif len(later):
            doubted[later[0]] = later[0]
    return np.asarray(doubted, dtype=float)


def _weeks(values: Floats, before: float, length: int = WEEK) -> Floats:
    """A row for each day, with the days up to it."""
    return sliding_window_view(np.append(np.full(length - 1, before), values), length)


def _rate(events: Floats, at_risk: Floats, arith: Arith) -> tuple[Floats, Floats]:
    """For each day: the rate on it and on each day ahead; and its relative sigma."""
    doubted = np.where(at_risk > 0, _doubted_from(events), 0)
    usable = _weeks(doubted, 0) > np.arange(len(events))[:, None]
    count, exposure = (np.sum(_weeks(a, 0), axis=1, where=usable) for a in (events, at_risk))
    z = np.log((count + 0.5) / np.where(exposure > 0, exposure, np.nan))
    kalman = Filter("epidemic", arith=arith)
    found = kalman.run(z, DISPERSION / (count + 1) + LEAST_VARIANCE)
    trends = np.append(0, np.cumsum(kalman.settings["fade"] ** np.arange(AHEAD)))
    log_rate, trend = found.states.T
    rates = np.exp(log_rate[:, None] + trend[:, None] * trends)
    sigma = np.sqrt(found.variances[:, 0])
    before_any_count = np.cumsum(usable[:, -1]) == 0
    rates[before_any_count] = sigma[before_any_count] = np.nan
    return rates, sigma


def estimate(
    infected: ArrayLike, cases: ArrayLike, population: float = np.inf, arith: Arith = "fixed"
) -> Rates:
    """Estimate one region's infection and removal rates, day by day, from past counts only.

    Parameters
    ----------
    infected
        Those now infected, one count a day, of shape (n,). NaN is a missing day.
    cases
        All cases so far, on the same days.
    population
        The residents, of whom those who were never infected are at risk.
    arith
        "fixed" or "float".

    Returns
    -------
    Rates
        `beta`, `gamma` and `reproduction` for each day, and a `forecast` a week ahead.

    Raises
    ------
    InputError
        There are under two days, or the counts cannot be of people.

    Examples
    --------
    An epidemic with beta = 0.15 and gamma = 0.1:

    >>> import numpy as np
    >>> from kinest.instruments import network
    >>> infected = 1000 * np.exp(0.05 * np.arange(60))
    >>> rates = network.estimate(infected, cases=3 * infected)
    >>> print(f"{rates.beta[-1]:.2f} {rates.gamma[-1]:.2f} {rates.reproduction[-1]:.1f}")
    0.15 0.10 1.5
    """
    _, infected, cases = sampled(np.arange(np.size(cases)), 2, infected=infected, cases=cases)
    if (infected < 0).any() or (cases >= population).any() or np.nanmean(infected > cases) > 0.1:
        raise InputError(
            "the infected should be from zero to the cases so far, and those below the population"
        )
    susceptible_share = 1 - cases / population
    at_risk = np.append(np.nan, (infected[1:] + infected[:-1]) / 2)
    new, removed = (np.diff(total, prepend=np.nan) for total in (cases, cases - infected))
    beta, beta_sigma = _rate(new, at_risk * susceptible_share, arith)
    gamma, gamma_sigma = _rate(removed, at_risk, arith)

    # The change in the infected per infected person, on this day and on each day ahead.
    _, daily_growth, _ = sir_rates((0, 1, 0), beta * susceptible_share[:, None], gamma)
    growth = daily_growth[:, 1:].sum(axis=1)
    # Before a week of counts there is no forecast but the last value.
    growth = np.where(np.cumsum(at_risk > 0) >= WEEK, np.nan_to_num(growth), 0)
    # A rise is not compounded: those counted are mostly isolated, and infect far less than the new.
    factor = np.exp(np.minimum(growth, 0)) + np.maximum(growth, 0)
    forecast = np.minimum(infected * factor, population)
    rates = (
        beta[:, 0],
        beta_sigma,
        gamma[:, 0],
        gamma_sigma,
        beta[:, 0] * susceptible_share / gamma[:, 0],
    )
    return Rates(*rates, forecast, int(np.sum((new < 0) | (removed < 0))))


def straight_line(infected: Floats) -> Floats:
    """A baseline for one region: the line from the count a week ago through today's, a week on.

    Where that count is missing, the line starts at the earliest since.
    """
    weeks = _weeks(infected, np.nan, WEEK + 1)
    first = np.argmax(~np.isnan(weeks), axis=1)
    slope = (infected - weeks[np.arange(len(weeks)), first]) / np.maximum(WEEK - first, 1)
    return np.asarray(np.maximum(infected + AHEAD * slope, 0))


def forecast_errors(infected: Floats, forecast: Floats) -> dict[str, dict[str, float]]:
    """Mean and RMS errors in people, beside two baselines, from a row of days for each region."""
    later = infected[:, AHEAD:]
    known = ~np.isnan(later + forecast[:, :-AHEAD])
    lines = np.array([straight_line(region) for region in infected])
    guesses = {"filter": forecast, "straight_line": lines, "last_value": infected}
    errors = {name: (guess[:, :-AHEAD] - later)[known] for name, guess in guesses.items()}
    return {
        name: {"mae": float(np.abs(error).mean()), "rmse": rms(error)}
        for name, error in errors.items()
        if known.any()
    }
