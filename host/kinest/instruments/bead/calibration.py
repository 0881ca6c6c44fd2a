"""The observation curve and the noise, from a trace and a slow camera."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator
from scipy.signal import lfilter, savgol_filter

from kinest.arrays import Flags, Floats, Ints, Texts, rms
from kinest.errors import InputError
from kinest.filters.signals import correlation_time, nearest, sampled, usual_step
from kinest.instruments.bead.events import Events, events
from kinest.schema import Number, Positive, Record

POINTS = 161
SMOOTHED_POINTS = 9
DETECTOR_SAMPLES = 8  # the detector looks at an exponential mean of about this many
# A passage this far from the usual area is an impurity or two beads.
LEAST_AREA, MOST_AREA = 0.55, 1.6
LEAST_NOISE = 1e-4  # of the peak, so that a trace without noise still gives the filter a variance


class Calibration(Record):
    """A chip's observation curve and noise. `calibrate` makes one, and `track` uses it.

    Attributes
    ----------
    format
        The file format's number, 1.
    first_um
        The position of the curve's first point, with zero midway between the electrodes.
    spacing_um
        The distance between its points.
    curve
        The impedance that a bead adds, over the baseline, along its travel.
    direction
        1, or -1 if the camera's positions fall as a bead moves.
    baseline_ohm
        The usual impedance with no bead.
    noise
        A sample's sigma, over the baseline.
    detector_noise
        The same, after the smoothing with which passages are detected.
    correlation_samples
        How many samples of the noise count as one independent sample.
    speed_um_s
        The beads' median speed.
    beads
        How many passages were averaged.

    Raises
    ------
    ValueError
        The curve has no peak.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> trace = bead.simulate(beads=4)
    >>> chip = bead.calibrate(trace.time_s, trace.impedance_ohm, trace.camera).calibration
    >>> round(chip.baseline_ohm, -3), round(chip.peak, 3)
    (50000.0, 0.012)
    """

    format: Literal[1]
    first_um: Number
    spacing_um: Positive
    curve: Annotated[tuple[Number, ...], Field(min_length=3, max_length=4096)]
    direction: Literal[1, -1]
    baseline_ohm: Positive
    noise: Positive
    detector_noise: Positive
    correlation_samples: Annotated[Number, Field(ge=1)]
    speed_um_s: Positive
    beads: int

    @model_validator(mode="after")
    def _has_a_peak(self) -> Self:
        if self.peak == 0 or self.width_um <= 0:
            raise ValueError("the curve has no peak; calibrate again")
        return self

    @property
    def position_um(self) -> Floats:
        """The position of each of the curve's points."""
        return self.first_um + self.spacing_um * np.arange(len(self.curve))

    @property
    def peak(self) -> float:
        """The curve's value that is furthest from zero."""
        return max(self.curve, key=abs)

    @property
    def width_um(self) -> float:
        """The width of a rectangle with the curve's peak and area."""
        return sum(self.curve) * self.spacing_um / self.peak


@dataclass(frozen=True, eq=False)
class Camera:
    """A camera's sightings of beads, one for each bead and frame. Arrays have the shape (n,).

    Attributes
    ----------
    time_s
        In seconds, on the camera's own clock.
    bead
        A label that tells which bead it was.
    position_um
        Along the channel, in micrometres, with zero midway between the electrodes.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import bead
    >>> camera = bead.Camera(np.array([1.0, 1.1]), np.array(["a", "a"]), np.array([-40.0, 45.0]))
    """

    time_s: Floats
    bead: Texts
    position_um: Floats


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What `calibrate` found.

    Attributes
    ----------
    calibration
        For `track`.
    offset_s
        What was added to the camera's times.
    scatter_um
        The RMS distance between the sightings and the passages that they were aligned with.
    passages
        For each bead that was used: its positions, and the relative impedance at them.
    unused
        The labels of the beads that did not pass whole, alone and at the usual size.
    """

    calibration: Calibration
    offset_s: float
    scatter_um: float
    passages: list[tuple[Floats, Floats]]
    unused: list[str]


def _flights(camera: Camera) -> tuple[list[str], Floats, Floats]:
    """Each bead's name, the camera's time at position zero, and its speed."""
    time_s, position_um = (np.asarray(a, dtype=float) for a in (camera.time_s, camera.position_um))
    labels = np.asarray(camera.bead).astype(str)
    if not (time_s.ndim == 1 and time_s.shape == position_um.shape == labels.shape):
        raise InputError("the camera's times, beads and positions should be of one length")
    seen = np.isfinite(time_s + position_um)
    names, which = np.unique(labels[seen], return_inverse=True)
    time_s, position_um, counts = time_s[seen], position_um[seen], np.bincount(which)
    mean_s, mean_um = (np.bincount(which, a) / counts for a in (time_s, position_um))
    lag = time_s - mean_s[which]
    spread = np.bincount(which, lag**2)
    timed = spread > 1e-18
    if not timed.any():
        raise InputError("no bead is in two camera frames, so there is no speed; film a wider view")
    speeds = np.bincount(which, lag * position_um)[timed] / spread[timed]
    usual = np.median(speeds)
    moving = speeds * np.sign(usual) > 0.2 * abs(usual)
    if not moving.any():
        raise InputError("the camera's beads do not move; check the columns")
    order = np.argsort(mean_s[timed][moving])
    speed = np.interp(mean_s, mean_s[timed][moving][order], speeds[moving][order])
    return names.tolist(), mean_s - mean_um / speed, speed


def _offset(centres_s: Floats, crossings_s: Floats, tolerance_s: float) -> float:
    """The shift of the camera's clock that puts the most beads on passages."""
    trials = np.subtract.outer(centres_s, np.sort(crossings_s)[:6]).ravel()
    costs = np.empty(len(trials))
    for i, trial in enumerate(trials):
        shifted = crossings_s[:200] + trial
        misses = (centres_s[nearest(centres_s, shifted)] - shifted) / tolerance_s
        costs[i] = np.minimum(misses**2, 1).sum()
    # Evenly spaced beads fit at several shifts; the clocks are then taken to be nearly right.
    rivals = trials[costs < costs.min() + 0.5]
    shifted = crossings_s + (best := rivals[np.abs(rivals).argmin()])
    misses = centres_s[nearest(centres_s, shifted)] - shifted
    return float(best + np.median(misses[np.abs(misses) <= tolerance_s * 1.01]))


