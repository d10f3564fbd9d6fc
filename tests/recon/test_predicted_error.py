"""The predicted error where held-out samples are unlike the missing ones."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import mri_rffast as rf
from mri_rffast.fourier import centred, frequencies
from mri_rffast.recon.prepare.line_power import expected_power
from tests.recon.images import FOLDED, LARGE_ERROR, combined, error, head, load, noise, run

SHAPE = (128, 128)
KY = np.broadcast_to(frequencies(SHAPE)[0], SHAPE)


def fastmri_lines(shape, acceleration, seed):
    n_centre = round(shape[0] * 0.32 / acceleration)
    share = (shape[0] / acceleration - n_centre) / (shape[0] - n_centre)
    rows = np.random.default_rng(seed).random(shape[0]) < share
    rows[centred(shape[0], n_centre)] = True
    return np.repeat(rows[:, None], shape[1], axis=1)


def test_a_power_law_is_followed_across_wide_gaps():
    power = np.hypot(np.arange(128) - 64, 1) ** -2.5
    measured = fastmri_lines(SHAPE, 8, 0)[:, 0]
    found = expected_power(np.where(measured, power, 0), measured)
    np.testing.assert_allclose(found, power, rtol=0.3)


@LARGE_ERROR
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["brain_t1_8ch_coilimages.mat", "brain_t2_1ch_kspace.mat"])
def test_wide_gaps_are_counted_in_the_error_and_in_its_map(scans, name, seed):
    images = load(scans / "raw" / name)
    result = run(images, fastmri_lines(images.shape[-2:], 8, seed), error_map=not seed)
    image, truth = (
        (abs(result.image), combined(images)) if images.ndim == 3 else (result.image, images)
    )
    assert result.estimated_error == pytest.approx(error(image, truth), rel=0.25)
    if not seed:
        local = np.sqrt(gaussian_filter(abs(image - truth) ** 2, 3))
        assert np.corrcoef(local.ravel(), result.error_map.ravel())[0, 1] > 0.65


@pytest.mark.parametrize(("first", "last"), [(-16, 15), (-16, 16), (-15, 16), (-14, 19), (-12, 30)])
def test_low_resolution_is_not_partial_fourier(first, last):
    for mask in ((first <= KY) & (last >= KY), (first <= KY.T) & (last >= KY.T)):
        result = run(head(), mask)
        assert result.estimated_error is None
        assert "acquired resolution" in result.estimate_note


def test_an_error_within_a_low_resolution_says_so():
    result = run(head(), rf.design_mask(SHAPE, 2).array & (abs(KY) < 30))
    assert any("acquired resolution" in note for note in result.notes)


def test_partial_fourier_says_that_it_is_rough_and_warns_of_a_rough_phase():
    assert any("rough" in note for note in run(head(), KY > -20).notes)
    phase = gaussian_filter(noise(SHAPE).real, 3)
    with pytest.warns(rf.RffastWarning, match="smooth phase"):
        run(head() * np.exp(1j * phase / phase.std()), KY > -32)


def test_a_keyhole_series_is_measured_and_filled_from_its_full_frame():
    images = np.stack([level * head((64, 64), 0.002) for level in (1, 0.9, 0.7, 0.8)])
    masks = np.zeros(images.shape, bool)
    masks[0] = masks[:, centred(64, 16)] = True
    kspace = rf.to_kspace(images) * masks
    result = rf.reconstruct_scan(rf.Scan(kspace[:, None], ("time", "slice", "y", "x"), "kspace"))
    assert (result.summary.mode, result.summary.joint) == ("measured", True)
    filled = result.scan.data[:, 0]
    np.testing.assert_allclose(rf.to_kspace(filled)[masks], kspace[masks], atol=1e-9)
    assert error(filled, images) < 0.5 * error(rf.to_image(kspace), images)


@FOLDED
@LARGE_ERROR
def test_guesses_among_many_folds_do_not_end_behind_zero_filling(scans):
    image = load(scans / "raw/knee_sag_1ch_kspace.mat")
    for offset in range(3):
        mask = np.zeros(image.shape, bool)
        mask[offset::11] = mask[centred(256, 10)] = True
        result, plain = run(image, mask), run(image, mask, "zero-filled")
        assert error(result.image, image) < error(plain.image, image)
        assert result.estimated_error == pytest.approx(error(result.image, image), rel=0.25)


@LARGE_ERROR
def test_no_bands_are_carved_into_a_gap_that_no_held_line_can_judge(scans):
    image = load(scans / "raw/brain_t1_sag_1ch_kspace.mat").T
    mask = np.zeros(image.shape, bool)
    mask[centred(256, 10)] = mask[
        [3, 16, 22, 26, 32, 34, 54, 65, 69, 76, 106, 113, 115, 120, 187, 217, 230, 233]
    ] = True
    assert error(run(image, mask).image, image) < 1.05 * error(
        run(image, mask, "zero-filled").image, image
    )


@LARGE_ERROR
def test_a_narrow_centre_without_air_does_not_end_behind_zero_filling(scans):
    image = load(scans / "raw/brain_t1_sag_1ch_kspace.mat")[centred(256, 146), centred(256, 187)]
    mask = np.zeros(image.shape, bool)
    mask[[1, 9, 49, 55, 65, 67, 70, 71, 72, 73, 74, 75, 100, 107, 115, 116, 121, 138]] = True
    plain = run(image, mask, "zero-filled").image
    assert error(run(image, mask).image, image) < 1.05 * error(plain, image)
