"""Small, asymmetric test objects with what the readers rely on: detail, phase and coils."""

import numpy as np

from mri_rffast.fourier import to_kspace


def volume(nz, ny, nx, seed=0):
    """A complex head-like volume whose details change from slice to slice."""
    rng = np.random.default_rng(seed)
    z, y, x = np.meshgrid(*((np.arange(n) - n // 2) / n for n in (nz, ny, nx)), indexing="ij")
    magnitude = 1.0 * ((x / 0.36) ** 2 + (y / 0.42) ** 2 + (z / 0.62) ** 2 < 1)
    for cz, cy, cx in rng.uniform(-0.3, 0.3, (40, 3)) * (1.5, 1, 1):
        inside = ((z - cz) / 1.5) ** 2 + (y - cy) ** 2 + (x - cx) ** 2 < 0.008
        magnitude[inside] *= rng.uniform(0.3, 1.7)
    return (magnitude * np.exp(1j * (0.4 + x - 0.7 * y))).astype(np.complex64)


def with_coils(images, n_coils):
    """`(..., ny, nx)` as seen by a ring of coils, `(..., coils, ny, nx)`."""
    ny, nx = images.shape[-2:]
    y, x = np.meshgrid(np.linspace(-1, 1, ny), np.linspace(-1, 1, nx), indexing="ij")
    angle = 2 * np.pi * (0.1 + np.arange(n_coils))[:, None, None] / n_coils
    towards = y * np.cos(angle) + x * np.sin(angle)
    weights = np.exp(0.9 * towards + 1j * (3 * angle + towards))
    return (images[..., None, :, :] * weights).astype(np.complex64)


def image(ny=40, nx=48):
    return volume(1, ny, nx)[0]


def kspace(n_slices=1, n_coils=4, ny=40, nx=48):
    """`(slices, coils, ny, nx)`."""
    return to_kspace(with_coils(volume(n_slices, ny, nx), n_coils))


def kspace_3d(n_coils=3, nz=16, ny=20, nx=24):
    """`(coils, kz, ky, kx)`."""
    return to_kspace(with_coils(volume(nz, ny, nx), n_coils).swapaxes(0, 1), (-3, -2, -1))


def oversampled(k, factor=2):
    """The k-space of the same image in a field of view `factor` times as wide."""
    n = k.shape[-1]
    padded = np.zeros((*k.shape[:-1], factor * n), k.dtype)
    start = factor * n // 2 - n // 2
    padded[..., start : start + n] = np.fft.fftshift(
        np.fft.ifft(np.fft.ifftshift(k, -1), norm="ortho"), -1
    )
    return to_kspace(padded, (-1,))


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5).astype(np.complex64)


def error(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
