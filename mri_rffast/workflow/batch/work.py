"""What a worker does with one scan. Whatever goes wrong, the answer is a row."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.version import __version__
from mri_rffast.workflow.batch import ledger
from mri_rffast.workflow.batch.tasks import Row, Task

# A step takes a task and the number of cores that it may use.
Step = Callable[[Task, int], Row]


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


def perform(task: Task, workers: int) -> Row:
    """Reconstruct and record a scan. Only the processes that do so load the numerical code."""
    from mri_rffast.workflow.batch.one_scan import run_task

    return run_task(task, workers)


def _check_worker(task: Task) -> None:
    if task.study.version != __version__:
        raise RffastError(
            f"the worker has mri_rffast {__version__}, not {task.study.version}; install the same"
        )
    if not ledger.is_batch_output(task.study.output):
        raise RffastError(
            f"the worker cannot see {task.study.output}; it needs both folders at the same paths"
        )
