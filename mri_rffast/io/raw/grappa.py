"""Estimating missing central lines from their measured neighbours in all coils."""

from collections import defaultdict

import numpy as np

# A line is estimated from at most this many of the nearest measured ones, this far away.
N_NEIGHBOURS_2D, N_NEIGHBOURS_3D = 2, 4
REACH = 6
# Of the mean eigenvalue of the normal equations. Coil maps need a faithful, not a quiet, estimate.
REGULARISATION = 1e-4
# In 3D each readout position is its own problem; this many neighbouring ones share a kernel.
POSITIONS_AT_ONCE = 8


def estimate_missing(
    data: np.ndarray, known: np.ndarray, reference: np.ndarray, block: np.ndarray, is_3d: bool
) -> np.ndarray:
    """Fill the lines of `block` that are not `known` in place, and return those that were filled.

    Args:
        data, reference: `(coils, lines, partitions, width)`; in 3D the last axis is an image's.
        known, block: `(lines, partitions)`: measured in `data`, and measured in `reference`.
    """
    filled = np.zeros_like(known)
    if len(data) == 1:
        return filled
    width = data.shape[-1]
    step, taps = (POSITIONS_AT_ONCE, (0,)) if is_3d else (width, (-2, -1, 0, 1, 2))
    n_neighbours = N_NEIGHBOURS_3D if is_3d else N_NEIGHBOURS_2D
    for offsets, targets in _patterns(known, block & ~known, n_neighbours).items():
        examples = np.argwhere(block)
        inside = np.pad(block, REACH)[tuple((examples[:, None] + offsets + REACH).T)].all(axis=0)
        if not inside.any():
            continue
        for start in range(0, width, step):
            own, taught = (array[..., start : start + step] for array in (data, reference))
            weights = _fit(
                _sources(taught, examples[inside], offsets, taps),
                _sources(taught, examples[inside], ((0, 0),), (0,)),
            )
            values = _sources(own, targets, offsets, taps) @ weights
            own[:, *targets.T] = values.T.reshape(len(data), len(targets), -1)
        filled[*targets.T] = True
    return filled


def _patterns(
    known: np.ndarray, wanted: np.ndarray, n_neighbours: int
) -> dict[tuple[tuple[int, int], ...], np.ndarray]:
    """The wanted places, grouped by the offsets to their nearest known ones."""
    groups = defaultdict(list)
    padded = np.pad(known, REACH)
    for line, partition in np.argwhere(wanted):
        near = np.argwhere(padded[line:, partition:][: 2 * REACH + 1, : 2 * REACH + 1]) - REACH
        nearest = near[np.argsort(np.sum(near**2, axis=1), kind="stable")[:n_neighbours]]
        if len(nearest):
            groups[tuple(map(tuple, nearest.tolist()))].append((line, partition))
    return {offsets: np.array(places) for offsets, places in groups.items()}


def _sources(
    array: np.ndarray,
    places: np.ndarray,
    offsets: tuple[tuple[int, int], ...],
    taps: tuple[int, ...],
) -> np.ndarray:
    """One row per place and readout sample; one column per offset, tap and coil."""
    lines = [array[:, *(places + offset).T] for offset in offsets]
    columns = np.concatenate([np.roll(line, tap, -1) for line in lines for tap in taps])
    return columns.reshape(len(columns), -1).T.astype(complex)


def _fit(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    normal = sources.conj().T @ sources
    damping = REGULARISATION * np.trace(normal).real / len(normal) or 1.0
    return np.linalg.solve(normal + damping * np.eye(len(normal)), sources.conj().T @ targets)
