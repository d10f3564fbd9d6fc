"""Telling coils from slices in a stack of complex planes.

Coils see one object under smooth weights. So neighbours are as alike in detail as in outline, and
within a small patch their magnitudes are multiples of one another. Slices share the outline only.
"""

import numpy as np

from mri_rffast.fourier import frequencies, to_kspace
from mri_rffast.io.raw.evidence import coarse_images, weigh

# Distances from DC, in samples. Detail is taken where the signal still stands well above noise.
OUTLINE, DETAIL = (0, 4), (8, 24)
# How many times more neighbours differ in detail than in outline: under 2 for real coils, with or
# without undersampling, and over 3 for real slices.
MAX_FADING = 2.4
PATCH_SIDE = 4
# Patchwise over whole disagreement: under 0.04 for real coils, and over 0.18 for real slices.
# Undersampling and coarse matrices raise it, so only a low value is proof.
PATCH_RATIO = 0.06
# Different pictures of a like outline, such as a training batch, share less detail than this.
UNRELATED = 0.03


def coil_doubt(planes: np.ndarray, is_kspace: bool) -> float | None:
    """None if the tamed `(n, ny, nx)` are not coils; otherwise, the lower the surer."""
    kspace = planes if is_kspace else to_kspace(planes)
    is_full = np.mean(kspace != 0) > 0.9
    # Once its neighbours are skipped, DC would speak for the whole outline.
    evened = kspace if is_full else kspace / np.sqrt(np.linalg.norm(kspace, axis=0) + 1e-20)
    outline, detail = (_likeness(evened, *ring) for ring in (OUTLINE, DETAIL))
    fading = (1 - detail) / (1.001 - outline)
    ratio = patch_ratio(coarse_images(kspace))
    is_assortment = is_full and detail < UNRELATED < outline / 4
    is_coils = ratio < PATCH_RATIO or (fading < MAX_FADING and not is_assortment)
    return ratio * max(fading, 1) if is_coils else None


def _likeness(kspace: np.ndarray, inner: int, outer: int) -> float:
    """The mean squared correlation of neighbouring planes in a ring about the peak."""
    ky, kx = frequencies(kspace.shape[1:])
    shifts = [weigh(kspace, axis).off_centre for axis in (1, 2)]
    radius = np.roll(np.hypot(ky, kx), shifts, (0, 1))
    ring = kspace[:, (radius >= min(inner, radius.max() / 2)) & (radius < outer)].astype(complex)
    power = np.sum(np.abs(ring) ** 2, axis=1)
    shared = np.abs(np.sum(ring[:-1] * ring[1:].conj(), axis=1)) ** 2
    both = power[:-1] * power[1:]
    return float(np.mean(shared[both > 0] / both[both > 0])) if both.any() else 0.0


def patch_ratio(images: np.ndarray) -> float:
    """The energy beyond multiples of one image in each patch, over that in the whole."""
    n, rows, columns = len(images), *(side // PATCH_SIDE for side in images.shape[1:])
    cropped = images[:, : rows * PATCH_SIDE, : columns * PATCH_SIDE].astype(float)
    if not cropped.any():
        return 1.0
    patches = cropped.reshape(n, rows, PATCH_SIDE, columns, PATCH_SIDE).transpose(1, 3, 0, 2, 4)
    local = np.linalg.svd(patches.reshape(-1, n, PATCH_SIDE**2), compute_uv=False)
    whole = np.linalg.svd(cropped.reshape(n, -1), compute_uv=False)
    rounding = 1e-9 * whole[0] ** 2
    return float((np.sum(local[:, 1:] ** 2) + rounding) / (np.sum(whole[1:] ** 2) + rounding))
