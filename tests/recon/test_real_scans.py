"""Measured scans. Their PSNR under the usual masks is in test_pinned_quality.py."""

import numpy as np
import pytest

import mri_rffast as rf
from tests.recon.images import LARGE_ERROR, error, load, run

ONE_COIL = [
    "brain_t1_sag_1ch_kspace.mat",
    "knee_sag_1ch_kspace.mat",
    "brain_t2_1ch_kspace.mat",
    "brain_t2_siat01_compleximage.mat",
    "siemens_pulseq_gre_a/01_GRE.dat",
]


@pytest.mark.filterwarnings("ignore:partial Fourier needs")
@pytest.mark.parametrize("name", ONE_COIL)
@LARGE_ERROR
def test_partial_fourier_is_filled_in(scans, name):
    image = load(scans / "raw" / name)
    mask = np.ones(image.shape, bool)
    mask[: len(mask) * 3 // 8] = False
    result = run(image, mask)
    assert error(result.image, image) < error(run(image, mask, "zero-filled").image, image)
    assert result.estimated_error == pytest.approx(error(result.image, image), rel=0.2)


def test_the_papers_brain(scans):
    brain = load(scans / "images/rffast_brain7t_522.mat")[9:513, 9:513]
    mask = rf.paper_mask(brain.shape)
    plain, peeled, refined = (
        rf.score(run(brain, mask, method).image, brain).psnr
        for method in ("zero-filled", "peel", "auto")
    )
    assert plain == pytest.approx(30, abs=1)
    assert peeled > 43
    assert refined > 56.5


def test_someone_elses_poisson_disc_loses_its_aliasing(scans):
    kspace = np.load(scans / "raw/sigpy_brain_8ch_poisson.npy")
    refined, plain = (rf.reconstruct(kspace, kspace[0] != 0, m) for m in ("auto", "zero-filled"))
    corner = np.s_[:25, :20]
    assert abs(refined.image[corner]).mean() < 0.5 * abs(plain.image[corner]).mean()
    assert refined.estimated_error < 0.5 * plain.estimated_error
