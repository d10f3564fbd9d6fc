"""One scan from its file to its outputs. A `Job` and its `Summary` can cross between processes."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from mri_rffast.atomic import HEADER_RIVALS, StrPath, staged
from mri_rffast.errors import RffastError
from mri_rffast.io.scan import Scan
from mri_rffast.io.writing import (
    SidecarPlan,
    check_output,
    check_report,
    plan_sidecars,
    protect_inputs,
    write_with_sidecars,
)
from mri_rffast.threads import Progress
from mri_rffast.workflow.acquisition import plan_acquisition
from mri_rffast.workflow.planes import count_coils, gives_phase
from mri_rffast.workflow.scan_reconstruction import run_acquisition, without_oversampling
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.source import ReadOptions, input_paths, read_source
from mri_rffast.workflow.summary import Summary

ARRAY_SUFFIXES = (".npy", ".cfl")
MAGNITUDE_SUFFIXES = (".png", ".dcm")


@dataclass(frozen=True, eq=False)
class Job:
    """What to read, how to reconstruct it, and where to write it.

    Attributes:
        magnitude: Whether to drop the phase of a complex result. By default it is dropped only
            where k-space is written as NIfTI or DICOM, since few viewers open complex images.
        report: Where to write a page about the run, if anywhere.
        error_map: Where to write the predicted error, in any format that `output` may have.
    """

    source: StrPath
    output: StrPath
    reading: ReadOptions = field(default_factory=ReadOptions)
    settings: ScanSettings = field(default_factory=ScanSettings)
    magnitude: bool | None = None
    report: StrPath | None = None
    error_map: StrPath | None = None


def run_job(
    job: Job, workers: int | None = None, progress: Progress | None = None, scan: Scan | None = None
) -> Summary:
    """Check the destinations, read, reconstruct and write. If it fails, nothing is written.

    `scan` is the source, where the caller has read it already.
    """
    _check_destinations(job, None)
    scan = scan or read_source(job.source, job.reading, job.settings.mask_path)
    _check_destinations(job, scan)
    magnitude, losses = _losses(job, scan)
    settings = replace(job.settings, error_map=job.error_map is not None)
    try:
        acquisition = plan_acquisition(scan, settings)
        result = run_acquisition(acquisition, workers, progress, magnitude)
    except RffastError as error:
        if job.settings.mask_path and str(error).startswith(f"{job.settings.mask_path}: "):
            raise
        raise RffastError(f"{job.source}: {error}") from error
    _check_destinations(job, scan)  # Another program may have written there meanwhile.
    sidecars = plan_sidecars(without_oversampling(result).scan, job.output, _inputs(job, scan))
    summary = replace(
        result.summary,
        notes=(*result.summary.notes, *losses, *sidecars.notes),
        warnings=(*result.summary.warnings, *sidecars.warnings),
    )
    result = replace(result, summary=summary)
    with ExitStack() as landing:
        if job.report is not None:
            from mri_rffast.workflow.run_page import render_run

            files = {"Input": job.source, "Mask": job.settings.mask_path, "Output": job.output}
            page = render_run(acquisition, result, files | {"Error map": job.error_map})
            landing.enter_context(staged(job.report)).write_text(page, encoding="utf-8")
        result = without_oversampling(result)
        if job.error_map is not None and result.error_map:
            scratch = landing.enter_context(_staged_scan(job.error_map))
            write_with_sidecars(result.error_map, scratch, SidecarPlan())
        write_with_sidecars(result.scan, job.output, sidecars)
    return result.summary


@contextmanager
def _staged_scan(path: StrPath) -> Iterator[StrPath]:
    """`staged`, with a scratch name that asks for the same format as `path`."""
    is_folder = Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))
    with staged(Path(path).resolve() if is_folder else path) as scratch:
        yield f"{scratch}{os.sep}" if is_folder else scratch


def _inputs(job: Job, scan: Scan | None) -> list[Path]:
    return input_paths(job.source, job.reading, scan, job.settings.mask_path)


def _check_destinations(job: Job, scan: Scan | None) -> None:
    inputs = _inputs(job, scan)
    for output in [job.output] if job.error_map is None else [job.output, job.error_map]:
        protect_inputs(output, inputs)
        check_output(output, scan)
        if job.report is not None:
            check_report(job.report, output, inputs)
    if job.error_map is not None and _collide(job.error_map, job.output):
        raise RffastError(
            f"{job.error_map}: give the error map a name of its own, outside the output"
        )


def _collide(first: StrPath, second: StrPath) -> bool:
    """Whether one is or holds the other, or they share a header, even where case does not count."""
    one, other = (Path(str(Path(path).resolve()).casefold()) for path in (first, second))
    one, other = (p.with_suffix(".hdr") if p.suffix in HEADER_RIVALS else p for p in (one, other))
    return one.is_relative_to(other) or other.is_relative_to(one)


def _losses(job: Job, source: Scan) -> tuple[bool, tuple[str, ...]]:
    """Whether to write the magnitude, and notes on what of the input is not in the output."""
    if (n_coils := count_coils(source)) > 1:
        return False, (f"the {n_coils} coils are combined into one magnitude image",)
    if job.magnitude or not gives_phase(source):
        return gives_phase(source), ()
    name = os.fspath(job.output).lower()
    if name.endswith(MAGNITUDE_SUFFIXES):
        return True, ("this format holds only the magnitude, so the phase is left out",)
    if job.magnitude is None and source.domain == "kspace" and not name.endswith(ARRAY_SUFFIXES):
        return True, ("the magnitude is written and the phase left out; --complex keeps it",)
    return False, ()
