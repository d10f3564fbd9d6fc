"""Compressed, truncated, oversized and scrambled files."""

from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from mri_rffast import RffastError, read_scan, write_scan
from mri_rffast.io.dicom.series import survey
from mri_rffast.io.reading import list_series
from tests.io.dicom.scanner import assert_in_place, enhanced, image, mosaic, save, save_one, stack
from tests.io.memory import peak_bytes

PYDICOM_FILES = Path(pydicom.__file__).parent / "data" / "test_files"
NIBABEL_FILES = Path(nibabel.__file__).parent / "nicom" / "tests" / "data"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["RLE", "bigendian", "implicit", "padded", "jp2klossless", "jpeg_ls_lossless"]
)
def test_every_encoding_gives_the_same_pixels(name):
    expected = pydicom.dcmread(PYDICOM_FILES / "MR_small.dcm").pixel_array
    np.testing.assert_array_equal(
        read_scan(PYDICOM_FILES / f"MR_small_{name}.dcm").data[0], expected
    )


def test_deflated_and_compressed_multi_frame_files_are_read(tmp_path):
    deflated, packed = enhanced(stack()), enhanced(stack())
    deflated.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    packed.compress(uid.RLELossless, encoding_plugin="pydicom")
    for dataset in (deflated, packed):
        scan = read_scan(save_one(tmp_path / "in.dcm", dataset))
        assert len(scan.data) == 3
        assert_in_place(scan)


@pytest.mark.slow
def test_a_siemens_diffusion_mosaic_keeps_its_weighting(tmp_path):
    scan = read_scan(NIBABEL_FILES / "siemens_dwi_1000.dcm.gz")
    assert scan.data.shape == (48, 128, 128)
    write_scan(scan, tmp_path / "out")
    written = pydicom.dcmread(tmp_path / "out" / "MR000001.dcm")
    assert written.DiffusionBValue == 1000
    assert np.linalg.norm(written.DiffusionGradientOrientation) == pytest.approx(1, abs=1e-3)


def test_an_encoding_without_a_codec_is_named():
    with pytest.raises(RffastError, match=r"JPEG Extended.*export the series uncompressed"):
        read_scan(PYDICOM_FILES / "JPGExtended.dcm")


@pytest.mark.slow
def test_a_stream_that_kills_the_codec_gets_one_line(tmp_path, capfd):
    dataset = pydicom.dcmread(PYDICOM_FILES / "MR_small_jpeg_ls_lossless.dcm")
    dataset.Rows = dataset.Columns = 128
    with pytest.raises(RffastError, match=r"in\.dcm: the file is truncated or damaged"):
        read_scan(save_one(tmp_path / "in.dcm", dataset))
    assert capfd.readouterr().err == ""


def test_corruption_that_the_codec_only_prints_is_refused(scans, tmp_path):
    content = bytearray((scans / "formats/transfer_syntaxes/dicom/5.dcm").read_bytes())
    content[-50_000:-48_000] = bytes(2000)
    (tmp_path / "in.dcm").write_bytes(content)
    with pytest.raises(RffastError, match="Corrupt JPEG data"):
        read_scan(tmp_path / "in.dcm")


@pytest.mark.slow
@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_slice_cut_anywhere_is_named(tmp_path, is_compressed):
    images = stack(2)
    if is_compressed:
        for dataset in images:
            dataset.compress(uid.RLELossless, encoding_plugin="pydicom")
    file = save(tmp_path, images) / "1.dcm"
    content = file.read_bytes()
    for length in range(132, len(content) - 8, 7):
        file.write_bytes(content[:length])
        with pytest.raises(RffastError, match=r"1\.dcm: the file is truncated"):
            read_scan(tmp_path)


def test_damage_in_one_series_spares_the_others(tmp_path):
    cut = save_one(save(tmp_path, stack()) / "cut.dcm", image(SeriesNumber=6))
    cut.write_bytes(cut.read_bytes()[:-10])
    assert [series.number for series in list_series(tmp_path)] == [5]
    assert [damage.path for damage in survey(tmp_path).damaged] == [cut]
    assert "cut.dcm" in read_scan(tmp_path).notes[0]


@pytest.mark.parametrize(
    ("claim", "cause"),
    [
        ({"Rows": 65535, "Columns": 65535}, "over the limit"),
        ({"NumberOfFrames": 2**31 - 1}, "over the limit"),
        ({"Rows": 16000, "Columns": 16000}, "truncated"),
        ({"NumberOfFrames": 900_000}, "truncated"),
        ({"Rows": 0}, "no image"),
    ],
)
def test_a_claim_that_is_too_large_is_refused_before_allocating(tmp_path, claim, cause):
    file = save_one(tmp_path / "in.dcm", image(**claim))
    read_scan(save_one(tmp_path / "warm-up.dcm", image()))
    with peak_bytes() as peak, pytest.raises(RffastError, match=rf"in\.dcm: .*{cause}"):
        read_scan(file)
    assert peak() < 1e6


@pytest.mark.slow
@pytest.mark.parametrize("make", [image, lambda: mosaic(2), lambda: enhanced(stack(2))])
@given(changes=st.dictionaries(st.floats(0, 0.999), st.integers(0, 255), min_size=1, max_size=4))
def test_scrambled_bytes_give_a_scan_or_our_own_error(tmp_path_factory, make, changes):
    folder = tmp_path_factory.mktemp("scrambled")
    content = bytearray(save_one(folder / "in.dcm", make()).read_bytes())
    header_end = content.rindex(b"\xe0\x7f\x10\x00") + 12
    for share, value in changes.items():
        content[132 + int(share * (header_end - 132))] = value
    (folder / "in.dcm").write_bytes(content)
    with suppress(RffastError):
        scan = read_scan(folder / "in.dcm")
        write_scan(scan, folder / "out")
        assert read_scan(folder / "out").data.size == scan.data.size
