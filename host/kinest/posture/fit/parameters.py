"""What a calibration fits, as one vector of corrections with a Gaussian prior about zero."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from kinest.arrays import Floats
from kinest.posture.calibration import (
    Accelerometer,
    Calibration,
    CoilFit,
    Implant,
    ModelNoise,
    ReceiverCoilFit,
    Warp,
)
from kinest.posture.fit.basis import Basis
from kinest.posture.fit.metal_basis import MetalBasis
from kinest.posture.model import SensingModel, workspace_grid
from kinest.schema import Record

# Where cross-validation starts: the tolerances of a carefully built rig.
TUNED_PRIORS = {
    "coil_shift_m": 1e-3,
    "coil_turn_rad": 0.01,
    "coil_scale": 0.01,
    "common_shift_m": 2e-3,
    "mounting_offset_m": 1e-3,
    "mounting_tilt_rad": 0.02,
    "receiver_shift_m": 2e-3,
    "receiver_tilt_rad": 0.02,
    "own_direction_rad": 0.005,
    "own_amplitude": 0.005,
    "shared_direction_rad": 0.01,
    "shared_amplitude": 0.01,
    "metal_broad": 0.02,
    "metal_medium": 0.005,
    "metal_fine": 0.001,
    "mu_polynomial": 0.1,
    "size_offset": 0.005,  # as a share of the usual reading
}
FIXED_PRIORS = {
    # Wide enough that the data alone decide, wherever they can.
    "gain": 1.0,
    "implant_gain": 1.0,
    "response": 0.5,
    "accelerometer": 0.2,
    # Free movement cannot show these, so they stay as a well-made implant has them.
    "accelerometer_skew": 0.015,
    "unseen_offset_m": 5e-4,
    "unseen_tilt_rad": 0.01,
}
PRIORS = TUNED_PRIORS | FIXED_PRIORS
SHARED = -1  # stands for all coils

Fitted = TypeVar("Fitted", bound=Record)


def _changed(record: Fitted, **changes: Any) -> Fitted:
    plain = {
        n: v.tolist() if isinstance(v, np.ndarray | np.floating) else v for n, v in changes.items()
    }
    return type(record)(**{**dict(record), **plain})


class Parameters:
    """Names the parts of the vector, and applies a vector to the calibration that it corrects."""

    def __init__(self, start: Calibration) -> None:
        self.start, self.rig = start, start.rig
        self.bases: Mapping[int, Basis] = {}
        self.metal: MetalBasis | None = None
        self.groups: list[str] = []  # each element's, which names its prior
        self._slices: dict[tuple[str, object], slice] = {}

    @cached_property
    def usual_v(self) -> float:
        """The size of a usual reading."""
        fields_v = SensingModel(self.start).fields(workspace_grid(self.rig.workspace, 3))
        return float(np.median(np.abs(fields_v)))

    def add(self, name: str, owner: object, size: int, group: str | None = None) -> None:
        """Appends a part. `owner` says whose it is, and `group`, by default its name, its prior."""
        self._slices[name, owner] = slice(len(self.groups), len(self.groups) + size)
        self.groups += [group or name] * size

    def add_coils(self, *, anchored: bool) -> None:
        """Known poses anchor the frame. Without them, the drawing is the frame."""
        for i in range(len(self.rig.coil)):
            self.add("gain", i, 1)
            self.add("coil_shift_m", i, 3)
            self.add("coil_turn_rad", i, 3)
            # Even for a dipole. Against the gain, size sets how strong this coil's metal is, and
            # with one strength for all coils a fit to free movement bends space instead.
            self.add("coil_scale", i, 1)
        if anchored:
            self.add("common_shift_m", SHARED, 3)

    def add_implant(self, k: int, *, has_gain: bool, anchored: bool) -> None:
        """Everything but its mounting. It is `anchored` if it was read at known poses."""
        receiver = self.rig.receiver
        if has_gain:
            self.add("implant_gain", k, 1)
        self.add("size_offset", k, 1)
        for j in range(len(receiver.coil)):
            if j > 0:
                self.add("gain", (k, j), 1)
            if receiver.sees_roll:
                self.add("receiver_shift_m", (k, j), 3)
                self.add("receiver_tilt_rad", (k, j), 2)
            elif j > 0:  # parallel coils stay on the receiver's axis, and turn with it
                self.add("receiver_shift_m", (k, j), 1)
        if self.start.implants[k].accelerometer is not None:
            for axis in (0, 1):
                self.add("accelerometer", (k, axis), 4)  # a row of its matrix, and its offset
                if not anchored and not receiver.sees_roll:  # then its axes define the roll
                    other_axis = self["accelerometer", (k, axis)].start + (1 - axis)
                    self.groups[other_axis] = "accelerometer_skew"
        if receiver.kind == "bion":
            self.add("response", k, 3)  # mu's constant, a, b
            self.add("mu_polynomial", k, 2)

    def add_mounting(self, k: int, *, anchored: bool) -> None:
        """Of the receiver in the implant. Several coils that see roll each have their own."""
        if self.rig.receiver.sees_roll:
            return
        self.add("mounting_tilt_rad", k, 2, None if anchored else "unseen_tilt_rad")
        # Without roll, an offset across the receiver's axis could never be undone.
        size = 1 if self.start.implants[k].accelerometer is None else 3
        self.add("mounting_offset_m", k, size, None if anchored else "unseen_offset_m")

    def extended(
        self, bases: Mapping[int, Basis] | None = None, metal: MetalBasis | None = None
    ) -> "Parameters":
        """These, and after them the coefficients of the warps or of the metal."""
        more = Parameters(self.start)
        more.groups, more._slices = list(self.groups), dict(self._slices)
        more.bases, more.metal = {**self.bases, **(bases or {})}, metal or self.metal
        for owner, basis in (bases or {}).items():
            for group in self.warp_groups(owner):
                more.add(group, owner, basis.size)
        if metal is None:
            return more
        for i in range(len(self.rig.coil)):
            start = len(more)
            for group, band in metal.bands.items():
                more.add(group, i, band.stop - band.start)
            more._slices["metal", i] = slice(start, len(more))
        return more

    def __len__(self) -> int:
        return len(self.groups)

    def __contains__(self, key: tuple[str, object]) -> bool:
        return key in self._slices

    def __getitem__(self, key: tuple[str, object]) -> slice:
        return self._slices[key]

    def fill(self, jacobian: Floats, name: str, owner: object, slopes: Floats) -> None:
        """Sets a part's columns, if it is fitted. A shorter part takes the last of the slopes."""
        part = self._slices.get((name, owner))
        if part is not None and part.stop > part.start:
            jacobian[..., part] = slopes[..., part.start - part.stop :]

    def _part(self, values: Floats, name: str, owner: object, size: int) -> Floats:
        """A part's values, with zeros in place of any that are not fitted."""
        fitted = values[self._slices.get((name, owner), slice(0))]
        return np.concatenate([np.zeros(size - len(fitted)), fitted])

    def _factor(self, values: Floats, name: str, owner: object) -> float:
        return float(np.exp(self._part(values, name, owner, 1)[0]))

    @staticmethod
    def warp_groups(owner: int) -> tuple[str, str]:
        kind = "shared" if owner == SHARED else "own"
        return f"{kind}_direction_rad", f"{kind}_amplitude"

    def _warp(self, values: Floats, owner: int, otherwise: Warp | None) -> Warp | None:
        if owner not in self.bases:
            return otherwise
        return self.bases[owner].warp(*(values[self[g, owner]] for g in self.warp_groups(owner)))

    def _accelerometer(
        self, k: int, values: Floats, noise: Mapping[str, float]
    ) -> Accelerometer | None:
        start = self.start.implants[k].accelerometer
        if start is None or ("accelerometer", (k, 0)) not in self:
            return start
        rows = np.array([values[self["accelerometer", (k, axis)]] for axis in (0, 1)])
        return _changed(
            start,
            matrix=start.matrix + rows[:, :3],
            offset_g=start.offset_g + rows[:, 3],
            noise_g=(noise["gravity_g:0"], noise["gravity_g:1"]),
        )

    def _receiver_coil(self, values: Floats, k: int, j: int) -> ReceiverCoilFit:
        start = self.start.implants[k].coils[j]
        return _changed(
            start,
            gain=start.gain * self._factor(values, "gain", (k, j)),
            shift_m=start.shift_m + self._part(values, "receiver_shift_m", (k, j), 3),
            tilt_rad=start.tilt_rad + self._part(values, "receiver_tilt_rad", (k, j), 2),
        )

    def _implant(self, k: int, values: Floats, noise: Mapping[str, float]) -> Implant:
        start = self.start.implants[k]
        mu, a, b = self._part(values, "response", k, 3)
        response = _changed(
            start.response,
            mu=start.response.mu + np.r_[mu, self._part(values, "mu_polynomial", k, 2)],
            a=start.response.a + a,
            b=start.response.b + b,
        )
        return _changed(
            start,
            gain=start.gain * self._factor(values, "implant_gain", k),
            offset_m=start.offset_m + self._part(values, "mounting_offset_m", k, 3),
            tilt_rad=start.tilt_rad + self._part(values, "mounting_tilt_rad", k, 2),
            size_offset_v=start.size_offset_v
            + self.usual_v * self._part(values, "size_offset", k, 1)[0],
            response=response,
            accelerometer=self._accelerometer(k, values, noise),
            coils=tuple(self._receiver_coil(values, k, j) for j in range(len(start.coils))),
        )

    def _coil(self, i: int, values: Floats, noise: Mapping[str, float]) -> CoilFit:
        start = self.start.coils[i]
        shift_m = self._part(values, "coil_shift_m", i, 3)
        return _changed(
            start,
            gain=start.gain * self._factor(values, "gain", i),
            noise_v=np.hypot(noise[f"floor_v:{i}"], noise.get("slow_v", 0.0)),
            shift_m=start.shift_m + shift_m + self._part(values, "common_shift_m", SHARED, 3),
            turn_rad=start.turn_rad + self._part(values, "coil_turn_rad", i, 3),
            scale=start.scale * self._factor(values, "coil_scale", i),
            warp=self._warp(values, i, start.warp),
        )

    def calibration(self, values: Floats, noise: Mapping[str, float]) -> Calibration:
        start, coils = self.start, range(len(self.rig.coil))
        metal = start.metal
        if self.metal is not None:
            metal = self.metal.metal(np.array([values[self["metal", i]] for i in coils]))
        return _changed(
            start,
            coils=tuple(self._coil(i, values, noise) for i in coils),
            shared_warp=self._warp(values, SHARED, start.shared_warp),
            metal=metal,
            implants=tuple(self._implant(k, values, noise) for k in range(len(start.implants))),
            noise=ModelNoise(**{name: noise.get(name, 0.0) for name in ModelNoise.model_fields}),
        )


def rig_parameters(start: Calibration, anchored: Collection[int]) -> Parameters:
    """Those of a whole rig, but for its warps and metal. The `anchored` implants were read at
    known poses."""
    parameters = Parameters(start)
    parameters.add_coils(anchored=bool(anchored))
    for k in range(len(start.implants)):
        # The first one's gain is in the coils' gains.
        parameters.add_implant(k, has_gain=k > 0, anchored=k in anchored)
        parameters.add_mounting(k, anchored=k in anchored)
    return parameters
