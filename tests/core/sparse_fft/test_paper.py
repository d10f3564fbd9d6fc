"""The examples, designs and settings of the paper."""

import numpy as np
import pytest

from mri_rffast import plan_sparse_fft
from mri_rffast.core.sparse_fft.shifts import coherence, coherence_bound, incoherent
from tests.core.signals import BASE, count_recovered, draw, gaussian, measure, recovers, tones

SUPPORT, VALUES = [1, 3, 5, 10, 15], np.array([1, 4, 2j, 3, -7])


def example(snr_db=None):
    return plan_sparse_fft(20, 5, snr_db, method="random", bins=(4, 5), shifts=(0, 2, 9))


def test_the_examples_bins():
    plan = example()
    first, second = plan.observe(measure(plan, SUPPORT, VALUES))
    steering = tones([0, 2, 9], range(20), 20).T
    np.testing.assert_allclose(first[0], 0, atol=1e-13)
    np.testing.assert_allclose(first[1], steering[1] + 2j * steering[5])
    np.testing.assert_allclose(first[2], 3 * steering[10])
    np.testing.assert_allclose(second[0], 2j * steering[5] + 3 * steering[10] - 7 * steering[15])
    assert [np.abs(row).max() > 1e-9 for row in second] == [True, True, False, True, False]


@pytest.mark.parametrize(("snr_db", "noise"), [(None, None), (30, 10**-1.5)])
def test_the_example_peels_in_the_papers_order(snr_db, noise):
    plan = example(snr_db)
    samples = measure(plan, SUPPORT, VALUES, np.random.default_rng(0), snr_db)
    spectrum = plan.decode(samples, noise=noise)
    assert recovers(spectrum, SUPPORT)
    peels = spectrum.peels
    expected = [(0, 0, 10), (0, 1, 1), (0, 1, 3), (1, 0, 5), (1, 0, 15)]
    assert peels[["round", "stage", "index"]].tolist() == expected
    np.testing.assert_allclose(peels["value"], VALUES[[3, 0, 1, 2, 4]], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "k", "regime", "bins"),
    [
        (100 * 101 * 103 * 99, 100, "very-sparse", (100, 101, 103)),
        (10 * 11 * 13, 100, "less-sparse", (110, 143, 130)),
        (BASE, 40, "very-sparse", (49, 50, 51)),
        (12 * BASE, 40, "very-sparse", (49, 50, 51)),
        (7 * 8 * 9 * 11, 500, "less-sparse", (504, 792, 693, 616)),
    ],
)
def test_the_designs_of_the_two_regimes(n, k, regime, bins):
    plan = plan_sparse_fft(n, k, None, method="ffast")
    assert plan.bins == plan_sparse_fft(n, k, bins=regime).bins == bins
    assert set(plan.shifts) == {(0, 1)}
    assert count_recovered(plan, 5) == 5


@pytest.mark.parametrize(("n", "base"), [(3**5 * 49 * 25, 2), (1430, 3), (BASE, 11)])
def test_clusters_step_by_a_prime_that_does_not_divide_n(n, base):
    plan = plan_sparse_fft(n, 40, method="clustered", clusters=(4, 3))
    steps = np.diff(np.reshape(plan.shifts[0], (4, 3))) % n
    np.testing.assert_array_equal(steps.T, [base ** np.arange(4)] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "options"),
    [
        (BASE, {"method": "clustered", "clusters": (9, 3)}),
        (BASE, {"method": "clustered", "clusters": (9, 3), "base": 2, "gamma": 1 / 3}),
        (12 * BASE, {"method": "clustered", "clusters": (12, 3), "base": 2}),
        (BASE, {"method": "clustered"}),
        (BASE, {"method": "random"}),
    ],
)
def test_the_papers_simulation(n, options):
    assert count_recovered(plan_sparse_fft(n, 40, 5, **options), 60) >= 58


def test_gamma_sets_the_threshold():
    def n_peels(gamma):
        plan = plan_sparse_fft(BASE, 1, 5, method="clustered", bins=(49, 50, 51), gamma=gamma)
        return len(plan.decode(measure(plan, [7], [1.0]), noise=1.0).peels)

    # A singleton's energy is D times its stage's bins, in units of its bin's noise.
    assert [n_peels(49.9), n_peels(50.1)] == [1, 0]


@pytest.mark.parametrize("options", [{"method": "clustered", "clusters": (9, 3), "base": 2}, {}])
def test_each_refinement_comes_closer(options):
    plan, rng = plan_sparse_fft(BASE, 40, 5, **options), np.random.default_rng(0)
    signals = [measure(plan, [62_001], [1j], rng, 5) for _ in range(100)]
    estimates = [plan.refine(plan.observe(x)[1][62_001 % plan.bins[1]], 1) for x in signals]
    errors = np.sqrt(np.mean(np.square(np.subtract(estimates, 62_001)), axis=0))
    assert (errors[1:] < 0.7 * errors[:-1]).all()
    assert errors[-1] < plan.bins[1] / 8


@pytest.mark.parametrize("period", [1, 2, 7, 512, 1031])
def test_coherence_is_the_papers_definition(period):
    shifts = [0, 1, 40, 333, 10**11]
    columns = tones(np.array(shifts) % period, range(period), period)
    gram = np.abs(columns.conj().T @ columns) / 5
    assert coherence(shifts, period) == pytest.approx((gram - np.eye(period)).max(), abs=1e-12)


@pytest.mark.parametrize(
    "options", [{"method": "random", "shifts": 90}, {"method": "clustered", "clusters": (30, 3)}]
)
def test_drawn_shifts_meet_the_papers_bound(options):
    assert plan_sparse_fft(BASE, 40, **options).coherence() < coherence_bound(BASE, 90) < 0.8


def test_shifts_are_drawn_again_until_they_meet_the_bound():
    draws = iter([list(range(90))] * 5 + [[i * i for i in range(90)]])
    assert incoherent(lambda: next(draws), 1009, [1009], 1)[2] == 4


def test_rounding_to_the_constellation_recovers_the_values_exactly():
    plan, rng = plan_sparse_fft(BASE, 40, 10), np.random.default_rng(0)
    points = plan.constellation(2, 8)
    np.testing.assert_allclose(np.abs(points[::8]), np.sqrt(10) * np.array([0.5, 1, 1.5]))
    indices, values = draw(plan, rng)[0], rng.choice(points, 40)
    samples = measure(plan, indices, values) + gaussian(rng, len(plan.positions))
    spectrum = plan.decode(samples, constellation=points)
    assert recovers(spectrum, indices)
    np.testing.assert_array_equal(spectrum.values, values)
    assert not plan.decode(samples, constellation=points * np.exp(0.3j)).converged
