import itertools
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import RffastError, plan_sparse_fft
from mri_rffast.core.sparse_fft.stage_search import (
    carries_load,
    choose_bins,
    divisors,
    factorise,
    stuck_fours,
    stuck_pairs,
)
from tests.core.signals import BASE, count_recovered


def stalls(bins, indices):
    """Whether peeling the bipartite graph leaves any index."""
    while len(indices):
        alone = [np.bincount(indices % size)[indices % size] == 1 for size in bins]
        if not np.any(alone):
            return True
        indices = indices[~np.any(alone, axis=0)]
    return False


@pytest.mark.slow
@given(st.integers(1, 10**12))
def test_the_factors_multiply_back(n):
    factors = factorise(n, n)
    assert math.prod(prime**exponent for prime, exponent in factors.items()) == n
    assert all((prime % np.arange(2, math.isqrt(prime) + 1)).all() for prime in factors)


@given(st.integers(1, 10**6), st.integers(1, 50), st.integers(1, 2000))
def test_divisors(n, low, high):
    assert divisors(n, low, high).tolist() == [d for d in range(low, high + 1) if n % d == 0]


def test_density_evolution_finds_the_known_threshold():
    """Three stages need 0.4073 bins each for every component."""
    designs = np.array([[size, size + 1, size + 2] for size in (400_001, 430_001)])
    assert carries_load(designs, 10**6).tolist() == [False, True]


@pytest.mark.slow
def test_stuck_pairs_counts_them():
    pairs = list(itertools.combinations(range(120), 2))
    share = np.mean([stalls((4, 6, 10), np.array(pair)) for pair in pairs])
    assert stuck_pairs(np.array([[4, 6, 10]]), 120, 2)[0] == pytest.approx(share)


def test_stuck_fours_counts_them():
    share = np.mean(
        [stalls((4, 5), np.array(four)) for four in itertools.combinations(range(20), 4)]
    )
    # The formula draws with replacement.
    expected = share * math.perm(20, 4) / 20**4
    assert stuck_fours(np.array([[4, 5]]), 4)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "k"),
    [(BASE, 3), (12 * BASE, 40), (48_000, 20), (720_720, 300), (BASE, 1000), (10**12, 40)],
)
def test_chosen_stages_rarely_stall(n, k):
    rng, bins = np.random.default_rng(0), choose_bins(n, k, math.inf)
    assert sum(stalls(bins, rng.choice(n, k, replace=False)) for _ in range(400)) <= 4


@pytest.mark.slow
@pytest.mark.parametrize("n", [2**20, 1_000_003, 3**13, 2**40])
def test_a_length_without_coprime_factors_names_lengths_that_work(n):
    with pytest.raises(RffastError, match=f"length {n} has no coprime factors") as caught:
        plan_sparse_fft(n, 40)
    below, above = map(int, re.findall(r"\d+", str(caught.value))[-2:])
    assert n - 100 < below < n < above < n + 100
    for length in below, above:
        assert count_recovered(plan_sparse_fft(length, 40), 1) == 1


def test_a_short_signal_is_read_whole():
    plan = plan_sparse_fft(256, 10)
    assert len(plan.positions) == 256
    assert count_recovered(plan, 10) == 10
