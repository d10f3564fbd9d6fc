"""Data consistency: the images nearest to a guess whose k-space has the measured samples.

With `F` the Fourier transform, `S` the coil maps, `M` the mask and `y` the samples,

    z = S^H F^H (M y + (1 - M) F S x)

(Pruessmann et al., MRM 42:952, 1999). One coil is transformed at a time, so that it stays in the
cache and no array of all coils is kept. Under whole lines `M` commutes with the transform along
the readout, so the samples are taken through that once, and each step transforms along `y` alone.

Images are complex64 `(frames, sets, ny, nx)`, with their origin at index 0 as the FFT has it.
Without maps, each coil is a set of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import fft

from mri_rffast.cores import ONE_THREAD, Threads
from mri_rffast.fourier import PLANE
from mri_rffast.recon import refine_kernels as kernels
from mri_rffast.recon.holdout import HoldOut
from mri_rffast.recon.lane_fft import transform
from mri_rffast.recon.lanes import aligned

# The coils of one frame are summed in so many groups, which threads may share. The number is fixed,
# so that the rounding does not depend on theirs.
COIL_GROUPS = 4

# Takes a frame, a coil and room for a plane, and gives their k-space.
Load = Callable[[int, int, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Samples:
    """One frame's `values`, `(coils, n, ...)`, at the flat points or the rows `at`; held last."""

    at: np.ndarray
    values: np.ndarray
    n_training: int


