import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mri_rffast.recon.kernels.lane_fft import transform
from mri_rffast.threads import Threads


def noise(shape):
    return (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


@given(st.integers(1, 400), st.integers(1, 40), st.integers(0, 1), st.booleans())
@example(31 * 12, 17, 1, True)
@example(2 * 9 * 25 * 7, 8, 0, False)
def test_it_agrees_with_numpy(n, n_lines, axis, inverse):
    plane = noise((n_lines, n) if axis else (n, n_lines))
    expected = (np.fft.ifft if inverse else np.fft.fft)(plane.astype(complex), None, axis, "ortho")
    np.testing.assert_allclose(transform(plane, (axis,), inverse), expected, atol=5e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_threads_share_a_large_plane_and_change_nothing(axis):
    plane = noise((620, 644))
    alone = transform(plane.copy(), (axis,))
    np.testing.assert_allclose(alone, np.fft.fft(plane, axis=axis, norm="ortho"), atol=5e-6)
    assert np.array_equal(transform(plane, (axis,), threads=Threads(3)), alone)


@pytest.mark.parametrize("plane", [noise((16, 16)).T, noise((16, 16)).astype(complex)])
def test_memory_of_another_layout_is_refused(plane):
    with pytest.raises(TypeError, match="contiguous complex64"):
        transform(plane, (0,))
