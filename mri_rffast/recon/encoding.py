"""The encoding operator `A = M F S`, and the step of data consistency that is built on it.

`S` holds the coil maps, `F` is the Fourier transform and `M` the mask (Pruessmann et al., MRM
42:952, 1999). Images are centred complex64 `(frames, sets, ny, nx)`, and k-space is centred
`(frames, coils, ny, nx)`. Without maps, each coil is a set of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import fft

from mri_rffast.core.stage import phasor
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon import kernels
from mri_rffast.recon.kernels.lanes import aligned
from mri_rffast.recon.kernels.step_kernels import exchange, expand, gather
from mri_rffast.recon.prepare.holdout import HoldOut
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import ONE_THREAD, Threads

# The coils of one frame are summed in so many groups, which threads may share. The number is fixed,
# so that the rounding does not depend on theirs.
COIL_GROUPS = 4


class Encoding:
    """`A`, for a mask on each frame and orthonormal `maps`, `(sets, coils, ny, nx)` or None.

    One coil is transformed at a time, so that it stays in the cache.
    """

    def __init__(
        self,
        masks: Sequence[Mask],
        n_coils: int,
        maps: np.ndarray | None = None,
        threads: Threads = ONE_THREAD,
    ) -> None:
        self.masks, self.n_coils, self.plane = masks, n_coils, masks[0].shape
        self.maps = None if maps is None else _flat(np.ascontiguousarray(maps, np.complex64))
        self.image_shape = (len(masks), n_coils if maps is None else len(maps), *self.plane)
        n_groups = min(n_coils, COIL_GROUPS) if len(masks) == 1 else 1
        self._groups, self._threads = (
            [range(i, n_coils, n_groups) for i in range(n_groups)],
            threads,
        )
        self._within_plane = threads if len(masks) == n_coils == 1 else ONE_THREAD
        self._workspaces = aligned((min(threads.count, len(masks) * n_groups), *self.plane))

    def forward(self, images: np.ndarray) -> np.ndarray:
        """`M F S x`."""
        return self.spectra(images.copy()) * np.asarray(self.masks)[:, None]

    def adjoint(self, kspace: np.ndarray) -> np.ndarray:
        """`S^H F^H M y`."""
        return self.images_of(kspace * np.asarray(self.masks)[:, None])

    def images_of(self, kspace: np.ndarray) -> np.ndarray:
        """`S^H F^H y`, from the whole grid."""

        def view(frame: int, coil: int, workspace: np.ndarray) -> np.ndarray:
            workspace[:] = fft.ifftshift(kspace[frame, coil])
            workspace[:] = fft.fftshift(self.transform(workspace, (0, 1), True))
            return workspace

        return self.combined(view, aligned(self.image_shape))

    def spectra(self, images: np.ndarray) -> np.ndarray:
        """`F S x`, on the whole grid. It may overwrite `images`."""
        shape = (len(images), self.n_coils, *self.plane)
        kspace = images if self.maps is None else np.empty(shape, np.complex64)

        def work(frame: int, coil: int, workspace: np.ndarray) -> None:
            workspace[:] = fft.ifftshift(self.view(images, frame, coil, workspace))
            kspace[frame, coil] = fft.fftshift(self.transform(workspace, (0, 1)))

        self.each_coil(work)
        return kspace

    def view(self, images: np.ndarray, frame: int, coil: int, workspace: np.ndarray) -> np.ndarray:
        """One coil's plane of `S x`: in `workspace`, or without maps that of `images` itself."""
        if self.maps is None:
            return images[frame, coil]
        expand(_flat(images[frame]), self.maps, coil, workspace.reshape(-1))
        return workspace

    def combined(
        self, view: Callable[[int, int, np.ndarray], np.ndarray], images: np.ndarray
    ) -> np.ndarray:
        """`S^H` of the planes that `view` gives. Without maps, they are put in `images`."""
        sums = [images] if self.maps is None else [np.empty_like(images) for _ in self._groups]

        def work(frame: int, coil: int, workspace: np.ndarray) -> None:
            plane = view(frame, coil, workspace)
            if self.maps is not None:
                total = _flat(sums[coil % len(sums)][frame])
                gather(plane.reshape(-1), self.maps, coil, total, coil < len(sums))
            elif plane is workspace:
                images[frame, coil] = plane

        self.each_coil(work)
        for other in sums[1:]:
            sums[0] += other
        return sums[0]

    def transform(
        self, plane: np.ndarray, axes: tuple[int, ...], inverse: bool = False
    ) -> np.ndarray:
        return kernels.transform(plane, axes, inverse, self._within_plane)

    def each_coil(self, work: Callable[[int, int, np.ndarray], object]) -> None:
        """`work(frame, coil, workspace)` for all of them, on the threads."""

        def work_on_group(part: int, thread: int) -> None:
            frame, group = divmod(part, len(self._groups))
            for coil in self._groups[group]:
                work(frame, coil, self._workspaces[thread])

        self._threads.map(work_on_group, len(self.masks) * len(self._groups))


