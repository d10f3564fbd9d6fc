"""Files that we do not read are named for what they are."""

import pickle
import shutil
from pathlib import Path

import nibabel
import pytest
from PIL import Image

from mri_rffast import RffastError, read_scan

NIBABEL_DATA = Path(nibabel.__file__).parent / "tests" / "data"


@pytest.mark.parametrize(
    ("name", "kind"),
    [("small.mnc", "MINC"), ("tiny.mnc", "MINC"), ("scaled+tlrc.HEAD", "AFNI")],
)
def test_other_image_formats_are_sent_to_nifti(name, kind):
    with pytest.raises(RffastError, match=f"this is .*{kind}.*convert it to NIfTI"):
        read_scan(NIBABEL_DATA / name)


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_an_archive_is_to_be_unpacked(tmp_path, kind):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "1.dcm").write_bytes(bytes(200))
    with pytest.raises(RffastError, match="unpack"):
        read_scan(shutil.make_archive(tmp_path / "a", kind, tmp_path / "study"))


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_other_pictures_are_sent_to_png(tmp_path, name):
    Image.new("L", (8, 8)).save(tmp_path / name)
    with pytest.raises(RffastError, match="convert it to PNG"):
        read_scan(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (pickle.dumps({"kspace": 1}), "a pickle"),
        (b"\n<!DOCTYPE html><title>Sign in</title>", "a web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "a Git LFS pointer"),
        (b"some notes", "not a known format"),
    ],
)
def test_what_stands_in_for_a_scan_is_named(tmp_path, content, kind):
    (tmp_path / "scan.h5").write_bytes(content)
    with pytest.raises(RffastError, match=rf"scan\.h5: .*{kind}"):
        read_scan(tmp_path / "scan.h5")


@pytest.mark.parametrize("ending", ["seq", "csv", "txt", "json"])
def test_a_mask_in_place_of_the_scan_is_sent_to_its_option(ending):
    with pytest.raises(RffastError, match=r"not a scan.*--mask"):
        read_scan(Path(__file__).parents[1] / "sampling" / "version_1" / f"lines.{ending}")


BRUKER = b"##TITLE=Parameter List, ParaVision 6.0.1\n##JCAMPDX=4.24\n"


@pytest.mark.parametrize(
    ("header", "content", "samples", "kind"),
    [
        ("acqp", BRUKER, "fid", "Bruker"),
        ("visu_pars", BRUKER, "2dseq", "Bruker"),
        ("procpar", b"np 7 1", "fid", "Varian"),
        ("a+orig.HEAD", b"\ntype = string-attribute", "a+orig.BRIK", "AFNI"),
        ("a.mhd", b"ObjectType = Image", "a.raw", "MetaImage"),
        ("a.xml", b"<PRIDE_V5>", "a.REC", "XML/REC"),
        ("a.sin", b" 00 00 00: scan_name", "a.raw", "Philips raw"),
    ],
)
def test_a_foreign_scan_is_named_from_its_folder_or_any_file(
    tmp_path, header, content, samples, kind
):
    folder = tmp_path / "study" / "5"
    folder.mkdir(parents=True)
    (folder / header).write_bytes(content)
    (folder / samples).write_bytes(bytes(2000))
    for path in folder.parent, folder, folder / header, folder / samples:
        with pytest.raises(RffastError, match=f"{kind}.*, which is not read; .*(NIfTI|DICOM)"):
            read_scan(path)
