"""Telling formats apart by their first bytes, without importing their libraries.

Files that users bring and that are not read are named too, with the way on from each.
"""

import os
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mri_rffast.errors import RffastError
from mri_rffast.io.streams import ZIP_MAGIC, members_of, read_head

NIFTI_HEADER_BYTES = (348, 540)
DICOM_PREAMBLE_BYTES = 128
# A DICOM file without a preamble starts with an early element of the meta or identifying group.
DICOM_FIRST_GROUPS = (0x0002, 0x0008)
DICOM_LAST_FIRST_ELEMENT = 0x0020
DICOM_FIRST_TYPES = (b"UL", b"OB", b"UI", b"CS", b"DA", b"TM", b"SH")
DICOM_LONGEST_FIRST_VALUE = 256
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# HDF5 may follow a block of the writer's own, as in MATLAB 7.3.
HDF5_OFFSETS = (0, 512)
ZIP_NAME_OFFSET = 30
PAR_MAGIC = b"# === DATA DESCRIPTION FILE"
# A twix file of VD or later starts with a table of this many measurements, this long.
TWIX_MAX_MEASUREMENTS = 64
TWIX_TABLE_BYTES = 9736
# FreeSurfer's codes for bytes, integers, floats, and signed and unsigned short integers.
MGH_TYPES = (0, 1, 3, 4, 10)
TO_NIFTI = "convert it to NIfTI"
TO_STANDARD = "export the scan as DICOM, or convert its raw data to ISMRMRD"
# A pattern for the start of the content, what the file then is, and what to do.
SCAN_SIGNATURES = (
    (rb"CDF[\1\2]", "MINC or netCDF", TO_NIFTI),
    (rb"NRRD000", "NRRD", TO_NIFTI),
    (rb"(ObjectType|NDims) *=", "MetaImage", TO_NIFTI),
    (rb"\s*type *= *\w+-attribute", "AFNI", TO_NIFTI),
    (rb"mrtrix image", "an MRtrix image", TO_NIFTI),
    (rb"##TITLE=", "Bruker ParaVision data", TO_STANDARD),
    (rb"#!/usr/local/fdf", "Varian or Agilent data", TO_STANDARD),
    (rb"(\xef\xbb\xbf)?(<\?xml[^>]*>)?\s*<PRIDE_V", "Philips XML/REC", TO_NIFTI),
)
# Scanners' files whose content has no signature, by a pattern for their names.
SCAN_NAMES = (
    (r"2dseq|rawdata\.job\d+", "Bruker ParaVision data", TO_STANDARD),
    (r"procpar", "Varian or Agilent data", TO_STANDARD),
    (r"P\d{5}\.7", "a GE P-file", TO_STANDARD),
    (r"(?i).*\.(lab|sin|cpx)", "Philips raw data", TO_STANDARD),
)
# Files of bare samples, by a pattern for their names, and the names of the headers beside them.
BARE_SAMPLES = (
    (r"fid|ser", ("acqp", "method", "procpar")),
    (r"(?i)(.*)\.brik(\.gz)?", (r"\1.HEAD",)),
    (r"(?i)(.*)\.z?raw(\.gz)?", (r"\1.mhd", r"\1.nhdr", r"\1.lab", r"\1.sin")),
    (r"(?i)(.*)\.rec", (r"\1.xml", r"\1.XML")),
)
# A folder is judged by this many of its files.
MAX_INSPECTED = 200
FOREIGN_SIGNATURES = (
    *SCAN_SIGNATURES,
    (rb"PK\x03\x04.{26}[^\0]*/data\.pkl", "a PyTorch pickle", "save the array as .npy"),
    (rb"\x80[\x02-\x05][\x95}\]c(]", "a pickle", "save the array as .npy"),
    (rb"PK\x03\x04", "a zip without DICOM files", "unpack it first"),
    (
        rb"7z\xbc\xaf|Rar!|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar",
        "an archive",
        "unpack it first",
    ),
    (rb"version \S+git-lfs", "a Git LFS pointer", "fetch the scan with `git lfs pull`"),
    (rb"(?i)\s*<(!doctype )?html", "a web page", "download the scan again"),
    (rb"\xff\xd8\xff|II\*\0|MM\0\*", "a JPEG or TIFF picture", "convert it to PNG"),
)
# These are read, but not as scans.
SAMPLING_SIGNATURES = (
    (rb"# Pulseq|.*^\[VERSION\]\s+major", "a Pulseq sequence"),
    (rb"[^\0]*(mri_rffast\.mask|order\W+line\W+partition)", "a mask or its table"),
)


def is_cfl(path: Path, head: bytes) -> bool:
    """A `.cfl` holds bare samples, so only its name and the header beside it can tell."""
    is_header = re.match(rb"(#.*\n.*\n)*?# *Dimensions", head) is not None
    return is_header or path.suffix.lower() == ".cfl"


