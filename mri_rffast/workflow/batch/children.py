"""Processes that do the work, so that a crash or the out-of-memory killer takes only one scan.

They are plain subprocesses, since Dask's workers are daemons and may not use `multiprocessing`.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mri_rffast.workflow.batch import child_program

# Our own threads fill the cores. Those of these libraries would come on top.
THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"),
)
Child = subprocess.Popen[bytes]


class CrashError(Exception):
    """A child ended without an answer."""


class Children:
    """As many children as there are calls at a time, each kept for the next. Thread-safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: dict[Child, float] = {}
        self._busy: set[Child] = set()
        self._is_closed = False

    def call(self, function: Callable[..., Any], *arguments: object) -> Any:
        """`function(*arguments)`, in a child."""
        request = pickle.dumps(pickle.dumps((function, arguments)))
        child = self._borrow()
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            child.stdin.write(request)
            child.stdin.flush()
            answer = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            with suppress(subprocess.TimeoutExpired):
                child.wait(5)  # Its pipe closes a moment before it has a status.
            self._release(child, is_sound=False)
            raise CrashError(_cause_of(child.returncode)) from error
        self._release(child, is_sound=True)
        return answer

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
                is_leaving = time.monotonic() - since > child_program.IDLE_SECONDS / 2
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


def _start() -> Child:
    """In a session of its own, so that Ctrl-C reaches only the parent, which then tidies up."""
    paths = os.pathsep.join(path or os.curdir for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", child_program.__name__],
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
