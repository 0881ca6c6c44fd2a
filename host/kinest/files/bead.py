"""Impedance traces, camera sightings, electrode outlines and bead calibrations."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinest.arrays import Floats
from kinest.errors import InputError
from kinest.files.documents import load
from kinest.files.output import Columns, make_folder, write_table
from kinest.files.rows import LARGEST_BYTES
from kinest.files.table import TIME_REMEDY, Column, Table, plain_layouts
from kinest.files.text import reading
from kinest.instruments.bead.calibration import Calibration, Camera
from kinest.instruments.bead.electrodes import Response
from kinest.instruments.bead.events import Events
from kinest.instruments.bead.simulation import Simulated
from kinest.instruments.bead.tracking import Track

ZICONTROL = ("time_s", "x", "y", "freq", "dio", "auxin0", "auxin1")
HF2_CLOCK_HZ = 210e6
LEAST_RAW, MOST_RAW = 1e-40, 1e15  # other bytes, read as float64, go far beyond these


@dataclass(frozen=True, eq=False)
class Trace:
    """`current` marks a lock-in's magnitude, which falls as the impedance rises."""

    time_s: Floats
    values: Floats
    name: str
    current: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def impedance(self) -> Floats:
        """In any unit, since only its ratio to the baseline is used."""
        return 1 / np.where(self.values > 0, self.values, np.nan) if self.current else self.values


def _times(path: Path, count: int, rate_hz: float | None) -> Floats:
    if rate_hz is None or rate_hz <= 0:
        raise InputError(f"{path}: it has no time_s; give the samples a second with --rate")
    return np.arange(count) / rate_hz


def _raw(path: Path, rate_hz: float | None) -> Trace:
    with reading(path, LARGEST_BYTES):
        values = np.fromfile(path, "<f8")
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        plausible = len(sizes) > 0 and sizes.min() >= LEAST_RAW and sizes.max() <= MOST_RAW
        if path.stat().st_size % values.itemsize or not plausible:
            raise InputError(f"{path}: these are not little-endian float64; convert them to that")
    return Trace(_times(path, len(values), rate_hz), values, "signal")


def _lock_in(table: Table, clock_hz: float | None) -> Trace:
    ticks = table.find("timestamp", required=True)
    time = ticks or table.need("time_s", required=True)
    data = table.read({"time": time, "x": table.need("x"), "y": table.need("y")})
    time_s = data["time"]
    table.check_rising(time_s, time)
    warnings = []
    if ticks:
        if clock_hz is not None and clock_hz <= 0:
            raise InputError("--clock should be positive")
        time_s = (time_s - time_s[0]) / (clock_hz or HF2_CLOCK_HZ)
        if clock_hz is None:
            warnings.append("times assume the HF2's 210 MHz clock; for another, give --clock")
    return Trace(time_s, np.hypot(data["x"], data["y"]), "magnitude (V)", True, tuple(warnings))


def _time_column(table: Table, rate_hz: float | None) -> tuple[Column | None, list[str]]:
    """None if the times come from the rate; and warnings."""
    if time := table.find("time_s", required=True):
        if rate_hz:
            raise table.error("it has its own times; drop --rate")
        return time, []
    warnings = []
    for index in table.time_like():
        if rate_hz is None:
            message = f"it looks like the time, but has no unit or known form; {TIME_REMEDY}"
            raise table.error(message, column=index)
        warnings.append(f"the column {table.headers[index]} looks like time, but --rate is used")
    return None, warnings


def _signal_column(
    table: Table, header: str | None, time: Column | None
) -> tuple[Column, str, list[str]]:
    """The named one, or the impedance, or else the first of numbers; its name; and warnings."""
    if header:
        return table.named(header), header, []
    if impedance := table.find("impedance_ohm"):
        return impedance, "impedance (ohm)", []
    others = table.value_columns(time)
    signal = others[0] if others else table.need("impedance_ohm")
    name, warnings = table.headers[signal.index], []
    if len(others) > 1:
        warnings.append(f"read the column {name}; choose another with --column")
    return signal, name, warnings


def read_trace(
    path: Path,
    column: str | None = None,
    rate_hz: float | None = None,
    clock_hz: float | None = None,
) -> Trace:
    """A table, a LabOne or ziControl stream, or bare float64 in a .bin file."""
    if path.suffix.lower() == ".bin":
        return _raw(path, rate_hz)
    unnamed = plain_layouts(ZICONTROL, ("time_s", "signal"), ("signal",))
    table = Table(path, ["time_s", "impedance_ohm", "timestamp", column or ""], unnamed=unnamed)
    if column is None and table.find("x") and table.find("y"):
        return _lock_in(table, clock_hz)
    table.note_if_unnamed()
    time, time_warnings = _time_column(table, rate_hz)
    signal, name, signal_warnings = _signal_column(table, column, time)
    data = table.read({"time_s": time, "signal": signal})
    time_s = data["time_s"] if time else _times(path, len(table.rows), rate_hz)
    table.check_rising(time_s, time)
    return Trace(time_s, data["signal"], name, False, (*time_warnings, *signal_warnings))


def read_camera(path: Path) -> Camera:
    table = Table(path, ["time_s", "bead", "position_um"])
    columns = {
        "time_s": table.need("time_s", required=True),
        "bead": table.need("bead", text=True, required=True),
        "position_um": table.need("position_um"),
    }
    return Camera(**table.read(columns))


def read_outline(path: Path) -> Floats:
    names = ("x_um", "y_um")
    table = Table(path, names, unnamed=plain_layouts(names))
    table.note_if_unnamed()
    data = table.read({name: table.need(name, required=True) for name in names})
    return np.column_stack([data["x_um"], data["y_um"]])


def read_calibration(path: Path) -> Calibration:
    return load(path, Calibration, json.loads, "a calibration from `kinest bead calibrate`")


def write_track(path: Path, track: Track) -> None:
    columns: Columns = {
        "time_s": track.time_s,
        "bead": track.bead,
        "position_um": track.position_um,
        "velocity_um_s": track.velocity_um_s,
        "sigma_position_um": track.sigma_position_um,
        "size": track.size,
        "status": track.status,
    }
    write_table(path, columns)


def event_columns(found: Events) -> dict[str, Floats]:
    columns = {
        "start_s": found.start_s,
        "peak_s": found.peak_s,
        "duration_s": found.duration_s,
        "half_width_s": found.half_width_s,
        "peak": found.peak,
        "baseline": found.level,
    }
    if found.second_peak is not None and found.transit_s is not None:
        columns |= {"second_peak": found.second_peak, "transit_s": found.transit_s}
    return columns


def write_simulated(folder: Path, made: Simulated) -> None:
    """trace.csv, camera.csv and truth.csv."""
    make_folder(folder)
    write_table(folder / "trace.csv", {"time_s": made.time_s, "impedance_ohm": made.impedance_ohm})
    write_table(folder / "camera.csv", vars(made.camera))
    truth = {"crossing_s": made.crossing_s, "speed_um_s": made.speed_um_s}
    write_table(folder / "truth.csv", truth)


def write_events(path: Path, found: Events) -> None:
    write_table(path, event_columns(found), 12)


def write_response(path: Path, found: Response) -> None:
    columns = {
        "position_um": found.position_um,
        "added_ohm": found.added_ohm,
        "sensitivity_ohm_um": found.sensitivity_ohm_um,
    }
    write_table(path, columns)
