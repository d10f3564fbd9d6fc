"""The predicted error: from the misses on held-out samples to the NRMSE of the image.

A held point `i` stands for `w_i` missing ones at its distance from the centre. By Parseval,

    E = sum of w_i |predicted_i - measured_i|^2,    NRMSE = sqrt(E / (||image||^2 + E)).

Lines are few and their gaps differ, so each missing line gets an estimate of its own, as do the
side that partial Fourier left out and the corners of an elliptical scan.
"""

import numpy as np

from mri_rffast.errors import Note
from mri_rffast.fourier import frequencies, to_image
from mri_rffast.recon.coils import root_sum_of_squares
from mri_rffast.recon.frame import Fill, Frame, Solution
from mri_rffast.recon.gap_error import line_errors, one_sided_error, phase_roughness
from mri_rffast.recon.gaps import is_regular, mirrored
from mri_rffast.recon.holdout import HoldOut, corner_share
from mri_rffast.sampling.mask import Mask

# Fewer held samples than this say too little about the rest.
MIN_HELD_SAMPLES = 8
# A fully sampled centre narrower than this leaves gaps that outweigh all others.
MIN_CENTRE = 5
# A mean over the image needs only every so many rows and columns.
STRIDE = 2
# Skipped corners are as strong as this share of the samples, those nearest to them.
CORNER_SHARE = 0.02
# The share of an error along the coil maps that changes the magnitude; the rest turns the phase.
IN_PHASE = 0.5
# Measured scans stay well under this correlation with their mirror images.
SYMMETRIC = 0.99
# A missing sample's floor is up to this many times the residual of measured ones, which are fitted.
FLOOR_GAIN = 1.3
# With coil maps, the odds of an error grow with a gap's width by this power.
WIDENING = 1.2
# A prediction is rough if gaps that no held sample is like hold this share of it, and a phase is
# not smooth if it departs from its smooth part by this many radians.
ROUGH_SHARE, ROUGH_PHASE = 0.5, 0.25
N_RINGS = 24
# With fewer held lines than this, the prediction rests on the power that the filled lines lack.
FEW_LINES = 3
# The share of k-space beyond the acquired resolution from which that is said.
NOTABLE_SHARE = 0.25

ONE_SIDED = Note(
    "the predicted error is rough: most of it lies on the side that partial Fourier left out, "
    "which is judged by its mirror image",
    "rough",
)
PHASE_NOT_SMOOTH = Note(
    "partial Fourier needs a smooth phase, and this image's is not: edges may be wrong, and the "
    "predicted error is rough and may be too low",
    "rough phase",
)
FEW_HELD = Note("the predicted error is rough: few lines lie outside the centre", "rough")
BEYOND = Note(
    "the predicted error is against a full scan of the acquired resolution, not the whole matrix",
    "beyond",
)

NOTHING_MISSING = (
    "nothing is missing within the acquired resolution, and what lies beyond is unknown"
)


