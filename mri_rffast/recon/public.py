"""`reconstruct`, as callers see it."""

import warnings

from numpy.typing import ArrayLike

from mri_rffast.errors import RffastWarning
from mri_rffast.recon.pipeline import reconstruct_plane
from mri_rffast.recon.result import Reconstruction
from mri_rffast.sampling.mask import Mask


def reconstruct(
    kspace: ArrayLike,
    mask: Mask | ArrayLike,
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Reconstruction:
    """Reconstruct one plane from the samples of `kspace` that lie on `mask`.

    Args:
        kspace: Centred, `(ny, nx)` or `(coils, ny, nx)`. Values off the mask are never read.
        mask: A `Mask`, or booleans of shape `(ny, nx)`.
        method: `"auto"` peels, and refines unless that is exact. `"peel"` is the paper's pipeline.
            `"zero-filled"` sets what is missing to zero.
        maps: Coil sensitivities, `(coils, ny, nx)` or `(sets, coils, ny, nx)`. By default they
            are estimated from the centre.
        noise: Noise-only samples, `(coils, n)`, for prewhitening.
        seed: Picks the samples that are held out. The same seed gives the same image.
        workers: Threads to use; by default, all cores. The image does not depend on it.

    Raises:
        RffastError: The shapes do not fit, a measured sample is not finite, or the mask is empty.

    Warns:
        RffastWarning: For each of the result's `warnings`, such as a large predicted error.
    """
    result = reconstruct_plane(
        kspace, mask, method, maps=maps, noise=noise, seed=seed, workers=workers
    )
    for line in result.warnings:
        warnings.warn(line, RffastWarning, stacklevel=2)
    return result
