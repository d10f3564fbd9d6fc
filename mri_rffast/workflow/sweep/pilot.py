"""A sweep from its pilot's file to its mask and its page."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from mri_rffast.atomic import StrPath, check_destination, staged
from mri_rffast.errors import RffastError
from mri_rffast.io.scan import Scan
from mri_rffast.io.writing import check_report, protect_inputs
from mri_rffast.sampling import mask_files
from mri_rffast.scanner.export import export_mask
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.source import ReadOptions, input_paths, read_source
from mri_rffast.workflow.stages import READING, Stages, silent
from mri_rffast.workflow.sweep.curves import render_sweep
from mri_rffast.workflow.sweep.search import Sweep, sweep_scan


@dataclass(frozen=True, eq=False)
class SweepJob:
    """What to read and simulate, the error to meet, and where to write the mask and the page."""

    source: StrPath
    reading: ReadOptions = field(default_factory=ReadOptions)
    settings: ScanSettings = field(default_factory=ScanSettings)
    max_error: float | None = None
    output: StrPath | None = None
    report: StrPath | None = None

    def __post_init__(self) -> None:
        if self.max_error is not None and not 0 < self.max_error < 1:
            raise RffastError(
                f"--max-error is a share between 0 and 1, not {self.max_error:g}; for 8%, give 0.08"
            )
        if self.output is not None and self.max_error is None:
            raise RffastError("-o saves the fastest mask within an error; add --max-error 0.08")


def run_sweep(job: SweepJob, workers: int | None = None, stages: Stages = silent) -> Sweep:
    """Check the destinations, read, simulate and write. If no mask will do, write nothing."""
    _check_destinations(job, None)
    scan = read_source(job.source, job.reading, None, stages(READING))
    _check_destinations(job, scan)
    try:
        sweep = sweep_scan(scan, job.settings, job.max_error, workers, stages)
    except RffastError as error:
        raise RffastError(f"{job.source}: {error}") from error
    if job.max_error is not None and sweep.chosen is None:
        return sweep
    _check_destinations(job, scan)  # Another program may have written there meanwhile.
    with ExitStack() as landing:
        if job.report is not None:
            page = render_sweep(sweep, {"Input": job.source, "Mask": job.output})
            landing.enter_context(staged(job.report)).write_text(page, encoding="utf-8")
        if job.output is not None and sweep.chosen:
            export_mask(sweep.chosen.masks, job.output, None, job.settings.lines, {})
    return sweep


def _check_destinations(job: SweepJob, scan: Scan | None) -> None:
    inputs = input_paths(job.source, job.reading, scan)
    if job.output is not None:
        if Path(job.output).suffix.lower() not in (*mask_files.SUFFIXES, ".seq"):
            known = ", ".join(mask_files.SUFFIXES)
            raise RffastError(f"{job.output}: a mask's name must end in {known} or .seq")
        protect_inputs(job.output, inputs)
        check_destination(job.output)
    if job.report is not None:
        check_report(job.report, job.output or job.source, inputs)
