import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.fourier import frequencies
from mri_rffast.recon import method
from mri_rffast.recon.prepare.gaps import find_gaps
from mri_rffast.recon.solvers.grappa import blend_with_grappa, grappa
from tests.recon.images import (
    coil_images,
    coil_maps,
    combined,
    error,
    head,
    load,
    noise,
    place,
    run,
)

SHAPE = (64, 64)
KY, KX = frequencies(SHAPE)
CENTRE = abs(KY + 0.5) < 12
LINES = CENTRE | (KY % 2 == 0)
HAMMING = np.outer(np.hamming(64), np.hamming(64))
MASKS = {
    "step 2": LINES,
    "step 3": CENTRE | (KY % 3 == 0),
    "columns": (abs(KX + 0.5) < 12) | (KX % 3 == 0),
    "CAIPIRINHA": CENTRE & (abs(KX + 0.5) < 12) | (KY % 2 == 0) & ((KX + KY // 2) % 2 == 0),
    "partial Fourier": LINES & (KY >= -20),
    "partial echo": LINES & (KX >= -20),
}


def problem(mask, sigma=1e-4, flaw=3):
    """The truth, and the arguments that a model with maps wrong by `flaw` in one spot leaves."""
    mask, (y, x) = np.broadcast_to(mask, SHAPE), place(SHAPE)
    clean = coil_images(8, SHAPE, 0)
    truth = rf.to_kspace(clean + sigma * noise(clean.shape)).astype(np.complex64)
    wrong = 1 + flaw * noise((8, 1, 1), 1) * np.exp(-(x**2 + y**2) / 0.1)
    model, samples = rf.to_kspace(clean * wrong).astype(np.complex64), truth * mask
    gaps = find_gaps(mask, rf.Mask(mask)).among
    kspace = np.where(mask, samples, model)
    return truth, (kspace, samples, (samples - model) * mask, gaps, energy(kspace - truth, gaps))


def energy(kspace, where):
    return float(np.sum(abs(kspace[:, where]) ** 2))


@pytest.mark.parametrize("name", MASKS)
def test_wrong_maps_are_corrected_in_the_gaps_alone(name):
    truth, given = problem(MASKS[name])
    kspace, *_, gaps, before = given
    copies = [np.copy(one) for one in given]
    blended, factor = blend_with_grappa(*given)
    achieved = energy(blended - truth, gaps) / before
    assert achieved < 0.5
    assert factor < 0.5
    assert np.array_equal(blended[:, ~gaps], kspace[:, ~gaps])
    assert all(map(np.array_equal, given, copies))


@pytest.mark.parametrize("scale", [1e-6, 1e4j])
def test_a_reference_scan_calibrates_on_any_scale(scale):
    truth, given = problem(KY % 2 == 0)
    assert blend_with_grappa(*given)[0] is given[0]
    blended, factor = blend_with_grappa(*given, reference=scale * truth * CENTRE)
    assert energy(blended - truth, given[3]) < 0.1 * given[4]
    assert factor == pytest.approx(blend_with_grappa(*given, truth * CENTRE)[1], rel=0.05)


@pytest.mark.parametrize(("name", "taper"), [("step 2", 1), ("step 3", 1), ("step 3", HAMMING)])
def test_no_kernel_is_fitted_if_the_residual_is_noise_even_filtered(name, taper, monkeypatch):
    monkeypatch.delattr("mri_rffast.recon.solvers.grappa.grappa")
    _, (kspace, samples, residual, gaps, before) = problem(MASKS[name], sigma=0.01, flaw=0)
    blended, factor = blend_with_grappa(kspace, samples, residual * taper, gaps, before)
    assert blended is kspace
    assert factor == 1


def test_filtered_noise_that_passes_for_misfit_adds_under_a_tenth_to_a_perfect_models_error():
    truth, (kspace, samples, residual, gaps, before) = problem(LINES, sigma=0.01, flaw=0)
    blended, _ = blend_with_grappa(kspace, samples, residual * HAMMING, gaps, before)
    assert energy(blended - truth, gaps) < 1.1 * before


@pytest.mark.parametrize(
    "mask",
    [
        CENTRE | (np.random.default_rng(0).random(SHAPE) < 0.3),
        (abs(KY) < 6) & (abs(KX) < 6) | (KY % 2 == 0) & (KX % 2 == 0),
    ],
    ids=["random points", "small centre"],
)
def test_a_mask_that_cannot_train_a_kernel_changes_nothing(mask):
    _, given = problem(mask)
    assert blend_with_grappa(*given) == (given[0], 1)


@pytest.mark.parametrize("name", ["step 3", "columns", "CAIPIRINHA"])
def test_a_kernel_worse_than_the_reconstruction_is_left_out(name):
    _, given = problem(MASKS[name], flaw=0.1)
    assert grappa(given[1], given[3], 0)[1].any()
    blended, factor = blend_with_grappa(*given)
    assert np.array_equal(blended, given[0])
    assert factor == 1


@pytest.mark.parametrize("name", ["step 2", "step 3"])
def test_the_kernel_knows_its_own_error(name):
    truth, (_, samples, _, gaps, _) = problem(MASKS[name], sigma=0.003)
    filled, variance, _ = grappa(samples, gaps, 8 * 0.003**2)
    assert variance.sum() == pytest.approx(energy(filled - truth, gaps), rel=0.3)


def test_a_dead_coil_and_zero_padding_are_harmless():
    truth, (kspace, samples, residual, gaps, _) = problem(LINES)
    live = (np.arange(8) > 0)[:, None, None] & (abs(KX) < 28)
    gaps = gaps & live[1]
    before = energy((kspace - truth) * live, gaps)
    blended, _ = blend_with_grappa(kspace * live, samples * live, residual * live, gaps, before)
    assert energy(blended - truth * live, gaps) < 0.5 * before


@pytest.mark.slow
def test_many_quiet_coils_gain_from_the_kernel(monkeypatch):
    images = coil_maps(32, SHAPE) * head(SHAPE, 0) + 1e-4 * noise((32, *SHAPE))
    mask = np.broadcast_to(LINES, SHAPE)
    blended = error(abs(run(images, mask).image), combined(images))
    monkeypatch.setattr(method, "with_grappa", lambda estimate, _: estimate)
    assert blended < 0.7 * error(abs(run(images, mask).image), combined(images))


def under_regular_lines(images, step):
    """The PSNR inside the object, and the predicted error over the true one."""
    ky = frequencies(images.shape[1:])[0]
    result = run(images, np.broadcast_to((ky % step == 0) | (abs(ky + 0.5) < 12), images.shape[1:]))
    truth, image = combined(images), abs(result.image)
    inside = truth > 0.08 * truth.max()
    psnr = 10 * np.log10(truth.max() ** 2 / np.mean((image - truth)[inside] ** 2))
    return psnr, result.estimated_error / error(image, truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "turned", "least"), [(2, 0, 59.3), (3, 0, 50.6), (4, 0, 45.8), (3, 1, 52.2)]
)
def test_a_measured_brain_is_ahead_of_grappa(scans, step, turned, least):
    """With its best weight, plain GRAPPA reaches 58.9, 50.2, 44.5 and 51.8 dB inside the object."""
    import h5py

    with h5py.File(scans / "raw/brain_16ch_kspace.mat") as file:
        parts = file["raw"][()][:, 0]
    images = rf.to_image(parts["real"] + 1j * parts["imag"])
    psnr, ratio = under_regular_lines(images.swapaxes(1, 2) if turned else images, step)
    assert psnr > least
    assert 0.6 < ratio < 1.4


@pytest.mark.slow
def test_a_kernel_that_amplifies_little_needs_little_misfit(scans):
    """Plain GRAPPA, with its best weight, reaches 47.85 dB on this coarse view of eight coils."""
    kspace = rf.to_kspace(load(scans / "raw/brain_t1_8ch_coilimages.mat"))[:, 59:198, 81:176]
    assert under_regular_lines(rf.to_image(kspace).swapaxes(1, 2), 2)[0] > 47.85
