"""Which fault of the coils' wiring explains an implant's readings, wherever that implant is."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats, Ints
from kinest.posture.model import SensingModel, pose_array, workspace_grid
from kinest.posture.solve import without_roll

GRID, DIRECTIONS, STARTS, STEPS = 6, 60, 6, 20
FLOOR_V = 0.002  # noise, offset and dead zone
GRAVITY_SIGMA = 0.12  # of the squared length of gravity, on an arm that may move
MARGIN_M = 0.02  # an implant may be this far outside the workspace
# The unknowns: the position, turns about the receiver's own x and y, and the gain's logarithm.
UNKNOWNS = 6
POSITION, TILT, POSE = slice(0, 3), slice(3, 5), slice(0, 5)
ABOUT_X, ABOUT_Y, LOG_GAIN = 3, 4, 5
# The residuals: one for each coil, then gravity's length, then the gain's prior.
READINGS, GRAVITY, PRIOR = slice(0, -2), -2, -1
FIRST_DAMPING, EASING, STIFFENING = 0.1, 0.2, 5


@dataclass(frozen=True)
class Trust:
    """How far the model may be out: as shares of a reading and of the largest, and in its gain."""

    of_reading: float
    of_largest: float
    log_gain: float


CALIBRATED, DRAWN = Trust(0.015, 0.003, 0.1), Trust(0.07, 0.02, 3.0)


@dataclass(frozen=True)
class Miswiring:
    """`kind` is "none", "open", "reversed" or "swapped"; coils count from zero."""

    kind: str
    coils: tuple[int, ...] = ()

    def apply(self, by_coil: Floats) -> Floats:
        """What the switches would give, from a value per coil on axis 1."""
        given, coils = by_coil.copy(), list(self.coils)
        if self.kind == "swapped":
            given[:, coils] = by_coil[:, coils[::-1]]
        elif self.kind == "reversed":
            given[:, coils] *= -1
        else:
            given[:, coils] *= 0
        return given


SOUND = Miswiring("none")


def miswirings(count: int) -> list[Miswiring]:
    singles = [Miswiring(kind, (c,)) for kind in ("open", "reversed") for c in range(count)]
    pairs = [Miswiring("swapped", pair) for pair in combinations(range(count), 2)]
    return singles + pairs


def _seeds(model: SensingModel) -> tuple[Floats, Rotation]:
    """Poses all over the workspace, with axes spread evenly over the sphere."""
    z = 1 - (2 * np.arange(DIRECTIONS) + 1) / DIRECTIONS
    heading = np.pi * (3 - np.sqrt(5)) * np.arange(DIRECTIONS)
    radius = np.sqrt(1 - z**2)
    axes = np.column_stack([radius * np.cos(heading), radius * np.sin(heading), z])
    grid_m = workspace_grid(model.calibration.rig.workspace, GRID)
    return np.repeat(grid_m, DIRECTIONS, axis=0), without_roll(np.tile(axes, (len(grid_m), 1)))


def _damped_step(residuals: Floats, slopes: Floats, damping: Floats) -> Floats:
    """Marquardt's step, for each of a stack of problems."""
    normal = slopes.mT @ slopes
    normal += np.eye(UNKNOWNS) * (damping[:, None, None] * normal + 1e-9)
    return -np.linalg.solve(normal, slopes.mT @ residuals[..., None])[..., 0]


