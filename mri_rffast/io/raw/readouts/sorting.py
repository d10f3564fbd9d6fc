"""The Cartesian sorter: readouts with known places become the planes of a `Scan`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from math import prod

import numpy as np

from mri_rffast.containers.lazy import Box, LazyArray, as_array, sides_of, unflattened
from mri_rffast.fourier import centred, to_image
from mri_rffast.io.raw.readouts.slice_geometry import crop_readout, cropped_columns
from mri_rffast.io.scan import Scan

# Sample `i` of readout number `row` belongs in the column `first + step * i`.
PLACE = np.dtype(
    [(name, int) for name in ("row", "frame", "line", "partition", "first", "step", "n_samples")]
)
# Readouts are transformed this many at a time, which bounds the memory.
BATCH = 256
# The calibration region that frames share: enough for coil maps, and a small part of any matrix.
N_CENTRAL_LINES = 24
# A frame with this many unbroken central lines can be calibrated by itself.
ENOUGH_LINES = 6

# Gives the readouts of some rows of one length, `(n, coils, n_samples)`.
Read = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Matrix:
    """The sizes of k-space. `width` is what remains of `n_columns` without the oversampling."""

    n_lines: int
    n_partitions: int
    n_columns: int
    width: int
    is_3d: bool


@dataclass(frozen=True)
class Lines:
    """Sorted readouts, still in their file. In 3D the last axis is transformed into an image's.

    Attributes:
        sources: For each frame, groups of its `PLACE`s of one length, and what reads them.
        counts: How many readouts are averaged into each line, `(frames, lines, partitions)`.
        sampled: `(frames, lines, partitions, width)`; in 3D the last axis has length one.
    """

    matrix: Matrix
    n_coils: int
    dtype: np.dtype
    sources: list[list[tuple[Read, np.ndarray]]]
    counts: np.ndarray
    sampled: np.ndarray

    @property
    def data(self) -> np.ndarray:
        """The lazy `(frames, coils, lines, partitions, width)`."""

        def read(box: Box) -> np.ndarray:
            is_wanted = np.zeros(self.counts.shape[1:], bool)
            is_wanted[box[2:4]] = True
            block = np.zeros(sides_of(box), self.dtype)
            for own, frame in zip(block, range(len(self.counts))[box[0]], strict=True):
                is_held = is_wanted & (self.counts[frame] > 0)
                own[:, is_held[box[2:4]]] = self.at(frame, is_held)[box[1], :, box[4]]
            return block

        return self.lazy(len(self.counts), read)

    def lazy(self, n_frames: int, read: Callable[[Box], np.ndarray]) -> np.ndarray:
        """An array with the axes of `data`, whose readouts are best read whole."""
        shape = (n_frames, self.n_coils, *self.counts.shape[1:], self.matrix.width)
        return as_array(LazyArray(shape, self.dtype, read, grain=(1, shape[1], 1, 1, shape[4])))

    def at(self, frame: int, wanted: np.ndarray) -> np.ndarray:
        """`(coils, n, width)`: the mean readout at each of the `wanted` `(lines, partitions)`."""
        numbers = np.cumsum(wanted).reshape(wanted.shape) - 1
        sums = np.zeros((np.count_nonzero(wanted), self.n_coils, self.matrix.width), self.dtype)
        for read, places in self.sources[frame]:
            places = places[wanted[places["line"], places["partition"]]]
            for start in range(0, len(places), BATCH):
                batch = places[start : start + BATCH]
                readouts = _along_readout(read(batch["row"]), batch, self.matrix)
                targets = numbers[batch["line"], batch["partition"]]
                for target, readout in zip(targets, readouts, strict=True):
                    sums[target] += readout
        if (counts := self.counts[frame][wanted]).max(initial=0) > 1:
            sums /= np.maximum(counts, 1)[:, None, None].astype(np.float32)
            sums *= self.sampled[frame][wanted][:, None]
        return sums.swapaxes(0, 1)

    @property
    def n_averages(self) -> float:
        """How often the typical line was read."""
        return float(np.median(self.counts[self.counts > 0]))

    def take_from(self, other: "Lines", frame: int, wanted: np.ndarray) -> None:
        """Fill the `wanted` `(lines, partitions)` of one frame, which are empty, from `other`."""
        for read, places in other.sources[frame]:
            self.sources[frame].append((read, places[wanted[places["line"], places["partition"]]]))
        self.counts[frame][wanted] = other.counts[frame][wanted]
        self.sampled[frame][wanted] = other.sampled[frame][wanted]


def sort_readouts(read: Read, places: np.ndarray, matrix: Matrix, n_frames: int) -> Lines:
    """The mean of the readouts at each `PLACE`. Any off the matrix or in frame -1 is left out."""
    shape = (n_frames, matrix.n_lines, matrix.n_partitions)
    example = read(places["row"][:1])
    for name, size in zip(("frame", "line", "partition"), shape, strict=True):
        places = places[(places[name] >= 0) & (places[name] < size)]
    counts = np.zeros(shape, np.int32)
    np.add.at(counts, (places["frame"], places["line"], places["partition"]), 1)
    sampled = np.repeat(counts[..., None] > 0, 1 if matrix.is_3d else matrix.width, -1)
    for alike in () if matrix.is_3d else _groups(places, "n_samples", "first", "step"):
        is_measured = np.zeros(matrix.n_columns, bool)
        is_measured[_columns(alike[:1], matrix)[1]] = True
        columns = cropped_columns(is_measured, matrix.width)
        sampled[alike["frame"], alike["line"], alike["partition"]] &= columns
    sources: list[list[tuple[Read, np.ndarray]]] = [[] for _ in range(n_frames)]
    for alike in _groups(places, "frame", "n_samples"):
        sources[alike["frame"][0]].append((read, alike))
    return Lines(matrix, example.shape[1], example.dtype, sources, counts, sampled)


def _groups(places: np.ndarray, *names: str) -> list[np.ndarray]:
    """The places that agree in these fields, each group in its own order."""
    places = places[np.lexsort([places[name] for name in names[::-1]])]
    changes = np.any([np.diff(places[name]) for name in names], axis=0)
    return np.split(places, 1 + np.flatnonzero(changes)) if len(places) else []


def _columns(places: np.ndarray, matrix: Matrix) -> tuple[slice, np.ndarray]:
    """The samples that are kept of readouts of one length, and their columns, `(n, kept)`.

    A sample beyond one edge wraps round to the other, where it has the same effect on every voxel.
    Of a readout that is longer than the matrix, only the middle is kept.
    """
    n_samples = int(places["n_samples"][0])
    kept = centred(n_samples, min(n_samples, matrix.n_columns))
    columns = places["first"][:, None] + places["step"][:, None] * np.arange(n_samples)[kept]
    return kept, columns % matrix.n_columns


def _along_readout(readouts: np.ndarray, places: np.ndarray, matrix: Matrix) -> np.ndarray:
    """`readouts` in their columns and cropped to the field of view."""
    (n, n_coils, _), (kept, columns) = readouts.shape, _columns(places, matrix)
    index = np.arange(n)[:, None], slice(None), columns
    padded = np.zeros((n, n_coils, matrix.n_columns), readouts.dtype)
    measured = np.zeros((n, 1, matrix.n_columns), bool)
    padded[index], measured[index] = readouts[..., kept].swapaxes(1, 2), True
    if matrix.is_3d:
        return to_image(padded, (-1,))[..., centred(matrix.n_columns, matrix.width)]
    return crop_readout(padded, measured, matrix.width)[0]


def as_scan(
    lines: Lines, sizes: Mapping[str, int], is_3d: bool, calibration: np.ndarray | None
) -> Scan:
    """The k-space of `lines`, without axes of length one.

    In 3D the slice counter numbers slabs, and the positions along the readout become the slices.

    Args:
        sizes: The length of each counter that numbers the frames, outermost first, `"slice"` last.
        calibration: Like `lines.data`, with one frame per slice.
    """
    names = [*sizes, "coil", "y", "x"]
    if is_3d:
        names[-4:-3] = "slab", "slice"

    def planes(array: np.ndarray, frames: tuple[int, ...]) -> np.ndarray:
        array = np.moveaxis(array, -1, 1) if is_3d else array.squeeze((3,))
        return unflattened(array, frames)

    frames = tuple(sizes.values())
    data, sampled = planes(lines.data, frames), planes(lines.sampled[:, None], frames)
    single = tuple(a for a, name in enumerate(names[:-2]) if data.shape[a] == 1 and name != "slice")
    if calibration is not None:
        calibration = planes(calibration, (*[1] * (len(frames) - 1), frames[-1])).squeeze(single)
    return Scan(
        data.squeeze(single),
        tuple(name for axis, name in enumerate(names) if axis not in single),
        "kspace",
        sampled=sampled.squeeze(single)[...],
        _calibration=calibration,
    )


def shared_calibration(
    lines: Lines, sizes: Mapping[str, int]
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """A calibration region per slice, if some frame lacks one that others supply; and a note.

    It is the frame's with the widest fully sampled centre. If none has one but they take turns at
    the lines, it is their mean over time (TSENSE: Kellman et al., 2001).
    """
    n_slices, plane = sizes["slice"], lines.counts.shape[1:]
    if lines.data.shape[1] == 1 or len(lines.data) == n_slices:
        return None, ()
    widths = np.array([_centre_width(counts > 0) for counts in lines.counts])
    if widths.min() >= ENOUGH_LINES:
        return None, ()
    numbers = np.arange(prod(sizes.values())).reshape(tuple(sizes.values()))
    over_time = [slice(None) if name in ("phase", "cardiac", "time") else 0 for name in sizes]
    plans = []
    for slice_ in range(n_slices):
        widest = slice_ + n_slices * int(widths[slice_::n_slices].argmax())
        is_own = widths[widest] >= ENOUGH_LINES
        donors = [widest] if is_own else np.ravel(numbers[*over_time[:-1], slice_])
        n_donors = np.sum(lines.counts[donors] > 0, axis=0)
        if not is_own and 2 * _centre_width(n_donors > 0) < min(N_CENTRAL_LINES, plane[0]):
            return None, ()
        centre = np.zeros(plane, bool)
        centre[tuple(centred(size, min(size, N_CENTRAL_LINES)) for size in plane)] = True
        block = central_block(n_donors > 0) & centre
        plans.append((donors, block, n_donors[block, None]))

    @cache
    def mean(slice_: int) -> np.ndarray:
        donors, block, n_donors = plans[slice_]
        total = reduce(np.add, (lines.at(int(frame), block) for frame in donors))
        return (total / n_donors).astype(lines.dtype)

    def read(box: Box) -> np.ndarray:
        calibration = np.zeros(sides_of(box), lines.dtype)
        for own, slice_ in zip(calibration, range(n_slices)[box[0]], strict=True):
            block = plans[slice_][1]
            numbers = (np.cumsum(block).reshape(plane) - 1)[box[2:4]][block[box[2:4]]]
            own[:, block[box[2:4]]] = mean(slice_)[box[1], numbers, box[4]]
        return calibration

    source = "the frame that has a fully sampled centre" if is_own else "the mean over time"
    return lines.lazy(n_slices, read), (f"coil maps come from {source}",)


def central_block(measured: np.ndarray) -> np.ndarray:
    """The measured places whose line and partition run unbroken to DC."""
    runs = []
    for profile in (measured[:, measured.shape[1] // 2], measured[len(measured) // 2]):
        breaks = np.cumsum(~profile)
        runs.append(profile & (breaks == breaks[len(profile) // 2]))
    return measured & np.outer(*runs)


def _centre_width(measured: np.ndarray) -> int:
    """The shorter side of the central block. A side that is complete does not count."""
    block = central_block(measured)
    sides = [block.any(axis=1), block.any(axis=0)]
    return min((int(side.sum()) for side in sides if not side.all()), default=N_CENTRAL_LINES)
