"""What the default plan recovers."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import plan_sparse_fft
from tests.core.signals import BASE, count_recovered, draw, measure, phases, recovers, tones

LONG = 9999 * 10_000 * 10_001


@pytest.mark.slow
@pytest.mark.parametrize(("n", "most"), [(BASE, 1100), (12 * BASE, 1400)])
def test_forty_components_at_5_db(n, most):
    plan = plan_sparse_fft(n, 40, snr_db=5)
    assert len(plan.positions) <= most
    assert count_recovered(plan, 300) >= 297


@pytest.mark.slow
def test_a_thousand_noiseless_components_from_4k_samples():
    n = 511 * 512 * 513
    plan = plan_sparse_fft(n, 1000, snr_db=None)
    indices, values, samples = draw(plan, np.random.default_rng(0))
    spectrum = plan.decode(samples)
    assert len(plan.positions) <= 4000
    assert recovers(spectrum, indices)
    np.testing.assert_allclose(spectrum.values, values, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "k", "snr_db"),
    [
        (1, 1, None),
        (20, 20, None),
        (64, 5, 30),
        (1430, 100, 5),
        (44_100, 20, -10),
        (BASE, 1, 5),
        (BASE, 3, None),
        (720_720, 200, 30),
        (10**6, 10, 5),  # Its stages differ twentyfold in size.
    ],
)
def test_other_sizes(n, k, snr_db):
    assert count_recovered(plan_sparse_fft(n, k, snr_db, seed=3), 10) == 10


@pytest.mark.parametrize("n", [10**12, LONG])
@pytest.mark.parametrize("snr_db", [None, 5])
def test_indices_are_exact_near_a_trillion(n, snr_db):
    plan, rng = plan_sparse_fft(n, 10, snr_db), np.random.default_rng(0)
    indices = [0, 1, n // 2, n - 2, n - 1, *rng.integers(n, size=5).tolist()]
    spectrum = plan.decode(measure(plan, indices, phases(rng, 10), rng, snr_db))
    assert recovers(spectrum, indices)


def test_nothing_of_length_n_is_allocated():
    n = 511 * 512 * 513
    plan_sparse_fft(BASE, 40).decode(np.cos)  # Compiles.
    tracemalloc.start()
    try:
        assert plan_sparse_fft(n, 40).decode(lambda times: np.ones(len(times))).converged
        assert tracemalloc.get_traced_memory()[1] < n / 20
    finally:
        tracemalloc.stop()


def test_values_are_the_least_squares_fit():
    plan = plan_sparse_fft(BASE, 40)
    indices, _, samples = draw(plan, np.random.default_rng(0))
    spectrum = plan.decode(samples)
    fit = np.linalg.lstsq(tones(plan.positions, indices, BASE), samples)[0]
    np.testing.assert_allclose(spectrum.values, fit, atol=4e-3)
    assert np.abs(np.sort(spectrum.peels, order="index")["value"] - fit).max() > 2e-2
    assert spectrum.noise == pytest.approx(10 ** (-5 / 20), rel=0.06)


@given(st.integers(0, 40), st.integers(0, 2**32))
def test_k_is_an_upper_bound(count, seed):
    plan = plan_sparse_fft(BASE, 40, None, seed)
    indices, values, samples = draw(plan, np.random.default_rng(seed), count)
    spectrum = plan.decode(samples)
    assert recovers(spectrum, indices)
    np.testing.assert_allclose(spectrum.values, values)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-200, 1e-9, -1j, 1e9, 1e200])
@pytest.mark.parametrize("snr_db", [None, 5])
def test_scaling_the_input_scales_the_output(factor, snr_db):
    plan = plan_sparse_fft(BASE, 40, snr_db)
    indices, _, samples = draw(plan, np.random.default_rng(0))
    scaled = plan.decode(factor * samples)
    assert recovers(scaled, indices)
    np.testing.assert_allclose(scaled.values / factor, plan.decode(samples).values)


@pytest.mark.parametrize("snr_db", [None, 5])
def test_amplitudes_over_eight_decades(snr_db):
    amplitudes = np.geomspace(1, 1e8, 40)
    assert count_recovered(plan_sparse_fft(BASE, 40, snr_db), 20, amplitudes=amplitudes) == 20


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [None, 5])
@pytest.mark.parametrize("dtype", [np.complex128, np.complex64, np.float64, np.float32])
@pytest.mark.parametrize("support", [[0], [BASE // 2], [0, 1, 2, 3, 49, 2550, 41_650]])
def test_clean_real_signals_match_numpy(support, dtype, snr_db):
    times = np.arange(BASE)
    signal = sum(np.cos(2 * np.pi * index * times / BASE + 0.3) for index in support).astype(dtype)
    expected = np.fft.fft(signal.astype(complex), norm="forward")
    spectrum = plan_sparse_fft(BASE, 40, snr_db).decode(signal)
    assert recovers(spectrum, np.flatnonzero(np.abs(expected) > 0.1))
    np.testing.assert_allclose(spectrum.values, expected[spectrum.indices], atol=1e-6)


def test_a_noisy_recording_in_integers():
    plan, rng = plan_sparse_fft(44_100, 4, 5), np.random.default_rng(0)
    tune = np.sin(2 * np.pi * np.outer(np.arange(44_100) / 44_100, [440, 660])).sum(axis=1)
    recording = (1000 * tune + 250 * rng.normal(size=44_100)).astype(np.int16)
    assert recovers(plan.decode(recording), [440, 660, 44_100 - 660, 44_100 - 440])


@pytest.mark.parametrize("snr_db", [None, 5])
@pytest.mark.parametrize(
    ("n", "knot"), [(BASE, [7, 7 + 49, 7 + 2550, 7 + 49 + 2550]), (12 * BASE, [7, 7 + 5 * BASE])]
)
def test_components_that_block_each_other_are_untangled(n, knot, snr_db):
    plan, rng = plan_sparse_fft(n, 40, snr_db, bins=(49, 50, 51)), np.random.default_rng(1)
    indices = [*knot, 56 + 49 * 50, 1000, 20_000]
    spectrum = plan.decode(measure(plan, indices, phases(rng, len(indices)), rng, snr_db))
    assert recovers(spectrum, indices)
    assert not set(knot) <= set(spectrum.peels["index"])
