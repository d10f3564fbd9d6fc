"""BART's file pair: sizes in a text `.hdr`, and column-major complex64 samples in a `.cfl`."""

from collections.abc import Mapping
from math import prod
from pathlib import Path

import numpy as np

from mri_rffast.atomic import StrPath, staged
from mri_rffast.containers.flat import flat_array
from mri_rffast.errors import RffastError

N_AXES = 16
SAMPLE = np.dtype("<c8")
DIMENSIONS = "Dimensions"


def cfl_pair(path: StrPath) -> tuple[Path, Path]:
    """The header and the data file, given either of them or, as BART takes it, their stem."""
    given = Path(path)
    if given.suffix.lower() not in (".cfl", ".hdr"):
        return Path(f"{given}.hdr"), Path(f"{given}.cfl")
    header, data = (".HDR", ".CFL") if given.suffix.isupper() else (".hdr", ".cfl")
    return given.with_suffix(header), given.with_suffix(data)


def read_sections(path: StrPath) -> dict[str, str]:
    """The first line under each `# Title` of the header."""
    header = cfl_pair(path)[0]
    try:
        lines = header.read_text("latin-1").split("\n")
    except OSError as error:
        raise RffastError(f"{path}: cannot read its header {header}: {error.strerror}") from error
    sections: dict[str, str] = {}
    title = ""
    for line in filter(None, map(str.strip, lines)):
        if line.startswith("#"):
            title = line.lstrip("# ")
        else:
            sections.setdefault(title, line)
    return sections


def cfl_shape(path: StrPath) -> tuple[int, ...]:
    """The sizes that the header claims, without trailing ones beyond the first two."""
    try:
        sizes = [int(word) for word in read_sections(path).get(DIMENSIONS, "").split()]
    except RffastError:
        raise
    except ValueError:
        sizes = []
    if not sizes or min(sizes) < 1 or prod(sizes[N_AXES:]) > 1:
        raise RffastError(f"{cfl_pair(path)[0]}: truncated, or not a BART header: no valid sizes")
    sizes.append(1)
    while len(sizes) > 2 and sizes[-1] == 1:
        sizes.pop()
    return tuple(sizes)


def read_cfl(path: StrPath) -> np.ndarray:
    """The array in BART's axis order: readout, phase, partition, coil and so on."""
    return open_cfl(path)[...]


def open_cfl(path: StrPath) -> np.ndarray:
    """`read_cfl` as a lazy array."""
    shape, data = cfl_shape(path), cfl_pair(path)[1]
    needed = prod(shape) * SAMPLE.itemsize
    try:
        found = data.stat().st_size
        if found != needed:
            cause = "the file is truncated" if found < needed else "its header does not fit it"
            raise RffastError(f"{data}: {cause} ({found:,} bytes for {needed:,}); copy both again")
        return flat_array(data, 0, shape[::-1], SAMPLE).transpose(range(len(shape))[::-1])
    except OSError as error:
        raise RffastError(f"{data}: cannot read: {error.strerror}") from error


def write_cfl(path: StrPath, array: np.ndarray, sections: Mapping[str, str] | None = None) -> None:
    """Write both files or neither. `sections` are further one-line entries for the header."""
    header, data = cfl_pair(path)
    if array.ndim > N_AXES or array.size == 0:
        raise RffastError(f"{path}: BART cannot hold an array of shape {array.shape}")
    sizes = (*array.shape, *[1] * (N_AXES - array.ndim))
    entries = {DIMENSIONS: " ".join(map(str, sizes)), **(sections or {})}
    with staged(data) as scratch:
        text = "".join(f"# {title}\n{line}\n" for title, line in entries.items())
        scratch.with_name(header.name).write_bytes(text.encode())
        np.ascontiguousarray(array.T, SAMPLE).tofile(scratch)
