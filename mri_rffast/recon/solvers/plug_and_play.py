"""Refinement with a user's denoiser as the prior, and held-out samples as its guard.

This is plug-and-play (Venkatakrishnan et al., IEEE GlobalSIP 2013:945). The search for a threshold
chooses the denoiser's `sigma`. Its result is then mixed with ours in the share that predicts the
held samples best, so a denoiser that knows less than we do gets none.
"""

from dataclasses import replace

import numpy as np

from mri_rffast.errors import Note
from mri_rffast.kspace import sum_of_squares
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.phase import phase_under, weights_for
from mri_rffast.recon.prepare.coils import mix
from mri_rffast.recon.prepare.holdout import HoldOut
from mri_rffast.recon.priors.foreign import ForeignPrior
from mri_rffast.recon.problem import Problem
from mri_rffast.recon.solvers.thresholding import Effort, refine

# A denoiser may take seconds, so it is called at most 45 times.
BRIEF = Effort(fall=0.86, search=32, rounds=(2, 3, 3, 5))
# The held samples vouch for a change of the missing ones of up to this many times their own power.
VOUCHED = 4
# A gain counts only beyond this many standard errors, found from so many runs of held samples.
CHANCE, N_RUNS = 3, 32


def with_denoiser(ours: Estimate, problem: Problem) -> Estimate:
    """`ours`, mixed with the result of the problem's prior if it has one, and a note of that."""
    frame, coils = ours.frame, ours.coils
    if problem.prior is None:
        return ours
    if coils is None or (coils.maps is None and len(frame.samples) > 1):
        reason = "nothing was refined" if coils is None else "the coils have no maps"
        return replace(ours, notes=(*ours.notes, f"the prior was not used, as {reason}"))
    phase = np.ones(frame.mask.shape)
    if coils.maps is not None:
        weights = weights_for([ours.coil_images()], problem.maps)
        phase = phase_under(weights, mix(coils.backward, coils.maps[0]))
    prior = ForeignPrior(problem.prior, phase)
    (theirs,) = refine([frame], [ours.held], [prior], coils, problem.threads, effort=BRIEF)
    share = _guarded_share(ours, theirs)
    note = Note(f"the prior's share of the result is {share:.0%}, by held-out samples", "prior")
    return replace(ours.mixed(theirs, share), notes=(*ours.notes, note))


def _guarded_share(ours: Estimate, theirs: Estimate) -> float:
    """The least-squares share of `theirs`, less what chance and unlike gaps could account for."""
    step, weight = theirs.residuals - ours.residuals, HoldOut.shares([ours.held])
    at_held = float(sum_of_squares(step) @ weight)
    at_gaps = float(sum_of_squares(theirs.kspace - ours.kspace)[ours.frame.gaps.fillable].mean())
    if not (at_held and at_gaps):
        return 0.0
    share = -(ours.residuals.conj() * step).real.sum(axis=0) @ weight / at_held
    slopes = ((ours.residuals + share * step).conj() * step).real.sum(axis=0) * weight
    spread = np.linalg.norm([run.sum() for run in np.array_split(slopes, N_RUNS)]) / at_held
    return float(np.clip(share - CHANCE * spread, 0, 1) * min(VOUCHED * at_held / at_gaps, 1))
