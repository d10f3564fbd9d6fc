"""How close an image is to its reference. PSNR and SSIM compare magnitudes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import RffastError

# The side of SSIM's square window: scikit-image's default.
SSIM_WINDOW = 7


@dataclass(frozen=True)
class Scores:
    """An image against its reference.

    Attributes:
        psnr: In dB; infinite where the magnitudes agree.
        ssim: Mean structural similarity.
        error: The NRMSE, `||image - reference|| / ||reference||`, or None for an empty reference.

    Example:
        >>> import mri_rffast as rf
        >>> phantom = rf.shepp_logan((64, 64))
        >>> rf.score(phantom, phantom)
        Scores(psnr=inf, ssim=1.0, error=0.0)
    """

    psnr: float
    ssim: float
    error: float | None


def norm(values: np.ndarray) -> float:
    """The Euclidean norm, summed in double precision."""
    return math.sqrt(np.square(np.abs(values), dtype=np.float64).sum())


def score(image: np.ndarray, reference: np.ndarray, peak: float | None = None) -> Scores:
    """Score `image` against `reference`, both `(..., ny, nx)`.

    PSNR is `10 log10(peak^2 / mean((|image| - |reference|)^2))`. SSIM is that of Wang et al., IEEE
    Trans Image Process 13:600 (2004), averaged over the planes. `peak` is the largest magnitude of
    the reference, or of the whole scan that it is a plane of. The error compares complex values if
    both are complex. If only one is, it compares magnitudes, as the other has no phase.

    Example:
        >>> import numpy as np
        >>> import mri_rffast as rf
        >>> scores = rf.score(np.full((8, 8), 0.9), np.ones((8, 8)))
        >>> round(scores.psnr, 1), round(scores.error, 3)
        (20.0, 0.1)
    """
    image, reference = _inexact(image), _inexact(reference)
    if image.shape != reference.shape or image.ndim < 2 or not image.size:
        raise RffastError(
            f"give two images of one shape (ny, nx), not {image.shape} and {reference.shape}"
        )
    magnitude, truth = np.abs(image), np.abs(reference)
    if np.iscomplexobj(image) != np.iscomplexobj(reference):
        image, reference = magnitude, truth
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
    """Mean SSIM over the planes of two images whose peak is 1."""
    from skimage.metrics import structural_similarity

    shape = first.shape[-2:]
    width = min(SSIM_WINDOW, *(side - 1 + side % 2 for side in shape))  # It must be odd, and fit.
    options = {"win_size": width, "data_range": 1, "use_sample_covariance": width > 1}
    planes = zip(first.reshape(-1, *shape), second.reshape(-1, *shape), strict=True)
    return float(np.mean([structural_similarity(*pair, **options) for pair in planes]))
