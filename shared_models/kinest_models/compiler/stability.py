"""Looks for places within the declared ranges where a step of the dynamics is unstable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kinest_models.compiler.derive import jacobian
from kinest_models.compiler.dynamics import is_exact, quiet_rates
from kinest_models.compiler.evaluate import evaluate
from kinest_models.compiler.graph import Graph, Node, inputs_of, ordered
from kinest_models.compiler.lower import Lowering
from kinest_models.errors import ModelError
from kinest_models.language import MOST_SUBSTEPS, Model, Quantity
from kinest_models.symbolic import Expr

Points = dict[str, NDArray[np.float64]]

SAMPLES = 1024
# The error of one Runge-Kutta step on a mode of size one: what is wrong, and what is good.
WRONG, GOOD = 0.2, 0.02
# Every mode is GOOD while its rate times the step is below this.
_GOOD_STEP = 1.15


def _at_defaults(model: Model, expression: Expr) -> float:
    """Zero if it has no value there; the range check then says why."""
    g = Graph()
    node, defaults = Lowering(g)(expression), {s.name: s.default for s in model.settings}
    if not inputs_of([node]) <= defaults.keys():
        return 0.0
    return float(np.nan_to_num(evaluate(g, ordered([node]), defaults)[node], posinf=0, neginf=0))


def usual_point(model: Model) -> dict[str, float]:
    """The default settings, and where the states start with them."""
    starts = {state.name: _at_defaults(model, state.initial) for state in model.states}
    return {setting.name: setting.default for setting in model.settings} | starts


def sample_points(model: Model) -> Points:
    """Corners and inner points of the ranges. What has no range stays near where it starts."""
    rng, usual = np.random.default_rng(0), usual_point(model)
    points: Points = {}

    def add(quantity: Quantity, middle: float, spread: float) -> None:
        low, high = quantity.range or (middle - spread, middle + spread)
        choices: list[Any] = [
            low,
            high,
            np.clip(middle, low, high),
            rng.uniform(low, high, SAMPLES),
        ]
        points[quantity.name] = np.choose(rng.choice(4, SAMPLES, p=(0.35, 0.35, 0.1, 0.2)), choices)

    for setting in model.settings:
        add(setting, setting.default, 0)
    for quantity in model.inputs:
        add(quantity, getattr(quantity, "default", 0), 1)
    for state in model.states:
        initial, sigma = usual[state.name], abs(_at_defaults(model, state.sigma))
        add(state, initial, min(sigma, max(abs(initial), 1)))
    for rotation in model.rotations:
        turns = np.linalg.qr(rng.normal(size=(SAMPLES, 3, 3)))[0]
        turns *= np.linalg.det(turns)[:, None, None]
        names = [entry.name for entry in rotation.matrix]
        points |= dict(zip(names, turns.reshape(-1, 9).T, strict=True))
        points |= {model.states[i].name: np.zeros(SAMPLES) for i in rotation.states}
    return points


def _modes(
    g: Graph, matrix: Sequence[Sequence[Node]], points: Points
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """The matrix's eigenvalues at each point, and how much each state takes part in each."""
    entries = [node for row in matrix for node in row]
    if not inputs_of(entries) <= points.keys():  # the range check names what is unknown
        entries = [g.zero] * len(entries)
    values = evaluate(g, ordered(entries), points)
    columns = np.array([np.broadcast_to(values[node], SAMPLES) for node in entries], dtype=float)
    matrices = columns.T.reshape(SAMPLES, len(matrix), -1)
    matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 0
    rates, shapes = np.linalg.eig(matrices)
    return rates.astype(complex), np.abs(shapes)


def _runge_kutta_gain(z: NDArray[np.complex128]) -> NDArray[np.complex128]:
    return np.asarray(1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4))))


def substeps_needed(model: Model, lower: Lowering, points: Points) -> int:
    """Those declared, or more if the integration would be unstable or plainly wrong with them."""
    if not model.rates or is_exact(model):
        return model.substeps
    assert model.step is not None
    assert model.step.range is not None
    g, rates, longest = lower.graph, quiet_rates(model), model.step.range[1]
    slopes = jacobian(g, list(map(lower, rates.values())), list(map(lower, rates)), guarded=True)
    modes, shares = _modes(g, slopes, points)
    # A mode that grows by itself is no fault of the integration.
    steps = modes * longest * (modes.real * longest <= 1)

    def error(parts: int) -> float:
        return float(np.abs(_runge_kutta_gain(steps / parts) - np.exp(steps / parts)).max())

    if error(model.substeps) < WRONG:
        return model.substeps
    for parts in range(model.substeps, MOST_SUBSTEPS + 1):
        if error(parts) < GOOD or (parts == MOST_SUBSTEPS and error(parts) < WRONG):
            return parts
    point, mode = np.unravel_index(np.abs(steps).argmax(), steps.shape)
    fastest = abs(modes[point, mode])
    state = list(rates)[int(shares[point, :, mode].argmax())]
    used = sorted(inputs_of(node for row in slopes for node in row))
    place = ", ".join(f"{name} = {points[name][point]:.4g}" for name in used)
    raise ModelError(
        f"the rate of {state} is too stiff to integrate: it has a time constant of "
        f"{1 / fastest:.3g} s{f' at {place}' if place else ''}, so a step of {longest:g} s needs "
        f"substeps={math.ceil(fastest * longest / _GOOD_STEP)}, and {MOST_SUBSTEPS} is the most; "
        f"keep the range of dt below {MOST_SUBSTEPS * _GOOD_STEP / fastest:.2g} s, narrow the "
        "other ranges, or write the exact step with `next`"
    )


def overshoots(
    model: Model, g: Graph, transition: Sequence[Sequence[Node]], points: Points
) -> list[str]:
    """Warns of an Euler step, written with `next`, that overshoots by more than it corrects."""
    stepped = [i for i, s in enumerate(model.states) if s.symbol in model.equations]
    stepped = [i for i in stepped if model.states[i].symbol not in model.rates]
    if model.step is None or model.step.range is None or not stepped:
        return []
    matrix = [[transition[i][j] for j in stepped] for i in stepped]
    usual = points | {name: np.full(SAMPLES, value) for name, value in usual_point(model).items()}
    longest = model.step.range[1]
    modes, shares = _modes(g, matrix, usual | {"dt": np.full(SAMPLES, longest)})
    brief, _ = _modes(g, matrix, usual | {"dt": np.full(SAMPLES, longest * 1e-4)})
    # Where short steps do not grow, long ones should not either.
    calm = np.abs(brief).max(axis=1) < 1 + 1e-6
    growth = np.abs(modes) * (calm & (np.abs(brief - 1).max(axis=1) < 0.5))[:, None]
    point, mode = np.unravel_index(growth.argmax(), growth.shape)
    if growth[point, mode] < 1.05:
        return []
    state = model.states[stepped[int(shares[point, :, mode].argmax())]]
    return [
        f"the step of {state.name} is unstable at dt = {longest:g} s, where it multiplies an error "
        f"by {growth[point, mode]:.3g}; write it with `rate`, or narrow the range of dt"
    ]
