"""Checks that the known poses can calibrate the rig, and finds rough values to start from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from kinest.arrays import Flags, Floats
from kinest.errors import InputError
from kinest.posture.calibration import (
    FORMAT,
    MOST_IMPLANTS,
    Accelerometer,
    Calibration,
    CoilFit,
    Implant,
    ReceiverCoilFit,
    Response,
)
from kinest.posture.fit.basis import Basis, thin_plate_basis
from kinest.posture.fit.evidence import SurveyEvidence
from kinest.posture.fit.parameters import SHARED
from kinest.posture.fit.places import places_of
from kinest.posture.model import mounts
from kinest.posture.records import KnownPoses, groups, rotation_of
from kinest.posture.rig import Rig
from kinest.posture.transmitter import Transmitter, axial_plane
from kinest.posture.winding import in_coil_frames, placement, winding

FEWEST_POSES = 12
MOST_POSES = 5000
# Knots in all the coils' own splines together, and in the shared one.
OWN_KNOTS = 288
SHARED_KNOTS = 64
# A drawing leaves less than the first share of a coil's median reading unexplained, unless there is
# metal nearby. It takes many poses to tell such metal from a mistake.
GOOD_MISMATCH, WORST_MISMATCH, POSES_FOR_METAL = 0.35, 0.8, 100
ROUGH_NOISE_G = 0.03
# Mu's polynomial is trusted up to this multiple of the strongest field among the known poses.
MU_HEADROOM = 1.5


def _robust_line(design: Floats, target: Floats, start: Floats, scale: float) -> Floats:
    """Regression that ignores a few wild rows, and keeps to `start` where the data are silent."""

    def residuals(x: Floats) -> Floats:
        return np.concatenate([(design @ x - target) / scale, 0.3 * (x - start)])

    rough = least_squares(residuals, start, loss="soft_l1").x
    return np.asarray(least_squares(residuals, rough, loss="cauchy").x)


def inside(rig: Rig, position_m: Floats) -> Flags:
    """A pose far outside the workspace is likely a slip, and must not set any scale."""
    return rig.workspace.distance_m(position_m) <= 0.1 * rig.workspace.diagonal_m


def check_poses(rig: Rig, known: KnownPoses) -> None:
    """What must hold of known poses, however few."""
    if known.coils_v.shape[1] != len(rig.channels):
        raise InputError(
            f"the poses have {known.coils_v.shape[1]} coils, the rig {len(rig.channels)}"
        )
    if np.isnan(known.position_m).any() or not (np.linalg.norm(known.quaternion, axis=1) > 0).all():
        raise InputError("every known pose needs a whole position and quaternion")
    if len(known.position_m) > MOST_POSES:
        raise InputError(f"there are more known poses than the limit of {MOST_POSES}; thin them")
    if len(known.position_m) and np.mean(inside(rig, known.position_m)) < 0.5:
        raise InputError(
            "most known poses lie outside the rig's workspace; "
            "check that positions are in metres and that this is the right rig"
        )


def _check_count(rig: Rig, known: KnownPoses) -> None:
    place = places_of(rig.workspace, known.position_m)
    for name, readings in zip(rig.channels, known.coils_v.T, strict=True):
        if (places := len(np.unique(place[~np.isnan(readings)]))) < FEWEST_POSES:
            whose = f"coil {name} has readings" if np.isnan(readings).any() else "there are poses"
            raise InputError(
                f"too few known poses: {whose} at {places} different positions; measure at least "
                f"{FEWEST_POSES}, spread over the workspace, or add a recording with --free"
            )


def drawn_fields(rig: Rig, position_m: Floats) -> Floats:
    """Per coil and position: the field of the drawing, in the rig's axes."""
    fields = [
        placement(coil)[1].apply(Transmitter(winding(coil)).field(points_m))
        for coil, points_m in zip(rig.coil, in_coil_frames(rig, position_m), strict=True)
    ]
    return np.array(fields)


@dataclass(frozen=True)
class _Lobe:
    """The unwarped response, reading / field = swing * cosine + middle."""

    swing: float
    middle: float
    mismatch: float  # the share of the median reading that it leaves unexplained


