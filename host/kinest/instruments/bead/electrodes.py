"""Impedance against a bead's position, for two mirrored electrodes on a channel's floor.

The empty channel's potential comes from finite elements. An insulating sphere in it then adds a sum
over the potential's spherical harmonics on its surface, by reciprocity. That is exact but for the
walls' reflections of the bead's own field.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates, spline_filter
from scipy.special import eval_legendre

from kinest.arrays import Flags, Floats
from kinest.errors import InputError, require

MOST_NODES = 1_000_000
ORDERS = 6
FLAT = 0.1  # of the mean sensitivity


@dataclass(frozen=True)
class Channel:
    """A rectangular channel with two electrodes on its floor; by default the paper's figure 3.

    Attributes
    ----------
    width_um
        Across the flow, in micrometres.
    height_um
        From floor to ceiling.
    spacing_um
        Between the electrodes' centres.
    conductivity_s_m
        Of the liquid, in siemens per metre.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> bead.Channel(height_um=30).spacing_um
    80.0
    """

    width_um: float = 40.0
    height_um: float = 20.0
    spacing_um: float = 80.0
    conductivity_s_m: float = 1.6


@dataclass(frozen=True, eq=False)
class Response:
    """A pair of electrodes' response to a bead.

    Attributes
    ----------
    position_um
        Along the channel, with zero midway between the electrodes, of shape (n,).
    added_ohm
        The impedance that the bead adds at each position.
    sensitivity_ohm_um
        Its slope against the position.
    baseline_ohm
        The impedance of the liquid alone, with no double layer.
    mean_sensitivity_ohm_um
        The slope's mean magnitude between the electrodes' centres.
    zero_sensitivity_um
        The positions between the centres at which the slope changes sign.
    flat_um
        The length about the middle that has under a tenth of the mean sensitivity.
    outline_um
        The upstream electrode's corners, of shape (m, 2).
    channel
        The channel that was solved.
    """

    position_um: Floats
    added_ohm: Floats
    sensitivity_ohm_um: Floats
    baseline_ohm: float
    mean_sensitivity_ohm_um: float
    zero_sensitivity_um: Floats
    flat_um: float
    outline_um: Floats
    channel: Channel


def named_outline(name: str) -> Floats:
    """The upstream electrode about its own centre, with x towards the other one."""
    if name == "square":
        return np.array([[-20.0, -20], [20, -20], [20, 20], [-20, 20]])
    if name == "star":
        angles, radii = np.arange(8) * np.pi / 4, np.tile([36.0, 16.0], 4)
        return np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    raise InputError(f"{name!r} is no built-in outline; they are square and star")


def _inside(outline: Floats, x: Floats, y: Floats) -> Flags:
    inside = np.zeros(x.shape, dtype=bool)
    for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return inside


def _potential(axes: list[Floats], metal: Flags) -> tuple[Floats, float]:
    """With the electrode at 1 V and the plane midway at 0 V; and the current, over sigma."""
    import pyamg
    import skfem
    from scipy.sparse import kron
    from skfem.models.poisson import laplace, mass

    # On a box, the trilinear elements' matrix is a product of the three lines' matrices.
    lines = [skfem.Basis(skfem.MeshLine(axis), skfem.ElementLineP1()) for axis in axes]
    mass_x, mass_y, mass_z = (mass.assemble(line) for line in lines)
    stiff_x, stiff_y, stiff_z = (laplace.assemble(line) for line in lines)
    products = (stiff_x, mass_y, mass_z), (mass_x, stiff_y, mass_z), (mass_x, mass_y, stiff_z)
    matrix: Any = sum(kron(kron(x, y), z, "csr") for x, y, z in products)
    potential = np.zeros([len(axis) for axis in axes])
    potential[:, :, 0] = metal
    fixed = potential > 0
    fixed[-1] = True
    flat = potential.ravel()
    inner, load, _, free = skfem.condense(matrix, x=flat, D=np.flatnonzero(fixed))
    flat[free] = pyamg.smoothed_aggregation_solver(inner).solve(load, tol=1e-10, accel="cg")
    return potential, float(flat @ (matrix @ flat))


def _disturbance(axes: list[Floats], potential: Floats, centres: Floats, radius: float) -> Floats:
    """The power that a sphere at each centre displaces, over sigma."""
    # Gauss-Legendre quadrature over the sphere, and the kernel that sums its harmonics.
    cosines, weights = np.polynomial.legendre.leggauss(ORDERS + 2)
    turn = np.pi * np.arange(2 * len(cosines)) / len(cosines)
    sines = np.sqrt(1 - cosines**2)
    parts = np.outer(cosines, turn * 0 + 1), *(np.outer(sines, f(turn)) for f in (np.cos, np.sin))
    directions = np.stack(parts, axis=-1).reshape(-1, 3)
    areas = np.repeat(weights, len(turn)) * 2 * np.pi / len(turn)
    between = directions @ directions.T
    kernel = sum(
        n * (2 * n + 1) ** 2 / (n + 1) * eval_legendre(n, between) for n in range(1, ORDERS + 1)
    )

    # The downstream half of the channel is the upstream half's negative mirror image.
    whole = spline_filter(np.concatenate([potential, -potential[-2::-1]]), mode="mirror")
    points = centres[:, None] + radius * directions
    places = [(points[..., i] - axis[0]) / (axis[1] - axis[0]) for i, axis in enumerate(axes)]
    values = map_coordinates(whole, places, mode="mirror", prefilter=False) * areas
    return np.asarray(radius * np.einsum("pi,ij,pj->p", values, kernel, values) / (4 * np.pi))


def _check(outline: Floats, channel: Channel, diameter: float, height: float, cell: float) -> None:
    if not all(0 < v < np.inf for v in (*vars(channel).values(), diameter, cell)):
        raise InputError("every length, and the conductivity, should be positive")
    if outline.ndim != 2 or outline.shape[1] != 2 or not 3 <= len(outline) <= 2000:
        raise InputError("an outline has from 3 to 2,000 corners, each an x and a y")
    if not np.isfinite(outline).all() or outline[:, 0].max() > channel.spacing_um / 2 - cell:
        raise InputError("the electrodes touch; give the outline about its own centre, in um")
    if (
        diameter >= channel.width_um
        or not diameter / 2 <= height <= channel.height_um - diameter / 2
    ):
        raise InputError("the bead does not fit in the channel at this height")


def _mesh_axes(channel: Channel, length_um: float, cell_um: float) -> list[Floats]:
    """Along the upstream half of the channel, across it, and up from its floor."""
    sizes_um = np.array([length_um, channel.width_um, channel.height_um])
    counts = np.ceil(sizes_um / cell_um).astype(int) + 1
    if np.prod(counts, dtype=float) > MOST_NODES or counts.min() < 5:
        raise InputError(f"a {cell_um:g} um cell is too coarse, or needs over {MOST_NODES:,} nodes")
    return [
        cell_um * np.arange(1 - counts[0], 1.0),
        np.linspace(-channel.width_um / 2, channel.width_um / 2, counts[1]),
        np.linspace(0, channel.height_um, counts[2]),
    ]


def _metal(outline: Floats, x_um: Floats, y_um: Floats, cell_um: float) -> Flags:
    """Which nodes of the floor the electrode covers. Its edges count."""
    x, y = np.meshgrid(x_um, y_um, indexing="ij")
    nudges = 1e-6 * cell_um * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    metal = np.any([_inside(outline, x + dx, y + dy) for dx, dy in nudges], axis=0)
    if metal.sum() < 9:
        raise InputError("the electrode covers almost none of the floor; its outline is in um")
    return np.asarray(metal)


def _criteria(at_um: Floats, slopes: Floats) -> tuple[float, Floats, float]:
    """The mean sensitivity, the places where it is zero, and the length of the flat centre."""
    mean = float(np.trapezoid(np.abs(slopes), at_um) / np.ptp(at_um))
    # Ripples too small to matter are not counted as turns.
    clear = np.flatnonzero(np.abs(slopes) > 0.01 * mean)
    turns = np.flatnonzero(np.diff(np.sign(slopes[clear])))
    steep_um = np.abs(at_um[np.abs(slopes) >= FLAT * mean]).min()
    zeros_um = (at_um[clear[turns]] + at_um[clear[turns + 1]]) / 2
    return mean, zeros_um, float(2 * steep_um - (at_um[1] - at_um[0]))


def electrodes(
    outline_um: str | ArrayLike = "star",
    channel: Channel | None = None,
    *,
    diameter_um: float = 8.0,
    height_um: float | None = None,
    cell_um: float | None = None,
) -> Response:
    """Compute the impedance that a bead on the channel's centre line adds, by finite elements.

    It needs the extra `fields`. It reads a few percent low for a bead that nearly touches a wall.

    Parameters
    ----------
    outline_um
        "square", "star", or the upstream electrode's corners about its own centre, in micrometres,
        of shape (m, 2), with x towards the other electrode.
    channel
        By default the paper's.
    diameter_um
        Of the bead, which is an insulating sphere.
    height_um
        Of its centre above the floor; by default half the channel's.
    cell_um
        The mesh's spacing; by default a twentieth of the channel's smaller side.

    Returns
    -------
    Response
        `added_ohm` against `position_um`, with the sensitivity and the baseline.

    Raises
    ------
    InputError
        The parts do not fit, the mesh is too coarse or too fine, or the extra is not installed.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> response = bead.electrodes("square", cell_um=4)
    >>> print(f"{response.added_ohm.max() / response.baseline_ohm:.1%}")
    0.9%
    """
    require("fields", "skfem", "pyamg")
    channel = channel or Channel()
    outline = (
        named_outline(outline_um) if isinstance(outline_um, str) else np.array(outline_um, float)
    )
    height = channel.height_um / 2 if height_um is None else height_um
    cell = min(channel.height_um, channel.width_um) / 20 if cell_um is None else cell_um
    _check(outline, channel, diameter_um, height, cell)

    half = channel.spacing_um / 2
    far = half - min(outline[:, 0].min(), 0) + max(channel.height_um, channel.width_um)
    axes = _mesh_axes(channel, far, cell)
    potential, current = _potential(axes, _metal(outline, axes[0] + half, axes[1], cell))

    position = np.linspace(-1, 1, 241) * min(1.5 * half, far - diameter_um)
    centres = np.column_stack([position, 0 * position, 0 * position + height])
    siemens_um = channel.conductivity_s_m * 1e-6
    added = _disturbance(axes, potential, centres, diameter_um / 2) / current**2 / siemens_um

    slope = np.gradient(added, position)
    between = np.abs(position) <= half * (1 + 1e-9)
    mean, zeros_um, flat_um = _criteria(position[between], slope[between])
    baseline_ohm = 2 / (current * siemens_um)
    return Response(position, added, slope, baseline_ohm, mean, zeros_um, flat_um, outline, channel)
