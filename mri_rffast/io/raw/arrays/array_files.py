"""`.npy` and BART's `.cfl` as scans, read and written.

Neither has a header for the domain or the geometry, so ours carry a record: in a line after the
array, which `numpy.load` ignores, or in a section of BART's header.
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mri_rffast.containers.cfl import (
    N_AXES,
    cfl_pair,
    cfl_shape,
    open_cfl,
    read_sections,
    write_cfl,
)
from mri_rffast.containers.lazy import blocks, mapped
from mri_rffast.containers.numpy_files import open_npy
from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import (
    SPATIAL_AXES,
    from_volumes,
    in_file_order,
    is_usable,
    reorder,
    volumes_of,
)
from mri_rffast.io.limits import check_array
from mri_rffast.io.raw.arrays.stored import Stored, numbers
from mri_rffast.io.record import SOFTWARE, decode_record, encode_record
from mri_rffast.io.scan import Origin, Scan

# BART's first three axes are spatial; whether each is in k-space is left to the data.
PARTITIONS, SLICES = 2, 13
NAMED_AXES = {3: "coil", 4: "map", 5: "echo", 10: "time", SLICES: "slice", 14: "average"}
BART_AXES = (None, None, None, *(NAMED_AXES.get(axis, f"dim{axis}") for axis in range(3, N_AXES)))
# Where our other axes go: BART's coefficient, second time and similar axes.
SPARE_AXES = (6, 7, 8, 9, 11, 12)
# The `Origin.header` of an array with three spatial axes, as against a stack of 2D slices.
VOLUME = "volume"


def load_npy(path: Path) -> Stored:
    array, trailer = open_npy(path, partial(check_array, path))
    record = trailer if trailer.startswith(b"\n\n") else b""
    return Stored(numbers(array), Origin(".npy", (path.absolute(),)), path.stem, record=record)


def load_cfl(path: Path) -> Stored:
    check_array(path, cfl_shape(path))
    array, files = open_cfl(path), tuple(file.absolute() for file in cfl_pair(path)[::-1])
    is_volume = array.ndim > PARTITIONS and array.shape[PARTITIONS] > 1
    origin = Origin("BART .cfl", files, VOLUME if is_volume else None)
    record = read_sections(path).get(SOFTWARE, "")
    return Stored(array, origin, path.stem, BART_AXES[: array.ndim], True, record)


def write(scan: Scan, path: Path) -> None:
    """Write `.cfl` in BART's axis order, or `.npy` as `(..., slices, coils, ny, nx)`."""
    volumes, names, record = _stored_form(scan)
    if path.name.lower().endswith(".cfl"):
        places = _bart_places(names, PARTITIONS if _is_volume(scan) else SLICES)
        if places is None:
            raise RffastError(f"{path.name}: BART has no room for the axes {', '.join(names)}")
        padded = volumes.reshape(volumes.shape + (1,) * (N_AXES - volumes.ndim))
        write_cfl(path, np.moveaxis(padded, range(volumes.ndim), places), {SOFTWARE: record})
        return
    array = from_volumes(volumes, names)[0]
    shape = (*(size for size in array.shape[:-2] if size > 1), *array.shape[-2:])
    with path.open("wb") as stream:
        np.save(stream, np.ascontiguousarray(array).reshape(shape), allow_pickle=False)
        stream.write(f"\n\n{record}\n".encode())


def recorded_scan(stored: Stored) -> Scan | None:
    """The scan that `write` was given, or None if the file has no record that fits its array."""
    text = stored.record
    record = decode_record(text)
    if record is None:
        return None
    array = _from_bart(stored.array, tuple(record.leading())) if stored.is_bart else stored.array
    origin = replace(stored.origin, is_oriented=record.is_oriented)
    sizes, fields = dict(zip(record.axes, record.shape, strict=True)), json.loads(text)
    try:
        sizes |= {
            SPATIAL_AXES[axis]: sizes[name]
            for name, axis in zip(SPATIAL_AXES, record.order, strict=True)
        }
        affine = None if fields["affine"] is None else np.array(fields["affine"], float)
    except (KeyError, ValueError, TypeError, OverflowError):
        return None
    fits = [size for size in sizes.values() if size != 1] == list(array.squeeze().shape)
    if not fits or fields.get("domain") not in ("image", "kspace"):
        return None
    if fields.get("real") is True and not any(block.imag.any() for block in blocks(array)):
        array = mapped(array, np.real)
    data = array.reshape(tuple(sizes.values()))
    affine = affine if affine is not None and is_usable(affine) else None
    scan = Scan(data, record.axes, fields["domain"], affine, settings=record.settings)
    return reorder(replace(scan, _origin=origin), record.order)


def _stored_form(scan: Scan) -> tuple[np.ndarray, tuple[str, ...], str]:
    """The volumes `(..., k, j, i)` in the source's axis order, the leading names, the record."""
    if scan.domain == "kspace" and scan.sampled is not None:
        scan = replace(scan, data=np.where(scan.sampled, scan.data, 0))
    stored = in_file_order(scan)
    fields = json.loads(encode_record(scan, scan._origin.order if scan._origin else (0, 1, 2)))
    fields["domain"] = scan.domain
    fields["real"] = not np.iscomplexobj(scan.data)
    fields["affine"] = None if stored.affine is None else np.asarray(stored.affine, float).tolist()
    return *volumes_of(stored), json.dumps(fields, sort_keys=True, separators=(",", ":"))


def _is_volume(scan: Scan) -> bool:
    """Whether the slices make one 3D volume. BART takes its third axis for a Fourier axis."""
    origin = scan._origin
    if origin is None:
        return False
    if origin.order[2] != 2:  # The planes lie across the source's own first two axes.
        return True
    is_3d = origin.header is VOLUME or origin.protocol.get("MRAcquisitionType") == "3D"
    return is_3d and scan.domain == "image"


def _from_bart(array: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The inverse of `write`'s arrangement, for the leading axes `names`."""
    padded = array.reshape(array.shape + (1,) * (N_AXES - array.ndim))
    places = _bart_places(names, SLICES if padded.shape[SLICES] > 1 else PARTITIONS) or []
    volumes = np.moveaxis(padded, places, range(len(places)))
    return volumes.swapaxes(len(names) - 1, len(names)) if "coil" in names else volumes


def _bart_places(names: tuple[str, ...], slices: int) -> list[int] | None:
    """BART's axis for each of the leading axes `names`, and for the three spatial ones."""
    spare = [axis for axis in SPARE_AXES if BART_AXES[axis] not in names]
    if sum(name not in BART_AXES for name in names) > len(spare):
        return None
    leading = [BART_AXES.index(name) if name in BART_AXES else spare.pop(0) for name in names]
    return [*leading, slices, 1, 0]
