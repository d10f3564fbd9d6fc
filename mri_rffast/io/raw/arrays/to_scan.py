"""From a bare array to a `Scan`: its axes in order, its mask and noise, and k-space centred."""

from dataclasses import replace

import numpy as np

from mri_rffast.errors import Note, RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.limits import check_shape
from mri_rffast.io.raw.arrays.array_files import VOLUME, recorded_scan
from mri_rffast.io.raw.arrays.axes import Layout, settle
from mri_rffast.io.raw.arrays.evidence import coarse_images, parse_domain, some_planes, weigh
from mri_rffast.io.raw.arrays.stored import Stored
from mri_rffast.io.scan import Choices, Scan, with_notes
from mri_rffast.kspace import (
    centring_notes,
    clip_spikes,
    find_peak,
    guessed_mask_note,
    partial_fourier_padding,
    wrapped_axes,
)

SPATIAL = ("slice", "y", "x")
ALONG_READOUT = "3D k-space was transformed along the readout; each slice is a (ky, kz) plane"


def to_scan(stored: Stored, choices: Choices) -> Scan:
    if choices.axes is None and (own := recorded_scan(stored)):
        return replace(own, domain=parse_domain(choices.domain) or own.domain)
    if choices.axes is None and stored.described:
        stored = stored.described
    layout = settle(stored, choices)
    names, is_3d = _scan_names(layout)
    data, axes = _arranged(layout.array, names)
    check_shape(stored.origin.paths[0], data.shape)
    origin = replace(stored.origin, order=_file_order(names, stored, is_3d))
    if "z" in layout.names:
        origin = replace(origin, header=VOLUME)
    scan = Scan(data, axes, layout.domain, notes=(*stored.notes, *layout.notes), _origin=origin)
    if layout.domain == "image":
        return _averaged(replace(scan, affine=stored.affine))
    scan = replace(scan, data=data.astype(np.result_type(data, np.complex64), copy=False))
    scan = _averaged(_with_noise(_with_mask(scan, stored.mask, layout, names), stored.noise))
    if stored.extents and choices.axes is None:
        from mri_rffast.io.raw.arrays.fastmri import fitted

        return fitted(scan, stored.extents)
    readout = scan.axes.index("slice") - len(scan.axes)
    scan = _centred(scan, (readout, -2, -1) if is_3d else (-2, -1))
    return _along_readout(scan, readout) if is_3d else scan


def _scan_names(layout: Layout) -> tuple[list[str | None], bool]:
    """The names in a `Scan`, and whether its slices are still samples along the readout."""
    sizes = layout.array.shape
    names = [name if size > 1 else None for name, size in zip(layout.names, sizes, strict=True)]
    if "z" not in names:
        return names, False
    is_across = layout.domain == "kspace" or "x" not in names
    renamed = {"x": "slice", "z": "x"} if is_across else {"z": "slice"}
    if "slice" in names and "x" in names:
        renamed["slice"] = "slab"
    return [renamed.get(name or "", name) for name in names], is_across and "x" in names


def _arranged(array: np.ndarray, names: list[str | None]) -> tuple[np.ndarray, tuple[str, ...]]:
    """`array` in a scan's axis order. Axes named None have length one."""
    last = ["echo", "time", "slice", "coil", "y", "x"]
    axes = [name for name in names if name and name not in last]
    axes += [name for name in last if name in names or name == "slice"]
    order = [names.index(name) for name in axes if name in names]
    order += [axis for axis, name in enumerate(names) if name is None]
    shape = [array.shape[names.index(name)] if name in names else 1 for name in axes]
    return array.transpose(order).reshape(shape), tuple(axes)


def _file_order(names: list[str | None], stored: Stored, is_3d: bool) -> tuple[int, ...]:
    """Where `x`, `y` and `slice` stand among the spatial axes, so that writers restore them."""
    if stored.is_bart and set(names[:3]) <= {*SPATIAL, None} and names[:3].count(None) <= 1:
        present = [name or "slice" for name in names[:3]]
    else:
        present = [name for name in names[::-1] if name in SPATIAL and (is_3d or name != "slice")]
        present = present[::-1] if stored.is_bart else present
    present += [] if "slice" in present else ["slice"]
    return tuple(present.index(name) for name in SPATIAL[::-1])


def _with_mask(
    scan: Scan, mask: np.ndarray | None, layout: Layout, names: list[str | None]
) -> Scan:
    """`scan` with the mask stored beside it as `sampled`, if k-space is empty off that mask."""
    if mask is None or not np.isin(mask, (0, 1)).all():
        return scan
    for shape in _placements(mask.squeeze().shape, layout.array.shape):
        sampled = _arranged((mask != 0).reshape(shape), names)[0]
        pairs = zip(scan.data, np.broadcast_to(sampled, scan.data.shape), strict=True)
        if not any((np.abs(part) > 0).any(where=~own) for part, own in pairs):
            return replace(scan, sampled=sampled)
    return with_notes(scan, "the mask in the file is not applied; give it with --mask to use it")


