"""Writing a scan as a folder of classic MR images, with the place and timing of its source."""

import hashlib
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.filereader import read_file_meta_info
from pydicom.uid import MRImageStorage, SecondaryCaptureImageStorage

from mri_rffast.errors import RffastError
from mri_rffast.io.dicom.derived import (
    IMPLEMENTATION_UID,
    Source,
    code,
    make_uid,
    series_dataset,
    set_uid,
    source_of,
)
from mri_rffast.io.dicom.frames import TIMING_KEYS, Frame
from mri_rffast.io.dicom.meaning import TYPE_WORDS, Weighting
from mri_rffast.io.dicom.tags import decimal
from mri_rffast.io.geometry import (
    COSINE_TOLERANCE,
    LPS_TO_RAS,
    affine_or_default,
    directions,
    in_file_order,
    upright,
    volumes_of,
    voxel_size,
)
from mri_rffast.io.limits import MAX_SIDE
from mri_rffast.io.record import PREDICTED_ERROR, encode_record
from mri_rffast.io.scan import Scan

OWN_NAME = re.compile(r"(MR|PH)\d{6,}\.dcm")
# What file managers leave in any folder that they show.
LITTER = (".DS_Store", "Thumbs.db")

# Some files of these classes hold several frames all the same; a reference may not say so.
SINGLE_FRAME_CLASSES = (MRImageStorage, SecondaryCaptureImageStorage)
GATING_OPTIONS = {"CG", "PPG"}

# Safe too in viewers that take every pixel for signed.
FULL_SCALE = 32767
# From this peak, rounding costs under 0.05% of it: as little as a scanner's own pixels lose.
UNSCALED_PEAK = 1024
# Values this near to whole numbers, as a share of the peak, have only been through an FFT.
WHOLE_TOLERANCE = 1e-5
# In milliradians, the unit of phase that Philips and GE use.
HALF_TURN = 3142


@dataclass(frozen=True)
class Storage:
    """`value = slope * stored + intercept`, for stored values from `low` to `high`."""

    slope: float
    intercept: float
    low: int
    high: int
    unit: str = "US"

    def encode(self, plane: np.ndarray) -> bytes:
        """Little-endian pixels. NaN becomes zero, and infinities the ends of the scale."""
        values = np.nan_to_num(plane.astype(float), posinf=np.inf, neginf=-np.inf)
        stored = np.rint((values - self.intercept) / self.slope).clip(self.low, self.high)
        return stored.astype("<i2" if self.low < 0 else "<u2").tobytes()

    def describe(self, dataset: Dataset) -> None:
        dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
        dataset.PixelRepresentation = int(self.low < 0)
        if (self.slope, self.intercept) == (1, 0):
            dataset.WindowCenter = decimal((self.low + self.high + 1) / 2)
            dataset.WindowWidth = decimal(self.high - self.low + 1)
            return
        # No window suits both the viewers that rescale and those that do not, so none is set.
        dataset.RescaleSlope, dataset.RescaleIntercept = (
            decimal(self.slope),
            decimal(self.intercept),
        )
        dataset.RescaleType = self.unit


PHASE_STORAGE = Storage(0.1, -HALF_TURN, 0, 20 * HALF_TURN, "mrad")


def check(path: Path, scan: Scan | None) -> None:
    """Refuse a destination that is not new, empty, or an earlier output: it is replaced whole."""
    if path.exists() and not path.is_dir():
        raise RffastError(f"{path}: this is a file, and DICOM needs a folder; choose another name")
    if path.is_dir():
        if path.samefile("."):
            raise RffastError(f"{path}: DICOM output needs a folder of its own; name a new one")
        if other := next((item for item in sorted(path.iterdir()) if not _may_go(item)), None):
            raise RffastError(
                f"{path}: DICOM output needs a folder of its own, and this one holds "
                f"{other.name}; name a new folder"
            )
    if scan is not None:
        laid_out(scan, path)


def write(scan: Scan, path: Path) -> None:
    """One file per plane: `MR000001.dcm` onwards, and `PH000001.dcm` onwards for any phase."""
    path.mkdir()
    for name, dataset in images_of(scan, path):
        save(dataset, path / name)


def save(dataset: Dataset, path: Path) -> None:
    dataset.file_meta.MediaStorageSOPClassUID = dataset.SOPClassUID
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    # In memory first: pydicom would replace the system's error by one with a traceback as its text.
    content = BytesIO()
    dataset.save_as(content, enforce_file_format=True)
    path.write_bytes(content.getbuffer())


def _may_go(item: Path) -> bool:
    if not (item.is_file() and OWN_NAME.fullmatch(item.name)):
        return item.is_file() and item.name in LITTER
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_file_meta_info(item).ImplementationClassUID == IMPLEMENTATION_UID
    except Exception:  # Whatever it is, we did not write it.
        return False


