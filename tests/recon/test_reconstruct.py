import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.fourier import frequencies
from tests.recon.images import FOLDED, LARGE_ERROR, OPEN_CENTRE, error, head, noise, run

METHODS = ("auto", "peel", "zero-filled")
SHAPE = (128, 128)
KY, KX = frequencies(SHAPE)
CENTRE = (abs(KY) < 10) & (abs(KX) < 10)
GRADED = rf.design_mask(SHAPE, 3)
FULL = np.ones(SHAPE, bool)

# Each mask, and how far above the true error the predicted one may lie.
MASKS = {
    "graded": (GRADED, 0.15),
    "paper": (rf.paper_mask(SHAPE), 0.15),
    "random": ((np.random.default_rng(0).random(SHAPE) < 0.35) | CENTRE, 0.15),
    "elliptical": (rf.design_mask(SHAPE, 3, elliptical=True), 0.3),
    "graded partial Fourier": (rf.design_mask(SHAPE, 3, partial_fourier=0.75), 0.15),
    "lines": (rf.design_mask(SHAPE, 2.5, lines=True), 0.3),
    "columns": (rf.design_mask(SHAPE, 2.5, lines=True).array.T, 0.3),
    "regular lines": (FULL & ((KY % 2 == 0) | (abs(KY) < 8)), 0.3),
    "partial Fourier": (FULL & (KY > -20), 0.3),
    "partial echo": (FULL & (KX < 20), 0.45),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MASKS)
@FOLDED
def test_any_mask_beats_zero_filling_and_knows_its_error(name):
    (mask, slack), image = MASKS[name], head(sigma=0.02)
    refined, plain = run(image, mask), run(image, mask, "zero-filled")
    assert error(refined.image, image) < 0.8 * error(plain.image, image)
    assert 0.85 < refined.estimated_error / error(refined.image, image) < 1 + slack
    assert plain.estimated_error == pytest.approx(error(plain.image, image), rel=0.3)


def test_peeling_beats_zero_filling_under_the_papers_mask():
    image, mask = rf.head_scan().data[0], rf.paper_mask((256, 256))
    peeled, plain = run(image, mask, "peel"), run(image, mask, "zero-filled")
    assert error(peeled.image, image) < 0.8 * error(plain.image, image)
    assert peeled.estimated_error == pytest.approx(error(peeled.image, image), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("acceleration", [2.5, 4])
def test_peeling_does_no_harm_under_a_graded_mask(acceleration):
    image, mask = head((256, 256)), rf.design_mask((256, 256), acceleration)
    peeled, plain = run(image, mask, "peel"), run(image, mask, "zero-filled")
    assert error(peeled.image, image) < 1.002 * error(plain.image, image)


@pytest.mark.parametrize("method", METHODS)
def test_samples_on_the_mask_are_kept_and_others_never_read(method):
    kspace = rf.to_kspace(head())
    kspace[tuple(np.argwhere(GRADED.array)[100])] = 0  # Measured, though it is zero.
    before = kspace.copy()
    image = rf.reconstruct(kspace, GRADED, method).image
    assert np.array_equal(kspace, before)
    np.testing.assert_allclose(rf.to_kspace(image)[GRADED.array], kspace[GRADED.array], atol=1e-12)
    for junk in (np.nan, np.inf, 1e300):
        other = rf.reconstruct(np.where(GRADED.array, kspace, junk), GRADED, method)
        assert np.array_equal(other.image, image)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(-25, 25), st.sampled_from(METHODS), st.sampled_from([np.csingle, np.cdouble]))
def test_scaling_the_input_scales_the_output(exponent, method, dtype):
    image = head().astype(dtype)
    plain, scaled = run(image, GRADED, method), run(image * 10.0**exponent, GRADED, method)
    assert scaled.image.dtype == dtype
    assert error(scaled.image / 10.0**exponent, plain.image) < 1e-4
    assert scaled.estimated_error == pytest.approx(plain.estimated_error, rel=1e-3)


def test_the_seed_alone_decides_the_image():
    image = head()
    first = run(image, GRADED, seed=1).image
    assert np.array_equal(run(image, GRADED, seed=1).image, first)
    assert not np.array_equal(run(image, GRADED, seed=2).image, first)


@pytest.mark.parametrize("shape", [(97, 101), (96, 101), (127, 64)])
def test_odd_sizes_leave_no_shift_and_no_phase_ramp(shape):
    image, mask = head(shape), rf.design_mask(shape, 2)
    assert error(run(image, mask).image, image) < 0.08


@OPEN_CENTRE
@given(st.integers(1, 24), st.integers(1, 24), st.floats(0, 1), st.sampled_from([1, 3]))
def test_any_small_mask_gives_a_finite_image(ny, nx, share, n_coils):
    mask = np.random.default_rng(ny * nx).random((ny, nx)) < share
    mask[ny // 3, nx // 2] = True
    result = run(noise((n_coils, ny, nx)), mask)
    assert result.image.shape == (ny, nx)
    assert np.isfinite(result.image).all()
    assert (result.estimated_error is None) == (result.estimate_note is not None)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0, 3 - 1j])
def test_empty_and_constant_slices(method, level):
    result = run(np.full(SHAPE, level), GRADED, method)
    np.testing.assert_allclose(result.image, level, atol=1e-12)
    assert not result.estimated_error


@pytest.mark.parametrize("method", METHODS)
def test_a_full_mask_returns_the_image_in_double_precision(method):
    image = head()
    result = run(image, FULL, method)
    assert error(result.image, image) < 1e-14
    assert result.estimated_error == 0


