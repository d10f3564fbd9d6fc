"""A zip of DICOM files reads as its folder does, and is never unpacked to disk."""

import gzip
import json
import shutil
import struct
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom.data import get_testdata_file
from pydicom.uid import DeflatedExplicitVRLittleEndian

from mri_rffast import RffastError, read_scan, write_scan
from mri_rffast.cli.main import run
from mri_rffast.io import limits
from mri_rffast.io.reading import detect
from tests.io.dicom import scanner
from tests.io.memory import peak_bytes

APPLE_DOUBLE = b"\0\5\x16\7\0\2\0\0Mac OS X" + bytes(200)
# Offsets in a member's entry of a zip's directory.
FLAGS, UNPACKED_SIZE, COMMENT_LENGTH = 8, 24, 32


@pytest.fixture
def slices(tmp_path):
    return [
        file.read_bytes()
        for file in sorted(scanner.save(tmp_path / "s", scanner.stack()).iterdir())
    ]


def zipped(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return path


def numbered(slices):
    return [(f"study/IM{number}", content) for number, content in enumerate(slices)]


def with_entry(path, offset, kind, value):
    content = bytearray(path.read_bytes())
    struct.pack_into(kind, content, content.rindex(b"PK\1\2") + offset, value)
    path.write_bytes(content)
    return path


def test_nested_folders_and_litter(tmp_path, slices):
    index = Path(get_testdata_file("DICOMDIR")).read_bytes()
    litter = [("DICOMDIR", index), ("viewer/run.exe", b"MZ" + bytes(500)), ("a/", b"")]
    litter += [("__MACOSX/a/._0.dcm", APPLE_DOUBLE), ("a/._0.dcm", APPLE_DOUBLE)]
    members = zip(("a/0.dcm", "a/b/c/IM1", "a\\頭\\2.IMA"), slices, strict=True)
    scan = read_scan(zipped(tmp_path / "study.zip", [*litter, *members]))
    scanner.assert_in_place(scan)
    assert (len(scan.data), scan.notes) == (3, ())


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(
    "names", [("../../out", "/out", "C:\\out\n"), ("IM", "IM", "IM"), ("./a/IM", "a//IM", "a/IM")]
)
def test_names_lose_no_slice_and_nothing_is_written(tmp_path, slices, names, monkeypatch):
    (tmp_path / "a" / "b").mkdir(parents=True)
    path = zipped(tmp_path / "a" / "b" / "study.zip", zip(names, slices, strict=True))
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "nowhere"))
    before = sorted(tmp_path.rglob("*"))
    assert len(read_scan("study.zip").data) == 3
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
def test_compressed_pixels_are_decoded(tmp_path):
    file = get_testdata_file("MR_small_jp2klossless.dcm")
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(file, "a/IM1")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.zip").data, read_scan(file).data)


@pytest.fixture
def study(tmp_path):
    """Two magnitude series, each followed by its phase."""
    for number in range(1, 5):
        kind = ["ORIGINAL", "PRIMARY", "M" if number % 2 else "P"]
        identity = {"SeriesNumber": number, "SeriesInstanceUID": f"1.2.3.{number}"}
        images = scanner.stack(offset=100 * number, ImageType=kind, **identity)
        for count, image in enumerate(images):
            image.SOPInstanceUID = f"1.2.3.{number}.{count}"
        scanner.save(tmp_path / "study" / str(number), images)
    return shutil.make_archive(tmp_path / "study", "zip", tmp_path / "study")


@pytest.mark.slow
def test_series_are_listed_chosen_and_joined(tmp_path, study, capsys):
    with pytest.raises(RffastError, match=r"study\.zip: holds 4 series"):
        read_scan(study)
    assert run(["info", study, "--json"]) == 0
    assert [one["number"] for one in json.loads(capsys.readouterr().out)["series"]] == [1, 2, 3, 4]
    folder = tmp_path / "study"
    expected = read_scan(folder / "3", phase=folder / "4").data
    np.testing.assert_array_equal(read_scan(study, series=3, phase=study).data, expected)


def test_dicom_output_refers_to_the_source(tmp_path, study):
    write_scan(read_scan(study, series=3), tmp_path / "out")
    written = map(pydicom.dcmread, sorted((tmp_path / "out").iterdir()))
    references = [one.SourceImageSequence[0].ReferencedSOPInstanceUID for one in written]
    assert references == ["1.2.3.3.0", "1.2.3.3.1", "1.2.3.3.2"]


