"""The output folder: checked before the work, held by one batch at a time, and left tidy."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from mri_rffast.atomic import STAGING_PREFIX
from mri_rffast.errors import RffastError
from mri_rffast.workflow.batch.finding import find_scans
from mri_rffast.workflow.batch.ledger import LEDGER, is_batch_output
from mri_rffast.workflow.batch.table import TABLE_NAME, is_table
from mri_rffast.workflow.batch.tasks import Study


def check_folders(source: Path, output: Path) -> None:
    """Raise unless scans can be found in `source` and their results kept in `output`."""
    if not source.is_dir():
        cause = "this is a file, for which there is recon" if source.exists() else "no such folder"
        raise RffastError(f"{source}: {cause}; give a folder of scans")
    if output.exists() and not output.is_dir():
        raise RffastError(f"{output}: this is a file; give a folder for the results")
    if not output.exists():
        return
    if output.samefile(source):
        raise RffastError(f"{output}: this is the input; give the results a folder of their own")
    if is_batch_output(output):
        return
    if output.is_relative_to(source) and find_scans(output, output).entries:
        raise RffastError(f"{output}: this holds scans of the input; give the results a new folder")
    if (table := output / TABLE_NAME).exists() and not (table.is_file() and is_table(table)):
        raise RffastError(f"{table}: this would be overwritten; move it, or choose another folder")


@contextmanager
def holding(study: Study, report: Path | None) -> Iterator[None]:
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
