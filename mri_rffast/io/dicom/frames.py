"""Every kind of DICOM image as a list of frames: single slices that know where they belong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydicom import Dataset

from mri_rffast.io.dicom.meaning import component_of, diffusion_of, scale_of
from mri_rffast.io.dicom.mosaic import claims_mosaic, find_mosaic
from mri_rffast.io.dicom.pixels import PixelFile
from mri_rffast.io.dicom.tags import Private, Tags

PHILIPS_FRAME = Private("PHILIPS", "Philips MR Imaging DD 005", 0x2005140F)
PHILIPS_VOLUME = Private("PHILIPS", "Philips MR Imaging DD 006", 0x20051596)
PHILIPS_CARDIAC_PHASE = Private("PHILIPS", "Philips Imaging DD 001", 0x20011008)

# The functional groups of an enhanced file that hold what a classic file has at its top level.
GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("FrameContentSequence", "PixelValueTransformationSequence", "MRImageFrameTypeSequence"),
    *("MREchoSequence", "MRTimingAndRelatedParametersSequence", "MRFOVGeometrySequence"),
    *("MRModifierSequence", "CardiacSynchronizationSequence", "FrameAnatomySequence"),
    "UnassignedSharedConvertedAttributesSequence",
    "UnassignedPerFrameConvertedAttributesSequence",
    "MRDiffusionSequence",
)
# What tells repeats of a slice apart, most trusted first. The first `N_VOLUME_KEYS` count volumes.
ORDER_KEYS = (
    ("TemporalPositionIndex", "TemporalPositionIdentifier"),
    ("AcquisitionNumber",),
    (PHILIPS_VOLUME,),
    (PHILIPS_CARDIAC_PHASE,),
    ("InstanceNumber",),
    ("DimensionIndexValues",),
    ("AcquisitionDate",),
    ("FrameAcquisitionDateTime", "AcquisitionTime"),
    ("NominalCardiacTriggerDelayTime", "TriggerTime"),
    ("ContentTime",),
)
N_VOLUME_KEYS = 4
# What may change from image to image and is written back: the classic name, then enhanced ones.
TIMING_KEYS = (
    ("EchoTime", "EffectiveEchoTime"),
    ("RepetitionTime",),
    ("InversionTime", "InversionTimes"),
    ("FlipAngle",),
    ("TriggerTime", "NominalCardiacTriggerDelayTime"),
)
AXIAL = np.eye(3)
# Lengths beyond these, in millimetres, are damage or placeholders, and read as missing.
SHORTEST, LONGEST = 1e-6, 1e6


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    """One slice.

    Attributes:
        index, corner: Which image of the file it is in, and the row and column where it starts.
        position: Of its first pixel, in LPS millimetres. None if the file does not place it.
        steps: LPS millimetres to the next column, the next row and (nominally) the next slice.
        echo: Echo time and echo number.
        order: The values of `ORDER_KEYS`, then `index`.
        scale: Slope, intercept, and radians per unit should it be a phase.
        diffusion: The b-value and then the gradient's LPS direction, as far as they are known.
    """

    file: PixelFile
    index: int
    corner: tuple[int, int]
    shape: tuple[int, int]
    position: np.ndarray | None
    steps: np.ndarray
    component: str
    echo: tuple[float, float]
    order: tuple[tuple[float, ...], ...]
    scale: tuple[float, float, float | None]
    timing: dict[str, float]
    diffusion: tuple[float, ...]
    note: str | None = None

    @property
    def normal(self) -> np.ndarray:
        return self.steps[2] / np.linalg.norm(self.steps[2])

    def values_in(self, image: np.ndarray) -> np.ndarray:
        """The true values of this slice, from the stored ones of its `image`."""
        (row, column), (height, width) = self.corner, self.shape
        slope, intercept, _ = self.scale
        return image[row : row + height, column : column + width] * slope + intercept


def frames_of(dataset: Dataset, file: PixelFile) -> Iterator[Frame]:
    """The slices in one file."""
    is_enhanced = "PerFrameFunctionalGroupsSequence" in dataset
    for index, tags in enumerate(image_tags(dataset, file.shape[0])):
        frame = _frame(tags, file, index)
        if frame.position is None or is_enhanced:
            yield frame
        elif file.shape[0] > 1:
            # Old multi-frame files give one position: of a stack if they space it, else of a film.
            n_steps = index if tags.number("SpacingBetweenSlices") else 0
            yield replace(frame, position=frame.position + n_steps * frame.steps[2])
        elif mosaic := find_mosaic(tags, frame.shape, frame.position, frame.steps):
            height, width = mosaic.shape
            for tile, position in enumerate(mosaic.positions):
                row, column = divmod(tile, frame.shape[1] // width)
                corner = row * height, column * width
                yield replace(
                    frame, corner=corner, shape=mosaic.shape, position=position, note=mosaic.note
                )
        elif claims_mosaic(tags, frame.shape):
            yield replace(frame, note="the files claim to be mosaics, but are read as slices")
        else:
            yield frame


def image_tags(dataset: Dataset, n_images: int) -> Iterator[Tags]:
    """The attributes of each image in a file: its own first, then the shared ones."""
    top = Tags(dataset)
    shared = top.items("SharedFunctionalGroupsSequence")[:1]
    shared += Tags(*shared).first_items(GROUPS)
    per_frame = top.items("PerFrameFunctionalGroupsSequence")
    for index in range(n_images):
        own = per_frame[index : index + 1]
        # Philips repeats public attributes in its private group, some with other values.
        private = Tags(*own, dataset).items(PHILIPS_FRAME)[:1] if own else []
        yield Tags(*Tags(*own).first_items(GROUPS), *own, *shared, *private, dataset)


def _frame(tags: Tags, file: PixelFile, index: int) -> Frame:
    position, directions = tags.numbers("ImagePositionPatient", 3), _directions(tags)
    row_spacing, column_spacing = tags.numbers("PixelSpacing", 2) or (1, 1)
    slice_spacing = tags.number("SpacingBetweenSlices") or tags.number("SliceThickness")
    sides = np.abs([column_spacing, row_spacing, slice_spacing or 1])
    spacing = np.where((sides > SHORTEST) & (sides < LONGEST), sides, 1)[:, None]
    is_placed = position and directions is not None and max(map(abs, position)) < LONGEST
    timing = {keys[0]: value for keys in TIMING_KEYS if (value := tags.number(*keys)) is not None}
    return Frame(
        file,
        index,
        corner=(0, 0),
        shape=file.shape[1:],
        position=np.array(position) if is_placed else None,
        steps=(AXIAL if directions is None else directions) * spacing,
        component="colour" if file.is_colour else component_of(tags),
        echo=(round(timing.get("EchoTime", 0), 3), tags.number("EchoNumbers") or 0),
        order=(*(next(filter(None, map(tags.numbers, keys)), ()) for keys in ORDER_KEYS), (index,)),
        scale=scale_of(tags),
        timing=timing,
        diffusion=diffusion_of(tags),
    )


def _directions(tags: Tags) -> np.ndarray | None:
    """Unit vectors along a row, down a column and along the normal, if the file has sound ones."""
    cosines = np.reshape(tags.numbers("ImageOrientationPatient", 6) or [0] * 6, (2, 3)).clip(-2, 2)
    directions = np.array([*cosines, np.cross(*cosines)])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return directions / lengths if np.abs(lengths - 1).max() < 0.5 else None
