"""Poses and readings as arrays. Quaternions are (w, x, y, z); a missing value is NaN."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Flags, Floats, Ints, Texts
from kinest.errors import InputError
from kinest.posture.drift import Drift
from kinest.posture.layout import GRAVITY_AXES, POSITION, QUATERNION, SIGMA_ANGLE, SIGMA_POSITION

MOST_LABELS = 64
NO_ROLL = "5 degrees of freedom: roll is not measured"
STATUSES = ("ok", "degraded", "ambiguous", "coasting", "lost")
VALID = ("ok", "degraded")  # the statuses of poses that other tools are given


def rotation_of(quaternion: Floats) -> Rotation:
    return Rotation.from_quat(quaternion[..., [1, 2, 3, 0]])


def quaternion_of(rotation: Rotation) -> Floats:
    return np.asarray(rotation.as_quat(canonical=True)[..., [3, 0, 1, 2]])


def _shape(record: object, **shapes: tuple[int, ...]) -> None:
    """Make the named fields float arrays of one length, with these trailing shapes; -1 is any."""
    length = None
    for name, shape in shapes.items():
        if getattr(record, name) is None:
            continue
        array = np.asarray(getattr(record, name), dtype=float)
        length = len(np.atleast_1d(array)) if length is None else length
        wanted = (length, *(array.shape[-1] if n < 0 and array.ndim else n for n in shape))
        if array.shape != wanted:
            raise InputError(f"{name} should have the shape {wanted}, not {array.shape}")
        if np.isinf(array).any():
            raise InputError(f"{name} holds an infinite value; use NaN for a missing one")
        object.__setattr__(record, name, array)


@dataclass(frozen=True, eq=False)
class Recording:
    """An implant's readings over time. NaN is a missing reading.

    Attributes
    ----------
    time_s
        In seconds, of shape (n,).
    coils_v
        Signed peak volts, of shape (n, readings), in the order of the rig's `channels`.
    gravity_g
        The specific force along the implant's x and y, in g, of shape (n, 2): +1 pointing up at
        rest. None without an accelerometer.
    implant
        Each row's implant, as strings of shape (n,). None if there is only one.

    Raises
    ------
    InputError
        The shapes do not match, or a value is infinite.

    Examples
    --------
    >>> import numpy as np
    >>> import kinest
    >>> recording = kinest.Recording(time_s=[0.0, 0.01], coils_v=np.full((2, 8), 0.1))
    >>> recording.coils_v.shape
    (2, 8)
    """

    time_s: Floats
    coils_v: Floats
    gravity_g: Floats | None = None
    implant: Texts | None = None

    def __post_init__(self) -> None:
        _shape(self, time_s=(), coils_v=(-1,), gravity_g=(2,))


@dataclass(frozen=True, eq=False)
class KnownPoses:
    """Poses that a fixture set, and what the implant read at each, for `calibrate`.

    Attributes
    ----------
    position_m
        In the rig's frame, in metres, of shape (n, 3).
    quaternion
        As w, x, y, z, of shape (n, 4). It turns implant vectors into rig vectors.
    coils_v
        Signed peak volts, of shape (n, readings). NaN is a missing reading.
    gravity_g
        The accelerometer's x and y, in g, of shape (n, 2); or None.
    rows
        Each row's number, for messages. By default they count from one.
    implant
        Each row's implant, as strings of shape (n,). None if there is only one.

    Raises
    ------
    InputError
        The shapes do not match, or a value is infinite.

    Examples
    --------
    >>> import kinest
    >>> known = kinest.KnownPoses([[0.1, 0.2, 0.15]], [[1, 0, 0, 0]], coils_v=[[0.1] * 8])
    >>> known.position_m.shape
    (1, 3)
    """

    position_m: Floats
    quaternion: Floats
    coils_v: Floats
    gravity_g: Floats | None = None
    rows: Ints | None = None
    implant: Texts | None = None

    def __post_init__(self) -> None:
        _shape(self, position_m=(3,), quaternion=(4,), coils_v=(-1,), gravity_g=(2,))


@dataclass(frozen=True, eq=False)
class Survey:
    """Measurements of a coil's field in a plane through its axis, for `calibrate`.

    Every array has the shape (n,).

    Attributes
    ----------
    radial_m
        The distance from the coil's axis, in metres.
    axial_m
        The distance along the axis from the coil's centre, in metres.
    direction_deg
        The field's angle from the axis, positive outwards. A half turn makes no difference.
    amplitude_v
        The field's strength, on any scale.
    coil
        The name of each row's coil. With None the survey stands for every coil of the rig, and they
        must be of one design.
    rows
        Each row's number, for messages. By default they count from one.

    Raises
    ------
    InputError
        The shapes do not match, or a value is infinite.

    Examples
    --------
    >>> import kinest
    >>> survey = kinest.Survey(
    ...     radial_m=[0, 0.05], axial_m=[0.1, 0.1], direction_deg=[0, 32], amplitude_v=[1, 0.8]
    ... )
    >>> survey.direction_deg.tolist()
    [0.0, 32.0]
    """

    radial_m: Floats
    axial_m: Floats
    direction_deg: Floats
    amplitude_v: Floats
    coil: Texts | None = None
    rows: Ints | None = None

    def __post_init__(self) -> None:
        _shape(self, radial_m=(), axial_m=(), direction_deg=(), amplitude_v=())


@dataclass(frozen=True, eq=False)
class Sweep:
    """A BION's readings as it is turned in a fixed field, for `calibrate`.

    Every array has the shape (n,). A sweep needs at least six angles, from about 0 to about 180
    degrees.

    Attributes
    ----------
    angle_deg
        Between the receiver's axis and the field.
    voltage_v
        Signed peak volts, positive at 0 degrees.
    sweep
        A label that the rows taken in one field share. None if there is only one field.
    rows
        Each row's number, for messages. By default they count from one.
    implant
        The implant's label in each row, if the calibration has several.

    Raises
    ------
    InputError
        The shapes do not match, or a value is infinite.

    Examples
    --------
    >>> import numpy as np
    >>> import kinest
    >>> angle_deg = np.arange(0, 181, 30)
    >>> kinest.Sweep(angle_deg, 0.3 * np.cos(np.radians(angle_deg))).voltage_v.shape
    (7,)
    """

    angle_deg: Floats
    voltage_v: Floats
    sweep: Texts | None = None
    rows: Ints | None = None
    implant: Texts | None = None

    def __post_init__(self) -> None:
        _shape(self, angle_deg=(), voltage_v=())


class _WithDrift:
    """Keeps the drift in a slot, so that a record's fields stay columns with one entry per row."""

    __slots__ = ("_drift",)

    @property
    def drift(self) -> Drift | None:
        """The drift that was estimated along with the poses, or None."""
        return getattr(self, "_drift", None)

    def with_drift(self, drift: Drift | None) -> Self:
        """A copy that carries a drift.

        Parameters
        ----------
        drift
            What the copy's `drift` is to be.

        Returns
        -------
        Poses
            It shares its arrays with the original.

        Examples
        --------
        >>> import kinest
        >>> poses = kinest.read_poses("kinest-demo/poses.csv")
        >>> poses.with_drift(None).drift is None
        True
        """
        twin = copy.copy(self)
        object.__setattr__(twin, "_drift", drift)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_drift": self.drift}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class Poses(_WithDrift):
    """Poses over time. Estimates have sigmas, a status and a reason; ground truth needs none.

    Attributes
    ----------
    time_s
        In seconds, of shape (n,).
    position_m
        In the rig's frame, in metres, of shape (n, 3). NaN where the pose is lost.
    quaternion
        As w, x, y, z, of shape (n, 4). It turns implant vectors into rig vectors.
    sigma_position_m
        The root of the trace of the position's covariance, in metres, of shape (n,).
    sigma_angle_deg
        The same for the attitude, in degrees.
    status
        "ok", "degraded", "ambiguous", "coasting" or "lost", for each row.
    reason
        In words, why a row is not "ok". It also says when roll is not measured.
    implant
        Each row's implant, as strings of shape (n,). None if there is only one.

    Raises
    ------
    InputError
        The shapes do not match, or a value is infinite.

    Examples
    --------
    >>> import kinest
    >>> path = kinest.Poses([0, 1], [[0.1, 0.1, 0.2], [0.2, 0.1, 0.2]], [[1, 0, 0, 0]] * 2)
    >>> path.position_m[-1].tolist()
    [0.2, 0.1, 0.2]
    """

    time_s: Floats
    position_m: Floats
    quaternion: Floats
    sigma_position_m: Floats | None = None
    sigma_angle_deg: Floats | None = None
    status: Texts | None = None
    reason: Texts | None = None
    implant: Texts | None = None

    def __post_init__(self) -> None:
        _shape(
            self,
            time_s=(),
            position_m=(3,),
            quaternion=(4,),
            sigma_position_m=(),
            sigma_angle_deg=(),
        )

    @classmethod
    def of_columns(
        cls,
        time_s: Floats,
        implant: Texts | None,
        numbers: Floats,
        words: Texts,
        drift: Drift | None = None,
    ) -> "Poses":
        """Make poses from a table of numbers and a table of words.

        Parameters
        ----------
        time_s
            In seconds, of shape (n,).
        implant
            Each row's implant, or None.
        numbers
            Of shape (n, 9): the position, the quaternion, and the sigmas of position and angle.
        words
            Of shape (n, 2): the status and the reason.
        drift
            The result's `drift`.

        Returns
        -------
        Poses
            Its arrays are views of the tables.

        Examples
        --------
        >>> import numpy as np
        >>> import kinest
        >>> numbers = np.array([[0.1, 0.2, 0.15, 1, 0, 0, 0, 0.001, 0.5]])
        >>> poses = kinest.Poses.of_columns([0.0], None, numbers, np.array([["ok", ""]]))
        >>> poses.sigma_angle_deg.tolist()
        [0.5]
        """
        status, reason = words.T
        poses = cls(
            time_s=time_s,
            position_m=numbers[:, POSITION],
            quaternion=numbers[:, QUATERNION],
            sigma_position_m=numbers[:, SIGMA_POSITION],
            sigma_angle_deg=numbers[:, SIGMA_ANGLE],
            status=status,
            reason=reason,
            implant=implant,
        )
        return poses.with_drift(drift)

    def select(self, rows: Ints | Flags) -> "Poses":
        """Take some of the rows.

        Parameters
        ----------
        rows
            Their indices, or a boolean mask of shape (n,).

        Returns
        -------
        Poses
            Those rows of every column, and the same `drift`.

        Examples
        --------
        >>> import kinest
        >>> poses = kinest.read_poses("kinest-demo/poses.csv")
        >>> len(poses.select(poses.time_s < 1).time_s)
        100
        """
        columns = {name: column[rows] for name, column in vars(self).items() if column is not None}
        return replace(self, **columns).with_drift(self.drift)


def joined(blocks: Sequence[Recording]) -> Recording:
    """Blocks of one recording, as one."""
    names = [name for name, column in vars(blocks[0]).items() if column is not None]
    return Recording(**{n: np.concatenate([getattr(block, n) for block in blocks]) for n in names})


def channels(coils_v: Floats, gravity_g: Floats | None) -> Floats:
    """Readings as the C code takes them: the coils, then two accelerometer axes."""
    absent = np.full((len(coils_v), GRAVITY_AXES), np.nan)
    return np.hstack([coils_v, absent if gravity_g is None else gravity_g])


def groups(labels: Texts | None, count: int) -> dict[str, Ints]:
    """The rows of each label, in order of first appearance."""
    if labels is None:
        return {"": np.arange(count)}
    labels = np.asarray(labels, dtype=object)
    if labels.shape != (count,):
        raise InputError(f"there should be one label for each of the {count} rows")
    if len(distinct := dict.fromkeys(labels)) > MOST_LABELS:
        raise InputError(
            f"{len(distinct)} different labels are more than the limit of {MOST_LABELS}"
        )
    return {str(label): np.flatnonzero(labels == label) for label in distinct}
