"""FreeSurfer's MGH volumes, which are named `.mgz` when gzipped. nibabel parses the header."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer import mghformat

from mri_rffast.containers.variables import truncated
from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import from_volumes, is_usable, slice_along, voxel_size
from mri_rffast.io.limits import check_shape
from mri_rffast.io.nifti import acquired_axis
from mri_rffast.io.scan import Choices, Origin, Scan
from mri_rffast.io.streams import PIECE_BYTES, opened, read_head, require_bytes


def read(path: Path, choices: Choices) -> Scan:
    """The frames in `path` as `([time,] slice, y, x)`, cut into the plane that NIfTI's would be."""
    head = read_head(path)
    if len(head) < mghformat.DATA_OFFSET:
        raise truncated(path, "it ends inside the header")
    fields = head[: mghformat.header_dtype.itemsize]
    # nibabel puts its default geometry in place of one that is marked as unsound, and the mark too.
    is_oriented = bool(np.frombuffer(fields, mghformat.header_dtype)["goodRASFlag"][0])
    header: Any = mghformat.MGHHeader(fields, check=False)
    n_frames, *shape = map(int, header["dims"][::-1])
    check_shape(path, (n_frames, *shape))
    if sorted(shape)[1] == 1:
        raise RffastError(f"{path}: shape {shape[::-1]} holds no 2D plane; give an image")
    stored_type = header.get_data_dtype()
    require_bytes(path, mghformat.DATA_OFFSET + n_frames * prod(shape) * stored_type.itemsize)

    volumes = np.empty((n_frames, *shape), np.result_type(stored_type, np.float32))
    stored = np.empty(shape[1:], stored_type)
    with opened(path) as stream:
        stream.seek(mghformat.DATA_OFFSET)
        for plane in volumes.reshape(-1, *stored.shape):
            if stream.readinto(stored.reshape(-1).view(np.uint8).data) < stored.nbytes:
                raise truncated(path, "it ends inside the image")
            plane[:] = stored
        # The TR, in milliseconds, starts a footer that may be absent.
        repetition = float(np.frombuffer(stream.read(4).ljust(4, b"\0"), ">f4")[0])
        while stream.read(PIECE_BYTES):  # gzip verifies its checksum only on reaching the end.
            pass

    with np.errstate(all="ignore"):
        affine = header.get_affine().astype(float)
    is_oriented = is_oriented and is_usable(affine)
    step = repetition / 1000 if n_frames > 1 and 0 < repetition < np.inf else None
    data, axes = from_volumes(*((volumes, ("time",)) if n_frames > 1 else (volumes[0], ())))
    scan = Scan(
        data,
        axes,
        affine=affine if is_oriented else None,
        notes=() if is_oriented else ("the header gives no voxel size or orientation",),
        _origin=Origin("MGH", (path.absolute(),), time_step=step, is_oriented=is_oriented),
    )
    spacing = voxel_size(affine) if is_oriented else np.ones(3)
    return slice_along(scan, acquired_axis(shape[::-1], spacing.tolist(), None))
