"""How close an image is to its reference. PSNR and SSIM compare magnitudes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import RffastError

# The usual settings of SSIM (Wang et al. 2004), with the square window of scikit-image.
SSIM_WINDOW = 7
SSIM_LUMINANCE_FLOOR = 0.01**2
SSIM_CONTRAST_FLOOR = 0.03**2


@dataclass(frozen=True)
class Scores:
    """An image against its reference.

    Attributes:
        psnr: In dB; infinite where the magnitudes agree.
        ssim: Mean structural similarity.
        error: `||image - reference|| / ||reference||`, or None for an empty reference.
    """

    psnr: float
    ssim: float
    error: float | None


def norm(values: np.ndarray) -> float:
    """The Euclidean norm, summed in double precision."""
    return math.sqrt(np.square(np.abs(values), dtype=np.float64).sum())


def score(image: np.ndarray, reference: np.ndarray, peak: float | None = None) -> Scores:
    """Score `image` against `reference`, both `(..., ny, nx)`.

    `peak` is the largest magnitude of the reference, or of the whole scan that it is a plane of.
    """
    image, reference = _inexact(image), _inexact(reference)
    if image.shape != reference.shape or image.ndim < 2 or not image.size:
        raise RffastError(
            f"give two images of one shape (ny, nx), not {image.shape} and {reference.shape}"
        )
    magnitude, truth = np.abs(image), np.abs(reference)
    peak = peak or float(truth.max()) or 1.0
    magnitude, truth = magnitude / peak, truth / peak
    size = norm(reference)
    return Scores(
        psnr=_decibels(norm(magnitude - truth) ** 2 / truth.size),
        ssim=_similarity(magnitude.astype(np.float32), truth.astype(np.float32)),
        error=norm(image - reference) / size if size else None,
    )


def pool_scores(planes: Sequence[Scores], norms: Sequence[float]) -> Scores:
    """The scores of a whole scan, from planes that share one peak and have the given `norms`."""
    return Scores(
        psnr=_decibels(sum(10 ** (-plane.psnr / 10) for plane in planes) / len(planes)),
        ssim=sum(plane.ssim for plane in planes) / len(planes),
        error=pool_errors([plane.error for plane in planes], norms),
    )


def pool_errors(errors: Sequence[float | None], norms: Sequence[float]) -> float | None:
    """The relative error over all planes whose own is known, or None if there are none."""
    known = [(error, size) for error, size in zip(errors, norms, strict=True) if error is not None]
    total = math.hypot(*(size for _, size in known))
    return math.hypot(*(error * size for error, size in known)) / total if total else None


def _inexact(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values)
    return values.astype(np.result_type(values, np.float32), copy=False)


def _decibels(mean_square: float) -> float:
    return -10 * math.log10(mean_square) if mean_square else math.inf


def _similarity(first: np.ndarray, second: np.ndarray) -> float:
    """Mean SSIM over every window that fits inside two images whose peak is 1."""
    width = min(SSIM_WINDOW, *first.shape[-2:])
    unbiased = width**2 / max(width**2 - 1, 1)
    mean_first, mean_second = _window_means(first, width), _window_means(second, width)
    product, squares = mean_first * mean_second, mean_first**2 + mean_second**2
    covariance = unbiased * (_window_means(first * second, width) - product)
    variances = unbiased * (_window_means(first**2 + second**2, width) - squares)
    luminance = (2 * product + SSIM_LUMINANCE_FLOOR) / (squares + SSIM_LUMINANCE_FLOOR)
    structure = (2 * covariance + SSIM_CONTRAST_FLOOR) / (variances + SSIM_CONTRAST_FLOOR)
    return float(np.mean(luminance * structure, dtype=np.float64))


def _window_means(values: np.ndarray, width: int) -> np.ndarray:
    """Means over all `width` by `width` windows: `(..., ny - width + 1, nx - width + 1)`."""
    for _ in range(2):
        n_windows = values.shape[-2] - width + 1
        sums = values[..., :n_windows, :].copy(order="K")
        for offset in range(1, width):
            sums += values[..., offset : offset + n_windows, :]
        values = sums.swapaxes(-2, -1)
    return values / width**2
