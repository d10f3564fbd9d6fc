"""The parts of an array that guesses are made on: all of a small one, and little of a large one.

The energy of k-space lies about its peak. So an axis is judged on a rod: the whole of that axis,
and a window about the peak along each other one.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from mri_rffast.containers.lazy import blocks, taken
from mri_rffast.io.raw.arrays.evidence import (
    PLAIN_LEAN,
    AxisEvidence,
    tamed,
    weigh,
    without_spikes,
)

# An array of up to this many samples is judged whole.
SMALL = 1 << 21
# Of a larger one, about this many samples are taken for a rod, and for a set of planes.
ROD_SAMPLES, PLANE_SAMPLES = 1 << 17, 1 << 19


class Excerpts:
    def __init__(self, array: np.ndarray) -> None:
        self.is_whole = array.size <= SMALL
        self.array = np.asarray(array) if self.is_whole else array
        self._evidence: dict[int, AxisEvidence] = {}

    @cached_property
    def peaks(self) -> list[int]:
        """The index along each axis where the energy is greatest, spikes aside.

        The search takes the longest axes first, and starts from both places where DC may be.
        """
        shape, places = self.array.shape, self._starts()
        for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis]):
            if shape[axis] > 1:
                places[axis] = [self._peak(axis, places)]
        return [place[0] for place in places]

    def brightest(self, axis: int) -> int:
        """A quicker guess at the peak along one axis."""
        return self._peak(axis % self.array.ndim, self._starts())

    def evidence(self, axis: int) -> AxisEvidence:
        if axis not in self._evidence:
            tame = self._tame if self.is_whole else without_spikes(self.rod(axis))
            self._evidence[axis] = weigh(tame, axis)
        return self._evidence[axis]

    def rod(self, axis: int, with_outskirts: bool = False) -> np.ndarray:
        """With its outskirts, it also has windows far from the peak, where masks are thin."""
        if self.is_whole:
            return self.array
        places = [
            [peak, peak + n // 3] if with_outskirts else [peak]
            for peak, n in zip(self.peaks, self.array.shape, strict=True)
        ]
        return self._rod(axis, places)

    def planes(self, axes: Sequence[int], sides: Sequence[int] | None = None) -> np.ndarray:
        """Evenly spaced planes, or volumes, along `axes`: tamed, and stacked in front.

        The brightest is among them. Those of a large array are cut to `sides` about the peak.
        """
        array, axes = self.array, [axis % self.array.ndim for axis in axes]
        if not self.is_whole:
            for axis, side in zip(axes, sides or (), strict=False):
                array = taken(array, axis, _windows(array.shape[axis], [self.peaks[axis]], side))
            others = [axis for axis in range(array.ndim) if axis not in axes]
            n_planes = PLANE_SAMPLES // prod(array.shape[axis] for axis in axes)
            most = _widest([array.shape[axis] for axis in others], n_planes)
            steps = [1 if axis in axes else -(-n // most) for axis, n in enumerate(array.shape)]
            starts = np.mod(self.peaks, steps)
            array = array[tuple(map(slice, starts, array.shape, steps))]
        moved = np.moveaxis(array, axes, range(-len(axes), 0))
        return tamed(moved.reshape(-1, *moved.shape[-len(axes) :]))

    def _starts(self) -> list[list[int]]:
        return [[0, n // 2] for n in self.array.shape]

    def _peak(self, axis: int, places: Sequence[Sequence[int]]) -> int:
        return weigh(without_spikes(self._rod(axis, places)), axis).peak

    @cached_property
    def _tame(self) -> np.ndarray:
        return without_spikes(self.array)

    def _rod(self, axis: int, places: Sequence[Sequence[int]]) -> np.ndarray:
        rod, shape = self.array, self.array.shape
        others = [other for other in range(rod.ndim) if other != axis]
        width = _widest([shape[other] for other in others], ROD_SAMPLES // shape[axis])
        # The innermost axis is cut first, so that its windows share their reads.
        for other in sorted(others, key=lambda other: abs(self.array.strides[other])):
            rod = taken(rod, other, _windows(shape[other], places[other], width))
        return rod[...]


def is_plainly_kspace(array: np.ndarray) -> bool:
    """Whether any two axes are. Magnitudes are not, however they peak."""
    if not np.iscomplexobj(array) and not has_negatives(array):
        return False
    excerpts = Excerpts(array)
    sides = [excerpts.evidence(axis) for axis, size in enumerate(array.shape) if size > 2]
    return sum(side.is_fourier and side.lean > PLAIN_LEAN for side in sides) >= 2


def has_negatives(array: np.ndarray) -> bool:
    return any((block < 0).any() for block in blocks(array))


def is_binary(array: np.ndarray) -> bool:
    return all(np.isin(block, (0, 1)).all() for block in blocks(array))


def _widest(sizes: Sequence[int], budget: int) -> int:
    """The most indices that each of these axes may keep, for at most `budget` in all."""
    width = 1
    while width < max(sizes, default=1) and prod(min(n, width + 1) for n in sizes) <= budget:
        width += 1
    return width


def _windows(n: int, places: Sequence[int], width: int) -> np.ndarray:
    """About `width` of `n` indices, shared between windows about `places` that wrap round."""
    if width >= n:
        return np.arange(n)
    each = max(1, width // len(places))
    return np.add.outer(places, np.arange(each) - each // 2).ravel() % n
