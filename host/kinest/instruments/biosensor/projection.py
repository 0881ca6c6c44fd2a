"""Reference spectra, and projection onto them by cext/chains/projection_chain.c."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats, Progress, Texts
from kinest.errors import InputError
from kinest.filters.chain import Engine, run_chain, setup_of, statuses

MOST_REFERENCES = 512
PER_WIDTH = 12  # references in one width of the line
KEPT_SINGULAR = 1e-3  # of the largest
FOUND_SIGMAS = 6.0  # a score below this many sigmas of the noise shows no line
LEAST_LIKENESS = 0.95  # of the spectrum's shape, once its noise is allowed for


@dataclass(frozen=True, eq=False)
class Templates:
    """Reference spectra, for the projection methods of `track`.

    Attributes
    ----------
    x
        Wavelengths or pixels, of shape (n,).
    positions
        What each spectrum stands for, such as a shift or a refractive index, of shape (m,). `track`
        needs from 3 to 512, and gives its results in their unit.
    spectra
        Of shape (m, n).

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import biosensor
    >>> shifts_nm = np.linspace(-2, 2, 21)
    >>> clean = biosensor.simulate(shifts_nm, snr_db=200)
    >>> references = biosensor.Templates(clean.wavelength_nm, shifts_nm, clean.spectra)
    >>> made = biosensor.simulate([0.5], snr_db=60)
    >>> found = biosensor.track(made.wavelength_nm, made.spectra, templates=references)
    >>> found.position.round(1).tolist()
    [0.5]
    """

    x: Floats
    positions: Floats
    spectra: Floats

    def over(self, x: Floats) -> "Templates":
        """Resample the references linearly, and sort them by position.

        Parameters
        ----------
        x
            The wavelengths or pixels that are wanted, of shape (k,).

        Returns
        -------
        Templates
            With spectra of shape (m, k).

        Raises
        ------
        InputError
            A value is missing, positions repeat, or there are under 3 or over 512 references.

        Examples
        --------
        >>> import numpy as np
        >>> from kinest.instruments import biosensor
        >>> references = biosensor.Templates(np.arange(3.0), np.arange(3.0), np.eye(3))
        >>> references.over(np.array([0.5])).spectra.tolist()
        [[0.5], [0.5], [0.0]]
        """
        shape = (len(self.positions), len(self.x))
        if np.shape(self.spectra) != shape or not np.isfinite(self.spectra).all():
            raise InputError("the reference spectra need a value at every wavelength and position")
        if not 3 <= len(np.unique(self.positions)) == shape[0] <= MOST_REFERENCES:
            raise InputError(f"give from 3 to {MOST_REFERENCES} references, at distinct positions")
        order, along = np.argsort(self.positions), np.argsort(self.x)
        spectra = [np.interp(x, self.x[along], self.spectra[i, along]) for i in order]
        return Templates(x, self.positions[order], np.array(spectra))


def shifted(
    x: Floats, line: Callable[[Floats], Floats], at: float, span: tuple[float, float], width: float
) -> Templates:
    """Copies of a line that is at `at`, moved across the span."""
    count = int(np.clip(np.ptp(span) / width * PER_WIDTH, 5, MOST_REFERENCES))
    positions = np.linspace(*span, count)
    return Templates(x, positions, np.array([line(x - (p - at)) for p in positions]))


def project(
    templates: Templates,
    spectra: Floats,
    noise: float,
    double: bool,
    arith: Engine,
    progress: Progress,
) -> tuple[Floats, Floats, Texts]:
    """Positions, their sigmas and statuses. A spectrum's level and gain make no difference."""
    unit = templates.spectra - templates.spectra.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(unit, axis=1, keepdims=True)
    if not (sizes > 0).all():
        raise InputError("a reference spectrum is flat")
    unit /= sizes
    tables, ranks = [unit], 0
    if double:
        _, singular, basis = np.linalg.svd(unit, full_matrices=False)
        ranks = int(np.count_nonzero(singular > KEPT_SINGULAR * singular[0]))
        tables = [basis[:ranks], unit @ basis[:ranks].T]

    counts = {"pixels": unit.shape[1], "references": len(unit), "ranks": ranks}
    # About their middle, so that 30 bits are spent on the differences.
    middle = templates.positions.mean()
    setup = setup_of("projection", counts, templates.positions - middle, *tables)
    centred = spectra - spectra.mean(axis=1, keepdims=True)
    out = run_chain("projection", setup, centred, arith, progress)
    position, score = out["position"] + middle, out["score"]

    # The score is the part of the spectrum's size that the best reference explains.
    status = statuses("projection", out["status"])
    power = np.einsum("ij,ij->i", centred, centred)
    noise_power = unit.shape[1] * noise**2 * (1 + 8 / np.sqrt(unit.shape[1]))
    status[score**2 < LEAST_LIKENESS**2 * (power - noise_power)] = "misfit"
    status[score < FOUND_SIGMAS * noise] = "none"
    steepness = np.linalg.norm(np.gradient(unit, templates.positions, axis=0), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        sigma = noise / (score * np.interp(position, templates.positions, steepness))
    return position, sigma, status
