"""Where raw slices lie in the patient, and how much of their field of view is shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.fourier import centred, to_image, to_kspace
from mri_rffast.io.geometry import COSINE_TOLERANCE, LPS_TO_RAS
from mri_rffast.io.raw.readouts.labels import FRAME_COUNTERS
from mri_rffast.io.scan import Scan

POSITION_TOLERANCE_MM = 0.05


@dataclass(frozen=True)
class Frames:
    """The values that each of `FRAME_COUNTERS` takes, slices in their order in space.

    Attributes:
        slices: A label of each slice, in that order.
    """

    values: dict[str, np.ndarray]
    slices: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> "Frames":
        values = {name: np.unique(labels[name]) for name in FRAME_COUNTERS}
        slices = labels[np.unique(labels["slice"], return_index=True)[1]]
        if _is_oriented(slices) and _is_parallel(slices):
            depth = slices["position"].astype(float) @ slices["directions"][0, 2]
            steps = np.diff(depth)
            if not ((steps <= 0).all() or (steps >= 0).all()):
                upwards = np.cross(*slices["directions"][0, :2])
                slices = slices[np.argsort(slices["position"] @ upwards, kind="stable")]
        return cls(values | {"slice": slices["slice"]}, slices)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.values[name]) for name in FRAME_COUNTERS)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(FRAME_COUNTERS, self.shape, strict=True))

    @property
    def is_oriented(self) -> bool:
        return _is_oriented(self.slices)

    def index(self, labels: np.ndarray, names: tuple[str, ...] = FRAME_COUNTERS) -> np.ndarray:
        """Each readout's flat index over the counters `names`, or -1 if it is in no frame."""
        flat, is_known = np.zeros(len(labels), int), np.ones(len(labels), bool)
        for name in names:
            values = self.values[name]
            table = np.full(max(values.max(), labels[name].max(initial=0)) + 1, -1)
            table[values] = np.arange(len(values))
            flat = flat * len(values) + table[labels[name]]
            is_known &= table[labels[name]] >= 0
        return np.where(is_known, flat, -1)

    def affine(
        self, voxel: tuple[float, ...], shape: tuple[int, ...], is_3d: bool
    ) -> tuple[np.ndarray | None, tuple[str, ...]]:
        """The affine of (readout, line, slice or partition), and notes on its limits."""
        first = self.slices[0]
        if not (voxel[0] and voxel[1] and _is_oriented(self.slices)):
            note = "the header gives no orientation, so left and right are unknown"
            return unoriented_affine(voxel, shape), (note,)
        steps = first["directions"] * np.array([voxel[0], voxel[1], voxel[2] or 1])[:, None]
        index = (shape[0] // 2, shape[1] // 2, shape[2] // 2 if is_3d else 0)
        gaps = np.diff(self.slices["position"].astype(float), axis=0)
        is_even = _is_parallel(self.slices) and not is_3d and len(gaps) > 0
        is_even = is_even and np.ptp(gaps, axis=0).max() < POSITION_TOLERANCE_MM
        is_even = is_even and abs(gaps[0] @ first["directions"][2]) > POSITION_TOLERANCE_MM
        if is_even:
            steps[2] = gaps.mean(axis=0)
        note = "the slices are not one even stack; only the first keeps its place in the patient"
        affine = centred_affine(steps, first["position"], index)
        return affine, () if is_even or len(gaps) == 0 else (note,)


def _is_oriented(slices: np.ndarray) -> bool:
    directions = slices["directions"][0]
    if not (np.isfinite(slices["position"]).all() and (np.abs(slices["directions"]) < 2).all()):
        return False
    return np.allclose(directions @ directions.T, np.eye(3), atol=10 * COSINE_TOLERANCE)


def _is_parallel(slices: np.ndarray) -> bool:
    return np.allclose(slices["directions"], slices["directions"][0], atol=COSINE_TOLERANCE)


def crop_readout(
    kspace: np.ndarray, measured: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k-space of the central `width` pixels along the last axis, and its measured columns.

    Pixel values and the noise level are kept. Columns beyond the `measured` ones, which
    broadcast to `kspace`, stay empty.
    """
    n = kspace.shape[-1]
    if width == n:
        return kspace, measured
    cropped = to_kspace(to_image(kspace, (-1,))[..., centred(n, width)], (-1,))
    columns = cropped_columns(measured, width)
    return np.where(columns, cropped, 0), columns


def cropped_columns(measured: np.ndarray, width: int) -> np.ndarray:
    """The flags of the columns that are nearest to those which `crop_readout` gives."""
    n = measured.shape[-1]
    nearest = np.rint((np.arange(width) - width // 2) * n / width).astype(int) + n // 2
    return measured[..., nearest.clip(0, n - 1)]


def crop_noise(noise: np.ndarray | None, share: float) -> np.ndarray | None:
    """The central `share` of the band of `(coils, n)`: the part that the cropped readouts keep.

    The receiver's filter rolls off in the oversampled part, which would lower the noise level.
    """
    if noise is None:
        return None
    n = noise.shape[-1]
    return crop_readout(noise, np.ones(n, bool), max(round(n * share), 1))[0]


def shown(plane: Sequence[int], wanted: Sequence[int]) -> tuple[int, int] | None:
    """The value of `Origin.view`: None if the whole plane is shown."""
    ny, nx = (min(size, limit or size) for size, limit in zip(plane, wanted, strict=True))
    return None if (ny, nx) == tuple(plane) else (ny, nx)


def crop_to_view(scan: Scan) -> Scan:
    """An image without the phase and slice oversampling that its k-space had to keep."""
    origin = scan._origin
    if scan.domain != "image" or origin is None or origin.view is None:
        return scan
    (ny, nx), (height, width) = scan.data.shape[-2:], origin.view
    rows, columns = centred(ny, min(height, ny)), centred(nx, min(width, nx))
    affine = None if scan.affine is None else np.array(scan.affine, float)
    if affine is not None:
        affine[:, 3] = affine @ (columns.start, rows.start, 0, 1)
    data = scan.data[..., rows, columns]
    return replace(scan, data=data, affine=affine, _origin=replace(origin, view=None))


def centred_affine(steps: np.ndarray, centre: np.ndarray, index: Sequence[int]) -> np.ndarray:
    """The RAS affine with voxel `index` at `centre`. That and the three rows of `steps` are LPS."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps.T, centre - np.asarray(index) @ steps
    return LPS_TO_RAS @ affine


def unoriented_affine(voxel: Sequence[float], shape: Sequence[int]) -> np.ndarray | None:
    """Axial voxels of that size about the origin, or None if the size is unknown in the plane."""
    if not (voxel[0] and voxel[1]):
        return None
    steps = np.diag([voxel[0], voxel[1], voxel[2] or 1.0])
    return centred_affine(steps, np.zeros(3), [size // 2 for size in shape])
