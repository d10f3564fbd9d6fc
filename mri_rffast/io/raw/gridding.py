"""From a scanner's labelled readouts to a `Scan`."""

from dataclasses import replace
from math import prod

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.limits import MAX_SPARSITY, check_shape
from mri_rffast.io.raw.acquisition import FRAME_COUNTERS, Acquisition, Kind
from mri_rffast.io.raw.arrays import ALONG_READOUT
from mri_rffast.io.raw.field_of_view import shown
from mri_rffast.io.raw.frames import Frames
from mri_rffast.io.raw.ghosts import without_ghosts
from mri_rffast.io.raw.grid import Grid, Lines
from mri_rffast.io.raw.placing import shown_size
from mri_rffast.io.raw.reference import add_reference
from mri_rffast.io.raw.uncounted import counted_in_time_order
from mri_rffast.io.scan import Scan, with_notes


def to_grid(acquisition: Acquisition) -> Scan:
    acquisition = without_ghosts(acquisition)
    if not acquisition.is_counted():
        acquisition = counted_in_time_order(acquisition)
    rows = acquisition.rows(Kind.IMAGING)
    labels = acquisition.labels[rows]
    frames, grid = Frames.of(labels), Grid.of(acquisition, _guiding_rows(acquisition))
    _check_size(acquisition, frames, grid, labels)
    lines = grid.fill(acquisition, rows, frames.index(labels), prod(frames.shape))
    n_averaged = int(np.median(lines.counts[lines.counts > 0]))
    notes = (*acquisition.notes, *acquisition.left_out(), *_grid_notes(grid))
    notes += _average_notes(labels, lines) + add_reference(acquisition, grid, frames, lines)

    noise = acquisition.noise()
    scan = _as_scan(lines, frames, grid.is_3d)
    scan = replace(scan, noise=None if noise is None else noise / n_averaged**0.5, notes=notes)
    return _located(scan, acquisition, grid, frames)


def _guiding_rows(acquisition: Acquisition) -> np.ndarray:
    """The readouts that show where DC is. Reference lines count if they share the numbering."""
    rows, references = acquisition.rows(Kind.IMAGING), acquisition.rows(Kind.REFERENCE)
    labels = acquisition.labels
    is_alike = np.isin(labels["n_samples"][references], labels["n_samples"][rows]).all()
    is_between = not np.isin(labels["line"][references], labels["line"][rows]).any()
    is_integrated = is_alike and is_between and not acquisition.has_separate_reference
    return np.union1d(rows, references) if is_integrated else rows


def _check_size(acquisition: Acquisition, frames: Frames, grid: Grid, labels: np.ndarray) -> None:
    shape = grid.shape(prod(frames.shape), int(labels["n_coils"][0]))
    sides = sorted(shape[2:])
    check_shape(acquisition.path, (*shape[:2], *sides))
    if shape[0] * prod(sides) > MAX_SPARSITY * int(labels["n_samples"].sum()):
        raise RffastError(
            f"{acquisition.path}: the header claims {'x'.join(map(str, shape))} samples, over the "
            f"limit of {MAX_SPARSITY:,} times those in the file; it is damaged or truncated"
        )


def _grid_notes(grid: Grid) -> list[str]:
    notes = []
    axes = {"sample": grid.samples, "line": grid.lines, "partition": grid.partitions}
    for name, placing in axes.items():
        if placing.corrected:
            claimed, used = placing.corrected
            notes.append(f"the header puts DC at {name} {claimed}, the data at {used}; used {used}")
        if placing.size > placing.encoded:
            notes.append(f"zero-filled from {placing.encoded} {name}s to {placing.size}")
    if grid.width < grid.samples.size:
        before = grid.samples.size
        notes.append(f"readout oversampling was removed, from {before} samples to {grid.width}")
    return notes + [ALONG_READOUT] * grid.is_3d


def _average_notes(labels: np.ndarray, lines: Lines) -> tuple[str, ...]:
    n_averages, most = len(np.unique(labels["average"])), int(lines.counts.max())
    if most > n_averages:
        return (f"lines that were measured up to {most} times under one label were averaged",)
    return (f"{n_averages} averages were combined",) * (n_averages > 1)


def _as_scan(lines: Lines, frames: Frames, is_3d: bool) -> Scan:
    """In 3D, the slice counter numbers slabs, and readout positions become the slices."""
    is_measured = (lines.counts > 0)[:, None]
    names: tuple[str, ...]
    if is_3d:
        data, sampled = np.moveaxis(lines.data, -1, 1), is_measured[:, None]
        names = (*FRAME_COUNTERS[:-1], "slab", "slice", "coil", "y", "x")
    else:
        data, sampled = lines.data[..., 0, :], is_measured & lines.columns[:, None, None]
        data *= sampled
        names = (*FRAME_COUNTERS, "coil", "y", "x")
    data, sampled = (array.reshape(*frames.shape, *array.shape[1:]) for array in (data, sampled))
    single = [a for a, name in enumerate(names[:-2]) if data.shape[a] == 1 and name != "slice"]
    axes = tuple(name for axis, name in enumerate(names) if axis not in single)
    if "time" not in axes:
        axes = tuple("time" if name == "phase" and "echo" not in axes else name for name in axes)
    return Scan(data.squeeze(tuple(single)), axes, "kspace", sampled=sampled.squeeze(tuple(single)))


def _located(scan: Scan, acquisition: Acquisition, grid: Grid, frames: Frames) -> Scan:
    extents = acquisition.extents
    sizes = (grid.samples.size, grid.lines.size, grid.partitions.size)
    voxel = [extent.fov / size for extent, size in zip(extents, sizes, strict=True)]
    if not grid.is_3d:
        voxel[2] = extents[2].shown_fov or extents[2].fov
    shape = (grid.width, sizes[1], sizes[2] if grid.is_3d else frames.shape[-1])
    affine, notes = frames.affine(tuple(voxel), shape, grid.is_3d)
    order = (2, 1, 0) if grid.is_3d else (0, 1, 2)
    width = shown_size(extents[2], sizes[2]) if grid.is_3d else grid.width
    view = shown(scan.data.shape[-2:], (shown_size(extents[1], sizes[1]), width))
    origin = replace(acquisition.origin, order=order, phase_axis=1, view=view)
    affine = None if affine is None else affine[:, [*order, 3]]
    return with_notes(replace(scan, affine=affine, _origin=origin), *notes)
