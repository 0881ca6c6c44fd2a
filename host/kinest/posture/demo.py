"""The whole job on a simulated rig."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Progress, no_progress
from kinest.posture import simulate
from kinest.posture.calibrate import CalibrationResult, calibrate
from kinest.posture.records import KnownPoses, Poses, Recording
from kinest.posture.score import Score, score
from kinest.posture.solve import solve
from kinest.posture.tracking.track import track

KNOWN_POSES, JIG_POSES, WAVED_S = 200, 6, 40.0


@dataclass(frozen=True, eq=False)
class Demo:
    """What the demo simulated and found.

    Attributes
    ----------
    known
        Poses on a fixture. The calibration uses the first six; the rest are there to be tried.
    calibrated
        The calibration, from `waved` and those six poses.
    recording, truth
        The readings of a reach, and its true poses.
    solved, tracked
        The errors of `solve` and of `track` on that reach.
    waved
        The readings of the waving.
    """

    known: KnownPoses
    calibrated: CalibrationResult
    recording: Recording
    truth: Poses
    solved: Score
    tracked: Score
    waved: Recording


def jig_of(known: KnownPoses) -> KnownPoses:
    """The few poses that tie the calibration's frame to the true one."""
    columns = {name: column for name, column in vars(known).items() if column is not None}
    return KnownPoses(**{name: column[:JIG_POSES] for name, column in columns.items()})


def demo(seed: int = 0, progress: Progress = no_progress) -> Demo:
    """Simulate an imperfect rig, calibrate it by waving, then solve and track a reach.

    Parameters
    ----------
    seed
        Of the rig's faults, the waving and the noise.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Demo
        The simulated data, the calibration and the two scores.

    Examples
    --------
    >>> import kinest
    >>> kinest.demo().tracked.summary()["position_rms_m"] < 1e-3
    True
    """
    rng = np.random.default_rng(seed)
    rig = simulate.example_rig()
    built = simulate.imperfect(rig, rng)
    known = simulate.fixture_poses(built, KNOWN_POSES, rng)
    waved, _ = simulate.simulate(built, simulate.waving(rig.workspace, WAVED_S, seed), seed=seed)
    calibrated = calibrate(rig, jig_of(known), free=waved, progress=progress)
    recording, truth = simulate.simulate(built, simulate.table_i_reach(), seed=seed + 1)
    solved = score(solve(calibrated.calibration, recording), truth)
    tracked = score(track(calibrated.calibration, recording), truth)
    return Demo(known, calibrated, recording, truth, solved, tracked, waved)
