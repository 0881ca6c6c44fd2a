"""One step of a model's dynamics, as each state's change."""

from dataclasses import dataclass
from math import factorial

import sympy as sp

from kinest_models.compiler import rotations
from kinest_models.compiler.graph import Graph, Node
from kinest_models.compiler.lower import Lowering
from kinest_models.errors import ModelError
from kinest_models.language import Model, State
from kinest_models.symbolic import Expr, GridLookup, Lookup, Named, symbols_in

LONGEST_SERIES = 8
# White noise over a step is expanded in these orthonormal polynomials of the time, from 0 to 1.
# Each coefficient has the variance density / dt. Three are exact for a triple integrator.
_T = sp.Symbol("fraction of the step")
_MODES = [sp.sqrt(2 * k + 1) * sp.legendre(k, 2 * _T - 1) for k in range(3)]

Noises = dict[Node, Node]  # independent random inputs of the changes, and their variances


@dataclass(frozen=True)
class Step:
    changes: list[Node]  # for a rotation's states, its turn about the body's axes
    noises: Noises


def _flowing(model: Model) -> list[State]:
    return [state for state in model.states if state.symbol in model.rates]


def _white_noises(model: Model) -> dict[Expr, Expr]:
    """The noises of the rates, and their densities."""
    in_rates: set[Expr] = set()
    in_steps: set[Expr] = set()
    for state, equation in model.equations.items():
        (in_rates if state in model.rates else in_steps).update(symbols_in(equation))
    if in_rates & in_steps & model.noises.keys():
        raise ModelError("one noise cannot drive both a `rate` and a `next`; declare one for each")
    return {noise: density for noise, density in model.noises.items() if noise in in_rates}


def _expand_noise(model: Model, part: int, modes: int, h: Expr) -> tuple[dict[Expr, Expr], ...]:
    """Each noise as a polynomial in time, and the variance of each coefficient times h^2.

    The coefficients are divided by h, which the integration cancels, so that dt may be zero.
    """
    shapes: dict[Expr, Expr] = {}
    variances: dict[Expr, Expr] = {}
    for noise, density in _white_noises(model).items():
        terms = [sp.Symbol(f"{noise.name}.{part}.{k}") for k in range(modes)]
        shapes[noise] = sum(term * mode for term, mode in zip(terms, _MODES, strict=False))
        variances |= dict.fromkeys(terms, density * h)
    return shapes, variances


def _impulses(model: Model, shapes: dict[Expr, Expr], h: Expr) -> list[Expr]:
    """Each state's rate per unit of _T. Noise enters linearly, as the EKF takes it."""
    quiet = dict.fromkeys(model.noises, 0)
    impulses = []
    for state in _flowing(model):
        rate = model.equations[state.symbol]
        if any(symbols_in(named) & model.noises.keys() for named in rate.atoms(Named)):
            raise ModelError(f"in the rate of {state.name}, keep noise out of `let`")
        kicks = [rate.diff(noise).subs(quiet) * shape for noise, shape in shapes.items()]
        impulses.append(h * rate.subs(quiet) + sum(kicks))
    return impulses


def _exact_series(states: list[Expr], impulses: list[Expr]) -> list[Expr] | None:
    """The Taylor series of the solution, if it ends, as it does for chains of integrators."""
    opaque = set().union(*(i.atoms(Named, Lookup, GridLookup) for i in impulses))
    if any(symbols_in(part) & set(states) for part in opaque):
        return None
    if not all(i.is_polynomial(*states) for i in impulses):
        return None
    if any(i.free_symbols & set(states) and sp.total_degree(i, *states) > 1 for i in impulses):
        return None
    terms, changes = impulses, [sp.Integer(0)] * len(states)
    for order in range(1, LONGEST_SERIES + 1):
        changes = [
            c + t.subs(_T, 0) / factorial(order) for c, t in zip(changes, terms, strict=True)
        ]
        terms = [
            sp.expand(
                t.diff(_T) + sum(t.diff(x) * i for x, i in zip(states, impulses, strict=True))
            )
            for t in terms
        ]
        if not any(terms):
            return [sp.expand(change) for change in changes]
        if sum(len(sp.Add.make_args(t)) for t in terms) > 2000:
            break
    return None


def _inside(g: Graph, state: State, value: Node) -> Node:
    return g.clamp(value, *state.range) if state.bounded and state.range else value


