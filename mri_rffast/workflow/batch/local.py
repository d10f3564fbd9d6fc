"""Running tasks in child processes on this machine's cores. A crash takes only one scan.

The children are plain subprocesses, since Dask's workers are daemons and may not use
`multiprocessing`. Each runs this module, which answers pickled calls with their results,
and before that sends the share that it has done.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, BinaryIO

from mri_rffast.threads import reuse_freed_memory
from mri_rffast.workflow.batch.tasks import Row, Task
from mri_rffast.workflow.batch.work import Step, attempt, share_done

# Takes one step for every task, and yields their rows as they come. Meanwhile it may tell a
# `Watcher`, from any thread, the share of a task that is done.
Watcher = Callable[[Task, float], object]
Runner = Callable[[Step, Sequence[Task], Watcher], Iterator[tuple[Task, Row]]]
# Our own threads fill the cores. Those of these libraries would come on top.
THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"),
)
Child = subprocess.Popen[bytes]
# Nobody tells a cluster's children that their batch was killed, so they leave by themselves.
IDLE_SECONDS = 120


class CrashError(Exception):
    """A child ended without an answer."""


class Children:
    """As many children as there are calls at a time, each kept for the next. Thread-safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: dict[Child, float] = {}
        self._busy: set[Child] = set()
        self._is_closed = False

    def call(
        self,
        function: Callable[..., Any],
        *arguments: object,
        watch: Callable[[float], object] | None = None,
    ) -> Any:
        """`function(*arguments)`, in a child. `watch` is told the share that is done."""
        request = pickle.dumps(pickle.dumps((function, arguments)))
        child = self._borrow()
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            child.stdin.write(request)
            child.stdin.flush()
            while (message := pickle.load(child.stdout))[0] == "share":
                if watch:
                    watch(message[1])
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            with suppress(subprocess.TimeoutExpired):
                child.wait(5)  # Its pipe closes a moment before it has a status.
            self._release(child, is_sound=False)
            raise CrashError(_cause_of(child.returncode)) from error
        self._release(child, is_sound=True)
        return message[1]

    def close(self) -> None:
        """End every child now, whatever it is doing."""
        with self._lock:
            self._is_closed = True
            for child in self._busy:
                child.kill()
                child.wait()
            while self._idle:
                _end(self._idle.popitem()[0])

    def _borrow(self) -> Child:
        with self._lock:
            if self._is_closed:
                raise CrashError("the batch was stopped")
            for child, since in list(self._idle.items()):
                is_leaving = time.monotonic() - since > IDLE_SECONDS / 2
                if is_leaving or child.poll() is not None:
                    del self._idle[child]
                    _end(child)
            child = self._idle.popitem()[0] if self._idle else _start()
            self._busy.add(child)
            return child

    def _release(self, child: Child, is_sound: bool) -> None:
        with self._lock:
            self._busy.remove(child)
            if is_sound and not self._is_closed:
                self._idle[child] = time.monotonic()
            else:
                _end(child)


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
    threads: ThreadPoolExecutor,
    children: Children,
    cores: int,
    step: Step,
    tasks: Sequence[Task],
    watcher: Watcher,
) -> Iterator[tuple[Task, Row]]:
    waiting = deque(sorted(tasks, key=lambda task: -task.n_bytes))
    running: dict[Future[Row], tuple[Task, int]] = {}
    free, bytes_left, crashed = cores, sum(task.n_bytes for task in tasks), []
    while waiting or running:
        while waiting and free:
            share = cores_for(waiting[0].n_bytes, bytes_left, len(waiting), free, cores)
            task, free = waiting.popleft(), free - share
            call = partial(children.call, attempt, step, task, share, watch=partial(watcher, task))
            running[threads.submit(call)] = task, share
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


def _start() -> Child:
    """In a session of its own, so that Ctrl-C reaches only the parent, which then tidies up."""
    paths = os.pathsep.join(path or os.curdir for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **dict.fromkeys(THREAD_LIMITS, "1"), "PYTHONPATH": paths},
        start_new_session=True,
    )


def _end(child: Child) -> None:
    with suppress(OSError), child:
        child.kill()
    child.wait()


def _cause_of(status: int) -> str:
    if status >= 0:
        return f"its process ended with status {status}"
    if status == -signal.SIGKILL:
        return "its process was killed, perhaps for lack of memory"
    return f"its process crashed: {signal.strsignal(-status)}"


def _listen(requests: BinaryIO, calls: SimpleQueue[bytes]) -> None:
    """Pass on each call. The pipe closes if the parent dies, and then nothing more may land."""
    try:
        while True:
            calls.put(pickle.load(requests))
    except (EOFError, OSError, pickle.UnpicklingError):
        os._exit(0)


def _serve() -> None:
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, a library that touches standard input as it loads would wait for our reader.
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)  # Whatever a library prints must stay out of the answers.
    reuse_freed_memory()
    calls: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, calls), daemon=True).start()

    def send(kind: str, value: object) -> None:
        answers.write(pickle.dumps((kind, value)))  # In one piece, since any thread may send.
        answers.flush()

    share_done.set(partial(send, "share"))
    with suppress(Empty, BrokenPipeError):
        while True:
            function, arguments = pickle.loads(calls.get(timeout=IDLE_SECONDS))
            send("answer", function(*arguments))
    sys.stderr.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
