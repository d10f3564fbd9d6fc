"""Which samples a k-space scan holds, and whether that makes it fully sampled."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.io.scan import Scan
from mri_rffast.workflow.planes import Index, plane_indices, stated_samples

# Raw samples are whole numbers, so in a quiet scan a few come out as exactly zero. No mask worth
# acquiring skips as small a share as this.
CHANCE_ZEROS = 0.05

# Partial Fourier leaves out at least an eighth of one side; a centre that is merely a few samples
# off leaves out far less than half of that.
LOPSIDED = 1 / 16


@dataclass(frozen=True, eq=False)
class Coverage:
    """What all the planes of a k-space scan hold, empty planes aside.

    Attributes:
        union: `(ny, nx)`, true where any plane has a sample.
        share: Of the grid that a plane holds, on average.
        has_gaps: Whether samples were skipped inside the acquired region. Zero padding, elliptical
            corners and partial Fourier leave no gaps.
    """

    union: np.ndarray
    share: float
    has_gaps: bool

    @property
    def is_partial_fourier(self) -> bool:
        """Whether the acquired region stops well short on one side only."""
        for held in self.union.any(axis=0), self.union.any(axis=1):
            if abs(int(held.argmax()) - int(held[::-1].argmax())) > LOPSIDED * held.size:
                return True
        return False


def held_samples(scan: Scan, index: Index) -> np.ndarray:
    """A plane's samples, `(ny, nx)`: those that the file names, else those that are not zero."""
    stated = stated_samples(scan, index)
    if stated is not None:
        return stated
    held = (scan.data[index] != 0).reshape(-1, *scan.data.shape[-2:]).any(axis=0)
    return _with_chance_zeros(held)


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
    return Coverage(union, float(np.mean(shares or [0])), gaps)


def _with_chance_zeros(held: np.ndarray) -> np.ndarray:
    """`held`, made whole if it is all but a set of whole lines, or all but a solid region."""
    crossings = held.any(axis=1)[:, None] & held.any(axis=0)
    solid = crossings & (_between_ends(held) | _between_ends(held.T).T)
    for whole in crossings, solid:
        if held.sum() >= (1 - CHANCE_ZEROS) * whole.sum():
            return whole
    return held


def _has_gaps(held: np.ndarray) -> bool:
    if any((_between_ends(lines) & ~lines).any() for lines in (held.any(0), held.any(1))):
        return True
    return bool(held.sum() < (1 - CHANCE_ZEROS) * _between_ends(held).sum())


def _between_ends(held: np.ndarray) -> np.ndarray:
    """True from the first to the last true value along the last axis."""
    after_first = np.logical_or.accumulate(held, axis=-1)
    return after_first & np.logical_or.accumulate(held[..., ::-1], axis=-1)[..., ::-1]
