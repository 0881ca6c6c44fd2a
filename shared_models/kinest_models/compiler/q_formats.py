"""Chooses plain Q formats for a linear model with constant noise, if they are safe; see kin_q.h.

The scales come from the covariance that the filter settles to. Every bound here follows from each
variance being below its limit, since no entry of a covariance exceeds the product of two sigmas.
"""

import math
from dataclasses import dataclass

import numpy as np

from kinest_models.compiler import steady
from kinest_models.compiler.blocks import Block
from kinest_models.compiler.graph import Node, inputs_of, ordered, support
from kinest_models.compiler.plan import Plan
from kinest_models.compiler.precision import Precision
from kinest_models.compiler.steady import Linear, Matrix
from kinest_models.errors import ModelError

WORD_BITS, COVARIANCE_BITS, STATE_SHIFT = 31, 29, 23
# A variance may be this many times its settled, predicted value, and this share of its updated one.
MOST, LEAST = 12.0, 0.25
# The filter must forget its rounding within this many steps,
LONGEST_MEMORY = 1000
# and the best known combination of the states must have a variance of this many units.
FEWEST_UNITS = 2.0**17
# The last bit of a state's word, and of a reading, must be this far below its sigma.
RESOLUTION = 2.0**-12
# A residual of more sigmas than this is left to the factors.
FURTHEST_SIGMAS = 16

Fields = tuple[int, ...]  # of one of kin_q.h's structs


class _UnfitError(Exception):
    """Says why a model keeps to the factors."""


@dataclass(frozen=True)
class QBlock:
    block: Block
    states: list[Fields]
    terms: list[Fields]
    term_bits: int
    noise: list[int]


@dataclass(frozen=True)
class QReading:
    block: int
    signal: Fields
    slopes: list[Fields]


@dataclass(frozen=True)
class QFormats:
    blocks: list[QBlock]
    readings: list[QReading]
    offsets: list[Node]  # of each state's change: what is left with the states at zero


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise _UnfitError(otherwise)


def _bits_for(size: float, most: int = WORD_BITS) -> int:
    """The fraction bits with which a number of this size still fits a word."""
    bits = min(WORD_BITS - math.frexp(1.01 * size)[1], most) if size else most
    _require(bits >= 20, "its coefficients span too much")
    return bits


def _whole(value: float, bits: float) -> int:
    return round(math.ldexp(value, int(bits)))


def _scale_for(variance: float, bits: int = WORD_BITS) -> int:
    return math.ceil((math.log2(1.05 * variance) - bits) / 2)


def _offsets(plan: Plan, precision: Precision) -> list[Node]:
    model, g = plan.model, plan.graph
    plain = not (model.rotations or model.correlations or model.starts or model.constraints)
    plain = plain and not any(signal.angle for signal in model.signals)
    plain = plain and not any(state.angle or state.bounded for state in model.states)
    _require(plain, "it has angles, bounds, starts, constraints or correlated signals")
    predictions, varying = [r.prediction for r in plan.readings], set(plan.states)
    for node in ordered([*plan.changes, *predictions]):
        if varying.intersection(node.args):
            _require(node.op in ("add", "neg", "mul"), "it is not linear")
            varying.add(node)
    coefficients = [*plan.linear_roots, *(n for r in plan.readings for n in r.values[1:])]
    _require(
        not inputs_of(coefficients) and not model.settings,
        "it has settings, or its slopes or noise vary",
    )
    _require(all(r.gate2.equals(0) for r in plan.readings), "a signal has a gate")
    _require(all(state.range for state in model.states), "a state has no range")
    _require(not precision.used, "its ranges need over 30 bits")
    at_zero = dict.fromkeys(plan.states, g.zero)
    _require(not support(g.substitute(predictions, at_zero)), "a signal has an offset")
    _require(not support([plan.alarms.singular, plan.alarms.missing]), "it has guards")
    return g.substitute(plan.changes, at_zero)


