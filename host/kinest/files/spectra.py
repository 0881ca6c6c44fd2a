"""Spectra as tables, MATLAB files and camera images."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.files.cells import CellError, Numbers
from kinest.files.conventions import note
from kinest.files.dates import seconds_of, stamp_of
from kinest.files.headers import normalise
from kinest.files.output import write_table
from kinest.files.spectrometers import Taken, is_export, read_export, time_taken
from kinest.files.table import Column, Table
from kinest.files.text import reading
from kinest.instruments.biosensor import Templates

IMAGES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".pgm")
LARGEST_BYTES, MOST_PIXELS, MOST_VALUES = 1 << 30, 50_000_000, 200_000_000
HALF_POWER_DB, MOST_DB = -3, 300
LONGEST_WAVE_M = 1e-4  # wavelengths that are all below this number are in metres
AXES = ("wavelength", "wavelength_nm", "pixel", "x")
# Columns that a spectrometer saves beside the spectrum that was measured.
_BESIDE_THE_SAMPLE = ("dark", "ref", "reference", "white", "background")

# The pixels along an image's bright bar, or None for all of them.
Band = tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Spectra:
    """One row of `values` for each name; linear, even where the file is in dB."""

    x: Floats
    unit: str
    names: list[str]
    values: Floats
    taken: Taken | None = None

    def numbers(self) -> Floats | None:
        """The names as numbers, or as seconds since the first, if they are such."""
        if stamp_of(self.names[0]):
            try:
                return seconds_of(self.names)
            except CellError as error:
                raise InputError(f"the spectra's times cannot be read: {error}") from None
        try:
            values = Numbers().read(self.names)
        except CellError:
            return None
        return None if np.isnan(values).any() else values

    def times(self, interval_s: float | None = None) -> Floats:
        """In seconds: so far apart, or else from the names, or else a count."""
        if interval_s is not None and interval_s <= 0:
            raise InputError("--interval should be above zero")
        named = None if interval_s else self.numbers()
        if named is None and not interval_s and len(self.names) > 1:
            note("times count spectra; give --interval")
        return np.arange(len(self.names)) * (interval_s or 1.0) if named is None else named

    def only(self, column: str) -> "Spectra":
        """The spectra of this name."""
        exact = [i for i, name in enumerate(self.names) if name == column]
        rows = exact or [i for i, n in enumerate(self.names) if normalise(n) == normalise(column)]
        if not rows:
            raise InputError(f"no spectrum {column} among {', '.join(self.names[:20])}")
        return replace(self, names=[self.names[i] for i in rows], values=self.values[rows])


def _linear(name: str, values: Floats, *, unit_is_stated: bool = False) -> Floats:
    """Powers are never negative throughout, so such a column is in dB unless it says otherwise."""
    known = values[~np.isnan(values)]
    says_db = normalise(name).split("_")[-1] in ("db", "dbm", "dbw")
    looks_like_db = len(known) > 0 and known.max() <= 0 and known.min() < HALF_POWER_DB
    if says_db or (looks_like_db and not unit_is_stated):
        return 10 ** (np.minimum(values, MOST_DB) / 10)
    return values


def _vectors(item: object, name: str = "") -> Iterator[tuple[str, Floats]]:
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _vectors(value, key)
    elif isinstance(item, np.ndarray) and item.ndim == 1 and item.dtype.kind in "fiu":
        yield name, item.astype(float)


def _matlab(path: Path) -> Spectra:
    from scipy.io import loadmat

    with reading(path, LARGEST_BYTES >> 4):
        try:
            vectors = dict(_vectors(loadmat(str(path), simplify_cells=True)))
        except Exception as error:  # SciPy raises many kinds for a damaged file
            raise InputError(f"{path}: not a MATLAB file up to version 7 ({error})") from None
    axis = next((name for name in vectors if "wavelength" in name.lower()), None)
    x = vectors.pop(axis) if axis else np.empty(0)
    channels = {name: _linear(name, v) for name, v in vectors.items() if len(v) == len(x) > 0}
    if not channels:
        raise InputError(f"{path}: it needs a vector named wavelength, and others of its length")
    wavelength_nm = 1e9 * x if x.max() < LONGEST_WAVE_M else x
    return Spectra(wavelength_nm, "nm", list(channels), np.array(list(channels.values())))


def _plain_names(count: int) -> list[str]:
    return ["wavelength_nm", *(f"spectrum {i}" for i in range(1, count))] if count > 1 else []


def _check_first_row_is_data(table: Table, x: Floats, values: Floats) -> None:
    """A header of times with a number in its corner looks like one more row."""
    steps = np.diff(x)
    if len(values) > 1 and len(steps) > 2 and not 0.2 < steps[0] / (steps[1] or np.inf) < 5:
        message = "this is no row of data; if it is a header, begin it with wavelength_nm"
        raise table.error(message, int(table.rows[0]))


def _table(path: Path) -> Spectra:
    table = Table(path, AXES, unnamed=_plain_names)
    names = ("wavelength", "wave", "wl", "lambda")
    found = (table.find(name, "nanometres") for name in names)
    wavelength = next(filter(None, found), None)
    axis = wavelength or table.find("pixel") or Column(0)
    unit = table.label(axis.index)
    if wavelength or "wavelength" in normalise(unit):
        unit = "nm"
    others = [
        i for i in range(len(table.headers)) if i != axis.index and not table.starts_with_text(i)
    ]
    if not others:
        raise table.error("it needs a column of values beside the wavelengths")
    columns = {"x": Column(axis.index, axis.factor, required=True)}
    data = table.read(columns | {str(i): Column(i) for i in others})
    values = np.array(
        [
            _linear(table.label(i), data.pop(str(i)), unit_is_stated=table.label(i) != header)
            for i, header in enumerate(table.headers)
            if str(i) in data
        ]
    )
    settings = [" ".join(cells) for cells in table.preamble]
    if not table.has_header:
        _check_first_row_is_data(table, data["x"], values)
        note("a spectrum without a header is taken to have nanometres in its first column")
    names_found = [table.headers[i] for i in others]
    return Spectra(data["x"], unit, names_found, values, time_taken(settings))


def read_spectra(path: Path) -> Spectra:
    """Read every spectrum in a table, a spectrometer's text export or a MATLAB file.

    A table has the wavelength, or else its first column, and one spectrum in each other column.
    Raises InputError.
    """
    if path.suffix.lower() == ".mat":
        return _matlab(path)
    if not is_export(path):
        return _table(path)
    found = read_export(path)
    pairs = zip(found.names, found.values, strict=True)
    values = np.array([_linear(name, row, unit_is_stated=True) for name, row in pairs])
    return Spectra(found.x, found.unit, found.names, values, time_taken(found.settings))


def read_templates(path: Path) -> Templates:
    """Reference spectra, each headed by its position or its refractive index."""
    found = read_spectra(path)
    if (positions := found.numbers()) is None:
        raise InputError(f"{path}: head each reference spectrum with its position or its index")
    return Templates(found.x, positions, found.values)


def files_in(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each folder's files in its place. Numbers in their names count by value."""

    def natural(path: Path) -> list[str]:
        return [
            part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
        ]

    files = []
    for path in paths:
        inside = sorted(path.iterdir(), key=natural) if path.is_dir() else [path]
        hidden = (".", "Thumbs.db", "desktop.ini") if path.is_dir() else ()
        files += [p for p in inside if not p.name.startswith(hidden) and not p.is_dir()]
    if not files:
        raise InputError(f"{paths[0]}: there is no file in this folder")
    return files


