"""The machine: how many cores there are, and how threads and libraries share them and memory."""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from inspect import isclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

from mri_rffast.errors import RffastError

CGROUP = Path("/sys/fs/cgroup")
# Where versions 2 and 1 of Linux's control groups keep the quota and its period.
QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))

# How the names start of the threads that reconstruct planes. They write no file.
PLANE_THREADS = "rffast-plane"
# The parameters of glibc's `mallopt`, and the largest values that it would reach by itself.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
KEPT_BYTES, LARGEST_REUSED_BYTES = 64 << 20, 32 << 20

_lock = threading.Lock()
# The limit on BLAS, once for each holder, with the holder's thread.
_holders: list[tuple[int, Any]] = []

Result = TypeVar("Result")
# Called with the number of parts done and the number in all.
Progress = Callable[[int, int], object]


class Threads:
    """`count` threads, the caller's among them, that share the parts of one job.

    The others start when they are first needed, and end when this object is dropped.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1), PLANE_THREADS)

    def map(self, work: Callable[[int, int], Result], n_parts: int) -> list[Result]:
        """`work(part, thread)` for each part. `thread`, under `count`, can pick scratch arrays."""
        if self.count == 1 or n_parts == 1:
            return [work(part, 0) for part in range(n_parts)]
        results: list[Any] = [None] * n_parts
        parts = iter(range(n_parts))

        def take_parts(thread: int) -> None:
            for part in parts:
                results[part] = work(part, thread)

        others = [self._pool.submit(take_parts, i) for i in range(1, min(self.count, n_parts))]
        try:
            take_parts(0)
        finally:
            for _ in parts:  # After an error or an interrupt, the others take no more.
                pass
            for other in others:
                if not other.cancel():
                    other.result()
        return results


ONE_THREAD = Threads()


def available_cores() -> int:
    """The cores that this process may use: under a job scheduler or in a container, not all."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _quota() or sys.maxsize)


def checked_workers(workers: int | None) -> int:
    """A caller's number of threads, or all cores."""
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise RffastError(f"workers must be a whole number from 1 up, not {workers!r}")
    return workers or available_cores()


def _quota() -> int | None:
    """The cores' worth of time that a container is given, if it is limited."""
    for names in QUOTA_FILES:
        try:
            quota, period = " ".join((CGROUP / name).read_text() for name in names).split()
            return math.ceil(int(quota) / int(period)) if int(quota) > 0 else None
        except (OSError, ValueError):
            continue
    return None


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS to one thread until the last holder leaves.

    Our matrices are small, so BLAS threads only fight ours, and their number changes the rounding.
    """
    with _lock:
        _free_control()
        limit = _holders[0][1] if _holders else _controller().limit(limits=1, user_api="blas")
        holder = threading.get_ident(), limit
        _holders.append(holder)
    try:
        yield
    finally:
        with _lock:
            _release_blas(holder)


def _release_blas(holder: tuple[int, Any]) -> None:
    _holders.remove(holder)
    if not _holders:
        _free_control()
        holder[1].restore_original_limits()
        _free_control()


def _free_control() -> None:
    """From 3.8, threadpoolctl heeds only the first thread that set a limit, until it is freed."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread(force=True)


def _forget_other_threads() -> None:
    """Free what other threads held at a fork: only the forking thread lives on in the child."""
    _lock.release()
    for holder in [holder for holder in _holders if holder[0] != threading.get_ident()]:
        _release_blas(holder)
    if sys.version_info < (3, 12):  # Until then, each cached property has one lock for all objects.
        ours = [module for name, module in sys.modules.items() if name.startswith("mri_rffast.")]
        classes = {item for module in ours for item in vars(module).values() if isclass(item)}
        for member in (member for owner in classes for member in vars(owner).values()):
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )


def reuse_freed_memory() -> None:
    """Keep one plane's scratch arrays for the next. Only our own programs ask for this.

    glibc otherwise hands them back, and the cores then wait on each other's page faults.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # Not every C library has it.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED_BYTES)
            mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
