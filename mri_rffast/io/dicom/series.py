"""What a folder holds: its series, split into stacks of frames that fit one array on one grid.

Series with a UID for each slice or file are one scan if study, series number, description, protocol
and orientation agree and no image is repeated. A trace image among directional ones is a stack of
its own. Phase alone is read as real images, in the files' units. Volumes that motion correction has
nudged are a time series in the place of the first, and slices without positions stand in instance
order; each gets a note.
"""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydicom import Dataset
from pydicom.filereader import read_file_meta_info
from pydicom.uid import MediaStorageDirectoryStorage

from mri_rffast.containers.variables import one_line, truncated
from mri_rffast.errors import RffastError
from mri_rffast.io import signatures
from mri_rffast.io.dicom.frames import INSTANCE, N_VOLUME_KEYS, Frame, frames_of
from mri_rffast.io.dicom.meaning import COMPONENTS, GE_COMPANION, are_sound
from mri_rffast.io.dicom.pixels import locate_pixels
from mri_rffast.io.dicom.tags import Tags, open_header, sop_class
from mri_rffast.io.geometry import COSINE_TOLERANCE, plane_name
from mri_rffast.io.phase import COMPLEX_PAIRS
from mri_rffast.io.scan import Series
from mri_rffast.io.streams import read_head

# A file with one of these endings should have been DICOM, so it is not passed over in silence.
DICOM_ENDINGS = (".dcm", ".ima", ".dcm.gz")
# Series UIDs are only taken for parts of one scan if all of these agree.
SCAN_KEYS = (
    *("PatientID", "PatientName", "FrameOfReferenceUID", "SeriesDate", "ProtocolName"),
    *("ScanningSequence", "SequenceName", "RepetitionTime", "FlipAngle", "SliceThickness"),
    "ContrastBolusAgent",
)

Item = TypeVar("Item")
Label = TypeVar("Label", bound=Hashable)

# Positions are the same if they agree to this share of a voxel's shortest side.
POSITION_TOLERANCE = 0.05
# As a share of the gap between slices. Interleaved acquisitions lie half a gap apart, or more.
MAX_DRIFT = 0.4


@dataclass(frozen=True)
class Identity:
    """Which series a file belongs to. Anonymisers may leave only some of these.

    Attributes:
        settings: The values of `SCAN_KEYS`. Like the description, they are its first file's.
    """

    study: str
    uid: str
    number: int | None
    description: str = field(compare=False)
    settings: tuple[str, ...] = field(compare=False)


@dataclass(frozen=True)
class Stack:
    """Frames that fit one array. It has several `uids` if each slice came with its own."""

    series: Series
    study: str
    frames: list[Frame]
    n_copies: int
    uids: frozenset[str]


@dataclass(frozen=True)
class Damage:
    """A file that could not be read. Its `uid` is its series', or empty if that is lost too."""

    path: Path
    uid: str
    message: str


@dataclass(frozen=True)
class Survey:
    """`foreign` files are named like DICOM and are not."""

    stacks: list[Stack]
    damaged: list[Damage]
    foreign: list[Path]


def survey(path: Path, files: Iterable[Path] | None = None) -> Survey:
    """Read the headers of `files`, or else of all that `path` holds. Strays are passed over."""
    found = Survey([], [], [])
    members: dict[Identity, list[Frame]] = {}
    for file in _files_of(path) if files is None else files:
        for identity, frames in _read(file, found):
            members.setdefault(identity, []).extend(frames)

    identities = sorted(members, key=lambda one: (one.number or 0, one.uid))
    unique = {identity: _without_copies(members[identity]) for identity in identities}
    parts = []
    for scan in sorted(_scans(unique), key=lambda scan: (scan[0].number or 0, scan[0].uid)):
        kept = _one_export(_with_maps_named([frame for one in scan for frame in unique[one]]))
        n_copies = sum(len(members[identity]) for identity in scan) - len(kept)
        parts += [(scan, frames, n_copies) for frames in _split(kept)]
    for number, namesakes in grouped(parts, lambda part: part[0][0].number or 0).items():
        for count, (scan, frames, n_copies) in enumerate(namesakes, 1):
            selector = f"{number}.{count}" if len(namesakes) > 1 else str(number)
            series, uids = _describe(selector, scan[0], frames), frozenset(one.uid for one in scan)
            found.stacks.append(Stack(series, scan[0].study, frames, n_copies, uids))
    return found