def _measured(path: Path, column: str | None) -> Spectra:
    """Of a file with dark and reference spectra, the last other one: what the software showed."""
    found = read_spectra(path)
    samples = [name for name in found.names if normalise(name) not in _BESIDE_THE_SAMPLE]
    if column is None and 0 < len(samples) < len(found.names) and len(samples) <= 2:
        column = samples[-1]
    try:
        return found.only(column) if column else found
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _in_time_order(parts: Sequence[Spectra]) -> Spectra:
    """One spectrum from each file, named by its time if every file gives a distinct one."""
    values = np.array([part.values[0] for part in parts])
    series = Spectra(parts[0].x, parts[0].unit, [f"file {i}" for i in range(len(parts))], values)
    taken = [part.taken for part in parts if part.taken]
    if len(taken) < len(parts) or len({when.zone for when in taken}) > 1:
        return series
    seconds = replace(series, names=[when.time for when in taken]).numbers()
    if seconds is None:
        return series
    order = np.argsort(seconds, kind="stable")
    if len(set(seconds)) < len(seconds):
        note("some files have the same time, so their names put them in order")
        return replace(series, values=values[order])
    names = [f"{since:.6f}" for since in seconds[order] - seconds.min()]
    return replace(series, names=names, values=values[order])


def read_spectrum_series(paths: Sequence[Path], column: str | None = None) -> Spectra:
    """Read one file that holds a series, or several that hold a spectrum each.

    Files are put in the order of the times that they state, or else left in the order given.
    `column` chooses among the spectra of each file. Raises InputError.
    """
    if len(paths) == 1:
        return _measured(paths[0], column)
    parts: list[Spectra] = []
    for path in paths:
        part = _measured(path, column)
        first = parts[0] if parts else part
        if len(part.names) > 1:
            message = f"it holds {len(part.names)} spectra; give it alone, or choose with --column"
            raise InputError(f"{path}: {message}")
        step = np.ptp(first.x) / len(first.x)
        if part.x.shape != first.x.shape or np.abs(part.x - first.x).max() > 0.01 * step:
            raise InputError(f"{path}: its wavelengths differ from {paths[0].name}'s; move it away")
        if len(parts) * len(first.x) > MOST_VALUES:
            raise InputError(f"{path}: more than {MOST_VALUES:,} values in all; split the series")
        parts.append(replace(part, x=first.x))
    return _in_time_order(parts)


