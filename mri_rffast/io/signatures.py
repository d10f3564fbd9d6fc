"""Telling formats apart by their first bytes, without importing their libraries."""

import struct
from pathlib import Path

from mri_rffast.io.streams import read_head

NIFTI_HEADER_BYTES = (348, 540)
DICOM_PREAMBLE_BYTES = 128
# A DICOM file without a preamble starts with an early element of the meta or identifying group.
DICOM_FIRST_GROUPS = (0x0002, 0x0008)
DICOM_LAST_FIRST_ELEMENT = 0x0020
DICOM_FIRST_TYPES = (b"UL", b"OB", b"UI", b"CS", b"DA", b"TM", b"SH")
DICOM_LONGEST_FIRST_VALUE = 256


def is_png(path: Path, head: bytes) -> bool:
    return head.startswith(b"\x89PNG\r\n\x1a\n")


def is_dicom(path: Path, head: bytes) -> bool:
    if head[DICOM_PREAMBLE_BYTES:].startswith(b"DICM"):
        return True
    if len(head) < 8:
        return False
    for byte_order in "<>":
        group, element, length = struct.unpack_from(f"{byte_order}HHL", head)
        if group in DICOM_FIRST_GROUPS and element <= DICOM_LAST_FIRST_ELEMENT:
            return head[4:6] in DICOM_FIRST_TYPES or 0 < length <= DICOM_LONGEST_FIRST_VALUE
    return False


def nifti_header_bytes(head: bytes) -> int | None:
    """The size of the NIfTI or Analyze header that `head` starts with, if it does."""
    sizes = {int.from_bytes(head[:4], "little"), int.from_bytes(head[:4], "big")}
    return next((size for size in NIFTI_HEADER_BYTES if size in sizes), None)


def is_nifti(path: Path, head: bytes) -> bool:
    header = companion(path, ".img", ".hdr")
    return nifti_header_bytes(read_head(header) if header else head) is not None


def companion(path: Path, own: str, other: str) -> Path | None:
    """The file beside `path` that ends in `other` where `path` ends in `own`, gzipped or not."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    if plain.suffix.lower() != own:
        return None
    endings = (other, other.upper(), f"{other}.gz", f"{other}.gz".upper())
    return next(filter(Path.is_file, (plain.with_suffix(ending) for ending in endings)), None)
