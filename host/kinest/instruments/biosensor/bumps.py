"""Rough peaks and dips: those that are real beside the noise, and wider than a sample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter
from scipy.signal import find_peaks, peak_widths

from kinest.arrays import Floats
from kinest.filters.signals import SIGMAS_PER_MAD, robust_sigma

PROMINENT_SIGMAS, SPIKE_SIGMAS = 8.0, 6.0
NOISE_SAMPLES, NOISE_STRETCHES = 64, 16  # at least and at most, for the noise along a spectrum
# A line that is a sample wide keeps a fifth of its height at the next sample.
SPIKE_SHOULDER = 0.2
RIPPLE_WIDTHS = 20  # how far around a line the ripple is measured
RIPPLE_SIGMAS = 5.0  # by how much a line must stand out of it
FRINGE_LIKENESS = 0.7  # the usual fringe's height over the tallest's; in noise it is far less


@dataclass(frozen=True)
class Bump:
    """A rough peak, or with a negative height a dip. `width` is at half its height."""

    position: float
    width: float
    height: float

    def covers(self, position: float) -> bool:
        return abs(position - self.position) <= self.width / 2


def local_noise(y: Floats) -> Floats:
    """At each sample. Noise grows with the light, and after dividing, where the lamp is dim."""
    count = int(np.clip(len(y) // NOISE_SAMPLES, 1, NOISE_STRETCHES))
    bends = np.diff(y, 2) / np.sqrt(6)  # as large as the noise, and blind to a slope
    bends = bends[: len(bends) // count * count].reshape(count, -1)
    bends -= np.median(bends, axis=1, keepdims=True)
    sigmas = SIGMAS_PER_MAD * np.median(np.abs(bends), axis=1)
    # Coarsely rounded values mostly repeat, which makes their median deviation zero.
    sigmas = maximum_filter1d(np.where(sigmas > 0, sigmas, bends.std(axis=1)), 3)
    least = max(1e-9 * float(np.abs(y).max()), 1e-300)
    return np.asarray(np.maximum(sigmas, least)[np.arange(len(y)) * count // len(y)])


def despiked(y: Floats) -> Floats:
    """Without the single samples that a hot pixel or a cosmic ray leaves."""
    neighbours, level = (median_filter(y, size, mode="mirror") for size in (3, 9))
    alone = np.abs(neighbours - level) < SPIKE_SHOULDER * np.abs(y - level)
    spike = alone & (np.abs(y - neighbours) > SPIKE_SIGMAS * local_noise(y))
    return np.asarray(np.where(spike, neighbours, y))


def _at_one_blur(
    x: Floats, y: Floats, noise: Floats, sign: int, blur: float
) -> Iterator[tuple[float, Bump]]:
    """The bumps after smoothing over `blur` samples, each with its height above the threshold."""
    stride = max(int(blur / 4), 1)
    if stride > 1:
        whole = len(y) // stride * stride
        x, y, noise = (values[:whole].reshape(-1, stride).mean(axis=1) for values in (x, y, noise))
    smooth = gaussian_filter1d(y, blur / stride, mode="reflect")
    least = PROMINENT_SIGMAS * noise / np.sqrt(2 * np.sqrt(np.pi) * blur)
    for side in (sign,) if sign else (1, -1):
        tops, found = find_peaks(side * smooth, prominence=least)
        if not len(tops):
            continue
        bases = found["prominences"], found["left_bases"], found["right_bases"]
        ends = peak_widths(side * smooth, tops, prominence_data=bases)[2:]
        widths = np.diff(np.interp(ends, np.arange(len(x)), x), axis=0)[0]
        for top, width, height in zip(tops, widths, found["prominences"], strict=True):
            yield height - least[top], Bump(float(x[top]), float(width), side * float(height))


def prominent(x: Floats, y: Floats, sign: int = 0, width: float = np.inf) -> list[Bump]:
    """Every peak (1), dip (-1) or either (0) that stands out of the noise, the best first.

    A noisy line is measured through more blur than a clean one. Naming the `width` that is sought
    saves the blurs that would hide it.
    """
    most_blur = max(min(len(y) / 32, width / float(np.ptp(x)) * len(x) / 2), 0.5)
    noise, found = local_noise(y), list[tuple[float, Bump]]()
    for blur in 0.5 * 2.0 ** np.arange(int(np.log2(2 * most_blur)) + 1):
        found += _at_one_blur(x, y, noise, sign, blur)
    kept: list[Bump] = []
    for _, bump in sorted(found, key=lambda item: -item[0]):
        if not any(bump.covers(k.position) and k.height * bump.height > 0 for k in kept):
            kept.append(bump)
    return kept


def strongest(x: Floats, y: Floats, sign: int = 0) -> Bump | None:
    return next(iter(prominent(x, y, sign)), None)


def is_ripple(x: Floats, y: Floats, bump: Bump) -> bool:
    """Whether it is merely the tallest wave of a noise that is skewed, or was smoothed."""
    rows = np.abs(x - bump.position) < RIPPLE_WIDTHS * bump.width
    samples = bump.width / np.ptp(x) * len(x)
    if rows.sum() < RIPPLE_WIDTHS * samples / 1.5:
        return False  # too broad for its surroundings to say
    smooth = np.sign(bump.height) * gaussian_filter1d(y[rows], samples / 4)
    excess = smooth - median_filter(smooth, int(8 * samples) | 1, mode="reflect")
    if excess[np.abs(x[rows] - bump.position).argmin()] > RIPPLE_SIGMAS * robust_sigma(excess):
        return False
    heights = find_peaks(smooth, prominence=0)[1]["prominences"]
    return len(heights) > 0 and bool(np.median(heights) < FRINGE_LIKENESS * heights.max())
