"""Exact recovery of a sparse differential image where peeling alone stalls.

Peeling stops when every occupied bin holds two pixels or more, and it reads only the stages. What
it leaves is found from all the samples: pixels by thresholding, then values by least squares.
"""

import numpy as np
from scipy import fft

from mri_rffast.fourier import PLANE
from mri_rffast.recon.coils import root_sum_of_squares

# An image may be sparse if one pixel for every few samples holds all but this share of its energy.
# Anatomy leaves more, even under light undersampling.
SAMPLES_PER_PIXEL, WEAK_SHARE = 4, 0.02
# Each pass finds pixels over a contrast of 1000 to 1; the next pass takes the fainter ones.
N_PASSES, N_STEPS, FALL, MOMENTUM = 3, 170, 0.96, 0.9
# A pass ends early when its pixels leave this share of what there was to explain.
EXPLAINED = 1e-3
FIT_STEPS = 150


def looks_sparse(differential: np.ndarray, n_samples: int) -> bool:
    """Whether `differential`, `(coils, ny, nx)`, has little but a few strong pixels."""
    power = root_sum_of_squares(differential).ravel() ** 2
    n_weak = len(power) - n_samples // SAMPLES_PER_PIXEL
    return bool(np.partition(power, n_weak - 1)[:n_weak].sum() <= WEAK_SHARE * power.sum())


def complete(
    differenced: np.ndarray, mask: np.ndarray, start: np.ndarray, rounding: float
) -> np.ndarray | None:
    """A sparse image whose k-space is `differenced` on `mask`, or None if none is found.

    Args:
        differenced: `(coils, ny, nx)`, zero off the mask.
        start: The pixels that are already known, of the same shape.
        rounding: The root-mean-square miss that counts as none.
    """
    target, mask, image = (fft.ifftshift(array, PLANE) for array in (differenced, mask, start))
    allowed = rounding * np.sqrt(mask.sum() * len(image))
    for passes_left in range(N_PASSES, -1, -1):
        residual = (target - _forward(image)) * mask
        miss = np.linalg.norm(residual)
        if miss <= allowed:
            return fft.fftshift(image, PLANE)
        found = _find_pixels((residual / miss).astype(np.complex64), mask) if passes_left else None
        if found is None:
            break
        image += miss * found
        image += _fit((target - _forward(image)) * mask, mask, image.any(axis=0), allowed)
    return None


def _find_pixels(residual: np.ndarray, mask: np.ndarray) -> np.ndarray | None:
    """Alternate between the samples and a falling threshold. None if too many pixels pass it."""
    image = previous = np.zeros_like(residual)
    threshold = None
    for _ in range(N_STEPS):
        ahead = image + MOMENTUM * (image - previous)
        left = (residual - _forward(ahead)) * mask
        ahead += _backward(left)
        size = root_sum_of_squares(ahead)
        threshold = FALL * (size.max() if threshold is None else threshold)
        gain = 1 - (threshold / np.maximum(size, threshold)) ** 2
        previous, image = image, ahead * gain
        if 2 * np.count_nonzero(gain) > mask.sum():
            return None
        if np.linalg.norm(left) < EXPLAINED:
            break
    return image


def _fit(residual: np.ndarray, mask: np.ndarray, support: np.ndarray, allowed: float) -> np.ndarray:
    """The image on `support` that explains `residual` best, stopping well below `allowed`."""
    from scipy.sparse.linalg import LinearOperator, cg

    image = np.zeros_like(residual)

    def normal(values: np.ndarray) -> np.ndarray:
        image[:, support] = values.reshape(len(image), -1)
        return _backward(_forward(image) * mask)[:, support].ravel()

    pull = _backward(residual)[:, support].ravel()
    operator = LinearOperator((len(pull), len(pull)), normal, dtype=complex)
    values, _ = cg(operator, pull, rtol=0, atol=allowed / 100, maxiter=FIT_STEPS)
    image[:, support] = values.reshape(len(image), -1)
    return image


def _forward(image: np.ndarray) -> np.ndarray:
    return fft.fft2(image, norm="ortho")


def _backward(kspace: np.ndarray) -> np.ndarray:
    return fft.ifft2(kspace, norm="ortho")
