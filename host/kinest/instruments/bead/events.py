"""Finds the passages in a whole trace, knowing nothing of their size, sign or length."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter, percentile_filter

from kinest.arrays import Flags, Floats, Ints
from kinest.errors import InputError
from kinest.filters.signals import bridged, runs, sampled, usual_step

BLOCK = 64  # samples, over which a level or a noise is measured
BASELINE_ROUNDS = 4
# Pieces of one passage are joined across gaps shorter than this share of the longer piece.
JOIN = 0.15
LOBE_GAP = 4.0  # the longest pause between the two lobes of a passage, in lengths of the longer
# Pulses have two lobes if half of all lobes are paired, and the trace rests between them: nearer
# to its median than this share of their height.
RESTING = 0.15


@dataclass(frozen=True, eq=False)
class Events:
    """The m passages in a trace of n samples. Heights are in the signal's unit.

    Attributes
    ----------
    spans
        Each passage's first sample and the one after its last, of shape (m, 2).
    start_s
        When each starts, of shape (m,).
    peak_s
        When it peaks; with two lobes, when the first does.
    duration_s
        How long it lasts.
    half_width_s
        Its first lobe's width at half the peak.
    peak
        Its first lobe's height above the baseline, with its sign.
    level
        The baseline under that peak.
    baseline
        At every sample, of shape (n,).
    quiet
        Whether each sample is clear of all passages, of shape (n,).
    noise
        The sigma of the quiet samples.
    second_peak
        The second lobe's height. None unless the pulses have two lobes, and NaN for a pulse that
        shows only one.
    transit_s
        The time from the first peak to the second, likewise.
    """

    spans: Ints
    start_s: Floats
    peak_s: Floats
    duration_s: Floats
    half_width_s: Floats
    peak: Floats
    level: Floats
    baseline: Floats
    quiet: Flags
    noise: float
    second_peak: Floats | None = None
    transit_s: Floats | None = None


def _blocks(values: Floats) -> Floats:
    size = min(BLOCK, len(values) // 4)
    return values[: len(values) // size * size].reshape(-1, size)


def _spans(excess: Floats, on: float, off: float) -> Ints:
    """By hysteresis: the stretches beyond `off` that somewhere rise above `on`."""
    pieces = runs(np.abs(excess) > off)
    strong = np.append(0, np.cumsum(excess > on))
    spans: list[list[int]] = []
    for start, end in pieces[strong[pieces[:, 1]] > strong[pieces[:, 0]]].tolist():
        while spans and start - spans[-1][1] <= JOIN * max(end - start, np.ptp(spans[-1])):
            start = spans.pop()[0]
        spans.append([start, end])
    return np.array(spans, dtype=np.int64).reshape(-1, 2)


def _outside(spans: Ints, count: int) -> Flags:
    """Clear of the passages, and of their tails as far as there is room."""
    for margin in (0.25, 0.05, 0):
        quiet = np.ones(count, dtype=bool)
        for start, end in spans.tolist():
            extra = int(margin * (end - start))
            quiet[max(start - extra, 0) : end + extra] = False
        if quiet.mean() > 0.15:
            break
    return quiet


def _baseline(time_s: Floats, values: Floats, quiet: Flags, window: int) -> Floats:
    """Straight lines through the means of quiet stretches, continued to the ends."""
    parts = max(int(quiet.sum()) // window, 1)
    edges = np.linspace(0, np.count_nonzero(quiet), parts + 1).astype(int)
    at, levels = (np.add.reduceat(a[quiet], edges[:-1]) / np.diff(edges) for a in (time_s, values))
    line = np.interp(time_s, at, levels)
    if parts > 3:
        for side, near, far in ((time_s < at[0], 0, 2), (time_s > at[-1], -1, -3)):
            slope = (levels[far] - levels[near]) / (at[far] - at[near])
            line[side] += slope * (time_s[side] - at[near])
    return line


@dataclass(frozen=True)
class _Lobe:
    start: int
    end: int
    top: int
    sign: float


def _lobes(excess: Floats, signs: Sequence[float], on: float, off: float) -> list[_Lobe]:
    lobes = []
    for sign in signs:
        upright = sign * excess if len(signs) == 1 else np.maximum(sign * excess, 0)
        for start, end in _spans(upright, on, off).tolist():
            lobes.append(_Lobe(start, end, start + int(upright[start:end].argmax()), sign))
    return sorted(lobes, key=lambda lobe: lobe.start)


def _passages(lobes: Sequence[_Lobe]) -> list[Sequence[_Lobe]]:
    """Each lobe with the opposite one that closely follows it, or else alone.

    In a crowd a lobe has such a neighbour on both sides, so the usual order is paired first.
    """
    close: dict[float, dict[int, int]] = {1.0: {}, -1.0: {}}
    for i, (first, second) in enumerate(pairwise(lobes)):
        longer = max(first.end - first.start, second.end - second.start)
        if first.sign != second.sign and second.start - first.end <= LOBE_GAP * longer:
            close[first.sign][i] = second.top - first.top
    orders = sorted(close.values(), key=lambda pairs: _irregularity(list(pairs.values())))
    leading: set[int] = set()
    for i in (i for pairs in orders for i in pairs):
        if not leading & {i - 1, i + 1}:
            leading.add(i)
    firsts = (i for i in range(len(lobes)) if i - 1 not in leading)
    return [lobes[i : i + 2] if i in leading else [lobes[i]] for i in firsts]


def _irregularity(transits: Sequence[int]) -> float:
    """Low for many transits that are short and alike."""
    return float(np.mean(transits) + np.std(transits)) / len(transits) if transits else np.inf


def _extents(passages: Sequence[Sequence[_Lobe]]) -> Ints:
    ends = [(lobes[0].start, max(lobe.end for lobe in lobes)) for lobes in passages]
    return np.array(ends, dtype=np.int64).reshape(-1, 2)


def _has_two_lobes(excess: Floats, on: float, off: float) -> bool:
    """Given the excess over a running median."""
    lobes = _lobes(excess, (1.0, -1.0), on, off)
    paired = [lobe for passage in _passages(lobes) if len(passage) == 2 for lobe in passage]
    if not paired or len(paired) < len(lobes) / 2:
        return False
    # A crowd of one-sided pulses swings about its median too, but rests at one side.
    blocks = _blocks(excess)
    spreads = blocks.std(axis=1)
    resting = np.median(np.abs(blocks[spreads <= np.quantile(spreads, 0.3)].mean(axis=1)))
    heights = [[abs(excess[lobe.top]) for lobe in paired if lobe.sign == s] for s in (1, -1)]
    return bool(resting < RESTING * min(map(np.median, heights)))


def _first_baseline(
    time_s: Floats, values: Floats, longest: float, on: float, off: float
) -> tuple[Floats, tuple[float, ...]]:
    """With the signs of the lobes. `longest` is in samples."""
    blocks = _blocks(values)
    block_s, levels = _blocks(time_s).mean(axis=1), np.median(blocks, axis=1)
    reach = int(np.clip(4 * longest / blocks.shape[1], 9, 2 * len(levels))) | 1
    trend = np.interp(time_s, block_s, median_filter(levels, reach, mode="mirror"))
    if _has_two_lobes(values - trend, on, off):
        return trend, (1.0, -1.0)
    sign = 1.0 if np.sum((values - trend) ** 3) >= 0 else -1.0
    # Passages may fill most of the trace, so the first baseline hugs their far side.
    floor = percentile_filter(sign * levels, 25, reach // 2 | 1, mode="nearest")
    return sign * np.interp(time_s, block_s, floor), (sign,)


def _half_width_s(time_s: Floats, excess: Floats, lobe: _Lobe) -> float:
    rows = slice(lobe.start, lobe.end)
    return float(np.ptp(time_s[rows][excess[rows] / excess[lobe.top] > 0.5]))


def events(
    time_s: ArrayLike, signal: ArrayLike, *, threshold: float = 6.0, longest_s: float = 0.5
) -> Events:
    """Find the passages in a whole trace, knowing nothing of their size, sign or length.

    They may be pulses of one sign, or the two-lobed pulses of differential electrodes.

    Parameters
    ----------
    time_s
        In seconds, rising, of shape (n,), with at least 32 samples.
    signal
        In any unit. NaN is a missing sample.
    threshold
        What a passage must cross, in sigmas of the noise; at least 2.
    longest_s
        What lasts well over this counts as drift.

    Returns
    -------
    Events
        Each passage's `peak_s`, `peak` and `duration_s`, and the trace's `baseline` and `noise`.

    Raises
    ------
    InputError
        The trace never rests on a baseline, or an argument is out of range.

    Examples
    --------
    >>> from kinest.instruments import bead
    >>> trace = bead.simulate(beads=3, impurities=0)
    >>> found = bead.events(trace.time_s, trace.impedance_ohm)
    >>> len(found.peak_s), bool(abs(found.peak_s - trace.crossing_s).max() < 0.01)
    (3, True)
    """
    if not (threshold >= 2 and 0 < longest_s < np.inf):
        raise InputError("the threshold should be at least 2 sigma, and the longest time positive")
    time_s, given = sampled(time_s, 32, signal=signal)
    values, known, step = bridged(time_s, given), ~np.isnan(given), usual_step(time_s)
    least = 1e-9 * float(np.abs(values).max())
    noise = max(float(np.quantile(_blocks(values[known]).std(axis=1), 0.3)), least)
    baseline, signs = _first_baseline(time_s, values, longest_s / step, threshold * noise, noise)

    # The passages say which samples are quiet, and those give a better baseline and noise.
    for _ in range(BASELINE_ROUNDS):
        passages = _passages(_lobes(values - baseline, signs, threshold * noise, noise))
        quiet = _outside(_extents(passages), len(values)) & known
        if np.count_nonzero(quiet) < 16:
            raise InputError("the trace never rests on a baseline; record some quiet time too")
        baseline = _baseline(time_s, values, quiet, max(int(longest_s / 10 / step), BLOCK))
        noise = max(float((values - baseline)[quiet].std()), least)

    excess = values - baseline
    passages = _passages(_lobes(excess, signs, threshold * noise, noise))
    # What peaks on the trace's very edge is a tail, or the start-up of a smoothing filter.
    passages = [lobes for lobes in passages if all(0 < n.top < len(values) - 1 for n in lobes)]
    spans = _extents(passages)
    tops, last_tops = (np.array([lobes[i].top for lobes in passages], dtype=int) for i in (0, -1))
    second_peak = transit_s = None
    if len(signs) == 2:
        second_peak = np.where(last_tops > tops, excess[last_tops], np.nan)
        transit_s = np.where(last_tops > tops, time_s[last_tops] - time_s[tops], np.nan)
    return Events(
        spans,
        start_s=time_s[spans[:, 0]],
        peak_s=time_s[tops],
        duration_s=time_s[spans[:, 1] - 1] - time_s[spans[:, 0]] + step,
        half_width_s=step + np.array([_half_width_s(time_s, excess, p[0]) for p in passages]),
        peak=excess[tops],
        level=baseline[tops],
        baseline=baseline,
        quiet=quiet,
        noise=noise,
        second_peak=second_peak,
        transit_s=transit_s,
    )
