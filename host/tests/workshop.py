"""A simulated rig that shares no physics with kinest: magpylib's fields and the paper's (5)."""

import magpylib
import numpy as np
from scipy.spatial.transform import Rotation

import kinest

NOISE_V, NOISE_G = 4e-4, 0.004
LOW_M, HIGH_M = (-0.1, -0.14, 0.1), (0.1, 0.14, 0.26)


def wxyz(rotation):
    return np.roll(rotation.as_quat(), 1, axis=-1)


def drawing(count=8, kind="bion", flat=False, low_m=LOW_M, receiver_coils=()):
    coils = []
    for i in range(count):
        around, heading = 2 * np.pi * i / count, 2.4 * i
        lean = 0 if flat else 0.3 + 0.3 * (i % 3)
        coils.append(
            {
                "name": f"t{i}",
                "center_m": [0.11 * np.cos(around), 0.17 * np.sin(around), 0.0],
                "axis": [lean * np.cos(heading), lean * np.sin(heading), 1.0],
                "radius_m": 0.045,
                "turns": 6,
                "layers": 2,
                "pitch_m": 0.004,
            }
        )
    space = {"min_m": low_m, "max_m": HIGH_M}
    return kinest.Rig(
        format=1, workspace=space, receiver={"kind": kind, "coil": receiver_coils}, coil=coils
    )


def thick_coil_field(radius_m, heights_m, layers, pitch_m, points_m):
    """In units of mu0 / (4 pi) per ampere."""
    turns = [
        magpylib.current.Circle(
            current=1, diameter=2 * (radius_m + k * pitch_m), position=(0, 0, h)
        )
        for k in range(layers)
        for h in heights_m
    ]
    return 4 * np.pi * magpylib.getH(turns, points_m, sumup=True).reshape(-1, 3)


def bion_volts(high_v, theta):
    mu, high_end = 0.62 - 0.08 * high_v, -high_v
    return (1 - mu) * high_end / 2 - (1 + mu) * high_end / 2 * np.cos(theta - 0.13 * np.sin(theta))


def true_warp(rho, z):
    """Direction in radians and relative amplitude."""
    return 0.03 * np.sin(9 * rho) * np.cos(5 * z), 0.02 * np.cos(10 * rho + 7 * z)


