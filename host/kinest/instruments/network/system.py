"""A network as sparse arrays: x' = terms(x) + B L x, which is (3.4) of the thesis.

Entries are kept as unsummed triplets, so that exact arithmetic can add them up itself.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
import sympy as sp
from scipy.sparse import coo_array

from kinest.arrays import Flags, Floats, Ints
from kinest.errors import InputError
from kinest.instruments.network.description import MOST_DEGREE, Intervention, Network, Node
from kinest_models.sir import sir_rates

# The state that changes, the rate, and the states that it multiplies.
Monomial = tuple[int, float, tuple[int, ...]]
Sparse = Any  # a SciPy sparse array, in any of its formats


@cache
def _sir_monomials(linear: bool) -> list[tuple[int, int, int, tuple[int, ...]]]:
    """Each is a state, a sign, which of the six rates, and its factors."""
    people, rates = sp.symbols("x:3"), sp.symbols("p:6")
    (susceptible, infected, _), (beta, gamma, births, *deaths) = people, rates
    infections = beta * infected * (1 if linear else susceptible)
    return [
        (row, int(sign), powers[3:].index(1), tuple(np.flatnonzero(powers[:3]).tolist()))
        for row, rate in enumerate(sir_rates(people, infections, gamma, births, deaths))
        for powers, sign in sp.Poly(rate, *people, *rates).terms()
    ]


def _entries(matrix: Iterable[Iterable[float]]) -> Iterator[tuple[int, int, float]]:
    return ((i, j, value) for i, row in enumerate(matrix) for j, value in enumerate(row) if value)


def _monomials(node: Node) -> Iterator[Monomial]:
    place = node.state_names.index
    yield from ((i, value, (j,)) for i, j, value in _entries(node.a))
    yield from ((place(t.state), t.rate, tuple(map(place, t.of))) for t in node.terms)
    if not node.states:
        beta = node.beta if node.linear else node.beta / (node.susceptible or np.inf)
        rates = beta, node.gamma, node.births, *node.deaths
        for row, sign, which, factors in _sir_monomials(node.linear):
            yield row, sign * rates[which], factors


def _node_tables(network: Network, size: int) -> tuple[Floats, Floats]:
    """All the nodes' monomials, and the entries of B, by their places among all `size` states.

    A monomial's row is its rate, the state that it changes, and MOST_DEGREE factors. A factor that
    it lacks points at a one, which comes after the states. An entry is a value, row and column.
    """
    terms: list[tuple[float, ...]] = []
    inputs, first = [], 0
    for node in network.node:
        count = len(node.state_names)
        terms += [
            (rate, first + row, *(first + f for f in of), *[size] * (MOST_DEGREE - len(of)))
            for row, rate, of in _monomials(node)
            if rate
        ]
        gains = _entries(node.b) if node.b else ((i, i, 1.0) for i in range(count))
        inputs += [(value, first + i, first + j) for i, j, value in gains]
        first += count
    return np.reshape(terms, (-1, 2 + MOST_DEGREE)), np.reshape(inputs, (-1, 3))


def _links(network: Network, labels: list[tuple[str, str]]) -> tuple[Floats, Ints, Ints]:
    """For each state that a flow moves, in each direction: its weight, the two nodes' indices,
    and the two states' indices. The last two have a row of sources and a row of targets."""
    index = {label: i for i, label in enumerate(labels)}
    weights, nodes, states = [], [], []
    for flow in network.flow:
        ends = network.place(flow.source), network.place(flow.target)
        for a, b in [ends, ends[::-1]] if flow.both else [ends]:
            source, target = network.node[a], network.node[b]
            for state in source.state_names:
                if state in target.state_names:
                    weights.append(flow.weight)
                    nodes.append((a, b))
                    states.append((index[source.name, state], index[target.name, state]))
    return (
        np.array(weights, float),
        np.array(nodes, int).reshape(-1, 2).T,
        np.array(states, int).reshape(-1, 2).T,
    )


class System:
    """All the nodes' states as one vector x, with the derivative's parts. `inputs` is B."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.labels = [(node.name, state) for node in network.node for state in node.state_names]
        self.size = len(self.labels)
        self.start = np.array(
            [x for n in network.node for x in n.start or (n.susceptible, n.infected, n.removed)],
            float,
        )
        terms, inputs = _node_tables(network, self.size)
        self._rates, self._rows, factors = terms[:, 0], terms[:, 1].astype(int), terms[:, 2:]
        self.degree = int((factors < self.size).sum(axis=1).max(initial=1))
        self._factors = factors[:, : self.degree].T.astype(int, order="C")
        self.inputs = self._matrix(*inputs.T)
        self._weights, self._ends, self._moves = _links(network, self.labels)

    def _matrix(self, values: Floats, rows: Ints | Floats, columns: Ints | Floats) -> Sparse:
        return coo_array((values, (rows.astype(int), columns.astype(int))), (self.size, self.size))

    def node_rates(self, x: Floats) -> Floats:
        """The derivative of x without any travel."""
        products = self._rates * np.append(x, 1)[self._factors].prod(axis=0)
        return np.bincount(self._rows, products, self.size).astype(float)

    def node_jacobian(self, x: Floats) -> Sparse:
        """The Jacobian of `node_rates`."""
        values = np.append(x, 1)[self._factors]
        slopes = np.array(
            [self._rates * np.delete(values, i, 0).prod(axis=0) for i in range(self.degree)]
        )
        real = self._factors < self.size
        return self._matrix(
            slopes[real], np.broadcast_to(self._rows, real.shape)[real], self._factors[real]
        )

    def closed(self, interventions: Iterable[Intervention]) -> Flags:
        """Which links these close."""
        place, count = self.network.place, len(self.network.node)
        closed = np.zeros(len(self._weights), dtype=bool)
        # One number for each pair of nodes, whichever way a link runs.
        pairs = [count, 1] @ np.sort(self._ends, axis=0)
        for step in interventions:
            cuts = np.sort([[place(a), place(b)] for a, b in step.cut]).reshape(-1, 2) @ [count, 1]
            for i in np.flatnonzero(~np.isin(cuts, pairs)):
                raise InputError("there is no link between {} and {} to cut".format(*step.cut[i]))
            source_inside, target_inside = np.isin(self._ends, list(map(place, step.split)))
            closed |= np.isin(pairs, cuts) | (source_inside != target_inside) | step.stop
            closed |= np.isin(self._ends, list(map(place, step.isolate))).any(axis=0)
        return closed

    def travel(self, links: Flags) -> Sparse:
        """L for these links: what one state loses, another gains."""
        (source, target), weights = self._moves[:, links], self._weights[links]
        return self._matrix(np.r_[weights, -weights], np.r_[target, source], np.r_[source, source])
