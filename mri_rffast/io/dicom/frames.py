"""Classic, enhanced and mosaic images as frames: single slices that know where they belong."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
from pydicom import Dataset

from mri_rffast.containers.variables import truncated
from mri_rffast.io.dicom.meaning import (
    COMPONENTS,
    GE_IMAGE_KIND,
    LookupTable,
    Weighting,
    component_of,
    lookup_table_of,
    scale_of,
    unit_of,
    weighting_of,
)
from mri_rffast.io.dicom.pixels import PixelFile
from mri_rffast.io.dicom.tags import Key, Private, Tags, csa_numbers, read_csa

PHILIPS_FRAME = Private("PHILIPS", "Philips MR Imaging DD 005", 0x2005140F)
PHILIPS_VOLUME = Private("PHILIPS", "Philips MR Imaging DD 006", 0x20051596)
PHILIPS_CARDIAC_PHASE = Private("PHILIPS", "Philips Imaging DD 001", 0x20011008)
PHILIPS_B_NUMBER = Private("PHILIPS", "Philips MR Imaging DD 005", 0x20051412)
PHILIPS_GRADIENT_NUMBER = Private("PHILIPS", "Philips MR Imaging DD 005", 0x20051413)
PHILIPS_SPIN_LABEL = Private("PHILIPS", "Philips MR Imaging DD 005", 0x20051429)

# The functional groups of an enhanced file that hold what a classic file has at its top level.
GROUPS = (
    *("PlanePositionSequence", "PlaneOrientationSequence", "PixelMeasuresSequence"),
    *("FrameContentSequence", "PixelValueTransformationSequence", "MRImageFrameTypeSequence"),
    *("MREchoSequence", "MRTimingAndRelatedParametersSequence", "MRFOVGeometrySequence"),
    *("MRModifierSequence", "CardiacSynchronizationSequence", "FrameAnatomySequence"),
    "UnassignedSharedConvertedAttributesSequence",
    "UnassignedPerFrameConvertedAttributesSequence",
    *("MRDiffusionSequence", "MRReceiveCoilSequence", "MRImagingModifierSequence"),
)
# What tells repeats of a slice apart, most trusted first: indices that say which volume a frame is,
# then two counters, which scanners and archives sometimes get wrong, and then whatever is left.
ORDER_KEYS = (
    ("TemporalPositionIndex", "TemporalPositionIdentifier"),
    (PHILIPS_VOLUME,),
    (PHILIPS_B_NUMBER,),
    (PHILIPS_GRADIENT_NUMBER,),
    (PHILIPS_CARDIAC_PHASE,),
    ("AcquisitionNumber",),
    ("InstanceNumber",),
    ("DimensionIndexValues",),
    ("AcquisitionDate",),
    ("FrameAcquisitionDateTime", "AcquisitionTime"),
    ("NominalCardiacTriggerDelayTime", "TriggerTime"),
    ("InversionTime", "InversionTimes"),
    ("ContentTime",),
)
ACQUISITION, INSTANCE = map(ORDER_KEYS.index, [("AcquisitionNumber",), ("InstanceNumber",)])
# The slices of one volume share all the keys before the instance number.
N_VOLUME_KEYS = INSTANCE
# What may change from image to image and is written back: the classic name, then enhanced ones.
TIMING_KEYS = (
    ("EchoTime", "EffectiveEchoTime"),
    ("RepetitionTime",),
    ("InversionTime", "InversionTimes"),
    ("FlipAngle",),
    ("TriggerTime", "NominalCardiacTriggerDelayTime"),
)
# What the slices of a volume share, unless the scanner adapts it to each: numbers, then words.
NUMBER_PARAMETERS = {
    "flip angle": "FlipAngle",
    "repetition time": "RepetitionTime",
    "bandwidth": "PixelBandwidth",
    "echo train length": "EchoTrainLength",
}
TEXT_PARAMETERS: dict[str, tuple[Key, ...]] = {
    "coil": (Private("SIEMENS", "SIEMENS MR HEADER", 0x0051100F), "ReceiveCoilName"),
    "sequence": ("SequenceName",),
    "phase-encode axis": ("InPlanePhaseEncodingDirection",),
    "magnetization transfer": ("MagnetizationTransfer",),
}
AXIAL = np.eye(3)
# Lengths beyond these, in millimetres, are damage or placeholders, and read as missing.
SHORTEST, LONGEST = 1e-6, 1e6
# Old files punctuate their dates and times.
DATE = re.compile(r"(\d{4})[.-]?(\d\d)[.-]?(\d\d)")
TIME = re.compile(r"(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)")

SIEMENS_N_TILES = Private("SIEMENS", "SIEMENS MR HEADER", 0x0019100A, "<u2")
UIH_TILES = Private("UIH", "Image Private Header", 0x00651051)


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
        parameters: Those of `NUMBER_PARAMETERS` and `TEXT_PARAMETERS` that the file gives.
        table: The Modality LUT, which replaces the slope and the intercept.
        clock: When it was acquired, in seconds from any fixed moment.
        role: The vendor's mark for its kind of image, such as label or control in spin labelling.
        notes: On what had to be assumed about it.
        mirrored_axis: The axis of the stored image that runs against `steps`, if one does.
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
    parameters: dict[str, float | str]
    table: LookupTable | None
    weighting: Weighting | None
    clock: float | None
    role: str | float | None
    notes: tuple[str, ...]
    mirrored_axis: int | None = None

    @property
    def normal(self) -> np.ndarray:
        return self.steps[2] / np.linalg.norm(self.steps[2])

    def values_in(self, image: np.ndarray) -> np.ndarray:
        """The true values of this slice, from the stored ones of its `image`."""
        (row, column), (height, width) = self.corner, self.shape
        stored = image[row : row + height, column : column + width]
        if self.mirrored_axis is not None:
            stored = np.flip(stored, self.mirrored_axis)
        slope, intercept, _ = self.scale
        return self.table.apply(stored) if self.table else stored * slope + intercept


def frames_of(dataset: Dataset, file: PixelFile) -> Iterator[Frame]:
    """The slices in one file."""
    for index, tags in enumerate(image_tags(dataset, file.shape[0])):
        frame = _frame(tags, file, index)
        if grid := _find_grid(tags, frame.shape):
            shape, tiles = grid
            for number, tile in enumerate(tiles):
                position = _position(tile) if _directions(tile) is not None else None
                yield _tile(replace(frame, clock=_clock(tile)), number, shape, position)
        elif file.is_enhanced or (frame.position is None and file.shape[0] > 1):
            yield frame
        elif frame.position is not None and file.shape[0] > 1:
            # Old multi-frame files give one position: of a stack if they space it, else of a film.
            n_steps = index if tags.number("SpacingBetweenSlices") else 0
            yield replace(frame, position=frame.position + n_steps * frame.steps[2])
        elif frame.position is not None and (
            mosaic := _find_mosaic(tags, frame.shape, frame.position, frame.steps)
        ):
            frame = replace(frame, notes=frame.notes + mosaic.notes)
            for number, position in enumerate(mosaic.positions):
                yield _tile(frame, number, mosaic.shape, position)
        elif _claims_mosaic(tags, frame.shape):
            note = "the files claim to be mosaics, but are read as slices"
            yield replace(frame, notes=(*frame.notes, note))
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
    directions = _directions(tags)
    axes = AXIAL if directions is None else directions
    (row_spacing, column_spacing), notes = _pixel_spacing(tags, file.shape[1:])
    table = lookup_table_of(tags)
    if table is None and tags.items("ModalityLUTSequence"):
        raise truncated(file.path, "its Modality LUT is not whole")
    notes += [
        f"the files' {keyword} is not a number, so the values are read without it"
        for keyword in ("RescaleSlope", "RescaleIntercept")
        if tags.text(keyword) and not tags.numbers(keyword)
    ]
    timing = {keys[0]: value for keys in TIMING_KEYS if (value := tags.number(*keys)) is not None}
    component = "colour" if file.is_colour else component_of(tags)
    if component not in COMPONENTS and (unit := unit_of(tags)):
        notes.append(f"the {component} is in {unit}")
    return Frame(
        file,
        index,
        corner=(0, 0),
        shape=file.shape[1:],
        position=None if directions is None else _position(tags),
        steps=axes * np.c_[[column_spacing, row_spacing, slice_spacing(tags) or 1]],
        component=component,
        echo=(round(timing.get("EchoTime", 0), 3), tags.number("EchoNumbers") or 0),
        order=(*(next(filter(None, map(tags.numbers, keys)), ()) for keys in ORDER_KEYS), (index,)),
        scale=scale_of(tags),
        timing=timing,
        parameters=_parameters(tags),
        table=table,
        weighting=weighting_of(tags, axes),
        clock=_clock(tags),
        role=tags.text(PHILIPS_SPIN_LABEL) or tags.number(GE_IMAGE_KIND),
        notes=tuple(notes),
    )


def _parameters(tags: Tags) -> dict[str, float | str]:
    found: dict[str, Any] = {name: tags.number(key) for name, key in NUMBER_PARAMETERS.items()}
    for name, keys in TEXT_PARAMETERS.items():
        found[name] = next(filter(None, map(tags.text, keys)), None)
    return {name: value for name, value in found.items() if value}


def _tile(frame: Frame, number: int, shape: tuple[int, int], position: np.ndarray | None) -> Frame:
    """The tile of that `number`, in reading order, of the picture `frame`."""
    row, column = divmod(number, frame.shape[1] // shape[1])
    return replace(
        frame, corner=(row * shape[0], column * shape[1]), shape=shape, position=position
    )


def _position(tags: Tags) -> np.ndarray | None:
    position = tags.numbers("ImagePositionPatient", 3)
    return np.array(position) if position and max(map(abs, position)) < LONGEST else None


def _lengths(tags: Tags, keyword: str) -> tuple[float, ...]:
    lengths = tuple(map(abs, tags.numbers(keyword)))
    return lengths if all(SHORTEST < length < LONGEST for length in lengths) else ()


def slice_spacing(tags: Tags) -> float | None:
    """Millimetres to the next slice, as the file states them."""
    lengths = _lengths(tags, "SpacingBetweenSlices") or _lengths(tags, "SliceThickness")
    return lengths[0] if lengths else None


def _pixel_spacing(tags: Tags, shape: tuple[int, int]) -> tuple[tuple[float, ...], list[str]]:
    """Millimetres between rows and between columns, and a note if they had to be assumed."""
    if len(stated := _lengths(tags, "PixelSpacing")) == 2:
        return stated, []
    field = _lengths(tags, "ReconstructionDiameter")
    substitutes = {
        "from its one value": stated * 2,
        "from ImagerPixelSpacing": _lengths(tags, "ImagerPixelSpacing"),
        "from NominalScannedPixelSpacing": _lengths(tags, "NominalScannedPixelSpacing"),
        "from the field of view": tuple(side / max(shape) for side in field) * 2,
        "which may be far from the truth": (1.0, 1.0),
    }
    how, sides = next(pair for pair in substitutes.items() if len(pair[1]) == 2)
    size = f"{sides[0]:.4g} by {sides[1]:.4g} mm"
    return sides, [
        f"the files give no sound PixelSpacing: the pixel size is taken as {size}, {how}"
    ]


def _clock(tags: Tags) -> float | None:
    """A classic file's own time comes before `AcquisitionDateTime`, which may be its series'."""
    stamp, time_of_day = tags.text("FrameAcquisitionDateTime"), tags.text("AcquisitionTime")
    if time_of_day and not stamp:
        day, time = DATE.match(tags.text("AcquisitionDate")), TIME.match(time_of_day)
    else:
        stamp = stamp or tags.text("AcquisitionDateTime")
        day, time = DATE.match(stamp), TIME.match(stamp[8:])
    if time is None:
        return None
    try:
        n_days = (date(*map(int, day.groups())) - date(2000, 1, 1)).days if day else 0
    except ValueError:  # Anonymisers write dates that never were.
        n_days = 0
    hours, minutes, seconds = map(float, time.groups())
    return ((n_days * 24 + hours) * 60 + minutes) * 60 + seconds


def _directions(tags: Tags) -> np.ndarray | None:
    """Unit vectors along a row, down a column and along the normal, if the file has sound ones."""
    cosines = np.reshape(tags.numbers("ImageOrientationPatient", 6) or [0] * 6, (2, 3)).clip(-2, 2)
    directions = np.array([*cosines, np.cross(*cosines)])
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return directions / lengths if np.abs(lengths - 1).max() < 0.5 else None


@dataclass(frozen=True)
class Mosaic:
    """Tiles of `shape`, in reading order, with the LPS position of the first pixel of each."""

    shape: tuple[int, int]
    positions: np.ndarray
    notes: tuple[str, ...] = ()


def _find_grid(tags: Tags, shape: tuple[int, int]) -> tuple[tuple[int, int], list[Tags]] | None:
    """The shape of a United Imaging grid's tiles, and the attributes of each, in reading order."""
    tiles = [Tags(item, *tags.datasets) for item in tags.items(UIH_TILES)]
    if not tiles:
        return None
    n_across = math.ceil(math.sqrt(len(tiles)))
    tile = _tile_shape(shape, math.ceil(len(tiles) / n_across), n_across)
    if len(tiles) == 1:
        tile = shape
    return (tile, tiles) if tile else None


