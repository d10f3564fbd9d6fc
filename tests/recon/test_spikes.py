import numpy as np
import pytest

import mri_rffast as rf
from mri_rffast.recon.prepare.spikes import find_spikes
from mri_rffast.recon.reconstruct import reconstruct_frames
from tests.recon.images import coil_images, combined, discs, error, head, load, noise
from tests.recon.test_pinned_quality import COILS, ONE_COIL

SHAPE = (128, 128)
Y, X = np.indices(SHAPE)
LINES, POINTS = rf.design_mask(SHAPE, 2.5, lines=True), rf.design_mask(SHAPE, 3)


def spikes_in(kspace):
    spikes = find_spikes(kspace.reshape(-1, *kspace.shape[-2:]))
    return spikes and spikes.where


def measured_near(mask, dy, dx):
    places = np.argwhere(mask.array)
    return tuple(places[np.hypot(*(places - np.array(mask.shape) // 2 - (dy, dx)).T).argmin()])


def spiked(kspace, place, size, kind="sample"):
    (y, x), n, kspace = place, kspace.shape[-1], kspace.copy()
    line = np.eye(n, dtype=complex)[x]
    if kind == "burst":
        line[x : x + 4] = np.exp(2j * np.arange(4) ** 2)
    if kind == "between samples":
        turns = (x + 0.5 - n // 2) * (np.arange(n) - n // 2) / n
        line = rf.to_kspace(np.exp(2j * np.pi * turns), (-1,)) / np.sqrt(n)
    kspace[..., y, :] += size * abs(kspace).max() * line
    return kspace


def with_warning(kspace, mask, *method):
    with pytest.warns(rf.RffastWarning, match="spike"):
        return rf.reconstruct(kspace, mask, *method)


@pytest.mark.slow
@pytest.mark.parametrize("mask", [LINES, POINTS], ids=["lines", "points"])
@pytest.mark.parametrize(
    ("size", "offset", "kind", "count"),
    [
        (1000, (-40, 30), "sample", 1),
        (0.1, (35, -45), "sample", 1),
        (2, (0, 30), "sample", 1),
        (2, (3, -4), "sample", 1),
        (3, (0, -64), "sample", 1),
        (3, (-1, 63), "sample", 1),
        (300, (-30, 20), "between samples", None),
        (2, (6, 31), "between samples", None),
        (1, (-30, 20), "burst", None),
    ],
)
def test_a_spike_is_named_and_filled_in(mask, size, offset, kind, count):
    image, place = head(), measured_near(mask, *offset)
    clean = rf.reconstruct(rf.to_kspace(image), mask)
    result = with_warning(spiked(rf.to_kspace(image), place, size, kind), mask)
    assert error(result.image, image) < 1.02 * error(clean.image, image)
    assert result.estimated_error == pytest.approx(clean.estimated_error, rel=0.1)
    assert not result.mask.array[place]
    if count:
        assert (
            f"1 spike (arcing or RF interference) at (y, x) = ({place[0]}, {place[1]})"
            in result.warnings[0]
        )
        assert result.mask.n_samples == mask.n_samples - 1


@pytest.mark.slow
def test_a_spike_in_one_coil_of_the_calibration_region():
    images = coil_images(6, SHAPE)
    kspace = rf.to_kspace(images)
    clean = rf.reconstruct(kspace, LINES)
    kspace[2, 60, 69] += abs(kspace).max()
    result = with_warning(kspace, LINES)
    truth = combined(images)
    assert error(abs(result.image), truth) < 1.02 * error(abs(clean.image), truth)


def test_a_spike_beside_the_echo_is_kept_with_a_warning():
    result = with_warning(spiked(rf.to_kspace(head()), (65, 66), 6), LINES, "zero-filled")
    assert result.mask.n_samples == LINES.n_samples


@pytest.mark.parametrize("size", [0.02, 0.2])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_transient_on_every_first_sample_is_left_out(turn, size):
    kspace = rf.to_kspace(head())
    kspace[:, 0] += size * abs(kspace).max()
    assert np.array_equal(spikes_in(turn(kspace * LINES.array)), turn(LINES.array & (X == 0)))


@pytest.mark.slow
def test_a_spike_in_a_reference_scan_does_not_spoil_the_maps():
    images = coil_images(6, SHAPE)
    kspace, mask = rf.to_kspace(images), rf.Mask(Y % 3 == 1)
    reference = kspace * (abs(Y - 64) < 12)
    clean, result = (
        error(
            abs(reconstruct_frames(kspace[None], [mask], reference=one)[0].image), combined(images)
        )
        for one in (reference, spiked(reference, (58, 71), 4))
    )
    assert result < 1.05 * clean


@pytest.mark.slow
def test_many_spikes():
    image, kspace = head(), rf.to_kspace(head())
    places = np.argwhere(POINTS.array & (np.hypot(Y - 64, X - 64) > 25) & (Y < 60))[::41]
    kspace[*places.T] += abs(kspace).max() * np.exp(1j * np.arange(len(places)))
    result = with_warning(kspace, POINTS)
    assert f"{len(places)} spikes" in result.warnings[0]
    assert error(result.image, image) < 1.03 * error(
        rf.reconstruct(rf.to_kspace(image), POINTS).image, image
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "peel"])
def test_a_phantom_is_exact_despite_a_spike(method):
    image = discs(SHAPE)
    result = with_warning(
        spiked(rf.to_kspace(image), measured_near(POINTS, 20, 30), 2), POINTS, method
    )
    assert result.exact
    assert error(result.image, image) < 1e-8


def test_a_spike_does_not_hide_dc_in_the_corner():
    image, place = head(), measured_near(POINTS, 50, -40)
    kspace = np.fft.ifftshift(spiked(rf.to_kspace(image), place, 30))
    result = with_warning(kspace, np.fft.ifftshift(POINTS.array))
    assert f"({(place[0] + 64) % 128}, {(place[1] + 64) % 128})" in result.warnings[0]
    assert error(result.image, image) < 0.1


SPARSE = {
    "phantom": rf.shepp_logan(SHAPE),
    "box": (abs(Y - 63.5) < 32) & (abs(X - 63.5) < 32),
    "rectangle": (abs(Y - 50) < 20) & (abs(X - 70) < 41),
    "bar": abs(X - 60) < 20,
    "chessboard": (Y // 10 + X // 10) % 2,
    "triangle": Y > X,
    "points": np.random.default_rng(0).random(SHAPE) < 0.003,
    "discs on grey": discs(SHAPE) + 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0, 0.01])
@pytest.mark.parametrize("name", SPARSE)
def test_no_sparse_image_loses_a_sample(name, sigma):
    kspace = rf.to_kspace(SPARSE[name] + sigma * noise(SHAPE))
    for mask in (np.ones(SHAPE), LINES.array, POINTS.array, rf.design_mask(SHAPE, 8).array):
        assert spikes_in(kspace * mask) is None


@pytest.mark.parametrize("seed", range(20))
def test_no_zoomed_or_tagged_object_loses_a_sample(seed):
    rng, y, x = np.random.default_rng(seed), Y / 64 - 1, X / 64 - 1
    a, b, c, d, e = rng.normal(size=5)
    shaded = (1 + 0.3 * np.tanh(a * x + b * y)) * np.exp(1j * (c * x + d * y + e * x * x))
    tags = np.cos(rng.uniform(0.2, 1) * X) ** 2 * np.cos(rng.uniform(0, 1) * Y) ** 2
    zoomed = head((256, 256))[64:192, 64:192]
    for image in (shaded, zoomed, shaded * tags, zoomed * tags, head() * tags):
        kspace = rf.to_kspace(image + 0.01 * noise(SHAPE, seed))
        for mask in (True, LINES.array, POINTS.array):
            assert spikes_in(kspace * mask) is None


@pytest.mark.parametrize("mask", [np.ones(SHAPE), LINES.array, POINTS.array])
def test_an_object_that_repeats_loses_only_the_spike_that_is_put_in(mask):
    image = np.tile(head((64, 64), sigma=0), (2, 2)) + 0.003 * noise(SHAPE)
    kspace = rf.to_kspace(image) * mask
    assert spikes_in(kspace) is None
    place = tuple(np.argwhere(mask)[40])
    kspace[place] = 8 * abs(kspace).max()
    assert np.argwhere(spikes_in(kspace)).tolist() == [list(place)]


@pytest.mark.parametrize("name", [*ONE_COIL, *COILS])
def test_a_measured_scan_loses_only_the_spike_that_is_put_in(scans, name):
    kspace = rf.to_kspace(load(scans / "raw" / name))
    for acceleration, lines in ((1, False), (4, False), (8, False), (4, True)):
        mask = rf.design_mask(kspace.shape[-2:], acceleration, lines)
        assert spikes_in(kspace * mask.array) is None
    place = measured_near(mask, -5, 7)
    assert np.argwhere(spikes_in(spiked(kspace, place, 1) * mask.array)).tolist() == [list(place)]


def test_a_simulation_says_how_much_it_changed_its_source_and_a_conversion_keeps_it():
    image, axes = head(), ("slice", "y", "x")
    kspace = spiked(rf.to_kspace(image), (20, 100), 2)
    clean = rf.reconstruct_scan(rf.Scan(rf.to_kspace(image)[None], axes, "kspace"), acceleration=3)
    change = error(image, rf.to_image(kspace))
    with pytest.warns(rf.RffastWarning, match=rf"1 spike .* \(20, 100\); .* by {change:.1%}"):
        run = rf.reconstruct_scan(rf.Scan(kspace[None], axes, "kspace"), acceleration=3)
    assert run.summary.scores.psnr == pytest.approx(clean.summary.scores.psnr, abs=0.1)
    with pytest.warns(rf.RffastWarning, match=r"1 spike .* converted as it is"):
        run = rf.reconstruct_scan(rf.Scan(kspace[None], axes, "kspace"), acceleration=1)
    np.testing.assert_allclose(run.scan.data[0], rf.to_image(kspace), atol=1e-12)
