import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_rffast as rf
from mri_rffast.sampling.density import SMALL_COMPLETE_SHARE, Density
from mri_rffast.sampling.design import graded_masks
from mri_rffast.sampling.recognition import with_stages

shapes = st.tuples(st.integers(32, 130), st.integers(32, 130))


def mirrored_share(mask):
    """Of the samples in the outer half of the rows, those whose mirror image is sampled too."""
    array = mask.array[1:, 1:]
    return array[::-1, ::-1][: len(array) // 4][array[: len(array) // 4]].mean()


@pytest.mark.parametrize(("lines", "checksum"), [(False, 3668728778), (True, 826184252)])
def test_masks_for_one_coil_are_those_of_release_0_2(lines, checksum):
    masks = rf.design_masks((120, 96), 3, 3.5, lines, 1, partial_fourier=0.8)
    assert zlib.crc32(np.packbits(masks)) == checksum


@given(shapes, st.floats(1.4, 16), st.booleans(), st.integers(2, 64), st.sampled_from([1, 0.75]))
def test_masks_for_coils_have_exactly_their_share(shape, acceleration, lines, coils, partial):
    ny, nx = shape
    masks = rf.design_masks(shape, 2, acceleration, lines, coils=coils, partial_fourier=partial)
    wanted = round(ny / acceleration) * nx if lines else round(ny * nx / acceleration)
    assert [mask.n_samples for mask in masks] == [wanted] * 2
    assert not np.any(masks, axis=0)[: int(ny * (1 - partial))].any()


@pytest.mark.parametrize(("acceleration", "lines"), [(3, True), (4, True), (6, True), (4, False)])
def test_samples_for_coils_shun_their_mirror_images(acceleration, lines):
    mask = rf.design_mask((256, 256), acceleration, lines, coils=8)
    assert mirrored_share(mask) < 0.25 * mask.array[:64].mean()


@pytest.mark.parametrize("ny", [96, 97, 230, 256])
def test_up_to_step_two_no_gap_is_wider_than_a_scanners(ny):
    for n_lines in range(ny // 2 + 9, ny):
        rows = np.flatnonzero(rf.design_mask((ny, 4), ny / n_lines, True, coils=8).array[:, 0])
        assert np.diff(rows).max() <= 2


@pytest.mark.parametrize("lines", [False, True])
def test_the_density_is_flatter_with_coils_and_steepens_with_the_acceleration(lines):
    def edge_over_middle(acceleration, coils):
        array = rf.design_mask((512, 128), acceleration, lines, coils=coils).array
        return array[:96].mean() / array[144:240].mean()

    assert edge_over_middle(2.2, 8) > edge_over_middle(6, 8) > edge_over_middle(6, 1)
    assert not lines or edge_over_middle(3, 8) > edge_over_middle(3, 2) > edge_over_middle(3, 1)


@pytest.mark.slow
def test_peeling_is_exact_under_the_mask_for_coils():
    mask = rf.design_mask((256, 256), 4, coils=8)
    assert rf.reconstruct(rf.to_kspace(rf.shepp_logan()), mask, "peel").exact


def test_the_stages_of_a_fitted_mask_are_found_in_its_bare_array():
    density = Density(2.6, is_interleaved=True, complete_share=SMALL_COMPLETE_SHARE)
    (mask,) = graded_masks((256, 256), 1, 4, False, 3, density)
    found = with_stages(rf.Mask(mask.array)).stages
    assert [set(stage.shifts) for stage in found] == [set(stage.shifts) for stage in mask.stages]
    assert len(found) == 3


@pytest.mark.parametrize("coils", [0, 2.5, "8", None])
def test_an_impossible_number_of_coils_is_refused(coils):
    with pytest.raises(rf.RffastError, match="number of coils"):
        rf.design_mask((64, 64), coils=coils)


@pytest.mark.slow
@pytest.mark.parametrize(("step", "least"), [(2, -0.2), (4, 0.5)])
@pytest.mark.filterwarnings("ignore::mri_rffast.RffastWarning")
def test_lines_for_coils_keep_up_with_a_scanners(scans, step, least):
    kspace = rf.read_scan(scans / "raw/brain_16ch_kspace.mat").data[0]
    truth = np.linalg.norm(rf.to_image(kspace), axis=0)
    regular = rf.standard_mask((96, 96), "regular", step)
    ours = rf.design_mask((96, 96), regular.acceleration, lines=True, coils=16)
    theirs, found = (rf.score(rf.reconstruct(kspace, m).image, truth).psnr for m in (regular, ours))
    assert found > theirs + least
