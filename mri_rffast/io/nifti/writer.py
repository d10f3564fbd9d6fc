"""Writing NIfTI, in the array order and with the header of the source."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import (
    COSINE_TOLERANCE,
    affine_or_default,
    directions,
    in_file_order,
    is_usable,
    volumes_of,
    voxel_size,
)
from mri_rffast.io.nifti.header import affine_of
from mri_rffast.io.record import DESCRIPTION, encode_record
from mri_rffast.io.scan import Scan

MAX_DIMENSIONS = 7
PAIR_ENDINGS = {"header": ".hdr", "image": ".img"}
# NIfTI-1 stores sizes as 16-bit integers.
MAX_NIFTI1_AXIS = 32767
# Space, time and acquisition order. Free text, which may name the patient, is left behind.
KEPT_FIELDS = (
    *("pixdim", "xyzt_units", "toffset", "dim_info"),
    *("slice_start", "slice_end", "slice_code", "slice_duration"),
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


def write(scan: Scan, path: Path) -> None:
    """Write `(i, j, k, ...)`, the scan's leading axes last and reversed."""
    stored = in_file_order(scan)
    array = volumes_of(stored)[0].T
    if array.ndim > MAX_DIMENSIONS:
        raise RffastError(f"{path.name}: NIfTI holds at most {MAX_DIMENSIONS} axes; write DICOM")
    if array.dtype in (np.bool_, np.float16):
        array = array.astype(np.float32)
    source = _source_header(stored)
    if source is not None and len(source.get_data_shape()) == 2 and array.shape[2:] == (1,):
        array = array[..., 0]

    is_wide = isinstance(source, nibabel.Nifti2Header) or max(array.shape) > MAX_NIFTI1_AXIS
    kinds: Any = (nibabel.Nifti1Image, nibabel.Nifti2Image)
    if path.suffix.lower() in PAIR_ENDINGS.values():
        kinds = (nibabel.Nifti1Pair, nibabel.Nifti2Pair)
    image = kinds[is_wide](array, None, dtype=array.dtype)
    if source is None:
        _describe(image.header, stored)
    else:
        with np.errstate(invalid="ignore"):  # The form that is not in use may hold anything.
            _inherit(image.header, source)
    image.header["descrip"] = DESCRIPTION
    record = encode_record(scan, scan._origin.order if scan._origin else (0, 1, 2))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.encode()))
    names = {"image": path}
    if not image.header.is_single:
        case = str.upper if path.suffix.isupper() else str.lower
        names = {role: path.with_suffix(case(ending)) for role, ending in PAIR_ENDINGS.items()}
        names["header" if path.suffix.lower() == ".hdr" else "image"] = path
    image.to_file_map(image.make_file_map({role: str(name) for role, name in names.items()}))


def _source_header(stored: Scan) -> Any:
    """The NIfTI header that the scan came with, unless its geometry has been changed since."""
    header = stored._origin.header if stored._origin else None
    if not isinstance(header, nibabel.Nifti1Header) or stored.affine is None:
        return None
    affine = affine_of(header)
    return header if affine is not None and np.array_equal(affine, stored.affine) else None


def _inherit(header: Any, source: Any) -> None:
    for name in KEPT_FIELDS:
        header[name] = source[name]
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    if sform_code and not qform_code and _is_rigid(header.get_sform()):
        header.set_qform(header.get_sform(), "aligned")
        header["qform_code"] = sform_code
    elif qform_code and not sform_code:
        header.set_sform(header.get_best_affine(), "aligned")
        header["sform_code"] = qform_code


def _describe(header: Any, stored: Scan) -> None:
    affine, origin = affine_or_default(stored), stored._origin
    space = "aligned" if stored.affine is None else "scanner"
    header.set_sform(affine, space)
    if _is_rigid(affine):
        header.set_qform(affine, space)
    header["pixdim"][1:4] = voxel_size(affine)
    time_step = origin.time_step if origin and volumes_of(stored)[1][-1:] == ("time",) else None
    header["pixdim"][4] = time_step or 1
    header.set_xyzt_units("mm", "sec" if time_step else "unknown")
    if origin and origin.phase_axis in (0, 1):
        header.set_dim_info(1 - origin.phase_axis, origin.phase_axis, 2)


def _is_rigid(affine: np.ndarray) -> bool:
    """Whether a qform can hold `affine`. It would misplace the voxels of a sheared volume."""
    if not is_usable(affine):
        return False
    axes = directions(affine)
    return np.allclose(axes @ axes.T, np.eye(3), atol=COSINE_TOLERANCE)
