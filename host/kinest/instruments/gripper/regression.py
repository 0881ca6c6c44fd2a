"""RLS and the normalised gradient, by cext/chains/gripper_chain.c."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np
from scipy.signal import oaconvolve

from kinest.arrays import Floats, Progress, no_progress, rms
from kinest.filters.chain import Engine, run_chain, setup_of
from kinest.instruments.gripper.device import ANGLES, TORQUES, Device

# The window is (1 - x^2)^ORDER over 2 HALF + 1 samples, so smooth that sums equal integrals.
HALF, ORDER, REACH = 24, 12, 6
# Between samples a torque is smooth, held from its sample on, or held up to its sample.
DRIVES = ("smooth", "held", "leading")
GRADIENT_RATE = 0.9
# The columns of what the regression gives for each row.
PARAMETERS, MISFIT = slice(0, 2), 2


def window(derivative: int = 0, shift: float = 0.0) -> Floats:
    """Against time in samples, and with a sum of one."""
    x = np.clip((np.arange(-HALF, HALF + 1) + shift) / HALF, -1, 1)
    ends = 1 - x**2
    factors = (ends**2, -2 * ORDER * x * ends, 4 * ORDER * (ORDER - 1) * x**2 - 2 * ORDER * ends)
    total = np.sum((1 - np.linspace(-1, 1, 2 * HALF + 1) ** 2) ** ORDER)
    return np.asarray(ends ** (ORDER - 2) * factors[derivative] / HALF**derivative / total)


def _torque_taps(drive: str) -> Floats:
    if drive == "smooth":
        return window()
    points, weights = np.polynomial.legendre.leggauss(6)
    shifts = (points + (1 if drive == "held" else -1)) / 2
    return np.asarray(weights / 2 @ [window(0, shift) for shift in shifts])


def stretches(angles: Floats) -> Floats:
    """How far the jaws part and how fast, through the window, in radians and per sample."""
    apart = np.nan_to_num(angles[:, 0] - angles[:, 1])
    whole = np.convolve(np.isnan(angles).sum(axis=1), np.ones(2 * HALF + 1), "valid") == 0
    return np.array([oaconvolve(apart, window(n), "valid")[whole] for n in (0, 1)])


@dataclass(frozen=True, eq=False)
class Regression:
    """All but the rows. `time_scale` is in samples, and makes the two regressors alike in size."""

    device: Device
    step_s: float
    time_scale: float
    drive: str = "smooth"
    forget: float = 1.0
    gradient_bias: float | None = None

    def run(self, rows: Floats, arith: Engine, progress: Progress = no_progress) -> Floats:
        """k, r and the sum of squared residuals, after each row."""
        device, h = self.device, self.step_s
        values = {
            "jaw": device.jaw_m,
            "gap": device.gap_m,
            "cosine": device.cosine,
            "time_scale": self.time_scale * h,
            "leak": 1 - self.forget,
            "rate": 0 if self.gradient_bias is None else GRADIENT_RATE,
            "bias": self.gradient_bias or 0,
        }
        # By parts, the window's slope enters with a minus sign.
        hinge = device.hinge_stiffness * window() - device.hinge_damping / h * window(1)
        hinge += device.inertia / h**2 * window(2)
        slope = [
            self.time_scale * (-1) ** (i + 1) * comb(REACH, i) / comb(REACH + i, i) / i
            for i in range(1, REACH + 1)
        ]
        setup = setup_of("gripper", values, window(), hinge, _torque_taps(self.drive), slope)
        given = np.column_stack(
            [rows[:, ANGLES], rows[:, TORQUES], np.subtract(*rows[:, ANGLES].T)]
        )
        out = run_chain("gripper", setup, given, arith, progress)
        return np.column_stack([out["k"], out["r"], out["misfit"]])

    def with_best_drive(self, rows: Floats) -> "Regression":
        trials = [replace(self, drive=drive) for drive in DRIVES]
        misfits = [trial.run(rows, "float")[-1, MISFIT] for trial in trials]
        return trials[int(np.argmin(misfits * np.array([0.97, 1, 1])))]

    def by_gradient(self, stretch_rad: Floats) -> "Regression":
        return replace(self, gradient_bias=(0.03 * self.device.jaw_m**2 * rms(stretch_rad)) ** 2)
