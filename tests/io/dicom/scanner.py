"""Small DICOM files, laid out as scanners lay them out.

Each pixel's value is a function of its place in the patient, so a misplaced voxel shows.
"""

import copy
import struct
import subprocess
import warnings
from itertools import count

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from scipy.spatial.transform import Rotation

# Unit vectors along a row and down a column, in LPS.
ORIENTATIONS = {
    "axial": np.array([[1.0, 0, 0], [0, 1, 0]]),
    "sagittal": np.array([[0.0, 1, 0], [0, 0, -1]]),
    "coronal": np.array([[1.0, 0, 0], [0, 0, -1]]),
    "oblique": Rotation.from_euler("xyz", (20, -15, 10), degrees=True).as_matrix()[:2],
}
SHAPE = (6, 8)
# Between rows, between columns and between slices.
SPACING = (2.0, 1.5, 4.0)
CORNER = np.array([-20.0, 10.0, 5.0])
_instances = count(1)


def landmark(lps):
    """The value at positions `(..., 3)`."""
    return 1000 + lps @ (3.0, 7.0, 11.0)


def expected_values(scan):
    """What each voxel of one volume should hold, if the scan's affine is right."""
    indices = np.moveaxis(np.indices(scan.data.shape[-3:])[::-1], 0, -1)
    return landmark((indices @ scan.affine[:3, :3].T + scan.affine[:3, 3]) * (-1, -1, 1))


def assert_in_place(scan, offsets=0, tolerance=0.51):
    """`offsets` are what was added to each volume."""
    expected = expected_values(scan) + np.asarray(offsets)[..., None, None, None]
    assert scan.data.shape == expected.shape
    np.testing.assert_allclose(scan.data, expected, rtol=0, atol=tolerance)


def item(**attributes):
    dataset = Dataset()
    with warnings.catch_warnings(action="ignore"):
        dataset.update(attributes)
    return dataset


def image(number=0, offset=0, plane="axial", shape=SHAPE, corner=CORNER, pixels=None, **changes):
    """Slice `number` of a classic series. An attribute set to None is left out."""
    along_row, down_column = ORIENTATIONS[plane]
    position = corner + number * SPACING[2] * np.cross(along_row, down_column)
    if pixels is None:
        rows, columns = np.indices(shape)[..., None]
        lps = position + rows * SPACING[0] * down_column + columns * SPACING[1] * along_row
        pixels = np.rint(landmark(lps) + offset)
    pixels = np.asarray(pixels)
    attributes = {
        "SOPClassUID": uid.MRImageStorage,
        "SOPInstanceUID": f"1.2.3.9.{next(_instances)}",
        "StudyInstanceUID": "1.2.3.1",
        "FrameOfReferenceUID": "1.2.3.2",
        "SeriesInstanceUID": f"1.2.3.3.{changes.get('SeriesNumber') or 5}",
        "SeriesNumber": 5,
        "SeriesDescription": "t2_tse",
        "PatientName": "Volunteer^Test",
        "PatientID": "ID0042",
        "Modality": "MR",
        "Manufacturer": "SIEMENS",
        "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"],
        "EchoTime": 10,
        "RepetitionTime": 2000,
        "ImagePositionPatient": np.round(position, 6).tolist(),
        "ImageOrientationPatient": np.round(ORIENTATIONS[plane], 8).ravel().tolist(),
        "PixelSpacing": list(SPACING[:2]),
        "SliceThickness": 3,
        "Rows": pixels.shape[-2],
        "Columns": pixels.shape[-1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
    } | changes
    dataset = item(**{name: value for name, value in attributes.items() if value is not None})
    dataset.add_new("PixelData", "OW", pixels.astype("<i2").tobytes())
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def stack(n_slices=3, **options):
    return [image(number, **options) for number in range(n_slices)]


def pixels_of(dataset):
    return np.frombuffer(dataset.PixelData, "<i2").reshape(dataset.Rows, dataset.Columns)


def with_private(dataset, creator, tag, kind, value):
    dataset.private_block(tag >> 16, creator, create=True).add_new(tag & 0xFF, kind, value)
    return dataset