def predict_error(frame: Frame, fill: Fill, noise_level: float | str) -> Solution:
    """A filled frame's images, with their predicted NRMSE and what to beware of."""
    samples, mask, held = frame.samples, frame.mask, fill.held
    if held is None:
        return Solution(to_image(fill.kspace), 0.0, noise_level, exact=True)
    if frame.is_whole:
        return Solution(to_image(samples), 0.0, noise_level)
    if not (frame.gaps.fillable.any() or frame.gaps.corners.any()):
        return Solution(to_image(samples), NOTHING_MISSING, noise_level)
    kspace = np.where(frame.gaps.fillable, fill.kspace, samples)
    if share := _corner_share(frame, fill):
        kspace[:, frame.gaps.corners] = share * fill.kspace[:, frame.gaps.corners]
    unknown, warnings = None, []
    if frame.gaps.is_low_resolution:
        unknown = NOTHING_MISSING
    if frame.gaps.among.any() and not held.lines and _is_too_few(held):
        unknown = "too few samples lie outside the centre to hold some out"
    if min(mask.centre) < MIN_CENTRE and not fill.has_maps:
        unknown = "the centre of k-space has gaps, and no other sample can stand in for those"
        warnings.append("the centre of k-space has gaps, so the image's contrast may be wrong")
    if _is_folded(frame, fill):
        warnings.append(
            "a regular mask folds the image, and without coil maps detail may land in the wrong "
            "place; a graded mask does not"
        )
        # With no phase to tell a pixel from its fold, half of refinement's choices are wrong.
        if is_real := _is_symmetric(samples, mask):
            kspace = (kspace + samples) / 2
        if is_real or not held.lines:
            unknown = "a regular mask folds the image, and a held sample fits the fold as well"
    images = to_image(kspace)
    notes = list(fill.notes)
    if unknown:
        return Solution(images, unknown, noise_level, notes=fill.notes, warnings=tuple(warnings))
    energy = missing_energy(frame, fill, kspace)
    if one_sided_error(_power(kspace), frame.gaps.one_sided) > ROUGH_SHARE * energy:
        is_paired = mask.array | frame.gaps.among
        if phase_roughness(kspace, is_paired & mirrored(is_paired)) > ROUGH_PHASE:
            warnings.append(PHASE_NOT_SMOOTH)
        else:
            notes.append(ONE_SIDED)
    elif held.lines and len(set(held.y)) < FEW_LINES:
        notes.append(FEW_HELD)
    if frame.gaps.beyond.mean() > NOTABLE_SHARE:
        notes.append(BEYOND)
    error = _nrmse(fill, images, energy, float(_floor(frame, fill)[frame.gaps.fillable].sum()))
    return Solution(images, error, noise_level, notes=tuple(notes), warnings=tuple(warnings))


def missing_energy(frame: Frame, fill: Fill, kspace: np.ndarray) -> float:
    """`E`: the squared error of the samples that were not measured, as `kspace` has them."""
    if fill.held is None or fill.misses is None:
        return 0.0
    held, gaps, power = fill.held, frame.gaps, _power(kspace)
    energy = held.energy(fill.misses)
    if held.lines and not fill.is_joint:  # Other frames fill in a gap however wide it is.
        measured = np.asarray(frame.mask.array.any(axis=1))
        columns = frame.mask.array[measured][0]
        rows = np.unique(held.y)
        errors = line_errors(
            power[:, columns].sum(axis=1),
            measured,
            rows,
            np.bincount(held.y, _power(fill.misses))[rows],
            _floor(frame, fill)[:, columns].sum(axis=1),
            WIDENING if fill.has_maps else 0,
        )
        energy = errors @ gaps.n_errors.sum(axis=1) / columns.sum()
    return float(energy + one_sided_error(power, gaps.one_sided) + _corner_energy(frame, fill))


def _floor(frame: Frame, fill: Fill) -> np.ndarray:
    """The power of each sample, `(ny, nx)`, outside the coil maps: noise, and their error.

    It is that of the measured samples at the same distance from the centre.
    """
    mask = frame.mask
    if fill.residual is None or fill.held is None or fill.misses is None:
        return np.zeros(mask.shape)
    ky, kx = frequencies(mask.shape)
    radius = np.hypot(ky / len(ky), 0 * kx if fill.held.lines else kx / kx.size)
    ring = (2 * N_RINGS * radius).astype(int)
    count, total = (np.bincount(ring[mask.array], w) for w in (None, fill.residual[mask.array]))
    known = np.flatnonzero(count)
    known = known[known > 0] if len(known) > 1 else known
    floor = np.interp(np.arange(ring.max() + 1), known, total[known] / count[known])[ring]
    at_held = fill.held.outer(fill.held.of(floor[None])).sum()
    return floor * min(FLOOR_GAIN, _power(fill.held.outer(fill.misses)).sum() / (at_held or 1))


def _power(coils: np.ndarray) -> np.ndarray:
    return (coils.real**2 + coils.imag**2).sum(axis=0, dtype=float)


def missing_noise(frame: Frame, noise_level: float) -> float:
    """The part of `E` that is the noise of the samples that were not measured."""
    n_missing = np.count_nonzero(frame.gaps.fillable | frame.gaps.corners)
    return float(noise_level**2 * n_missing * len(frame.samples))


