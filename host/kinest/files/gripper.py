"""A gripper's angles and torques."""

from dataclasses import fields
from pathlib import Path

from kinest.arrays import Floats
from kinest.files.output import write_table
from kinest.files.table import Table
from kinest.instruments.gripper import Motion
from kinest.instruments.gripper.estimation import Estimate


def read_motion(path: Path) -> Motion:
    needed = ("time_s", "theta2_rad", "theta4_rad", "tau2_nm", "tau4_nm")
    table = Table(path, [field.name for field in fields(Motion)])
    columns = {name: table.need(name, required=name == "time_s") for name in needed}
    rates = {f"{name}_rad_s": table.find(name, "rad_s") for name in ("omega2", "omega4")}
    data = table.read({**columns, **rates})
    table.check_rising(data["time_s"], columns["time_s"])
    return Motion(**data)


def read_torques(path: Path) -> list[Floats]:
    names = ("time_s", "tau2_nm", "tau4_nm")
    table = Table(path, names)
    columns = {name: table.need(name, required=True) for name in names}
    data = table.read(columns)
    table.check_rising(data["time_s"], columns["time_s"])
    return list(data.values())


def write_motion(path: Path, motion: Motion, digits: int, *, rates: bool) -> None:
    columns = vars(motion)
    if not rates:
        columns = {name: values for name, values in columns.items() if "omega" not in name}
    write_table(path, columns, digits)


def write_history(path: Path, found: Estimate) -> None:
    columns = {"time_s": found.time_s}
    for i, name in enumerate("kr"):
        columns |= {name: found.history[:, i], f"{name}_sigma": found.history_sigma[:, i]}
    write_table(path, columns, 10)
