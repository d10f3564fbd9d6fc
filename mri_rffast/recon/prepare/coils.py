"""Coils: prewhitening, compression and maps before a reconstruction.

With `L L^H` the noise covariance and `U` the leading eigenvectors of the whitened samples'
covariance, the virtual coils are `U^H L^-1` times the measured ones (Pruessmann et al., MRM 46:638,
2001; Buehrer et al., MRM 57:1131, 2007).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import Note
from mri_rffast.fourier import frequencies
from mri_rffast.kspace import root_sum_of_squares
from mri_rffast.recon.prepare.espirit import MIN_CENTRE, calibration_region, espirit
from mri_rffast.sampling.mask import Mask

# Further virtual coils of a large array hold almost only noise, and each costs two FFTs a step.
MAX_VIRTUAL_COILS = 16
# The weakest virtual coils are not refined while together they hold under the first share of the
# energy, or the second if they are noise: their outer samples have under the third number times the
# weakest coil's power. The second share saves a third of the time, and costs 0.02 dB on average.
NEGLIGIBLE_SHARE, NOISE_SHARE, NOISE_FLOOR = 3e-4, 0.01, 2.0
# A noise covariance from few samples is pulled towards white as if it had this many more per coil.
WHITE_SAMPLES = 2


@dataclass(frozen=True)
class Coils:
    """The virtual coils that refinement works on.

    Attributes:
        forward: From measured to virtual coils, `(virtual, coils)`.
        backward: Its pseudo-inverse, `(coils, virtual)`.
        maps: Orthonormal sensitivities of the virtual coils, `(sets, virtual, ny, nx)`, or None.
    """

    forward: np.ndarray
    backward: np.ndarray
    maps: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def calibrate(
    samples: np.ndarray,
    masks: Sequence[Mask],
    noise: np.ndarray | None,
    maps: np.ndarray | None,
    reference: np.ndarray | None,
) -> Coils:
    """Virtual coils and their maps, for `samples`, `(frames, coils, ny, nx)`.

    Args:
        noise: Noise-only samples, `(coils, n)`.
        maps: The caller's, `(sets, coils, ny, nx)`. Without them, ESPIRiT finds maps.
        reference: A separate reference scan, `(coils, ny, nx)` and zero where it has no sample.
    """
    n_coils = samples.shape[1]
    if n_coils == 1:
        return Coils(np.eye(1), np.eye(1))
    whole, outer = _covariances(samples, masks)
    forward, backward = virtual_coils(whole, outer, noise)
    notes: list[str] = []
    if n_coils > MAX_VIRTUAL_COILS:
        notes.append(Note(f"{n_coils} coils were compressed to {len(forward)}", "compression"))
    if maps is not None:
        return Coils(forward, backward, orthonormal(mix(forward, maps)), tuple(notes))
    sources = [_mean_over_frames(samples, masks)]
    if reference is not None:
        sources.append((reference.astype(samples.dtype), (reference != 0).max(axis=0)))
    regions = (calibration_region(*source) for source in sources)
    region, margin = max(regions, key=lambda found: (min(found[0].shape[1:]), found[0].size))
    region = mix(forward, region)
    if min(region.shape[1:]) < MIN_CENTRE:
        notes.append(
            f"the calibration region is under {MIN_CENTRE}x{MIN_CENTRE}, too small for coil "
            "maps, so each coil was reconstructed alone"
        )
        return Coils(forward, backward, None, tuple(notes))
    maps = espirit(region / (abs(region).max() or 1), masks[0].shape, margin)
    if len(maps) > 1:
        notes.append("two sets of coil maps were needed; the object may wrap round the image")
    return Coils(forward, backward, maps, tuple(notes))


def virtual_coils(
    whole: np.ndarray, outer: np.ndarray, noise: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """`Coils.forward` and `backward`.

    Args:
        whole: The covariance of the samples, `(coils, coils)`.
        outer: That of their outer half, which is like the missing ones.
        noise: Noise-only samples, `(coils, n)`.
    """
    whiten: np.ndarray = np.eye(len(whole))
    colour = whiten
    if noise is not None and noise.any():
        covariance = _gram(noise / abs(noise).max())
        covariance *= noise.size / covariance.trace().real
        covariance += WHITE_SAMPLES * len(noise) * whiten
        colour = np.linalg.cholesky(covariance / (noise.shape[1] + WHITE_SAMPLES * len(noise)))
        whiten = np.linalg.inv(colour)
    vectors = _principal(whiten @ whole @ whiten.conj().T)
    forward = vectors.conj().T @ whiten
    n_useful = _n_useful(
        *(((forward @ c) * forward.conj()).sum(axis=1).real for c in (whole, outer))
    )
    return forward[:n_useful], colour @ vectors[:, :n_useful]


def _n_useful(energy: np.ndarray, outer: np.ndarray) -> int:
    """How many virtual coils to refine, given each one's energy and its outer part.

    The others keep their measured samples, and only their gaps stay empty.
    """
    tail = energy[::-1].cumsum()[::-1] / (energy.sum() or 1)
    is_noise = outer < NOISE_FLOOR * outer.min()
    is_noise &= is_noise.sum() > 1  # One weakest coil alone shows no floor.
    is_useful = tail > np.where(is_noise, NOISE_SHARE, NEGLIGIBLE_SHARE)
    return int(np.clip(np.flatnonzero(is_useful).max(initial=0) + 1, 2, MAX_VIRTUAL_COILS))


def mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """`matrix` applied to the coil axis of `(..., coils, ny, nx)`."""
    *lead, n_coils, ny, nx = planes.shape
    if n_coils == 1 and matrix == 1:
        return planes
    mixed = matrix.astype(planes.dtype) @ planes.reshape(*lead, n_coils, ny * nx)
    return mixed.reshape(*lead, len(matrix), ny, nx)


def orthonormal(maps: np.ndarray) -> np.ndarray:
    """Sets of maps, `(sets, coils, ny, nx)`, made orthonormal at each pixel. Zeros stay zero."""
    done: list[np.ndarray] = []
    for one in maps:
        for other in done:
            one = one - other * (other.conj() * one).sum(axis=0)
        done.append(one * (1 / np.maximum(root_sum_of_squares(one), 1e-12)))
    return np.stack(done)


def _covariances(samples: np.ndarray, masks: Sequence[Mask]) -> np.ndarray:
    """Those of all samples and of their outer half, as `(2, coils, coils)`."""
    ky, kx = frequencies(masks[0].shape)
    radius = ((ky / len(ky)) ** 2 + (kx / kx.size) ** 2).ravel()
    total = np.zeros((2, *samples.shape[1:2] * 2), complex)
    for frame, mask in zip(samples, masks, strict=True):
        at = np.flatnonzero(mask.array)
        measured = frame.reshape(len(frame), -1).take(at, axis=1)
        total += _gram(measured), _gram(measured.compress(radius[at] >= np.median(radius[at]), 1))
    return total


def _mean_over_frames(samples: np.ndarray, masks: Sequence[Mask]) -> tuple[np.ndarray, np.ndarray]:
    """The mean k-space, and where it has a sample.

    The ends of the series count less, so that samples taken in turns, as in TSENSE, all show the
    same moment. Otherwise what changes would leave ghosts in the maps.
    """
    if len(samples) == 1:
        return samples[0], masks[0].array
    taper = np.hanning(len(samples) + 2)[1:-1].astype(np.float32)
    total = np.tensordot(taper, np.asarray(masks), 1)
    return np.tensordot(taper, samples, 1) / np.where(total, total, 1), total > 0


def _gram(rows: np.ndarray) -> np.ndarray:
    return (rows @ rows.conj().T).astype(complex)


def _principal(gram: np.ndarray) -> np.ndarray:
    """Eigenvectors as columns, the strongest first."""
    return np.linalg.eigh(gram)[1][:, ::-1]
