"""A calibration packed as the tracker reads it; see cext/tracker/track_image.h."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import qmc

from kinest.arrays import Floats, rms
from kinest.errors import InputError
from kinest.filters.health import Arith
from kinest.posture.calibration import Calibration, Implant, Response
from kinest.posture.error_map import lasting_variances, mapped_errors
from kinest.posture.frame_solver import misfit_limits, solve_block
from kinest.posture.model import SensingModel, mounting, pose_array
from kinest.posture.records import channels, quaternion_of, rotation_of
from kinest.posture.rig import Workspace
from kinest.posture.tracking.lattice import Lattice
from kinest.posture.tracking.structs import Structs, convert, zeroed
from kinest.posture.tracking.tables import PackedField, packed_fields
from kinest_cext import dtype_of, lib

# The tracker follows a pose this far beyond the workspace.
MARGIN_M = 0.02
# What a board holds, for a rig of up to this many coils.
MOST_BYTES, BOARD_COILS = 96_000, 8
SEEDS = 256
MIRROR_TRIALS = 16
# A seed stands for its neighbourhood, where the field differs by about this much.
ROUGHNESS = 0.15
DOUBT_NODES = 512
# The filter takes the model's error for noise, and so keeps only about a quarter of its variance.
AVERAGED_AWAY = 0.75
# Relative, in metres or in radians; the lattice counts in a 32,767th of it.
MOST_DOUBT = 0.3
MOST_FRACTION = 7.5
SEVERAL_COILS = (
    "the board and the fixed-point tracker take a receiver of one coil, and this rig's has several"
)

RestingPose = tuple[Floats, Floats]  # an implant's position and quaternion


def _check_response(response: Response) -> None:
    """Fixed point works out the response in fractions, which end at 8; a BION's stay under 2."""
    lobe = 1 + sum((power + 1) * abs(term) for power, term in enumerate(response.mu))
    steepest = np.hypot(lobe, lobe / 2 * (abs(response.a) + abs(response.b)))
    widest_phase_rad = np.pi * abs(response.a) + abs(response.b)
    if max(steepest, widest_phase_rad) > MOST_FRACTION:
        raise InputError(
            "the receiver's response is too far from a cosine for fixed point; "
            "calibrate again, or use --arith float or --smooth"
        )


def _coils(model: SensingModel, fields: Sequence[PackedField]) -> Structs:
    """The coils' records, but for where their tables begin. The float twin needs no `fields`."""
    coils = zeroed("track_coil", model.c.coil_count)
    for i, coil in enumerate(coils):
        for name in ("center_m", "frame", "noise"):
            coil[name] = list(getattr(model.c.coils[i], name))
    for coil, fit, field in zip(coils, model.calibration.coils, fields, strict=False):
        table = field.table
        cells = np.array(table.entries.shape[:2]) - 3
        # The coil's built size and its gain go into the table, to save work in each frame.
        stretch = np.array([fit.scale, 1])
        coil["bend_m"] = table.bend_m * fit.scale
        coil["low"] = table.low / stretch
        coil["cells_per_unit"] = cells / (table.high - table.low) * stretch
        coil["unit"] = field.unit * fit.gain * fit.scale**3
        coil["cells"] = cells
        coil["noise"][1:] = np.hypot(coil["noise"][1:], field.error)
    return coils


def _doubts(model: SensingModel, box: Workspace, table_error: float) -> Lattice:
    """The sigmas of a place_doubt. Values at the nodes serve as the splines' coefficients, which
    smooths them a little and keeps them from going below zero."""
    lattice = Lattice.over(box, DOUBT_NODES)
    space = model.calibration.rig.workspace
    position_m = np.clip(lattice.node_positions_m(), space.min_m, space.max_m)
    sigmas = mapped_errors(model.calibration, position_m)
    lasting = lasting_variances(model.doubted(relative=table_error), position_m)
    sigmas[:, 1:] = np.sqrt(sigmas[:, 1:] ** 2 + AVERAGED_AWAY * np.column_stack(lasting))
    return lattice.with_entries(np.minimum(sigmas, MOST_DOUBT))


def _implant(
    calibration: Calibration, implant: Implant, rest: RestingPose | None, gravity: bool
) -> Structs:
    record = zeroed("track_implant")
    response, noise = implant.response, calibration.noise
    record["gain"] = implant.gain
    record["response"] = [*response.mu, response.a, response.b, response.full_scale_v]
    offset_m, turn = np.array(implant.offset_m), mounting(implant)
    floor = np.array([3 * noise.fixture_m**2, 2 * noise.fixture_rad**2, noise.fixture_rad**2])
    floor[:2] += implant.doubt_m**2, implant.doubt_rad**2
    if rest is not None:
        rotation = rotation_of(np.asarray(rest[1], dtype=float))
        record["rest_m"], record["rest"] = (
            rest[0] + rotation.apply(offset_m),
            quaternion_of(rotation * turn),
        )
        record["has_rest"] = 1
    if gravity and implant.accelerometer is not None:
        record["has_gravity"] = 1
        record["gravity_matrix"] = np.ravel(implant.accelerometer.matrix)
        record["gravity_offset_g"] = implant.accelerometer.offset_g
        record["gravity_variance"] = np.square(implant.accelerometer.noise_g)
    elif not calibration.rig.receiver.sees_roll:
        # As in solve: without roll, only the mounting along the axis can be undone.
        floor[0] += np.sum(offset_m[:2] ** 2)
        floor[1] += np.sum(np.square(implant.tilt_rad))
        offset_m[:2], turn = 0, Rotation.identity()
    record["offset_m"], record["unmount"], record["floor"] = (
        offset_m,
        quaternion_of(turn.inv()),
        floor,
    )
    return record


