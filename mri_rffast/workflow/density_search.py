"""The density under which a pilot scan is reconstructed best, found by simulation.

On a few planes, the density is steepened or flattened while that pays, and then its variants are
tried. The best mask meets the default on all the planes. A change must win by a margin, since the
next scan will differ a little.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import fmean

import numpy as np

from mri_rffast.report.scores import Scores, pool_scores
from mri_rffast.sampling.density import (
    COIL_CENTRE_LINES,
    DEFAULT_CENTRE,
    LINE_JITTER,
    SMALL_COMPLETE_SHARE,
    Density,
)
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import Progress, single_threaded_blas
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.masks import masks_by_plane
from mri_rffast.workflow.plane_reconstruction import reconstruct_planes
from mri_rffast.workflow.planes import Index, count_coils, plane_shape

# The falls to choose from. A steeper one is close to a scan of lower resolution: it can win on a
# noisy pilot, and then loses on a scan with more detail.
FALLS = (0, 0.35, 0.7, 1.1, 1.5, 2, 2.6)
# The narrowest centres. Coil maps need the wider one.
LEAST_CENTRE, LEAST_COIL_CENTRE = 8, 12
# In dB: what a change must gain to be kept, and what the result must gain over the default.
STEP_MARGIN, FINAL_MARGIN = 0.04, 0.1
# In dB: a higher PSNR is exact but for rounding.
EXACT = 100.0
# These bound the time: the steps along the falls, and the planes and samples that each is tried on.
MAX_STEPS, SEARCH_PLANES, SEARCH_SAMPLES = 3, 4, 4 * 256 * 256

Design = Callable[[Density], Sequence[Mask]]
Groups = Sequence[Sequence[Index]]


@dataclass(frozen=True)
class FittedDensity:
    """The `density` found, and its `gain` in PSNR over the default, in dB, on the pilot."""

    density: Density
    gain: float


@single_threaded_blas()
def fit_density(
    pilot: Acquisition,
    groups: Groups,
    design: Design,
    default: Density,
    workers: int | None = None,
    progress: Progress | None = None,
) -> FittedDensity:
    """Search from `default`, on the planes in `groups`. `design` makes a density's masks."""
    n_samples = np.prod(plane_shape(pilot.scan)) * count_coils(pilot.scan) * len(groups[0])
    n_searched = int(np.clip(SEARCH_SAMPLES // n_samples, 1, min(SEARCH_PLANES, len(groups))))
    searched = [groups[(2 * at + 1) * len(groups) // (2 * n_searched)] for at in range(n_searched)]
    variants = _variants(default, pilot.settings.lines, count_coils(pilot.scan))
    # Where one coil's lines happen to fall is worth tenths of a decibel, and is luck that the next
    # scan does not share. The mean over the variants shows the trend.
    probes = variants if default.jitter else variants[:1]
    n_most = 2 + len(variants) + (MAX_STEPS + 1) * len(probes)
    trials = _Trials(pilot, design, default, workers, lambda n: progress and progress(n, n_most))

    def psnr(density: Density) -> float:
        return trials.psnr(density, searched)

    fall = _climb(default.fall, lambda at: fmean(psnr(replace(one, fall=at)) for one in probes))
    best, *others = (replace(one, fall=fall) for one in variants)
    for other in others:
        best = other if psnr(other) > psnr(best) + STEP_MARGIN else best
    gain = trials.psnr(best, groups) - trials.psnr(default, groups)
    if progress:
        progress(n_most, n_most)
    return FittedDensity(best, gain) if gain > FINAL_MARGIN else FittedDensity(default, 0.0)


def _variants(default: Density, lines: bool, n_coils: int) -> list[Density]:
    """The settings besides the fall that are worth trying, the likeliest first."""
    first = replace(default, is_interleaved=True, jitter=0)
    narrow = replace(first, centre=LEAST_CENTRE if n_coils == 1 else LEAST_COIL_CENTRE)
    if not lines:
        return [first, narrow, replace(first, complete_share=SMALL_COMPLETE_SHARE)]
    if n_coils > 1:
        return [first, narrow, replace(first, centre=DEFAULT_CENTRE)]
    return [narrow, replace(narrow, jitter=LINE_JITTER), replace(first, centre=COIL_CENTRE_LINES)]


def _climb(start: float, psnr: Callable[[float], float]) -> float:
    """The fall that is reached by steepening while that pays, or else by flattening."""
    best, nearest = start, int(np.abs(np.subtract(FALLS, start)).argmin())
    for falls in FALLS[nearest + 1 :], FALLS[:nearest][::-1]:
        for fall in falls[:MAX_STEPS]:
            if psnr(fall) <= psnr(best) + STEP_MARGIN:
                break
            best = fall
        if best != start:
            break
    return best


class _Trials:
    """Simulations, each run once. Densities that give the same samples share theirs."""

    def __init__(
        self,
        pilot: Acquisition,
        design: Design,
        default: Density,
        workers: int | None,
        advance: Callable[[int], object],
    ) -> None:
        self.pilot, self.design, self.workers, self.advance = pilot, cache(design), workers, advance
        self.n_stages = len(self.design(default)[0].stages)
        self.scores: dict[bytes, dict[Index, Scores]] = {}

    def psnr(self, density: Density, groups: Groups) -> float:
        """Over `groups`; minus infinity for a mask with fewer stages than the default has."""
        masks = self.design(density)
        if len(masks[0].stages) < self.n_stages:
            return -np.inf
        self.advance(len(self.scores))
        scores = self.scores.setdefault(np.packbits(masks).tobytes(), {})
        if missing := [group for group in groups if group[0] not in scores]:
            simulated = replace(self.pilot, mask_of=masks_by_plane(self.pilot.scan, masks).get)
            for plane in reconstruct_planes(simulated, missing, self.workers):
                assert plane.summary.scores  # Every plane of a simulation has a source.
                scores[plane.summary.index] = plane.summary.scores
        planes = [scores[index] for group in groups for index in group]
        return min(pool_scores(planes, [1] * len(planes)).psnr, EXACT)