def _lobe(field: Floats, axis: Floats, readings: Floats, *, bion: bool) -> _Lobe:
    read = ~np.isnan(readings)
    strength = np.linalg.norm(field[read], axis=1)
    cosine, ratio = np.sum(field * axis, axis=1)[read] / strength, readings[read] / strength
    typical = float(np.median(np.abs(ratio)))
    size = typical / float(np.median(np.abs(cosine)).clip(0.05)) or 1.0
    design = np.column_stack([cosine, np.full_like(cosine, 1.0 if bion else 0.0)])
    guess = np.array([np.sign(np.median(cosine * ratio)), 0.0])
    swing, middle = _robust_line(design, ratio / size, guess, 0.1) * size
    if not typical > 0 or abs(middle) >= abs(swing):
        return _Lobe(swing, middle, np.inf)
    mismatch = float(np.median(np.abs(design @ (swing, middle) - ratio))) / typical
    return _Lobe(swing, middle, mismatch)


def _lobes(rig: Rig, known: KnownPoses, fields: Floats) -> list[_Lobe]:
    """One for each reading. Raises InputError if some are not of the coil that is named."""
    rotation, bion = rotation_of(known.quaternion), rig.receiver.kind == "bion"
    axes = [
        (rotation * mount.rotation).apply([0, 0, 1]) for mount in mounts(rig.receiver, Implant())
    ]
    pairs = [(field, axis) for field in fields for axis in axes]
    lobes, wrong, swapped = [], [], []
    for name, pair, readings in zip(rig.channels, pairs, known.coils_v.T, strict=True):
        lobes.append(lobe := _lobe(*pair, readings, bion=bion))
        if lobe.mismatch > GOOD_MISMATCH:
            others = [_lobe(*other, readings, bion=bion).mismatch for other in pairs]
            if min(others) < min(GOOD_MISMATCH, lobe.mismatch / 2):
                swapped.append(f"{name} reads like {rig.channels[int(np.argmin(others))]}")
                wrong.append(name)
            elif lobe.mismatch > WORST_MISMATCH or len(readings) < POSES_FOR_METAL:
                wrong.append(name)
    if swapped:
        advice = f"{', '.join(swapped)}, so check the order of the columns"
    else:
        advice = (
            "check each coil's place and axis, the receiver's kind and the quaternions. If there "
            f"is metal nearby, measure at least {POSES_FOR_METAL} poses, or move it further off"
        )
    if wrong:
        raise InputError(
            f"the readings of {', '.join(wrong)} do not follow the rig's field; {advice}"
        )
    return lobes


def _gains(rig: Rig, known: KnownPoses) -> tuple[Floats, Response]:
    """Per transmitter and coil of the receiver, and the unwarped response."""
    fields = drawn_fields(rig, known.position_m)
    lobes = _lobes(rig, known, fields)
    swing, middle = np.array([(lobe.swing, lobe.middle) for lobe in lobes]).T
    mu = float(np.median((np.abs(swing) + middle) / (np.abs(swing) - middle)))
    gains = (2 * swing / (1 + mu)).reshape(len(rig.coil), -1)
    return gains, rough_response(rig, mu, gains, known.position_m[inside(rig, known.position_m)])


def rough_response(rig: Rig, mu: float, gains: Floats, position_m: Floats) -> Response:
    if rig.receiver.kind != "bion":
        return Response()
    strongest = np.linalg.norm(drawn_fields(rig, position_m), axis=-1).max(axis=1)
    high_v = np.abs(gains).reshape(len(rig.coil), -1) * strongest[:, None]
    return Response(mu=(mu, 0.0, 0.0), full_scale_v=MU_HEADROOM * float(high_v.max()))


