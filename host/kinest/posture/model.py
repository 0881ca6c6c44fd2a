"""A calibration as the C structures that predict readings."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.constants import g
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats
from kinest.filters.c_types import CData
from kinest.posture.calibration import Calibration, CoilFit, Implant, ReceiverCoilFit, Warp
from kinest.posture.layout import COILS, GRAVITY_AXES, PoseArray, ReadingArray, attitudes
from kinest.posture.metal import LocalMetal
from kinest.posture.rig import PolylineCoil, Receiver, RoundCoil, Workspace
from kinest.posture.transmitter import Transmitter, plain_table, warped_table
from kinest.posture.winding import placement, winding
from kinest_cext import dtype_of, ffi, lib, pointer


def built_placement(coil: RoundCoil | PolylineCoil, fit: CoilFit) -> tuple[Floats, Rotation]:
    center_m, rotation = placement(coil)
    return center_m + fit.shift_m, rotation * Rotation.from_rotvec(fit.turn_rad)


def warps_of(calibration: Calibration, index: int) -> list[Warp]:
    warps = (calibration.coils[index].warp, calibration.shared_warp)
    return [warp for warp in warps if warp is not None]


def mounting(implant: Implant) -> Rotation:
    """Turns receiver vectors into implant vectors."""
    return Rotation.from_rotvec([*implant.tilt_rad, 0.0])


@dataclass(frozen=True, eq=False)
class Mount:
    """One of the receiver's coils as built, in the receiver's frame."""

    offset_m: Floats
    rotation: Rotation  # takes +z to the coil's axis
    gain: float


def mounts(receiver: Receiver, implant: Implant) -> list[Mount]:
    if not receiver.coil:
        return [Mount(np.zeros(3), Rotation.identity(), 1.0)]
    fits = implant.coils or [ReceiverCoilFit()] * len(receiver.coil)
    found = []
    for coil, fit in zip(receiver.coil, fits, strict=True):
        drawn = Rotation.align_vectors([coil.axis], [[0, 0, 1]])[0]
        rotation = drawn * Rotation.from_rotvec([*fit.tilt_rad, 0.0])
        found.append(Mount(np.add(coil.center_m, fit.shift_m), rotation, fit.gain))
    return found


def pose_array(position_m: Floats, rotation: Rotation) -> PoseArray:
    poses = np.empty(len(position_m), dtype_of("kin_pose"))
    poses["position_m"] = position_m
    poses["attitude"] = rotation.as_matrix().reshape(-1, 9)
    return poses


def receiver_poses(implant: Implant, position_m: Floats, rotation: Rotation) -> PoseArray:
    """Where the receiver coil is, when the implant is at these poses."""
    return pose_array(position_m + rotation.apply(implant.offset_m), rotation * mounting(implant))


def workspace_grid(workspace: Workspace, count: int) -> Floats:
    edges = np.linspace(workspace.min_m, workspace.max_m, count).T
    return np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1).reshape(-1, 3)


def _transmitters(calibration: Calibration, gain: float, *, for_solving: bool) -> list[Transmitter]:
    """Each coil as it was built, as read by an implant of this gain."""
    rig, noise = calibration.rig, calibration.noise
    grid_m = workspace_grid(rig.workspace, 15 if for_solving else 2)
    # From the drawing, so that coils of one design share a table during a whole fit.
    far_m = 1.2 * max(np.linalg.norm(grid_m - placement(c)[0], axis=1).max() for c in rig.coil)
    transmitters = []
    for i, (coil, fit) in enumerate(zip(rig.coil, calibration.coils, strict=True)):
        center_m, rotation = built_placement(coil, fit)
        wire, warps = winding(coil), warps_of(calibration, i)
        table = plain_table(wire, float(far_m))
        if for_solving:
            local_m = rotation.inv().apply(grid_m - center_m) / fit.scale
            table = warped_table(wire, warps, table, local_m)
        transmitter = Transmitter(wire, warps, table)
        transmitter.c.center_m = center_m.tolist()
        transmitter.c.frame = rotation.inv().as_matrix().ravel().tolist()
        transmitter.c.scale, transmitter.c.gain = fit.scale, fit.gain * gain
        transmitter.c.noise = [fit.noise_v, noise.amplitude, noise.direction_rad]
        if calibration.metal is not None:
            transmitter.add_metal(LocalMetal(calibration.metal, i, center_m, rotation, fit.scale))
        transmitters.append(transmitter)
    return transmitters


def _channel_coils(transmitters: list[Transmitter], receiver_coils: list[Mount]) -> CData:
    """A kin_coil for each reading: each transmitter, as read by each of the receiver's coils."""
    coils = ffi.new("kin_coil[]", [t.c[0] for t in transmitters for _ in receiver_coils])
    for coil, mount in zip(coils, receiver_coils * len(transmitters), strict=True):
        coil.gain *= mount.gain
        coil.mount.offset_m = mount.offset_m.tolist()
        coil.mount.attitude = mount.rotation.as_matrix().ravel().tolist()
    return coils


