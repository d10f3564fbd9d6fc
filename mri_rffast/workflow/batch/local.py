"""Running tasks on this machine's cores."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import partial

from mri_rffast.workflow.batch.children import Children, CrashError
from mri_rffast.workflow.batch.tasks import Row, Task
from mri_rffast.workflow.batch.work import Step, attempt

# Takes one step for every task, and yields their rows as they come.
Runner = Callable[[Step, Sequence[Task]], Iterator[tuple[Task, Row]]]


@contextmanager
def local_runner(cores: int) -> Iterator[Runner]:
    """A runner that never has more than `cores` threads at work. Leaving it ends them all."""
    with ThreadPoolExecutor(cores) as threads, closing(Children()) as children:
        yield partial(_run, threads, children, cores)


def cores_for(n_bytes: int, bytes_left: int, n_waiting: int, free: int, cores: int) -> int:
    """How many of the `free` cores the largest of `n_waiting` scans gets.

    Processes scale best, so that is one, unless the scan would otherwise still be running long
    after the rest, or there are too few scans left to fill the cores.
    """
    by_size = round(cores * n_bytes / max(bytes_left, 1))
    return min(free, max(1, by_size, free // n_waiting))


def _run(
    threads: ThreadPoolExecutor, children: Children, cores: int, step: Step, tasks: Sequence[Task]
) -> Iterator[tuple[Task, Row]]:
    waiting = deque(sorted(tasks, key=lambda task: -task.n_bytes))
    running: dict[Future[Row], tuple[Task, int]] = {}
    free, bytes_left, crashed = cores, sum(task.n_bytes for task in tasks), []
    while waiting or running:
        while waiting and free:
            share = cores_for(waiting[0].n_bytes, bytes_left, len(waiting), free, cores)
            task, free = waiting.popleft(), free - share
            running[threads.submit(children.call, attempt, step, task, share)] = task, share
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            task, share = running.pop(future)
            free, bytes_left = free + share, bytes_left - task.n_bytes
            if isinstance(future.exception(), CrashError):
                crashed.append(task)
            else:
                yield task, future.result()
    # The others may have taken the memory that it needed, so each gets one more try, alone.
    for task in crashed:
        try:
            yield task, threads.submit(children.call, attempt, step, task, cores).result()
        except CrashError as error:
            yield task, task.failure(error)
