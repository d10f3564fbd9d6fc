"""The noise level, peeling in noise, the edge prior, and denoising."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import mri_rffast as rf
from mri_rffast.recon import method
from mri_rffast.recon.priors.edges import edge_prior
from mri_rffast.recon.rffast.peeling_2d import difference, peel_in_noise
from mri_rffast.workflow.summary import describe_method
from tests.recon.images import (
    LARGE_ERROR,
    coil_images,
    combined,
    discs,
    error,
    head,
    load,
    noise,
    run,
)

PHANTOM = rf.shepp_logan()
GRADED = rf.design_mask(PHANTOM.shape, 4)
SMALL = (128, 128)


def noisy(image, sigma, mask, *arguments, **options):
    return run(image + sigma * rf.to_image(noise(image.shape)), mask, *arguments, **options)


def psnr(result, image):
    return rf.score(result.image, image).psnr


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("sigma", [1e-4, 1e-3])
def test_the_peeling_loop_finds_every_edge_in_noise(sigma, known):
    samples = (rf.to_kspace(PHANTOM) + sigma * noise(PHANTOM.shape))[None] * GRADED.array
    found = peel_in_noise(difference(samples), GRADED, sigma if known else None).pixels[0]
    assert np.array_equal(abs(found) > 0.05, abs(rf.vertical_difference(PHANTOM)) > 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "least"), [(1e-4, 80), (1e-3, 60), (1e-2, 38)])
@pytest.mark.parametrize(
    ("image", "mask"),
    [
        (PHANTOM, GRADED),
        (PHANTOM, rf.paper_mask(PHANTOM.shape)),
        (discs((120, 192)), rf.design_mask((120, 192), 4)),
        (discs(SMALL), rf.design_mask(SMALL, 3, lines=True)),
    ],
    ids=["graded", "paper", "complex", "lines"],
)
def test_peeling_falls_off_with_the_noise_and_knows_it(image, mask, sigma, least):
    result = noisy(image, sigma, mask, "peel")
    assert psnr(result, image) > least
    assert not result.exact
    assert result.noise_level == pytest.approx(sigma, rel=0.15)
    full = image + sigma * rf.to_image(noise(image.shape))
    assert result.estimated_error == pytest.approx(error(result.image, full), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [3e-2, 1e-1])
@LARGE_ERROR
def test_peeling_in_much_noise_is_no_worse_than_zero_filling(sigma):
    peeled, plain = (noisy(PHANTOM, sigma, GRADED, name) for name in ("peel", "zero-filled"))
    assert psnr(peeled, PHANTOM) > psnr(plain, PHANTOM) - 0.05


def test_peel_does_not_refine(monkeypatch):
    monkeypatch.delattr(method, "refine")
    assert noisy(head(), 0, rf.design_mask(SMALL, 3), "peel").estimated_error > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("acceleration", "sigma", "least"), [(4, 1e-3, 85), (4, 1e-2, 61), (4, 3e-2, 47), (8, 1e-2, 53)]
)
def test_denoising_a_phantom(acceleration, sigma, least):
    result = noisy(PHANTOM, sigma, rf.design_mask(PHANTOM.shape, acceleration), denoise=True)
    assert psnr(result, PHANTOM) > least
    assert result.noise_level == pytest.approx(sigma, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.01, 0.06])
def test_anatomy_does_not_pay_for_the_edge_prior(sigma, monkeypatch):
    monkeypatch.delattr(method, "edge_prior")
    for lines in (False, True):
        assert not run(head((256, 256), sigma), rf.design_mask((256, 256), 3, lines)).exact


def test_the_edge_prior_keeps_a_step_and_smooths_noise():
    step = np.complex64(np.arange(32) > 15) * np.ones((1, 1, 32, 1), np.float32)
    smoothed = edge_prior(np.complex64(step + 0.01 * noise(step.shape)), 0.01)
    assert np.std(smoothed - step) < 0.004


@pytest.mark.parametrize(
    ("name", "sigma", "lines", "bart", "lead"),
    [
        ("brain_t2_1ch_kspace.mat", 0.03, False, 35.12, 1.4),
        ("brain_t2_1ch_kspace.mat", 0.06, True, 32.84, 1.7),
        ("brain_t2_siat01_compleximage.mat", 0.03, False, 31.26, 1.1),
        ("brain_t2_siat01_compleximage.mat", 0.06, True, 30.26, 0.8),
    ],
)
def test_denoising_measured_brains(scans, name, sigma, lines, bart, lead):
    image = load(scans / "raw" / name)
    image = image / abs(image).max()
    mask = rf.design_mask(image.shape, 2.5 if lines else 4, lines)
    result = noisy(image, sigma, mask, denoise=True)
    assert psnr(result, image) > bart + lead
    assert result.noise_level == pytest.approx(sigma, rel=0.12)
    assert result.estimated_error == pytest.approx(error(result.image, image), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("acceleration", "lines"), [(1, False), (3, False), (2.5, True)])
def test_denoising_coils(acceleration, lines):
    clean, mask = coil_images(6, SMALL, 0), rf.design_mask(SMALL, acceleration, lines)
    plain, denoised = (noisy(clean, 0.04, mask, denoise=choice) for choice in (False, True))
    truth = combined(clean)
    assert error(abs(denoised.image), truth) < 0.65 * error(abs(plain.image), truth)
    assert denoised.noise_level == pytest.approx(0.04, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("acceleration", [1, 3])
@pytest.mark.parametrize("background", [PHANTOM, head((256, 256), 0)], ids=["phantom", "head"])
def test_a_small_spot_survives_denoising(background, acceleration):
    sigma, spot = 0.03, np.zeros(background.shape, bool)
    spot[150:153, 140:143] = True
    marked = background + 5 * sigma * spot * np.exp(1j * np.angle(background))
    mask = rf.design_mask(spot.shape, acceleration)
    with_spot, without = (noisy(i, sigma, mask, denoise=True).image for i in (marked, background))
    assert (abs(with_spot) - abs(without))[spot].mean() > 2.5 * sigma


@pytest.mark.parametrize("acceleration", [1, 4])
@LARGE_ERROR
def test_pure_noise_gains_no_structure(acceleration):
    mask = rf.design_mask(SMALL, acceleration)
    plain = noisy(np.zeros(SMALL), 1, mask, "zero-filled").image
    denoised = noisy(np.zeros(SMALL), 1, mask, denoise=True).image
    assert np.linalg.norm(denoised) < 0.3 * np.linalg.norm(plain)
    assert abs(denoised).max() < 0.5 * abs(plain).max()


def test_noise_scans_give_the_level():
    levels = np.array([[0.01], [0.03]])
    result = run(coil_images(2), rf.design_mask((96, 96), 3), noise=levels * noise((2, 5000)))
    assert result.noise_level == pytest.approx(np.sqrt(np.mean(levels**2)), rel=0.02)


def test_a_level_that_cannot_be_known_is_none_with_the_reason():
    image, mask = head(SMALL, 0), rf.design_mask(SMALL, 3)
    with pytest.warns(rf.RffastWarning, match="no noise was removed"):
        result = rf.reconstruct(rf.to_kspace(image), mask, denoise=True)
    assert result.noise_level is None
    assert any("no noise was removed" in line for line in result.warnings)
    assert np.array_equal(result.image, rf.reconstruct(rf.to_kspace(image), mask).image)


def test_only_a_noisy_scan_is_told_to_denoise():
    mask = rf.design_mask(SMALL, 3)
    for sigma, denoise, is_told in (
        (0.05, False, True),
        (0.05, True, False),
        (0.003, False, False),
    ):
        notes = run(head(SMALL, sigma), mask, denoise=denoise).notes
        assert any("--denoise" in note for note in notes) == is_told


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(-20, 20))
def test_denoising_scales_with_the_input(exponent):
    image, mask, factor = head((64, 64), 0.08), rf.design_mask((64, 64), 2), 10.0**exponent
    plain, scaled = (run(image * by, mask, denoise=True) for by in (1, factor))
    assert error(scaled.image / factor, plain.image) < 1e-3
    assert scaled.noise_level / factor == pytest.approx(plain.noise_level, rel=1e-3)


def test_a_simulation_with_added_noise_is_scored_against_the_clean_source():
    scan = rf.head_scan()
    run = rf.reconstruct_scan(scan, acceleration=3, add_noise=0.05, denoise=True)
    assert run.summary.scores.psnr == pytest.approx(rf.score(run.scan.data, scan.data).psnr)
    plain = rf.reconstruct_scan(scan, acceleration=3, add_noise=0.05)
    assert run.summary.scores.psnr > rf.score(plain.scan.data, scan.data).psnr + 2
    assert run.summary.noise_level == pytest.approx(0.05 * scan.data.max(), rel=0.1)
    assert run.scan.settings["denoise"]


def test_a_fully_sampled_magnitude_image_is_denoised_with_a_word_on_its_bias():
    clean = abs(head((256, 256), 0))
    magnitude = abs(clean + 0.05 * noise(clean.shape))
    run = rf.reconstruct_scan(
        rf.Scan(magnitude[None], ("slice", "y", "x")), acceleration=1, denoise=True
    )
    inside = clean > 0.2
    assert error(run.scan.data[0][inside], clean[inside]) < 0.7 * error(
        magnitude[inside], clean[inside]
    )
    # A magnitude keeps the half of the noise's power that is in phase with the object.
    assert run.summary.noise_level == pytest.approx(0.05 / np.sqrt(2), rel=0.1)
    assert any("Rician" in note for note in run.summary.notes)


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


K = np.linspace(-1, 1, SMALL[0], endpoint=False)
COLOURS = {
    "hamming": np.outer(np.hamming(len(K)), np.hamming(len(K))),
    "echo train": np.exp(-K)[:, None] * np.ones(len(K)),
    "averaged centre": np.where(abs(K) < 0.5, 0.4, 1)[:, None] * np.ones(len(K)),
    "readout filter": np.ones(len(K))[:, None] / (1 + (K / 0.6) ** 8),
}


@pytest.mark.parametrize(("acceleration", "n_coils"), [(1, 1), (2, 1), (1, 4)])
@pytest.mark.parametrize("name", COLOURS)
@pytest.mark.slow
def test_coloured_noise_is_found_and_removed(name, acceleration, n_coils):
    clean = coil_images(n_coils, SMALL, 0) if n_coils > 1 else head(SMALL, 0)[None]
    added = 0.06 * rf.to_image(COLOURS[name] / rms(COLOURS[name]) * noise(clean.shape))
    mask = rf.design_mask(SMALL, acceleration, lines=True)
    plain, denoised = (run(clean + added, mask, denoise=choice) for choice in (False, True))
    assert plain.noise_level == denoised.noise_level == pytest.approx(0.06, rel=0.2)
    truth = combined(clean)
    assert error(abs(denoised.image), truth) < 0.75 * error(abs(plain.image), truth)


@pytest.mark.parametrize("acceleration", [1, 2])
@pytest.mark.parametrize("name", ["1_flair", "1_fse", "2_fse", "2_gre"])
@pytest.mark.slow
def test_denoising_low_field_patients(scans, name, acceleration):
    kspace = loadmat(scans / "low_field" / f"patient{name}.mat")["kspace"][..., 2]
    full, mask = rf.to_image(kspace), rf.design_mask(kspace.shape, acceleration, lines=True)
    plain, denoised = (run(full, mask, denoise=choice) for choice in (False, True))
    air, tissue = np.s_[:, :16], np.s_[45:85, 45:85]
    assert denoised.noise_level == pytest.approx(rms(full[air]), rel=0.2)
    assert rms(denoised.image[air]) < 0.4 * rms(plain.image[air])
    assert abs(denoised.image[tissue]).mean() == pytest.approx(
        abs(plain.image[tissue]).mean(), 0.02
    )


@pytest.mark.parametrize(
    ("name", "plane", "lesion", "beside"),
    [
        ("1_flair", 2, np.s_[37:45, 72:82], np.s_[49:57, 76:84]),
        ("1_fse", 2, np.s_[36:50, 73:84], np.s_[55:63, 76:84]),
        ("2_fse", 0, np.s_[41:49, 77:80], np.s_[41:49, 69:74]),
    ],
)
def test_a_lesion_keeps_its_contrast(scans, name, plane, lesion, beside):
    full = rf.to_image(loadmat(scans / "low_field" / f"patient{name}.mat")["kspace"][..., plane])
    denoised = run(full, np.ones(full.shape, bool), denoise=True).image
    before, after = (abs(z[lesion]).mean() - abs(z[beside]).mean() for z in (full, denoised))
    assert after == pytest.approx(before, rel=0.05)


def test_texture_is_not_taken_for_coloured_noise():
    texture = rf.to_image(COLOURS["hamming"] ** 4 * noise(SMALL)).real
    image = (1 + 0.2 * texture) * np.exp(1j * K)
    assert run(image, np.ones(SMALL, bool)).noise_level is None


@pytest.mark.slow
def test_each_frame_has_its_own_level():
    clean, levels = head(SMALL, 0), np.array([0.02, 0.1, 0.1, 0.1])[:, None, None]
    frames = np.stack([clean, clean[::-1], clean.T, clean[:, ::-1]])
    kspace = rf.to_kspace(frames) + levels * noise(frames.shape)
    result = rf.reconstruct_series(kspace, np.ones(SMALL, bool), denoise=True)
    assert result.noise_level == pytest.approx(0.1, rel=0.1)
    for denoised, before, truth in zip(result.image, rf.to_image(kspace), frames, strict=True):
        assert error(denoised, truth) < 0.8 * error(before, truth)


@pytest.mark.filterwarnings("ignore::mri_rffast.RffastWarning")
@pytest.mark.parametrize(
    ("levels", "said"),
    [((0, 0), "auto"), ((0, 0.05), "auto, denoised in 1 of 2 planes"), ((0.05,), "auto, denoised")],
)
def test_a_summary_says_denoised_only_where_it_is(levels, said):
    scan = rf.Scan(np.stack([head(SMALL, level) for level in levels]), ("slice", "y", "x"))
    summary = rf.reconstruct_scan(scan, acceleration=1, denoise=True).summary
    assert describe_method(summary) == said
    assert any("no noise was removed" in line for line in summary.warnings) == (0 in levels)
