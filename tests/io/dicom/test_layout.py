"""Frames find their index in the array and their place in the patient."""

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import RffastError, read_scan, write_scan
from tests.io.dicom.scanner import (
    CORNER,
    ORIENTATIONS,
    assert_in_place,
    enhanced,
    image,
    pixels_of,
    save,
    stack,
)
from tests.io.patient import as_nifti, assert_same_in_patient


def dynamic(n_times, counter, n_slices=3):
    """Time point `t` is `100 t` brighter. `counter(t, slice)` gives what tells them apart."""
    return [
        image(number, 100 * time, **counter(time, number))
        for time in range(n_times)
        for number in range(n_slices)
    ]


@pytest.mark.parametrize("phase", ["ROW", "COL", None])
@pytest.mark.parametrize("plane", ORIENTATIONS)
def test_each_voxel_keeps_its_place_in_the_patient(tmp_path, plane, phase):
    scan = read_scan(save(tmp_path / "in", stack(plane=plane, InPlanePhaseEncodingDirection=phase)))
    assert_in_place(scan)
    assert scan.data.shape == ((3, 8, 6) if phase == "ROW" else (3, 6, 8))
    assert scan.notes == ()

    write_scan(scan, tmp_path / "out.nii")
    assert_same_in_patient(tmp_path / "out.nii", as_nifti(scan))
    header = nibabel.load(tmp_path / "out.nii").header
    assert header["qform_code"] == header["sform_code"] == 1
    np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-3)
    assert read_scan(tmp_path / "out.nii").data.shape == scan.data.shape


def test_slices_are_sorted_along_the_normal_not_by_number(tmp_path):
    images = [image(n, plane="sagittal", InstanceNumber=label) for n, label in enumerate([2, 3, 1])]
    assert_in_place(read_scan(save(tmp_path, images)))


