"""The k-space grid of an acquisition, and putting readouts on it."""

from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.fourier import centred, to_image
from mri_rffast.io.raw.acquisition import Acquisition
from mri_rffast.io.raw.evidence import tolerance
from mri_rffast.io.raw.field_of_view import crop_readout
from mri_rffast.io.raw.placing import Placing, peak_of, place, shown_size

# Readouts are transformed this many at a time, which bounds the memory on top of the grid's.
BATCH = 256


@dataclass(frozen=True)
class Lines:
    """Measured lines: `data` is `(frames, coils, lines, partitions, width)`.

    Attributes:
        counts: How many readouts were averaged into each, `(frames, lines, partitions)`.
        columns: Which samples along the readout were measured, `(frames, width)`.
    """

    data: np.ndarray
    counts: np.ndarray
    columns: np.ndarray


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
        labels, energy = acquisition.labels[rows], acquisition.energy(rows)
        lines, partitions = (
            place(labels[name], peak_of(labels[name], energy), extent)
            if np.ptp(labels[name])
            else Placing(1, -int(labels[name][0]), 1)
            for name, extent in zip(("line", "partition"), acquisition.extents[1:], strict=True)
        )
        placings = {}
        for kind, members in _by_kind(labels).items():
            brightest = members[np.argsort(energy[members])[-BATCH:]]
            power = np.abs(acquisition.stack(rows[brightest])).astype(float) ** 2
            indices = np.arange(kind[0])
            extent = replace(acquisition.extents[0], centre=kind[1] or None)
            placings[kind] = place(indices, peak_of(indices, power.sum(axis=(0, 1))), extent)
        widest = max(placings.values(), key=lambda placing: (placing.size, bool(placing.corrected)))
        starts = {kind: p.offset + widest.size // 2 - p.size // 2 for kind, p in placings.items()}
        width = shown_size(acquisition.extents[0], widest.size)
        return cls(widest, lines, partitions, width, starts)

    def for_reference(self, acquisition: Acquisition, rows: np.ndarray) -> "Grid":
        """This grid for a separate reference scan, which may number its lines from zero."""
        labels, energy = acquisition.labels[rows], acquisition.energy(rows)

        def moved(name: str, placing: Placing) -> Placing:
            first, last = int(labels[name].min()), int(labels[name].max())
            middle, peak = (first + last + 1) // 2, peak_of(labels[name], energy)
            dc = placing.size // 2 - placing.offset
            if first <= dc <= last and abs((peak or dc) - dc) <= tolerance(placing.size):
                return placing
            return replace(placing, offset=placing.size // 2 - middle)

        lines, partitions = moved("line", self.lines), moved("partition", self.partitions)
        return replace(self, lines=lines, partitions=partitions)

    @property
    def is_3d(self) -> bool:
        return self.partitions.size > 1

    def shape(self, n_frames: int, n_coils: int) -> tuple[int, ...]:
        return n_frames, n_coils, self.lines.size, self.partitions.size, self.width

    def fill(
        self, acquisition: Acquisition, rows: np.ndarray, frames: np.ndarray, n_frames: int
    ) -> Lines:
        """The mean of the readouts `rows` at each place. In 3D the readout is left as an image."""
        labels = acquisition.labels[rows]
        line, partition = labels["line"] + self.lines.offset, labels["partition"]
        partition = partition + self.partitions.offset if self.is_3d else np.zeros_like(line)
        is_inside = (frames >= 0) & (line >= 0) & (line < self.lines.size)
        is_inside &= (partition >= 0) & (partition < self.partitions.size)
        data = np.zeros(self.shape(n_frames, labels["n_coils"][0]), np.complex64)
        counts = np.zeros((n_frames, self.lines.size, self.partitions.size), np.int32)
        columns = np.ones((n_frames, self.width), bool)
        for kind, members in _by_kind(labels).items():
            members = members[is_inside[members]]
            for batch in (
                np.split(members, range(BATCH, len(members), BATCH)) if len(members) else ()
            ):
                readouts, measured = self._resampled(acquisition.stack(rows[batch]), kind)
                for readout, member in zip(readouts, batch, strict=True):
                    data[frames[member], :, line[member], partition[member]] += readout
                np.add.at(counts, (frames[batch], line[batch], partition[batch]), 1)
                columns[frames[batch]] &= measured
        if counts.max() > 1:
            data /= np.maximum(counts, 1)[:, None, :, :, None].astype(np.float32)
        return Lines(data, counts, columns)

    def _resampled(
        self, readouts: np.ndarray, kind: tuple[int, int, bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        n, size = readouts.shape[-1], self.samples.size
        start = self.starts.get(kind, size // 2 - (kind[1] or n // 2))
        is_kept = (np.arange(n) + start >= 0) & (np.arange(n) + start < size)
        measured = np.isin(np.arange(size), np.arange(n) + start)
        padded = np.zeros((*readouts.shape[:-1], size), np.complex64)
        padded[..., measured] = readouts[..., is_kept]
        if self.is_3d:
            return to_image(padded, (-1,))[..., centred(size, self.width)], np.ones(
                self.width, bool
            )
        return crop_readout(padded, measured, self.width)


def _by_kind(labels: np.ndarray) -> dict[tuple[int, int, bool], np.ndarray]:
    kinds, index = np.unique(
        labels[["n_samples", "centre_sample", "is_reversed"]], return_inverse=True
    )
    return {kind: np.flatnonzero(index == number) for number, kind in enumerate(kinds.tolist())}
