"""`converged` is false whenever the samples are not explained."""

import numpy as np
import pytest

from mri_rffast import plan_sparse_fft
from tests.core.signals import BASE, count_recovered, draw, gaussian, measure, phases, recovers

PLANS = [(5, "ladder"), (30, "ladder"), (None, "ladder"), (None, "ffast"), (5, "clustered")]


@pytest.fixture(params=PLANS, ids=str)
def plan(request):
    snr_db, method = request.param
    return plan_sparse_fft(BASE, 40, snr_db, method=method)


@pytest.mark.slow
def test_a_spectrum_that_is_too_dense(plan):
    count_recovered(plan, 5, count=100)
    assert count_recovered(plan, 3, count=300) == 0


def test_a_crowd_of_weak_components_under_a_few_strong_ones():
    plan = plan_sparse_fft(BASE, 40, 5)
    amplitudes = np.where(np.arange(150) % 15, 1, 300)
    assert count_recovered(plan, 20, count=150, amplitudes=amplitudes) == 0


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.5, 0.2])
@pytest.mark.parametrize("others", [0, 39])
def test_a_tone_off_the_grid(plan, offset, others):
    rng = np.random.default_rng(0)
    for index in 0, BASE - 1, *rng.integers(BASE, size=5):
        stray = np.exp(2j * np.pi * (index + offset) * plan.positions / BASE)
        assert not plan.decode(draw(plan, rng, others)[2] + stray).converged


def test_many_tones_each_barely_off_the_grid():
    plan, rng = plan_sparse_fft(BASE, 40, 5), np.random.default_rng(0)
    indices = draw(plan, rng)[0]
    samples = np.exp(2j * np.pi * np.outer(plan.positions, indices + 0.03) / BASE) @ phases(rng, 40)
    spectrum = plan.decode(samples + 0.56 * gaussian(rng, len(samples)))
    np.testing.assert_array_equal(spectrum.indices, indices)
    assert not spectrum.converged


def test_a_chirp_and_an_impulse(plan):
    assert not plan.decode(lambda times: np.exp(1j * np.pi * times**2 / BASE)).converged
    assert not plan.decode(lambda times: times == plan.positions[3]).converged


def test_silence_is_an_empty_spectrum(plan):
    spectrum = plan.decode(np.zeros(BASE))
    assert recovers(spectrum, [])
    assert len(spectrum.values) == len(spectrum.peels) == spectrum.noise == 0


def test_noise_alone_converges_only_if_its_level_is_known():
    plan = plan_sparse_fft(BASE, 40, 5)
    samples = 3 * gaussian(np.random.default_rng(0), len(plan.positions))
    assert not plan.decode(samples).converged
    assert not plan.decode(samples, noise=2).converged
    assert recovers(plan.decode(samples, noise=3), [])


def test_a_known_noise_level_exposes_a_dense_floor():
    plan = plan_sparse_fft(BASE, 40, 5)
    amplitudes = np.where(np.arange(2000) % 200, 1, 1000)
    samples = draw(plan, np.random.default_rng(0), 2000, amplitudes)[2]
    assert not plan.decode(samples, noise=10 ** (-5 / 20)).converged


def test_a_noiseless_plan_does_not_accept_noise():
    plan, rng = plan_sparse_fft(BASE, 40, None), np.random.default_rng(0)
    assert not plan.decode(measure(plan, [5, 77], [1, 1], rng, snr_db=80)).converged


def test_shifts_that_cannot_tell_two_indices_apart():
    plan = plan_sparse_fft(2 * BASE, 4, None, method="random", bins=(49, 75, 17), shifts=(0, 4, 20))
    assert not plan.decode(measure(plan, [BASE + 5], [1])).converged


def test_components_that_share_all_their_bins_are_never_misread():
    rng = np.random.default_rng(0)
    plan = plan_sparse_fft(12 * BASE, 40, 5, bins=(49, 50, 51))
    for _ in range(100):
        indices = rng.integers(BASE) + BASE * rng.choice(12, 2, replace=False)
        spectrum = plan.decode(measure(plan, indices, phases(rng, 2), rng, 5))
        assert spectrum.converged == recovers(spectrum, indices)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [None, 30])
@pytest.mark.parametrize("period", [51, 102, 245, 350])
def test_harmonics_of_a_short_period_are_never_misread(period, snr_db):
    """Their samples repeat, so that many spectra fit them exactly."""
    plan, rng = plan_sparse_fft(BASE, 40, snr_db), np.random.default_rng(0)
    for _ in range(5):
        indices = BASE // period * rng.choice(period, 40, replace=False)
        spectrum = plan.decode(measure(plan, indices, phases(rng, 40), rng, snr_db))
        assert spectrum.converged == recovers(spectrum, indices)
