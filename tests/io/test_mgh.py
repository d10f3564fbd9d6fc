"""FreeSurfer's volumes, against nibabel's reading."""

import struct

import nibabel
import numpy as np
import pytest

from mri_rffast import read_scan, write_scan
from tests.io.patient import assert_same_in_patient, oblique_affine
from tests.io.philips import NIBABEL_DATA


def test_a_file_from_freesurfer_keeps_its_values_places_and_time_step(tmp_path):
    write_scan(read_scan(NIBABEL_DATA / "test.mgz"), tmp_path / "out.nii")
    with nibabel.openers.ImageOpener(NIBABEL_DATA / "test.mgz") as stream:
        theirs = nibabel.MGHImage.from_bytes(stream.read())
    ours = nibabel.load(tmp_path / "out.nii", mmap=False)
    np.testing.assert_array_equal(ours.get_fdata(), theirs.get_fdata())
    np.testing.assert_allclose(ours.affine, theirs.affine)
    assert ours.header["pixdim"][4] == pytest.approx(theirs.header["tr"] / 1000)


@pytest.mark.parametrize("kind", ["u1", "i2", "i4", "f4"])
def test_every_type_is_read_with_or_without_its_footer_and_geometry(tmp_path, kind):
    values = np.arange(120, dtype=kind).reshape(4, 5, 6)
    content = bytearray(nibabel.MGHImage(values, oblique_affine()).to_bytes()[:-20])
    (tmp_path / "a.mgh").write_bytes(content)
    write_scan(read_scan(tmp_path / "a.mgh"), tmp_path / "out.nii")
    assert_same_in_patient(tmp_path / "out.nii", nibabel.Nifti1Image(values, oblique_affine()))
    struct.pack_into(">h", content, 28, 0)
    (tmp_path / "a.mgh").write_bytes(content)
    assert read_scan(tmp_path / "a.mgh").affine is None
