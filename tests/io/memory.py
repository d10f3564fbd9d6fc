import tracemalloc
from contextlib import contextmanager


@contextmanager
def peak_bytes():
    """Yields a function that afterwards gives the most memory that the block held at once."""
    peaks = []
    tracemalloc.start()
    try:
        yield lambda: peaks[0]
    finally:
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