class SensingModel:
    """Owns one implant's kin_rig. `for_solving` puts the warps in the tables, which takes time."""

    def __init__(
        self, calibration: Calibration, index: int = 0, *, for_solving: bool = False
    ) -> None:
        self.calibration, rig = calibration, calibration.rig
        self._original: SensingModel | None = None
        self.implant = implant = calibration.implants[index]
        self.transmitters = _transmitters(calibration, implant.gain, for_solving=for_solving)
        self.mounts = mounts(rig.receiver, implant)
        self._coils = _channel_coils(self.transmitters, self.mounts)

        self.c: CData = ffi.new("kin_rig *")
        self.c.coil_count, self.c.coils = len(self._coils), self._coils
        self.c.receiver_coils, self.c.sees_roll = len(rig.receiver.coil), rig.receiver.sees_roll
        if calibration.error_map is not None:
            self._field_error = pointer(np.array(calibration.error_map.field))
            space = rig.workspace
            nodes = calibration.error_map.nodes
            self.c.field_error = [nodes, space.min_m, space.max_m, self._field_error]
        self.c.bion = rig.receiver.kind == "bion"
        response = implant.response
        self.c.response = [*response.mu, response.a, response.b, response.full_scale_v]
        if implant.accelerometer is not None:
            self.c.gravity_matrix = np.ravel(implant.accelerometer.matrix).tolist()
            self.c.gravity_offset_g = implant.accelerometer.offset_g
            self.c.gravity_noise_g = implant.accelerometer.noise_g
        # The workspace bounds the implant; its receiver may lie that much outside.
        margin_m = np.linalg.norm(implant.offset_m)
        self.c.low_m = (np.array(rig.workspace.min_m) - margin_m).tolist()
        self.c.high_m = (np.array(rig.workspace.max_m) + margin_m).tolist()

    def doubted(
        self,
        *,
        noise: float = 1.0,
        offset_v: float = 0.0,
        relative: float = 0.0,
        motion_g: float = 0.0,
    ) -> "SensingModel":
        """A copy that multiplies the coils' noise by `noise`, and allows for further errors: an
        offset on the readings, a `relative` one of the fields, and the limb's acceleration."""
        twin = copy.copy(self)
        twin._original = self  # which keeps alive what the copied structures point to
        twin._coils = ffi.new("kin_coil[]", list(self._coils))
        twin.c = ffi.new("kin_rig *", self.c[0])
        twin.c.coils = twin._coils
        for coil in twin._coils:
            floor_v, amplitude, direction_rad = coil.noise
            scaled = [noise * floor_v, amplitude, direction_rad]
            coil.noise = np.hypot(scaled, [offset_v, relative, relative]).tolist()
        twin.c.gravity_noise_g = np.hypot(list(self.c.gravity_noise_g), motion_g).tolist()
        return twin

    def unbounded(self, margin_m: float) -> "SensingModel":
        """A copy whose poses may lie this much further beyond the workspace."""
        twin = self.doubted()
        twin.c.low_m = [low - margin_m for low in self.c.low_m]
        twin.c.high_m = [high + margin_m for high in self.c.high_m]
        return twin

    @property
    def noise_v(self) -> Floats:
        """The sigma of each coil reading's electrical noise."""
        return np.array([coil.noise[0] for coil in self._coils])

    def plain(self, readings: Floats) -> Floats:
        """Frames' readings without the detector's offset, which the C model does not have."""
        plain = np.array(readings, order="C")
        plain[:, COILS] -= self.implant.size_offset_v * np.sign(plain[:, COILS])
        return plain

    def refine(self, readings: Floats, receivers: PoseArray) -> tuple[PoseArray, Floats]:
        """The best pose near each given one, and its chi-square."""
        refined, misfits = receivers.copy(), np.empty(len(receivers))
        given = pointer(self.plain(readings))
        lib.kin_refine_all(
            self.c, len(refined), given, pointer(refined, "kin_pose"), pointer(misfits)
        )
        return refined, misfits

    def predict(self, receivers: PoseArray) -> ReadingArray:
        """A kin_reading per receiver pose and channel."""
        readings = np.empty(
            (len(receivers), self.c.coil_count + GRAVITY_AXES), dtype_of("kin_reading")
        )
        poses = pointer(receivers, "kin_pose")
        lib.kin_predict(self.c, len(receivers), poses, pointer(readings, "kin_reading"))
        return readings

    def place(self, index: int, center_m: Floats, rotation: Rotation) -> None:
        """Moves a coil, for `predict` alone."""
        for channel in range(index * len(self.mounts), (index + 1) * len(self.mounts)):
            self._coils[channel].center_m = center_m.tolist()
            self._coils[channel].frame = rotation.as_matrix().T.ravel().tolist()

    def fields(self, position_m: Floats) -> Floats:
        """Per position and transmitter: the field in the rig's axes, in volts."""
        fields = []
        for source in self.transmitters:
            frame = np.reshape(list(source.c.frame), (3, 3))
            local_m = (position_m - list(source.c.center_m)) @ frame.T / source.c.scale
            fields.append(source.c.gain * source.field(local_m) @ frame)
        return np.stack(fields, axis=1)

    def sweep(self, angle_rad: Floats, high_v: Floats) -> Floats:
        """Rows as from `sensitivities`, for the receiver at an angle to a uniform field."""
        axes = np.column_stack([np.sin(angle_rad), 0 * angle_rad, np.cos(angle_rad)])
        rows = np.empty((len(axes), lib.KIN_SENSITIVITY_TERMS))
        lib.kin_sweep(self.c, len(axes), pointer(high_v), pointer(axes), pointer(rows))
        return rows


def felt_g(model: SensingModel, receivers: PoseArray, acceleration_m_s2: Floats) -> Floats:
    """What the receiver's acceleration adds to the accelerometer's two readings."""
    matrix = np.reshape(list(model.c.gravity_matrix), (2, 3))
    attitude = attitudes(receivers)
    return np.asarray(np.einsum("aj,nij,ni->na", matrix, attitude, acceleration_m_s2 / g))


def sensing_models(calibration: Calibration, *, for_solving: bool) -> list[SensingModel]:
    """One per implant."""
    count = len(calibration.implants)
    return [SensingModel(calibration, k, for_solving=for_solving) for k in range(count)]


def sensitivities(rig: CData, coil: CData, receivers: PoseArray) -> tuple[Floats, Floats]:
    """Points in the coil's frame, and rows of the reading and its slopes against the coil."""
    points = np.empty((len(receivers), 3))
    rows = np.empty((len(receivers), lib.KIN_SENSITIVITY_TERMS))
    poses = pointer(receivers, "kin_pose")
    lib.kin_sensitivities(rig, coil, len(receivers), poses, pointer(points), pointer(rows))
    return points, rows
