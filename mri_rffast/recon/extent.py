"""How far the acquisition reaches into k-space, and so which samples may be filled in."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import frequencies

# An empty margin is zero padding, not chance, if it is this many times wider than any gap inside.
PADDING_GAPS = 3
# The corners were left out if no sample lies beyond this multiple of the inscribed ellipse.
ELLIPSE_SLACK = 1.05


@dataclass(frozen=True)
class Extent:
    """Boolean `(ny, nx)` arrays of samples that were not measured.

    Attributes:
        gaps: Those within the acquired resolution. Partial Fourier leaves gaps, as their mirror
            images were acquired; zero padding and elliptical corners do not.
        missing: Those that a fully sampled scan would have: the gaps and any skipped corners.
    """

    gaps: np.ndarray
    missing: np.ndarray


def extent(samples: np.ndarray, mask: np.ndarray) -> Extent:
    """The extent of `samples`, `(coils, ny, nx)` and not all zero."""
    filled = np.asarray(samples.any(axis=0))
    ky, kx = frequencies(mask.shape)
    reach_y, reach_x = _reach(filled.sum(axis=1)), _reach(filled.sum(axis=0))
    missing = ~mask & (abs(ky) <= reach_y) & (abs(kx) <= reach_x)
    squared = (ky / (reach_y + 1)) ** 2 + (kx / (reach_x + 1)) ** 2
    outermost = squared[filled].max()
    if outermost > ELLIPSE_SLACK**2:
        return Extent(missing, missing)
    corners = squared > max(outermost, 1)
    gaps = missing & ~corners
    # Corners that were measured as zeros were filtered out, and a full scan lacks them too.
    return Extent(gaps, gaps if (mask & corners).any() else missing)


def _reach(counts: np.ndarray) -> int:
    """The highest frequency that was acquired along one axis, on either side."""
    half = len(counts) // 2
    at = np.flatnonzero(counts)
    reach = int(abs(at - half).max())
    return reach if half - reach > PADDING_GAPS * np.diff(at).max(initial=1) - 1 else half
