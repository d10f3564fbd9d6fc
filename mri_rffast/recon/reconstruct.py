"""`reconstruct` and `reconstruct_series`. Data goes one way: prepare, solve, assess."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.errors import RffastWarning
from mri_rffast.kspace import centring_notes
from mri_rffast.recon.assess.assessment import assess, has_error_to_locate
from mri_rffast.recon.assess.error_map import thinned
from mri_rffast.recon.method import coils_of, solve
from mri_rffast.recon.phase import phase_under, weights_for
from mri_rffast.recon.prepare import inputs
from mri_rffast.recon.prepare.coils import mix
from mri_rffast.recon.prepare.orientation import Orientation, orient
from mri_rffast.recon.prepare.spikes import Spikes, echo_warnings, find_spikes, spike_warning
from mri_rffast.recon.priors.foreign import one_at_a_time
from mri_rffast.recon.problem import Denoiser, Problem
from mri_rffast.recon.result import Reconstruction, as_series
from mri_rffast.sampling.kspace_grid import seeded
from mri_rffast.sampling.mask import Mask, Masks, as_mask
from mri_rffast.sampling.recognition import with_stages
from mri_rffast.threads import Progress, Threads, checked_workers, single_threaded_blas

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
    prior: Denoiser | None = None,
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
        prior: A denoiser of your own, `prior(image, sigma) -> image`. It gets a copy of a complex
            plane that lies as `image` will, in the units of the input, and the standard deviation
            of the noise to remove. It is called up to 45 times a plane, from one thread at a time.
            Held-out samples choose `sigma`, and its result's share beside ours; a note gives that.

    Raises:
        RffastError: The shapes do not fit, a measured sample is not finite, the mask is empty, or
            `prior` returns another shape or NaN.

    Warns:
        RffastWarning: For each of the result's `warnings`, such as a large predicted error.

    Example:
        >>> import mri_rffast as rf
        >>> mask = rf.design_mask((256, 256), acceleration=4)
        >>> rf.reconstruct(rf.to_kspace(rf.shepp_logan()) * mask.array, mask)
        <Reconstruction 256x256, exact>
    """
    mask = as_mask(mask)
    results = reconstruct_frames(
        inputs.plane_as_series(kspace, mask),
        [mask],
        method,
        maps=maps,
        noise=noise,
        seed=seed,
        workers=workers,
        denoise=denoise,
        error_map=error_map,
        prior=prior,
        with_maps=None,
    )
    return _with_warnings(*_with_phase(results, maps))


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
    prior: Denoiser | None = None,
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
        prior=prior,
        with_maps=None,
        progress=progress,
    )
    return _with_warnings(as_series(_with_phase(results, maps)))


def reconstruct_frames(
    kspace: np.ndarray,
    masks: Sequence[Mask],
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    reference: np.ndarray | None = None,
    may_have_spikes: bool = True,
    with_maps: bool | None = False,
    seed: int = 0,
    workers: int | None = None,
    denoise: bool = False,
    error_map: bool = False,
    prior: Denoiser | None = None,
    progress: Progress | None = None,
) -> list[Reconstruction]:
    """Each frame of `(frames, coils, ny, nx)`. It raises no warning, and so is safe in threads.

    With coils, each `image` has no phase yet: that is for the caller, who knows the other slices.

    Args:
        reference: A separate reference scan for the coil maps, `(coils, ny, nx)`.
        with_maps: Whether results have their coil maps; if None, only where those guided them.
    """
    inputs.check_method(method)
    workers = checked_workers(workers)
    seeded(seed)
    samples = inputs.measured_samples(kspace, masks)
    rounding, shape, dtype = inputs.relative_rounding(samples), samples.shape[1:], samples.dtype
    samples, turned, orientation = orient(samples, masks)
    if method == "peel":
        turned = [with_stages(mask) for mask in turned]
    has_stages = method != "peel" or all(mask.stages for mask in turned)
    if reference is not None and (spikes := find_spikes(reference)):
        reference = spikes.cleaned
    maps = None if maps is None else orientation.transposed(inputs.checked_maps(maps, shape))

    with single_threaded_blas():
        problem = Problem(
            samples=samples,
            masks=turned,
            rounding=rounding,
            method=method if has_stages else "zero-filled",
            maps=maps,
            noise=None
            if noise is None
            else inputs.checked_noise(noise, shape[0]) / orientation.scale,
            reference=None if reference is None else orientation.transposed(reference),
            prior=None if prior is None else orientation.denoiser(one_at_a_time(prior), dtype),
            denoise=bool(denoise),
            seed=seed,
            threads=Threads(workers if samples.size >= THREADED_SIZE else 1),
        )
        screened = [
            _screen(problem, i, mask, orientation, may_have_spikes) for i, mask in enumerate(masks)
        ]

        estimates = solve(problem, progress)
        to_repeat = error_map and any(map(has_error_to_locate, estimates))
        repeats = [solve(one) for one in thinned(problem)] if to_repeat else []

        coils = next((one.coils for one in estimates if one.coils), None)
        coils = coils or coils_of(problem) if with_maps else coils
        found = None
        if with_maps is not False and coils and coils.maps is not None:
            found = orientation.transposed(mix(coils.backward, coils.maps))
        results = []
        for mask, doubts in screened:  # Each estimate is let go as soon as it is assessed.
            own = [repeat.pop(0) for repeat in repeats] if error_map else None
            result = _in_callers_terms(assess(estimates.pop(0), problem, own), orientation, dtype)
            doubts += [*([] if has_stages else [NO_STAGES]), *result.warnings]
            results.append(
                replace(result, method=method, mask=mask, maps=found, warnings=(*doubts,))
            )
    return results


