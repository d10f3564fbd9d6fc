"""Deciding whether a sparse differential image explains every sample, and nothing else could."""

import numpy as np

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon.coils import root_sum_of_squares
from mri_rffast.recon.difference import difference, invert
from mri_rffast.recon.folding import strongest_fold
from mri_rffast.recon.sparse import complete

# A pixel of the differential image counts as zero below this many times a sample's rounding.
ZERO_ROUNDINGS = 30
# An axis on which more than this share of the frequencies was measured limits nothing by itself.
WELL_COVERED = 0.9


def exact_kspace(
    samples: np.ndarray, mask: np.ndarray, start: np.ndarray, rounding: float
) -> np.ndarray | None:
    """All of k-space, if a sparse differential image explains `samples`.

    Args:
        samples: `(coils, ny, nx)`, zero off the mask.
        start: The pixels of the differential image that are already known, of the same shape.
        rounding: The standard deviation below which a sample's error is only rounding.
    """
    differential = complete(difference(samples), mask, start, rounding)
    if differential is None:
        return None
    if not _is_determined(root_sum_of_squares(differential) > ZERO_ROUNDINGS * rounding, mask):
        return None
    kspace = invert(to_kspace(differential), samples, mask)
    row = len(mask) // 2
    return kspace if mask[row].all() else _with_column_levels(kspace, mask, rounding)


def _is_determined(support: np.ndarray, mask: np.ndarray) -> bool:
    """Whether the samples outnumber the unknowns twice over, and no two pixels look alike.

    Samples that a pixel shares with its fold do not count: they cannot say which of the two it is.
    """
    if 2 * support.sum() > mask.sum() - strongest_fold(mask):
        return False
    for axis in (0, 1):  # Under whole lines, each column is a problem of its own.
        used = mask.max(axis=1 - axis, keepdims=True)
        telling = used.sum() - strongest_fold(used)
        if used.mean() < WELL_COVERED and 2 * support.sum(axis=axis).max() > telling:
            return False
    informative = mask.copy()
    informative[len(mask) // 2] = False
    likeness = abs(np.fft.fft2(informative)).ravel()
    return bool(likeness[1:].max(initial=0) < likeness[0] - 1e-6)


def _with_column_levels(kspace: np.ndarray, mask: np.ndarray, rounding: float) -> np.ndarray | None:
    """Fill the row `ky = 0`, which no vertical difference sees, or give None.

    That row holds each column's mean. In a piecewise-constant image, most pixels equal the one on
    their left, which fixes it; the row's measured samples check the answer.
    """
    row, column = np.array(mask.shape) // 2
    image = to_image(kspace)
    steps = image - np.roll(image, 1, axis=-1)
    usual = np.median(steps.real, axis=-2) + 1j * np.median(steps.imag, axis=-2)
    change = -np.sqrt(len(mask)) * to_kspace(usual.cumsum(axis=-1), axes=(-1,))
    change[:, column] = 0
    limit = ZERO_ROUNDINGS * rounding * np.sqrt(mask.shape[1])
    if not mask[row, column] or mask[row].sum() < 2 or abs(change[:, mask[row]]).max() > limit:
        return None
    kspace[:, row] += change * ~mask[row]
    return kspace
