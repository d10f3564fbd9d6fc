"""How our own programs take memory from the system. A caller's Python process is left as it is."""

import ctypes
import sys
from contextlib import suppress

# The parameters of glibc's `mallopt`, and the largest values that it would reach by itself.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
KEPT_BYTES, LARGEST_REUSED_BYTES = 64 << 20, 32 << 20


def reuse_freed_memory() -> None:
    """Keep one plane's scratch arrays for the next.

    glibc otherwise hands them back, and the cores then wait on each other's page faults.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # Not every C library has it.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED_BYTES)
            mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