def _pulses(time_s: Floats, relative: Floats, found: Events) -> tuple[Floats, Floats]:
    """Each passage's centre and area."""
    centres, areas = [], []
    for start, end in found.spans:
        known = ~np.isnan(relative[start:end])
        times, pulse = time_s[start:end][known], np.abs(relative[start:end][known])
        centres.append(np.average(times, weights=pulse**2))
        areas.append(np.trapezoid(pulse, times))
    return np.array(centres), np.array(areas)


def _curve(passages: list[tuple[Floats, Floats]], grid: Floats) -> Floats:
    """The mean in bins, smoothed with zero phase so that the peak stays in place."""
    position, relative = (np.concatenate(parts) for parts in zip(*passages, strict=True))
    bins = np.rint((position - grid[0]) / (grid[1] - grid[0])).astype(int)
    counts = np.bincount(bins, minlength=len(grid))
    filled = counts > 0
    at, means = (
        np.bincount(bins, a, len(grid))[filled] / counts[filled] for a in (position, relative)
    )
    return np.asarray(savgol_filter(np.interp(grid, at, means), SMOOTHED_POINTS, 2))


@dataclass(frozen=True, eq=False)
class _Alignment:
    """For each of the camera's beads: its nearest passage, the miss, and whether it is used."""

    shift_s: float
    passage: Ints
    misses_s: Floats
    used: Flags


def _align(
    time_s: Floats,
    relative: Floats,
    found: Events,
    crossings_s: Floats,
    speeds: Floats,
    offset_s: float | None,
) -> _Alignment:
    """A bead is used if it lines up with a whole passage of the usual size, and alone."""
    centres_s, areas = _pulses(time_s, relative, found)
    tolerance_s = float(np.median(found.half_width_s[areas >= np.median(areas)]) / 2)
    shift_s = _offset(centres_s, crossings_s, tolerance_s) if offset_s is None else offset_s
    match = nearest(centres_s, crossings_s + shift_s)
    misses_s = centres_s[match] - crossings_s - shift_s
    near = np.abs(misses_s) < tolerance_s
    inside = (crossings_s + shift_s > time_s[0]) & (crossings_s + shift_s < time_s[-1])
    if near.sum() <= inside.sum() / 2 or (near.sum() < 2 < len(speeds)):
        raise InputError(
            f"only {near.sum()} of the camera's {len(speeds)} beads line up with a passage; "
            "check that both files are of the same run, with times in seconds"
        )
    volumes = areas[match] * np.abs(speeds)
    share = volumes / np.quantile(volumes[near], 0.5, method="lower")
    whole = (found.spans[match, 0] > 0) & (found.spans[match, 1] < len(time_s))
    used = near & whole & (share > LEAST_AREA) & (share < MOST_AREA)
    used &= np.bincount(match[near], minlength=len(areas))[match] == 1
    if not used.any():
        raise InputError("no bead passes whole and alone; record a thinner suspension")
    return _Alignment(shift_s, match, misses_s, used)


