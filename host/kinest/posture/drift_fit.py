"""Fits the drift to a whole recording, so that it can be undone from the first row.

The model is the tracker's (cext/tracker/track_drift_model.h): the pose is free in every frame, and
each kind of drift has a typical size that the evidence sets. Here the drift is a level and a random
walk through knots in time, and the frames after a moment count as much as those before.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtri

from kinest.arrays import Flags, Floats, Ints
from kinest.posture.drift import Drift
from kinest.posture.elimination import pose_gain, pose_variances
from kinest.posture.frame_solver import has_pose, solve_block
from kinest.posture.layout import COILS, GRAVITY, GRAVITY_AXES, TURN_TERMS, PoseArray, ReadingArray
from kinest.posture.model import SensingModel, felt_g
from kinest_cext import lib

PPM = 1e-6
# A long recording is sampled in bursts of consecutive frames, each of which needs one search.
BURST, MOST_BURSTS, FEWEST_BURSTS = 32, 200, 2
KNOT_S, MOST_UNKNOWNS = 10.0, 600
ROUNDS, SIZE_ROUNDS = 6, 6
# A limb's own acceleration in one frame, and the error of its estimate over a burst.
MOTION_G, BURST_MOTION_G = 0.03, 0.012
# Poses are of one movement if a parabola through a burst's positions leaves less than this.
SMOOTH_M = 0.01
# Drift is undone only if it makes the readings this much likelier, as a natural logarithm.
LEAST_EVIDENCE = 12.0
# Noise is taken as calibrated unless it is over this many times larger.
LEAST_NOISE = 1.15
WORST_MISFIT = 3  # chi-square per spare reading, beyond which drift is not what is wrong

# The drift's terms, in the order of a tracker's report less its noise. Each coil's gain is last.
SHARED_TERMS = 5
GAIN, OFFSET, SIZE_OFFSET, GRAVITY_X, GRAVITY_Y = range(SHARED_TERMS)
COIL_GAINS = slice(SHARED_TERMS, None)


@dataclass(frozen=True, eq=False)
class FittedDrift:
    """One implant's drift and its remaining uncertainty, each at the times of `drift`."""

    drift: Drift
    position_m2: Floats  # the variances that the unrevealed drift adds to a pose
    angle_rad2: Floats
    beyond_limit: Flags
    coil_doubt: float = 0.0  # the sigma of a coil's gain
    offset_doubt_v: float = 0.0  # the sigma of the two offsets together

    def doubts_at(self, time_s: Floats) -> tuple[Floats, Floats, Flags]:
        position_m2, angle_rad2, beyond = (
            np.interp(time_s, self.drift.time_s, values)
            for values in (self.position_m2, self.angle_rad2, self.beyond_limit.astype(float))
        )
        return position_m2, angle_rad2, beyond >= 0.5


def _sizes(row: str, model: SensingModel) -> Floats:
    """The size of each term, from the row USUAL, WIDE or MOST of track_drift_model.h."""
    gain, offset, coil_gain, gravity_g = (
        PPM * getattr(lib, f"DRIFT_{row}_{kind}_PPM")
        for kind in ("GAIN", "OFFSET", "COIL_GAIN", "GRAVITY")
    )
    offset_v = offset * model.noise_v.mean()
    shared = [gain, offset_v, offset_v, gravity_g, gravity_g]
    return np.array(shared + [coil_gain] * model.c.coil_count)


def _drift_of(time_s: Floats, terms: Floats, noise: Floats) -> Drift:
    return Drift.of_numbers(time_s, np.insert(terms, lib.DRIFT_REPORT_NOISE, noise, axis=1))


def _no_drift(time_s: Floats, model: SensingModel, noise: Floats) -> FittedDrift:
    nothing = np.zeros(len(time_s))
    drift = _drift_of(time_s, np.outer(nothing, _sizes("USUAL", model)), noise)
    return FittedDrift(drift, nothing, nothing, noise > PPM * lib.DRIFT_MOST_NOISE_PPM)


