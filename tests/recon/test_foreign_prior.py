"""`prior=`: a user's denoiser, guarded by held-out samples."""

import time

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mri_rffast as rf
from tests.recon.images import coil_images, combined, error, head, noise, run

SHAPE = (96, 80)
POINTS, LINES = (rf.design_mask(SHAPE, 3, lines) for lines in (False, True))
TRUTH = 500 * head(SHAPE, 0.003)
BAD = {
    "identity": lambda image, sigma: image,
    "zeros": lambda image, sigma: 0 * image,
    "magnitude": lambda image, sigma: abs(image),
    "blur": lambda image, sigma: gaussian_filter(image, 3),
    "amplifier": lambda image, sigma: 1e6 * image,
    "noise": lambda image, sigma: image + 5 * sigma * noise(image.shape),
    "another anatomy": lambda image, sigma: (image + TRUTH[::-1]) / 2,
}


def decibels(ours, theirs, truth):
    return 20 * np.log10(error(ours, truth) / error(theirs, truth))


@pytest.mark.parametrize("mask", [POINTS.array, LINES.array], ids=["points", "lines"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_prior_that_knows_the_anatomy_gains_and_the_error_stays_honest(mask, turn):
    truth, mask, seen = turn(TRUTH), turn(mask), []
    roughly = truth + 8 * noise(truth.shape, 1)

    def prior(image, sigma):
        seen.append((error(image, truth), sigma, image.dtype))
        image[:] = (image + roughly) / 2
        return image

    result = run(truth, mask, prior=prior)
    assert decibels(run(truth, mask).image, result.image, truth) > 3
    assert result.estimated_error == pytest.approx(error(result.image, truth), rel=0.35)
    assert any("prior's share" in note for note in result.notes)
    errors, sigmas, dtypes = zip(*seen, strict=True)
    assert (len(seen) <= 45, max(errors) < 0.3, set(dtypes)) == (True, True, {truth.dtype})
    assert 1 < min(sigmas) < max(sigmas) < 100


@pytest.mark.parametrize("mask", [POINTS, LINES], ids=["points", "lines"])
@pytest.mark.parametrize("name", BAD)
def test_a_bad_prior_costs_nothing(name, mask):
    result = run(TRUTH, mask, prior=BAD[name])
    assert decibels(run(TRUTH, mask).image, result.image, TRUTH) > -0.05
    assert result.estimated_error == pytest.approx(error(result.image, TRUTH), rel=0.25)


def test_with_coils_it_sees_the_combined_image():
    images, mask = coil_images(6, SHAPE, 0.001), rf.design_mask(SHAPE, 6)
    whole, plain, seen = run(images, np.ones(SHAPE, bool)).image, run(images, mask).image, []
    known = abs(whole) * np.exp(1j * np.angle(plain))
    result = run(images, mask, prior=lambda image, _: seen.append(image) or (image + known) / 2)
    assert error(seen[-1], result.image) < 0.1
    assert decibels(abs(plain), abs(result.image), combined(images)) > 1


def test_a_series_calls_it_on_one_plane_at_a_time():
    frames, inside = np.stack([TRUTH, 0.8 * TRUTH, 0.5 * TRUTH]), []

    def prior(image, sigma):
        inside.append(image.shape)
        time.sleep(0.001)
        assert inside == [SHAPE]
        inside.clear()
        return image

    result = rf.reconstruct_series(rf.to_kspace(frames), LINES, prior=prior, workers=2)
    assert any("prior's share" in note for note in result.notes)


def test_it_is_said_where_it_has_nothing_to_do():
    result = run(TRUTH, np.ones(SHAPE, bool), prior=BAD["zeros"])
    assert any("prior was not used" in note for note in result.notes)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda image, sigma: image.T, r"shape \(80, 96\), for an image of shape \(96, 80\)"),
        (lambda image, sigma: None, "no array of numbers"),
        (lambda image, sigma: image * np.nan, "NaN"),
        ("bm3d", "a prior is a function"),
    ],
)
def test_a_wrong_answer_gets_one_line(prior, cause):
    with pytest.raises(rf.RffastError, match=cause):
        run(TRUTH, POINTS, prior=prior)
