import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import uid

from mri_rffast import RffastError, Scan, __version__, read_scan, write_scan
from mri_rffast.io.dicom.tags import decimal
from mri_rffast.io.geometry import flip
from tests.io.dicom import scanner
from tests.io.dicom.scanner import assert_in_place, enhanced, image, save, stack, with_private
from tests.io.patient import as_nifti, assert_same_in_patient, oblique_affine

VOLUME = ("slice", "y", "x")
# What anonymisers and old scanners leave behind.
SLOPPY = {
    "PatientBirthDate": "XXXX",
    "PatientSex": "female",
    "PatientAge": "42",
    "PatientWeight": 0,
    "StudyDate": "2001.02.03",
    "StudyTime": "12:30:00",
    "StudyID": "a much too long study identifier",
    "SliceThickness": 0,
    "SpecificCharacterSet": "ISO_IR 100",
    "PatientName": "Müller^Zoë",
    "SeriesDescription": "é" * 64,
}
SOURCES = {
    "plain": lambda: stack(plane="oblique"),
    "sloppy": lambda: stack(**SLOPPY),
    "knee": lambda: stack(BodyPartExamined="KNEE", Laterality="L"),
    "brain": lambda: stack(BodyPartExamined="BRAIN", Laterality="", InversionTime=0, TriggerTime=0),
    "gated": lambda: stack(ScanningSequence=["GR", "IR"], ScanOptions="CG", TriggerTime=40),
    "enhanced": lambda: [enhanced(stack(plane="sagittal"), InversionRecovery="YES")],
    "mosaic": lambda: [scanner.mosaic()],
}


def noise(*shape):
    return np.random.default_rng(0).random(shape)


def written(scan, folder):
    write_scan(scan, folder)
    return [pydicom.dcmread(file) for file in sorted(folder.iterdir())]


def test_the_output_is_a_new_series_in_the_sources_study(tmp_path):
    sources = [with_private(one, "SIEMENS MR HEADER", 0x00191008, "CS", "X") for one in stack()]
    for source in sources:
        source.compress(uid.RLELossless, encoding_plugin="pydicom")
    scan = read_scan(save(tmp_path / "in", sources))
    outputs = written(replace(scan, data=scan.data + 1), tmp_path / "out")
    for source, output in zip(sources, outputs, strict=True):
        for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
            assert output[keyword] == source[keyword]
        for keyword in ("SeriesInstanceUID", "SeriesNumber", "SOPInstanceUID"):
            assert output[keyword] != source[keyword]
        assert output.ImagePositionPatient == source.ImagePositionPatient
        assert output.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
        assert output.RelatedSeriesSequence[0].SeriesInstanceUID == source.SeriesInstanceUID
        assert output.ImageType[:2] == ["DERIVED", "SECONDARY"]
        assert "research reconstruction" in output.SeriesDescription
        assert __version__ in output.SoftwareVersions
        assert output.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
        assert not any(element.is_private for element in output.iterall())
        np.testing.assert_array_equal(output.pixel_array, source.pixel_array + 1)
    assert len({output.SeriesInstanceUID for output in outputs}) == 1
    assert len({output.SOPInstanceUID for output in outputs}) == 3


@pytest.mark.parametrize("name", SOURCES)
def test_output_from_dicom_is_valid_and_in_place(tmp_path, program, name):
    scan = read_scan(save(tmp_path / "in", SOURCES[name]()))
    write_scan(scan, tmp_path / "out")
    assert scanner.validation_errors(program("dciodvfy"), tmp_path / "out" / "MR000002.dcm") == []
    assert_in_place(read_scan(tmp_path / "out"))


def test_sloppy_values_are_mended_or_dropped(tmp_path):
    output = written(read_scan(save(tmp_path / "in", stack(**SLOPPY))), tmp_path / "out")[0]
    assert (output.StudyDate, output.StudyTime) == ("20010203", "123000")
    assert (output.PatientName, output.PatientBirthDate) == ("Müller^Zoë", "")


