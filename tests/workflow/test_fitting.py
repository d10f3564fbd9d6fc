from pathlib import Path

import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.workflow.simulation import smooth_phase

HEAD = rf.head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))
PHASE = smooth_phase(HEAD.shape, 0)


def blurred(image, seed):
    """k-space whose signal ends early, in noise: it asks for a steeper density."""
    ky, kx = np.ogrid[-32:32, -32:32]
    noise = np.random.default_rng(seed).normal(size=(64, 64, 2)) @ [1, 1j]
    kspace = rf.to_kspace(image * PHASE / image.max()) * np.exp(-(ky**2 + kx**2) / 12**2)
    return (kspace + 1e-4 * noise).astype(np.complex64)


def psnr(kspace, mask):
    return rf.score(rf.reconstruct(kspace, mask).image, rf.to_image(kspace)).psnr


@pytest.mark.slow
@pytest.mark.parametrize(("acceleration", "lines"), [(3, True), (2.5, False)])
def test_a_fitted_mask_wins_on_another_scan_and_stays_one_of_ours(tmp_path, acceleration, lines):
    steps = []
    mask = rf.fit_mask(blurred(HEAD, 0), acceleration, lines, progress=lambda *a: steps.append(a))
    default, other = rf.design_mask((64, 64), acceleration, lines), blurred(HEAD.T, 1)
    assert psnr(other, mask) > psnr(other, default) + 1
    assert (mask.n_samples, len(mask.stages)) == (default.n_samples, len(default.stages))
    assert steps == sorted(steps)
    assert steps[-1][0] == steps[-1][1]
    mask.save(tmp_path / "mask.csv")
    assert rf.load_mask(tmp_path / "mask.csv") == mask


@pytest.mark.slow
def test_a_tie_gives_the_default(caplog):
    phantom = rf.shepp_logan((64, 64))
    assert rf.fit_mask(rf.to_kspace(phantom), 1.5) == rf.design_mask((64, 64), 1.5)
    assert "magnitude image" in caplog.text


def test_the_full_grid_needs_no_simulation(caplog):
    assert rf.fit_mask(blurred(HEAD, 0), 1).array.all()
    assert not caplog.text


def test_a_complex_image_is_warned_of():
    with pytest.warns(rf.RffastWarning, match="looks like an image"):
        rf.fit_mask(HEAD * PHASE, 1)


@pytest.mark.parametrize(
    ("pilot", "options", "cause"),
    [
        (blurred(HEAD, 0) * rf.design_mask((64, 64)).array, {}, "fully sampled.*holds 25.0%"),
        (np.fft.fftshift(blurred(HEAD, 0)), {}, "centre it"),
        (np.zeros((8, 8), complex), {}, "every value is zero"),
        (np.full((64, 64), np.nan + 0j), {}, "NaN"),
        (np.ones((2, 2, 8, 8), complex), {}, "a pilot is a Scan"),
        (Path("pilot.npy"), {}, "a pilot is a Scan"),
        (blurred(HEAD, 0), {"acceleration": 0}, "1 or more"),
        (blurred(HEAD, 0), {"acceleration": None}, "1 or more"),
        (blurred(HEAD, 0), {"centre": 60}, "largest possible acceleration"),
    ],
)
def test_a_bad_pilot_is_refused(pilot, options, cause):
    with pytest.raises(rf.RffastError, match=cause):
        rf.fit_mask(pilot, **options)


@pytest.mark.slow
def test_a_mask_fitted_to_one_brain_gains_on_another(scans):
    pilot, other = (rf.read_scan(scans / f"raw/brain_t2_siat0{n}_compleximage.mat") for n in (1, 2))
    kspace = rf.to_kspace(other.data[0]).astype(np.complex64)
    default = rf.design_mask((256, 256), 5, lines=True)
    assert psnr(kspace, rf.fit_mask(pilot, 5, lines=True)) > psnr(kspace, default) + 0.6