def _seeds(model: SensingModel) -> tuple[Structs, Structs, float]:
    space = model.calibration.rig.workspace
    position_m = qmc.scale(qmc.Halton(3, scramble=False).random(SEEDS), space.min_m, space.max_m)
    seeds = zeroed("track_seed", SEEDS)
    seeds["position"] = np.round(position_m * 2**lib.TRACK_SEED_BITS)
    gains = np.tile([mount.gain for mount in model.mounts], len(model.transmitters))
    fields_v = np.repeat(model.fields(position_m), len(model.mounts), axis=1)
    fields_v *= gains[:, None] / model.implant.gain
    high_v = np.linalg.norm(fields_v, axis=-1)
    facing, away = (
        model.sweep(np.full(high_v.size, angle), high_v.ravel())[:, 0].reshape(high_v.shape)
        for angle in (0, np.pi)
    )
    along, middle = fields_v * ((facing - away) / 2 / high_v)[..., None], (facing + away) / 2
    size_v = np.linalg.norm(along, axis=-1)
    sigma_v = np.hypot(ROUGHNESS * size_v, model.noise_v)
    strongest_v = float(np.quantile(size_v.max(axis=1), 0.9))
    samples = np.zeros(sigma_v.shape, dtype_of("track_sample"))
    samples["per_volt"] = np.minimum(np.round(2**12 * strongest_v / sigma_v), 2**31 - 1)
    samples["along"] = np.round(2**lib.TRACK_SAMPLE_BITS * along / sigma_v[..., None])
    samples["middle"] = np.round(2**lib.TRACK_SAMPLE_BITS * middle / sigma_v).clip(-(2**13), 2**13)
    return seeds, samples, strongest_v


def _is_mirrored(model: SensingModel) -> bool:
    space, rng = model.calibration.rig.workspace, np.random.default_rng(0)
    position_m = rng.uniform(space.min_m, space.max_m, (MIRROR_TRIALS, 3))
    poses = pose_array(position_m, Rotation.from_quat(rng.normal(size=(MIRROR_TRIALS, 4))))
    readings = channels(model.predict(poses)["value"][:, :-2], None)
    found = solve_block(model, readings, cold=True, seed=0)
    return bool(np.mean(found["verdict"] == lib.KIN_RIVAL) > 0.7)


def tracker_image(
    calibration: Calibration,
    arith: Arith = "fixed",
    *,
    rest: Mapping[int, RestingPose] | None = None,
    gravity: bool = True,
) -> bytes:
    """The image for one arithmetic. `rest` is by implant; roll needs `gravity`."""
    if arith == "fixed" and calibration.rig.receiver.coil:
        raise InputError(f"{SEVERAL_COILS}; track it on the host, in floating point")
    if arith == "fixed":
        for implant in calibration.implants:
            _check_response(implant.response)
    model = SensingModel(calibration)
    implants = np.concatenate(
        [
            _implant(calibration, i, (rest or {}).get(k), gravity)
            for k, i in enumerate(calibration.implants)
        ]
    )
    seeds, samples, strongest_v = _seeds(model)
    offsets = np.array([i.size_offset_v for i in calibration.implants]) / strongest_v
    implants["size_offset"] = np.round(offsets * 2**lib.TRACK_OFFSET_BITS).clip(-32767, 32767)
    head = zeroed("track_image")
    box = calibration.rig.workspace.widened(MARGIN_M)
    count = model.c.coil_count
    lattices = zeroed("track_lattice", 1 + count)
    size = head.nbytes + count * dtype_of("track_coil").itemsize
    size += implants.nbytes + seeds.nbytes + samples.nbytes + lattices.nbytes

    room = MOST_BYTES * max(count / BOARD_COILS, 1) - size - Lattice.bytes_for(DOUBT_NODES)
    fields = packed_fields(model, box, int(room / count)) if arith == "fixed" else []
    coils = _coils(model, fields)
    table_error = rms(np.array([field.error for field in fields] or [0.0]))
    entries = []
    for coil, field in zip(coils, fields, strict=False):
        entries.append(np.round(field.table.entries / field.unit).astype("<i2").tobytes())
        coil["table"], size = size, size + len(entries[-1])
    shapes = [_doubts(model, box, table_error), *(field.lattice for field in fields)]
    for record, lattice in zip(lattices, shapes, strict=False):
        if lattice is not None and lattice.entries.any():
            entries.append(lattice.pack(record))
            record["table"], size = size, size + len(entries[-1])

    head["size"], head["coil_count"], head["lattice_count"] = size, count, len(lattices)
    head["implant_count"], head["seed_count"], head["bion"] = len(implants), SEEDS, model.c.bion
    head["per_volt"], head["low_m"], head["high_m"] = 1 / strongest_v, box.min_m, box.max_m
    # A receiver that sees roll is found by the solver, which weighs mirror images each time.
    head["mirrored"] = not model.c.sees_roll and _is_mirrored(model)
    head["misfit_limit"] = misfit_limits(calibration)[: lib.TRACK_MOST_COILS]
    if arith == "fixed":
        for records in (head, coils, implants, lattices):
            convert(records, lib.kin_to_fixed)
    parts = (head, coils, implants, seeds, samples, lattices)
    return b"".join([part.tobytes() for part in parts] + entries)
