"""The compiled kernels against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast.recon.kernels import step_kernels
from mri_rffast.recon.kernels.block_kernels import UNIT, phase_of
from mri_rffast.recon.priors.blocks import BlockPrior, shrink_blocks
from mri_rffast.threads import Threads
from tests.recon.images import noise


def single(shape, seed=0):
    return noise(shape, seed).astype(np.complex64)


def packed(values):
    phase = np.empty((*values.shape, 2), np.int16)
    phase_of(values.ravel(), phase.reshape(-1, 2))
    return phase


@pytest.mark.parametrize("threshold", [0.3, 1.5])
def test_shrinking(threshold):
    image, phase = single((32, 24)), np.exp(1j * single((32, 24), 1).real)
    expected = shrink_blocks(image / phase, threshold) * phase
    (image,) = BlockPrior(image.shape).shrink(image[None], [packed(phase)], threshold, 0)
    np.testing.assert_allclose(image, expected, atol=3e-4)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 50))
def test_the_windows_add_up_to_the_image(ny, nx, step):
    shrink, phase = BlockPrior((ny, nx)).shrink, np.exp(1j * single((ny, nx), 1).real)
    image = single((ny, nx))
    (image,) = shrink(image[None], [packed(phase)], 0, step)
    np.testing.assert_allclose(image, single((ny, nx)), atol=3e-4)


@pytest.mark.parametrize("size", [0, 1e-22, 1e-20, 1e-17])
def test_an_image_of_rounding_errors_shrinks_to_nothing(size):
    images = size * single((1, 1, 32, 32))
    assert abs(BlockPrior((32, 32))(images, 0.01)).max() <= size


def test_threads_share_a_plane_without_a_seam():
    alone, shared = (BlockPrior((64, 400), Threads(n))(single((1, 1, 64, 400)), 1) for n in (1, 3))
    assert np.array_equal(alone, shared)


@given(st.integers(1, 2), st.integers(2, 5), st.integers(1, 40))
def test_expand_is_the_adjoint_of_gather(n_sets, n_coils, n):
    maps, plane, images = single((n_sets, n_coils, n)), single((n,), 1), single((n_sets, n), 2)
    gathered, expanded = np.zeros_like(images), np.empty_like(plane)
    step_kernels.gather(plane, maps, 1, gathered, False)
    step_kernels.expand(images, maps, 1, expanded)
    np.testing.assert_allclose(gathered, maps[:, 1].conj() * plane, atol=1e-5)
    assert np.vdot(images, gathered) == pytest.approx(np.vdot(expanded, plane), abs=1e-3)


def test_momentum():
    current, previous = np.float32([1, 4]), np.float32([3, 2])
    step_kernels.step_ahead(current, previous, np.float32(0.5))
    assert (current.tolist(), previous.tolist()) == ([0, 5], [1, 4])


def test_the_phase_of_weak_values_and_of_zero():
    phase = packed(np.complex64([3 + 4j, -1e-9j, 0]))
    np.testing.assert_allclose(phase * UNIT @ [1, 1j], [0.6 + 0.8j, -1j, 1], atol=1e-4)


def test_pulling():
    values = np.float32([1, 4])
    step_kernels.pull(values, np.float32([3, 2]), np.float32(0.25))
    assert values.tolist() == [1.5, 3.5]


@pytest.mark.parametrize("width", [1, 5])
def test_samples_are_exchanged(width):
    before, at, values = single((9, width)), np.array([7, 0, 3, 4]), single((4, width), 1)
    spectrum, residuals = before.copy(), np.empty((2, width), np.complex64)
    step_kernels.exchange(spectrum, at, values, 3, residuals)
    assert np.array_equal(residuals, before[at[2:]] - values[2:])
    before[at[:3]] = values[:3]
    assert np.array_equal(spectrum, before)
