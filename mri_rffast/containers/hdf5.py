"""Opening an HDF5 file, and listing the plain arrays in it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from math import prod
from pathlib import Path

import h5py
import numpy as np

from mri_rffast.containers.flat import flat_array, flat_grain, opener
from mri_rffast.containers.lazy import Box, LazyArray, as_array
from mri_rffast.containers.variables import Variable, is_numeric, parsing

# HDF5 reads what was never written as zeros. No mask leaves as little as this.
MIN_WRITTEN_SHARE = 0.01


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Without a lock, which read-only and network folders may refuse."""
    with parsing(path), path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def dataset_opener(
    dataset: h5py.Dataset, path: Path
) -> Callable[[], AbstractContextManager[h5py.Dataset]]:
    """Opens `dataset` again, after its file at `path` was closed."""
    reopen, name = opener(path), dataset.name

    @contextmanager
    def open_dataset() -> Iterator[h5py.Dataset]:
        with reopen() as stream, parsing(path), h5py.File(stream, "r") as file:
            yield file[name]

    return open_dataset


def variables_in(
    file: h5py.File, path: Path | None = None, is_matlab: bool = False
) -> list[Variable]:
    """The arrays that are stored in the file itself. MATLAB's keep MATLAB's shape.

    With the file's `path`, they can be opened as lazy arrays.
    """
    variables = [] if is_matlab else list(_attributes("", file))

    def visit(name: str, item: h5py.HLObject) -> None:
        if not is_matlab:
            variables.extend(_attributes(f"{name}/", item))
        if not isinstance(item, h5py.Dataset) or not item.shape or item.external or item.is_virtual:
            return
        if not is_numeric(item.dtype) or name.startswith("#subsystem#"):
            return
        name, shape = (
            (name.replace("/", "."), item.shape[::-1]) if is_matlab else (name, item.shape)
        )
        if is_matlab and item.attrs.get("MATLAB_class") in (b"char", "char"):
            variables.append(Variable(name, shape, partial(_read_text, item), "text"))
        else:
            lazily = partial(_open, item, path, is_matlab) if path else None
            variables.append(
                Variable(name, shape, cache(partial(_read, item, is_matlab)), open=lazily)
            )

    file.visititems(visit)
    return variables


def stored_rows(table: h5py.Dataset, path: Path) -> np.ndarray | None:
    """The bytes of each row of a table as its file holds them, or None if they are compressed.

    A field of variable length is only a reference there, which starts with its 4-byte length.
    HDF5 itself reads all such fields, whichever are asked for.
    """
    properties, n_bytes = table.id.get_create_plist(), table.id.get_type().get_size()
    has_long_addresses = table.file.id.get_create_plist().get_sizes()[0] == 8
    if properties.get_nfilters() or not has_long_addresses or sys.maxsize < 2**32:
        return None
    if not table.chunks:
        offset, shape = table.id.get_offset(), (len(table), n_bytes)
        return None if offset is None else flat_array(path, offset, shape, np.dtype("u1"))[...]
    starts = range(0, len(table), table.chunks[0])
    if table.id.get_num_chunks() != len(starts):
        return None
    content = b"".join(table.id.read_direct_chunk((start,))[1] for start in starts)
    return np.frombuffer(content, np.uint8).reshape(-1, n_bytes)[: len(table)]


def _attributes(prefix: str, item: h5py.HLObject) -> Iterator[Variable]:
    for name in item.attrs:
        stored = item.attrs.get_id(name)
        if stored.shape and stored.get_type().get_class() in (h5py.h5t.INTEGER, h5py.h5t.FLOAT):
            load = partial(item.attrs.__getitem__, name)
            yield Variable(f"{prefix}{name}", stored.shape, load, "attribute")


def _read_text(dataset: h5py.Dataset) -> np.ndarray:
    """MATLAB stores text as 16-bit numbers."""
    return np.array(["".join(map(chr, _read(dataset, True).ravel()))])


def _read(dataset: h5py.Dataset, transpose: bool) -> np.ndarray:
    _check_written(dataset)
    return dataset[()].T if transpose else dataset[()]


def _open(dataset: h5py.Dataset, path: Path, transpose: bool) -> np.ndarray:
    _check_written(dataset)
    shape, dtype, open_dataset = dataset.shape, dataset.dtype, dataset_opener(dataset, path)

    def read(box: Box) -> np.ndarray:
        with open_dataset() as reopened:
            return reopened[box]

    offset = dataset.id.get_offset()
    if offset is None or dataset.id.get_type() != h5py.h5t.py_create(dtype):
        grain = dataset.chunks or flat_grain(shape, dtype)
        array = as_array(LazyArray(shape, dtype, read, grain=grain))
    elif offset + dataset.nbytes > path.stat().st_size:
        raise EOFError(f"{dataset.name} ends beyond the file")
    else:  # Stored as NumPy would store it, so threads need not queue for HDF5's one lock.
        array = flat_array(path, offset, shape, dtype)
    return array.transpose(range(array.ndim)[:: -1 if transpose else 1])


def _check_written(dataset: h5py.Dataset) -> None:
    if dataset.chunks:
        n_written = dataset.id.get_num_chunks() * prod(dataset.chunks)
    else:
        n_written = dataset.size if dataset.id.get_storage_size() else 0
    if n_written < MIN_WRITTEN_SHARE * dataset.size:
        raise EOFError(f"little or none of {dataset.name} was ever written")
