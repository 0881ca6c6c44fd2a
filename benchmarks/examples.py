"""The example models on measured or simulated data, beside the truth.

`make pictures` draws the manual's plots of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.io import loadmat
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import kinest
from benchmarks.measure import DATA
from kinest.arrays import Flags, Floats
from kinest.filters import geometry
from kinest.filters.health import Arith
from kinest.filters.kalman import Estimates

FOLDER = Path(__file__).parents[1] / "examples"
GRAVITY_M_S2 = 9.80665


@dataclass(frozen=True, eq=False)
class Trial:
    """A recording for one example. `truth` has the states that are known, by name."""

    name: str
    time_s: Floats
    signals: Floats
    inputs: Floats
    truth: dict[str, Floats]
    counted: Flags  # the rows that are scored

    @property
    def model(self) -> kinest.Model:
        return model_of(self.name)

    @property
    def dt(self) -> Floats | None:
        step = self.model.step
        return None if step is None else np.diff(self.time_s, prepend=self.time_s[0] - step.default)

    def run(self, arith: Arith = "fixed") -> Estimates:
        return kinest.Filter(self.model, arith=arith).run(self.signals, self.inputs, self.dt)

    def errors(self, found: Estimates) -> dict[str, tuple[Floats, Floats]]:
        """Each known state's error and sigma, in every row."""
        names = [state.name for state in self.model.states]
        truth = np.column_stack([self.truth.get(name, 0 * self.time_s) for name in names])
        errors, sigmas = geometry.difference(self.model, found.states, truth), found.variances**0.5
        return {
            name: (errors[:, names.index(name)], sigmas[:, names.index(name)])
            for name in self.truth
        }

    def score(self, found: Estimates, *states: str) -> tuple[float, float]:
        """The RMS length of these states' error, and its ratio to their sigma."""
        pairs = np.array([self.errors(found)[name] for name in states])[..., self.counted]
        error2, variance = (pairs**2).sum(axis=0)
        return float(error2.mean() ** 0.5), float((error2 / variance).mean() ** 0.5)


@cache
def model_of(name: str) -> kinest.Model:
    return kinest.load_model(FOLDER / f"{name}.py")


def axes(name: str, vectors: Floats) -> dict[str, Floats]:
    return {f"{name}_{axis}": column for axis, column in zip("xyz", vectors.T, strict=True)}


def attitude() -> Trial:
    """Measured: BROAD's trial 02 (D. Laidig and others, CC BY 4.0), scored while it moves."""
    data = loadmat(DATA / "imu" / "slow_rotation.mat")
    quaternions = data["opt_quat"].astype(float)
    seen = ~np.isnan(quaternions).any(axis=1)
    truth = np.full((len(seen), 3), np.nan)
    truth[seen] = Rotation.from_quat(quaternions[seen][:, [1, 2, 3, 0]]).as_rotvec()
    time_s = np.arange(len(seen)) / data["sampling_rate"].item()
    inputs, moving = np.hstack([data["imu_gyr"], data["imu_acc"]]), data["movement"].ravel() > 0
    return Trial(
        "attitude", time_s, data["imu_mag"], inputs, axes("attitude", truth), seen & moving
    )


def battery() -> Trial:
    """Measured: a US06 drive cycle from full (P. Kollmeyer), scored after ten minutes."""
    time_s, current_a, volts, charge = np.loadtxt(
        DATA / "battery" / "us06.csv", delimiter=",", skiprows=1
    ).T
    return Trial(
        "battery", time_s, volts[:, None], current_a[:, None], {"soc": charge}, time_s > 600
    )


def tracking() -> Trial:
    """Simulated: a vehicle weaves around the sensors, which take turns."""
    rng, fine = np.random.default_rng(0), np.arange(60_000) / 1000
    speed, turn = 5 + np.sin(fine / 3), 0.2 + 0.3 * np.sin(fine / 2)
    yaw = 0.6 + cumulative_trapezoid(turn, fine, initial=0)
    velocity = speed * np.array([np.cos(yaw), np.sin(yaw)])
    x, y = cumulative_trapezoid(velocity, fine, initial=0) + np.array([[22], [-8]])
    reach = np.hypot(x, y)
    exact = [x, y, reach, np.arctan2(y, x), (x * velocity[0] + y * velocity[1]) / reach]
    signals = rng.normal(np.transpose(exact)[::50], [0.15, 0.15, 0.3, 0.03, 0.3])
    signals[::2, :2] = signals[1::2, 2:] = np.nan
    truth = {"x": x[::50], "y": y[::50], "speed": speed[::50], "yaw": yaw[::50]}
    return Trial("tracking", fine[::50], signals, signals[:, :0], truth, fine[::50] > 3)