def _extent_um(found: Events, passages: Ints, zeros_s: Floats, speeds: Floats) -> float:
    """How far the curve must reach either side of position zero."""
    ends_s = np.column_stack([found.start_s, found.start_s + found.duration_s])[passages]
    reach_um = np.abs((ends_s - zeros_s[:, None]) * speeds[:, None]).max(axis=1)
    extent_um = 1.2 * float(np.median(reach_um))
    if not 0.5 < extent_um < 5e4:
        raise InputError(f"a passage is {2 * extent_um:.2g} um long; check the camera's unit")
    return extent_um


def _along_travel(
    time_s: Floats, relative: Floats, zero_s: float, speed_um_s: float, extent_um: float
) -> tuple[Floats, Floats]:
    """One bead's positions, and its relative impedance at them."""
    rows = slice(*np.searchsorted(time_s, zero_s + np.array([-1, 1]) * extent_um / speed_um_s))
    known = ~np.isnan(relative[rows])
    return (time_s[rows][known] - zero_s) * speed_um_s, relative[rows][known]


def _noises(quiet: Floats, curve: Floats) -> tuple[float, float, float]:
    """Between passages: a sample's sigma, the detector's sigma, and the correlation time."""
    floor, gain = LEAST_NOISE * np.abs(curve).max(), 1 / DETECTOR_SAMPLES
    return (
        float(max(quiet.std(), floor)),
        float(max(lfilter([gain], [1, gain - 1], quiet).std(), floor)),
        float(np.clip(correlation_time(quiet[:200_000]), 1, 50)),
    )


def calibrate(
    time_s: ArrayLike, impedance_ohm: ArrayLike, camera: Camera, offset_s: float | None = None
) -> Calibrated:
    """Find the impedance that a bead adds along its travel, from a trace and a slow camera.

    Parameters
    ----------
    time_s
        In seconds, rising, of shape (n,).
    impedance_ohm
        Its magnitude at those times. NaN is a missing sample.
    camera
        Sightings of the same beads, some of them in two frames.
    offset_s
        To add to the camera's times. Without it, the clocks are aligned by taking each pulse's
        centre as position zero, which holds for symmetric electrodes.

    Returns
    -------
    Calibrated
        The `calibration`, the clocks' `offset_s`, and the `passages` that were averaged.

    Raises
    ------
    InputError
        Too few beads line up with passages, or they pass too quickly to track.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> trace = bead.simulate(beads=4)
    >>> found = bead.calibrate(trace.time_s, trace.impedance_ohm, trace.camera)
    >>> found.calibration.beads, round(found.offset_s, 2)
    (4, 0.24)
    """
    time_s, impedance = sampled(time_s, 32, impedance=impedance_ohm)
    names, crossings_s, velocities = _flights(camera)
    if offset_s is not None and not np.isfinite(offset_s):
        raise InputError("the offset should be a finite number of seconds")
    found = events(time_s, impedance, longest_s=max(0.5, 400 / np.median(np.abs(velocities))))
    if not (found.baseline > 0).all():
        raise InputError("the baseline is not positive; give the impedance's magnitude")
    if not len(found.spans):
        raise InputError("no passage stands out of the noise; see `kinest bead events`")
    relative = impedance / found.baseline - 1

    aligned = _align(time_s, relative, found, crossings_s, velocities, offset_s)
    used, speeds = aligned.used, np.abs(velocities[aligned.used])
    zeros_s = crossings_s[used] + aligned.shift_s
    if offset_s is None:
        zeros_s += aligned.misses_s[used]
    extent_um = _extent_um(found, aligned.passage[used], zeros_s, speeds)
    passages = [
        _along_travel(time_s, relative, zero_s, speed, extent_um)
        for zero_s, speed in zip(zeros_s, speeds, strict=True)
    ]

    grid = np.linspace(-extent_um, extent_um, POINTS)
    curve = _curve(passages, grid)
    noise, detector_noise, correlation_samples = _noises(relative[found.quiet], curve)
    calibration = Calibration(
        format=1,
        first_um=grid[0],
        spacing_um=grid[1] - grid[0],
        curve=curve.tolist(),
        direction=1 if velocities[0] > 0 else -1,
        baseline_ohm=float(np.median(found.baseline)),
        noise=noise,
        detector_noise=detector_noise,
        correlation_samples=correlation_samples,
        speed_um_s=float(np.median(speeds)),
        beads=len(passages),
    )
    if calibration.width_um / calibration.speed_um_s < 2 * DETECTOR_SAMPLES * usual_step(time_s):
        raise InputError("a passage lasts too few samples to track; sample faster or slow the flow")
    unused = [name for name, kept in zip(names, used, strict=True) if not kept]
    scatter_um = rms(aligned.misses_s[used] * speeds)
    return Calibrated(calibration, aligned.shift_s, scatter_um, passages, unused)
