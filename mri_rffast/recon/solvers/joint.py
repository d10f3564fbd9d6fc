"""Joint refinement: the frames or echoes of one slice, sharing what they have in common.

The frames are refined together under a blend of three priors: blocks of each frame, blocks of the
principal components, and locally low rank. Held-out samples then choose between that and refining
each alone, so frames with nothing in common lose nothing. A long series is refined in windows that
overlap, and fade into each other.
"""

from collections.abc import Callable, Sequence
from statistics import median

import numpy as np

from mri_rffast.recon.estimate import Estimate, best_share
from mri_rffast.recon.prepare.coils import Coils
from mri_rffast.recon.priors import usual_priors
from mri_rffast.recon.problem import Frame
from mri_rffast.recon.solvers.thresholding import refine
from mri_rffast.threads import ONE_THREAD, Progress, Threads

# The most frames that are refined together, and how many two windows share at least.
WINDOW, OVERLAP = 24, 4
# Refining every frame alone too would double the time. So only this many of a window, the probes,
# are refined alone. The others follow only if the probes' best mixture has less than this share of
# the joint result.
N_PROBES, CLEARLY_JOINT = 2, 0.9
# A frame with this many times the median joint error may be unlike the others, so it is a probe.
ODD = 1.5

Estimates = dict[int, Estimate]


def refine_series(
    unrefined: Sequence[Estimate],
    coils: Coils,
    refine_alone: Callable[[Frame, Threads], Estimate],
    threads: Threads,
    progress: Progress | None,
) -> list[Estimate]:
    """`unrefined`, with those refined that hold samples out. The others still lend theirs."""
    if len(unrefined) == 1:
        return [refine_alone(unrefined[0].frame, threads)]
    results, weights = list(unrefined), np.zeros(len(unrefined))
    alone: Estimates = {}

    def refine_each(new: list[int]) -> Estimates:
        done = threads.map(lambda i, _: refine_alone(unrefined[new[i]].frame, ONE_THREAD), len(new))
        return dict(zip(new, done, strict=True))

    for window in windows(len(unrefined)):
        alone = {i: alone[i] for i in window if i in alone}
        joint = _refine_together(unrefined, window, coils, threads)
        alone |= refine_each([i for i in _probes(joint) if i not in alone])
        if any(one.exact for one in alone.values()) or _joint_share(alone, joint) < CLEARLY_JOINT:
            alone |= refine_each([i for i in joint if i not in alone])
        share = _joint_share(alone, joint)
        for i in list(joint):
            own = _chosen(alone[i], joint.pop(i), share) if i in alone else joint.pop(i)
            weight = min(i - window.start + 1, window.stop - i)
            is_first, weights[i] = not weights[i] or own.exact, weights[i] + weight
            results[i] = own if is_first else results[i].mixed(own, weight / weights[i])
        if progress:
            progress(window.stop, len(unrefined))
    return results


def windows(n_frames: int) -> list[range]:
    """The fewest windows of one length that cover the frames and overlap."""
    count = max(1, -(-(n_frames - OVERLAP) // (WINDOW - OVERLAP)))
    length = -(-(n_frames + (count - 1) * OVERLAP) // count)
    starts = np.linspace(0, n_frames - length, count).round().astype(int).tolist()
    return [range(start, start + length) for start in starts]


def _refine_together(
    unrefined: Sequence[Estimate], window: range, coils: Coils, threads: Threads
) -> Estimates:
    frames, held = ([getattr(unrefined[i], name) for i in window] for name in ("frame", "held"))
    if not any(len(out.y) for out in held):
        return {}
    priors = usual_priors(len(frames), frames[0].mask.shape, threads)
    refined = refine(frames, held, priors, coils, threads)
    return {i: one for i, one in zip(window, refined, strict=True) if len(one.held.y)}


def _probes(joint: Estimates) -> list[int]:
    """A few frames spread through the window, and those that joining them predicts worst."""
    errors = {i: one.held_error for i, one in joint.items()}
    spread = list(joint)[len(joint) // (2 * N_PROBES) :: max(len(joint) // N_PROBES, 1)]
    return [i for i in joint if i in spread or errors[i] > ODD * median(errors.values())]


def _joint_share(alone: Estimates, joint: Estimates) -> float:
    inexact = [i for i in alone if not alone[i].exact]
    return best_share([alone[i] for i in inexact], [joint[i] for i in inexact]) if inexact else 0.0


def _chosen(alone: Estimate, joint: Estimate, share: float) -> Estimate:
    """The window's `share` of `joint`, or less if the frame's own held samples ask for less."""
    return alone if alone.exact else alone.mixed(joint, min(share, best_share([alone], [joint])))
