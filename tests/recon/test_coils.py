import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.fourier import centred
from mri_rffast.recon.prepare.coils import calibrate, orthonormal, virtual_coils
from mri_rffast.recon.prepare.espirit import espirit, leading_pair
from mri_rffast.threads import Threads
from tests.recon.images import coil_images, coil_maps, combined, error, head, noise, run

SHAPE = (96, 96)
MASK = rf.design_mask(SHAPE, 4)


def error_of(images, mask=MASK, method="auto", **options):
    return error(abs(run(images, mask, method, **options).image), combined(images))


@pytest.mark.slow
def test_coils_together_beat_coils_alone_and_know_their_error():
    images = coil_images(8)
    alone = error(combined([run(image, MASK).image for image in images]), combined(images))
    assert error_of(images) < 0.75 * alone
    assert run(images, MASK).estimated_error == pytest.approx(error_of(images), rel=0.3)


def test_the_magnitude_is_the_root_sum_of_squares():
    images = coil_images(3)
    assert error_of(images, np.ones(SHAPE, bool)) < 1e-14


def test_coils_unfold_regular_lines():
    mask = np.zeros(SHAPE, bool)
    mask[::3] = mask[centred(96, 20)] = True
    images = coil_images(8)
    assert error_of(images, mask) < 0.25 * error_of(images, mask, "zero-filled")


def test_espirit_finds_the_maps():
    maps, image = coil_maps(6, SHAPE), head(SHAPE, 0)
    centre = rf.to_kspace(maps * image)[:, centred(96, 24), centred(96, 24)]
    (found,) = espirit(centre, SHAPE)
    agreement = abs((found.conj() * maps).sum(axis=0))[abs(image) > 0.1]
    assert agreement.min() > 0.99


@pytest.mark.slow
def test_an_object_that_wraps_gets_two_sets():
    images = rf.to_image(rf.to_kspace(coil_images(8, (128, 96)))[:, ::2])
    mask = rf.design_mask(images.shape[1:], 3)
    assert any("two sets" in note for note in run(images, mask).notes)
    assert error_of(images, mask) < 0.5 * error_of(images, mask, "zero-filled")
    assert not any("two sets" in note for note in run(coil_images(8), MASK).notes)


@pytest.mark.slow
def test_the_callers_maps_serve_where_the_centre_is_too_small():
    images, mask = coil_images(8), MASK.array.copy()
    mask[[44, 44, 51, 51, 48, 48], [44, 51, 44, 51, 45, 51]] = False
    assert any("each coil" in note for note in run(images, mask).notes)
    maps = coil_maps(8, SHAPE)
    assert error_of(images, mask, maps=1e6 * maps) < 0.6 * error_of(images, mask)
    assert error(run(images, mask, maps=maps).image, head(SHAPE, 0)) < 0.1


def test_many_coils_are_compressed():
    images = coil_images(40)
    result = run(images, MASK)
    assert any(note.startswith("40 coils were compressed to ") for note in result.notes)
    assert error(abs(result.image), combined(images)) < 0.4 * error_of(images, MASK, "zero-filled")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no noise was removed")
@pytest.mark.parametrize(("sigma", "most"), [(0, 8), (0.01, 5)])
def test_coils_of_noise_are_not_refined_and_that_costs_nothing(sigma, most, monkeypatch):
    images = coil_images(12, sigma=sigma)
    samples = rf.to_kspace(images)[None] * MASK.array
    assert len(calibrate(samples, [MASK], None, None, None).forward) <= most
    compressed = error_of(images), error_of(images, denoise=True)
    monkeypatch.setattr("mri_rffast.recon.prepare.coils._n_useful", lambda *_: 12)
    assert np.less(
        compressed, 1.01 * np.array([error_of(images), error_of(images, denoise=True)])
    ).all()


def test_the_leading_pair_is_that_of_eigh():
    basis = np.linalg.qr(noise((50, 6, 6)))[0]
    matrices = basis * [1, 0.7, 0.4, 0.3, 0.01, 0] @ basis.conj().swapaxes(1, 2)
    values, vectors = leading_pair(matrices.astype(np.complex64))
    np.testing.assert_allclose(values, [[1, 0.7]] * 50, atol=1e-4)
    np.testing.assert_allclose(abs((vectors.conj() * basis[..., :2]).sum(axis=1)), 1, atol=1e-4)


def test_prewhitening_tames_a_noisy_coil():
    sigma = np.array([0.1] + [0.003] * 5)[:, None]
    clean = coil_images(6, sigma=0)
    images = clean + sigma[..., None] * noise(clean.shape)
    plain, white = (
        error(abs(run(images, MASK, noise=known).image), combined(clean))
        for known in (None, sigma * noise((6, 2000), seed=1))
    )
    assert white < 0.95 * plain


def test_virtual_coils_have_white_noise_and_can_be_undone():
    coloured = (noise((4, 4), 1) + 3 * np.eye(4)) @ noise((4, 100_000), 2)
    forward, backward = virtual_coils(*[np.cov(noise((4, 500)))] * 2, coloured)
    covariance = np.cov(forward @ coloured)
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(4), atol=0.02)
    np.testing.assert_allclose(backward @ forward, np.eye(4), atol=1e-12)


def test_sets_of_maps_become_orthonormal():
    maps = orthonormal(noise((2, 4, 3, 3)))
    gram = np.einsum("scyx,tcyx->yxst", maps.conj(), maps)
    np.testing.assert_allclose(gram, np.broadcast_to(np.eye(2), gram.shape), atol=1e-12)


def test_dead_and_equal_coils_do_no_harm():
    image = head(SHAPE)
    images = np.stack([image, 0 * image, image])
    assert error_of(images) < 1.1 * error(abs(run(image, MASK).image), abs(image))


@pytest.mark.slow
@pytest.mark.parametrize("n_coils", [1, 4])
def test_the_number_of_workers_changes_nothing(n_coils, monkeypatch):
    counts, share = set(), Threads.map
    monkeypatch.setattr(Threads, "map", lambda own, *job: counts.add(own.count) or share(own, *job))
    images, mask = coil_images(n_coils, (192, 192)), rf.design_mask((192, 192), 4)
    assert np.array_equal(run(images, mask, workers=1).image, run(images, mask, workers=2).image)
    assert counts == {1, 2}


def test_maps_are_calibrated_on_an_echo_that_is_off_centre():
    images, mask = coil_images(8), rf.design_mask(SHAPE, 3, lines=True)
    tilted = rf.to_image(np.roll(rf.to_kspace(images), -16, axis=-1))
    assert error_of(tilted, mask) < 1.02 * error_of(images, mask)
    assert not run(tilted, mask).warnings


@pytest.mark.parametrize("turn", [np.asarray, np.matrix_transpose])
def test_the_result_has_its_coil_images_and_their_maps(turn):
    images = 1e3 * turn(coil_images(12, (96, 80), 0.001))
    result = run(images, turn(rf.design_mask((96, 80), 3, lines=True).array))
    np.testing.assert_allclose(combined(result.coil_images), abs(result.image), rtol=1e-6)
    assert error(result.coil_images, images) < 0.05
    agreement = abs((result.maps[0].conj() * images).sum(axis=0)) / combined(images)
    assert agreement[combined(images) > 100].mean() > 0.99
    assert run(images[0], np.ones(images.shape[1:], bool)).maps is None
