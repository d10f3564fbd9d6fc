import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import io

from mri_rffast import Mask, RffastError, RffastWarning, design_masks, load_mask
from mri_rffast.containers.cfl import read_cfl, write_cfl
from mri_rffast.sampling import mask_files
from mri_rffast.sampling.mask import as_masks, parts_of
from mri_rffast.scanner.loading import load_encoding

SUFFIXES = [suffix for suffix in mask_files.SUFFIXES if suffix != ".png"]
POINTS, LINES = design_masks((48, 37), 4, 3), design_masks((33, 40), 5, 3, lines=True)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(masks, name):
    mask_files.write(name, parts_of(masks))
    return Path(name)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "masks", [POINTS, LINES, design_masks((16, 16), 16, 2, lines=True), POINTS[:1] * 3]
)
def test_every_frame_keeps_its_stages_and_centre(masks, suffix):
    assert load_mask(save(masks, f"m{suffix}"), frames=True) == masks


@pytest.mark.slow
@settings(max_examples=60)
@given(arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=4)), st.sampled_from(SUFFIXES))
def test_any_series_survives(tmp_path_factory, array, suffix):
    array[:, 0, 0] = True
    path = save(as_masks(array), tmp_path_factory.mktemp("any") / f"m{suffix}")
    assert load_mask(path, frames=True) == as_masks(array)


def test_other_programs_find_the_frames_where_they_expect_them():
    assert np.array_equal(np.load(save(POINTS, "m.npy")), POINTS)
    assert np.array_equal(io.loadmat(save(POINTS, "m.mat"))["mask"], np.dstack(POINTS))
    assert read_cfl(save(POINTS, "m.cfl")).shape == (1, 48, 37, *[1] * 7, 4)
    assert read_cfl(save(LINES, "m.cfl")).shape == (40, 33, *[1] * 8, 5)
    table = np.loadtxt(save(LINES, "m.txt"), int)
    assert table[:, 0].tolist() == list(range(55))
    assert table[table[:, 6] == 3, 1].tolist() == np.flatnonzero(LINES[3].array[:, 0]).tolist()


def test_bart_applies_each_mask_to_its_frame(program):
    save(LINES, "lines.cfl")
    for command in "ones 4 40 33 1 2 full", "fmac full lines thinned":
        subprocess.run([program("bart"), *command.split()], check=True, capture_output=True)
    assert np.array_equal(load_mask("thinned", frames=True), LINES)


@pytest.mark.parametrize("masks", [POINTS, LINES], ids=["points", "lines"])
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npy", lambda array: np.save("m.npy", array)),
        ("m.npy", lambda array: np.save("m.npy", np.repeat(array[:, None], 2, axis=1) * 1.0)),
        ("m.mat", lambda array: io.savemat("m.mat", {"pattern": np.dstack(array)})),
        ("m.cfl", lambda array: write_cfl("m.cfl", array.T[:, :, None, None, None])),
    ],
)
def test_other_peoples_series(masks, is_told, name, write):
    write(np.array(masks))
    assert np.array_equal(load_mask(name, masks[0].shape if is_told else None, frames=True), masks)


def test_the_scans_matrix_tells_the_frames_from_the_planes():
    np.save("m.npy", np.dstack(POINTS))
    assert np.array_equal(load_mask("m.npy", (48, 37), frames=True), POINTS)
    np.save("m.npy", np.array(LINES)[:, :, :1])
    assert np.array_equal(load_mask("m.npy", (33, 40), frames=True), LINES)


def test_frames_with_dc_in_the_corner_are_shifted():
    masks = design_masks((65, 48), 3, 6)
    np.save("m.npy", np.fft.ifftshift(masks, (1, 2)))
    with pytest.warns(RffastWarning, match="corners"):
        assert np.array_equal(load_mask("m.npy", frames=True), masks)


def test_a_table_loads_after_a_spreadsheet_has_sorted_it():
    heading, *rows = save(POINTS, "m.csv").read_text().splitlines()
    before = load_encoding("m.csv")
    Path("m.csv").write_text("\r\n".join([heading, *sorted(rows, reverse=True)]).replace(",", ";"))
    assert load_mask("m.csv", frames=True) == POINTS
    assert np.array_equal(load_encoding("m.csv").shots, before.shots)


@pytest.mark.parametrize(("n_lost", "cause"), [(1, "54 of the 55 rows"), (11, "4 of the 5 frames")])
def test_a_table_that_lost_rows_is_refused(n_lost, cause):
    rows = save(LINES, "m.csv").read_text().splitlines()
    Path("m.csv").write_text("\n".join(rows[:-n_lost]))
    with pytest.raises(RffastError, match=f"{cause}.*matrix 33x40"):
        load_mask("m.csv", frames=True)


def test_a_table_may_count_frames_from_one_and_start_its_order_again():
    Path("m.csv").write_text("# matrix 4x2\nframe,order,line\n2,1,2\n2,0,3\n1,0,0\n1,1,2\n")
    assert np.array(load_mask("m.csv", frames=True))[..., 0].tolist() == [
        [1, 0, 1, 0],
        [0, 0, 1, 1],
    ]
    assert load_encoding("m.csv").shots[:, 0].tolist() == [0, 2, 3, 2]


def test_one_mask_and_a_series_are_not_taken_for_each_other():
    with pytest.raises(RffastError, match=r"m\.json: it holds 4 frames.*frames=True"):
        load_mask(save(POINTS, "m.json"))
    assert load_mask(save(POINTS[:1], "m.json"), frames=True) == POINTS[:1]


def test_a_picture_holds_no_series():
    with pytest.raises(RffastError, match=r"holds one mask; save frames as \.json"):
        save(POINTS, "m.png")
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ([POINTS[0], LINES[0]], r"frame 1 has the shape \(33, 40\)"),
        ([np.ones((2, 2)), np.zeros((2, 2))], "frame 1: the mask is empty"),
        ([], "shape"),
    ],
)
def test_what_is_no_series(masks, cause):
    with pytest.raises(RffastError, match=cause):
        as_masks(masks)


def test_rows_of_flags_are_one_mask():
    assert as_masks([[1, 1], [0, 0]]) == (Mask([[1, 1], [0, 0]]),)
