"""Three smooth functions of the position, as a track_lattice holds them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline
from scipy.linalg import solve

from kinest.arrays import Floats, Ints
from kinest.posture.rig import Workspace
from kinest_cext import lib, pointer

LARGEST_ENTRY = 32767
SAMPLES_PER_CELL = 2.5


def _squeezed(distance_m: Floats, squeeze_per_m: float) -> Floats:
    coordinates = np.array(distance_m, dtype=float, order="C")
    lib.kin_squeeze(squeeze_per_m, coordinates.size, pointer(coordinates))
    return coordinates


@dataclass(frozen=True, eq=False)
class Lattice:
    """Cubic B-splines over a box. With a squeeze, the cells are smallest around the origin."""

    box: Workspace
    origin_m: Floats
    squeeze_per_m: float
    cells: Ints
    entries: Floats  # node, function

    @staticmethod
    def bytes_for(nodes: int) -> int:
        return 6 * nodes + 2

    @classmethod
    def over(
        cls, box: Workspace, nodes: int, origin_m: Floats | None = None, squeeze_per_m: float = 0.0
    ) -> "Lattice":
        """An empty lattice with at most so many nodes, and cells as near to cubes as may be."""
        origin_m = np.zeros(3) if origin_m is None else origin_m
        lattice = cls(box, origin_m, squeeze_per_m, np.ones(3, dtype=np.int64), np.empty((0, 3)))
        low, high = lattice.span()
        while True:
            cells = (
                lattice.cells + np.eye(3, dtype=np.int64)[np.argmax((high - low) / lattice.cells)]
            )
            if np.prod(cells + 3) > nodes:
                return lattice
            lattice = replace(lattice, cells=cells)

    def span(self) -> Floats:
        """The low corner and the high, in the lattice's coordinates."""
        return _squeezed(
            np.array([self.box.min_m, self.box.max_m]) - self.origin_m, self.squeeze_per_m
        )

    def _positions_m(self, places: list[Floats]) -> Floats:
        """Of the grid of places, which are counted in cells along each axis."""
        low, high = self.span()
        edges = []
        for i, place in enumerate(places):
            along_m = np.linspace(self.box.min_m[i], self.box.max_m[i], 1000)
            coordinate = _squeezed(along_m - self.origin_m[i], self.squeeze_per_m)
            edges.append(
                np.interp(low[i] + place / self.cells[i] * (high - low)[i], coordinate, along_m)
            )
        return np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1).reshape(-1, 3)

    def node_positions_m(self) -> Floats:
        """Where each node counts most, held within the box."""
        return self._positions_m([np.arange(-1.0, n + 2) for n in self.cells])

    def sample_positions_m(self) -> Floats:
        """Enough places to fit the entries to."""
        return self._positions_m(
            [np.linspace(0, n, int(SAMPLES_PER_CELL * n) + 3) for n in self.cells]
        )

    def _design(self, position_m: Floats) -> sparse.csr_array:
        low, high = self.span()
        share = (_squeezed(position_m - self.origin_m, self.squeeze_per_m) - low) / (high - low)
        knots = tuple(np.arange(-3.0, n + 4) for n in self.cells)
        design = NdBSpline.design_matrix(share.clip(0, 1 - 1e-12) * self.cells, knots, 3)
        shape = len(position_m), int(np.prod(self.cells + 3))
        return sparse.csr_array((design.data, design.indices, design.indptr), shape=shape)

    def with_entries(self, entries: Floats) -> "Lattice":
        """With these entries, rounded as they will be stored."""
        unit = np.abs(entries).max() / LARGEST_ENTRY or 1.0
        return replace(self, entries=np.round(entries / unit) * unit)

    def fitted(self, position_m: Floats, values: Floats, sigmas: Floats) -> "Lattice":
        """By weighted least squares. Nodes that the values hardly touch stay near zero."""
        design = sparse.diags_array(1 / sigmas) @ self._design(position_m)
        normal = (design.T @ design).toarray()
        normal += np.eye(len(normal)) / (0.3 * np.abs(values).max() + 1e-30) ** 2
        pull = design.T @ (values / sigmas[:, None])
        return self.with_entries(solve(normal, pull, assume_a="pos"))

    def at(self, position_m: Floats) -> Floats:
        return np.asarray(self._design(position_m) @ self.entries)

    def pack(self, record: np.void) -> bytes:
        """Fills in a track_lattice, but for where its entries begin, and returns those."""
        low, high = self.span()
        record["origin_m"], record["squeeze_per_m"] = self.origin_m, self.squeeze_per_m
        record["low"], record["cells_per_unit"] = low, self.cells / (high - low)
        record["cells"], record["unit"] = self.cells, np.abs(self.entries).max() / LARGEST_ENTRY
        whole: bytes = np.round(self.entries / record["unit"]).astype("<i2").tobytes()
        return whole + bytes(-len(whole) % 4)
