"""The predicted error: from the residuals on held-out samples to the NRMSE of the image.

A held point `i` stands for `w_i` missing ones at its distance from the centre. By Parseval,

    E = sum of w_i |predicted_i - measured_i|^2,    NRMSE = sqrt(E / (||image||^2 + E)).

Lines are few and their gaps differ, so each missing line gets an estimate of its own, as do the
side that partial Fourier left out and the corners of an elliptical scan.
"""

from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import frequencies
from mri_rffast.kspace import sum_of_squares
from mri_rffast.recon.assess.gap_error import line_errors, one_sided_error, phase_roughness
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.prepare.gaps import mirrored, readout_columns

# A mean over the image needs only every so many rows and columns.
STRIDE = 2
# Skipped corners are as strong as this share of the samples, those nearest to them.
CORNER_SHARE = 0.02
# The share of an error along the coil maps that changes the magnitude; the rest turns the phase.
IN_PHASE = 0.5
# A missing sample's floor is up to this many times the misfit of measured ones, which are fitted.
# That is averaged in so many rings.
FLOOR_GAIN, N_RINGS = 1.3, 24
# With coil maps, the odds of an error grow with a gap's width by this power.
WIDENING = 1.2


@dataclass(frozen=True)
class Energy:
    """`E`, the squared error of the samples that were not measured, and some of its parts.

    Attributes:
        floor: The part that lies outside the coil maps.
        one_sided: The part on the side that partial Fourier left out.
        roughness: If there is such a side, how far the phase is from smooth, in radians.
        noise: The part that is those samples' noise, if its level is known.
    """

    total: float
    floor: float
    one_sided: float
    roughness: float
    noise: float


def missing_energy(estimate: Estimate, is_joint: bool) -> Energy:
    """`is_joint` says that frames with other masks fill in its gaps, however wide they are."""
    frame, held, gaps = estimate.frame, estimate.held, estimate.frame.gaps
    power, floor = sum_of_squares(estimate.kspace).astype(float), _floor(estimate)
    among, columns = estimate.held_error, readout_columns(frame.mask)
    if held.lines and columns is not None and not is_joint:
        rows = np.unique(held.y)
        errors = line_errors(
            power @ columns,
            frame.mask.array @ columns,
            rows,
            np.bincount(held.y, sum_of_squares(estimate.residuals))[rows],
            floor @ columns,
            WIDENING if estimate.has_maps else 0,
        )
        among = float(errors @ gaps.n_errors.sum(axis=1) / columns.sum())
    one_sided, roughness, factor = 0.0, 0.0, estimate.error_factor
    if gaps.one_sided.any():
        known = frame.mask.array | gaps.among
        roughness = phase_roughness(estimate.kspace, known & mirrored(known))
        one_sided = one_sided_error(power, gaps.one_sided, roughness)
    n_missing = np.count_nonzero(gaps.fillable | gaps.corners) * len(frame.samples)
    return Energy(
        total=factor * among + one_sided + _corner_energy(estimate),
        floor=float(factor * floor[gaps.among].sum() + min(floor[gaps.one_sided].sum(), one_sided)),
        one_sided=one_sided,
        roughness=roughness,
        noise=float((estimate.noise.level or 0) ** 2 * n_missing),
    )


def relative_error(estimate: Estimate, images: np.ndarray, energy: Energy) -> float:
    """The NRMSE of the combination of its coil `images`; if denoised, against the noise-free one.

    An error of the object lies along each pixel's coil vector. The floor of the energy does not:
    such an error `e` changes the root sum of squares `s` by its part `a` along that vector and in
    phase with it, and lifts dark pixels by `sqrt(s^2 + |e|^2 - a^2) - s`. The outer residuals give
    the covariance of `e` between the coils.
    """
    total, floor = energy.total, min(energy.floor, energy.total)
    if estimate.denoised is not None:
        total, floor = max(total - energy.noise, 0) + estimate.risk, 0.0
    combined = total if len(images) == 1 else IN_PHASE * (total - floor)
    if floor and len(images) > 1:
        outer = estimate.held.outer(estimate.residuals)
        covariance = outer @ outer.conj().T
        pixels = images[:, ::STRIDE, ::STRIDE].reshape(len(images), -1)
        power, each = np.maximum(sum_of_squares(pixels), 1e-24), floor / images[0].size
        spread = (covariance / covariance.trace().real).astype(pixels.dtype) @ pixels
        along = IN_PHASE * each * (pixels.conj() * spread).sum(axis=0).real / power
        lift = np.sqrt(power + each - along) - np.sqrt(power)
        combined += np.mean(along + lift**2) * images[0].size
    return float(np.sqrt(combined / (float(np.linalg.norm(images)) ** 2 + total or 1)))


def _floor(estimate: Estimate) -> np.ndarray:
    """The power of each sample, `(ny, nx)`, outside the coil maps: noise, and the maps' own error.

    It is that of the measured samples at the same distance from the centre, DC's ring aside.
    """
    mask, held = estimate.frame.mask, estimate.held
    if estimate.misfit is None:
        return np.zeros(mask.shape)
    ky, kx = frequencies(mask.shape)
    ring = (2 * N_RINGS * np.hypot(ky / len(ky), kx / kx.size * (not held.lines))).astype(int)
    count, total = (
        np.bincount(ring[mask.array], w) for w in (None, sum_of_squares(estimate.misfit))
    )
    known = np.flatnonzero(count)
    known = known[known > 0] if len(known) > 1 else known
    floor = np.interp(np.arange(ring.max() + 1), known, total[known] / count[known])[ring]
    at_held = held.outer(held.of(floor[None])).sum()
    most = sum_of_squares(held.outer(estimate.residuals)).sum() / (at_held or 1)
    return floor * min(FLOOR_GAIN, most)


def _corner_energy(estimate: Estimate) -> float:
    """Empty corners are as strong as the samples nearest to them.

    Filled ones are wrong by less: a third of the way, in decibels, to the residuals on the rim.
    """
    frame = estimate.frame
    if not frame.gaps.corners.any():
        return 0.0
    mask, (ky, kx) = frame.mask.array, frequencies(frame.mask.shape)
    n_nearest = 1 + round(CORNER_SHARE * mask.sum())
    nearest = frame.samples[:, mask][:, np.argsort(abs(ky * kx)[mask], kind="stable")[-n_nearest:]]
    power = float(sum_of_squares(nearest).mean())
    if (share := estimate.corner_share) and power:
        on_rim = float(sum_of_squares(estimate.held.rim(estimate.residuals)).mean())
        power *= min(on_rim / power, 1) ** (share / 3)
    return power * int(np.count_nonzero(frame.gaps.corners))
