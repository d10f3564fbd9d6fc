"""The encoding operator, and its fused step of data consistency."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.recon import kernels
from mri_rffast.recon.encoding import DataConsistency, Encoding
from mri_rffast.recon.prepare.coils import orthonormal
from mri_rffast.recon.problem import Frame
from mri_rffast.threads import Threads
from tests.recon.images import coil_images, error, noise, run


def single(shape, seed=0):
    return noise(shape, seed).astype(np.complex64)


def maps_of(n_sets, n_coils, shape):
    return orthonormal(single((n_sets, n_coils, *shape), 1)) if n_sets else None


@given(
    st.integers(1, 3), st.integers(0, 2), st.integers(2, 5), st.integers(1, 20), st.integers(1, 20)
)
def test_the_adjoint_is_that_of_the_forward_operator(n_frames, n_sets, n_coils, ny, nx):
    flags = noise((n_frames, ny, nx)).real > 0
    flags[:, 0, 0] = True
    maps = maps_of(n_sets, n_coils, (ny, nx))
    encoding = Encoding([rf.Mask(one) for one in flags], n_coils, maps)
    images, kspace = single(encoding.image_shape, 2), single((n_frames, n_coils, ny, nx), 3)
    coils = images if maps is None else np.einsum("scyx,fsyx->fcyx", maps, images)
    forward = encoding.forward(images)
    np.testing.assert_allclose(forward, rf.to_kspace(coils) * flags[:, None], atol=1e-4)
    assert np.vdot(kspace, forward) == pytest.approx(
        np.vdot(encoding.adjoint(kspace), images), abs=1e-2
    )


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("n_sets", [0, 2])
@pytest.mark.parametrize("shape", [(45, 32), (32, 45)])
def test_the_fused_step_is_a_gradient_step(shape, n_sets, lines):
    mask = rf.design_mask(shape, 2, lines=lines)
    samples, maps = single((5, *shape)) * mask.array, maps_of(n_sets, 5, shape)
    held, encoding = Frame(samples, mask).held, Encoding([mask], 5, maps, Threads(2))
    data, images = DataConsistency(encoding, [samples], [held]), single(encoding.image_shape, 2)
    for with_held, known in ((True, mask.array), (False, held.training(mask.array))):
        plain = Encoding([rf.Mask(known)], 5, maps)
        found, residuals = data.restore(images.copy(), with_held)
        expected = images + plain.adjoint(samples - plain.forward(images))
        np.testing.assert_allclose(found, expected, atol=1e-4)
    expected = held.of(encoding.forward(images)[0] - samples)
    np.testing.assert_allclose(data.in_kspace(residuals)[0], expected, atol=1e-4)
    np.testing.assert_allclose(data.residuals(images), residuals, atol=1e-6)


def test_scipys_fft_can_stand_in(monkeypatch):
    images, mask, calls = coil_images(3, (48, 40)), rf.design_mask((48, 40), 2), []
    ours, scipy = run(images, mask).image, kernels.lane_fft.scipy_transform
    monkeypatch.setattr(kernels, "transform", lambda *a, **k: calls.append(1) or scipy(*a, **k))
    assert error(run(images, mask).image, ours) < 1e-3
    assert calls
