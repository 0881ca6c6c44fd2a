"""Poses for other tools: OpenSim's .sto and .trc, and C3D."""

import io
import warnings
from pathlib import Path

import numpy as np

from kinest.errors import InputError, require
from kinest.files.output import replacing, write_bytes
from kinest.posture.frames import Frames, even_frames
from kinest.posture.records import Poses

C3D_BLOCK_BYTES = 512
C3D_POINT_BYTES = 16  # x, y, z, and one number for the residual and the cameras


def _write_sto(path: Path, frames: Frames) -> int:
    """OpenSense cannot take a missing orientation, so such frames are left out."""
    table = np.column_stack([frames.time_s, *(pose[:, 3:] for pose in frames.poses.values())])
    table = table[~np.isnan(table).any(axis=1)]
    if not len(table):
        raise InputError("no frame has a valid pose of every implant")
    head = [
        f"DataRate={frames.rate_hz:.6f}",
        "DataType=Quaternion",
        "version=3",
        "OpenSimVersion=4.1",
    ]
    with replacing(path) as stream:
        stream.write("\n".join([*head, "endheader", "\t".join(["time", *frames.poses]), ""]))
        np.savetxt(stream, table, "%.16g" + "\t%.9f,%.9f,%.9f,%.9f" * len(frames.poses))
    return len(table)


def _write_trc(path: Path, frames: Frames) -> int:
    """OpenSim's inverse kinematics stops at a frame with no marker, so such frames are left out."""
    markers, rate = frames.markers(), f"{frames.rate_hz:.6f}"
    millimetres = 1e3 * np.hstack(list(markers.values()))
    table = np.column_stack([1 + np.arange(len(millimetres)), frames.time_s, millimetres])
    table = table[~np.isnan(millimetres).all(axis=1)]
    if not (count := len(table)):
        raise InputError("no frame has a valid pose")
    facts = {"DataRate": rate, "CameraRate": rate, "NumFrames": count, "NumMarkers": len(markers)}
    facts |= {"Units": "mm", "OrigDataRate": rate, "OrigDataStartFrame": 1, "OrigNumFrames": count}
    head = [
        ["PathFileType", "4", "(X/Y/Z)", "kinest.trc"],
        list(facts),
        [str(value) for value in facts.values()],
        ["Frame#", "Time", *(f"{name}\t\t" for name in markers)],
        ["", "", *(f"{axis}{i + 1}" for i in range(len(markers)) for axis in "XYZ")],
    ]
    with replacing(path) as stream:
        stream.write("".join("\t".join(row) + "\n" for row in head) + "\n")
        np.savetxt(stream, table, "%d\t%.16g" + "\t%.5f" * 3 * len(markers))
    return count


def _write_c3d(path: Path, frames: Frames) -> int:
    require("lab", "c3d")
    import c3d

    markers, content = frames.markers(), io.BytesIO()
    # After x, y and z come the residual, which is -1 for a missing point, and the cameras.
    points = np.zeros((len(frames.time_s), len(markers), 5), dtype=np.float32)
    points[..., :3] = 1e3 * np.stack(list(markers.values()), axis=1)
    points[np.isnan(points).any(axis=2)] = 0, 0, 0, -1, 0
    pairs, no_analog = np.empty((len(points), 2), dtype=object), np.empty((0, 0))
    for pair, frame in zip(pairs, points, strict=True):
        pair[0], pair[1] = frame, no_analog
    with warnings.catch_warnings(action="ignore"):  # of the absent analogue channels
        writer = c3d.Writer(point_rate=frames.rate_hz, point_units="mm")
        writer.add_frames(pairs)
        writer.set_point_labels(list(markers))
        writer.write(content)
    # Beyond 65,535 frames some readers go on to the end, so the padding reads as missing points.
    padding_bytes = -len(points) * len(markers) * C3D_POINT_BYTES % C3D_BLOCK_BYTES
    padding = np.full(padding_bytes // 4, -1, dtype="<f4").tobytes()
    write_bytes(path, content.getvalue()[: content.tell() - padding_bytes] + padding)
    return len(points)


def export(
    path: str | Path, poses: Poses, *, up: str = "z", rate_hz: float | None = None
) -> tuple[int, list[str]]:
    """Write poses for OpenSim or a motion-capture tool, on an even clock.

    Parameters
    ----------
    path
        It ends in .sto for orientations, or in .trc or .c3d for markers in millimetres. C3D needs
        the extra `lab`.
    poses
        Of one implant or several. Only those that are ok or degraded are used.
    up
        The file's upward axis, "z" or "y". OpenSim's ground has y.
    rate_hz
        Frames a second; by default the poses' own.

    Returns
    -------
    frames : int
        How many were written.
    warnings : list of str
        Of frames that lack a valid pose, and of roll that was not measured.

    Raises
    ------
    InputError
        The ending is unknown, no frame is valid, or the file cannot be written.

    Examples
    --------
    >>> import kinest
    >>> poses = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> kinest.export("markers.trc", poses, up="y", rate_hz=50)
    (201, [])
    """
    path = Path(path)
    write = {".sto": _write_sto, ".trc": _write_trc, ".c3d": _write_c3d}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"the output should end in .sto, .trc or .c3d, not {path.name}")
    frames = even_frames(poses, up, rate_hz)
    gaps = np.isnan([pose[:, 0] for pose in frames.poses.values()]).any(axis=0).sum()
    written = write(path, frames)
    left_out = len(frames.time_s) - written
    notes = []
    if left_out:
        notes.append(f"{left_out} frames lack a valid pose, and are left out")
    if gaps > left_out:
        notes.append(f"{gaps - left_out} frames lack a valid pose, and have missing markers")
    if not frames.has_roll:
        notes.append("roll is not measured, so only each z axis has a meaning")
    return written, notes
