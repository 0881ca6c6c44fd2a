"""From which states a disconnection leaves the network's course unchanged.

They form the largest subspace that the dynamics A keep within itself and on which the change D of
the dynamics is zero: the unobservable subspace of (A, D). No eigenvector is needed, so repeated and
defective eigenvalues are no special case. Rounding would blur its dimension, so that is counted
exactly, modulo a prime.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.linalg import expm

from kinest.arrays import Floats, Ints
from kinest.errors import InputError
from kinest.instruments.network.description import Network
from kinest.instruments.network.system import Sparse, System

MOST_STATES = 900
PRIME = 33_554_393  # below 2^25, so that sums of products fit 64 bits
DOUBLINGS, FAINT = 13, 1e-10


@dataclass(frozen=True, eq=False)
class Discernibility:
    """Whether a disconnection can be told from the network's course.

    Attributes
    ----------
    from_start
        Whether it changes the course from the network's own starting state.
    indiscernible
        An orthonormal basis of the states from which it does not, of shape (dimensions, states).
    faint
        How many more directions show it in principle, but change the course by under 1e-10.
    linearised
        Whether the network is nonlinear, so that this holds only near its start.
    labels
        For each state, its node's name and its own.
    """

    from_start: bool
    indiscernible: Floats
    faint: int
    linearised: bool
    labels: list[tuple[str, str]]


def _exact(matrix: Sparse) -> Ints:
    """Modulo the prime, with each entry taken as the decimal that was written."""
    values, which = np.unique(matrix.data, return_inverse=True)
    fractions = (Fraction(repr(value)) for value in values.tolist())
    residues = np.array(
        [f.numerator * pow(f.denominator, -1, PRIME) % PRIME for f in fractions], int
    )
    dense = np.zeros(matrix.shape, dtype=np.int64)
    np.add.at(dense, matrix.coords, residues[which])
    return dense % PRIME


def _product(a: Ints, b: Ints) -> Ints:
    """In two halves, which floating point multiplies exactly and quickly."""
    high, low = ((part @ b.astype(float)).astype(np.int64) for part in divmod(a, 4096.0))
    return np.asarray((high % PRIME * 4096 + low) % PRIME)


def _observable_rank(dynamics: Ints, change: Ints) -> int:
    """By Gaussian elimination on the rows of D, D A, D A^2 and so on, modulo the prime."""
    basis, pivots = np.zeros_like(dynamics), list[int]()
    waiting = [row for row in change if row.any()]
    while waiting:
        row, known = waiting.pop(), basis[: len(pivots)]
        row = (row - row[pivots] @ known) % PRIME
        if row.any():
            pivots.append(pivot := int(np.argmax(row != 0)))
            basis[len(known)] = row = row * pow(int(row[pivot]), -1, PRIME) % PRIME
            known[:] = (known - np.outer(known[:, pivot], row)) % PRIME
            waiting.append(row @ dynamics % PRIME)
    return len(pivots)


def _gramian_root(dynamics: Floats, change: Floats) -> Floats:
    """A square root of the observability Gramian, over a horizon that doubles at each pass."""
    size = np.abs(dynamics).sum(axis=0).max() or 1
    growth = np.linalg.eigvals(dynamics).real.max()
    step, root = expm((dynamics - growth * np.eye(len(dynamics))) / (4 * size)), change
    for _ in range(DOUBLINGS):
        root = np.asarray(np.linalg.qr(np.vstack([root, root @ step]), mode="r"))
        step = step @ step
    return root


def discern(network: Network) -> Discernibility:
    """Find from which states the interventions, all together, leave the course unchanged.

    Parameters
    ----------
    network
        With at least one intervention. Nonlinear nodes are linearised at their start.

    Returns
    -------
    Discernibility
        Whether the change shows `from_start`, and the `indiscernible` subspace.

    Raises
    ------
    InputError
        There is no intervention, or there are over 900 states.

    Examples
    --------
    Between two like tanks, a closed pipe goes unnoticed only if their levels are equal:

    >>> from kinest.instruments import network
    >>> tanks = [network.Node(name=n, states=("x",), start=(x,)) for n, x in [("a", 1), ("b", 2)]]
    >>> pipe = network.Flow(source="a", target="b", weight=0.1, both=True)
    >>> stop = network.Intervention(stop=True)
    >>> found = network.discern(network.Network(node=tanks, flow=[pipe], intervention=[stop]))
    >>> found.from_start, abs(found.indiscernible).round(3).tolist()
    (True, [[0.707, 0.707]])
    """
    if (count := sum(len(node.state_names) for node in network.node)) > MOST_STATES:
        raise InputError(
            f"discernibility is limited to {MOST_STATES} states, and this has {count:,}"
        )
    if not network.intervention:
        raise InputError("give a disconnection: --cut, --isolate, --split or --stop")
    system = System(network)
    closed = system.closed(network.intervention)
    jacobian, inputs = system.node_jacobian(system.start), system.inputs
    whole, change = system.travel(np.ones_like(closed)), system.travel(closed)

    # The subspace's dimension is counted exactly, and its directions are found in floating point.
    dynamics = (_exact(jacobian) + _product(_exact(inputs), _exact(whole))) % PRIME
    rank = _observable_rank(dynamics, _product(_exact(inputs), _exact(change)))
    root = _gramian_root((jacobian + inputs @ whole).toarray(), (inputs @ change).toarray())
    _, strengths, directions = np.linalg.svd(root)
    seen = np.linalg.norm(root @ system.start) > FAINT * strengths[0] * np.linalg.norm(system.start)
    faint = int(np.count_nonzero(strengths[:rank] < FAINT * strengths[0]))
    return Discernibility(
        bool(seen and rank), directions[rank:], faint, system.degree > 1, system.labels
    )
