"""Frames find their index in the array and their place in the patient."""

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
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
    save_one,
    stack,
    with_private,
)
from tests.io.patient import as_nifti, assert_same_in_patient


def dynamic(n_times, counter, n_slices=3):
    """Time point `t` is `100 t` brighter. `counter(t, slice)` gives what tells them apart."""
    return [
        image(number, 100 * time, **counter(time, number))
        for time in range(n_times)
        for number in range(n_slices)
    ]


@pytest.mark.slow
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


@pytest.mark.slow
@settings(max_examples=20)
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
    assert not scan._origin.is_oriented


@pytest.mark.slow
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


def weighting(volume):
    """Two unweighted volumes, and two directions."""
    direction = [float(volume == 1), float(volume == 3), 0]
    return {"DiffusionBValue": 1000 * (volume % 2), "DiffusionGradientOrientation": direction}


@pytest.mark.slow
@settings(max_examples=15)
@given(numbers=st.permutations(range(12)), strays=st.sets(st.integers(0, 11), max_size=3))
def test_philips_indices_overrule_any_counter(tmp_path_factory, numbers, strays):
    images = dynamic(4, lambda volume, _: {"Manufacturer": "Philips", **weighting(volume)})
    for n, dataset in enumerate(images):
        dataset.InstanceNumber, dataset.AcquisitionNumber = numbers[n], 19 if n in strays else 23
        with_private(dataset, "Philips MR Imaging DD 005", 0x20051413, "IS", n // 3 + 1)
    assert_in_place(read_scan(save(tmp_path_factory.mktemp("in"), images)), [0, 100, 200, 300])


@pytest.mark.slow
@settings(max_examples=15)
@given(numbers=st.permutations(range(9)))
def test_slices_of_one_weighting_stay_together_whatever_their_numbers(tmp_path_factory, numbers):
    images = dynamic(3, lambda n, z: {"InstanceNumber": numbers[3 * n + z], **weighting(n + 1)})
    scan = read_scan(save(tmp_path_factory.mktemp("in"), images))
    table = scan._origin.diffusion
    assert_in_place(scan, 100 * (table.b_values == 0) - 200 * table.directions[:, 1])


@pytest.mark.parametrize(
    "stamp",
    [
        lambda time, number: {"TriggerTime": (40 + number) * time},
        lambda time, number: {"AcquisitionTime": f"1200{time}{number}"},
        lambda time, number: {"InversionTime": 100 + 300 * time + 20 * number},
    ],
    ids=["trigger", "clock", "inversion"],
)
def test_time_stamps_overrule_instance_numbers_in_no_order(tmp_path, stamp):
    numbers = np.random.default_rng(0).permutation(9).reshape(3, 3).tolist()
    images = dynamic(3, lambda time, z: {"InstanceNumber": numbers[time][z], **stamp(time, z)})
    assert_in_place(read_scan(save(tmp_path, images)), [0, 100, 200])


@pytest.mark.parametrize("keyword", ["TriggerTime", "AcquisitionTime"])
def test_two_swapped_instance_numbers_mix_nothing(tmp_path, keyword):
    images = dynamic(3, lambda time, z: {"InstanceNumber": 3 * time + z, keyword: f"12000{time}"})
    images[0].InstanceNumber, images[3].InstanceNumber = 3, 0
    assert_in_place(read_scan(save(tmp_path, images)), [0, 100, 200])


def test_a_stray_acquisition_number_moves_no_slice(tmp_path):
    images = dynamic(3, lambda time, z: {"InstanceNumber": 3 * time + z, "AcquisitionNumber": 23})
    images[7].AcquisitionNumber = 19
    assert_in_place(read_scan(save(tmp_path, images)), [0, 100, 200])


def test_trigger_times_that_only_jitter_do_not_sort_a_dynamic_scan(tmp_path):
    triggers = np.random.default_rng(0).integers(300, 320, (3, 3)).tolist()
    images = dynamic(3, lambda n, z: {"InstanceNumber": 3 * n + z, "TriggerTime": triggers[n][z]})
    assert_in_place(read_scan(save(tmp_path, images)), [0, 100, 200])


@pytest.mark.parametrize(
    ("fact", "cause"),
    [
        (lambda n: {"DiffusionBValue": 500 * n}, "b-value"),
        (lambda n: {**weighting(1), "DiffusionGradientOrientation": [*np.eye(3)[n]]}, "direction"),
        (lambda n: {"EchoTime": 10 + 10 * n}, "echo time"),
        (lambda n: {"EchoTime": 100 + n}, "echo time"),
        (lambda n: {"TemporalPositionIdentifier": n + 1}, "time"),
        (lambda n: {"AcquisitionNumber": n + 1}, "time"),
    ],
)
def test_slices_that_each_lost_another_volume_are_refused(tmp_path, fact, cause):
    images = dynamic(3, lambda volume, _: fact(volume))
    with pytest.raises(RffastError, match=f"the slices of a volume differ in .*{cause};?"):
        read_scan(save(tmp_path, [one for n, one in enumerate(images) if n % 4]))


def test_a_lost_diffusion_slice_costs_only_its_volume(tmp_path):
    images = dynamic(
        3, lambda volume, z: {"InstanceNumber": 3 * volume + z, **weighting(volume + 1)}
    )
    scan = read_scan(save(tmp_path, images[1:]))
    assert_in_place(scan, [100, 200])
    assert scan._origin.diffusion.b_values.tolist() == [0, 1000]


def test_a_sweep_with_one_slice_at_each_time_is_a_volume(tmp_path):
    images = [image(number, TemporalPositionIdentifier=number + 1) for number in range(3)]
    assert_in_place(read_scan(save(tmp_path, images)))


def test_our_own_files_open_whole_even_with_mixed_weightings(tmp_path):
    """The first release wrote such files, from Philips series that it had sorted wrongly."""
    images = dynamic(4, lambda volume, _: {"AcquisitionNumber": volume, **weighting(volume)})
    write_scan(read_scan(save(tmp_path / "in", images)), tmp_path / "out")
    dataset = pydicom.dcmread(tmp_path / "out" / "MR000001.dcm")
    dataset.DiffusionBValue = 1000
    save_one(tmp_path / "out" / "MR000001.dcm", dataset)
    scan = read_scan(tmp_path / "out")
    assert_in_place(scan, [0, 100, 200, 300])
    assert scan._origin.diffusion is None
    assert "no table" in scan.notes[0]


def clocked(*times, **others):
    return lambda n, _: {"AcquisitionNumber": n + 1, "AcquisitionTime": times[n], **others}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counter", "step", "note"),
    [
        (clocked("120058", "120103", "120108", RepetitionTime=3.2), 5, ""),
        (clocked("12:00:00.1", "12:00:00.6", "12:00:01.1", RepetitionTime=3.2), 0.5, ""),
        (clocked("120000.000", "120002.010", "120004.005"), 2, ""),
        (clocked("120000", "120002", "120005", RepetitionTime=2600), 2.6, ""),
        (clocked("235955", "000000", "000005", RepetitionTime=3.2), 5, ""),
        (clocked("120000", "120000", "120000"), 2, ""),
        (clocked("120000", "120010", "120100", RepetitionTime=3.2), 30, "10 to 50 s apart"),
        (clocked("", "", "", RepetitionTime=3.2), None, "do not say how far apart"),
        (clocked("", "", "", ScanningSequence="SE"), None, "do not say how far apart"),
        (clocked("", "", "", RepetitionTime=3.2, TemporalResolution=7000), 7, ""),
        (lambda n, z: {"TriggerTime": 40 * n + z, "RepetitionTime": 3.2}, 0.04, ""),
        (lambda n, z: clocked("120000", "120003", "120006", TriggerTime=n**2)(n, z), 3, ""),
    ],
)
def test_the_time_step_is_measured_and_survives_every_output(tmp_path, counter, step, note):
    scan = read_scan(save(tmp_path / "in", dynamic(3, counter)))
    assert scan._origin.time_step == pytest.approx(step)
    assert [note in line for line in scan.notes] == [True] * bool(note)
    for name in ("out", "out.nii"):
        write_scan(scan, tmp_path / name)
        assert read_scan(tmp_path / name)._origin.time_step == pytest.approx(step)


def test_ge_adds_its_group_delay_to_the_repetition_time(tmp_path):
    images = dynamic(2, lambda n, z: {"InstanceNumber": 3 * n + z, "Manufacturer": "GE"})
    for dataset in images:
        with_private(dataset, "GEMS_PARM_01", 0x0043107C, "FL", 3)
    assert read_scan(save(tmp_path, images, implicit=True))._origin.time_step == 5
