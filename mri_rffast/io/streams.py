"""Bytes from files that may be gzipped, or shorter than they claim."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from mri_rffast.errors import RffastError

GZIP_MAGIC = b"\x1f\x8b\x08"
# Enough for every signature: MATLAB 7.3 puts HDF5's at byte 512.
HEAD_BYTES = 1024
CHUNK_BYTES = 1 << 24


def truncated(path: Path, detail: str) -> RffastError:
    """The error for a file that ends early."""
    return RffastError(f"{path}: the file is truncated or damaged ({detail}); copy it again")


def one_line(text: object) -> str:
    """Text from a file or a library, made fit for a message."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """The content of `path`, unzipped if it is gzipped."""
    with path.open("rb") as stream:
        if not stream.peek(len(GZIP_MAGIC)).startswith(GZIP_MAGIC):
            yield stream
            return
        try:
            with gzip.GzipFile(fileobj=stream) as unzipped:
                yield unzipped
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise truncated(path, one_line(error)) from error


def read_head(path: Path) -> bytes:
    """The first bytes of the content of `path`."""
    with opened(path) as stream:
        return stream.read(HEAD_BYTES)


def read_exactly(path: Path, offset: int, n_bytes: int) -> bytearray:
    """`n_bytes` of content from `offset`. Memory grows only as bytes really arrive."""
    content = bytearray()
    with opened(path) as stream:
        stream.seek(offset)
        while chunk := stream.read(min(CHUNK_BYTES, n_bytes - len(content))):
            content += chunk
        stream.read(1)  # gzip verifies its checksum only on reaching the end.
    if len(content) < n_bytes:
        raise truncated(path, f"{len(content):,} of {n_bytes:,} bytes of data")
    return content
