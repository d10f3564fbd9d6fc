"""Opening an HDF5 file, and listing the plain arrays in it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np

from mri_rffast.io.raw.stored import Variable, is_numeric, parsing


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Without a lock, which read-only and network folders may refuse."""
    with parsing(path), path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def variables_in(file: h5py.File, is_matlab: bool = False) -> list[Variable]:
    """The numeric arrays that are stored in the file itself. MATLAB's keep MATLAB's shape."""
    variables = []

    def visit(name: str, item: object) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or item.external or item.is_virtual:
            return
        if not is_numeric(item.dtype) or name.startswith("#subsystem#"):
            return
        if not is_matlab:
            variables.append(Variable(name, item.shape, cache(partial(_read, item, False))))
        elif item.attrs.get("MATLAB_class") not in (b"char", "char"):
            read = cache(partial(_read, item, True))
            variables.append(Variable(name.replace("/", "."), item.shape[::-1], read))

    file.visititems(visit)
    return variables


def _read(dataset: h5py.Dataset, transpose: bool) -> np.ndarray:
    if dataset.id.get_storage_size() == 0:
        raise EOFError(f"{dataset.name} was never written")
    return dataset[()].T if transpose else dataset[()]
