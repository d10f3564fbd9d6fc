"""A mask fitted to a fully sampled pilot scan."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.fourier import centred, to_image, to_kspace
from mri_rffast.io.scan import Scan
from mri_rffast.kspace import find_peak
from mri_rffast.sampling.density import Density, default_density
from mri_rffast.sampling.design import graded_masks
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import Progress, checked_workers
from mri_rffast.workflow import planes
from mri_rffast.workflow.acquisition import plan_acquisition
from mri_rffast.workflow.density_search import fit_density
from mri_rffast.workflow.pilots import (
    empty_planes,
    sampled_region,
    second_hand_warnings,
    spread_planes,
)
from mri_rffast.workflow.settings import ScanSettings

# One noisy plane can mislead a fit. Smaller planes cost less, so more are taken, up to as many
# samples as these.
MIN_PLANES, MAX_PLANES, N_SAMPLES = 3, 8, 8 * 256 * 256
# An image whose imaginary part is under this share of its peak is real but for rounding.
REAL = 1e-5
# k-space has more of its energy within one part in so many of each side than its image has.
CENTRAL_PART = 8

MAGNITUDE = (
    "the pilot is a magnitude image, with no phase and no coils, so the gain is optimistic and the "
    "mask may not suit the measured scan; fit to raw data if you can"
)
LIKE_AN_IMAGE = "the pilot looks like an image, but is taken as k-space; pass to_kspace(image)"


@dataclass(frozen=True, eq=False)
class Fit:
    """Fitted `masks`, one for each frame.

    Attributes:
        gain: In dB of PSNR on `n_planes` of the pilot, over the default for its `n_coils`. It is 0
            if the masks are that default.
    """

    masks: tuple[Mask, ...]
    gain: float
    n_planes: int
    n_coils: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def fit_mask(
    pilot: Scan | ArrayLike,
    acceleration: float = 4,
    lines: bool = False,
    seed: int = 0,
    *,
    centre: int | tuple[int, int] | None = None,
    elliptical: bool = False,
    partial_fourier: float = 1,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Mask:
    """The graded mask under which `pilot` is reconstructed best, for later scans of its protocol.

    About ten masks are simulated, which differ in their density, their centre and their share
    of complete shifts. On a tie, the result is that of `design_mask` for the pilot's coils, whose
    options these are.

    Args:
        pilot: A fully sampled `Scan`, of which several planes are used, or centred k-space,
            `(ny, nx)` or `(coils, ny, nx)`. A real array is taken as an image.
        workers: Threads to use; by default, all cores. The mask does not depend on it.
        progress: Called with the number of steps done and the most that there can be.

    Raises:
        RffastError: The pilot is undersampled or empty, or no such mask is possible.

    Example:
        >>> import mri_rffast as rf
        >>> pilot = rf.to_kspace(rf.head_scan().data[0, ::4, ::4])
        >>> rf.fit_mask(pilot, acceleration=4, lines=True)
        <Mask 64x64, 1024 samples, 4.00x, 1 stages>
    """
    scan = pilot if isinstance(pilot, Scan) else _as_scan(pilot)
    options: dict[str, Any] = {"elliptical": elliptical, "partial_fourier": partial_fourier}
    options |= {"centre": centre, "workers": workers, "progress": progress}
    fit = fit_masks(scan, 1, acceleration, lines, seed, **options)
    for line in fit.notes:
        logging.getLogger(__name__).warning(line)
    for line in fit.warnings:
        warnings.warn(line, RffastWarning, stacklevel=2)
    return fit.masks[0]


def fit_masks(
    scan: Scan,
    n_frames: int = 1,
    acceleration: float = 4,
    lines: bool = False,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Fit:
    """`fit_mask` for a series, with what is known of the fit. Frames are simulated one by one."""
    shape, n_coils = planes.plane_shape(scan), planes.count_coils(scan)
    default, workers = default_density(acceleration, lines, n_coils), checked_workers(workers)

    def design(density: Density, n_frames: int = 1) -> tuple[Mask, ...]:
        return graded_masks(shape, n_frames, acceleration, lines, seed, density, **options)

    masks, gain = design(default, n_frames), 0.0
    # Any acceleration plans a simulation, whose mask each trial replaces.
    pilot = plan_acquisition(scan, ScanSettings(acceleration=2, lines=lines, seed=seed))
    region = sampled_region(pilot, "a fit")
    n_planes = min(max(N_SAMPLES // (region.size * n_coils), MIN_PLANES), MAX_PLANES)
    groups = spread_planes(scan, n_planes, False, empty_planes(pilot))
    if acceleration > 1:
        fitted = fit_density(pilot, groups, design, default, workers, progress)
        masks, gain = design(fitted.density, n_frames), fitted.gain

    notes = [MAGNITUDE] if _is_real(pilot.plane(groups[0][0])[0]) else []
    if not region.all():
        notes.append(
            f"the pilot holds {region.mean():.1%} of its k-space grid, and the rest counts as "
            "zero; if the scan will leave that out too, give --partial-fourier or --elliptical"
        )
    return Fit(masks, gain, len(groups), n_coils, tuple(notes), tuple(second_hand_warnings(scan)))


def _as_scan(pilot: ArrayLike) -> Scan:
    data = np.asarray(pilot)
    if data.ndim not in (2, 3) or data.dtype.kind not in "iufc" or not data.size:
        raise RffastError(
            "a pilot is a Scan, or k-space of shape (ny, nx) or (coils, ny, nx); "
            f"got {data.dtype} of shape {data.shape}"
        )
    coils = data.reshape(-1, *data.shape[-2:])
    data, axes = (coils[None], ("coil", "y", "x")) if len(coils) > 1 else (coils, ("y", "x"))
    if not np.iscomplexobj(data):
        return Scan(data, ("slice", *axes))
    if np.isfinite(data).all():
        if find_peak(coils).corner_axes:
            raise RffastError("the pilot's k-space has DC at its edge; centre it with fftshift")
        y, x = (centred(n, n // CENTRAL_PART) for n in coils.shape[1:])
        if np.linalg.norm(to_kspace(coils)[:, y, x]) > np.linalg.norm(coils[:, y, x]):
            warnings.warn(LIKE_AN_IMAGE, RffastWarning, stacklevel=3)
    return Scan(data, ("slice", *axes), "kspace")


def _is_real(kspace: np.ndarray) -> bool:
    images = to_image(kspace)
    return bool(abs(images.imag).max() <= REAL * abs(images).max())
