"""Asks a board how it is, checks it, and records from it."""

from dataclasses import dataclass
from pathlib import Path

from kinest import devices
from kinest.armrest import Armrest, connect
from kinest.arrays import Progress, no_progress
from kinest.errors import InputError
from kinest.link.checkup.report import Checkup
from kinest.link.connection import Link, fault_names, name_in
from kinest.posture.calibration import Calibration
from kinest.posture.drift import Drift
from kinest.posture.rig import Rig
from kinest_models.messages import IMPLANTS

DRIFT_WAIT_S = 0.05  # for a board that has only just started to hear its implants
CHECK_S, EMULATED_CHECK_S = 3.0, 0.4


@dataclass(frozen=True, eq=False)
class BoardInfo:
    image: str  # armrest, filter or instruments
    protocol: int
    baud: int
    model_hash: int
    calibration: str  # where the one in use lies: none, flash or ram
    calibration_crc: int
    frames: int
    faults: list[str]
    drift: dict[str, Drift]  # of each implant that is tracked, by its address


def _drifts(link: Link) -> dict[str, Drift]:
    link.wait(DRIFT_WAIT_S)
    armrest, drifts = Armrest(link), {}
    for address in range(1, IMPLANTS + 1):
        if (drift := armrest.drift(address)) is not None:
            drifts[str(address)] = drift
    return drifts


def board_info(url: str) -> BoardInfo:
    """What a board with any of kinest's images says of itself."""
    with devices.connect(url) as link:
        info = link.info
        image = name_in("BOARD", info["board"])
        return BoardInfo(
            image=image,
            protocol=int(info["protocol"]),
            baud=link.port.baudrate,
            model_hash=int(info["model_hash"]),
            calibration=name_in("SOURCE", info["source"]),
            calibration_crc=int(info["image_crc"]),
            frames=int(info["frames"]),
            faults=fault_names(info["faults"]),
            drift=_drifts(link) if image == "armrest" and info["source"] else {},
        )


def check_board(
    url: str,
    source: Rig | Calibration | None = None,
    seconds: float | None = None,
    progress: Progress = no_progress,
) -> Checkup:
    """As `Armrest.check`. The virtual bench is timed, and by default checked against its rig."""
    with devices.connect(url, timed=True) as link:
        if link.bench and source is None:
            source = link.bench.built
        if seconds is None:
            seconds = EMULATED_CHECK_S if link.bench else CHECK_S
        return Armrest(link).check(source, seconds=seconds, progress=progress)


@dataclass(frozen=True)
class Recorded:
    frames: int
    lost_frames: int
    resets: int
    other_calibration: bool  # the poses come from another calibration than the one given


def record(
    url: str,
    source: Rig | Calibration,
    path: Path,
    seconds: float | None = None,
    poses_path: Path | None = None,
) -> Recorded:
    """As `Armrest.record`. The board's own poses need a calibration, here and on the board."""
    rig = source if isinstance(source, Rig) else source.rig
    calibration = source if poses_path and isinstance(source, Calibration) else None
    with connect(url, calibration) as armrest:
        link = armrest.link
        if poses_path and (calibration is None or not link.info["source"]):
            raise InputError("--poses needs a calibration, both as the argument and on the board")
        other_calibration = calibration is not None and not armrest.holds(calibration)
        recording = armrest.record(seconds, path, rig=rig, poses_path=poses_path)
    return Recorded(len(recording.time_s), link.lost_frames, link.resets, other_calibration)
