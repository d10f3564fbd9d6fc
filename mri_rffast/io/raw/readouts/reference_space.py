"""A reference scan with a field of view of its own, resampled onto the imaging grid.

Its samples lie `1 / FOV` apart. An object within that field of view has the k-space
`S(k) = sum_j S_j sinc(k FOV - j)`, which merely picks samples where the two grids coincide.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.raw.readouts.labels import Acquisition, Extent
from mri_rffast.io.raw.readouts.matrix import Grid
from mri_rffast.io.raw.readouts.sorting import PLACE, Lines, central_block, sort_readouts

# Headers round their fields of view by less than this share.
FOV_ROUNDING = 0.005
# An image that is this bright at its edge, as a share of its peak, may be folded.
BRIGHT_EDGE = 0.2


def step_ratios(acquisition: Acquisition) -> np.ndarray:
    """The imaging step in k-space over the reference's, along lines, partitions and the readout."""
    pairs = zip(
        acquisition.reference_extents or acquisition.extents, acquisition.extents, strict=True
    )
    ratios = np.array([own.fov / to.fov if own.fov and to.fov else 1.0 for own, to in pairs])
    if not acquisition.labels["partition"].any():  # In 2D, it is the thickness of a slice.
        ratios[2] = 1
    is_whole = np.abs(ratios - ratios.round()) < FOV_ROUNDING * ratios
    return np.where(is_whole, ratios.round(), ratios)[[1, 2, 0]]


def resampled_reference(
    acquisition: Acquisition, grid: Grid, rows: np.ndarray, slices: np.ndarray, n_slices: int
) -> Lines | None:
    """The fully sampled centre of the reference readouts `rows`, on the imaging `grid`.

    None if it cannot give this scan's coil maps: it is folded, or only one of the two is 3D.
    """
    x, y, z = (Extent(e.size, centre=e.centre) for e in acquisition.reference_extents or ())
    own_grid = Grid.of(replace(acquisition, extents=(x, y, z)), rows)
    if own_grid.is_3d != grid.is_3d:
        return None
    own = own_grid.fill(acquisition, rows, slices, n_slices)
    present = np.flatnonzero(own.counts.any(axis=(1, 2)))
    block = central_block(np.asarray((own.counts[present] > 0).all(axis=0)))
    data = (to_kspace(own.data, (-1,)) if grid.is_3d else own.data)[present]
    measured = block.max(axis=1), block.max(axis=0), own_grid.measured_columns()
    if not (present.size and block.any()):
        return None

    sizes, offsets = (grid.lines.size, grid.partitions.size, grid.samples.size), []
    for axis, kept, ratio, size in zip(
        (2, 3, 4), measured, step_ratios(acquisition), sizes, strict=True
    ):
        data, held = data.compress(kept, axis), np.flatnonzero(kept) - len(kept) // 2
        wanted = np.arange(size) - size // 2
        wanted = wanted[(held[0] <= wanted * ratio) & (wanted * ratio <= held[-1])]
        if not wanted.size or (ratio < 1 and _reaches_edge(data, axis)):
            return None
        weights = np.sinc(wanted[:, None] * ratio - held).astype(np.float32)
        data = np.moveaxis(np.tensordot(weights, data, (1, axis)), 0, axis)
        offsets.append(wanted + size // 2)

    readouts = np.moveaxis(data, 1, 3).reshape(-1, data.shape[1], data.shape[-1])
    places = np.zeros(len(readouts), PLACE)
    places["frame"], places["line"], places["partition"] = np.transpose(
        list(product(present, *offsets[:2]))
    )
    places["row"], places["n_samples"] = np.arange(len(readouts)), data.shape[-1]
    places["first"], places["step"] = offsets[2][0], 1
    return sort_readouts(readouts.__getitem__, places, grid.matrix, n_slices)


def _reaches_edge(kspace: np.ndarray, axis: int) -> bool:
    images = np.moveaxis(to_image(kspace, (axis,)), axis, 0)
    profile = np.linalg.norm(images.reshape(len(images), -1), axis=1)
    return bool(profile[0] > BRIGHT_EDGE * profile.max())
