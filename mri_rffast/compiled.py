"""How the hot loops are compiled, and how a later process finds them on disk.

numba's public interface can neither key a cache on several files nor survive a full disk, so its
cache classes are extended here.
"""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

# Enough freedom to vectorise sums and fuse multiplies; NaN and infinity keep their meaning.
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}

COMPILING = "compiling for this processor, which takes some seconds; later runs skip this"


def _source_digest(folder: str | Path) -> bytes:
    """A hash of the names and contents of all Python files under `folder`."""
    digest = hashlib.sha256()
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if entry.name.removesuffix(".py").isidentifier() and entry.name != "__pycache__":
            if entry.is_dir():
                digest.update(os.fsencode(entry.name) + _source_digest(entry.path))
            elif entry.name.endswith(".py"):
                with open(entry.path, "rb", buffering=0) as file:  # noqa: PTH123
                    digest.update(os.fsencode(entry.name) + file.read())
    return digest.digest()


# A kernel's machine code holds the kernels that it calls and the constants that it reads, from
# whichever file. It is valid only for the source from which it was compiled.
try:
    _SOURCE = _source_digest(Path(__file__).parent)
except OSError:  # A zipped or frozen program, which numba stamps as a whole.
    _SOURCE = b""


class _CacheFiles(IndexDataCacheFile):
    """One kernel's files: an index, and the machine code for each signature."""

    def save(self, key: Any, data: Any) -> None:
        """Write the code before the index, under a name that only this signature has.

        numba writes the index first and numbers the files. After a failed write, or beside another
        process, its index then points to the code of an older release or another signature.
        """
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:8], 16))
        self._save_data(name, data)
        try:
            index = self._load_index()
        except Exception:  # Damaged, or holding another release's types.
            index = {}
        self._save_index(index | {key: name})


class _PackageCache(FunctionCache):
    """numba's cache, keyed on the whole package."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _SOURCE
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """As numba's, less its import of the whole compiler, which is a third of a short run.

        Machine code needs only numba's run-time library, and a compilation imports the rest itself.
        """
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except AttributeError:  # Another numba may name these differently.
            return super().load_overload(sig, target_context)


class _OptionalCache(NullCache):
    """Opens a kernel's cache when the kernel is first called. No fault in it stops a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._opened: _PackageCache | None = None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # There may be nowhere to write, and unpickling a damaged file can raise anything.
        with suppress(Exception):
            self._opened = self._opened or _PackageCache(self._function)
            if (found := self._opened.load_overload(sig, target_context)) is not None:
                return found
        if self._opened:
            logging.getLogger(__name__).info(COMPILING)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._opened:
            with suppress(OSError):  # A full disk costs only the next run's compilation.
                self._opened.save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` with numba on first use, cached on disk and with the GIL released."""
    options: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True  # Less to compile: no C code calls a kernel.
    compiled: Any = numba.njit(**options)(function)
    compiled._cache = _OptionalCache(function)
    return compiled


# A fork waits while another thread compiles or loads a kernel. The child has no such thread, so
# it would wait for the compiler for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
