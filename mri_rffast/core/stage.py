"""One stage of the front end: a sublattice of the sample grid, read at several shifts.

The signal is `x[p] = sum X[l] exp(2 pi i (py ly / ny + px lx / nx))` with `X` sparse. A 1D signal
of length `n` is the grid `(n, 1)`. Reading only a sublattice aliases the locations `l` into bins.
Bin `(by, bx)` holds the *members* `(t, u)`, `t < period[0]` and `u < period[1]`, at

    ly = by + t * bins[0],    lx = (bx - skew * t + u * bins[1]) mod nx.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mri_rffast.errors import RffastError


@dataclass(frozen=True)
class Stage:
    """The samples `shift + j * (period[0], 0) + i * (shear, period[1])`, modulo `shape`.

    Every sublattice of the grid has this form. With `shear = 0` it is the paper's stage.
    """

    shape: tuple[int, int]
    period: tuple[int, int]
    shear: int
    shifts: tuple[tuple[int, int], ...]

    def __post_init__(self) -> None:
        (ny, nx), (py, px) = self.shape, self.period
        if min(ny, nx, py, px) < 1 or ny % py or nx % px or self.shear * (nx // px) % py:
            raise RffastError(
                f"period {py}x{px} with shear {self.shear} does not tile a grid of {ny}x{nx}"
            )
        if not self.shifts:
            raise RffastError("a stage needs at least one shift")

    @property
    def bins(self) -> tuple[int, int]:
        """Bins along each axis, which is also the number of samples that one shift reads."""
        return self.shape[0] // self.period[0], self.shape[1] // self.period[1]

    @property
    def n_bins(self) -> int:
        return self.bins[0] * self.bins[1]

    @property
    def n_members(self) -> int:
        """The locations that alias into one bin."""
        return self.period[0] * self.period[1]

    @property
    def skew(self) -> int:
        """How far a bin's members move along x with each step along y."""
        return self.shear * self.bins[1] // self.period[0]

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The `y` and `x` of the samples read, each of shape `(n_shifts, *bins)`."""
        shift_y, shift_x = np.array(self.shifts).T[:, :, None, None]
        j, i = np.indices(self.bins)
        return (
            (shift_y + j * self.period[0] + i * self.shear) % self.shape[0],
            (shift_x + i * self.period[1]) % self.shape[1],
        )

    def coset(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which of the `n_members` distinct shifts would read the sample `(y, x)`."""
        py, px = self.period
        return (y - x // px * self.shear) % py * px + x % px

    @cached_property
    def steering(self) -> np.ndarray:
        """What each member with value 1 adds to its bin: shape `(n_shifts, n_members)`."""
        shift_y, shift_x = np.array(self.shifts).T[:, :, None]
        t, u = np.divmod(np.arange(self.n_members), self.period[1])
        return phasor(shift_y * t, self.period[0]) * phasor(
            shift_x * (u * self.bins[1] - self.skew * t), self.shape[1]
        )

    def coherence(self) -> float:
        """The largest correlation between two members of a bin; 1 means that they look alike."""
        return float(np.abs(self.steering.mean(axis=0)[1:]).max(initial=0))

    def describe(self) -> str:
        shear = f" sheared by {self.shear}" if self.shear else ""
        return (
            f"period {self.period[0]}x{self.period[1]}{shear} on {self.shape[0]}x{self.shape[1]}, "
            f"{len(self.shifts)} shifts, {self.n_bins} bins"
        )


def phasor(numerator: np.ndarray, denominator: int) -> np.ndarray:
    """`exp(2 pi i numerator / denominator)`, reduced in integers so that no precision is lost."""
    return np.exp(2j * np.pi * (numerator % denominator / denominator))
