"""Writing a `Scan` in the format that the output's name asks for, and over nothing that matters."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np

from mri_rffast.atomic import StrPath, check_destination, refuse_to_overwrite, staged
from mri_rffast.containers.cfl import cfl_pair
from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.fourier import to_image
from mri_rffast.io.geometry import is_usable
from mri_rffast.io.scan import Scan
from mri_rffast.io.sidecars import (
    BVAL,
    JSON,
    SIDECAR_ENDINGS,
    describes_an_image,
    digest_of,
    namesakes_of,
    read_sidecar,
    sidecar_path,
    signed_digests,
)

REPORT_SUFFIXES = (".html", ".htm")
# BART and two-file NIfTI keep their header in a `.hdr` beside the data.
PAIRED_SUFFIXES = (".cfl", ".img")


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
NIFTI = Writer((".nii", ".nii.gz", ".hdr", ".img"), "nifti")
WRITERS = (
    NIFTI,
    Writer((".npy",), "raw.arrays.array_files", holds_kspace=True),
    Writer((".cfl",), "raw.arrays.array_files", holds_kspace=True),
    Writer((".png",), "png", holds_complex=False),
    Writer((".dcm",), "dicom.single", holds_complex=False),
)


@dataclass(frozen=True)
class SidecarPlan:
    """The sidecars to write with an image, by ending, those to remove, and what to tell."""

    contents: Mapping[str, bytes] = field(default_factory=dict)
    outdated: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def write_scan(scan: Scan, path: StrPath, *, magnitude: bool = False) -> None:
    """Write `scan` whole or not at all, and never over the files that it was read from.

    The extension picks the format. A folder (one that exists, a trailing slash, or no extension)
    means a DICOM series. Formats that hold only images are given the image of k-space. NIfTI
    gets the `.json`, `.bval` and `.bvec` that its source provides for.

    Args:
        magnitude: Write the magnitude of complex data, even where the format could hold it all.

    Raises:
        RffastError: The extension is unknown, or the destination cannot or must not be written.

    Warns:
        RffastWarning: Another file has a sidecar's name, and may be mistaken for one.

    Example:
        >>> import mri_rffast as rf
        >>> rf.write_scan(rf.head_scan(), "head.nii.gz")
        >>> rf.read_scan("head.nii.gz").data.shape
        (1, 256, 256)
    """
    check_output(path, scan)
    sidecars = plan_sidecars(scan, path)
    write_with_sidecars(scan, path, sidecars, magnitude)
    for line in sidecars.warnings:
        warnings.warn(line, RffastWarning, stacklevel=2)


def write_with_sidecars(
    scan: Scan, path: StrPath, sidecars: SidecarPlan, magnitude: bool = False
) -> None:
    """`write_scan`, to a destination that has been checked."""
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
    with staged(target, _sources(scan), sidecars.outdated) as scratch:
        for ending, content in sidecars.contents.items():
            sidecar_path(scratch, ending).write_bytes(content)
        if writer is NIFTI:
            digests = {ending: digest_of(content) for ending, content in sidecars.contents.items()}
            writer.load().write(scan, scratch, digests)
        else:
            writer.load().write(scan, scratch)


def plan_sidecars(scan: Scan, path: StrPath, inputs: Iterable[Path] = ()) -> SidecarPlan:
    """What becomes of the sidecars' names when `scan` is written to `path`.

    Only an earlier sidecar of ours is replaced or removed, and never one of the `inputs`, nor
    one that another image shares.
    """
    image, writer, origin = Path(path), _writer_for(path), scan._origin
    is_weighted = origin is not None and origin.diffusion is not None
    if writer is not NIFTI:
        is_kept = writer.module.startswith("dicom.")  # Each image holds its own weighting.
        lost = "the diffusion table is left out; NIfTI output has it as .bval and .bvec"
        return SidecarPlan(notes=(lost,) if is_weighted and not is_kept else ())
    wanted: dict[str, bytes] = writer.load().sidecars_of(scan)
    read = [file for file in (*_sources(scan), *inputs) if file.exists()]
    namesakes = namesakes_of(image)
    own = [] if namesakes else own_sidecars(image)
    own = [file for file in own if not any(map(file.samefile, read))]
    contents, notes, cautions = {}, [], []
    if is_weighted and BVAL not in wanted:
        cautions.append("the diffusion table no longer fits the volumes, and is left out")
    for ending in SIDECAR_ENDINGS:
        file, content = sidecar_path(image, ending), wanted.get(ending)
        if file in own or not os.path.lexists(file):
            if content is not None:
                contents[ending] = content
            continue
        found = read_sidecar(file)
        if content is not None and found == content:
            continue
        # As when scan.nii becomes scan.nii.gz: what describes the one describes the other.
        is_own_source = file.exists() and any(
            map(file.samefile, filter(Path.exists, _sources(scan)))
        )
        if is_own_source or (ending == JSON and not describes_an_image(found)):
            if content is not None:
                notes.append(f"the {ending} sidecar is left out, since {file.name} is in its place")
        else:
            left_out = "" if content is None else f", and the image's own {ending} is left out"
            whose = f"{namesakes[0].name}'s" if namesakes else "another file's, or was edited"
            cautions.append(
                f"{file.name} is {whose}, and may not describe {image.name}; it is kept{left_out}"
            )
    return SidecarPlan(contents, tuple(own), tuple(notes), tuple(cautions))


def own_sidecars(image: Path) -> list[Path]:
    """The sidecars beside a NIfTI `image` that are still as this package wrote them.

    A `.bval` has no room for a signature, so the image and the `.json` both hold its digest.
    """
    files = [sidecar_path(image, ending) for ending in SIDECAR_ENDINGS]
    found = {file: content for file in files if (content := read_sidecar(file))}
    if not found:
        return []
    digests = signed_digests(found.get(sidecar_path(image, JSON)))
    digests.update(NIFTI.load().read_record(image).sidecars.values())
    return [
        file for file in found if digest_of(found[file]) in digests and os.access(file, os.W_OK)
    ]


def check_output(path: StrPath, scan: Scan | None = None) -> None:
    """Raise now what `write_scan` would raise about `path`, so that a long run is not wasted."""
    target = Path(path)
    try:
        writer = _writer_for(path)
        refuse_to_overwrite(target, _sources(scan))
        check_destination(path)
        if check := getattr(writer.load(), "check", None):
            check(target, scan)
    except OSError as error:
        raise RffastError(f"{path}: cannot write: {error.strerror or error}") from error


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


def protect_inputs(output: StrPath, inputs: Sequence[Path]) -> None:
    """Raise if `output`, or the header beside it, would replace an input or an input's header."""
    protected = [file for path in inputs for file in (*_with_header(path), *cfl_pair(path))]
    for file in _with_header(Path(output)) if os.fspath(output) else ():
        try:
            refuse_to_overwrite(file, protected)
        except OSError as error:
            raise RffastError(f"{output}: cannot write: {error.strerror or error}") from error


def check_report(report: StrPath, output: StrPath, inputs: Sequence[Path]) -> None:
    """Raise unless a page can be written to `report`."""
    page = Path(report)
    if page.suffix.lower() not in REPORT_SUFFIXES:
        raise RffastError(f"{report}: a report is a web page; end its name in .html")
    protect_inputs(page, inputs)
    if page.is_dir() or Path(output).resolve() in (page.resolve(), *page.resolve().parents):
        raise RffastError(f"{report}: give the report a file of its own, outside the output")
    check_destination(report)


def _with_header(path: Path) -> list[Path]:
    return [path, path.with_suffix(".hdr")] if path.suffix.lower() in PAIRED_SUFFIXES else [path]
