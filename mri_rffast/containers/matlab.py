"""MATLAB's `.mat`. Structs and cells are searched, and their arrays named as in MATLAB.

SciPy trusts the tags of a version 5 file, and kills the interpreter on one that it does not expect.
So each variable's tags are checked first, against MathWorks' "MAT-File Format".
"""

import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from io import BytesIO
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from scipy import sparse
from scipy.io import loadmat, whosmat

from mri_rffast.containers.variables import Variable, parsing

HEADER_BYTES, TAG_BYTES = 128, 8
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# The types of element.
MATRIX, COMPRESSED = 14, 15
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of matrix.
CELL, STRUCT, OBJECT, CHAR, SPARSE = range(1, 6)
NUMERIC_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800
# A struct without fields takes no room in the file, however many items it claims.
MAX_EMPTY_ITEMS = 2**16


class Element(NamedTuple):
    """A tagged run of bytes, whose content lies from `start` to `end`."""

    type: int
    start: int
    end: int


@contextmanager
def open_mat(path: Path) -> Iterator[list[Variable]]:
    """The arrays of a file of any version, which can be loaded inside the block."""
    with path.open("rb") as stream, parsing(path):
        head = stream.read(HEADER_BYTES)
        if head.startswith(b"MATLAB 7.3") or head[-4:] in (b"\0\2IM", b"\2\0MI"):
            from mri_rffast.containers.hdf5 import open_hdf5, variables_in

            with open_hdf5(path) as file:
                yield variables_in(file, path, is_matlab=True)
            return
        # Version 4 has no tags, and is known by a zero among its first bytes.
        order = None if 0 in head[:4] else BYTE_ORDERS.get(head[-2:], ">")
        elements = _elements(stream, order, HEADER_BYTES, path.stat().st_size) if order else []
        with warnings.catch_warnings(action="ignore"):
            listed = whosmat(stream)

        @cache
        def load(name: str) -> Any:
            for element, (other, *_) in zip(elements, listed, strict=False):
                if order and other == name:
                    _check_variable(stream, order, element)
            with warnings.catch_warnings(action="ignore"):
                return loadmat(stream, variable_names=[name])[name]

        variables: list[Variable] = []
        for name, shape, kind in listed:
            if kind in ("function", "opaque", "unknown") or name.startswith("__") or 0 in shape:
                continue
            if kind in ("cell", "struct", "object"):
                variables += _arrays_in(name, load(name))
            else:
                read = partial(lambda name: _dense(load(name)), name)
                kinds: dict[str, Any] = {"char": "text", "sparse": "sparse"}
                variables.append(Variable(name, shape, read, kinds.get(kind, "dense")))
        yield variables


def _dense(value: Any) -> np.ndarray:
    if not sparse.issparse(value):
        return np.asarray(value)
    if value.format == "csc":  # An index out of range would write outside the dense array.
        value.check_format(full_check=True)
        if (np.diff(value.indptr) < 0).any():
            raise ValueError("a sparse matrix is out of order")
    return value.toarray()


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


def _elements(stream: BinaryIO, order: str, position: int, end: int) -> list[Element]:
    """The elements up to `end`. Raises `ValueError` unless each is known, and ends by then."""
    found = []
    while position + TAG_BYTES <= end:
        stream.seek(position)
        kind, length = struct.unpack(f"{order}2L", stream.read(TAG_BYTES))
        start = position + TAG_BYTES
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, length, start = kind & 0xFFFF, min(kind >> 16, 4), start - 4
        if start + length > end:
            raise ValueError("a variable is cut short")
        if kind not in (*NUMBER_TYPES, MATRIX, COMPRESSED):
            raise ValueError(f"unknown data type {kind}")
        found.append(Element(kind, start, start + length))
        n_bytes = max(start + length - position, TAG_BYTES)
        position += n_bytes + (0 if kind == COMPRESSED else -n_bytes % TAG_BYTES)
    return found


def _check_variable(stream: BinaryIO, order: str, element: Element) -> None:
    if element.type == COMPRESSED:
        stream.seek(element.start)
        packed = stream.read(element.end - element.start)
        _, length = struct.unpack(f"{order}2L", zlib.decompressobj().decompress(packed, TAG_BYTES))
        # With room to spare, so that zlib reaches its checksum.
        content = zlib.decompressobj().decompress(packed, length + 2 * TAG_BYTES)
        stream = BytesIO(content)
        element = Element(MATRIX, TAG_BYTES, min(len(content), TAG_BYTES + length))
    _check_matrix(stream, order, element)


def _check_matrix(stream: BinaryIO, order: str, matrix: Element) -> None:
    """A matrix is its flags, sizes and name, and then the parts that its class calls for."""
    if matrix.start == matrix.end:
        return
    flags_at, sizes_at, _, *parts = _elements(stream, order, matrix.start, matrix.end)
    if flags_at.end - flags_at.start != TAG_BYTES:
        raise ValueError("a variable lacks its flags")
    stream.seek(flags_at.start)
    (flags,) = struct.unpack(f"{order}L", stream.read(4))
    kind, n_values = flags & 0xFF, 2 if flags & COMPLEX_FLAG else 1
    n_parts = dict.fromkeys(NUMERIC_CLASSES, n_values) | {CHAR: 1, SPARSE: 2 + n_values}
    if kind in n_parts and [part.type in NUMBER_TYPES for part in parts] != [True] * n_parts[kind]:
        raise ValueError("a variable lacks its values")
    if kind in (CELL, STRUCT, OBJECT, CHAR):
        stream.seek(sizes_at.start)
        sizes = np.frombuffer(stream.read(sizes_at.end - sizes_at.start), f"{order}u4").tolist()
        if prod(sizes) > max(matrix.end - matrix.start, MAX_EMPTY_ITEMS):
            raise ValueError("a variable claims more items than it holds")
    if kind in (CELL, STRUCT, OBJECT):
        _check_count(stream, order, kind, prod(sizes), parts)
    for part in parts:
        if part.type == MATRIX:
            _check_matrix(stream, order, part)


def _check_count(
    stream: BinaryIO, order: str, kind: int, n_items: int, parts: list[Element]
) -> None:
    """With too few matrices, SciPy would go on into bytes that were never checked."""
    n_fields, n_leading = 1, {CELL: 0, STRUCT: 2, OBJECT: 3}[kind]
    if n_leading:
        width_at, names = parts[n_leading - 2 : n_leading]
        stream.seek(width_at.end - 4)
        (width,) = struct.unpack(f"{order}L", stream.read(4))
        n_fields = (names.end - names.start) // max(width, 1)
    if len(parts) - n_leading < n_items * n_fields:
        raise ValueError("a struct or a cell lacks its values")
