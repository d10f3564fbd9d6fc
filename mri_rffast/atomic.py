"""Outputs that appear whole or not at all, and never in place of an input."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mri_rffast.errors import RffastError

StrPath = str | os.PathLike[str]

# Work in progress lives in a hidden folder with this prefix, beside its destination.
STAGING_PREFIX = ".rffast-partial-"
# BART and two-file NIfTI both keep their header in a `.hdr` beside the data.
HEADER_RIVALS = {".cfl": ".img", ".img": ".cfl", ".hdr": ".cfl"}


def refuse_to_overwrite(output: StrPath, inputs: Iterable[StrPath]) -> None:
    """Raise if writing `output` would replace one of `inputs` or a folder that holds one."""
    target = Path(output)
    if not target.exists():
        return
    for source in map(Path, inputs):
        if source.exists() and (
            target.samefile(source) or target.resolve() in source.resolve().parents
        ):
            raise RffastError(f"{output}: this would overwrite the input; choose another output")


def check_destination(path: StrPath) -> None:
    """Raise if `path` is write-protected, lies under a file, or needs another file's header."""
    target = Path(path)
    parent = next((folder for folder in target.parents if folder.exists()), None)
    if parent and not parent.is_dir():
        raise RffastError(f"{path}: cannot write: {parent} is not a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise RffastError(f"{path}: cannot write: it is write-protected")
    if ending := HEADER_RIVALS.get(target.suffix.lower()):
        rival = target.with_suffix(ending.upper() if target.suffix.isupper() else ending)
        if rival.is_file():
            raise RffastError(
                f"{path}: this would overwrite the header of {rival.name}; choose another name"
            )


@contextmanager
def staged(path: StrPath, inputs: Iterable[StrPath] = ()) -> Iterator[Path]:
    """Yield a scratch path with the name of `path`, and move what is written there into place.

    The block may write a file or a folder, and companions beside it (a `.hdr` for a `.cfl`).
    Companions land first and `path` last. If the block fails, nothing lands. An existing folder
    is replaced only by a folder, so the caller must decide beforehand that it may go.
    """
    target = Path(path)
    if target.name in ("", ".."):
        target = target.resolve()
    inputs = list(inputs)
    try:
        refuse_to_overwrite(target, inputs)
        check_destination(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=target.parent) as scratch:
            fresh = Path(scratch, "new")
            fresh.mkdir()
            yield fresh / target.name
            written = sorted(fresh.iterdir(), key=lambda item: item.name == target.name)
            for item in written:
                destination = target.with_name(item.name)
                refuse_to_overwrite(destination, inputs)
                if item.is_file() and destination.is_dir():
                    raise RffastError(f"{destination}: this is a folder; choose another output")
            for item in written:
                _land(item, target.with_name(item.name), Path(scratch, "old"))
    except OSError as error:
        raise RffastError(f"{path}: cannot write: {error.strerror or error}") from error


def _land(item: Path, destination: Path, aside: Path) -> None:
    for file in [item] if item.is_file() else filter(Path.is_file, item.rglob("*")):
        with file.open("rb+") as stream:
            os.fsync(stream.fileno())
    if not (item.is_dir() and destination.is_dir()):
        item.replace(destination)
        return
    destination.replace(aside)
    try:
        item.replace(destination)
    except BaseException:
        aside.replace(destination)
        raise
    shutil.rmtree(aside, ignore_errors=True)
