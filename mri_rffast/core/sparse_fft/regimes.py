"""The paper's stages, from its section "Number of stages and sampling periods"."""

import math

from mri_rffast.core.sparse_fft.stage_search import WORST_WASTE, divisors, factorise

REGIMES = ("very-sparse", "less-sparse")
# Three stages peel with 0.41 k bins each, as k grows without bound. This leaves a margin.
FEWEST_BINS_PER_COMPONENT = 0.5


def very_sparse_bins(n: int, k: int) -> tuple[int, ...] | None:
    """Three coprime factors of `n` near `k`: the closest from `k` up, or else from `k / 2` up."""
    low = math.ceil(FEWEST_BINS_PER_COMPONENT * k)
    sizes = divisors(n, max(low, 2), WORST_WASTE * k).tolist()
    return coprime_triple([size for size in sizes if k <= size <= 2 * k]) or coprime_triple(sizes)


def coprime_triple(sizes: list[int]) -> tuple[int, int, int] | None:
    """The pairwise coprime three with the smallest largest, and the other two closest to it."""
    for last, c in enumerate(sizes):
        below = [size for size in sizes[:last] if math.gcd(size, c) == 1]
        pairs = [(a, b) for i, b in enumerate(below) for a in below[:i] if math.gcd(a, b) == 1]
        if pairs:
            return *max(pairs, key=math.prod), c
    return None


def less_sparse_bins(n: int, k: int) -> tuple[int, ...] | None:
    """Split `n` into `d = 1 / (1 - delta)` coprime factors, where `k = n**delta`.

    Stage `i` has as many bins as the product of the `d - 1` factors from the `i`-th on.
    """
    if k >= n:
        return None
    powers = sorted((prime**e for prime, e in factorise(n, n).items()), reverse=True)
    n_stages = min(max(3, round(math.log(n) / math.log(n / k))), len(powers))
    if n_stages < 3:
        return None
    factors = [1] * n_stages
    for prime_power in powers:
        factors[0] *= prime_power
        factors.sort()
    return tuple(n // factors[i - 1] for i in range(n_stages))


def paper_bins(n: int, k: int, regime: str | None = None) -> tuple[int, ...] | None:
    """The design of one regime, or of whichever needs fewer bins. None if `n` allows none."""
    designs = [
        bins
        for name, design in zip(REGIMES, (very_sparse_bins, less_sparse_bins), strict=True)
        if regime in (None, name) and (bins := design(n, k)) and max(bins) <= WORST_WASTE * k
    ]
    return min(designs, key=sum, default=None)
