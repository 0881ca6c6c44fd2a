"""Finds rough gains and wiring signs from free movement and the drawing alone.

A guess is judged by solving a few frames with it, and fitting the gains to what no pose explains.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.posture.calibration import (
    Accelerometer,
    Calibration,
    Implant,
    ReceiverCoilFit,
)
from kinest.posture.fit.free_evidence import spare_combinations
from kinest.posture.fit.key_frames import KeyFrames
from kinest.posture.fit.start import ROUGH_NOISE_G, rough_response, start_calibration
from kinest.posture.frame_solver import has_pose, solve_block
from kinest.posture.layout import COILS, GRAVITY
from kinest.posture.model import SensingModel, pose_array, receiver_poses, workspace_grid
from kinest.posture.records import KnownPoses, channels, rotation_of
from kinest.posture.rig import Rig

FRAMES, PASSES = 48, 5
# The paper's receiver, which any BION is near enough to start from.
USUAL_MU = 0.6
# A guess is solved as though the fields were this far off, so that every frame gets a pose.
ROUGHNESS = 0.15
# Misfits are medians, as shares of the fields. Below the first, no other guess need be tried.
GOOD_MISFIT, WORST_MISFIT = 0.07, 0.18
IMPLANT_GAINS = 1.5 ** np.arange(-4, 5)


@dataclass(frozen=True, eq=False)
class _Guess:
    gains: Floats  # per reading, on top of the model's own
    misfit: float = np.inf


def rough_model(model: SensingModel, coils_v: Floats, relative: float = ROUGHNESS) -> SensingModel:
    """With noise to suit these readings, and fields that are far off."""
    floor_v = 0.02 * float(np.nanmedian(np.abs(coils_v)))
    return model.doubted(noise=0.0, offset_v=floor_v, relative=relative)


def _scaled(model: SensingModel, gains: Floats) -> SensingModel:
    twin = model.doubted()
    for channel, gain in enumerate(gains.tolist()):
        twin.c.coils[channel].gain *= gain
    return twin


def _refined(model: SensingModel, coils_v: Floats, gains: Floats, shares: Floats) -> _Guess:
    """Fits the gains' sizes. Each column of `shares` marks the readings that share one."""
    readings, spare = channels(coils_v, None), len(gains) - model.calibration.rig.fewest_readings
    misfit = np.inf
    for _ in range(PASSES):
        scaled = _scaled(model, gains)
        found = solve_block(scaled, readings, cold=True, seed=0)
        if (solved := has_pose(found)).mean() < 0.5:
            return _Guess(gains)
        predicted = scaled.predict(found["pose"][solved])[:, COILS]
        error = coils_v[solved] - predicted["value"]
        sigmas = np.sqrt(predicted["variance"])
        combine = np.nan_to_num(
            spare_combinations(predicted["slope"], sigmas, ~np.isnan(error), spare)
        )
        unexplained = (combine @ np.nan_to_num(error)[..., None])[..., 0]
        sizes = np.sqrt(np.nansum((error / sigmas) ** 2, axis=1) / spare)
        misfit = ROUGHNESS * float(
            np.median(np.r_[sizes, np.full(len(solved) - len(sizes), np.inf)])
        )

        # A Gauss-Newton step on the gains' logarithms, in which frames that fit badly count less.
        weights = 1 / np.hypot(sizes, np.median(sizes) + 1e-6)[:, None]
        design = (combine @ (predicted["value"][..., None] * shares)) * weights[..., None]
        design = design.reshape(-1, shares.shape[1])
        normal = design.T @ design + np.eye(shares.shape[1])
        step = np.linalg.solve(normal, design.T @ (unexplained * weights).ravel())
        gains = gains * np.exp(shares @ step.clip(-0.4, 0.4))
    return _Guess(gains, misfit)


def _anywhere(model: SensingModel) -> Floats:
    """The coils' readings all over the workspace, at any attitude."""
    position_m = workspace_grid(model.calibration.rig.workspace, 9)
    rotation = Rotation.from_quat(np.random.default_rng(0).normal(size=(len(position_m), 4)))
    return np.asarray(model.predict(pose_array(position_m, rotation))["value"][:, COILS])


def _likeness(coils_v: Floats) -> Floats:
    """How alike each pair of readings is, whatever the distance."""
    squashed = np.nan_to_num(np.tanh(coils_v / np.nanmedian(np.abs(coils_v), axis=0)))
    squashed -= squashed.mean(axis=0)
    return np.asarray(squashed.T @ squashed / len(squashed))


def _first_guesses(model: SensingModel, coils_v: Floats) -> list[Floats]:
    """Sizes from the readings' own, or all alike; signs as drawn, or from how coils go together."""
    expected_v = _anywhere(model)
    sizes = np.nanmedian(np.abs(coils_v), axis=0) / np.median(np.abs(expected_v), axis=0)
    agreement = _likeness(coils_v) * _likeness(expected_v)
    signs = np.sign(np.linalg.eigh(agreement - np.diag(np.diag(agreement)))[1][:, -1] + 1e-12)
    choices = [signs] if abs(signs.sum()) == len(signs) else [signs, np.ones_like(signs)]
    return [s * g for s in choices for g in (np.full_like(sizes, np.median(sizes)), sizes)]


