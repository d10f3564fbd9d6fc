"""Coil sensitivities from the centre of k-space: ESPIRiT (Uecker et al., MRM 71:990, 2014)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mri_rffast.core.stage import phasor
from mri_rffast.fourier import centred, to_image, to_kspace
from mri_rffast.kspace import find_peak
from mri_rffast.sampling.kspace_grid import whole_centre

# Sides of the calibration region, and of the windows taken from it.
MIN_CENTRE, MAX_CENTRE, WINDOW = 8, 24, 6
# Singular vectors of the calibration matrix count as signal down to this share of the largest.
SIGNAL_SHARE = 0.02
# They are sought among so many directions first, and may fill this share of those.
SKETCH, SKETCH_FILLED = 112, 0.75
# Sensitivities are smooth, so they are found on a grid of this side and interpolated.
GRID = 48
# A map fades out as its eigenvalue falls from the second of these to the first.
FADE = (0.5, 0.8)
# A second set is kept if it holds this share of the centre's energy.
SECOND_SET_SHARE = 0.0005
# Maps are periodic, and cannot follow the jump in sensitivity where tissue reaches the end of a
# cropped readout. So if its first or last column has this share of the mean power, the readout gets
# an empty margin of the second share on each side.
TISSUE_AT_EDGE, MARGIN = 0.1, 1 / 16
# The power method then leaves under 0.1% of a vector whose eigenvalue is a fifth smaller.
N_SQUARINGS, N_PRODUCTS = 3, 3


def calibration_region(samples: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, int]:
    """The ACS: the largest fully sampled block of `(coils, ny, nx)`, at the echo if it can be.

    With it comes the margin, in pixels, that its field of view has on each side of the readout.
    """
    y, x = find_peak(samples).echo_offset
    blocks = []
    for offset in ((y, x), (0, x), (y, 0), (0, 0)):
        rows, columns = (
            (np.arange(n)[centred(n, min(n, MAX_CENTRE))] + by).clip(0, n - 1)
            for n, by in zip(mask.shape, offset, strict=True)
        )
        height, width = whole_centre(mask[np.ix_(rows, columns)])
        rows, columns = rows[centred(len(rows), height)], columns[centred(len(columns), width)]
        blocks.append((rows, columns))
    rows, columns = max(blocks, key=lambda block: len(block[0]) * len(block[1]))
    block = samples[:, rows[:, None], columns]
    if not (block.size and mask[rows].all()):
        return block, 0
    lines, nx = to_image(samples[:, rows], (-1,)), mask.shape[1]
    power = (abs(lines) ** 2).sum(axis=(0, 1))
    if power[[0, -1]].max() <= TISSUE_AT_EDGE * power.mean():
        return block, 0
    margin, middle = int(MARGIN * nx), columns[len(columns) // 2]
    lines = np.pad(lines, ((0, 0), (0, 0), (margin, margin)))
    shift = margin + round((middle - nx // 2) * 2 * margin / nx)
    return to_kspace(lines, (-1,))[..., columns + shift], margin


def espirit(centre: np.ndarray, shape: tuple[int, int], margin: int = 0) -> np.ndarray:
    """Maps `(sets, coils, ny, nx)` from fully sampled `centre`, `(coils, rows, columns)`.

    The sets are orthogonal at each pixel. There are two where the object wraps round the field of
    view. The first carries the object's smooth phase, which keeps it smooth in turn. `margin` is as
    `calibration_region` gives it.
    """
    values, vectors = leading_pair(_on_grid(_projection_kernel(centre.astype(np.complex64))))
    fade = np.clip((values - FADE[0]) / (FADE[1] - FADE[0]), 0, 1)
    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in centre.shape[1:]))
    parts = np.einsum("yxcs,yxc->yxs", vectors.conj(), _on_grid(centre * taper))
    # Where both eigenvalues are near 1 their vectors are mixed at random. Turn them, so that the
    # first points along the blurred coil images.
    parts[..., 1] *= fade[..., 1]
    a, b = np.moveaxis(_unit(parts, -1)[..., None], -2, 0)
    sets = [vectors[..., 0] * a + vectors[..., 1] * b]
    if np.vdot(parts[..., 1], parts[..., 1]).real > SECOND_SET_SHARE * np.vdot(parts, parts).real:
        second = vectors[..., 1] * a.conj() - vectors[..., 0] * b.conj()
        inside = (second * fade[..., 1:]).reshape(-1, len(centre))
        typical = np.linalg.eigh(inside.T @ inside.conj())[1][:, -1]
        sets.append(second * np.exp(-1j * np.angle(second @ typical.conj()))[..., None])
    maps = _enlarge(np.moveaxis(np.stack(sets), -1, 1).astype(np.complex64), shape, margin)
    maps[0] = _unit(maps[0], 0)
    if len(maps) == 2:
        maps[1] = _unit(maps[1] - maps[0] * (maps[0].conj() * maps[1]).sum(axis=0), 0)
    fades = np.moveaxis(fade, -1, 0)[: len(maps), None]
    return maps * _enlarge(fades.astype(np.float32), shape, margin)


def leading_pair(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two largest eigenvalues of positive `(..., n, n)`, and their vectors as columns.

    This is the power method on `A^8`, with deflation. Vectors whose values nearly agree come mixed.
    """
    matrices = np.ascontiguousarray(matrices)
    power = matrices / np.maximum(np.einsum("...ii", matrices).real, 1e-12)[..., None, None]
    for _ in range(N_SQUARINGS):
        power = power @ power
    vectors: list[np.ndarray] = []
    for _ in range(2):
        strongest = np.einsum("...ii->...i", power).real.argmax(axis=-1)[..., None, None]
        vector = _unit(np.take_along_axis(power, strongest, -1), -2)
        for _ in range(N_PRODUCTS):
            vector = power @ vector
            for other in vectors:
                vector -= other * (other.conj() * vector).sum(axis=-2, keepdims=True)
            vector = _unit(vector, -2)
        vectors.append(vector)
        power -= (power @ vector) * vector.conj().swapaxes(-2, -1)
    pair = np.concatenate(vectors, axis=-1)
    return (pair.conj() * (matrices @ pair)).sum(axis=-2).real, pair


