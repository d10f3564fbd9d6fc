"""Measured samples that are set aside to stand in for the missing ones."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import frequencies
from mri_rffast.sampling.mask import Mask

HELD_SHARE = 0.05
# A few lines say little, so a line mask gives up a larger share.
HELD_LINE_SHARE = 0.1
# Errors are averaged over at most this many rings of k-space, and interpolated between them.
N_RINGS = 12
# Samples this near DC carry the contrast, and are kept even where the centre has gaps.
KEPT_RADIUS = 3


@dataclass(frozen=True)
class HoldOut:
    """Held samples from the centre outwards: row, column, and how many missing each stands for."""

    y: np.ndarray
    x: np.ndarray
    weight: np.ndarray


def hold_out(mask: Mask, missing: np.ndarray, rng: np.random.Generator) -> HoldOut:
    """Samples beside a gap, spread evenly from the centre outwards; whole rows of a line mask.

    Args:
        missing: `(ny, nx)`, the samples to be stood in for.
    """
    ny, nx = mask.shape
    ky, kx = frequencies(mask.shape)
    spare = mask.array & _beside(missing) & ((abs(ky) > KEPT_RADIUS) | (abs(kx) > KEPT_RADIUS))
    spare[mask.centre_region] = False
    rows = mask.array.any(axis=1)
    if (mask.array[rows] == mask.array[rows][0]).all():  # Lines, perhaps of a partial echo.
        columns = np.flatnonzero(mask.array[rows][0])
        spare = rows & _beside(missing.min(axis=1, keepdims=True))[:, 0] & spare.any(axis=1)
        spare &= abs(ky[:, 0]) > KEPT_RADIUS
        count = HELD_LINE_SHARE * rows.sum()
        held, weight = _spread(abs(ky[:, 0]), spare, missing.sum(axis=1), count, rng)
        return HoldOut(
            np.repeat(held, len(columns)),
            np.tile(columns, len(held)),
            np.repeat(weight / len(columns), len(columns)),
        )
    radius = np.sqrt((ky / ny) ** 2 + (kx / nx) ** 2).ravel()
    held, weight = _spread(radius, spare.ravel(), missing.ravel(), HELD_SHARE * mask.n_samples, rng)
    return HoldOut(*np.divmod(held, nx), weight)


def _beside(where: np.ndarray) -> np.ndarray:
    """True within one step of `where`, diagonals included."""
    where = where | np.roll(where, 1, 0) | np.roll(where, -1, 0)
    return where | np.roll(where, 1, 1) | np.roll(where, -1, 1)


def _spread(
    radius: np.ndarray,
    spare: np.ndarray,
    n_missing: np.ndarray,
    count: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` indices among `spare`, evenly spaced by `radius`, and their weights."""
    candidates = np.flatnonzero(spare)
    candidates = candidates[np.argsort(radius[candidates], kind="stable")]
    count = min(max(round(count), 1), len(candidates) // 2)
    if not count:
        return np.empty(0, int), np.empty(0)
    held = candidates[
        ((np.arange(count) + rng.random(count)) * len(candidates) / count).astype(int)
    ]
    n_rings = min(N_RINGS, count)
    ring = np.arange(count) * n_rings // count
    size = np.bincount(ring)
    gaps = np.flatnonzero(n_missing)
    place = np.interp(radius[gaps], np.bincount(ring, radius[held]) / size, np.arange(n_rings))
    inner = place.astype(int)
    outward = (place - inner) * n_missing[gaps]
    total = np.bincount(inner, n_missing[gaps] - outward, n_rings + 1)
    total += np.bincount(inner + 1, outward, n_rings + 1)
    return held, (total[:-1] / size)[ring]
