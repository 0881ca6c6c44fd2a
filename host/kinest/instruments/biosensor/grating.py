"""Reference spectra of a guided-mode resonance grating, by RCWA."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError, require
from kinest.instruments.biosensor.projection import Templates

ORDERS = 7  # of diffraction, either side of the zeroth
CELLS = 200  # across one period
MOST_SOLUTIONS = 200_000


@dataclass(frozen=True)
class Grating:
    """A guided-mode resonance grating: ridges on a substrate, under the liquid, lit from above.

    By default it is of silicon nitride on glass.

    Attributes
    ----------
    period_nm
        From one ridge to the next.
    thickness_nm
        The ridges' height.
    fill
        The share of a period that is ridge.
    ridge_index
        The ridges' refractive index.
    substrate_index
        The substrate's.
    tm
        Whether the light is TM polarised, and not TE.

    Examples
    --------
    >>> from kinest.instruments import biosensor
    >>> biosensor.Grating(period_nm=555, tm=True).fill
    0.7
    """

    period_nm: float = 560.0
    thickness_nm: float = 150.0
    fill: float = 0.7
    ridge_index: float = 2.0
    substrate_index: float = 1.45
    tm: bool = False


def _reflectance(design: Grating, liquid: float, wavelength_nm: float, period_nm: float) -> float:
    import meent

    ridge = np.arange(CELLS) < round(design.fill * CELLS)
    solver = meent.call_mee(
        pol=int(design.tm),
        n_top=liquid,
        n_bot=design.substrate_index,
        fto=[ORDERS, 0],
        wavelength=wavelength_nm,
        period=[period_nm],
        thickness=[design.thickness_nm],
        ucell=np.where(ridge, design.ridge_index, liquid)[None, None],
        fourier_type=1,
    )
    return float(np.ravel(solver.conv_solve().de_ri)[ORDERS])


def grating(
    design: Grating,
    indices: ArrayLike,
    wavelength_nm: ArrayLike,
    chirp_nm: ArrayLike | None = None,
    progress: Progress = no_progress,
) -> Templates:
    """Simulate a grating's reflectance by RCWA, for each of the liquid's refractive indices.

    It needs the extra `grating`.

    Parameters
    ----------
    design
        The grating.
    indices
        The liquid's refractive indices, from 1 to 10.
    wavelength_nm
        Those of the spectrum; for a chirped grating, just one.
    chirp_nm
        The period under each pixel of a chirped grating.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Templates
        Reference spectra for `track`, whose positions are the indices.

    Raises
    ------
    InputError
        A value is out of range, or the extra is not installed.

    Examples
    --------
    >>> from kinest.instruments import biosensor
    >>> references = biosensor.grating(biosensor.Grating(), [1.33, 1.34], [840, 850, 860])
    >>> references.spectra.shape
    (2, 3)
    """
    require("grating", "meent")
    liquids, waves = (np.atleast_1d(np.asarray(a, dtype=float)) for a in (indices, wavelength_nm))
    periods: Floats = np.asarray(design.period_nm if chirp_nm is None else chirp_nm, dtype=float)
    if chirp_nm is not None and len(waves) > 1:
        raise InputError("a chirped grating is lit at one wavelength")
    lengths = np.concatenate([waves, periods.ravel(), [design.thickness_nm]])
    media = np.concatenate([liquids, [design.ridge_index, design.substrate_index]])
    if not (0 < design.fill <= 1 and (lengths >= 1).all() and ((media >= 1) & (media < 10)).all()):
        raise InputError("lengths are in nm, indices from 1 to 10, and the fill from 0 to 1")
    points = np.column_stack(np.broadcast_arrays(waves, periods))
    if len(points) * len(liquids) > MOST_SOLUTIONS:
        raise InputError(f"that is more than the limit of {MOST_SOLUTIONS:,} points")
    spectra = np.empty((len(liquids), len(points)))
    for i, liquid in enumerate(liquids):
        spectra[i] = [_reflectance(design, liquid, *point) for point in points.tolist()]
        progress((i + 1) / len(liquids))
    return Templates(
        waves if chirp_nm is None else np.arange(len(points), dtype=float), liquids, spectra
    )
