"""Reduces recordings of free movement to a few frames, each with much less noise.

A frame is drawn from a polynomial through its neighbours, over the longest window in which the
polynomial leaves only noise. Readings that are unrelated from row to row are taken as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from kinest.arrays import Floats, Ints, Texts
from kinest.errors import InputError
from kinest.posture.layout import COILS
from kinest.posture.records import Recording, channels, groups
from kinest.posture.rig import Rig

# Frames either side of the middle, and the polynomial's degree.
WINDOWS = ((15, 4), (7, 3), (3, 2))
STRIDE = 10  # rows of a recording from one key frame to the next
# Beyond this many, more frames cost time and add little: the model's own error is what is left.
MOST_FRAMES = 1500
# Frames are of one movement if a short polynomial leaves less than this share of the readings.
SMOOTH_SHARE = 0.15
# While the readings change by less than this share, the implant is at rest, and one frame will do.
REST_SHARE = 0.03
STRETCH = 10  # key frames that are held out of a fit together


@dataclass(frozen=True, eq=False)
class KeyFrames:
    time_s: Floats
    readings: Floats  # frame, channel
    averaging: Floats  # the share of one frame's noise that is left in each
    implant: Texts
    stretch: Ints  # a number for each second or so of movement; -1 for an unrelated frame
    rows: Ints  # in its own recording, from one
    noise: Floats | None  # of each channel in one frame, if the movement showed it

    def select(self, frames: Ints) -> "KeyFrames":
        columns = {name: column for name, column in vars(self).items() if name != "noise"}
        return replace(self, **{name: column[frames] for name, column in columns.items()})

    def thinned(self, count: int) -> "KeyFrames":
        """At most so many, evenly spread."""
        return self.select(np.unique(np.linspace(0, len(self.rows) - 1, count).astype(int)))


@dataclass(frozen=True, eq=False)
class _LocalFit:
    """Each is per middle frame and channel; NaN where too few readings are left."""

    value: Floats
    averaging: Floats
    variance: Floats  # of the residuals
    freedom: Floats


def _local_fit(
    time_s: Floats, readings: Floats, middles: Ints, half: int, degree: int
) -> _LocalFit:
    rows = middles[:, None] + np.arange(-half, half + 1)
    within = (rows >= 0) & (rows < len(time_s))
    rows = rows.clip(0, len(time_s) - 1)
    span_s = half * float(np.median(np.diff(time_s))) or 1.0
    offsets = (time_s[rows] - time_s[middles, None]) / span_s
    within &= np.abs(offsets) < 1.3  # nothing is drawn across a gap
    powers = np.where(within, offsets, 0)[..., None] ** np.arange(degree + 1)
    values = np.swapaxes(readings[rows], 1, 2)
    weights = within[:, None, :] & ~np.isnan(values)
    values = np.where(weights, values, 0)

    normal = np.einsum("nck,nki,nkj->ncij", weights, powers, powers, optimize=True)
    inverse = np.linalg.inv(normal + 1e-9 * np.eye(degree + 1))
    terms = (inverse @ (values @ powers)[..., None])[..., 0]
    residual = (values - terms @ np.swapaxes(powers, 1, 2)) * weights

    # The constant term is the value at the middle, and inverse[0, 0] its variance over a reading's.
    freedom = weights.sum(axis=-1) - degree - 1.0
    freedom[(freedom < 2) | (inverse[..., 0, 0] > 1)] = np.nan
    value = np.where(np.isnan(freedom), np.nan, terms[..., 0])
    return _LocalFit(value, np.sqrt(inverse[..., 0, 0]), np.sum(residual**2, -1) / freedom, freedom)


def _column_medians(values: Floats) -> Floats:
    """NaN for a column with no value."""
    known = [column[~np.isnan(column)] for column in values.T]
    return np.array([np.median(column) if len(column) else np.nan for column in known])


def _noise(time_s: Floats, readings: Floats) -> Floats | None:
    """Of each channel; None if the rows are not of one movement."""
    if len(time_s) < 3 * STRIDE:
        return None
    middles = np.unique(np.linspace(0, len(time_s) - 1, MOST_FRAMES).astype(int))
    fit = _local_fit(time_s, readings, middles, half=5, degree=4)
    noise = np.sqrt(_column_medians(fit.variance * fit.freedom / chdtri(fit.freedom, 0.5)))
    share = (noise / (_column_medians(np.abs(fit.value)) + 1e-30))[COILS]
    return noise if np.mean(share < SMOOTH_SHARE) > 0.5 else None


def _smoothed(
    time_s: Floats, readings: Floats, middles: Ints, noise: Floats
) -> tuple[Floats, Floats]:
    """The readings at the middles, and the share of the noise that is left in each frame."""
    values, averaging = readings[middles], np.ones(len(middles))
    for half, degree in reversed(WINDOWS):
        fit = _local_fit(time_s, readings, middles, half, degree)
        read = ~np.isnan(fit.value[:, COILS])
        freedom = np.nansum(fit.freedom[:, COILS], axis=1)
        misfit = np.nansum((fit.variance * fit.freedom / (noise**2 + 1e-30))[:, COILS], axis=1)
        good = misfit <= 1.15 * chdtri(np.maximum(freedom, 1), 0.01)
        good &= read.sum(axis=1) >= np.sum(~np.isnan(values[:, COILS]), axis=1)
        good &= read.any(axis=1)
        values[good] = fit.value[good]
        averaging[good] = np.max(fit.averaging[good, COILS] * read[good], axis=1)
    return values, averaging


def moving_frames(coils_v: Floats) -> Ints:
    """The frames that differ from the last one that was kept."""
    coils_v, kept = np.nan_to_num(coils_v), [0]
    for i, frame in enumerate(coils_v):
        if np.linalg.norm(frame - coils_v[kept[-1]]) > REST_SHARE * np.linalg.norm(frame):
            kept.append(i)
    return np.array(kept)


def _of_implant(label: str, rows: Ints, time_s: Floats, readings: Floats, most: int) -> KeyFrames:
    noise = _noise(time_s, readings)
    averaging: Floats
    if noise is None:
        middles, values, averaging = np.arange(len(rows)), readings, np.ones(len(rows))
        stretch = np.full(len(rows), -1)
    else:
        middles = np.arange(STRIDE // 2, len(rows), max(STRIDE, len(rows) // (3 * most)))
        values, averaging = _smoothed(time_s, readings, middles, noise)
        moving = moving_frames(values[:, COILS])
        middles, values, averaging = middles[moving], values[moving], averaging[moving]
        stretch = np.arange(len(middles)) // STRETCH
    labels = np.full(len(middles), label, dtype=object)
    return KeyFrames(time_s[middles], values, averaging, labels, stretch, rows[middles] + 1, noise)


def key_frames(rig: Rig, recordings: Sequence[Recording], most: int = MOST_FRAMES) -> KeyFrames:
    """At most `most` frames that have a reading to spare, from all the implants and recordings."""
    parts: list[KeyFrames] = []
    for recording in recordings:
        if (count := recording.coils_v.shape[1]) != len(rig.channels):
            raise InputError(f"the recording has {count} coils and the rig {len(rig.channels)}")
        readings = channels(recording.coils_v, recording.gravity_g)
        for label, rows in groups(recording.implant, len(readings)).items():
            parts.append(_of_implant(label, rows, recording.time_s[rows], readings[rows], most))
    firsts = np.cumsum([0] + [part.stretch.max(initial=-1) + 1 for part in parts])
    stretch = [
        np.where(p.stretch < 0, -1, p.stretch + n) for p, n in zip(parts, firsts, strict=False)
    ]
    noises = [part.noise for part in parts if part.noise is not None]
    frames = KeyFrames(
        time_s=np.concatenate([part.time_s for part in parts]),
        readings=np.concatenate([part.readings for part in parts]),
        averaging=np.concatenate([part.averaging for part in parts]),
        implant=np.concatenate([part.implant for part in parts]),
        stretch=np.concatenate(stretch),
        rows=np.concatenate([part.rows for part in parts]),
        noise=_column_medians(np.array(noises)) if noises else None,
    )
    spare = np.sum(~np.isnan(frames.readings[:, COILS]), axis=1) - rig.fewest_readings
    frames = frames.select(np.flatnonzero(spare > 0))
    return frames.thinned(most) if len(frames.rows) else frames
