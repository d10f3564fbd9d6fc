"""What there is to reconstruct: the samples that were measured, or a simulated faster scan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_kspace
from mri_rffast.io.scan import Scan
from mri_rffast.sampling.mask import Mask
from mri_rffast.workflow.coverage import Coverage, held_samples, survey
from mri_rffast.workflow.masks import align_mask, design_within, given_mask, mask_reuser, restrict
from mri_rffast.workflow.planes import (
    Index,
    combine_coils,
    is_finite,
    is_real_image,
    plane_indices,
    plane_shape,
    stated_samples,
)
from mri_rffast.workflow.settings import ScanSettings
from mri_rffast.workflow.simulation import (
    Simulation,
    full_image,
    in_source_terms,
    prepare_simulation,
)

Mode = Literal["measured", "simulated", "converted"]

# Where k-space is empty at more than this share of a mask or a grid, that is said and heeded.
NOTABLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Acquisition:
    """How the planes of a scan are sampled.

    Attributes:
        mask_of: A plane's mask, or None if it has no sample.
        simulation: Only in the mode `"simulated"`.
    """

    scan: Scan
    mode: Mode
    mask_of: Callable[[Index], Mask | None]
    simulation: Simulation | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def plane(self, index: Index) -> tuple[np.ndarray, np.ndarray | None]:
        """A plane's k-space, `([coils,] ny, nx)`, and any reference, `(ny, nx)` and unfinished."""
        if self.simulation is None:
            return self.scan.data[index], None
        images = full_image(self.scan, index, self.simulation)
        return to_kspace(images), combine_coils(images)

    def finish(self, image: np.ndarray) -> np.ndarray:
        """A reconstructed plane as it is shown and written."""
        if self.simulation is None:
            return image
        return in_source_terms(image, self.scan, self.simulation)


def plan_acquisition(scan: Scan, settings: ScanSettings) -> Acquisition:
    """Reconstruct what was measured if k-space is undersampled; otherwise simulate or convert."""
    mask, notes = given_mask(settings, plane_shape(scan))
    coverage = survey(scan) if scan.domain == "kspace" else None
    if coverage is not None:
        if not coverage.union.any():
            raise RffastError("the k-space holds no sample: every value is zero")
        if mask is not None:
            mask, turns = align_mask(mask, coverage.union)
            notes += turns
        if _is_undersampled(scan, coverage, mask, settings):
            return _measured(scan, coverage, mask, settings, notes)
    if settings.acceleration == 1 and not settings.alters_source:
        full = Mask(np.ones(scan.data.shape[-2:], bool) if coverage is None else coverage.union)
        return Acquisition(scan, "converted", lambda index: full)
    return _simulated(scan, coverage, mask, settings, notes)


def _is_undersampled(
    scan: Scan, coverage: Coverage, mask: Mask | None, settings: ScanSettings
) -> bool:
    if coverage.has_gaps:
        return True
    if mask is None:
        asks_to_simulate = settings.acceleration or settings.lines or settings.alters_source
        return coverage.is_partial_fourier and not asks_to_simulate
    if not (coverage.union & ~mask.array).any():
        return True
    # NaN may stand for the samples that were skipped.
    return not all(is_finite(scan, index) for index in plane_indices(scan))


def _measured(
    scan: Scan, coverage: Coverage, mask: Mask | None, settings: ScanSettings, notes: list[str]
) -> Acquisition:
    reuse, warnings = mask_reuser(), []
    if settings.acceleration or settings.lines or settings.alters_source:
        notes.append(
            "the k-space is undersampled already, so nothing is simulated: "
            "--accel, --lines, --add-phase and --add-noise have no effect"
        )
    elif mask is None and not coverage.has_gaps:
        notes.append("the k-space is partial Fourier; give --accel to simulate a faster scan")
    if mask is not None:
        absent = (mask.array & ~coverage.union).sum() / mask.n_samples
        if absent == 1:
            raise RffastError("the k-space holds none of the mask's samples; give its own mask")
        if absent > NOTABLE_SHARE:
            fate = "count as measured zeros" if scan.sampled is None else "are left out"
            warnings.append(
                f"the k-space is empty at {absent:.0%} of the mask's samples, which {fate}; "
                "is this the mask that it was acquired with?"
            )
        if _holds_samples_off(scan, mask):
            notes.append("the k-space holds samples outside the mask, which are left out")

    def mask_of(index: Index) -> Mask | None:
        if mask is None:
            return reuse(held_samples(scan, index))
        stated = stated_samples(scan, index)
        return mask if stated is None or stated[mask.array].all() else reuse(stated & mask.array)

    return Acquisition(scan, "measured", mask_of, None, tuple(notes), tuple(warnings))


def _holds_samples_off(scan: Scan, mask: Mask) -> bool:
    off = ~mask.array
    return any(np.nan_to_num(scan.data[index][..., off]).any() for index in plane_indices(scan))


def _simulated(
    scan: Scan,
    coverage: Coverage | None,
    mask: Mask | None,
    settings: ScanSettings,
    notes: list[str],
) -> Acquisition:
    is_padded = coverage is not None and coverage.share < 1 - NOTABLE_SHARE
    region = coverage.union if coverage and is_padded else np.ones(plane_shape(scan), bool)
    mask = restrict(design_within(region, settings) if mask is None else mask, region)
    if is_padded:
        notes.append(
            f"the source holds {region.mean():.1%} of its k-space grid; the simulated scan stays "
            f"within that, and is {region.sum() / mask.n_samples:.2f}x faster than the source"
        )
    if is_real_image(scan):
        notes.append(_optimism(settings))
    simulation = prepare_simulation(scan, settings)
    return Acquisition(scan, "simulated", lambda index: mask, simulation, tuple(notes))


def _optimism(settings: ScanSettings) -> str:
    if settings.add_phase and settings.add_noise:
        return (
            "this is a simulation on a magnitude image with added phase and noise, "
            "which is fairer but may still be optimistic"
        )
    return (
        "this is a simulation on a magnitude image, so its scores are optimistic; "
        "--add-phase with --add-noise 0.02 is fairer"
    )
