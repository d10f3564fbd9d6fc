"""Finding the stages again in a mask that has come as a bare array."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.fourier import centred, frequencies
from mri_rffast.sampling.density import COMPLETE_SHARE, POINT_FALL, SMALL_COMPLETE_SHARE, Density
from mri_rffast.sampling.design import graded_masks
from mri_rffast.sampling.mask import Mask
from mri_rffast.sampling.paper import paper_mask

# One shift cannot locate a pixel.
MIN_SHIFTS = 2


def with_stages(mask: Mask) -> Mask:
    """`mask` with the lattices of the paper's mask or a graded one, if it samples those whole."""
    if mask.stages or mask.n_samples < mask.shape[1]:
        return mask
    for model in _models(mask):
        shifts = [_whole_shifts(mask.array, stage) for stage in model.stages]
        if min(map(len, shifts), default=0) >= MIN_SHIFTS:
            stages = (replace(s, shifts=own) for s, own in zip(model.stages, shifts, strict=True))
            return Mask(mask.array, tuple(stages), mask.centre)
    return mask


def _models(mask: Mask) -> Iterator[Mask]:
    """The masks of ours whose lattices `mask` may have."""
    yield paper_mask(mask.shape)
    for share in COMPLETE_SHARE, SMALL_COMPLETE_SHARE:
        density = Density(POINT_FALL, complete_share=share)
        yield graded_masks(mask.shape, 1, mask.acceleration, False, 0, density)[0]


def _whole_shifts(array: np.ndarray, stage: Stage) -> tuple[tuple[int, int], ...]:
    grid = array[centred(array.shape[0], stage.shape[0]), centred(array.shape[1], stage.shape[1])]
    counts = np.bincount(stage.coset(*frequencies(stage.shape))[grid], minlength=stage.n_members)
    return tuple(
        divmod(s, stage.period[1]) for s in np.flatnonzero(counts == stage.n_bins).tolist()
    )
