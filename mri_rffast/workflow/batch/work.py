"""What a worker does with one scan. Whatever goes wrong, the answer is a row."""

import os
import time
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.io.geometry import choose_plane
from mri_rffast.io.reading import DICOM, DICOM_ZIP
from mri_rffast.io.scan import Choices, Scan
from mri_rffast.threads import Progress, single_threaded_blas
from mri_rffast.version import __version__
from mri_rffast.workflow.batch import ledger
from mri_rffast.workflow.batch.tasks import Row, Task
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.source import ReadOptions, read_source
from mri_rffast.workflow.stages import RECONSTRUCTING

if TYPE_CHECKING:
    from mri_rffast.workflow.summary import Summary

# A step takes a task and the number of cores that it may use.
Step = Callable[[Task, int], Row]
# Told the share of its scan that a step has done. A worker's process sets it.
share_done: ContextVar[Callable[[float], object]] = ContextVar("share_done")


def attempt(step: Step, task: Task, workers: int) -> Row:
    """`step`, with its failure or its warnings in the row."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RffastWarning)
        try:
            _check_worker(task)
            row = step(task, workers)
        except RffastError as error:
            return task.failure(error)
        except OSError as error:
            return task.failure(f"{error.filename or task.entry.source}: {error.strerror or error}")
        except MemoryError:
            return task.failure("it does not fit in memory; split it, or use fewer --workers")
        except Exception as error:  # A fault of ours on one scan must not cost the others.
            return task.failure(f"unexpected {type(error).__name__}: {error}")
    raised = [str(one.message) for one in caught if issubclass(one.category, RffastWarning)]
    return replace(row, warnings=tuple(dict.fromkeys([*row.warnings, *raised])))


def recall(task: Task, workers: int) -> Row:
    """The earlier run's row if its outputs still stand, and otherwise a pending one."""
    record = ledger.read_record(task)
    if record is None or not ledger.is_complete(task, record):
        return Row(scan=task.entry.name, status="pending")
    report = record.row.report if task.study.pages else None
    return replace(record.row, scan=task.entry.name, status="skipped", report=report)


def _check_worker(task: Task) -> None:
    if task.study.version != __version__:
        raise RffastError(
            f"the worker has mri_rffast {__version__}, not {task.study.version}; install the same"
        )
    if not ledger.is_batch_output(task.study.output):
        raise RffastError(
            f"the worker cannot see {task.study.output}; it needs both folders at the same paths"
        )


def perform(task: Task, workers: int) -> Row:
    """Reconstruct, write, and last of all record. Only this step loads the numerical code."""
    from mri_rffast.workflow.job import Job, run_job

    start = time.perf_counter()
    earlier = ledger.read_record(task)
    ledger.clear_way(task, earlier)
    # Taken first, so that an input that changes during the run is done again by the next.
    key = ledger.key_of(task)
    # Workers differ in their BLAS threads, whose number would change the rounding.
    with single_threaded_blas():
        scan, settings = _read(task)
        output = f"{task.output}{os.sep}" if task.study.format == "dicom" else task.output
        page = task.page if task.study.pages else None
        job = Job(task.entry.source, output, ReadOptions(), settings, task.study.magnitude, page)
        summary = run_job(job, workers, _reconstruction_stage, scan=scan)
    if earlier and earlier.row.report and page is None:
        task.page.unlink(missing_ok=True)  # It shows a result that is gone.
    row = _row(task, summary, time.perf_counter() - start)
    ledger.write_record(task, ledger.Record(key, ledger.digests_of(task), row))
    return row


def _reconstruction_stage(label: str) -> Progress | None:
    tell = share_done.get(None)
    return (lambda done, total: tell(done / total)) if tell and label == RECONSTRUCTING else None


def _read(task: Task) -> tuple[Scan, ScanSettings]:
    entry, settings, options = task.entry, task.study.settings, ledger.reading_of(task)
    if entry.kind == "dicom":
        reader = DICOM_ZIP if entry.members else DICOM
        scan = reader.load().read(entry.source, Choices(entry.series), entry.members or entry.files)
        plane = options.get("plane")
        return scan if plane is None else choose_plane(scan, plane, entry.source), settings
    reading = ReadOptions(series=entry.series, phase=entry.phase, **options)
    scan = read_source(entry.source, reading, entry.sequence or settings.mask_path)
    if entry.sequence and settings.mask is None and _undersamples(entry.sequence, scan):
        settings = replace(settings, mask=entry.sequence, acceleration=None, lines=False)
    return scan, settings


def _undersamples(sequence: Path, scan: Scan) -> bool:
    from mri_rffast.scanner.loading import load_mask

    return scan.domain == "kspace" and not all(
        mask.array.all() for mask in load_mask(sequence, frames=True)
    )


def _row(task: Task, summary: "Summary", seconds: float) -> Row:
    return Row(
        scan=task.entry.name,
        status="done",
        mode=summary.mode,
        acceleration=summary.acceleration,
        **(asdict(summary.scores) if summary.scores else {}),
        zero_filled_psnr=summary.zero_filled.psnr if summary.zero_filled else None,
        estimated_error=summary.estimated_error,
        seconds=seconds,
        optimistic=summary.optimistic,
        output=task.in_output(task.output),
        report=task.in_output(task.page) if task.study.pages else None,
        warnings=summary.warnings,
        notes=summary.notes,
    )
