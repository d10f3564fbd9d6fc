"""Shrinking an image's local spectra: what refinement knows about anatomy.

Within a small window, tissue is a few oriented ripples on a constant, and nearly in phase with its
surroundings. Aliasing is neither. So the parts in phase and in quadrature with the image's smooth
phase are each cut into overlapping 8x8 windows, and the weak frequencies of each are removed.
"""

import numpy as np

from mri_rffast.recon import shrink_kernels as kernels
from mri_rffast.recon.lanes import N_LANES
from mri_rffast.recon.shrink_kernels import BLOCK, HOP

# Keeps 0 / 0 out of an empty block. Images are scaled to about 1.
LEAST_FLOOR = 1e-24


class Shrinker:
    """The buffers for shrinking images of one shape. Not to be shared between threads."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        rows, columns = (
            (-(-n // (count * HOP)) + 3) * HOP
            for n, count in zip(shape, (kernels.TILES_DOWN, kernels.TILES_ACROSS), strict=True)
        )
        self._tiles, self._result = (
            _vectors(rows * columns).reshape(rows, columns, -1) for _ in range(2)
        )
        self._work = _vectors(kernels.STRIPS + 2 * columns * BLOCK)

    def __call__(self, image: np.ndarray, phase: np.ndarray, threshold: float, step: int) -> None:
        """Shrink `image`, complex64 `(ny, nx)`, in place.

        Args:
            phase: The image's smooth phase, as unit complex64 numbers.
            threshold: Ripples with less than this root-mean-square amplitude are removed.
            step: The iteration. The windows move with it, so that they leave no grid behind.
        """
        top, left = HOP + (2 * step + step // 2) % HOP, HOP + (step + step // 8) % HOP
        # The window keeps a quarter of a ripple's power.
        floor = np.float32(max(threshold**2 / 4, LEAST_FLOOR))
        kernels.cut(image, phase, top, left, self._tiles)
        kernels.shrink_tiles(self._tiles, floor, self._work, self._result)
        kernels.paste(self._result, phase, top, left, image)


def _vectors(count: int) -> np.ndarray:
    """Room for `count` vectors as complex64, each within one cache line."""
    size = 4 * N_LANES
    memory = np.empty((count + 1) * size, np.uint8)
    start = -memory.ctypes.data % size
    return memory[start : start + count * size].view(np.complex64)
