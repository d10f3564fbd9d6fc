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
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=target.parent) as scratch:
            fresh = Path(scratch, "new")
            fresh.mkdir()
            yield fresh / target.name
            written = sorted(fresh.iterdir(), key=lambda item: item.name == target.name)
            for item in written:
                refuse_to_overwrite(target.with_name(item.name), inputs)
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
