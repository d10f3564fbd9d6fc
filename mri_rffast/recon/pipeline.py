"""One plane, from a caller's arrays to a `Reconstruction`. Thread-safe; raises no warnings."""

from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from mri_rffast.cores import available_cores, single_threaded_blas
from mri_rffast.errors import RffastError
from mri_rffast.recon import inputs
from mri_rffast.recon.centring import corner_axes, peak_offset, unwrapped
from mri_rffast.recon.coils import combine
from mri_rffast.recon.plane import Options, solve
from mri_rffast.recon.result import METHODS, Reconstruction
from mri_rffast.recon.verdict import Solved
from mri_rffast.sampling.geometry import seeded
from mri_rffast.sampling.mask import Mask, as_mask
from mri_rffast.sampling.recognition import with_stages

# Above this predicted error, detail is plainly lost or the scan is mostly noise.
LARGE_ERROR = 0.2
# How the note on an echo that is off centre begins.
OFF_CENTRE = "k-space peaks"


def reconstruct_plane(
    kspace: ArrayLike,
    mask: Mask | ArrayLike,
    method: str = "auto",
    *,
    maps: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> Reconstruction:
    """As `reconstruct`, which also raises the result's warnings."""
    if method not in METHODS:
        raise RffastError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise RffastError(f"workers must be a whole number from 1 up, not {workers!r}")
    seeded(seed)
    mask = as_mask(mask)
    samples = inputs.measured_samples(kspace, mask)
    options = Options(
        method,
        inputs.relative_rounding(samples),
        None if maps is None else inputs.checked_maps(maps, samples.shape),
        None if noise is None else inputs.checked_noise(noise, len(samples)),
        seed,
        workers or available_cores(),
    )
    scale = float(abs(samples.view(samples.real.dtype)).max()) or 1.0
    samples /= scale
    with single_threaded_blas():
        image, solved = _centre_and_solve(samples, mask, options)
    unknown = solved.error if isinstance(solved.error, str) else None
    return Reconstruction(
        image=(image * scale).astype(samples.dtype, copy=False),
        estimated_error=None if unknown else float(solved.error),
        estimate_note=unknown,
        exact=solved.exact,
        method=method,
        mask=mask,
        notes=solved.notes,
        warnings=_warnings(solved),
    )


def _centre_and_solve(
    samples: np.ndarray, mask: Mask, options: Options
) -> tuple[np.ndarray, Solved]:
    notes = []
    if axes := corner_axes(samples, mask.array):
        samples, mask = np.fft.fftshift(samples, axes), Mask(np.fft.fftshift(mask.array, axes))
        notes.append("k-space had DC in the corner, and was moved to the centre with its mask")
    elif samples.any() and any(offset := peak_offset(samples)):
        notes.append(f"{OFF_CENTRE} ({offset[0]:+d}, {offset[1]:+d}) samples off centre")
    if options.method == "peel":
        mask = with_stages(mask)
    if not mask.stages and (mask.array == mask.array[:1]).all():  # Whole columns.
        maps = None if options.maps is None else _turned(options.maps)
        solved = solve(_turned(samples), mask.transposed(), replace(options, maps=maps))
        solved = replace(solved, images=_turned(solved.images))
    else:
        solved = solve(samples, mask, options)
    image = unwrapped(combine(solved.images, options.maps), axes)
    return image, replace(solved, notes=(*notes, *solved.notes))


def _turned(planes: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(planes.swapaxes(-2, -1))


def _warnings(solved: Solved) -> tuple[str, ...]:
    if isinstance(solved.error, float) and solved.error > LARGE_ERROR:
        return (
            *solved.warnings,
            f"the predicted error is large, {solved.error:.0%}: the scan is too noisy or too "
            "undersampled for the image to be trusted in detail",
        )
    return solved.warnings
