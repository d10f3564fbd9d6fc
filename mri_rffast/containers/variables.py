"""The named arrays in a file of any format, and the one line that reports its damage."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from mri_rffast.errors import RffastError

COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


@dataclass(frozen=True)
class Variable:
    """An array in a file, not yet read: check its `shape` against a limit before `load`.

    Attributes:
        kind: A sparse matrix loads as a dense one, and text as an array of strings. An attribute
            is a few numbers attached to an HDF5 group or array.
        open: Gives it as a lazy array, which outlasts the open file, if the format allows.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    kind: Literal["dense", "sparse", "text", "attribute"] = "dense"
    open: Callable[[], np.ndarray] | None = None

    def __str__(self) -> str:
        return f"{one_line(self.name)} ({'x'.join(map(str, self.shape))})"

    def is_wide(self, side: int) -> bool:
        return sum(size >= side for size in self.shape) >= 2


def truncated(path: Path, detail: str) -> RffastError:
    """The error for a file that ends early."""
    return RffastError(f"{path}: the file is truncated or damaged ({detail}); copy it again")


def one_line(text: object) -> str:
    """Text from a file or a library, made fit for a message."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Report whatever a library raises on a malformed file as one line."""
    try:
        yield
    except (RffastError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise truncated(path, one_line(error)[:120] or type(error).__name__) from error


def is_numeric(dtype: np.dtype) -> bool:
    if dtype.names in COMPLEX_FIELDS:
        return all(dtype[name].kind in "iuf" for name in dtype.names or ())
    return dtype.kind in "biufc"


def as_numbers(array: np.ndarray) -> np.ndarray:
    """`array` in the smallest native float or complex type that holds it, up to double."""
    if array.dtype.names:
        return join_parts(*(array[name] for name in array.dtype.names))
    kind = np.result_type(array.dtype, np.float32).char.replace("g", "d").replace("G", "D")
    return array.astype(kind, copy=False)


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined = real.astype(np.result_type(real.dtype, imaginary.dtype, np.complex64))
    joined.imag = imaginary
    return joined
