"""Compiled estimate of the noise, from the bins that hold nothing else.

The samples have been scaled to a mean power of 1.
"""

from typing import NamedTuple

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.peeling_loop import BINS_Y, FIRST_BIN, N_SHIFTS
from mri_rffast.core.sparse_fft.least_squares import power

# Noise this far below the signal's power is taken for the rounding of whatever computed the signal.
ROUNDING_LEVEL = 1e-12
# Rounding need not be white: all of it, and this many times its estimate, may fall into one bin.
ROUNDING_MARGIN = 4


class Limits(NamedTuple):
    """A plan's thresholds. Arrays have one entry per stage.

    Attributes:
        quiet: The most that noise puts into a bin, as a multiple of what it does on average.
        peeling: The same for the tests of Algorithm 1, where the paper calls it `1 + gamma`.
        spill: See `peeling_loop`.
        n_independent: A fitted value has the variance of a sample divided by this. It is less
            than the number of reads where stages share samples.
        n_quiet: A number of bins that are surely zero-tons.
        most_components: With more than this, an exact fit could be chance.
        least_snr: The mean SNR of the components below which the residual cannot be called noise.
            Infinite for a noiseless plan.
        separation: The share of a component's energy that tells it from its closest look-alike.
        phase_error: How far off, in radians, a tone computed in floating point may be.
    """

    quiet: np.ndarray
    peeling: np.ndarray
    spill: float
    n_independent: float
    n_quiet: int
    most_components: int
    least_snr: float
    separation: float
    phase_error: float


@kernel
def bin_levels(bins: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    """For each bin, the variance of a sample if the bin held only noise."""
    levels = np.empty(len(bins))
    for s in range(len(geometry)):
        first, n_bins, n_shifts = geometry[s, FIRST_BIN], geometry[s, BINS_Y], geometry[s, N_SHIFTS]
        for row in range(first, first + n_bins):
            total = 0.0
            for shift in range(n_shifts):
                total += power(bins[row, 0, shift])
            levels[row] = total * n_bins / n_shifts
    return levels


@kernel
def estimate_variance(
    levels: np.ndarray, geometry: np.ndarray, limits: Limits, n_quiet: int, least: float
) -> float:
    """The mean level of the quietest bins, and of all that noise of that level would explain.

    It grows from below, so it stops at the zero-tons even when they are a small minority. It takes
    in at least `n_quiet` bins, and is never below `least`.
    """
    variance = np.inf
    for level in levels:
        variance = min(variance, level)
    variance, before = max(variance, least), -1
    while True:
        count, total, weight = 0, 0.0, 0
        for s in range(len(geometry)):
            first, ceiling = geometry[s, FIRST_BIN], limits.quiet[s] * variance
            for row in range(first, first + geometry[s, BINS_Y]):
                if levels[row] <= ceiling:
                    count += 1
                    total += levels[row] * geometry[s, N_SHIFTS]
                    weight += geometry[s, N_SHIFTS]
        if count < n_quiet:
            variance *= 2
        elif count <= before:
            return variance
        else:
            variance, before = max(total / weight, least), count


@kernel
def residual_variance(
    levels: np.ndarray, geometry: np.ndarray, limits: Limits, n_fitted: int, precision: float
) -> float:
    """The noise variance of a sample, allowing for the part that `n_fitted` values took away."""
    n_quiet, n_samples = limits.n_quiet, limits.n_independent
    if geometry[0, N_SHIFTS] == 1:  # A fitted bin is then left with nothing at all.
        n_quiet = min(n_quiet + n_fitted, len(levels))
    variance = estimate_variance(levels, geometry, limits, n_quiet, precision / n_samples)
    return variance * n_samples / max(n_samples - n_fitted, 1)


@kernel
def negligible_power(variance: float, precision: float, limits: Limits) -> float:
    """The power of a component that rounding alone could have made.

    Beyond what rounded phases explain, it stays below the power of a planned component.
    """
    if variance >= ROUNDING_LEVEL:
        return precision
    ceiling = max(limits.phase_error**2, limits.least_snr / ROUNDING_MARGIN * variance)
    return max(precision, min(ROUNDING_MARGIN * variance, ceiling))