def is_npy(path: Path, head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_npz(path: Path, head: bytes) -> bool:
    name = head[ZIP_NAME_OFFSET:][: int.from_bytes(head[26:28], "little")]
    return head.startswith(ZIP_MAGIC) and name.endswith(b".npy")


def is_hdf5(path: Path, head: bytes) -> bool:
    return any(head.startswith(HDF5_MAGIC, offset) for offset in HDF5_OFFSETS)


def is_matlab(path: Path, head: bytes) -> bool:
    """Version 4 has no signature, but starts with a type, two sizes, a complex flag and a name."""
    is_version_4 = re.match(rb"(?s).\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]\w*\0", head) is not None
    return is_version_4 or head.startswith(b"MATLAB ") or head[124:128] in (b"\0\1IM", b"\1\0MI")


def is_twix(path: Path, head: bytes) -> bool:
    is_vb = re.match(rb"(?s).{4}[\1-\x20]\0{3}(Config|Dicom|Meas|MeasYaps|Phoenix)\0", head)
    return is_vb is not None or has_twix_table(head)


def has_twix_table(head: bytes) -> bool:
    if len(head) < 24:
        return False
    mark, count, _, _, offset = struct.unpack_from("<4LQ", head)
    return (
        mark in (0, 32)
        and 0 < count <= TWIX_MAX_MEASUREMENTS
        and (TWIX_TABLE_BYTES <= offset <= 2 * TWIX_TABLE_BYTES)
    )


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


def is_dicom_zip(path: Path, head: bytes) -> bool:
    """Only the members can tell, so this raises for a zip that cannot be looked into."""
    if not head.startswith(ZIP_MAGIC):
        return False
    with members_of(path) as members:
        return any(is_dicom(member, read_head(member)) for member in members)


def is_par_rec(path: Path, head: bytes) -> bool:
    """A `.REC` holds bare pixels, so only the `.PAR` beside it can tell."""
    header = companion(path, ".rec", ".par")
    return PAR_MAGIC in (read_head(header) if header else head).partition(b"\n")[0]


def nifti_header_bytes(head: bytes) -> int | None:
    """The size of the NIfTI or Analyze header that `head` starts with, if it does."""
    sizes = {int.from_bytes(head[:4], "little"), int.from_bytes(head[:4], "big")}
    return next((size for size in NIFTI_HEADER_BYTES if size in sizes), None)


def is_nifti(path: Path, head: bytes) -> bool:
    header = companion(path, ".img", ".hdr")
    return nifti_header_bytes(read_head(header) if header else head) is not None


def is_mgh(path: Path, head: bytes) -> bool:
    """It starts with its version, four sizes and a type."""
    if len(head) < 24:
        return False
    version, *sizes, kind = struct.unpack_from(">6l", head)
    return version == 1 and min(sizes) > 0 and kind in MGH_TYPES


def companion(path: Path, own: str, other: str) -> Path | None:
    """The file beside `path` that ends in `other` where `path` ends in `own`, gzipped or not."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    if plain.suffix.lower() != own:
        return None
    endings = (other, other.upper(), f"{other}.gz", f"{other}.gz".upper())
    return next(filter(Path.is_file, (plain.with_suffix(ending) for ending in endings)), None)


def explain_foreign(path: Path) -> str | None:
    """What a file that is not read is and what to do with it, if that is known."""
    head = read_head(path)
    found = _by_content(head, FOREIGN_SIGNATURES) or _foreign_scan(path)
    for pattern, headers in BARE_SAMPLES:
        if match := re.fullmatch(pattern, path.name):
            beside = (path.with_name(match.expand(header)) for header in headers)
            found = found or next(filter(None, map(_foreign_scan, beside)), None)
    if found:
        return "this is {}, which is not read; {}".format(*found)
    sampling = sampling_kind(head)
    return sampling and f"this is {sampling}, not a scan; use it as in: recon SCAN --mask FILE"


def explain_folder(folder: Path) -> str | None:
    """The same for a folder, if it holds a scan in a format that is not read."""
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in sorted(names))
    found = next(filter(None, map(_foreign_scan, islice(files, MAX_INSPECTED))), None)
    return found and "holds {}, which is not read; {}".format(*found)


def _foreign_scan(path: Path) -> tuple[str, str] | None:
    if not os.path.isfile(path):  # noqa: PTH113 (false, too, if it may not be looked at)
        return None
    for pattern, kind, advice in SCAN_NAMES:
        if re.fullmatch(pattern, path.name):
            return kind, advice
    with suppress(OSError, RffastError):
        return _by_content(read_head(path), SCAN_SIGNATURES)
    return None


def _by_content(head: bytes, known: Sequence[tuple[bytes, str, str]]) -> tuple[str, str] | None:
    found = ((kind, advice) for pattern, kind, advice in known if re.match(pattern, head, re.S))
    return next(found, None)


def sampling_kind(head: bytes) -> str | None:
    """What a file that starts with `head` is, if it is a mask in text or a sequence."""
    found = (kind for pattern, kind in SAMPLING_SIGNATURES if re.match(pattern, head, re.S | re.M))
    return next(found, None)
