"""A batch from start to finish, alone in its output folder. The table is true at every moment."""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from mri_rffast.atomic import STAGING_PREFIX
from mri_rffast.errors import RffastError
from mri_rffast.io.signatures import explain_folder
from mri_rffast.threads import available_cores
from mri_rffast.workflow.batch.finding import Found, find_scans
from mri_rffast.workflow.batch.ledger import LEDGER, is_batch_output, record_path
from mri_rffast.workflow.batch.local import Runner, local_runner
from mri_rffast.workflow.batch.planning import plan_tasks
from mri_rffast.workflow.batch.table import TABLE_NAME, write_overview, write_table
from mri_rffast.workflow.batch.tasks import Row, Study, Task
from mri_rffast.workflow.batch.work import perform, recall

# While scans finish, the table is rewritten at most this often.
TABLE_SECONDS = 5


@dataclass(frozen=True)
class Listener:
    """Hears of a batch as it goes.

    Attributes:
        stage: Given a label, the context in which a stage reports its progress.
        row: Given a scan's final row, the number of scans finished, and the number in all.
    """

    stage: Callable[[str], AbstractContextManager[Callable[[float, int], object]]]
    row: Callable[[Row, int, int], object]
    note: Callable[[str], object]


@dataclass(frozen=True)
class Outcome:
    """A row for each scan, by name. `fault` says why the last table could not be written."""

    rows: list[Row]
    found: Found
    fault: str | None


def run_batch(
    study: Study,
    listener: Listener,
    report: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Outcome:
    """Reconstruct every scan that is not complete already. A scan's failure is only its row."""
    with ExitStack() as stack:
        # The folder is swept last, when nothing writes to it any more.
        folder = stack.enter_context(ExitStack())
        runner = stack.enter_context(_runner(scheduler, workers, listener))
        found = _find(study, listener)
        table = study.output / TABLE_NAME
        tasks = plan_tasks(study, found.entries, [table, *filter(None, [report])])
        rows = {task: Row(scan=task.entry.name, status="pending") for task in tasks}

        def publish() -> None:
            write_table(table, rows.values())
            if report:
                write_overview(report, list(rows.values()), study.output)

        folder.enter_context(_holding(study, report))
        publish()
        try:
            _fill_in(rows, runner, listener, publish)
        finally:
            fault = _try(publish)
    return Outcome(list(rows.values()), found, fault)


def _runner(
    scheduler: str | None, workers: int | None, listener: Listener
) -> AbstractContextManager[Runner]:
    if scheduler is None:
        return local_runner(workers or available_cores())
    from mri_rffast.workflow.batch.cluster import cluster_runner

    return cluster_runner(scheduler, workers, listener.note)


def _find(study: Study, listener: Listener) -> Found:
    series = None if study.reading.series is None else str(study.reading.series)
    with listener.stage("Finding scans") as advance:
        found = find_scans(study.source, study.output, study.mask_files, series, advance)
    for name, reason in found.left_out.items():
        listener.note(f"left out {name}: {reason}; give it as the input to reconstruct it")
    if not found.entries:
        wanted = "scans" if series is None else f"DICOM series {series!r}"
        cause = explain_folder(study.source) if series is None else None
        cause = cause or f"holds no {wanted}; `info` tells what a file is"
        raise RffastError(f"{study.source}: {cause}")
    return found


def _fill_in(
    rows: dict[Task, Row], runner: Runner, listener: Listener, publish: Callable[[], None]
) -> None:
    published = time.monotonic()
    for n_done, (task, row) in enumerate(_settled(list(rows), runner, listener), 1):
        rows[task] = _with_context(task, row)
        listener.row(rows[task], n_done, len(rows))
        if time.monotonic() - published > TABLE_SECONDS:
            _try(publish)
            published = time.monotonic()


def _settled(
    tasks: Sequence[Task], runner: Runner, listener: Listener
) -> Iterator[tuple[Task, Row]]:
    """Each task's final row. Checks come first, so that the cores are shared among real work."""
    yield from ((task, task.failure(task.entry.fault)) for task in tasks if task.entry.fault)
    left = dict.fromkeys(task for task in tasks if not task.entry.fault)
    recorded = [task for task in left if record_path(task).exists()]
    with listener.stage("Checking earlier results") as advance:
        for n_done, (task, row) in enumerate(runner(recall, recorded, lambda task, share: None), 1):
            advance(n_done, len(recorded))
            if row.status == "skipped":
                del left[task]
                yield task, row
    with listener.stage("Reconstructing") as advance:
        shares = dict.fromkeys(left, 0.0)

        def watch(task: Task, share: float) -> None:
            shares[task] = max(shares[task], share)
            advance(sum(shares.values()), len(left))

        advance(0, len(left))
        for task, row in runner(perform, list(left), watch):
            watch(task, 1)
            yield task, row


def _with_context(task: Task, row: Row) -> Row:
    """`row` with what is known of the files around its scan and its output."""
    warnings = (*task.entry.warnings, *row.warnings)
    with suppress(OSError):
        if row.status == "failed" and record_path(task).exists() and task.output.exists():
            warnings += (f"{task.in_output(task.output)} is left from an earlier run",)
    return replace(row, warnings=warnings)


def _try(action: Callable[[], None]) -> str | None:
    """A full disk must not hide the rows, which are also printed."""
    try:
        action()
    except RffastError as error:
        return str(error)
    return None


@contextmanager
def _holding(study: Study, report: Path | None) -> Iterator[None]:
    """Keep other batches out, and clear what killed ones left, both before and after."""
    with ExitStack() as stack:
        try:
            (study.output / LEDGER).mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((study.output / LEDGER / "lock").open("a"))
        except OSError as error:
            raise RffastError(f"{study.output}: cannot write: {error.strerror}") from error
        _acquire(lock, study.output)
        _sweep(study, report)
        stack.callback(_sweep, study, report)
        yield


def _acquire(lock: IO[str], output: Path) -> None:
    """The system frees the lock however its holder ends, so none is ever left behind."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise RffastError(f"{output}: another batch is writing here; wait for it") from error
    except OSError:  # Some clusters' file systems have no locks.
        return


def _sweep(study: Study, report: Path | None) -> None:
    for parent, names, _ in os.walk(study.output):
        folders = [Path(parent, name) for name in names]
        names.clear()
        for folder in folders:
            if folder.name.startswith(STAGING_PREFIX):
                shutil.rmtree(folder, ignore_errors=True)
            elif folder != study.source and not is_batch_output(folder):
                names.append(folder.name)
    # Other programs may be at work beside the report, so only its own scratch folders go.
    for folder in report.parent.glob(f"{STAGING_PREFIX}*") if report else ():
        if report and report.name in (item.name for item in folder.glob("*/*")):
            shutil.rmtree(folder, ignore_errors=True)
