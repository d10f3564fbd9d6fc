"""Oversampling: a scanner encodes a larger field of view than it shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mri_rffast.fourier import centred, to_image, to_kspace
from mri_rffast.io.geometry import LPS_TO_RAS
from mri_rffast.io.scan import Scan


def crop_readout(
    kspace: np.ndarray, measured: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k-space of the central `width` pixels along the last axis, and its measured columns.

    Pixel values and the noise level are kept. Columns beyond the `measured` ones stay empty.
    """
    n = kspace.shape[-1]
    if width == n:
        return kspace, measured
    cropped = to_kspace(to_image(kspace, (-1,))[..., centred(n, width)], (-1,))
    nearest = np.rint((np.arange(width) - width // 2) * n / width).astype(int) + n // 2
    columns = measured[nearest.clip(0, n - 1)]
    cropped[..., ~columns] = 0
    return cropped, columns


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