@pytest.mark.parametrize("affine", [None, oblique_affine(), oblique_affine() * (-1, 1, 1, 1)])
def test_output_from_an_array_is_valid_and_dcm2niix_agrees(tmp_path, program, affine):
    scan = Scan(noise(2, 3, 6, 8) - 0.2, ("time", *VOLUME), affine=affine)
    write_scan(scan, tmp_path / "out")
    assert scanner.validation_errors(program("dciodvfy"), tmp_path / "out" / "MR000001.dcm") == []
    command = [program("dcm2niix"), "-f", "back", "-o", tmp_path, tmp_path / "out"]
    subprocess.run(command, check=True, capture_output=True)
    placed = scan if affine is not None else replace(scan, affine=np.diag([-1.0, -1, 1, 1]))
    assert_same_in_patient(tmp_path / "back.nii", as_nifti(placed), tolerance=2e-5)


@pytest.mark.parametrize("plane", [None, "coronal"])
def test_planes_return_to_the_rows_and_columns_of_the_source(tmp_path, plane):
    sources = stack(InPlanePhaseEncodingDirection="ROW")
    outputs = written(read_scan(save(tmp_path / "in", sources), plane=plane), tmp_path / "out")
    assert [one.PixelData for one in outputs] == [one.PixelData for one in sources]
    assert outputs[0].InPlanePhaseEncodingDirection == "ROW"


def test_a_scan_that_was_moved_follows_its_affine_not_its_source(tmp_path):
    scan = flip(read_scan(save(tmp_path / "in", stack(4))), [0, 2])
    write_scan(replace(scan, data=scan.data[:2]), tmp_path / "out")
    assert_in_place(read_scan(tmp_path / "out"))


def test_every_echo_time_point_and_contrast_is_written(tmp_path):
    sources = [
        image(
            number, offset, ImageType=["DERIVED", "PRIMARY", kind], EchoTime=te, AcquisitionNumber=n
        )
        for offset, (kind, te, n, number) in enumerate(
            (kind, te, n, number)
            for kind in "WF"
            for te in (4, 9)
            for n in (1, 2)
            for number in (0, 1)
        )
    ]
    for number, source in enumerate(sources):
        source.InstanceNumber = number
    scan = read_scan(save(tmp_path / "in", sources))
    outputs = written(scan, tmp_path / "out")
    assert [(one.EchoTime, one.PixelData) for one in outputs] == [
        (one.EchoTime, one.PixelData) for one in sources
    ]
    back = read_scan(tmp_path / "out")
    assert (back.axes, back.notes) == (("component", "echo", "time", *VOLUME), scan.notes)
    np.testing.assert_array_equal(back.data, scan.data)


@pytest.mark.slow
@pytest.mark.parametrize("names", [("component", "time"), ("echo", "average"), ("time", "echo")])
def test_axes_survive_being_written_twice(tmp_path, names):
    scan = first = Scan(np.arange(288.0).reshape(2, 3, 2, 4, 6), (*names, *VOLUME))
    for name in ("once", "twice"):
        write_scan(scan, tmp_path / name)
        scan = read_scan(tmp_path / name)
        order = [first.axes.index(axis) for axis in scan.axes]
        np.testing.assert_array_equal(scan.data, first.data.transpose(order))


def test_complex_data_makes_a_magnitude_and_a_phase_series(tmp_path, program):
    data = (1 + noise(2, 6, 8)) * np.exp(7j * noise(2, 6, 8))
    outputs = written(Scan(data, VOLUME), tmp_path / "out")
    assert [(one.SeriesNumber, one.ImageType[3]) for one in outputs[::2]] == [
        (10001, "M"),
        (20001, "P"),
    ]
    assert scanner.validation_errors(program("dciodvfy"), tmp_path / "out" / "PH000001.dcm") == []
    np.testing.assert_allclose(read_scan(tmp_path / "out").data, data, rtol=1e-4)