def _projection_kernel(centre: np.ndarray) -> np.ndarray:
    """The convolution that projects every window onto the signal: `(coils, coils, h, w)`."""
    n_coils = len(centre)
    h, w = (min(WINDOW, max(n // 3, 2)) for n in centre.shape[1:])
    rows = np.moveaxis(sliding_window_view(centre, (h, w), (1, 2)), 0, 2).reshape(
        -1, n_coils * h * w
    )
    signal = _signal_space(rows.T)
    projection = (signal @ signal.conj().T).reshape(n_coils, h, w, n_coils, h, w) / (h * w)
    kernel = np.zeros((n_coils, n_coils, 2 * h - 1, 2 * w - 1), np.complex64)
    for y, x in np.ndindex(h, w):
        part = np.moveaxis(projection[..., y, x], 3, 1)
        kernel[..., h - 1 - y : 2 * h - 1 - y, w - 1 - x : 2 * w - 1 - x] += part
    return kernel


def _signal_space(matrix: np.ndarray) -> np.ndarray:
    """The strong left singular vectors.

    With many coils they are few beside the matrix, and are sought in a random sketch of its range
    (Halko et al., SIAM Rev 53:217, 2011). A sketch that they nearly fill is too small.
    """
    if min(matrix.shape) >= 2 * SKETCH:
        draws = np.random.default_rng(0).standard_normal((len(matrix), 2 * SKETCH), np.float32)
        basis = np.linalg.qr(matrix @ (matrix.conj().T @ draws.view(np.complex64)))[0]
        vectors = _signal_space(basis.conj().T @ matrix)
        if vectors.shape[1] <= SKETCH_FILLED * SKETCH:
            return basis @ vectors
    is_tall, adjoint = len(matrix) > matrix.shape[1], matrix.conj().T
    power, vectors = np.linalg.eigh(adjoint @ matrix if is_tall else matrix @ adjoint)
    is_signal = power > SIGNAL_SHARE**2 * power[-1]
    vectors = vectors[:, is_signal]
    return matrix @ vectors / np.sqrt(power[is_signal]) if is_tall else vectors


def _on_grid(kspace: np.ndarray) -> np.ndarray:
    """The Fourier series of centred `(..., h, w)` on the coarse grid: `(GRID, GRID, ...)`."""
    down, across = (
        phasor(np.outer(np.arange(GRID) - GRID // 2, np.arange(n) - n // 2), GRID).astype("c8")
        for n in kspace.shape[-2:]
    )
    return np.moveaxis(down @ kspace @ across.T, (-2, -1), (0, 1))


def _enlarge(coarse: np.ndarray, shape: tuple[int, int], margin: int) -> np.ndarray:
    """Linear interpolation of `(..., GRID, GRID)` to `(..., ny, nx)`, wrapping round."""
    for axis, n, period in ((-1, shape[1], shape[1] + 2 * margin), (-2, shape[0], shape[0])):
        index, share = np.divmod((np.arange(n) - n // 2) * GRID / period + GRID // 2, 1)
        below, above = (coarse.take(index.astype(int) + i, axis, mode="wrap") for i in (0, 1))
        coarse = below + (above - below) * np.float32(share).reshape(-1, *[1] * (-1 - axis))
    return coarse


def _unit(vectors: np.ndarray, axis: int) -> np.ndarray:
    power = (vectors.real**2 + vectors.imag**2).sum(axis=axis, keepdims=True)
    return vectors * np.maximum(power, 1e-36) ** -0.5
