"""Size limits, checked on what a header claims, before anything is allocated."""

import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from math import inf, prod
from pathlib import Path

from mri_rffast.atomic import StrPath
from mri_rffast.errors import RffastError
from mri_rffast.threads import CGROUP

# Clinical matrices end near 1024, and the longest time series near 100,000 points.
MAX_SIDE = 16_384
MAX_AXIS = 1_000_000
# A 64-coil 3D scan of 512x320x256 has 2.7e9 samples.
MAX_SAMPLES = 2**33
# A 3D scan of 512x512 lines and 64 echoes or frames.
MAX_READOUTS = 2**24
# Grid points per measured sample. Real scans end near 50, with partial Fourier and zero filling.
MAX_SPARSITY = 1_000
# What a zip may unpack to: the most samples, at DICOM's two bytes each.
MAX_UNPACKED_BYTES = 2 * MAX_SAMPLES
# Images shrink up to about tenfold in a zip. Blank ones shrink far more, so small sizes may too.
MAX_ZIP_RATIO = 100
ANY_RATIO_BYTES = 2**28
# Where versions 2 and 1 of Linux's control groups keep a container's limit on memory.
MEMORY_FILES = ("memory.max", "memory/memory.limit_in_bytes")


def check_shape(path: StrPath, shape: Sequence[int]) -> None:
    """Raise unless an array of `shape`, `(..., ny, nx)`, is non-empty and within the limits."""
    _check(path, shape, max(shape[-2:], default=0))


def check_array(path: StrPath, shape: Sequence[int]) -> None:
    """The same limits, before it is known which axes are the plane: one axis may be long."""
    _check(path, shape or (1,), sorted((1, 1, *shape))[-2])


def check_unpacked(path: StrPath, n_bytes: int, n_packed: int) -> None:
    """Raise if `n_packed` bytes of a zip claim to unpack to more than any scan would."""
    limit = min(max(ANY_RATIO_BYTES, MAX_ZIP_RATIO * n_packed), MAX_UNPACKED_BYTES)
    if n_bytes > limit:
        raise RffastError(
            f"{path}: its {n_packed:,} bytes would unpack to {n_bytes:,} or more, over the "
            f"limit of {limit:,}; if you trust the zip, unpack it first"
        )


def check_memory(path: StrPath, n_bytes: int, what: str) -> None:
    """Raise if `n_bytes`, which hold `what`, cannot fit even with nothing else running."""
    if n_bytes > (limit := memory_limit()):
        raise RffastError(
            f"{path}: needs {n_bytes / 1e9:.3g} GB of memory for {what}, and only "
            f"{limit / 1e9:.3g} GB can be had here; split the scan, or use a larger machine"
        )


def memory_limit() -> float:
    """The most bytes that this process could hold: memory and swap, within any limit set on it."""
    if sys.platform == "win32":  # It refuses an allocation that cannot fit.
        return inf
    import resource

    in_all = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError):
        swap = re.search(r"SwapTotal:\s*(\d+) kB", Path("/proc/meminfo").read_text())
        in_all += 1024 * int(swap[1]) if swap else 0
    limits = [in_all, resource.getrlimit(resource.RLIMIT_AS)[0]]
    for name in MEMORY_FILES:
        with suppress(OSError, ValueError):
            limits.append(int((CGROUP / name).read_text()))
    return min((limit for limit in limits if limit > 0), default=inf)


def _check(path: StrPath, shape: Sequence[int], side: int) -> None:
    sizes = [int(size) for size in shape]
    claim = f"{path}: the header claims {'x'.join(map(str, sizes))} samples"
    if min(sizes, default=0) < 1:
        raise RffastError(f"{claim}, which is no image; the file is empty or damaged")
    for size, limit, what in (
        (side, MAX_SIDE, "along a side"),
        (max(sizes), MAX_AXIS, "along any axis"),
        (prod(sizes), MAX_SAMPLES, "in all"),
    ):
        if size > limit:
            raise RffastError(
                f"{claim}, over the limit of {limit:,} {what}; it is damaged, or must be split"
            )