@pytest.mark.parametrize("peak", [1e-9, 1, 300, 1e9])
def test_one_scale_serves_the_series_and_stored_values_display_well(tmp_path, peak):
    data = peak * noise(3, 6, 8) * np.reshape([0.1, 1, 0.5], (3, 1, 1))
    outputs = written(Scan(data, VOLUME), tmp_path / "out")
    assert len({(one.RescaleSlope, one.RescaleIntercept) for one in outputs}) == 1
    assert outputs[1].pixel_array.max() == 32767
    assert "WindowCenter" not in outputs[0]
    np.testing.assert_allclose(read_scan(tmp_path / "out").data, data, atol=2e-5 * peak)


def test_values_on_a_scanners_scale_need_no_slope(tmp_path):
    data = 3000 * noise(1, 6, 8)
    (output,) = written(Scan(data, VOLUME), tmp_path / "out")
    assert "RescaleSlope" not in output
    np.testing.assert_array_equal(output.pixel_array, np.rint(data[0]))
    assert output.WindowWidth == output.pixel_array.max() + 1


def test_blank_and_non_finite_planes_are_written(tmp_path):
    data = np.zeros((2, 2, 2))
    assert not written(Scan(data, VOLUME), tmp_path / "blank")[0].pixel_array.any()
    data[0] = [[np.nan, np.inf], [-np.inf, 7]]
    assert written(Scan(data, VOLUME), tmp_path / "odd")[0].pixel_array.tolist() == [[0, 7], [0, 7]]


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_decimal_strings_fit_and_stay_close(value):
    assert len(decimal(value)) <= 16
    assert float(decimal(value)) == pytest.approx(value, rel=1e-8, abs=1e-300)


def test_new_content_or_settings_give_new_uids(tmp_path):
    scan = read_scan(save(tmp_path / "in", stack(1)))
    variants = [scan, replace(scan, data=scan.data + 1), replace(scan, settings={"seed": 1})]
    outputs = [written(variant, tmp_path / "out")[0] for variant in variants]
    assert len({one.SeriesInstanceUID for one in outputs}) == 3
    assert len({one.SOPInstanceUID for one in outputs}) == 3


def test_unplaced_images_do_not_claim_the_frame_of_reference(tmp_path):
    scan = read_scan(save(tmp_path / "in", [image(ImagePositionPatient=None)]))
    assert written(scan, tmp_path / "out")[0].FrameOfReferenceUID != "1.2.3.2"


def test_only_an_earlier_output_is_replaced(tmp_path):
    write_scan(Scan(noise(3, 6, 8), VOLUME), tmp_path / "out")
    assert len(written(Scan(noise(2, 6, 8), VOLUME), tmp_path / "out")) == 2
    theirs = scanner.save_one(tmp_path / "out" / "MR000009.dcm", image())
    with pytest.raises(RffastError, match=r"holds MR000009\.dcm"):
        write_scan(Scan(noise(1, 6, 8), VOLUME), tmp_path / "out")
    assert theirs.exists()


def test_a_dcm_file_holds_one_plane(tmp_path):
    write_scan(Scan(np.ones((1, 6, 8)), VOLUME), tmp_path / "one.dcm")
    assert pydicom.dcmread(tmp_path / "one.dcm").pixel_array.shape == (6, 8)
    with pytest.raises(RffastError, match="give a folder, such as two/"):
        write_scan(Scan(np.ones((2, 6, 8)), VOLUME), tmp_path / "two.dcm")


def test_sheared_planes_are_refused_not_misplaced(tmp_path):
    affine = np.eye(4)
    affine[0, 1] = 0.2
    with pytest.raises(RffastError, match="write NIfTI"):
        write_scan(Scan(noise(2, 6, 8), VOLUME, affine=affine), tmp_path / "out")


@pytest.mark.parametrize("name", ["out", "out.dcm"])
def test_a_failed_write_gives_the_systems_reason_and_leaves_nothing(tmp_path, name):
    resource = pytest.importorskip("resource")
    scan = Scan(np.ones((1, 256, 256)), ("slice", "y", "x"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(RffastError) as refusal:
            write_scan(scan, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(refusal.value) == f"{tmp_path / name}: cannot write: File too large"
    assert not list(tmp_path.iterdir())
