"""Frames and echoes, reconstructed together."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.recon.prepare.espirit import espirit
from mri_rffast.recon.priors.low_rank import ComponentPrior, LowRankPrior
from mri_rffast.recon.solvers import joint
from tests.recon.images import LARGE_ERROR, coil_maps, discs, error, head, load, noise, place

SHAPE = (64, 64)


def filling(n_frames=8, sigma=0.01, shape=SHAPE):
    """A head in which one region takes up a contrast agent."""
    y, x = place(shape)
    uptake = np.sin(np.linspace(0, 2, n_frames))[:, None, None] * (np.hypot(y + 0.2, x) < 0.25)
    return head(shape, 0) * (1 + uptake) + sigma * noise((n_frames, *shape))


def together(images, masks, **options):
    arrays = np.broadcast_to(np.asarray(masks), (len(images), *images.shape[-2:]))
    arrays = arrays[:, None] if images.ndim == 4 else arrays
    return rf.reconstruct_series(np.where(arrays, rf.to_kspace(images), np.nan), masks, **options)


def apart(images, masks):
    pairs = zip(rf.to_kspace(images), masks, strict=True)
    return np.stack([rf.reconstruct(kspace, mask).image for kspace, mask in pairs])


def psnr(image, truth):
    return rf.score(image, truth).psnr


@pytest.mark.slow
@pytest.mark.parametrize("lines", [False, True])
def test_frames_with_their_own_masks_gain_and_know_their_error(lines):
    images, masks = filling(), rf.design_masks(SHAPE, 8, 3 if lines else 5, lines)
    result = together(images, masks)
    assert psnr(result.image, images) > psnr(apart(images, masks), images) + 2
    assert result.estimated_error == pytest.approx(error(result.image, images), rel=0.25)
    assert result.mask == tuple(masks)
    measured = np.asarray(masks)
    np.testing.assert_allclose(
        rf.to_kspace(result.image)[measured], rf.to_kspace(images)[measured], atol=1e-9
    )


@pytest.mark.slow
def test_one_mask_for_all_loses_nothing():
    images, mask = filling(), rf.design_mask(SHAPE, 3)
    assert (
        psnr(together(images, mask).image, images) > psnr(apart(images, [mask] * 8), images) - 0.1
    )


@pytest.mark.slow
def test_frames_with_nothing_in_common_lose_nothing():
    one = head((96, 96))
    images = np.stack([np.roll(np.rot90(one, i), 17 * i, 0) * 0.8**i for i in range(6)])
    masks = rf.design_masks((96, 96), 6, 3)
    assert psnr(together(images, masks).image, images) > psnr(apart(images, masks), images) - 0.1


@pytest.mark.slow
def test_one_odd_frame_among_like_ones_loses_nothing():
    one = head((96, 96))
    images = np.stack([one] * 7 + [np.roll(np.rot90(one), 30, 0)])
    masks = rf.design_masks((96, 96), 8, 4)
    joined, alone = together(images, masks).image, apart(images, masks)
    assert psnr(joined[0], images[0]) > psnr(alone[0], images[0]) + 1
    assert psnr(joined[-1], images[-1]) > psnr(alone[-1], images[-1]) - 0.1


def test_a_piecewise_constant_series_stays_exact():
    images = np.stack([discs((128, 128), seed) for seed in range(4)])
    result = together(images, rf.design_masks((128, 128), 4, 4))
    assert result.exact
    assert error(result.image, images) < 1e-9


def test_exact_empty_and_full_frames_mix_with_the_others():
    images, masks = filling(5), [mask.array for mask in rf.design_masks(SHAPE, 5, 2.5)]
    images[1], images[2], masks[3] = discs(SHAPE), 0, np.ones(SHAPE, bool)
    result = together(images, masks)
    assert not result.exact
    np.testing.assert_allclose(result.image[1:4], images[1:4], atol=1e-8)
    assert error(result.image[::4], images[::4]) < error(
        apart(images[::4], masks[::4]), images[::4]
    )


@pytest.mark.slow
def test_a_long_series_is_refined_in_windows(monkeypatch):
    images, masks = filling(14), rf.design_masks(SHAPE, 14, 5)
    whole, steps = together(images, masks).image, []
    monkeypatch.setattr(joint, "WINDOW", 8)
    windowed = together(images, masks, progress=lambda *at: steps.append(at)).image
    assert steps == [(8, 14), (11, 14), (14, 14)]
    assert all(
        error(a, true) < 1.4 * error(b, true)
        for a, b, true in zip(windowed, whole, images, strict=True)
    )


@given(st.integers(1, 400))
def test_windows_cover_the_frames_and_overlap(n_frames):
    spans = joint.windows(n_frames)
    assert (spans[0].start, spans[-1].stop) == (0, n_frames)
    assert all(len(span) <= joint.WINDOW for span in spans)
    assert all(a.stop - b.start >= joint.OVERLAP for a, b in itertools.pairwise(spans))


@given(st.integers(1, 15), st.integers(1, 20), st.integers(1, 20))
def test_the_priors_change_nothing_at_a_threshold_of_zero(n_frames, ny, nx):
    images = noise((n_frames, 2, ny, nx)).astype(np.complex64)
    for prior in (ComponentPrior((ny, nx)), LowRankPrior()):
        assert error(prior(images.copy(), 0), images) < 0.01


@pytest.mark.parametrize(
    "prior", [LowRankPrior(), ComponentPrior(SHAPE)], ids=["rank", "components"]
)
def test_the_priors_keep_what_frames_share_and_remove_the_rest(prior):
    clean, noisy = (filling(12, sigma)[:, None].astype(np.complex64) for sigma in (0, 0.05))
    assert error(prior(noisy.copy(), 0.05), clean) < 0.6 * error(noisy, clean)


@pytest.mark.slow
def test_workers_change_nothing_and_denoising_helps():
    images, masks = filling(6, 0.08), rf.design_masks(SHAPE, 6, 2)
    one, two = (together(images, masks, workers=workers) for workers in (1, 2))
    assert np.array_equal(one.image, two.image)
    clean = filling(6, 0)
    assert error(together(images, masks, denoise=True).image, clean) < 0.8 * error(one.image, clean)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "step"), [(4, 2), (9, 3)])
def test_maps_come_from_frames_that_take_turns(n, step):
    images = filling(n, 0)[:, None] * coil_maps(6, SHAPE) + 0.003 * noise((n, 6, *SHAPE))
    masks = np.zeros((n, *SHAPE), bool)
    for frame in range(n):
        masks[frame, frame % step :: step] = True
    result = together(images, masks)
    true_error = error(abs(result.image), np.linalg.norm(images, axis=1))
    assert true_error < 0.012
    assert result.estimated_error == pytest.approx(true_error, rel=0.2)


@pytest.mark.parametrize(
    ("shape", "masks", "cause"),
    [
        ((4, *SHAPE), np.ones((3, *SHAPE), bool), "3 masks for 4 frames"),
        ((4, *SHAPE), rf.design_masks(SHAPE, 5), "5 masks for 4 frames"),
        ((4, *SHAPE), rf.design_masks((64, 48), 4), "the frames have"),
        ((2, *SHAPE), [np.ones(SHAPE), np.ones((8, 8))], "frame 1 has the shape"),
        ((2, *SHAPE), [np.ones(SHAPE), np.zeros(SHAPE)], "frame 1: the mask is empty"),
        (SHAPE, np.ones(SHAPE), "a series has the shape"),
        ((2, *SHAPE), [], "shape"),
    ],
)
def test_bad_input_gets_one_line(shape, masks, cause):
    with pytest.raises(rf.RffastError, match=cause) as caught:
        rf.reconstruct_series(np.ones(shape), masks)
    assert "\n" not in str(caught.value)


def measured_series(scans, name):
    images = load(scans / "series" / name)
    return (images / abs(images).max()).astype(np.complex64)


@pytest.mark.parametrize(
    ("name", "lines", "least"),
    [
        ("abdomen_dce_20frames.mat", False, 41.12),
        ("abdomen_dce_20frames.mat", True, 41.85),
        ("phantom_16echo.mat", False, 39.35),
        ("phantom_16echo.mat", True, 38.0),
    ],
)
def test_measured_series_keep_their_psnr(scans, name, lines, least):
    images = measured_series(scans, name)
    result = together(
        images, rf.design_masks(images.shape[1:], len(images), 4 if lines else 8, lines)
    )
    assert psnr(result.image, images) > least
    # Few lines are held out, so the prediction varies by a tenth with the seed.
    slack = 0.15 if lines else 0.12
    assert result.estimated_error == pytest.approx(error(result.image, images), rel=slack)


@pytest.mark.parametrize(("acceleration", "lines"), [(8, False), (4, True)])
@LARGE_ERROR
def test_time_stays_true(scans, acceleration, lines):
    images = measured_series(scans, "abdomen_dce_20frames.mat")
    masks = rf.design_masks(images.shape[1:], len(images), acceleration, lines)
    plain = together(images, masks).image
    curve, true = (abs(one[:, 123:126, 78:81]).mean(axis=(1, 2)) for one in (plain, images))
    assert curve.argmax() == true.argmax()
    assert curve.max() == pytest.approx(true.max(), rel=0.05)

    marked, spot = images.copy(), np.s_[10, 60:64, 40:44]
    marked[spot] += 0.2 * np.exp(1j * np.angle(images[spot]))
    joined = (abs(together(marked, masks).image) - abs(plain))[spot].mean()
    alone = [abs(apart(one[10:11], masks[10:11]))[0][spot[1:]].mean() for one in (marked, images)]
    assert joined > 0.85 * (alone[0] - alone[1])


def test_a_series_under_a_measured_brains_coils(scans):
    images = measured_series(scans, "abdomen_dce_20frames.mat")[::3]
    brain = rf.to_kspace(load(scans / "raw/brain_t1_8ch_coilimages.mat"))
    maps = espirit(brain[:, 116:140, 116:140], (3 * 154 // 2, 3 * 112 // 2))[0, :, 38:192, 28:140]
    coils = images[:, None] * maps + 0.002 * noise((len(images), *maps.shape))
    masks, truth = (
        rf.design_masks(maps.shape[1:], len(images), 6, True),
        np.linalg.norm(coils, axis=1),
    )
    assert psnr(together(coils, masks).image, truth) > psnr(apart(coils, masks), truth) + 1


@pytest.mark.slow
def test_a_scan_joins_its_frames_but_not_its_slices():
    images = np.stack([filling(4), filling(4)[:, ::-1]], axis=1)
    masks, axes = rf.design_masks(SHAPE, 4, 4), ("time", "slice", "y", "x")
    scan = rf.Scan(rf.to_kspace(images) * np.asarray(masks)[:, None], axes, "kspace")
    run = rf.reconstruct_scan(scan)
    assert run.summary.joint
    expected = together(images[:, 1], np.asarray(masks)).image
    np.testing.assert_allclose(run.scan.data[:, 1], expected, atol=2e-4)
    separate = rf.reconstruct_scan(scan, joint=False).scan.data[:, 1]
    np.testing.assert_allclose(separate, apart(images[:, 1], np.asarray(masks)), atol=2e-4)


@pytest.mark.slow
def test_a_simulation_is_joined_only_if_asked_and_then_has_a_mask_for_each_frame():
    scan = rf.Scan(filling(6)[:, None], ("echo", "slice", "y", "x"))
    plain, joined = (
        rf.reconstruct_scan(scan, acceleration=5, joint=j).summary for j in (None, True)
    )
    assert (plain.joint, joined.joint) == (False, True)
    assert joined.scores.psnr > plain.scores.psnr + 2
    lone = rf.reconstruct_scan(rf.Scan(filling(2), ("slice", "y", "x")), joint=True).summary
    assert not lone.joint
    assert any("no axis of time or echoes" in note for note in lone.notes)
