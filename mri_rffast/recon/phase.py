"""Coil images combined into one complex image, under a phase reference that the coils alone set.

    image = sqrt(sum_c |z_c|^2) exp(i angle(sum_c conj(r_c) z_c))

The reference `r` is the leading eigenvector of the local covariance `z z^H` (Walsh et al., MRM
43:682, 2000), from which the object's own phase cancels. An eigenvector's phase is free at every
pixel. Tying it to one coil, or to a fixed sum of coils, leaves a singularity wherever that has no
signal, so it is chosen to make `r` as smooth as it can be: the Coulomb gauge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# The reference is found on a grid of this side, from this many pixels along each side of a cell.
GRID, CELL = 16, 6
# In tissue the second eigenvalue is far below the first, so the power method needs few steps.
N_POWER_STEPS = 12
# Pixels count alike, so that contrast hardly matters, once their power is above these multiples of
# the mean and of the air's, which is taken to be the darkest tenth.
OF_MEAN, OF_AIR = 0.1, 16


@dataclass(frozen=True, eq=False)
class PhaseReference:
    """A smooth field of unit vectors over the coils.

    Attributes:
        vectors: `(GRID, GRID, coils)`, at the centres of the cells.
        signal: The local magnitude, `(GRID, GRID)`, with a largest value of 1.
    """

    vectors: np.ndarray
    signal: np.ndarray

    def at(self, shape: tuple[int, ...]) -> np.ndarray:
        """`r`, interpolated to `(coils, ny, nx)`."""
        down, across = (_interpolation(n) for n in shape[-2:])
        rows = np.moveaxis(self.vectors, -1, 0) @ across.T
        return (down @ np.ascontiguousarray(rows, np.complex64).view(np.float32)).view(np.complex64)


def find_reference(
    frames: Sequence[np.ndarray], neighbour: PhaseReference | None = None
) -> PhaseReference:
    """The reference for the coil images of one slice, each `(coils, ny, nx)`.

    One constant phase remains free. It brings `r` closest to that of a `neighbour` slice, or else
    makes real the mean of the first coil that has over half the strongest mean.
    """
    covariance = _local_covariance(frames)
    signal = np.sqrt(np.einsum("yxcc->yx", covariance).real)
    vectors = _smoothest_phase(_leading_vectors(covariance), signal)
    if neighbour is None:
        means = np.tensordot(signal**2, vectors, 2)
        overlap = means[np.argmax(abs(means) > abs(means).max() / 2)]
    else:
        overlap = np.sum(signal * neighbour.signal * _inner(neighbour.vectors, vectors))
    return PhaseReference((vectors * np.exp(-1j * np.angle(overlap))).astype(np.complex64), signal)


def weights_for(frames: Sequence[np.ndarray], maps: np.ndarray | None) -> np.ndarray:
    """What sets the phase of a lone slice: the first set of the caller's `maps`, or else `r`."""
    return find_reference(frames).at(frames[0].shape) if maps is None else maps[0]


def phase_under(weights: np.ndarray, images: np.ndarray) -> np.ndarray:
    """`exp(i angle(sum_c conj(w_c) z_c))` for two of `(coils, ny, nx)`; 1 where the sum is zero."""
    total = np.zeros(images.shape[1:], np.result_type(images, np.complex64))
    for weight, image in zip(weights, images, strict=True):
        total += weight.conj() * image
    angle = np.angle(total)
    total.real, total.imag = np.cos(angle), np.sin(angle)
    return total


def _local_covariance(frames: Sequence[np.ndarray]) -> np.ndarray:
    """`z z^H` around each cell, `(GRID, GRID, coils, coils)`, with a largest trace of 1.

    Weights fall only as the fourth power of distance, so that air takes after the nearest tissue.
    """
    picked = []
    for images in frames:
        rows, columns = (_midpoints(GRID * CELL, n).astype(int) for n in images.shape[1:])
        picked.append(images[:, rows][:, :, columns])
    pixels = np.stack(picked)
    pixels = (pixels / (abs(pixels).max() or 1)).astype(np.complex64)
    power = (abs(pixels) ** 2).sum(axis=1, keepdims=True)
    tissue = max(OF_MEAN * power.mean(), OF_AIR * np.quantile(power, 0.1)) or 1
    pixels *= np.sqrt(power / (power**2 + tissue**2))
    n_coils = pixels.shape[1]
    cells = pixels.reshape(-1, n_coils, GRID, CELL, GRID, CELL).transpose(2, 4, 1, 0, 3, 5)
    cells = cells.reshape(GRID**2, n_coils, -1)
    own = cells @ cells.conj().swapaxes(1, 2)
    y, x = np.indices((GRID, GRID), np.float32).reshape(2, -1, 1)
    weights = (1 + (y - y.T) ** 2 + (x - x.T) ** 2) ** -2
    local = (weights @ own.reshape(GRID**2, -1).view(np.float32)).view(np.complex64)
    local = local.reshape(GRID, GRID, n_coils, n_coils)
    largest = np.einsum("yxcc->yx", local).real.max()
    return local / largest if largest else local + np.eye(n_coils, dtype=np.float32) / n_coils


def _leading_vectors(matrices: np.ndarray) -> np.ndarray:
    """Of `(..., n, n)`, as `(..., n)`: the power method, from the strongest coil's column."""
    strongest = np.einsum("...cc->...c", matrices).real.argmax(axis=-1)
    vectors = np.eye(matrices.shape[-1], dtype=matrices.dtype)[strongest][..., None]
    for _ in range(N_POWER_STEPS):
        vectors = matrices @ vectors
        vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
    return vectors[..., 0]


def _smoothest_phase(vectors: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """`vectors`, turned to minimise `sum signal angle(r^H r')^2` over neighbouring cells `r`, `r'`.

    Parallel transport down the first column and along each row leaves no vortex. What phase steps
    remain between the rows are then spread out by a Poisson solve.
    """
    turns = np.zeros((GRID, GRID))
    turns[1:, 0] = np.angle(_inner(vectors[1:, 0], vectors[:-1, 0])).cumsum()
    turns[:, 1:] = np.angle(_inner(vectors[:, 1:], vectors[:, :-1]))
    vectors = vectors * np.exp(1j * turns.cumsum(axis=1))[..., None]
    steps = np.unwrap(np.angle(_inner(vectors[:-1], vectors[1:])), axis=1).ravel()

    cells = np.arange(GRID**2).reshape(GRID, GRID)
    first = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel()])
    second = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel()])
    weight = np.minimum(signal.flat[first], signal.flat[second])
    laplacian = np.zeros((GRID**2, GRID**2))
    laplacian[first, second] = laplacian[second, first] = -weight
    np.fill_diagonal(laplacian, -laplacian.sum(axis=1))
    laplacian[0, 0] += 1  # This pins the constant.
    flow, divergence = weight[: steps.size] * steps, np.zeros(GRID**2)
    divergence[:-GRID] += flow
    divergence[GRID:] -= flow
    return vectors * np.exp(1j * np.linalg.solve(laplacian, divergence)).reshape(GRID, GRID, 1)


def _inner(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one.conj() * other).sum(axis=-1)


def _midpoints(n_parts: int, length: int) -> np.ndarray:
    return (np.arange(n_parts) + 0.5) * length / n_parts


def _interpolation(n: int) -> np.ndarray:
    """`(n, GRID)`: cubic B-splines, which leave no kink for QSM's Laplacian to find."""
    distance = abs(_midpoints(n, GRID)[:, None] - _midpoints(GRID, GRID))
    spline = np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
    return (spline / spline.sum(axis=1, keepdims=True)).astype(np.float32)
