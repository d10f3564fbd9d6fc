import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from mri_rffast import RffastError
from mri_rffast.report.scores import norm, pool_scores, score


def noisy_pair(shape, seed=0):
    random = np.random.default_rng(seed)
    reference = random.random(shape).cumsum(axis=-1) * np.exp(1j * random.random(shape))
    return reference + random.normal(size=shape), reference


@given(st.integers(7, 60), st.integers(7, 60), st.sampled_from([1e-20, 1.0, 1e20]))
def test_scores_agree_with_scikit_image_at_any_scale(ny, nx, scale):
    image, reference = noisy_pair((ny, nx))
    pair, peak = (abs(reference), abs(image)), abs(reference).max()
    found = score(scale * image, scale * reference)
    assert found.psnr == pytest.approx(peak_signal_noise_ratio(*pair, data_range=peak))
    assert found.ssim == pytest.approx(structural_similarity(*pair, data_range=peak), abs=1e-4)
    assert found.error == pytest.approx(
        np.linalg.norm(image - reference) / np.linalg.norm(reference)
    )


def test_pooled_scores_are_those_of_the_whole_volume():
    images, references = noisy_pair((3, 20, 30))
    references[0] *= 0.1
    peak = abs(references).max()
    planes = [score(*pair, peak) for pair in zip(images, references, strict=True)]
    pooled = pool_scores(planes, [norm(plane) for plane in references])
    whole = peak_signal_noise_ratio(abs(references), abs(images), data_range=peak)
    assert pooled.psnr == pytest.approx(whole)
    assert pooled.error == pytest.approx(norm(images - references) / norm(references))


def test_equal_and_empty_images():
    empty = score(np.zeros((4, 9)), np.zeros((4, 9)))
    assert (empty.psnr, empty.ssim, empty.error) == (math.inf, 1, None)


def test_whole_numbers_do_not_wrap_round():
    assert score(
        np.full((8, 8), 9, np.uint8), np.full((8, 8), 10, np.uint8)
    ).error == pytest.approx(0.1)


def test_a_volume_is_scored_against_one_peak():
    images, references = noisy_pair((3, 20, 30))
    peak = abs(references).max()
    each = [score(*pair, peak).ssim for pair in zip(images, references, strict=True)]
    assert score(images, references).ssim == pytest.approx(np.mean(each))


@pytest.mark.parametrize("shapes", [((8, 8), (8, 1)), ((8,), (8,)), ((0, 8), (0, 8))])
def test_shapes_that_cannot_be_compared(shapes):
    with pytest.raises(RffastError, match="shape"):
        score(*map(np.ones, shapes))


def test_magnitudes_are_compared_where_only_one_image_has_a_phase():
    real = np.arange(64.0).reshape(8, 8)
    turned = 0.9 * real * np.exp(2j)
    assert score(turned, real).error == pytest.approx(0.1)
    assert score(0.9 * real, turned).error == pytest.approx(0, abs=1e-6)
    assert score(turned, real + 0j).error == pytest.approx(abs(0.9 * np.exp(2j) - 1))