def _scans(series: dict[Identity, list[Frame]]) -> Iterator[list[Identity]]:
    """The series that make up each scan: one, unless each slice or file has a UID of its own."""
    alike = grouped(series, lambda one: (one.study, one.number, one.description, one.settings))
    for namesakes in alike.values():
        owners = {series[identity][0]: identity for identity in namesakes}
        for firsts in _partition(list(owners), _is_parallel):
            identities = [owners[frame] for frame in firsts]
            if len(identities) > 1 and _are_one_scan([series[one] for one in identities]):
                yield identities
            else:
                yield from ([identity] for identity in identities)


def _are_one_scan(parts: list[list[Frame]]) -> bool:
    """Whether series of one number and protocol are single slices or files that fit together."""
    frames = [frame for part in parts for frame in part]
    if frames[0].position is None or frames[0].file.is_ours:
        return False
    if not all(_is_parallel(frames[0], frame) for frame in frames):
        return False
    slices = slice_numbers(frames)
    planes = grouped(frames, slices.get).values()
    if len({frozenset((one.component, one.echo) for one in plane) for plane in planes}) > 1:
        return False
    places = [{(slices[one], one.component, one.echo) for one in part} for part in parts]
    are_slices = all(len({slices[frame] for frame in part}) == 1 for part in parts)
    if are_slices and len(planes) > 1 and sum(map(len, places)) == len(set().union(*places)):
        return True
    # Files that repeat a place are one scan only if one count runs through them all.
    are_files = all(len({frame.file for frame in part}) == 1 for part in parts)
    return are_files and len({part[0].order[INSTANCE] for part in parts} - {()}) == len(parts)


def components_of(frames: list[Frame]) -> tuple[str, ...]:
    """The components among `frames`: those of a complex image first, then others as they come."""
    names = dict.fromkeys(frame.component for frame in frames)
    return tuple(dict.fromkeys([*(name for name in COMPONENTS if name in names), *names]))


def _read(path: Path, found: Survey) -> Iterator[tuple[Identity, list[Frame]]]:
    """The images in `path`, if any. What is wrong with it is added to `found`."""
    head, uid = b"", ""
    try:
        head = read_head(path)
        if not signatures.is_dicom(path, head):
            raise RffastError(f"{path}: not DICOM")
        with open_header(path) as (dataset, n_bytes):
            tags = Tags(dataset)
            uid, number = _series_uid(dataset), tags.number("SeriesNumber")
            if file := locate_pixels(path, dataset, n_bytes):
                description = tags.text("SeriesDescription") or tags.text("ProtocolName")
                identity = Identity(
                    tags.text("StudyInstanceUID"),
                    uid,
                    None if number is None else int(number),
                    one_line(description),
                    tuple(map(tags.text, SCAN_KEYS)),
                )
                yield identity, list(frames_of(dataset, file))
            elif _should_have_pixels(dataset):
                raise truncated(path, "its pixels are missing")
    except (RffastError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError):
            message = f"{path}: cannot read: {error.strerror or error}"
        named = path.name.lower().endswith(DICOM_ENDINGS) and not path.name.startswith(".")
        is_marked = head[signatures.DICOM_PREAMBLE_BYTES :].startswith(b"DICM")
        if uid or is_marked or (named and isinstance(error, OSError)):
            found.damaged.append(Damage(path, uid, message))
        elif named:
            found.foreign.append(path)


def _should_have_pixels(dataset: Dataset) -> bool:
    """Whether the file is an image, or ends before it has said for sure that it is not."""
    kind = sop_class(dataset)
    if kind == MediaStorageDirectoryStorage:
        return False
    return "Image Storage" in kind.name or not kind or "SOPInstanceUID" not in dataset


def _series_uid(dataset: Dataset) -> str:
    """The series' UID, unless the file ends inside it."""
    is_whole = any(tag > 0x0020000E for tag in dataset.keys())  # noqa: SIM118 (it parses nothing)
    return one_line(Tags(dataset).text("SeriesInstanceUID")) if is_whole else ""


