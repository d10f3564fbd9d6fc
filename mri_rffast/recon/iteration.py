"""One step of refinement: shrink the image, then put the known samples back."""

from functools import lru_cache

import numpy as np
from scipy import fft

from mri_rffast.fourier import PLANE
from mri_rffast.recon import iteration_kernels as kernels
from mri_rffast.recon.shrink import Shrinker

# Each step starts this much of the last step further on.
MOMENTUM = 0.8
# The smooth phase is that of the image blurred by a Gaussian of this many pixels. It depends on
# the centre of k-space, which hardly changes, so it is renewed only every few steps.
PHASE_BLUR, PHASE_EVERY = 6.0, 8


class Iteration:
    """k-space on its way to a fixed point. `kspace` is in the FFT's order, with DC at index 0."""

    def __init__(self, shape: tuple[int, ...], maps: np.ndarray | None, workers: int) -> None:
        """With `maps`, `(sets, coils, ny, nx)`, one image per set is shrunk; else one per coil."""
        self._maps = None if maps is None else _flat(fft.ifftshift(maps, PLANE))
        self._shape, self._workers, self._step = shape, workers, 0
        self._shrink = Shrinker(shape)
        self._phases: list[np.ndarray] = []

    def restart(self, kspace: np.ndarray, known: np.ndarray) -> None:
        """Go on from `kspace`, `(coils, ny, nx)`, keeping it wherever centred `known` is true."""
        self.kspace, self._ahead = kspace, kspace.copy()
        self._free = np.repeat(~fft.ifftshift(known).ravel(), 2)

    def run(self, threshold: float) -> None:
        images = parts = fft.ifft2(self._ahead, None, PLANE, "ortho", True, self._workers)
        if self._maps is not None:
            parts = np.empty((len(self._maps), *self._shape), np.complex64)
            kernels.combine(_flat(images), self._maps, _flat(parts))
        if self._step % PHASE_EVERY == 0:
            self._phases.clear()
            self._phases += map(smooth_phase, parts)
        for part, phase in zip(parts, self._phases, strict=True):
            self._shrink(part, phase, threshold, self._step)
        if self._maps is not None:
            kernels.expand(_flat(parts), self._maps, _flat(images))
        self._ahead = fft.fft2(images, None, PLANE, "ortho", True, self._workers)
        ahead, current = (_flat(array).view(np.float32) for array in (self._ahead, self.kspace))
        kernels.advance(ahead, current, self._free, np.float32(MOMENTUM))
        self._step += 1


def smooth_phase(image: np.ndarray) -> np.ndarray:
    """Unit numbers with the phase of blurred `image`. The blur follows an off-centre k-space."""
    spectrum = fft.fft2(image, norm="forward")
    peak = np.unravel_index(abs(spectrum).argmax(), spectrum.shape)
    down, across = (np.roll(_blur(n), at) for n, at in zip(image.shape, peak, strict=True))
    spectrum *= down[:, None]
    spectrum *= across
    smooth = fft.ifft2(spectrum, norm="forward", overwrite_x=True)
    kernels.normalise(_flat(smooth))
    return smooth


@lru_cache(maxsize=16)
def _blur(n: int) -> np.ndarray:
    """The Gaussian's spectrum. Its tail is cut, as denormal numbers are slow."""
    return np.exp(-2 * (np.pi * PHASE_BLUR * fft.fftfreq(n)) ** 2).round(7).astype(np.float32)


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(*planes.shape[:-2], -1)
