from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.fourier import centred, frequencies
from mri_rffast.sampling.kspace_grid import stage_indices
from mri_rffast.sampling.recognition import with_stages

shapes = st.tuples(st.integers(32, 300), st.integers(32, 300))
seeds = st.integers(0, 2**32)


def staged(mask):
    covered = np.zeros(mask.shape, bool)
    for stage in mask.stages:
        covered[stage_indices(stage, mask.shape)] = True
    return covered


@given(shapes, st.floats(1, 16), st.booleans(), seeds)
def test_the_sample_count_is_exact(shape, acceleration, lines, seed):
    ny, nx = shape
    mask = rf.design_mask(shape, acceleration, lines, seed)
    assert mask.array.shape == shape
    assert mask.array.dtype == bool
    wanted = round(ny / acceleration) * nx if lines else round(ny * nx / acceleration)
    assert mask.array.sum() == wanted
    assert mask.array[ny // 2].all()
    assert mask.lines or not lines


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "acceleration"),
    [((512, 80), 1), ((512, 80), 4), ((512, 80), 6), ((416, 80), 8), ((2039, 2048), 4)],
)
def test_awkward_matrices(shape, acceleration):
    assert rf.design_mask(shape, acceleration).array.sum() == round(np.prod(shape) / acceleration)


@pytest.mark.parametrize("shape", [(256, 256), (251, 257), (240, 384), (384, 274)])
def test_three_stages_cover_nearly_all_of_any_matrix(shape):
    stages = rf.design_mask(shape).stages
    assert len(stages) == 3
    assert np.prod(stages[0].shape) > 0.93 * np.prod(shape)
    assert max(stage.coherence() for stage in stages) < 0.999


def test_the_density_falls_outwards_from_a_centre_fit_for_calibration():
    array = rf.design_mask((256, 256), 8).array
    assert array[116:140, 116:140].all()
    ring = (np.hypot(*frequencies(array.shape)) // 32).astype(int).ravel()
    density = np.bincount(ring, array.ravel()) / np.bincount(ring)
    assert (np.diff(density[:4]) < 0).all()


def test_the_seed_decides_the_mask():
    assert rf.design_mask((96, 96), seed=1) == rf.design_mask((96, 96), seed=1)
    assert rf.design_mask((96, 96), seed=1) != rf.design_mask((96, 96), seed=2)


def test_an_odd_centre_sits_on_dc():
    assert rf.design_mask((65, 99), 6, centre=21).array[22:43, 39:60].all()


def test_a_default_centre_shrinks_and_a_given_one_names_the_limit():
    assert rf.design_mask((64, 64), 12).centre < (24, 24)
    with pytest.raises(rf.RffastError, match=r"largest possible acceleration is 6\.64"):
        rf.design_mask((64, 64), 12, centre=24)
    assert rf.design_mask((64, 64), 6.64, centre=24).centre == (24, 24)


def test_corners_and_one_side_can_be_left_out():
    array = rf.design_mask((128, 96), 4, elliptical=True, partial_fourier=0.75).array
    ky, kx = frequencies(array.shape)
    assert array.sum() == 128 * 96 // 4
    assert not array[:32].any()
    assert not array[np.hypot(ky / 64, kx / 48) > 1].any()


@pytest.mark.parametrize(
    "arguments",
    [
        {"shape": (64,)},
        {"shape": (0, 64)},
        {"shape": (64.5, 64)},
        {"shape": (10**6, 64)},
        {"acceleration": 0.5},
        {"acceleration": np.nan},
        {"acceleration": "4"},
        {"acceleration": 100},
        {"acceleration": 1, "elliptical": True},
        {"lines": True, "elliptical": True},
        {"partial_fourier": 0.5},
        {"centre": 65},
        {"seed": -1},
    ],
)
def test_an_impossible_mask_is_refused(arguments):
    with pytest.raises(rf.RffastError):
        rf.design_mask(**{"shape": (64, 64), **arguments})


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_mask(seed):
    mask = rf.paper_mask((504, 504), seed=seed)
    assert [(s.period, len(set(s.shifts))) for s in mask.stages] == [
        ((p, p), 15) for p in (7, 8, 9)
    ]
    assert staged(mask).sum() == 504**2 - 34 * 49 * 66
    assert round(100 * staged(mask).mean(), 2) == 56.71
    assert mask.array[centred(504, 40)].all()
    assert 100 * mask.array.mean() == pytest.approx(60.18, abs=0.3)


@given(shapes)
def test_the_papers_mask_fits_any_matrix(shape):
    mask = rf.paper_mask(shape)
    assert mask.shape == shape
    assert mask.array.mean() == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("make", [rf.design_mask, rf.paper_mask])
@pytest.mark.parametrize("shape", [(256, 256), (127, 180)])
def test_stages_survive_transposing_and_are_found_in_the_bare_array(make, shape):
    mask = make(shape, seed=7)
    assert np.array_equal(staged(mask.transposed()), staged(mask).T)
    assert np.array_equal(staged(with_stages(rf.Mask(mask.array))), staged(mask))


@pytest.mark.slow
@given(shapes, st.integers(2, 5), st.floats(2, 16), st.booleans(), seeds)
def test_frames_share_their_count_centre_and_lattices(shape, n_frames, acceleration, lines, seed):
    def lattices(mask):
        return [(one.shape, one.period, one.shear, len(one.shifts)) for one in mask.stages]

    single = rf.design_mask(shape, acceleration, lines, seed)
    masks = rf.design_masks(shape, n_frames, acceleration, lines, seed)
    assert (len(masks), masks[0]) == (n_frames, single)
    for mask in masks:
        assert (mask.n_samples, mask.centre) == (single.n_samples, single.centre)
        assert lattices(mask) == lattices(single)
        assert mask.lines or not lines


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(128, 128), (154, 112), (255, 197)])
def test_neighbouring_frames_have_other_shifts(shape):
    for before, after in pairwise(rf.design_masks(shape, 6, 8)):
        assert before.stages
        for one, other in zip(before.stages, after.stages, strict=True):
            assert not set(one.shifts) & set(other.shifts)


