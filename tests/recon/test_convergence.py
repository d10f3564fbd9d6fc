"""Refinement ends at a fixed point, and spends steps only where they pay."""

import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.fourier import centred
from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.recon.solvers import thresholding
from tests.recon.images import coil_images, coil_maps, combined, error, head, load, noise, run


def regular(shape, step, centre):
    mask = np.zeros(shape, bool)
    mask[::step] = mask[centred(shape[0], centre)] = True
    return mask


def decibels(images, mask, **options):
    return -20 * np.log10(error(abs(run(images, mask, **options).image), combined(images)))


@pytest.mark.slow
def test_many_more_steps_cost_nothing_with_coils(scans, monkeypatch):
    images = load(scans / "raw/brain_t1_8ch_coilimages.mat")
    images = rf.to_image(rf.to_kspace(images)[:, centred(256, 128), centred(256, 128)])
    mask = regular((128, 128), 5, 10)
    stopped = decibels(images, mask)
    monkeypatch.setattr(thresholding, "FULL", thresholding.Effort(rounds=(250,)))
    assert decibels(images, mask) > stopped - 0.2


@pytest.mark.slow
def test_tissue_at_the_edge_of_the_readout_is_unfolded(scans):
    images = load(scans / "raw/brain_t1_8ch_coilimages.mat")[:, 48:208, 64:192]
    mask = regular((160, 128), 4, 24)
    assert decibels(images, mask) > decibels(images, mask, method="zero-filled") + 6


def test_only_a_wide_gap_takes_many_steps(monkeypatch):
    converge, shrink, steps = thresholding._converge, BlockPrior.shrink, [0]

    def counted(*given):
        steps[-1] += 1
        return shrink(*given)

    monkeypatch.setattr(BlockPrior, "shrink", counted)
    monkeypatch.setattr(
        thresholding, "_converge", lambda *given: steps.append(0) or converge(*given)
    )
    image = head((96, 96))
    mask = rf.design_mask(image.shape, 2, lines=True).array.copy()
    run(image, mask)
    assert steps[-1] <= 8
    mask[38:45] = mask[52:59] = False
    run(image, mask)
    assert steps[-1] > 8


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0, 20])
def test_clean_samples_with_true_maps_come_out_exact(centre):
    images, maps = coil_images(8, sigma=0), coil_maps(8, (96, 96))
    result = run(images, regular((96, 96), 4, centre), maps=maps)
    assert error(result.image, head((96, 96), 0)) < 1e-4


@pytest.mark.parametrize("n_coils", [2, 8])
def test_noisy_samples_are_not_left_to_least_squares(n_coils):
    maps, mask = coil_maps(n_coils, (48, 48)), regular((48, 48), 4, 8)
    images = maps * head((48, 48), 0) + 0.01 * noise(maps.shape)
    result = run(images, mask, maps=maps)
    assert not any("explain every sample" in note for note in result.notes)
    assert decibels(images, mask, maps=maps) > decibels(images, mask, method="zero-filled")
