"""NumPy's `.npy`, and `.npz`, which is a zip of them. Pickles are never loaded."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from math import prod
from os import SEEK_CUR
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format

from mri_rffast.containers.flat import flat_array
from mri_rffast.containers.variables import Variable, is_numeric, parsing, truncated
from mri_rffast.errors import RffastError

# Far more than our files hold after their array.
MAX_TRAILER_BYTES = 2**26
# An Excel or OpenDocument file is a zip too, with one of these members.
SPREADSHEET_MEMBERS = {"[Content_Types].xml", "mimetype"}


def read_npy(path: Path, check: Callable[[tuple[int, ...]], None]) -> tuple[np.ndarray, bytes]:
    """The array, and the bytes after it, which `numpy.load` ignores. `check` may refuse a shape."""
    array, trailer = open_npy(path, check)
    return np.asarray(array[...]), trailer


def open_npy(path: Path, check: Callable[[tuple[int, ...]], None]) -> tuple[np.ndarray, bytes]:
    """`read_npy` with a lazy array."""
    with path.open("rb") as stream, parsing(path):
        shape, is_column_major, dtype = _read_header(stream)
        if not is_numeric(dtype):
            held = "pickled objects, which are never loaded" if dtype.hasobject else "no numbers"
            raise RffastError(f"{path}: holds {held}; save a plain numeric array")
        check(shape)
        needed, found = prod(shape) * dtype.itemsize, path.stat().st_size - stream.tell()
        if found < needed:
            raise truncated(path, f"{found:,} of {needed:,} bytes of data")
        order = range(len(shape))[:: -1 if is_column_major else 1]
        array = flat_array(path, stream.tell(), [shape[axis] for axis in order], dtype)
        stream.seek(needed, SEEK_CUR)
        return array.transpose(order), stream.read(min(found - needed, MAX_TRAILER_BYTES))


@contextmanager
def open_npz(path: Path) -> Iterator[list[Variable]]:
    """The numeric arrays, which can be loaded inside the block."""
    with parsing(path), ZipFile(path) as archive:
        if SPREADSHEET_MEMBERS & set(archive.namelist()):
            raise RffastError(f"{path}: this is a spreadsheet's own file; save the table as CSV")
        yield list(_variables(archive))


def _variables(archive: ZipFile) -> Iterator[Variable]:
    for name in archive.namelist():
        if not name.endswith(".npy"):
            continue
        with archive.open(name) as stream:
            shape, _, dtype = _read_header(stream)
        if is_numeric(dtype):
            read = partial(_read_member, archive, name, prod(shape) * dtype.itemsize)
            yield Variable(name.removesuffix(".npy"), shape, cache(read))


def _read_member(archive: ZipFile, name: str, n_bytes: int) -> np.ndarray:
    if archive.getinfo(name).file_size < n_bytes:
        raise EOFError(f"{name} is shorter than its header claims")
    with archive.open(name) as stream:
        return _read_array(stream)


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape that the stream claims to hold, whether it is column-major, and the type."""
    with warnings.catch_warnings(action="ignore"):
        if npy_format.read_magic(stream) == (1, 0):
            return npy_format.read_array_header_1_0(stream)
        return npy_format.read_array_header_2_0(stream)


def _read_array(stream: IO[bytes]) -> np.ndarray:
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):  # About headers written by Python 2.
        return npy_format.read_array(stream, allow_pickle=False)
