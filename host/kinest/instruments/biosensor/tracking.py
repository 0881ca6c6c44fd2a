"""Follows one resonance through a series of spectra."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.signal import savgol_filter

from kinest.arrays import Flags, Floats, Progress, Texts, no_progress
from kinest.errors import InputError
from kinest.filters.chain import Engine
from kinest.filters.signals import bridged, white_sigma
from kinest.instruments.biosensor.bumps import Bump, despiked
from kinest.instruments.biosensor.following import RIDING, Sighting, choose, follow
from kinest.instruments.biosensor.lines import around, fit_bump, is_resolved, spectrum
from kinest.instruments.biosensor.projection import Templates, project, shifted
from kinest.instruments.biosensor.search import WINDOW_WIDTHS, sign_of
from kinest.instruments.biosensor.separable import linear_part, minimise
from kinest_models.resonance import fano_parts

METHODS = ("double", "single", "fano", "lorentz", "pca")
PROJECTIONS = ("double", "single")
SURVEYED = 24  # spectra, spread over the series, in which the line is first looked for
MOST_MISFITS = 0.2  # the share of spectra that a line shape may fail to fit
LEAST_LIGHT = 0.05  # of the lamp's brightest: anything dimmer is not divided by
WINDOWS = WINDOW_WIDTHS, 1.0, 0.4  # either side of a line, in its widths
CLOSE_FIT = 0.01  # an RMS residual over the line's height
# How far a projection's shift may be from a fit's: in the fit's sigmas, and as a share of it.
APART_SIGMAS, APART_SHARE = 5.0, 0.05
FAR_SHARE = 0.05  # of the spectrum: a line this far from where it was sought gets a warning


@dataclass(frozen=True, eq=False)
class Positions:
    """A resonance's position in each spectrum of a series. Arrays have the shape (count,).

    Attributes
    ----------
    position
        In the unit of x, or of the references' positions. NaN unless the status is "ok".
    sigma
        Its sigma. The method "pca" gives none.
    status
        "ok"; "none" if the line is not there; "outside" the references; or "misfit".
    method
        The method that was used.
    warnings
        Sentences to show to the user.
    """

    position: Floats
    sigma: Floats
    status: Texts
    method: str = ""
    warnings: tuple[str, ...] = ()


def _by_pca(x: Floats, y: Floats, bump: Bump) -> tuple[float, float]:
    """Shifted copies differ by the line's slope, which is zero at the resonance."""
    step = float(np.mean(np.diff(x)))
    smooth = gaussian_filter1d(y, max(bump.width / step / 8, 0.5))
    copies = np.array([np.interp(x + k * bump.width / 20, x, smooth) for k in range(-2, 3)])
    rows = around(x, bump, 1)
    first = np.linalg.svd((copies - copies.mean(axis=0))[:, rows], full_matrices=False)[2][0]
    u = (x[rows] - bump.position) / bump.width

    def residuals(p: Floats) -> Floats:
        center, log_width = p
        even, odd = fano_parts(2 * (u - center) / np.exp(log_width))
        return linear_part((even * odd)[:, None], first)[1]

    offset, _ = minimise(residuals, [[0, 0]], ([-2, -2], [2, 2]), 1e-8)
    return bump.position + bump.width * offset, np.nan


def _clear_of_neighbours(x: Floats, sightings: Sequence[Sighting]) -> Flags:
    """The samples that are nearer to the line than to another of some size, on either side."""
    places = [sighting.line.position for sighting in sightings]
    low, high = -np.inf, np.inf
    for sighting in sightings:
        for other in sighting.others:
            if other.height / sighting.line.height < RIDING:
                continue
            if other.position < min(places) - sighting.line.width:
                low = max(low, (other.position + min(places)) / 2)
            if other.position > max(places) + sighting.line.width:
                high = min(high, (other.position + max(places)) / 2)
    rows = (x >= low) & (x <= high)
    rows[around(x, sightings[0].line, 0)] = True
    return np.asarray(rows)


def _isolated_stretch(x: Floats, spectra: Floats, sighting: Sighting) -> tuple[Floats, Floats]:
    """The stretch of its spectrum that a line has to itself."""
    rows = _clear_of_neighbours(x, [sighting])
    return x[rows], despiked(spectra[sighting.index])[rows]


