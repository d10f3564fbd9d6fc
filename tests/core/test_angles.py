import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mri_rffast.core.angles import rotation, turns_of
from mri_rffast.core.delays import exact_phasors, split_ratios

LARGE = st.integers(0, 10**14)


@given(LARGE, LARGE, st.integers(1, 10**14))
@example(10**12 - 1, 10**12 - 3, 10**12)
@example(1, 511, 512)
def test_phases_are_exact_where_products_overflow(shift, member, period):
    expected = np.exp(2j * np.pi * (shift * member % period / period))
    (fraction,), (remainder,) = split_ratios([shift], period)
    assert abs(rotation(fraction, remainder, member) - expected) < 2e-15
    assert abs(exact_phasors(np.array([member]), [shift], period)[0, 0] - expected) < 2e-15


def test_rotation_all_round_the_circle():
    (fraction,), (remainder,) = split_ratios([1], 4099)
    found = [rotation(fraction, remainder, member) for member in range(4099)]
    np.testing.assert_allclose(found, np.exp(2j * np.pi * np.fft.fftfreq(4099)), rtol=0, atol=1e-15)


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_turns_of_is_the_angle(size):
    values = size * np.append(np.exp(1j * np.linspace(-3.14, 3.14, 3001)), [1, 1j, -1, 1 - 1j, 0])
    found = [turns_of(value) for value in values]
    np.testing.assert_allclose(found, np.angle(values) / (2 * np.pi), rtol=0, atol=2e-16)
