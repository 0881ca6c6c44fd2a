"""Simulated spectra of a Fano resonance, and simulated sensorgrams."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, rms
from kinest.errors import InputError
from kinest.instruments.biosensor.langmuir import share
from kinest.instruments.biosensor.lines import Line
from kinest.instruments.biosensor.sensorgram import Curve
from kinest_models.resonance import observed_rate

# A guided-mode resonance with a Q of 150, as in the paper.
LINE = Line("fano", np.nan, 0, center=850, width=850 / 150, height=0.8, odd=0.4, level=0.1, slope=0)
NM_PER_RIU, WATER = 140.0, 1.333
INJECTION_S = 60.0
STEPS = [(100.0 * i + 30, 100.0 * i + 100, WATER + 0.002 * i) for i in range(4)]  # once settled
MOST_SPECTRA = 100_000


@dataclass(frozen=True, eq=False)
class Simulated:
    """Simulated spectra.

    Attributes
    ----------
    wavelength_nm
        From 835 to 865, of shape (301,).
    spectra
        Of shape (count, 301).
    noise
        The sigma of each value.
    """

    wavelength_nm: Floats
    spectra: Floats
    noise: float


def simulate(shift_nm: ArrayLike, snr_db: float = 25.0, seed: int = 0) -> Simulated:
    """Simulate spectra of a Fano resonance near 850 nm with a Q of 150, in white noise.

    Parameters
    ----------
    shift_nm
        The resonance's shift in each spectrum, of shape (count,); or one number.
    snr_db
        The spectrum's mean power over the noise's, from -20 to 200 dB.
    seed
        Of the noise.

    Returns
    -------
    Simulated
        `wavelength_nm`, the `spectra`, and the sigma of their `noise`.

    Raises
    ------
    InputError
        There are over 100,000 spectra, or the ratio is out of range.

    Examples
    --------
    >>> from kinest.instruments import biosensor
    >>> biosensor.simulate([0.0, 0.1, 0.2]).spectra.shape
    (3, 301)
    """
    shifts = np.atleast_1d(np.asarray(shift_nm, dtype=float))
    if not (1 <= len(shifts) <= MOST_SPECTRA and -20 <= snr_db <= 200):
        raise InputError(f"simulate up to {MOST_SPECTRA:,} spectra, at -20 to 200 dB")
    x = np.linspace(835, 865, 301)
    clean = LINE.level + np.array([LINE.at(x, shift) for shift in shifts])
    noise = rms(clean) / 10 ** (snr_db / 20)
    return Simulated(x, clean + np.random.default_rng(seed).normal(0, noise, clean.shape), noise)


def experiments(snr_db: float, seed: int) -> dict[str, tuple[Floats, Floats, Simulated]]:
    """Times, true shifts and spectra, one a second: of four liquids, and of an association."""
    time_s = np.arange(400.0)
    shifts = {
        "steps": np.repeat([NM_PER_RIU * (index - WATER) for *_, index in STEPS], 100),
        "binding": 0.3 * share(0.012, np.maximum(time_s - INJECTION_S, 0)),
    }
    return {
        name: (time_s, shift, simulate(shift, snr_db, 2 * seed + i))
        for i, (name, shift) in enumerate(shifts.items())
    }


def sensorgrams(ka: float = 1e5, kd: float = 2e-3, seed: int = 0) -> list[Curve]:
    """Five concentrations, injected from 0 to 180 s, with a bulk shift."""
    rng, time_s, curves = np.random.default_rng(seed), np.arange(-30, 600.0, 0.5), []
    for molar in 10e-9 * 2.0 ** np.arange(5):
        rate = observed_rate(ka, kd, molar)
        bound = 60 * ka * molar / rate * share(rate, np.clip(time_s, 0, 180))
        bound *= 1 - share(kd, np.maximum(time_s - 180, 0))
        bulk = 2e7 * molar * ((time_s > 0) & (time_s < 180))
        response = bound + bulk + rng.normal(0, 0.3, len(time_s))
        curves.append(Curve(f"{1e9 * molar:g} nM", time_s, response, molar))
    return curves