@dataclass(frozen=True)
class _Samples:
    """One frame's `values`, `(coils, n, width)`, at the flat points or the rows `at`; held last.

    They are those of the FFT without its shifts: the samples times `phase`.
    """

    at: np.ndarray
    values: np.ndarray
    phase: np.ndarray
    n_training: int


class DataConsistency:
    """The fast path for `z = S^H F^H (M y + (1 - M) F S x)`, which is `x + A^H (y - A x)`.

    It keeps no array of all coils and shifts none. Under whole lines `M` commutes with the
    transform along the readout, so each step transforms along `y` alone.

    Args:
        samples: `y`: for each frame, `(coils, ny, nx)`.
        held: For each frame, the samples that `M` includes only on request.
    """

    def __init__(
        self, encoding: Encoding, samples: Sequence[np.ndarray], held: Sequence[HoldOut]
    ) -> None:
        pairs = zip(encoding.masks, held, strict=True)
        self.lines = all(mask.lines and (out.lines or not len(out.y)) for mask, out in pairs)
        self._encoding, self._axes = encoding, (0,) if self.lines else (0, 1)
        self._frames = list(map(self._sorted, samples, encoding.masks, held))
        self._ends = np.cumsum([0, *(len(out.y) for out in held)]).tolist()

    def restore(self, images: np.ndarray, with_held: bool) -> tuple[np.ndarray, np.ndarray]:
        """`z`, which may overwrite `images`, and their `residuals`."""
        encoding = self._encoding
        residuals = np.empty((encoding.n_coils, self._ends[-1]), np.complex64)

        def view(frame: int, coil: int, workspace: np.ndarray) -> np.ndarray:
            own, plane = self._frames[frame], encoding.view(images, frame, coil, workspace)
            self._exchange(
                plane, frame, coil, len(own.at) if with_held else own.n_training, residuals
            )
            return encoding.transform(plane, self._axes, True)

        return encoding.combined(view, images), residuals

    def residuals(self, images: np.ndarray) -> np.ndarray:
        """`F S x - y` at all frames' held samples, `(coils, n)`, in a basis of its own."""
        residuals = np.empty((self._encoding.n_coils, self._ends[-1]), np.complex64)

        def work(frame: int, coil: int, workspace: np.ndarray) -> None:
            workspace[:] = self._encoding.view(images, frame, coil, workspace)
            self._exchange(workspace, frame, coil, 0, residuals)

        self._encoding.each_coil(work)
        return residuals

    def in_kspace(self, residuals: np.ndarray) -> list[np.ndarray]:
        """Each frame's part of `residuals`, as centred k-space has them."""
        parts = []
        for own, part in zip(self._frames, np.split(residuals, self._ends[1:-1], 1), strict=True):
            part = part.reshape(own.values[:, own.n_training :].shape) / own.phase[own.n_training :]
            parts.append((to_kspace(part, (-1,)) if self.lines else part).reshape(len(part), -1))
        return parts

    def _exchange(
        self, plane: np.ndarray, frame: int, coil: int, n_known: int, out: np.ndarray
    ) -> None:
        """Transform `plane` in place, note its residuals in `out`, and put `n_known` samples in."""
        own, spectrum = self._frames[frame], self._encoding.transform(plane, self._axes)
        shape, part = (
            (-1, own.values.shape[2]),
            out[coil, self._ends[frame] : self._ends[frame + 1]],
        )
        exchange(spectrum.reshape(shape), own.at, own.values[coil], n_known, part.reshape(shape))

    def _sorted(self, samples: np.ndarray, mask: Mask, held: HoldOut) -> _Samples:
        (ny, nx), training = mask.shape, held.training(mask.array)
        ky, kx = (np.arange(n) - n // 2 for n in mask.shape)
        down, across = (phasor(-k * (len(k) // 2), len(k)).astype("c8") for k in (ky, kx))
        if self.lines:
            y = np.concatenate([np.flatnonzero(training[:, 0]), held.y[::nx]])
            values, phase = to_image(samples[:, y], (-1,)).astype("c8", order="C"), down[y, None]
            return _Samples(ky[y] % ny, values * phase, phase, len(y) - len(held.y) // nx)
        y, x = np.hstack([np.nonzero(training), (held.y, held.x)])
        values, phase = _flat(samples).take(y * nx + x, axis=1).astype("c8"), down[y] * across[x]
        at = ky[y] % ny * nx + kx[x] % nx
        return _Samples(at, (values * phase)[..., None], phase[:, None], len(y) - len(held.y))


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(*planes.shape[:-2], -1)
