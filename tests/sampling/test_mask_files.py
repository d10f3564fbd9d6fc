import json
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image
from scipy import io, sparse

from mri_rffast import Mask, RffastError, RffastWarning, design_mask, paper_mask
from mri_rffast.containers.cfl import read_cfl, write_cfl
from mri_rffast.core.stage import Stage
from mri_rffast.sampling.mask_files import SUFFIXES
from mri_rffast.scanner.loading import load_mask

POINTS, LINES = design_mask((48, 37), 3), design_mask((33, 40), 3, lines=True)
RELEASED = Path(__file__).with_name("version_1")


def released_masks():
    """The masks in `version_1`. Those files stand for users' own: never write them again."""
    y, x = np.indices((8, 12))
    points = (y - x // 2) % 4 * 2 + x % 2 == 1
    points[3:5, 5:7] = True
    stage = Stage((8, 4), (4, 2), 2, ((0, 1),))
    points[(y % 4 == 0) & (x == 7) | (y % 4 == 2) & (x == 5)] = True
    return {
        "points": Mask(points, (stage,), (2, 2)),
        "lines": Mask(np.isin(y, (0, 3, 4, 5, 7)), centre=(2, 12)),
    }


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".seq"])
@pytest.mark.parametrize("name", ["points", "lines"])
def test_files_of_version_1_keep_opening(name, suffix):
    assert load_mask(RELEASED / f"{name}{suffix}") == released_masks()[name]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [*SUFFIXES, ".CSV", ".CFL", ".MAT"])
@pytest.mark.parametrize("mask", [POINTS, LINES, paper_mask((72, 63))], ids=repr)
def test_stages_and_centre_survive(tmp_path, mask, suffix):
    mask.save(tmp_path / f"маска 1{suffix}")
    assert mask.stages
    assert load_mask(tmp_path / f"маска 1{suffix}") == mask


@pytest.mark.slow
@settings(max_examples=60)
@given(arrays(bool, array_shapes(min_dims=2, max_dims=2)).filter(np.any), st.sampled_from(SUFFIXES))
def test_any_mask_survives(tmp_path_factory, array, suffix):
    path = tmp_path_factory.mktemp("any") / f"mask{suffix}"
    Mask(array).save(path)
    assert load_mask(path) == Mask(array)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [
        (".npy", np.load),
        (".png", lambda path: np.asarray(Image.open(path)) / 255),
        (".mat", lambda path: io.loadmat(path)["mask"]),
        (".cfl", lambda path: read_cfl(path)[0]),
    ],
)
def test_other_programs_see_a_plain_array(tmp_path, suffix, read):
    POINTS.save(tmp_path / f"mask{suffix}")
    assert np.array_equal(read(tmp_path / f"mask{suffix}"), POINTS.array)


def test_bart_applies_our_masks_and_we_read_its_own(tmp_path, program):
    def bart(*arguments):
        subprocess.run([program("bart"), *arguments], cwd=tmp_path, check=True, capture_output=True)

    LINES.save(tmp_path / "lines.cfl")
    bart("ones", "4", "40", "33", "1", "2", "full")
    bart("fmac", "full", "lines", "thinned")
    assert np.array_equal(load_mask(tmp_path / "thinned").array, LINES.array)
    bart("poisson", "-Y", "48", "-Z", "32", "-y", "2", "-z", "2", "-C", "8", "disc")
    disc = load_mask(tmp_path / "disc.hdr")
    assert disc.shape == (48, 32)
    assert min(disc.centre) >= 8


def write_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["pattern"] = array.T.astype(np.uint8)
    with path.open("rb+") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def picture(mode, scale):
    return lambda path, array: Image.fromarray(array * scale).convert(mode).save(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npy", lambda path, array: np.save(path, array.astype(">f4"))),
        ("m.npy", lambda path, array: np.save(path, np.stack([array + 0j] * 4)[..., None])),
        ("m.npz", lambda path, array: np.savez(path, pdf=array / 2, pattern=array)),
        ("m.mat", lambda path, array: io.savemat(path, {"R": 1, "k": array * 3j, "m": array})),
        ("m.mat", lambda path, array: io.savemat(path, {"m": sparse.csc_array(array * 1.0)})),
        ("m.mat", lambda path, array: io.savemat(path, {"m": array * 1.0}, format="4")),
        ("m.mat", write_v73),
        ("m.cfl", lambda path, array: write_cfl(path, array.T)),
        ("m.cfl", lambda path, array: write_cfl(path, np.stack([array] * 5))),
        ("m.png", picture("1", np.uint8(255))),
        ("m.png", picture("L", np.uint8(1))),
        ("m.png", picture("RGBA", np.uint8(255))),
        ("m.png", picture("I;16", np.uint16(65535))),
        ("m.json", lambda path, array: path.write_text(json.dumps(array.tolist()), "utf-16")),
        ("m.json", lambda path, array: path.write_text(json.dumps({"mask": (1 * array).tolist()}))),
        ("m.txt", np.savetxt),
        ("m.csv", lambda path, array: np.savetxt(path, array, "%d", ";")),
    ],
)
def test_other_peoples_masks(tmp_path, name, write):
    write(tmp_path / name, POINTS.array)
    assert load_mask(tmp_path / name) == Mask(POINTS.array)


