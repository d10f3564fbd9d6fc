"""Bytes from files that may be gzipped, inside a zip, or shorter than they claim.

A zip's members are read in place, so nothing is ever unpacked to disk. Each goes by the path that
it would have if the zip were a folder, such as `study.zip/series/IM1`, and messages show that.
"""

import gzip
import re
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from io import BufferedIOBase, BytesIO
from pathlib import Path
from typing import IO

from mri_rffast.containers.variables import one_line, truncated
from mri_rffast.errors import RffastError
from mri_rffast.io.limits import check_unpacked

GZIP_MAGIC = b"\x1f\x8b\x08"
ZIP_MAGIC = b"PK\x03\x04"
ENTRY_MAGIC = b"PK\x01\x02"
# Enough for every signature: MATLAB 7.3 puts HDF5's at byte 512.
HEAD_BYTES = 1024
# Deflate cannot shrink anything by more than this.
MAX_GZIP_RATIO = 1032
# Only these can be unpacked a bounded piece at a time. Zip programs use them unless told otherwise.
ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
ENCRYPTED_FLAG = 1
# Enough of a member to hold its head, even if that is gzipped.
PIECE_BYTES = 1 << 16
# What zipfile raises for a damaged zip. A bad name is a ValueError, and a bad offset an OSError.
ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OSError)


@contextmanager
def opened(path: Path, *, only_head: bool = False) -> Iterator[BufferedIOBase]:
    """The content of a file or of a zip's member, unzipped if it is gzipped."""
    with _open_stored(path, only_head) as stream:
        is_gzipped = stream.read(len(GZIP_MAGIC)) == GZIP_MAGIC
        stream.seek(0)
        if not is_gzipped:
            yield stream
            return
        try:
            with gzip.GzipFile(fileobj=stream) as unzipped:
                yield unzipped
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise truncated(path, one_line(error)) from error


def read_head(path: Path) -> bytes:
    """The first bytes of the content of `path`."""
    with opened(path, only_head=True) as stream:
        return stream.read(HEAD_BYTES)


def require_bytes(path: Path, n_bytes: int) -> None:
    """Raise, without reading it, if `path` is too short to hold `n_bytes` of content."""
    size = path.stat().st_size
    with opened(path) as stream:
        most = size * MAX_GZIP_RATIO if isinstance(stream, gzip.GzipFile) else size
    if most < n_bytes:
        raise truncated(path, f"{size:,} bytes cannot hold the {n_bytes:,} that it claims")


@contextmanager
def members_of(archive: Path) -> Iterator[list[Path]]:
    """The files in `archive`, in a fixed order, without hidden folders and macOS's litter.

    Raises:
        RffastError: It is damaged, encrypted, or would unpack to more than the limits allow.
    """
    try:
        yield sorted(_contents(archive)[1])
    finally:
        _read_directory.cache_clear()  # This closes the archive.


def verify_member(path: Path) -> None:
    """Raise if a member fails its checksum."""
    with _open_member(path) as (stream, _):
        while stream.read(PIECE_BYTES):
            pass


def member_sizes(path: Path) -> tuple[int, int]:
    """The bytes that a member unpacks to, and those that it takes in its zip."""
    entry = _contents(_archive_of(path) or path)[1][path]
    return entry.file_size, entry.compress_size


def _open_stored(path: Path, only_head: bool) -> BufferedIOBase:
    """A member is held in memory, where seeking is cheap, and so has its checksum verified."""
    if path.exists() or _archive_of(path) is None:
        return path.open("rb")
    with _open_member(path) as (stream, size):
        return BytesIO(stream.read(PIECE_BYTES if only_head else size))


def _archive_of(path: Path) -> Path | None:
    """The zip that `path` lies in as if in a folder, if there is one."""
    nearest = next((folder for folder in path.parents if folder.exists()), None)
    if nearest is None or not nearest.is_file():
        return None
    with nearest.open("rb") as stream:
        return nearest if stream.read(len(ZIP_MAGIC)) == ZIP_MAGIC else None


@contextmanager
def _open_member(path: Path) -> Iterator[tuple[IO[bytes], int]]:
    archive, members = _contents(_archive_of(path) or path)
    try:
        with archive.open(members[path]) as stream:
            yield stream, members[path].file_size
    except (*ZIP_DAMAGE, KeyError) as error:
        raise truncated(path, "it does not unpack") from error


def _contents(path: Path) -> tuple[zipfile.ZipFile, dict[Path, zipfile.ZipInfo]]:
    status = path.stat()
    return _read_directory(path, status.st_ino, status.st_size, status.st_mtime_ns)


@lru_cache(maxsize=2)
def _read_directory(
    path: Path, *version: int
) -> tuple[zipfile.ZipFile, dict[Path, zipfile.ZipInfo]]:
    """Read once for each `version` of the file, rather than for each of its many members."""
    stream = path.open("rb")
    try:
        archive = zipfile.ZipFile(stream)
    except ZIP_DAMAGE as error:
        stream.close()
        raise truncated(path, "its list of members is missing or unreadable") from error
    weakref.finalize(archive, stream.close)
    members: dict[Path, zipfile.ZipInfo] = {}
    for count, entry in enumerate(archive.infolist()):
        # A damaged length makes an entry swallow the next, whose member zipfile would never list.
        if ENTRY_MAGIC in entry.orig_filename.encode() + entry.extra + entry.comment:
            raise truncated(path, "its list of members is garbled")
        *folders, name = _parts_of(entry.filename)
        if not name or any(part.startswith(".") or part == "__MACOSX" for part in folders):
            continue
        member = path.joinpath(*folders, name)
        while member in members:  # A zip may hold two files of one name.
            member = member.with_stem(f"{member.stem} ({count})")
        _check_member(member, entry)
        members[member] = entry
    # Members that overlap in the archive are each small, and only their sum gives them away.
    check_unpacked(path, sum(entry.file_size for entry in members.values()), path.stat().st_size)
    return archive, members


def _parts_of(name: str) -> list[str]:
    """Folders and a file's name that are printable and stay inside the archive. A folder has ""."""
    plain = "".join(c if c.isprintable() and c != ":" else "_" for c in name)
    *folders, last = re.split(r"[/\\]", plain)
    return [*(part for part in folders if part.strip(".")), last if last.strip(".") else ""]


def _check_member(member: Path, entry: zipfile.ZipInfo) -> None:
    if entry.flag_bits & ENCRYPTED_FLAG:
        raise RffastError(f"{member}: it is encrypted; unpack the zip with its password first")
    if entry.compress_type not in ZIP_METHODS:
        raise RffastError(f"{member}: its compression is not deflate; unpack the zip first")
    check_unpacked(member, entry.file_size, entry.compress_size)
