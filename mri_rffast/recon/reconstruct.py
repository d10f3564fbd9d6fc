"""`reconstruct` and `reconstruct_series`: check, scale, centre, solve, and wrap the result."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.cores import Threads, checked_workers, single_threaded_blas
from mri_rffast.errors import RffastWarning
from mri_rffast.fourier import to_kspace
from mri_rffast.kspace import centring_notes, find_peak, wrapped_axes
from mri_rffast.recon import inputs
from mri_rffast.recon.coils import combine
from mri_rffast.recon.frame import Options, Solution
from mri_rffast.recon.joint import Progress
from mri_rffast.recon.method import solve
from mri_rffast.recon.result import Reconstruction, as_reconstruction, as_series
from mri_rffast.recon.spikes import Spikes, echo_warnings, find_spikes, spike_warning
from mri_rffast.sampling.kspace_grid import seeded
from mri_rffast.sampling.mask import Mask, Masks, as_mask
from mri_rffast.sampling.recognition import with_stages

# With fewer samples than this, handing work to other threads costs more than it saves.
THREADED_SIZE = 2**15

NO_STAGES = 'this mask has no stages to peel, so the image is zero-filled; use method "auto"'


def reconstruct(
    kspace: ArrayLike,
    mask: Mask | ArrayLike,
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    workers: int | None = None,
    denoise: bool = False,
    error_map: bool = False,
) -> Reconstruction:
    """Reconstruct one plane from the samples of `kspace` that lie on `mask`.

    Args:
        kspace: Centred, `(ny, nx)` or `(coils, ny, nx)`. Values off the mask are never read.
        mask: A `Mask`, or booleans of shape `(ny, nx)`.
        method: `"auto"` peels, and refines unless that is exact. `"peel"` is the paper's pipeline.
            `"zero-filled"` sets what is missing to zero.
        maps: Coil sensitivities, `(coils, ny, nx)` or `(sets, coils, ny, nx)`. By default they
            are estimated from the calibration region.
        noise: Noise-only samples, `(coils, n)`, for prewhitening.
        seed: Picks the samples that are held out. The same seed gives the same image.
        workers: Threads to use; by default, all cores. The image does not depend on it.
        denoise: Return the best estimate of the noise-free image. By default the measured samples
            are kept as they are, with their noise.
        error_map: Also predict where the error lies, at the cost of two more reconstructions.

    Raises:
        RffastError: The shapes do not fit, a measured sample is not finite, or the mask is empty.

    Warns:
        RffastWarning: For each of the result's `warnings`, such as a large predicted error.

    Example:
        >>> import mri_rffast as rf
        >>> mask = rf.design_mask((256, 256), acceleration=4)
        >>> rf.reconstruct(rf.to_kspace(rf.shepp_logan()) * mask.array, mask)
        <Reconstruction 256x256, exact>
    """
    mask = as_mask(mask)
    (result,) = reconstruct_frames(
        inputs.plane_as_series(kspace, mask),
        [mask],
        method,
        maps=maps,
        noise=noise,
        seed=seed,
        workers=workers,
        denoise=denoise,
        error_map=error_map,
    )
    return _with_warnings(result)


def reconstruct_series(
    kspace: ArrayLike,
    masks: Masks,
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    workers: int | None = None,
    denoise: bool = False,
    error_map: bool = False,
    progress: Progress | None = None,
) -> Reconstruction:
    """Reconstruct the frames or echoes of one slice together, so that they share their samples.

    The options are those of `reconstruct`. Only `"auto"` joins the frames. It gains most where each
    has another mask, as `design_masks` gives them, and it correlates the frames' noise.

    Args:
        kspace: Centred, `(frames, ny, nx)` or `(frames, coils, ny, nx)`.
        masks: One for each frame, booleans of shape `(frames, ny, nx)`, or one mask for all.
        progress: Called with the number of frames done and the number in all.

    Returns:
        One `Reconstruction`. Its `image` is `(frames, ny, nx)`, and its error is over all frames.

    Example:
        >>> import mri_rffast as rf
        >>> frames = [level * rf.shepp_logan((64, 64)) for level in (1.0, 0.8, 0.5)]
        >>> masks = [rf.design_mask((64, 64), 2, seed=frame) for frame in range(3)]
        >>> rf.reconstruct_series([rf.to_kspace(frame) for frame in frames], masks)
        <Reconstruction 3x64x64, exact>
    """
    results = reconstruct_frames(
        *inputs.checked_series(kspace, masks),
        method,
        maps=maps,
        noise=noise,
        seed=seed,
        workers=workers,
        denoise=denoise,
        error_map=error_map,
        progress=progress,
    )
    return _with_warnings(as_series(results))


def reconstruct_frames(
    kspace: np.ndarray,
    masks: Sequence[Mask],
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    reference: np.ndarray | None = None,
    may_have_spikes: bool = True,
    seed: int = 0,
    workers: int | None = None,
    denoise: bool = False,
    error_map: bool = False,
    progress: Progress | None = None,
) -> list[Reconstruction]:
    """Each frame of `(frames, coils, ny, nx)`. It raises no warning, and so is safe in threads.

    Args:
        reference: A separate reference scan for the coil maps, `(coils, ny, nx)`.
    """
    inputs.check_method(method)
    workers = checked_workers(workers)
    seeded(seed)
    samples = inputs.measured_samples(kspace, masks)
    rounding = inputs.relative_rounding(samples)
    scale = max(float(abs(frame.view(frame.real.dtype)).max()) for frame in samples) or 1.0
    samples /= scale
    if reference is not None and (spikes := find_spikes(reference)):
        reference = spikes.cleaned
    options = Options(
        method=method,
        rounding=rounding,
        maps=None if maps is None else inputs.checked_maps(maps, samples.shape[1:]),
        noise=None if noise is None else inputs.checked_noise(noise, samples.shape[1]) / scale,
        reference=reference,
        denoise=bool(denoise),
        error_map=bool(error_map),
        seed=seed,
        threads=Threads(workers if samples.size >= THREADED_SIZE else 1),
    )
    peak, masks = find_peak(samples), list(masks)
    centred, corner = masks.copy(), peak.corner_axes
    if corner:
        samples = np.fft.fftshift(samples, corner)
        centred = [Mask(np.fft.fftshift(mask.array, corner)) for mask in masks]
    doubts = [echo_warnings(frame, peak.echo_offset) for frame in samples]
    with single_threaded_blas():
        for i, mask in enumerate(centred if may_have_spikes else ()):
            if spikes := find_spikes(samples[i], peak.echo_offset):
                samples[i] = fill_spikes(spikes, mask.array, options)
                where = np.fft.ifftshift(spikes.where, corner) if corner else spikes.where
                doubts[i].append(spike_warning(where, "left out, as if not measured"))
                masks[i] = Mask(masks[i].array & ~where)
        solutions = _solve_along_rows(samples, centred, options, progress)
        images = combine([one.images for one in solutions], options.maps)
    if corner:  # A bare `fft2` may have put the object across the edges.
        power = np.asarray(sum(abs(image) ** 2 for image in images))
        wrapped = tuple(set(wrapped_axes(power, True)) & set(corner))
        unwrap = partial(np.fft.ifftshift, axes=wrapped) if wrapped else np.asarray
        images, solutions = list(map(unwrap, images)), [one.moved(unwrap) for one in solutions]
    notes = centring_notes(corner, peak.echo_offset)
    return [
        as_reconstruction(
            solution, image.astype(samples.dtype, copy=False), scale, mask, options, notes, own
        )
        for solution, image, mask, own in zip(solutions, images, masks, doubts, strict=True)
    ]


def fill_spikes(spikes: Spikes, mask: np.ndarray, options: Options) -> np.ndarray:
    """The samples, `(coils, ny, nx)`, with the values of a reconstruction without the spikes.

    The mask then keeps its stages, its whole lines and its calibration region.
    """
    samples = spikes.cleaned * ~spikes.where
    if options.method == "zero-filled":
        return samples
    reference = spikes.cleaned if options.reference is None else options.reference
    options = replace(options, method="auto", reference=reference, denoise=False, error_map=False)
    (solution,) = solve(samples[None], [Mask(mask & ~spikes.where)], options)
    np.copyto(samples, to_kspace(solution.images), "same_kind", spikes.where)
    return samples


def _solve_along_rows(
    samples: np.ndarray, masks: list[Mask], options: Options, progress: Progress | None
) -> list[Solution]:
    """`solve`, with the masks' stages found, and turned if their lines are columns."""
    if options.method == "peel":
        masks = [with_stages(mask) for mask in masks]
    if all(not mask.stages and (mask.array == mask.array[:1]).all() for mask in masks):
        maps, reference = (
            a if a is None else _turned(a) for a in (options.maps, options.reference)
        )
        turned = replace(options, maps=maps, reference=reference)
        solutions = solve(_turned(samples), [mask.transposed() for mask in masks], turned, progress)
        return [one.moved(_turned) for one in solutions]
    if options.method == "peel" and not all(mask.stages for mask in masks):
        solutions = solve(samples, masks, replace(options, method="zero-filled"), progress)
        return [replace(one, warnings=(NO_STAGES,)) for one in solutions]
    return solve(samples, masks, options, progress)


def _turned(planes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(planes.swapaxes(-2, -1))


def _with_warnings(result: Reconstruction) -> Reconstruction:
    for line in result.warnings:
        warnings.warn(line, RffastWarning, stacklevel=3)
    return result
