"""HDF5 files: ISMRMRD, fastMRI, MATLAB 7.3, or anyone's arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np

from mri_rffast.io.raw.acquisition import Acquisition
from mri_rffast.io.raw.stored import Stored, Variable, choose, is_numeric, parsing
from mri_rffast.io.scan import Origin


def load(path: Path, variable: str | None) -> Stored | Acquisition:
    from mri_rffast.io.raw import fastmri, ismrmrd_file

    with opened(path) as file:
        if group := ismrmrd_file.find_group(file, path, variable):
            return ismrmrd_file.read(group, path)
        if variable in (None, "kspace") and fastmri.matches(file):
            return fastmri.read(file, path)
        return choose(variables_in(file), variable, Origin("HDF5", (path.absolute(),)))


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