def _frames(path: Path) -> Iterator[Floats]:
    from PIL import Image, ImageSequence

    with reading(path, LARGEST_BYTES), warnings.catch_warnings(action="ignore"):
        try:
            with Image.open(path, formats=("PNG", "TIFF", "BMP", "JPEG", "PPM")) as image:
                for frame in ImageSequence.Iterator(image):
                    if frame.width * frame.height > MOST_PIXELS:
                        raise Image.DecompressionBombError(f"over {MOST_PIXELS:,} pixels")
                    yield np.asarray(frame.convert("F"), dtype=float)
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            raise InputError(f"{path}: not a readable image ({error})") from None


def _bar_is_level(frame: Floats) -> bool:
    """Then the rows differ in brightness more than the columns do."""
    return bool(frame.mean(axis=1).std() > frame.mean(axis=0).std())


def _profile(path: Path, upright: Floats, band: Band) -> Floats:
    low, high = map(int, band or (0, len(upright)))
    if not 0 <= low < high <= len(upright):
        raise InputError(f"{path}: the bar is {len(upright)} pixels long; a band is beyond it")
    return np.asarray(upright[low:high].mean(axis=0))


def read_images(paths: Sequence[Path], bands: Sequence[Band]) -> list[Spectra]:
    """For each band along the bright bar, every frame's mean profile across the bar."""
    profiles: list[list[Floats]] = [[] for _ in bands]
    shape, turned = None, False
    for path in paths:
        for frame in _frames(path):
            if shape is None:
                shape, turned = frame.shape, _bar_is_level(frame)
            if frame.shape != shape:
                raise InputError(f"{path}: its size differs from the first image's")
            if len(profiles[0]) * max(shape) > MOST_VALUES:
                raise InputError(
                    f"{path}: more than {MOST_VALUES:,} values in all; split the series"
                )
            upright = frame.T if turned else frame
            for band, rows in zip(bands, profiles, strict=True):
                rows.append(_profile(path, upright, band))
    x, names = np.arange(len(profiles[0][0]), dtype=float), [""] * len(profiles[0])
    return [Spectra(x, "pixel", names, np.array(rows)) for rows in profiles]


def write_spectra(path: Path, axis: str, x: Floats, labels: Floats, spectra: Floats) -> None:
    columns = {f"{label:.10g}": row for label, row in zip(labels, spectra, strict=True)}
    write_table(path, {axis: x} | columns)
