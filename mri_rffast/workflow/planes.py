"""A scan as a list of planes, each `([coils,] ny, nx)`. Only `read_plane` reads its values."""

from collections.abc import Sequence
from math import prod

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.io.scan import Scan
from mri_rffast.kspace import root_sum_of_squares
from mri_rffast.sampling.mask import Mask

Index = tuple[int, ...]
# The axes along which a slice is seen again and again, slowest first. Pulseq calls the phases of a
# heartbeat "cardiac", and a scanner's counters "phase".
FRAME_AXES = ("time", "cardiac", "phase", "echo")


def stack_shape(scan: Scan) -> tuple[int, ...]:
    """The sizes of the axes that count planes: all up to and including the slices."""
    return scan.data.shape[: scan.axes.index("slice") + 1]


def plane_shape(scan: Scan) -> tuple[int, int]:
    return scan.data.shape[-2], scan.data.shape[-1]


def plane_indices(scan: Scan) -> list[Index]:
    """The index into `scan.data` of every plane."""
    return list(np.ndindex(stack_shape(scan)))


def series_of(scan: Scan) -> list[list[Index]]:
    """The planes, in groups that differ only in time and echo. Time changes slowest."""
    names = scan.axes[: len(stack_shape(scan))]
    groups: dict[Index, list[Index]] = {}
    for index in plane_indices(scan):
        others = tuple(at for name, at in zip(names, index, strict=True) if name not in FRAME_AXES)
        groups.setdefault(others, []).append(index)
    order = [names.index(name) for name in FRAME_AXES if name in names]
    return [sorted(group, key=lambda index: [index[i] for i in order]) for group in groups.values()]


def describe_plane(scan: Scan, index: Index) -> str:
    """Such as `"echo 1, slice 12"`, counted from 0."""
    return ", ".join(f"{axis} {at}" for axis, at in zip(scan.axes, index, strict=False))


def describe_shape(axes: Sequence[str], shape: Sequence[int]) -> str:
    """Such as `"2 x 30 x 256 x 192 (echo, slice, y, x)"`."""
    return f"{' x '.join(map(str, shape))} ({', '.join(axes)})"


def working_type(scan: Scan) -> np.dtype:
    """Single precision if that holds the scan's values, else double."""
    return np.dtype(np.complex64 if np.can_cast(scan.data.dtype, np.complex64) else np.complex128)


def stated_samples(scan: Scan, index: Index) -> np.ndarray | None:
    """Where the file says that a plane was measured, `(ny, nx)`, or None if it does not say."""
    if scan.sampled is None or scan.domain == "image":
        return None
    sampled = _plane_of(scan.sampled, scan, index)
    return np.asarray(sampled.all(axis=0)) if sampled.ndim == 3 else sampled


def read_plane(scan: Scan, index: Index) -> np.ndarray:
    """A plane in the working type, zero where the file says that nothing was measured."""
    plane = np.ascontiguousarray(scan.data[index], working_type(scan))
    sampled = stated_samples(scan, index)
    return plane if sampled is None or sampled.all() else np.where(sampled, plane, 0)


def reference_scan(scan: Scan, index: Index) -> np.ndarray | None:
    """A plane's separate reference scan for the coil maps, `(coils, ny, nx)`, if it has one."""
    if scan._calibration is None or "coil" not in scan.axes:
        return None
    return _plane_of(scan._calibration, scan, index)


def combine_coils(images: np.ndarray) -> np.ndarray:
    """The root sum of squares of `(coils, ny, nx)`; an `(ny, nx)` image is returned as it is."""
    return images if images.ndim == 2 else root_sum_of_squares(images, 0)


def zero_fill(kspace: np.ndarray, mask: Mask) -> np.ndarray:
    """The `(ny, nx)` image of the samples alone."""
    return combine_coils(to_image(np.where(mask.array, kspace, 0)))


def slice_axes(scan: Scan) -> dict[str, int]:
    """The sizes of the axes along which a plane's place in the body changes."""
    sizes = zip(scan.axes, scan.data.shape, strict=True)
    return {name: size for name, size in sizes if name in ("slab", "slice")}


def slice_number(scan: Scan, index: Index) -> int:
    """A plane's slice, counted through all slabs."""
    sizes = slice_axes(scan)
    place = [index[scan.axes.index(name)] for name in sizes]
    return int(np.ravel_multi_index(place, [*sizes.values()]))


def count_slices(scan: Scan) -> int:
    return prod(slice_axes(scan).values())


def count_coils(scan: Scan) -> int:
    return scan.data.shape[-3] if "coil" in scan.axes else 1


def is_real_image(scan: Scan) -> bool:
    """Whether the scan has neither a phase nor k-space."""
    return scan.domain == "image" and not np.iscomplexobj(scan.data)


def _plane_of(array: np.ndarray, scan: Scan, index: Index) -> np.ndarray:
    """A plane of what broadcasts to `scan.data`. No other plane is read."""
    own = zip(index[len(scan.axes) - array.ndim :], array.shape, strict=False)
    plane = array[*(at % size for at, size in own), ...]
    return np.broadcast_to(plane, scan.data.shape[len(index) :])
