"""Checks a fixed-point run against the float64 twin, and says where and why they part."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kinest.arrays import Flags, Floats
from kinest.errors import InputError
from kinest.filters import geometry
from kinest.filters.build import compiled
from kinest.filters.health import Health
from kinest.filters.kalman import BLOCK, Estimates, Filter
from kinest_models.compiler.evaluate import evaluate
from kinest_models.compiler.graph import ordered, support
from kinest_models.compiler.ranges import describe
from kinest_models.compiler.stability import usual_point
from kinest_models.language import Model, Quantity

# States should be within this many sigmas of float64, and sigmas within this share of its sigmas.
TOLERANCE = 0.05
SIMULATED_STEPS = 2000
# A sigma this small beside its state is beyond float64 too; the state is then compared by its size.
_UNRESOLVED, _RELATIVE_SIGMA = 2.0**-44, 2.0**-16
# What is worth naming: a sum that loses this much, or a reading this far above its state's sigma.
_CANCELLING, _LONG = 1e4, 1e6


@dataclass(frozen=True, eq=False)
class Parting:
    """Where fixed point is not within TOLERANCE of float64."""

    rows: Flags
    state: str  # the furthest off in the first such row
    sigmas: float  # the most that it is off in any row
    cause: str  # empty if none is known

    def message(self, place: str) -> str:
        """`place` says where the first of the rows is."""
        size = f"up to {self.sigmas:.2g} sigma" if np.isfinite(self.sigmas) else "an overflow"
        return (
            f"fixed point parts from float64 in {np.count_nonzero(self.rows)} steps, from {place}: "
            f"{self.state} is off by {size}" + (f"; {self.cause}" if self.cause else "")
        )


def gaps(model: Model, fixed: Estimates, exact: Estimates) -> Floats:
    """For each row and state, how far its value or its sigma is off, in the twin's sigmas."""
    sigmas, sizes = np.sqrt(exact.variances), np.abs(exact.states)
    off = np.abs(geometry.difference(model, fixed.states, exact.states))
    # Near a zero crossing, a state's size is no measure of its rounding.
    usual = np.maximum(sizes, np.nan_to_num(sizes).mean(axis=0) if len(sizes) else 0)
    resolved = sigmas > _UNRESOLVED * usual
    np.maximum(off, np.abs(np.sqrt(fixed.variances) - sigmas), out=off, where=resolved)
    usual += [
        _UNRESOLVED / _RELATIVE_SIGMA * max(map(abs, s.range or (0, 0))) for s in model.states
    ]
    unit = np.where(resolved, sigmas, _RELATIVE_SIGMA * usual)
    found = np.divide(off, unit, out=np.zeros_like(off), where=unit > 0)
    found[np.isnan(fixed.states) != np.isnan(exact.states)] = np.inf
    return np.asarray(np.nan_to_num(found, nan=0, posinf=np.inf))


def _cause(model: Model, state: int, given: Mapping[str, float], sigma: float) -> str:
    """The expression that loses the most digits on the way to this state."""
    plan = compiled(model).plan
    block = set(plan.block_of(state).states)
    readings = [r for r in plan.signal_readings if block.intersection(support(r.slopes))]
    readings = [r for r in readings if not np.isnan(given[r.signal.name])]
    places = {f"the dynamics of {model.states[i].name}": plan.changes[i] for i in sorted(block)}
    places |= {f"the signal {r.signal.name}": r.prediction for r in readings}
    values = evaluate(plan.graph, ordered(plan.step_roots), given)
    losses = [(_CANCELLING, "")]
    for place, root in places.items():
        for node in ordered([root]):
            if node.op == "add" and values[node] != 0 and np.isfinite(values[node]):
                loss = float(max(abs(values[arg]) for arg in node.args) / abs(values[node]))
                text = f"in {place}, `{describe(plan.graph, node)}` cancels"
                losses.append((loss, f"{text} {np.log10(loss):.0f} digits"))
    for reading in readings:
        noise = np.sqrt(values[reading.variance])
        finest = min(noise, sigma * abs(values[reading.slopes[state]]) or noise)
        if finest > 0 and (length := float(abs(given[reading.signal.name]) / finest)) > _LONG:
            text = f"the signal {reading.signal.name} is {length:.1g} times its sigma"
            losses.append((length, f"{text}, so subtract its offset or declare its range"))
    return max(losses)[1]


