"""The record in our `.npy` and `.cfl` files. They have no header for domain or geometry."""

import json
from dataclasses import replace

import numpy as np

from mri_rffast.io.geometry import from_volumes, in_file_order, is_usable, reorder, volumes_of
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


def recorded_scan(volumes: np.ndarray, text: str | bytes, origin: Origin) -> Scan | None:
    """The scan that `stored_form` was given, or None if `text` does not describe `volumes`."""
    record = decode_record(text)
    if record is None:
        return None
    sizes, fields = dict(zip(record.axes, record.shape, strict=True)), json.loads(text)
    try:
        spatial = [sizes[("x", "y", "slice")[record.order.index(axis)]] for axis in (2, 1, 0)]
        affine = None if fields["affine"] is None else np.array(fields["affine"], float)
    except (KeyError, ValueError, TypeError, OverflowError):
        return None
    shape = (*record.leading().values(), *spatial)
    fits = [size for size in shape if size != 1] == list(volumes.squeeze().shape)
    if not fits or fields.get("domain") not in ("image", "kspace"):
        return None
    if fields.get("real") is True and not volumes.imag.any():
        volumes = volumes.real
    data, axes = from_volumes(volumes.reshape(shape), tuple(record.leading()))
    affine = affine if affine is not None and is_usable(affine) else None
    scan = Scan(data, axes, fields["domain"], affine, settings=record.settings, _origin=origin)
    return reorder(scan, record.order)
