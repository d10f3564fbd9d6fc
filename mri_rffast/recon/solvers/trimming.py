"""The last step of solving: taking back what the samples cannot support."""

from dataclasses import replace

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.kspace import root_sum_of_squares, sum_of_squares
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.prepare.gaps import has_one_phase
from mri_rffast.recon.prepare.line_power import expected_power

# Without coil maps a prior may be guessing, unless it predicts held samples to within this share.
WELL_PREDICTED = 0.3
# Among more folds than this, half of its guesses are wrong.
MANY_FOLDS = 7
# A guessed line with over this many times the power that it should have is mostly invented,
# unless a measured line beside its gap is as strong, as near an echo that is off centre.
MOST_POWER = 1.8
# Beside a centre of fewer lines than this, it is the empty air that tells what is missing. Air is
# darker than the first share of the mean, and must take up the second share of the image.
NARROW_CENTRE, DARK, LEAST_AIR = 8, 0.2, 0.03


def trimmed(estimate: Estimate) -> Estimate:
    """`estimate` with nothing beyond the acquired resolution, and with its guesses scaled down.

    It may overwrite the estimate's k-space.
    """
    frame, gaps = estimate.frame, estimate.frame.gaps
    if estimate.exact or estimate.kspace is frame.samples:
        return estimate
    samples, mask = frame.samples, frame.mask
    kspace = estimate.kspace.astype(samples.dtype, copy=False)
    kspace[:, gaps.corners] *= estimate.corner_share
    np.copyto(kspace, samples, where=~(gaps.fillable | gaps.corners))

    known = mask.array if frame.shared is None else frame.shared
    held_size = np.linalg.norm(estimate.held.of(samples))
    is_guessed = (
        not estimate.has_maps and np.linalg.norm(estimate.residuals) > WELL_PREDICTED * held_size
    )
    if is_guessed and estimate.held.lines:
        power, rows = sum_of_squares(kspace).sum(axis=1, dtype=float), np.any(known, axis=1)
        measured = np.flatnonzero(np.any(mask.array, axis=1))
        after = np.searchsorted(measured, np.arange(len(rows)))
        beside = power[measured.take([after - 1, after], mode="clip")].max(axis=0)
        most = np.maximum(MOST_POWER * expected_power(power, np.any(mask.array, axis=1)), beside)
        kspace[:, ~rows] *= (most / np.maximum(power, most))[~rows, None] ** 2
    if _is_half_wrong(estimate, is_guessed, known):
        kspace = (kspace + samples) / 2
    return replace(estimate, kspace=kspace)


def _is_half_wrong(estimate: Estimate, is_guessed: bool, known: np.ndarray) -> bool:
    """Whether the prior had too little to choose by. `known` is where any frame has a sample."""
    frame, mask = estimate.frame, estimate.frame.mask
    if estimate.is_folded:
        n_outer = np.count_nonzero(known) - np.prod(mask.centre)
        has_many_folds = np.count_nonzero(frame.gaps.among & ~known) > (MANY_FOLDS - 1) * n_outer
        # An image with one phase gives nothing by which to tell a pixel from its fold.
        if (is_guessed and has_many_folds) or has_one_phase(frame.samples, mask):
            return True
    if not (is_guessed and mask.lines and frame.shared is None and mask.centre[0] < NARROW_CENTRE):
        return False
    magnitude = root_sum_of_squares(to_image(frame.samples))
    return bool(np.mean(magnitude < DARK * magnitude.mean()) < LEAST_AIR)
