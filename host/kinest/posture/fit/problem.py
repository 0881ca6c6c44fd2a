"""Gathers what was measured into one problem, with rough values to start from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinest.errors import InputError
from kinest.posture.calibration import Calibration, Implant
from kinest.posture.fit import free_start
from kinest.posture.fit.estimate import Problem
from kinest.posture.fit.evidence import Evidence, PoseEvidence, SurveyEvidence, SweepEvidence
from kinest.posture.fit.free_evidence import FreeEvidence
from kinest.posture.fit.key_frames import KeyFrames, key_frames
from kinest.posture.fit.parameters import rig_parameters
from kinest.posture.fit.start import check_implants, check_poses, rough_start
from kinest.posture.records import KnownPoses, Recording, Survey, Sweep, groups
from kinest.posture.rig import Rig

# Distinct poses that an implant's free movement must hold.
FEWEST_FRAMES = 30


def free_frames(rig: Rig, recordings: Sequence[Recording]) -> KeyFrames:
    """Raises InputError if they cannot calibrate anything."""
    if len(rig.channels) <= rig.fewest_readings:
        raise InputError(
            f"free movement needs a reading to spare, and this rig has only {len(rig.channels)}; "
            "calibrate it from known poses"
        )
    frames = key_frames(rig, recordings)
    labels = frames.implant if len(frames.rows) else None
    for label, rows in groups(labels, len(frames.rows)).items():
        if len(rows) < FEWEST_FRAMES:
            raise InputError(
                f"the movement{f' of implant {label}' if label else ''} covers too little: it has "
                f"{len(rows)} distinct poses; move through the whole workspace, and turn every way"
            )
    return frames


def with_implant(calibration: Calibration, index: int, implant: Implant) -> Calibration:
    """In place of implant `index`, or after the last."""
    implants = (*calibration.implants[:index], implant, *calibration.implants[index + 1 :])
    check_implants([each.name for each in implants])
    return calibration.model_copy(update={"implants": implants})


def with_gain_from(calibration: Calibration, index: int, frames: KeyFrames) -> Calibration:
    """With one implant's gain set roughly by its free movement."""
    implant = calibration.implants[index]
    factor = free_start.implant_gain(calibration, index, frames)
    full_scale_v = factor * implant.response.full_scale_v
    response = implant.response.model_copy(update={"full_scale_v": full_scale_v})
    scaled = implant.model_copy(update={"gain": factor * implant.gain, "response": response})
    return with_implant(calibration, index, scaled)


def _one_label(known: KnownPoses, frames: KeyFrames) -> tuple[KnownPoses, KeyFrames]:
    """A file with no column `implant` is of the one implant that the others name."""
    labels = {*groups(known.implant, len(known.position_m)), *frames.implant}
    if "" not in labels or len(labels) == 1:
        return known, frames
    if len(labels) > 2:
        raise InputError("with several implants, every file needs a column `implant`")
    of_known = np.full(len(known.position_m), max(labels), dtype=object)
    of_frames = np.full(len(frames.rows), max(labels), dtype=object)
    return replace(known, implant=of_known), replace(frames, implant=of_frames)


def _free_start(rig: Rig, known: KnownPoses | None, frames: KeyFrames) -> Calibration:
    """Rough gains from the known poses if they are enough, and else from the free movement."""
    moved = {
        label: frames.select(rows)
        for label, rows in groups(frames.implant, len(frames.rows)).items()
    }
    fixed = {} if known is None else groups(known.implant, len(known.position_m))
    check_implants({*moved, *fixed})
    try:
        start = None if known is None else rough_start(rig, known)
    except InputError:  # they are too few by themselves, or there is metal
        start = None
    if start is None:
        label = next((label for label in fixed if label in moved), next(iter(moved)))
        its_poses = None
        if known is not None and label in fixed:
            rows = fixed[label]
            its_poses = KnownPoses(
                known.position_m[rows], known.quaternion[rows], known.coils_v[rows]
            )
        start = free_start.free_start(rig, label, moved[label], its_poses)

    for label in sorted({*moved, *fixed} - {implant.name for implant in start.implants}):
        if label not in moved:
            raise InputError(f"implant {label} has too few known poses, and no free movement")
        first = start.implants[0]
        accelerometer = first.accelerometer and free_start.nominal_accelerometer(moved[label])
        if (accelerometer is None) != (first.accelerometer is None):
            raise InputError("either all implants or none should have accelerometer readings")
        other = first.model_copy(update={"name": label, "accelerometer": accelerometer})
        index = len(start.implants)
        start = with_gain_from(with_implant(start, index, other), index, moved[label])
    return start


def _reaching(start: Calibration, swept: SweepEvidence) -> Calibration:
    """With the swept implant's full scale raised to its strongest sweep."""
    implant = start.implants[swept.implant]
    full_scale_v = max(implant.response.full_scale_v, *swept.high_v.values())
    response = implant.response.model_copy(update={"full_scale_v": full_scale_v})
    return with_implant(start, swept.implant, implant.model_copy(update={"response": response}))


def rig_problem(
    rig: Rig,
    known: KnownPoses | None,
    recordings: Sequence[Recording],
    survey: Survey | None,
    sweep: Sweep | None,
) -> Problem:
    """Everything but the warps and the metal, which need to know where the data are."""
    evidence: list[Evidence] = []
    measured: dict[str, float] = {}
    if known is not None:
        check_poses(rig, known)
    if recordings:
        frames = free_frames(rig, recordings)
        known = known if known is not None and len(known.position_m) else None
        if known is not None:
            known, frames = _one_label(known, frames)
        start = _free_start(rig, known, frames)
        free = FreeEvidence(frames, rig)
        evidence, measured = [free], free.measured_noise
    elif known is None:
        raise InputError("give known poses, a recording of free movement, or both")
    else:
        start = rough_start(rig, known)

    anchored = set()
    if known is not None:
        if not start.has_gravity:
            known = replace(known, gravity_g=None)
        evidence.insert(0, PoseEvidence(known, rig))
        anchored = set(map(start.implant_index, groups(known.implant, len(known.position_m))))

    extras: list[SurveyEvidence | SweepEvidence] = []
    if survey is not None:
        extras.append(SurveyEvidence(survey, rig))
    if sweep is not None:
        extras.append(swept := SweepEvidence(sweep, rig, [i.name for i in start.implants]))
        start = _reaching(start, swept)

    parameters = rig_parameters(start, anchored)
    for extra in extras:
        for owner in extra.owners:
            parameters.add("gain", (extra.name, owner), 1)
    return Problem(parameters, [*evidence, *extras], measured)
