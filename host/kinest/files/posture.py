"""The tables of the posture commands."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from kinest.arrays import Cells, Floats
from kinest.errors import InputError
from kinest.files.output import Columns, append_rows, write_table
from kinest.files.table import Column, Table
from kinest.posture.fuse import Bones
from kinest.posture.records import STATUSES, KnownPoses, Poses, Recording, Survey, Sweep, groups
from kinest.posture.rig import Rig

POSITION = ("x_m", "y_m", "z_m")
QUATERNION = ("qw", "qx", "qy", "qz")
GRAVITY = ("ax_g", "ay_g")
# Wide enough for quaternions written with two decimals.
UNIT_TOLERANCE = 0.02
FARTHEST_M, FARTHEST_SURVEYED_M = 10.0, 5.0

Data = Mapping[str, Cells]


def _stack(data: Data, names: Sequence[str]) -> Floats:
    return np.column_stack([data[name] for name in names])


def _spread(names: Sequence[str], values: Floats | None) -> dict[str, Cells]:
    return {} if values is None else dict(zip(names, values.T, strict=True))


def _reading_columns(table: Table, rig: Rig) -> dict[str, Column]:
    columns = {name: table.need(name, "v") for name in rig.channels}
    if any(table.find(name) for name in GRAVITY) or table.find("ax") or table.find("ay"):
        columns |= {name: table.need(name) for name in GRAVITY}
    return columns


def _readings(data: Data, rig: Rig) -> tuple[Floats, Floats | None]:
    return _stack(data, rig.channels), _stack(data, GRAVITY) if GRAVITY[0] in data else None


def _pose(table: Table, data: Data) -> tuple[Floats, Floats]:
    quaternion = _stack(data, QUATERNION)
    length = np.linalg.norm(quaternion, axis=1)
    message = "qw, qx, qy, qz is far from unit length; correct or remove the row"
    table.refuse(np.abs(length - 1) > UNIT_TOLERANCE, table.need("qw"), message)
    for name in POSITION:
        far = f"over {FARTHEST_M:g} m away; if these are millimetres, call the column {name}m"
        table.refuse(np.abs(data[name]) > FARTHEST_M, table.need(name), far)
    return _stack(data, POSITION), quaternion / length[:, None]


def _timing_columns(table: Table) -> dict[str, Column | None]:
    return {
        "time_s": table.need("time_s", required=True),
        "implant": table.find("implant", text=True, required=True),
    }


def _check_order(table: Table, data: Data) -> None:
    backwards = np.zeros(len(table.rows), dtype=bool)
    for rows in groups(data.get("implant"), len(backwards)).values():
        backwards[rows[1:]] = np.diff(data["time_s"][rows]) < 0
    table.refuse(backwards, table.need("time_s"), "time runs backwards; sort or split the file")


def read_recording(path: str | Path, rig: Rig) -> Recording:
    """Read a recording: the coils' readings over time.

    Parameters
    ----------
    path
        A table with `time_s`, signed peak volts under each coil's name, and optionally `ax_g`,
        `ay_g` and `implant`. It may be any text table or xlsx workbook, and its headers may state
        other units, as in `c1_mV`.
    rig
        The rig that it was made with, which names the columns.

    Returns
    -------
    Recording
        `time_s` of shape (n,), `coils_v` of shape (n, coils) in the rig's order, and `gravity_g` of
        shape (n, 2) or None. An empty cell is NaN.

    Raises
    ------
    InputError
        A column is missing, a cell is no number, or an implant's time runs backwards. The message
        names the row and the column.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> recording = kinest.read_recording("kinest-demo/reach.csv", rig)
    >>> recording.coils_v.shape, recording.gravity_g.shape
    ((401, 8), (401, 2))
    """
    table = Table(path, ["time_s", *rig.channels])
    data = table.read({**_timing_columns(table), **_reading_columns(table, rig)})
    _check_order(table, data)
    return Recording(data["time_s"], *_readings(data, rig), data.get("implant"))


def read_known_poses(path: str | Path, rig: Rig) -> KnownPoses:
    """Read known poses, each with what was read there, for `calibrate`.

    Parameters
    ----------
    path
        A table with `x_m`, `y_m`, `z_m`, `qw`, `qx`, `qy` and `qz`, then a recording's readings and
        optionally `implant`. It may be any text table or xlsx workbook, and its headers may state
        other units, as in `x (mm)`.
    rig
        The rig that it was made with, which names the columns.

    Returns
    -------
    KnownPoses
        `position_m` of shape (n, 3), `quaternion` of shape (n, 4) and unit length, `coils_v` of
        shape (n, coils), and `gravity_g` of shape (n, 2) or None.

    Raises
    ------
    InputError
        A column is missing, a cell of a pose is empty, a quaternion is over 2% from unit length, or
        a coordinate is beyond 10 m. The message names the row and the column.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> known = kinest.read_known_poses("kinest-demo/jig.csv", rig)
    >>> known.position_m.shape, known.coils_v.shape
    ((6, 3), (6, 8))
    """
    table = Table(path, [*POSITION, *QUATERNION, *rig.channels])
    columns = {name: table.need(name, required=True) for name in (*POSITION, *QUATERNION)}
    implant = table.find("implant", text=True, required=True)
    data = table.read({**columns, **_reading_columns(table, rig), "implant": implant})
    return KnownPoses(*_pose(table, data), *_readings(data, rig), table.rows, data.get("implant"))


def read_poses(path: str | Path) -> Poses:
    """Read poses over time: estimated ones, or the truth.

    Parameters
    ----------
    path
        A table with `time_s`, `x_m`, `y_m`, `z_m`, `qw`, `qx`, `qy` and `qz`. It may have
        `sigma_position_m`, `sigma_angle_deg`, `status`, `reason`, and `implant` or `segment`. It
        may be any text table or xlsx workbook, and its headers may state other units, as in `x
        (mm)`.

    Returns
    -------
    Poses
        `time_s` of shape (n,), `position_m` of shape (n, 3), and `quaternion` of shape (n, 4) and
        unit length. A lost pose is NaN, and a column that the file lacks is None.

    Raises
    ------
    InputError
        A column is missing, time runs backwards, a status is unknown, a quaternion is over 2% from
        unit length, or a coordinate is beyond 10 m.

    Examples
    --------
    >>> import kinest
    >>> poses = kinest.read_poses("kinest-demo/poses.csv")
    >>> poses.position_m.shape, poses.status[-1]
    ((401, 3), 'ok')
    """
    table = Table(path, ["time_s", *POSITION, *QUATERNION])
    columns = _timing_columns(table)
    columns["implant"] = columns["implant"] or table.find("segment", text=True, required=True)
    columns |= {name: table.need(name) for name in (*POSITION, *QUATERNION)}
    extras = {name: table.find(name) for name in ("sigma_position_m", "sigma_angle_deg")}
    extras |= {name: table.find(name, text=True) for name in ("status", "reason")}
    data = table.read(columns | extras)
    _check_order(table, data)
    if "status" in data:
        words = {word: word.lower() for word in set(data["status"])}
        data["status"] = np.array([words[word] for word in data["status"]], dtype=object)
        unknown = ~np.isin(data["status"], STATUSES)
        table.refuse(unknown, extras["status"], f"it should be one of {', '.join(STATUSES)}")
    position_m, quaternion = _pose(table, data)
    rest = {name: data.get(name) for name in (*extras, "implant")}
    return Poses(data["time_s"], position_m, quaternion, **rest)


def read_survey(path: str | Path) -> Survey:
    r"""Read a survey of the field in a coil's axial plane, for `calibrate`.

    Parameters
    ----------
    path
        A table with `radial_m` and `axial_m`, from the coil's centre; `direction_deg`, from its
        axis and positive outwards; and `amplitude_v`, on any scale. Without a column `coil`, it
        stands for every coil.

    Returns
    -------
    Survey
        Each of those columns, of shape (n,).

    Raises
    ------
    InputError
        A column is missing, a cell is empty, a radius is negative, an amplitude is zero, or a
        distance is beyond 5 m.

    Examples
    --------
    >>> import kinest
    >>> from pathlib import Path
    >>> header = "radial_mm,axial_mm,direction_deg,amplitude_v"
    >>> _ = Path("survey.csv").write_text(f"{header}\n0,100,0,0.5\n50,100,35,0.4\n")
    >>> kinest.read_survey("survey.csv").radial_m.tolist()
    [0.0, 0.05]
    """
    names = ("radial_m", "axial_m", "direction_deg", "amplitude_v")
    table = Table(path, names)
    columns = {name: table.need(name, required=True) for name in names}
    data = table.read({**columns, "coil": table.find("coil", text=True)})
    table.refuse(data["radial_m"] < 0, columns["radial_m"], "negative; give distance from the axis")
    table.refuse(data["amplitude_v"] == 0, columns["amplitude_v"], "zero; remove the row")
    for name in ("radial_m", "axial_m"):
        too_far = np.abs(data[name]) > FARTHEST_SURVEYED_M
        table.refuse(too_far, columns[name], "too far; check the header's unit")
    return Survey(**data, rows=table.rows)


def read_sweep(path: str | Path) -> Sweep:
    r"""Read a sweep of the receiver as it is turned in a fixed field, for `calibrate`.

    Parameters
    ----------
    path
        A table with `angle_deg`, between the receiver's axis and the field, and `voltage_v`. A
        column `sweep` may label the rows of each field, and `implant` those of each implant.

    Returns
    -------
    Sweep
        Each of those columns, of shape (n,).

    Raises
    ------
    InputError
        A column is missing, or a cell is empty or no number.

    Examples
    --------
    >>> import kinest
    >>> from pathlib import Path
    >>> _ = Path("sweep.csv").write_text("angle_deg,voltage_mV\n0,500\n60,250\n90,0\n")
    >>> kinest.read_sweep("sweep.csv").voltage_v.tolist()
    [0.5, 0.25, 0.0]
    """
    names = ("angle_deg", "voltage_v")
    table = Table(path, names)
    columns = {name: table.need(name, required=True) for name in names}
    data = table.read({**columns, **{n: table.find(n, text=True) for n in ("sweep", "implant")}})
    return Sweep(**data, rows=table.rows)


def pose_columns(poses: Poses, label: str = "implant") -> Columns:
    return {
        "time_s": poses.time_s,
        **_spread(POSITION, poses.position_m),
        **_spread(QUATERNION, poses.quaternion),
        "sigma_position_m": poses.sigma_position_m,
        "sigma_angle_deg": poses.sigma_angle_deg,
        "status": poses.status,
        "reason": poses.reason,
        label: poses.implant,
    }


def recording_columns(recording: Recording, rig: Rig) -> Columns:
    readings = _spread(rig.channels, recording.coils_v) | _spread(GRAVITY, recording.gravity_g)
    return {"time_s": recording.time_s, **readings, "implant": recording.implant}


def _known_columns(known: KnownPoses, rig: Rig) -> Columns:
    pose = _spread(POSITION, known.position_m) | _spread(QUATERNION, known.quaternion)
    readings = _spread(rig.channels, known.coils_v) | _spread(GRAVITY, known.gravity_g)
    return {**pose, **readings, "implant": known.implant}


def write_poses(path: str | Path, poses: Poses) -> None:
    """Write poses as CSV, in the columns that `read_poses` takes.

    Parameters
    ----------
    path
        The file. An earlier one is replaced only once the new one is complete.
    poses
        A field that is None gets no column, and a lost pose gets empty cells. Positions keep nine
        digits. The drift is not written.

    Raises
    ------
    InputError
        The file cannot be written. An earlier one is then unchanged.

    Examples
    --------
    >>> import kinest
    >>> poses = kinest.read_poses("kinest-demo/poses.csv")
    >>> kinest.write_poses("end.csv", poses.select(poses.time_s > 3.895))
    >>> len(kinest.read_poses("end.csv").time_s)
    11
    """
    write_table(Path(path), pose_columns(poses))


def write_bones(path: Path, bones: Bones) -> None:
    joints = {"joint_angle_deg": bones.joint_angle_deg, "joint_twist_deg": bones.joint_twist_deg}
    write_table(path, {**pose_columns(bones.poses, "segment"), **joints})


def write_recording(path: Path, recording: Recording, rig: Rig) -> None:
    write_table(path, recording_columns(recording, rig))


def write_known_poses(path: Path, known: KnownPoses, rig: Rig) -> None:
    write_table(path, _known_columns(known, rig))


def collected_poses(path: Path, rig: Rig, implant: str) -> Floats:
    """The poses, seven numbers each, that an unfinished collection already has of an implant."""
    if not path.is_file():
        return np.empty((0, len(POSITION) + len(QUATERNION)))
    header = ",".join([*POSITION, *QUATERNION, *rig.channels, *GRAVITY, "implant"])
    known, content = read_known_poses(path, rig), path.read_bytes()
    if not (content.startswith(f"{header}\n".encode()) and content.endswith(b"\n")):
        raise InputError(
            f"{path}: it was not collected for this rig, or was saved anew; give a new name"
        )
    return np.asarray(np.hstack([known.position_m, known.quaternion])[known.implant == implant])


def log_known_pose(
    path: Path, rig: Rig, pose: Floats, reading: tuple[Floats, Floats], implant: str
) -> None:
    """Adds one row. `reading` has the coils' volts, and gravity."""
    position_m, quaternion = np.split(pose, [len(POSITION)])
    coils_v, gravity_g = reading
    label = np.array([implant], dtype=object)
    known = KnownPoses(
        position_m[None], quaternion[None], coils_v[None], gravity_g[None], implant=label
    )
    append_rows(path, _known_columns(known, rig))
