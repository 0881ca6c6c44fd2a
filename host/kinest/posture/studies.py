"""How accurate a rig can be: the Cramer-Rao bound, and the paper's Monte Carlo study beside it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats, Progress, no_progress, rms
from kinest.errors import InputError
from kinest.posture import simulate
from kinest.posture.calibration import Calibration, ModelNoise
from kinest.posture.elimination import pose_variances
from kinest.posture.layout import COILS, TILT_TERMS, PoseArray
from kinest.posture.model import SensingModel, receiver_poses
from kinest.posture.records import Poses, Recording, quaternion_of, rotation_of
from kinest.posture.rig import Rig
from kinest.posture.score import score
from kinest.posture.solve import solve

PAPERS_NOISE_V = 0.03
MOST_SOLVES = 1_000_000


def bounds(model: SensingModel, receivers: PoseArray) -> tuple[Floats, Floats]:
    """The least RMS error of an unbiased estimate at each pose, in metres and degrees."""
    readings, has_roll = model.predict(receivers), True
    if model.implant.accelerometer is None:
        readings, has_roll = readings[:, COILS], model.c.sees_roll
    slopes = readings["slope"] / np.sqrt(readings["variance"])[..., None]
    if not has_roll:
        slopes = slopes[..., : TILT_TERMS.stop]
    # A little added information keeps an unseen roll from making the matrix singular.
    information = np.swapaxes(slopes, 1, 2) @ slopes + 1e-9 * np.eye(slopes.shape[-1])
    variances = np.einsum("nii->ni", np.linalg.inv(information))
    position_m2, angle_rad2 = pose_variances(variances, has_roll=has_roll)
    return np.sqrt(position_m2), np.degrees(np.sqrt(angle_rad2))


@dataclass(frozen=True, eq=False)
class Study:
    """The errors of a Monte Carlo study, beside the Cramer-Rao bound.

    Attributes
    ----------
    position_m
        Each pose's true position, in metres, of shape (poses, 3).
    position_errors_m
        In metres, of shape (poses, trials). NaN where a trial was lost.
    angle_errors_deg
        In degrees, likewise.
    position_bound_m
        The least RMS position error of an unbiased estimate, in metres, of shape (poses,).
    angle_bound_deg
        The same for the angle, in degrees.
    """

    position_m: Floats
    position_errors_m: Floats
    angle_errors_deg: Floats
    position_bound_m: Floats
    angle_bound_deg: Floats

    def rows(self) -> list[dict[str, Any]]:
        """For each pose: the trials solved, their RMS and median errors, and the bounds."""
        return [self._row(i) for i in range(len(self.position_m))]

    def _row(self, i: int) -> dict[str, Any]:
        solved = ~np.isnan(self.position_errors_m[i])
        errors_m, errors_deg = self.position_errors_m[i, solved], self.angle_errors_deg[i, solved]
        return {
            "position_m": self.position_m[i].tolist(),
            "solved": int(solved.sum()),
            "position_rms_m": rms(errors_m) if solved.any() else np.nan,
            "position_median_m": float(np.median(errors_m)) if solved.any() else np.nan,
            "position_bound_m": float(self.position_bound_m[i]),
            "angle_rms_deg": rms(errors_deg) if solved.any() else np.nan,
            "angle_bound_deg": float(self.angle_bound_deg[i]),
        }


def montecarlo(
    source: Rig | Calibration,
    poses: Poses | None = None,
    *,
    noise_v: float = PAPERS_NOISE_V,
    trials: int = 500,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Study:
    """Solve simulated noisy readings many times at each pose, each with no first guess.

    Parameters
    ----------
    source
        A rig, taken as drawn, or a calibration, of which the first implant is used.
    poses
        Where to solve; their times are ignored. By default the six of Tan and Loeb's Table I.
    noise_v
        The sigma of each coil's reading, in volts. The default is the paper's 30 mV.
    trials
        How many at each pose. There may be a million in all.
    seed
        Of the noise.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Study
        Every trial's errors, and the Cramer-Rao bound at each pose. Its `rows()` gives statistics.

    Raises
    ------
    InputError
        A pose is outside the workspace, or the noise or the number of trials is out of range.

    Examples
    --------
    >>> import kinest
    >>> study = kinest.montecarlo(kinest.read_rig("kinest-demo/rig.toml"), noise_v=5e-4, trials=20)
    >>> study.position_errors_m.shape
    (6, 20)
    >>> print(f"{1000 * study.position_bound_m[0]:.1f} mm")
    0.5 mm
    """
    built = simulate.as_built(source, noise_v)
    built = built.model_copy(
        update={
            "noise": ModelNoise(),
            "implants": built.implants[:1],
            "cross_validation": None,
            "error_map": None,
        }
    )
    if poses is None:
        position_m, rotation = simulate.table_i_poses()
    else:
        position_m, rotation = simulate.whole(poses).position_m, rotation_of(poses.quaternion)
    if not 1 <= trials * len(position_m) <= MOST_SOLVES:
        raise InputError(f"trials times poses should be from 1 to {MOST_SOLVES:,}")
    if built.rig.workspace.distance_m(position_m).any():
        which = "Table I lies" if poses is None else "some poses lie"
        raise InputError(f"{which} outside this rig's workspace; give poses inside it with --poses")

    each = np.repeat(np.arange(len(position_m)), trials)
    turned: Rotation = rotation[each]
    truth = Poses(np.arange(len(each), dtype=float), position_m[each], quaternion_of(turned))
    readings = simulate.readings_at(
        SensingModel(built), truth.position_m, turned, np.random.default_rng(seed)
    )
    solved = solve(built, Recording(truth.time_s, *readings), cold=True, progress=progress)
    found = score(solved, truth)
    receivers = receiver_poses(built.implants[0], position_m, rotation)
    position_bound_m, angle_bound_deg = bounds(SensingModel(built), receivers)
    return Study(
        position_m=position_m,
        position_errors_m=found.position_error_m.reshape(-1, trials),
        angle_errors_deg=found.angle_error_deg.reshape(-1, trials),
        position_bound_m=position_bound_m,
        angle_bound_deg=angle_bound_deg,
    )
