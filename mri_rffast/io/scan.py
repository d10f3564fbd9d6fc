"""The one contract that every file format is read into and written from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mri_rffast.containers.lazy import Progress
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

    Example:
        >>> import numpy as np
        >>> import mri_rffast as rf
        >>> kspace = np.zeros((3, 8, 64, 64), np.complex64)
        >>> scan = rf.Scan(kspace, ("slice", "coil", "y", "x"), domain="kspace")
        >>> dict(zip(scan.axes, scan.data.shape))
        {'slice': 3, 'coil': 8, 'y': 64, 'x': 64}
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
    # Internal: a separate reference scan's k-space on this grid, used only for coil maps. It
    # broadcasts to `data`, and is zero where there is no reference sample.
    _calibration: np.ndarray | None = field(default=None, repr=False)
    # Internal: for an error map, the image that it describes, whose DICOM study it joins.
    _image: "Scan | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if len(self.axes) != self.data.ndim:
            raise RffastError(f"axes {self.axes} do not name the axes of shape {self.data.shape}")
        if self.axes[-3:] != ("slice", "y", "x") and self.axes[-4:] != ("slice", "coil", "y", "x"):
            raise RffastError(f"axes must end in slice, (coil,) y, x; got {', '.join(self.axes)}")


@dataclass(frozen=True, eq=False)
class Diffusion:
    """The diffusion weighting of every volume. Volumes are indexed by the axes before `"slice"`.

    Attributes:
        b_values: `(...)`, in s/mm^2.
        directions: `(..., 3)`, unit gradient directions in RAS, and zero where there is none.
    """

    b_values: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class Origin:
    """The files behind a scan, and their format's own header.

    Attributes:
        order: Which of the file's three spatial axes became `x`, `y` and `slice`.
        phase_axis: The file's phase-encode axis, if it names one.
        time_step: Seconds from one index of the `"time"` axis to the next, if known.
        view: The central `(ny, nx)` that the scanner would show, where it encoded a larger field.
        is_oriented: False if the affine holds only the voxel size, and no place in the scanner.
        diffusion: Of a diffusion scan, where the file says.
        protocol: Acquisition parameters under their BIDS names, with no patient field.
    """

    format: str
    paths: tuple[Path, ...]
    header: Any = None
    order: tuple[int, ...] = (0, 1, 2)
    phase_axis: int | None = None
    time_step: float | None = None
    view: tuple[int, int] | None = None
    is_oriented: bool = True
    diffusion: Diffusion | None = None
    protocol: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Choices:
    """What the caller chose where a file can be read in several ways. See `open_scan`."""

    series: int | str | None = None
    plane: int | str | None = None
    variable: str | None = None
    axes: str | Sequence[str] | None = None
    domain: str | None = None
    progress: Progress | None = None
    is_glance: bool = False


@dataclass(frozen=True)
class Series:
    """One stack of images in a folder or file. `read_scan(path, series=selector)` reads it."""

    selector: str
    number: int | None
    uid: str
    description: str
    n_images: int
    matrix: tuple[int, int]
    plane: str | None
    components: tuple[str, ...]
    paths: tuple[Path, ...] = field(repr=False)

    def __str__(self) -> str:
        images = "1 image" if self.n_images == 1 else f"{self.n_images} images"
        facts = [self.description, self.plane, f"{images} of {self.matrix[0]}x{self.matrix[1]}"]
        if self.components != ("magnitude",):
            facts.append(" and ".join(self.components))
        return f"{self.selector} ({', '.join(filter(None, facts))})"


def with_notes(scan: Scan, *notes: str) -> Scan:
    """`scan` with further notes."""
    return replace(scan, notes=(*scan.notes, *notes))
