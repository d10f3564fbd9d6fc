"""NumPy's `.npz`: a zip of `.npy` files. Members that hold pickles are never opened."""

from collections.abc import Iterator
from functools import cache, partial
from math import prod
from pathlib import Path
from zipfile import ZipFile

import numpy as np

from mri_rffast.io.raw.npy import read_array, read_header
from mri_rffast.io.raw.stored import Stored, Variable, choose, is_numeric, parsing
from mri_rffast.io.scan import Origin


def load(path: Path, variable: str | None) -> Stored:
    with parsing(path), ZipFile(path) as archive:
        return choose(list(_variables(archive)), variable, Origin(".npz", (path.absolute(),)))


def _variables(archive: ZipFile) -> Iterator[Variable]:
    for name in archive.namelist():
        if not name.endswith(".npy"):
            continue
        with archive.open(name) as stream:
            shape, dtype = read_header(stream)
        if is_numeric(dtype):
            read = partial(_read, archive, name, prod(shape) * dtype.itemsize)
            yield Variable(name.removesuffix(".npy"), shape, cache(read))


def _read(archive: ZipFile, name: str, n_bytes: int) -> np.ndarray:
    if archive.getinfo(name).file_size < n_bytes:
        raise EOFError(f"{name} is shorter than its header claims")
    with archive.open(name) as stream:
        return read_array(stream)
