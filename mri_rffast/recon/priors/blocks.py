"""The block prior: anatomy is sparse in the spectra of small windows.

Within a small window, tissue is a few oriented ripples on a constant, and nearly in phase with its
surroundings. Aliasing is neither. With `p` the image's smooth phase and `W` the tight frame of
overlapping 8x8 windowed spectra, the real and the imaginary part of `x / p` are each shrunk:

    x <- p W^H g(W (x / p)),    g(c) = c max(1 - t^2 / (4 |c|^2), 0).

`g` is the non-negative garrote (Gao, J Comput Graph Stat 7:469, 1998), with `|c|^2` averaged over
neighbouring frequencies. `shrink_blocks` defines it, and `BlockPrior` runs it compiled.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy import fft

from mri_rffast.recon import kernels
from mri_rffast.recon.kernels import block_kernels
from mri_rffast.recon.kernels.block_kernels import AIR, BLOCK, HOP, NEIGHBOUR, OTHER_PART
from mri_rffast.recon.kernels.lanes import N_LANES, aligned
from mri_rffast.threads import ONE_THREAD, Threads

# Keeps 0 / 0 out of an empty block. Images are scaled to about 1.
LEAST_FLOOR = 1e-24
# The smooth phase is that of the image blurred by a Gaussian of this many pixels. It depends on
# the centre of k-space, which hardly changes, so it is renewed only every few steps.
PHASE_BLUR, PHASE_EVERY = 6.0, 12
# A thread's band has at least this many columns of each tile, or its margins would outweigh it.
MIN_BAND = 48


def shrink_blocks(image: np.ndarray, threshold: float) -> np.ndarray:
    """`W^H g(W image)` in plain NumPy, wrapping round. The sides are multiples of `HOP`."""
    sine, floor = np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK), threshold**2 / 4
    window, result = np.outer(sine, sine), np.zeros_like(image)
    for top, left in np.ndindex(len(image) // HOP, image.shape[1] // HOP):
        rows, columns = HOP * top + np.arange(BLOCK), HOP * left + np.arange(BLOCK)
        at = np.ix_(rows % len(image), columns % image.shape[1])
        parts = np.stack([image[at].real, image[at].imag]) * window
        sums = parts.sum(axis=(1, 2), keepdims=True)
        mean = sums / window.sum() * window
        spectra = fft.fft2(parts - mean, norm="ortho")
        mean *= max(1 - AIR * floor / np.sum((sums / BLOCK) ** 2), 0)
        power = abs(spectra) ** 2
        for axis in (1, 2):
            sides = np.roll(power, 1, axis) + np.roll(power, -1, axis)
            power = (1 - 2 * NEIGHBOUR) * power + NEIGHBOUR * sides
        gain = np.maximum(1 - floor / (power + OTHER_PART * power[::-1]), 0)
        real, imaginary = (fft.ifft2(spectra * gain, norm="ortho").real + mean) * window
        result[at] += real + 1j * imaginary
    return result


class BlockPrior:
    """A `Prior` for images of one shape, each shrunk by itself."""

    def __init__(self, shape: tuple[int, ...], threads: Threads = ONE_THREAD) -> None:
        self._rows, self._columns = (
            (-(-n // (count * HOP)) + 3) * HOP
            for n, count in zip(
                shape, (block_kernels.TILES_DOWN, block_kernels.TILES_ACROSS), strict=True
            )
        )
        self._threads, self._step = threads, 0
        self._workspaces: list[_Workspace] = []
        self._phases: list[np.ndarray] = []

    def __call__(self, images: np.ndarray, threshold: float) -> np.ndarray:
        """Remove the ripples with less than `threshold` as their root-mean-square amplitude."""
        planes = images.reshape(-1, *images.shape[-2:])
        if self._step % PHASE_EVERY == 0:
            self._phases.clear()
            self._phases += self._threads.map(lambda i, _: smooth_phase(planes[i]), len(planes))
        planes = self.shrink(planes, self._phases, threshold, self._step)
        self._step += 1
        return planes.reshape(images.shape)

    def shrink(
        self, planes: np.ndarray, phases: Sequence[np.ndarray], threshold: float, step: int
    ) -> np.ndarray:
        """`(n, ny, nx)`, which it may overwrite. The windows move with `step`, to leave no grid."""
        top, left = HOP + (2 * step + step // 2) % HOP, HOP + (step + step // 8) % HOP
        # The window keeps a quarter of a ripple's power.
        floor = np.float32(max(threshold**2 / 4, LEAST_FLOOR))
        # Threads take whole planes if there are several, and else a band of columns each.
        n_bands = self._threads.count if len(planes) == 1 else 1
        n_bands = max(1, min(n_bands, self._columns // MIN_BAND))
        width = -(-(self._columns - 2 * HOP) // (n_bands * HOP)) * HOP
        while len(self._workspaces) < max(n_bands, min(self._threads.count, len(planes))):
            self._workspaces.append(_Workspace(self._rows, width + 2 * HOP))

        # Bands read each other's margins, so they cannot work in place.
        shrunk = planes if n_bands == 1 else aligned(planes.shape)

        def work(part: int, thread: int) -> None:
            (i, band), space = divmod(part, n_bands), self._workspaces[thread]
            block_kernels.cut(
                planes[i], phases[i], top, left - band * width, space.line, space.tiles
            )
            block_kernels.shrink_tiles(space.tiles, floor, space.work, space.result)
            block_kernels.paste(space.result, phases[i], top, left - band * width, shrunk[i])

        self._threads.map(work, len(planes) * n_bands)
        return shrunk


class _Workspace:
    """The kernels' scratch arrays."""

    def __init__(self, rows: int, columns: int) -> None:
        self.tiles, self.result = (aligned((rows, columns, N_LANES // 2)) for _ in range(2))
        self.line = np.empty(columns, np.complex64)
        self.work = aligned((block_kernels.STRIPS + 2 * columns * BLOCK, N_LANES // 2))


def smooth_phase(image: np.ndarray) -> np.ndarray:
    """That of blurred `image`, as `phase_of` gives it. The blur follows an off-centre echo.

    Only the few frequencies that the blur keeps are transformed back along `y`.
    """
    spectrum = kernels.transform(image.astype(np.complex64, order="C"), (0, 1))
    y, x = np.unravel_index(abs(spectrum).argmax(), spectrum.shape)
    down, across = np.roll(_blur(len(image)), y), np.roll(_blur(image.shape[1]), x)
    passband = np.flatnonzero(across)
    columns = fft.ifft(
        spectrum[:, passband] * (down[:, None] * across[passband]), axis=0, norm="ortho"
    )
    spectrum[:] = 0
    spectrum[:, passband] = columns
    phase = np.empty((*image.shape, 2), np.int16)
    block_kernels.phase_of(
        kernels.transform(spectrum, (1,), inverse=True).ravel(), phase.reshape(-1, 2)
    )
    return phase


@lru_cache(maxsize=16)
def _blur(n: int) -> np.ndarray:
    """The Gaussian's spectrum, without its tail."""
    return np.exp(-2 * (np.pi * PHASE_BLUR * fft.fftfreq(n)) ** 2).round(5).astype(np.float32)
