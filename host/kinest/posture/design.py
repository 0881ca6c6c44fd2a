"""Maps a rig's predicted accuracy, and searches for better places for its coils."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from kinest.arrays import Floats, Progress, no_progress, rms
from kinest.errors import InputError
from kinest.posture import simulate
from kinest.posture.calibration import FORMAT, Calibration, CoilFit, ModelNoise
from kinest.posture.layout import PoseArray
from kinest.posture.model import SensingModel, pose_array, workspace_grid
from kinest.posture.records import Recording
from kinest.posture.rig import Rig, RoundCoil, Workspace
from kinest.posture.solve import solve
from kinest.posture.studies import bounds
from kinest.posture.transmitter import CLEARANCE
from kinest.posture.winding import placement, turns_of, winding

# A map has this many nodes along each axis and orientations at each, and solves so many poses.
GRID, ORIENTATIONS, SOLVED_POSES = 13, 64, 300
# The search judges a rig on this many poses, and draws them afresh after so many moves.
SEARCH_POSES, MOVES_PER_DRAW = 384, 250
FIRST_TEMPERATURE = 0.004  # the relative rise in cost that the annealing accepts, on average
GAP_M = 0.003  # between coils; it also covers the sampling of their outlines


@dataclass(frozen=True, eq=False)
class AccuracyMap:
    """The Cramer-Rao bound of one frame, on a grid over the workspace.

    Attributes
    ----------
    calibration
        The rig, with the gains and the noise that were assumed.
    position_m
        The grid's nodes in metres, of shape (13, 13, 13, 3), indexed by x, y and z.
    sigma_position_m
        The bound on the position at each node, in metres, as an RMS over orientations.
    sigma_angle_deg
        The bound on the angle, in degrees, as a median over orientations.
    ambiguous
        The share of simulated poses that `solve` could not call "ok". It shows mirror solutions,
        which the bound cannot.
    """

    calibration: Calibration
    position_m: Floats
    sigma_position_m: Floats
    sigma_angle_deg: Floats
    ambiguous: float

    def summary(self) -> dict[str, float]:
        """The RMS and worst position bound, the median angle bound, and the share not "ok"."""
        return {
            "position_rms_m": rms(self.sigma_position_m),
            "position_worst_m": float(self.sigma_position_m.max()),
            "angle_median_deg": float(np.median(self.sigma_angle_deg)),
            "not_ok": self.ambiguous,
        }


def accuracy_map(
    source: Rig | Calibration, *, noise_v: float | None = None, seed: int = 0
) -> AccuracyMap:
    """Predict the accuracy of a single frame throughout the workspace.

    Parameters
    ----------
    source
        A rig, taken as drawn, or a calibration.
    noise_v
        The sigma of each coil's reading, in volts. By default it is the calibration's, or 0.5 mV
        for a rig.
    seed
        Of the random orientations and the simulated poses.

    Returns
    -------
    AccuracyMap
        The Cramer-Rao bound on a grid. Its `summary()` gives statistics.

    Raises
    ------
    InputError
        The noise is not above zero.

    Examples
    --------
    >>> import kinest
    >>> accuracy = kinest.accuracy_map(kinest.read_rig("kinest-demo/rig.toml"))
    >>> print(f"{1000 * accuracy.summary()['position_rms_m']:.0f} mm")
    2 mm
    """
    built, rng = simulate.as_built(source, noise_v), np.random.default_rng(seed)
    model, grid_m = SensingModel(built), workspace_grid(built.rig.workspace, GRID)
    places_m = np.repeat(grid_m, ORIENTATIONS, axis=0)
    turns = np.tile(rng.normal(size=(ORIENTATIONS, 4)), (len(grid_m), 1))  # the same everywhere
    poses = pose_array(places_m, Rotation.from_quat(turns))
    sigma_m, sigma_deg = (s.reshape(GRID, GRID, GRID, -1) for s in bounds(model, poses))
    # The bound is local: it cannot see a mirror solution, so solve some poses too.
    single = built.model_copy(update={"implants": built.implants[:1]})
    known = simulate.fixture_poses(single, SOLVED_POSES, rng)
    time_s = np.arange(float(SOLVED_POSES))
    found = solve(single, Recording(time_s, known.coils_v, known.gravity_g), cold=True)
    return AccuracyMap(
        built,
        grid_m.reshape(GRID, GRID, GRID, 3),
        np.sqrt(np.mean(sigma_m**2, axis=-1)),
        np.median(sigma_deg, axis=-1),
        float(np.mean(found.status != "ok")),
    )


class _Body:
    """A round coil as a solid cylinder."""

    def __init__(self, coil: RoundCoil) -> None:
        self.radius_m, self.half_m = np.abs(turns_of(coil)).max(axis=0) + coil.pitch_m / 2
        self.clearance_m = 1.05 * CLEARANCE * winding(coil).extent_m
        angle, height = np.meshgrid(np.linspace(0, 2 * np.pi, 90), np.linspace(-1, 1, 3))
        around = [
            self.radius_m * np.cos(angle),
            self.radius_m * np.sin(angle),
            self.half_m * height,
        ]
        self._skin_m = np.stack(around, axis=-1).reshape(-1, 3)
        self.place(*placement(coil))

    def place(self, center_m: Floats, rotation: Rotation) -> None:
        self.center_m, self.rotation, self.axis = center_m, rotation, rotation.apply([0, 0, 1])
        self.skin_m = center_m + rotation.apply(self._skin_m)

    def _intrusion_m(self, points_m: Floats) -> float:
        along = (points_m - self.center_m) @ self.axis
        across = np.sqrt(np.abs(np.sum((points_m - self.center_m) ** 2, axis=1) - along**2))
        return float(GAP_M - np.maximum(across - self.radius_m, np.abs(along) - self.half_m).min())

    def overlap_m(self, other: "_Body") -> float:
        reach_m = np.hypot(self.radius_m, self.half_m) + np.hypot(other.radius_m, other.half_m)
        if (apart_m := np.linalg.norm(self.center_m - other.center_m)) > reach_m + 2 * GAP_M:
            return 0.0
        depth_m = max(self._intrusion_m(other.skin_m), other._intrusion_m(self.skin_m))
        # Growing with nearness gives crossed coils a way out.
        return float(depth_m + (reach_m + 2 * GAP_M - apart_m) / 4) if depth_m > 0 else 0.0

    def misplacement_m(self, box: Workspace, workspace: Workspace) -> float:
        """How far it sticks out of the box, plus how far it is too near the workspace."""
        rim_m = self.radius_m * np.sqrt(np.abs(1 - self.axis**2))
        reach_m = rim_m + self.half_m * np.abs(self.axis)
        corners_m = np.array([self.center_m - reach_m, self.center_m + reach_m])
        outside_m = box.distance_m(corners_m).sum()
        return float(outside_m + max(self.clearance_m - workspace.distance_m(self.center_m), 0))


def _search_poses(workspace: Workspace, rng: np.random.Generator) -> PoseArray:
    position_m = qmc.scale(
        qmc.Halton(3, seed=rng).random(SEARCH_POSES), workspace.min_m, workspace.max_m
    )
    return pose_array(position_m, Rotation.from_quat(rng.normal(size=(SEARCH_POSES, 4))))


def _anneal(
    model: SensingModel,
    bodies: list[_Body],
    box: Workspace,
    moves: int,
    rng: np.random.Generator,
    progress: Progress,
) -> None:
    """Moves one coil at a time. A move may never add to an overlap; otherwise accuracy decides."""
    workspace = model.calibration.rig.workspace

    def violation_m(body: _Body) -> float:
        overlaps = (body.overlap_m(other) for other in bodies if other is not body)
        return body.misplacement_m(box, workspace) + sum(overlaps)

    for move in range(moves):
        cooled, i = move / moves, int(rng.integers(len(bodies)))
        if move % MOVES_PER_DRAW == 0:  # fresh poses, so that the rig is not fitted to a few
            poses = _search_poses(workspace, rng)
            cost = rms(bounds(model, poses)[0])
            progress(cooled)
        body, size = bodies[i], (1.05 - cooled) * rng.uniform(0.05, 1) ** 2
        center_m, rotation, old_violation_m = body.center_m, body.rotation, violation_m(body)
        shift_m = rng.normal(0, size * body.radius_m, 3) * rng.integers(0, 2, 3)
        body.place(
            center_m + shift_m, rotation * Rotation.from_rotvec(rng.normal(0, 0.6 * size, 3))
        )
        if (new_violation_m := violation_m(body)) <= old_violation_m:
            model.place(i, body.center_m, body.rotation)
            new_cost = rms(bounds(model, poses)[0])
            temperature = FIRST_TEMPERATURE * (1 - cooled) ** 2
            fits_better = new_violation_m < old_violation_m
            if fits_better or new_cost < cost * (1 + temperature * rng.exponential()):
                cost = new_cost
                continue
        body.place(center_m, rotation)
        model.place(i, center_m, rotation)
    if any(violation_m(body) > 0 for body in bodies):
        raise InputError(
            "no way was found to fit the coils in the box, apart and clear of the workspace; "
            "enlarge the box, or allow more moves"
        )


def design(
    source: Rig | Calibration,
    box: Workspace,
    *,
    noise_v: float | None = None,
    moves: int = 10_000,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Calibration:
    """Move and turn a rig's coils for the best accuracy, by simulated annealing.

    The cost is the Cramer-Rao bound on the position, as an RMS over the workspace. Each coil stays
    wholly inside the box, 3 mm from the others, and clear of the workspace.

    Parameters
    ----------
    source
        A rig of round coils, or a calibration of one, whose gains and noise are then kept.
    box
        Where the coils may lie.
    noise_v
        The sigma of each coil's reading, in volts. By default it is the calibration's, or 0.5 mV
        for a rig.
    moves
        How many moves to try. The time taken grows in proportion.
    seed
        Of the search. Another may find a better rig.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Calibration
        Its `rig` is the design. The rest holds the gains and the noise that were assumed.

    Raises
    ------
    InputError
        A coil is not round, or no way was found to fit the coils in the box.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> box = kinest.Workspace(min_m=(-0.02, -0.09, -0.06), max_m=(0.32, 0.43, 0.06))
    >>> better = kinest.design(rig, box, moves=200).rig
    >>> better.names == rig.names, better.coil == rig.coil
    (True, False)
    """
    drawn = as_drawn(source, noise_v)
    coils = [coil for coil in drawn.rig.coil if isinstance(coil, RoundCoil)]
    if len(coils) < len(drawn.rig.coil):
        raise InputError("only round coils can be placed; leave out the box to map this rig")
    bodies = list(map(_Body, coils))
    _anneal(SensingModel(drawn), bodies, box, moves, np.random.default_rng(seed), progress)
    placed = tuple(
        coil.model_copy(
            update={
                "center_m": tuple(body.center_m.round(7).tolist()),
                "axis": tuple(body.axis.round(7).tolist()),
            }
        )
        for coil, body in zip(coils, bodies, strict=True)
    )
    return drawn.model_copy(update={"rig": drawn.rig.model_copy(update={"coil": placed})})


def as_drawn(source: Rig | Calibration, noise_v: float | None = None) -> Calibration:
    """With the gains, noise and receiver as built, but none of the faults that a rebuild loses."""
    built = simulate.as_built(source, noise_v)
    coils = tuple(CoilFit(gain=fit.gain, noise_v=fit.noise_v) for fit in built.coils)
    return Calibration(
        format=FORMAT, rig=built.rig, coils=coils, implants=built.implants[:1], noise=ModelNoise()
    )
