"""Calibrating and solving, on the armrest data."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kinest
from benchmarks.measure import DATA, command_cost, seconds
from benchmarks.posture_baseline import Baseline
from kinest.arrays import Floats
from kinest.files.posture import write_recording
from kinest.posture import simulate
from kinest.posture.frame_solver import solve_block
from kinest.posture.model import SensingModel
from kinest.posture.records import channels, rotation_of
from kinest.posture.solve import solve_with

ARMREST = DATA / "armrest"


def back_and_forth(recording: kinest.Recording, frames: int) -> kinest.Recording:
    """The recording played forwards and backwards until it is long enough."""
    assert recording.gravity_g is not None
    rows = np.arange(len(recording.time_s))
    rows = np.resize(np.r_[rows, rows[::-1]], frames)
    time_s = np.arange(frames) / 100
    return kinest.Recording(time_s, recording.coils_v[rows], recording.gravity_g[rows])


def _speed(model: SensingModel, name: str, cold: bool, baseline_frames: int) -> str:
    recording = kinest.read_recording(ARMREST / f"{name}.csv", model.calibration.rig)
    truth = kinest.read_poses(ARMREST / f"{name}_truth.csv")
    frames = recording if cold else back_and_forth(recording, 20_000)
    readings = channels(frames.coils_v, frames.gravity_g)
    whole = seconds(lambda: solve_with([model], frames, cold=cold, workers=1), 3) / len(readings)
    alone = seconds(lambda: solve_block(model, readings, cold, seed=0), 3) / len(readings)

    baseline = Baseline(model)
    found: list[Floats] = [np.r_[truth.position_m[0], rotation_of(truth.quaternion[0]).as_rotvec()]]

    def run_baseline() -> None:
        for frame in channels(recording.coils_v, recording.gravity_g)[:baseline_frames]:
            found.append(baseline.cold(frame) if cold else baseline.warm(frame, found[-1]))

    theirs = seconds(run_baseline) / baseline_frames
    error_m = np.linalg.norm(np.array(found)[1:, :3] - truth.position_m[:baseline_frames], axis=1)
    return (
        f"solve {'cold' if cold else 'warm'}: NumPy and SciPy {1e3 * theirs:.1f} ms a frame "
        f"(median error {1e3 * np.median(error_m):.2f} mm); "
        f"the solver alone {1e6 * alone:.1f} us, {theirs / alone:.0f} times faster; "
        f"all of solve {1e6 * whole:.1f} us, {theirs / whole:.0f} times faster"
    )


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        cal, long, out = (Path(name, file) for file in ("cal.json", "long.csv", "out"))
        cost = command_cost("calibrate", ARMREST / "rig.toml", ARMREST / "known.csv", "-o", cal)
        yield f"kinest calibrate, 400 poses: {cost}"
        calibration = kinest.read_calibration(cal)
        model = SensingModel(calibration, for_solving=True)
        yield _speed(model, "scattered", cold=True, baseline_frames=20)
        yield _speed(model, "reach", cold=False, baseline_frames=339)
        reach = kinest.read_recording(ARMREST / "reach.csv", calibration.rig)
        for minutes in (6, 60):
            write_recording(long, back_and_forth(reach, 6000 * minutes), calibration.rig)
            yield f"kinest solve, {minutes} min: {command_cost('solve', cal, long, '-o', out)}"
        for minutes in (2, 20):
            path = simulate.waving(calibration.rig.workspace, 60 * minutes)
            write_recording(long, kinest.simulate(calibration, path)[0], calibration.rig)
            cost = command_cost("calibrate", ARMREST / "rig.toml", "--free", long, "-o", out)
            yield f"kinest calibrate, {minutes} min of waving: {cost}"
        yield f"kinest demo: {command_cost('demo', '-o', Path(name, 'demo'))}"
