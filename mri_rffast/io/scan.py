"""The one contract that every file format is read into and written from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mri_rffast.errors import RffastError


@dataclass(frozen=True, eq=False)
class Scan:
    """Images or centred k-space, with what the file said about them.

    Attributes:
        data: `(..., slices, ny, nx)` or `(..., slices, coils, ny, nx)`. The last two axes are the
            acquired plane, with `ny` the phase-encode axis where the file names it.
        axes: One name per axis of `data`, such as `("echo", "time", "slice", "coil", "y", "x")`.
            `"slice"`, `"y"` and `"x"` are always there; `"coil"` only with several coils.
        domain: `"image"` or `"kspace"`.
        affine: 4x4, from voxel indices `(x, y, slice, 1)` to RAS millimetres, or None if unknown.
        sampled: For k-space, which samples were measured: booleans that broadcast to `data`.
            None if the file does not say.
        noise: Noise-only samples, `(coils, n)`, scaled to the noise level of `data`, or None.
        notes: What the user should know about how the file was read, one line each.
        settings: How the data was made, as JSON values. Writers record it with the output.
    """

    data: np.ndarray
    axes: tuple[str, ...]
    domain: Literal["image", "kspace"] = "image"
    affine: np.ndarray | None = None
    sampled: np.ndarray | None = None
    noise: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    # Internal: where the scan came from, so that a writer can return it there.
    _origin: "Origin | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if len(self.axes) != self.data.ndim:
            raise RffastError(f"axes {self.axes} do not name the axes of shape {self.data.shape}")
        if self.axes[-3:] != ("slice", "y", "x") and self.axes[-4:] != ("slice", "coil", "y", "x"):
            raise RffastError(f"axes must end in slice, (coil,) y, x; got {', '.join(self.axes)}")


@dataclass(frozen=True)
class Origin:
    """The files behind a scan, and their format's own header."""

    format: str
    paths: tuple[Path, ...]
    header: Any = None
