"""NumPy's `.npy`. Ours end in a line with their record, which `numpy.load` ignores."""

import warnings
from math import prod
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import from_volumes
from mri_rffast.io.limits import check_array
from mri_rffast.io.raw.own_record import stored_form
from mri_rffast.io.raw.stored import Stored, as_numbers, is_numeric, parsing, refuse_variable
from mri_rffast.io.scan import Origin, Scan
from mri_rffast.io.streams import truncated


def load(path: Path, variable: str | None) -> Stored:
    refuse_variable(path, variable)
    with path.open("rb") as stream, parsing(path):
        shape, dtype = read_header(stream)
        if not is_numeric(dtype):
            held = "pickled objects, which are never loaded" if dtype.hasobject else "no numbers"
            raise RffastError(f"{path}: holds {held}; save a plain numeric array")
        check_array(path, shape)
        needed, found = prod(shape) * dtype.itemsize, path.stat().st_size - stream.tell()
        if found < needed:
            raise truncated(path, f"{found:,} of {needed:,} bytes of data")
        array = read_array(stream)
        record = stream.read() if stream.read(2) == b"\n\n" else b""
    return Stored(as_numbers(array), Origin(".npy", (path.absolute(),)), path.stem, record=record)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that the stream claims to hold."""
    with warnings.catch_warnings(action="ignore"):
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
    return shape, dtype


def read_array(stream: IO[bytes]) -> np.ndarray:
    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):  # About headers written by Python 2.
        return npy_format.read_array(stream, allow_pickle=False)


def write(scan: Scan, path: Path) -> None:
    """Write `(..., slices, coils, ny, nx)`, without leading axes of length one."""
    volumes, names, record = stored_form(scan)
    array = from_volumes(volumes, names)[0]
    shape = (*(size for size in array.shape[:-2] if size > 1), *array.shape[-2:])
    with path.open("wb") as stream:
        np.save(stream, np.ascontiguousarray(array).reshape(shape), allow_pickle=False)
        stream.write(f"\n\n{record}\n".encode())