def test_one_flag_per_line_is_spread_over_the_matrix(tmp_path):
    np.save(tmp_path / "m.npy", LINES.array[None, :, :1, None])
    assert np.array_equal(load_mask(tmp_path / "m.npy", (33, 40)).array, LINES.array)
    assert np.array_equal(load_mask(tmp_path / "m.npy", (40, 33)).array, LINES.array.T)


@pytest.mark.parametrize("mask", [design_mask((65, 48), 6), design_mask((129, 32), 6, lines=True)])
def test_a_mask_with_dc_in_the_corner_is_shifted_with_a_warning(tmp_path, mask):
    np.save(tmp_path / "m.npy", np.fft.ifftshift(mask.array))
    with pytest.warns(RffastWarning, match="corners"):
        assert np.array_equal(load_mask(tmp_path / "m.npy").array, mask.array)


def test_one_of_several_masks_is_chosen_by_name(tmp_path):
    io.savemat(tmp_path / "m.mat", {"points": POINTS.array, "lines": LINES.array})
    with pytest.raises(RffastError, match=r"several masks \(points, lines\); add :points"):
        load_mask(tmp_path / "m.mat")
    assert load_mask(f"{tmp_path}/m.mat:lines").shape == LINES.shape


def test_an_edited_array_keeps_its_samples_and_drops_its_stages(tmp_path):
    POINTS.save(tmp_path / "m.npy")
    np.load(tmp_path / "m.npy", mmap_mode="r+")[:5] = False
    edited = load_mask(tmp_path / "m.npy")
    assert (edited.stages, edited.array[:5].any()) == ((), False)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_file_is_refused_or_gives_the_same_samples(tmp_path, suffix):
    path = tmp_path / f"mask{suffix}"
    POINTS.save(path)
    content, refusals = path.read_bytes(), []
    for end in np.r_[:100:3, 100 : len(content) : len(content) // 30]:
        path.write_bytes(content[:end])
        try:
            assert np.array_equal(load_mask(path).array, POINTS.array)
        except RffastError as error:
            refusals.append(str(error))
    assert len(refusals) > 30
    assert all(line.startswith(f"{path}: ") and "\n" not in line for line in refusals)


@pytest.mark.parametrize(("suffix", "old"), [(".json", '"version": 1'), (".csv", "mask/v1")])
def test_a_later_version_asks_for_an_upgrade(tmp_path, suffix, old):
    path = tmp_path / f"mask{suffix}"
    POINTS.save(path)
    path.write_text(path.read_text().replace(old, old[:-1] + "3"))
    with pytest.raises(RffastError, match="format 3 is unknown; upgrade"):
        load_mask(path)


@given(
    st.sampled_from(["shape", "centre", "stages", "samples", "version"]),
    st.recursive(st.none() | st.floats() | st.integers() | st.just("01"), st.lists, max_leaves=4),
)
def test_a_malformed_field_is_refused(tmp_path_factory, name, value):
    path = tmp_path_factory.mktemp("field") / "mask.json"
    path.write_text(json.dumps(json.loads((RELEASED / "points.json").read_text()) | {name: value}))
    try:
        loaded = load_mask(path)
    except RffastError:
        return
    assert np.array_equal(loaded.array, released_masks()["points"].array)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("m.json", lambda path: None, "No such file"),
        ("m.json", Path.mkdir, "directory"),
        ("m.npy", lambda path: np.save(path, np.zeros((4, 4))), "empty"),
        ("m.npy", lambda path: np.save(path, np.full((4, 4), 0.5)), "0 and 1"),
        ("m.npy", lambda path: np.save(path, np.array([{}])), "pickled"),
        ("m.npy", lambda path: np.save(path, np.indices((2, 3, 4)).sum(0) % 2), "one plane"),
        ("m.png", lambda path: Image.linear_gradient("L").save(path), "black and white"),
        ("m.txt", lambda path: path.write_text("Dear reader"), "not a mask"),
    ],
)
def test_what_is_no_mask(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(RffastError, match=f"{name}: .*{cause}"):
        load_mask(tmp_path / name)
