"""Chooses one line, and recognises it again from each spectrum to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError
from kinest.instruments.biosensor.bumps import Bump, despiked, prominent
from kinest.instruments.biosensor.search import bumps

SLIGHT = 0.03  # of the tallest line: anything lower is ripple
RIDING = 0.25  # of a line's height: anything lower that lies on it is its ripple
# From one spectrum to the next, a line's width may change by the first factor. One that also moves
# by more than its width must keep its width and height within the second.
MOST_CHANGE, MOST_CHANGE_IN_A_JUMP = 4.0, 1.6


@dataclass(frozen=True, eq=False)
class Sighting:
    """The line in one spectrum, and the other lines there."""

    index: int
    line: Bump
    others: list[Bump]


def _rides_on(bump: Bump, lines: Sequence[Bump]) -> bool:
    return any(
        0 < bump.height / line.height < RIDING and abs(bump.position - line.position) < line.width
        for line in lines
    )


def _nearest(candidates: Sequence[tuple[int, Bump]], near: float) -> tuple[int, Bump]:
    """In the first spectrum that shows it, since a moving line passes many places."""
    least = min(abs(line.position - near) for _, line in candidates)
    close = [(i, line) for i, line in candidates if abs(line.position - near) <= least + line.width]
    return min(close, key=lambda item: (item[0], abs(item[1].position - near)))


def choose(
    x: Floats, spectra: Floats, surveyed: Sequence[int], sign: int, near: float | None
) -> tuple[int, Bump]:
    """The strongest line, or the one nearest `near`, and a spectrum that shows it."""
    clean = {i: despiked(spectra[i]) for i in surveyed}
    seen = [(i, line) for i in surveyed for line in prominent(x, clean[i], sign)]
    by_height = sorted(seen, key=lambda item: -abs(item[1].height))
    richest_first = dict.fromkeys([*(i for i, _ in by_height), *surveyed])
    leaders = ((i, lines) for i in richest_first if (lines := bumps(x, clean[i], sign)))
    index, main_lines = next(leaders, (0, []))
    if not main_lines:
        raise InputError("no resonance stands out of the noise")
    leader = main_lines[0]
    if near is None:
        return index, leader
    tall = [(i, line) for i, line in seen if abs(line.height) > SLIGHT * abs(leader.height)]
    lines = [line for _, line in tall if line.width < MOST_CHANGE * leader.width or sign]
    real = [(i, line) for i, line in tall if not _rides_on(line, lines)]
    alike = [(i, line) for i, line in real if line.height * leader.height > 0]
    chosen = _nearest([*alike, *((index, line) for line in main_lines)], near)
    # The gap between two dips looks like a peak, so one is taken only if `near` is right on it.
    opposite = [
        (i, line)
        for i, line in real
        if line.height * leader.height < 0 and line.covers(near) and line.width < 2 * leader.width
    ]
    if opposite and abs(chosen[1].position - near) > chosen[1].width:
        return _nearest(opposite, near)
    return chosen


def _change(before: Bump, after: Bump) -> tuple[float, float, float]:
    """How far it moved, in widths; and the logarithms of its change in width and in height."""
    return (
        abs(after.position - before.position) / max(before.width, after.width),
        abs(np.log(after.width / before.width)),
        abs(np.log(after.height / before.height)),
    )


def _dissimilarity(before: Bump, after: Bump) -> float:
    moved, widened, grown = _change(before, after)
    return float((2 * moved) ** 2 + widened**2 + grown**2)


def _recognised(before: Sighting, lines: Sequence[Bump], *, may_jump: bool) -> Bump | None:
    """The line most like the earlier one, unless it is more like one of that one's neighbours."""
    alike = [n for n in lines if _change(before.line, n)[1] < np.log(MOST_CHANGE)]
    line = min(alike, key=lambda n: _dissimilarity(before.line, n), default=None)
    if line is None:
        return None
    moved, widened, grown = _change(before.line, line)
    if any(
        _dissimilarity(other, line) < _dissimilarity(before.line, line) for other in before.others
    ):
        return None
    if moved <= 1:
        return line
    keeps_shape = max(widened, grown) < np.log(MOST_CHANGE_IN_A_JUMP)
    return line if may_jump and keeps_shape else None


class _Follower:
    def __init__(self, x: Floats, spectra: Floats, chosen: Bump) -> None:
        self._x, self._spectra, self._sign = x, spectra, int(np.sign(chosen.height))

    def lines(self, index: int, like: Bump) -> list[Bump]:
        found = prominent(self._x, despiked(self._spectra[index]), self._sign, like.width)
        return [line for line in found if abs(line.height) > SLIGHT * abs(like.height)]

    def onward(self, start: Sighting, indices: Sequence[int], progress: Progress) -> list[Sighting]:
        """Through the indices. Where the line moves or goes, through the spectra between too."""
        sightings, waiting, visited = [start], list(reversed(indices)), start.index
        while waiting:
            before, index = sightings[-1], waiting[-1]
            progress(1 - len(waiting) / max(len(indices), len(waiting)))
            lines, adjacent = self.lines(index, before.line), abs(index - visited) == 1
            line = _recognised(before, lines, may_jump=adjacent)
            if line is None and not adjacent and visited == before.index:
                waiting.append((visited + index) // 2)
                continue
            visited = waiting.pop()
            if line is not None:
                sightings.append(Sighting(index, line, [n for n in lines if n is not line]))
        return sightings[1:]


def follow(
    x: Floats,
    spectra: Floats,
    indices: Sequence[int],
    chosen: tuple[int, Bump],
    progress: Progress = no_progress,
) -> list[Sighting]:
    """The chosen line in those of the spectra that show it, and in some between, in order."""
    index, line = chosen
    follower = _Follower(x, spectra, line)
    others = [other for other in follower.lines(index, line) if not line.covers(other.position)]
    start, share = Sighting(index, line, others), index / len(spectra)
    before = [i for i in reversed(indices) if i < index]
    earlier = follower.onward(start, before, lambda done: progress(share * done))
    after = [i for i in indices if i > index]
    later = follower.onward(start, after, lambda done: progress(share + (1 - share) * done))
    sightings = [*reversed(earlier), start, *later]
    tallest = max(abs(sighting.line.height) for sighting in sightings)
    return [sighting for sighting in sightings if abs(sighting.line.height) >= SLIGHT * tallest]
