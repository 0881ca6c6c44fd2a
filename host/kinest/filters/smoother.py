"""The Rauch-Tung-Striebel backward pass, from square roots, so that no variance is a difference."""

import numpy as np

from kinest.arrays import Floats
from kinest.filters import geometry
from kinest_cext import lib, pointer
from kinest_models.language import Model


def backward_terms(root: Floats, transition: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Per step: the gain from the next state to this one, and the covariance that remains."""
    n = root.shape[-1]
    ahead = np.concatenate([transition @ root, noise], axis=-1)
    here = np.concatenate([root, np.zeros_like(noise)], axis=-1)
    # Each state on its own scale, since a pseudo-inverse judges rank by size.
    scale = np.linalg.norm(ahead, axis=-1, keepdims=True)
    scale[scale == 0] = 1
    gain = here @ np.linalg.pinv(ahead / scale, rtol=n * 1e-16) / np.swapaxes(scale, -1, -2)
    residual_root = here - gain @ ahead
    return gain, residual_root @ np.swapaxes(residual_root, -1, -2)


def run_back(
    filtered: Floats,
    predicted: Floats,
    terms: tuple[Floats, Floats],
    last_state: Floats,
    last_covariance: Floats,
) -> tuple[Floats, Floats]:
    """Smoothed states and covariances. `filtered` has one row more than the terms, the last."""
    gain, remaining_covariance = terms
    states = np.vstack([filtered[:-1], last_state])
    covariances = np.concatenate([remaining_covariance, last_covariance[None]])
    arrays = (np.ascontiguousarray(gain), np.ascontiguousarray(predicted), states, covariances)
    lib.kin_smooth_back(len(gain), states.shape[1], *map(pointer, arrays))
    return states, covariances


def smooth_block(
    model: Model, filtered: Floats, linear: Floats, last_state: Floats, last_covariance: Floats
) -> tuple[Floats, Floats]:
    """As `run_back`, from `linear`: what a kin_filter_binding records for each step.

    For each state that is its rows of the covariance's root, the transition and the noise's root;
    and after those, the predicted states.
    """
    n = filtered.shape[1]
    rows = linear[:, :-n].reshape(len(linear), n, linear.shape[1] // n - 1)
    root, transition, noise = np.split(rows, [n, 2 * n], axis=-1)
    terms = backward_terms(root, transition, noise)
    predicted = linear[:, -n:]
    if geometry.is_flat(model) or not len(linear):
        return run_back(filtered, predicted, terms, last_state, last_covariance)
    # The pass is linear in the errors about the filtered states, even if not in the states.
    predicted = geometry.difference(model, predicted, filtered[1:])
    last = geometry.difference(model, last_state, filtered[-1])
    errors, covariances = run_back(np.zeros_like(filtered), predicted, terms, last, last_covariance)
    return geometry.corrected(model, filtered, errors), covariances
