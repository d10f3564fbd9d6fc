"""What each readout of a scan is for, and where in k-space it belongs."""

from dataclasses import dataclass, field

import numpy as np

from mri_rffast.sampling.mask import Mask
from mri_rffast.sampling.mask_files.description import Description
from mri_rffast.sampling.orders import visited


@dataclass(frozen=True, eq=False)
class Columns:
    """Where the samples of each imaging readout lie along the readout axis.

    Attributes:
        n_encoded: Points of the grid that they lie on.
        n_kept: Voxels that remain once oversampling is cropped.
        first, direction: `(n,)`: each readout's first index, and its step of 1 or -1.
    """

    n_samples: int
    n_encoded: int
    n_kept: int
    first: np.ndarray
    direction: np.ndarray

    def indices(self, readouts: np.ndarray) -> np.ndarray:
        """`(len(readouts), n_samples)`."""
        steps = self.direction[readouts, None] * np.arange(self.n_samples)
        return (self.first[readouts, None] + steps) % self.n_encoded

    def kept(self, encoded: np.ndarray) -> np.ndarray:
        """Flags along a last axis of `n_encoded`, on the cropped grid."""
        offsets = (np.arange(self.n_kept) - self.n_kept // 2) * self.n_encoded / self.n_kept
        return encoded[..., np.rint(offsets).astype(int) + self.n_encoded // 2]


@dataclass(frozen=True, eq=False)
class Encoding:
    """The readouts that a table or a sequence makes, in time order.

    Attributes:
        shape: The mask's: `(ny, nx)` with `lines`, else `(ny, nz)`.
        is_imaging, is_noise: One flag per readout. A readout with neither is a navigator.
        shots: Line and partition of each imaging readout. The fields below are for those, too.
        counters: Indices along further axes of the scan, such as `"echo"` and `"slice"`.
        is_used: False for one that a later readout replaces.
        columns: None if the file does not say.
        voxel: `(3, 3)`: a voxel's edges in millimetres along the gradient axes. The rows are the
            readout, the lines, and the partitions or slices.
        corner: The middle of the first voxel, likewise.
        noise_scale: Brings a noise scan to the noise level of an imaging readout.
    """

    shape: tuple[int, int]
    lines: bool
    is_imaging: np.ndarray
    is_noise: np.ndarray
    shots: np.ndarray
    is_used: np.ndarray
    counters: dict[str, np.ndarray] = field(default_factory=dict)
    columns: Columns | None = None
    voxel: np.ndarray | None = None
    corner: np.ndarray | None = None
    noise_scale: float = 1
    description: Description | None = None
    notes: tuple[str, ...] = ()

    def mask(self) -> Mask:
        """Every sample that is acquired, with the stages and the centre if the file gives them."""
        array = visited(self.shots, self.shape, self.lines)
        if self.lines and self.columns:
            read = np.zeros(self.columns.n_encoded, bool)
            read[self.columns.indices(np.arange(len(self.shots)))] = True
            array &= self.columns.kept(read)
        if self.description and self.description.fits(array):
            return Mask(array, self.description.stages, self.description.centre)
        return Mask(array)
