"""One plane, from its samples to its image: difference, peel, invert, refine."""

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image
from mri_rffast.recon.difference import difference, invert
from mri_rffast.recon.peel import peel_difference
from mri_rffast.recon.result import Reconstruction
from mri_rffast.sampling.mask import Mask, as_mask

METHODS = ("auto", "peel", "zero-filled")


def reconstruct_plane(
    kspace: ArrayLike,
    mask: Mask | ArrayLike,
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Reconstruction:
    if method not in METHODS:
        raise RffastError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    mask, kspace = as_mask(mask), np.asarray(kspace)
    if kspace.ndim not in (2, 3) or kspace.shape[-2:] != mask.shape:
        raise RffastError(f"k-space of shape {kspace.shape} does not fit a mask of {mask.shape}")
    dtype = np.result_type(kspace.dtype, np.complex64)
    samples = np.where(mask.array, kspace, 0).reshape(-1, *mask.shape).astype(complex)
    if not np.isfinite(samples).all():
        raise RffastError("some measured samples are NaN or infinite")
    full, exact = samples, False
    if method != "zero-filled" and mask.stages:
        rounding = 1e-6 * np.linalg.norm(samples) / np.sqrt(samples.size)
        peeled = peel_difference(difference(samples), mask, rounding, greedy=False)
        exact = peeled.explained
        if not exact:
            peeled = peel_difference(difference(samples), mask, rounding, greedy=True)
        full = invert(peeled.kspace, samples, mask.array)
    images = to_image(full)
    image = images[0] if len(images) == 1 else np.linalg.norm(images, axis=0)
    return Reconstruction(
        image=image.astype(dtype),
        estimated_error=None,
        estimate_note="no samples were held out",
        exact=exact,
        method=method,
        mask=mask,
    )
