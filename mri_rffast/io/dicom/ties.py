"""Ordering images of one slice that agree in every attribute by which frames are sorted.

File names and UIDs say nothing of what an image is. So the whole headers are searched for an
attribute that tells the tied images apart in the same way at every slice: a label, which has the
same values everywhere, or else a counter, which takes the same steps everywhere.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydicom import Dataset
from pydicom.tag import Tag

from mri_rffast.errors import RffastError
from mri_rffast.io.dicom.frames import Frame, image_tags
from mri_rffast.io.dicom.pixels import Decoder
from mri_rffast.io.dicom.series import grouped
from mri_rffast.io.dicom.tags import Tags, numbers_in, open_header, read_csa

# File meta, the statistics and display of the pixels, overlays, icons and the pixels themselves.
IGNORED_GROUPS = (0x0002, 0x0028, 0x0088, 0x6000, 0x7FE0)
# When the file was made, and the other frames' attributes.
IGNORED_TAGS = tuple(
    map(Tag, ("InstanceCreationDate", "InstanceCreationTime", "PerFrameFunctionalGroupsSequence"))
)
# A private attribute may hold a UID as plain text.
UID = re.compile(r"\d+(\.\d+){4,}")
# A private value without its type is taken for an integer if it has one of these lengths.
INTEGER_BYTES = (2, 4)
# Longer values are blocks of the vendor's own, which have no order.
MAX_VALUE_BYTES = 256
# Counters' steps are compared to this many decimals.
DECIMALS = 3

Value = tuple[float, ...] | str


def natural(text: str) -> list[Any]:
    """A key that sorts `H2` before `H10`."""
    parts = re.split(r"(\d{1,18})", text)
    return [int(part) if n % 2 else part for n, part in enumerate(parts)]


def kind_of(frame: Frame) -> tuple[Any, ...]:
    """A sortable key for what a frame is, apart from its counters and times."""
    settings = [
        (name, (0, value) if isinstance(value, float) else (1, tuple(natural(value))))
        for name, value in frame.parameters.items()
    ]
    return str(frame.role), frame.weighting or (), tuple(settings)


def untied(cells: Iterable[list[Frame]], path: Path) -> tuple[dict[Frame, Frame | None], list[str]]:
    """Each tied frame with an `order` that settles it, or None for a second copy; and notes.

    Args:
        cells: The repeats of each slice.

    Raises:
        RffastError: No attribute tells the tied frames apart in the same way at every slice.
    """
    by_cell = list(map(_ties_in, cells))
    ties = [tie for own in by_cell for tie in own]
    if not ties:
        return {}, []
    runs = [run for _, run in ties]
    digests = _digests([frame for run in runs for frame in run])
    if all(len({digests[frame] for frame in run}) == 1 for run in runs):
        copies = [frame for run in runs for frame in run[1:]]
        note = f"passed over {len(copies)} second copies of the same images"
        return dict.fromkeys(copies), [note]
    headers = _headers(list(digests))
    if len(set(map(len, by_cell))) == 1 and (name := _separator(runs, headers)):
        settled: dict[Frame, Frame | None] = {
            frame: replace(frame, order=(*frame.order[:-1], (repeat, rank)))
            for repeat, run in ties
            for rank, frame in enumerate(sorted(run, key=lambda one: _key(headers[one][name])))
        }
        return settled, [
            f"{len(runs[0])} images of each slice share their counters and times; they are "
            f"consecutive volumes, in the order of the attribute {name}"
        ]
    first, second = (frame.file.path.name for frame in runs[0][:2])
    raise RffastError(
        f"{path}: images of one slice, such as {first} and {second}, cannot be sorted into "
        "volumes, as no attribute tells them apart in the same way at every slice; export the "
        "series whole, or each coil or echo as a series of its own"
    )


def _ties_in(cell: list[Frame]) -> list[tuple[int, list[Frame]]]:
    """Frames that tie, and which repeat in their files they are: a file's own order holds."""
    seen: Counter[Hashable] = Counter()
    groups: dict[tuple[Hashable, int], list[Frame]] = {}
    for frame in cell:
        key = frame.order[:-1], kind_of(frame)
        seen[key, frame.file] += 1
        groups.setdefault((key, seen[key, frame.file]), []).append(frame)
    return [(repeat, tie) for (_, repeat), tie in groups.items() if len(tie) > 1]


