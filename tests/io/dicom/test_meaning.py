"""Rescaling, phase units and complex images, as each vendor stores them."""

import numpy as np
import pytest

from mri_rffast import RffastError, read_scan, write_scan
from tests.io.dicom.scanner import (
    SHAPE,
    assert_in_place,
    enhanced,
    image,
    item,
    pixels_of,
    save,
    stack,
    with_private,
)

MAGNITUDE = np.arange(100, 148).reshape(SHAPE)
# Well short of a whole turn, so that its range does not give its unit away.
PHASE = np.linspace(-0.4, 1.1, 48).reshape(SHAPE)
COMPLEX = MAGNITUDE * np.exp(1j * PHASE)


def typed(letter, pixels, **changes):
    return image(pixels=np.rint(pixels), ImageType=["ORIGINAL", "PRIMARY", letter], **changes)


def siemens_phase(**changes):
    stored = (PHASE / np.pi + 1) * 2048
    return typed("P", stored, RescaleSlope=2, RescaleIntercept=-4096, **changes)


def philips(dataset, slope):
    dataset.Manufacturer = "Philips Medical Systems"
    return with_private(dataset, "Philips MR Imaging DD 001", 0x2005100E, "FL", slope)


def philips_phase():
    stored = (1000 * PHASE + 3142) / 1.5345
    return typed("P", stored, RescaleSlope=1.5345, RescaleIntercept=-3142, RescaleType="mrad")


def ge(code, pixels):
    dataset = typed("OTHER", pixels, Manufacturer="GE MEDICAL SYSTEMS")
    return with_private(dataset, "GEMS_PARM_01", 0x0043102F, "SS", code)


def enhanced_pair():
    frames = [siemens_phase(ComplexImageComponent="PHASE"), typed("M", MAGNITUDE)]
    frames[1].ComplexImageComponent = "MAGNITUDE"
    return [enhanced(frames)]


PAIRS = {
    "siemens": lambda: [typed("M", MAGNITUDE), siemens_phase()],
    "siemens_two_series": lambda: [typed("M", MAGNITUDE), siemens_phase(SeriesNumber=6)],
    "siemens_unscaled": lambda: [typed("M", MAGNITUDE), typed("P", PHASE * 4096 / np.pi)],
    "philips_mrad": lambda: [typed("M", MAGNITUDE), philips_phase()],
    "philips_precise": lambda: [
        philips(typed("M", 4 * MAGNITUDE), 4),
        philips(philips_phase(), 651.7),
    ],
    "ge": lambda: [ge(0, MAGNITUDE), ge(1, 1000 * PHASE)],
    "real_imaginary": lambda: [
        typed("R", 100 * COMPLEX.real, RescaleSlope=0.01),
        typed("I", 50 * COMPLEX.imag + 7, RescaleSlope=0.02, RescaleIntercept=-0.14),
    ],
    "enhanced": enhanced_pair,
}


@pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])
@pytest.mark.parametrize("name", PAIRS)
def test_two_components_join_into_one_complex_image(tmp_path, name, implicit):
    scan = read_scan(save(tmp_path, PAIRS[name](), implicit=implicit))
    assert (scan.axes, scan.data.dtype) == (("slice", "y", "x"), np.complex64)
    np.testing.assert_allclose(scan.data[0], COMPLEX, rtol=1.2e-3)


def test_a_spare_component_is_named_as_left_out(tmp_path):
    scan = read_scan(save(tmp_path, [ge(0, MAGNITUDE), ge(2, COMPLEX.real), ge(3, COMPLEX.imag)]))
    np.testing.assert_allclose(scan.data[0], COMPLEX, atol=0.71)
    assert "left out the series' other components: magnitude" in scan.notes


def test_a_phase_series_joins_on_request_in_the_unit_of_its_header(tmp_path):
    images = [typed("M", MAGNITUDE), siemens_phase(SeriesNumber=6), image(SeriesNumber=7)]
    folder = save(tmp_path, images)
    assert "its phase is series 6" in read_scan(folder, series=5).notes[0]
    joined = read_scan(folder, series=5, phase=folder)
    np.testing.assert_allclose(joined.data[0], COMPLEX, rtol=1.2e-3)
    assert not any("--phase" in note for note in joined.notes)


def test_phase_alone_keeps_the_units_of_its_files(tmp_path):
    scan = read_scan(save(tmp_path, [siemens_phase()]))
    np.testing.assert_allclose(scan.data[0], PHASE * 4096 / np.pi, atol=1)
    assert "phase images" in scan.notes[0]


@pytest.mark.parametrize("is_enhanced", [False, True])
def test_each_frame_has_its_own_slope(tmp_path, is_enhanced):
    images = [
        image(n, pixels=(pixels_of(image(n)) - n) * 2**n, RescaleSlope=0.5**n, RescaleIntercept=n)
        for n in range(3)
    ]
    assert_in_place(read_scan(save(tmp_path, [enhanced(images)] if is_enhanced else images)))


@pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])
@pytest.mark.parametrize("creator", ["kept", "removed", "moved"])
def test_philips_values_are_the_precise_ones(tmp_path, creator, implicit):
    dataset = image(pixels=MAGNITUDE, RescaleSlope=1.3, RescaleIntercept=0)
    if creator == "moved":
        with_private(dataset, "AN ARCHIVE", 0x2005100E, "FL", 99)
    philips(dataset, 0.25)
    if creator == "removed":
        del dataset[0x20050010]
    scan = read_scan(save(tmp_path, [dataset], implicit=implicit))
    np.testing.assert_allclose(scan.data[0], 4 * MAGNITUDE)


