"""From a command's arguments to a `Study`. What would fail every scan is refused here, once."""

import os
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mri_rffast.cfl import cfl_pair
from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import PLANES
from mri_rffast.io.raw.domain import parse_domain
from mri_rffast.sampling.mask_files.table_reading import UnknownMatrixError
from mri_rffast.workflow.batch.output_folder import check_folders
from mri_rffast.workflow.batch.table import TABLE_NAME
from mri_rffast.workflow.batch.tasks import ENDINGS, Study
from mri_rffast.workflow.destinations import check_report
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.source import ReadOptions


def plan_study(
    source: str,
    output: str,
    reading: ReadOptions,
    settings: ScanSettings,
    format: str = "nii.gz",
    magnitude: bool | None = None,
    pages: bool = False,
) -> Study:
    """Every path in it is absolute, since workers have their own working folders."""
    chosen = format.lower().removeprefix(".")
    if chosen not in ENDINGS:
        raise RffastError(f"unknown format {format!r}; choose from {', '.join(ENDINGS)}")
    parse_domain(reading.domain)
    if reading.plane is not None and str(reading.plane).lower() not in (*PLANES, "0", "1", "2"):
        raise RffastError(f"--plane must be {', '.join(PLANES)}, 0, 1 or 2, not {reading.plane!r}")
    study = Study(
        source=Path(os.path.realpath(source)),
        output=Path(os.path.realpath(output)),
        reading=reading,
        settings=settings,
        format=chosen,
        magnitude=magnitude,
        pages=pages,
    )
    try:
        check_folders(study.source, study.output)
    except OSError as error:
        raise RffastError(f"{error.filename}: {error.strerror}") from error
    if settings.mask_path is None:
        return study
    _check_mask(os.fspath(settings.mask_path))
    mask = Path(settings.mask_path).absolute()
    return replace(study, settings=replace(settings, mask=mask), mask_files=_mask_files(mask))


def checked_report(report: str, study: Study) -> Path:
    """Where the overview goes."""
    try:
        check_report(report, study.output / TABLE_NAME, study.mask_files)
    except OSError as error:
        raise RffastError(f"{report}: cannot write: {error.strerror}") from error
    return Path(os.path.realpath(report))


def _check_mask(path: str) -> None:
    from mri_rffast.scanner.loading import load_mask

    # A list of lines needs a scan's matrix. Each scan repeats any warning.
    with suppress(UnknownMatrixError), warnings.catch_warnings(action="ignore"):
        load_mask(path)


def _mask_files(mask: Path) -> tuple[Path, ...]:
    """A mask may be named as `FILE:VARIABLE`, or by either half or the stem of a BART pair."""
    names = (mask, Path(str(mask).rpartition(":")[0]), *cfl_pair(mask))
    return tuple(dict.fromkeys(name.resolve() for name in names if name.is_file()))
