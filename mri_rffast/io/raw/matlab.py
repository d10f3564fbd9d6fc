"""MATLAB `.mat` files. Structs and cells are searched, and their arrays named as in MATLAB."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from mri_rffast.errors import RffastError
from mri_rffast.io.limits import check_array
from mri_rffast.io.raw.matlab_tags import check_tags
from mri_rffast.io.raw.stored import Stored, Variable, choose, parsing
from mri_rffast.io.scan import Origin
from mri_rffast.io.signatures import is_hdf5
from mri_rffast.io.streams import read_head

IGNORED_CLASSES = ("char", "sparse", "function", "opaque", "unknown")


def load(path: Path, variable: str | None) -> Stored:
    origin = Origin("MATLAB", (path.absolute(),))
    if is_hdf5(path, read_head(path)):
        from mri_rffast.io.raw.hdf5_arrays import opened, variables_in

        with opened(path) as file:
            return choose(variables_in(file, is_matlab=True), variable, origin, column_major=True)
    with path.open("rb") as stream, parsing(path), warnings.catch_warnings(action="ignore"):
        shapes = {
            name: shape
            for name, shape, kind in whosmat(stream)
            if kind not in IGNORED_CLASSES and all(shape) and not name.startswith("__")
        }
        small = [name for name, shape in shapes.items() if _is_within_limits(path, shape)]
        check_tags(stream, path.stat().st_size)
        content = loadmat(stream, variable_names=small)
        variables = [found for name in small for found in _arrays_in(name, content[name])]
    # An oversized variable is refused only if it turns out to be the scan.
    variables += [
        Variable(n, shape, lambda: np.zeros(0)) for n, shape in shapes.items() if n not in small
    ]
    return choose(variables, variable, origin, column_major=True)


def _is_within_limits(path: Path, shape: tuple[int, ...]) -> bool:
    try:
        check_array(path, shape)
    except RffastError:
        return False
    return True


def _arrays_in(name: str, value: object) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield Variable(name, value.shape, lambda: value)
    elif value.dtype.names:
        for number, item in enumerate(value.ravel("F"), 1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _arrays_in(f"{prefix}.{field}", item[field])
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _arrays_in(f"{name}{{{number}}}", item)
