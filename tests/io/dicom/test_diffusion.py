"""Each vendor's diffusion table, against dcm2niix's."""

import subprocess

import nibabel
import numpy as np
import pytest

from mri_rffast import read_scan, write_scan
from mri_rffast.io.dicom.meaning import B_MATRIX_KEYS
from tests.io.dicom.scanner import (
    ORIENTATIONS,
    assert_in_place,
    csa_header,
    enhanced,
    image,
    item,
    save,
    with_private,
)

B_VALUES = np.array([0, 1000, 1000, 2000])
VECTORS = np.array([[0, 0, 0], [2, 3, 6], [-6, 2, 3], [3, -6, 2]]) / 7
TO_RAS = (-1, -1, 1)


def standard(dataset, b_value, vector):
    dataset.DiffusionBValue, dataset.DiffusionGradientOrientation = float(b_value), vector


def siemens(dataset, b_value, vector):
    with_private(dataset, "SIEMENS MR HEADER", 0x0019100C, "IS", b_value)
    if b_value:
        with_private(dataset, "SIEMENS MR HEADER", 0x0019100E, "FD", vector)


def siemens_csa(dataset, b_value, vector):
    dataset.ImageType = ["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"]
    header = csa_header(B_value=[b_value], DiffusionGradientDirection=np.round(vector, 8).tolist())
    with_private(dataset, "SIEMENS CSA HEADER", 0x00291010, "OB", header)


def philips(dataset, b_value, vector):
    dataset.Manufacturer = "Philips"
    with_private(dataset, "Philips Imaging DD 001", 0x20011003, "FL", b_value)
    for axis, value in enumerate(vector if b_value else (1, 0, 0)):
        with_private(dataset, "Philips MR Imaging DD 001", 0x200510B0 + axis, "FL", value)


def ge(dataset, b_value, vector):
    """Every image has the largest b-value, and a vector that is shortened to match its own."""
    dataset.Manufacturer = "GE MEDICAL SYSTEMS"
    with_private(dataset, "GEMS_PARM_01", 0x00431039, "IS", [1_000_002_000, 8, 0, 0])
    for axis, value in enumerate(np.sqrt(b_value / 2000) * np.array(vector)):
        with_private(dataset, "GEMS_ACQU_01", 0x001910BB + axis, "DS", f"{value:.6f}")


def united_imaging(dataset, b_value, vector):
    dataset.Manufacturer = "UIH"
    with_private(dataset, "Image Private Header", 0x00651009, "FD", b_value)
    with_private(dataset, "Image Private Header", 0x00651037, "FD", vector)


def canon(dataset, b_value, vector):
    dataset.Manufacturer = "CANON_MEC"
    if b_value:
        dataset.DiffusionBValue = float(b_value)
        dataset.ImageComments = "b={}({:.5f},{:.5f},{:.5f})".format(b_value, *vector)


def weighted(vendor, b_values=B_VALUES, vectors=VECTORS, **options):
    """Volume `n` is `100 n` brighter."""
    options = {"PatientPosition": "HFS", "InPlanePhaseEncodingDirection": "COL"} | options
    images = []
    for volume, number in np.ndindex(len(b_values), 2):
        counters = {"InstanceNumber": len(images) + 1, "AcquisitionNumber": volume + 1}
        images.append(image(number, 100 * volume, ScanningSequence="EP", **counters | options))
        vendor(images[-1], int(b_values[volume]), np.array(vectors[volume], float).tolist())
    return images


def assert_table_is_dcm2niixs(source, folder, program):
    command = [program("dcm2niix"), "-f", "theirs", "-o", folder, source]
    subprocess.run(command, check=True, capture_output=True)
    axes = nibabel.load(folder / "theirs.nii").affine[:3, :3]
    assert np.linalg.det(axes) < 0  # So FSL's axes are the image's.
    directions = (axes / np.linalg.norm(axes, axis=0)) @ np.loadtxt(folder / "theirs.bvec")
    table = read_scan(source)._origin.diffusion
    np.testing.assert_allclose(table.b_values, np.loadtxt(folder / "theirs.bval"), rtol=1e-5)
    np.testing.assert_allclose(table.directions, directions.T, atol=1e-4)


@pytest.mark.parametrize("phase", ["COL", "ROW"])
@pytest.mark.parametrize("plane", ORIENTATIONS)
@pytest.mark.parametrize(
    "vendor", [standard, siemens, siemens_csa, philips, ge, united_imaging, canon]
)
def test_the_table_is_that_of_dcm2niix(tmp_path, program, vendor, plane, phase):
    images = weighted(vendor, plane=plane, InPlanePhaseEncodingDirection=phase)
    assert_table_is_dcm2niixs(save(tmp_path / "in", images), tmp_path, program)


def test_a_real_philips_table_is_that_of_dcm2niix(scans, tmp_path, program):
    assert_table_is_dcm2niixs(scans / "hard" / "philips_diffusion", tmp_path, program)


