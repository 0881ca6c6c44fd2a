"""Posture through drift, beside metal and with no fixture, on the check data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import kinest
from benchmarks.measure import DATA
from kinest.arrays import rms
from kinest.posture.calibrate import CalibrationResult

SETTLED_S, LATEST_START_S, NOISE_V = 3.0, 24, 5e-4
# Frames for which each of Anser's measured readings is held, and the gap before the next.
HELD, GAP_S = 80, 1.0

Summary = dict[str, Any]


@cache
def drifted(data: Path) -> dict[str, kinest.Recording]:
    rig = kinest.read_rig(data / "armrest/rig.toml")
    plain, warm = (
        kinest.read_recording(data / f"armrest/{n}.csv", rig) for n in ("daily", "daily_warm")
    )
    assert plain.gravity_g is not None
    more_v = np.random.default_rng(0).normal(0, NOISE_V * np.sqrt(8), plain.coils_v.shape)
    signs, sizes_v = np.sign(plain.coils_v), np.abs(plain.coils_v)
    return {
        "daily": plain,
        "daily_warm": warm,
        "every gain 10% up": replace(plain, coils_v=1.1 * plain.coils_v),
        "every gain 10% down": replace(plain, coils_v=0.9 * plain.coils_v),
        "the accelerometer 0.1 g off": replace(plain, gravity_g=plain.gravity_g + 0.1),
        "2 mV more": replace(plain, coils_v=plain.coils_v + 0.002),
        "2 mV less": replace(plain, coils_v=plain.coils_v - 0.002),
        "2 mV more in size": replace(plain, coils_v=signs * (sizes_v + 0.002)),
        "a dead zone of 2 mV": replace(plain, coils_v=signs * np.maximum(sizes_v - 0.002, 0)),
        "three times the noise": replace(plain, coils_v=plain.coils_v + more_v),
    }


def daily(data: Path, poses: kinest.Poses) -> Summary:
    found = kinest.score(
        poses, kinest.read_poses(data / "armrest/daily_truth.csv"), after_s=SETTLED_S
    )
    rows = ~np.isnan(found.position_error_m)
    ours, true = (
        m[rows] - m[rows].mean(axis=0) for m in (found.poses.position_m, found.truth_position_m)
    )
    left_m = np.linalg.norm(Rotation.align_vectors(true, ours)[0].apply(ours) - true, axis=1)
    return found.summary() | {"after_rigid_move_m": rms(left_m)}


def late_starts(
    data: Path, calibration: kinest.Calibration, recording: kinest.Recording, every_s: int = 1
) -> list[Summary]:
    """`daily`, with the tracker switched on at each of these moments in it."""
    columns = recording.time_s, recording.coils_v, recording.gravity_g
    firsts = np.searchsorted(recording.time_s, np.arange(0, LATEST_START_S, every_s))
    parts = (kinest.Recording(*(np.asarray(c)[first:] for c in columns)) for first in firsts)
    return [daily(data, kinest.track(calibration, part)) for part in parts]


def solved(folder: Path, name: str, calibration: kinest.Calibration, *, cold: bool) -> Summary:
    poses = kinest.solve(
        calibration, kinest.read_recording(folder / f"{name}.csv", calibration.rig), cold=cold
    )
    return kinest.score(poses, kinest.read_poses(folder / f"{name}_truth.csv")).summary()


def calibrated(
    data: Path, rig_folder: str, known: str | None, free: str | None = None, every: int = 1
) -> CalibrationResult:
    rig, poses = kinest.read_rig(data / rig_folder / "rig.toml"), None
    if known is not None:
        columns = vars(kinest.read_known_poses(data / f"{known}.csv", rig))
        poses = kinest.KnownPoses(**{n: c[::every] for n, c in columns.items() if c is not None})
    recordings = [kinest.read_recording(data / f"{free}.csv", rig)] if free else []
    return kinest.calibrate(rig, poses, free=recordings)


def anser_tracked(data: Path) -> Summary:
    """Each measured reading is held, found from nothing, and scored in its last frame."""
    calibration = calibrated(data, "anser", "anser/known").calibration
    known = kinest.read_known_poses(data / "anser/known.csv", calibration.rig)
    each = np.repeat(np.arange(len(known.coils_v)), HELD)
    time_s = np.arange(len(each)) / 100 + GAP_S * each
    poses = kinest.track(calibration, kinest.Recording(time_s, known.coils_v[each]))
    last = np.arange(HELD - 1, len(each), HELD)
    truth = kinest.Poses(time_s[last], known.position_m, known.quaternion)
    return kinest.score(poses.select(last), truth).summary()


def _row(name: str, found: Summary) -> str:
    ok = found["status"].get("ok", 0) / found["frames"]
    return (
        f"| {name} | {1e3 * found['position_rms_m']:.2f} mm | {found['angle_rms_deg']:.2f}° | "
        f"{found['position_error_over_sigma']:.2f} | {ok:.0%} |"
    )


def run() -> Iterator[str]:
    yield "| case | position RMS | angle RMS | position error over sigma | `ok` |"
    usual = calibrated(DATA, "armrest", "armrest/known").calibration
    for name, recording in drifted(DATA).items():
        yield _row(name, daily(DATA, kinest.track(usual, recording)))
    for name, recording in drifted(DATA).items():
        runs = sorted(late_starts(DATA, usual, recording), key=lambda run: run["position_rms_m"])
        yield _row(f"{name}, the median start", runs[len(runs) // 2])
        yield _row(f"{name}, the worst start", runs[-1])
    warm = drifted(DATA)["daily_warm"]
    yield _row("daily_warm, solve", daily(DATA, kinest.solve(usual, warm)))
    yield _row("daily_warm, smooth", daily(DATA, kinest.track(usual, warm, smooth=True)))
    new = kinest.read_recording(DATA / "armrest/daily_new_implant.csv", usual.rig)
    yield _row(
        "recalibrated", daily(DATA, kinest.track(kinest.recalibrate(usual, new).calibration, new))
    )
    for folder, known, free in (
        ("armrest", "jig", "waved"),
        ("armrest", None, "waved"),
        ("armrest/wheelchair", "known", None),
        ("armrest/wheelchair", "jig", "waved"),
    ):
        result = calibrated(
            DATA, "armrest", known and f"{folder}/{known}", free and f"{folder}/{free}"
        )
        recording = kinest.read_recording(DATA / folder / "daily.csv", usual.rig)
        yield _row(
            f"{folder}, {known}, {free}", daily(DATA, kinest.track(result.calibration, recording))
        )
    for folder, free, every in (
        ("ilemt/three_by_three", None, 1),
        ("ilemt/twelve_by_one", None, 1),
        ("ilemt/twelve_by_one", "grid", 18),
    ):
        result = calibrated(DATA, folder, f"{folder}/known", free and f"{folder}/{free}", every)
        yield _row(
            f"{folder}, every {every}", solved(DATA / folder, "grid", result.calibration, cold=True)
        )
    yield _row("anser, fixed point", anser_tracked(DATA))
