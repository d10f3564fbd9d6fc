"""Mixing coils before a reconstruction, and combining them after it."""

from dataclasses import dataclass

import numpy as np

# Further virtual coils of a large array hold almost only noise, and each costs two FFTs a step.
MAX_VIRTUAL_COILS = 16
# A noise covariance from few samples is pulled towards white as if it had this many more per coil.
WHITE_SAMPLES = 2


@dataclass(frozen=True)
class Mixing:
    """Virtual coils: `forward` is `(virtual, coils)` and `backward` is `(coils, virtual)`."""

    forward: np.ndarray
    backward: np.ndarray


def virtual_coils(measured: np.ndarray, noise: np.ndarray | None) -> Mixing:
    """Prewhiten by `noise`, and keep the strongest mixtures of `measured`; both `(coils, n)`."""
    whiten: np.ndarray = np.eye(len(measured))
    colour = whiten
    if noise is not None and noise.any():
        covariance = _gram(noise / abs(noise).max())
        covariance *= noise.size / covariance.trace().real
        covariance += WHITE_SAMPLES * len(noise) * whiten
        colour = np.linalg.cholesky(covariance / (noise.shape[1] + WHITE_SAMPLES * len(noise)))
        whiten = np.linalg.inv(colour)
    strongest = _principal(whiten @ _gram(measured) @ whiten.conj().T)[:, :MAX_VIRTUAL_COILS]
    return Mixing(strongest.conj().T @ whiten, colour @ strongest)


def mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """`matrix` applied to the coil axis of `(..., coils, ny, nx)`."""
    *lead, n_coils, ny, nx = planes.shape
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


def root_sum_of_squares(images: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    return np.sqrt((images.real**2 + images.imag**2).sum(axis=0))


def combine(images: np.ndarray, maps: np.ndarray | None) -> np.ndarray:
    """One complex image from `(coils, ny, nx)`, with the root sum of squares as its magnitude.

    Its phase is that under the first set of `maps`, or else that of the strongest virtual coil.
    """
    if len(images) == 1:
        return images[0]
    if maps is None:
        weights = _principal(_gram(images.reshape(len(images), -1)))[:, 0]
        weights *= np.exp(-1j * np.angle(weights[abs(weights).argmax()]))
        phased = mix(weights.conj()[None], images)[0]
    else:
        phased = (maps[0].conj() * images).sum(axis=0)
    return root_sum_of_squares(images) * np.exp(1j * np.angle(phased))


def _gram(rows: np.ndarray) -> np.ndarray:
    return (rows @ rows.conj().T).astype(complex)


def _principal(gram: np.ndarray) -> np.ndarray:
    """Eigenvectors as columns, the strongest first."""
    return np.linalg.eigh(gram)[1][:, ::-1]
