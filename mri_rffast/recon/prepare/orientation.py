"""From the caller's arrays to those that the solvers take, and back.

Solvers take k-space with DC in the middle, lines as rows, and a largest value of about 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.core.stage import phasor
from mri_rffast.fourier import to_image
from mri_rffast.kspace import Peak, find_peak, sum_of_squares, wrapped_axes
from mri_rffast.sampling.mask import Mask


@dataclass(frozen=True)
class Orientation:
    """How the caller's arrays, `(..., ny, nx)`, differ from the solvers'.

    Attributes:
        scale: The caller's units over the solvers'.
        peak: Where the caller's k-space has DC and its echo.
        is_transposed: Whether the caller's lines are columns.
    """

    scale: float
    peak: Peak
    is_transposed: bool

    def transposed(self, planes: np.ndarray) -> np.ndarray:
        """The solvers' way round from the caller's, or back."""
        return np.ascontiguousarray(planes.swapaxes(-2, -1)) if self.is_transposed else planes

    def image(self, planes: np.ndarray) -> np.ndarray:
        """The caller's images from the solvers'."""
        return self.transposed(planes) * self.scale

    def flags(self, flags: np.ndarray) -> np.ndarray:
        """Booleans on the caller's k-space from those on the solvers'."""
        corner, flags = self.peak.corner_axes, self.transposed(flags)
        return np.fft.ifftshift(flags, corner) if corner else flags

    def denoiser(self, denoiser: Callable, dtype: np.dtype) -> Callable:
        """One of the solvers' images, from one of the caller's images of `dtype`."""
        return lambda image, sigma: (
            self.transposed(denoiser(self.image(image).astype(dtype), sigma * self.scale))
            / self.scale
        )


def orient(
    samples: np.ndarray, masks: Sequence[Mask]
) -> tuple[np.ndarray, list[Mask], Orientation]:
    """`samples`, `(frames, coils, ny, nx)`, which it may overwrite, and `masks` for the solvers."""
    scale = max(float(abs(frame.view(frame.real.dtype)).max()) for frame in samples) or 1.0
    samples /= scale
    peak = find_peak(samples)
    if corner := peak.corner_axes:
        samples = np.fft.fftshift(samples, corner)
        masks = [Mask(np.fft.fftshift(mask.array, corner)) for mask in masks]
        # A bare `fft2` may have put the object across the edges.
        power = sum_of_squares(to_image(samples.sum(axis=0)))
        for axis in set(wrapped_axes(power, True)) & set(corner):
            n = samples.shape[axis]
            np.moveaxis(samples, axis, -1)[:] *= phasor((np.arange(n) - n // 2) * (n // 2), n)
    is_transposed = all(not mask.stages and mask.transposed().lines for mask in masks)
    orientation = Orientation(scale, peak, is_transposed)
    masks = [mask.transposed() if is_transposed else mask for mask in masks]
    return orientation.transposed(samples), masks, orientation
