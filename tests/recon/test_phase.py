import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.recon.phase import find_reference, phase_under
from tests.coil_arrays import body, degrees, loops, n_vortices

SHAPE = (48, 56)
MAPS, BODY = loops(8, 1, SHAPE)[0], body(1, SHAPE)[0]
Y, X = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
PHASE = np.exp(1j * (9 * X + 5 * Y * Y))


def phase_of(images):
    return phase_under(find_reference([images]).at(images.shape), images)


def test_the_objects_own_phase_is_kept_whole():
    plain, turned = phase_of(MAPS * BODY), phase_of(MAPS * BODY * PHASE)
    assert degrees(turned, plain * PHASE)[BODY > 0].max() < 0.01


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_neither_contrast_nor_scale_moves_the_reference(scale):
    decayed = (scale * MAPS * BODY**1.5 * np.exp(X / 3)).astype(np.complex64)
    assert degrees(phase_of(decayed), phase_of(MAPS * BODY))[BODY > 0].max() < 2


def test_there_is_no_singularity_where_the_sum_of_the_coils_has_one():
    images, inside = MAPS * BODY, BODY > 0
    centre = MAPS[:, 24, 20] + MAPS[:, 25, 21]
    blind = np.ones(8) - centre * centre.conj().sum() / np.vdot(centre, centre)
    assert n_vortices(np.tensordot(blind.conj(), images, 1), inside)
    assert not n_vortices(phase_of(images), inside)


def test_empty_coil_images_have_a_finite_phase():
    assert (phase_of(np.zeros((3, 5, 7), np.complex64)) == 1).all()


@pytest.mark.slow
def test_the_maps_of_a_result_give_its_phase():
    mask = rf.design_mask(SHAPE, 2, centre=(20, 20))
    result = rf.reconstruct(rf.to_kspace(MAPS * BODY * PHASE), mask)
    combined = (result.maps[0].conj() * result.coil_images).sum(axis=0)
    assert degrees(combined, result.image)[BODY > 0].mean() < 0.5
    assert degrees(result.image, phase_of(MAPS * BODY) * PHASE)[BODY > 0].mean() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["brain_mprage_4ch_kspace", "brain_t1_8ch_coilimages", "brain_16ch_kspace"]
)
def test_measured_brains_have_no_singularity(scans, name):
    scan = rf.read_scan(scans / f"raw/{name}.mat")
    (image,) = rf.reconstruct_scan(scan, acceleration=1, magnitude=False).scan.data
    assert not n_vortices(image, abs(image) > 0.12 * abs(image).max())