def test_the_zip_is_never_replaced(tmp_path, slices):
    path = zipped(tmp_path / "study.nii", numbered(slices))
    with pytest.raises(RffastError, match="overwrite the input"):
        write_scan(read_scan(path), path)


def test_a_truncated_member_is_named_with_its_zip(tmp_path, slices):
    path = zipped(tmp_path / "study.zip", numbered([*slices[:2], slices[2][:-20]]))
    with pytest.raises(RffastError, match=r"study\.zip.study.IM2: the file is truncated"):
        read_scan(path)


@pytest.mark.parametrize("place", [128, -3], ids=["signature", "pixels"])
def test_a_changed_byte_fails_the_checksum(tmp_path, place):
    big = scanner.save(tmp_path / "big", scanner.stack(shape=(200, 200)))
    slices = [file.read_bytes() for file in sorted(big.iterdir())]
    path = zipped(tmp_path / "study.zip", numbered(slices), zipfile.ZIP_STORED)
    content = bytearray(path.read_bytes())
    content[content.index(slices[2]) + place % len(slices[2])] ^= 1
    path.write_bytes(content)
    with pytest.raises(RffastError, match=r"IM2.*does not unpack"):
        read_scan(path)


def test_a_damaged_list_of_members_loses_no_slice(tmp_path, slices):
    path = zipped(tmp_path / "study.zip", numbered(slices))
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\1\2") + COMMENT_LENGTH] = 255
    path.write_bytes(content)
    with pytest.raises(RffastError, match="list of members"):
        read_scan(path)


def test_an_encrypted_zip_is_refused(tmp_path, slices):
    path = with_entry(zipped(tmp_path / "study.zip", numbered(slices)), FLAGS, "<H", 1)
    with pytest.raises(RffastError, match="encrypted; unpack the zip with its password"):
        read_scan(path)


def test_other_compression_is_refused(tmp_path, slices):
    with pytest.raises(RffastError, match="not deflate; unpack"):
        read_scan(zipped(tmp_path / "study.zip", numbered(slices), zipfile.ZIP_BZIP2))


@pytest.mark.parametrize(("n_members", "size"), [(1, 2**30), (40, 2**24)])
def test_a_bomb_is_refused_by_what_it_claims(tmp_path, slices, n_members, size):
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in numbered(slices[:1] * n_members):
            archive.writestr(name, content)
            archive.getinfo(name).file_size = size
    with pytest.raises(RffastError, match=r"would unpack to .* over the limit"):
        read_scan(tmp_path / "bomb.zip")


def test_a_member_that_understates_its_size_is_not_unpacked_whole(tmp_path, slices):
    read_scan(tmp_path / "s")
    path = zipped(tmp_path / "bomb.zip", numbered([slices[0] + bytes(2**25)]))
    with_entry(path, UNPACKED_SIZE, "<L", 2**17)
    with peak_bytes() as peak, pytest.raises(RffastError, match="does not unpack"):
        read_scan(path)
    assert peak() < 2**22


def test_other_zips_stay_what_they_are(tmp_path):
    np.savez(tmp_path / "a.npz", kspace=np.ones((4, 4)))
    assert detect(tmp_path / "a.npz").name == ".npz"
    assert detect(zipped(tmp_path / "a.xlsx", [("sheet.xml", b"<sheet/>")])) is None


def packed_again(folder, how, n_files, side):
    """A zip of blank images, each of which is compressed by itself as well."""
    path = folder / "twice.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for number in range(n_files):
            dataset = scanner.image(number, pixels=np.zeros((side, side)))
            if how == "deflate":
                dataset.file_meta.TransferSyntaxUID = DeflatedExplicitVRLittleEndian
            content = scanner.save_one(folder / "one", dataset).read_bytes()
            archive.writestr(f"{number}.dcm", gzip.compress(content) if how == "gzip" else content)
    return path


@pytest.mark.parametrize("how", ["gzip", "deflate"])
@pytest.mark.parametrize(("n_files", "side"), [(1, 1024), (4, 512)])
def test_packing_within_a_member_counts_towards_the_limit(
    tmp_path, monkeypatch, how, n_files, side
):
    path = packed_again(tmp_path, how, n_files, side)
    assert read_scan(path).data.shape == (n_files, side, side)
    monkeypatch.setattr(limits, "ANY_RATIO_BYTES", 2**20)
    with pytest.raises(RffastError, match="over the limit"):
        read_scan(path)
