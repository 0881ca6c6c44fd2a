"""Known poses, surveys and sweeps as residuals, Jacobians and sources of noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from kinest.arrays import Floats, Ints, rms
from kinest.errors import InputError
from kinest.posture.fit import terms
from kinest.posture.fit.parameters import SHARED, Parameters
from kinest.posture.fit.places import places_of
from kinest.posture.fit.terms import GAIN, SCALE, TURN, VALUE, diagonal
from kinest.posture.model import SensingModel, pose_array, receiver_poses, sensitivities
from kinest.posture.records import KnownPoses, Survey, Sweep, channels, groups, rotation_of
from kinest.posture.rig import Rig
from kinest.posture.transmitter import Transmitter
from kinest.posture.winding import winding
from kinest_cext import ffi


@dataclass(frozen=True, eq=False)
class Linearised:
    """Rows of a file, each a set of readings that is kept or rejected as a whole.

    A row's covariance is F diag(sigma^2) F', with F its `noise_effects` and one sigma for each
    of the evidence's `noise_sources`. A missing reading has a NaN residual.
    """

    residual: Floats  # row, reading
    jacobian: Floats  # row, reading, parameter
    noise_effects: Floats  # row, reading, source


Models = Sequence[SensingModel]  # one per implant


class Evidence(Protocol):
    name: str
    rows: Ints  # their numbers, for messages
    places: Ints  # rows of one place are held out together
    noise_sources: list[str]
    typical_noise: dict[str, float]

    def linearise(self, models: Models, parameters: Parameters, values: Floats) -> Linearised: ...


def _row_numbers(rows: Ints | None, count: int) -> Ints:
    return np.arange(1, count + 1) if rows is None else np.asarray(rows)


def in_row_order(labelled: Sequence[Ints], parts: Sequence[Linearised]) -> Linearised:
    """Each implant's rows, as one."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(labelled))
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Linearised(*(np.concatenate(arrays)[order] for arrays in columns))


class PoseEvidence:
    name = "known poses"

    def __init__(self, known: KnownPoses, rig: Rig) -> None:
        self.known = known
        self.rows = _row_numbers(known.rows, len(known.position_m))
        self.places = places_of(rig.workspace, known.position_m)
        self.rotation = rotation_of(known.quaternion)
        self.readings = channels(known.coils_v, known.gravity_g)
        self.noise_sources = [*terms.reading_noises(rig), *["fixture_m"] * 3, *["fixture_rad"] * 3]
        self.typical_noise = terms.typical_reading_noise(rig, known.coils_v)
        self.typical_noise |= {"fixture_m": 2e-4, "fixture_rad": 0.002}

    def linearise(self, models: Models, parameters: Parameters, values: Floats) -> Linearised:
        labelled, parts = groups(self.known.implant, len(self.rows)), []
        for label, rows in labelled.items():
            k = parameters.start.implant_index(label)
            position_m, rotation = self.known.position_m[rows], self.rotation[rows]
            receivers = receiver_poses(models[k].implant, position_m, rotation)
            found = terms.reading_terms(models[k], parameters, k, receivers)
            effects = np.concatenate([found.noise_effects(), found.slope], axis=-1)
            residual = models[k].plain(self.readings[rows]) - found.value
            parts.append(Linearised(residual, found.jacobian, effects))
        return in_row_order(list(labelled.values()), parts)


