"""The masks that a user gives or a simulation designs, fitted to the planes of a scan."""

import os
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from operator import mul

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred
from mri_rffast.io.scan import Scan
from mri_rffast.sampling.density import Density, default_density
from mri_rffast.sampling.design import graded_masks
from mri_rffast.sampling.mask import Mask, as_masks
from mri_rffast.workflow.coverage import NEGLIGIBLE_SHARE, Coverage, sampled_lines
from mri_rffast.workflow.planes import FRAME_AXES, Index, describe_shape, plane_shape, series_of
from mri_rffast.workflow.settings import DEFAULT_ACCELERATION, ScanSettings

# The scans of a study mostly share their matrix, and so their mask.
_design = lru_cache(1)(graded_masks)


def given_masks(
    scan: Scan, settings: ScanSettings, coverage: Coverage | None
) -> tuple[Sequence[Mask], list[str]]:
    """The user's masks, transposed or centred if only that fits the scan, and notes on that."""
    if settings.mask is None:
        return (), []
    shape = plane_shape(scan)
    if isinstance(settings.mask, str | os.PathLike):
        from mri_rffast.scanner.loading import load_masks_with_notes

        found, said = load_masks_with_notes(settings.mask, shape)
    else:
        found, said = as_masks(settings.mask), ()
    masks, notes = list(found), list(said)
    given, wanted = ("x".join(map(str, sides)) for sides in (masks[0].shape, shape))
    if shape not in (masks[0].shape, masks[0].shape[::-1]):
        raise RffastError(
            f"the mask is {given}, but the planes are {wanted}; give a mask of {wanted}"
        )
    _check_count(len(masks), scan)
    if masks[0].shape != shape:
        masks = [mask.transposed() for mask in masks]
        notes.append(f"the {given} mask is transposed to fit planes of {wanted}")
    if coverage is None:
        return masks, notes
    sampled = coverage.union if len(masks) == 1 else coverage.samples(series_of(scan)[0][0])
    if agree(first := masks[0].array, sampled):
        return masks, notes
    if agree(first.T, sampled):
        masks = [mask.transposed() for mask in masks]
        notes.append("the mask is transposed to match the k-space's samples")
    elif agree(np.fft.fftshift(first), sampled):
        masks = [Mask(np.fft.fftshift(mask.array)) for mask in masks]
        notes.append("the mask had DC in the corner, and was moved to the centre")
    return masks, notes


def _check_count(n_masks: int, scan: Scan) -> None:
    """There is one mask for all, for each frame, or for the echoes of each point in time."""
    sizes = dict(zip(scan.axes, scan.data.shape, strict=True))
    counts = list(accumulate((sizes.get(name, 1) for name in FRAME_AXES), mul, initial=1))
    if n_masks not in counts:
        naming = "name the axis of time in a bare array with --axes"
        raise RffastError(
            f"there are masks for {n_masks} frames, but the scan has {counts[-1]}, "
            f"as it is {describe_shape(scan.axes, scan.data.shape)}; give one mask, or "
            + ("one for each frame" if counts[-1] > 1 else naming)
        )


def masks_by_plane(scan: Scan, masks: Sequence[Mask]) -> dict[Index, Mask]:
    """Each plane's mask. Slices share them, and so do neighbouring frames if there are fewer."""
    return {
        index: masks[frame * len(masks) // len(frames)]
        for frames in (series_of(scan) if masks else ())
        for frame, index in enumerate(frames)
    }


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two `(ny, nx)` patterns have the same samples, but for a negligible share."""
    return one.shape == other.shape and (one ^ other).sum() <= NEGLIGIBLE_SHARE * other.sum()


def design_within(
    region: np.ndarray,
    settings: ScanSettings,
    n_frames: int,
    n_coils: int,
    density: Density | None = None,
) -> list[Mask]:
    """Masks for the smallest centred rectangle that holds `region`, on the grid of `region`."""
    rows, columns = map(centred_extent, sampled_lines(region))
    acceleration = settings.acceleration or DEFAULT_ACCELERATION
    density = density or default_density(acceleration, settings.lines, n_coils)
    inner = _design((rows, columns), n_frames, acceleration, settings.lines, settings.seed, density)
    if (rows, columns) == region.shape:
        return list(inner)
    samples = np.zeros((n_frames, *region.shape), bool)
    samples[:, centred(region.shape[0], rows), centred(region.shape[1], columns)] = inner
    pairs = zip(samples, inner, strict=True)
    return [Mask(own, () if mask.lines else mask.stages, mask.centre) for own, mask in pairs]


def restrict(mask: Mask, region: np.ndarray) -> Mask:
    """`mask` without its samples outside `region`. If it had any, its stages are lost."""
    return mask if region[mask.array].all() else Mask(mask.array & region)


def centred_extent(lines: np.ndarray) -> int:
    """The length of the shortest centred range that holds every one of the flagged `lines`."""
    offsets = np.flatnonzero(lines) - lines.size // 2
    return int(max(-2 * offsets[0], 2 * offsets[-1] + 1))
