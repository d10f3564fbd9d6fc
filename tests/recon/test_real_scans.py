"""Measured scans. The comparison with BART at its best is scripts/benchmark_quality.py."""

import numpy as np
import pytest

import mri_rffast as rf
from tests.recon.images import combined, error, run

ONE_COIL = [
    "brain_t1_sag_1ch_kspace.mat",
    "knee_sag_1ch_kspace.mat",
    "brain_t2_1ch_kspace.mat",
    "brain_t2_siat01_compleximage.mat",
    "siemens_pulseq_gre_a/01_GRE.dat",
]
COILS = [
    "brain_mprage_4ch_kspace.mat",
    "brain_t1_8ch_coilimages.mat",
    "phantom_8ch_coilimages_v73.mat",
    "siemens_gre_2ch.dat",
]


def load(path):
    scan = rf.read_scan(path)
    return (rf.to_image(scan.data) if scan.domain == "kspace" else scan.data).squeeze()


@pytest.mark.parametrize(("acceleration", "lines"), [(2.5, False), (4, False), (3, True)])
@pytest.mark.parametrize("name", ONE_COIL)
def test_one_coil_beats_zero_filling_and_knows_its_error(scans, name, acceleration, lines):
    image = load(scans / "raw" / name)
    mask = rf.design_mask(image.shape, acceleration, lines)
    result, plain = run(image, mask), run(image, mask, "zero-filled")
    assert not result.exact
    assert rf.score(result.image, image).psnr > rf.score(plain.image, image).psnr + 0.1
    true = error(result.image, image)
    assert result.estimated_error == pytest.approx(true, rel=0.3 if lines else 0.15)


@pytest.mark.parametrize("name", ONE_COIL)
def test_partial_fourier_is_filled_in(scans, name):
    image = load(scans / "raw" / name)
    mask = np.ones(image.shape, bool)
    mask[: len(mask) * 3 // 8] = False
    result = run(image, mask)
    assert error(result.image, image) < error(run(image, mask, "zero-filled").image, image)
    assert result.estimated_error == pytest.approx(error(result.image, image), rel=0.15)


@pytest.mark.parametrize("acceleration", [4, 8])
@pytest.mark.parametrize("name", COILS)
def test_coils_beat_zero_filling_and_know_their_error(scans, name, acceleration):
    images = load(scans / "raw" / name)
    mask, truth = rf.design_mask(images.shape[1:], acceleration), combined(images)
    result, plain = run(images, mask), run(images, mask, "zero-filled")
    true = error(abs(result.image), truth)
    assert true < 0.8 * error(abs(plain.image), truth)
    assert result.estimated_error == pytest.approx(true, rel=0.15)


def test_the_papers_brain(scans):
    brain = load(scans / "images/rffast_brain7t_522.mat")[9:513, 9:513]
    mask = rf.paper_mask(brain.shape)
    plain, peeled, refined = (
        rf.score(run(brain, mask, method).image, brain).psnr
        for method in ("zero-filled", "peel", "auto")
    )
    assert plain == pytest.approx(30, abs=1)
    assert peeled > 40
    assert refined > 55


def test_someone_elses_poisson_disc_loses_its_aliasing(scans):
    kspace = np.load(scans / "raw/sigpy_brain_8ch_poisson.npy")
    refined, plain = (rf.reconstruct(kspace, kspace[0] != 0, m) for m in ("auto", "zero-filled"))
    corner = np.s_[:25, :20]
    assert abs(refined.image[corner]).mean() < 0.5 * abs(plain.image[corner]).mean()
    assert refined.estimated_error < 0.5 * plain.estimated_error
