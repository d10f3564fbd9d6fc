"""Held-out samples: measured ones, set aside to stand in for the missing in cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.fourier import frequencies
from mri_rffast.recon.prepare.gaps import Gaps, readout_columns
from mri_rffast.sampling.kspace_grid import stage_indices
from mri_rffast.sampling.mask import Mask

# Enough to predict the error to a tenth, and few enough that the search hardly lacks them.
HELD_SHARE = 0.05
# A few lines say little, so a line mask gives up a larger share.
HELD_LINE_SHARE = 0.1
# Errors are averaged over at most this many rings of k-space, and interpolated between them.
N_RINGS = 12
# Samples this near DC carry the contrast, and are never held, even where the centre has gaps.
CONTRAST_RADIUS = 3
# With no gap among the samples, as in plain partial Fourier, this many lines at the cut are held.
EDGE_BAND = 4
# The rim, which judges the corners of an elliptical scan, is this share of the held samples, and
# at least so many.
RIM_SHARE, MIN_RIM = 0.1, 16


@dataclass(frozen=True)
class HoldOut:
    """Held samples from the centre outwards.

    Attributes:
        y: Their rows.
        x: Their columns.
        weight: How many missing samples each stands for. All zero if they are unlike those.
        lines: Whether they make up whole lines.
    """

    y: np.ndarray
    x: np.ndarray
    weight: np.ndarray
    lines: bool = False

    def of(self, kspace: np.ndarray) -> np.ndarray:
        """The held samples of `(coils, ny, nx)`, as `(coils, n)`."""
        return kspace[:, self.y, self.x]

    def training(self, mask: np.ndarray) -> np.ndarray:
        """`mask` without the held samples."""
        others = mask.copy()
        others[self.y, self.x] = False
        return others

    def outer(self, values: np.ndarray) -> np.ndarray:
        """Those of `(coils, n)` that lie in the outer half, where the object is weakest."""
        return values[:, len(self.y) // 2 :]

    def rim(self, values: np.ndarray) -> np.ndarray:
        """Those of `(coils, n)` that lie furthest out."""
        return values[:, -max(round(RIM_SHARE * len(self.y)), MIN_RIM) :]

    @staticmethod
    def shares(frames: Sequence["HoldOut"]) -> np.ndarray:
        """The weights of all `frames`, adding up to 1; equal if all are zero."""
        weight = np.concatenate([one.weight for one in frames])
        return weight / weight.sum() if weight.any() else np.full(len(weight), 1 / len(weight))


NOTHING_HELD = HoldOut(np.empty(0, int), np.empty(0, int), np.empty(0))


def hold_out(
    mask: Mask, gaps: Gaps, rng: np.random.Generator, needed: np.ndarray | None = None
) -> HoldOut:
    """Samples beside a gap, spread evenly from the centre outwards; whole rows of a line mask.

    None is taken where `needed`, `(ny, nx)`, is true.
    """
    if not gaps.fillable.any():
        return NOTHING_HELD
    ny, nx = mask.shape
    ky, kx = frequencies(mask.shape)
    outside = mask.array & ((abs(ky) > CONTRAST_RADIUS) | (abs(kx) > CONTRAST_RADIUS))
    spare = outside & _beside(gaps.among)
    spare[mask.centre_region] = False
    if needed is not None:
        spare &= ~needed
    n_missing = gaps.n_errors
    if (readout := readout_columns(mask)) is not None:
        columns = np.flatnonzero(readout)
        spare = spare.any(axis=1) & (abs(ky[:, 0]) > CONTRAST_RADIUS)
        count = HELD_LINE_SHARE * mask.n_samples / len(columns)
        y, weight = _spread(abs(ky[:, 0]), spare, n_missing.sum(axis=1), count, rng)
        y, weight = (np.repeat(values, len(columns)) for values in (y, weight / len(columns)))
        held = HoldOut(y, np.resize(columns, len(y)), weight, lines=True)
    else:
        radius = np.sqrt((ky / ny) ** 2 + (kx / nx) ** 2).ravel()
        count = HELD_SHARE * mask.n_samples
        at, weight = _spread(radius, spare.ravel(), n_missing.ravel(), count, rng)
        held = HoldOut(*np.divmod(at, nx), weight)
    return held if len(held.y) else _along_the_edge(outside, gaps.fillable)


def hold_out_of_peeling(mask: Mask, gaps: Gaps, rng: np.random.Generator) -> tuple[HoldOut, Mask]:
    """Held samples, and a mask without them that can be peeled.

    Peeling needs every sample of a shift, so a line mask gives up lines and any other one shift.
    """
    if mask.lines:
        held = hold_out(mask, gaps, rng)
        return held, Mask(held.training(mask.array))
    first, *others = mask.stages
    stages = (replace(first, shifts=first.shifts[:-1] or first.shifts), *others)
    needed = np.zeros(mask.shape, bool)
    needed[mask.shape[0] // 2] = True  # No difference sees this row.
    for stage in stages:
        needed[stage_indices(stage, mask.shape)] = True
    held = hold_out(mask, gaps, rng, needed)
    if needed[held.y, held.x].any():
        held = NOTHING_HELD
    return held, Mask(held.training(mask.array), stages)


def _along_the_edge(spare: np.ndarray, gaps: np.ndarray) -> HoldOut:
    """The band of samples that borders the gaps: enough to choose a threshold by, and no more."""
    from scipy.ndimage import binary_dilation

    y, x = np.nonzero(spare & binary_dilation(gaps, iterations=EDGE_BAND))
    order = np.argsort(np.hypot(y / len(gaps) - 0.5, x / gaps.shape[1] - 0.5), kind="stable")
    return HoldOut(y[order], x[order], np.zeros(len(y)))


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
    places = (np.arange(count) + rng.random(count)) * len(candidates) / count
    held = candidates[places.astype(int)]
    n_rings = min(N_RINGS, count)
    ring = np.arange(count) * n_rings // count
    size = np.bincount(ring)
    missing = np.flatnonzero(n_missing)
    place = np.interp(radius[missing], np.bincount(ring, radius[held]) / size, np.arange(n_rings))
    inner = place.astype(int)
    outward = (place - inner) * n_missing[missing]
    total = np.bincount(inner, n_missing[missing] - outward, n_rings + 1)
    total += np.bincount(inner + 1, outward, n_rings + 1)
    return held, (total[:-1] / size)[ring]
