"""Reading NIfTI and Analyze."""

import warnings
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import (
    choose_plane,
    from_volumes,
    in_file_order,
    reorder,
    slice_along,
    volumes_of,
    voxel_size,
)
from mri_rffast.io.limits import check_shape
from mri_rffast.io.nifti.header import acquired_axis, affine_of
from mri_rffast.io.record import Record, decode_record
from mri_rffast.io.scan import Choices, Origin, Scan, with_notes
from mri_rffast.io.signatures import companion, nifti_header_bytes
from mri_rffast.io.streams import one_line, opened, read_head, require_bytes, truncated

# NIfTI's dimensions 4 to 7.
LEADING_AXES = ("time", "component", "dim6", "dim7")
# By the high bits of `xyzt_units`.
SECONDS_PER_UNIT = {8: 1.0, 16: 1e-3, 24: 1e-6}


def read(path: Path, choices: Choices) -> Scan:
    """The volumes in `path`, cut into the acquired plane."""
    header_path = companion(path, ".img", ".hdr") or path
    header = _read_header(header_path)
    is_single = header.get("magic", b"") in (b"n+1", b"n+2")
    data_path = header_path if is_single else companion(header_path, ".hdr", ".img")
    if data_path is None:
        raise RffastError(f"{path}: this header has no .img file beside it; copy both files")
    shape, stored_type = _shape_and_type(data_path, header)
    volumes = np.broadcast_to(np.zeros((), np.result_type(stored_type, np.float32)), shape)

    record = _record_in(header)
    recorded = _describes(record, volumes.shape)
    names = tuple(record.leading()) if recorded else LEADING_AXES[: volumes.ndim - 3][::-1]
    affine = affine_of(header)
    spacing = np.ones(3) if affine is None else voxel_size(affine)
    _, phase_axis, named = header.get_dim_info() if "dim_info" in header else (None, None, None)
    axis = acquired_axis(volumes.shape[:-4:-1], spacing.tolist(), named)
    is_stale = named not in (None, axis) and not recorded

    seconds = SECONDS_PER_UNIT.get(int(header.get("xyzt_units", 0)) & 0x38, 0)
    time_step = seconds * float(header["pixdim"][4])
    origin = Origin(
        "NIfTI",
        tuple(dict.fromkeys((header_path.absolute(), data_path.absolute()))),
        header,
        phase_axis=None if is_stale else phase_axis,
        time_step=time_step if 0 < time_step < np.inf else None,
    )
    # The axes are settled first, on a stand-in, so that the values are laid out only once.
    data, axes = from_volumes(volumes, names)
    scan = Scan(data, axes, affine=affine, settings=record.settings, _origin=origin)
    if not (header.get("sform_code", 0) or header.get("qform_code", 0)):
        scan = with_notes(scan, "the header gives no orientation, so left and right are unknown")
    if is_stale and choices.plane is None and min(volumes.shape[-3:]) > 1:
        scan = with_notes(
            scan,
            f"sliced along axis {axis}, as the matrix and voxel size suggest, although the header "
            f"names axis {named}; --plane overrides this",
        )
    scan = reorder(scan, record.order) if recorded else slice_along(scan, axis)
    if choices.plane is not None:
        scan = choose_plane(scan, choices.plane, path)
    return _filled(scan, data_path, header, is_single)


def _read_header(path: Path) -> Any:
    head = read_head(path)
    size = nifti_header_bytes(head) or 0
    if len(head) < size:
        raise truncated(path, "it ends inside the header")
    kind: Any = nibabel.Spm2AnalyzeHeader
    if size == nibabel.Nifti2Header.sizeof_hdr:
        kind = nibabel.Nifti2Header if head[4:7] == b"n+2" else nibabel.nifti2.Nifti2PairHeader
    elif head[344:347] == b"n+1":
        kind = nibabel.Nifti1Header
    elif head[344:347] == b"ni1":
        kind = nibabel.nifti1.Nifti1PairHeader
    header = kind(head[:size], check=False)
    with opened(path) as stream, warnings.catch_warnings(action="ignore"):
        try:
            header = kind.from_fileobj(stream, check=False)
        except Exception:  # Malformed extensions do not spoil the image.
            header = kind(head[:size], check=False)
    # The standard reads any other `qfac` as 1, and old writers leave voxel sizes signed or zero.
    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    pixdim[1:4] = [abs(side) if np.isfinite(side) and side else 1 for side in pixdim[1:4]]
    return header


def _shape_and_type(path: Path, header: Any) -> tuple[tuple[int, ...], np.dtype]:
    """`(..., k, j, i)` and the stored type, once sure that the header makes sense."""
    try:
        shape, stored_type = header.get_data_shape(), header.get_data_dtype()
        offset, _ = header.get_data_offset(), header.get_slope_inter()
    except Exception as error:  # nibabel raises several kinds for a malformed field.
        raise truncated(path, f"bad header: {one_line(error)}") from error
    shape = (*shape, 1, 1)[: max(3, len(shape))][::-1]
    check_shape(path, shape)
    if not 0 <= offset < 2**62 or not 0 < header["dim"][0] < 8:
        raise truncated(path, "bad header")
    if stored_type.kind not in "iufc":
        raise RffastError(f"{path}: colour or bit voxels are not an MR image; give a grey one")
    if sorted(shape[-3:])[1] == 1:
        raise RffastError(f"{path}: shape {shape[::-1]} holds no 2D plane; give an image")
    require_bytes(path, offset + prod(shape) * stored_type.itemsize)
    return shape, stored_type


def _filled(scan: Scan, path: Path, header: Any, is_single: bool) -> Scan:
    """`scan` with the file's scaled values, read a plane at a time."""
    scan = replace(scan, data=np.empty(scan.data.shape, scan.data.dtype))
    volumes = volumes_of(in_file_order(scan))[0]
    stored = np.empty(volumes.shape[-2:], header.get_data_dtype())
    slope, intercept = header.get_slope_inter()
    is_scaled = slope is not None and (slope, intercept or 0) != (1, 0)
    with opened(path) as stream, np.errstate(all="ignore"):
        stream.seek(max(header.get_data_offset(), header.single_vox_offset if is_single else 0))
        for index in np.ndindex(volumes.shape[:-2]):
            if stream.readinto(stored.reshape(-1).view(np.uint8).data) < stored.nbytes:
                raise truncated(path, "it ends inside the image")
            volumes[index] = stored * slope + (intercept or 0) if is_scaled else stored
        stream.read(1)  # gzip verifies its checksum only on reaching the end.
    return scan


def _record_in(header: Any) -> Record:
    extensions = getattr(header, "extensions", ())
    records = (decode_record(extension.content.rstrip(b"\0")) for extension in extensions)
    return next(filter(None, records), Record())


def _describes(record: Record, shape: tuple[int, ...]) -> bool:
    """Whether `record` still fits volumes of `shape`: other tools keep it as they edit a file."""
    sizes = dict(zip(record.axes, record.shape, strict=True))
    spatial = [shape[-1 - axis] for axis in record.order]
    same_plane = spatial == [sizes.get(name) for name in ("x", "y", "slice")]
    return same_plane and tuple(record.leading().values()) == shape[:-3]
