"""How far the acquisition reaches into k-space, and so which samples may be filled in."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import frequencies

# An empty margin was left out on purpose if it is this many times wider than any gap inside.
MARGIN_GAPS = 3
# The corners were left out if no sample lies further beyond the inscribed ellipse than this.
ELLIPSE_SLACK = 0.05


@dataclass(frozen=True)
class Extent:
    """Boolean `(ny, nx)` arrays of the samples that a full scan has and this one lacks.

    Zero padding is in none of them: a full scan lacks it too.

    Attributes:
        among: Those that lie among the measured samples.
        one_sided: Those that partial Fourier left out. Their mirror images were acquired.
        corners: Those outside an elliptical scan. They are beyond its resolution and stay zero.
    """

    among: np.ndarray
    one_sided: np.ndarray
    corners: np.ndarray

    @property
    def gaps(self) -> np.ndarray:
        """The samples to fill in."""
        return self.among | self.one_sided


def extent(samples: np.ndarray, mask: np.ndarray) -> Extent:
    """The extent of `samples`, `(coils, ny, nx)` and not all zero."""
    filled = np.asarray(samples.any(axis=0))
    ky, kx = frequencies(mask.shape)
    (top, bottom), (left, right) = _span(filled.sum(axis=1)), _span(filled.sum(axis=0))
    reach_y, reach_x = max(-top, bottom), max(-left, right)
    missing = ~mask & (abs(ky) <= reach_y) & (abs(kx) <= reach_x)
    inside = ((top <= ky) & (ky <= bottom)) & ((left <= kx) & (kx <= right))

    squared = (ky / (reach_y + 1)) ** 2 + (kx / (reach_x + 1)) ** 2
    outermost = squared[filled].max()
    corners = np.zeros_like(mask)
    if outermost <= (1 + ELLIPSE_SLACK) ** 2:
        corners = squared > max(outermost, (1 - ELLIPSE_SLACK) ** 2)
    gaps = missing & ~corners
    # Corners that were measured as zeros were filtered out, and a full scan lacks them too.
    return Extent(gaps & inside, gaps & ~inside, missing & corners & ~(mask & corners).any())


def mirrored(array: np.ndarray) -> np.ndarray:
    """Centred `(..., ny, nx)` at the opposite frequencies."""
    ny, nx = array.shape[-2:]
    return np.roll(array[..., ::-1, ::-1], (1 - ny % 2, 1 - nx % 2), (-2, -1))


def _span(counts: np.ndarray) -> tuple[int, int]:
    """The lowest and highest frequency along one axis that the acquisition set out to cover."""
    half, at = len(counts) // 2, np.flatnonzero(counts)
    chance = MARGIN_GAPS * np.diff(at).max(initial=1) - 1
    first = at[0] if at[0] > chance else 0
    last = at[-1] if len(counts) - 1 - at[-1] > chance else len(counts) - 1
    return int(first - half), int(last - half)
