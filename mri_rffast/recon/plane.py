"""A plane of centred, scaled samples, through one method to its coil images and their error."""

from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.recon.coils import Mixing, mix, orthonormal, virtual_coils
from mri_rffast.recon.extent import extent
from mri_rffast.recon.filling import Filled, peel_and_refine, peel_exactly, peel_greedily
from mri_rffast.recon.holdout import HoldOut, hold_out
from mri_rffast.recon.verdict import Solved, error_beside, judged
from mri_rffast.sampling.mask import Mask


@dataclass(frozen=True)
class Options:
    """What `reconstruct` was given beside the samples. `rounding` is relative."""

    method: str
    rounding: float
    maps: np.ndarray | None
    noise: np.ndarray | None
    seed: int
    workers: int


def solve(samples: np.ndarray, mask: Mask, options: Options) -> Solved:
    """Reconstruct `samples`, `(coils, ny, nx)`, keeping each of them as it was measured."""
    if mask.array.all():
        return Solved(to_image(samples), 0.0)
    if options.method == "peel" and not mask.stages:
        warning = 'this mask has no stages to peel, so the image is zero-filled; use method "auto"'
        solved = solve(samples, mask, replace(options, method="zero-filled"))
        return replace(solved, warnings=(warning,))
    rounding = options.rounding * float(np.linalg.norm(samples)) / np.sqrt(samples.size)
    if options.method != "zero-filled":
        insist = options.method == "peel"
        kspace = peel_exactly(samples, mask, rounding, insist) if samples.any() else samples
        if kspace is not None:
            return Solved(to_image(kspace), 0.0, exact=True)
    if not samples.any():
        return Solved(samples, 0.0)

    reach = extent(samples, mask.array)
    if not (reach.gaps.any() or reach.corners.any()):
        return Solved(to_image(samples), "nothing is missing within the acquired resolution")
    held = hold_out(mask, reach, np.random.default_rng(options.seed))
    if options.method == "zero-filled" or not len(held.y):
        filled = Filled(samples, samples[:, held.y, held.x])
    else:
        filled = _refined(samples, mask, rounding, held, options)
    solved = judged(samples, mask, reach, held, filled)
    if options.method != "peel":
        return solved
    peeled = to_image(np.where(reach.gaps, peel_greedily(samples, mask, rounding, None), samples))
    return Solved(peeled, error_beside(solved, peeled), warnings=solved.warnings)


def _refined(
    samples: np.ndarray, mask: Mask, rounding: float, held: HoldOut, options: Options
) -> Filled:
    """`peel_and_refine` on whitened, compressed coils, brought back to the measured ones."""
    if len(samples) == 1:
        return peel_and_refine(samples, mask, rounding, held, None, options.workers)
    coils: Mixing = virtual_coils(samples[:, mask.array], options.noise)
    maps = options.maps
    if maps is not None:
        maps = orthonormal(mix(coils.forward, maps))
    virtual = mix(coils.forward, samples)
    filled = peel_and_refine(virtual, mask, rounding, held, maps, options.workers)
    kspace = mix(coils.backward, filled.kspace)
    if filled.misses is None:
        return Filled(kspace)
    guesses = coils.backward @ (filled.misses + virtual[:, held.y, held.x])
    notes = filled.notes
    if len(virtual) < len(samples):
        notes = [f"{len(samples)} coils were compressed to {len(virtual)}", *notes]
    return Filled(kspace, guesses - samples[:, held.y, held.x], notes, filled.is_unguided)
