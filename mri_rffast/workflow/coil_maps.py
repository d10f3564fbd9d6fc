"""A user's coil maps, from an array or a file, fitted to the planes of a scan."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.atomic import StrPath
from mri_rffast.containers.lazy import boxes
from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred, to_image, to_kspace
from mri_rffast.io.raw.arrays.measured import for_planes
from mri_rffast.io.reading import load_raw
from mri_rffast.io.scan import Scan
from mri_rffast.recon.prepare.coils import orthonormal
from mri_rffast.threads import Progress
from mri_rffast.workflow import planes
from mri_rffast.workflow.planes import Index

AXES = ("slice", "map", "coil", "y", "x")
# Maps are compared with the image of this many central rows and columns of k-space.
CENTRE = 16
# A scan's own maps leave a few hundredths of that image's energy unexplained.
POOR_FIT = 0.25


@dataclass(frozen=True, eq=False)
class CoilMaps:
    """`array` is `(slices, sets, coils, ny, nx)`; one slice stands for all."""

    array: np.ndarray
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def of(self, scan: Scan, index: Index) -> np.ndarray | None:
        """A plane's sets that are not empty, or None, as `ecalib` leaves it for a slice of air."""
        sets = self.array[planes.slice_number(scan, index) % len(self.array)]
        used = [one for one in sets if one.any()]
        return np.stack(used) if used else None


def load_maps(
    source: ArrayLike | StrPath, scan: Scan, progress: Progress | None = None
) -> CoilMaps:
    """The maps, with their axes told by their sizes, and where sizes tie, by the scan's images."""
    is_file = isinstance(source, str | os.PathLike)
    if isinstance(source, str | os.PathLike):
        array, named, plane_order = _read(Path(source), scan)
    else:
        array, named, plane_order = np.asarray(source), {}, {}
    what = f"the coil maps in {source!s}" if is_file else "the coil maps"
    if array.dtype.kind not in "iufc":
        raise RffastError(f"{what} must be an array of numbers")
    layouts = [
        layout
        for layout in _layouts(array.shape, scan, named)
        if is_file or layout["coil"] < layout["y"] < layout["x"]
    ]
    if not layouts:
        n_slices, (ny, nx) = planes.count_slices(scan), planes.plane_shape(scan)
        slices = f"{n_slices} slices, " if n_slices > 1 else ""
        raise RffastError(
            f"{what} have the shape {array.shape}, but the scan needs ({slices}"
            f"{planes.count_coils(scan)} coils, {ny}, {nx}), with any sets before the coils"
        )
    layouts.sort(key=lambda layout: _disorder(layout, plane_order))
    candidates = [CoilMaps(_arranged(array, layout)) for layout in layouts]
    sums = [abs(array[box]).sum(dtype=float) for box in boxes(array, progress=progress)]
    if not 0 < sum(sums) < np.inf:
        raise RffastError(f"{what} are all zero, or hold NaN or infinity")
    index, images = _blurred_plane(scan)
    fits = (
        [] if images is None else [_unexplained(one.of(scan, index), images) for one in candidates]
    )
    residuals = fits or [0.0]
    best = int(np.argmin(residuals)) if min(residuals) < residuals[0] / 2 else 0
    order = ",".join(sorted(layouts[best], key=layouts[best].__getitem__))
    note = f"the axes of the maps are read as {order}, which fits the coil images best"
    warning = (
        f"the coil maps leave {residuals[best]:.0%} of the signal unexplained; are they this "
        "scan's, with the same order of coils and the same orientation?"
    )
    is_poor = residuals[best] > POOR_FIT
    stack = Scan(candidates[best].array.swapaxes(0, 1), ("map", "slice", "coil", "y", "x"))
    array = for_planes(stack, progress).swapaxes(0, 1)
    return CoilMaps(array, (note,) if best else (), (warning,) if is_poor else ())


