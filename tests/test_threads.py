import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np  # noqa: F401 (it loads BLAS)
import pytest

from mri_rffast import threads


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000\n"}, 8),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "5000000 100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert threads.available_cores() == expected


def test_blas_is_limited_from_any_thread_and_then_restored():
    def counts():
        return {one["num_threads"] for one in threads._controller().select(user_api="blas").info()}

    def limited():
        with threads.single_threaded_blas():
            return counts()

    before = counts()
    with ThreadPoolExecutor(1) as pool:
        assert limited() == pool.submit(limited).result() == {1}
    assert counts() == before
