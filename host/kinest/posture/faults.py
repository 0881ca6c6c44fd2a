"""Things that go wrong, for the simulator to put in a recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, cast, get_args

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Flags, Floats
from kinest.errors import InputError
from kinest.posture.drift import Drift
from kinest.posture.model import SensingModel
from kinest.posture.rig import Rig
from kinest.posture.transmitter import Transmitter
from kinest.posture.winding import Winding
from kinest_cext import lib

Kind = Literal[
    "dead", "missing", "clip", "gap", "jitter", "metal", "floor", "impact",
    "gain", "coil_gains", "offset", "size_offset", "gravity_offset", "noise",
]  # fmt: skip
# What each kind's `values` are. "dead" and "missing" name a coil instead, and "gap" has none.
VALUES = {
    "clip": ("volts",),
    "jitter": ("seconds",),
    "metal": ("x_m", "y_m", "z_m", "radius_m"),
    "floor": ("z_m",),
    "impact": ("g",),
    "gain": ("share",),
    "coil_gains": ("share",),
    "offset": ("volts",),
    "size_offset": ("volts",),
    "gravity_offset": ("x_g", "y_g"),
    "noise": ("factor",),
}
METALS = ("metal", "floor")
DRIFTS = ("gain", "coil_gains", "offset", "size_offset", "gravity_offset", "noise")
JOLT_HZ, JOLT_DECAY_S, JOLT_DIRECTION = 30, 0.03, (0.8, 0.6)
# The kinds whose last value may be zero or negative.
SIGNED = ("floor", "gain", "offset", "size_offset", "gravity_offset")


@dataclass(frozen=True)
class Fault:
    """Something that goes wrong in a recording that `simulate` makes.

    A fault lasts from `start_s` up to `end_s`. A drift grows over that time, and then stays.

    Attributes
    ----------
    kind
        A fault: "dead", "missing", "clip", "gap", "jitter", "metal", "floor" or "impact". Or a
        drift: "gain", "coil_gains", "offset", "size_offset", "gravity_offset" or "noise".
    coil
        The reading's name, for "dead" and "missing".
    values
        Volts for "clip", "offset" and "size_offset"; seconds for "jitter"; a ball's x, y, z and
        radius in metres for "metal"; z in metres for "floor"; g for "impact", and an x and a y in g
        for "gravity_offset"; a share for "gain" and "coil_gains"; a factor for "noise".
    start_s
        In seconds, on the path's clock.
    end_s
        Likewise.

    Examples
    --------
    >>> import kinest
    >>> kinest.Fault("dead", coil="c3", start_s=1, end_s=2) == kinest.Fault.parse("dead=c3@1:2")
    True
    """

    kind: Kind
    coil: str = ""
    values: tuple[float, ...] = ()
    start_s: float = -np.inf
    end_s: float = np.inf

    @classmethod
    def parse(cls, text: str) -> "Fault":
        """Read a fault as the command line writes it.

        Parameters
        ----------
        text
            `KIND[=VALUE][@START:END]`, as in `dead=c3@1:2` or `gain=0.05`.

        Returns
        -------
        Fault
            It is not yet checked against a rig.

        Raises
        ------
        InputError
            A value or a time is not a number.

        Examples
        --------
        >>> import kinest
        >>> kinest.Fault.parse("gain=0.05@10:20")
        Fault(kind='gain', coil='', values=(0.05,), start_s=10.0, end_s=20.0)
        """
        what, _, when = text.partition("@")
        kind, _, value = what.partition("=")
        start, _, end = when.partition(":")
        try:
            times = float(start or "-inf"), float(end or "inf")
            values = tuple(map(float, value.split(","))) if kind in VALUES else ()
        except ValueError:
            form = f"{kind}={','.join(VALUES[kind])}" if kind in VALUES else what
            raise InputError(f"the fault {text} should be {form}[@START:END], in numbers") from None
        return cls(cast("Kind", kind), "" if kind in VALUES else value, values, *times)

    def check(self, rig: Rig) -> None:
        """Check that the fault is well formed and suits a rig.

        Parameters
        ----------
        rig
            The rig to be simulated.

        Raises
        ------
        InputError
            The kind or the coil is unknown, the values do not suit the kind, or the fault ends
            before it starts.

        Examples
        --------
        >>> import kinest
        >>> kinest.Fault("dead", coil="c9").check(kinest.read_rig("kinest-demo/rig.toml"))
        Traceback (most recent call last):
        kinest.errors.InputError: the fault dead needs one of the coils c1, c2, ...
        """
        if self.kind not in get_args(Kind):
            raise InputError(f"{self.kind!r} is no fault; they are {', '.join(get_args(Kind))}")
        if self.kind in ("dead", "missing") and self.coil not in rig.channels:
            raise InputError(
                f"the fault {self.kind} needs one of the coils {', '.join(rig.channels)}"
            )
        names = VALUES.get(self.kind, ())
        if (
            len(self.values) != len(names)
            or not np.isfinite(self.values).all()
            or (self.kind not in SIGNED and min(self.values[-1:], default=1) <= 0)
        ):
            wanted = ",".join(names) or "no number"
            if names and self.kind not in SIGNED:
                wanted += ", the last above zero"
            raise InputError(f"the fault {self.kind} takes {wanted}")
        if self.kind in ("gain", "coil_gains") and not abs(self.values[0]) < 1:
            raise InputError(f"the fault {self.kind} takes a share, such as 0.05 for 5%")
        if not self.start_s < self.end_s:
            raise InputError(f"the fault {self.kind} should start before it ends")

    def during(self, time_s: Floats) -> Flags:
        """Whether each time is from `start_s` up to, but not including, `end_s`.

        Parameters
        ----------
        time_s
            In seconds, of shape (n,).

        Returns
        -------
        ndarray
            Booleans of shape (n,).

        Examples
        --------
        >>> import numpy as np
        >>> import kinest
        >>> kinest.Fault.parse("gap@1:2").during(np.array([0, 1, 2])).tolist()
        [False, True, False]
        """
        return (time_s >= self.start_s) & (time_s < self.end_s)

    def grown(self, time_s: Floats) -> Floats:
        """How much of a drift there is at each time.

        Parameters
        ----------
        time_s
            In seconds, of shape (n,).

        Returns
        -------
        ndarray
            From 0 at `start_s` to 1 at `end_s`. A drift with no end is whole from its start.

        Examples
        --------
        >>> import numpy as np
        >>> import kinest
        >>> kinest.Fault.parse("gain=0.05@0:10").grown(np.array([0, 5, 20])).tolist()
        [0.0, 0.5, 1.0]
        """
        if np.isinf(self.end_s):
            return self.during(time_s).astype(float)
        start_s = min(time_s.min(), self.end_s - 1e-9) if np.isinf(self.start_s) else self.start_s
        return np.interp(time_s, (start_s, self.end_s), (0.0, 1.0))

    @property
    def is_fixed_metal(self) -> bool:
        """Whether it is metal that is there throughout, and so during a calibration too."""
        return self.kind in METALS and np.isinf(self.start_s) and np.isinf(self.end_s)


def drift_of(faults: Sequence[Fault], time_s: Floats, count: int, seed: int) -> Drift:
    """The drift that the faults make, for `count` readings of coils."""

    def total(kind: str, width: int = 1) -> Floats:
        parts = [np.outer(f.grown(time_s), f.values) for f in faults if f.kind == kind]
        return np.asarray(np.sum([np.zeros((len(time_s), width)), *parts], axis=0))

    noise = np.ones(len(time_s))
    for fault in (fault for fault in faults if fault.kind == "noise"):
        noise *= fault.values[0] ** fault.grown(time_s)
    return Drift(
        time_s=time_s,
        gain=total("gain")[:, 0],
        offset_v=total("offset")[:, 0],
        size_offset_v=total("size_offset")[:, 0],
        gravity_offset_g=total("gravity_offset", 2),
        noise=noise,
        coil_gain=total("coil_gains") * np.random.default_rng([seed, 1]).normal(size=count),
    )


def stray_fields(model: SensingModel, fault: Fault, position_m: Floats) -> Floats:
    """What a piece of metal adds to each coil's field, in volts."""
    if fault.kind == "metal":
        return _eddy_fields(model, fault.values, position_m)
    floor_m = fault.values[0]
    lowest_m = min(position_m[:, 2].min(), *(source.c.center_m[2] for source in model.transmitters))
    if not floor_m < lowest_m:
        raise InputError("the floor should lie below the coils and the path")
    # The method of images: with each coil's mirror image added, no field crosses the plane.
    flip = np.array([1, 1, -1])
    return np.asarray(flip * model.fields(flip * position_m + (0, 0, 2 * floor_m)))


