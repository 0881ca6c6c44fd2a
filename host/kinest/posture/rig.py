"""The rig as drawn: workspace, receiver and transmitter coils."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from kinest.arrays import Floats
from kinest.schema import Number, Record
from kinest_cext import lib

RESERVED_NAMES = {"time", "x", "y", "z", "qw", "qx", "qy", "qz", "ax", "ay", "implant"}
# Receiver coils whose axes are closer than this count as parallel.
LEAST_SPLAY_RAD = 0.05

Triple = tuple[Number, Number, Number]
# Nothing in a rig is metres long, so a larger figure is almost surely in millimetres.
Length = Annotated[Number, Field(ge=-5, le=5)]
Point = tuple[Length, Length, Length]


class Workspace(Record):
    """A box along the rig's axes. A rig's workspace is the box in which poses are sought.

    Attributes
    ----------
    min_m
        Its lowest x, y and z, in metres.
    max_m
        Its highest x, y and z, in metres.

    Raises
    ------
    ValueError
        `min_m` is not below `max_m` along every axis, or a coordinate is beyond 5 m.

    Examples
    --------
    >>> import kinest
    >>> box = kinest.Workspace(min_m=(0, 0, 0), max_m=(0.2, 0.2, 0.1))
    >>> round(box.diagonal_m, 3)
    0.3
    """

    min_m: Point
    max_m: Point

    @model_validator(mode="after")
    def _has_volume(self) -> Self:
        if not all(low < high for low, high in zip(self.min_m, self.max_m, strict=True)):
            raise ValueError("min_m must be below max_m in x, y and z")
        return self

    def distance_m(self, position_m: Floats) -> Floats:
        """How far outside the box each position lies.

        Parameters
        ----------
        position_m
            In metres, of shape (3,) or (n, 3).

        Returns
        -------
        ndarray
            In metres, of shape () or (n,); zero inside the box.

        Examples
        --------
        >>> import kinest
        >>> box = kinest.Workspace(min_m=(0, 0, 0), max_m=(1, 1, 1))
        >>> box.distance_m([[0.5, 0.5, 0.5], [0.5, 0.5, 1.25]]).tolist()
        [0.0, 0.25]
        """
        outside = position_m - np.clip(position_m, self.min_m, self.max_m)
        return np.asarray(np.linalg.norm(outside, axis=-1))

    def widened(self, margin_m: float) -> "Workspace":
        """The box with every wall moved outwards.

        Parameters
        ----------
        margin_m
            By how much, in metres.

        Returns
        -------
        Workspace
            The larger box.

        Examples
        --------
        >>> import kinest
        >>> kinest.Workspace(min_m=(0, 0, 0), max_m=(1, 1, 1)).widened(0.25).max_m
        (1.25, 1.25, 1.25)
        """
        low_m, high_m = np.subtract(self.min_m, margin_m), np.add(self.max_m, margin_m)
        return Workspace.model_construct(min_m=tuple(low_m.tolist()), max_m=tuple(high_m.tolist()))

    @property
    def diagonal_m(self) -> float:
        """The distance between opposite corners, in metres."""
        return float(np.linalg.norm(np.subtract(self.max_m, self.min_m)))


class _Coil(Record):
    name: str = Field(min_length=1, max_length=64)


def _check_axis(axis: Triple) -> None:
    if np.linalg.norm(axis) < 1e-6:
        raise ValueError("axis has no direction; give a vector such as [0, 0, 1]")


class ReceiverCoil(_Coil):
    """One of a receiver's several coils, in the receiver's own frame."""

    center_m: Point
    axis: Triple

    @model_validator(mode="after")
    def _has_direction(self) -> Self:
        _check_axis(self.axis)
        return self

    @property
    def direction(self) -> Floats:
        return np.asarray(np.array(self.axis) / np.linalg.norm(self.axis))


class Receiver(Record):
    """Without `coil`, it is one coil along +z."""

    kind: Literal["ideal", "bion"]
    coil: tuple[ReceiverCoil, ...] = ()

    @model_validator(mode="after")
    def _has_an_axis_or_sees_roll(self) -> Self:
        if self.sees_roll:
            return self
        for coil in self.coil:
            if coil.direction[2] < np.cos(LEAST_SPLAY_RAD) or np.hypot(*coil.center_m[:2]) > 0:
                raise ValueError(
                    "parallel coils cannot see roll, so they should lie on the receiver's z axis; "
                    f"give {coil.name} the axis [0, 0, 1] and a center_m of [0, 0, z]"
                )
        return self

    @property
    def sees_roll(self) -> bool:
        """Whether two of its coils are not parallel."""
        return any(
            np.linalg.norm(np.cross(coil.direction, self.coil[0].direction)) > LEAST_SPLAY_RAD
            for coil in self.coil
        )


class RoundCoil(_Coil):
    center_m: Point
    axis: Triple
    radius_m: Annotated[Length, Field(gt=0)]
    turns: int = Field(ge=1, le=2000, strict=True)
    layers: int = Field(default=1, ge=1, strict=True)
    pitch_m: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    model: Literal["loops", "dipole"] = "loops"

    @model_validator(mode="after")
    def _can_be_wound(self) -> Self:
        _check_axis(self.axis)
        if self.layers > self.turns:
            raise ValueError(f"{self.turns} turns cannot fill {self.layers} layers")
        return self


class PolylineCoil(_Coil):
    vertices_m: tuple[Point, ...] = Field(min_length=3, max_length=20_000)

    @model_validator(mode="after")
    def _has_area(self) -> Self:
        spread = np.linalg.svd(np.diff(self.vertices_m, axis=0), compute_uv=False)
        if spread[1] <= 1e-9 * spread[0]:
            raise ValueError("the vertices lie on one line, so they make no coil")
        return self


def _shape_of(coil: object) -> str:
    drawn = "vertices_m" in coil if isinstance(coil, dict) else isinstance(coil, PolylineCoil)
    return "polyline" if drawn else "round"


Coil = Annotated[
    Annotated[RoundCoil, Tag("round")] | Annotated[PolylineCoil, Tag("polyline")],
    Discriminator(_shape_of),
]


class Rig(Record):
    """A rig as drawn: its workspace, its receiver and its transmitter coils.

    It holds what a rig file does, under the same keys. `read_rig` makes one.

    Attributes
    ----------
    format
        The file format's number, 1.
    workspace
        The box in which poses are sought.
    receiver
        Its `kind`, "ideal" or "bion", and its coils if it has several.
    coil
        The transmitters, each a round coil or a polyline. A receiver of one coil needs 5 to 32.

    Raises
    ------
    ValueError
        There are too few or too many readings, or a coil's name is taken.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> rig.names
    ['c1', 'c2', 'c3', 'c4', 'c5', 'c6', 'c7', 'c8']
    >>> rig.receiver.kind, rig.coil[0].radius_m
    ('bion', 0.055)
    """

    format: Literal[1]
    workspace: Workspace
    receiver: Receiver
    coil: tuple[Coil, ...]

    @model_validator(mode="after")
    def _can_locate(self) -> Self:
        count, readings = len(self.coil), len(self.channels)
        if not self.receiver.coil and not self.fewest_readings <= count <= lib.KIN_MOST_COILS:
            raise ValueError(
                f"a rig needs {lib.KIN_FEWEST_COILS} to {lib.KIN_MOST_COILS} coils, "
                f"and this one has {count}; with fewer, list several as [[receiver.coil]]"
            )
        most = lib.KIN_MOST_READINGS if self.receiver.sees_roll else lib.KIN_MOST_COILS
        if not self.fewest_readings <= readings <= most or count > lib.KIN_MOST_COILS:
            raise ValueError(
                f"this receiver needs {self.fewest_readings} to {most} readings, one for each of "
                f"its coils and each transmitter, and this rig gives {readings}"
            )
        for names in (self.names, self.channels):
            folded = [name.casefold().strip() for name in names]
            for name in folded:
                if folded.count(name) > 1 or name in RESERVED_NAMES:
                    raise ValueError(f"the coil name {name!r} is taken; give that coil another")
        return self

    @property
    def names(self) -> list[str]:
        """The transmitters' names."""
        return [coil.name for coil in self.coil]

    @property
    def channels(self) -> list[str]:
        """The name of each reading: each transmitter's, by each of the receiver's coils in turn."""
        if not self.receiver.coil:
            return self.names
        return [f"{name}_{coil.name}" for name in self.names for coil in self.receiver.coil]

    @property
    def readings_per_coil(self) -> int:
        """How many readings each transmitter gives: one for each of the receiver's coils."""
        return max(len(self.receiver.coil), 1)

    @property
    def fewest_readings(self) -> int:
        """The fewest coil readings that fix a pose: 5, or 6 if the receiver's coils see roll."""
        return int(lib.KIN_FEWEST_COILS) + (1 if self.receiver.sees_roll else 0)
