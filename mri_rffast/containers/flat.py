"""Reading part of a file whose samples lie one after another.

Each read opens the file anew, so threads share nothing. A memory map would count every page that
was ever touched as this process's memory, and would crash it if the file shrank.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from io import FileIO
from math import prod
from pathlib import Path

import numpy as np

from mri_rffast.containers.lazy import Box, LazyArray, as_array, sides_of
from mri_rffast.errors import RffastError

# The least that a disk reads.
PAGE_BYTES = 1 << 12
# Reading through a gap this short is quicker than a further call to skip it.
GAP_BYTES = 1 << 14
BUFFER_BYTES = 1 << 20

Opener = Callable[[], AbstractContextManager[FileIO]]


def opener(path: Path) -> Opener:
    """Opens `path` again and again, and refuses it once it is no longer the file that it is now."""

    def identity(status: os.stat_result) -> tuple[int, int]:
        return status.st_size, status.st_mtime_ns

    absolute, first = path.absolute(), identity(path.stat())

    @contextmanager
    def reopen() -> Iterator[FileIO]:
        try:
            with FileIO(absolute) as stream:
                try:
                    yield stream
                finally:
                    if identity(os.fstat(stream.fileno())) != first:
                        raise RffastError(f"{path}: the file changed while it was being read")
        except OSError as error:
            raise RffastError(f"{path}: cannot read: {error.strerror or error}") from error

    return reopen


def flat_array(path: Path, offset: int, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """The lazy array that starts at byte `offset`, with its last axis innermost."""
    reopen = opener(path)

    def read(box: Box) -> np.ndarray:
        block = np.empty(sides_of(box), dtype)
        with reopen() as stream:
            _fill(block, stream, offset, tuple(shape), box)
        return block

    return as_array(LazyArray(shape, dtype, read, grain=flat_grain(shape, dtype)))


def flat_grain(shape: Sequence[int], dtype: np.dtype) -> list[int]:
    """The box that one page holds."""
    steps = [prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    return [max(1, PAGE_BYTES // (step or 1)) for step in steps]


def read_into(array: np.ndarray, stream: FileIO, offset: int) -> None:
    """Fill a contiguous `array` with the bytes from `offset` on."""
    stream.seek(offset)
    rest = array.reshape(-1).view(np.uint8).data
    while rest:
        if not (n_read := stream.readinto(rest)):
            raise OSError("the file ends early")
        rest = rest[n_read:]


def _fill(block: np.ndarray, stream: FileIO, offset: int, shape: tuple[int, ...], box: Box) -> None:
    if block.shape == shape:
        read_into(block, stream, offset)
        return
    row_bytes, step = prod(shape[1:]) * block.itemsize, box[0].step
    offset += box[0].start * row_bytes
    if step == 1 and block.shape[1:] == shape[1:]:
        read_into(block, stream, offset)
    elif step * row_bytes > GAP_BYTES:
        for row in range(len(block)):
            _fill(block[row, ...], stream, offset + row * step * row_bytes, shape[1:], box[1:])
    else:
        at_once = BUFFER_BYTES // (step * row_bytes)
        for row in range(0, len(block), at_once):
            part = block[row : row + at_once]
            rows = np.empty(((len(part) - 1) * step + 1, *shape[1:]), block.dtype)
            read_into(rows, stream, offset + row * step * row_bytes)
            part[:] = rows[::step, *box[1:]]
