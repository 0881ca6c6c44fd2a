"""Simulated rigs, movements and readings."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation, RotationSpline, Slerp
from scipy.stats import qmc

from kinest.arrays import Flags, Floats
from kinest.errors import InputError
from kinest.posture.calibration import (
    FORMAT,
    Accelerometer,
    Calibration,
    CoilFit,
    Implant,
    ReceiverCoilFit,
    Response,
)
from kinest.posture.faults import METALS, Fault, drift_of, jolt_g, stray_fields
from kinest.posture.fit.basis import thin_plate_basis
from kinest.posture.layout import COILS, GRAVITY, GRAVITY_AXES, PoseArray, attitudes
from kinest.posture.model import SensingModel, felt_g, receiver_poses, workspace_grid
from kinest.posture.records import (
    KnownPoses,
    Poses,
    Recording,
    channels,
    groups,
    quaternion_of,
    rotation_of,
)
from kinest.posture.rig import Receiver, Rig, RoundCoil, Workspace
from kinest.posture.transmitter import Transmitter, axial_plane
from kinest.posture.winding import in_coil_frames, winding

# Tan and Loeb's Table I: x, y, z in cm and alpha, beta, gamma in degrees. The paper gives no
# order for the angles; they are taken as yaw, pitch and roll.
TABLE_I = np.array(
    [
        [19.48, 13.07, 14.2, 0, 30, 30],
        [17, 13.62, 13.9, 20, 30, 10],
        [16.02, 14.69, 14.5, 20, 30, 5],
        [14.48, 16.25, 15, 30, 45, 0],
        [13.5, 18.43, 14, 45, 45, 0],
        [10.83, 20.65, 21.49, 60, 60, 0],
    ]
)
NOISE_V, NOISE_G = 5e-4, 0.005
# A waving hand takes this long from one place to the next.
WAVE_S = 1.2
# The paper's receiver: -374 mV at the high end and +212 mV at the low end.
HIGH_END_V, LOW_END_V = 0.374, 0.212

# A piece of metal, and the rows for which it is there.
Metal = tuple[Fault, Flags]


def example_rig() -> Rig:
    """Eight of the paper's coils, leaning in turn towards each point of the compass."""
    coils = []
    for i in range(8):
        heading, lean = np.radians(135 * i), np.radians(25 + 25 * (i % 2))
        axis = np.array(
            [*np.sin(lean) * np.array([np.cos(heading), np.sin(heading)]), np.cos(lean)]
        )
        coils.append(
            RoundCoil(
                name=f"c{i + 1}",
                center_m=(round(0.085 + 0.13 * (i % 2), 3), round(0.125 * (i // 2) - 0.02, 3), 0),
                axis=axis.round(6).tolist(),
                radius_m=0.055,
                turns=18,
                layers=2,
                pitch_m=0.002,
            )
        )
    workspace = Workspace(min_m=(0.05, 0.02, 0.1), max_m=(0.25, 0.32, 0.28))
    return Rig(format=1, workspace=workspace, receiver=Receiver(kind="bion"), coil=tuple(coils))


def nominal(rig: Rig) -> Calibration:
    """The rig exactly as drawn, with the paper's receiver if it has a BION.

    The gain gives the paper's 374 mV from the strongest coil in the middle of the workspace.
    """
    middle_m = np.mean([rig.workspace.min_m, rig.workspace.max_m], axis=0, keepdims=True)
    fields = [
        Transmitter(winding(coil)).field(point_m)[0]
        for coil, point_m in zip(rig.coil, in_coil_frames(rig, middle_m), strict=True)
    ]
    gain = HIGH_END_V / float(np.linalg.norm(fields, axis=1).max())
    bion = Response(mu=(LOW_END_V / HIGH_END_V, 0, 0))
    implant = Implant(
        response=bion if rig.receiver.kind == "bion" else Response(),
        accelerometer=Accelerometer(noise_g=(NOISE_G, NOISE_G)),
    )
    coils = (CoilFit(gain=gain, noise_v=NOISE_V),) * len(rig.coil)
    return Calibration(format=FORMAT, rig=rig, coils=coils, implants=(implant,))


def imperfect(rig: Rig, rng: np.random.Generator, noise_v: float | None = None) -> Calibration:
    """The rig as a workshop might build it: a millimetre, a degree and a few percent off."""
    drawn = as_built(rig, noise_v)
    coils = tuple(
        CoilFit(
            gain=fit.gain * rng.normal(1, 0.05),
            noise_v=fit.noise_v,
            shift_m=rng.normal(0, 1e-3, 3).tolist(),
            turn_rad=rng.normal(0, 0.015, 3).tolist(),
            scale=rng.normal(1, 0.01),
        )
        for fit in drawn.coils
    )

    points_m = np.vstack(in_coil_frames(rig, workspace_grid(rig.workspace, 6)))
    basis = thin_plate_basis(axial_plane(points_m), 16)
    bion = Response(mu=(0.59, -0.12, 0.02), b=-0.1, full_scale_v=2.0)
    implant = Implant(
        offset_m=rng.normal(0, 5e-4, 3).tolist(),
        tilt_rad=rng.normal(0, 0.015, 2).tolist(),
        response=bion if rig.receiver.kind == "bion" else Response(),
        accelerometer=Accelerometer(
            matrix=(np.eye(2, 3) + rng.normal(0, 0.01, (2, 3))).tolist(),
            offset_g=rng.normal(0, 0.02, 2).tolist(),
            noise_g=(NOISE_G, NOISE_G),
        ),
    )
    if rig.receiver.sees_roll:
        receiver_coils = [
            ReceiverCoilFit(
                gain=rng.normal(1, 0.05),
                shift_m=rng.normal(0, 5e-4, 3).tolist(),
                tilt_rad=rng.normal(0, 0.015, 2).tolist(),
            )
            for _ in rig.receiver.coil
        ]
        changes = {
            "coils": tuple(receiver_coils),
            "offset_m": (0.0, 0.0, 0.0),
            "tilt_rad": (0.0, 0.0),
        }
        implant = implant.model_copy(update=changes)

    warp = None if basis is None else basis.warp(*rng.normal(0, 0.015, (2, basis.size)))
    return Calibration(format=FORMAT, rig=rig, coils=coils, shared_warp=warp, implants=(implant,))


def as_built(source: Rig | Calibration, noise_v: float | None = None) -> Calibration:
    """A calibration as it is, or a rig as drawn, with this noise on every coil if it is given."""
    if noise_v is not None and not 0 < noise_v < 1e3:
        raise InputError(f"the noise should be above zero, in volts, not {noise_v:g}")
    built = nominal(source) if isinstance(source, Rig) else source
    if noise_v is None:
        return built
    coils = tuple(fit.model_copy(update={"noise_v": noise_v}) for fit in built.coils)
    return built.model_copy(update={"coils": coils})


def _beside_metal(model: SensingModel, receivers: PoseArray, metal: Sequence[Metal]) -> Floats:
    """The coils' readings in their own fields and the metal's together."""
    attitude, columns = attitudes(receivers), []
    for mount in model.mounts:
        position_m = receivers["position_m"] + attitude @ mount.offset_m
        fields_v = model.fields(position_m)
        for fault, rows in metal:
            if rows.any():
                fields_v[rows] += stray_fields(model, fault, position_m[rows])
        fields_v *= mount.gain
        high_v = np.linalg.norm(fields_v, axis=-1)
        axis = attitude @ mount.rotation.apply([0, 0, 1])
        cosine = np.einsum("nci,ni->nc", fields_v, axis) / high_v
        swept = model.sweep(np.arccos(cosine.clip(-1, 1)).ravel(), high_v.ravel())
        columns.append(swept[:, 0].reshape(high_v.shape))
    return np.stack(columns, axis=-1).reshape(len(receivers), -1)


def readings_at(
    model: SensingModel,
    position_m: Floats,
    rotation: Rotation,
    rng: np.random.Generator,
    acceleration_m_s2: Floats | None = None,
    metal: Sequence[Metal] = (),
    noise: Floats | float = 1.0,
) -> tuple[Floats, Floats | None]:
    """Noisy readings. `noise` multiplies the coils' noise, for each pose or for all."""
    receivers = receiver_poses(model.implant, position_m, rotation)
    values = model.predict(receivers)["value"]
    if metal:
        values[:, COILS] = _beside_metal(model, receivers, metal)
    values[:, COILS] += model.implant.size_offset_v * np.sign(values[:, COILS])
    coils_v = rng.normal(values[:, COILS], np.reshape(noise, (-1, 1)) * model.noise_v)
    sensor = model.implant.accelerometer
    if sensor is None:
        return coils_v, None
    gravity_g = rng.normal(values[:, GRAVITY], sensor.noise_g)
    if acceleration_m_s2 is not None:
        gravity_g += felt_g(model, receivers, acceleration_m_s2)
    return coils_v, gravity_g


def fixture_poses(
    built: Calibration, count: int, rng: np.random.Generator, faults: Sequence[Fault] = ()
) -> KnownPoses:
    """Random poses, shared among the implants, on a fixture good to 0.1 mm and 0.1 degree.

    Of the faults, only metal that is there throughout is there for the fixture too.
    """
    fixed = [fault for fault in faults if fault.is_fixed_metal]
    space = built.rig.workspace
    position_m = rng.uniform(space.min_m, space.max_m, (count, 3))
    rotation = Rotation.from_quat(rng.normal(size=(count, 4)))
    really_m = rng.normal(position_m, 1e-4)
    really = rotation * Rotation.from_rotvec(rng.normal(0, np.radians(0.1), (count, 3)))
    shares = np.array_split(np.arange(count), len(built.implants))
    parts = []
    for k, rows in enumerate(shares):
        metal = [(fault, np.ones(len(rows), dtype=bool)) for fault in fixed]
        model = SensingModel(built, k)
        parts.append(readings_at(model, really_m[rows], really[rows], rng, metal=metal))
    coils_v, gravity_g = (None if p[0] is None else np.vstack(p) for p in zip(*parts, strict=True))
    names = np.repeat(np.array([i.name for i in built.implants], object), list(map(len, shares)))
    assert coils_v is not None
    return KnownPoses(
        position_m, quaternion_of(rotation), coils_v, gravity_g, implant=names if names[0] else None
    )


def table_i_poses() -> tuple[Floats, Rotation]:
    position_cm, angles_deg = np.hsplit(TABLE_I, 2)
    return position_cm / 100, Rotation.from_euler("ZYX", angles_deg, degrees=True)


def table_i_reach(duration_s: float = 4.0, rate_hz: float = 100.0) -> Poses:
    """A smooth reach through Table I, from rest to rest."""
    time_s = np.arange(round(duration_s * rate_hz) + 1) / rate_hz
    t = time_s / time_s[-1]
    along = (len(TABLE_I) - 1) * t**3 * (10 - 15 * t + 6 * t**2)  # the minimum-jerk profile
    stations, (position_m, rotation) = np.arange(len(TABLE_I)), table_i_poses()
    path_m = CubicSpline(stations, position_m, bc_type="natural")(along)
    return Poses(time_s, path_m, quaternion_of(RotationSpline(stations, rotation)(along)))


def waving(space: Workspace, duration_s: float = 60.0, seed: int = 0) -> Poses:
    """A hand that wanders through the whole box and turns every way, at 100 frames a second."""
    rng = np.random.default_rng(seed)
    time_s = np.arange(round(100 * duration_s) + 1) / 100
    stations_s = WAVE_S * np.arange(-1, duration_s // WAVE_S + 3)
    shares = qmc.Halton(3, seed=rng).random(len(stations_s))
    # A spline overshoots its stations, so it is folded back into the box, smoothly.
    angle = CubicSpline(stations_s, np.arccos(1 - 2 * shares))(time_s)
    position_m = space.min_m + np.subtract(space.max_m, space.min_m) * (1 - np.cos(angle)) / 2
    turns = Rotation.from_quat(rng.normal(size=(len(stations_s), 4)))
    return Poses(time_s, position_m, quaternion_of(RotationSpline(stations_s, turns)(time_s)))


def whole(path: Poses) -> Poses:
    """The path itself. Raises InputError if any of its poses is missing."""
    if not len(path.time_s) or np.isnan(np.hstack([path.position_m, path.quaternion])).any():
        raise InputError("every row needs a whole pose")
    return path


def _follow(
    model: SensingModel,
    path: Poses,
    time_s: Floats,
    faults: Sequence[Fault],
    noise: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """One implant's position, quaternion and channels at these times along its path."""
    if len(path.time_s) < 2 or not (np.diff(path.time_s) > 0).all():
        raise InputError("a path needs at least two poses of each implant, at rising times")
    curve = CubicSpline(path.time_s, path.position_m)
    position_m, rotation = curve(time_s), Slerp(path.time_s, rotation_of(path.quaternion))(time_s)
    metal = [(fault, fault.during(time_s)) for fault in faults if fault.kind in METALS]
    readings = readings_at(model, position_m, rotation, rng, curve(time_s, 2), metal, noise)
    return position_m, quaternion_of(rotation), channels(*readings)


def _jittered(time_s: Floats, fault: Fault, rng: np.random.Generator) -> Floats:
    """The implants of one frame stay together, and the frames stay in order."""
    times, frame = np.unique(time_s, return_inverse=True)
    moved = times + rng.uniform(-1, 1, len(times)) * fault.values[0] * fault.during(times)
    return np.sort(moved).round(6)[frame]


def _spoil(
    readings: Floats, time_s: Floats, fault: Fault, built: Calibration, rng: np.random.Generator
) -> None:
    """Puts a fault of the electronics or the accelerometer into the channels, in place."""
    now = fault.during(time_s)
    if fault.kind in ("dead", "missing"):
        channel = built.rig.channels.index(fault.coil)
        noise_v = built.coils[channel // built.rig.readings_per_coil].noise_v
        only_noise = rng.normal(0, noise_v, now.sum())
        readings[now, channel] = only_noise if fault.kind == "dead" else np.nan
    elif fault.kind == "clip":
        (limit_v,) = fault.values
        readings[now, COILS] = readings[now, COILS].clip(-limit_v, limit_v)
    elif fault.kind == "impact":
        readings[:, GRAVITY] += jolt_g(fault, time_s)


def simulate(
    source: Rig | Calibration, path: Poses, faults: Sequence[Fault] = (), *, seed: int = 0
) -> tuple[Recording, Poses]:
    """Simulate what the implants would read along a path.

    Parameters
    ----------
    source
        A calibration, or a rig. A rig is taken exactly as drawn, with 0.5 mV and 0.005 g of noise,
        and a gain that gives 374 mV from the strongest coil in the middle of the workspace.
    path
        At least two poses of each implant, at rising times; each row gives a frame. The
        accelerometer feels the path's acceleration, so the path should be smooth.
    faults
        What goes wrong, and when.
    seed
        Of the noise.

    Returns
    -------
    recording
        Recording: The noisy readings.
    truth
        Poses: The true poses at the recording's times, which faults may have moved or dropped.

    Raises
    ------
    InputError
        The path has a missing pose or times out of order, or a fault does not suit the rig.

    Examples
    --------
    >>> import kinest
    >>> rig = kinest.read_rig("kinest-demo/rig.toml")
    >>> path = kinest.read_poses("kinest-demo/reach_truth.csv")
    >>> recording, truth = kinest.simulate(rig, path, [kinest.Fault.parse("gap@1:2")])
    >>> len(path.time_s), recording.coils_v.shape
    (401, (301, 8))
    """
    built, rng, time_s = as_built(source), np.random.default_rng(seed), whole(path).time_s.copy()
    for fault in faults:
        fault.check(built.rig)
        if fault.kind == "jitter":
            time_s = _jittered(time_s, fault, rng)

    count, coils = len(time_s), len(built.rig.channels)
    drift = drift_of(faults, time_s, coils, seed)
    position_m, quaternion = np.full((count, 3), np.nan), np.full((count, 4), np.nan)
    readings: Floats = np.full((count, coils + GRAVITY_AXES), np.nan)
    for label, rows in groups(path.implant, count).items():
        its_path = Poses(path.time_s[rows], path.position_m[rows], path.quaternion[rows])
        time_s[rows] = time_s[rows].clip(its_path.time_s.min(), its_path.time_s.max())
        model = SensingModel(built, built.implant_index(label))
        position_m[rows], quaternion[rows], readings[rows] = _follow(
            model, its_path, time_s[rows], faults, drift.noise[rows], rng
        )

    readings, kept = drift.applied(readings), np.ones(count, dtype=bool)
    for fault in faults:
        _spoil(readings, time_s, fault, built, rng)
        if fault.kind == "gap":
            kept &= ~fault.during(time_s)
    if not kept.any():
        raise InputError("the gap leaves no frame; give it a start and an end")

    labels = None if path.implant is None else path.implant[kept]
    gravity_g = readings[kept, GRAVITY] if built.has_gravity else None
    recording = Recording(time_s[kept], readings[kept, COILS], gravity_g, labels)
    return recording, Poses(time_s[kept], position_m[kept], quaternion[kept], implant=labels)
