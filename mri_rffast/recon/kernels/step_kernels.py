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
def gather(plane: np.ndarray, maps: np.ndarray, coil: int, images: np.ndarray) -> None:
    """The adjoint of `expand`, added to `images`."""
    for s in range(len(maps)):
        image, sensitivity = images[s], maps[s, coil]
        for i in range(len(plane)):
            image[i] += sensitivity[i].conjugate() * plane[i]
