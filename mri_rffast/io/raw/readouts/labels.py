"""A scanner's readouts and their labels, the same for every vendor's format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.arrays.excerpts import SMALL
from mri_rffast.io.scan import Origin
from mri_rffast.kspace import readout_magnitudes


class Kind(IntEnum):
    IMAGING = 0
    REFERENCE = 1  # For parallel imaging only.
    NOISE = 2
    PHASE_CORRECTION = 3
    OTHER = 4  # Dummy, navigator and feedback scans.


# Readouts are weighed this many at a time, which bounds the memory.
AT_ONCE = 256
REGRIDDED = "samples taken on the gradient ramps were regridded"
# Counters that become axes of the scan, outermost first.
FRAME_COUNTERS = ("set", "phase", "echo", "time", "slice")
# Siemens' clock.
TICK_SECONDS = 2.5e-3
LABEL = np.dtype(
    [
        *((name, "i4") for name in ("kind", "n_coils", "n_samples", "centre_sample")),
        *((name, "i4") for name in ("line", "partition", "average", *FRAME_COUNTERS)),
        ("is_reversed", "?"),
        ("dwell", "f4"),
        # In ticks of `TICK_SECONDS`; zero where the file has no clock, or its unit is unknown.
        ("clock", "i8"),
        # In DICOM's patient coordinates: the centre of the field of view in millimetres, and the
        # directions in which the image's x, y and z indices grow. Zero where unknown.
        ("position", "f4", 3),
        ("directions", "f4", (3, 3)),
    ]
)


@dataclass(frozen=True)
class Extent:
    """What a header claims about one encoded axis. Zero means unknown.

    Attributes:
        size, fov: The encoded matrix, and its field of view in millimetres.
        shown_size, shown_fov: Those of the scanner's own image.
        centre: The counter's value at DC.
    """

    size: int = 0
    fov: float = 0
    shown_size: int = 0
    shown_fov: float = 0
    centre: int | None = None


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Readouts in time order.

    Attributes:
        labels: One `LABEL` per readout.
        samples: Reads the readouts of those numbers as stored, each `(coils, n_samples)`.
        extents: Along the readout, the lines and the partitions.
        has_separate_reference: The header says that the reference lines are a scan of their own.
        is_pulseq: The header names Pulseq's interpreter, and so knows nothing of the encoding.
        reference_extents: Of the reference scan, if it has an encoding space of its own.
    """

    labels: np.ndarray
    samples: Callable[[np.ndarray], Iterator[np.ndarray]]
    extents: tuple[Extent, Extent, Extent]
    origin: Origin
    has_separate_reference: bool = False
    notes: tuple[str, ...] = ()
    is_pulseq: bool = False
    reference_extents: tuple[Extent, Extent, Extent] | None = None

    @property
    def path(self) -> Path:
        return self.origin.paths[0]

    def rows(self, kind: Kind) -> np.ndarray:
        """The numbers of the readouts of one kind that use the same coils as the imaging ones."""
        usable = (self.labels["n_samples"] > 0) & (self.labels["n_coils"] > 0)
        coils = self.labels["n_coils"][usable & (self.labels["kind"] == Kind.IMAGING)]
        if coils.size == 0:
            raise RffastError(f"{self.path}: holds no imaging readouts, only noise or adjustments")
        if coils.min() != coils.max():
            raise RffastError(f"{self.path}: the number of coils changes during the scan")
        same_coils = self.labels["n_coils"] == coils[0]
        return np.flatnonzero(usable & same_coils & (self.labels["kind"] == kind))

    def stack(self, rows: Sequence[int] | np.ndarray) -> np.ndarray:
        """Readouts of one length, `(n, coils, n_samples)`, each in the order of rising kx."""
        first = self.labels[rows[0]]
        data = np.empty((len(rows), first["n_coils"], first["n_samples"]), np.complex64)
        for readout, row, stored in zip(data, rows, self.samples(np.asarray(rows)), strict=True):
            readout[:] = stored[:, :: -1 if self.labels["is_reversed"][row] else 1]
        return data

    def energy(self, rows: np.ndarray) -> np.ndarray:
        """The energy of each readout, without its spikes."""
        energy, lengths = np.empty(len(rows)), self.labels["n_samples"][rows]
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            for batch in np.split(alike, range(AT_ONCE, len(alike), AT_ONCE)):
                energy[batch] = np.sum(readout_magnitudes(self.stack(rows[batch])) ** 2, axis=1)
        return energy

    def is_small(self, rows: np.ndarray) -> bool:
        """Whether a guess may look at all of these readouts."""
        return self.labels["n_samples"][rows].sum() * self.labels["n_coils"][rows[0]] <= SMALL

    def is_counted(self) -> bool:
        """Whether the imaging readouts differ in their line or partition counters."""
        imaging = self.labels[self.rows(Kind.IMAGING)]
        return bool(np.ptp(imaging["line"]) or np.ptp(imaging["partition"]))

    def only_counts_up(self) -> bool:
        """Whether the line counter numbers the readouts of each repetition in time order.

        So it does in one linear scan, but also in any Pulseq sequence without labels.
        """
        imaging = self.labels[self.rows(Kind.IMAGING)]
        others = ("partition", "set", "phase", "echo", "slice")
        lines, repeats = imaging["line"], imaging[["time", "average"]]
        starts = np.flatnonzero(np.r_[True, repeats[1:] != repeats[:-1]])
        turns = np.arange(len(lines)) - np.repeat(starts, np.diff(starts, append=len(lines)))
        is_plain = not any(np.ptp(imaging[name]) for name in others)
        return is_plain and np.array_equal(lines, turns % 2**16)  # Counters have 16 bits.

    def time_step(self, counter: str) -> float | None:
        """Seconds from each value of `counter` to the next, if the readouts' clock tells.

        It is the mean of the steps near their median, which evens out the clock's ticks.
        """
        imaging = self.labels[self.rows(Kind.IMAGING)]
        steps = np.diff(imaging["clock"][np.unique(imaging[counter], return_index=True)[1]])
        typical = np.sort(steps)[len(steps) // 2] if len(steps) else 0
        if typical <= 0:
            return None
        return round(float(steps[abs(steps - typical) <= 1].mean()) * TICK_SECONDS, 9)

    def noise(self) -> np.ndarray | None:
        """Noise `(coils, n)` at the level of one imaging readout: power falls as dwell grows."""
        dwell = self.labels["dwell"][self.rows(Kind.IMAGING)[0]]
        rows, parts = self.rows(Kind.NOISE), []
        for own, stored in zip(self.labels["dwell"][rows], self.samples(rows), strict=True):
            is_known = 0 < own < np.inf and 0 < dwell < np.inf
            parts.append(stored * (float(own) / float(dwell) if is_known else 1) ** 0.5)
        noise = np.concatenate(parts, axis=1) if parts else np.zeros(0)
        return noise if noise.any() and np.isfinite(noise).all() else None

    def left_out(self) -> tuple[str, ...]:
        n_other = np.isin(self.labels["kind"], (Kind.OTHER, Kind.PHASE_CORRECTION)).sum()
        note = f"{n_other} dummy, navigator or phase-correction readouts are not image data"
        return (note,) if n_other else ()
