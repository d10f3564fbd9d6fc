"""The whole method: difference, peel, invert, refine, predict the error.

Samples are complex `(frames, coils, ny, nx)`: centred, zero off each frame's mask, and scaled to
about 1. One plane is a series of one frame.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon.coils import Coils, calibrate, mix, root_sum_of_squares
from mri_rffast.recon.denoise import denoise
from mri_rffast.recon.error import predict_error
from mri_rffast.recon.error_map import locate_errors
from mri_rffast.recon.frame import Fill, Frame, Options, Solution
from mri_rffast.recon.holdout import hold_out_of_peeling
from mri_rffast.recon.joint import Progress, frame_seeds, refine_series
from mri_rffast.recon.noise import find_noise
from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.recon.priors.edges import edge_prior, has_few_edges, has_sharp_edges
from mri_rffast.recon.refine import Refined, refine
from mri_rffast.recon.rffast import difference, invert, peel, peel_greedily, peel_in_noise
from mri_rffast.recon.sparse import complete_in_noise, exact_kspace, looks_sparse, refit
from mri_rffast.sampling.mask import Mask

# Greedy peeling is a better start than zeros if several stages have this many shifts each.
SHIFTS_TO_START = 8
# Robust peeling has found the support if it leaves under this share of the samples' energy.
PEELED_SHARE = 0.05


def solve(
    samples: np.ndarray, masks: Sequence[Mask], options: Options, progress: Progress | None = None
) -> list[Solution]:
    """Every frame's image, with its predicted error."""
    given = zip(samples, masks, frame_seeds(masks, options.seed), strict=True)
    others = (
        np.asarray(samples.any(axis=(0, 1)))
        if len(masks) > 1 and options.method == "auto"
        else None
    )
    frames = [Frame(own, mask, options.rounding, seed, others) for own, mask, seed in given]
    coils = None

    # Difference, peel and invert. That is all it takes where the image is piecewise constant.
    exact = [peel_exactly(frame, options.method) for frame in frames]
    fills = [fill or zero_fill(frame) for frame, fill in zip(frames, exact, strict=True)]
    todo = [i for i, frame in enumerate(frames) if not exact[i] and frame.gaps.fillable.any()]
    if options.method == "peel":
        for i in todo:
            fills[i] = peel_roughly(frames[i], options.noise_level)

    # Refine what peeling could not explain: each frame alone, and a series together too.
    todo = [i for i in todo if len(frames[i].held.y)] if options.method == "auto" else []
    if todo or options.denoise:
        coils = calibrate(samples, masks, options.noise, options.maps, options.reference)
    if todo and coils:
        if len(frames) == 1:
            refined = {0: refine_frame(frames[0], coils, options)}
        else:
            refined = refine_series(frames, todo, coils, refine_frame, options, progress)
        for i in todo:
            fills[i] = as_fill(
                frames[i], refined.pop(i), coils, any(mask != masks[0] for mask in masks)
            )

    # Predict the error from the samples that were held out, and take the noise away if asked.
    noises = [find_noise(*pair, options) for pair in zip(frames, fills, strict=True)]
    solutions = list(map(predict_error, frames, fills, (noise.level for noise in noises)))
    if options.denoise and coils:
        rng = np.random.default_rng(options.seed)
        solutions = denoise(frames, fills, noises, solutions, coils, rng)
    if options.error_map:
        again = partial(solve, options=replace(options, method="auto", error_map=False))
        return locate_errors(frames, fills, solutions, again, options.denoise, options.seed)
    return solutions


def peel_exactly(frame: Frame, method: str) -> Fill | None:
    """All of k-space if peeling shows the differential image to be sparse, or else None.

    Empty bins are the sign of that, except under lines, where any empty column is one. There only
    `"peel"` goes on to seek the pixels that are left; `"auto"` has refinement to fall back on.
    """
    samples, mask = frame.samples, frame.mask
    if method == "zero-filled" or mask.array.all():
        return None
    if not samples.any():
        return Fill(samples)
    if not mask.stages:
        return None
    # The sum of the coils has their support, and is quicker to refuse.
    for coils in (samples.sum(axis=0)[None], samples) if len(samples) > 1 else (samples,):
        rounding = frame.rounding * np.sqrt(len(samples) / len(coils))
        peeled = peel(difference(coils), mask, rounding, greedy=False)
        if not peeled.empty_share or (mask.lines and peeled.empty_share < 1 and method != "peel"):
            return None
    kspace = exact_kspace(samples, mask.array, to_image(peeled.kspace), frame.rounding)
    return None if kspace is None else Fill(kspace)


