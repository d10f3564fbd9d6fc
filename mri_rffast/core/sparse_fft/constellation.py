"""The paper's finite constellation, and rounding a spectrum to one."""

from dataclasses import replace
from typing import Any

import numpy as np

from mri_rffast.core.sparse_fft.spectrum import SparseSpectrum
from mri_rffast.errors import RffastError

# A value counts as its nearest point if they differ by at most this many standard errors.
DEVIATIONS = 6.0
# Or by at most this share of the largest value, which allows for samples in single precision.
ROUNDING = 1e-6


def paper_constellation(snr: float, magnitudes: int, phases: int) -> np.ndarray:
    """`magnitudes + 1` rings from `sqrt(snr) / 2` to three times that, of `phases` points each."""
    rings = np.sqrt(snr) * (0.5 + np.arange(magnitudes + 1) / magnitudes)
    return np.outer(rings, np.exp(2j * np.pi * np.arange(phases) / phases)).ravel()


def as_points(constellation: Any) -> np.ndarray:
    try:
        points = np.asarray(constellation, complex).ravel()
    except (TypeError, ValueError):
        points = np.empty(0, complex)
    if not points.size or not np.isfinite(points).all():
        raise RffastError("constellation must be an array of the values that a component may take")
    return points


def round_to(spectrum: SparseSpectrum, points: np.ndarray, n_samples: int) -> SparseSpectrum:
    """Move each value to its nearest point. After a long way, it no longer fits the samples."""
    from scipy.spatial import KDTree

    plane = np.column_stack([points.real, points.imag])
    values = spectrum.values
    distances, nearest = KDTree(plane).query(np.column_stack([values.real, values.imag]))
    allowed = max(
        DEVIATIONS * spectrum.noise / np.sqrt(max(n_samples - len(values), 1)),
        ROUNDING * np.abs(values).max(initial=0),
    )
    converged = spectrum.converged and bool((distances <= allowed).all())
    return replace(spectrum, values=points[nearest], converged=converged)