def denoised_error(
    frame: Frame, fill: Fill, images: np.ndarray, noise_level: float, risk: float
) -> float:
    """The NRMSE of denoised `images` against the noise-free ones.

    Args:
        risk: The squared error that is left in the measured samples.
    """
    noise = missing_noise(frame, noise_level)
    energy = max(missing_energy(frame, fill, fill.kspace) - noise, 0) + risk
    share = 1 if len(images) == 1 else IN_PHASE
    return float(np.sqrt(share * energy / (np.linalg.norm(images) ** 2 + energy or 1)))


def _nrmse(fill: Fill, images: np.ndarray, energy: float, floor: float) -> float:
    """That of the combined image, if its coil `images` have the squared error `energy`.

    An error of the object lies along each pixel's coil vector. The `floor` of the energy does not:
    such an error `e` changes the root sum of squares `s` by its part `a` along that vector and in
    phase with it, and lifts dark pixels by `sqrt(s^2 + |e|^2 - a^2) - s`. The outer misses give the
    covariance of `e` between the coils.
    """
    total = float(np.linalg.norm(images)) ** 2
    if len(images) == 1 or fill.held is None or fill.misses is None:
        return float(np.sqrt(energy / (total + energy)))
    outer, floor = fill.held.outer(fill.misses), min(floor, energy)
    covariance = outer @ outer.conj().T if outer.any() else np.eye(len(images))
    pixels = images[:, ::STRIDE, ::STRIDE].reshape(len(images), -1)
    size, each = np.maximum(root_sum_of_squares(pixels), 1e-12), floor / images[0].size
    spread = (covariance / covariance.trace().real).astype(pixels.dtype) @ pixels
    along = IN_PHASE * each * (pixels.conj() * spread).sum(axis=0).real / size**2
    lift = np.sqrt(size**2 + each - along) - size
    combined = np.mean(along + lift**2) * images[0].size + IN_PHASE * (energy - floor)
    return float(np.sqrt(combined / (total + energy)))


def _is_too_few(held: HoldOut) -> bool:
    return not held.weight.any() or len(held.y) < MIN_HELD_SAMPLES


def _is_folded(frame: Frame, fill: Fill) -> bool:
    return fill.may_fold and bool(frame.gaps.among.any()) and is_regular(frame.mask)


def _is_symmetric(samples: np.ndarray, mask: Mask) -> bool:
    """Whether `samples`, `(coils, ny, nx)`, are those of an image with one phase all over."""
    paired = mask.array & mirrored(mask.array)
    paired[mask.centre_region] = False
    agreement = abs((samples * mirrored(samples))[:, paired].sum(axis=1)).sum()
    return bool(agreement > SYMMETRIC * np.sum(abs(samples[:, paired]) ** 2))


def _corner_share(frame: Frame, fill: Fill) -> float:
    if fill.held is None or fill.misses is None or not frame.gaps.corners.any():
        return 0.0
    return corner_share(fill.held, frame.samples, fill.misses)


def _corner_energy(frame: Frame, fill: Fill) -> float:
    """Empty corners are as strong as the samples nearest to them.

    Filled ones are missed by less: a third of the way, in decibels, to the misses on the rim.
    """
    if fill.held is None or fill.misses is None or not frame.gaps.corners.any():
        return 0.0
    mask, (ky, kx) = frame.mask.array, frequencies(frame.mask.shape)
    n_nearest = 1 + round(CORNER_SHARE * mask.sum())
    nearest = frame.samples[:, mask][:, np.argsort(abs(ky * kx)[mask], kind="stable")[-n_nearest:]]
    power = float((abs(nearest) ** 2).sum(axis=0).mean())
    if (share := _corner_share(frame, fill)) and power:
        missed = float((abs(fill.held.rim(fill.misses)) ** 2).sum(axis=0).mean())
        power *= min(missed / power, 1) ** (share / 3)
    return power * np.count_nonzero(frame.gaps.corners)
