import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.fourier import centred, to_image
from mri_rffast.recon.rffast.peeling_2d import difference, invert, peel
from tests.recon.images import (
    FOLDED,
    LARGE_ERROR,
    OPEN_CENTRE,
    combined,
    discs,
    error,
    head,
    noise,
    run,
)

SHAPES = [(256, 256), (320, 320), (504, 504), (240, 384)]


@pytest.mark.parametrize("phantom", [rf.shepp_logan, discs])
@pytest.mark.parametrize(
    "shape", [SHAPES[0], *(pytest.param(shape, marks=pytest.mark.slow) for shape in SHAPES[1:])]
)
def test_peeling_is_exact_on_piecewise_constant_images(shape, phantom):
    image = phantom(shape)
    for method in ("peel", "auto"):
        result = run(image, rf.design_mask(shape, 4), method)
        assert error(result.image, image) < 1e-9
        assert result.exact
        assert result.estimated_error == 0


@pytest.mark.slow
@pytest.mark.parametrize("phantom", [rf.shepp_logan, discs])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_peeling_loop_needs_no_help_for_that(shape, phantom):
    image, mask = phantom(shape), rf.design_mask(shape, 4)
    differenced = difference(rf.to_kspace(image)[None] * mask.array)
    peeled = peel(differenced, mask, 1e-12, greedy=False)
    assert error(to_image(peeled.kspace[0]), rf.vertical_difference(image)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "mask",
    [
        rf.design_mask((251, 257), 4),
        rf.design_mask((256, 256), 3, lines=True),
        rf.design_mask((256, 256), 4, elliptical=True).array,
        rf.paper_mask((256, 256)),
    ],
    ids=["primes", "lines", "no stages", "paper"],
)
def test_auto_is_exact_under_other_masks(mask):
    image = discs(mask.shape)
    result = run(image, mask)
    assert result.exact
    assert error(result.image, image) < 1e-8


def test_single_precision_is_exact_to_its_own_rounding():
    image = rf.shepp_logan().astype(np.complex64)
    result = run(image, rf.design_mask(image.shape, 4), "peel")
    assert result.exact
    assert result.image.dtype == np.complex64
    assert error(result.image, image) < 1e-5


def test_a_bare_array_is_peeled_like_its_mask():
    image, mask = rf.shepp_logan(), rf.design_mask((256, 256), 4, seed=5)
    assert run(image, mask.array, "peel").exact


def test_coils_share_one_support():
    images = noise((4, 1, 1)) * discs((128, 128))
    result = run(images, rf.design_mask((128, 128), 3), "peel")
    assert result.exact
    assert error(abs(result.image), combined(images)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "peel", "zero-filled"])
@pytest.mark.parametrize("lines", [False, True])
@LARGE_ERROR
def test_noisy_or_dense_data_is_never_exact(method, lines):
    shape = (128, 128)
    mask = rf.design_mask(shape, 3, lines)
    faint = [discs(shape) + sigma * noise(shape) for sigma in (1e-2, 1e-5, 1e-8)]
    for image in (*faint, noise(shape), head(shape, 0)):
        assert not run(image, mask, method).exact


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "peel"])
@pytest.mark.parametrize("n_centre", [0, 16])
@FOLDED
@OPEN_CENTRE
def test_a_folded_image_is_never_called_exact(n_centre, method):
    mask = np.zeros((128, 128), bool)
    mask[::2] = mask[centred(128, n_centre)] = True
    assert not run(rf.shepp_logan(mask.shape), mask, method).exact


@given(st.integers(2, 12), st.integers(1, 12))
def test_the_difference_of_samples_is_the_samples_of_the_difference(ny, nx):
    image = noise((ny, nx))
    kspace, row = rf.to_kspace(image), np.arange(ny)[:, None] == ny // 2
    differenced = difference(kspace)
    np.testing.assert_allclose(to_image(differenced), rf.vertical_difference(image), atol=1e-12)
    np.testing.assert_allclose(invert(differenced, kspace * row, row), kspace, atol=1e-12)


def test_the_result_offers_its_differential_image():
    image = discs((128, 128))
    result = run(image, rf.design_mask(image.shape, 3))
    np.testing.assert_allclose(result.differential[1:], np.diff(image, axis=0), atol=1e-8)
