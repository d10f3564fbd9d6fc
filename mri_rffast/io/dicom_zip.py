"""DICOM files in a zip, as hospitals hand them over. They are read as a folder would be."""

import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from gzip import GzipFile
from pathlib import Path
from typing import Any

from pydicom.filereader import read_dataset, read_preamble
from pydicom.uid import DeflatedExplicitVRLittleEndian

from mri_rffast.errors import RffastError
from mri_rffast.io.dicom import dicom_reader
from mri_rffast.io.dicom.series import survey
from mri_rffast.io.limits import check_unpacked
from mri_rffast.io.scan import Choices, Scan, Series
from mri_rffast.io.signatures import is_dicom
from mri_rffast.io.streams import (
    PIECE_BYTES,
    member_sizes,
    members_of,
    opened,
    read_head,
    verify_member,
)

# The part of a DICOM file that is never deflated.
META_GROUP = 0x0002


def read(path: Path, choices: Choices, files: Sequence[Path] = ()) -> Scan:
    """The chosen series. The zip is the first of its files, so that no output replaces it.

    With `files`, only those members are looked at.
    """
    with members_of(path) if files else sound_members(path) as members:
        scan = dicom_reader.read(path, choices, files or members)
    origin = scan._origin
    return replace(scan, _origin=origin and replace(origin, paths=(path.absolute(), *origin.paths)))


def list_series(path: Path) -> tuple[Series, ...]:
    with sound_members(path) as members:
        return tuple(stack.series for stack in survey(path, members).stacks)


@contextmanager
def sound_members(path: Path) -> Iterator[list[Path]]:
    """The members, once sure that they are whole and within the limits at every level of packing.

    Damage can make a slice look like a stray file, which would be passed over unread.
    """
    with members_of(path) as members:
        total, n_packed = 0, path.stat().st_size
        for member in members:
            head, (size, packed) = read_head(member), member_sizes(member)
            if is_dicom(member, head):
                for size in _inner_sizes(member, head):
                    check_unpacked(member, size, packed)
                    check_unpacked(path, total + size, n_packed)
            else:
                verify_member(member)
            total += size
        yield members


def _inner_sizes(member: Path, head: bytes) -> Iterator[int]:
    """The running size of a member that is itself gzipped or deflated, as it is unpacked.

    A gzip's own statement of its size may be false. Damage is reported when the member is read.
    """
    is_deflated = DeflatedExplicitVRLittleEndian.encode() in head
    with opened(member, only_head=True) as stream:
        if not (is_deflated or isinstance(stream, GzipFile)):
            return
    with suppress(RffastError), opened(member) as stream:
        if is_deflated:
            _skip_meta(stream)
        size, inflater = 0, zlib.decompressobj(-zlib.MAX_WBITS)
        while piece := stream.read(PIECE_BYTES):
            if is_deflated and not inflater.eof:
                try:
                    piece = inflater.decompress(piece)
                except zlib.error:
                    is_deflated = False
            size += len(piece)
            yield size


def _skip_meta(stream: Any) -> None:
    with warnings.catch_warnings(action="ignore"), suppress(Exception):  # pydicom raises many.
        read_preamble(stream, force=True)
        read_dataset(stream, False, True, stop_when=lambda tag, *_: tag >> 16 != META_GROUP)
