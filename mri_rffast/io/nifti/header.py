"""What a NIfTI header says about space, and which plane was acquired."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mri_rffast.io.geometry import is_usable

# By the low three bits of `xyzt_units`: metres and microns. Anything else is millimetres.
MILLIMETRES_PER_UNIT = {1: 1000.0, 3: 0.001}
# Slices count as thick from this many times both other sides of a voxel.
THICK_RATIO = 1.2
# An axis counts as short up to this share of both others. Whole-head volumes stay above it.
SHORT_RATIO = 0.5


def affine_of(header: Any) -> np.ndarray | None:
    """From `(i, j, k, 1)` to RAS millimetres: the sform, else the qform, else the voxel size."""
    for name in ("sform", "qform", "base_affine"):
        if name != "base_affine" and not header.get(f"{name}_code", 0):
            continue
        try:
            affine = getattr(header, f"get_{name}")()
        except Exception:  # nibabel raises several kinds for a malformed quaternion.
            continue
        if is_usable(affine):
            unit = MILLIMETRES_PER_UNIT.get(int(header.get("xyzt_units", 0)) % 8, 1.0)
            return np.diag([unit, unit, unit, 1.0]) @ affine
    return None


def acquired_axis(shape: Sequence[int], spacing: Sequence[float], named: int | None) -> int:
    """The slice axis of a volume of `shape` and voxel `spacing`, whose header `named` one or not.

    Tools that reorient a volume often leave `dim_info` as it was, so the named axis gives way
    where the voxels or the matrix plainly show another.
    """
    if min(shape) == 1:
        return 2 - list(shape)[::-1].index(1)
    thickest, second = np.argsort(spacing)[:0:-1]
    shortest, next_shortest = np.argsort(shape)[:2]
    is_thick = spacing[thickest] >= THICK_RATIO * spacing[second]
    # Coarse phase encoding also makes long voxels, but not along the shortest axis.
    if is_thick and (named in (None, thickest) or thickest == shortest):
        return int(thickest)
    if shape[shortest] <= SHORT_RATIO * shape[next_shortest]:
        return int(shortest)
    return 2 if named is None else named