def _placements(sizes: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Every way to add axes of length one to `sizes` so that it broadcasts to `shape`."""
    if not shape:
        return [] if sizes else [()]
    found = [(1, *rest) for rest in _placements(sizes, shape[1:])]
    if sizes[:1] == shape[:1]:
        found += [(sizes[0], *rest) for rest in _placements(sizes[1:], shape[1:])]
    return found


def _with_noise(scan: Scan, noise: np.ndarray | None) -> Scan:
    if noise is None or "coil" not in scan.axes or noise.squeeze().ndim != 2:
        return scan
    noise = min(noise.squeeze(), noise.squeeze().T, key=len)
    is_samples = len(noise) == scan.data.shape[-3] < noise.shape[1] and np.iscomplexobj(noise)
    return replace(scan, noise=noise) if is_samples and np.isfinite(noise).all() else scan


def _averaged(scan: Scan) -> Scan:
    """`scan` without its `average` axis. In k-space, only measured samples count."""
    if "average" not in scan.axes:
        return scan
    axis = scan.axes.index("average")
    counts = np.sum(scan.data != 0, axis) if scan.domain == "kspace" else scan.data.shape[axis]
    merged = replace(
        scan,
        data=(scan.data.sum(axis) / np.maximum(counts, 1)).astype(scan.data.dtype),
        axes=scan.axes[:axis] + scan.axes[axis + 1 :],
        sampled=None if scan.sampled is None else np.asarray(scan.sampled.any(axis)),
        noise=None if scan.noise is None else scan.noise / scan.data.shape[axis] ** 0.5,
    )
    return with_notes(merged, f"{scan.data.shape[axis]} averages were combined")


def _centred(scan: Scan, axes: tuple[int, ...]) -> Scan:
    """`scan` with DC, and the object, at `n // 2` along the k-space `axes`.

    A peak near the middle stays: it only tilts the image's phase, and moving it would part the
    samples from their mask.
    """
    blocks = clip_spikes(some_planes(scan.data, axes))
    peak = find_peak(blocks, len(axes))
    if corner := [axes[axis] for axis in peak.corner_axes]:
        sampled = None if scan.sampled is None else np.fft.fftshift(scan.sampled, corner)
        scan = replace(scan, data=np.fft.fftshift(scan.data, corner), sampled=sampled)
        blocks = np.fft.fftshift(blocks, peak.corner_axes)
    scan = with_notes(scan, *centring_notes(corner))
    peaked = [axis for axis in range(-len(axes), 0) if weigh(blocks, axis).is_fourier]
    if len(peaked) == len(axes):
        power = np.sum(coarse_images(blocks) ** 2, axis=0, dtype=float)
        scan = _unwrapped(scan, [axes[axis] for axis in wrapped_axes(power, bool(corner))])
    padding = {axes[axis]: partial_fourier_padding(peak, axis) for axis in peaked}
    padding = {axis: widths for axis, widths in padding.items() if any(widths)}
    if padding and scan.sampled is None and np.mean(np.abs(scan.data) > 0) > 0.99:
        return _padded(scan, padding)
    return with_notes(scan, *centring_notes((), peak.offset)) if len(peaked) == len(axes) else scan


def _unwrapped(scan: Scan, axes: list[int]) -> Scan:
    """`scan` with its image moved by half the field of view along `axes`, by a phase ramp."""
    if not axes:
        return scan
    data = scan.data
    for axis in axes:
        n = data.shape[axis]
        ramp = np.exp(2j * np.pi * (np.arange(n) - n // 2) * (n // 2) / n)
        ramp = ramp if n % 2 else np.rint(ramp.real)
        data = data * ramp.astype(data.dtype).reshape(-1, *[1] * (-1 - axis))
    note = "the image's origin was in the corner, so it was moved by half the field of view"
    return with_notes(replace(scan, data=data), note)


def _padded(scan: Scan, padding: dict[int, tuple[int, int]]) -> Scan:
    axes = range(-scan.data.ndim, 0)
    widths = [padding.get(axis, (0, 0)) for axis in axes]
    measured = np.ones([scan.data.shape[axis] if axis in padding else 1 for axis in axes], bool)
    padded = replace(scan, data=np.pad(scan.data, widths), sampled=np.pad(measured, widths))
    before, after = ("x".join(map(str, s.data.shape[-2:])) for s in (scan, padded))
    note = f"k-space peaks far off centre, as in partial Fourier; padded from {before} to {after}"
    return with_notes(padded, Note(note, "partial-fourier"))


def _along_readout(scan: Scan, readout: int) -> Scan:
    """3D k-space as one (ky, kz) plane per readout position."""
    measured = np.abs(scan.data) > 0
    sampled = measured if scan.sampled is None else np.broadcast_to(scan.sampled, measured.shape)
    others = tuple(axis for axis in range(-sampled.ndim, 0) if axis != readout)
    lines: np.ndarray = np.asarray(sampled.any(readout, keepdims=True))
    if sampled.sum() < 0.9 * lines.sum() * sampled.any(others).sum() and scan.sampled is not None:
        raise RffastError(
            f"{scan._origin and scan._origin.paths[0]}: the mask varies along the readout, x; "
            "name the fully sampled axis x with --axes"
        )
    if scan.sampled is None and not lines.all():
        scan = with_notes(scan, guessed_mask_note(float(lines.mean())))
    data = to_image(np.where(measured, scan.data, 0), (readout,))
    lines = np.asarray(lines.any(-3, keepdims=True)) if "coil" in scan.axes else lines
    return with_notes(replace(scan, data=data, sampled=lines), ALONG_READOUT)