def _without_copies(frames: list[Frame]) -> list[Frame]:
    """One of each image. Some anonymisers give many files one UID, which then proves nothing."""

    def likeness(frame: Frame) -> tuple[object, ...]:
        place = None if frame.position is None else frame.position.tobytes()
        kind = frame.component, frame.echo, frame.weighting, frame.role, *frame.parameters.items()
        return place, frame.corner, frame.steps.tobytes(), kind, frame.order

    firsts = [members[0] for members in grouped(frames, lambda frame: frame.file).values()]
    # Copies of placed images under such a UID are found later, by their pixels.
    trusted = {
        uid
        for uid, namesakes in grouped(firsts, lambda frame: frame.file.sop_instance).items()
        if uid and (namesakes[0].position is None or len(set(map(likeness, namesakes))) == 1)
    }

    def identity(frame: Frame) -> Hashable:
        uid = frame.file.sop_instance
        return uid if uid in trusted else frame.file, likeness(frame)

    return [copies[0] for copies in grouped(frames, identity).values()]


def _describe(selector: str, identity: Identity, frames: list[Frame]) -> Series:
    first = frames[0]
    return Series(
        selector,
        identity.number,
        identity.uid,
        identity.description,
        n_images=len(frames),
        matrix=first.shape,
        plane=None if first.position is None else plane_name(*first.steps[:2]),
        components=components_of(frames),
        paths=tuple(dict.fromkeys(frame.file.path for frame in frames)),
    )


def are_one_complex_image(stacks: Sequence[Stack]) -> bool:
    """Whether two series are the halves of one image, as Siemens stores magnitude and phase."""
    components = {name for stack in stacks for name in stack.series.components}
    if len(stacks) != 2 or components not in map(set, COMPLEX_PAIRS):
        return False
    echoes = [{frame.echo[0] for frame in stack.frames} for stack in stacks]
    studies = {stack.study for stack in stacks}
    is_pair = all(len(stack.series.components) == 1 for stack in stacks) and len(studies) == 1
    return (
        is_pair and echoes[0] == echoes[1] and len(_split(stacks[0].frames + stacks[1].frames)) == 1
    )


def _files_of(path: Path) -> Iterable[Path]:
    """The files that `path` stands for: itself, or all those of its folder."""
    if path.is_dir():
        return _files_under(path)
    return _files_under(path.parent) if _is_index(path) else [path]


