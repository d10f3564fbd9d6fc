"""The 1D front end: which samples a plan reads, and their short DFTs.

It gives what `front_end.observe` gives. All that does not depend on the signal is worked out once,
because at small `k` a whole decode takes less time than that function's set-up.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.delays import exact_phasors
from mri_rffast.core.peeling import pack_geometry
from mri_rffast.core.peeling_loop import BINS_Y, FIRST_BIN, N_SHIFTS
from mri_rffast.core.sparse_fft.least_squares import power
from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError


class Reader:
    """Lays out the reads of all stages in one row: stage by stage, and shift by shift in each."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.n = stages[0].shape[0]
        self.geometry = pack_geometry(stages)
        reads = [stage.positions()[0].ravel() for stage in stages]
        self.positions, self.order = np.unique(np.concatenate(reads), return_inverse=True)
        self.positions.flags.writeable = False
        ends = np.cumsum([len(part) for part in reads]).tolist()
        self.parts = [
            (slice(end - len(part), end), stage.n_bins)
            for stage, part, end in zip(stages, reads, ends, strict=True)
        ]
        self.twiddles = np.concatenate([self.bin_phases(stage).ravel() for stage in stages])

    def bin_phases(self, stage: Stage) -> np.ndarray:
        """What takes a bin's own phase out of a short DFT, and scales it: `(shifts, bins)`."""
        backwards = [-shift for shift, _ in stage.shifts]
        return exact_phasors(np.arange(stage.n_bins), backwards, self.n).T / stage.n_bins

    def samples(self, source: Any) -> np.ndarray:
        """The samples at `positions`, of one signal or of a batch with a signal to a row."""
        count = len(self.positions)
        if callable(source):
            source, lengths = as_array(source(self.positions.copy())), (count, count)
        else:
            source, lengths = (
                source if hasattr(source, "shape") else as_array(source),
                (count, self.n),
            )
        if len(source.shape) not in (1, 2) or source.shape[-1] not in lengths:
            whole = f", or all {self.n}" if lengths[1] != count else ""
            raise RffastError(
                f"expected the {count} samples at plan.positions{whole}, one signal to a row, "
                f"but got shape {source.shape}"
            )
        if source.shape[-1] != count:
            source = source[..., self.positions]
        if isinstance(source, np.ma.MaskedArray) and np.ma.is_masked(source):
            raise RffastError("some of the samples at plan.positions are masked")
        samples = np.asarray(source)
        if samples.dtype.kind not in "biufc":
            raise RffastError(f"samples must be numbers, not {samples.dtype}")
        return samples

    def spectra(self, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """The unscaled short DFTs of one signal over its root mean square, and that scale."""
        reads, scale = gather(np.require(samples, np.complex128, ["C", "W"]), self.order)
        if not scale < np.inf:
            where = self.positions[np.argmin(np.isfinite(samples))]
            raise RffastError(f"the sample at position {where} is NaN or infinite")
        for part, n_bins in self.parts:
            rows = reads[part].reshape(-1, n_bins)
            np.fft.fft(rows, out=rows)
        return reads, scale

    def bins(self, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """The peeling loop's `bins` for one signal over its root mean square, and that scale."""
        spectra, scale = self.spectra(samples)
        return sort_into_bins(spectra, self.twiddles, self.geometry), scale


def as_array(values: Any) -> np.ndarray:
    try:
        return np.asanyarray(values)
    except ValueError as error:
        raise RffastError("the signals of a batch must all have the same length") from error


@kernel
def gather(samples: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, float]:
    """`samples[order]` over its root mean square, and that scale: NaN if a sample is not finite."""
    reads = np.empty(len(order), np.complex128)
    peak = 1e-300  # Small enough for any signal, and large enough to have a reciprocal.
    for sample in samples:
        peak = max(peak, abs(sample.real), abs(sample.imag))
    total = 0.0
    for i in range(len(order)):
        reads[i] = samples[order[i]] * (1 / peak)
        total += power(reads[i])
    spread = np.sqrt(total / len(order))
    if spread > 0:
        for i in range(len(order)):
            reads[i] *= 1 / spread
    return reads, peak * spread


@kernel
def sort_into_bins(spectra: np.ndarray, twiddles: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    n_bins = width = read = 0
    for s in range(len(geometry)):
        n_bins, width = n_bins + geometry[s, BINS_Y], max(width, geometry[s, N_SHIFTS])
    bins = np.empty((n_bins, 1, width), np.complex128)
    for s in range(len(geometry)):
        first, size = geometry[s, FIRST_BIN], geometry[s, BINS_Y]
        for index in range(size):
            for shift in range(width):
                at = read + shift * size + index
                used = shift < geometry[s, N_SHIFTS]
                bins[first + index, 0, shift] = spectra[at] * twiddles[at] if used else 0j
        read += size * geometry[s, N_SHIFTS]
    return bins
