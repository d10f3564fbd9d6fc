"""Every file that holds a mask, except Pulseq sequences. A file is known by its content."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mri_rffast.atomic import StrPath, staged
from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask_files import arrays, native
from mri_rffast.sampling.mask_files.cells import decode
from mri_rffast.sampling.mask_files.description import Parts, describe, find_description
from mri_rffast.sampling.mask_files.foreign import as_plane, recentred
from mri_rffast.sampling.mask_files.table_reading import Table, parse_table
from mri_rffast.sampling.mask_files.table_writing import table_text
from mri_rffast.sampling.orders import has_whole_lines

TABLE_SUFFIXES = (".csv", ".txt")
SUFFIXES = (".json", ".npy", ".png", ".cfl", ".mat", *TABLE_SUFFIXES)
# The table of a full 2048x2048 grid takes 120 MB.
MAX_TEXT_BYTES = 2**29


def write(
    path: StrPath,
    array: np.ndarray,
    stages: tuple[Stage, ...],
    centre: tuple[int, int],
    order: str = "linear",
    lines: bool | None = None,
) -> None:
    """Save a mask. `lines=False` marks a mask of whole rows as the ky-kz plane of a 3D scan."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        hint = "; write_sequence writes .seq" if suffix == ".seq" else ""
        raise RffastError(f"{path}: a mask is saved as {', '.join(SUFFIXES)}{hint}")
    parts, lines = (array, stages, centre), has_whole_lines(array) if lines is None else lines
    with staged(path) as scratch:
        if suffix == ".json":
            scratch.write_bytes(native.to_json(parts).encode())
        elif suffix in TABLE_SUFFIXES:
            scratch.write_bytes(table_text(parts, order, lines, suffix == ".csv").encode())
        elif suffix == ".cfl":
            arrays.write_bart(scratch, array, describe(parts, lines), lines)
        else:
            writer = {".npy": arrays.write_npy, ".png": arrays.write_png, ".mat": arrays.write_mat}
            writer[suffix](scratch, array, describe(parts, lines))


def read(path: StrPath, shape: tuple[int, int] | None = None) -> Parts:
    """Samples, stages and centre. The messages of its errors do not name the file.

    `shape` is the matrix, for a file that lists lines and does not state it.
    """
    with _one_line_errors():
        stored = _read_binary(path)
        if stored is None:
            text = _read_text(path)
            if _is_json(text):
                fields = json.loads(text)
                if native.is_native(fields):
                    return native.from_json(fields)
                named = fields if isinstance(fields, dict) else {"mask": fields}
                stored = arrays.choose_variable(named, None), ""
            elif isinstance(found := parse_table(text, shape), Table):
                return found.parts()
            else:
                stored = found, ""
        plane, description = as_plane(stored[0], shape), find_description(stored[1])
    if description and description.fits(plane):
        return plane, description.stages, description.centre
    return recentred(plane, path), (), (0, 0)


def read_table(path: StrPath, shape: tuple[int, int] | None = None) -> Table | None:
    """The acquisition table in a file, or None if the file holds a mask in no order."""
    with _one_line_errors():
        if _read_binary(path) is not None or _is_json(text := _read_text(path)):
            return None
        found = parse_table(text, shape)
    return found if isinstance(found, Table) else None


def _read_binary(name: StrPath) -> arrays.Stored | None:
    """None for a text file. `name` may be `FILE:VARIABLE`, or a BART name without its suffix."""
    path, variable = Path(name), None
    if not path.exists():
        stem, _, tail = str(path).rpartition(":")
        if Path(stem).is_file():
            path, variable = Path(stem), tail
        elif Path(f"{path}.cfl").exists():
            path = Path(f"{path}.cfl")
    with path.open("rb") as stream:
        magic = stream.read(16)
    if path.suffix.lower() in (".cfl", ".hdr"):
        return arrays.read_bart(path)
    if magic.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path)
    if magic.startswith(b"\x89PNG"):
        return arrays.read_png(path)
    if magic.startswith(b"PK\3\4"):
        return arrays.read_npz(path, variable)
    if magic.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return arrays.read_hdf5(path, variable, matlab=magic.startswith(b"MATLAB"))
    if magic.startswith(b"MATLAB 5") or path.suffix.lower() == ".mat":
        return arrays.read_mat(path, variable)
    return None


def _read_text(path: StrPath) -> str:
    if Path(path).stat().st_size > MAX_TEXT_BYTES:
        raise RffastError("it is too large to be a mask or a table")
    return decode(Path(path).read_bytes())


def _is_json(text: str) -> bool:
    """Also under a comment or a code fence, so that the error is about JSON."""
    return bool(re.match(r"\s*((//|```).*\s+)?[{\[]", text))


@contextmanager
def _one_line_errors() -> Iterator[None]:
    """NumPy, Pillow, SciPy, h5py and json each have their own exceptions for a damaged file."""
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
