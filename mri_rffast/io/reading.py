"""Reading any supported file into a `Scan`. The format is detected from the content."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from stat import S_ISREG
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.containers.cfl import cfl_pair
from mri_rffast.containers.lazy import LazyArray, Progress
from mri_rffast.errors import RffastError
from mri_rffast.io import signatures
from mri_rffast.io.geometry import choose_plane
from mri_rffast.io.limits import check_memory
from mri_rffast.io.phase import bids_partner, join_partner, join_phase
from mri_rffast.io.scan import Choices, Scan, Series, with_notes
from mri_rffast.io.streams import GZIP_MAGIC, read_head

if TYPE_CHECKING:
    from mri_rffast.io.raw.arrays.stored import Stored
    from mri_rffast.io.raw.readouts.labels import Acquisition


@dataclass(frozen=True)
class Reader:
    """A format that can be read.

    Attributes:
        module: Under `mri_rffast.io`, imported on first use. It has `read(path, choices) -> Scan`,
            or if it is raw, `load(path, variable) -> Stored | Acquisition`.
        matches: Tells the format from a path and the first bytes of its content.
        has_series: Whether it can hold several, so that its module has `list_series(path)` too.
    """

    name: str
    module: str
    matches: Callable[[Path, bytes], bool]
    has_series: bool = False

    @property
    def is_raw(self) -> bool:
        """Whether it holds bare arrays or readouts."""
        return self.module.startswith("raw.")

    def load(self) -> ModuleType:
        return import_module(f"{__package__}.{self.module}")


MAX_LISTED = 5
DICOM = Reader("DICOM", "dicom.dicom_reader", signatures.is_dicom, has_series=True)
DICOM_ZIP = Reader("zipped DICOM", "dicom_zip", signatures.is_dicom_zip, has_series=True)
PAR_REC = Reader("Philips PAR/REC", "par_rec", signatures.is_par_rec, has_series=True)
NIFTI = Reader("NIfTI", "nifti", signatures.is_nifti)
TWIX = Reader("Siemens twix", "raw.readouts.twix_reader", signatures.is_twix)
# The first match wins, so the weaker a signature, the later it stands.
READERS = (
    Reader("BART .cfl", "raw.load", signatures.is_cfl),
    PAR_REC,
    Reader("PNG", "png", signatures.is_png),
    Reader(".npy", "raw.load", signatures.is_npy),
    Reader(".npz", "raw.load", signatures.is_npz),
    DICOM_ZIP,
    Reader("MATLAB", "raw.load", signatures.is_matlab),
    Reader("HDF5 (ISMRMRD, fastMRI)", "raw.load", signatures.is_hdf5),
    TWIX,
    DICOM,
    NIFTI,
    Reader("FreeSurfer MGH", "mgh", signatures.is_mgh),
)


def read_scan(
    path: StrPath,
    *,
    series: int | str | None = None,
    plane: int | str | None = None,
    phase: StrPath | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    domain: str | None = None,
) -> Scan:
    """Read a file, a folder or zip of DICOM files, or a folder that holds one raw file.

    Args:
        series: The number or UID of the DICOM series or PAR/REC stack, where there are several.
        plane: `"axial"`, `"coronal"`, `"sagittal"`, or the file's array axis (0, 1 or 2) to slice
            along. The default is the acquired plane.
        phase: A phase image on the same grid, to be joined with the magnitude in `path`. A BIDS
            `part-mag` file finds its `part-phase` without this.
        variable: The array of a `.mat`, `.npz` or HDF5 file, the group of an ISMRMRD file, or the
            number of a twix measurement.
        axes: The names of a bare array's axes, such as `"y,x,coil"`. With a `z`, k-space is 3D.
        domain: Whether a bare array is an `"image"` or `"kspace"`.

    Raises:
        RffastError: The file is missing, truncated, foreign, too large or ambiguous.

    Example:
        >>> import mri_rffast as rf
        >>> rf.write_scan(rf.head_scan(), "head.nii.gz")
        >>> scan = rf.read_scan("head.nii.gz")
        >>> scan.axes, scan.data.shape
        (('slice', 'y', 'x'), (1, 256, 256))
    """
    source = Path(path)
    return _in_memory(_open(source, Choices(series, plane, variable, axes, domain), phase), source)


def open_scan(path: StrPath, *, phase: StrPath | None = None, **options: Any) -> Scan:
    """`read_scan`, but raw k-space and coil images stay in their file until a plane is asked for.

    Their `data` is then a `LazyArray`. Pass the scan to `for_reconstruction` to read many planes.

    Args:
        options: The other keywords of `read_scan`; `progress`, which is told how far each pass
            over the file has come; and `is_glance`, to describe a scan that will not be
            reconstructed. A glance gathers nothing, and takes one coil's samples for those of all.
    """
    return _open(Path(path), Choices(**options), phase)


def for_reconstruction(scan: Scan, path: Path, progress: Progress | None = None) -> Scan:
    """A lazy `scan` made quick to read plane by plane. Raises if its work cannot fit in memory.

    A 3D scan, or one whose planes the file interleaves, then holds its measured lines.
    """
    if not isinstance(scan.data, LazyArray):
        return scan
    if scan.domain == "image" and "coil" not in scan.axes:  # Its result is as large.
        return _in_memory(scan, path)
    from mri_rffast.io.raw.arrays.measured import check_room, for_planes

    with _explained(path):
        check_room(scan)
        if scan._calibration is not None:
            calibration = for_planes(replace(scan, data=scan._calibration, sampled=None), None)
            scan = replace(scan, _calibration=calibration)
        return replace(scan, data=for_planes(scan, progress))


def _open(source: Path, choices: Choices, phase: StrPath | None) -> Scan:
    scan = _read(source, choices)
    if choices.plane is not None:
        scan = choose_plane(scan, choices.plane, source)
    if phase is not None:
        angles = _in_memory(_read_phase(Path(phase), scan), Path(phase))
        scan = join_phase(_in_memory(scan, source), angles, Path(phase))
    elif scan._origin and scan._origin.format == NIFTI.name:
        scan = _with_bids_partner(scan, source)
    return scan if isinstance(scan.data, LazyArray) else replace(scan, data=_contiguous(scan.data))


def _in_memory(scan: Scan, path: Path) -> Scan:
    if isinstance(scan.data, LazyArray):
        check_memory(path, scan.data.nbytes, "its whole array")
    with _explained(path):
        calibration = None if scan._calibration is None else np.asarray(scan._calibration)
        return replace(scan, data=np.asarray(scan.data), _calibration=calibration)


def _contiguous(data: np.ndarray) -> np.ndarray:
    """`data`, which it may overwrite. Turning planes one by one saves a copy of the whole scan."""
    stored = data.swapaxes(-2, -1)
    if data.flags.c_contiguous or not (stored.flags.c_contiguous and data.flags.writeable):
        return np.ascontiguousarray(data)
    for plane in stored.reshape(-1, *stored.shape[-2:]):
        plane.reshape(-1)[:] = plane.T.flatten()
    return np.asarray(stored).reshape(data.shape)


def list_series(path: StrPath) -> tuple[Series, ...]:
    """The series in a file, or in a folder and its subfolders. Most formats have none."""
    source = Path(path)
    with _explained(source):
        reader = detect(source)
        if reader is None or not reader.has_series:
            return ()
        if reader is not DICOM:
            return reader.load().list_series(locate(source))
        from mri_rffast.io.dicom.series import survey

        return tuple(stack.series for stack in survey(source).stacks)


def detect(path: Path) -> Reader | None:
    """The format of `path`, or None for a foreign file. See `locate` for folders."""
    with _explained(path):
        path = locate(path)
        return DICOM if path.is_dir() else _format_of(path)


def locate(path: Path) -> Path:
    """The file that a BART stem, or a folder with one raw file and no DICOM, stands for."""
    if not path.exists() and cfl_pair(path)[1].is_file():
        return cfl_pair(path)[1]
    if not path.is_dir():
        return path
    found = {}
    for file in path.rglob("*"):
        with suppress(OSError, RffastError):
            reader = _format_of(file)
            if reader is DICOM:
                return path
            is_beside = file.parent == path and not file.name.startswith(".")
            if reader and reader.is_raw and is_beside and file.suffix.lower() != ".hdr":
                found[file] = reader
    # An array beside a scanner's own file is its mask or a result.
    files = [file for file, reader in found.items() if reader is TWIX] or list(found)
    if len(files) > 1:
        names = ", ".join(sorted(file.name for file in files)[:MAX_LISTED])
        raise RffastError(f"{path}: holds {len(files)} raw files ({names}); give one of them")
    return files[0] if files else path


def load_raw(path: Path, variable: str | None) -> "Stored | Acquisition":
    """The array or the readouts in a raw file, not yet interpreted."""
    with _explained(path):
        path = locate(path)
        reader = _reader_for(path)
        if not reader.is_raw:
            raise RffastError(f"{path}: holds no raw data; give a twix, ISMRMRD or array file")
        with path.open("rb") as stream:
            if stream.read(len(GZIP_MAGIC)) == GZIP_MAGIC and path.suffix.lower() != ".cfl":
                raise RffastError(f"{path}: {reader.name} is not read gzipped; gunzip it first")
        return reader.load().load(path, variable)


def _format_of(path: Path) -> Reader | None:
    if not S_ISREG(path.stat().st_mode):
        return None
    head = read_head(path)
    return next((reader for reader in READERS if reader.matches(path, head)), None)


def _reader_for(path: Path) -> Reader:
    if reader := DICOM if path.is_dir() else _format_of(path):
        return reader
    if explanation := signatures.explain_foreign(path):
        raise RffastError(f"{path}: {explanation}")
    if path.suffix.lower() == ".rec":
        raise RffastError(f"{path}: it has no readable .PAR file beside it; copy both files")
    names = ", ".join(known.name for known in READERS)
    cause = "not a known format, or truncated" if path.stat().st_size else "the file is empty"
    raise RffastError(f"{path}: {cause}; give one of {names}")


def _read(path: Path, choices: Choices) -> Scan:
    with _explained(path):
        path = locate(path)
        reader = _reader_for(path)
        if choices.series is not None and not reader.has_series:
            raise RffastError(f"{path}: {reader.name} has no series; leave out --series")
        if reader.is_raw:
            from mri_rffast.io.raw.load import interpret

            with np.errstate(all="ignore"):  # A damaged sample may be infinite.
                return interpret(load_raw(path, choices.variable), choices)
        given = {"variable": choices.variable, "axes": choices.axes}
        given["domain"] = None if choices.domain == "image" else choices.domain
        if option := next((name for name, value in given.items() if value is not None), None):
            raise RffastError(f"{path}: {reader.name} describes itself; leave out --{option}")
        return reader.load().read(path, choices)


def _read_phase(path: Path, magnitude: Scan) -> Scan:
    """The phase in `path`. Of several series, it is the phase series next after the magnitude."""
    found = list_series(path)
    if len(found) < 2:
        return _read(path, Choices())
    own = set(map(Path.resolve, magnitude._origin.paths if magnitude._origin else ()))
    start = next((n for n, series in enumerate(found) if series.paths[0].resolve() in own), None)
    near = found if start is None else found[start + 1 : start + 2]
    phases = [series for series in near if series.components == ("phase",)]
    if len(phases) != 1:
        raise RffastError(
            f"{path}: cannot tell which series is the phase; give --phase a folder with only that"
        )
    return _read(path, Choices(series=phases[0].selector))


def _with_bids_partner(scan: Scan, path: Path) -> Scan:
    """`scan` joined with the other half that BIDS names after it, if that is there and fits."""
    partner = bids_partner(path)
    if partner is None or np.iscomplexobj(scan.data):
        return scan
    try:
        return join_partner(scan, _read(partner, Choices()), partner)
    except RffastError as error:
        cause = str(error).removeprefix(f"{partner}: ")
        return with_notes(scan, f"{partner.name} is left out: {cause}")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise RffastError(f"{error.filename or path}: no such file or folder") from error
    except OSError as error:
        cause = error.strerror or error
        raise RffastError(f"{error.filename or path}: cannot read: {cause}") from error
    except MemoryError as error:
        raise RffastError(f"{path}: the scan does not fit in memory; split it") from error
