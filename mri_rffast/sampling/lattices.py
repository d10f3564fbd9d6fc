"""Choosing three stages for any matrix size.

Coprime periods, as in the paper, are one way to make stages that alias differently. Sheared
sublattices are the general way, and exist for powers of two as well.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count, product

import numpy as np

from mri_rffast.core.stage import Stage

N_STAGES = 3
# Two shifts locate a pixel; the third shows that it was alone in its bin.
N_SHIFTS = 3
# How many lattices are weighed in threes, and how many of them may have the same size.
N_CANDIDATES, N_ALIKE = 64, 12
# Two stages may alias this many pixels in the same way; the third stage tells them apart.
MAX_COMMON_ALIASES = 4
# A grid is used if it has stages that read between these multiples of the share that is wanted.
MIN_USE, MAX_USE = 0.6, 1.45
# Any run of this many lengths holds a multiple of 16, so trimming further finds nothing new.
MAX_TRIM = 16
N_SHIFT_DRAWS = 200


def choose_stages(
    shape: tuple[int, int], share: float, limit: float, rng: np.random.Generator
) -> tuple[Stage, ...]:
    """Stages that read about `share`, and at most `limit`, of the largest sub-grid that has any.

    That is all of `shape` unless a side has no useful divisor. Returns none for a tiny budget.
    """
    grids = product(*(range(n, max(n - MAX_TRIM, 0), -1) for n in shape))
    for ny, nx in sorted(grids, key=lambda grid: -grid[0] * grid[1]):
        if lattices := _best_lattices((ny, nx), min(share, limit), limit):
            return tuple(_with_shifts((ny, nx), lattice, rng) for lattice in lattices)
    return ()


def successive_stages(
    first: tuple[Stage, ...], rng: np.random.Generator
) -> Iterator[tuple[Stage, ...]]:
    """`first`, and then the same lattices with shifts that the frames before have not had."""
    stages, last_used = first, [np.zeros(stage.n_members) for stage in first]
    for frame in count(1):
        yield stages
        for stage, used in zip(stages, last_used, strict=True):
            used[[y * stage.period[1] + x for y, x in stage.shifts]] = frame
        stages = tuple(
            _with_shifts(stage.shape, (*stage.period, stage.shear), rng, used > np.median(used))
            for stage, used in zip(first, last_used, strict=True)
        )


@lru_cache(maxsize=256)
def _best_lattices(
    shape: tuple[int, int], share: float, limit: float
) -> tuple[tuple[int, ...], ...]:
    """The three `(period y, period x, shear)` that peel the most pixels, or none."""
    lattices, roundness = _candidates(shape, N_STAGES * N_SHIFTS / share)
    py, px, shear = lattices.T
    size = py * px
    # The aliases that two stages share number the gcd of the 2x2 minors of their generators.
    minors = (size[:, None], np.outer(py, px), np.outer(shear, px) - np.outer(px, shear))
    common = np.gcd(np.gcd(minors[0], minors[1]), minors[2])
    common = np.gcd(common, common.T)
    apart = np.triu(common <= MAX_COMMON_ALIASES, 1)
    a, b, c = np.nonzero(apart[:, :, None] & apart[:, None, :] & apart[None, :, :])
    pairs = np.stack([common[a, b], common[a, c], common[b, c]])
    triples = np.stack([a, b, c])
    used = (N_SHIFTS / size[triples]).sum(axis=0) / share
    # Pixels that alias in all three stages could never be told apart.
    usable = (np.gcd.reduce(pairs) == 1) & (used >= MIN_USE) & (used <= min(MAX_USE, limit / share))
    if not usable.any():
        return ()
    # Pixels that share two stages' bins stall peeling on a symmetric image, so few should.
    usable &= pairs.max(axis=0) == pairs.max(axis=0)[usable].min()
    # The number of bins decides; shared aliases and long thin lattices break near-ties.
    merit = (np.log(roundness[triples] / pairs) / 8 - np.log(size[triples])).sum(axis=0)
    merit -= 2 * N_STAGES * np.log(np.maximum(used, 1))  # Too many bins cost as much as too few.
    best = triples[:, np.argmax(np.where(usable, merit, -np.inf))]
    return tuple(tuple(lattice) for lattice in lattices[best].tolist())


def _candidates(shape: tuple[int, int], size: float) -> tuple[np.ndarray, np.ndarray]:
    """The roundest lattices with about `size` pixels to a bin, and their roundness."""
    periods = product(*(np.flatnonzero(n % np.arange(1, n + 1) == 0) + 1 for n in shape))
    found = [np.empty((0, 3), int)]
    for py, px in periods:
        if size / 2 <= py * px <= size * 2.5:
            shears = np.arange(0, py, py // np.gcd(py, shape[1] // px))
            found.append(np.stack(np.broadcast_arrays(py, px, shears), axis=1))
    lattices = np.concatenate(found)
    sizes, roundness = lattices[:, 0] * lattices[:, 1], roundness_of(lattices)
    order = np.lexsort((-roundness, sizes))
    place = np.arange(len(order)) - np.searchsorted(sizes[order], sizes[order])
    order, place = order[place < N_ALIKE], place[place < N_ALIKE]
    order = order[np.argsort(place, kind="stable")[:N_CANDIDATES]]
    return lattices[order], roundness[order]


def roundness_of(lattices: np.ndarray) -> np.ndarray:
    """The squared shortest vector over the cell's area: 1 for a square, near 0 for rows."""
    py, px, shear = lattices.T[:, :, None]
    steps = np.arange(1, 2 + int(np.sqrt(2 * (py * px).max(initial=1))))
    across = (shear * steps + py // 2) % py - py // 2
    return np.minimum(py**2, across**2 + (px * steps) ** 2).min(axis=1) / (py * px)[:, 0]


def _with_shifts(
    shape: tuple[int, int],
    lattice: tuple[int, ...],
    rng: np.random.Generator,
    recent: np.ndarray | bool = False,
) -> Stage:
    """The stage with the lowest coherence among random draws of shifts that are not `recent`."""
    py, px, shear = lattice
    draws = (rng.random((N_SHIFT_DRAWS, py * px)) + recent).argsort(axis=1)[:, :N_SHIFTS]

    def stage(shifts: np.ndarray) -> Stage:
        places = tuple(divmod(int(shift), px) for shift in shifts.ravel())
        return Stage(shape, (py, px), shear, places)

    likeness = abs(stage(draws).steering.reshape(*draws.shape, -1).mean(axis=1))
    return stage(draws[likeness[:, 1:].max(axis=1, initial=0).round(9).argmin()])