def _accelerometer(known: KnownPoses) -> Accelerometer | None:
    if known.gravity_g is None or np.isnan(known.gravity_g).all():
        return None
    up = rotation_of(known.quaternion).inv().apply([0, 0, 1])
    design, rows = np.column_stack([up, np.ones(len(up))]), []
    for name, readings, nominal in zip(
        ("ax_g", "ay_g"), known.gravity_g.T, np.eye(4), strict=False
    ):
        read = ~np.isnan(readings)
        if read.sum() < FEWEST_POSES:
            raise InputError(
                f"{name} has {read.sum()} readings; give at least {FEWEST_POSES}, "
                "or leave out both accelerometer columns"
            )
        row = _robust_line(design[read], readings[read], nominal, 0.02)
        mismatch_g = np.median(np.abs(design[read] @ row - readings[read]))
        if mismatch_g > 0.1 or not 0.5 < np.linalg.norm(row[:3]) < 2:
            raise InputError(
                f"{name} does not follow gravity at the known poses; check that it is in g "
                "and that the quaternions turn implant vectors into rig vectors"
            )
        rows.append(row)
    matrix, offset_g = np.array(rows)[:, :3].tolist(), np.array(rows)[:, 3].tolist()
    return Accelerometer(matrix=matrix, offset_g=offset_g, noise_g=(ROUGH_NOISE_G, ROUGH_NOISE_G))


def check_implants(labels: Collection[str]) -> None:
    if len(labels) > MOST_IMPLANTS:
        raise InputError(f"a calibration holds up to {MOST_IMPLANTS} implants, not {len(labels)}")


def start_calibration(rig: Rig, gains: Floats, implants: Sequence[Implant]) -> Calibration:
    """The rig as drawn, with these gains. Its noise is only a placeholder."""
    if len({implant.accelerometer is None for implant in implants}) > 1:
        raise InputError("either all implants or none should have accelerometer readings")
    coils = tuple(CoilFit(gain=gain, noise_v=1.0) for gain in gains.tolist())
    return Calibration(format=FORMAT, rig=rig, coils=coils, implants=tuple(implants))


def _rough_implant(
    rig: Rig, name: str, known: KnownPoses, coil_gains: Floats | None
) -> tuple[Implant, Floats]:
    """From one implant's poses. Also the transmitters' gains, which the first implant sets."""
    _check_count(rig, known)
    gains, response = _gains(rig, known)
    if coil_gains is None:
        coil_gains = gains[:, 0]
    gain, *others = np.median(gains / coil_gains[:, None], axis=0).tolist()
    if gain <= 0:
        raise InputError("its readings have the opposite sign to the first implant's")
    accelerometer = _accelerometer(known)
    coils = [ReceiverCoilFit(gain=each / gain) for each in (gain, *others)]
    implant = Implant(
        name=name,
        gain=gain,
        response=response,
        accelerometer=accelerometer,
        coils=tuple(coils[: len(rig.receiver.coil)]),
    )
    return implant, coil_gains


def rough_start(rig: Rig, known: KnownPoses) -> Calibration:
    """The rig as drawn, with rough gains and responses from known poses alone."""
    labelled = groups(known.implant, len(known.position_m))
    check_implants(labelled)
    coil_gains, implants = None, []
    for name, rows in labelled.items():
        gravity_g = None if known.gravity_g is None else known.gravity_g[rows]
        its_poses = KnownPoses(
            known.position_m[rows], known.quaternion[rows], known.coils_v[rows], gravity_g
        )
        try:
            implant, coil_gains = _rough_implant(rig, name, its_poses, coil_gains)
        except InputError as error:
            raise InputError(f"implant {name}: {error}" if name else str(error)) from None
        implants.append(implant)
    assert coil_gains is not None
    return start_calibration(rig, coil_gains, implants)


def spline_bases(rig: Rig, position_m: Floats, survey: SurveyEvidence | None) -> dict[int, Basis]:
    """Knots where there are data."""
    points = dict(enumerate(in_coil_frames(rig, position_m)))
    points[SHARED] = np.vstack(list(points.values()))
    if survey is not None:
        for owner, rows in survey.owners.items():
            for user in {owner, SHARED}:
                points[user] = np.vstack([points[user], survey.points_m[rows]])
    bases = {}
    for owner, points_m in points.items():
        most = SHARED_KNOTS if owner == SHARED else min(OWN_KNOTS // len(rig.coil), SHARED_KNOTS)
        bases[owner] = thin_plate_basis(axial_plane(points_m), min(most, 5 + len(points_m) // 8))
    return {owner: basis for owner, basis in bases.items() if basis is not None}
