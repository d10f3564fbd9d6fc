"""The compiled steps of refinement. Each is one pass over memory, where NumPy would take several.

Planes are complex64, with their pixels on one axis.
"""

import numpy as np

from mri_rffast.compiled import kernel


@kernel
def step_ahead(current: np.ndarray, previous: np.ndarray, momentum: np.float32) -> None:
    """Move `current` into `previous`, and put a step further on in its place. Both are floats."""
    for i in range(len(current)):
        now = current[i]
        current[i] = now + momentum * (now - previous[i])
        previous[i] = now


@kernel
def pull(values: np.ndarray, target: np.ndarray, share: np.float32) -> None:
    """Move `values` by `share` of the way to `target`. Both are floats."""
    for i in range(len(values)):
        values[i] += share * (target[i] - values[i])


@kernel
def expand(images: np.ndarray, maps: np.ndarray, coil: int, plane: np.ndarray) -> None:
    """One coil's view of `images`, `(sets, pixels)`: `plane = sum of maps[s, coil] images[s]`."""
    image, sensitivity = images[0], maps[0, coil]
    for i in range(len(plane)):
        plane[i] = sensitivity[i] * image[i]
    for s in range(1, len(maps)):
        image, sensitivity = images[s], maps[s, coil]
        for i in range(len(plane)):
            plane[i] += sensitivity[i] * image[i]


@kernel
def gather(plane: np.ndarray, maps: np.ndarray, coil: int, images: np.ndarray, first: bool) -> None:
    """The adjoint of `expand`, added to `images`, or for the `first` coil put in their place."""
    for s in range(len(maps)):
        image, sensitivity = images[s], maps[s, coil]
        if first:
            image[:] = 0
        for i in range(len(plane)):
            image[i] += sensitivity[i].conjugate() * plane[i]


@kernel
def exchange(
    spectrum: np.ndarray, at: np.ndarray, values: np.ndarray, n_known: int, residuals: np.ndarray
) -> None:
    """Note `spectrum - values` for the last few rows `at`, then put the first `n_known` in place.

    `spectrum`, `values` and `residuals` are `(rows, width)`. Points are rows of width 1.
    """
    n_training, width = len(at) - len(residuals), values.shape[1]
    for i in range(len(residuals)):
        for j in range(width):
            residuals[i, j] = spectrum[at[n_training + i], j] - values[n_training + i, j]
    if width == 1:
        for i in range(n_known):
            spectrum[at[i], 0] = values[i, 0]
    else:
        for i in range(n_known):
            row, measured = spectrum[at[i]], values[i]
            for j in range(width):
                row[j] = measured[j]
