"""Every outside scan, through the command line."""

import nibabel
import numpy as np
import pydicom
import pytest

# path: the result's shape, and the coils that it comes from
FULLY_SAMPLED = {
    "raw/brain_mprage_4ch_kspace.mat": ((1, 256, 256), 4),
    "raw/brain_t1_8ch_coilimages.mat": ((1, 256, 256), 8),
    "raw/brain_t1_sag_1ch_kspace.mat": ((1, 256, 256), 1),
    "raw/brain_t2_1ch_kspace.mat": ((1, 256, 340), 1),
    "raw/brain_t2_siat01_compleximage.mat": ((1, 256, 256), 1),
    "raw/knee_sag_1ch_kspace.mat": ((1, 256, 256), 1),
    "raw/phantom_8ch_coilimages_v73.mat": ((1, 256, 256), 8),
    "raw/siemens_gre_2ch.dat": ((1, 160, 160), 2),
    "raw/siemens_pulseq_gre_a/01_GRE.dat": ((1, 256, 256), 1),
    "images/rffast_brain7t_522.mat": ((1, 522, 522), 1),
}


@pytest.mark.parametrize("name", FULLY_SAMPLED)
def test_a_simulation_beats_zero_filling(cli, scans, name):
    fields = cli("recon", scans / name, "-o", "out.nii.gz", "--json").json
    assert (tuple(fields["shape"]), fields["n_coils"]) == FULLY_SAMPLED[name]
    assert (fields["mode"], fields["optimistic"]) == ("simulated", name.startswith("images"))
    assert fields["psnr"] > fields["zero_filled"]["psnr"]
    assert fields["estimated_error"] == pytest.approx(fields["error"], rel=0.35)
    assert not fields["exact"]
    assert sum("off centre" in line for line in fields["notes"]) <= 1
    assert nibabel.load("out.nii.gz").shape == tuple(fields["shape"][::-1])


def test_kspace_that_someone_else_undersampled(cli, scans):
    source = scans / "raw/sigpy_brain_8ch_poisson.npy"
    fields = cli("recon", source, "-o", "out.npy", "--json").json
    assert (fields["mode"], fields["n_coils"]) == ("measured", 8)
    assert fields["sampled_share"] == np.load(source).any(axis=0).mean()
    assert fields["estimated_error"] < 0.1
    assert np.load("out.npy").squeeze().shape == (230, 180)


def test_a_pulseq_scan_is_placed_by_its_sequence(cli, scans):
    folder = scans / "raw/siemens_pulseq_gre_a"
    arguments = ("recon", folder / "01_GRE.dat", "--mask", folder / "01_GRE.seq", "-o", "out.nii")
    fields = cli(*arguments, "--json").json
    assert (fields["mode"], fields["shape"], fields["warnings"]) == ("measured", [1, 256, 256], [])


def test_five_dicom_slices_land_in_their_places(cli, scans):
    folder = scans / "images/brain_t1_384x274_studyforrest"
    fields = cli("recon", folder, "--accel", 3, "-o", "out.nii.gz", "--json").json
    assert fields["psnr"] > fields["zero_filled"]["psnr"]
    result = nibabel.load("out.nii.gz")
    assert result.shape[2] == 5
    for source in map(pydicom.dcmread, folder.iterdir()):
        along_row, along_column = np.reshape(source.ImageOrientationPatient, (2, 3))
        steps = np.stack([along_column, along_row]) * np.array(source.PixelSpacing)[:, None]
        lps = np.indices(source.pixel_array.shape).transpose(1, 2, 0) @ steps
        ras = (lps + np.array(source.ImagePositionPatient)) * [-1, -1, 1]
        voxels = nibabel.affines.apply_affine(np.linalg.inv(result.affine), ras)
        np.testing.assert_allclose(voxels, voxels.round(), atol=0.02)
        values = result.get_fdata()[tuple(voxels.round().astype(int).transpose(2, 0, 1))]
        truth = pydicom.pixels.apply_modality_lut(source.pixel_array, source)
        assert np.linalg.norm(values - truth) < 1.2 * fields["error"] * np.linalg.norm(truth)


def test_the_spine_is_cut_into_its_sagittal_slices(cli, scans):
    source = scans / "images/spine_lumbar_t2.nii.gz"
    fields = cli("recon", source, "-o", "out.nii", "--json").json
    assert fields["shape"][0] == 38
    assert fields["psnr"] > fields["zero_filled"]["psnr"]
    before, after = nibabel.load(source), nibabel.load("out.nii")
    np.testing.assert_array_equal(after.affine, before.affine)
    error = np.linalg.norm(after.get_fdata() - before.get_fdata())
    assert error / np.linalg.norm(before.get_fdata()) == pytest.approx(fields["error"], rel=1e-3)