def _find_mosaic(
    tags: Tags, shape: tuple[int, int], position: np.ndarray, steps: np.ndarray
) -> Mosaic | None:
    """How a Siemens picture of `shape` is tiled, or None if it is one slice.

    Args:
        position: That of the picture as a whole, which Siemens centres on the first slice.
        steps: LPS millimetres to the next column, the next row and the next slice, one per row.
    """
    acquired = max(tags.numbers("AcquisitionMatrix"), default=0)
    is_claimed = _claims_mosaic(tags, shape)
    if not (is_claimed or 0 < 2 * acquired <= max(shape)):
        return None
    csa, notes = read_csa(tags), []
    n_tiles = int(max(csa_numbers(csa, "NumberOfImagesInMosaic"), default=0))
    n_tiles = n_tiles or int(tags.number(SIEMENS_N_TILES) or 0)
    # XA software leaves MOSAIC in the type of single slices, which may be interpolated too.
    may_guess = "MOSAIC" in tags.texts("ImageType") and "XA" not in tags.text("SoftwareVersions")
    if not n_tiles and is_claimed and may_guess and acquired and max(shape) % acquired == 0:
        n_tiles = int(max(shape) // acquired) ** 2
        notes.append(
            "the mosaic lost its Siemens header, so it was cut by its acquisition matrix: "
            "the last slices may be blank, and their order reversed"
        )
    n_across = math.ceil(math.sqrt(max(n_tiles, 1)))
    tile = _tile_shape(shape, n_across, n_across)
    if tile is None:
        return None
    normal = csa_numbers(csa, "SliceNormalVector")
    step = -steps[2] if len(normal) == 3 and steps[2] @ normal < 0 else steps[2]
    first = position + np.subtract(shape, tile)[::-1] / 2 @ steps[:2]
    return Mosaic(tile, first + np.outer(np.arange(n_tiles), step), tuple(notes))


def _claims_mosaic(tags: Tags, shape: tuple[int, int]) -> bool:
    """Whether a picture is called a mosaic, and is larger than one acquired slice."""
    is_named = not {"MOSAIC", "VFRAME"}.isdisjoint(tags.texts("ImageType"))
    return is_named and max(shape) > max(tags.numbers("AcquisitionMatrix"), default=0)


def _tile_shape(shape: tuple[int, int], n_down: int, n_across: int) -> tuple[int, int] | None:
    if n_across == 1 or shape[0] % n_down or shape[1] % n_across:
        return None
    return shape[0] // n_down, shape[1] // n_across
