"""Which parts of the workspace, and which directions, a movement has covered."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from kinest.arrays import Floats, Ints
from kinest.posture.rig import Workspace

# The workspace is cut into this many parts along each axis.
PARTS = 3
DIRECTIONS = ("+x", "+y", "up", "-x", "-y", "down")
# Poses a tenth of a second apart that a part, or a direction, needs to count as covered.
PART_POSES, DIRECTION_POSES = 3, 12
# The share of the parts below which advice is given, and below which there is too little to fit.
ENOUGH, TOO_LITTLE = 0.8, 0.2
MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Coverage:
    """How many poses lie in each part of the workspace, and have their axis nearest to each of
    DIRECTIONS."""

    space: Workspace
    parts: Ints  # x, y, z
    directions: Ints

    @classmethod
    def of(cls, space: Workspace, position_m: Floats, axis: Floats) -> "Coverage":
        share = (position_m - space.min_m) / np.subtract(space.max_m, space.min_m)
        parts = np.histogramdd(share.clip(0, 1), PARTS, [(0, 1)] * 3)[0].astype(np.int64)
        nearest = np.argmax(np.hstack([axis, -axis]), axis=1)
        return cls(space, parts, np.bincount(nearest, minlength=len(DIRECTIONS)))

    @property
    def share(self) -> float:
        """The share of the workspace's parts that are covered."""
        return float(np.mean(self.parts >= PART_POSES))

    @property
    def missing_directions(self) -> list[str]:
        return [d for d, n in zip(DIRECTIONS, self.directions, strict=True) if n < DIRECTION_POSES]

    @property
    def missing_places_m(self) -> Floats:
        """The middle of each part that is not covered."""
        cells = np.argwhere(self.parts < PART_POSES)
        size_m = np.subtract(self.space.max_m, self.space.min_m) / PARTS
        return np.asarray(self.space.min_m + (cells + 0.5) * size_m)

    @property
    def enough(self) -> bool:
        return self.share >= ENOUGH and not self.missing_directions

    @property
    def too_little(self) -> bool:
        return self.share < TOO_LITTLE or len(self.missing_directions) > len(DIRECTIONS) - 3

    def _where_to_go(self) -> list[str]:
        """Whole sides of the workspace where that is shorter, and otherwise single places."""
        missing, words = self.parts < PART_POSES, []
        unnamed = missing.copy()
        for axis, end in product(range(3), (0, PARTS - 1)):
            if np.take(missing, end, axis).mean() > 0.7:
                low_m, high_m = self.space.min_m[axis], self.space.max_m[axis]
                edge_cm = 100 * (low_m + (high_m - low_m) * max(end, 1) / PARTS)
                words.append(f"{'xyz'[axis]} {'above' if end else 'below'} {edge_cm:.0f} cm")
                np.moveaxis(unnamed, axis, 0)[end] = False
        places_cm = 100 * self.missing_places_m[unnamed[missing]]
        words += ["({:.0f}, {:.0f}, {:.0f}) cm".format(*place) for place in places_cm[:MOST_NAMED]]
        return words

    def advice(self) -> str:
        """Where to go and which way to turn; empty if nothing is missing."""
        steps = []
        if places := self._where_to_go():
            steps.append(f"move the implant to {', '.join(places)}")
        if self.missing_directions:
            steps.append(f"turn it to point {', '.join(self.missing_directions)}")
        return ", and ".join(steps)

    def summary(self) -> dict[str, object]:
        return {
            "share": self.share,
            "missing_places_m": self.missing_places_m.tolist(),
            "missing_directions": self.missing_directions,
            "enough": self.enough,
            "advice": self.advice(),
        }
