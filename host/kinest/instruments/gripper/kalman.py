"""The six-state EKF on a record, in steps short enough for the jaws."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline

from kinest.arrays import Floats, Progress, rms
from kinest.filters.health import Arith, Health
from kinest.filters.kalman import Estimates, Filter
from kinest.filters.signals import bridged
from kinest.instruments.gripper.device import ANGLES, RATES, TORQUES
from kinest.instruments.gripper.regression import Regression

MOST_TURN_RAD, MOST_PARTS, BLOCK = 0.03, 64, 4096
TORQUE_NOISES = (1e-7, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)  # of the torque's RMS
# The filter's states, and its signals too: both angles and rates, and then k and r.
JAW_STATES, SAMPLE_STATES = slice(0, 4), slice(4, 6)

# Runs a fresh filter over its tables, as a board does.
FilterBoard: TypeAlias = Callable[[Filter, Floats, Floats, Progress], Estimates]


@dataclass(frozen=True, eq=False)
class Kalman:
    """`rows` hold the angles, torques and rates. Each is reached in `parts` steps."""

    plan: Regression
    rows: Floats
    settings: dict[str, float]
    parts: int
    torque_noise: float = 0.0

    def _tables(self, start: int, end: int) -> tuple[Floats, Floats]:
        """The inputs, with the step first, and the signals."""
        near = np.arange(max(start - 8, 0), min(end + 8, len(self.rows)))
        middles = start - 1 + (np.arange((end - start) * self.parts) + 0.5) / self.parts
        given = self.rows[near, TORQUES]
        known = np.column_stack(
            [bridged(near * 1.0, t) if (t == t).any() else 0.0 * near for t in given.T]
        )
        before = np.floor(middles).astype(int).clip(0) - near[0]
        after = np.ceil(middles).astype(int) - near[0]
        if self.plan.drive == "smooth":
            torques = CubicSpline(near, known)(middles)
        else:
            torques = known[before if self.plan.drive == "held" else after]
        missing = np.isnan(given[before] + given[after]).any(axis=1)
        doubt = np.where(missing, 100 * np.nanmax(np.abs(self.rows[:, TORQUES])), self.torque_noise)
        steps = np.where(middles < 0, 0, self.plan.step_s / self.parts)
        signals = np.full((len(middles), 6), np.nan)
        read = self.rows[start:end, np.r_[ANGLES, RATES]]
        signals[self.parts - 1 :: self.parts, JAW_STATES] = read
        return np.column_stack([steps, torques, self.parts * doubt**2]), signals

    def _filter(self, arith: Arith) -> Filter:
        return Filter("gripper", asdict(self.plan.device) | self.settings, arith)

    def run(self, arith: Arith | FilterBoard, progress: Progress) -> tuple[Floats, Floats, bool]:
        """k and r after each row, their sigmas, and whether the filter held to the end."""
        count, parts = len(self.rows), []
        kalman = self._filter("fixed" if callable(arith) else arith)
        size = count if callable(arith) else BLOCK
        for start in range(0, count, size):
            inputs, signals = self._tables(start, min(start + size, count))
            if callable(arith):
                found = arith(kalman, inputs, signals, progress)
            else:
                found = kalman.run(signals, inputs[:, 1:], inputs[:, 0])
                progress(start / count)
            both = np.hstack(
                [found.states[:, SAMPLE_STATES], np.sqrt(found.variances[:, SAMPLE_STATES])]
            )
            parts.append(both[self.parts - 1 :: self.parts].copy())
        values, sigmas = np.hsplit(np.vstack(parts), 2)
        return values, sigmas, not found.health[-1] & (Health.OVERFLOW | Health.DIVERGED)

    def with_likeliest_torque_noise(self) -> "Kalman":
        """It stands for all that the model lacks, and keeps the sigmas honest."""
        size, end = rms(np.nan_to_num(self.rows[:, TORQUES])), min(len(self.rows), 5 * BLOCK)
        trials = [replace(self, torque_noise=share * size) for share in TORQUE_NOISES]
        costs = [t._filter("float").misfit(*t._tables(0, end))[1:].sum() for t in trials]
        return trials[int(np.argmax(costs <= np.min(costs) + 4))]


def prepare(plan: Regression, rows: Floats, settings: dict[str, float]) -> Kalman:
    device = plan.device
    stiffness = device.hinge_stiffness + 2 * max(settings["k"], 0) * device.jaw_m**2
    turn = np.sqrt(stiffness / device.inertia) * plan.step_s
    parts = int(np.clip(2 * np.ceil(turn / MOST_TURN_RAD / 2), 2, MOST_PARTS))
    return Kalman(plan, rows, settings, parts).with_likeliest_torque_noise()
