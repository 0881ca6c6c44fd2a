"""The example models, on measured data or on simulations that share nothing with the compiler."""

import numpy as np
import pytest
from benchmarks import examples
from scipy.signal import butter, filtfilt
from scipy.spatial.transform import Rotation

import kinest
from kinest.filters import agreement

pytestmark = pytest.mark.slow

ATTITUDE = ("attitude_x", "attitude_y", "attitude_z")


def checked(trial):
    """Its fixed-point run, which must agree with float64 and raise no flag."""
    found = trial.run()
    assert agreement.gaps(trial.model, found, trial.run("float")).max() < 0.05
    assert not found.health.any()
    return found


@pytest.mark.usefixtures("data")
def test_attitude_is_at_least_as_good_as_vqf_also_when_shaken_and_near_iron():
    trial = examples.attitude()
    error, ratio = trial.score(checked(trial), *ATTITUDE)
    assert np.degrees(error) < 1.38
    assert 0.7 < ratio < 1.4

    truth = Rotation.from_rotvec(np.nan_to_num(np.transpose([trial.truth[a] for a in ATTITUDE])))
    noise = np.random.default_rng(0).normal(size=(len(truth), 3))
    shake = (
        filtfilt(*butter(2, [0.5, 2], "band", fs=286), noise, axis=0) * (trial.time_s > 40)[:, None]
    )
    trial.inputs[:, 3:] += truth.inv().apply(5 * shake / shake.std())
    trial.signals[:] += truth.inv().apply(np.outer(np.abs(trial.time_s - 90) < 8, [15, -5, 10]))
    assert np.degrees(trial.score(trial.run("float"), *ATTITUDE)[0]) < 1.38


@pytest.mark.usefixtures("data")
def test_battery_charge_from_30_points_wrong():
    trial = examples.battery()
    assert trial.truth["soc"][0] - kinest.Filter(trial.model).state[0] == pytest.approx(0.3)
    error, ratio = trial.score(checked(trial), "soc")
    assert error < 0.02
    assert 0.7 < ratio < 1.4


def test_tracking_beats_its_lidar():
    trial = examples.tracking()
    error, ratio = trial.score(checked(trial), "x", "y")
    assert error < 0.6 * 0.15 * 2**0.5
    assert 0.7 < ratio < 1.4


def test_motor_finds_its_angle_from_an_unknown_speed():
    trial = examples.motor()
    assert np.degrees(trial.score(checked(trial), "angle")[0]) < 1


def test_motor_runs_for_100_million_steps():
    """At a steady 2,000 rad/s or so, with a whole number of turns in each block of steps."""
    steps, rng = 1_000_000, np.random.default_rng(0)
    speed = 2 * np.pi * 31_831 / (steps * 1e-4)
    turning = 1j * np.exp(1j * speed * 1e-4 * np.arange(1, steps + 1))
    # The winding's exact steady response to a held voltage, and to the turning back EMF.
    decay = np.exp(-500 * 1e-4)
    held = 23 * (1 - decay) / 0.5 / (1 - decay * np.exp(-1j * speed * 1e-4))
    current = (held - 0.01 * speed / (0.5 + 1e-3j * speed)) * turning
    signals = rng.normal(np.column_stack([current.real, current.imag]), 0.02)
    volts = 23 * np.column_stack([turning.real, turning.imag])
    motor = kinest.Filter(examples.model_of("motor"), {"speed": 1900})
    for _ in range(100):
        found = motor.run(signals, volts)
        assert not found.health.any()
    assert np.abs(np.angle(1j * np.exp(1j * found.states[:, 2]) / turning)).max() < 0.02
    assert found.states[:, 3].mean() == pytest.approx(speed, rel=1e-3)


def test_navigator_through_the_command(run, tmp_path):
    trial = examples.navigator()
    model, found = trial.model, checked(trial)
    error, ratio = trial.score(found, "position_x", "position_y", "position_z")
    assert error < 1.5
    assert 0.6 < ratio < 1.4
    assert np.degrees(trial.score(found, *ATTITUDE)[0]) < 1

    names = ["time_s", *(q.name for q in (*model.inputs[1:], *model.signals))]
    rows = np.column_stack([trial.time_s, trial.inputs, trial.signals])[50:]
    np.savetxt(tmp_path / "in.csv", rows, delimiter=",", header=",".join(names), comments="")
    files = (examples.FOLDER / "navigator.py", tmp_path / "in.csv", "-o", tmp_path / "out.csv")
    assert run("filter", *files, "--smooth")["health"] == {"undetermined": 50}
    out = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)[50:]
    smoothed = Rotation.from_quat(np.transpose([out[f"attitude_q{part}"] for part in "xyzw"]))
    truth = Rotation.from_rotvec(np.transpose([trial.truth[a][100:] for a in ATTITUDE]))
    assert np.degrees((smoothed * truth.inv()).magnitude()).max() < 1
