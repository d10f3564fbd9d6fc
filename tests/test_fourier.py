import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast.fourier import centred, to_image, to_kspace

shapes = st.tuples(st.integers(1, 17), st.integers(1, 17))


@given(shapes)
def test_the_transforms_are_inverse_and_adjoint(shape):
    x, y = np.random.default_rng(0).normal(size=(2, *shape, 2)) @ [1, 1j]
    np.testing.assert_allclose(to_image(to_kspace(x)), x, atol=1e-12)
    np.testing.assert_allclose(np.vdot(y, to_kspace(x)), np.vdot(to_image(y), x), atol=1e-12)


@given(shapes)
def test_a_point_at_the_centre_has_flat_kspace(shape):
    point = np.zeros(shape)
    point[shape[0] // 2, shape[1] // 2] = np.sqrt(point.size)
    np.testing.assert_allclose(to_kspace(point), 1, atol=1e-12)


@given(st.integers(1, 40), st.integers(1, 40))
def test_a_centred_window_keeps_the_centre(a, b):
    width, n = sorted((a, b))
    window = np.arange(n)[centred(n, width)]
    assert (window.size, window[width // 2]) == (width, n // 2)
