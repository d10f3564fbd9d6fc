"""Masks on their way into a run, and into the record of its output."""

import base64
import os
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred
from mri_rffast.sampling.design import design_mask
from mri_rffast.sampling.mask import Mask, as_mask
from mri_rffast.workflow.coverage import NEGLIGIBLE_SHARE, held_lines
from mri_rffast.workflow.settings import DEFAULT_ACCELERATION, ScanSettings

# Planes that share samples share one `Mask`, and with it the set-up that is cached on it. Where
# every plane differs, only this many are kept.
KEPT_MASKS = 4

# The scans of a study mostly share their matrix, and so their mask.
_design = lru_cache(1)(design_mask)


def given_mask(settings: ScanSettings, shape: tuple[int, int]) -> tuple[Mask | None, list[str]]:
    """The user's mask, if any, fitted to planes of `shape`, and notes on that."""
    if settings.mask is None:
        return None, []
    if isinstance(settings.mask, str | os.PathLike):
        from mri_rffast.scanner.loading import load_mask

        mask = load_mask(settings.mask, shape)
    else:
        mask = as_mask(settings.mask)
    if mask.shape == shape:
        return mask, []
    given, wanted = ("x".join(map(str, sides)) for sides in (mask.shape, shape))
    if mask.shape == shape[::-1]:
        return mask.transposed(), [f"the {given} mask is transposed to fit planes of {wanted}"]
    raise RffastError(f"the mask is {given}, but the planes are {wanted}; give a mask of {wanted}")


def align_mask(mask: Mask, held: np.ndarray) -> tuple[Mask, list[str]]:
    """`mask`, transposed or centred if only that makes it match the samples `held`."""
    if _agree(mask.array, held):
        return mask, []
    if _agree(mask.array.T, held):
        return mask.transposed(), ["the mask is transposed to match the k-space's samples"]
    if _agree(shifted := np.fft.fftshift(mask.array), held):
        return Mask(shifted), ["the mask had DC in the corner, and was moved to the centre"]
    return mask, []


def _agree(samples: np.ndarray, held: np.ndarray) -> bool:
    return samples.shape == held.shape and (samples ^ held).sum() <= NEGLIGIBLE_SHARE * held.sum()


def design_within(region: np.ndarray, settings: ScanSettings) -> Mask:
    """A mask for the smallest centred rectangle that holds `region`, on the grid of `region`."""
    rows, columns = map(_centred_extent, held_lines(region))
    acceleration = settings.acceleration or DEFAULT_ACCELERATION
    inner = _design((rows, columns), acceleration, settings.lines, settings.seed)
    if inner.shape == region.shape:
        return inner
    samples = np.zeros(region.shape, bool)
    samples[centred(region.shape[0], rows), centred(region.shape[1], columns)] = inner.array
    return Mask(samples, () if inner.lines else inner.stages, inner.centre)


def restrict(mask: Mask, region: np.ndarray) -> Mask:
    """`mask` without its samples outside `region`. If it had any, its stages are lost."""
    return mask if region[mask.array].all() else Mask(mask.array & region)


def _centred_extent(held: np.ndarray) -> int:
    offsets = np.flatnonzero(held) - held.size // 2
    return int(max(-2 * offsets[0], 2 * offsets[-1] + 1))


def mask_reuser() -> Callable[[np.ndarray], Mask | None]:
    """A function from samples to a `Mask`, which is None for no samples."""

    @lru_cache(KEPT_MASKS)
    def build(samples: bytes, shape: tuple[int, ...]) -> Mask:
        return Mask(np.frombuffer(samples, bool).reshape(shape))

    return lambda held: build(held.astype(bool).tobytes(), held.shape) if held.any() else None


def mask_record(samples: np.ndarray) -> dict[str, Any]:
    """`(ny, nx)` booleans as JSON values: bits in row order, deflated, in base 64."""
    packed = zlib.compress(np.packbits(samples).tobytes())
    return {"shape": list(samples.shape), "bits": base64.b64encode(packed).decode()}
