"""Every file that holds a mask or the masks of a series, except Pulseq sequences.

A file is known by its content.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from mri_rffast.atomic import StrPath, staged
from mri_rffast.containers.numpy_files import open_npz
from mri_rffast.containers.variables import Variable
from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask_files import flags
from mri_rffast.sampling.mask_files.cells import decode
from mri_rffast.sampling.mask_files.description import (
    FORMAT,
    Parts,
    describe,
    find_descriptions,
    from_json,
    is_native,
    to_json,
    with_described,
)
from mri_rffast.sampling.mask_files.tables import Table, parse_table, table_text
from mri_rffast.sampling.orders import has_whole_lines

TABLE_SUFFIXES = (".csv", ".txt")
SUFFIXES = (".json", ".npy", ".png", ".cfl", ".mat", *TABLE_SUFFIXES)
# The table of a full 2048x2048 grid takes 120 MB.
MAX_TEXT_BYTES = 2**29


def write(
    path: StrPath,
    frames: Sequence[Parts],
    order: str = "linear",
    lines: bool | None = None,
    train_length: int | None = None,
) -> None:
    """Save masks. `lines=False` marks those of whole rows as the ky-kz plane of a 3D scan."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        hint = "; write_sequence writes .seq" if suffix == ".seq" else ""
        raise RffastError(f"{path}: a mask is saved as {', '.join(SUFFIXES)}{hint}")
    if suffix == ".png" and len(frames) > 1:
        others = ", ".join(other for other in SUFFIXES if other != suffix)
        raise RffastError(f"{path}: a picture holds one mask; save frames as {others} or .seq")
    if train_length is not None and suffix not in TABLE_SUFFIXES:
        raise RffastError(f"{path}: a {suffix} file has no order; echo trains need .csv or .txt")
    arrays = np.stack([array for array, _, _ in frames])
    lines = all(map(has_whole_lines, arrays)) if lines is None else lines
    with staged(path) as scratch:
        if suffix == ".json":
            scratch.write_bytes(to_json(frames).encode())
        elif suffix in TABLE_SUFFIXES:
            text = table_text(frames, order, lines, suffix == ".csv", train_length)
            scratch.write_bytes(text.encode())
        elif suffix == ".cfl":
            flags.write_bart(scratch, arrays, " ".join(describe(frames, lines)), lines)
        else:
            writer = {".npy": flags.write_npy, ".png": flags.write_png, ".mat": flags.write_mat}
            writer[suffix](scratch, arrays, " ".join(describe(frames, lines)))


def read_masks(
    path: StrPath, shape: tuple[int, int] | None = None
) -> tuple[list[Parts], tuple[str, ...]]:
    """Each frame's samples, stages and centre; and notes. Errors do not name the file.

    `shape` is the matrix, for a file that does not state it.
    """
    with _one_line_errors():
        stored = _read_binary(path)
        if stored is None:
            text = _read_text(path)
            if _is_json(text):
                fields = json.loads(text)
                if is_native(fields):
                    return from_json(fields), ()
                stored = flags.read_variables(list(_json_variables(fields)), None)
            elif isinstance(found := parse_table(text, shape), Table):
                arrays = found.arrays()
                return with_described(arrays, found.descriptions) or _bare(arrays), found.notes
            else:
                stored = flags.Flags(found)
        descriptions = find_descriptions(stored.text)
        frames = flags.as_frames(stored, descriptions[0].shape if len(descriptions) > 1 else shape)
    return with_described(list(frames), descriptions) or _bare([*flags.recentred(frames, path)]), ()


def _bare(arrays: list[np.ndarray]) -> list[Parts]:
    """Frames of which only the samples are known. If all are alike, they are one mask."""
    is_one = all(np.array_equal(array, arrays[0]) for array in arrays[1:])
    return [(array, (), (0, 0)) for array in (arrays[:1] if is_one else arrays)]


def is_described(path: StrPath) -> bool:
    """Whether an array or a picture was saved as a mask by this package."""
    with suppress(RffastError), _one_line_errors():
        stored = _read_binary(path)
        return stored is not None and FORMAT in stored.text
    return False


def read_table(path: StrPath, shape: tuple[int, int] | None = None) -> Table | None:
    """The acquisition table in a file, or None if the file holds a mask in no order."""
    with _one_line_errors():
        if _read_binary(path) is not None or _is_json(text := _read_text(path)):
            return None
        found = parse_table(text, shape)
    return found if isinstance(found, Table) else None


def _read_binary(name: StrPath) -> flags.Flags | None:
    """None for a text file. `name` may be `FILE:VARIABLE`, or a BART name without its suffix."""
    path, variable = Path(name), None
    if not path.exists():
        stem, _, tail = str(path).rpartition(":")
        if Path(stem).is_file():
            path, variable = Path(stem), tail
        elif Path(f"{path}.cfl").exists():
            path = Path(f"{path}.cfl")
    try:
        return _read_container(path, variable)
    except RffastError as error:
        error.args = (str(error).removeprefix(f"{path}: "),)
        raise


def _read_container(path: Path, variable: str | None) -> flags.Flags | None:
    with path.open("rb") as stream:
        magic = stream.read(16)
    if path.suffix.lower() in (".cfl", ".hdr"):
        return flags.read_bart(path)
    if magic.startswith(b"\x93NUMPY"):
        return flags.read_npy(path)
    if magic.startswith(b"\x89PNG"):
        return flags.read_png(path)
    if magic.startswith(b"PK\3\4"):
        with open_npz(path) as variables:
            return flags.read_variables(variables, variable)
    if magic.startswith(b"\x89HDF"):
        from mri_rffast.containers.hdf5 import open_hdf5, variables_in

        with open_hdf5(path) as file:
            return flags.read_variables(variables_in(file), variable)
    if magic.startswith((b"MATLAB 5", b"MATLAB 7.3")) or path.suffix.lower() == ".mat":
        from mri_rffast.containers.matlab import open_mat

        with open_mat(path) as variables:
            return flags.read_variables(variables, variable)._replace(has_frames_last=True)
    return None


def _json_variables(fields: object) -> Iterator[Variable]:
    for name, value in (fields if isinstance(fields, dict) else {"mask": fields}).items():
        with suppress(ValueError):  # Lists of unequal length are no array.
            array = np.asarray(value)
            yield Variable(name, array.shape, array.view)


def _read_text(path: StrPath) -> str:
    if Path(path).stat().st_size > MAX_TEXT_BYTES:
        raise RffastError("it is too large to be a mask or a table")
    return decode(Path(path).read_bytes())


def _is_json(text: str) -> bool:
    """Also under a comment or a code fence, so that the error is about JSON."""
    return bool(re.match(r"\s*((//|```).*\s+)?[{\[]", text))


@contextmanager
def _one_line_errors() -> Iterator[None]:
    """Pillow, json and the system each have their own exceptions for a damaged file."""
    try:
        yield
    except (RffastError, MemoryError):
        raise
    except json.JSONDecodeError as error:
        raise RffastError(f"truncated, or not JSON: line {error.lineno}: {error.msg}") from error
    except Exception as error:
        plain = isinstance(error, FileNotFoundError | IsADirectoryError | PermissionError)
        cause = getattr(error, "strerror", None) if plain else "truncated, or not a mask file"
        raise RffastError(cause) from error
