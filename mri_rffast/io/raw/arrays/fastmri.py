"""fastMRI's `.h5`: `kspace` as `(slices, [coils,] readout, phase)`, with an ISMRMRD header."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mri_rffast.containers.hdf5 import variables_in
from mri_rffast.containers.lazy import mapped
from mri_rffast.containers.variables import Variable
from mri_rffast.errors import Note
from mri_rffast.io.raw.arrays.stored import Stored, read_variable
from mri_rffast.io.raw.readouts.ismrmrd_reader import Header, parse_header
from mri_rffast.io.raw.readouts.labels import Extent
from mri_rffast.io.raw.readouts.slice_geometry import (
    crop_readout,
    cropped_columns,
    shown,
    unoriented_affine,
)
from mri_rffast.io.scan import Origin, Scan, with_notes
from mri_rffast.kspace import guessed_mask_note

LEADING_AXES = {3: ("slice",), 4: ("slice", "coil"), 5: ("average", "slice", "coil")}
TARGETS = ("reconstruction_rss", "reconstruction_esc")
UNORIENTED = Note(
    "fastMRI files hold no orientation or position, so left and right are unknown, "
    "and outputs claim no place in the scanner",
    "unoriented",
)


def matches(file: h5py.File) -> bool:
    """Other collections borrow its names, but put the coils last or the two parts side by side."""
    shapes = {name: variable.shape for name, variable in _arrays(file).items()}
    kspace = shapes.get("kspace", ())
    if len(kspace) not in LEADING_AXES or kspace[-1] < kspace[-3]:
        return False
    if file["kspace"].dtype.kind not in "cV":
        return False
    targets = [shapes[name] for name in TARGETS if name in shapes]
    if len(kspace) == 3 and any(target[:-2] != kspace[:1] for target in targets):
        return False  # The coils of one slice.
    is_marked = "ismrmrd_header" in file or "acquisition" in file.attrs
    return is_marked or shapes.get("mask") == kspace[-1:] or bool(targets)


def read(file: h5py.File, path: Path) -> Stored:
    variables = _arrays(file, path)
    kspace = read_variable(variables["kspace"], path)
    header = Header()
    if "ismrmrd_header" in file:
        header = parse_header(np.ravel(file["ismrmrd_header"][()])[0], path)
    mask = read_variable(variables["mask"], path) if "mask" in variables else None
    if mask is not None and mask.size == kspace.shape[-1]:
        mask = np.asarray(mask).reshape(*[1] * (kspace.ndim - 1), -1)
    return Stored(
        kspace,
        Origin("fastMRI", (path.absolute(),), phase_axis=0, is_oriented=False),
        "kspace",
        (*LEADING_AXES[kspace.ndim], "x", "y"),
        mask=mask,
        extents=header.extents,
        notes=(*header.notes, UNORIENTED),
    )


def fitted(scan: Scan, extents: tuple[Extent, Extent, Extent], is_held: np.ndarray) -> Scan:
    """`scan` cut to the matrix that the header shows, and with its zero padding marked.

    fastMRI's own images are central crops, so the sizes decide here, not the fields of view.
    `is_held` is `(ny, nx)`, and true where any plane has a sample.
    """
    ny, nx = scan.data.shape[-2:]
    has_signal = np.asarray(is_held.any(axis=1, keepdims=True))
    is_inside = np.maximum.accumulate(has_signal) & np.maximum.accumulate(has_signal[::-1])[::-1]
    sampled = has_signal if scan.sampled is None else scan.sampled & is_inside
    data = scan.data
    notes: list[str] = []
    if scan.sampled is None and (is_inside & ~has_signal).any():
        notes.append(guessed_mask_note(float(has_signal.mean())))
    width, height = (min(e.shown_size or n, n) for e, n in zip(extents, (nx, ny), strict=False))
    if width < nx and sampled.shape[-1] == 1:
        columns = np.asarray(is_held.any(axis=0))
        data = mapped(data, partial(_cropped, columns=columns, width=width), -1)
        sampled = sampled & cropped_columns(columns, width)
        notes.append(f"readout oversampling was removed, from {nx} samples to {width}")
    voxel = [e.shown_fov / e.shown_size if e.shown_size else 0 for e in extents[:2]]
    shape = (data.shape[-1], ny, data.shape[scan.axes.index("slice")])
    origin = scan._origin and replace(scan._origin, view=shown((ny, shape[0]), (height, width)))
    # Turned so that a picture has the readout upright, as fastMRI's own images have.
    affine = unoriented_affine((*voxel[::-1], extents[2].shown_fov), (ny, shape[0], shape[2]))
    affine = None if affine is None else affine[:, [1, 0, 2, 3]]
    return with_notes(
        replace(scan, data=data, sampled=sampled, affine=affine, _origin=origin), *notes
    )


def _cropped(kspace: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    """Only the lines that were measured are transformed."""
    cropped, is_held = np.zeros((*kspace.shape[:-1], width), kspace.dtype), (kspace != 0).any(-1)
    cropped[is_held] = crop_readout(kspace[is_held], columns, width)[0]
    return cropped


def _arrays(file: h5py.File, path: Path | None = None) -> dict[str, Variable]:
    return {one.name: one for one in variables_in(file, path) if one.kind == "dense"}
