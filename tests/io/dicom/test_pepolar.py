"""GE's volumes of reversed polarity, which are stored mirrored."""

import subprocess

import nibabel
import numpy as np
import pydicom
import pytest

from mri_rffast import read_scan, write_scan
from tests.io.dicom.scanner import assert_in_place, image, pixels_of, save, with_private
from tests.io.patient import as_nifti, assert_same_in_patient
from tests.io.test_bids_from_dicom import phase_encoding


def pepolar(mode, flags):
    images = []
    for n, z in np.ndindex(4, 2):
        pixels = pixels_of(image(z, 100 * n))[:: -1 if flags[n] else 1]
        images.append(image(z, pixels=pixels, Manufacturer="GE", InstanceNumber=2 * n + z + 1))
        with_private(images[-1], "GEMS_ACQU_01", 0x0019109C, "LO", "research/epi_pepolar")
        with_private(images[-1], "GEMS_ACQU_01", 0x001910B3, "DS", mode)
    return images


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("mode", "flags"), list(enumerate([(0, 0, 0, 0), (1, 1, 1, 1), (1, 0, 1, 0), (0, 1, 0, 1)]))
)
def test_every_volume_is_in_place_even_without_the_first(tmp_path, mode, flags, first):
    scan = read_scan(save(tmp_path / "in", pepolar(mode, flags)[2 * first :]))
    assert any("mirrored" in note for note in scan.notes) == any(flags)
    write_scan(scan, tmp_path / "out")
    for found in scan, read_scan(tmp_path / "out"):
        assert_in_place(found, [0, 100, 200, 300][first:])


def test_an_unknown_mode_gets_a_note(tmp_path):
    assert "check each volume" in read_scan(save(tmp_path, pepolar(7, [0] * 4))).notes[0]


@pytest.mark.parametrize("mode", range(4))
def test_real_volumes_and_their_polarity_are_dcm2niixs(scans, program, tmp_path, mode):
    """The scan is of mode 2. Under another label, both programs must still agree."""
    images = list(map(pydicom.dcmread, sorted((scans / "hard" / "ge_pepolar_mode2").iterdir())))
    for dataset in images:
        dataset[0x001910B3].value = mode
    scan = read_scan(save(tmp_path / "in", images))
    command = [program("dcm2niix"), "-f", "theirs%s", "-o", tmp_path, tmp_path / "in"]
    subprocess.run(command, check=True, capture_output=True)
    ours = as_nifti(scan)
    if mode < 2:
        (theirs,) = tmp_path.glob("theirs*.nii")
        write_scan(scan, tmp_path / "ours.nii")
        assert_same_in_patient(ours, theirs, 0, millimetres=1e-3)
        expected = phase_encoding(theirs)
        np.testing.assert_allclose(phase_encoding(tmp_path / "ours.nii"), expected, atol=1e-3)
        return
    assert "PhaseEncodingDirection" not in scan._origin.protocol
    for name, start in ("theirs6.nii", 3 - mode), ("theirs1006.nii", mode - 2):
        half = nibabel.Nifti1Image(ours.get_fdata()[..., start::2], ours.affine)
        assert_same_in_patient(half, tmp_path / name, 0, millimetres=1e-3)
