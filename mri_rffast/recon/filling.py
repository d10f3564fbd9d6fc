"""The three methods: difference, peel, invert, refine, or only some of those.

Samples are complex `(coils, ny, nx)`, zero off the mask, not all zero, and scaled to about 1.
"""

from dataclasses import dataclass, field

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.recon.difference import difference, invert, vertical_difference
from mri_rffast.recon.espirit import MIN_CENTRE, calibration_region, espirit
from mri_rffast.recon.exact import exact_kspace
from mri_rffast.recon.holdout import HoldOut
from mri_rffast.recon.peel import damped, peel_difference
from mri_rffast.recon.refine import refine
from mri_rffast.recon.sparse import looks_sparse
from mri_rffast.sampling.mask import Mask

# Greedy peeling is a better start than zeros if several stages have this many shifts each.
SHIFTS_TO_START = 8


@dataclass(frozen=True)
class Filled:
    """All of k-space, and how far the held samples were missed: `(coils, n)`, None if exact.

    It `is_unguided` if it was refined without coil maps.
    """

    kspace: np.ndarray
    misses: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    is_unguided: bool = False


def peel_exactly(
    samples: np.ndarray, mask: Mask, rounding: float, insist: bool
) -> np.ndarray | None:
    """All of k-space if peeling shows the differential image to be sparse, or else None.

    Empty bins are the sign of that, except under lines, where any empty column is one. There the
    pixels that peeling leaves are sought only if the caller `insist`s.
    """
    if not mask.stages:
        return None
    peeled = peel_difference(difference(samples), mask, rounding, greedy=False)
    if not peeled.empty_share or (mask.lines and peeled.empty_share < 1 and not insist):
        return None
    return exact_kspace(samples, mask.array, to_image(peeled.kspace), rounding)


def peel_greedily(
    samples: np.ndarray, mask: Mask, rounding: float, held: HoldOut | None
) -> np.ndarray:
    """The paper's pipeline on an image that is not sparse. `held` samples are not put back."""
    differenced = difference(samples)
    peeled = peel_difference(differenced, mask, rounding, greedy=True).kspace
    known = mask.array.copy()
    if held is not None:
        known[held.y, held.x] = False
    return invert(damped(peeled, differenced, mask), samples, known)


def peel_and_refine(
    samples: np.ndarray,
    mask: Mask,
    rounding: float,
    held: HoldOut,
    maps: np.ndarray | None,
    workers: int,
) -> Filled:
    """Refine, from the peeled image where that is the better start."""
    notes: list[str] = []
    if maps is None and len(samples) > 1:
        maps = _own_maps(samples, mask, notes)
    rich = len(mask.stages) > 1 and len(mask.stages[0].shifts) >= SHIFTS_TO_START
    start = peel_greedily(samples, mask, rounding, held) if rich else None
    refined = refine(samples, mask.array, held, start, maps, workers)
    if looks_sparse(vertical_difference(to_image(refined.kspace)), mask.n_samples):
        kspace = exact_kspace(samples, mask.array, np.zeros(samples.shape, complex), rounding)
        if kspace is not None:
            return Filled(kspace)
    return Filled(refined.kspace, refined.misses, notes, maps is None)


def _own_maps(samples: np.ndarray, mask: Mask, notes: list[str]) -> np.ndarray | None:
    centre = calibration_region(samples, mask)
    if min(centre.shape[1:]) < MIN_CENTRE:
        notes.append(
            f"the fully sampled centre is under {MIN_CENTRE}x{MIN_CENTRE}, too small for coil "
            "maps, so each coil was reconstructed alone"
        )
        return None
    maps = espirit(centre, mask.shape)
    if len(maps) > 1:
        notes.append("two sets of coil maps were needed; the object may wrap round the image")
    return maps