def motor() -> Trial:
    """Simulated: from 500 to 2,000 rad/s, under a voltage that is held for each step."""
    rng, time_s = np.random.default_rng(0), np.arange(1, 4001) * 1e-4

    def angle(t: Floats) -> Floats:
        return 0.8 + 1250 * t - 750 * 0.4 / np.pi * np.sin(np.pi * t / 0.4)

    def speed(t: Floats) -> Floats:
        return np.asarray(1250 - 750 * np.cos(np.pi * t / 0.4))

    volts = (0.01 * speed(time_s) + 3) * 1j * np.exp(1j * angle(time_s))
    # The winding's response to the back EMF over each step, by the midpoint rule on 50 parts.
    before = (np.arange(50) + 0.5) * 2e-6
    moments = time_s[:, None] - before
    emf = 0.01j * speed(moments) * np.exp(1j * angle(moments))
    pushes = ((volts[:, None] - emf) * np.exp(-500 * before)).sum(axis=1) * 2e-6 / 1e-3
    current = lfilter([1], [1, -np.exp(-500 * 1e-4)], pushes)
    signals = rng.normal(np.column_stack([current.real, current.imag]), 0.02)
    inputs, truth = (
        np.column_stack([volts.real, volts.imag]),
        {"angle": angle(time_s), "speed": speed(time_s)},
    )
    return Trial("motor", time_s, signals, inputs, truth, time_s > 0.02)


def navigator() -> Trial:
    """Simulated: a weaving flight with biased sensors, a fix each second, and none for 10 s."""
    rng, time_s = np.random.default_rng(0), np.arange(12_000) / 100
    size_m, rate = np.array([150, 60, 10]), np.array([0.1, 0.25, 0.3])

    def turned(t: Floats) -> Rotation:
        angles = [0.3 + 2 * np.sin(t / 7), 0.2 * np.sin(t / 2), 0.3 * np.sin(t / 1.5)]
        return Rotation.from_euler("ZYX", np.transpose(angles))

    phase, midway = np.outer(time_s, rate), time_s - 0.005
    position, velocity = size_m * np.sin(phase) + [900, -400, 120], size_m * rate * np.cos(phase)
    force = -size_m * rate**2 * np.sin(np.outer(midway, rate)) + [0, 0, GRAVITY_M_S2]
    gyro = (turned(time_s - 0.01).inv() * turned(time_s)).as_rotvec() * 100
    acc = turned(midway).inv().apply(force)
    signals = rng.normal(np.hstack([position, velocity]), [1.5, 1.5, 3, 0.1, 0.1, 0.1])
    fixed = (np.arange(len(time_s)) % 100 == 0) & ~((time_s > 80) & (time_s < 90))
    signals[~fixed] = np.nan
    inputs = np.column_stack(
        [
            rng.normal(gyro + np.array([0.004, -0.007, 0.005]), 3e-3),
            rng.normal(acc + np.array([0.05, 0.08, -0.1]), 5e-2),
            np.where(fixed, 1.5, np.nan),
        ]
    )
    truth = axes("position", position) | axes("attitude", turned(time_s).as_rotvec())
    return Trial("navigator", time_s, signals, inputs, truth, time_s > 30)


# For each example, what is plotted and scored: a label, the states, and the unit's size.
DEGREE = np.pi / 180
SHOWN = {
    attitude: [
        ("tilt (°)", ["attitude_x", "attitude_y"], DEGREE),
        ("heading (°)", ["attitude_z"], DEGREE),
    ],
    battery: [("charge (points)", ["soc"], 0.01)],
    tracking: [("position (m)", ["x", "y"], 1), ("yaw (°)", ["yaw"], DEGREE)],
    motor: [("angle (°)", ["angle"], DEGREE), ("speed (rad/s)", ["speed"], 1)],
    navigator: [
        ("position (m)", ["position_x", "position_y", "position_z"], 1),
        ("heading (°)", ["attitude_z"], DEGREE),
    ],
}


def run() -> Iterator[str]:
    yield "| example | error of | RMS | over its sigma |"
    for make, shown in SHOWN.items():
        trial = make()
        found = trial.run()
        for label, states, unit in shown:
            error, ratio = trial.score(found, *states)
            yield f"| {trial.name} | {label} | {error / unit:.2g} | {ratio:.2f} |"


def draw(folder: Path) -> None:
    """For the first state of each quantity: the estimate on the truth, and its error."""
    from matplotlib.figure import Figure

    for make, shown in SHOWN.items():
        trial = make()
        found, rows = trial.run(), slice(None, None, len(trial.time_s) // 2000 + 1)
        figure = Figure(figsize=(9, 0.5 + 1.7 * len(shown)), layout="constrained")
        panels = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
        for (left, right), (label, (state, *_), unit) in zip(panels, shown, strict=True):
            error, sigma = (part / unit for part in trial.errors(found)[state])
            index = [each.name for each in trial.model.states].index(state)
            time_s, estimate = trial.time_s[rows], found.states[rows, index] / unit
            left.plot(time_s, estimate - error[rows], c="0.7", lw=3, label="truth")
            left.plot(time_s, estimate, c="C0", lw=1, label="estimate")
            left.set_ylabel(f"{state} {label[label.index('(') :]}")
            band = 2 * sigma[rows]
            right.fill_between(time_s, -band, band, color="C0", alpha=0.2, lw=0, label="2 sigma")
            right.plot(time_s, error[rows], c="C0", lw=1, label="error")
            reach = 1.4 * np.nanmax([np.abs(error), 2 * sigma], axis=0)[trial.counted].max()
            right.set_ylim(-reach, reach)
        for top, bottom in zip(panels[0], panels[-1], strict=True):
            top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
            bottom.set_xlabel("time (s)")
        figure.savefig(folder / f"example_{trial.name}.png", dpi=90, metadata={"Software": None})