def _window(x: Floats, spectra: Floats, sightings: Sequence[Sighting], shape: str) -> float:
    """In widths. Where the shape does not hold, the window closes in on the top.

    One window serves the whole series, since a change of window would show as a shift.
    """
    sample = [
        (*_isolated_stretch(x, spectra, s), s.line) for s in sightings[:: len(sightings) // 8 + 1]
    ]
    for widths in WINDOWS:
        holds = []
        for at, y, bump in sample:
            rows = around(at, bump, widths)
            residual = fit_bump(at[rows], y[rows], bump, shape, "level").residual
            holds.append(residual < max(4 * white_sigma(y), CLOSE_FIT * abs(bump.height)))
        if np.mean(holds) > 1 - MOST_MISFITS:
            break
    return widths


def _by_fit(x: Floats, y: Floats, bump: Bump, shape: str, widths: float) -> tuple[float, float]:
    rows = around(x, bump, widths)
    line = fit_bump(x[rows], y[rows], bump, shape, "level")
    return (line.position, line.sigma) if is_resolved(line, x[rows]) else (np.nan, np.nan)


def _fitted_separately(
    x: Floats, spectra: Floats, sightings: Sequence[Sighting], method: str, progress: Progress
) -> Positions:
    position, sigma = np.full((2, len(spectra)), np.nan)
    status = np.full(len(spectra), "none", dtype=object)
    widths = np.nan if method == "pca" else _window(x, spectra, sightings, method)
    for sighting in sightings:
        i, bump, (at, y) = sighting.index, sighting.line, _isolated_stretch(x, spectra, sighting)
        progress(i / len(spectra))
        found = _by_pca(at, y, bump) if method == "pca" else _by_fit(at, y, bump, method, widths)
        position[i], sigma[i] = found
        status[i] = "ok" if bump.covers(position[i]) else "misfit"
    return _blank_unless_ok(position, sigma, status)


def _templates_from_series(x: Floats, seen: list[tuple[Floats, Bump]], source: str) -> Templates:
    """The shape is the mean of surveyed spectra, each moved to one place."""
    places = np.array([bump.position for _, bump in seen])
    usual = Bump(*np.median([(b.position, b.width, b.height) for _, b in seen], axis=0))
    span = max(places.min() - usual.width, x[0]), min(places.max() + usual.width, x[-1])
    # A window that is longer on one side would tilt a line that is not quite a Fano line.
    room = min(usual.position - x[0], x[-1] - usual.position) / usual.width
    widths = float(np.clip(room, 1, 2 * WINDOW_WIDTHS))
    for _ in range(2):
        moved = [
            np.interp(x + p - usual.position, x, y) for (y, _), p in zip(seen, places, strict=True)
        ]
        mean, rows = np.mean(moved, axis=0), around(x, usual, widths)
        line = fit_bump(x[rows], mean[rows], usual, "fano", "level")
        templates = shifted(x, line.at, line.position, span, usual.width)
        spectra = np.array([y for y, _ in seen])
        places = project(templates, spectra, 0, False, "float", no_progress)[0]
    if source == "line":
        return templates
    window = max(int(usual.width / np.mean(np.diff(x)) / 2), 5) | 1
    smooth = savgol_filter(mean, min(window, len(x) - 1 | 1), 3)
    return shifted(x, lambda at: np.interp(at, x, smooth), line.position, span, usual.width)


def _checked(x: ArrayLike, spectra: ArrayLike) -> tuple[Floats, Floats]:
    axis, table = np.asarray(x, dtype=float), np.atleast_2d(np.asarray(spectra, dtype=float))
    if axis.ndim != 1 or table.shape[1:] != axis.shape or not len(table) or np.isinf(table).any():
        raise InputError("give one row for each spectrum, with a finite value for each wavelength")
    axis, order = spectrum(axis, np.arange(len(axis)))
    table = table[:, order.astype(int)]
    for i in np.flatnonzero(np.isnan(table).any(axis=1)):
        table[i] = bridged(axis, table[i]) if np.isnan(table[i]).mean() < 0.2 else 0
    return axis, table


def _surveyed(spectra: Floats) -> list[int]:
    return sorted({int(i) for i in np.linspace(0, len(spectra) - 1, SURVEYED)})


def _projected(
    x: Floats,
    spectra: Floats,
    templates: Templates,
    method: str,
    arith: Engine,
    progress: Progress,
) -> Positions:
    noise = float(np.median([white_sigma(y) for y in spectra[_surveyed(spectra)]]))
    return _blank_unless_ok(
        *project(templates.over(x), spectra, noise, method == "double", arith, progress)
    )


def _strayed(found: Positions, sightings: Sequence[Sighting]) -> Flags:
    """Where a projection took another line that the followed one passes in its course."""
    places = np.array([sighting.line.position for sighting in sightings])
    width = float(np.median([sighting.line.width for sighting in sightings]))
    shared = any(
        places.min() - width < other.position < places.max() + width
        and other.height / sighting.line.height > RIDING
        for sighting in sightings
        for other in sighting.others
    )
    course = np.interp(np.arange(len(found.position)), [s.index for s in sightings], places)
    return np.asarray(shared & (np.abs(found.position - course) > width))


def _by_series_templates(
    x: Floats,
    spectra: Floats,
    sightings: Sequence[Sighting],
    source: str,
    method: str,
    arith: Engine,
    progress: Progress,
) -> Positions:
    clear = _clear_of_neighbours(x, sightings)
    seen = [(despiked(spectra[s.index])[clear], s.line) for s in sightings]
    templates = _templates_from_series(x[clear], seen, source)
    reach = 2 * WINDOW_WIDTHS * np.median([line.width for _, line in seen])
    rows = clear & (x > templates.positions[0] - reach) & (x < templates.positions[-1] + reach)
    found = _projected(x[rows], spectra[:, rows], templates, method, arith, progress)
    found.status[_strayed(found, sightings)] = "misfit"
    return _blank_unless_ok(found.position, found.sigma, found.status)


def _cautions(
    x: Floats, sightings: Sequence[Sighting], chosen: Bump, near: float | None
) -> tuple[str, ...]:
    cautions = []
    far = max(chosen.width, FAR_SHARE * (x[-1] - x[0]))
    if near is not None and abs(chosen.position - near) > far:
        cautions.append(f"there is no line at {near:g}; the nearest is at {chosen.position:.6g}")
    jumps = [
        (before, after)
        for before, after in pairwise(sightings)
        if abs(after.line.position - before.line.position)
        > max(before.line.width, after.line.width)
    ]
    for before, after in jumps[:1]:
        cautions.append(
            f"the line jumps by more than its width, from {before.line.position:.6g} to "
            f"{after.line.position:.6g} at spectrum {after.index + 1}; check that it is the same"
        )
    return tuple(cautions)


def track(
    x: ArrayLike,
    spectra: ArrayLike,
    method: str = "auto",
    *,
    templates: Templates | str = "line",
    feature: str = "auto",
    near: float | None = None,
    arith: Engine = "fixed",
    progress: Progress = no_progress,
) -> Positions:
    """Follow one resonance through a series of spectra.

    A spectrum that does not show that same line has no position.

    Parameters
    ----------
    x
        Wavelengths or pixels, of shape (n,). Positions are in their unit.
    spectra
        Linear and not in dB, of shape (count, n), in order of time.
    method
        "double", "single", "fano", "lorentz" or "pca". "auto" is the double projection, or if the
        line changes its shape too much for that, the Fano fit.
    templates
        A projection's reference spectra, whose positions are then the unit; or how to make them
        from the series: a fitted "line", or its "measured" mean shape.
    feature
        "peak", "dip" or "auto".
    near
        If given, the line nearest to this is followed, and not the strongest.
    arith
        Of a projection: "fixed", "float" or a board.
    progress
        Called with the fraction done, from 0 to 1.

    Returns
    -------
    Positions
        The line's peak or dip as `position`, with a `sigma` and a `status`, for each spectrum.

    Raises
    ------
    InputError
        No line stands out of the noise, or the arguments do not go together.

    Examples
    --------
    >>> from kinest.instruments import biosensor
    >>> made = biosensor.simulate([0.0, 0.5, 1.0], snr_db=50)
    >>> found = biosensor.track(made.wavelength_nm, made.spectra)
    >>> (found.position - found.position[0]).round(1).tolist()
    [0.0, 0.5, 1.0]
    """
    if isinstance(templates, str) and templates not in ("line", "measured"):
        raise InputError(f"the templates should be line, measured or given, not {templates!r}")
    if method not in ("auto", *METHODS):
        raise InputError(f"the method should be one of {', '.join(METHODS)}, not {method!r}")
    (x, table), sign = _checked(x, spectra), sign_of(feature)
    used = "double" if method == "auto" else method
    if isinstance(templates, Templates):
        if used not in PROJECTIONS:
            raise InputError("reference spectra are for the single and double projections")
        rows = (x >= np.min(templates.x)) & (x <= np.max(templates.x))
        if rows.sum() < 8:
            raise InputError("the reference spectra do not cover these wavelengths")
        found = _projected(x[rows], table[:, rows], templates, used, arith, progress)
        return replace(found, method=used)

    chosen = choose(x, table, _surveyed(table), sign, near)
    if used in PROJECTIONS:
        sightings = follow(x, table, _surveyed(table), chosen)
        found = _by_series_templates(x, table, sightings, templates, used, arith, progress)
        if method == "auto" and _projection_fails(x, table, found, sightings):
            used = "fano"
    if used not in PROJECTIONS:
        sightings = follow(x, table, range(len(table)), chosen, lambda done: progress(done / 4))
        found = _fitted_separately(
            x, table, sightings, used, lambda done: progress((1 + 3 * done) / 4)
        )
    return replace(found, method=used, warnings=_cautions(x, sightings, chosen[1], near))


def _projection_fails(
    x: Floats, spectra: Floats, found: Positions, sightings: Sequence[Sighting]
) -> bool:
    """If the line changes its shape, or lies on a background that does not move with it."""
    misfit = found.status == "misfit"
    if misfit.mean() > MOST_MISFITS or misfit[sightings[0].index]:
        return True
    placed = [sighting for sighting in sightings if found.status[sighting.index] == "ok"]
    if len(placed) < (1 - MOST_MISFITS) * len(sightings):
        return True
    placed.sort(key=lambda sighting: sighting.line.position)
    ends = [placed[0], placed[-1]]
    fitted, rows = (
        _fitted_separately(x, spectra, ends, "fano", no_progress),
        [s.index for s in ends],
    )
    by_fit, by_projection = (np.diff(one.position[rows])[0] for one in (fitted, found))
    allowed = max(APART_SIGMAS * np.hypot(*fitted.sigma[rows]), APART_SHARE * abs(by_fit))
    return bool(abs(by_projection - by_fit) > allowed)


def over_first(spectra: Floats) -> Floats:
    """Divided by the first, which is of the lamp alone. Where that is too dim, they hold level."""
    lit = np.flatnonzero(spectra[0] > LEAST_LIGHT * np.nan_to_num(spectra[0]).max())
    if len(lit) < 8 or len(spectra) < 2:
        raise InputError("dividing needs a bright first spectrum, and others after it")
    nearest = lit[np.minimum(np.searchsorted(lit, np.arange(spectra.shape[1])), len(lit) - 1)]
    return np.asarray(spectra[:, nearest] / spectra[0, nearest])


def shift(sensing: Positions, reference: Positions | None = None) -> Positions:
    """Since the first spectrum that has a position, less the reference channel's shift."""
    position, sigma, status = sensing.position, sensing.sigma, sensing.status
    if reference is not None:
        position, sigma = position - reference.position, np.hypot(sigma, reference.sigma)
        status = np.where(status == "ok", reference.status, status)
    warnings = sensing.warnings + (reference.warnings if reference else ())
    moved = position - position[np.argmax(status == "ok")]
    return Positions(moved, sigma, status, sensing.method, warnings)


def _blank_unless_ok(position: Floats, sigma: Floats, status: Texts) -> Positions:
    ok = status == "ok"
    return Positions(np.where(ok, position, np.nan), np.where(ok, sigma, np.nan), status)
