"""An implant's readings at given poses, against every parameter and every source of noise."""

from dataclasses import dataclass

import numpy as np

from kinest.arrays import Floats
from kinest.posture.fit.parameters import SHARED, Parameters
from kinest.posture.layout import (
    COILS,
    GRAVITY,
    GRAVITY_AXES,
    MOVE_TERMS,
    TILT_TERMS,
    TURN_TERMS,
    PoseArray,
    attitudes,
)
from kinest.posture.metal import source_fields
from kinest.posture.model import SensingModel, mounting, sensitivities
from kinest.posture.rig import Rig
from kinest.posture.transmitter import axial_plane

# The columns of a row from `sensitivities`: the reading, and its slopes against...
VALUE = 0
TURN = slice(1, 4)  # a turn of the coil
SCALE = [4]  # its size
GAIN = [5]  # the logarithm of its field's amplitude
DIRECTION = [6]  # its field's direction
RESPONSE = [7, 10, 11]  # the BION's mu, a and b
MU_POLYNOMIAL = [8, 9]  # mu's higher terms
METAL = slice(12, 15)  # a field that is added to the coil's
MOVE = slice(15, 18)  # a move of the coil


@dataclass(frozen=True, eq=False)
class Terms:
    """Each array is per pose and channel."""

    value: Floats
    slope: Floats  # against the receiver's pose
    per_radian: Floats  # the size of the slope against the field's direction
    jacobian: Floats

    def noise_effects(self, averaging: Floats | float = 1.0) -> Floats:
        """What a unit of each of `reading_noises` does. `averaging` scales each pose's noise."""
        floors = np.ones_like(self.value) * np.reshape(averaging, (-1, 1))
        parts = [
            diagonal(floors),
            diagonal(self.value)[..., COILS],
            diagonal(self.per_radian)[..., COILS],
        ]
        return np.concatenate(parts, axis=-1)


def reading_noises(rig: Rig) -> list[str]:
    """The name of each source of noise that every reading of a pose has."""
    count = len(rig.channels)
    floors = [f"floor_v:{channel // rig.readings_per_coil}" for channel in range(count)]
    return [
        *floors,
        "gravity_g:0",
        "gravity_g:1",
        *["amplitude"] * count,
        *["direction_rad"] * count,
    ]


def typical_reading_noise(rig: Rig, coils_v: Floats) -> dict[str, float]:
    floor_v = 0.01 * float(np.nanmedian(np.abs(coils_v)))
    typical = {f"floor_v:{i}": floor_v for i in range(len(rig.coil))}
    typical |= {"gravity_g:0": 0.01, "gravity_g:1": 0.01}
    return typical | {"amplitude": 0.003, "direction_rad": 0.003}


def diagonal(values: Floats) -> Floats:
    return values[:, :, None] * np.eye(values.shape[1])


def fill_warps(
    jacobian: Floats, parameters: Parameters, coil: int, points: Floats, rows: Floats
) -> None:
    planes_m = axial_plane(points)
    for owner in {coil, SHARED} & parameters.bases.keys():
        basis = parameters.bases[owner].at(planes_m)
        for group, column in zip(parameters.warp_groups(owner), (DIRECTION, GAIN), strict=True):
            parameters.fill(jacobian, group, owner, rows[:, column] * basis)


def fill_response(jacobian: Floats, parameters: Parameters, k: int, rows: Floats) -> None:
    parameters.fill(jacobian, "response", k, rows[:, RESPONSE])
    parameters.fill(jacobian, "mu_polynomial", k, rows[:, MU_POLYNOMIAL])


def _fill_transmitter(
    jacobian: Floats,
    model: SensingModel,
    parameters: Parameters,
    k: int,
    channel: int,
    receivers: PoseArray,
) -> None:
    """One channel's slopes against its transmitter, the metal, the gains and the response."""
    i, j = divmod(channel, len(model.mounts))  # the transmitter, and the receiver's coil
    coil = model.c.coils + channel
    points, rows = sensitivities(model.c, coil, receivers)

    per_gain = rows[:, GAIN]
    if coil.metal.sources:
        per_source = (source_fields(coil.metal, points) @ rows[:, METAL, None])[..., 0]
        strengths = np.array(list(coil.metal.strengths[0 : coil.metal.sources]))
        per_gain = per_gain + per_source @ strengths[:, None]
        if (basis := parameters.metal) is not None:
            per_mode = per_source @ basis.transform
            parameters.fill(jacobian, "metal", i, basis.fields[i] / coil.scale**2 * per_mode)
    for name, owner in (("gain", i), ("gain", (k, j)), ("implant_gain", k)):
        parameters.fill(jacobian, name, owner, per_gain)

    per_shift = rows[:, MOVE] @ np.reshape(list(coil.frame), (3, 3)) / coil.scale
    parameters.fill(jacobian, "coil_shift_m", i, per_shift)
    parameters.fill(jacobian, "common_shift_m", SHARED, per_shift)
    parameters.fill(jacobian, "coil_turn_rad", i, rows[:, TURN])
    parameters.fill(jacobian, "coil_scale", i, rows[:, SCALE])
    fill_warps(jacobian, parameters, i, points, rows)
    fill_response(jacobian, parameters, k, rows)


def reading_terms(
    model: SensingModel, parameters: Parameters, k: int, receivers: PoseArray
) -> Terms:
    """Of implant k, whose model this is. Its pose stays still as its mounting changes."""
    predicted = model.predict(receivers)
    value, slope = predicted["value"], predicted["slope"]
    attitude = attitudes(receivers)
    along_receiver = slope[..., MOVE_TERMS] @ attitude
    jacobian, per_radian = np.zeros((*value.shape, len(parameters))), np.zeros_like(value)

    for channel in range(model.c.coil_count):
        _fill_transmitter(jacobian[:, channel], model, parameters, k, channel, receivers)
        j = channel % len(model.mounts)
        mount, per_shift = model.mounts[j], along_receiver[:, channel]
        # A turn of the whole receiver both turns this coil and swings it about the centre.
        swing = np.cross(mount.offset_m, per_shift)
        per_tilt = ((slope[:, channel, TURN_TERMS] - swing) @ mount.rotation.as_matrix())[:, :2]
        per_radian[:, channel] = np.linalg.norm(per_tilt, axis=1)
        parameters.fill(jacobian[:, channel], "receiver_shift_m", (k, j), per_shift)
        parameters.fill(jacobian[:, channel], "receiver_tilt_rad", (k, j), per_tilt)

    per_size_offset = parameters.usual_v * np.sign(value[:, COILS, None])
    parameters.fill(jacobian[:, COILS], "size_offset", k, per_size_offset)
    along_implant = along_receiver @ mounting(model.implant).as_matrix().T
    parameters.fill(jacobian, "mounting_offset_m", k, along_implant)
    parameters.fill(jacobian, "mounting_tilt_rad", k, slope[..., TILT_TERMS])
    up = np.column_stack([attitude[:, 2], np.ones(len(attitude))])
    for axis in range(GRAVITY_AXES):
        parameters.fill(jacobian[:, GRAVITY][:, axis], "accelerometer", (k, axis), up)
    return Terms(value, slope, per_radian, jacobian)
