"""The k-space matrix that a scan's counters fill: its size, and where DC lies."""

from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.io.raw.readouts.labels import FRAME_COUNTERS, Acquisition, Extent
from mri_rffast.io.raw.readouts.sorting import BATCH, PLACE, Lines, Matrix, sort_readouts
from mri_rffast.kspace import readout_magnitudes, tolerance

# An echo's energy peaks at least this far above the median. Noise alone does not.
PEAK_OVER_MEDIAN = 4.0
# Headers disagree by this much on where the middle of a matrix is.
ROUNDING = 2
# No scanner interpolates further, so a header that asks for more is not believed.
MAX_ZERO_FILL = 8
ENCODES = ("line", "partition")
# In a large scan, each line is weighed by this many readouts, and the echo is found in this many.
N_PER_LINE, N_FOR_ECHO = 3, 32
# Its multiples, less their whole parts, spread evenly however few are taken.
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Placing:
    """Counter value `c` lands on index `c + offset` of an axis of `size`.

    Attributes:
        encoded: The size before zero filling.
        corrected: The header's centre, and the one used instead, if the samples contradict it.
    """

    size: int
    offset: int
    encoded: int
    corrected: tuple[int, int] | None = None


def peak_of(counters: np.ndarray, energy: np.ndarray) -> int | None:
    """The counter value with the most energy per readout, if it stands out."""
    values, index = np.unique(counters, return_inverse=True)
    mean = np.bincount(index, np.nan_to_num(energy)) / np.bincount(index)
    return int(values[mean.argmax()]) if mean.max() > PEAK_OVER_MEDIAN * np.median(mean) else None


