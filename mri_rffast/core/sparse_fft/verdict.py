"""Compiled checks that decide whether a decoded spectrum can be trusted."""

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.delays import Delays
from mri_rffast.core.peeling_loop import BINS_Y, FIRST_BIN, PERIOD_Y
from mri_rffast.core.sparse_fft.least_squares import (
    correlate,
    count_reads,
    power,
    trace_footprints,
)
from mri_rffast.core.sparse_fft.noise import ROUNDING_LEVEL, Limits

# A sum of noise powers may exceed its mean by this many standard deviations. Real noise, which is
# the same at l and -l, has 1.4 times the deviation that this assumes.
DEVIATIONS = 6.0
# Noise gives one fitted value over this many times its mean power once in 30,000 times.
RARE_POWER = 10.3
# A noise level that the caller states may be this much too low in variance.
STATED_NOISE_SLACK = 1.25
# A component must explain this many noise variances more than its closest look-alike would.
DISTINCT = 25.0


@kernel
def occupied_bins(
    levels: np.ndarray, geometry: np.ndarray, limits: Limits, variance: float, negligible: float
) -> np.ndarray:
    """Which bins hold more than noise and rounding explain."""
    occupied = np.empty(len(levels), np.bool_)
    for s in range(len(geometry)):
        first, n_bins = geometry[s, FIRST_BIN], geometry[s, BINS_Y]
        ceiling = max(limits.quiet[s] * variance, negligible * n_bins)
        for row in range(first, first + n_bins):
            occupied[row] = levels[row] > ceiling
    return occupied


@kernel
def is_noise(
    variance: float, stated: float, values: np.ndarray, n_reads: int, limits: Limits
) -> bool:
    """Whether the residual is as weak as promised. A dense spectrum looks like loud white noise.

    `stated` is the variance that the caller gave, or negative.
    """
    if variance < ROUNDING_LEVEL:
        return True
    if stated >= 0:
        return variance <= stated * (STATED_NOISE_SLACK + DEVIATIONS / np.sqrt(n_reads))
    total = 0.0
    for value in values:
        total += power(value)
    return len(values) > 0 and total >= limits.least_snr * variance * len(values)


@kernel
def are_distinct(values: np.ndarray, error: float, limits: Limits) -> bool:
    """Whether each component is strong enough to be told from those that share all of its bins."""
    weakest = np.inf
    for value in values:
        weakest = min(weakest, power(value))
    return len(values) == 0 or weakest * limits.separation >= DISTINCT * error


@kernel
def leaks(
    bins: np.ndarray, geometry: np.ndarray, delays: Delays, indices: np.ndarray, error: float
) -> bool:
    """Whether the residual holds power right beside the components, as tones off the grid leave.

    `error` is the power that noise gives a fitted value.
    """
    n, count = geometry[0, BINS_Y] * geometry[0, PERIOD_Y], 2 * len(indices)
    beside = np.empty(count, np.int64)
    for i in range(len(indices)):
        beside[2 * i], beside[2 * i + 1] = (indices[i] - 1) % n, (indices[i] + 1) % n
    prints = trace_footprints(geometry, delays, beside)
    scale = 1 / (count_reads(geometry) ** 2 * error)
    total = largest = 0.0
    for i in range(count):
        excess = power(correlate(bins, geometry, prints, i)) * scale
        total, largest = total + excess, max(largest, excess)
    return (
        largest > RARE_POWER + np.log(count + 1.0)
        or total > count + DEVIATIONS * np.sqrt(count) + RARE_POWER / 2
    )
