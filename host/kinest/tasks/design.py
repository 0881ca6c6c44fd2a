"""Tries a rig before it is built: simulated recordings, and a search for better places."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kinest.arrays import Progress, no_progress
from kinest.posture import simulate
from kinest.posture.calibration import Calibration
from kinest.posture.design import AccuracyMap, accuracy_map, as_drawn, design
from kinest.posture.faults import Fault
from kinest.posture.records import KnownPoses, Poses, Recording
from kinest.posture.rig import Rig, Workspace


@dataclass(frozen=True, eq=False)
class Simulation:
    """`truth` has the poses at the recording's times."""

    rig: Rig
    recording: Recording
    truth: Poses
    known: KnownPoses | None

    @property
    def poses_outside(self) -> int:
        """How many lie outside the rig's workspace."""
        return int(np.count_nonzero(self.rig.workspace.distance_m(self.truth.position_m)))


def simulate_rig(
    built: Calibration,
    path: Poses,
    faults: Sequence[Fault] = (),
    *,
    imperfect: bool = False,
    noise_v: float | None = None,
    known_poses: int = 0,
    seed: int = 0,
) -> Simulation:
    """A recording along a path, and so many known poses on the same rig.

    With `imperfect`, the rig is first built afresh, with a workshop's errors and `noise_v`.
    """
    rng = np.random.default_rng(seed)
    if imperfect:
        built = simulate.imperfect(built.rig, rng, noise_v)
    recording, truth = simulate.simulate(built, path, faults, seed=seed)
    known = simulate.fixture_poses(built, known_poses, rng, faults) if known_poses else None
    return Simulation(built.rig, recording, truth, known)


@dataclass(frozen=True, eq=False)
class DesignStudy:
    """The predicted accuracy of the given rig, and of the one that a search found."""

    given: AccuracyMap
    designed: AccuracyMap | None = None

    @property
    def maps(self) -> dict[str, AccuracyMap]:
        if self.designed is None:
            return {"given": self.given}
        return {"given": self.given, "designed": self.designed}

    @property
    def search_failed(self) -> bool:
        """Whether there was a search, and it found nothing better."""
        if self.designed is None:
            return False
        return self.designed.summary()["position_rms_m"] >= self.given.summary()["position_rms_m"]


def study_design(
    source: Rig | Calibration,
    box: Workspace | None = None,
    *,
    noise_v: float | None = None,
    moves: int = 10_000,
    seed: int = 0,
    progress: Progress = no_progress,
) -> DesignStudy:
    """Maps a rig's accuracy and, given a box for the coils, that of a better placement."""
    if box is None:
        return DesignStudy(accuracy_map(source, noise_v=noise_v, seed=seed))
    drawn = as_drawn(source, noise_v)
    given = accuracy_map(drawn, noise_v=noise_v, seed=seed)
    found = design(drawn, box, moves=moves, seed=seed, progress=progress)
    return DesignStudy(given, accuracy_map(found, seed=seed))
