"""Frames of unknown pose as evidence.

Each frame's pose is solved, and then eliminated: only the readings' combinations that no change of
the pose can explain are kept. So the work grows in proportion to the number of frames.
"""

import numpy as np

from kinest.arrays import Flags, Floats, Ints
from kinest.posture.elimination import pose_gain
from kinest.posture.fit import terms
from kinest.posture.fit.evidence import Linearised, Models, in_row_order
from kinest.posture.fit.key_frames import KeyFrames
from kinest.posture.fit.leave_one_out import transposed
from kinest.posture.fit.parameters import Parameters
from kinest.posture.fit.places import places_of
from kinest.posture.frame_solver import has_pose, solve_block
from kinest.posture.layout import COILS, GRAVITY, POSE_TERMS, PoseArray
from kinest.posture.model import SensingModel, felt_g
from kinest.posture.records import groups
from kinest.posture.rig import Rig
from kinest_cext import dtype_of

# A hand does not keep to the workspace: it may stray by this share of the diagonal.
STRAY_SHARE = 0.1
HAND_G = 0.05
# Beyond this, one of the three frames that show an acceleration has a wrong pose.
NEIGHBOUR_S, MOST_ACCELERATION_M_S2 = 0.25, 10.0
# A frame is searched for again if it fits this many times worse than most.
SUSPECT_MISFIT = 6.0


def waving_model(model: SensingModel, relative: float = 0.0) -> SensingModel:
    """The model for a waving hand, with this much further error in its fields."""
    stray_m = STRAY_SHARE * model.calibration.rig.workspace.diagonal_m
    return model.doubted(relative=relative, motion_g=HAND_G).unbounded(stray_m)


def spare_combinations(slopes: Floats, sigmas: Floats, present: Flags, count: int) -> Floats:
    """Per frame, `count` rows that combine the readings so that the pose drops out, and the rough
    `sigmas` become one. Where a frame has fewer to spare, the rest are NaN."""
    scaled = slopes * (present / sigmas)[..., None]
    # The projection on to what no pose explains. Its eigenvalues are zero or one.
    weights = present.astype(float)
    projection = terms.diagonal(weights) - scaled @ pose_gain(scaled, weights)
    shares, directions = np.linalg.eigh(projection)
    rows = transposed(directions)[:, -count:] * (present / sigmas)[:, None, :]
    return np.where(shares[:, -count:, None] > 0.9, rows, np.nan)