def without_spikes(spikes: Spikes) -> np.ndarray:
    """A fully sampled plane's k-space, `(coils, ny, nx)`, with its `spikes` filled in."""
    scale = abs(spikes.cleaned).max()
    samples = spikes.cleaned[None] / scale
    problem = Problem(
        samples=samples,
        masks=[Mask(np.any(samples[0], axis=0))],
        rounding=inputs.relative_rounding(samples),
    )
    return _filled_in(problem, 0, replace(spikes, cleaned=samples[0])) * scale


def _screen(
    problem: Problem, frame: int, mask: Mask, orientation: Orientation, may_have_spikes: bool
) -> tuple[Mask, list[str]]:
    """Fill in a frame's spikes. Gives the caller's `mask` without them, and the warnings."""
    samples, offset = problem.samples[frame], orientation.peak.echo_offset
    offset = offset[::-1] if orientation.is_transposed else offset
    doubts: list[str] = [*echo_warnings(samples, offset)]
    if not (may_have_spikes and (spikes := find_spikes(samples, offset))):
        return mask, doubts
    samples[:], where = _filled_in(problem, frame, spikes), orientation.flags(spikes.where)
    return Mask(mask.array & ~where), [
        *doubts,
        spike_warning(where, "left out, as if not measured"),
    ]


def _filled_in(problem: Problem, frame: int, spikes: Spikes) -> np.ndarray:
    """A frame's samples, with the values of a reconstruction without its spikes in their place.

    The mask then keeps its stages, its whole lines and its calibration region.
    """
    samples = spikes.cleaned * ~spikes.where
    if problem.method == "zero-filled":
        return samples
    without = replace(
        problem,
        samples=samples[None],
        masks=[Mask(problem.masks[frame].array & ~spikes.where)],
        reference=spikes.cleaned if problem.reference is None else problem.reference,
        method="auto",
        prior=None,
        denoise=False,
    )
    return np.where(spikes.where, solve(without)[0].kspace, samples)


def _in_callers_terms(
    result: Reconstruction, orientation: Orientation, dtype: np.dtype
) -> Reconstruction:
    image, located = orientation.image(result.image.astype(dtype, copy=False)), result.error_map
    coil_images, peak = np.asarray(result.coil_images, dtype), orientation.peak
    return replace(
        result,
        image=image,
        coil_images=image[None] if len(coil_images) == 1 else orientation.image(coil_images),
        error_map=None if located is None else orientation.image(located).astype(image.real.dtype),
        noise_level=result.noise_level and result.noise_level * orientation.scale,
        notes=(
            *centring_notes(peak.corner_axes, peak.echo_offset, peak.power.shape),
            *result.notes,
        ),
    )


def _with_phase(results: list[Reconstruction], maps: ArrayLike | None) -> list[Reconstruction]:
    """The frames under one phase reference, which the first set of their maps then gives too."""
    frames, found = [np.asarray(one.coil_images) for one in results], results[0].maps
    if len(frames[0]) == 1:
        return results
    with single_threaded_blas():
        given = None if maps is None else inputs.checked_maps(maps, frames[0].shape)
        weights = weights_for(frames, given)
    found = None if found is None else found * phase_under(found[0], weights)
    return [
        replace(one, image=one.image * phase_under(weights, images), maps=found)
        for one, images in zip(results, frames, strict=True)
    ]


def _with_warnings(result: Reconstruction) -> Reconstruction:
    for line in result.warnings:
        warnings.warn(line, RffastWarning, stacklevel=3)
    return result
