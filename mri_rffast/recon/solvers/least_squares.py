"""SENSE without a prior, for samples that the caller's maps explain to the last digits.

A prior then only adds bias. Conjugate gradients (Pruessmann et al., MRM 46:638, 2001) minimise
`||A x - y||` on the measured coils, from the refined image. If `y = A x` holds for the true image,
no step moves away from it, and whatever the coils do not encode stays as refinement left it. They
stop when the residual is rounding, or has stopped falling, as noise or wrong maps soon make it.
"""

from dataclasses import replace

import numpy as np

from mri_rffast.recon.encoding import Encoding
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.prepare.coils import orthonormal
from mri_rffast.threads import ONE_THREAD, Threads

# Whenever the steps have doubled, from the first of these, the residual must have fallen to this
# share.
FIRST_CHECK, PROGRESS, MAX_STEPS = 2, 0.9, 1024
# The result is used if the residual has fallen to this share of the one that refinement left.
EXPLAINED = 0.01
# A residual of this share of the samples is rounding, in single precision.
ROUNDING = 1e-7


def with_least_squares(
    estimate: Estimate, maps: np.ndarray, threads: Threads = ONE_THREAD
) -> Estimate:
    """`estimate`, filled in by least squares if `maps`, `(sets, coils, ny, nx)`, explain it all."""
    mask, samples = estimate.frame.mask, estimate.frame.samples[None].astype(np.complex64)
    n_coils, maps = samples.shape[1], orthonormal(maps)
    # With no more equations than unknowns, noise is explained too.
    if mask.n_samples * n_coils <= maps.any(axis=1).sum():
        return estimate
    encoding = Encoding([mask], n_coils, maps, threads)
    images = encoding.images_of(estimate.kspace[None])
    residual = samples - encoding.forward(images)
    first = left = _energy(residual)
    direction, steepness, checked = np.zeros_like(images), np.inf, np.inf
    for step in range(1, MAX_STEPS + 1):
        gradient = encoding.adjoint(residual)
        steepness, before = _energy(gradient), steepness
        if not steepness or left <= ROUNDING**2 * _energy(samples):
            break
        direction = gradient + steepness / before * direction
        change = encoding.forward(direction)
        length = steepness / _energy(change)
        images += length * direction
        residual -= length * change
        left = _energy(residual)
        if step >= FIRST_CHECK and step.bit_count() == 1:
            if left > PROGRESS**2 * checked:
                break
            checked = left
    if left > EXPLAINED**2 * first:
        return estimate
    # What the coils do not encode is as wrong as before, so the predicted error stays, as a bound.
    note = "the maps explain every sample, so the true error may be far below the predicted one"
    kspace = np.where(mask.array, samples, encoding.spectra(images))[0]
    return replace(estimate, kspace=kspace, misfit=None, notes=(*estimate.notes, note))


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
