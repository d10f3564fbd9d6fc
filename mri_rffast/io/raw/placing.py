"""Where the values of one encoding counter fall on the k-space grid."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.io.raw.acquisition import Extent
from mri_rffast.io.raw.evidence import tolerance

# An echo's energy peaks at least this far above the median. Noise alone does not.
PEAK_OVER_MEDIAN = 4.0
# Headers disagree by this much on where the middle of a matrix is.
ROUNDING = 2
# No scanner interpolates further, so a header that asks for more is not believed.
MAX_ZERO_FILL = 8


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


def place(counters: np.ndarray, peak: int | None, extent: Extent) -> Placing:
    """Put DC at `size // 2`: the header's DC, unless the energy peaks somewhere else."""
    first, last = int(counters.min()), int(counters.max())
    has_gaps = len(np.unique(counters)) <= last - first
    size = extent.size or last + 1 + (has_gaps and last % 2 == 0)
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