def peel_roughly(frame: Frame, noise_level: float | None) -> Fill:
    """Peeling where it is not exact: robust to noise if the image is sparse, and otherwise greedy.

    Both run without some samples first, and the one that predicts those better runs on all.
    """
    samples, mask = frame.samples, frame.mask
    held, training = hold_out_of_peeling(mask, frame.gaps, np.random.default_rng(frame.seed))
    misses = held.of(peel_greedily(samples, training, frame.rounding) - samples)
    peeled = peel_in_noise(difference(samples), mask, noise_level)
    differential = complete_in_noise(samples, training.array, peeled.pixels)
    if differential is not None:
        own = held.of(invert(to_kspace(differential), samples, training.array) - samples)
        if held.energy(own) < held.energy(misses):
            differential = refit(samples, mask.array, differential)
            kspace = invert(to_kspace(differential), samples, mask.array)
            exact = looks_sparse(to_image(kspace), mask.n_samples) and as_exact(frame, differential)
            return exact or Fill(kspace, held, own)
    return Fill(peel_greedily(samples, mask, frame.rounding), held, misses)


def refine_frame(frame: Frame, coils: Coils, options: Options) -> Refined:
    """One frame's virtual coils under the block prior, and the edge prior if that may suit."""
    samples, mask, held = mix(coils.forward, frame.samples), frame.mask, frame.held
    problem, threads = ([samples], mask.array[None], [held]), options.threads
    training, start = held.training(mask.array), None
    if len(mask.stages) > 1 and len(mask.stages[0].shifts) >= SHIFTS_TO_START:
        start = peel_greedily(samples, mask, frame.rounding, training)[None]
    refined = refine(*problem, [BlockPrior(mask.shape, threads)], coils.maps, start, threads)
    images = np.asarray(refined.images)
    is_sparse = looks_sparse(images, mask.n_samples)
    if is_sparse and coils.maps is not None:
        is_sparse = looks_sparse(to_image(refined.kspace[0]), mask.n_samples)
    if is_sparse and (exact := as_exact(frame, np.zeros(frame.samples.shape, complex))):
        return Refined(exact.kspace[None], [])
    if not ((is_sparse or has_few_edges(images)) and has_sharp_edges(images)):
        return refined
    if len(mask.stages) > 1:
        differenced = difference(samples)
        peeled = peel_in_noise(differenced, mask, options.noise_level).kspace
        left = np.linalg.norm((differenced - peeled) * mask.array) / np.linalg.norm(differenced)
        start = invert(peeled, samples, training)[None] if left**2 < PEELED_SHARE else start
    edges = refine(*problem, [edge_prior], coils.maps, start, threads)
    return refined.blended(edges, [held])


def as_exact(frame: Frame, start: np.ndarray) -> Fill | None:
    """The exact image, if one is found from `start`, a guess at the differential image."""
    kspace = exact_kspace(frame.samples, frame.mask.array, start, frame.rounding)
    return None if kspace is None else Fill(kspace)


def as_fill(frame: Frame, refined: Refined, coils: Coils, is_joint: bool) -> Fill:
    """A refined frame, brought back from the virtual coils to the measured ones."""
    if refined.is_exact:
        return Fill(refined.kspace[0])
    held = frame.held
    has_maps = coils.maps is not None
    predicted = refined.misses[0] + coils.forward @ held.of(frame.samples)
    misses = coils.backward @ predicted - held.of(frame.samples)
    kspace = mix(coils.backward, refined.kspace[0])
    residual = None
    if refined.residual is not None:
        left_out = root_sum_of_squares((frame.samples - kspace) * frame.mask.array) ** 2
        residual = refined.residual[0] + left_out
    return Fill(kspace, held, misses, has_maps, not has_maps, coils.notes, residual, is_joint)


def zero_fill(frame: Frame) -> Fill:
    return Fill(frame.samples, frame.held, -frame.held.of(frame.samples))