def _eddy_fields(model: SensingModel, ball: tuple[float, ...], position_m: Floats) -> Floats:
    """What a metal ball adds to each coil's field, in volts.

    At these frequencies it shuts the field out, which is a dipole of -radius^3 / 2 times the field.
    """
    center_m, radius_m = np.array(ball[:3]), ball[3]
    if (np.linalg.norm(position_m - center_m, axis=1) < radius_m).any():
        raise InputError("the path runs through the metal; move it or make it smaller")
    dipole, fields = Transmitter(Winding(lib.KIN_DIPOLE, ((1.0,),))), []
    for moment in -(radius_m**3) / 2 * model.fields(center_m[None])[0]:
        frame = Rotation.align_vectors([moment], [[0, 0, 1]])[0]
        local = dipole.field(frame.inv().apply(position_m - center_m))
        fields.append(np.linalg.norm(moment) * frame.apply(local))
    return np.stack(fields, axis=1)


def jolt_g(fault: Fault, time_s: Floats) -> Floats:
    """What an impact adds to the accelerometer's x and y: a ringing that dies away."""
    since_s = time_s - max(fault.start_s, time_s[0])
    ringing = np.exp(-np.abs(since_s) / JOLT_DECAY_S) * np.cos(2 * np.pi * JOLT_HZ * since_s)
    return np.outer(np.where(fault.during(time_s), fault.values[0] * ringing, 0), JOLT_DIRECTION)
