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
# Deflate cannot shrink anything by more than this.
MAX_GZIP_RATIO = 1032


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


def require_bytes(path: Path, n_bytes: int) -> None:
    """Raise, without reading it, if `path` is too short to hold `n_bytes` of content."""
    size = path.stat().st_size
    with opened(path) as stream:
        most = size * MAX_GZIP_RATIO if isinstance(stream, gzip.GzipFile) else size
    if most < n_bytes:
        raise truncated(path, f"{size:,} bytes cannot hold the {n_bytes:,} that it claims")
