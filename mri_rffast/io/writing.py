"""Writing a `Scan` in the format that the output's name asks for."""

import os
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from mri_rffast.atomic import StrPath, check_destination, refuse_to_overwrite, staged
from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.geometry import is_usable
from mri_rffast.io.scan import Scan


@dataclass(frozen=True)
class Writer:
    """A format that can be written.

    Attributes:
        module: Under `mri_rffast.io`, imported on first use. It has `write(scan, path)`, and may
            have `check(path, scan)` to refuse a destination early; `scan` may be None there.
        holds_complex: If not, it is given the magnitude.
        holds_kspace: If not, it is given the image.
    """

    extensions: tuple[str, ...]
    module: str
    holds_complex: bool = True
    holds_kspace: bool = False

    def load(self) -> ModuleType:
        return import_module(f"{__package__}.{self.module}")


DICOM_FOLDER = Writer((), "dicom.writer")
WRITERS = (
    Writer((".nii", ".nii.gz", ".hdr", ".img"), "nifti.writer"),
    Writer((".npy",), "raw.npy", holds_kspace=True),
    Writer((".cfl",), "raw.bart", holds_kspace=True),
    Writer((".png",), "png", holds_complex=False),
    Writer((".dcm",), "dicom.single", holds_complex=False),
)


def write_scan(scan: Scan, path: StrPath, *, magnitude: bool = False) -> None:
    """Write `scan` whole or not at all, and never over the files that it was read from.

    The extension picks the format. A folder (one that exists, a trailing slash, or no extension)
    means a DICOM series. Formats that hold only images are given the image of k-space.

    Args:
        magnitude: Write the magnitude of complex data, even where the format could hold it all.

    Raises:
        RffastError: The extension is unknown, or the destination cannot or must not be written.
    """
    check_output(path, scan)
    writer = _writer_for(path)
    if scan.data.size == 0 or scan.data.dtype.kind not in "biufc":
        raise RffastError(f"{path}: the scan holds no numbers to write")
    if scan.affine is not None and not is_usable(np.asarray(scan.affine)):
        raise RffastError(f"{path}: the scan's affine must be 4x4, finite and invertible, or None")
    if scan.domain == "kspace" and (magnitude or not writer.holds_kspace):
        measured = scan.data if scan.sampled is None else np.where(scan.sampled, scan.data, 0)
        scan = replace(scan, data=to_image(measured), domain="image", sampled=None, noise=None)
    if np.iscomplexobj(scan.data) and (magnitude or not writer.holds_complex):
        scan = replace(scan, data=np.abs(scan.data))
    target = Path(path).resolve() if writer is DICOM_FOLDER else Path(path)
    with staged(target, _sources(scan)) as scratch:
        writer.load().write(scan, scratch)


def check_output(path: StrPath, scan: Scan | None = None) -> None:
    """Raise now what `write_scan` would raise about `path`, so that a long run is not wasted."""
    target = Path(path)
    try:
        writer = _writer_for(path)
        refuse_to_overwrite(target, _sources(scan))
        check_destination(path)
        parent = next(folder for folder in target.absolute().parents if folder.exists())
        if not os.access(parent, os.W_OK | os.X_OK):
            raise RffastError(f"{path}: cannot write: no permission in {parent}")
        if check := getattr(writer.load(), "check", None):
            check(target, scan)
    except (OSError, StopIteration) as error:
        cause = getattr(error, "strerror", None) or "choose another output"
        raise RffastError(f"{path}: cannot write: {cause}") from error


def _writer_for(path: StrPath) -> Writer:
    target = Path(path)
    if not os.fspath(path):
        raise RffastError("the output has no name; give a file or a folder")
    if os.fspath(path).endswith(("/", os.sep)) or target.is_dir() or not target.suffix:
        return DICOM_FOLDER
    for writer in WRITERS:
        if target.name.lower().endswith(writer.extensions):
            return writer
    known = ", ".join(extension for writer in WRITERS for extension in writer.extensions)
    raise RffastError(
        f"{path}: unknown extension {target.suffix}; use {known}, or end in / for a DICOM folder"
    )


def _sources(scan: Scan | None) -> tuple[Path, ...]:
    return scan._origin.paths if scan and scan._origin else ()