class _Fit:
    """Fits a pose and a gain to each frame from several starts, by Levenberg and Marquardt."""

    def __init__(
        self, model: SensingModel, trust: Trust, coils_v: Floats, gravity_g: Floats
    ) -> None:
        self.model, self.trust, self.count = model, trust, coils_v.shape[1]
        sizes_v = np.abs(np.nan_to_num(coils_v))
        sigma_v = np.hypot(trust.of_reading * sizes_v, trust.of_largest * sizes_v.max(1)[:, None])
        self.weights = np.isfinite(coils_v) / np.hypot(sigma_v, FLOOR_V)
        self.readings = np.nan_to_num(coils_v) * self.weights
        self.level_g2 = np.sum(gravity_g**2, axis=1)
        self.seed_m, self.seed_turns = _seeds(model)
        predicted = model.predict(pose_array(self.seed_m, self.seed_turns))
        self.seed_v = predicted["value"][:, : self.count]

    def _starts(self, fault: Miswiring) -> tuple[Ints, Floats]:
        """For each frame, the seeds that fit best, and their gains' logarithms."""
        seed_v = fault.apply(self.seed_v)
        along = (self.readings * self.weights) @ seed_v.T
        length2 = self.weights**2 @ (seed_v**2).T
        limit = np.exp(3 * self.trust.log_gain)
        gains = np.clip(along / length2, 1 / limit, limit)
        best = np.argsort(gains * (gains * length2 - 2 * along), axis=1)[:, :STARTS]
        return best.ravel(), np.log(np.take_along_axis(gains, best, axis=1)).ravel()

    def _residuals(
        self, fault: Miswiring, position_m: Floats, turns: Rotation, log_gain: Floats
    ) -> tuple[Floats, Floats]:
        """In sigmas, with their slopes: each coil, then gravity's length, then the gain."""
        frame = np.arange(len(log_gain)) // STARTS
        predicted = self.model.predict(pose_array(position_m, turns))[:, : self.count]
        scale = self.weights[frame] * np.exp(log_gain)[:, None]
        expected = scale * fault.apply(predicted["value"])
        residuals = np.zeros((len(frame), self.count + 2))
        slopes = np.zeros((*residuals.shape, UNKNOWNS))

        residuals[:, READINGS] = expected - self.readings[frame]
        slopes[:, READINGS, POSE] = scale[..., None] * fault.apply(predicted["slope"][..., POSE])
        slopes[:, READINGS, LOG_GAIN] = expected

        up_x, up_y, up_z = turns.as_matrix()[:, 2].T  # in the receiver's axes
        weight = np.isfinite(self.level_g2[frame]) / GRAVITY_SIGMA
        residuals[:, GRAVITY] = weight * (up_z**2 + np.nan_to_num(self.level_g2[frame]) - 1)
        slopes[:, GRAVITY, ABOUT_X] = -2 * weight * up_z * up_y
        slopes[:, GRAVITY, ABOUT_Y] = 2 * weight * up_z * up_x

        residuals[:, PRIOR] = log_gain / self.trust.log_gain
        slopes[:, PRIOR, LOG_GAIN] = 1 / self.trust.log_gain
        return residuals, slopes

    def misfit(self, fault: Miswiring) -> float:
        """Chi-squared of a frame's best fit, as the mean over the frames."""
        workspace = self.model.calibration.rig.workspace
        low_m, high_m = np.subtract(workspace.min_m, MARGIN_M), np.add(workspace.max_m, MARGIN_M)
        seeds, log_gain = self._starts(fault)
        position_m, turns = self.seed_m[seeds], self.seed_turns[seeds]
        residuals, slopes = self._residuals(fault, position_m, turns, log_gain)
        damping = np.full(len(seeds), FIRST_DAMPING)
        for _ in range(STEPS):
            step = _damped_step(residuals, slopes, damping)
            new_m = np.clip(position_m + step[:, POSITION], low_m, high_m)
            no_roll = np.zeros(len(step))
            new_turns = turns * Rotation.from_rotvec(np.column_stack([step[:, TILT], no_roll]))
            new_gain = log_gain + step[:, LOG_GAIN].clip(-1, 1)
            new_residuals, new_slopes = self._residuals(fault, new_m, new_turns, new_gain)

            better = np.sum(new_residuals**2, axis=1) < np.sum(residuals**2, axis=1)
            position_m[better], log_gain[better] = new_m[better], new_gain[better]
            residuals[better], slopes[better] = new_residuals[better], new_slopes[better]
            turns = Rotation.from_quat(
                np.where(better[:, None], new_turns.as_quat(), turns.as_quat())
            )
            damping *= np.where(better, EASING, STIFFENING)
        return float(np.sum(residuals**2, axis=1).reshape(-1, STARTS).min(axis=1).mean())


def misfits(
    model: SensingModel, trust: Trust, coils_v: Floats, gravity_g: Floats, good_enough: float
) -> dict[Miswiring, float]:
    """How badly each miswiring fits some frames of one implant: under 4 or so if it is the truth.

    If sound wiring is within `good_enough`, it is given alone.
    """
    fit = _Fit(model, trust, coils_v, gravity_g)
    if (sound := fit.misfit(SOUND)) <= good_enough:
        return {SOUND: sound}
    return {SOUND: sound} | {fault: fit.misfit(fault) for fault in miswirings(coils_v.shape[1])}


def combined(per_implant: list[dict[Miswiring, float]]) -> dict[Miswiring, float]:
    """Summed over the implants. One that sound wiring fits has no say against any fault."""
    faults = {fault: None for each in per_implant for fault in each}
    return {f: sum(each.get(f, each[SOUND]) for each in per_implant) for f in faults}
