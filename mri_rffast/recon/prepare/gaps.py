"""What a mask leaves out: which samples may be filled in, and whether the gaps fold the image."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import frequencies
from mri_rffast.kspace import acquired_span
from mri_rffast.sampling.mask import Mask

# The corners were left out if no sample lies further beyond the inscribed ellipse than this.
ELLIPSE_SLACK = 0.05
# A fold moves the image by at least this share of its side. Nearer pixels only blur together.
LEAST_FOLD = 1 / 16
# A mask is regular if, outside its centre, a fold has a share of the samples in common. Few samples
# or lines can do so by chance, so it runs from the first share to the second between these counts.
REGULAR_SHARES, PATTERN_COUNTS = (0.97, 0.75), (6, 16)
# Measured scans stay well under this correlation with their mirror images.
SYMMETRIC = 0.99


@dataclass(frozen=True)
class Gaps:
    """Boolean `(ny, nx)` arrays of the samples that a full scan has and this one lacks.

    Attributes:
        among: Those that lie among the measured samples.
        one_sided: Those that partial Fourier left out. Their mirror images were acquired.
        corners: Those outside an elliptical scan. Its rim decides whether they are filled in.
        beyond: Those beyond the acquired resolution, which are never filled in.
        is_regular: Whether the mask is mostly one lattice, as in parallel imaging.
    """

    among: np.ndarray
    one_sided: np.ndarray
    corners: np.ndarray
    beyond: np.ndarray
    is_regular: bool = False

    @property
    def fillable(self) -> np.ndarray:
        """The samples to fill in."""
        return self.among | self.one_sided

    @property
    def n_errors(self) -> np.ndarray:
        """How often each gap's error counts: twice if its mirror image is one-sided."""
        return self.among * (1 + mirrored(self.one_sided).view(np.uint8))

    def sharing(self, shared: np.ndarray) -> "Gaps":
        """These, where other frames have the missing samples `shared`, as in a keyhole series."""
        others = (gaps & ~shared for gaps in (self.one_sided, self.corners, self.beyond))
        return Gaps(self.among | shared, *others)

    @property
    def is_low_resolution(self) -> bool:
        """Whether the samples are a solid block, beyond which lies more than it lacks."""
        lacking = np.count_nonzero(self.one_sided | self.corners)
        return bool(not self.among.any() and lacking <= np.count_nonzero(self.beyond))


def find_gaps(filled: np.ndarray, sampling: Mask) -> Gaps:
    """The gaps of samples that are not zero at `filled`, `(ny, nx)`, which is true somewhere."""
    mask = sampling.array
    ky, kx = frequencies(mask.shape)
    (top, bottom), (left, right) = (acquired_span(filled.max(axis=a)) for a in (1, 0))
    reach_y, reach_x = max(-top, bottom), max(-left, right)
    within = _symmetric_span(ky, top, bottom) & _symmetric_span(kx, left, right)
    missing = ~mask & within
    inside = ((top <= ky) & (ky <= bottom)) & ((left <= kx) & (kx <= right))

    squared = (ky / (reach_y + 1)) ** 2 + (kx / (reach_x + 1)) ** 2
    outermost = squared[filled].max()
    corners = np.zeros_like(mask)
    if outermost <= (1 + ELLIPSE_SLACK) ** 2:
        corners = squared > max(outermost, (1 - ELLIPSE_SLACK) ** 2)
    gaps = missing & ~corners
    # Corners that were measured as zeros were filtered out, and a full scan lacks them too.
    corners &= missing & ~(mask & corners).any()
    is_regular = bool((gaps & inside).any()) and _is_regular(sampling)
    return Gaps(gaps & inside, gaps & ~inside, corners, ~mask & ~within, is_regular)


def _symmetric_span(k: np.ndarray, lowest: int, highest: int) -> np.ndarray:
    """True for the frequencies of a span and their opposites. An even one is symmetric already."""
    if abs(lowest + highest) <= 1:
        return (lowest <= k) & (k <= highest)
    return abs(k) <= max(-lowest, highest)


def mirrored(array: np.ndarray) -> np.ndarray:
    """Centred `(..., ny, nx)` at the opposite frequencies."""
    ny, nx = array.shape[-2:]
    return np.roll(array[..., ::-1, ::-1], (1 - ny % 2, 1 - nx % 2), (-2, -1))


def strongest_fold(mask: np.ndarray) -> float:
    """The most that two distant pixels have in common under `mask`, `(ny, nx)`, in samples."""
    down = abs(np.fft.fftfreq(len(mask))) >= LEAST_FOLD
    across = np.fft.rfftfreq(mask.shape[1]) >= LEAST_FOLD
    return float(abs(np.fft.rfft2(mask))[down[:, None] | across].max(initial=0))


def readout_columns(mask: Mask) -> np.ndarray | None:
    """If `mask` is lines, perhaps of a partial echo, which columns each has; otherwise None."""
    rows = mask.array[mask.array.any(axis=1)]
    return rows[0] if (rows == rows[0]).all() else None


def has_one_phase(samples: np.ndarray, mask: Mask) -> bool:
    """Whether `samples`, `(coils, ny, nx)`, are those of an image with one phase all over."""
    paired = mask.array & mirrored(mask.array)
    paired[mask.centre_region] = False
    agreement = abs((samples * mirrored(samples))[:, paired].sum(axis=1)).sum()
    return bool(agreement > SYMMETRIC * np.sum(abs(samples[:, paired]) ** 2))


def _is_regular(mask: Mask) -> bool:
    outer = mask.array.copy()
    outer[mask.centre_region] = False
    # Padded, as the period need not divide the side.
    if mask.lines:
        outer = np.pad(outer[:, :1], ((0, 3 * len(outer)), (0, 0)))
    else:
        outer = np.pad(outer, [(0, n) for n in outer.shape])
    count = np.count_nonzero(outer)
    share = np.interp(count, PATTERN_COUNTS, REGULAR_SHARES, left=np.inf)
    return bool(count and strongest_fold(outer) > share * count)
