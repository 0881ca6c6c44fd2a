"""Groups rows into places, which are held out of a fit together.

Readings at one place share the model's error there, so each would vouch for the others.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from kinest.arrays import Flags, Floats, Ints
from kinest.posture.rig import Workspace

# Positions within this share of the workspace's diagonal are one place.
PLACE_SHARE = 0.025
# The closed form's work grows with the cube of a block, so a larger place is cut into pieces.
MOST_READINGS = 400


def places_of(space: Workspace, position_m: Floats) -> Ints:
    """A number for each position's place. Each place gathers around its first position."""
    places, count = np.full(len(position_m), -1), 0
    tree = KDTree(position_m)
    for row, at_m in enumerate(position_m):
        if places[row] < 0:
            near = np.array(tree.query_ball_point(at_m, PLACE_SHARE * space.diagonal_m))
            places[near[places[near] < 0]] = count
            count += 1
    return places


def blocks_of(places: Ints, rows: Flags, readings: int) -> list[Ints]:
    """The chosen rows by place: one array, with a line for each place, for each size of place."""
    by_size: dict[int, list[Ints]] = {}
    for place in np.unique(places[rows]):
        members = np.flatnonzero(rows & (places == place))
        for piece in np.array_split(members, math.ceil(len(members) * readings / MOST_READINGS)):
            by_size.setdefault(len(piece), []).append(piece)
    return [np.array(pieces) for pieces in by_size.values()]
