"""Priors across the frames of a series, which change together in few ways.

Both seek a low rank in a Casorati matrix `X` of frames by pixels: one in that of the whole image
(Liang, IEEE ISBI 2007:988), and the other in that of each block.
"""

import numpy as np

from mri_rffast.recon.priors.blocks import BlockPrior
from mri_rffast.threads import ONE_THREAD, Threads

# The side of a block. It has more pixels than a window has frames, and still few kinds of tissue.
SIDE = 8
# The threshold on singular values, over half the largest that unit noise gives a block.
RANK_THRESHOLD = 1.3
# So many pixels are transformed at a time, to bound the memory used.
CHUNK = 4096


class ComponentPrior:
    """A `Prior`: each principal component is an image that is sparse in windowed spectra.

    The components are `U^H X`, where `U` holds the eigenvectors of `X X^H`.
    """

    def __init__(self, shape: tuple[int, ...], threads: Threads = ONE_THREAD) -> None:
        self._threads, self._blocks = threads, BlockPrior(shape, threads)

    def __call__(self, images: np.ndarray, threshold: float) -> np.ndarray:
        gram = sum((chunk @ chunk.conj().T).astype(complex) for chunk in _chunks(images))
        vectors = np.linalg.eigh(gram)[1][:, ::-1].astype(np.complex64)
        components = self._mixed(vectors.conj().T, images)
        return self._mixed(vectors, self._blocks(components, threshold))

    def _mixed(self, matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
        """`matrix` applied to the frames, in place."""
        chunks = _chunks(images)
        self._threads.map(lambda i, _: np.copyto(chunks[i], matrix @ chunks[i]), len(chunks))
        return images


class LowRankPrior:
    """A `Prior`: each block of pixels is of low rank across frames (Trzasko and Manduca, 2011).

    With `B` a block's matrix and `A = f (B B^H + f)^-1`, it becomes `(1 - A)^2 B`. That scales each
    singular value `s` by `(s^2 / (s^2 + f))^2`, at a fraction of the cost of finding them.
    """

    def __init__(self, threads: Threads = ONE_THREAD) -> None:
        self._threads, self._step = threads, 0

    def __call__(self, images: np.ndarray, threshold: float) -> np.ndarray:
        floor = (RANK_THRESHOLD * threshold * (SIDE + np.sqrt(len(images))) / 2) ** 2
        # The blocks move with each step, and visit every place within 64.
        shift = 3 * self._step + self._step // SIDE, 5 * self._step
        rows, columns = (
            (np.arange(n + -n % SIDE) + by % SIDE) % n
            for n, by in zip(images.shape[-2:], shift, strict=True)
        )
        height = SIDE * max(1, CHUNK // (SIDE * len(columns)))
        *bands, last = np.split(rows, range(height, len(rows), height))

        def shrink(band: np.ndarray) -> None:
            for frames in images.swapaxes(0, 1):
                _shrink_blocks(frames, band, columns, floor)

        self._threads.map(lambda i, _: shrink(bands[i]), len(bands))
        shrink(last)  # It wraps round into the first band, so it cannot go at the same time.
        self._step += 1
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


def _chunks(images: np.ndarray) -> list[np.ndarray]:
    casorati = images.reshape(len(images), -1)
    return [casorati[:, at : at + CHUNK] for at in range(0, casorati.shape[1], CHUNK)]
