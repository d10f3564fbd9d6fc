"""A child that is forked while another thread is at work can itself reconstruct."""

import os
import signal
import threading
from unittest.mock import MagicMock

import pytest
from numba.core.compiler_lock import global_compiler_lock

import mri_rffast as rf
from mri_rffast import threads
from mri_rffast.compiled import kernel

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


def holds_in_child(check, held):
    """Whether `check()` is true in a child forked while another thread is inside `held`."""
    entered, forked = threading.Event(), threading.Event()

    def hold():
        with held:
            entered.set()
            forked.wait(0.2)  # A fork may wait for this thread.

    thread = threading.Thread(target=hold)
    thread.start()
    assert entered.wait(5)
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(30)
            os._exit(0 if check() else 1)
        finally:
            os._exit(2)
    forked.set()
    thread.join()
    return os.waitpid(child, 0)[1] == 0


def test_a_child_can_compute_a_cached_property():
    mask = rf.design_mask((32, 32), 2)
    vars(mask).pop("lines", None)
    lock = getattr(type(mask).lines, "lock", threading.RLock())
    assert holds_in_child(lambda: not mask.lines, lock)


@pytest.mark.slow
def test_a_child_can_compile():
    assert holds_in_child(lambda: kernel(lambda: 42)() == 42, global_compiler_lock)


def test_a_child_can_limit_blas():
    def limits():
        with threads.single_threaded_blas():
            return True

    assert holds_in_child(limits, threads._lock)


def test_a_child_gets_back_the_blas_threads_that_another_thread_had_limited(monkeypatch):
    monkeypatch.setattr(threads, "_controller", controller := MagicMock())
    restore = controller().limit().restore_original_limits
    assert holds_in_child(lambda: restore.call_count == 1, threads.single_threaded_blas())
