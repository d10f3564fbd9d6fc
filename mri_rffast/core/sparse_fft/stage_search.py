"""The default stages: the divisors of `n` that peel reliably from the fewest samples."""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from mri_rffast.core.sparse_fft.shifts import fewest_bins, ladder_length
from mri_rffast.core.sparse_fft.stalls import carries_load, stuck_fours, stuck_pairs
from mri_rffast.errors import RffastError

# The share of random supports on which a design may be predicted to stall.
STALL_RATE = 0.003
# A length is refused if it needs this many times the bins of an ideal one.
WORST_WASTE = 256
# A length is recommended if it needs at most this many times as many.
FAIR_WASTE = 3
# A signal shorter than this many times the ideal bins would be read almost whole in any case.
SHORT = 12
MAX_STAGES = 5
# A stage with fewer bins has too few zero-tons to show the noise.
SMALLEST_STAGE = 7
# Each further stage slows decoding and crowds the bins, so it has to save this factor in samples.
STAGE_COST = 1.15
# Of more combinations of divisors than this, a fixed random selection is tried.
MAX_CANDIDATES = 8000
# How far on each side of a refused length to look for better ones.
MAX_DISTANCE = 20_000


def choose_bins(n: int, k: int, snr: float) -> tuple[int, ...]:
    """The number of bins in each stage, or an error that names better lengths."""
    if found := cheapest_bins(n, k, snr, WORST_WASTE):
        return found if sum(reads_of(n, size, snr) for size in found) < n else (n,)
    if n <= SHORT * ideal_bins(k, snr):
        return (n,)
    lengths = [length for step in (-1, 1) if (length := nearest_length(n, k, snr, step))]
    advice = f"the nearest lengths that suit: {' and '.join(map(str, lengths))}"
    raise RffastError(
        f"length {n} has no coprime factors that suit k = {k}; "
        + (advice if lengths else "use a product of three coprime numbers, each near k")
    )


def reads_of(n: int, size: int, snr: float) -> int:
    return size * ladder_length(n // size, size * snr)


def ideal_bins(k: int, snr: float) -> float:
    """About how many bins a length with just the right factors needs, in all stages together."""
    return max(1.3 * k + 10 * math.sqrt(k), 3 * fewest_bins(snr))


def nearest_length(n: int, k: int, snr: float, step: int) -> int | None:
    """The first length in the direction of `step` that needs few bins, or failing that, works."""
    for waste in FAIR_WASTE, WORST_WASTE:
        for length in range(n + step, max(k, n + step * MAX_DISTANCE), step):
            if cheapest_bins(length, k, snr, waste):
                return length
    return None


@lru_cache(maxsize=256)
def cheapest_bins(n: int, k: int, snr: float, waste: int) -> tuple[int, ...] | None:
    """The reliable design that reads the fewest samples, if one has few enough bins."""
    most = min(int(waste * ideal_bins(k, snr)), n)
    sizes = divisors(n, max(fewest_bins(snr), k // 3, SMALLEST_STAGE), min(most, n - 1))
    if not len(sizes) or stuck_pairs(sizes[None], n, k)[0] > STALL_RATE:
        return None
    reads = np.array([reads_of(n, size, snr) for size in sizes.tolist()])
    best, fewest = None, math.inf
    for picks in candidates(sizes):
        if reads[picks.max()] / 2 >= fewest:
            break
        costs = reads[picks].sum(axis=1) * STAGE_COST ** picks.shape[1]
        rows = np.flatnonzero((costs < fewest) & (sizes[picks].sum(axis=1) <= most))
        rows = rows[reliable(sizes[picks[rows]], n, k)]
        if len(rows):
            row = rows[costs[rows].argmin()]
            best, fewest = tuple(sizes[picks[row]].tolist()), costs[row]
    return best


def reliable(bins: np.ndarray, n: int, k: int) -> np.ndarray:
    """Which rows of `bins` peel reliably. The cheap tests come first."""
    stalls = stuck_pairs(bins, n, k)
    # A stage whose bins divide another's separates nothing that the other does not.
    divides = (bins[:, :, None] % bins[:, None] == 0).sum(axis=(1, 2)) > bins.shape[1]
    rows = np.flatnonzero((stalls <= STALL_RATE) & ~divides)
    if len(rows):
        rows = rows[carries_load(bins[rows], k)]
    if len(rows):
        rows = rows[stalls[rows] + stuck_fours(bins[rows], k) <= STALL_RATE]
    return rows


def candidates(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Combinations of positions in `sizes`, `(designs, stages)`, from ever longer prefixes."""
    rng = np.random.default_rng(0)
    count = 0
    while count < len(sizes):
        count = int(np.searchsorted(sizes, 1.5 * sizes[count], side="right"))
        for n_stages in range(2, min(MAX_STAGES, count) + 1):
            if math.comb(count, n_stages) <= MAX_CANDIDATES:
                yield np.array(list(itertools.combinations(range(count), n_stages)))
            else:
                picks = np.sort(rng.integers(count, size=(MAX_CANDIDATES, n_stages)))
                yield picks[np.diff(picks).all(axis=1)]


def divisors(n: int, low: int, high: int) -> np.ndarray:
    """The divisors of `n` from `low` to `high`, ascending."""
    found = [1]
    for prime, exponent in factorise(n, high).items():
        found = [d * prime**e for d in found for e in range(exponent + 1) if d * prime**e <= high]
    return np.array(sorted(d for d in found if d >= low), np.int64)


def factorise(n: int, largest: int) -> dict[int, int]:
    """The exponent of each prime factor of `n` up to `largest`, by trial division in blocks."""
    factors: dict[int, int] = {}
    start = 2
    while start <= (last := min(largest, math.isqrt(n))):
        trials = np.arange(start, min(last + 1, start + min(16 * start, 2**16)))
        for prime in trials[n % trials == 0].tolist():
            while n % prime == 0:
                factors[prime], n = factors.get(prime, 0) + 1, n // prime
        start += len(trials)
    return factors | {n: 1} if 1 < n <= largest else factors