def test_another_vendors_private_attribute_is_not_taken_for_a_slope(tmp_path):
    dataset = with_private(image(), "AN ARCHIVE", 0x2005100E, "FL", 99)
    assert_in_place(read_scan(save(tmp_path, [dataset])))


def test_a_real_world_mapping_stands_in_for_the_slope(tmp_path):
    mapping = item(RealWorldValueSlope=0.5, RealWorldValueIntercept=3.0)
    dataset = image(pixels=MAGNITUDE, RealWorldValueMappingSequence=[mapping])
    np.testing.assert_allclose(read_scan(save(tmp_path, [dataset])).data[0], MAGNITUDE / 2 + 3)


def test_dixon_contrasts_get_an_axis_of_their_own(tmp_path):
    water = stack(ImageType=["DERIVED", "PRIMARY", "W"], InstanceNumber=1)
    fat = stack(offset=300, ImageType=["DERIVED", "PRIMARY", "F"], InstanceNumber=2)
    scan = read_scan(save(tmp_path, water + fat))
    assert scan.axes[0] == "component"
    assert scan.notes == ("the components are, in order: water, fat",)
    assert_in_place(scan, [0, 300])


def test_wide_integers_are_not_rounded(tmp_path):
    dataset = image(BitsAllocated=32, BitsStored=32, HighBit=31)
    dataset.PixelData = (MAGNITUDE + 2**30).astype("<i4").tobytes()
    np.testing.assert_array_equal(read_scan(save(tmp_path, [dataset])).data[0], MAGNITUDE + 2**30)


@pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])
@pytest.mark.parametrize("kind", ["US", "OW"])
def test_a_modality_lut_is_applied_and_clips_at_its_ends(tmp_path, kind, implicit):
    entries, table = np.array([7, 10, 300, 40_000], "<u2"), item()
    table.add_new("LUTDescriptor", "SS", [4, -1, 16])
    table.add_new("LUTData", kind, entries.tobytes() if kind == "OW" else entries.tolist())
    dataset = image(pixels=[[-5, -1, 0], [1, 2, 9]], ModalityLUTSequence=[table])
    scan = read_scan(save(tmp_path, [dataset], implicit=implicit))
    assert scan.data[0].tolist() == [[7, 7, 10], [300, 40_000, 40_000]]

    table.LUTDescriptor = [9, -1, 16]
    with pytest.raises(RffastError, match="Modality LUT"):
        read_scan(save(tmp_path, [dataset], implicit=implicit))


def test_a_slope_that_is_no_number_is_noted(tmp_path):
    dataset = image()
    dataset.add_new("RescaleSlope", "LO", "none")
    assert "RescaleSlope is not a number" in read_scan(save(tmp_path, [dataset])).notes[0]


@pytest.mark.parametrize(("sequence", "name"), [("B0map", "field_map"), ("other", "computed_map")])
def test_a_ge_map_and_its_magnitude_are_components_not_time(tmp_path, sequence, name):
    images = stack(offset=300, Manufacturer="GE") + stack(Manufacturer="GE")
    for number, dataset in enumerate(images):
        dataset.InstanceNumber = number
        with_private(dataset, "GEMS_PARM_01", 0x00431030, "SS", 2 * (number // 3))
        with_private(dataset, "GEMS_ACQU_01", 0x0019109E, "LO", sequence)
    write_scan(read_scan(save(tmp_path / "in", images)), tmp_path / "out")
    for scan in map(read_scan, (tmp_path / "in", tmp_path / "out")):
        assert scan.axes[0] == "component"
        assert scan.notes == (f"the components are, in order: magnitude, {name}",)
        assert_in_place(scan, [0, 300])


@pytest.mark.parametrize(
    ("kind", "unit", "scale_slope", "name"),
    [
        ("VELOCITY MAP", "cm/s", 0, "velocity_map"),
        ("VELOCITY MAP", "cm/sec", 3, "velocity_map"),
        ("VELOCITY MAP", "US", 0, "velocity_map"),
        ("PHASE MAP", "Hz", 7, "field_map"),
        ("B0 MAP", None, 0, "field_map"),
    ],
)
def test_a_map_that_is_typed_as_phase_keeps_its_values(tmp_path, kind, unit, scale_slope, name):
    scale = {"RescaleSlope": 0.5, "RescaleIntercept": -150, "RescaleType": unit}
    mapped = image(pixels=2 * MAGNITUDE, ImageType=["ORIGINAL", "PRIMARY", kind, "P"], **scale)
    scan = read_scan(save(tmp_path / "in", [typed("M", MAGNITUDE), philips(mapped, scale_slope)]))
    write_scan(scan, tmp_path / "out")
    for found in scan, read_scan(tmp_path / "out"):
        np.testing.assert_allclose(found.data[:, 0], [MAGNITUDE, MAGNITUDE - 150], atol=1e-3)
        assert f"the components are, in order: magnitude, {name}" in found.notes


def test_a_velocity_encoded_phase_in_an_angular_unit_is_a_phase(tmp_path):
    phase = siemens_phase()
    phase.ImageType = ["ORIGINAL", "PRIMARY", "VELOCITY", "P"]
    scan = read_scan(save(tmp_path, [typed("M", MAGNITUDE), phase]))
    np.testing.assert_allclose(scan.data[0], COMPLEX, rtol=1.2e-3)


def test_a_real_velocity_map_keeps_its_values(scans):
    scan = read_scan(scans / "hard" / "philips_fieldmap.dcm")
    assert (scan.data[1].min(), round(scan.data[1].max())) == (-500, 496)
    assert "the velocity_map is in cm/s" in scan.notes
