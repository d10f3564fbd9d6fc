"""The shifts of a stage: a ladder, the paper's clusters, or random ones.

A stage of `f` bins averages `f` samples, so a singleton's `bin_snr` is `f` times the signal's SNR.
Its bin gives its index modulo `f`, which leaves one of `period = n / f` members to be found.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from mri_rffast.core.delays import SEARCH_BLOCK, exact_phasors
from mri_rffast.errors import RffastError

# Shifts are chosen for components with half the planned power.
HEADROOM = 2.0
# A phase is unwrapped wrongly when its error exceeds half a turn, which is this many deviations.
DEVIATIONS = 4.0
# A rung is predicted from a line through the earlier ones, whose own errors add this factor.
PREDICTION_ERROR = 1.25
# Below this SNR in a bin, phases are too noisy for even a doubling of the shift.
LEAST_BIN_SNR = 16.0
# One phase step in double precision tells this many members apart, with five digits to spare.
MAX_RATIO = 2.0**32
# Comparing every member of a bin with every other takes about a second at this period.
MAX_SEARCH_PERIOD = 10**8
# A fifth of all draws meet the paper's bound on coherence, so this many all but surely hold one.
MAX_DRAWS = 64
# Random shifts are the best of this many draws.
BEST_OF = 4


def fewest_bins(snr: float) -> int:
    return math.ceil(LEAST_BIN_SNR / snr)


def safe_ratio(deviation: float) -> float:
    """By how much a step may grow when its phase is known to `deviation` radians."""
    return max(2.0, math.pi / max(DEVIATIONS * deviation, math.pi / MAX_RATIO))


def ladder_length(period: int, bin_snr: float) -> int:
    """The fewest shifts that locate a singleton. In noise, the third is what tests for one."""
    ratio = safe_ratio(PREDICTION_ERROR * math.sqrt(HEADROOM / (2 * bin_snr)))
    length = 1 + math.ceil(math.log(period) / math.log(ratio))
    return min(period, max(length, 2 if math.isinf(bin_snr) else 4))


def ladder(period: int, length: int) -> list[int]:
    """`0, 1, b, b**2, ...`, where one more rung would reach the period."""
    shifts = [0]
    for rung in range(length - 1):
        shifts.append(max(shifts[-1] + 1, round(period ** (rung / (length - 1)))))
    return shifts


def cluster_base(n: int) -> int:
    """2, or where that divides `n`, the smallest prime that does not."""
    return next(base for base in itertools.count(2) if math.gcd(base, n) == 1)


def kay_deviation(size: int, snr: float) -> float:
    """The standard deviation of Kay's estimate from `size` samples, in radians."""
    return math.sqrt(6 / (snr * size * (size**2 - 1)))


def cluster_shape(period: int, bin_snr: float, base: int) -> tuple[int, int]:
    """The fewest clusters, each of the fewest shifts from 3 up, that locate a singleton."""
    snr = bin_snr / HEADROOM
    size = next(
        size
        for size in itertools.count(3)
        if DEVIATIONS * base * kay_deviation(size, snr) <= math.pi
    )
    last_step = period / safe_ratio(kay_deviation(size, snr))
    return max(2, 1 + math.ceil(math.log(last_step, base))), size


def clustered(n: int, count: int, size: int, base: int, rng: np.random.Generator) -> list[int]:
    """Cluster `i` starts at random and steps by `base**i`."""
    starts = rng.integers(n, size=count).tolist()
    return [(start + j * base**i) % n for i, start in enumerate(starts) for j in range(size)]


def random_length(period: int, bin_snr: float) -> int:
    """Enough random shifts that no other member of a bin looks like a singleton's own."""
    per_shift = math.log1p(min(bin_snr, 100) / (4 * HEADROOM))
    return 2 + math.ceil(math.log(1000 * period) / per_shift)


def coherence(shifts: Sequence[int], period: int) -> float:
    """The paper's mutual coherence: the largest correlation between two members of one bin."""
    if period > MAX_SEARCH_PERIOD:
        raise RffastError(
            f"a bin has {period} members, and coherence compares them all; "
            f"it is computed for up to {MAX_SEARCH_PERIOD}"
        )
    # Members t and -t correlate alike. Member `start + offset` is a product of two short tables.
    offsets = exact_phasors(np.arange(1, min(SEARCH_BLOCK, period // 2) + 1), shifts, period)
    starts = np.arange(0, period // 2, SEARCH_BLOCK)
    largest = 0.0
    for first in range(0, len(starts), 64):
        sums = exact_phasors(starts[first : first + 64], shifts, period) @ offsets.T
        largest = max(largest, np.abs(sums).max())
    return min(1.0, largest / len(shifts))


def coherence_bound(n: int, n_shifts: int) -> float:
    """The bound of the paper's lemma on mutual coherence."""
    return 2 * math.sqrt(math.log(5 * n) / n_shifts)


def incoherent(
    draw: Callable[[], list[int]], n: int, periods: Sequence[int], best_of: int
) -> list[int]:
    """The least coherent of `best_of` draws, and of more until one meets the paper's bound."""
    best = draw()
    bound = coherence_bound(n, len(best))
    if max(periods) > MAX_SEARCH_PERIOD or (best_of == 1 and bound > 1):
        return best
    least = math.inf
    for count in range(1, MAX_DRAWS + 1):
        shifts = best if count == 1 else draw()
        if (worst := max(coherence(shifts, period) for period in periods)) < least:
            best, least = shifts, worst
        if count >= best_of and least < min(bound, 1 - 1e-12):
            break
    return best
