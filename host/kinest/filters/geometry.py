"""Differences and sums of states, among which may be angles, rotations and bounded states."""

from typing import TYPE_CHECKING

import numpy as np

from kinest.arrays import Floats
from kinest_models.language import Model
from kinest_models.quantities import Rotation

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation as Turns


def _turns(vectors: Floats) -> "Turns":
    # SciPy is slow to load, and most filters have no rotation.
    from scipy.spatial.transform import Rotation as Turns

    return Turns.from_rotvec(np.nan_to_num(vectors))


def _wrapped(model: Model, values: Floats) -> Floats:
    angles = [state.angle for state in model.states]
    values[..., angles] -= 2 * np.pi * np.round(values[..., angles] / (2 * np.pi))
    return values


def is_flat(model: Model) -> bool:
    """Whether its states add and subtract as plain numbers."""
    return not model.rotations and not any(state.angle for state in model.states)


def difference(model: Model, states: Floats, others: Floats) -> Floats:
    """The errors that take `others` to `states`."""
    errors = _wrapped(model, states - others)
    for axes in (rotation.states for rotation in model.rotations):
        turn = (_turns(states[..., axes]) * _turns(others[..., axes]).inv()).as_rotvec()
        errors[..., axes] = np.where(np.isnan(errors[..., axes]), np.nan, turn)
    return errors


def corrected(model: Model, states: Floats, errors: Floats) -> Floats:
    """The states, moved by these errors: the inverse of `difference`."""
    found = _wrapped(model, states + errors)
    for axes in (rotation.states for rotation in model.rotations):
        found[..., axes] = (_turns(errors[..., axes]) * _turns(states[..., axes])).as_rotvec()
    return found


def confined(model: Model, states: Floats) -> Floats:
    """With each bounded state held inside its range."""
    bounds = [s.range if s.bounded else (-np.inf, np.inf) for s in model.states]
    return np.asarray(np.clip(states, *np.transpose(np.array(bounds))))


def quaternions(rotation: Rotation, states: Floats) -> Floats:
    """As w, x, y, z, with w not negative; NaN where the states are."""
    vectors = states[..., rotation.states]
    angle = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.concatenate([np.cos(angle / 2), vectors * np.sinc(angle / (2 * np.pi)) / 2], axis=-1)


def named_values(model: Model, states: Floats) -> dict[str, Floats]:
    """The states as the model's expressions name them."""
    values = {state.name: states[..., i] for i, state in enumerate(model.states)}
    for rotation in model.rotations:
        matrix = _turns(states[..., rotation.states]).as_matrix()
        values |= {e.name: matrix[..., k // 3, k % 3] for k, e in enumerate(rotation.matrix)}
    return values