class FreeEvidence:
    name = "free movement"

    def __init__(self, frames: KeyFrames, rig: Rig) -> None:
        self.frames, self.rig, self.rows = frames, rig, frames.rows
        self.places = np.arange(len(self.rows))
        self.receivers: PoseArray = np.zeros(len(self.rows), dtype_of("kin_pose"))
        self.found = np.zeros(len(self.rows), dtype=bool)
        # Noise that is not white outlasts the averaging; `slow_v` stands for it.
        slow = ["slow_v"] * len(rig.channels) if frames.noise is not None else []
        self.noise_sources = [*terms.reading_noises(rig), "hand_g", "hand_g", *slow]
        self.typical_noise = terms.typical_reading_noise(rig, frames.readings[:, COILS])
        self.typical_noise["hand_g"] = HAND_G / 3
        if frames.noise is not None:
            self.typical_noise["slow_v"] = 0.05 * self.typical_noise["floor_v:0"]

    @property
    def measured_noise(self) -> dict[str, float]:
        """Of the sources that show from one frame to the next."""
        if self.frames.noise is None:
            return {}
        floors = self.frames.noise[COILS].reshape(len(self.rig.coil), -1).mean(axis=1)
        sigmas = {f"floor_v:{i}": floor_v for i, floor_v in enumerate(floors.tolist())}
        sigmas |= {f"gravity_g:{i}": g for i, g in enumerate(self.frames.noise[GRAVITY].tolist())}
        # Readings without any noise must still have a finite weight.
        return {
            name: max(sigma, 1e-3 * self.typical_noise[name])
            for name, sigma in sigmas.items()
            if not np.isnan(sigma)
        }

    @property
    def position_m(self) -> Floats:
        return np.asarray(self.receivers["position_m"])

    def _by_implant(self, models: Models) -> list[tuple[int, Ints]]:
        labelled = groups(self.frames.implant, len(self.rows)).items()
        return [(models[0].calibration.implant_index(label), rows) for label, rows in labelled]

    def search(self, models: Models, relative: float = 0.0) -> None:
        """Searches for the poses that are not yet known, or that fit badly."""
        for k, rows in self._by_implant(models):
            model, misfits = waving_model(models[k], relative), np.full(len(rows), np.inf)
            if (found := self.found[rows]).any():
                given = self.frames.readings[rows[found]], self.receivers[rows[found]]
                self.receivers[rows[found]], misfits[found] = model.refine(*given)
            limit = SUSPECT_MISFIT * np.median(misfits[found]) if found.any() else 0
            again = np.flatnonzero(misfits > limit)
            # Within the workspace, which is what settles mirror images.
            bounded = models[k].doubted(relative=max(relative, 0.02), motion_g=HAND_G)
            solutions = solve_block(bounded, self.frames.readings[rows[again]], cold=True, seed=0)
            again, poses = again[has_pose(solutions)], solutions["pose"][has_pose(solutions)]
            poses, new_misfits = model.refine(self.frames.readings[rows[again]], poses)
            better = rows[again[new_misfits < misfits[again]]]
            self.receivers[better], self.found[better] = poses[new_misfits < misfits[again]], True

        # A frame with no pose gets any valid one, and no weight.
        self.receivers["attitude"][~self.found] = np.eye(3).ravel()
        self.receivers["position_m"][~self.found] = self.rig.workspace.max_m
        unrelated = self.frames.stretch < 0
        self.places = self.frames.stretch.copy()
        if unrelated.any():
            places = places_of(self.rig.workspace, self.position_m[unrelated])
            self.places[unrelated] = self.places.max() + 1 + places

    def linearise(self, models: Models, parameters: Parameters, values: Floats) -> Linearised:
        labelled = self._by_implant(models)
        parts = [self._of_implant(models[k], parameters, k, rows) for k, rows in labelled]
        return in_row_order([rows for _, rows in labelled], parts)

    def _accelerations(self, rows: Ints) -> Floats:
        """The hand's, in m/s^2, at frames whose neighbours are close enough in time to show it."""
        steps_s = np.diff(self.frames.time_s[rows])
        near = (steps_s > 0) & (steps_s < NEIGHBOUR_S) & (self.frames.stretch[rows][1:] >= 0)
        steps_s = np.where(near, steps_s, 1)[:, None]
        velocity = np.diff(self.position_m[rows], axis=0) / steps_s
        found = 2 * np.diff(velocity, axis=0) / (steps_s[1:] + steps_s[:-1])
        sound = near[1:] & near[:-1] & (np.linalg.norm(found, axis=1) < MOST_ACCELERATION_M_S2)
        return np.pad(np.where(sound[:, None], found, 0), ((1, 1), (0, 0)))

    def _of_implant(
        self, model: SensingModel, parameters: Parameters, k: int, rows: Ints
    ) -> Linearised:
        solver, readings = waving_model(model), self.frames.readings[rows]
        if model.implant.accelerometer is None:
            readings[:, GRAVITY] = np.nan
        receivers = self.receivers[rows] = solver.refine(readings, self.receivers[rows])[0]
        # A pose that a wall has stopped is not free, so its frame is no evidence.
        position_m = receivers["position_m"]
        free = ((position_m > list(solver.c.low_m)) & (position_m < list(solver.c.high_m))).all(1)
        readings[:, GRAVITY] -= felt_g(model, receivers, self._accelerations(rows))
        present = ~np.isnan(readings) & (free & self.found[rows])[:, None]

        found = terms.reading_terms(model, parameters, k, receivers)
        sigmas = np.sqrt(solver.predict(receivers)["variance"])
        if model.implant.accelerometer:
            count = readings.shape[1] - POSE_TERMS
        else:
            count = model.c.coil_count - self.rig.fewest_readings
        combine = spare_combinations(found.slope, sigmas, present, count)
        residual = (combine @ np.nan_to_num(model.plain(readings) - found.value)[..., None])[..., 0]

        combine = np.nan_to_num(combine)
        effects = [
            combine @ found.noise_effects(self.frames.averaging[rows]),
            combine[..., GRAVITY],
        ]
        if self.frames.noise is not None:
            effects.append(combine[..., COILS])
        return Linearised(residual, combine @ found.jacobian, np.concatenate(effects, axis=-1))