def _read(path: Path, scan: Scan) -> tuple[np.ndarray, dict[int, str], dict[str, int]]:
    """The array, the axes that its format names, and the order in which it stores the scan's."""
    from mri_rffast.io.raw.arrays.array_files import recorded_scan
    from mri_rffast.io.raw.arrays.stored import Stored

    stored = load_raw(path, None)
    if not isinstance(stored, Stored):
        raise RffastError(f"{path}: this holds a scanner's readouts; give an array of coil maps")
    if (own := recorded_scan(stored)) and "map" in own.axes:
        sets = own.data.reshape((len(own.data), planes.count_slices(own), *own.data.shape[-3:]))
        return sets.swapaxes(0, 1), dict(enumerate(AXES)), {}
    places = scan._origin.order if scan._origin else (0, 1, 2)
    sign = 1 if stored.is_bart else -1
    order = {name: sign * at for name, at in zip(("x", "y", "slice"), places, strict=True)}
    named = {axis: name for axis, name in enumerate(stored.axes or ()) if name}
    return stored.array, named, order


def _layouts(shape: tuple[int, ...], scan: Scan, named: dict[int, str]) -> Iterator[dict[str, int]]:
    """Each way to name the axes longer than one, as the place of each name."""
    n_slices, n_coils = planes.count_slices(scan), planes.count_coils(scan)
    sizes = dict(zip(AXES, (n_slices, None, n_coils, *planes.plane_shape(scan)), strict=True))
    long = [axis for axis, size in enumerate(shape) if size > 1]
    for names in permutations(AXES, len(long)):
        layout = dict(zip(names, long, strict=True))
        fits = all(sizes[name] in (shape[at], None) for name, at in layout.items())
        fits &= all(named.get(at, name) == name for name, at in layout.items())
        if "map" in layout:  # Maps of too few slices must not pass for sets.
            is_plain = n_slices == 1 or "slice" in layout or layout["map"] in named
            fits &= is_plain and shape[layout["map"]] <= n_coils
        if fits and {"coil", "y", "x"} <= layout.keys():
            yield layout


def _disorder(layout: dict[str, int], plane_order: dict[str, int]) -> list[int]:
    """The pairs of axes that are out of the scan's own order, and then those out of `AXES`'."""
    spatial = sorted(plane_order, key=plane_order.__getitem__)
    present = ([name for name in order if name in layout] for order in (spatial, AXES))
    return [sum(layout[a] > layout[b] for a, b in combinations(names, 2)) for names in present]


def _arranged(array: np.ndarray, layout: dict[str, int]) -> np.ndarray:
    places = [layout[name] for name in AXES if name in layout]
    shape = [array.shape[layout[name]] if name in layout else 1 for name in AXES]
    return np.moveaxis(array, places, range(len(places))).reshape(shape)


def _blurred_plane(scan: Scan) -> tuple[Index, np.ndarray | None]:
    """The middle plane, and its coil images at low resolution if its centre is fully sampled."""
    index = tuple(n // 2 for n in planes.stack_shape(scan))
    kspace = planes.reference_scan(scan, index)
    if kspace is None:
        stored = planes.read_plane(scan, index)
        kspace = stored if scan.domain == "kspace" else to_kspace(stored)
    rows, columns = (centred(n, min(n, CENTRE)) for n in kspace.shape[1:])
    block, tapered = np.nan_to_num(kspace[:, rows, columns]), np.zeros(kspace.shape, complex)
    tapered[:, rows, columns] = block * np.outer(*(np.hanning(n) for n in block.shape[1:]))
    return index, to_image(tapered) if block.any(axis=0).all() else None


def _unexplained(maps: np.ndarray | None, images: np.ndarray) -> float:
    """The share of the energy of `images`, `(coils, ny, nx)`, that lies outside `maps`."""
    if maps is None:
        return 0.0
    parts = (orthonormal(maps / abs(maps).max()).conj() * images).sum(axis=1)
    return 1 - float(np.linalg.norm(parts) / np.linalg.norm(images)) ** 2
