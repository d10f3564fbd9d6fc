"""Which samples a k-space scan holds, and whether that makes it fully sampled."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mri_rffast.io.scan import Scan
from mri_rffast.sampling.mask import Mask
from mri_rffast.threads import Progress
from mri_rffast.workflow.planes import Index, plane_indices, plane_shape, read_plane, stated_samples
from mri_rffast.workflow.stages import counted

# A share of samples too small to have been skipped on purpose.
NEGLIGIBLE_SHARE = 0.01
# A plane lacks this share of the others' samples only on purpose. The dark end of a volume of whole
# numbers lacks fewer by chance.
KEYHOLE_SHARE = 0.05
# Planes with the same samples share a `Mask`, and the set-up that is cached on it.
CACHED_MASKS = 4


@dataclass(frozen=True, eq=False)
class Coverage:
    """What all the planes of a k-space scan hold, empty planes aside.

    Attributes:
        patterns: Each plane's samples, as packed bits.
        union: `(ny, nx)`, true where any plane has a sample.
        share: Of the grid that a plane holds, on average.
        has_gaps: Whether samples were skipped inside the acquired region, which is that of all
            planes together. Zero padding, elliptical corners and partial Fourier leave no gaps.
    """

    patterns: dict[Index, bytes]
    union: np.ndarray
    share: float
    has_gaps: bool

    def samples(self, index: Index) -> np.ndarray:
        """Where a plane was measured, `(ny, nx)`."""
        return _unpacked(self.patterns[index], self.union.shape)


def survey(scan: Scan, progress: Progress | None = None) -> Coverage:
    """Look through a k-space scan once. If the file names its samples, no plane is read."""
    union, shares, has_gaps = np.zeros(plane_shape(scan), bool), [], False
    patterns: dict[Index, bytes] = {}
    distinct: dict[bytes, bytes] = {}
    for index in counted(plane_indices(scan), progress):
        sampled = stated_samples(scan, index)
        if sampled is None:
            sampled = _nonzero_samples(read_plane(scan, index))
        bits = np.packbits(sampled).tobytes()
        has_gaps = has_gaps or (bits not in distinct and _has_gaps(sampled))
        patterns[index] = distinct.setdefault(bits, bits)
        union |= sampled
        shares += [sampled.mean()] if sampled.any() else []
    # In a keyhole series each frame is solid, but most lack lines that another has.
    has_gaps = has_gaps or min(shares, default=0) < (1 - KEYHOLE_SHARE) * union.mean()
    return Coverage(patterns, union, float(np.mean(shares or [0])), bool(has_gaps))


def shared_mask(sampled: np.ndarray) -> Mask | None:
    """The `Mask` of these samples, or None if there is none."""
    return _cached_mask(np.packbits(sampled).tobytes(), sampled.shape) if sampled.any() else None


def sampled_lines(sampled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows, and which columns, hold any sample."""
    return np.asarray(sampled.any(axis=1)), np.asarray(sampled.any(axis=0))


@lru_cache(CACHED_MASKS)
def _cached_mask(bits: bytes, shape: tuple[int, ...]) -> Mask:
    return Mask(_unpacked(bits, shape))


def _unpacked(bits: bytes, shape: tuple[int, ...]) -> np.ndarray:
    flat = np.unpackbits(np.frombuffer(bits, np.uint8), count=shape[0] * shape[1])
    return flat.view(bool).reshape(shape)


def _nonzero_samples(kspace: np.ndarray) -> np.ndarray:
    """Zeros within whole lines or a solid region count too, if they are few enough to be chance."""
    found = (kspace != 0).reshape(-1, *kspace.shape[-2:]).any(axis=0)
    if found.all() or not found.any():
        return found
    grid = np.outer(*sampled_lines(found))
    solid = grid & (_between_ends(found) | _between_ends(found.T).T)
    allowance = NEGLIGIBLE_SHARE * found.sum() + _chance_zeros(kspace)
    return next((whole for whole in (grid, solid) if (whole & ~found).sum() <= allowance), found)


def _chance_zeros(kspace: np.ndarray) -> float:
    """How many measured samples may be exactly zero.

    Raw samples are whole numbers times a factor. In noise, zero is then about as common as each
    of its four neighbours; this allows twice that. It is never so in every coil at once.
    """
    if kspace.ndim > 2:
        return 0
    sizes = np.abs(kspace[kspace != 0])
    n_smallest = np.count_nonzero(np.isclose(sizes, sizes.min(), rtol=1e-3, atol=0))
    return n_smallest / 2 if n_smallest < sizes.size / 2 else 0


def _has_gaps(sampled: np.ndarray) -> bool:
    if any((_between_ends(lines) & ~lines).any() for lines in sampled_lines(sampled)):
        return True
    return bool(sampled.sum() < (1 - NEGLIGIBLE_SHARE) * _between_ends(sampled).sum())


def _between_ends(sampled: np.ndarray) -> np.ndarray:
    """True from the first to the last true value along the last axis."""
    after_first = np.logical_or.accumulate(sampled, axis=-1)
    return after_first & np.logical_or.accumulate(sampled[..., ::-1], axis=-1)[..., ::-1]
