"""Sparse recovery of the differential image from all the samples: exactly, or down to the noise.

Peeling stops when every occupied bin holds two pixels or more, and it reads only the stages. What
it leaves is found from all the samples: pixels by iterative thresholding, then their values `d` by
least squares on that support, `min ||W (M F d - y)||`. `W` undoes the colour that the difference
gives to noise. Arrays are `(coils, ny, nx)`, and samples are zero off the mask.
"""

from functools import partial

import numpy as np
from numpy import fft

from mri_rffast.fourier import PLANE, to_image, to_kspace
from mri_rffast.kspace import root_sum_of_squares
from mri_rffast.recon.prepare.gaps import strongest_fold
from mri_rffast.recon.rffast.peeling_2d import (
    difference,
    difference_filter,
    invert,
    vertical_difference,
)

# A pixel of the differential image counts as zero below this many times a sample's rounding.
ZERO_ROUNDINGS = 30
# An axis on which more than this share of the frequencies was measured limits nothing by itself.
WELL_COVERED = 0.9
# An image may be sparse if one pixel for every few samples holds all but this share of its energy.
# Anatomy leaves more, even under light undersampling.
SAMPLES_PER_PIXEL, WEAK_SHARE = 4, 0.02
# The threshold falls by this factor with each step, down to this many times the noise of a pixel.
# Noise alone passes that floor in 4 of 10,000 pixels. A slower fall finds no more images.
FALL, MOMENTUM, ABOVE_NOISE = 0.93, 0.85, 2.8
# The search ends after this many steps at that floor. The second number bounds it in any case.
SETTLING_STEPS, MAX_STEPS = 10, 200
# The search gives up when it has fewer samples than this for each pixel, as it then never recovers.
LEAST_SAMPLES = 3
# An image whose pixels leave more than this share of the samples' energy is anatomy, or just noise.
NOISY_SHARE = 0.25
# An exact search also ends when its pixels leave this share of the samples' norm. Least squares
# then removes them, and the next pass finds fainter ones, which single precision had hidden.
EXPLAINED, N_PASSES = 1e-3, 4
# The most steps of least squares, and in noise, where further ones gain nothing.
FIT_STEPS, NOISY_FIT_STEPS = 150, 25
# Keeps `W` finite near ky = 0, and least squares quick.
LEAST_RESPONSE = 0.02

_forward, _backward = partial(fft.fft2, norm="ortho"), partial(fft.ifft2, norm="ortho")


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


def looks_sparse(images: np.ndarray, n_samples: int) -> bool:
    """Whether the vertical difference of `images` has little but a few strong pixels."""
    power = root_sum_of_squares(vertical_difference(images)).ravel() ** 2
    n_weak = len(power) - n_samples // SAMPLES_PER_PIXEL
    return bool(np.partition(power, n_weak - 1)[:n_weak].sum() <= WEAK_SHARE * power.sum())


def complete(
    differenced: np.ndarray, mask: np.ndarray, start: np.ndarray, rounding: float
) -> np.ndarray | None:
    """A sparse image whose k-space is `differenced` on `mask`, or None if none is found.

    Args:
        differenced: `(coils, ny, nx)`, zero off the mask.
        start: The pixels that are already known, of the same shape.
        rounding: The root-mean-square residual that counts as none.
    """
    target, mask, image = (fft.ifftshift(array, PLANE) for array in (differenced, mask, start))
    allowed = rounding * np.sqrt(mask.sum() * len(image))
    for passes_left in range(N_PASSES, -1, -1):
        residual = (target - _forward(image)) * mask
        size = np.linalg.norm(residual)
        if size <= allowed:
            return fft.fftshift(image, PLANE)
        if not passes_left or (found := _find_pixels(residual / size, mask, 0 * image)) is None:
            break
        image += size * found
        image += _fit((target - _forward(image)) * mask, mask, image, allowed, FIT_STEPS)
    return None


def complete_in_noise(
    samples: np.ndarray, mask: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    """A sparse differential image that explains `samples` down to their noise, or None.

    `start` holds the pixels that are known already.
    """
    target, known, image = (fft.ifftshift(a, PLANE) for a in (difference(samples), mask, start))
    found = _find_pixels(target, known, image, enough=0)
    if found is None or not found.any():
        return None
    left = np.linalg.norm((target - _forward(found)) * known) / np.linalg.norm(target * known)
    if left**2 > NOISY_SHARE:
        return None
    return refit(samples, mask, fft.fftshift(found, PLANE))


def refit(samples: np.ndarray, mask: np.ndarray, differential: np.ndarray) -> np.ndarray:
    """`differential` with the values on its support that explain noisy `samples` best."""
    weight = mask / (abs(difference_filter(len(mask))) ** 2 + LEAST_RESPONSE)
    arrays = difference(samples), weight, differential.astype(complex)
    target, weight, image = (fft.ifftshift(array, PLANE) for array in arrays)
    residual = (target - _forward(image)) * weight
    allowed = float(np.linalg.norm(residual)) / 100
    image += _fit(residual, weight, image, allowed, NOISY_FIT_STEPS)
    return fft.fftshift(image, PLANE)


def _find_pixels(
    target: np.ndarray, mask: np.ndarray, start: np.ndarray, enough: float = EXPLAINED
) -> np.ndarray | None:
    """Alternate between the samples and a falling threshold. None if the pixels are too many.

    The noise is read off the residual. The search ends there, or at a residual's norm of `enough`.
    """
    target, image = target.astype(np.complex64), start.astype(np.complex64)
    previous, threshold, n_settled = image, np.inf, 0
    for _ in range(MAX_STEPS):
        ahead = image + MOMENTUM * (image - previous)
        residual = (target - _forward(ahead)) * mask
        pull, size = _backward(residual), float(np.linalg.norm(residual))
        floor = max(ABOVE_NOISE * size / np.sqrt(mask.size), 1e-9)
        if threshold == np.inf:
            threshold = float(root_sum_of_squares(pull).max())
        threshold = max(FALL * threshold, floor)
        ahead += pull
        gain = 1 - (threshold / np.maximum(root_sum_of_squares(ahead), threshold)) ** 4
        previous, image = image, ahead * gain.astype(np.float32)
        if LEAST_SAMPLES * np.count_nonzero(gain) > mask.sum():
            return None
        n_settled += threshold == floor
        if n_settled == SETTLING_STEPS or size < enough:
            break
    return image


def _fit(
    residual: np.ndarray, weight: np.ndarray, found: np.ndarray, allowed: float, n_steps: int
) -> np.ndarray:
    """The change to the pixels `found` that explains weighted `residual`, to below `allowed`."""
    from scipy.sparse.linalg import LinearOperator, cg

    image, support = np.zeros_like(residual), np.any(found, axis=0)

    def normal(values: np.ndarray) -> np.ndarray:
        image[:, support] = values.reshape(len(image), -1)
        return _backward(_forward(image) * weight)[:, support].ravel()

    pull = _backward(residual)[:, support].ravel()
    operator = LinearOperator((len(pull), len(pull)), normal, dtype=complex)
    values, _ = cg(operator, pull, rtol=0, atol=allowed / 100, maxiter=n_steps)
    image[:, support] = values.reshape(len(image), -1)
    return image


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
