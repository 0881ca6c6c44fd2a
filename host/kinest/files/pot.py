"""A pot's log, its resistance curve, and what is found from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kinest.arrays import Floats
from kinest.files.output import make_folder, write_table
from kinest.files.table import Table, plain_layouts
from kinest.instruments.pot.alumina import Alumina
from kinest.instruments.pot.simulation import CURVE_PERCENT, CURVE_UOHM, Simulated
from kinest.instruments.pot.tracking import Track


@dataclass(frozen=True, eq=False)
class Log:
    """`moved` is not zero while the anodes move, if the log says."""

    time_s: Floats
    voltage_v: Floats
    current_a: Floats
    moved: Floats | None = None


def read_log(path: Path) -> Log:
    names = ("time_s", "voltage_v", "current_a")
    table = Table(path, names, unnamed=plain_layouts(names))
    table.note_if_unnamed()
    columns = {name: table.need(name, required=name == "time_s") for name in names}
    log = Log(**table.read({**columns, "moved": table.find("anode_move")}))
    table.check_rising(log.time_s, columns["time_s"])
    return log


def read_curve(path: Path) -> tuple[Floats, Floats]:
    """The alumina in percent, and the resistance in microohms."""
    names = ("alumina_pct", "resistance_uohm")
    table = Table(path, names, unnamed=plain_layouts(names))
    table.note_if_unnamed()
    data = table.read({name: table.need(name, required=True) for name in names})
    return data["alumina_pct"], data["resistance_uohm"]


def write_track(
    path: Path, found: Track, alumina: Alumina | None, other_slopes: Mapping[str, Floats]
) -> None:
    columns = {name: value for name, value in vars(found).items() if isinstance(value, np.ndarray)}
    if alumina:
        columns |= {"alumina_pct": alumina.percent, "feeding": alumina.feeding}
    write_table(path, columns | {f"{name}_slope_uohm_s": v for name, v in other_slopes.items()})


def write_simulated(folder: Path, made: Simulated) -> None:
    """log.csv, truth.csv and curve.csv."""
    make_folder(folder)
    log = {"voltage_v": made.voltage_v, "current_a": made.current_a}
    truth = {"alumina_pct": made.alumina_pct, "slope_uohm_s": made.slope_uohm_s}
    write_table(folder / "log.csv", {"time_s": made.time_s, **log})
    write_table(folder / "truth.csv", {"time_s": made.time_s, **truth})
    write_table(folder / "curve.csv", {"alumina_pct": CURVE_PERCENT, "resistance_uohm": CURVE_UOHM})
