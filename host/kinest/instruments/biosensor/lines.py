"""Fits one resonance with a line shape."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.filters.signals import correlation_time, sampled
from kinest.instruments.biosensor.bumps import Bump, strongest
from kinest.instruments.biosensor.separable import covariance, linear_part, minimise, slopes
from kinest_models.resonance import fano_parts, gauss

SHAPES = ("fano", "lorentz", "gauss")
BACKGROUNDS = ("none", "level", "slope")
AMPLE_SAMPLES, SHOULDER_SIGMAS = 3.0, 6.0


@dataclass(frozen=True)
class Line:
    """A fitted resonance. Positions and widths are in the unit of the spectrum's x.

    Attributes
    ----------
    shape
        "fano", "lorentz" or "gauss".
    position
        Its peak or dip, which for a Fano line lies beside its centre.
    sigma
        The sigma of that position.
    center
        Its centre.
    width
        Twice its half width: for a symmetric line, the full width at half height.
    height
        The amplitude of its even part; negative for a dip.
    odd
        The amplitude of its odd part, which only a Fano line has.
    level
        The background at its centre.
    slope
        The background's slope.
    residual
        The RMS of what the fit leaves.
    """

    shape: str
    position: float
    sigma: float
    center: float
    width: float
    height: float
    odd: float
    level: float
    slope: float
    residual: float = 0.0

    def at(self, x: Floats, shift: float = 0.0) -> Floats:
        """The line without its background."""
        parts = _parts(self.shape, (x - self.center - shift) / (self.width / 2))
        return np.asarray(np.dot([self.height, self.odd][: len(parts)], parts))


def _parts(shape: str, detuning: Floats) -> list[Floats]:
    if shape == "gauss":
        return [gauss(detuning, np.exp)]
    even, odd = fano_parts(detuning)
    return [even, odd] if shape == "fano" else [even]


def spectrum(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Checked, in rising order and without missing values."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError("a spectrum needs one value for each wavelength")
    kept = np.flatnonzero(~np.isnan(x + y))
    kept = kept[np.argsort(x[kept])]
    if (np.diff(x[kept]) == 0).any():
        raise InputError("a wavelength is given twice")
    x, y = sampled(x[kept], 8, spectrum=y[kept])
    return x, y


def _extremum(shape: str, parameters: Floats, sign: float) -> float:
    """Where a line has its peak, or for a negative `sign` its dip. See `fit_bump`."""
    if shape != "fano":
        return float(parameters[0])
    center, log_width, even, odd = parameters[:4]
    reach = even + np.copysign(np.hypot(even, odd), sign)
    return float(center + np.exp(log_width) / 2 * odd / reach if reach else center)


def fit_bump(x: Floats, y: Floats, bump: Bump, shape: str, background: str) -> Line:
    """Least squares, starting from the bump, and in units of its width and height.

    The parameters are the centre, the width's logarithm, and then those that enter linearly: the
    amplitudes of the line's parts, and the background's level and slope.
    """
    if shape not in SHAPES or background not in BACKGROUNDS:
        raise InputError(f"the shapes are {SHAPES}, and the backgrounds {BACKGROUNDS}")
    u, background_terms = (x - bump.position) / bump.width, BACKGROUNDS.index(background)

    def columns(parameters: Floats) -> Floats:
        center, log_width = parameters[:2]
        parts = _parts(shape, 2 * (u - center) / np.exp(log_width))
        return np.column_stack([*parts, *(u**n for n in range(background_terms))])

    def top(parameters: Floats) -> Floats:
        return np.array([_extremum(shape, parameters, bump.height)])

    found = minimise(
        lambda p: linear_part(columns(p), y)[1], [[0, 0]], ([u[0], -4], [u[-1], 3]), 1e-11
    )
    linear, residuals = linear_part(columns(found), y)
    parameters = np.concatenate([found, linear / abs(bump.height)])

    jacobian = slopes(lambda p: columns(p) @ p[2:] * abs(bump.height), parameters)
    freedom = max(len(y) - len(parameters), 1)
    variance = float(residuals @ residuals) / freedom * correlation_time(residuals)
    gradient = slopes(top, parameters)[0]
    top_sigma = np.sqrt(abs(gradient @ covariance(jacobian, variance) @ gradient))

    center, log_width = found
    level, slope = [*linear[len(linear) - background_terms :], 0, 0][:2]
    return Line(
        shape=shape,
        position=float(bump.position + bump.width * top(parameters)[0]),
        sigma=float(bump.width * top_sigma),
        center=float(bump.position + bump.width * center),
        width=float(bump.width * np.exp(log_width)),
        height=float(linear[0]),
        odd=float(linear[1]) if shape == "fano" else 0.0,
        level=float(level + slope * center),
        slope=float(slope / bump.width),
        residual=float(residuals.std()),
    )


def is_resolved(line: Line, x: Floats) -> bool:
    """Whether it is wider than a sample; and if barely, whether its shoulders clear the noise."""
    step = float(np.median(np.diff(x)))
    shoulder = np.abs(line.at(line.position + np.array([-step, step]))).max()
    clear = line.width > AMPLE_SAMPLES * step or shoulder > SHOULDER_SIGMAS * line.residual
    return bool(line.width > step and clear)


def around(x: Floats, bump: Bump, widths: float) -> slice:
    """The samples near a bump, and never fewer than a fit needs."""
    middle = int(np.searchsorted(x, bump.position))
    low, high = np.searchsorted(x, bump.position + widths * bump.width * np.array([-1, 1]))
    return slice(max(min(low, middle - 6), 0), max(high, middle + 6))


def fit_line(x: ArrayLike, y: ArrayLike, shape: str = "fano", background: str = "level") -> Line:
    """Fit one line shape to all of a spectrum, starting from its strongest peak or dip.

    Parameters
    ----------
    x
        Wavelengths or pixels, of shape (n,), in any order.
    y
        The spectrum, linear and not in dB. NaN is a missing value.
    shape
        "fano", "lorentz" or "gauss".
    background
        "none", "level" or "slope".

    Returns
    -------
    Line
        Its `position` with a `sigma`, its `width` and its `height`.

    Raises
    ------
    InputError
        No peak or dip stands out of the noise, or there are under 8 values.

    Examples
    --------
    >>> from kinest.instruments import biosensor
    >>> made = biosensor.simulate(shift_nm=0, snr_db=60)
    >>> line = biosensor.fit_line(made.wavelength_nm, made.spectra[0])
    >>> round(line.center, 1), round(line.width, 1)
    (850.0, 5.7)
    """
    x, y = spectrum(x, y)
    bump = strongest(x, y)
    if bump is None:
        raise InputError("no peak or dip stands out of the noise")
    return fit_bump(x, y, bump, shape, background)