def compare(twin: Filter, inputs: Floats, signals: Floats, fixed: Estimates) -> Parting | None:
    """Runs a fresh float `twin` over its `tables`, beside what fixed point gave on them."""
    model, count = twin.model, len(signals)
    rows, worst = np.zeros(count, dtype=bool), np.zeros(len(model.states))
    state, cause = -1, ""
    for start in range(0, count, BLOCK):
        part = slice(start, start + BLOCK)
        exact = twin.run_tables(inputs[part], signals[part])
        ours = Estimates(fixed.states[part], fixed.variances[part], fixed.health[part])
        found = gaps(model, ours, exact)
        rows[part] = (found > TOLERANCE).any(axis=1)
        worst = np.maximum(worst, found.max(axis=0))
        if state < 0 and rows[part].any():
            row = int(rows[part].argmax())
            state = int(found[row].argmax())
            names = [quantity.name for quantity in (*model.inputs, *model.signals)]
            given = twin.settings | geometry.named_values(model, exact.states[row])
            given |= dict(zip(names, [*inputs[start + row], *signals[start + row]], strict=True))
            cause = _cause(model, state, given, np.sqrt(exact.variances[row, state]))  # type: ignore[arg-type]
    return Parting(rows, model.states[state].name, worst[state], cause) if state >= 0 else None


def _wandering(quantity: Quantity, strength: float, rng: np.random.Generator) -> Floats:
    """A gentle input: near zero if it may be, and else in the middle of its range."""
    wave = np.sin(np.arange(SIMULATED_STEPS) / rng.uniform(10, 100) + rng.uniform(0, 7))
    low, high = quantity.range or (-1, 1)
    if low <= 0 <= high:
        size = strength * min(max(-low, high), 50) / 50
        if low == 0:  # the wave is moved clear of an end of the range
            wave += 2
        if high == 0:
            wave -= 2
        return np.asarray(np.clip(size * wave, low, high))
    middle = np.copysign(np.sqrt(low * high), low)
    return np.asarray(middle + strength * min(middle - low, high - middle) / 50 * wave)


def simulate(model: Model, strength: float = 1) -> tuple[Floats, Floats]:
    """A filter's `tables` for a run from near the prior, with default settings and noisy readings.

    `strength` scales the inputs and the start's offset. The run ends early if the simulated
    states leave their ranges.
    """
    rng, usual = np.random.default_rng(0), usual_point(model)
    truth = Filter(model, arith="float")
    for state, sigma in zip(model.states, np.sqrt(truth.covariance.diagonal()), strict=True):
        offset = min(sigma, max(abs(usual[state.name]) / 10, 1)) * rng.uniform(-0.5, 0.5) * strength
        truth.set(state.name, np.clip(usual[state.name] + offset, *state.range or (None, None)))
    given = {q.name: _wandering(q, strength, rng) for q in model.inputs}
    if model.step is not None:
        given["dt"] = np.full(SIMULATED_STEPS, model.step.default)
    inputs = np.reshape(list(given.values()), (-1, SIMULATED_STEPS)).T.copy()
    signals = np.full((SIMULATED_STEPS, len(model.signals)), np.nan)
    path = truth.run_tables(inputs, signals)

    plan = compiled(model).plan
    known = truth.settings | given | geometry.named_values(model, path.states)
    readings = plan.signal_readings
    values = evaluate(plan.graph, ordered(r.prediction for r in readings), known)
    known |= {r.signal.name: values[r.prediction] for r in readings}
    values |= evaluate(plan.graph, ordered(r.variance for r in readings), known)
    for column, reading in zip(signals.T, readings, strict=True):
        noise = np.sqrt(np.abs(values[reading.variance])) * rng.normal(size=SIMULATED_STEPS)
        column[:] = np.nan_to_num(
            values[reading.prediction] + noise, nan=np.nan, posinf=np.nan, neginf=np.nan
        )
    steps = _steps_before(path, Health.OVERFLOW | Health.OUT_OF_RANGE)
    return inputs[:steps], signals[:steps]


def _steps_before(found: Estimates, flags: Health) -> int:
    """How many steps come before the first that raises any of these flags."""
    return int(np.append(found.health & flags.value != 0, True).argmax())


def _followed_run(model: Model) -> tuple[Floats, Floats]:
    """A simulated run for as long as the twin follows it, with weaker inputs if that is brief."""
    lost, runs = Health.OVERFLOW | Health.OUT_OF_RANGE | Health.DIVERGED, []
    for strength in (1, 1e-3, 1e-6, 1e-9):
        inputs, signals = simulate(model, strength)
        steps = _steps_before(Filter(model, arith="float").run_tables(inputs, signals), lost)
        runs.append((inputs[:steps], signals[:steps]))
        if steps > SIMULATED_STEPS / 10:
            break
    return max(runs, key=lambda run: len(run[1]))


def simulated_warnings(model: Model) -> list[str]:
    """Compares the two arithmetics on a simulated run."""
    try:
        inputs, signals = _followed_run(model)
        fixed = Filter(model).run_tables(inputs, signals)
    except InputError as error:
        return [f"fixed point was not checked against float64: {error}"]
    if not len(signals):
        return ["fixed point was not checked, since a simulated run leaves the model's ranges"]
    parting = compare(Filter(model, arith="float"), inputs, signals, fixed)
    if parting is None:
        return []
    return [parting.message(f"step {parting.rows.argmax() + 1} of a simulated run")]