@pytest.mark.slow
@pytest.mark.parametrize("vendor", [siemens, philips, ge, united_imaging, canon])
def test_the_table_survives_implicit_vr_and_dicom_output(tmp_path, vendor):
    table = read_scan(save(tmp_path / "explicit", weighted(vendor)))._origin.diffusion
    scan = read_scan(save(tmp_path / "implicit", weighted(vendor), implicit=True))
    write_scan(scan, tmp_path / "out")
    back = read_scan(tmp_path / "out")._origin.diffusion
    np.testing.assert_array_equal(back.b_values, B_VALUES)
    np.testing.assert_allclose(back.directions, table.directions, atol=1e-6)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_enhanced_frames_give_a_direction_or_a_b_matrix(tmp_path, as_matrix):
    dataset = enhanced(weighted(standard))
    for number, group in enumerate(dataset.PerFrameFunctionalGroupsSequence):
        (diffusion,), vector = group.MRDiffusionSequence, VECTORS[number // 2]
        matrix = diffusion.DiffusionBValue * np.outer(vector, vector)
        pairs = zip(*np.triu_indices(3), strict=True)
        entries = {f"DiffusionBValue{'XYZ'[i]}{'XYZ'[j]}": matrix[i, j] for i, j in pairs}
        if as_matrix:
            diffusion.DiffusionBMatrixSequence = [item(**entries)]
        else:
            direction = item(DiffusionGradientOrientation=vector.tolist())
            diffusion.DiffusionGradientDirectionSequence = [direction]
    table = read_scan(save(tmp_path, [dataset]))._origin.diffusion
    np.testing.assert_array_equal(table.b_values, B_VALUES)
    agreement = np.sum(table.directions * VECTORS * TO_RAS, axis=1)
    np.testing.assert_allclose(np.abs(agreement) if as_matrix else agreement, [0, 1, 1, 1])


@pytest.mark.parametrize(("vendor", "mark"), [(philips, 0), (siemens, -1.0001)])
def test_a_trace_image_is_kept_out_of_the_table(tmp_path, vendor, mark):
    save(tmp_path, weighted(vendor, [*B_VALUES, 1000], [*VECTORS, [mark] * 3]))
    scan = read_scan(tmp_path)
    assert_in_place(scan, [0, 100, 200, 300])
    assert "tracew" in scan.notes[0]
    np.testing.assert_array_equal(scan._origin.diffusion.b_values, B_VALUES)
    assert_in_place(read_scan(tmp_path, series="5.2"), 400)


def test_a_series_of_traces_keeps_its_b_values(tmp_path):
    scan = read_scan(save(tmp_path, weighted(standard, [0, 800], np.zeros((2, 3)))))
    assert scan._origin.diffusion.b_values.tolist() == [0, 800]
    assert "name no direction" in scan.notes[0]


def test_unweighted_series_have_no_table(tmp_path):
    scan = read_scan(save(tmp_path, weighted(philips, [0, 0], np.zeros((2, 3)))))
    assert scan._origin.diffusion is None


def test_ge_directions_of_a_patient_lying_feet_first_get_a_note(tmp_path):
    (note,) = read_scan(save(tmp_path, weighted(ge, PatientPosition="FFS"))).notes
    assert "check the diffusion directions" in note


def with_matrices(tmp_path, vectors, entries_of):
    """`entries_of` turns a 3x3 b-matrix into the six values that the file holds."""
    dataset = enhanced(weighted(standard, vectors=vectors))
    for number, group in enumerate(dataset.PerFrameFunctionalGroupsSequence):
        (diffusion,), vector = group.MRDiffusionSequence, vectors[number // 2]
        values = entries_of(diffusion.DiffusionBValue * np.outer(vector, vector)).tolist()
        diffusion.DiffusionDirectionality = "BMATRIX"
        diffusion.DiffusionBMatrixSequence = [item(**dict(zip(B_MATRIX_KEYS, values, strict=True)))]
    return read_scan(save(tmp_path / "in", [dataset]))


@pytest.mark.parametrize("vectors", [VECTORS, np.eye(4)[:, 1:], np.eye(4)[[0, 1, 1, 3], 1:]])
@pytest.mark.parametrize(
    "entries_of",
    [lambda matrix: matrix.ravel()[:6], lambda matrix: matrix[np.triu_indices(3)] / 2],
    ids=["misfiled", "halved"],
)
def test_b_matrices_that_do_not_fit_give_every_volume_and_no_table(tmp_path, vectors, entries_of):
    scan = with_matrices(tmp_path, vectors, entries_of)
    assert_in_place(scan, [0, 100, 200, 300])
    assert "b-matrices do not fit" in scan.notes[0]
    write_scan(scan, tmp_path / "out")
    assert scan._origin.diffusion is read_scan(tmp_path / "out")._origin.diffusion is None


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_b_matrix_may_hold_the_imaging_gradients_and_be_in_milliseconds(tmp_path, unit):
    imaging = np.diag([5, 0, 20])
    scan = with_matrices(tmp_path, VECTORS, lambda one: unit * (one + imaging)[np.triu_indices(3)])
    agreement = np.sum(scan._origin.diffusion.directions * VECTORS * TO_RAS, axis=1)
    np.testing.assert_allclose(np.abs(agreement), [0, 1, 1, 1], atol=1e-3)
