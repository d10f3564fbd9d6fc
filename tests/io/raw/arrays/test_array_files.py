"""`.npy` and `.cfl` as outputs, and `.cfl` against BART itself."""

import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import __version__
from mri_rffast.containers.cfl import read_cfl, write_cfl
from mri_rffast.errors import RffastError, kind_of
from mri_rffast.fourier import to_image
from mri_rffast.io.reading import read_scan
from mri_rffast.io.scan import Origin, Scan
from mri_rffast.io.writing import write_scan
from tests.io.raw.anatomy import error, image, kspace, kspace_3d, noise
from tests.io.raw.samples import SAMPLES


@pytest.fixture
def bart(program, tmp_path):
    def run(command):
        words = [program("bart"), *command.split()]
        return subprocess.run(
            words, cwd=tmp_path, check=True, capture_output=True, text=True
        ).stdout

    return run


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".npy", ".cfl"])
@given(
    leading=st.lists(st.sampled_from(["echo", "time", "component", "set"]), unique=True),
    has_coils=st.booleans(),
    domain=st.sampled_from(["image", "kspace"]),
    is_real=st.booleans(),
    order=st.permutations([0, 1, 2]),
    draw=st.data(),
)
def test_what_is_written_reads_back_the_same(
    tmp_path_factory, suffix, leading, has_coils, domain, is_real, order, draw
):
    axes = (*leading, "slice", *["coil"] * has_coils, "y", "x")
    data = noise([draw.draw(st.integers(1, 4)) for _ in axes])
    affine = np.vstack([noise((3, 4)).real, [0, 0, 0, 1]])
    origin = Origin("NIfTI", (), order=tuple(order))
    scan = Scan(
        data.real if is_real else data, axes, domain, affine, settings={"a": "\n#"}, _origin=origin
    )
    path = tmp_path_factory.mktemp("out") / f"a{suffix}"
    write_scan(scan, path)
    found = read_scan(path)
    assert (found.axes, found.domain, found.settings) == (axes, domain, scan.settings)
    assert found.data.dtype == scan.data.dtype
    assert np.array_equal(found.data, scan.data)
    assert np.array_equal(found.affine, affine)


def test_numpy_reads_our_npy_as_a_plain_array(tmp_path):
    k = kspace(n_slices=2)
    write_scan(Scan(k, ("slice", "coil", "y", "x"), "kspace"), tmp_path / "a.npy")
    write_scan(Scan(image()[None], ("slice", "y", "x")), tmp_path / "b.npy")
    assert np.array_equal(np.load(tmp_path / "a.npy"), k)
    assert np.array_equal(np.load(tmp_path / "b.npy", mmap_mode="r"), image())
    assert __version__.encode() in (tmp_path / "b.npy").read_bytes()[-300:]


@pytest.mark.parametrize("suffix", [".npy", ".cfl"])
def test_samples_off_the_mask_are_not_written(tmp_path, suffix):
    sampled = np.arange(40)[:, None] % 2 == 0
    scan = Scan(kspace()[0, :1], ("slice", "y", "x"), "kspace", sampled=sampled)
    write_scan(scan, tmp_path / f"a{suffix}")
    assert np.array_equal(read_scan(tmp_path / f"a{suffix}").data, scan.data * sampled)


def test_a_3d_array_comes_back_in_its_own_axis_order(through_npy, tmp_path):
    k = kspace_3d()[0]
    write_scan(through_npy(k), tmp_path / "b.npy", magnitude=True)
    assert error(np.load(tmp_path / "b.npy"), np.abs(to_image(k, (0, 1, 2)))) < 1e-5


def test_neither_file_of_a_source_pair_is_overwritten(tmp_path):
    write_cfl(tmp_path / "a.cfl", kspace()[0, 0])
    causes = {"a.cfl": "the input", "a.hdr": "the input", "a.img": "the header of a.cfl"}
    for name, cause in causes.items():
        with pytest.raises(RffastError, match=f"would overwrite {cause}"):
            write_scan(read_scan(tmp_path / "a"), tmp_path / name)


