"""What to say of a plane once it is filled in: its error, or why that is unknown, and warnings."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import to_image
from mri_rffast.recon.coils import root_sum_of_squares
from mri_rffast.recon.estimate import has_central_gaps, predicted_error, why_unknown
from mri_rffast.recon.extent import Extent
from mri_rffast.recon.filling import Filled
from mri_rffast.recon.folding import is_regular, is_symmetric
from mri_rffast.recon.holdout import HoldOut
from mri_rffast.sampling.mask import Mask


@dataclass(frozen=True)
class Solved:
    """Coil images, `(coils, ny, nx)`, and their relative error or the reason for having none."""

    images: np.ndarray
    error: float | str
    exact: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def judged(samples: np.ndarray, mask: Mask, reach: Extent, held: HoldOut, filled: Filled) -> Solved:
    """The images of a `filled` plane, with their predicted error and what to beware of."""
    if filled.misses is None:
        return Solved(to_image(np.where(mask.array, samples, filled.kspace)), 0.0, exact=True)
    kspace = np.where(reach.gaps, filled.kspace, samples)
    unknown, warnings = why_unknown(mask, reach, held), []
    if has_central_gaps(mask):
        warnings.append("the centre of k-space has gaps, so the image's contrast may be wrong")
    is_folded = filled.is_unguided and bool(reach.among.any()) and is_regular(mask)
    if is_folded:
        warnings.append(
            "a regular mask folds the image, and without coil maps detail may land in the wrong "
            "place; a graded mask does not"
        )
        # With no phase to tell a pixel from its fold, half of refinement's choices are wrong.
        if is_real := is_symmetric(samples, mask):
            kspace = (kspace + samples) / 2
        if is_real or not held.lines:
            unknown = "a regular mask folds the image, and a held sample fits the fold as well"
    images = to_image(kspace)
    error = unknown or predicted_error(kspace, images, mask, reach, held, filled.misses, is_folded)
    return Solved(images, error, notes=tuple(filled.notes), warnings=tuple(warnings))


def error_beside(solved: Solved, other: np.ndarray) -> float | str:
    """The error of `other` coil images, given refined ones.

    Peeling needs every sample of its stages, so none can be held out from it. Refinement's error
    is nearly orthogonal to anything else made from the same samples, so the squares add.
    """
    if isinstance(solved.error, str):
        return solved.error
    refined = solved.images
    if len(refined) > 1:
        refined, other = root_sum_of_squares(refined), root_sum_of_squares(other)
    return float(np.hypot(solved.error, np.linalg.norm(other - refined) / np.linalg.norm(refined)))