def _best_guess(model: SensingModel, all_v: Floats, coils_v: Floats) -> _Guess:
    rig = model.calibration.rig
    transmitters = np.repeat(np.eye(len(rig.coil)), rig.readings_per_coil, axis=0)
    receivers = np.tile(np.eye(rig.readings_per_coil), (len(rig.coil), 1))[:, 1:]
    shares = np.hstack([transmitters, receivers])
    best = _Guess(np.ones(len(shares)))
    firsts = _first_guesses(model, all_v)
    for gains in firsts:
        # As a product of each transmitter's gain and each receiver coil's.
        by_transmitter, sizes, by_receiver = np.linalg.svd(gains.reshape(len(rig.coil), -1))
        guess = _refined(
            model,
            coils_v,
            sizes[0] * np.outer(by_transmitter[:, 0], by_receiver[0]).ravel(),
            shares,
        )
        best = guess if guess.misfit <= best.misfit else best
        if best.misfit < GOOD_MISFIT:
            return best

    # None fits well, so try reversing one coil at a time, for as long as that clearly helps.
    while best.misfit >= GOOD_MISFIT:
        # A wrong sign drives its gain towards nothing, so each trial starts from the usual size.
        usual = np.abs(firsts[1]) * np.median(np.abs(best.gains / firsts[1]))
        sizes = np.clip(np.abs(best.gains), usual / 1.5, usual * 1.5) * np.sign(best.gains)
        trials = (np.where(of_coil, -sizes, sizes) for of_coil in shares.T)
        flips = (_refined(model, coils_v, gains, shares) for gains in trials)
        flipped = min(flips, key=lambda guess: guess.misfit)
        if not flipped.misfit < 0.85 * best.misfit:
            break
        best = flipped
    return best


def nominal_accelerometer(frames: KeyFrames) -> Accelerometer | None:
    """One that is as drawn, if the frames have its readings."""
    size_g = np.hypot(*frames.readings[:, GRAVITY].T)
    if np.isnan(size_g).all():
        return None
    if np.nanquantile(size_g, 0.9) > 1.6:
        raise InputError("ax_g and ay_g are far over 1 g; check that they are in g")
    return Accelerometer(noise_g=(ROUGH_NOISE_G, ROUGH_NOISE_G))


def _refuse_misfit(guess: _Guess, advice: str) -> None:
    if guess.misfit > WORST_MISFIT:
        raise InputError(
            f"no gains make the free movement's readings follow the rig's field; {advice}"
        )


def implant_gain(calibration: Calibration, index: int, frames: KeyFrames) -> float:
    """The factor by which an implant's gain is off, given the coils."""
    coils_v = frames.thinned(FRAMES // 2).readings[:, COILS]
    model, count = rough_model(SensingModel(calibration, index), coils_v), coils_v.shape[1]
    best = _Guess(np.ones(count))
    for gain in sorted(IMPLANT_GAINS, key=lambda gain: abs(np.log(gain))):
        guess = _refined(model, coils_v, np.full(count, gain), np.ones((count, 1)))
        best = guess if guess.misfit < best.misfit else best
        if best.misfit < GOOD_MISFIT:
            break
    _refuse_misfit(best, "check that they are from this rig, and in volts")
    return float(best.gains[0])


def free_start(rig: Rig, label: str, frames: KeyFrames, known: KnownPoses | None) -> Calibration:
    """The rig as drawn, with rough gains for one implant. `known` poses of it settle which end of
    the receiver is +z; without them, most coils are taken to be wired as drawn."""
    for name, readings in zip(rig.channels, frames.readings.T, strict=False):
        if not np.nan_to_num(readings).any():
            raise InputError(f"coil {name} has no readings in the free movement; check its wiring")
    grid_m, ones = workspace_grid(rig.workspace, 5), np.ones(len(rig.coil))
    implant = Implant(
        name=label,
        response=rough_response(rig, USUAL_MU, ones, grid_m),
        accelerometer=nominal_accelerometer(frames),
        coils=(ReceiverCoilFit(),) * len(rig.receiver.coil),
    )
    coils_v = frames.thinned(FRAMES).readings[:, COILS]
    model = rough_model(SensingModel(start_calibration(rig, ones, [implant])), coils_v)
    guess = _best_guess(model, frames.readings[:, COILS], coils_v)
    _refuse_misfit(
        guess,
        "check the order of the columns, each coil's place and axis and the receiver's kind, "
        "and wave through the whole workspace, turning every way",
    )

    # Reversing the receiver and all the coils gives the same readings, so one sign is left to find.
    agreement = float(np.sum(np.sign(guess.gains)))
    if known is not None:
        receivers = receiver_poses(implant, known.position_m, rotation_of(known.quaternion))
        slopes = _scaled(model, guess.gains).predict(receivers)["value"][:, COILS]
        slopes -= _scaled(model, -guess.gains).predict(receivers)["value"][:, COILS]
        agreement = float(np.nansum(np.sign(slopes * known.coils_v)))
    gains = (-guess.gains if agreement < 0 else guess.gains).reshape(len(rig.coil), -1)

    coils = [
        ReceiverCoilFit(gain=gain) for gain in np.median(gains / gains[:, :1], axis=0).tolist()
    ]
    changes = {
        "response": rough_response(rig, USUAL_MU, gains, grid_m),
        "coils": tuple(coils[: len(rig.receiver.coil)]),
    }
    return start_calibration(rig, gains[:, 0], [implant.model_copy(update=changes)])
