import errno
import logging
import pickle

import numba
import pytest

from mri_rffast import compiled
from mri_rffast.compiled import COMPILING, kernel


def double(number):
    return 2 * number


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda index: index[: len(index) // 2],
        lambda _: pickle.dumps(numba.__version__) + b"cmodule_of_another_release\nLanes\n.",
    ],
    ids=["cut short", "stale"],
)
def test_a_kernel_is_compiled_once_and_again_over_a_bad_cache(
    damage, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "mri_rffast")

    def compilations():
        assert kernel(double)(21) == 42
        return caplog.messages.count(COMPILING)

    assert [compilations(), compilations()] == [1, 1]
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(damage(index.read_bytes()))
    assert [compilations(), compilations()] == [2, 2]


def test_an_edit_to_any_source_file_changes_the_key(tmp_path):
    (tmp_path / "core" / "__pycache__").mkdir(parents=True)
    (tmp_path / "core" / "callee.py").write_text("STEP = 1")
    before = compiled._source_digest(tmp_path)
    (tmp_path / "core" / "__pycache__" / "callee.nbi").write_text("cached")
    (tmp_path / "core" / ".#callee.py").write_text("an editor's lock")
    assert compiled._source_digest(tmp_path) == before
    (tmp_path / "core" / "callee.py").write_text("STEP = 2")
    assert compiled._source_digest(tmp_path) != before


STEP = 1


def advance(number):
    return number + STEP


@pytest.mark.parametrize("unwritable", [None, ".nbc", ".nbi"])
def test_an_upgrade_never_runs_old_code_even_on_a_full_disk(unwritable, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert kernel(advance)(1) == 2
    monkeypatch.setitem(globals(), "STEP", 10)
    assert kernel(advance)(1) == 2  # The constant is in the cached code.
    monkeypatch.setattr(compiled, "_SOURCE", b"the next release")
    open_for_write = compiled._CacheFiles._open_for_write

    def fill_disk(files, path):
        if unwritable and path.endswith(unwritable):
            raise OSError(errno.ENOSPC, "No space left on device")
        return open_for_write(files, path)

    monkeypatch.setattr(compiled._CacheFiles, "_open_for_write", fill_disk)
    assert [kernel(advance)(1), kernel(advance)(1)] == [11, 11]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1
