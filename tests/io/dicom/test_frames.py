"""Mosaics and grids are cut into slices, and each frame gets its size."""

import numpy as np
import pydicom
import pytest

from mri_rffast import read_scan, write_scan
from tests.io.dicom import scanner
from tests.io.dicom.scanner import (
    assert_in_place,
    image,
    item,
    mosaic,
    save,
    save_one,
    stack,
    with_private,
)

CLAIM = ["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"]


@pytest.mark.slow
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("plane", scanner.ORIENTATIONS)
def test_mosaics_are_unpacked_with_the_origin_corrected(tmp_path, plane, direction):
    files = [mosaic(7, plane, direction, 100 * time, InstanceNumber=time) for time in range(2)]
    scan = read_scan(save(tmp_path, files))
    assert scan.data.shape == (2, 7, 6, 8)
    assert_in_place(scan, [0, 100])


def test_a_mosaic_is_found_without_the_word_in_its_type(tmp_path):
    scan = read_scan(save(tmp_path, [mosaic(ImageType=["DERIVED", "PRIMARY", "M"])]))
    assert len(scan.data) == 7
    assert_in_place(scan)


def test_the_count_may_come_from_the_other_private_header(tmp_path):
    dataset = with_private(mosaic(csa=False), "SIEMENS MR HEADER", 0x0019100A, "US", 7)
    scan = read_scan(save(tmp_path, [dataset], implicit=True))
    assert len(scan.data) == 7
    assert_in_place(scan)


def test_an_anonymised_mosaic_is_cut_by_its_matrix_with_a_note(tmp_path):
    scan = read_scan(save(tmp_path, [mosaic(9, csa=False)]))
    assert len(scan.data) == 9
    assert_in_place(scan)
    assert "lost its Siemens header" in scan.notes[0]


@pytest.mark.parametrize(
    "matrix", [[8, 0, 0, 6], [4, 0, 0, 3]], ids=["as_acquired", "interpolated"]
)
def test_xa_slices_that_claim_to_be_mosaics_stay_whole(tmp_path, matrix):
    images = stack(ImageType=CLAIM, AcquisitionMatrix=matrix, SoftwareVersions="syngo MR XA30")
    scan = read_scan(save(tmp_path, images))
    assert scan.data.shape == (3, 6, 8)
    assert_in_place(scan)


def test_a_stale_count_does_not_cut_up_a_slice(tmp_path):
    dataset = image(ImageType=CLAIM, AcquisitionMatrix=[8, 0, 0, 6])
    with_private(dataset, "SIEMENS MR HEADER", 0x0019100A, "US", 4)
    assert read_scan(save(tmp_path, [dataset])).data.shape == (1, 6, 8)


def test_united_imaging_grids_list_their_tiles(tmp_path):
    images = stack(5, plane="oblique")
    dataset = image(plane="oblique", pixels=scanner.tiled(images, 2, 3), Manufacturer="UIH")
    del dataset.ImagePositionPatient
    tiles = [item(ImagePositionPatient=one.ImagePositionPatient) for one in images]
    with_private(dataset, "Image Private Header", 0x00651051, "SQ", tiles)
    scan = read_scan(save(tmp_path, [dataset]))
    assert len(scan.data) == 5
    assert_in_place(scan)


def test_an_old_multi_frame_stack_is_spaced_along_the_normal(tmp_path):
    pixels = np.array([scanner.pixels_of(one) for one in stack()])
    dataset = image(pixels=pixels, NumberOfFrames=3, SpacingBetweenSlices=4)
    assert_in_place(read_scan(save(tmp_path, [dataset])))


@pytest.mark.parametrize("kind", ["DS", "UT", "LO"])
@pytest.mark.parametrize(
    "text",
    ["2,0\\1,5", "2\\1.5\\", "2.0,1.5", "2, 1.5", "2 1.5", "2/1,5", "2 mm\\1.5mm", "+2E0\\15e-1\0"],
)
def test_oddly_written_decimals_are_read(tmp_path, text, kind):
    dataset = image(PixelSpacing=None)
    dataset.add_new("PixelSpacing", kind, "1" * 14)
    file = save_one(tmp_path / "in.dcm", dataset)
    file.write_bytes(file.read_bytes().replace(b"1" * 14, text.encode().ljust(14)))
    scan = read_scan(file)
    assert_in_place(scan)
    assert scan.notes == ()


def test_decimal_commas_are_read_in_every_attribute(tmp_path):
    images = stack(plane="oblique", RescaleSlope="1.0", RescaleIntercept="0.5", SliceThickness=2.5)
    for dataset in images:
        for element in [element for element in dataset if element.VR == "DS"]:
            text = "\\".join(map(str, np.atleast_1d(element.value)))
            dataset.add_new(element.tag, "UT", text.replace(".", ","))
    write_scan(read_scan(save(tmp_path / "in", images, implicit=True)), tmp_path / "out")
    assert_in_place(read_scan(tmp_path / "out"), 0.5, tolerance=1.01)
    assert pydicom.dcmread(tmp_path / "out" / "MR000001.dcm").SliceThickness == 2.5


@pytest.mark.parametrize(
    ("changes", "size", "note"),
    [
        ({"PixelSpacing": None}, (1, 1, 3), "taken as 1 by 1 mm"),
        ({"PixelSpacing": [0, 0]}, (1, 1, 3), "taken as 1 by 1 mm"),
        ({"PixelSpacing": 0.5}, (0.5, 0.5, 3), "its one value"),
        ({"PixelSpacing": None, "ImagerPixelSpacing": [2, 4]}, (4, 2, 3), "ImagerPixelSpacing"),
        ({"PixelSpacing": None, "ReconstructionDiameter": 24}, (3, 3, 3), "field of view"),
        ({"SliceThickness": None}, (1.5, 2, 1), "no slice thickness"),
    ],
)
def test_an_assumed_voxel_size_is_noted(tmp_path, changes, size, note):
    scan = read_scan(save(tmp_path, [image(**changes)]))
    np.testing.assert_allclose(np.linalg.norm(scan.affine[:3, :3], axis=0), size)
    assert [note in line for line in scan.notes] == [True]
