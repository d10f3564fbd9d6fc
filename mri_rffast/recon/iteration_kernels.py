"""The compiled steps of a refinement iteration, on flat complex64 planes."""

import numpy as np

from mri_rffast.compiled import kernel

# Its square is still a normal single-precision number.
TINY = np.float32(1e-18)


@kernel
def advance(guess: np.ndarray, current: np.ndarray, free: np.ndarray, momentum: np.float32) -> None:
    """Take `guess` into `current` where `free` is true, then set `guess` to a step further on.

    `guess` and `current` are `(coils, 2 * points)` floats, and `free` is `(2 * points,)`.
    """
    for coil in range(len(guess)):
        ahead, now = guess[coil], current[coil]
        for i in range(len(free)):
            change = (ahead[i] - now[i]) * np.float32(free[i])
            now[i] += change
            ahead[i] = now[i] + momentum * change


@kernel
def combine(images: np.ndarray, maps: np.ndarray, parts: np.ndarray) -> None:
    """`parts[s] = sum over coils of conj(maps[s]) * images`, with the pixels on one axis."""
    for s in range(len(maps)):
        part = parts[s]
        part[:] = 0
        for coil in range(len(images)):
            image, sensitivity = images[coil], maps[s, coil]
            for i in range(len(part)):
                part[i] += sensitivity[i].conjugate() * image[i]


@kernel
def expand(parts: np.ndarray, maps: np.ndarray, images: np.ndarray) -> None:
    """The adjoint of `combine`."""
    for coil in range(len(images)):
        image = images[coil]
        image[:] = 0
        for s in range(len(maps)):
            part, sensitivity = parts[s], maps[s, coil]
            for i in range(len(part)):
                image[i] += sensitivity[i] * part[i]


@kernel
def normalise(values: np.ndarray) -> None:
    """Scale each of `values` to magnitude 1, in place. Zero becomes 1."""
    for i in range(len(values)):
        real, imaginary = values[i].real + TINY, values[i].imag
        scale = np.float32(1) / np.sqrt(real * real + imaginary * imaginary)
        values[i] = complex(real * scale, imaginary * scale)