def _files_under(folder: Path) -> Iterator[Path]:
    """The regular files in `folder` and below, in a fixed order, outside hidden folders."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = [
            name
            for name in sorted(folders)
            if not name.startswith(".") and Path(parent, name).resolve() not in seen
        ]
        yield from filter(os.path.isfile, (Path(parent, name) for name in sorted(names)))


def _is_index(path: Path) -> bool:
    """Whether `path` is a DICOMDIR."""
    try:
        with warnings.catch_warnings(action="ignore"):
            meta = read_file_meta_info(path)
    except Exception:  # Whatever is wrong is reported when the file is read.
        return False
    return Tags(meta).text("MediaStorageSOPClassUID") == MediaStorageDirectoryStorage


def grouped(items: Iterable[Item], key: Callable[[Item], Label]) -> dict[Label, list[Item]]:
    """`items` by `key`, in order of first appearance."""
    groups: dict[Label, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _split(frames: Sequence[Frame]) -> list[list[Frame]]:
    """The stacks in a series, which may hold a localiser, angled slabs or computed maps."""
    return [
        stack
        for parallel in _partition(sorted(frames, key=lambda frame: frame.order), _is_parallel)
        for station in _by_station(parallel)
        for stack in _by_coverage(station)
    ]


def _with_maps_named(frames: list[Frame]) -> list[Frame]:
    """One series, with the computed images that only their company gives away as components.

    These are trace images among directional ones, and GE's maps beside their magnitude images.
    """
    weightings = [frame.weighting for frame in frames if frame.weighting]
    has_directions = are_sound(weightings) and any(one.is_directional for one in weightings)
    has_companion = any(frame.role == GE_COMPANION for frame in frames)

    def named(frame: Frame) -> Frame:
        if frame.component != "magnitude" or frame.file.is_ours:
            return frame
        if has_directions and frame.weighting and frame.weighting.is_trace:
            return replace(frame, component="tracew")
        if has_companion and frame.role not in (GE_COMPANION, None):
            return replace(frame, component="computed_map")
        return frame

    return list(map(named, frames))


def _one_export(frames: list[Frame]) -> list[Frame]:
    """One series, less what a classic export repeats of an enhanced one, or the reverse.

    The two share no image UID, and need share no counter. The fuller is kept.
    """
    exports = grouped(frames, lambda frame: frame.file.is_enhanced)
    if len(exports) == 1:
        return frames
    kept = len(exports[True]) >= len(exports[False])
    is_timed = all(frame.order[0] for frame in frames)
    repeated = set()
    for parallel in _partition(frames, _is_parallel):
        likeness = {
            frame: (number, frame.component, round(frame.echo[0], 1), is_timed and frame.order[0])
            for frame, number in slice_numbers(parallel).items()
        }
        for twins in grouped(parallel, likeness.get).values():
            if any(frame.file.is_enhanced == kept for frame in twins):
                repeated |= {frame for frame in twins if frame.file.is_enhanced != kept}
    return [frame for frame in frames if frame not in repeated]


def _is_parallel(frame: Frame, other: Frame) -> bool:
    """Whether two frames have one matrix, pixel size and orientation."""
    if frame.shape != other.shape or (frame.position is None) != (other.position is None):
        return False
    difference = np.abs(frame.steps[:2] - other.steps[:2]).max()
    return difference <= COSINE_TOLERANCE * np.abs(frame.steps[:2]).max()


def tolerance(frame: Frame) -> float:
    """Millimetres within which two positions are the same."""
    return POSITION_TOLERANCE * float(np.linalg.norm(frame.steps, axis=1).min())


def slice_numbers(frames: Sequence[Frame]) -> dict[Frame, int]:
    """The slice of each frame, counted along the normal, or in file order if none is placed."""
    if frames[0].position is None:
        volumes = grouped(frames, lambda frame: (frame.component, frame.echo, frame.order[0]))
        return {frame: n for volume in volumes.values() for n, frame in enumerate(volume)}
    heights = positions_of(frames) @ frames[0].normal
    rising = np.argsort(heights, kind="stable")
    is_new = np.diff(heights[rising], prepend=heights.min()) > tolerance(frames[0])
    numbers = {frames[index]: int(n) for index, n in zip(rising, np.cumsum(is_new), strict=True)}
    return _allowing_drift(numbers, np.append(heights.min(), heights[rising][is_new]))


def _allowing_drift(numbers: dict[Frame, int], heights: np.ndarray) -> dict[Frame, int]:
    """Number slices within each volume, if motion correction has only nudged the volumes."""
    volumes = grouped(numbers, lambda frame: frame.order[:N_VOLUME_KEYS]).values()
    used = [sorted({numbers[frame] for frame in volume}) for volume in volumes]
    if len(set(map(len, used))) > 1 or len(used[0]) in (1, len(heights)):
        return numbers
    if np.ptp(heights[used], axis=0).max() > MAX_DRIFT * np.diff(heights[used]).min():
        return numbers
    pairs = zip(volumes, used, strict=True)
    return {frame: own.index(numbers[frame]) for volume, own in pairs for frame in volume}


def positions_of(frames: Iterable[Frame]) -> np.ndarray:
    """`(n, 3)`, for frames that are placed."""
    return np.array([frame.position for frame in frames])


def _partition(frames: Sequence[Frame], match: Callable[[Frame, Frame], bool]) -> list[list[Frame]]:
    """`frames` in groups that `match` their first member."""
    groups: list[list[Frame]] = []
    for frame in frames:
        group = next((group for group in groups if match(group[0], frame)), None)
        if group is None:
            groups.append([frame])
        else:
            group.append(frame)
    return groups


def _by_station(frames: list[Frame]) -> list[list[Frame]]:
    """Apart, if frames lie side by side in one plane, as the stations of a whole spine do."""
    if frames[0].position is None:
        return [frames]
    pixels = positions_of(frames) @ np.linalg.pinv(frames[0].steps[:2])
    offsets = dict(zip(frames, pixels, strict=True))

    def is_aligned(frame: Frame, other: Frame) -> bool:
        return np.abs(offsets[frame] - offsets[other]).max() < 1

    planes = grouped(frames, slice_numbers(frames).get).values()
    if all(is_aligned(plane[0], frame) for plane in planes for frame in plane):
        return [frames]
    return _partition(frames, is_aligned)


def _by_coverage(frames: list[Frame]) -> list[list[Frame]]:
    """Components stay together if they have the same number of frames on the same slices.

    Computed maps do not fit beside complex images, as they have no second part.
    """
    slices = slice_numbers(frames)
    components = grouped(frames, lambda frame: frame.component)
    is_complex = any(set(pair) <= set(components) for pair in COMPLEX_PAIRS)
    labels = {
        name: (
            frozenset(Counter(map(slices.get, members)).items()),
            is_complex and name in COMPONENTS,
        )
        for name, members in components.items()
    }
    return list(grouped(frames, lambda frame: labels[frame.component]).values())
