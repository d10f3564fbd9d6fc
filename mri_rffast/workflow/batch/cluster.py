"""Running tasks on a Dask cluster, whose workers hand them to children as this machine does."""

import logging
import math
import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from mri_rffast.errors import RffastError
from mri_rffast.extras import require
from mri_rffast.workflow.batch.local import Children, CrashError, Runner, Watcher
from mri_rffast.workflow.batch.tasks import Row, Task
from mri_rffast.workflow.batch.work import Step, attempt

# Dask would wait half a minute for a mistyped address. Its own variable still has the last word.
CONNECT_SECONDS, CONNECT_VARIABLE = 5, "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"
# On a worker: the children of each batch that it serves.
_families: dict[str, Children] = {}


@contextmanager
def cluster_runner(
    address: str, workers: int | None, note: Callable[[str], object]
) -> Iterator[Runner]:
    """A runner on the scheduler at `address`. `workers` caps the cores of any one scan."""
    distributed = require("distributed", "cluster", "--scheduler")
    with _quiet():
        timeout = os.environ.get(CONNECT_VARIABLE, CONNECT_SECONDS)
        client, batch = _connect(distributed, address, timeout), uuid.uuid4().hex
        try:
            if not client.nthreads():
                note(f"the scheduler at {address} has no workers yet; waiting for them")
            yield partial(_run, client, batch, workers)
        except Exception as error:  # What Dask raises depends on the moment of the loss.
            is_lost = client.status != "running" and not isinstance(error, RffastError)
            if is_lost or isinstance(error, CancelledError | distributed.comm.CommClosedError):
                raise RffastError(
                    f"{address}: the scheduler was lost, or cancelled the work; run again to go on"
                ) from error
            raise
        finally:
            with suppress(Exception):
                if client.status == "running":
                    client.sync(_dismiss, client, batch, callback_timeout=timeout)
            with suppress(Exception):
                client.close(timeout=timeout)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for what is reported here in a line."""
    earlier = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            yield
    finally:
        logging.disable(earlier)


def _connect(distributed: Any, address: str, timeout: float | str) -> Any:
    if not address.strip():
        raise RffastError("--scheduler needs an address, such as tcp://HOST:8786")
    try:
        return distributed.Client(address, timeout=timeout, set_as_default=False)
    except Exception as error:  # Each kind of connection, and of bad address, has its own.
        cause = "no answer" if isinstance(error, OSError) else " ".join(str(error).split())
        raise RffastError(
            f"{address}: cannot reach a Dask scheduler ({cause}); "
            "give the address that it printed, such as tcp://HOST:8786"
        ) from error


def _run(
    client: Any,
    batch: str,
    workers: int | None,
    step: Step,
    tasks: Sequence[Task],
    watcher: Watcher,
) -> Iterator[tuple[Task, Row]]:
    from distributed import KilledWorker, as_completed

    per_worker = math.ceil(len(tasks) / max(1, len(client.nthreads())))
    futures = {}
    for rank, task in enumerate(sorted(tasks, key=lambda task: -task.n_bytes)):
        arguments = batch, partial(attempt, step, task), per_worker, workers
        futures[client.submit(_serve, *arguments, pure=False, priority=-rank)] = task
    for future in as_completed(futures, loop=client.loop):
        task = futures.pop(future)
        try:
            row = future.result()
        except CrashError as error:
            row = task.failure(error)
        except KilledWorker:
            row = task.failure("every worker that took it was lost")
        except Exception as error:  # Such as a worker without this package.
            if isinstance(error, CancelledError) or client.status != "running":
                raise
            row = task.failure(f"the cluster could not run it: {type(error).__name__}: {error}")
        yield task, row


def _serve(batch: str, call: Callable[[int], Row], per_worker: int, most: int | None) -> Row:
    """On a worker. A scan gets one of its threads, or more where there are too few to fill it."""
    from distributed import get_worker

    cores = max(1, get_worker().state.nthreads // per_worker)
    children, cores = _families.setdefault(batch, Children()), min(cores, most or cores)
    try:
        return children.call(call, cores)
    except CrashError:
        return children.call(call, cores)


async def _dismiss(client: Any, batch: str) -> None:
    await client.run(_close_family, batch, on_error="ignore")


def _close_family(batch: str) -> None:
    """On a worker. The family stays, closed, so that a task that is about to start does nothing."""
    _families.setdefault(batch, Children()).close()
