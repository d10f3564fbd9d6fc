"""What a file in a study is: a scan, a scan that cannot be read, a part of one, or neither."""

import os
import re
from pathlib import Path

from mri_rffast.errors import RffastError
from mri_rffast.io.reading import Reader, detect
from mri_rffast.io.signatures import companion
from mri_rffast.io.streams import read_head

# A file that is named like this should hold a scan, so it fails if it cannot be read. Nothing
# reads the second line's formats, and their owners should hear that.
SCAN_ENDINGS = (
    *(".nii", ".img", ".hdr", ".cfl", ".npy", ".npz", ".mat", ".h5", ".hdf5", ".mrd", ".dat"),
    *(".rec", ".mgh", ".mgz", ".mnc", ".nrrd", ".mha", ".mhd"),
    *(".png", ".dcm", ".ima"),
)
SIDECAR_ENDINGS = (
    *(".json", ".tsv", ".csv", ".bval", ".bvec", ".seq", ".txt", ".md", ".log", ".xml"),
    *(".html", ".pdf", ".jpg", ".jpeg"),
)
# FSL's transforms and all sorts of logs are columns of numbers under these names.
TEXT_ENDINGS = (".mat", ".dat")
NUMBERS = re.compile(rb"\s*[-+.\d][-+.,eE\d]*\s[-+.,eE\d\s]*")
# BIDS, and dcm2niix, name a phase image after its magnitude like this.
BIDS_MAGNITUDE = re.compile(r"_part-mag(?=_|$)")
PHASE_SUFFIX = "_ph"


def ending_of(path: Path) -> str:
    """The ending that tells the format, in lower case and without any `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem_of(path: Path) -> str:
    """The name without a format's ending. Other dots, as in a UID or `1.5T`, belong to it."""
    name = re.sub(r"(?i)\.gz$", "", path.name)
    return Path(name).stem if ending_of(path) in SCAN_ENDINGS else name


def reader_of(path: Path) -> Reader | None:
    """The format of a file, or None if it is no scan.

    Raises:
        RffastError: It cannot be opened, or is named like a scan and is none.
    """
    ending = ending_of(path)
    if ending in SIDECAR_ENDINGS:
        return None
    if path.is_symlink() and not path.exists():
        raise RffastError(f"{path}: this link leads nowhere; fetch or mount {path.readlink()}")
    try:
        reader = detect(path)
    except RffastError:
        if ending in SCAN_ENDINGS or not os.access(path, os.R_OK):
            raise
        return None
    if reader or ending not in SCAN_ENDINGS or not path.is_file():
        return reader
    head = read_head(path)
    if ending in TEXT_ENDINGS and NUMBERS.fullmatch(head):
        return None
    if ending == ".img" and not companion(path, ".img", ".hdr"):
        raise RffastError(f"{path}: it has no .hdr file beside it; copy both files")
    cause = "truncated, or not in a format that can be read" if head else "the file is empty"
    raise RffastError(f"{path}: {cause}")


def is_header(path: Path) -> bool:
    """Whether `path` is the `.hdr` of a data file beside it, which stands for both."""
    return any(companion(path, ".hdr", ending) for ending in (".img", ".cfl"))


def with_header(path: Path) -> tuple[Path, ...]:
    header = companion(path, ".img", ".hdr") or companion(path, ".cfl", ".hdr")
    return (path, header) if header else (path,)


def phase_stem(stem: str) -> str:
    """What the phase image of the magnitude `stem` would be called."""
    renamed, n_found = BIDS_MAGNITUDE.subn("_part-phase", stem)
    return renamed if n_found else stem + PHASE_SUFFIX


def joined_stem(stem: str) -> str:
    """What a magnitude is called once it has its phase."""
    return BIDS_MAGNITUDE.sub("", stem) or stem


def name_pattern(path: Path) -> str:
    """The name without its numbers: the files of a DICOM series share it."""
    return re.sub(r"\d+", "0", path.name)
