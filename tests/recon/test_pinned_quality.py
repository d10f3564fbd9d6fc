"""`auto` may get better on the measured scans, but not worse, and it stays ahead of BART."""

from functools import cache

import pytest

import mri_rffast as rf
from tests.recon.images import LARGE_ERROR, combined, error, load, run

TOLERANCE = 0.05
MASKS = {"2.5x": (2.5, False), "4x": (4, False), "8x": (8, False), "lines": (3, True)}

# PSNR in dB of `auto`, and of BART at its best, as scripts/benchmark_quality.py finds it.
ONE_COIL = {
    "brain_t1_sag_1ch_kspace.mat": ((33.08, 32.56), (31.36, 30.72), (31.15, 29.87)),
    "knee_sag_1ch_kspace.mat": ((27.06, 26.93), (25.79, 25.66), (26.41, 26.21)),
    "brain_t2_1ch_kspace.mat": ((44.27, 43.08), (41.60, 40.13), (40.08, 37.08)),
    "brain_t2_siat01_compleximage.mat": ((36.72, 35.40), (34.38, 32.80), (33.99, 32.17)),
    "siemens_pulseq_gre_a/01_GRE.dat": ((33.82, 33.40), (32.32, 31.95), (31.64, 29.89)),
}
COILS = {
    "brain_mprage_4ch_kspace.mat": ((41.46, 40.87), (38.90, 38.21), (41.78, 41.08)),
    "brain_t1_8ch_coilimages.mat": ((46.07, 45.33), (43.65, 42.63), (46.83, 46.06)),
    "phantom_8ch_coilimages_v73.mat": ((35.98, 35.42), (34.33, 33.92), (36.98, 36.35)),
    "siemens_gre_2ch.dat": ((26.83, 26.67), (25.32, 25.14), (27.03, 27.01)),
}
PINS = {
    (name, mask): pin
    for table, masks in ((ONE_COIL, ("2.5x", "4x", "lines")), (COILS, ("4x", "8x", "lines")))
    for name, pins in table.items()
    for mask, pin in zip(masks, pins, strict=True)
}


@cache
def measure(folder, name, mask):
    """The PSNR, and the predicted error over the true one."""
    images = load(folder / "raw" / name)
    result = run(images, rf.design_mask(images.shape[-2:], *MASKS[mask]))
    assert not result.exact
    image, truth = (result.image, images)
    if images.ndim == 3:
        image, truth = abs(image), combined(images)
    return rf.score(image, truth).psnr, result.estimated_error / error(image, truth)


@pytest.mark.parametrize(("name", "mask"), PINS)
@LARGE_ERROR
def test_auto_keeps_its_psnr(scans, name, mask):
    assert measure(scans, name, mask)[0] > PINS[name, mask][0] - TOLERANCE


@pytest.mark.parametrize(("name", "mask"), PINS)
@LARGE_ERROR
def test_auto_is_ahead_of_bart_on_every_scan(scans, name, mask):
    assert measure(scans, name, mask)[0] > PINS[name, mask][1]


@pytest.mark.parametrize(("name", "mask"), PINS)
@LARGE_ERROR
def test_auto_knows_its_error(scans, name, mask):
    assert measure(scans, name, mask)[1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "bart"),
    [("brain_mprage_4ch_kspace.mat", 38.95), ("brain_t1_8ch_coilimages.mat", 40.34)],
)
def test_masks_without_corners_are_ahead_of_bart_at_low_resolution(scans, name, bart):
    images = rf.to_image(rf.to_kspace(load(scans / "raw" / name))[:, 80:176, 80:176])
    result = run(images, rf.design_mask((96, 96), 2.5, elliptical=True))
    assert rf.score(abs(result.image), combined(images)).psnr > bart + 0.8


def test_the_lead_holds_against_bart_itself(scans, program, monkeypatch, request):
    program("bart")
    monkeypatch.syspath_prepend(request.config.rootpath / "scripts")
    from comparison.peers import best_of_bart
    from comparison.problem import Problem

    name = "brain_t2_siat01_compleximage.mat"
    image = load(scans / "raw" / name)
    kspace = rf.to_kspace(image / abs(image).max())[None, None]
    psnr = best_of_bart(Problem.of(kspace, [rf.design_mask(image.shape, 4)]), 2).psnr
    assert psnr == pytest.approx(PINS[name, "4x"][1], abs=0.1)
    assert measure(scans, name, "4x")[0] > psnr + 1.5