@given(
    n_echoes=st.integers(1, 3),
    n_times=st.integers(1, 3),
    n_slices=st.integers(1, 3),
    is_enhanced=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_any_order_of_frames_gives_the_same_array(
    tmp_path_factory, n_echoes, n_times, n_slices, is_enhanced, random
):
    key = "TemporalPositionIndex" if is_enhanced else "TemporalPositionIdentifier"
    images = [
        image(number, 500 * echo + 100 * time, "oblique", EchoTime=5 + 5 * echo, **{key: time + 1})
        for echo, time, number in np.ndindex(n_echoes, n_times, n_slices)
    ]
    random.shuffle(images)
    scan = read_scan(
        save(tmp_path_factory.mktemp("in"), [enhanced(images)] if is_enhanced else images)
    )
    assert scan.axes == (*["echo"] * (n_echoes > 1), *["time"] * (n_times > 1), "slice", "y", "x")
    assert_in_place(
        scan, np.squeeze(np.add.outer(500 * np.arange(n_echoes), 100 * np.arange(n_times)))
    )


@pytest.mark.parametrize(
    "counter",
    [
        lambda time, number: {"AcquisitionNumber": time + 9},
        lambda time, number: {"InstanceNumber": 10 * number + time},
        lambda time, number: {"AcquisitionTime": f"1259{time + 8:02}.5"},
        lambda time, number: {"TriggerTime": 50 * time},
    ],
    ids=["acquisition", "instance", "clock", "trigger"],
)
def test_repeated_positions_become_time(tmp_path, counter):
    scan = read_scan(save(tmp_path, dynamic(3, counter)))
    assert scan.axes[0] == "time"
    assert_in_place(scan, [0, 100, 200])


def test_enhanced_frames_follow_their_dimension_index(tmp_path):
    images = dynamic(3, lambda time, number: {"DimensionIndexValues": [1, number + 1, time + 1]})
    assert_in_place(read_scan(save(tmp_path, [enhanced(images[::-1])])), [0, 100, 200])


def test_echoes_are_told_apart_by_number_alone(tmp_path):
    scan = read_scan(save(tmp_path, dynamic(2, lambda echo, number: {"EchoNumbers": echo + 1})))
    assert scan.axes[0] == "echo"
    assert_in_place(scan, [0, 100])


def test_an_echo_time_that_varies_by_slice_is_one_echo(tmp_path):
    assert_in_place(read_scan(save(tmp_path, [image(n, EchoTime=90 + n / 10) for n in range(3)])))


@pytest.mark.parametrize(
    "counter",
    [
        lambda time, number: {"AcquisitionNumber": time + 1},
        lambda time, number: {"InstanceNumber": 3 * time + number},
    ],
    ids=["acquisition", "instance"],
)
def test_a_stopped_scan_loses_only_its_last_volume_and_says_so(tmp_path, counter):
    scan = read_scan(save(tmp_path, dynamic(3, counter)[:-1]))
    assert_in_place(scan, [0, 100])
    assert "left out 2 of 8 images" in scan.notes[0]


def test_a_lost_file_never_mixes_time_points(tmp_path):
    images = dynamic(3, lambda time, number: {"AcquisitionNumber": time + 1})
    assert_in_place(read_scan(save(tmp_path / "counted", images[:4] + images[5:])), [0, 200])

    images = dynamic(3, lambda time, number: {"InstanceNumber": 3 * time + number})
    with pytest.raises(RffastError, match="files of the series are missing"):
        read_scan(save(tmp_path / "uncounted", images[:1] + images[2:]))


def test_a_lost_echo_is_refused(tmp_path):
    images = dynamic(2, lambda echo, number: {"EchoTime": 5 + echo})
    with pytest.raises(RffastError, match="lack an echo"):
        read_scan(save(tmp_path, images[1:]))


def test_slabs_that_share_a_slice_are_one_volume(tmp_path):
    images = [image(number, InstanceNumber=n) for n, number in enumerate([0, 1, 2, 2, 3, 4])]
    scan = read_scan(save(tmp_path, images))
    assert_in_place(scan)
    assert "left out 1 of 6" in scan.notes[0]


def test_uneven_slices_are_noted_and_return_to_their_places_in_dicom(tmp_path):
    scan = read_scan(save(tmp_path / "in", [image(number) for number in (0, 1, 4)]))
    assert "4 to 12 mm apart" in scan.notes[0]
    write_scan(scan, tmp_path / "out")
    assert read_scan(tmp_path / "out").notes == scan.notes


def test_volumes_nudged_by_motion_correction_stay_a_time_series(tmp_path):
    corners = np.add(CORNER, [(0, 0, 0), (0.2, 0, 0.5), (0, 0, -0.3)])
    images = [one for n in range(3) for one in stack(corner=corners[n], AcquisitionNumber=n)]
    scan = read_scan(save(tmp_path, images))
    assert_in_place(scan, [0, 6, -3], tolerance=1)
    assert scan.notes == ("later volumes lie up to 0.54 mm from where the first is",)


def test_interleaved_acquisitions_are_one_volume(tmp_path):
    scan = read_scan(save(tmp_path, [image(n, AcquisitionNumber=n % 2) for n in range(6)]))
    assert scan.data.shape == (6, 6, 8)
    assert_in_place(scan)


def test_a_tilted_stack_is_sheared_not_straightened(tmp_path):
    images = [image(number, corner=np.add(CORNER, (2.0 * number, 0, 0))) for number in range(3)]
    scan = read_scan(save(tmp_path / "in", images))
    assert_in_place(scan)
    write_scan(scan, tmp_path / "out.nii")
    assert_same_in_patient(tmp_path / "out.nii", as_nifti(scan))


def test_a_single_slice_takes_its_thickness(tmp_path):
    scan = read_scan(save(tmp_path, [image(plane="coronal")]) / "0.dcm")
    assert_in_place(scan)
    np.testing.assert_allclose(np.linalg.norm(scan.affine[:3, :3], axis=0), (1.5, 2, 3))


@pytest.mark.parametrize(
    "lost",
    [
        {"ImagePositionPatient": None},
        {"ImageOrientationPatient": [0] * 6},
        {"ImagePositionPatient": [1e308] * 3},
    ],
    ids=["position", "orientation", "absurd"],
)
def test_unplaced_slices_are_stacked_by_number_with_a_note(tmp_path, lost):
    images = [image(number, InstanceNumber=number, **lost) for number in range(3)]
    scan = read_scan(save(tmp_path, images))
    np.testing.assert_array_equal(scan.data, [pixels_of(one) for one in images])
    assert "no position" in scan.notes[0]


@pytest.mark.parametrize(
    "keyword",
    [
        *("SeriesInstanceUID", "SeriesNumber", "StudyInstanceUID", "SOPInstanceUID", "ImageType"),
        *("Manufacturer", "Modality", "EchoTime", "SliceThickness", "SamplesPerPixel"),
        *("BitsStored", "HighBit", "PixelRepresentation", "PhotometricInterpretation"),
    ],
)
def test_a_missing_attribute_is_no_obstacle(tmp_path, keyword):
    scan = read_scan(save(tmp_path / "in", stack(**{keyword: None})))
    assert_in_place(scan)
    write_scan(scan, tmp_path / "out")
    assert_in_place(read_scan(tmp_path / "out"))


def test_another_plane_can_be_asked_for(tmp_path):
    scan = read_scan(save(tmp_path, stack(4)), plane="sagittal")
    assert scan.data.shape == (8, 4, 6)
    assert_in_place(scan)