class SurveyEvidence:
    """Each point is read as two ideal receivers, along the measured direction and across it."""

    name = "survey"

    def __init__(self, survey: Survey, rig: Rig) -> None:
        self.rows = _row_numbers(survey.rows, len(survey.radial_m))
        self.places = np.arange(len(self.rows))
        self.noise_sources = ["survey_amplitude", "survey_direction_rad"]
        self.typical_noise = dict.fromkeys(self.noise_sources, 0.01)
        self.points_m = np.column_stack([survey.radial_m, 0 * survey.radial_m, survey.axial_m])
        self.amplitude_v = np.abs(survey.amplitude_v)
        self.direction_rad = np.radians(survey.direction_deg)

        # By the surveyed coil's index, or SHARED: its rows, and its amplitudes over the drawing's.
        self.owners: dict[int, Ints] = {}
        self.gains: dict[int, float] = {}
        for name, rows in groups(survey.coil, len(self.rows)).items():
            if name == "" and len({winding(coil) for coil in rig.coil}) > 1:
                raise InputError(
                    "the rig's coils differ, so the survey needs a column `coil` that names one"
                )
            if name and name not in rig.names:
                raise InputError(
                    f"survey row {self.rows[rows[0]]} names the coil {name!r}, "
                    f"but the rig has {', '.join(rig.names)}"
                )
            owner = rig.names.index(name) if name else SHARED
            field = Transmitter(winding(rig.coil[owner])).field(self.points_m[rows])
            # A null fixes the direction only up to a half turn; take the half the drawing gives.
            apart = np.arctan2(field[:, 0], field[:, 2]) - self.direction_rad[rows]
            self.direction_rad[rows[np.cos(apart) < 0]] += np.pi
            self.owners[owner] = rows
            ratio = self.amplitude_v[rows] / np.linalg.norm(field, axis=1)
            self.gains[owner] = float(np.median(ratio))

    def linearise(self, models: Models, parameters: Parameters, values: Floats) -> Linearised:
        calibration = models[0].calibration
        value = np.empty((len(self.rows), 2))
        jacobian = np.zeros((*value.shape, len(parameters)))
        ideal = ffi.new("kin_rig *")
        for owner, rows in self.owners.items():
            warps = [
                calibration.shared_warp,
                None if owner == SHARED else calibration.coils[owner].warp,
            ]
            source = Transmitter(winding(calibration.rig.coil[owner]), [w for w in warps if w])
            source.c.frame = np.eye(3).ravel().tolist()
            source.c.scale = 1.0 if owner == SHARED else calibration.coils[owner].scale
            gain = parameters["gain", (self.name, owner)]
            source.c.gain = self.gains[owner] * np.exp(values[gain]).item()
            for k in (0, 1):  # along the measured direction, and then a quarter turn on
                turn = np.outer(self.direction_rad[rows] + k * np.pi / 2, [0, 1, 0])
                probes = pose_array(self.points_m[rows], Rotation.from_rotvec(turn))
                points, slopes = sensitivities(ideal, source.c, probes)
                slopes /= self.amplitude_v[rows, None]
                probe_jacobian = np.zeros((len(rows), len(parameters)))
                probe_jacobian[:, gain] = slopes[:, GAIN]
                if owner != SHARED:
                    probe_jacobian[:, parameters["coil_scale", owner]] = slopes[:, SCALE]
                terms.fill_warps(probe_jacobian, parameters, owner, points, slopes)
                value[rows, k], jacobian[rows, k] = slopes[:, VALUE], probe_jacobian
        # In units of the measured amplitude, the two should read one and zero.
        return Linearised((1, 0) - value, jacobian, diagonal(np.ones_like(value)))


class SweepEvidence:
    """Each sweep has its own unknown field strength."""

    name = "sweep"

    def __init__(self, sweep: Sweep, rig: Rig, implants: list[str]) -> None:
        labels = list(groups(sweep.implant, len(sweep.angle_deg)))
        if len(labels) > 1 or (len(implants) > 1 and labels[0] not in implants):
            raise InputError(
                f"the sweep's column `implant` should name one of {', '.join(implants)}"
            )
        self.implant = implants.index(labels[0]) if len(implants) > 1 else 0
        if rig.receiver.kind != "bion":
            raise InputError(
                'a sweep measures a BION\'s response; set kind = "bion" in the rig, or leave it out'
            )
        self.sweep = sweep
        self.rows = _row_numbers(sweep.rows, len(sweep.angle_deg))
        self.places = np.arange(len(self.rows))
        self.noise_sources = ["sweep_v", "sweep_angle_rad"]
        self.typical_noise = {"sweep_v": 0.01 * rms(sweep.voltage_v), "sweep_angle_rad": 0.005}
        self.angle_rad = np.radians(sweep.angle_deg)

        # By each sweep's label: its rows, and a first guess of its reading at the high end.
        self.owners = groups(sweep.sweep, len(self.rows))
        self.high_v: dict[str, float] = {}
        for name, rows in self.owners.items():
            cosine, volts = np.cos(self.angle_rad[rows]), sweep.voltage_v[rows]
            if cosine.min() > -0.8 or cosine.max() < 0.8 or len(rows) < 6:
                raise InputError(
                    f"the sweep from row {self.rows[rows[0]]} needs at least 6 angles, "
                    "in degrees, that reach from about 0 to about 180"
                )
            swing, middle = np.polyfit(cosine, volts, 1)
            if swing <= abs(middle):
                raise InputError(
                    f"the sweep from row {self.rows[rows[0]]} should be positive at 0 degrees "
                    "and negative at 180; check the signs"
                )
            self.high_v[name] = float(swing - middle)

    def linearise(self, models: Models, parameters: Parameters, values: Floats) -> Linearised:
        count = len(self.rows)
        high_v = np.empty(count)
        for name, rows in self.owners.items():
            high_v[rows] = self.high_v[name] * np.exp(values[parameters["gain", (self.name, name)]])
        slopes = models[self.implant].sweep(self.angle_rad, high_v)
        jacobian = np.zeros((count, len(parameters)))
        terms.fill_response(jacobian, parameters, self.implant, slopes)
        for name, rows in self.owners.items():
            jacobian[rows, parameters["gain", (self.name, name)]] = slopes[rows][:, GAIN]
        effects = np.column_stack([np.ones(count), np.linalg.norm(slopes[:, TURN], axis=1)])
        residual = self.sweep.voltage_v - slopes[:, VALUE]
        return Linearised(residual[:, None], jacobian[:, None], effects[:, None])
