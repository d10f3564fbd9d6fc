import json
import struct
import subprocess

import nibabel
import numpy as np
import pytest

from mri_rffast import read_scan, write_scan
from tests.io.dicom import scanner

TIMING = ("RepetitionTime", "EchoTime", "FlipAngle")
READOUT = ("EffectiveEchoSpacing", "TotalReadoutTime")


def converted(folder, output, **options):
    write_scan(read_scan(folder, **options), output)
    return json.loads(output.with_suffix(".json").read_text())


def phase_encoding(image):
    """The direction in the patient, which does not depend on how the voxels are stored."""
    name = json.loads(image.with_suffix(".json").read_text())["PhaseEncodingDirection"]
    return nibabel.load(image).affine[:3, "ijk".index(name[0])] * (-1 if name[1:] else 1)


@pytest.fixture
def dcm2niix(program, tmp_path):
    def convert(folder):
        command = [program("dcm2niix"), "-z", "n", "-f", "theirs", "-o", tmp_path, folder]
        subprocess.run(command, check=True, capture_output=True)
        return tmp_path / "theirs.nii"

    return convert


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("formats/siemens_mosaic_ax/dicom", (*READOUT, "SliceTiming", "DwellTime")),
        ("formats/siemens_mosaic_cor/dicom", (*READOUT, "SliceTiming")),
        ("formats/siemens_xa10_enhanced/dicom", (*READOUT, "SliceTiming", "DwellTime")),
        ("formats/siemens_sag_classic/dicom", ()),
        ("hard/ge_group_delay", READOUT),
        ("hard/ge_dwi_linear", READOUT),
    ],
)
def test_real_scans_agree_with_dcm2niix(scans, dcm2niix, tmp_path, name, more):
    theirs, ours = dcm2niix(scans / name), tmp_path / "ours.nii"
    fields = converted(scans / name, ours, plane=0)
    expected = json.loads(theirs.with_suffix(".json").read_text())
    for field in (*TIMING, *more):
        # dcm2niix may time the slices by another volume, whose stamps are a tick of 2.5 ms off.
        tick = 0.00251 if field == "SliceTiming" else 0
        assert fields[field] == pytest.approx(expected[field], rel=1e-4, abs=tick), field
    np.testing.assert_allclose(phase_encoding(ours), phase_encoding(theirs), atol=1e-3)


def test_a_real_diffusion_table_agrees_with_dcm2niix(scans, dcm2niix, tmp_path):
    theirs, ours = dcm2niix(scans / "hard/philips_diffusion"), tmp_path / "ours.nii"
    converted(scans / "hard/philips_diffusion", ours)
    # dcm2niix reverses the rows, and so the handedness. FSL then reverses our first axis too.
    volumes = [
        nibabel.load(path).get_fdata()[:, ::step] for path, step in ((ours, 1), (theirs, -1))
    ]
    alike = np.corrcoef(*(one.reshape(-1, 7).T for one in volumes))[:7, 7:]
    order = alike.argmax(axis=1)
    assert sorted(order) == list(range(7))
    b_values, expected = (np.loadtxt(path.with_suffix(".bval")) for path in (ours, theirs))
    np.testing.assert_allclose(b_values, expected[order])
    vectors, expected = (np.loadtxt(path.with_suffix(".bvec")).T for path in (ours, theirs))
    weighted = b_values > 0
    np.testing.assert_allclose(
        vectors[weighted], expected[order][weighted] * (-1, -1, 1), atol=1e-4
    )


def test_echo_times_are_listed_by_volume_and_the_patient_is_not(tmp_path):
    images = [*scanner.stack(EchoTime=25, InstitutionName="Clinic"), *scanner.stack(EchoTime=10)]
    fields = converted(scanner.save(tmp_path / "in", images), tmp_path / "out.nii")
    assert (fields["EchoTime"], fields["RepetitionTime"]) == ([0.01, 0.025], 2)
    text = json.dumps(fields)
    assert not any(word in text for word in ("Patient", "Volunteer", "ID0042", "Clinic", "t2_tse"))


def test_the_time_between_volumes_is_not_the_excitations(tmp_path):
    options = {"RepetitionTime": 3.2, "MRAcquisitionType": "3D"}
    images = [
        image
        for n in range(3)
        for image in scanner.stack(
            AcquisitionNumber=n, AcquisitionTime=f"1200{5 * n:02}", **options
        )
    ]
    fields = converted(scanner.save(tmp_path / "in", images), tmp_path / "out.nii")
    assert (fields["RepetitionTime"], fields["RepetitionTimeExcitation"]) == (5, 0.0032)
    assert "SliceTiming" not in fields


@pytest.mark.parametrize("direction", [1, -1])
def test_slice_times_follow_their_slices(tmp_path, direction):
    times = [0.0, 800, 200, 1000, 400, 1200, 600]
    dataset = scanner.mosaic(direction=direction, ScanningSequence="EP")
    scanner.with_private(dataset, "SIEMENS MR HEADER", 0x00191029, "FD", times)
    fields = converted(scanner.save(tmp_path / "in", [dataset]), tmp_path / "out.nii")
    tiles = scanner.pixels_of(dataset)[:: scanner.SHAPE[0], :: scanner.SHAPE[1]].ravel().tolist()
    corners = nibabel.load(tmp_path / "out.nii").get_fdata()[0, 0]
    assert fields["SliceTiming"] == [times[tiles.index(value)] / 1000 for value in corners]


@pytest.mark.parametrize("keyword", ["InversionTime", "RepetitionTime"])
def test_a_time_that_bids_wants_single_is_listed_under_another_name(tmp_path, keyword):
    images = [one for time in (900, 300) for one in scanner.stack(**{keyword: time})]
    fields = converted(scanner.save(tmp_path / "in", images), tmp_path / "out.nii")
    assert keyword not in fields
    assert fields[f"{keyword}PerVolume"] == [0.3, 0.9]
    again = converted(tmp_path / "out.nii", tmp_path / "again.nii")
    assert again == fields


@pytest.mark.parametrize("axis", ["COL", "ROW"])
@pytest.mark.parametrize("setting", ["LINEAR", "REVERSE_LINEAR", (0, 0), (4, 0), (0, 2), (4, 2)])
def test_the_polarity_of_ge_agrees_with_dcm2niix(dcm2niix, tmp_path, setting, axis):
    options = {"ScanningSequence": "EP", "InPlanePhaseEncodingDirection": axis}
    images = scanner.stack(Manufacturer="GE MEDICAL SYSTEMS", **options)
    for number, image in enumerate(images):
        image.InstanceNumber = number + 1
        if isinstance(setting, str):
            image.RectilinearPhaseEncodeReordering = setting
            continue
        header = bytearray(1000)
        struct.pack_into("<H6xf", header, 24, 32, 24.0)
        for offset, value in (0x30, setting[0]), (0x3A, 0x800), (0x394, setting[1]):
            struct.pack_into("<H", header, 32 + offset, value)
        scanner.with_private(image, "GEMS_PARM_01", 0x0043102A, "OB", bytes(header))
    folder, ours = scanner.save(tmp_path / "in", images), tmp_path / "ours.nii"
    converted(folder, ours)
    np.testing.assert_allclose(phase_encoding(ours), phase_encoding(dcm2niix(folder)), atol=1e-3)
