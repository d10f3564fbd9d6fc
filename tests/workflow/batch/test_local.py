import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import Scan, write_scan
from mri_rffast.cli import batch as command
from mri_rffast.workflow.batch import local
from mri_rffast.workflow.batch.local import Children, CrashError
from mri_rffast.workflow.batch.tasks import Task
from tests.workflow.batch.studies import (
    QUICK,
    debris,
    finish,
    has_ended,
    put,
    results,
    statuses,
    table,
    wait_for,
)

pytestmark = pytest.mark.slow

NAMES = ("a.nii", "b.nii", "c.nii", "d.nii")


def shares_of(sizes, cores):
    """The cores that each scan is given, and the most that were in use at once."""
    lock, shares, in_use = threading.Lock(), {}, [0]

    def call(attempt, step, task, share, watch):
        with lock:
            shares[task] = share
            in_use.append(in_use[-1] + share)
        threading.Event().wait(0.001)
        with lock:
            in_use.append(in_use[-1] - share)

    tasks = [Task(None, None, None, size) for size in sizes]
    with ThreadPoolExecutor(16) as threads:
        rows = list(local._run(threads, SimpleNamespace(call=call), cores, None, tasks, print))
    assert len(rows) == len(tasks)
    return [shares[task] for task in tasks], max(in_use)


@given(st.lists(st.integers(0, 10**6), max_size=12), st.integers(1, 8))
def test_the_cores_are_never_oversubscribed(sizes, cores):
    shares, most = shares_of(sizes, cores)
    assert most <= cores
    assert all(shares)


def test_progress_moves_within_a_scan(cli, source, monkeypatch):
    write_scan(Scan(np.ones((4, 8, 8)), ("slice", "y", "x")), source / "a.nii")
    heard = []
    bar = nullcontext(lambda done, total: heard.append(done / total if total else 0))
    monkeypatch.setattr(command, "progress_bar", lambda label: bar)
    assert cli("batch", "in", "-o", "out", "--accel", 1, "--workers", 1).status == 0
    assert heard[-5:] == [0.25, 0.5, 0.75, 1, 1]


def test_a_big_scan_gets_every_core_and_equal_scans_share_them():
    assert shares_of([5], 8)[0] == [8]
    assert shares_of([1, 1000, 1], 8)[0][1] == 8
    assert shares_of([5, 5], 8)[0] == [4, 4]
    assert shares_of([5] * 40, 4)[0][:30] == [1] * 30


@pytest.mark.slow
def test_children_are_reused_single_threaded_and_replaced_after_a_crash(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    with closing(Children()) as children:
        first = children.call(os.getpid)
        assert children.call(print, "noise") is None
        assert children.call(os.getenv, "OPENBLAS_NUM_THREADS") == "1"
        assert children.call(os.getpid) == first != os.getpid()
        with pytest.raises(CrashError, match="status 3"):
            children.call(os._exit, 3)
        second = children.call(os.getpid)
    assert second != first
    assert has_ended(second)


@pytest.mark.slow
def test_a_crash_a_bug_or_a_full_disk_costs_only_its_own_scan(faults, source, out):
    put(source, *NAMES, "e.nii")
    for name, fault in {"a": "kill", "b": "kill once", "c": "bug", "d": "full disk"}.items():
        faults.plan(f"{name}.nii.gz", fault)
    status, err = finish(faults.batch(source, out, *QUICK, "--workers", 2))
    assert (status, list(results(out)), debris(out)) == (1, ["b.nii.gz", "e.nii.gz"], [])
    assert "Traceback" not in err
    for name, cause in {"a": "was killed", "c": "KeyError", "d": "No space left"}.items():
        assert cause in table(out)[f"{name}.nii"]["cause"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143)]
)
def test_a_stopped_batch_run_again_equals_one_that_ran_through(
    faults, batch, source, out, tmp_path, number, status
):
    put(source, *NAMES)
    assert batch(to="whole").status == 0
    whole = results(tmp_path / "whole")
    faults.plan("c.nii.gz", "stall once")
    process = faults.batch(source, out, *QUICK, "--workers", 1)
    child, _ = faults.stalled()
    assert "another batch is writing here" in batch().refusal
    os.killpg(process.pid, number)
    found, err = finish(process)
    wait_for(lambda: has_ended(child))
    assert (found, "Traceback" in err) == (status, False)
    assert results(out) == {name: whole[name] for name in ("a.nii.gz", "b.nii.gz")}
    assert statuses(out)["c.nii"] == "pending"
    assert bool(debris(out)) == (number == signal.SIGKILL)

    assert batch().status == 0
    assert list(statuses(out).values()) == ["skipped", "skipped", "done", "done"]
    assert (results(out), debris(out)) == (whole, [])


@pytest.mark.slow
def test_a_disk_that_is_too_full_for_the_table_does_not_hide_the_rows(faults, source, out):
    put(source, "a.nii")
    faults.plan("a.nii.gz", "stall once")
    process = faults.batch(source, out, *QUICK)
    child, _ = faults.stalled()
    faults.plan("summary.csv", "full disk")
    os.kill(child, signal.SIGKILL)
    status, err = finish(process)
    assert (status, statuses(out), debris(out)) == (1, {"a.nii": "pending"}, [])
    assert "a.nii: done" in err
    assert "summary.csv: cannot write: No space left" in err


@pytest.mark.slow
def test_a_childs_standard_input_is_not_the_pipe_that_it_listens_on():
    with closing(Children()) as children:
        assert os.path.samestat(children.call(os.fstat, 0), Path(os.devnull).stat())
