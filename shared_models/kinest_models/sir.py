"""The SIR model with births and deaths: equation (3.2) of Aceto (2021)."""

from collections.abc import Sequence
from typing import Any

Value = Any  # a number, a NumPy array or a SymPy expression

STATES = ("susceptible", "infected", "removed")


def sir_rates(
    people: Sequence[Value],
    infections: Value,
    gamma: Value,
    births: Value = 0,
    deaths: Sequence[Value] = (0, 0, 0),
) -> list[Value]:
    """The change per day in each of STATES. `people` and `deaths` are in that order too.

    `infections` per day are beta S I; the linear model holds S at its start.
    """
    susceptible, infected, removed = people
    susceptible_deaths, infected_deaths, removed_deaths = deaths
    return [
        births * (susceptible + infected + removed) - infections - susceptible_deaths * susceptible,
        infections - gamma * infected - infected_deaths * infected,
        gamma * infected - removed_deaths * removed,
    ]
