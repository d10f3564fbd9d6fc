"""Priors across the frames of a series, which change together in few ways.

Both work on the series' principal components, `C = U^H X`, where `X` is the Casorati matrix of
frames by pixels and `U` holds the eigenvectors of `X X^H` (Liang, IEEE ISBI 2007:988).
"""

import numpy as np

from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.threads import ONE_THREAD, Threads

# The components hardly change, so they are renewed only every few steps.
BASIS_EVERY = 8
# The side of a block, and how many components it is sought among. The rest are the weakest.
SIDE, N_COMPONENTS = 8, 12
# The threshold on singular values, over half the largest that unit noise gives a block.
RANK_THRESHOLD = 1.3
# So many pixels are transformed at a time, to bound the memory used.
CHUNK = 4096


class ComponentPrior:
    """A `Prior`: each principal component is an image that is sparse in windowed spectra."""

    def __init__(self, shape: tuple[int, ...], threads: Threads = ONE_THREAD) -> None:
        self._basis, self._blocks = _Basis(threads), BlockPrior(shape, threads)

    def __call__(self, images: np.ndarray, threshold: float) -> np.ndarray:
        return self._basis.frames(self._blocks(self._basis.components(images), threshold))


class LowRankPrior:
    """A `Prior`: each block of pixels is of low rank across frames (Trzasko and Manduca, 2011).

    With `B` a block's matrix and `A = f (B B^H + f)^-1`, it becomes `(1 - A)^2 B`. That scales each
    singular value `s` by `(s^2 / (s^2 + f))^2`, at a fraction of the cost of finding them.
    """

    def __init__(self, threads: Threads = ONE_THREAD) -> None:
        self._basis, self._threads, self._step = _Basis(threads), threads, 0

    def __call__(self, images: np.ndarray, threshold: float) -> np.ndarray:
        components = self._basis.components(images)
        for weak in _chunks(components[N_COMPONENTS:]) if len(images) > N_COMPONENTS else ():
            weak *= _weak_gain(weak, threshold)
        strong = components[:N_COMPONENTS]
        floor = (RANK_THRESHOLD * threshold * (SIDE + np.sqrt(len(strong))) / 2) ** 2
        # The blocks move with each step, and visit every place within 64.
        shift = 3 * self._step + self._step // SIDE, 5 * self._step
        rows, columns = (
            (np.arange(n + -n % SIDE) + by % SIDE) % n
            for n, by in zip(images.shape[-2:], shift, strict=True)
        )
        height = SIDE * max(1, CHUNK // (SIDE * len(columns)))
        *bands, last = np.split(rows, range(height, len(rows), height))
        for frames in strong.swapaxes(0, 1):
            self._shrink_bands(frames, bands, columns, floor)
            # It wraps round into the first band, so it cannot go at the same time.
            _shrink_blocks(frames, last, columns, floor)
        self._step += 1
        return self._basis.frames(components)

    def _shrink_bands(
        self, frames: np.ndarray, bands: list[np.ndarray], columns: np.ndarray, floor: float
    ) -> None:
        self._threads.map(lambda i, _: _shrink_blocks(frames, bands[i], columns, floor), len(bands))


class _Basis:
    """`U`, the strongest component first. It turns images in place."""

    def __init__(self, threads: Threads) -> None:
        self._threads, self._step, self._vectors = threads, 0, np.empty(0)

    def components(self, images: np.ndarray) -> np.ndarray:
        if self._step % BASIS_EVERY == 0:
            gram = sum((chunk @ chunk.conj().T).astype(complex) for chunk in _chunks(images))
            self._vectors = np.linalg.eigh(gram)[1][:, ::-1].astype(np.complex64)
        self._step += 1
        return self._turn(self._vectors.conj().T, images)

    def frames(self, components: np.ndarray) -> np.ndarray:
        return self._turn(self._vectors, components)

    def _turn(self, matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
        chunks = _chunks(images)
        self._threads.map(lambda i, _: np.copyto(chunks[i], matrix @ chunks[i]), len(chunks))
        return images


def _shrink_blocks(frames: np.ndarray, rows: np.ndarray, columns: np.ndarray, floor: float) -> None:
    """`(n, ny, nx)` in place, in the blocks that `rows` and `columns` list."""
    n, width = len(frames), frames.shape[-1]
    at = (rows[:, None] * width + columns).reshape(-1, SIDE, len(columns) // SIDE, SIDE)
    at, casorati = at.swapaxes(1, 2).reshape(-1, SIDE * SIDE), frames.reshape(n, -1)
    blocks = np.stack([frame.take(at) for frame in casorati], axis=1)
    gram = blocks @ blocks.conj().swapaxes(1, 2)
    # Single precision cannot resolve a floor below this share of a block's energy.
    least = np.maximum(1e-6 * np.trace(gram, axis1=1, axis2=2).real, np.float32(floor + 1e-24))
    scaled = gram / least[:, None, None] + np.eye(n, dtype=np.float32)
    gain = np.eye(n, dtype=np.float32) - np.linalg.inv(scaled)
    for frame, shrunk in zip(casorati, (gain @ gain @ blocks).swapaxes(0, 1), strict=True):
        frame[at] = shrunk


def _weak_gain(components: np.ndarray, threshold: float) -> np.ndarray:
    """The Wiener gain of each pixel of the weakest components, from their mean power there."""
    power = (components.real**2 + components.imag**2).mean(axis=0)
    return power / (power + np.float32(threshold**2 + 1e-24))


def _chunks(images: np.ndarray) -> list[np.ndarray]:
    casorati = images.reshape(len(images), -1)
    return [casorati[:, at : at + CHUNK] for at in range(0, casorati.shape[1], CHUNK)]
