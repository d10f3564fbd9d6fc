"""The Fourier conventions: centred and orthonormal, with DC at `n // 2` for odd sizes too."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

PLANE = (-2, -1)


def to_kspace(image: np.ndarray, axes: Sequence[int] = PLANE) -> np.ndarray:
    """Centred k-space of `image`, shape `(..., ny, nx)`: `fftshift(fft2(ifftshift(image)))`."""
    return fft.fftshift(fft.fftn(fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)


def to_image(kspace: np.ndarray, axes: Sequence[int] = PLANE) -> np.ndarray:
    """The inverse, and the adjoint, of `to_kspace`."""
    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def frequencies(shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Signed offsets from DC: `ky` of shape `(ny, 1)` and `kx` of shape `(1, nx)`."""
    ny, nx = shape
    return np.arange(ny)[:, None] - ny // 2, np.arange(nx)[None, :] - nx // 2


def peak_frequency(power: np.ndarray) -> tuple[int, int]:
    """The signed offsets from DC of the largest of centred `power`, `(ny, nx)`."""
    y, x = np.unravel_index(power.argmax(), power.shape)
    return int(y) - power.shape[0] // 2, int(x) - power.shape[1] // 2


def centred(n: int, width: int) -> slice:
    """The `width` indices of an axis of length `n` whose own centre falls on `n // 2`."""
    start = n // 2 - width // 2
    return slice(start, start + width)
