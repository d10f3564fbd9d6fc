"""Checking the tags of a version 5 `.mat` file. SciPy crashes on a type that it does not know."""

import struct
from typing import BinaryIO

HEADER_BYTES, TAG_BYTES = 128, 8
MATRIX, COMPRESSED = 14, 15
NUMBER_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
NUMERIC_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800


def check_tags(stream: BinaryIO, size: int) -> None:
    """Raise `ValueError` unless each uncompressed element is known, and lies within its parent."""
    stream.seek(HEADER_BYTES - 2)
    if order := {b"IM": "<", b"MI": ">"}.get(stream.read(2)):
        _types_within(stream, order, HEADER_BYTES, size)
    stream.seek(0)


def _types_within(stream: BinaryIO, order: str, position: int, end: int) -> list[int]:
    types = []
    while position + TAG_BYTES <= end:
        stream.seek(position)
        kind, length = struct.unpack(f"{order}2L", stream.read(TAG_BYTES))
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, length = kind & 0xFFFF, 0
        start = position + TAG_BYTES
        if start + length > end:
            raise ValueError("a variable is cut short")
        if kind == MATRIX and length:
            _check_matrix(stream, order, start, start + length)
        elif kind not in (*NUMBER_TYPES, MATRIX, COMPRESSED):
            raise ValueError(f"unknown data type {kind}")
        types.append(kind)
        position = start + length + (0 if kind == COMPRESSED else -length % TAG_BYTES)
    return types


def _check_matrix(stream: BinaryIO, order: str, start: int, end: int) -> None:
    """A numeric matrix is its flags, sizes and name, then its real and any imaginary part."""
    parts = _types_within(stream, order, start, end)[3:]
    stream.seek(start + TAG_BYTES)
    (flags,) = struct.unpack(f"{order}L", stream.read(4))
    is_whole = len(parts) == 1 + bool(flags & COMPLEX_FLAG) and set(parts) <= set(NUMBER_TYPES)
    if flags & 0xFF in NUMERIC_CLASSES and not is_whole:
        raise ValueError("a variable lacks its values")
