"""The error map against the true error."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mri_rffast as rf
from mri_rffast.recon import method
from tests.recon.images import LARGE_ERROR, OPEN_CENTRE, coil_images, combined, head, load, run
from tests.recon.test_pinned_quality import ONE_COIL

SHAPE = (96, 96)
MASK = rf.design_mask(SHAPE, 4)


def local(values):
    return np.sqrt(gaussian_filter(abs(values) ** 2, 3))


def agreement(predicted, image, truth):
    return np.corrcoef(predicted.ravel(), local(image - truth).ravel())[0, 1]


def gradient(image):
    return local(np.hypot(*np.gradient(abs(image))))


@pytest.mark.slow
@LARGE_ERROR
def test_it_follows_the_error_of_measured_scans_better_than_their_gradient(scans):
    found = []
    for name in ONE_COIL:
        truth = load(scans / "raw" / name)
        result = run(truth, rf.design_mask(truth.shape, 4), error_map=True)
        found.append(agreement(result.error_map, result.image, truth))
        assert found[-1] > agreement(gradient(result.image), result.image, truth)
    assert np.mean(found) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("n_coils", [1, 6])
def test_it_has_the_size_and_the_place_of_the_error(n_coils, lines):
    images = 500 * coil_images(n_coils)
    result = run(images, rf.design_mask(SHAPE, 3, lines=lines), error_map=True)
    image, truth = (
        (abs(result.image), combined(images)) if n_coils > 1 else (result.image, images[0])
    )
    assert np.linalg.norm(result.error_map) == pytest.approx(np.linalg.norm(image - truth), rel=0.3)
    assert agreement(result.error_map, image, truth) > 0.7


@pytest.mark.parametrize("options", [{"method": "peel"}, {"method": "zero-filled"}])
def test_it_serves_every_method(options):
    truth = head(SHAPE, 0.002)
    result = run(truth, MASK, error_map=True, **options)
    assert agreement(result.error_map, result.image, truth) > 0.8


@pytest.mark.parametrize("acceleration", [1, 3])
def test_a_denoised_image_is_judged_against_the_clean_one(acceleration):
    mask = rf.design_mask(SHAPE, acceleration)
    result = run(head(SHAPE, 0.04), mask, denoise=True, error_map=True)
    assert agreement(result.error_map, result.image, head(SHAPE, 0)) > 0.8


def test_it_changes_nothing_else_and_costs_nothing_unasked(monkeypatch):
    calls, refine = [], method.refine
    monkeypatch.setattr(method, "refine", lambda *given: calls.append(1) or refine(*given))
    plain = run(head(SHAPE), MASK)
    assert (plain.error_map, len(calls)) == (None, 1)
    asked = run(head(SHAPE), MASK, error_map=True)
    assert len(calls) == 1 + 3
    assert np.array_equal(asked.image, plain.image)
    assert asked.estimated_error == plain.estimated_error


@OPEN_CENTRE
def test_it_is_zero_where_nothing_is_wrong_and_none_where_nothing_is_known():
    assert not run(rf.shepp_logan(SHAPE), rf.design_mask(SHAPE, 2), error_map=True).error_map.any()
    assert not run(head(SHAPE), np.ones(SHAPE, bool), error_map=True).error_map.any()
    no_centre = np.random.default_rng(0).random(SHAPE) < 0.3
    assert run(head(SHAPE), no_centre, error_map=True).error_map is None


def test_it_lies_as_the_image_does_under_columns_and_with_dc_in_the_corner():
    truth, lines = head((96, 80)), rf.design_mask((96, 80), 3, lines=True).array
    upright = run(truth, lines, error_map=True).error_map
    turned = run(truth.T, lines.T, error_map=True).error_map.T
    cornered = rf.reconstruct(np.fft.fft2(truth), np.fft.ifftshift(lines), error_map=True).error_map
    for other in (turned, cornered):
        assert np.corrcoef(upright.ravel(), other.ravel())[0, 1] > 0.9


@pytest.mark.slow
def test_a_series_has_one_for_each_frame():
    frames = np.stack([level * head((64, 64), 0.003) for level in (1, 0.6, 0.3)])
    masks = rf.design_masks((64, 64), 3, 4)
    result = rf.reconstruct_series(rf.to_kspace(frames), masks, error_map=True)
    for located, image, truth in zip(result.error_map, result.image, frames, strict=True):
        assert np.linalg.norm(located) == pytest.approx(np.linalg.norm(image - truth), rel=0.3)
        assert agreement(located, image, truth) > 0.7


def test_filling_in_a_spike_makes_no_repeats_of_its_own(monkeypatch):
    calls, refine = [], method.refine
    monkeypatch.setattr(method, "refine", lambda *given: calls.append(1) or refine(*given))
    kspace = rf.to_kspace(head(SHAPE))
    kspace[tuple(np.argwhere(MASK.array)[100])] = 3 * abs(kspace).max()
    with pytest.warns(rf.RffastWarning, match="1 spike"):
        assert rf.reconstruct(kspace, MASK, error_map=True).error_map is not None
    assert len(calls) == 1 + 3
