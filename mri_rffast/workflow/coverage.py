"""Which samples a k-space scan holds, and whether that makes it fully sampled."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.io.scan import Scan
from mri_rffast.kspace import is_partial_fourier
from mri_rffast.workflow.planes import Index, plane_indices, stated_samples

# A share of samples too small to have been skipped on purpose.
NEGLIGIBLE_SHARE = 0.01
# A plane lacks this share of the others' samples only on purpose. The dark end of a volume of whole
# numbers lacks fewer by chance.
KEYHOLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Coverage:
    """What all the planes of a k-space scan hold, empty planes aside.

    Attributes:
        union: `(ny, nx)`, true where any plane has a sample.
        share: Of the grid that a plane holds, on average.
        has_gaps: Whether samples were skipped inside the acquired region, which is that of all
            planes together. Zero padding, elliptical corners and partial Fourier leave no gaps.
    """

    union: np.ndarray
    share: float
    has_gaps: bool

    @property
    def is_partial_fourier(self) -> bool:
        """Whether the acquired region stops well short on one side only."""
        return is_partial_fourier(self.union)


def held_samples(scan: Scan, index: Index) -> np.ndarray:
    """A plane's samples, `(ny, nx)`: those that the file names, else those that are not zero.

    Zeros within whole lines or a solid region count too, if they are few enough to be chance.
    """
    stated = stated_samples(scan, index)
    if stated is not None:
        return stated
    kspace = scan.data[index]
    held = (kspace != 0).reshape(-1, *kspace.shape[-2:]).any(axis=0)
    if held.all() or not held.any():
        return held
    crossings = np.outer(*held_lines(held))
    solid = crossings & (_between_ends(held) | _between_ends(held.T).T)
    allowance = NEGLIGIBLE_SHARE * held.sum() + _chance_zeros(kspace)
    return next((whole for whole in (crossings, solid) if (whole & ~held).sum() <= allowance), held)


def held_lines(held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows, and which columns, hold any sample."""
    return np.asarray(held.any(axis=1)), np.asarray(held.any(axis=0))


def survey(scan: Scan) -> Coverage:
    """Look through a k-space scan, one plane at a time."""
    union = np.zeros(scan.data.shape[-2:], bool)
    shares, gaps = [], False
    for index in plane_indices(scan):
        held = held_samples(scan, index)
        if held.any():
            union |= held
            shares.append(held.mean())
            gaps = gaps or _has_gaps(held)
    # In a keyhole series each frame is solid, but most lack lines that another has.
    gaps = gaps or min(shares, default=0) < (1 - KEYHOLE_SHARE) * union.mean()
    return Coverage(union, float(np.mean(shares or [0])), gaps)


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


def _has_gaps(held: np.ndarray) -> bool:
    if any((_between_ends(lines) & ~lines).any() for lines in held_lines(held)):
        return True
    return bool(held.sum() < (1 - NEGLIGIBLE_SHARE) * _between_ends(held).sum())


def _between_ends(held: np.ndarray) -> np.ndarray:
    """True from the first to the last true value along the last axis."""
    after_first = np.logical_or.accumulate(held, axis=-1)
    return after_first & np.logical_or.accumulate(held[..., ::-1], axis=-1)[..., ::-1]