class Workshop:
    def __init__(self, seed, rig=None, gravity=True, faults=1.0):
        rng = np.random.default_rng(seed)
        self.rig, self.gravity, self.faults = rig or drawing(), gravity, faults
        count = len(self.rig.coil)
        self.centers_m = [c.center_m + faults * rng.normal(0, 1.5e-3, 3) for c in self.rig.coil]
        self.frames = [
            Rotation.align_vectors([c.axis + faults * rng.normal(0, 0.02, 3)], [[0, 0, 1]])[0]
            for c in self.rig.coil
        ]
        self.radii_m = 0.045 * (1 + faults * rng.normal(0, 0.015, count))
        self.gains = 0.05 * rng.normal(1, 0.08, count)
        self.gains[min(2, count - 1)] *= -1  # wired backwards
        self.tilt = Rotation.from_rotvec(faults * np.array([0.03, -0.02, 0]))
        self.offset_m = faults * np.array([1e-3 * gravity, -1.5e-3 * gravity, 2e-3])
        self.balls = []  # of metal: centre and radius
        self.receiver_coils = []  # place, axis and gain
        for coil in self.rig.receiver.coil:
            axis = coil.axis + faults * rng.normal(0, 0.02, 3)
            offset_m = coil.center_m + faults * rng.normal(0, 1e-3, 3)
            self.receiver_coils.append((offset_m, axis / np.linalg.norm(axis), rng.normal(1, 0.1)))

    def plane_field(self, radius_m, rho, z):
        """Radial and axial component."""
        points_m = np.column_stack([rho, 0 * rho, z])
        b = thick_coil_field(radius_m, (-0.004, 0, 0.004), 2, 0.004, points_m)
        turn, swell = self.faults * np.array(true_warp(rho, z))
        warped = (b[:, 2] + 1j * b[:, 0]) * np.exp(1j * turn) * (1 + swell)
        return warped.imag, warped.real

    def fields(self, points_m):
        """Per coil, in volts."""
        fields = []
        for center_m, frame, radius_m, gain in zip(
            self.centers_m, self.frames, self.radii_m, self.gains, strict=True
        ):
            x, y, z = frame.inv().apply(points_m - center_m).T
            rho = np.hypot(x, y)
            radial, axial = self.plane_field(radius_m, rho, z)
            local = np.column_stack([radial * x / rho, radial * y / rho, axial])
            fields.append(gain * frame.apply(local))
        return np.array(fields)

    def with_metal(self, points_m):
        """Each conducting ball answers a field with a dipole that shuts it out."""
        fields = self.fields(points_m)
        for center_m, radius_m in self.balls:
            for field, at_ball in zip(fields, self.fields(np.array([center_m]))[:, 0], strict=True):
                moment = -2 * np.pi * radius_m**3 * at_ball
                field += magpylib.misc.Dipole(moment=moment, position=center_m).getH(points_m)
        return fields

    def exact(self, position_m, rotation):
        volts = []
        for offset_m, axis, gain in self.receiver_coils or [
            (self.offset_m, self.tilt.apply([0, 0, 1]), 1)
        ]:
            fields = gain * self.with_metal(position_m + rotation.apply(offset_m))
            along, high_v = (
                np.sum(fields * rotation.apply(axis), -1),
                np.linalg.norm(fields, axis=-1),
            )
            ideal = self.rig.receiver.kind == "ideal"
            volts.append(along if ideal else bion_volts(high_v, np.arccos(along / high_v)))
        return np.transpose(volts).reshape(len(position_m), -1)

    def read(self, position_m, rotation, rng, acceleration_g=(0, 0, 0)):
        force_g = rotation.inv().apply(np.add(acceleration_g, [0, 0, 1]))
        gravity_g = rng.normal(force_g[:, :2] * (1.04, 0.97) + (0.03, -0.05), NOISE_G)
        volts = rng.normal(self.exact(position_m, rotation), NOISE_V)
        return volts, gravity_g if self.gravity else None

    def random_poses(self, count, rng):
        space = self.rig.workspace
        position_m = rng.uniform(space.min_m, space.max_m, (count, 3))
        return position_m, Rotation.from_quat(rng.normal(size=(count, 4)))

    def known_poses(self, count, rng):
        position_m, rotation = self.random_poses(count, rng)
        readings = self.read(rng.normal(position_m, 1e-4), rotation, rng)
        return kinest.KnownPoses(position_m, wxyz(rotation), *readings)

    def recording(self, position_m, rotation, rng, **options):
        time_s = np.arange(len(position_m)) / 100
        recording = kinest.Recording(time_s, *self.read(position_m, rotation, rng, **options))
        return recording, kinest.Poses(time_s, position_m, wxyz(rotation))

    def scattered(self, count, rng):
        return self.recording(*self.random_poses(count, rng), rng)

    def sway(self, count, rng, hz=0.3):
        """A figure of eight through the middle of the workspace, at 100 frames a second."""
        phase = 2 * np.pi * hz * np.arange(count)[:, None] / 100
        swing_m = np.sin(phase * (2, 1, 1) + (0, 0, 1)) * (0.04, 0.08, 0.04)
        acceleration_g = -swing_m * (2 * np.pi * hz * np.array([2, 1, 1])) ** 2 / 9.80665
        rotation = Rotation.from_rotvec(0.5 * np.sin(phase + np.array([0, 2, 4])) + (0, 1.2, 0))
        position_m = swing_m + np.array([0, 0, 0.17])
        return self.recording(position_m, rotation, rng, acceleration_g=acceleration_g)

    def waved(self, seconds, rng, reach=1.0):
        """Sums of slow sines through this share of the workspace, and a tumbling attitude."""
        time_s = np.arange(round(100 * seconds))[:, None] / 100
        space = self.rig.workspace
        middle_m, half_m = (
            np.add(space.max_m, space.min_m) / 2,
            np.subtract(space.max_m, space.min_m) / 2,
        )
        rates = np.array([1.3, 0.83, 1.9])
        swing_m = 0.97 * reach * half_m * np.sin(rates * time_s + rng.uniform(0, 6, 3))
        angles = (
            time_s * (1.1, 0.67, 1.53) if reach == 1 else 0.3 * np.sin(time_s * (1.1, 0.67, 1.53))
        )
        rotation = Rotation.from_euler("ZYZ", np.add(angles, (0, 1, 0)))
        acceleration_g = -swing_m * rates**2 / 9.80665
        return self.recording(middle_m + swing_m, rotation, rng, acceleration_g=acceleration_g)
