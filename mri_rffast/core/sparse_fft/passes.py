"""One compiled pass of the 1D decoder: estimate the noise, peel, refit, and judge."""

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.delays import Delays
from mri_rffast.core.peeling_loop import BINS_Y, N_SHIFTS, peeling_loop
from mri_rffast.core.sparse_fft.least_squares import count_reads, fit_values, trace_footprints
from mri_rffast.core.sparse_fft.noise import (
    ROUNDING_LEVEL,
    Limits,
    bin_levels,
    estimate_variance,
    negligible_power,
)
from mri_rffast.core.sparse_fft.verdict import are_distinct, is_noise, leaks, occupied_bins

# Peeling stops by itself. This only bounds a run in which two stages undo each other's peels.
MAX_ROUNDS = 100
# A component is dropped unless its power is this many times the variance of its fitted value.
SIGNIFICANT = 30.0


@kernel
def merge(
    indices: np.ndarray, values: np.ndarray, records: np.ndarray, peeled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add new peels to the components, so that each index appears once. Uses a hash table."""
    total = len(indices) + len(records)
    merged, sums = np.empty(total, np.int64), np.empty(total, np.complex128)
    slots = np.empty(2 * total + 1, np.int64)
    for slot in range(len(slots)):
        slots[slot] = -1
    count = 0
    for i in range(total):
        new = i - len(indices)
        index, value = (indices[i], values[i]) if new < 0 else (records[new, 0], peeled[new, 0])
        slot = (index ^ index >> 7) * 769 % len(slots)
        while slots[slot] >= 0 and merged[slots[slot]] != index:
            slot = (slot + 1) % len(slots)
        if slots[slot] < 0:
            slots[slot], merged[count], sums[count] = count, index, 0
            count += 1
        sums[slots[slot]] += value
    return merged[:count], sums[:count]


@kernel
def without_zeros(indices: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = 0
    for i in range(len(indices)):
        if values[i] != 0:
            indices[count], values[count] = indices[i], values[i]
            count += 1
    return indices[:count], values[:count]


@kernel
def run_pass(
    bins: np.ndarray,
    geometry: np.ndarray,
    delays: Delays,
    limits: Limits,
    indices: np.ndarray,
    values: np.ndarray,
    variance: float,
    stated: float,
    precision: float,
) -> tuple:
    """Peel what `indices` and `values` have left in `bins`, refit all values, and judge the result.

    Args:
        variance: The noise variance that the last pass found, or negative.
        stated: The noise variance that the caller gave, or negative.
        precision: The power of the samples' own rounding.

    Returns:
        The indices and values, the new peels as the loop gives them, the noise variance, which
        bins are still occupied, whether none is, and whether the result passes every check.
    """
    n_reads = count_reads(geometry)
    if variance < 0:
        variance = estimate_variance(
            bin_levels(bins, geometry), geometry, limits, precision / n_reads
        )
    assumed = stated if stated >= ROUNDING_LEVEL else variance
    negligible = negligible_power(assumed, precision)
    floor = np.empty(len(geometry))
    for s in range(len(geometry)):
        level = max(limits.peeling[s] * assumed / geometry[s, BINS_Y], negligible)
        floor[s] = level * geometry[s, N_SHIFTS]
    records, peeled = peeling_loop(bins, geometry, None, delays, floor, 1.0, np.int64(MAX_ROUNDS))

    indices, values = merge(indices, values, records, peeled)
    error = max(assumed / n_reads, negligible)
    least = max(SIGNIFICANT * assumed / n_reads, negligible)
    fit_values(bins, geometry, trace_footprints(geometry, delays, indices), values, error, least)
    indices, values = without_zeros(indices, values)

    levels = bin_levels(bins, geometry)
    variance = estimate_variance(levels, geometry, limits, precision / n_reads)
    variance *= n_reads / max(n_reads - len(indices), 1)
    assumed = max(stated, variance)
    negligible = negligible_power(assumed, precision)
    occupied = occupied_bins(levels, geometry, limits, assumed, negligible)
    empty = True
    for flag in occupied:
        empty &= not flag
    trusted = (
        empty
        and is_noise(variance, stated, values, n_reads, limits)
        and are_distinct(values, variance / n_reads, limits)
        and not leaks(bins, geometry, delays, indices, max(assumed / n_reads, negligible))
    )
    return indices, values, records, peeled, variance, occupied, empty, trusted
