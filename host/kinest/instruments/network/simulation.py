"""A network's course over time, through its interventions."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import BDF, DOP853, OdeSolver

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError
from kinest.instruments.network.description import Network
from kinest.instruments.network.system import Sparse, System

MOST_DAYS, MOST_VALUES, MOST_STEPS = 100_000, 250_000_000, 200_000
STIFF = 2e4  # a system is stiff if its fastest rate, times the days, is over this


@dataclass(frozen=True, eq=False)
class Course:
    """A network's states over time.

    Attributes
    ----------
    day
        The time of each row, in days, of shape (n,).
    labels
        For each column, its node's name and its state's name.
    states
        Of shape (n, columns).
    """

    day: Floats
    labels: list[tuple[str, str]]
    states: Floats

    def of(self, state: str) -> dict[str, Floats]:
        """One state over time, such as "infected", for each node that has it."""
        return {
            node: self.states[:, i] for i, (node, name) in enumerate(self.labels) if name == state
        }


def _solver(system: System, coupling: Sparse, x: Floats, start: float, end: float) -> OdeSolver:
    """An implicit one if the system is stiff over this stretch, and else Runge-Kutta."""

    def slopes(_: float, x: Floats) -> Sparse:
        return (system.node_jacobian(x) + coupling).tocsc()

    def rates(_: float, x: Floats) -> NDArray[np.float64]:
        return np.asarray(system.node_rates(x) + coupling @ x)

    options: dict[str, Any] = {"rtol": 1e-10, "atol": 1e-16 * (np.abs(x).max() or 1)}
    if abs(slopes(start, x)).sum(axis=0).max() * (end - start) > STIFF:
        return BDF(rates, start, x, end, jac=slopes, **options)
    return DOP853(rates, start, x.astype(np.float64), end, **options)


def _check_progress(solver: OdeSolver, steps: int) -> None:
    if solver.status == "failed" or not np.abs(solver.y).max() < 1e100:
        raise InputError(f"the states grow without bound by day {solver.t:.4g}; check the rates")
    if steps > MOST_STEPS:
        raise InputError(f"over {MOST_STEPS:,} steps by day {solver.t:.4g}; rates are per day")


def simulate(
    network: Network, days: float, every: float = 1.0, progress: Progress = no_progress
) -> Course:
    """Integrate a network from day zero, through its interventions.

    Parameters
    ----------
    network
        Its rates are per day.
    days
        How long, up to 100,000.
    every
        The days between the course's rows. There is also a row at the end.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Course
        The `states` on each `day`. Its `of("infected")` gives that state by node.

    Raises
    ------
    InputError
        The states grow without bound, an intervention names no link or node, or the course would be
        too large.

    Examples
    --------
    While few are infected, they grow as exp((beta - gamma) t):

    >>> from kinest.instruments import network
    >>> town = network.Node(name="town", susceptible=1e6, infected=10, beta=0.3, gamma=0.1)
    >>> course = network.simulate(network.Network(node=(town,)), days=5)
    >>> course.of("infected")["town"].round().tolist()
    [10.0, 12.0, 15.0, 18.0, 22.0, 27.0]
    """
    system = System(network)
    if not (
        0 <= days <= MOST_DAYS and every > 0 and (days / every + 2) * system.size <= MOST_VALUES
    ):
        raise InputError(f"give from 0 to {MOST_DAYS:,} days, and at most {MOST_VALUES:,} values")
    system.closed(network.intervention)  # a misspelt name is refused even after the last day
    day = np.append(np.arange(0, days - 1e-9 * every, every), days)
    states, x, done = np.empty((len(day), system.size)), system.start, 1
    states[0], steps = x, 0

    # The links stay the same from each of these days to the next.
    changes = sorted({0, days, *(i.day for i in network.intervention if i.day < days)})
    for start, end in pairwise(changes):
        links = ~system.closed(i for i in network.intervention if i.day <= start)
        with np.errstate(all="ignore"):
            solver = _solver(system, (system.inputs @ system.travel(links)).tocsr(), x, start, end)
            while solver.status == "running":
                solver.step()
                steps += 1
                _check_progress(solver, steps)
                reached = int(np.searchsorted(day, solver.t, "right"))
                if reached > done:
                    between = solver.dense_output()
                    states[done:reached], done = between(day[done:reached]).T, reached
                progress(solver.t / days)
        x = solver.y
    return Course(day, system.labels, states)
