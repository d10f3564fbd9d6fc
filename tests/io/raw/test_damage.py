"""Truncated, corrupted and oversized files give one line, never a traceback or a wrong scan."""

import io
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib import format as npy_format
from scipy.io import savemat

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.arrays.axes import parse_axes
from mri_rffast.io.raw.readouts.ismrmrd_reader import parse_header
from mri_rffast.io.reading import read_scan
from tests.io.raw.anatomy import error
from tests.io.raw.samples import SAMPLES
from tests.io.raw.scanners import Protocol, ismrmrd_xml

HUGE = (100_000, 100_000)


@pytest.fixture(scope="module")
def sample(request, tmp_path_factory):
    path, expected = SAMPLES[request.param](tmp_path_factory.mktemp("sample"))
    assert error(read_scan(path).data, expected) < 1e-5
    return path, path.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("sample", SAMPLES, indirect=True)
@given(share=st.floats(0.001, 0.995))
def test_a_file_copied_in_part_is_called_truncated(sample, share):
    path, content = sample
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(RffastError, match="truncated") as raised:
        read_scan(path)
    assert path.name in str(raised.value)
    assert "\n" not in str(raised.value)


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["npy", "npz", "mat", "twix_vb", "twix_ve"], indirect=True)
@given(st.lists(st.tuples(st.integers(0, 1500), st.binary(min_size=1, max_size=4)), max_size=6))
def test_corrupted_headers_are_read_or_refused(sample, changes):
    path, content = sample
    damaged = bytearray(content)
    for offset, value in changes:
        start = offset + (10240 if offset > 40 and not any(content[200:10240]) else 0)
        damaged[start : start + len(value)] = value
    path.write_bytes(damaged)
    try:
        message = f"{path.name} {read_scan(path).data.shape}"
    except RffastError as refusal:
        message = str(refusal)
    assert path.name in message
    assert "\n" not in message


@given(
    st.integers(0, 600), st.sampled_from(["", "-", "nan", "e99", "<", "9999999999999"]) | st.text()
)
def test_any_xml_header_gives_finite_sizes_or_an_error(place, text):
    xml = ismrmrd_xml(Protocol((96, 40, 1)))
    try:
        extents = parse_header(xml[:place] + text + xml[place:], "a.h5").extents
    except RffastError:
        return
    assert all(0 <= extent.size < 1e12 and 0 <= extent.fov < 1e12 for extent in extents)


@given(st.permutations(["coil", "y", "x"]), st.sampled_from([",", " ", ", "]), st.booleans())
def test_axes_parse_in_any_spelling(names, separator, is_upper):
    text = separator.join(names)
    parsed = parse_axes(text.upper() if is_upper else text, (2, 1, 3, 4), "a.npy")
    assert parsed == [names[0], None, *names[1:]]


def huge_npy():
    stream = io.BytesIO()
    npy_format.write_array_header_1_0(
        stream, {"descr": "<c8", "fortran_order": False, "shape": HUGE}
    )
    return stream.getvalue()


def write_huge(path):
    if path.suffix == ".npy":
        path.write_bytes(huge_npy())
    elif path.suffix == ".npz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("kspace.npy", huge_npy())
    elif path.suffix == ".cfl":
        path.write_bytes(bytes(64))
        path.with_suffix(".hdr").write_text("# Dimensions\n100000 100000\n")
    elif path.suffix == ".mat":
        savemat(path, {"k": np.ones((17, 19))})
        path.write_bytes(
            path.read_bytes().replace(struct.pack("<2i", 17, 19), struct.pack("<2i", *HUGE))
        )
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("kspace", (4, *HUGE), np.complex64, chunks=(1, 8, 8))


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".cfl", ".mat", ".h5"])
def test_a_huge_claim_is_refused_before_any_allocation(tmp_path, suffix):
    write_huge(tmp_path / f"a{suffix}")
    tracemalloc.start()
    try:
        with pytest.raises(RffastError, match="over the limit"):
            read_scan(tmp_path / f"a{suffix}")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("chunks", [None, (1, 64, 64)])
def test_an_hdf5_array_that_was_hardly_written_is_refused(tmp_path, chunks):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("kspace", (10, 512, 512), np.complex64, chunks=chunks)
        if chunks:
            dataset[0, 0, 0] = 1
    with pytest.raises(RffastError, match="ever written"):
        read_scan(tmp_path / "a.h5")
