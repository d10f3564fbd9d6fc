"""Reading the input of a command."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mri_rffast.atomic import StrPath
from mri_rffast.containers.lazy import Progress
from mri_rffast.errors import RffastError
from mri_rffast.io.reading import for_reconstruction, load_raw, open_scan
from mri_rffast.io.scan import Scan

if TYPE_CHECKING:
    from mri_rffast.io.raw.readouts.by_sequence import Readouts


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `read_scan`."""

    series: int | str | None = None
    plane: int | str | None = None
    phase: StrPath | None = None
    variable: str | None = None
    axes: str | None = None
    domain: str | None = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}


def read_source(
    path: StrPath,
    options: ReadOptions,
    mask_path: StrPath | None = None,
    progress: Progress | None = None,
) -> Scan:
    """The scan in `path`, whose planes may stay there until they are asked for.

    Readouts in time order are placed by the sequence or table given. `progress` is told how far
    each pass over the file has come; most files need one pass or none.
    """
    placed = None if mask_path is None else read_with_order(path, mask_path, **options.given())
    scan = placed or open_scan(path, progress=progress, **options.given())
    return for_reconstruction(scan, Path(path), progress)


def input_paths(
    path: StrPath, options: ReadOptions, scan: Scan | None, *others: StrPath
) -> list[Path]:
    """The files that no output may replace: those named, and once it is read, those of `scan`."""
    named = (Path(one) for one in (path, options.phase, *others) if one is not None)
    return [*named, *(scan._origin.paths if scan and scan._origin else ())]


def read_with_order(path: StrPath, mask_path: StrPath, **read_options: Any) -> Scan | None:
    """The k-space that the readouts in `path` fill, if `mask_path` is their sequence or table.

    None means that `read_scan` should read `path`: the mask has no order, or `path` holds images,
    k-space on its grid, or readouts that its own counters place.
    """
    from mri_rffast.sampling.mask_files.tables import UnknownMatrixError
    from mri_rffast.scanner.loading import load_encoding

    try:
        encoding = load_encoding(mask_path)
    except UnknownMatrixError as error:
        readouts = _readouts(path, read_options)
        if readouts and not readouts.counted and len(readouts.data) == error.n_rows:
            raise
        return None
    if encoding is None or (readouts := _readouts(path, read_options)) is None:
        return None
    from mri_rffast.io.raw.readouts.by_sequence import place_readouts

    return place_readouts(readouts, encoding, mask_path, read_options.get("axes") is None)


def _readouts(path: StrPath, options: dict[str, Any]) -> "Readouts | None":
    from mri_rffast.io.raw.readouts.by_sequence import list_readouts

    given = {name: value for name, value in options.items() if value is not None}
    if given.pop("domain", "kspace") != "kspace" or given.keys() - {"variable", "axes"}:
        return None
    try:
        readouts = list_readouts(load_raw(Path(path), given.get("variable")), given.get("axes"))
    except RffastError:
        return None  # If the file is no other kind of scan either, `read_scan` says why.
    # A scanner's file names its own axes, as `read_scan` will say.
    return None if readouts.labels is not None and "axes" in given else readouts
