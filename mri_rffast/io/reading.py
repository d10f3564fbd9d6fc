"""Reading any supported file into a `Scan`. The format is detected from the content."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path

import numpy as np

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError
from mri_rffast.io import signatures
from mri_rffast.io.geometry import choose_plane
from mri_rffast.io.phase import join_phase
from mri_rffast.io.scan import Choices, Scan, Series
from mri_rffast.io.streams import read_head


@dataclass(frozen=True)
class Reader:
    """A format that can be read.

    Attributes:
        module: Under `mri_rffast.io`, imported on first use. It has `read(path, choices) -> Scan`.
        matches: Tells the format from a path and the first bytes of its content.
    """

    name: str
    module: str
    matches: Callable[[Path, bytes], bool]


DICOM = Reader("DICOM", "dicom.reader", signatures.is_dicom)
# The first match wins, so the weaker a signature, the later it stands.
READERS = (
    Reader("PNG", "png", signatures.is_png),
    DICOM,
    Reader("NIfTI", "nifti.reader", signatures.is_nifti),
)


def read_scan(
    path: StrPath,
    *,
    series: int | str | None = None,
    plane: int | str | None = None,
    phase: StrPath | None = None,
) -> Scan:
    """Read a file, or a folder of DICOM files.

    Args:
        series: The number or UID of the DICOM series to read, where there are several.
        plane: `"axial"`, `"coronal"`, `"sagittal"`, or the file's array axis (0, 1 or 2) to slice
            along. The default is the acquired plane.
        phase: A phase image on the same grid, to be joined with the magnitude in `path`.

    Raises:
        RffastError: The file is missing, truncated, foreign, too large or ambiguous.
    """
    source = Path(path)
    scan = _read(source, Choices(series=series, plane=plane))
    if plane is not None:
        scan = choose_plane(scan, plane, source)
    if phase is not None:
        scan = join_phase(scan, _read_phase(Path(phase), scan), Path(phase))
    return replace(scan, data=np.ascontiguousarray(scan.data))


def list_series(path: StrPath) -> tuple[Series, ...]:
    """The DICOM series in a file, or in a folder and its subfolders. Other formats have none."""
    source = Path(path)
    with _explained(source):
        if detect(source) is not DICOM:
            return ()
        from mri_rffast.io.dicom.series import survey

        return tuple(stack.series for stack in survey(source).stacks)


def detect(path: Path) -> Reader | None:
    """The format of `path`, or None for a foreign file. A folder is taken for DICOM."""
    with _explained(path):
        if path.is_dir():
            return DICOM
        if path.exists() and not path.is_file():
            return None
        head = read_head(path)
        return next((reader for reader in READERS if reader.matches(path, head)), None)


def _read(path: Path, choices: Choices) -> Scan:
    with _explained(path):
        reader = detect(path)
        if reader is None:
            names = ", ".join(known.name for known in READERS)
            cause = (
                "not a known format, or truncated" if path.stat().st_size else "the file is empty"
            )
            raise RffastError(f"{path}: {cause}; give one of {names}")
        if choices.series is not None and reader is not DICOM:
            raise RffastError(f"{path}: {reader.name} has no series; leave out --series")
        return import_module(f"{__package__}.{reader.module}").read(path, choices)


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
