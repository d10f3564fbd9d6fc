"""Writing a scan as a folder of DICOM files."""

import re
import warnings
from pathlib import Path

from pydicom import Dataset
from pydicom.filereader import read_file_meta_info

from mri_rffast.errors import RffastError
from mri_rffast.io.dicom.derived import IMPLEMENTATION_UID
from mri_rffast.io.dicom.images import images_of, laid_out
from mri_rffast.io.scan import Scan

OWN_NAME = re.compile(r"(MR|PH)\d{6,}\.dcm")
# What file managers leave in any folder that they show.
LITTER = (".DS_Store", "Thumbs.db")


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
    dataset.save_as(path, enforce_file_format=True)


def _may_go(item: Path) -> bool:
    if not (item.is_file() and OWN_NAME.fullmatch(item.name)):
        return item.is_file() and item.name in LITTER
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_file_meta_info(item).ImplementationClassUID == IMPLEMENTATION_UID
    except Exception:  # Whatever it is, we did not write it.
        return False
