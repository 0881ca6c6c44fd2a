"""Follows a waving implant before there is a calibration, to see what the movement has covered."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.posture.coverage import Coverage
from kinest.posture.fit import free_start
from kinest.posture.fit.key_frames import STRIDE, moving_frames
from kinest.posture.fit.problem import free_frames
from kinest.posture.frame_solver import has_pose, solve_block
from kinest.posture.layout import COILS, receiver_axes
from kinest.posture.model import SensingModel
from kinest.posture.records import KnownPoses, Recording, channels, groups
from kinest.posture.rig import Rig
from kinest_cext import dtype_of

# The gains are guessed anew each time that the recording has grown by this factor.
GROWTH = 2.0
# A fit needs this many frames of movement, however soon the workspace is covered.
FEWEST_FRAMES = 300
ROUGHNESS = 0.05  # the relative error that is allowed for in the guessed fields


@dataclass(frozen=True, eq=False)
class Guidance:
    """What the movement so far has covered. The poses behind it may be 2 cm out."""

    coverage: Coverage
    frames: int  # distinct poses
    model: SensingModel | None  # None until the gains have been guessed
    trouble: str = ""  # why they could not be

    @property
    def enough(self) -> bool:
        return self.coverage.enough and self.frames >= FEWEST_FRAMES

    def advice(self) -> str:
        if self.model is None:
            return "Move the implant slowly through the workspace, and turn it every way."
        words = self.coverage.advice() or "keep moving and turning"
        return f"{words[0].upper()}{words[1:]}."

    def rough_pose(self, readings: Floats) -> Floats | None:
        """One frame's position, then the nine numbers of its attitude."""
        if self.model is None:
            return None
        found = solve_block(self.model, readings[None], cold=True, seed=0)
        pose = found["pose"][0]
        return np.append(pose["position_m"], pose["attitude"]) if has_pose(found)[0] else None


class Guide:
    """Call `look` with the whole recording so far, as often as there is time."""

    def __init__(self, rig: Rig, known: KnownPoses | None = None) -> None:
        self.rig, self.known = rig, known
        self._poses = np.empty(0, dtype_of("kin_pose"))
        self._seen = self._guessed_from = 0
        self.latest = self._guidance(None)

    def _guidance(self, model: SensingModel | None, trouble: str = "") -> Guidance:
        position_m, axes = self._poses["position_m"], receiver_axes(self._poses)
        coverage = Coverage.of(self.rig.workspace, position_m, axes)
        return Guidance(coverage, len(self._poses), model, trouble)

    def _guess(self, recording: Recording) -> SensingModel:
        frames = free_frames(self.rig, [recording])
        start = free_start.free_start(self.rig, "", frames, self.known)
        return free_start.rough_model(SensingModel(start), recording.coils_v, ROUGHNESS)

    def look(self, recording: Recording) -> Guidance:
        """It follows the first implant that answered."""
        rows = next(iter(groups(recording.implant, len(recording.time_s)).values()))
        gravity_g = None if recording.gravity_g is None else recording.gravity_g[rows]
        first_implant = Recording(recording.time_s[rows], recording.coils_v[rows], gravity_g)
        model, trouble = self.latest.model, ""
        if model is None or len(rows) >= GROWTH * self._guessed_from:
            try:
                model = self._guess(first_implant)
                self._poses, self._seen, self._guessed_from = self._poses[:0], 0, len(rows)
            except InputError as error:
                trouble = str(error)
        if model is not None and self._seen < len(rows):
            readings = channels(first_implant.coils_v, gravity_g)[self._seen :: STRIDE]
            self._seen += STRIDE * len(readings)
            found = solve_block(
                model, readings[moving_frames(readings[:, COILS])[1:]], True, seed=0
            )
            self._poses = np.concatenate([self._poses, found["pose"][has_pose(found)]])
        self.latest = self._guidance(model, trouble)
        return self.latest
