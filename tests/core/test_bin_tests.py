import numpy as np
import pytest

from mri_rffast.core.bin_tests import energy, fit_singleton, strongest_member
from tests.core.signals import gaussian


@pytest.fixture(params=[1, 3], ids=["one channel", "three channels"])
def observation(request):
    return gaussian(np.random.default_rng(request.param), request.param, 6)


def test_energy(observation):
    assert energy(observation) == pytest.approx(np.linalg.norm(observation) ** 2)


def test_strongest_member_ignores_the_padding(observation):
    rng = np.random.default_rng(0)
    for _ in range(20):
        table = gaussian(rng, 6, 50)
        power = np.square(np.abs(observation[:, :5] @ table[:5, :37].conj())).sum(axis=0)
        parts = np.array([table.real, table.imag])
        assert strongest_member(observation, parts, 5, 37, np.empty((3, 50))) == power.argmax()


def test_fit_singleton_is_least_squares(observation):
    column = np.exp(1j * np.arange(6.0) ** 2)
    value = np.empty(len(observation), complex)
    left = fit_singleton(observation, column, 6, value)
    expected, residuals = np.linalg.lstsq(column[:, None], observation.T)[:2]
    np.testing.assert_allclose(value, expected[0])
    assert left == pytest.approx(residuals.sum())