def encode_peaks(acquisition: Acquisition, rows: np.ndarray) -> dict[str, int | None]:
    """`peak_of` the line and the partition counters of `rows`.

    In a large scan, each value of one counter is weighed by a few readouts: those nearest to the
    other counter's peak, from frames spread over the scan.
    """
    labels = acquisition.labels[rows]
    if acquisition.is_small(rows):
        energy = acquisition.energy(rows)
        return {name: peak_of(labels[name], energy) for name in ENCODES}
    frames = np.unique(labels[list(FRAME_COUNTERS)], return_inverse=True)[1]
    turn = (frames - frames.max() // 2) * GOLDEN_RATIO % 1
    peaks: dict[str, int | None] = dict.fromkeys(ENCODES)
    steps = [ENCODES, ENCODES[::-1], ENCODES] if np.ptp(labels["partition"]) else [ENCODES]
    for name, other in steps:
        order = np.lexsort((turn, _distance(labels[other], peaks[other]), labels[name]))
        values = labels[name][order]
        chosen = order[np.arange(len(order)) - np.searchsorted(values, values) < N_PER_LINE]
        peaks[name] = peak_of(labels[name][chosen], acquisition.energy(rows[chosen]))
    return peaks


def _distance(counters: np.ndarray, peak: int | None) -> np.ndarray:
    return np.abs(counters - (np.median(counters) if peak is None else peak))


def distance_from_dc(labels: np.ndarray, peaks: dict[str, int | None]) -> np.ndarray:
    """In lines or partitions, whichever is more."""
    return np.max([_distance(labels[name], peaks[name]) for name in ENCODES], axis=0)


def place(counters: np.ndarray, peak: int | None, extent: Extent) -> Placing:
    """Put DC at `size // 2`: the header's DC, unless the energy peaks somewhere else."""
    first, last = int(counters.min()), int(counters.max())
    has_gaps = len(np.unique(counters)) <= last - first
    size = extent.size or last + 1 + (has_gaps and last % 2 == 0)
    if not extent.size and first == 1 and not has_gaps:  # The counter starts at 1.
        size = last
    claimed = extent.centre
    if claimed is None or not first <= claimed <= last or (claimed == 0 and peak is None):
        centre = size // 2 if first <= size // 2 <= last else (first + last + 1) // 2
    else:
        centre = claimed
    if peak is not None and abs(peak - centre) > _slack(counters, centre, size):
        centre = size // 2 if abs(peak - size // 2) <= _slack(counters, size // 2, size) else peak
    is_refuted = claimed is not None and abs(claimed - centre) > ROUNDING
    corrected = (claimed or 0, centre) if is_refuted else None

    offset = size // 2 - centre
    overhang = max(-(first + offset), last + offset - (size - 1), 0)
    if last < size and abs(offset) <= ROUNDING:
        offset = 0
    elif overhang and last - first < size and overhang <= tolerance(size):
        offset = min(max(offset, -first), size - 1 - last)
    elif overhang:
        size = 2 * max(centre - first, last + 1 - centre)
        offset = size // 2 - centre
    filled = max(size, _interpolated_size(extent, size))
    return Placing(filled, offset + filled // 2 - size // 2, size, corrected)


def shown_size(extent: Extent, size: int) -> int:
    """How many of the `size` pixels lie in the field of view that the scanner shows."""
    if extent.fov and extent.shown_fov:
        wanted = round(size * extent.shown_fov / extent.fov)
        wanted = extent.shown_size if abs(wanted - extent.shown_size) <= 1 else wanted
    else:
        wanted = round(size * extent.shown_size / extent.size) if extent.size else size
    return wanted if 0 < wanted < size else size


def _slack(counters: np.ndarray, centre: int, size: int) -> int:
    """The peak can be no nearer to `centre` than the nearest line that was measured."""
    return tolerance(size) + int(np.abs(counters - centre).min())


def _interpolated_size(extent: Extent, size: int) -> int:
    if extent.fov and extent.shown_fov:
        wanted = round(extent.shown_size * extent.fov / extent.shown_fov)
        if extent.fov != extent.shown_fov and wanted <= size + 1:
            return size
    else:
        wanted = extent.shown_size
    return wanted if wanted <= MAX_ZERO_FILL * size else size


@dataclass(frozen=True)
class Grid:
    """The placing of the three encoded axes.

    Attributes:
        width: The length of the readout without its oversampling.
        starts: The first index of each kind of readout, `(length, claimed centre, reversed)`.
    """

    samples: Placing
    lines: Placing
    partitions: Placing
    width: int
    starts: dict[tuple[int, int, bool], int]

    @classmethod
    def of(cls, acquisition: Acquisition, rows: np.ndarray) -> "Grid":
        labels, peaks = acquisition.labels[rows], encode_peaks(acquisition, rows)
        lines, partitions = (
            place(labels[name], peaks[name], extent)
            if np.ptp(labels[name])
            else Placing(1, -int(labels[name][0]), 1)
            for name, extent in zip(ENCODES, acquisition.extents[1:], strict=True)
        )
        placings = {}
        for kind, members in _by_kind(labels).items():
            if acquisition.is_small(rows):
                brightest = members[np.argsort(acquisition.energy(rows[members]))[-BATCH:]]
            else:
                nearest = members[np.argsort(distance_from_dc(labels[members], peaks))[:BATCH]]
                brightest = nearest[np.argsort(acquisition.energy(rows[nearest]))[-N_FOR_ECHO:]]
            power = np.sum(readout_magnitudes(acquisition.stack(rows[brightest])) ** 2, axis=0)
            placings[kind] = _place_echo(kind, power, acquisition.extents[0])
        widest = max(placings.values(), key=lambda placing: (placing.size, bool(placing.corrected)))
        starts = {kind: p.offset + widest.size // 2 - p.size // 2 for kind, p in placings.items()}
        width = shown_size(acquisition.extents[0], widest.size)
        return cls(widest, lines, partitions, width, starts)

    def for_reference(self, acquisition: Acquisition, rows: np.ndarray) -> "Grid":
        """This grid for a separate reference scan, which may number its lines from zero."""
        labels, peaks = acquisition.labels[rows], encode_peaks(acquisition, rows)

        def moved(name: str, placing: Placing) -> Placing:
            first, last = int(labels[name].min()), int(labels[name].max())
            middle, peak = (first + last + 1) // 2, peaks[name]
            dc = placing.size // 2 - placing.offset
            if first <= dc <= last and abs((peak or dc) - dc) <= tolerance(placing.size):
                return placing
            return replace(placing, offset=placing.size // 2 - middle)

        lines, partitions = moved("line", self.lines), moved("partition", self.partitions)
        return replace(self, lines=lines, partitions=partitions)

    @property
    def is_3d(self) -> bool:
        return self.partitions.size > 1

    @property
    def matrix(self) -> Matrix:
        sizes = self.lines.size, self.partitions.size, self.samples.size
        return Matrix(*sizes, self.width, self.is_3d)

    def measured_columns(self) -> np.ndarray:
        """Flags for the columns that every kind of readout fills, before any crop."""
        columns = np.arange(self.samples.size)
        spans = [(first, first + kind[0]) for kind, first in self.starts.items()]
        return np.all([(first <= columns) & (columns < end) for first, end in spans], axis=0)

    def shape(self, n_frames: int, n_coils: int) -> tuple[int, ...]:
        return n_frames, n_coils, self.lines.size, self.partitions.size, self.width

    def fill(
        self, acquisition: Acquisition, rows: np.ndarray, frames: np.ndarray, n_frames: int
    ) -> Lines:
        """The readouts `rows` sorted into their `frames`."""
        labels, size = acquisition.labels[rows], self.samples.size
        places = np.zeros(len(rows), PLACE)
        places["row"], places["frame"], places["step"] = rows, frames, 1
        places["line"] = labels["line"] + self.lines.offset
        places["n_samples"] = labels["n_samples"]
        if self.is_3d:
            places["partition"] = labels["partition"] + self.partitions.offset
        for kind, members in _by_kind(labels).items():
            places["first"][members] = self.starts.get(kind, size // 2 - (kind[1] or kind[0] // 2))
        return sort_readouts(acquisition.stack, places, self.matrix, n_frames)


def _place_echo(kind: tuple[int, int, bool], power: np.ndarray, extent: Extent) -> Placing:
    """The placing of the samples of one kind of readout, whose mean `power` is given.

    Some headers count the centre of a reversed readout as it was taken, and some as it lies once
    it is turned round. The peak tells which.
    """
    n_samples, centre, is_reversed = kind
    indices = np.arange(n_samples)
    peak, turned = peak_of(indices, power), n_samples - 1 - centre
    is_asymmetric = centre > 0 and abs(turned - centre) > ROUNDING
    if is_reversed and is_asymmetric and peak is not None:
        centre = min(centre, turned, key=lambda claim: abs(claim - peak))
    return place(indices, peak, replace(extent, centre=centre or None))


def _by_kind(labels: np.ndarray) -> dict[tuple[int, int, bool], np.ndarray]:
    kinds, index = np.unique(
        labels[["n_samples", "centre_sample", "is_reversed"]], return_inverse=True
    )
    return {kind: np.flatnonzero(index == number) for number, kind in enumerate(kinds.tolist())}
