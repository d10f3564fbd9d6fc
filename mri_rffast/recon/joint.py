"""Joint refinement: the frames or echoes of one slice, sharing what they have in common.

The frames are refined together under a blend of three priors: blocks of each frame, blocks of the
principal components, and locally low rank. Held-out samples then choose between that and refining
each alone, so frames with nothing in common lose nothing. A long series is refined in windows that
overlap, and fade into each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from mri_rffast.cores import ONE_THREAD, Threads
from mri_rffast.recon.coils import Coils, mix
from mri_rffast.recon.frame import Frame, Options
from mri_rffast.recon.holdout import NOTHING_HELD, blend_share
from mri_rffast.recon.priors import Prior
from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.recon.priors.low_rank import ComponentPrior, LowRankPrior
from mri_rffast.recon.refine import Refined, refine
from mri_rffast.sampling.mask import Mask

# The most frames that are refined together, and how many two windows share at least.
WINDOW, OVERLAP = 24, 4
# So many frames of a window are refined alone at first. If they ask for this share of the joint
# result or more, the others would gain nothing from it.
N_PROBES, CLEARLY_JOINT = 2, 0.9
# So is a frame whose squared misses are this many times the median: it may be unlike the others.
ODD = 1.5

# Called with the number of frames done and the number in all.
Progress = Callable[[int, int], object]


def refine_series(
    frames: Sequence[Frame],
    todo: Sequence[int],
    coils: Coils,
    refine_alone: Callable[[Frame, Coils, Options], Refined],
    options: Options,
    progress: Progress | None,
) -> dict[int, Refined]:
    """The frames that `todo` lists, each as a series of one, on the virtual coils."""
    results: dict[int, Refined] = {}
    weights = dict.fromkeys(todo, 0.0)
    alone: dict[int, Refined] = {}
    each = replace(options, threads=ONE_THREAD)

    def refine_each(new: list[int]) -> dict[int, Refined]:
        done = options.threads.map(
            lambda at, _: refine_alone(frames[new[at]], coils, each), len(new)
        )
        return {i: replace(own, images=None) for i, own in zip(new, done, strict=True)}

    for window in windows(len(frames)):
        alone = {i: alone[i] for i in window if i in alone}
        joint = _refine_together(frames, window, todo, coils, options.threads)
        listed = [i for i in window if i in weights]
        alone |= refine_each([i for i in _probes(frames, listed, joint) if i not in alone])
        is_exact = any(own.is_exact for own in alone.values())
        if is_exact or _joint_share(frames, alone, joint) < CLEARLY_JOINT:
            alone |= refine_each([i for i in listed if i not in alone])
        share = _joint_share(frames, alone, joint)
        for i in listed:
            own = joint.pop(i)
            if i in alone:
                own = _chosen(frames[i], alone[i], own, share)
            weight = min(i - window.start + 1, window.stop - i)
            weights[i] += weight
            is_first = i not in results or own.is_exact
            results[i] = own if is_first else results[i].mixed(own, weight / weights[i])
        if progress:
            progress(window.stop, len(frames))
    return results


def series_priors(shape: tuple[int, ...], threads: Threads = ONE_THREAD) -> list[Prior]:
    return [ComponentPrior(shape, threads), LowRankPrior(threads), BlockPrior(shape, threads)]


def windows(n_frames: int) -> list[range]:
    """The fewest windows of one length that cover the frames and overlap."""
    count = max(1, -(-(n_frames - OVERLAP) // (WINDOW - OVERLAP)))
    length = -(-(n_frames + (count - 1) * OVERLAP) // count)
    starts = np.linspace(0, n_frames - length, count).round().astype(int).tolist()
    return [range(start, start + length) for start in starts]


def frame_seeds(masks: Sequence[Mask], seed: int) -> list[int]:
    """Frames with one mask hold out the same samples, or each would give the others' away."""
    first: dict[bytes, int] = {}
    return [seed + first.setdefault(np.packbits(m.array).tobytes(), len(first)) for m in masks]


def _probes(frames: Sequence[Frame], listed: list[int], joint: dict[int, Refined]) -> list[int]:
    """A few frames spread through the window, and those that joining them predicts worst."""
    missed = {i: frames[i].held.energy(joint[i].misses[0]) for i in listed}
    spread = listed[len(listed) // (2 * N_PROBES) :: max(len(listed) // N_PROBES, 1)]
    return [i for i in listed if i in spread or missed[i] > ODD * median(missed.values())]


def _joint_share(
    frames: Sequence[Frame], alone: dict[int, Refined], joint: dict[int, Refined]
) -> float:
    inexact = [i for i in alone if not alone[i].is_exact]
    misses = ([one[i].misses[0] for i in inexact] for one in (alone, joint))
    return blend_share([frames[i].held for i in inexact], *misses) if inexact else 0.0


def _chosen(frame: Frame, alone: Refined, joint: Refined, share: float) -> Refined:
    """The window's `share` of `joint`, unless the frame's own held samples prefer it alone."""
    if alone.is_exact:
        return alone
    if frame.held.energy(alone.misses[0]) < frame.held.energy(joint.misses[0]):
        share = min(share, blend_share([frame.held], alone.misses, joint.misses))
    return alone.mixed(joint, share)


def _refine_together(
    frames: Sequence[Frame], window: range, todo: Sequence[int], coils: Coils, threads: Threads
) -> dict[int, Refined]:
    if not set(window) & set(todo):
        return {}
    held = [frames[i].held if i in todo else NOTHING_HELD for i in window]
    samples = [mix(coils.forward, frames[i].samples) for i in window]
    mask = np.stack([frames[i].mask.array for i in window])
    priors = series_priors(mask.shape[1:], threads)
    refined = refine(samples, mask, held, priors, coils.maps, threads=threads)
    return {
        i: Refined(
            refined.kspace[at, None],
            [refined.misses[at]],
            None if refined.residual is None else refined.residual[at, None],
        )
        for at, i in enumerate(window)
    }