@pytest.mark.parametrize("shift_image", [True, False], ids=["ifftshift", "bare fft2"])
def test_dc_in_the_corner_is_moved_with_a_note(shift_image):
    image = head()
    kspace = np.fft.fft2(np.fft.ifftshift(image) if shift_image else image, norm="ortho")
    result = rf.reconstruct(kspace, np.fft.ifftshift(GRADED.array))
    assert "corner" in result.notes[0]
    assert error(result.image, image) < 1.05 * error(run(image, GRADED).image, image)


def test_an_echo_slightly_off_centre_costs_little_and_gets_no_note():
    image = head()
    tilted = rf.to_image(np.roll(rf.to_kspace(image), (2, -3), (0, 1)))
    result = run(tilted, GRADED)
    assert not any("off centre" in note for note in result.notes)
    assert error(result.image, tilted) < 1.05 * error(run(image, GRADED).image, image)


PADDED, ROUND = (abs(KY) < 40) & (abs(KX) < 32), np.hypot(KY, KX) < 64


@pytest.mark.parametrize(
    ("acquired", "mask"),
    [(PADDED, GRADED), (PADDED, GRADED.array & PADDED), (ROUND, GRADED)],
    ids=["padded", "not sampled", "corners filtered out"],
)
def test_nothing_is_invented_beyond_the_acquired_resolution(acquired, mask):
    kspace = rf.to_kspace(head()) * acquired
    assert abs(rf.to_kspace(rf.reconstruct(kspace, mask).image)[~acquired]).max() < 1e-12


@LARGE_ERROR
def test_corners_are_filled_in_only_if_the_rim_is_predicted():
    clean, noisy = (rf.to_kspace(head(sigma=sigma)) for sigma in (0, 0.1))
    mask, corners = rf.design_mask(SHAPE, 2, elliptical=True), np.hypot(KY, KX) > 68
    assert error(rf.to_kspace(rf.reconstruct(clean, mask).image)[corners], clean[corners]) < 1
    assert abs(rf.to_kspace(rf.reconstruct(noisy, mask).image)[corners]).max() < 1e-12


@pytest.mark.parametrize(
    ("mask", "reason"),
    [
        (CENTRE, "within the acquired resolution"),
        (GRADED.array & ((KY != 0) | (KX != 1)) & ((KY != 1) | (KX != 0)), "centre"),
        (((KY % 2 == 0) & (KX % 2 == 0)) | CENTRE, "folds"),
        (FULL & (KY != 30), "too few"),
    ],
)
@FOLDED
@OPEN_CENTRE
def test_an_error_that_cannot_be_known_is_none_with_the_reason(mask, reason):
    result = run(head(), mask)
    assert result.estimated_error is None
    assert reason in result.estimate_note


@pytest.mark.slow
@pytest.mark.parametrize("period", [2, 3])
def test_regular_lines_on_a_real_image_are_hedged_and_warned_of(period):
    image, mask = abs(head()), FULL & ((KY % period == 0) | (abs(KY) < 12))
    with pytest.warns(rf.RffastWarning, match="folds the image"):
        result = run(image, mask)
    assert result.estimated_error is None
    assert error(result.image, image) < error(run(image, mask, "zero-filled").image, image)


@OPEN_CENTRE
def test_gaps_near_the_centre_are_filled_and_warned_of():
    image = head()
    mask = (np.random.default_rng(0).random(SHAPE) < 0.5) | (np.hypot(KY, KX) < 2)
    with pytest.warns(rf.RffastWarning, match="centre of k-space has gaps"):
        result = run(image, mask)
    assert error(result.image, image) < 0.2 * error(run(image, mask, "zero-filled").image, image)


def test_a_large_error_is_warned_of():
    with pytest.warns(rf.RffastWarning, match="predicted error is large"):
        assert run(head(sigma=0.2), GRADED).warnings
    assert not run(head(), GRADED).warnings


def test_peel_says_when_a_mask_has_no_stages():
    image, mask = head(), MASKS["random"][0]
    with pytest.warns(rf.RffastWarning, match="no stages"):
        result = run(image, mask, "peel")
    assert np.array_equal(result.image, run(image, mask, "zero-filled").image)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"kspace": np.ones((128, 127))}, "does not fit"),
        ({"kspace": np.ones((128, 128, 4))}, "coil axis first"),
        ({"kspace": np.ones((2, 2, *SHAPE))}, "does not fit"),
        ({"kspace": np.ones((0, *SHAPE))}, "does not fit"),
        ({"kspace": np.full(SHAPE, np.nan)}, "NaN"),
        ({"kspace": np.ma.array(np.ones(SHAPE), mask=CENTRE)}, "NaN"),
        ({"kspace": "scan.nii"}, "array of numbers"),
        ({"kspace": [[1, 2], [3]]}, "rows of one length"),
        ({"mask": ~FULL}, "empty"),
        ({"mask": FULL * 0.5}, "0 and 1"),
        ({"mask": None}, "shape"),
        ({"method": "best"}, "unknown method"),
        ({"seed": -1}, "seed"),
        ({"workers": 0}, "workers"),
        ({"maps": np.ones((2, *SHAPE))}, "maps"),
        ({"maps": np.zeros(SHAPE)}, "all zero"),
        ({"noise": np.ones((2, 9))}, "noise"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause):
    with pytest.raises(rf.RffastError, match=cause) as caught:
        rf.reconstruct(**{"kspace": np.ones(SHAPE), "mask": GRADED, **arguments})
    assert "\n" not in str(caught.value)
