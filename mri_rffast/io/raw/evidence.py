"""What the samples themselves say about an array's axes.

An image changes little from one sample to the next, and its energy is spread out. Its k-space is
the opposite. The two measures below are each other's Fourier duals, so they compare fairly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.fourier import centred, to_image

# Large arrays are judged on evenly spaced planes that hold about this many samples.
MAX_SAMPLES = 1 << 22
COARSE_SIDE = 64
# The k-space of real scans has a concentration above 0.9 and a lean above 1. That of a coarse
# phantom with sharp edges, the flattest in common use, has 0.5 and 0.3.
MIN_CONCENTRATION = 0.35
FAINT_LEAN = 0.2
PLAIN_LEAN = 1.0


@dataclass(frozen=True)
class AxisEvidence:
    """How an array behaves along one axis.

    Attributes:
        concentration: From 0 for energy spread evenly along the axis, to 1 for all at one index.
        smoothness: From 0 for unrelated neighbours, to 1 for equal ones.
        energy: The total at each index.
    """

    concentration: float
    smoothness: float
    energy: np.ndarray

    @property
    def peak(self) -> int:
        return int(np.argmax(self.energy))

    @property
    def off_centre(self) -> int:
        return self.peak - len(self.energy) // 2

    @property
    def is_centred(self) -> bool:
        return abs(self.off_centre) <= tolerance(len(self.energy))

    @property
    def is_in_corner(self) -> bool:
        n = len(self.energy)
        return min(self.peak, n - self.peak) <= min(tolerance(n), abs(self.off_centre) - 1)

    @property
    def is_fourier(self) -> bool:
        return self.concentration > MIN_CONCENTRATION and self.lean > FAINT_LEAN

    @property
    def lean(self) -> float:
        """Positive for k-space and negative for an image: the log ratio of the two spreads."""
        return float(np.log((1.001 - self.smoothness) / (1.001 - self.concentration)))


def tolerance(n: int) -> int:
    """How far echo timing and object phase may move the peak of an axis of `n` samples."""
    return max(2, min(n // 8, 4), n // 24)


def tamed(array: np.ndarray) -> np.ndarray:
    """A single-precision copy with a peak near one, and zero for whatever is not finite."""
    finite = np.where(np.isfinite(array), array, 0)
    finite /= np.abs(finite).max() or 1
    return finite.astype(np.complex64, copy=False)


def weigh(array: np.ndarray, axis: int) -> AxisEvidence:
    """The evidence along one axis of a `tamed` array."""
    lines = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    energy = np.array([np.vdot(line, line).real for line in np.ascontiguousarray(lines)], float)
    total = energy.sum() or 1
    turn = np.exp(2j * np.pi * np.arange(len(energy)) / len(energy))
    overlap = np.vdot(lines[:-1], lines[1:]) + np.vdot(lines[-1], lines[0])
    return AxisEvidence(min(abs(energy @ turn) / total, 1), min(abs(overlap) / total, 1), energy)


def is_plainly_kspace(array: np.ndarray) -> bool:
    """Whether any two axes are. Magnitudes are not, however they peak."""
    if not np.iscomplexobj(array) and not (array < 0).any():
        return False
    tame = tamed(array)
    sides = [weigh(tame, axis) for axis, size in enumerate(array.shape) if size > 2]
    return sum(side.is_fourier and side.lean > PLAIN_LEAN for side in sides) >= 2


def fill(array: np.ndarray) -> float:
    """The share of the samples that carry the energy: 1 if all are equal, 0.79 for noise."""
    magnitude = np.abs(array).astype(float)
    return float(magnitude.mean() ** 2 / (np.mean(magnitude**2) or 1))


def some_planes(array: np.ndarray, plane: Sequence[int]) -> np.ndarray:
    """Evenly spaced planes of `array`, tamed, as `(n, ny, nx)`."""
    moved = np.moveaxis(array, plane, (-2, -1))[None]
    n_planes = moved.size // moved[(0,) * (moved.ndim - 2)].size
    wanted = np.linspace(0, n_planes - 1, min(n_planes, 1 + MAX_SAMPLES * n_planes // moved.size))
    return tamed(moved[np.unravel_index(wanted.round().astype(int), moved.shape[:-2])])


def coarse_images(kspace: np.ndarray) -> np.ndarray:
    """Low-resolution magnitudes of `(..., ny, nx)`, in which noise and aliasing count little."""
    for axis in (-2, -1):
        n = kspace.shape[axis]
        side = min(n, COARSE_SIDE)
        around_peak = np.arange(n)[centred(n, side)] - n // 2 + weigh(kspace, axis).peak
        window = np.hanning(side + 2)[1:-1].reshape(-1, *[1] * (-1 - axis))
        kspace = np.take(kspace, around_peak, axis, mode="wrap") * window.astype(np.float32)
    return np.abs(to_image(kspace))