def laid_out(scan: Scan, path: Path) -> Scan:
    """`scan` in the rows and columns of its DICOM source, or else as radiologists view it."""
    is_dicom = scan._origin and isinstance(scan._origin.header, Source)
    stored = in_file_order(scan) if is_dicom else upright(scan)
    along_row, down_column, _ = directions(affine_or_default(stored))
    if abs(along_row @ down_column) > COSINE_TOLERANCE:
        raise RffastError(f"{path}: DICOM cannot hold this scan's sheared planes; write NIfTI")
    if max(stored.data.shape[-2:]) > MAX_SIDE:
        raise RffastError(f"{path}: DICOM planes are limited to {MAX_SIDE:,} a side; write NIfTI")
    return stored


def images_of(scan: Scan, path: Path) -> Iterator[tuple[str, Dataset]]:
    """File names and datasets, each valid until the next. Complex data makes two series."""
    stored = laid_out(scan, path)
    source, record = source_of(stored), encode_record(scan)
    volumes = volumes_of(stored)[0]
    fingerprint = _fingerprint(stored, source, record)
    study = fingerprint
    if scan._image is not None or np.iscomplexobj(volumes):
        study = _study_of(scan._image or scan, source, path)
    parts: list[Callable[[np.ndarray], np.ndarray]] = [np.asarray]
    if np.iscomplexobj(volumes):
        parts = [np.abs, lambda plane: 1000 * np.angle(plane)]
    first = PREDICTED_ERROR if scan.settings.get("content") == PREDICTED_ERROR else "image"
    for content, part in zip((first, "phase"), parts, strict=False):
        is_phase = content == "phase"
        planes = (part(volumes[index]) for index in np.ndindex(volumes.shape[:-2]))
        storage = PHASE_STORAGE if is_phase else _storage_for(planes)
        dataset = series_dataset(source, study, fingerprint, record, content)
        _describe_grid(dataset, stored, source, storage)
        for number, index in enumerate(np.ndindex(volumes.shape[:-2]), 1):
            dataset.InstanceNumber = number
            dataset.SOPInstanceUID = make_uid(fingerprint, is_phase, number)
            _describe_plane(dataset, stored, source, index, is_phase)
            dataset.add_new("PixelData", "OW", storage.encode(part(volumes[index])))
            yield f"{'PH' if is_phase else 'MR'}{number:06}.dcm", dataset


def _study_of(image: Scan, source: Source, path: Path) -> str:
    """The fingerprint of the magnitude, which the complex image and the error map share."""
    part = np.abs if np.iscomplexobj(image.data) else np.asarray
    return _fingerprint(laid_out(image, path), source, encode_record(image), part)


def _fingerprint(
    stored: Scan, source: Source, record: str, part: Callable[..., np.ndarray] = np.asarray
) -> str:
    origins = [frame.file.sop_instance for frame in source.frames.flat]
    facts = record, source.attributes, origins, affine_or_default(stored).tolist()
    digest = hashlib.sha256(repr(facts).encode())
    for index in np.ndindex(stored.data.shape[:-2]):
        digest.update(part(np.ascontiguousarray(stored.data[index])).tobytes())
    return digest.hexdigest()


def _describe_grid(dataset: Dataset, stored: Scan, source: Source, storage: Storage) -> None:
    affine = LPS_TO_RAS @ affine_or_default(stored)
    along_row, down_column, _ = directions(affine)
    down_column -= along_row * (along_row @ down_column)
    spacing = abs(affine[:3, 2] @ np.cross(along_row, down_column))
    dataset.Rows, dataset.Columns = stored.data.shape[-2:]
    dataset.ImageOrientationPatient = [decimal(round(x, 10)) for x in (*along_row, *down_column)]
    dataset.PixelSpacing = [decimal(side) for side in voxel_size(affine)[1::-1]]
    dataset.SpacingBetweenSlices = decimal(spacing)
    dataset.SliceThickness = dataset.SliceThickness or decimal(spacing)
    origin = stored._origin
    if origin and origin.phase_axis in origin.order[:2]:
        dataset.InPlanePhaseEncodingDirection = (
            "ROW" if origin.order[0] == origin.phase_axis else "COL"
        )
    storage.describe(dataset)
    if source.text("SeriesInstanceUID"):
        related = Dataset()
        set_uid(related, "StudyInstanceUID", dataset.StudyInstanceUID)
        set_uid(related, "SeriesInstanceUID", source.text("SeriesInstanceUID"))
        related.PurposeOfReferenceCodeSequence = []
        dataset.RelatedSeriesSequence = [related]


def _describe_plane(
    dataset: Dataset, stored: Scan, source: Source, index: tuple[int, ...], is_phase: bool
) -> None:
    volumes, names = volumes_of(stored)
    places = {name: (index[axis], volumes.shape[axis]) for axis, name in enumerate(names)}
    position = (LPS_TO_RAS @ affine_or_default(stored) @ (0, 0, index[-1], 1))[:3]
    time_step = stored._origin.time_step if stored._origin and "time" in names else None
    timing = {"RepetitionTime": 1000 * time_step} if time_step else {}
    if time_step:
        dataset.TemporalResolution = decimal(1000 * time_step)
    component, weighting, frames = (
        "magnitude",
        _weighting(stored, index),
        source.frames_behind(index),
    )
    if frames:
        timing, weighting = frames[0].timing, frames[0].weighting
        position = position if frames[0].position is None else frames[0].position
    if len(frames) == 1 and not np.iscomplexobj(volumes):
        component = frames[0].component
        if source.frames.flat[0].component != source.frames.flat[-1].component:
            places.pop("component", None)  # Their types tell them apart.
    _set_type(dataset, "phase" if is_phase else component)
    _set_position(dataset, position)
    _set_counters(dataset, places)
    _set_timing(dataset, timing)
    _set_diffusion(dataset, weighting)
    _set_sources(dataset, frames)


