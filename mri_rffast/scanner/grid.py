"""Finding the Cartesian grid that positions along one axis of k-space lie on."""

from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import MAX_SIDE

# How far a position may lie from its grid point, in steps. Files round their amplitudes, and some
# sequences neglect the area of a ramp.
TOLERANCE = 0.2
# Positions closer than this share of the whole range are one position.
SAME = 1 / (4 * MAX_SIDE)


@dataclass(frozen=True, eq=False)
class Axis:
    """`size` points, `step` apart in 1/m, and each position as a signed offset from the centre."""

    size: int
    step: float
    offsets: np.ndarray

    @property
    def indices(self) -> np.ndarray:
        """Offset `size / 2` wraps to index 0, which gives every voxel the same value."""
        return (self.offsets + self.size // 2) % self.size

    @property
    def voxel(self) -> float:
        """Millimetres."""
        return 1000 / (self.size * self.step)


def not_cartesian(cause: str) -> RffastError:
    return RffastError(f"the sequence is not Cartesian ({cause}), so its data cannot be placed")


def on_grid(positions: np.ndarray, step: float) -> np.ndarray | None:
    """Whole steps from the centre, or None if they do not fit.

    Many sequences straddle the centre by half a step, which only tilts the image's phase. The
    point just above the centre then counts as the centre.
    """
    steps = positions / step
    shift = np.angle(np.exp(2j * np.pi * steps).mean()) / (2 * np.pi)
    steps = steps - (shift + (shift < TOLERANCE - 0.5))
    offsets = np.rint(steps)
    fits = np.abs(steps - offsets).max() <= TOLERANCE and np.abs(offsets).max() <= MAX_SIDE
    return offsets.astype(int) if fits else None


def phase_axis(positions: np.ndarray, fov: float, stated_size: int, voxel: float) -> Axis:
    """A phase-encoded axis. `fov` and `stated_size` may be 0; `voxel` is the readout's, in mm."""
    gaps = np.diff(np.sort(positions))
    gaps = gaps[gaps > SAME * np.ptp(positions)]
    guesses = [1 / fov] if fov else []
    if gaps.size:
        guesses.append(gaps[gaps < 1.5 * gaps.min()].mean())
    for step in guesses:
        if (offsets := on_grid(positions, step)) is not None:
            return Axis(grid_size(offsets, stated_size, 1000 / (voxel * step)), step, offsets)
    raise not_cartesian("its phase encodes are not evenly spaced")


def grid_size(offsets: np.ndarray, stated: int, likely: float = 0) -> int:
    """The size that the file states, else one that holds `offsets`.

    A scan that skips lines may skip the outermost too; it gets the `likely` size if that is near.
    """
    used = np.unique(offsets)
    low, high = int(used[0]), int(used[-1])
    least = max(high - low + 1, -2 * low, 2 * high)
    if least <= stated <= MAX_SIDE:
        return stated
    if len(used) == least:
        return least
    if least <= round(likely) <= least + 2 * np.diff(used).max(initial=1):
        return round(likely)
    return least if least == high - low + 1 else 2 * max(-low, high + 1)
