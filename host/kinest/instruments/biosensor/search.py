"""Finds every resonance in a spectrum, with no window given."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter, uniform_filter1d

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import SIGMAS_PER_MAD, runs
from kinest.instruments.biosensor.bumps import Bump, despiked, is_ripple, strongest
from kinest.instruments.biosensor.lines import Line, around, fit_bump, is_resolved, spectrum

FEATURES = {"auto": 0, "peak": 1, "dip": -1}
STANDS_OUT = 7.0  # times the variation around it, ripple and noise alike
WINDOW_WIDTHS = 2.5


def sign_of(feature: str) -> int:
    if feature not in FEATURES:
        raise InputError(f"the feature should be one of {', '.join(FEATURES)}, not {feature!r}")
    return FEATURES[feature]


def _narrow(x: Floats, linear: Floats, sign: int, *, ratios: bool) -> list[tuple[Bump, float]]:
    """Bumps that are rare in their neighbourhood, each with its contrast.

    With `ratios` they are sought on a log scale, where a deep dip stands out of any ripple.
    """
    y = np.log(linear) if ratios else linear
    found: list[tuple[Bump, float]] = []
    steps = np.abs(np.diff(y, prepend=y[1]))
    for window in (len(y) // parts | 1 for parts in (4, 16, 64) if len(y) // parts > 40):
        level = median_filter(y, window, mode="reflect")
        relative = uniform_filter1d(y, 3) - level
        variation = SIGMAS_PER_MAD * median_filter(np.abs(relative), window, mode="reflect")
        level = np.exp(level) if ratios else level
        excess = uniform_filter1d(linear, 3) - level
        variation = np.maximum(variation, median_filter(steps, window, mode="reflect"))
        least = np.maximum(STANDS_OUT * variation, 1e-6 * np.abs(y).max())
        for side in (sign,) if sign else (1, -1):
            for start, end in runs(side * relative > least):
                top = start + np.argmax(side * excess[start:end])
                halves = runs(side * excess > side * excess[top] / 2)
                low, high = halves[np.searchsorted(halves[:, 1], top, "right")]
                if low == 0 or high == len(y) or high - low > window / 4:
                    continue
                bump = Bump(x[top], x[high] - x[low], excess[top])
                size = max(abs(level[top]), abs(level[top] + excess[top]))
                found.append((bump, abs(excess[top]) / size))
    return found


def bumps(x: Floats, y: Floats, sign: int) -> list[Bump]:
    """The sharp lines, unless they are slight beside one broad line."""
    broad = strongest(x, y, sign)
    narrow = _narrow(x, y, sign, ratios=False)
    narrow += _narrow(x, y, -1, ratios=True) if sign <= 0 and y.min() > 0 else []
    narrow.sort(key=lambda item: -abs(item[0].height))
    if not narrow or (broad and abs(narrow[0][0].height) < abs(broad.height) / 4):
        return [broad] if broad and not is_ripple(x, y, broad) else []
    (leader, contrast), kept = narrow[0], list[Bump]()
    for bump, its_contrast in narrow:
        alike = bump.height * leader.height > 0 and its_contrast > contrast / 3
        alike &= leader.width / 5 < bump.width < 5 * leader.width
        if alike and all(abs(bump.position - k.position) > 4 * k.width for k in kept):
            kept.append(bump)
    return kept


def resonances(
    x: ArrayLike, y: ArrayLike, shape: str = "lorentz", feature: str = "auto"
) -> list[Line]:
    """Find and fit every line that stands out of the noise and is wider than a sample.

    Parameters
    ----------
    x
        Wavelengths or pixels, of shape (n,), in any order.
    y
        The spectrum, linear and not in dB. NaN is a missing value.
    shape
        "lorentz", "fano" or "gauss".
    feature
        "peak", "dip", or "auto" for whichever stands out more.

    Returns
    -------
    list of Line
        In order of position, in the unit of `x`. A spectrum of noise has none.

    Raises
    ------
    InputError
        There are under 8 values, or a wavelength is given twice.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> nm = np.linspace(1500, 1600, 2000)
    >>> dips = sum(0.7 / (1 + ((nm - at) / 0.3) ** 2) for at in (1520, 1570))
    >>> noisy = 1 - dips + np.random.default_rng(0).normal(0, 0.005, 2000)
    >>> [round(line.position, 1) for line in biosensor.resonances(nm, noisy)]
    [1520.0, 1570.0]
    """
    x, y = spectrum(x, y)
    y, lines = despiked(y), []
    for bump in bumps(x, y, sign_of(feature)):
        rows = around(x, bump, WINDOW_WIDTHS)
        line = fit_bump(x[rows], y[rows], bump, shape, "level" if shape == "fano" else "slope")
        found = abs(line.position - bump.position) < bump.width and line.sigma < bump.width / 2
        if found and is_resolved(line, x[rows]):
            lines.append(line)
    return sorted(lines, key=lambda line: line.position)