class _Chooser:
    """Arrays are by state. `sigmas` bounds the sigmas at any time in the Q formats."""

    def __init__(self, plan: Plan, precision: Precision, linear: Linear) -> None:
        self.plan, self.linear = plan, linear
        self.predicted = steady.predicted_covariance(linear)
        settled, self.updated = steady.settle(linear, self.predicted)
        _require(settled.time_constant < LONGEST_MEMORY, "it forgets too slowly")
        self.most = MOST * np.diag(self.predicted)
        _require((np.diag(self.updated) > 0).all(), "a variance settles to zero")
        grown = (np.abs(linear.transition) @ np.sqrt(self.most)) ** 2 + np.diag(linear.noise)
        self.sigmas: Matrix = np.sqrt(np.maximum(grown, self.most))
        self.scales = np.array([_scale_for(sigma**2, COVARIANCE_BITS) for sigma in self.sigmas])
        spreads = np.diag(linear.slopes @ self.predicted @ linear.slopes.T) + linear.variances
        self.furthest = FURTHEST_SIGMAS * np.sqrt(spreads)  # by signal
        self.exponents = np.array(precision.exponents)
        self.ranges = np.array([state.range for state in plan.model.states])
        self.reach = np.abs(self.ranges).max(axis=1)

        units = np.ldexp(self.updated, -np.add.outer(self.scales, self.scales))
        _require(np.linalg.eigvalsh(units)[0] > FEWEST_UNITS, "its covariance is ill-conditioned")
        last_bits = np.ldexp(1.0, self.exponents + STATE_SHIFT)
        fine = last_bits < RESOLUTION * np.sqrt(np.diag(self.updated))
        _require(fine.all(), "a range is too wide beside its state's sigma")
        _require(
            (np.abs(linear.transition) @ self.reach < 64 * self.reach).all(), "a step may overflow"
        )

    def block(self, block: Block) -> QBlock:
        members, scales, exponents = block.states, self.scales, self.exponents
        change = self.linear.transition - np.eye(len(scales))
        spread = np.ldexp(change, scales - scales[:, None])
        move = np.ldexp(change, exponents + STATE_SHIFT - exponents[:, None])
        term_bits = _bits_for(np.abs(spread[members]).sum(axis=1).max())
        states: list[Fields] = []
        terms: list[Fields] = []
        for i in members:
            move_bits, first = (
                _bits_for(np.abs(move[i]).sum() / 2**STATE_SHIFT, 60) - STATE_SHIFT,
                len(terms),
            )
            _require(move_bits >= 0, "its coefficients span too much")
            terms += [
                (column, _whole(spread[i, j], term_bits), _whole(move[i, j], move_bits))
                for column, j in enumerate(members)
                if change[i, j] != 0
            ]
            limits = [_whole(v, -2 * scales[i]) for v in (LEAST * self.updated[i, i], self.most[i])]
            low, high = (_whole(end, -exponents[i] - 32) for end in self.ranges[i])
            places = (i, move_bits, first, len(terms), scales[i], exponents[i])
            states.append((*places, *limits, low + 1, high - 2))
        noise = [
            _whole(self.linear.noise[i, j], -scales[i] - scales[j])
            for column, j in enumerate(members)
            for i in members[: column + 1]
        ]
        return QBlock(block, states, terms, term_bits, noise)

    def reading(self, k: int) -> QReading:
        reading, slopes, variance = (
            self.plan.readings[k],
            self.linear.slopes[k],
            self.linear.variances[k],
        )
        block = self.plan.block_of(support(reading.slopes)[0])
        members = block.states
        scale = _scale_for((np.abs(slopes) @ self.sigmas) ** 2 + variance)
        furthest = float(self.furthest[k])
        # No gain is larger than this. Earlier readings of a step leave a later residual no larger
        # than all of them together, in sigmas, and so cannot move a state by half its range.
        gains = self.sigmas[members] / (2 * math.sqrt(variance))
        moved = len(self.plan.readings) * gains * furthest
        _require(
            (moved < self.reach[members] / 2).all(),
            "a range is too narrow beside its state's sigma",
        )
        exponent = math.frexp(1.5 * np.abs(slopes) @ self.reach + 2 * furthest)[1] - (WORD_BITS - 1)
        _require(
            2.0**exponent < RESOLUTION * math.sqrt(variance),
            "a signal is too sharp beside its range",
        )

        spread = np.ldexp(slopes, self.scales - scale)[members]
        predict = np.ldexp(slopes, self.exponents + STATE_SHIFT - exponent)[members]
        spread_bits, predict_bits = (
            _bits_for(np.abs(spread).sum()),
            _bits_for(np.abs(predict).sum()),
        )
        units = _whole(variance, -2 * scale)
        _require(units > FEWEST_UNITS, "a signal is too sharp beside its prediction")
        # No residual of a step is further off, in its sigmas, than all of them together.
        sigmas = math.sqrt((self.furthest**2 / self.linear.variances).sum())
        pace = math.ldexp(sigmas / math.sqrt(variance), 2 * scale - exponent)
        pace_bits = WORD_BITS - math.frexp(1.01 * pace)[1]
        _require(pace_bits >= 0, "its coefficients span too much")
        limit = 2.0 ** (exponent + WORD_BITS - 1)
        low, high = (
            _whole(end, -exponent)
            for end in np.clip(reading.signal.range or (-limit, limit), -limit, limit)
        )
        formats = (exponent, scale, spread_bits, predict_bits, pace_bits)
        return QReading(
            self.plan.blocks.index(block),
            (*formats, units, low + 4, high - 4, _whole(furthest, -exponent)),
            [
                (_whole(a, spread_bits), _whole(b, predict_bits))
                for a, b in zip(spread, predict, strict=True)
            ],
        )


def choose(plan: Plan, precision: Precision) -> QFormats | str:
    """The formats, or why there are none."""
    try:
        _require(plan.model.steady is None, "it keeps no covariance")
        offsets, linear = _offsets(plan, precision), steady.matrices(plan, {})
        _require((linear.variances > 0).all(), "a signal has no noise")
        chooser = _Chooser(plan, precision, linear)
        readings = list(map(chooser.reading, range(len(plan.readings))))
        return QFormats(list(map(chooser.block, plan.blocks)), readings, offsets)
    except _UnfitError as reason:
        return str(reason)
    except ModelError:
        return "its covariance never settles"
