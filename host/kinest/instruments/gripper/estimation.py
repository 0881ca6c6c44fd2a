"""Stiffness and damping with their uncertainties, and whether the record determines them."""

from dataclasses import dataclass, replace

import numpy as np

from kinest.arrays import Floats, Progress, no_progress, rms
from kinest.errors import InputError
from kinest.filters.chain import Engine
from kinest.filters.signals import white_sigma
from kinest.instruments.gripper import kalman
from kinest.instruments.gripper.device import ANGLES, RATES, TORQUES, Device, Motion, evenly
from kinest.instruments.gripper.regression import (
    DRIVES,
    MISFIT,
    PARAMETERS,
    Regression,
    stretches,
    window,
)

METHODS = ("rls", "gradient", "ekf")
REPLICATES = 16
MOST_SIGMA = 0.2  # of a value that is reported
LEAST_MOTION = 4.0  # times the noise


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` found, from a record that has n rows once it is even.

    Attributes
    ----------
    k, k_sigma
        The stiffness and its sigma, in N/m. None if the record does not determine it.
    r, r_sigma
        The damping and its sigma, in N s/m, or likewise None.
    angle_noise_rad
        The sigma of a reading, as given or as measured.
    drive
        How the torque was taken to behave between its samples.
    warnings
        Plain sentences, among them why a value is None.
    time_s
        Of shape (n,).
    history, history_sigma
        Of shape (n, 2): k and r after each row, and their sigmas. These are not screened.
    """

    k: float | None
    r: float | None
    k_sigma: float | None
    r_sigma: float | None
    angle_noise_rad: float
    drive: str
    warnings: list[str]
    time_s: Floats
    history: Floats
    history_sigma: Floats


def _replicated(plan: Regression, rows: Floats, noise: float) -> tuple[Floats, Floats, float]:
    """RLS, and its error: as much noise again shows both the scatter and the bias.

    Also how many times the residuals are larger than that noise explains.
    """
    base, rng = plan.run(rows, "float"), np.random.default_rng(0)
    squares, added, noisy = np.zeros((len(rows), 2)), 0.0, rows.copy()
    for _ in range(REPLICATES):
        noisy[:, ANGLES] = rows[:, ANGLES] + rng.normal(0, noise, (len(rows), 2))
        change = plan.run(noisy, "float") - base
        squares += change[:, PARAMETERS] ** 2 / REPLICATES
        added += abs(change[-1, MISFIT]) / REPLICATES
    excess = float(np.sqrt(max(base[-1, MISFIT] / (added or np.inf), 1)))
    return base, excess * np.sqrt(squares), excess


def _by_ekf(
    plan: Regression,
    rows: Floats,
    settings: dict[str, float],
    fits: tuple[Floats, Floats],
    arith: Engine | kalman.FilterBoard,
    progress: Progress,
) -> tuple[Floats, Floats, Floats]:
    """Also the final sigmas. It is linearised about the first estimate that RLS is sure of."""
    sure = np.asarray((fits[1] < MOST_SIGMA * fits[0]).all(axis=1))
    first = int(np.argmax(sure)) if sure[-1] else -1
    for name, value, sigma in zip("kr", fits[0][first], fits[1][first], strict=True):
        settings |= {name: max(value, 0), f"{name}_sigma": abs(value) + 5 * sigma}
    ekf = kalman.prepare(plan, rows, settings)
    values, sigmas, held = ekf.run(arith, progress)  # type: ignore[arg-type]
    # The midpoint rule's error grows fourfold at twice the step.
    coarse = replace(ekf, parts=ekf.parts // 2).run("float", no_progress)[0][-1]
    return (
        values,
        sigmas,
        np.hypot(sigmas[-1], (coarse - values[-1]) / 3) if held else np.full(2, np.inf),
    )


def _angle_noise(angles: Floats, given_rad: float | None, warnings: list[str]) -> float:
    """That which was given, unless the angles show over twice as much."""
    # A higher order is blind to quicker motion, and a lower one to more of the torque's steps.
    seen = max(min(white_sigma(angle, 8), white_sigma(angle, 24)) for angle in angles.T)
    if given_rad and seen > 2 * given_rad:
        warnings.append(f"the angles' noise is {seen:.2g} rad, more than was given; that is used")
        given_rad = None
    return max(given_rad or seen, float(np.nanmax(np.abs(angles))) * 1e-15, 1e-30)


def _misfit_share(fit: Floats, rows: Floats, forget: float, excess: float) -> float:
    """The torque that the model leaves unexplained, over that applied; zero if it is only noise."""
    driven = rms(np.nan_to_num(rows[:, TORQUES]))
    left = float(np.sqrt(fit[-1, MISFIT] / 2 / min(len(rows), 1 / (1 - forget + 1e-30))))
    return left / (driven or left) if excess > 3 and left > 0.01 * driven else 0.0


def _screened(
    name: str, value: float, sigma: float, moves: bool, warnings: list[str]
) -> tuple[float | None, float | None]:
    """A value and its sigma, if the record determines it."""
    if not moves:
        warnings.append(f"{name} is not determined: the jaws move too little for their noise")
        return None, None
    if sigma < MOST_SIGMA * value:
        return float(value), float(sigma)
    message = f"{name} is not determined by this record and method"
    if np.isfinite(sigma + value):
        message += f"; it is below {max(value, 0) + 3 * sigma:.2g}"
    warnings.append(message)
    return None, None


def _check_options(
    method: str, drive: str, forget: float, angle_noise_rad: float, rate_noise_rad_s: float
) -> None:
    if method not in METHODS or drive not in ("auto", *DRIVES):
        raise InputError(f"the methods are {METHODS}, and the drives auto and {DRIVES}")
    if not 0.5 <= forget <= 1 or (forget < 1 and method != "rls"):
        raise InputError("the forgetting factor is for rls, and from 0.5 to 1")
    if not (0 <= angle_noise_rad < 1 and 0 <= rate_noise_rad_s < 1e6):
        raise InputError("a noise should be from zero up, and the angles' below one radian")


def estimate(
    motion: Motion,
    method: str = "rls",
    *,
    angle_noise_rad: float | None = None,
    rate_noise_rad_s: float | None = None,
    forget: float = 1.0,
    drive: str = "auto",
    device: Device | None = None,
    arith: Engine | kalman.FilterBoard = "fixed",
    progress: Progress = no_progress,
) -> Estimate:
    """Estimate the stiffness and damping of the sample between the jaws.

    Parameters
    ----------
    motion
        At least 100 rows. Uneven times are resampled.
    method
        "rls", "gradient" or "ekf".
    angle_noise_rad
        A reading's sigma. It is measured if it is not given.
    rate_noise_rad_s
        A rate's sigma. With it, the EKF also uses the rates.
    forget
        The forgetting factor of RLS, per sample, from 0.5 to 1.
    drive
        The torque between its samples: "smooth", "held", "leading", or "auto" for the one that
        fits best.
    device
        The gripper's constants; by default the thesis's.
    arith
        "fixed", "float" or a board.
    progress
        Called with the fraction done.

    Returns
    -------
    Estimate
        `k` in N/m and `r` in N s/m, with their sigmas and history. One that the record does not
        determine is None, and `warnings` says why.

    Raises
    ------
    InputError
        The record is too short or broken, or an argument is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> from kinest.instruments import gripper
    >>> motion = gripper.simulate(0.05, 2e-5, np.arange(500) / 5e4, angle_noise_rad=1e-6)
    >>> found = gripper.estimate(motion)
    >>> round(found.k, 4), round(found.r, 7)
    (0.05, 2e-05)
    """
    _check_options(method, drive, forget, angle_noise_rad or 0, rate_noise_rad_s or 0)
    time_s, rows, resampled = evenly(motion)
    warnings = ["the times are uneven, so the record was resampled"] if resampled else []
    parted = stretches(rows[:, ANGLES])
    if parted.shape[1] < 20:
        raise InputError("the record needs at least 70 rows running with nothing missing")
    noise = _angle_noise(rows[:, ANGLES], angle_noise_rad, warnings)
    amounts = np.array([rms(parted[0]), rms(parted[1])])
    least = LEAST_MOTION * noise * np.sqrt([2 * window(n) @ window(n) for n in (0, 1)])
    stretched, stretching = amounts > least

    # RLS in float64 is the reference for every method.
    time_scale = amounts[0] / amounts[1] if stretching else 1
    plan = Regression(device or Device(), float(np.mean(np.diff(time_s))), time_scale)
    plan = plan.with_best_drive(rows) if drive == "auto" else replace(plan, drive=drive)
    plan = replace(plan, forget=forget)
    fit, sigmas, excess = _replicated(plan, rows, noise)
    by_rls, last = fit[:, PARAMETERS], sigmas[-1]
    if misfit := _misfit_share(fit, rows, forget, excess):
        warnings.append(
            "the motion does not follow the model; check the gripper's constants, the torques' "
            "unit, the sampling rate, and whether the sample changes"
        )
        last = np.hypot(last, by_rls[-1] * misfit)

    if method == "ekf" and stretched:
        size = float(np.nanmax(np.abs(rows[:, ANGLES])))
        settings = {"angle_noise": max(noise, 1e-7 * size), "rate_noise": rate_noise_rad_s or 1.0}
        if not rate_noise_rad_s:
            rows[:, RATES] = np.nan
        history, sigmas, own = _by_ekf(plan, rows, settings, (by_rls, sigmas), arith, progress)
        # Where the two disagree beyond RLS's error, one is wrong.
        last = np.hypot(own, np.maximum(np.abs(history[-1] - by_rls[-1]) - 4 * last, 0))
    elif method == "ekf":
        history = by_rls
    else:
        chosen = plan.by_gradient(parted[0]) if method == "gradient" else plan
        history = chosen.run(rows, arith, progress)[:, PARAMETERS]  # type: ignore[arg-type]
        sigmas = np.hypot(sigmas, history - by_rls)
        last = np.hypot(last, history[-1] - by_rls[-1])

    k, k_sigma = _screened("k", history[-1, 0], last[0], stretched, warnings)
    r, r_sigma = _screened("r", history[-1, 1], last[1], stretched and stretching, warnings)
    return Estimate(k, r, k_sigma, r_sigma, noise, plan.drive, warnings, time_s, history, sigmas)
