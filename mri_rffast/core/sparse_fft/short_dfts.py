"""The compiled parts of the 1D front end. `reads` has the layout that `Reader` describes."""

from collections.abc import Sequence

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.peeling_loop import BINS_Y, FIRST_BIN, N_SHIFTS
from mri_rffast.core.sparse_fft.least_squares import power
from mri_rffast.core.stage import phasor

# Up to this many bins, a DFT by its definition takes less time than calling an FFT library.
MAX_DIRECT = 96
# Sums whose length is a multiple of this fill the CPU's vector registers.
PADDING = 16


def wave_tables(sizes: Sequence[int]) -> np.ndarray:
    """The cosines and sines for `direct_dfts`: `(stages, 2, frequencies, times)`."""
    count = max(sizes) // 2 + 1
    waves = np.zeros((len(sizes), 2, count, count + -count % PADDING))
    for table, size in zip(waves, sizes, strict=True):
        half = np.arange(size // 2 + 1)
        entries = phasor(np.outer(half, half), size)
        table[:, : len(half), : len(half)] = entries.real, entries.imag
    return waves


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
def direct_dfts(reads: np.ndarray, geometry: np.ndarray, waves: np.ndarray) -> None:
    """Transform each shift's samples in place. Pairing `j` with `-j` saves three quarters."""
    folded, first = np.zeros((4, waves.shape[3])), 0
    for s in range(len(geometry)):
        size = geometry[s, BINS_Y]
        for _ in range(geometry[s, N_SHIFTS]):
            for j in range(size // 2 + 1):
                mirror = reads[first + size - j] if 0 < j < size - j else 0j
                even, odd = reads[first + j] + mirror, reads[first + j] - mirror
                folded[0, j], folded[1, j] = even.real, even.imag
                folded[2, j], folded[3, j] = odd.real, odd.imag
            for m in range(size // 2 + 1):
                even_real = even_imag = odd_real = odd_imag = 0.0
                for j in range(waves.shape[3]):
                    even_real += waves[s, 0, m, j] * folded[0, j]
                    even_imag += waves[s, 0, m, j] * folded[1, j]
                    odd_real += waves[s, 1, m, j] * folded[2, j]
                    odd_imag += waves[s, 1, m, j] * folded[3, j]
                opposite = size - m if m else 0
                reads[first + opposite] = complex(even_real - odd_imag, even_imag + odd_real)
                reads[first + m] = complex(even_real + odd_imag, even_imag - odd_real)
            first += size


@kernel
def sort_into_bins(spectra: np.ndarray, twiddles: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    """The peeling loop's `(bins, 1, shifts)`. Stages with fewer shifts are padded with zeros."""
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