def _weighting(stored: Scan, index: tuple[int, ...]) -> Weighting | None:
    """From the scan's diffusion table, if it still fits the volumes."""
    table = stored._origin.diffusion if stored._origin else None
    if table is None or table.b_values.shape != stored.data.shape[: stored.axes.index("slice")]:
        return None
    volume = index[: table.b_values.ndim]
    direction = LPS_TO_RAS[:3, :3] @ table.directions[volume]
    return Weighting(table.b_values[volume], tuple(direction.tolist()))


def _set_type(dataset: Dataset, component: str) -> None:
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER", *TYPE_WORDS.get(component, ("M",))]


def _set_position(dataset: Dataset, position: np.ndarray) -> None:
    """Place the first pixel, in LPS millimetres."""
    cosines = np.array(dataset.ImageOrientationPatient, float).reshape(2, 3)
    dataset.ImagePositionPatient = [decimal(round(x, 8)) for x in position]
    dataset.SliceLocation = decimal(round(position @ np.cross(*cosines), 6))


def _set_counters(dataset: Dataset, places: Mapping[str, tuple[int, int]]) -> None:
    """Number the echo, and count every other axis as time. `places` holds indices and sizes."""
    time, n_times = 0, 1
    for name, (index, size) in places.items():
        if name != "echo":
            time, n_times = time * size + index, n_times * size
    dataset.EchoNumbers = places.get("echo", (0, 1))[0] + 1
    dataset.AcquisitionNumber = dataset.TemporalPositionIdentifier = time + 1
    dataset.NumberOfTemporalPositions = n_times


def _set_timing(dataset: Dataset, timing: Mapping[str, float]) -> None:
    """The standard allows inversion and trigger times only where it also requires them."""
    allowed = {
        "InversionTime": "IR" in dataset.ScanningSequence,
        "TriggerTime": bool(GATING_OPTIONS & set(np.atleast_1d(dataset.ScanOptions).tolist())),
    }
    for keyword, *_ in TIMING_KEYS:
        if allowed.get(keyword, True):
            setattr(dataset, keyword, decimal(timing[keyword]) if keyword in timing else None)


def _set_diffusion(dataset: Dataset, weighting: Weighting | None) -> None:
    direction = weighting.direction if weighting and any(weighting.direction) else ()
    _set_or_remove(dataset, "DiffusionBValue", [float(weighting.b_value)] if weighting else [])
    _set_or_remove(dataset, "DiffusionGradientOrientation", list(direction))


def _set_sources(dataset: Dataset, frames: list[Frame]) -> None:
    named = [frame for frame in frames if frame.file.sop_class and frame.file.sop_instance]
    _set_or_remove(dataset, "SourceImageSequence", list(map(_reference, named)))


def _reference(frame: Frame) -> Dataset:
    reference = Dataset()
    set_uid(reference, "ReferencedSOPClassUID", frame.file.sop_class)
    set_uid(reference, "ReferencedSOPInstanceUID", frame.file.sop_instance)
    if frame.file.shape[0] > 1 and frame.file.sop_class not in SINGLE_FRAME_CLASSES:
        reference.ReferencedFrameNumber = frame.index + 1
    purpose = code("121322", "DCM", "Source image for image processing operation")
    reference.PurposeOfReferenceCodeSequence = [purpose]
    return reference


def _set_or_remove(dataset: Dataset, keyword: str, values: list) -> None:
    dataset.pop(keyword, None)
    if values:
        setattr(dataset, keyword, values)


def _storage_for(planes: Iterable[np.ndarray]) -> Storage:
    """The scale for `planes`: none where their own values make good pixels, else the finest.

    Whole numbers, and values that peak at 1024 or more, are stored rounded and without a slope if
    they fit 16 bits. Anything else is scaled to a peak of 32767.
    """
    low = high = roughness = 0.0
    for plane in planes:
        finite = plane[np.isfinite(plane)].astype(float)
        low, high = finite.min(initial=low), finite.max(initial=high)
        roughness = np.abs(finite - np.rint(finite)).max(initial=roughness)
    peak = float(max(high, -low))
    fits = round(peak) <= (FULL_SCALE if round(low) < 0 else 2 * FULL_SCALE + 1)
    is_unscaled = fits and (peak >= UNSCALED_PEAK or roughness <= WHOLE_TOLERANCE * peak)
    slope = 1.0 if is_unscaled else float(decimal(max(peak / FULL_SCALE, math.ulp(0))))
    return Storage(slope, 0, round(low / slope), round(high / slope))
