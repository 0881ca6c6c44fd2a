"""Lays the states out in the factors of the covariance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kinest_models.compiler.graph import Node, support

Matrix = Sequence[Sequence[Node]]


@dataclass(frozen=True)
class Block:
    """States whose errors are independent of all others, with their own factors."""

    states: list[int]
    offset: int  # of the factors
    start: int  # how many states the earlier blocks have
    general: int  # how many rows of the transition come before its unit upper triangular ones

    @property
    def size(self) -> int:
        return len(self.states) * (len(self.states) + 1) // 2


def _sheared(f: Matrix, members: list[int]) -> list[int]:
    """Constants and their integrals, each driven only by later ones; as given if that serves.

    They can remember for ever, so the rounding of a general transition would pile up in them.
    """
    order: list[int] = []
    while ready := [
        i for i in members if f[i][i].equals(1) and set(support(f[i])) - set(order) == {i}
    ]:
        order.insert(0, ready[-1])
    return order


def lay_out(transition: Matrix, links: Iterable[Sequence[int]]) -> list[Block]:
    """Each of `links` lists states that a noise or a reading ties together."""
    groups = [{i} for i in range(len(transition))]
    for link in (*([i, *support(row)] for i, row in enumerate(transition)), *links):
        joined = set().union(*(group for group in groups if group & set(link)))
        groups = [group for group in groups if not group & joined] + [joined]
    blocks: list[Block] = []
    for members in sorted(map(sorted, groups)):
        last = _sheared(transition, members)
        first = [i for i in members if i not in last]
        offset, start = sum(b.size for b in blocks), sum(len(b.states) for b in blocks)
        blocks.append(Block(first + last, offset, start, len(first)))
    return blocks
