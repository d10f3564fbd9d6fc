"""The whole method: difference, peel and invert, as in the paper, and then our refinement."""

from dataclasses import replace
from functools import partial

import numpy as np

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon.estimate import Estimate, best_share
from mri_rffast.recon.noise.denoise import denoise
from mri_rffast.recon.noise.level import find_noise
from mri_rffast.recon.prepare.coils import Coils, calibrate, mix
from mri_rffast.recon.prepare.holdout import hold_out_of_peeling
from mri_rffast.recon.priors import usual_priors
from mri_rffast.recon.priors.edges import edge_prior, has_few_edges, has_sharp_edges
from mri_rffast.recon.problem import Frame, Problem
from mri_rffast.recon.rffast.peeling_2d import (
    difference,
    invert,
    peel,
    peel_greedily,
    peel_in_noise,
)
from mri_rffast.recon.rffast.sparse import complete_in_noise, exact_kspace, looks_sparse, refit
from mri_rffast.recon.solvers.grappa import with_grappa
from mri_rffast.recon.solvers.joint import refine_series
from mri_rffast.recon.solvers.least_squares import with_least_squares
from mri_rffast.recon.solvers.plug_and_play import with_denoiser
from mri_rffast.recon.solvers.thresholding import refine
from mri_rffast.recon.solvers.trimming import trimmed
from mri_rffast.threads import Progress, Threads


def solve(problem: Problem, progress: Progress | None = None) -> list[Estimate]:
    """Every frame's k-space."""
    # Difference, peel and invert. That is all it takes where the image is piecewise constant.
    estimates = [difference_peel_invert(frame, problem) for frame in problem.frames()]

    # Refine what peeling could not explain: each frame alone, and a series together too.
    to_refine = problem.method == "auto" and any(len(one.held.y) for one in estimates)
    coils = coils_of(problem) if to_refine or problem.denoise else None
    if coils and to_refine:
        alone = partial(refine_frame, coils=coils)
        estimates = refine_series(estimates, coils, alone, problem.threads, progress)

    # Mix in what else the samples support: a user's prior, and with coils SENSE or GRAPPA.
    for i, one in enumerate(estimates):
        one = with_denoiser(one, problem)
        if problem.maps is not None and one.has_maps:
            one = with_least_squares(one, problem.maps, problem.threads)
        one = trimmed(with_grappa(one, problem.reference))
        estimates[i] = replace(one, noise=find_noise(one, problem))

    return denoise(estimates, coils, problem.seed) if coils and problem.denoise else estimates


def difference_peel_invert(frame: Frame, problem: Problem) -> Estimate:
    """R-FFAST where it is exact, or if the method is `"peel"`; otherwise the samples alone."""
    samples, mask = frame.samples, frame.mask
    if problem.method == "zero-filled" or mask.array.all():
        return Estimate.zero_filled(frame)
    if not samples.any():
        return Estimate.proven(frame, samples)
    if (peeled := _peel_if_sparse(frame, problem.method)) is not None and (
        exact := _exact(frame, to_image(peeled))
    ):
        return exact
    if problem.method != "peel" or not frame.gaps.fillable.any():
        return Estimate.zero_filled(frame)

    # Peeling is robust to noise if the image is sparse, and otherwise greedy. Both run without
    # some samples first, and the one that predicts those better runs on all.
    held, training = hold_out_of_peeling(mask, frame.gaps, np.random.default_rng(frame.seed))

    def tested(kspace: np.ndarray) -> Estimate:
        return Estimate(frame, kspace, held, held.of(kspace - samples))

    greedy = tested(peel_greedily(samples, training, frame.rounding))
    pixels = peel_in_noise(difference(samples), mask, problem.noise_level).pixels
    if (differential := complete_in_noise(samples, training.array, pixels)) is not None:
        robust = tested(invert(to_kspace(differential), samples, training.array))
        if robust.held_error < greedy.held_error:
            differential = refit(samples, mask.array, differential)
            kspace = invert(to_kspace(differential), samples, mask.array)
            is_sparse = looks_sparse(to_image(kspace), mask.n_samples)
            exact = _exact(frame, differential) if is_sparse else None
            return exact or replace(robust, kspace=kspace)
    return replace(greedy, kspace=peel_greedily(samples, mask, frame.rounding))


def refine_frame(frame: Frame, threads: Threads, coils: Coils) -> Estimate:
    """One frame under the block prior, and under the edge prior too if that may suit."""
    mask, held = frame.mask, frame.held
    (refined,) = refine([frame], [held], usual_priors(1, mask.shape, threads), coils, threads)
    image = to_image(mix(coils.forward[:1], refined.kspace))
    is_sparse = looks_sparse(image, mask.n_samples)
    if is_sparse and (exact := _exact(frame, np.zeros(frame.samples.shape, complex))):
        return exact
    if not ((is_sparse or has_few_edges(image)) and has_sharp_edges(image)):
        return refined
    (edges,) = refine([frame], [held], [edge_prior], coils, threads)
    return refined.mixed(edges, best_share([refined], [edges]))


def coils_of(problem: Problem) -> Coils:
    return calibrate(problem.samples, problem.masks, problem.noise, problem.maps, problem.reference)


def _peel_if_sparse(frame: Frame, method: str) -> np.ndarray | None:
    """The differential image's k-space as far as it peels, or None if it shows no sparsity.

    Empty bins are the sign of that, except under lines, where any empty column is one. There only
    `"peel"` goes on to seek the pixels that are left; `"auto"` has refinement to fall back on.
    """
    samples, mask = frame.samples, frame.mask
    if not mask.stages:
        return None
    # The sum of the coils has their support, and is quicker to refuse.
    for coils in (samples.sum(axis=0)[None], samples) if len(samples) > 1 else (samples,):
        rounding = frame.rounding * np.sqrt(len(samples) / len(coils))
        peeled = peel(difference(coils), mask, rounding, greedy=False)
        if not peeled.empty_share or (mask.lines and peeled.empty_share < 1 and method != "peel"):
            return None
    return peeled.kspace


def _exact(frame: Frame, start: np.ndarray) -> Estimate | None:
    """The exact image, if one is found from `start`, a guess at the differential image."""
    kspace = exact_kspace(frame.samples, frame.mask.array, start, frame.rounding)
    return None if kspace is None else Estimate.proven(frame, kspace)