@pytest.mark.slow
@pytest.mark.parametrize(("acceleration", "lines"), [(8, False), (4, False), (4, True)])
@pytest.mark.parametrize("shape", [(128, 128), (154, 112)])
def test_neighbouring_frames_cover_more_than_independent_seeds_do(shape, acceleration, lines):
    def covered(masks, n):
        return np.mean([np.any(masks[at : at + n], axis=0) for at in range(len(masks) - n + 1)])

    designed = rf.design_masks(shape, 12, acceleration, lines)
    independent = [rf.design_mask(shape, acceleration, lines, seed) for seed in range(12)]
    for n in 2, 4, 8:
        assert covered(designed, n) > covered(independent, n)


@pytest.mark.parametrize("lines", [False, True])
def test_more_frames_leave_the_earlier_ones_as_they_were(lines):
    assert rf.design_masks((64, 48), 7, lines=lines)[:3] == rf.design_masks(
        (64, 48), 3, lines=lines
    )


def test_no_frame_samples_what_is_left_out():
    covered = np.any(
        rf.design_masks((64, 64), 20, 4, elliptical=True, partial_fourier=0.75), axis=0
    )
    assert not covered[:16].any()
    assert not covered[-6:, -6:].any()


@pytest.mark.parametrize("n_frames", [0, -1, 2.5, "3", None, 10**9])
def test_an_impossible_number_of_frames_is_refused(n_frames):
    with pytest.raises(rf.RffastError, match=r"^a series has from 1 to \d+ frames; got .*$"):
        rf.design_masks((64, 64), n_frames)


def test_a_random_mask_has_no_stages():
    assert not with_stages(rf.Mask(np.random.default_rng(0).random((128, 128)) < 0.5)).stages
