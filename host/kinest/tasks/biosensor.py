"""From a biosensor's files to resonances, shifts and curves; and its demo."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from kinest.arrays import Floats, Progress, no_progress
from kinest.errors import InputError, about
from kinest.files.output import make_folder, write_table
from kinest.files.sensorgrams import read_curves
from kinest.files.spectra import (
    IMAGES,
    Band,
    Spectra,
    files_in,
    read_images,
    read_spectrum_series,
    write_spectra,
)
from kinest.filters.chain import Engine
from kinest.instruments.biosensor import Templates, kinetics, resonances, sensorgram, simulation
from kinest.instruments.biosensor.comparison import Comparison, compare
from kinest.instruments.biosensor.kinetics import Kinetics
from kinest.instruments.biosensor.lines import Line
from kinest.instruments.biosensor.sensorgram import Curve, Interval
from kinest.instruments.biosensor.tracking import Positions, over_first, shift, track

MOST_NAMED_FILES = 3  # in an error about several
DEMO_SNR_DB, DEMO_ASSOCIATION_S = 25, (0, 180)


@dataclass(frozen=True, eq=False)
class Resonances:
    """`lines` has a list for each of the spectra."""

    spectra: Spectra
    lines: list[list[Line]]

    def rows(self) -> list[dict[str, str | float]]:
        """Each line's fields, after the name of its spectrum."""
        return [
            {"spectrum": name, **asdict(line)}
            for name, lines in zip(self.spectra.names, self.lines, strict=True)
            for line in lines
        ]

    def write(self, path: Path) -> None:
        rows = self.rows()
        columns = {"spectrum": np.array([row["spectrum"] for row in rows], dtype=object)}
        for name in ("position", "sigma", "width", "height"):
            columns[name] = np.array([row[name] for row in rows])
        write_table(path, columns, 12)


def find_resonances(spectra: Spectra, shape: str = "lorentz", feature: str = "auto") -> Resonances:
    return Resonances(spectra, [resonances(spectra.x, y, shape, feature) for y in spectra.values])


def _series(paths: Sequence[Path], column: str | None, bands: Sequence[Band]) -> list[Spectra]:
    """One series for each band of the images; or that of a table, or of a file per spectrum."""
    files = files_in(paths)
    if files[0].suffix.lower() in IMAGES:
        return read_images(files, bands)
    if any(bands):
        raise InputError("bands are for images; drop --band and --reference-band")
    return [read_spectrum_series(files, column)]


def read_channels(
    paths: Sequence[Path],
    reference: Path | None = None,
    column: str | None = None,
    band: Band = None,
    reference_band: Band = None,
) -> list[Spectra]:
    """The sensing channel, then the reference if there is one: from its own file, or its band."""
    channels = _series(paths, column, [band, reference_band] if reference_band else [band])
    if not reference:
        return channels
    sensing, (other,) = channels[0], _series([reference], column, [band])
    if len(other.names) != len(sensing.names):
        raise InputError(f"{reference}: it needs one spectrum for each of {paths[0]}")
    return [sensing, other]


@dataclass(frozen=True, eq=False)
class Shift:
    """A resonance over time. `own` is where it lies; `moved` is its shift, less the reference's."""

    spectra: Spectra
    time_s: Floats
    own: Positions
    moved: Positions
    unit: str

    def write(self, path: Path) -> None:
        columns = {
            "time_s": self.time_s,
            "position": self.own.position,
            "shift": self.moved.position,
            "sigma": self.moved.sigma,
            "status": self.moved.status,
        }
        write_table(path, columns, 12)


def track_channels(
    channels: Sequence[Spectra],
    method: str = "auto",
    *,
    templates: Templates | str = "line",
    feature: str = "auto",
    near: float | None = None,
    interval_s: float | None = None,
    divide_by_first: bool = False,
    arith: Engine = "fixed",
    progress: Progress = no_progress,
) -> Shift:
    """Follows one resonance through what `read_channels` gives; see `biosensor.track`.

    With `divide_by_first`, the first spectrum is of the lamp alone, and a resonance is by default
    a dip.
    """
    time_s = channels[0].times(interval_s)
    if divide_by_first:
        channels = [replace(channel, values=over_first(channel.values)) for channel in channels]
        if feature == "auto":
            feature = "dip"
    found = [
        track(
            channel.x,
            channel.values,
            method,
            templates=templates,
            feature=feature,
            near=near,
            arith=arith,
            progress=progress,
        )
        for channel in channels
    ]
    unit = channels[0].unit if isinstance(templates, str) else "the references' unit"
    return Shift(channels[0], time_s, found[0], shift(*found), unit)


def read_injected(
    paths: Sequence[Path],
    injections_s: Sequence[Interval] = (),
    concentrations_m: Sequence[float] = (),
    molar_mass: float | None = None,
) -> list[Curve]:
    """The curves of several files, ready to fit. What is not given comes from the files."""
    curves = [curve for path in paths for curve in read_curves(path, molar_mass)]
    with about(*paths[:MOST_NAMED_FILES]):
        if injections_s:
            curves = sensorgram.injected_at(curves, injections_s)
        else:
            curves = [sensorgram.from_first_injection(curve) for curve in curves]
    return sensorgram.at_concentrations(curves, concentrations_m) if concentrations_m else curves


def write_simulated(folder: Path, snr_db: float, seed: int) -> None:
    """steps.csv and binding.csv, each with its truth, and curves.csv."""
    series = simulation.experiments(snr_db, seed)
    make_folder(folder)
    for name, (time_s, true_shift, made) in series.items():
        path = folder / f"{name}.csv"
        write_spectra(path, "wavelength_nm", made.wavelength_nm, time_s, made.spectra)
        write_table(folder / f"{name}_truth.csv", {"time_s": time_s, "shift": true_shift})
    curves = simulation.sensorgrams(seed=seed)
    responses = {curve.name: curve.response for curve in curves}
    write_table(folder / "curves.csv", {"time_s": curves[0].time_s} | responses)


@dataclass(frozen=True, eq=False)
class Demo:
    comparison: Comparison
    kinetics: Kinetics
    seed: int

    def figures_pm(self) -> list[tuple[str, str, str]]:
        """Each estimator's name, its 3-sigma, and three times its RMS error."""
        return [
            (name, f"{1e3 * three_sigma:.1f}", f"{1e3 * three_rms:.1f}")
            for name, (three_sigma, three_rms) in self.comparison.figures_nm.items()
        ]

    def write(self, folder: Path) -> None:
        write_simulated(folder, DEMO_SNR_DB, self.seed)


def demo(seed: int = 0) -> Demo:
    """Compares the estimators and filters on simulated spectra, and fits simulated kinetics."""
    rates = kinetics(simulation.sensorgrams(seed=seed), DEMO_ASSOCIATION_S)
    return Demo(compare(DEMO_SNR_DB, seed), rates, seed)