@dataclass(frozen=True, eq=False)
class _Sample:
    """Bursts of frames, with a first pose for each. Frames without one have no readings."""

    time_s: Floats  # of each burst's middle
    readings: Floats  # frame, channel
    receivers: PoseArray
    offsets_s: Floats  # of each frame from its burst's middle

    def per_burst(self, values: Floats) -> Floats:
        return values.reshape(len(self.time_s), BURST, *values.shape[1:])


def _sample(model: SensingModel, time_s: Floats, readings: Floats, seed: int) -> _Sample:
    count = min(len(time_s) // BURST, MOST_BURSTS)
    starts = np.linspace(0, len(time_s) - BURST, count).astype(int)
    rows: Ints = (starts[:, None] + np.arange(BURST)).ravel()
    wide = _sizes("WIDE", model)
    lenient = model.doubted(
        offset_v=wide[OFFSET],
        relative=wide[COIL_GAINS][0],
        motion_g=_sizes("MOST", model)[GRAVITY_X] / 2,
    )
    found = solve_block(lenient, readings[rows], cold=False, seed=seed)
    usable = has_pose(found) & (found["verdict"] != lib.KIN_POOR_FIT) & ~found["at_bound"]
    sampled = np.where(usable[:, None], readings[rows], np.nan)
    rejected = np.flatnonzero(found["rejected"] >= 0)
    sampled[rejected, found["rejected"][rejected]] = np.nan
    sampled[np.isnan(sampled[:, GRAVITY]).any(axis=1), GRAVITY] = np.nan
    receivers = found["pose"].copy()
    receivers["attitude"][~usable] = np.eye(3).ravel()
    middle_s = time_s[starts + BURST // 2]
    return _Sample(middle_s, sampled, receivers, time_s[rows] - np.repeat(middle_s, BURST))


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Per burst: normal equations for the drift, and how well the present drift fits."""

    information: Floats
    information_vector: Floats
    pose_slopes: Floats  # burst, term of the pose, term of the drift
    misfit: Floats  # chi-square per spare reading; NaN without any
    jitter: Floats  # likewise, of what changes from frame to frame


def _effects(expected: Floats, gains: Floats) -> Floats:
    """Per frame, channel and term: what a unit of the term does to the corrected reading."""
    coils_v, count = expected[:, COILS], expected.shape[1] - GRAVITY_AXES
    effects = np.zeros((*expected.shape, SHARED_TERMS + count))
    effects[:, COILS, GAIN] = coils_v
    effects[:, COILS, OFFSET] = 1
    effects[:, COILS, SIZE_OFFSET] = np.sign(coils_v)
    effects[:, COILS, COIL_GAINS] = coils_v[:, :, None] * np.eye(count)
    effects[:, COILS] /= gains[..., None]
    effects[:, GRAVITY, [GRAVITY_X, GRAVITY_Y]] = np.eye(GRAVITY_AXES)
    return effects


def _lasting_variances(
    model: SensingModel, sample: _Sample, predicted: ReadingArray, noise: Floats
) -> tuple[Floats, Floats]:
    """Each reading's variance in one frame, and as evidence. An error that lasts for n frames
    weighs like n times its variance."""
    electrical = np.r_[model.noise_v, list(model.c.gravity_noise_g)] ** 2
    size2 = predicted["value"] ** 2 + np.sum(predicted["slope"][..., TURN_TERMS] ** 2, axis=-1)
    lasting = predicted["variance"] - electrical
    lasting += (PPM * lib.DRIFT_LEAST_MODEL_ERROR_PPM) ** 2 * size2
    lasting[:, GRAVITY] = MOTION_G**2
    coils_v = sample.per_burst(predicted["value"][:, COILS])
    change = np.linalg.norm(coils_v[:, -1] - coils_v[:, 0], axis=-1)
    change /= np.linalg.norm(coils_v[:, 0], axis=-1) + 1e-30
    # Within a burst of unrelated poses, the change is that of every single frame.
    frames = np.where(change > 0.7, 1, BURST * PPM * lib.DRIFT_NEW_PLACE_PPM / (change + 2e-3))
    repeats = np.repeat(frames, BURST)[:, None] * np.ones_like(lasting)
    repeats[:, GRAVITY] = BURST * (BURST_MOTION_G / MOTION_G) ** 2
    white = electrical * np.ones_like(lasting)
    white[:, COILS] *= np.repeat(noise, BURST)[:, None] ** 2
    return white + lasting, white + repeats * lasting


def _accelerations(sample: _Sample) -> Floats:
    """Of each frame, in m/s^2, from a parabola through its burst; zero for unrelated poses.

    A repeated movement accelerates alike at each attitude, which would pass for an offset.
    """
    weights = sample.per_burst(np.isfinite(sample.readings).any(axis=1).astype(float))[..., None]
    powers = sample.per_burst(sample.offsets_s)[..., None] ** np.arange(3) * weights
    position_m = sample.per_burst(sample.receivers["position_m"]) * weights
    terms = np.linalg.pinv(powers) @ position_m
    smooth = np.abs(position_m - powers @ terms).mean(axis=(1, 2)) < SMOOTH_M
    smooth &= weights.mean(axis=(1, 2)) > 0.7
    return np.repeat(np.where(smooth[:, None], 2 * terms[:, 2], 0), BURST, axis=0)


def _misfit_and_jitter(
    model: SensingModel, sample: _Sample, residual: Floats, slopes: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """As in _Evidence, of what no change of pose explains. A missing reading has no weight."""
    step = pose_gain(slopes, weights) @ residual[..., None]
    whitened = sample.per_burst((residual - (slopes @ step)[..., 0]) * np.sqrt(weights))
    spare = np.maximum((weights != 0).sum(axis=1) - model.calibration.rig.fewest_readings, 0)
    spare = sample.per_burst(spare).sum(axis=1)
    spare = np.where(spare > 0, spare, np.nan)
    jitter = np.sum(np.diff(whitened, axis=1) ** 2, axis=(1, 2)) / 2 * BURST / (BURST - 1)
    return np.sum(whitened**2, axis=(1, 2)) / spare, jitter / spare


def _evidence(model: SensingModel, sample: _Sample, terms: Floats, noise: Floats) -> _Evidence:
    """`terms` and `noise` are per burst. The sample's poses are refined in place."""
    each = np.repeat(terms, BURST, axis=0)
    drift = _drift_of(np.zeros(len(each)), each, np.ones(len(each)))
    readings = drift.undone(sample.readings)
    present = ~np.isnan(readings)
    solver = model.doubted(noise=float(np.median(noise)), motion_g=MOTION_G)
    sample.receivers[...] = solver.refine(readings, sample.receivers)[0]
    predicted = model.predict(sample.receivers)
    residual, slopes = np.nan_to_num(model.plain(readings) - predicted["value"]), predicted["slope"]
    residual[:, GRAVITY] -= (
        felt_g(model, sample.receivers, _accelerations(sample)) * present[:, GRAVITY]
    )
    single, lasting = _lasting_variances(model, sample, predicted, noise)

    effects = _effects(predicted["value"], 1 + drift.gain[:, None] + drift.coil_gain)
    weights = present / lasting
    pose_slopes = pose_gain(slopes, weights) @ effects
    unexplained = effects - slopes @ pose_slopes
    weighted = np.swapaxes(unexplained * weights[..., None], 1, 2)
    information = sample.per_burst(weighted @ unexplained).sum(axis=1)
    information_vector = sample.per_burst((weighted @ residual[..., None])[..., 0]).sum(axis=1)
    information_vector += (information @ terms[..., None])[..., 0]

    # The accelerometer feels the limb, so the coils alone judge the fit and the noise.
    misfit, jitter = _misfit_and_jitter(
        model, sample, residual[:, COILS], slopes[:, COILS], (present / single)[:, COILS]
    )
    middle_slopes = sample.per_burst(pose_slopes)[:, BURST // 2]
    return _Evidence(information, information_vector, middle_slopes, misfit, jitter)


def _time_basis(time_s: Floats, terms: int) -> Floats:
    """Per time: a level, then steps between knots, each of which a random walk takes with the
    variance of a drift of unit size."""
    span_s = np.ptp(time_s)
    steps = int(np.clip(span_s // KNOT_S, 1, max(MOST_UNKNOWNS // terms - 1, 1)))
    ramps = np.clip((time_s[:, None] - time_s[0]) / (span_s or 1) * steps - np.arange(steps), 0, 1)
    ramps *= np.sqrt(span_s / steps / lib.DRIFT_TIME_S)
    return np.column_stack([np.ones(len(time_s)), ramps - ramps.mean(axis=0)])


@dataclass(frozen=True, eq=False)
class _Posterior:
    values: Floats  # function of the time basis, term
    covariance: Floats  # of the flattened values
    sizes: Floats  # the prior sigma of each value
    log_evidence: float  # over that of no drift at all


def _size_groups(functions: int, terms: int) -> Ints:
    """A number for each value; those with the same number share one prior size.

    The accelerometer's two offsets share one, and so do the coils' gains. The level's sizes are
    apart from the steps'.
    """
    gain, offset, size_offset, gravity, coil_gain = kinds = range(5)
    of_level = np.array(
        [gain, offset, size_offset, gravity, gravity] + [coil_gain] * (terms - SHARED_TERMS)
    )
    return np.array([of_level] + [of_level + len(kinds)] * (functions - 1))


def _posterior(
    evidence: _Evidence, basis: Floats, kept: Flags, sizes: Floats, usual: Floats
) -> _Posterior:
    """Solves for the drift, and revises its prior sizes by MacKay's evidence rule.

    One pseudo-observation of the usual size keeps each size from collapsing.
    """
    basis, count = basis[kept], sizes.size
    pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    information = pairs.T @ evidence.information[kept].reshape(len(basis), -1)
    shape = (sizes.shape[0], sizes.shape[0], sizes.shape[1], sizes.shape[1])
    information = information.reshape(shape).transpose(0, 2, 1, 3).reshape(count, count)
    information_vector = (basis.T @ evidence.information_vector[kept]).ravel()

    groups = _size_groups(*sizes.shape)
    for _ in range(SIZE_ROUNDS):
        used, scale = sizes, np.outer(sizes, sizes)
        factor = cho_factor(information * scale + np.eye(count))
        covariance = cho_solve(factor, np.eye(count)) * scale
        values = (covariance @ information_vector).reshape(sizes.shape)
        determined = 1 - np.diag(covariance).reshape(sizes.shape) / sizes**2
        pseudo_variance = usual**2 * np.ones_like(sizes)
        pseudo_variance[:, COIL_GAINS] += (PPM * lib.DRIFT_COIL_SHARE_PPM * sizes[:, [GAIN]]) ** 2
        sums, counts = (np.bincount(groups.ravel(), x.ravel()) for x in (values**2, determined))
        sizes = np.sqrt((sums[groups] + pseudo_variance) / (counts[groups] + 1))
    log_evidence = values.ravel() @ information_vector / 2 - np.log(np.diag(factor[0])).sum()
    return _Posterior(values, covariance, used, float(log_evidence))


def _fitting_bursts(misfit: Floats, spare: int) -> Flags:
    """Those that fit about as well as the better ones do. Passing metal spoils a burst's
    neighbours before it shows in them, so they go too."""
    limit = chdtri(BURST * spare, 1e-3) / (BURST * spare)
    spoilt = misfit > limit * max(1.3 * float(np.nanquantile(misfit, 0.4)), 1)
    near = np.convolve(spoilt, np.ones(3), mode="full")[1:-1] > 0
    return np.asarray(~np.isnan(misfit) & ~(near if np.mean(near) < 0.6 else spoilt))


def _noise(time_s: Floats, jitter: Floats, noise: Floats) -> Floats:
    """The noise per burst: the median over the bursts within half a knot's time, or the nearest."""
    levels = noise * np.sqrt(jitter)
    heard = np.flatnonzero(~np.isnan(levels))
    found = np.empty(len(time_s))
    for i, now_s in enumerate(time_s):
        apart_s = np.abs(time_s[heard] - now_s)
        reach_s = max(KNOT_S / 4, np.sort(apart_s)[min(len(heard), 9) - 1])
        found[i] = np.median(levels[heard[apart_s <= reach_s]])
    return np.where(found > LEAST_NOISE, found, 1.0)


def fit_drift(model: SensingModel, time_s: Floats, readings: Floats, seed: int = 0) -> FittedDrift:
    """The drift of one implant's frames. It is nothing unless the readings show some."""
    spare = model.c.coil_count - model.calibration.rig.fewest_readings
    nothing = _no_drift(time_s[:1], model, np.ones(1))
    if len(time_s) < FEWEST_BURSTS * BURST or spare < 1 or not (np.diff(time_s) >= 0).all():
        return nothing
    sample = _sample(model, time_s, readings, seed)
    usual = _sizes("USUAL", model)
    basis = _time_basis(sample.time_s, len(usual))
    sizes = np.outer(np.ones(basis.shape[1]), _sizes("WIDE", model))
    terms: Floats = np.zeros((len(basis), len(usual)))
    noise: Floats = np.ones(len(basis))
    for _ in range(ROUNDS):
        evidence = _evidence(model, sample, terms, noise)
        if np.sum(~np.isnan(evidence.misfit)) < FEWEST_BURSTS:
            return nothing
        kept = _fitting_bursts(evidence.misfit, spare)
        noise = _noise(sample.time_s, evidence.jitter, noise)
        posterior = _posterior(evidence, basis, kept, sizes, usual)
        sizes, most = posterior.sizes, 2.5 * _sizes("MOST", model)
        terms = np.clip(basis @ posterior.values, -most, most)
    # Readings that no drift explains are no evidence of any.
    if np.median(evidence.misfit[kept]) > WORST_MISFIT:
        return nothing
    if posterior.log_evidence < LEAST_EVIDENCE:
        return _no_drift(sample.time_s, model, noise)
    return _fitted(model, _drift_of(sample.time_s, terms, noise), basis, posterior, evidence)


def _fitted(
    model: SensingModel, drift: Drift, basis: Floats, posterior: _Posterior, evidence: _Evidence
) -> FittedDrift:
    """Carries the drift's covariance over to the poses, and checks the drift's limits."""
    covariance = posterior.covariance.reshape(2 * posterior.values.shape)
    term_covariances = np.einsum("ba,aicj,bc->bij", basis, covariance, basis, optimize=True)
    slopes = evidence.pose_slopes
    solved = slopes.any(axis=(1, 2))
    variances = np.einsum("bpi,bij,bpj->bp", slopes, term_covariances, slopes, optimize=True)[
        solved
    ]
    position_m2, angle_rad2 = (
        np.interp(drift.time_s, drift.time_s[solved], each) for each in pose_variances(variances)
    )
    beyond = (np.abs(basis @ posterior.values) > _sizes("MOST", model)).any(axis=1)
    beyond |= drift.noise > PPM * lib.DRIFT_MOST_NOISE_PPM
    term_variances = np.diag(term_covariances.mean(axis=0))
    return FittedDrift(
        drift,
        position_m2,
        angle_rad2,
        beyond,
        coil_doubt=float(np.sqrt(term_variances[COIL_GAINS].mean())),
        offset_doubt_v=float(np.sqrt(term_variances[OFFSET] + term_variances[SIZE_OFFSET])),
    )
