"""One scan from its file to its outputs. A `Job` and its `Summary` can cross between processes."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from itertools import combinations
from pathlib import Path

import numpy as np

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
from mri_rffast.kspace import root_sum_of_squares
from mri_rffast.workflow.acquisition import plan_acquisition
from mri_rffast.workflow.memory import affordable_workers
from mri_rffast.workflow.planes import count_coils, is_real_image
from mri_rffast.workflow.scan_reconstruction import (
    ScanResult,
    run_acquisition,
    without_oversampling,
)
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.source import ReadOptions, input_paths, read_source
from mri_rffast.workflow.stages import (
    CHECKING,
    DRAWING,
    READING,
    RECONSTRUCTING,
    WRITING,
    Stages,
    silent,
)
from mri_rffast.workflow.summary import Summary

ARRAY_SUFFIXES = (".npy", ".cfl")
MAGNITUDE_SUFFIXES = (".png", ".dcm")


@dataclass(frozen=True, eq=False)
class Job:
    """What to read, how to reconstruct it, and where to write it.

    Attributes:
        magnitude: Whether to drop the phase of a complex result. By default it is dropped where
            coils are combined, and where k-space is written as NIfTI or DICOM, since few viewers
            open complex images.
        report: Where to write a page about the run, if anywhere.
        error_map: Where to write the predicted error, in any format that `output` may have.
        saved_maps: Where to write the coil maps.
    """

    source: StrPath
    output: StrPath
    reading: ReadOptions = field(default_factory=ReadOptions)
    settings: ScanSettings = field(default_factory=ScanSettings)
    magnitude: bool | None = None
    report: StrPath | None = None
    error_map: StrPath | None = None
    saved_maps: StrPath | None = None


def run_job(
    job: Job, workers: int | None = None, stages: Stages = silent, scan: Scan | None = None
) -> Summary:
    """Check the destinations, read, reconstruct and write. If it fails, nothing is written.

    `scan` is the source, where the caller has read it already.
    """
    _check_destinations(job, None)
    scan = scan or read_source(job.source, job.reading, job.settings.mask_path, stages(READING))
    _check_destinations(job, scan)
    magnitude, losses = _losses(job, scan)
    settings = replace(
        job.settings,
        magnitude=magnitude,
        error_map=job.error_map is not None,
        keep_maps=job.saved_maps is not None,
    )
    try:
        affordable_workers(scan, settings, False, workers)  # To refuse before any further pass.
        acquisition = plan_acquisition(scan, settings, stages(CHECKING))
        result = run_acquisition(acquisition, workers, stages(RECONSTRUCTING))
    except RffastError as error:
        if str(error).startswith(tuple(f"{path}: " for path in job.settings.paths)):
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

            stages(DRAWING)
            files = {"Input": job.source, "Mask": job.settings.mask_path, "Output": job.output}
            page = render_run(
                acquisition, _as_pictured(result), files | {"Error map": job.error_map}
            )
            landing.enter_context(staged(job.report)).write_text(page, encoding="utf-8")
        stages(WRITING)
        result = without_oversampling(result)
        for path, extra in (job.error_map, result.error_map), (job.saved_maps, result._maps):
            if path is not None and extra:
                write_with_sidecars(extra, landing.enter_context(_staged_scan(path)), SidecarPlan())
        write_with_sidecars(result.scan, job.output, sidecars)
    return result.summary


def _as_pictured(result: ScanResult) -> ScanResult:
    """`result` with any coils combined into a magnitude, as the source of a simulation is."""
    scan = result.scan
    if result.summary.n_coils == 1 and "coil" not in scan.axes:
        return result
    data = root_sum_of_squares(scan.data, -3) if "coil" in scan.axes else np.abs(scan.data)
    axes = tuple(name for name in scan.axes if name != "coil")
    return replace(result, scan=replace(scan, data=data, axes=axes))


@contextmanager
def _staged_scan(path: StrPath) -> Iterator[StrPath]:
    """`staged`, with a scratch name that asks for the same format as `path`."""
    is_folder = Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))
    with staged(Path(path).resolve() if is_folder else path) as scratch:
        yield f"{scratch}{os.sep}" if is_folder else scratch


def _inputs(job: Job, scan: Scan | None) -> list[Path]:
    return input_paths(job.source, job.reading, scan, *job.settings.paths)


def _check_destinations(job: Job, scan: Scan | None) -> None:
    inputs = _inputs(job, scan)
    named = {"output": job.output, "error map": job.error_map, "coil maps": job.saved_maps}
    outputs = {role: path for role, path in named.items() if path is not None}
    if "coil maps" in outputs and not os.fspath(outputs["coil maps"]).lower().endswith(
        ARRAY_SUFFIXES
    ):
        raise RffastError(f"{job.saved_maps}: coil maps are saved as .npy or .cfl")
    for output in outputs.values():
        protect_inputs(output, inputs)
        check_output(output, scan)
        if job.report is not None:
            check_report(job.report, output, inputs)
    for (first, one), (second, other) in combinations(outputs.items(), 2):
        if _collide(one, other):
            raise RffastError(f"{other}: give the {second} a name of its own, outside the {first}")
    is_one_image = os.fspath(job.output).lower().endswith(".dcm")
    if is_one_image and job.settings.keep_coils and scan and count_coils(scan) > 1:
        raise RffastError(
            f"{job.output}: a .dcm file holds one image; for each coil's, give a folder"
        )


def _collide(first: StrPath, second: StrPath) -> bool:
    """Whether one is or holds the other, or they share a header, even where case does not count."""
    one, other = (Path(str(Path(path).resolve()).casefold()) for path in (first, second))
    one, other = (p.with_suffix(".hdr") if p.suffix in HEADER_RIVALS else p for p in (one, other))
    return one.is_relative_to(other) or other.is_relative_to(one)


def _losses(job: Job, source: Scan) -> tuple[bool, tuple[str, ...]]:
    """Whether to write the magnitude, and notes on what of the input is not in the output."""
    name, reason = os.fspath(job.output).lower(), None
    n_combined = 1 if job.settings.keep_coils else count_coils(source)
    is_viewed = source.domain == "kspace" and not name.endswith(ARRAY_SUFFIXES)
    if job.magnitude or is_real_image(source):
        reason = "the source has no phase to keep" if job.magnitude is False else ""
    elif name.endswith(MAGNITUDE_SUFFIXES):
        reason = "this format holds only the magnitude, so the phase is left out"
    elif job.magnitude is None and (is_viewed or n_combined > 1):
        reason = "the magnitude is written and the phase left out; --complex keeps it"
    kind = "complex" if reason is None else "magnitude"
    combining = f"the {n_combined} coils are combined into one {kind} image" * (n_combined > 1)
    return reason is not None, tuple(filter(None, (combining, reason)))
