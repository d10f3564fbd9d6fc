"""The record in our `.npy` and `.cfl` files. They have no header for domain or geometry."""

import json
from dataclasses import replace

import numpy as np

from mri_rffast.io.geometry import SPATIAL_AXES, in_file_order, is_usable, reorder, volumes_of
from mri_rffast.io.record import decode_record, encode_record
from mri_rffast.io.scan import Origin, Scan


def stored_form(scan: Scan) -> tuple[np.ndarray, tuple[str, ...], str]:
    """The volumes `(..., k, j, i)` in the source's axis order, the leading names, the record."""
    if scan.domain == "kspace" and scan.sampled is not None:
        scan = replace(scan, data=np.where(scan.sampled, scan.data, 0))
    stored = in_file_order(scan)
    fields = json.loads(encode_record(scan, scan._origin.order if scan._origin else (0, 1, 2)))
    fields["domain"] = scan.domain
    fields["real"] = not np.iscomplexobj(scan.data)
    fields["affine"] = None if stored.affine is None else np.asarray(stored.affine, float).tolist()
    return *volumes_of(stored), json.dumps(fields, sort_keys=True, separators=(",", ":"))


def recorded_scan(array: np.ndarray, text: str | bytes, origin: Origin) -> Scan | None:
    """The scan that `stored_form` was given, or None if `text` does not describe `array`.

    `array` has the axes of a scan, in the source's spatial order, give or take those of length one.
    """
    record = decode_record(text)
    if record is None:
        return None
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
    if fields.get("real") is True and not array.imag.any():
        array = array.real
    data = array.reshape(tuple(sizes.values()))
    affine = affine if affine is not None and is_usable(affine) else None
    scan = Scan(data, record.axes, fields["domain"], affine, settings=record.settings)
    return reorder(replace(scan, _origin=origin), record.order)
