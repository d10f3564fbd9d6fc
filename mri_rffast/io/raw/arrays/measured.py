"""One pass over an array of k-space: to find its measured samples, or to keep only those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from mri_rffast.containers.lazy import (
    Box,
    LazyArray,
    Progress,
    as_array,
    boxes,
    grain_of,
    sides_of,
    taken,
)
from mri_rffast.io.limits import check_memory, memory_limit
from mri_rffast.io.raw.arrays.excerpts import SMALL, Excerpts
from mri_rffast.io.scan import Scan

# Where more planes than this share each page or chunk of a file, reading them one by one would
# read the file as many times.
MAX_SHARING = 8
# Any method holds a plane's samples, a shifted copy and their transform.
PLANE_COPIES = 3


def one_coil(scan: Scan) -> np.ndarray:
    """`scan.data`, and if it is large, only its brightest coil. Coils share their samples."""
    if "coil" not in scan.axes or scan.data.size <= SMALL:
        return scan.data
    return taken(scan.data, -3, np.array([Excerpts(scan.data).brightest(-3)]))


def nonzero(array: np.ndarray, axes: Sequence[int], progress: Progress | None = None) -> np.ndarray:
    """Where any sample along `axes`, which keep a length of one, is neither zero nor NaN."""
    axes = tuple(axis % array.ndim for axis in axes)
    found = np.zeros([1 if axis in axes else n for axis, n in enumerate(array.shape)], bool)
    for box in boxes(array, progress=progress):
        place = tuple(slice(None) if axis in axes else span for axis, span in enumerate(box))
        found[place] |= (np.abs(array[box]) > 0).any(axes, keepdims=True)
    return found


def for_planes(scan: Scan, progress: Progress | None) -> np.ndarray:
    """`scan.data`, in memory if the file interleaves its planes."""
    sharing = grain_of(scan.data)[: scan.axes.index("slice") + 1]
    if prod(sharing) <= MAX_SHARING:
        return scan.data
    return gather(scan, int(np.argmax(sharing)), progress)[0]


def check_room(scan: Scan, axis: int | None = None) -> None:
    """Raise unless memory holds the images, one plane's work, and any lines along `axis`."""
    shape, n_bytes = scan.data.shape, scan.data.nbytes
    n_coils = shape[-3] if "coil" in scan.axes else 1
    needed = (
        n_bytes // n_coils // 2
        + PLANE_COPIES * n_coils * prod(shape[-2:]) * scan.data.dtype.itemsize
    )
    if axis is not None and needed + n_bytes > memory_limit():
        held = nonzero(one_coil(scan), (axis,)) if scan.sampled is None else scan.sampled
        needed += round(held.mean() * n_bytes)
    what = "its images" if axis is None else "its measured samples and its images"
    check_memory(scan._origin.paths[0] if scan._origin else "the scan", needed, what)


@dataclass(frozen=True)
class Part:
    """The lines of one box that hold a sample: flags without the lines' axis, and `(n, lines)`."""

    box: Box
    is_held: np.ndarray
    values: np.ndarray


def gather(
    scan: Scan,
    axis: int,
    progress: Progress | None,
    transform: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`scan.data` in memory, without its lines along `axis` that are all zero.

    Args:
        transform: Applied to the lines that are kept, `(lines, n)`, whose shape it keeps.

    Returns:
        The lazy array, and flags for the lines that it holds, with a length of one along `axis`.
    """
    array, axis = scan.data, axis % scan.data.ndim
    check_room(scan, axis)
    parts, others = [], (*array.shape[:axis], *array.shape[axis + 1 :])
    is_held = np.zeros(others, bool)
    for box in boxes(array, (axis,), progress):
        block, place = np.moveaxis(array[box], axis, -1), (*box[:axis], *box[axis + 1 :])
        flags = is_held[place]
        flags[...] = (block != 0).any(-1)
        lines = block[flags]
        if transform and len(lines):
            lines = transform(lines)
            is_kept = lines.any(-1)
            flags[flags.copy()], lines = is_kept, lines[is_kept]
        if len(lines):
            parts.append(Part(place, flags, np.ascontiguousarray(lines.T)))

    def read(box: Box) -> np.ndarray:
        wanted = (*box[:axis], *box[axis + 1 :])
        sides = [span.stop - span.start for span in wanted]
        block = np.zeros((sides_of(box)[axis], *sides), array.dtype)
        for part in parts:
            if (inside := _overlap(part.box, wanted)) is not None:
                is_wanted = np.zeros(part.is_held.shape, bool)
                is_wanted[inside[0]] = True
                values = part.values[box[axis]][:, is_wanted[part.is_held]]
                block[:, *inside[1]][:, part.is_held[inside[0]]] = values
        return np.moveaxis(block[:, *(slice(None, None, span.step) for span in wanted)], 0, axis)

    return as_array(LazyArray(array.shape, array.dtype, read)), np.expand_dims(is_held, axis)


def _overlap(first: Box, second: Box) -> tuple[Box, Box] | None:
    """What two boxes share, steps aside, counted from the corner of each."""
    spans = []
    for one, other in zip(first, second, strict=True):
        start, stop = max(one.start, other.start), min(one.stop, other.stop)
        if start >= stop:
            return None
        spans.append([slice(start - own.start, stop - own.start) for own in (one, other)])
    in_first, in_second = zip(*spans, strict=True)
    return in_first, in_second