def _separator(runs: list[list[Frame]], headers: dict[Frame, dict[str, Value]]) -> str | None:
    """The first attribute that orders all `runs` alike, unless another makes other volumes."""
    names = sorted(set.intersection(*map(set, headers.values())))
    patterns: tuple[Callable[[list[Value]], Hashable], ...] = (tuple, _steps)
    for pattern in patterns:
        volumes = {}
        for name in names:
            ordered = [sorted(run, key=lambda one: _key(headers[one][name])) for run in runs]
            values = [[headers[frame][name] for frame in run] for run in ordered]
            found = set(map(pattern, values))
            if len(found) == 1 and None not in found and len(set(values[0])) == len(values[0]):
                volumes[name] = frozenset(zip(*ordered, strict=True))
        if volumes:
            return next(iter(volumes)) if len(set(volumes.values())) == 1 else None
    return None


def _key(value: Value) -> tuple[bool, Any]:
    return (True, natural(value)) if isinstance(value, str) else (False, value)


def _steps(values: list[Value]) -> Hashable:
    """How far each of `values` is from the first, if they are single numbers."""
    numbers = [value[0] for value in values if isinstance(value, tuple) and len(value) == 1]
    steps = tuple(round(number - numbers[0], DECIMALS) for number in numbers)
    return steps if len(set(steps)) == len(values) else None


def _headers(frames: list[Frame]) -> dict[Frame, dict[str, Value]]:
    """Every short attribute of each frame, by its tag or by its name in Siemens's own header."""
    headers: dict[Frame, dict[str, Value]] = {}
    for file, members in grouped(frames, lambda frame: frame.file).items():
        with open_header(file.path) as (dataset, _):
            images = list(image_tags(dataset, 1 + max(frame.index for frame in members)))
            by_index = {n: _header(images[n]) for n in {frame.index for frame in members}}
        headers |= {frame: by_index[frame.index] for frame in members}
    return headers


def _header(tags: Tags) -> dict[str, Value]:
    found = [(name, entry["items"]) for name, entry in read_csa(tags).items()]
    found += [pair for dataset in reversed(tags.datasets) for pair in _attributes(dataset)]
    header: dict[str, Value] = {}
    for name, items in found:
        text = "\\".join(map(str, items))
        if items and len(text) <= MAX_VALUE_BYTES and not UID.search(text):
            header[name] = numbers_in(items) or text
    return header


def _attributes(dataset: Dataset, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for tag in dataset.keys():  # noqa: SIM118 (it parses nothing)
        if tag.group in IGNORED_GROUPS or tag in IGNORED_TAGS or not tag.element:
            continue
        try:
            element = dataset[tag]
        except Exception:  # pydicom parses on first use, and raises many kinds.
            continue
        name, value = f"{prefix}{tag}", element.value
        if element.VR == "SQ":
            for item in value[:1]:
                yield from _attributes(item, name)
        elif isinstance(value, bytes):
            text = value.decode("latin-1").rstrip(" ")
            if text.isascii() and text.isprintable():
                yield name, text.split("\\")
            elif len(value) in INTEGER_BYTES:
                yield name, [int.from_bytes(value, "little", signed=True)]
        elif element.VR != "UI" and element.VM:
            yield name, list(value) if element.VM > 1 else [value]


def _digests(frames: list[Frame]) -> dict[Frame, bytes]:
    """Of each frame's true values."""
    digests = {}
    with Decoder() as decoder:
        for file, members in grouped(frames, lambda frame: frame.file).items():
            by_image = grouped(members, lambda frame: frame.index)
            for number, image in enumerate(decoder.images(file)):
                for frame in by_image.get(number, ()):
                    digests[frame] = hashlib.sha256(frame.values_in(image).tobytes()).digest()
    return digests
