"""What the fit's own uncertainty does to readings and poses, over the workspace."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats, rms
from kinest.posture.calibration import Calibration, ErrorMap
from kinest.posture.elimination import pose_gain, pose_variances
from kinest.posture.error_map import TURNS, in_every_turn, lasting_variances
from kinest.posture.fit.parameters import Parameters
from kinest.posture.fit.terms import reading_terms
from kinest.posture.layout import COILS, MOVE_TERMS, POSE_TERMS
from kinest.posture.model import SensingModel, workspace_grid
from kinest.posture.rig import Workspace

# An arm is never quite still, which keeps the accelerometer from ruling the position.
MOTION_G = 0.05
NODES, DRAWS, PLACES_AT_ONCE = 6, 200, 36
# The splines and the metal fade to nothing between these shares of the diagonal beyond the data.
FADING_SHARES = (0.04, 0.15)


@dataclass(frozen=True, eq=False)
class FitError:
    """Variances at each place, as medians over the receiver's turns."""

    position_m: Floats
    field2: Floats  # the relative error that would give the same misfit
    position2: Floats
    angle2: Floats
    moves_m: Floats  # place, axis, draw: the position's error, as a mean over the turns

    def frame_and_scale(self) -> tuple[float, float]:
        """The RMS error that is a rigid move of everything, and the scale's sigma."""
        arms_m = self.position_m - self.position_m.mean(axis=0)
        shifts = np.broadcast_to(np.eye(3), (len(arms_m), 3, 3))
        turns = np.cross(np.eye(3), arms_m[:, None, :]).transpose(0, 2, 1)
        design = np.concatenate([shifts, turns, arms_m[..., None]], axis=-1)
        design = design.reshape(-1, POSE_TERMS + 1)
        moves = np.linalg.lstsq(design, self.moves_m.reshape(len(design), -1))[0]
        rigid_m, scale = design[:, :POSE_TERMS] @ moves[:POSE_TERMS], moves[POSE_TERMS]
        return np.sqrt(3) * rms(rigid_m), rms(scale)


def fit_error(
    calibration: Calibration,
    parameters: Parameters,
    covariance: Floats,
    position_m: Floats,
    k: int = 0,
) -> FitError:
    """For implant k, by draws of the parameters from their covariance `covariance`."""
    sigmas = np.sqrt(np.diag(covariance))
    root = np.linalg.cholesky(covariance / np.outer(sigmas, sigmas) + 1e-9 * np.eye(len(sigmas)))
    draws = sigmas[:, None] * root @ np.random.default_rng(0).normal(size=(len(sigmas), DRAWS))

    model, parts = SensingModel(calibration, k).doubted(motion_g=MOTION_G), []
    has_roll = model.c.sees_roll or model.implant.accelerometer is not None
    for start in range(0, len(position_m), PLACES_AT_ONCE):
        receivers = in_every_turn(position_m[start : start + PLACES_AT_ONCE])
        terms = reading_terms(model, parameters, k, receivers)
        variance = model.predict(receivers)["variance"]
        weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        errors = (terms.jacobian.reshape(-1, len(sigmas)) @ draws).reshape(*weights.shape, DRAWS)
        gain = pose_gain(terms.slope, weights)
        moves = gain @ errors

        # What no change of pose explains, beside what a relative error of one would leave.
        misfit = np.mean((errors - terms.slope @ moves) ** 2, axis=-1) * weights
        unexplained = 1 - np.einsum("ncp,npc->nc", terms.slope, gain)
        per_unit = (terms.value**2 + terms.per_radian**2) * weights * unexplained
        # With no reading to spare there is no misfit, whatever the error.
        field2 = misfit[:, COILS].sum(axis=1) / (per_unit[:, COILS].sum(axis=1) + 1e3)

        position2, angle2 = pose_variances(np.mean(moves**2, axis=-1), has_roll=has_roll)
        each = np.column_stack([field2, position2, angle2])
        medians = np.median(each.reshape(-1, len(TURNS), 3), axis=1)
        moves_m = moves[:, MOVE_TERMS].reshape(-1, len(TURNS), 3, DRAWS).mean(axis=1)
        parts.append((*medians.T, moves_m))
    return FitError(position_m, *(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _correction_size(calibration: Calibration, region: Workspace) -> float:
    """How much of the fields is due to the warps and the metal: RMS, relative and per axis."""
    coils = tuple(fit.model_copy(update={"warp": None}) for fit in calibration.coils)
    plain = calibration.model_copy(update={"coils": coils, "shared_warp": None, "metal": None})
    full_v, plain_v = (
        SensingModel(c).fields(workspace_grid(region, 4)) for c in (calibration, plain)
    )
    return rms((full_v - plain_v) / np.linalg.norm(full_v, axis=-1, keepdims=True))


def error_map(
    pure: Calibration, in_use: Calibration, fitted: FitError, region: Workspace
) -> ErrorMap:
    """What has to be added to the noise `in_use`, which holds the fit's typical error, to cover the
    `pure` noise together with the `fitted` error at each node of the workspace's grid."""
    space = pure.rig.workspace
    absorbed2 = sum(
        (getattr(in_use.noise, name) ** 2 - getattr(pure.noise, name) ** 2) / 2
        for name in ("amplitude", "direction_rad")
    )
    beyond = region.distance_m(fitted.position_m) / space.diagonal_m
    faded = np.interp(beyond, FADING_SHARES, (0, 1)) ** 2
    field2 = np.maximum(fitted.field2 - max(absorbed2, 0), 0)
    field2 += (faded * _correction_size(pure, region)) ** 2
    nothing = (0.0,) * len(field2)
    errors = ErrorMap(
        nodes=NODES, field=np.sqrt(field2).tolist(), position_m=nothing, angle_rad=nothing
    )

    def lasting(calibration: Calibration) -> Floats:
        fixture = [[3 * calibration.noise.fixture_m**2], [2 * calibration.noise.fixture_rad**2]]
        return np.array(lasting_variances(SensingModel(calibration), fitted.position_m)) + fixture

    wanted = lasting(pure) + np.array([fitted.position2, fitted.angle2])
    given = lasting(in_use.model_copy(update={"error_map": errors}))
    position_m, angle_rad = np.sqrt(np.maximum(wanted - given, 0)).tolist()
    return ErrorMap(nodes=NODES, field=errors.field, position_m=position_m, angle_rad=angle_rad)
