"""Finding DICOM files, and reading a header without its pixels."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pydicom
from pydicom import Dataset
from pydicom.uid import UID, MediaStorageDirectoryStorage

from mri_rffast.io.dicom.tags import Tags
from mri_rffast.io.streams import one_line, opened, truncated

# Longer values stay on disk until they are asked for.
DEFER_BYTES = 1 << 12


def files_of(path: Path) -> Iterable[Path]:
    """The files that `path` stands for: itself, or all those of its folder."""
    if path.is_dir():
        return files_under(path)
    return files_under(path.parent) if _is_index(path) else [path]


def files_under(folder: Path) -> Iterator[Path]:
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


@contextmanager
def open_header(path: Path) -> Iterator[tuple[Dataset, int]]:
    """The dataset in `path`, and the length of the file's content."""
    # Scanners break the standard in many harmless ways, and pydicom warns of each.
    with opened(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            dataset = pydicom.dcmread(stream, defer_size=DEFER_BYTES, force=True)
        except Exception as error:  # pydicom raises many kinds for a malformed file.
            raise truncated(path, f"bad header: {one_line(error)[:80]}") from error
        yield dataset, stream.seek(0, os.SEEK_END)


def sop_class(dataset: Dataset) -> UID:
    """What kind of object the file says it is; empty if it does not say."""
    tags = Tags(dataset, dataset.file_meta)
    with warnings.catch_warnings(action="ignore"):
        return UID(tags.text("SOPClassUID") or tags.text("MediaStorageSOPClassUID"))


def _is_index(path: Path) -> bool:
    """Whether `path` is a DICOMDIR."""
    try:
        with warnings.catch_warnings(action="ignore"):
            meta = pydicom.filereader.read_file_meta_info(path)
    except Exception:  # Whatever is wrong is reported when the file is read.
        return False
    return Tags(meta).text("MediaStorageSOPClassUID") == MediaStorageDirectoryStorage