def enhanced(images, **changes):
    """Classic `images` as the frames of one enhanced file."""
    first = images[0]
    dataset = image(
        pixels=[pixels_of(frame) for frame in images],
        SOPClassUID=uid.EnhancedMRImageStorage,
        NumberOfFrames=len(images),
        **dict.fromkeys(("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")),
        **dict.fromkeys(("EchoTime", "SliceThickness")),
        **changes,
    )
    dataset.SharedFunctionalGroupsSequence = [
        item(
            PlaneOrientationSequence=[item(ImageOrientationPatient=first.ImageOrientationPatient)],
            PixelMeasuresSequence=[item(PixelSpacing=first.PixelSpacing, SliceThickness=3)],
        )
    ]

    def group(frame, *names):
        return [item(**{name: frame[name].value for name in names if name in frame})]

    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=group(frame, "ImagePositionPatient"),
            FrameContentSequence=group(frame, "TemporalPositionIndex", "DimensionIndexValues"),
            PixelValueTransformationSequence=group(frame, "RescaleSlope", "RescaleIntercept"),
            MRImageFrameTypeSequence=group(frame, "ComplexImageComponent"),
            MRDiffusionSequence=group(frame, "DiffusionBValue"),
            MREchoSequence=[item(EffectiveEchoTime=float(frame.EchoTime))],
        )
        for frame in images
    ]
    return dataset


def tiled(images, n_down, n_across):
    tiles = np.zeros((n_down * n_across, *SHAPE))
    tiles[: len(images)] = [pixels_of(frame) for frame in images]
    return np.vstack([np.hstack(row) for row in tiles.reshape(n_down, n_across, *SHAPE)])


def csa_header(**fields):
    """Siemens's binary header, with a list of numbers for each field."""
    content = b"SV10\4\3\2\1" + struct.pack("<2I", len(fields), 77)
    for name, values in fields.items():
        kind = b"US" if isinstance(values[0], int) else b"FD"
        content += struct.pack("<64si4s3i", name.encode(), len(values), kind, 0, len(values), 77)
        for value in values:
            content += struct.pack("<4i", 24, 24, 77, 24) + str(value).encode().ljust(24, b"\0")
    return content


def mosaic(n_slices=7, plane="oblique", direction=1, offset=0, csa=True, **changes):
    """A Siemens mosaic of 3x3 tiles, whose slices run along or against the normal."""
    images = [image(direction * number, offset, plane) for number in range(n_slices)]
    along_row, down_column = ORIENTATIONS[plane]
    corner = CORNER - SHAPE[0] * SPACING[0] * down_column - SHAPE[1] * SPACING[1] * along_row
    attributes = {
        "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND", "MOSAIC"],
        "AcquisitionMatrix": [SHAPE[1], 0, 0, SHAPE[0]],
        "SpacingBetweenSlices": SPACING[2],
    }
    dataset = image(plane=plane, corner=corner, pixels=tiled(images, 3, 3), **attributes | changes)
    if csa:
        normal = np.round(direction * np.cross(along_row, down_column), 8).tolist()
        header = csa_header(NumberOfImagesInMosaic=[n_slices], SliceNormalVector=normal)
        with_private(dataset, "SIEMENS CSA HEADER", 0x00291010, "OB", header)
    return dataset


def save(folder, datasets, name="{}.dcm", implicit=False):
    """Write `datasets` under names whose order is not theirs, and return `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    labels = np.random.default_rng(0).permutation(len(datasets))
    for label, dataset in zip(labels, datasets, strict=True):
        save_one(folder / name.format(label), dataset, implicit)
    return folder


def save_one(path, dataset, implicit=False):
    dataset = copy.copy(dataset)
    dataset.preamble = bytes(128)
    if implicit:
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    with warnings.catch_warnings(action="ignore"):
        dataset.save_as(path, enforce_file_format="SOPInstanceUID" in dataset)
    return path


def validation_errors(dciodvfy, path):
    run = subprocess.run([dciodvfy, path], capture_output=True, text=True, errors="replace")
    lines = run.stderr.splitlines()
    assert "MRImage" in lines
    return [line for line in lines if line.startswith("Error")]