class Consistency:
    """The samples of a series, and the maps that they were measured through.

    Args:
        samples: For each frame, centred `(coils, ny, nx)`.
        mask: `(frames, ny, nx)`.
        maps: Orthonormal, centred `(sets, coils, ny, nx)`, or None.
    """

    def __init__(
        self,
        samples: Sequence[np.ndarray],
        mask: np.ndarray,
        held: Sequence[HoldOut],
        maps: np.ndarray | None,
        threads: Threads,
    ) -> None:
        self.lines = bool((mask == mask[..., :1]).all()) and all(
            out.lines or not len(out.y) for out in held
        )
        self._frames = [self._sorted(*frame) for frame in zip(samples, mask, held, strict=True)]
        self._n_coils, self._plane = len(samples[0]), mask.shape[1:]
        self._maps = None if maps is None else _flat(fft.ifftshift(maps, PLANE))
        self._shape = (len(mask), self._n_coils if maps is None else len(maps), *self._plane)
        n_groups = min(self._n_coils, COIL_GROUPS) if len(mask) == 1 else 1
        self._groups = np.array_split(np.arange(self._n_coils), n_groups)
        self._axes, self._threads = (0,) if self.lines else (0, 1), threads
        self._within_plane = threads if len(mask) == self._n_coils == 1 else ONE_THREAD
        self._rooms = aligned((min(threads.count, len(mask) * n_groups), *self._plane))

    def first_guess(self, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """`restore` for centred k-space, `(frames, coils, ny, nx)`, or for zeros."""

        def load(frame: int, coil: int, room: np.ndarray) -> np.ndarray:
            room[:] = 0 if start is None else fft.ifftshift(start[frame, coil])
            return room if start is None or not self.lines else transform(room, (1,), inverse=True)

        return self.restore(aligned(self._shape), False, load)

    def restore(
        self, images: np.ndarray, with_held: bool, load: Load | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`z`, which overwrites `images` or not, and how far those miss the held samples.

        Args:
            with_held: Whether `M` includes the held samples.
            load: In place of `F S x`.
        """
        load = load or self._spectra(images, in_place=True)
        sums = [images] if self._maps is None else [np.empty_like(images) for _ in self._groups]

        def work(frame: int, group: int, room: np.ndarray) -> list[np.ndarray]:
            own, misses = self._frames[frame], []
            known = slice(None if with_held else own.n_training)
            if self._maps is not None:
                sums[group][frame] = 0
            for coil in self._groups[group]:
                plane = load(frame, coil, room)
                misses.append(self._missed(plane, frame, coil))
                self._indexed(plane)[own.at[known]] = own.values[coil, known]
                transform(plane, self._axes, True, self._within_plane)
                if self._maps is not None:
                    kernels.gather(_flat(plane), self._maps, coil, _flat(sums[group][frame]))
                elif plane is room:
                    images[frame, coil] = plane
            return misses

        misses = self._joined(self._each_group(work))
        for other in sums[1:]:
            sums[0] += other
        return sums[0], misses

    def misses(self, images: np.ndarray) -> np.ndarray:
        """Only how far `images` miss the held samples, `(coils, n)`."""
        load = self._spectra(images)

        def work(frame: int, group: int, room: np.ndarray) -> list[np.ndarray]:
            return [self._missed(load(frame, c, room), frame, c) for c in self._groups[group]]

        return self._joined(self._each_group(work))

    def by_frame(self, misses: np.ndarray) -> list[np.ndarray]:
        """`misses`, cut into those of each frame, and in k-space even under lines."""
        sizes = [own.values[0, own.n_training :].size for own in self._frames]
        if self.lines:
            rows = fft.fft(misses.reshape(len(misses), -1, self._plane[1]), norm="ortho")
            misses = fft.fftshift(rows, -1).reshape(misses.shape)
        return np.split(misses, np.cumsum(sizes)[:-1], axis=1)

    def kspace(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """`M y + (1 - M) F S x`, centred `(frames, coils, ny, nx)`. It may overwrite `images`.

        With maps, also `M |y - F S x|^2`, summed over the coils.
        """
        load, shape = self._spectra(images), (len(images), self._n_coils, *self._plane)
        kspace = images if self._maps is None else np.empty(shape, np.complex64)

        def work(frame: int, group: int, room: np.ndarray) -> np.ndarray:
            own = self._frames[frame]
            power = np.zeros(own.values.shape[1:], np.float32)
            for coil in self._groups[group]:
                plane = load(frame, coil, room)
                power += abs(self._indexed(plane)[own.at] - own.values[coil]) ** 2
                self._indexed(plane)[own.at] = own.values[coil]
                if self.lines:
                    transform(plane, (1,))
                kspace[frame, coil] = fft.fftshift(plane)
            return power

        powers, n_groups = self._each_group(work), len(self._groups)
        if self._maps is None:
            return kspace, None
        residual = np.zeros((len(images), *self._plane), np.float32)
        for frame, own in enumerate(self._frames):
            groups = powers[frame * n_groups : (frame + 1) * n_groups]
            self._indexed(residual[frame])[own.at] = sum(groups)
        return kspace, fft.fftshift(residual, PLANE)

    def _spectra(self, images: np.ndarray, in_place: bool = False) -> Load:
        """Gives `F S x`. With `in_place` and no maps, that overwrites `images`, to save a copy."""

        def load(frame: int, coil: int, room: np.ndarray) -> np.ndarray:
            if self._maps is not None:
                kernels.expand(_flat(images[frame]), self._maps, coil, _flat(room))
            elif in_place:
                room = images[frame, coil]
            else:
                room[:] = images[frame, coil]
            return transform(room, self._axes, False, self._within_plane)

        return load

    def _each_group(self, work: Callable[[int, int, np.ndarray], object]) -> list:
        n_groups = len(self._groups)
        return self._threads.map(
            lambda part, thread: work(*divmod(part, n_groups), self._rooms[thread]),
            len(self._frames) * n_groups,
        )

    def _missed(self, spectrum: np.ndarray, frame: int, coil: int) -> np.ndarray:
        own = self._frames[frame]
        held = slice(own.n_training, None)
        return (self._indexed(spectrum)[own.at[held]] - own.values[coil, held]).ravel()

    def _joined(self, parts: list[list[np.ndarray]]) -> np.ndarray:
        each, n = [misses for part in parts for misses in part], self._n_coils
        return np.stack([np.concatenate(each[coil::n]) for coil in range(n)])

    def _indexed(self, plane: np.ndarray) -> np.ndarray:
        return plane if self.lines else _flat(plane)

    def _sorted(self, samples: np.ndarray, mask: np.ndarray, held: HoldOut) -> _Samples:
        (ny, nx), training = mask.shape, held.training(mask)
        if self.lines:
            y = np.concatenate([np.flatnonzero(training[:, 0]), held.y[::nx]])
            values = fft.ifft(fft.ifftshift(samples[:, y], -1), norm="ortho")
            return _Samples((y - ny // 2) % ny, values.astype("c8"), len(y) - len(held.y) // nx)
        y, x = np.hstack([np.nonzero(training), (held.y, held.x)])
        at = (y - ny // 2) % ny * nx + (x - nx // 2) % nx
        values = _flat(samples).take(y * nx + x, axis=1)
        return _Samples(at, values.astype("c8", copy=False), len(y) - len(held.y))


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(*planes.shape[:-2], -1)