@pytest.mark.parametrize(
    ("steps", "axes"),
    [
        (["phantom -x 64 -k k"], 3),
        (["phantom -x 64 -k -s 4 k"], 3),
        (["phantom -x 20 -3 -k -s 2 t", "resize -c 1 18 2 16 t k"], 7),
        (["phantom -x 64 -k -s 4 t", "transpose 0 2 t u", "resize -c 1 48 u k"], 6),
        (["phantom -x 64 -k -s 2 t", "repmat 5 2 t u", "repmat 10 3 u k"], 3),
    ],
    ids=["one coil", "coils", "3D", "ky-kz plane", "echoes and time"],
)
def test_our_image_of_barts_kspace_is_barts_own(bart, tmp_path, steps, axes):
    for step in (*steps, f"fft -u -i {axes} k complex", "cabs complex expected"):
        bart(step)
    scan = read_scan(tmp_path / "k")
    assert scan.domain == "kspace"
    scan = Scan(
        scan.data, scan.axes, "kspace", settings={"mask": "01" * 9000}, _origin=scan._origin
    )
    write_scan(scan, tmp_path / "ours.cfl", magnitude=True)
    bart("nrmse -t 1e-5 expected ours")
    assert error(read_cfl(tmp_path / "ours"), read_cfl(tmp_path / "expected")) < 1e-5


@pytest.mark.parametrize("options", ["-x 32", "-x 32 -s 4", "-x 64 -s 8", "-x 24 -3"])
def test_barts_images_are_images(bart, tmp_path, options):
    bart(f"phantom {options} a")
    scan = read_scan(tmp_path / "a.hdr")
    assert scan.domain == "image"
    assert ("coil" in scan.axes) == ("-s" in options)


@pytest.mark.parametrize("suffix", [".npy", ".cfl"])
@pytest.mark.parametrize(
    ("name", "sizes", "domain"),
    [
        ("slices", {"slice": 3, "coil": 2, "y": 4, "x": 5}, "kspace"),
        ("echoes", {"echo": 2, "slab": 2, "slice": 3, "y": 4, "x": 5}, "image"),
    ],
)
def test_files_of_the_first_release_keep_opening(suffix, name, sizes, domain):
    """Those in `version_1` stand for users' own: never write them again."""
    scan = read_scan(Path(__file__).with_name("version_1") / f"{name}{suffix}")
    assert (scan.axes, scan.domain, scan.settings) == (tuple(sizes), domain, {"seed": 7})
    assert scan.data.shape == tuple(sizes.values())
    assert np.array_equal(scan.data.ravel(), np.arange(scan.data.size) * (1 + 2j))
    assert np.array_equal(scan.affine, np.diag([1, 2, 3, 1]))


def test_bart_takes_our_2d_slices_one_by_one(bart, tmp_path):
    k = kspace(n_slices=3)
    write_scan(Scan(k, ("slice", "coil", "y", "x"), "kspace"), tmp_path / "k.cfl")
    assert read_cfl(tmp_path / "k").shape == (48, 40, 1, 4, *[1] * 9, 3)
    for step in ("ecalib -m1 -r12 -k4 k maps", "fft -u -i 7 k images"):
        bart(step)
    assert error(read_scan(tmp_path / "images").data, to_image(k)) < 1e-5


@pytest.mark.parametrize("axes", ["z,y,x", "x,y,z"])
def test_the_image_of_3d_kspace_is_one_volume_to_bart(through_npy, tmp_path, axes):
    write_scan(through_npy(kspace_3d()[0], axes=axes), tmp_path / "b.cfl", magnitude=True)
    assert sorted(read_cfl(tmp_path / "b").shape) == [16, 20, 24]


@pytest.mark.parametrize("by_way_of", [None, "a.npy", "a.cfl"])
def test_fastmri_claims_no_place_in_the_scanner(tmp_path, by_way_of):
    scan = read_scan(SAMPLES["fastmri"](tmp_path)[0])
    assert "unoriented" in map(kind_of, scan.notes)
    if by_way_of:
        write_scan(scan, tmp_path / by_way_of)
        scan = read_scan(tmp_path / by_way_of)
    write_scan(scan, tmp_path / "b.nii")
    header = nibabel.load(tmp_path / "b.nii").header
    assert header["qform_code"] == header["sform_code"] == 0
