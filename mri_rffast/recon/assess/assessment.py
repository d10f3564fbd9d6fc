"""From an `Estimate` to a `Reconstruction`: its predicted error, and what to beware of."""

from collections.abc import Iterator, Sequence

import numpy as np

from mri_rffast.errors import Note
from mri_rffast.kspace import root_sum_of_squares
from mri_rffast.recon.assess.error import Energy, missing_energy, relative_error
from mri_rffast.recon.assess.error_map import locate_error
from mri_rffast.recon.assess.gap_error import ROUGH_PHASE
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.prepare.gaps import has_one_phase
from mri_rffast.recon.problem import Problem
from mri_rffast.recon.result import Reconstruction, large_error_warnings

# Fewer held points than this say too little about the rest, and fewer lines say it roughly.
MIN_HELD_POINTS, FEW_LINES = 8, 3
# A fully sampled centre narrower than this leaves gaps that outweigh all others.
MIN_CENTRE = 5
# A prediction is rough if partial Fourier's missing side holds this share of it.
ROUGH_SHARE = 0.5
# The share of k-space beyond the acquired resolution from which that is said.
NOTABLE_SHARE = 0.25
# From this share of the image's peak, noise is plain to see.
NOISY = 0.015

ROUGH = "the predicted error is rough"


def assess(
    estimate: Estimate, problem: Problem, repeats: Sequence[Estimate] | None = None
) -> Reconstruction:
    """One frame's result, in the problem's units. With coils, its image is a magnitude.

    Args:
        repeats: If an error map is wanted, the frame's estimates from `thinned` problems.
    """
    images = estimate.coil_images()
    image = images[0] if len(images) == 1 else root_sum_of_squares(images, 0)
    error, located = None, None
    notes, warnings = [*estimate.notes], [*_mask_warnings(estimate)]
    if _is_flawless(estimate):
        error, reason, located = 0.0, None, np.zeros(image.shape)
    elif (reason := _why_unknown(estimate)) is None:
        is_joint = problem.method == "auto" and any(m != problem.masks[0] for m in problem.masks)
        energy = missing_energy(estimate, is_joint)
        error = relative_error(estimate, images, energy)
        if repeats:
            located = locate_error(estimate, images, repeats, energy, error)
        for is_warning, line in _roughness(estimate, energy):
            (warnings if is_warning else notes).append(line)

    level, peak = estimate.noise.level, float(abs(image).max())
    if level is None and problem.denoise:
        text = f"no noise was removed, as its level is unknown: {estimate.noise.reason}"
        warnings.append(Note(text, "not denoised"))
    elif level is None:
        notes.append(Note(f"the noise level is unknown: {estimate.noise.reason}", "noise unknown"))
    elif not problem.denoise and level > NOISY * peak > 0:
        text = f"the noise is {level / peak:.1%} of the peak; --denoise (denoise=True) would help"
        notes.append(Note(text, "noisy"))
    return Reconstruction(
        image=image,
        coil_images=images,
        error_map=None if repeats is None else located,
        estimated_error=error,
        estimate_note=reason,
        noise_level=level,
        exact=estimate.exact,
        method=problem.method,
        mask=estimate.frame.mask,
        notes=tuple(notes),
        warnings=(*warnings, *large_error_warnings(error)),
    )


def has_error_to_locate(estimate: Estimate) -> bool:
    return not (_is_flawless(estimate) or _why_unknown(estimate))


def _is_flawless(estimate: Estimate) -> bool:
    return estimate.exact or (estimate.frame.is_whole and estimate.denoised is None)


def _why_unknown(estimate: Estimate) -> str | None:
    """Why the error of an estimate that is not exact cannot be predicted, or None if it can."""
    frame, held, gaps = estimate.frame, estimate.held, estimate.frame.gaps
    if estimate.is_folded and (not held.lines or has_one_phase(frame.samples, frame.mask)):
        return "a regular mask folds the image, and a held sample fits the fold as well"
    if _has_gaps_in_centre(estimate):
        return "the centre of k-space has gaps, and no other sample can stand in for those"
    is_too_few = not held.lines and (len(held.y) < MIN_HELD_POINTS or not held.weight.any())
    if gaps.among.any() and is_too_few:
        return "too few samples lie outside the centre to hold some out"
    if gaps.is_low_resolution and estimate.denoised is None:
        return "nothing is missing within the acquired resolution, and what lies beyond is unknown"
    return None


def _has_gaps_in_centre(estimate: Estimate) -> bool:
    frame = estimate.frame
    is_open = not (estimate.exact or estimate.has_maps) and frame.gaps.fillable.any()
    return bool(is_open and min(frame.mask.centre) < MIN_CENTRE)


def _mask_warnings(estimate: Estimate) -> Iterator[str]:
    if _has_gaps_in_centre(estimate):
        yield "the centre of k-space has gaps, so the image's contrast may be wrong"
    if estimate.is_folded:
        yield (
            "a regular mask folds the image, and without coil maps detail may land in the wrong "
            "place; a graded mask does not"
        )


def _roughness(estimate: Estimate, energy: Energy) -> Iterator[tuple[bool, str]]:
    """What the predicted error cannot promise, each with whether that is worth a warning."""
    gaps, held = estimate.frame.gaps, estimate.held
    if energy.one_sided > ROUGH_SHARE * energy.total:
        if energy.roughness > ROUGH_PHASE:
            cause = "partial Fourier needs a smooth phase, and this image's is not"
            yield True, f"{cause}: edges may be wrong, and {ROUGH} and may be too low"
        else:
            yield False, f"{ROUGH}: most of it lies on the side that partial Fourier left out"
    elif held.lines and len(set(held.y)) < FEW_LINES:
        yield False, f"{ROUGH}: few lines lie outside the centre"
    if gaps.beyond.mean() > NOTABLE_SHARE:
        yield False, "the predicted error is against a full scan of the acquired resolution only"
