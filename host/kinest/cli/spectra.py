"""The biosensor's commands that read or make spectra."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from kinest.cli import options
from kinest.cli.common import outcome, progress_bar, write_report
from kinest.cli.options import (
    choice_option,
    file_argument,
    file_option,
    flag,
    number_option,
    output_option,
    report_option,
    text_option,
)
from kinest.errors import InputError, about
from kinest.summaries import Summary

if TYPE_CHECKING:
    from kinest.arrays import Floats
    from kinest.files.spectra import Spectra
    from kinest.filters.health import Arith

feature_option = choice_option(
    "--feature", ["auto", "peak", "dip"], "Whether a resonance is a peak or a dip."
)


@click.command()
@file_argument("spectra_file", "SPECTRA")
@output_option("LINES.csv", "Also write a row for each resonance.", required=False)
@text_option("--column", "HEADER", "The spectrum to search; by default all of them.")
@choice_option("--shape", ["lorentz", "fano", "gauss"], "The line shape to fit.")
@feature_option
@report_option
@outcome
def resonances(
    spectra_file: Path,
    output: Path | None,
    column: str | None,
    shape: str,
    feature: str,
    report: Path | None,
) -> Summary:
    """Find and fit every resonance in a spectrum.

    SPECTRA is a table, a spectrometer's text export or a MATLAB file.

    \b
    Example:
      kinest biosensor resonances ring.mat --column channel_2 --report ring.html
    """
    from kinest.files.spectra import read_spectra
    from kinest.summaries import biosensor as summaries
    from kinest.tasks.biosensor import find_resonances

    spectra = read_spectra(spectra_file)
    with about(spectra_file):
        found = find_resonances(spectra.only(column) if column else spectra, shape, feature)
    if output:
        found.write(output)
    if report:
        from kinest.report.biosensor import resonance_sections

        write_report(report, "Resonances", resonance_sections(found))
    return summaries.resonances(found)


@dataclass(frozen=True)
class ChannelFiles:
    files: tuple[Path, ...]
    reference: Path | None
    column: str | None
    band: str | None
    reference_band: str | None

    def read(self) -> list[Spectra]:
        from kinest.tasks.biosensor import read_channels

        band = reference_band = None
        if self.band:
            band = options.interval(self.band, "--band")
        if self.reference_band:
            reference_band = options.interval(self.reference_band, "--reference-band")
        return read_channels(self.files, self.reference, self.column, band, reference_band)


@click.command()
@options.gathered(
    "source",
    ChannelFiles,
    file_argument("files", "SPECTRA|FOLDER|IMAGE..."),
    file_option("--reference", "PATH", "A reference channel's spectra, whose shift is subtracted."),
    text_option(
        "--column", "HEADER", "The column of each file; by default its processed spectrum."
    ),
    text_option("--band", "START:END", "In images, the pixels along the bright bar to use."),
    text_option("--reference-band", "START:END", "The same, for the reference channel."),
)
@output_option("OUT.csv", "The positions and shifts to write: a row for each spectrum.")
@choice_option(
    "--method",
    ["auto", "double", "single", "fano", "lorentz", "pca"],
    "double and single project on reference spectra, fano and lorentz fit a line, and pca uses a "
    "principal component. auto takes double, or fano where that fits better.",
)
@text_option(
    "--templates",
    "line|measured|FILE",
    "The reference spectra to project on: a fitted line, the series' own mean shape, or a file.",
    "line",
)
@flag("--divide-by-first", "Divide by the first spectrum, which is of the lamp alone.")
@feature_option
@number_option("--near", None, "Follow the resonance nearest to this; by default the strongest.")
@number_option("--interval", None, "Seconds between spectra, if their headers are not times.")
@options.arith_option
@options.device_option()
@report_option
@outcome
def track(
    source: ChannelFiles,
    output: Path,
    method: str,
    templates: str,
    divide_by_first: bool,
    feature: str,
    near: float | None,
    interval: float | None,
    arith: Arith,
    device: str | None,
    report: Path | None,
) -> Summary:
    """Follow one resonance through a series of spectra.

    The series is one table, a folder with a file for each spectrum, or camera images of a chirped
    grating.

    \b
    Example:
      kinest biosensor track spectra.csv -o shift.csv --report shift.html
    """
    from kinest.files.spectra import read_templates
    from kinest.summaries.biosensor import tracked
    from kinest.tasks.biosensor import track_channels
    from kinest.tasks.engines import instrument_engine

    channels = source.read()
    references = templates if templates in ("line", "measured") else read_templates(Path(templates))
    with (
        instrument_engine(arith, device) as engine,
        progress_bar("estimating", source.files[0]) as progress,
    ):
        found = track_channels(
            channels,
            method,
            templates=references,
            feature=feature,
            near=near,
            interval_s=interval,
            divide_by_first=divide_by_first,
            arith=engine,
            progress=progress,
        )
    found.write(output)
    if report:
        from kinest.report.biosensor import shift_sections

        write_report(report, "Resonance", shift_sections(found))
    return tracked(found, output)


def _ladder(text: str, option: str) -> Floats:
    import numpy as np

    low, high, count = options.numbers(text, option, 3)
    if not 1 <= count <= 1e5:
        raise InputError(f"{option}: the count should be from 1 to 100,000")
    return np.linspace(low, high, int(count))


@click.command()
@output_option("TEMPLATES.csv", "The spectra to write, for `track --templates`.")
@text_option("--indices", "LOW,HIGH,COUNT", "The liquid's refractive indices.", "1.33,1.35,11")
@text_option("--wavelengths", "LOW,HIGH,COUNT", "The wavelengths, in nm.", "815,850,141")
@text_option(
    "--chirp",
    "LOW,HIGH,PIXELS",
    "A chirped grating's periods, in nm. It is lit at the lowest of the wavelengths.",
)
@number_option("--period", 560.0, "The grating's period, in nm.")
@number_option("--thickness", 150.0, "The ridges' height, in nm.")
@number_option("--fill", 0.7, "The ridges' share of the period.")
@number_option("--ridge-index", 2.0, "The ridges' refractive index.")
@number_option("--substrate-index", 1.45, "The substrate's refractive index.")
@flag("--tm", "Use TM polarisation, not TE.")
@report_option
@outcome
def grating(
    output: Path,
    indices: str,
    wavelengths: str,
    chirp: str | None,
    period: float,
    thickness: float,
    fill: float,
    ridge_index: float,
    substrate_index: float,
    tm: bool,
    report: Path | None,
) -> Summary:
    """Simulate a grating's spectrum at each refractive index.

    \b
    Example:
      kinest biosensor grating -o templates.csv --indices 1.33,1.34,5
    """
    from kinest.files.spectra import write_spectra
    from kinest.instruments import biosensor
    from kinest.summaries import biosensor as summaries

    design = biosensor.Grating(period, thickness, fill, ridge_index, substrate_index, tm)
    liquids, light = _ladder(indices, "--indices"), _ladder(wavelengths, "--wavelengths")
    periods = _ladder(chirp, "--chirp") if chirp else None
    with progress_bar("solving") as progress:
        made = biosensor.grating(design, liquids, light[:1] if chirp else light, periods, progress)
    axis = "pixel" if chirp else "wavelength_nm"
    write_spectra(output, axis, made.x, made.positions, made.spectra)
    if report:
        from kinest.report.biosensor import spectra
        from kinest.report.page import SIMULATED

        write_report(report, "Grating", [spectra(made.x, made.spectra, axis)], SIMULATED)
    return summaries.grating(made, output)
