"""Masks that fold the image: pixels far apart whose samples are nearly the same."""

import numpy as np

from mri_rffast.recon.extent import mirrored
from mri_rffast.sampling.mask import Mask

# A fold moves the image by at least this share of its side. Nearer pixels only blur together.
LEAST_FOLD = 1 / 16
# A mask is regular if, outside its centre, a fold has this share of the samples in common.
REGULAR = 0.75
# Fewer samples or lines than this can do so by chance.
MIN_PATTERN = 16
# Measured scans stay well under this correlation with their mirror images.
SYMMETRIC = 0.99


def strongest_fold(mask: np.ndarray) -> float:
    """The most that two distant pixels have in common under `mask`, `(ny, nx)`, in samples."""
    down, across = (abs(np.fft.fftfreq(n)) >= LEAST_FOLD for n in mask.shape)
    return float(abs(np.fft.fft2(mask))[down[:, None] | across].max(initial=0))


def is_regular(mask: Mask) -> bool:
    """Whether `mask` is mostly one lattice, as in parallel imaging."""
    if len(mask.stages) > 1:
        return False
    outer = mask.array.copy()
    outer[mask.centre_region] = False
    if mask.lines:  # Padded, as the period need not divide the side.
        outer = np.pad(outer[:, :1], ((0, 3 * len(outer)), (0, 0)))
    count = np.count_nonzero(outer)
    return bool(count >= MIN_PATTERN and strongest_fold(outer) > REGULAR * count)


def is_symmetric(samples: np.ndarray, mask: Mask) -> bool:
    """Whether `samples`, `(coils, ny, nx)`, are those of an image with one phase all over."""
    paired = mask.array & mirrored(mask.array)
    paired[mask.centre_region] = False
    agreement = abs((samples * mirrored(samples))[:, paired].sum(axis=1)).sum()
    return bool(agreement > SYMMETRIC * np.sum(abs(samples[:, paired]) ** 2))
