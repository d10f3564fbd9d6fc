"""Bringing other people's arrays of flags to one centred `(ny, nx)` plane."""

import warnings

import numpy as np

from mri_rffast.errors import RffastError, RffastWarning
from mri_rffast.fourier import centred

# The middle of k-space, for comparing densities: this share of each side, and at least 3 samples.
MIDDLE = 1 / 16
# Chance does not make the corners full and this many times denser than the middle.
CORNER_EXCESS = 2


def as_plane(flags: np.ndarray, shape: tuple[int, int] | None) -> np.ndarray:
    """Drop the axes that only repeat the mask; spread one flag per line over `shape`, if known."""
    if flags.dtype.kind not in "biufc" or flags.size == 0 or flags.ndim == 0:
        raise RffastError("it holds no array of zeros and ones")
    while flags.ndim > 2:
        repeats = [axis for axis in range(flags.ndim) if (flags == flags.take([0], axis)).all()]
        if not repeats:
            raise RffastError(f"a mask is one plane; this one has shape {flags.shape}")
        flags = flags.take(0, min(repeats, key=lambda axis: flags.shape[axis]))
    if flags.ndim == 2 and (min(flags.shape) > 1 or shape is None):
        return flags
    if shape is None or flags.size not in shape:
        return flags.reshape(-1, 1)
    return np.broadcast_to(flags.reshape((-1, 1) if flags.size == shape[0] else (1, -1)), shape)


def recentred(flags: np.ndarray, name: object) -> np.ndarray:
    """`flags`, shifted if it was plainly made for k-space with DC in the corner."""
    shifted = np.fft.fftshift(flags)
    core = tuple(centred(n, min(n, 3)) for n in flags.shape)
    middle = tuple(centred(n, min(n, max(3, round(n * MIDDLE)))) for n in flags.shape)
    denser = np.count_nonzero(shifted[middle]) > CORNER_EXCESS * np.count_nonzero(flags[middle])
    if not (denser and (shifted[core] == 1).all() and not flags[core].all()):
        return flags
    warnings.warn(
        f"{name}: the mask has the centre of k-space in its corners, so it was shifted",
        RffastWarning,
        stacklevel=2,
    )
    return shifted