def _runge_kutta(
    held: Lowering, states: list[State], impulses: list[Expr], start: list[Node]
) -> list[Node]:
    g = held.graph
    slopes, total = [g.zero] * len(states), [g.zero] * len(states)
    for time, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        at = {
            state.symbol: _inside(g, state, g.add(x, g.mul(g.const(time), slope)))
            for state, x, slope in zip(states, start, slopes, strict=True)
        }
        lower = Lowering(g, held.bound | at | {_T: g.const(time)})
        slopes = list(map(lower, impulses))
        total = [g.add(t, g.mul(g.const(weight), k)) for t, k in zip(total, slopes, strict=True)]
    return [g.mul(g.const(1 / 6), t) for t in total]


def quiet_rates(model: Model) -> dict[Expr, Expr]:
    """Each rate without its noise."""
    quiet = dict.fromkeys(model.noises, sp.Integer(0))
    return {s.symbol: model.equations[s.symbol].xreplace(quiet) for s in _flowing(model)}


def is_exact(model: Model) -> bool:
    """Whether the rates are a chain of integrators, whose step is a polynomial in time."""
    rates = quiet_rates(model)
    return _exact_series(list(rates), list(rates.values())) is not None


def _held_midway(model: Model, lower: Lowering, so_far: dict[Expr, Node], h: Expr) -> Lowering:
    """For the next part of a step: the states so far, and each rotation as it will be midway."""
    g, rates = lower.graph, quiet_rates(model)
    bound = lower.bound | {x: g.add(lower(x), change) for x, change in so_far.items()}
    at_start = Lowering(g, bound)
    for rotation in model.rotations:
        axes = [model.states[i].symbol for i in rotation.states]
        if axes[0] in rates:
            turn = [g.add(so_far[x], at_start(rates[x] * h / 2)) for x in axes]
            turned = rotations.turned(g, list(map(lower, rotation.matrix)), turn)
            bound |= dict(zip(rotation.matrix, turned, strict=True))
    return Lowering(g, bound)


def _continuous(model: Model, lower: Lowering, substeps: int) -> tuple[dict[Expr, Node], Noises]:
    assert model.step is not None
    g, dt, flowing = lower.graph, model.step.symbol, _flowing(model)
    states = [state.symbol for state in flowing]
    turning = [[model.states[i].symbol for i in r.states] for r in model.rotations]
    turning = [axes for axes in turning if axes[0] in model.rates]
    shapes, _ = _expand_noise(model, 0, len(_MODES), dt)
    exact = _exact_series(states, _impulses(model, shapes, dt)) is not None
    parts = 1 if exact and not turning else substeps
    h, changes = dt / parts, dict.fromkeys(states, g.zero)
    noises: Noises = {}
    for part in range(parts):
        shapes, variances = _expand_noise(model, part, len(_MODES) if exact else 2, h)
        held, impulses = _held_midway(model, lower, changes, h), _impulses(model, shapes, h)
        if exact:
            found = list(map(held, _exact_series(states, impulses) or []))
        else:
            found = _runge_kutta(held, flowing, impulses, list(map(held, states)))
        more = dict(zip(states, found, strict=True))
        for axes in turning:
            coning = rotations.cross(g, [changes[x] for x in axes], [more[x] for x in axes])
            for x, term in zip(axes, coning, strict=True):
                more[x] = g.add(more[x], g.mul(g.const(0.5), term))
        changes = {x: g.add(changes[x], more[x]) for x in states}
        noises |= {lower(w): lower(v) for w, v in variances.items()}
    return changes, noises


def one_step(model: Model, lower: Lowering, substeps: int) -> Step:
    """Changes rather than new values, so that a state's 64 bits take small steps whole.

    Rates are integrated with the other states held, and each `next` sees the start of the step.
    """
    changes, noises = _continuous(model, lower, substeps) if model.rates else ({}, {})
    turning = {model.states[i].symbol for rotation in model.rotations for i in rotation.states}
    for state in model.states:
        x = state.symbol
        if x in model.equations and x not in model.rates:
            changes[x] = lower(model.equations[x] if x in turning else model.equations[x] - x)
    white = _white_noises(model)
    noises |= {lower(w): lower(v) for w, v in model.noises.items() if w not in white}
    return Step([changes.get(state.symbol, lower.graph.zero) for state in model.states], noises)
