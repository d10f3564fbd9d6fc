"""Spending the samples that the centre and the complete shifts leave over."""

from collections.abc import Sequence

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.fourier import frequencies

# Density falls as (KNEE + radius) ** -FALL, with radius 1 at the edge of k-space.
KNEE, FALL = 0.15, 2.0


def graded_points(
    fixed: np.ndarray,
    allowed: np.ndarray,
    budget: int,
    stages: Sequence[Stage],
    rng: np.random.Generator,
) -> np.ndarray:
    """Add further shifts of `stages` to `fixed`, each reaching less far, up to `budget` samples."""
    ny, nx = fixed.shape
    ky, kx = frequencies(fixed.shape)
    later = np.ones(fixed.shape) if stages else rng.random(fixed.shape)
    for stage in stages:
        order = (rng.permutation(stage.n_members) + 0.5) / stage.n_members
        later = np.minimum(later, 1 - (1 - order[stage.coset(ky, kx)]) ** len(stages))
    cost = later * (KNEE + np.hypot(2 * ky / ny, 2 * kx / nx)) ** FALL
    return _cheapest(cost, fixed, allowed, budget)


def graded_lines(
    fixed: np.ndarray, allowed: np.ndarray, budget: int, rng: np.random.Generator
) -> np.ndarray:
    """Add rows to `fixed`, shape `(ny,)`, up to `budget` rows."""
    ny = len(fixed)
    ky = np.arange(ny) - ny // 2
    cost = rng.random(ny) * (KNEE + np.abs(2 * ky / ny)) ** FALL
    return _cheapest(cost, fixed, allowed, budget)


def _cheapest(cost: np.ndarray, fixed: np.ndarray, allowed: np.ndarray, count: int) -> np.ndarray:
    cost = np.where(fixed, -1, np.where(allowed, cost, np.inf))
    chosen = np.zeros(cost.size, bool)
    chosen[np.argsort(cost, axis=None, kind="stable")[:count]] = True
    return chosen.reshape(cost.shape)
