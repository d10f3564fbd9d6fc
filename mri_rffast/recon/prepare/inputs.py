"""Checking what a caller hands to `reconstruct`."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.errors import RffastError
from mri_rffast.sampling.mask import Mask, Masks, as_mask, frame_mask, listed_masks

METHODS = ("auto", "peel", "zero-filled")
# Errors of this many units in the last place count as rounding: an FFT makes a few.
ROUNDING_UNITS = 8
# In double precision the limit is looser, since the caller's own arithmetic adds to it.
DOUBLE_ROUNDING = 1e-11


def check_method(method: str) -> None:
    if method not in METHODS:
        raise RffastError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")


def plane_as_series(kspace: ArrayLike, mask: Mask) -> np.ndarray:
    """`([coils,] ny, nx)` as `(1, coils, ny, nx)`."""
    array, (ny, nx) = _numbers(kspace, "k-space"), mask.shape
    if array.ndim not in (2, 3) or array.shape[-2:] != mask.shape or not array.size:
        is_coil_last = array.ndim == 3 and array.shape[:2] == (ny, nx)
        hint = "; move the coil axis first" if is_coil_last else ""
        raise RffastError(
            f"k-space of shape {array.shape} does not fit the mask: it must be ({ny}, {nx}) or "
            f"(coils, {ny}, {nx}){hint}"
        )
    return array.reshape(1, -1, ny, nx)


def checked_series(kspace: ArrayLike, masks: Masks) -> tuple[np.ndarray, list[Mask]]:
    """`(frames, [coils,] ny, nx)` as `(frames, coils, ny, nx)`, and a mask for each frame."""
    array = _numbers(kspace, "k-space")
    if array.ndim not in (3, 4) or not array.size:
        raise RffastError(
            f"a series has the shape (frames, ny, nx) or (frames, coils, ny, nx), not {array.shape}"
        )
    if not (listed := listed_masks(masks)):
        each = [as_mask(cast(ArrayLike, masks))] * len(array)
    elif len(listed) != len(array):
        raise RffastError(
            f"there are {len(listed)} masks for {len(array)} frames; give one for each frame, on "
            "the first axis, or one for all"
        )
    else:
        each = [frame_mask(mask, frame) for frame, mask in enumerate(listed)]
    for frame, mask in enumerate(each):
        if mask.shape != array.shape[-2:]:
            raise RffastError(
                f"the mask of frame {frame} has the shape {mask.shape}, but the frames have "
                f"{array.shape[-2:]}; frames go on the first axis"
            )
    return array.reshape(len(array), -1, *array.shape[-2:]), each


def measured_samples(kspace: np.ndarray, masks: Sequence[Mask]) -> np.ndarray:
    """`(frames, coils, ny, nx)` as complex numbers in their own precision, zero off the masks."""
    single = np.result_type(kspace.dtype, np.complex64) == np.complex64
    samples = np.zeros(kspace.shape, np.complex64 if single else np.complex128)
    for own, frame, mask in zip(samples, kspace, masks, strict=True):
        np.copyto(own, frame, where=mask.array)
    if not np.isfinite(samples).all():
        bad = np.argwhere(~np.isfinite(samples))
        first = [i for axis, i in enumerate(bad[0].tolist()) if axis > 1 or kspace.shape[axis] > 1]
        raise RffastError(
            f"k-space is NaN or infinite at {len(bad)} of its measured samples, the first at "
            f"{tuple(first)}; leave them out of the mask"
        )
    return samples


def relative_rounding(samples: np.ndarray) -> float:
    """The rounding error of a sample, as a share of the root mean square of all of k-space."""
    if samples.dtype == np.complex128:
        with np.errstate(over="ignore"):
            if not all(np.array_equal(part, part.astype(np.complex64)) for part in samples):
                return DOUBLE_ROUNDING
    return ROUNDING_UNITS * float(np.finfo(np.float32).eps)


def checked_maps(maps: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """`maps` as complex64 `(sets, coils, ny, nx)`, for samples of `shape`."""
    array = _numbers(maps, "coil maps")
    full = array.reshape((1,) * (4 - array.ndim) + array.shape)
    if full.shape[1:] != shape or not 1 <= len(full) <= shape[0]:
        raise RffastError(
            f"coil maps of shape {array.shape} do not fit k-space of shape {shape}; give one map "
            "per coil, with any sets on an axis before that"
        )
    if not np.isfinite(full).all() or not full.any():
        raise RffastError("the coil maps are all zero, or hold NaN or infinity")
    return (full / abs(full).max()).astype(np.complex64)


def checked_noise(noise: ArrayLike, n_coils: int) -> np.ndarray:
    """`noise` as `(coils, n)`."""
    array = np.atleast_2d(_numbers(noise, "noise"))
    if array.ndim != 2 or len(array) != n_coils or not np.isfinite(array).all():
        raise RffastError(
            f"noise must be finite samples of shape ({n_coils}, n); got shape {array.shape}"
        )
    return array


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise RffastError(f"{name} must be an array of numbers with rows of one length") from error
    if array.dtype.kind not in "iufc":
        raise RffastError(f"{name} must be an array of numbers, not of {array.dtype}")
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        return np.where(values.mask, np.nan, array)
    return array
