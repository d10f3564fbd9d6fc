"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Enough freedom to vectorise sums and fuse multiplies; NaN and infinity keep their meaning.
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` with numba on first use, cached on disk and with the GIL released."""
    options: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Nowhere to write a cache: a read-only install and no home folder.
        return numba.njit(**options)(function)
