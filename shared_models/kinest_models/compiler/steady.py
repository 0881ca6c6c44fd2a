"""The steady-state filter of a linear model: constant gains, worked out once."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from kinest_models.compiler.evaluate import evaluate
from kinest_models.compiler.graph import Node, inputs_of, ordered
from kinest_models.compiler.plan import Plan
from kinest_models.errors import ModelError
from kinest_models.language import Model, Setting
from kinest_models.quantities import Steady

Matrix = NDArray[np.float64]

# How far a setting, or the time step, may be from what the gains were made for.
LEEWAY = 1e-3
MOST_DOUBLINGS = 60


@dataclass(frozen=True)
class Linear:
    transition: Matrix
    noise: Matrix
    slopes: Matrix
    variances: Matrix


def matrices(plan: Plan, values: Mapping[str, float]) -> Linear:
    def numbers(rows: Sequence[Sequence[Node]], what: str) -> Matrix:
        nodes = [node for row in rows for node in row]
        if varying := sorted(inputs_of(nodes) - values.keys()):
            raise ModelError(f"it has no steady state, since {what} on {', '.join(varying)}")
        found = evaluate(plan.graph, ordered(nodes), values)
        return np.array([[found[node] for node in row] for row in rows], dtype=float)

    transition = numbers(plan.transition, "its dynamics' slopes depend")
    rows = numbers([[*n.effect, n.variance] for n in plan.noises], "its noise depends")
    rows = rows.reshape(-1, len(transition) + 1)
    effects, variances = rows[:, :-1], rows[:, -1:]
    return Linear(
        transition,
        effects.T @ (variances * effects),
        numbers([r.slopes for r in plan.readings], "its signals' slopes depend"),
        numbers([[r.variance for r in plan.readings]], "its signals' noise depends")[0],
    )


def predicted_covariance(linear: Linear) -> Matrix:
    """Solves the Riccati equation by doubling: each round covers twice as many steps."""
    a, p = linear.transition.T, linear.noise
    information = linear.slopes.T @ (linear.slopes / linear.variances[:, None])
    with np.errstate(all="ignore"):
        for _ in range(MOST_DOUBLINGS):
            if not np.isfinite(information @ p).all():
                break
            inverse = np.linalg.inv(np.eye(len(a)) + information @ p)
            later = p + a.T @ p @ inverse @ a
            a, information = a @ inverse @ a, information + a @ inverse @ information @ a.T
            if np.isfinite(later).all() and np.allclose(np.diag(later), np.diag(p), 1e-13, 0):
                return np.asarray(later + later.T) / 2
            p = later
    raise ModelError("it has no steady state, since the signals do not hold every state's variance")


def settle(linear: Linear, covariance: Matrix) -> tuple[Steady, Matrix]:
    """From the settled, predicted covariance: the gains, and the updated covariance."""
    closed = linear.transition
    gains, spreads = [], []
    for slopes, variance in zip(linear.slopes, linear.variances, strict=True):
        spreads.append(float(slopes @ covariance @ slopes + variance))
        gain = covariance @ slopes / spreads[-1]
        kept = np.eye(len(gain)) - np.outer(gain, slopes)
        covariance = kept @ covariance @ kept.T + variance * np.outer(gain, gain)
        closed = kept @ closed
        gains.append(tuple(gain.tolist()))
    slowest = float(np.abs(np.linalg.eigvals(closed)).max())
    if slowest > 1 - 1e-12:
        raise ModelError("its steady gain would never correct some state; give that process noise")
    return Steady(tuple(gains), tuple(spreads), -1 / math.log(max(slowest, 1e-9))), covariance


def _pinned(setting: Setting, value: float) -> Setting:
    if setting.range and not setting.range[0] <= value <= setting.range[1]:
        raise ModelError(
            f"{setting.name} should be from {setting.range[0]:g} to {setting.range[1]:g}"
        )
    low, high = sorted((value * (1 - LEEWAY), value * (1 + LEEWAY) or 1e-60))
    if setting.range:
        low, high = max(low, setting.range[0]), min(high, setting.range[1])
    return replace(setting, default=value, range=(low, high))


def steady_model(plan: Plan, settings: Mapping[str, float]) -> Model:
    """A copy of the plan's model with constant gains, for these settings and `dt`."""
    model = copy.copy(plan.model)
    adjustable = [*model.settings, *filter(None, [model.step])]
    for name in settings.keys() - {setting.name for setting in adjustable}:
        raise ModelError(f"it has no setting {name!r}")
    pinned = {s.name: _pinned(s, settings.get(s.name, s.default)) for s in adjustable}
    linear = matrices(plan, {name: setting.default for name, setting in pinned.items()})
    if model.correlations or not (linear.variances > 0).all():
        raise ModelError("a steady-state filter needs signals with independent noise above zero")

    model.steady, covariance = settle(linear, predicted_covariance(linear))
    model.name = f"{model.name}_steady"
    model.settings = [pinned[setting.name] for setting in model.settings]
    model.step = pinned["dt"] if model.step else None
    model.inputs = [pinned["dt"] if q is plan.model.step else q for q in model.inputs]
    sigmas = np.sqrt(np.diag(covariance)).tolist()
    model.states = [
        replace(s, sigma=sp.Float(x)) for s, x in zip(model.states, sigmas, strict=True)
    ]
    return model
