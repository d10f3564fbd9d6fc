"""From a bare array to a `Scan`: its axes in order, its mask and noise, and k-space centred."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import accumulate

import numpy as np

from mri_rffast.containers.lazy import Box, blocks, derived, mapped, taken
from mri_rffast.errors import Note, RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.limits import check_shape
from mri_rffast.io.raw.arrays.array_files import VOLUME, recorded_scan
from mri_rffast.io.raw.arrays.axes import Layout, settle
from mri_rffast.io.raw.arrays.evidence import COARSE_SIDE, coarse_images, parse_domain, weigh
from mri_rffast.io.raw.arrays.excerpts import Excerpts, is_binary
from mri_rffast.io.raw.arrays.measured import gather, nonzero, one_coil
from mri_rffast.io.raw.arrays.stored import Stored
from mri_rffast.io.scan import Choices, Scan, with_notes
from mri_rffast.kspace import (
    PEAK_RATIO,
    Peak,
    centring_notes,
    clip_spikes,
    find_peak,
    guessed_mask_note,
    partial_fourier_padding,
    wrapped_axes,
)

SPATIAL = ("slice", "y", "x")
ALONG_READOUT = "3D k-space was transformed along the readout; each slice is a (ky, kz) plane"
# A volume's peak is sought in rods with this side, which holds the strongest part of k-space.
ROD_SIDE = 24
# k-space with more zeros than this share has had its missing part filled already.
FEW_ZEROS = 0.01

# Where a scan has a sample; with True, in any of its coils.
Held = Callable[[bool], np.ndarray]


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
    if not np.iscomplexobj(data):
        scan = replace(scan, data=mapped(data, lambda a: a.astype(np.result_type(a, np.complex64))))
    held = _held_in(scan, choices)
    scan = _averaged(_with_noise(_with_mask(scan, stored.mask, layout, names, held), stored.noise))
    if stored.extents and choices.axes is None:
        from mri_rffast.io.raw.arrays.fastmri import fitted

        return fitted(scan, stored.extents, np.asarray(held(True).any(tuple(range(data.ndim - 2)))))
    readout = scan.axes.index("slice") - len(scan.axes)
    scan = _centred(scan, (readout, -2, -1) if is_3d else (-2, -1))
    return _along_readout(scan, readout, choices) if is_3d else scan


def _held_in(scan: Scan, choices: Choices) -> Held:
    @cache
    def held(in_any_coil: bool) -> np.ndarray:
        data = one_coil(scan) if choices.is_glance and in_any_coil else scan.data
        return nonzero(data, (-3,) if in_any_coil and "coil" in scan.axes else (), choices.progress)

    return held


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
    scan: Scan, mask: np.ndarray | None, layout: Layout, names: list[str | None], held: Held
) -> Scan:
    """`scan` with the mask stored beside it as `sampled`, if k-space is empty off that mask."""
    if mask is None or not is_binary(mask):
        return scan
    flags = np.asarray(mapped(mask, lambda values: values != 0))
    for shape in _placements(flags.squeeze().shape, layout.array.shape):
        sampled = _arranged(flags.reshape(shape), names)[0]
        if not np.greater(held("coil" not in scan.axes or sampled.shape[-3] == 1), sampled).any():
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
    noise = np.asarray(noise).squeeze()
    noise = min(noise, noise.T, key=len)
    is_samples = len(noise) == scan.data.shape[-3] < noise.shape[1] and np.iscomplexobj(noise)
    return replace(scan, noise=noise) if is_samples and np.isfinite(noise).all() else scan


def _averaged(scan: Scan) -> Scan:
    """`scan` without its `average` axis. In k-space, only measured samples count."""
    if "average" not in scan.axes:
        return scan
    axis = scan.axes.index("average")

    def mean(block: np.ndarray) -> np.ndarray:
        is_kspace = scan.domain == "kspace"
        counts = np.sum(block != 0, axis, keepdims=True) if is_kspace else block.shape[axis]
        return (block.sum(axis, keepdims=True) / np.maximum(counts, 1)).astype(block.dtype)

    merged = replace(
        scan,
        data=mapped(scan.data, mean, axis).squeeze((axis,)),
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
    excerpts, ends = Excerpts(scan.data), range(-len(axes), 0)
    is_cut = len(axes) > 2 and not excerpts.is_whole

    @cache
    def examined(sides: tuple[int, ...] | None) -> tuple[np.ndarray, Peak]:
        planes = _despiked(excerpts.planes(axes, sides))
        peak = find_peak(planes, len(axes))
        return np.fft.fftshift(planes, peak.corner_axes) if peak.corner_axes else planes, peak

    def along(end: int) -> tuple[np.ndarray, Peak]:
        rod = tuple(scan.data.shape[axis] if axis == axes[end] else ROD_SIDE for axis in axes)
        return examined(rod if is_cut else None)

    peaks = {end: along(end)[1] for end in ends}
    corner = [axes[end] for end in ends if end in peaks[end].corner_axes]
    scan = with_notes(_shifted(scan, corner), *centring_notes(corner))
    peaked = [end for end in ends if weigh(along(end)[0], end).is_fourier]
    if len(peaked) == len(axes):
        cube = (COARSE_SIDE,) * len(axes)
        centre = _despiked(excerpts.planes(axes, cube)) if is_cut else examined(None)[0]
        power = np.sum(coarse_images(centre) ** 2, axis=0, dtype=float)
        scan = _unwrapped(scan, [axes[axis] for axis in wrapped_axes(power, bool(corner))])
    padding = {axes[end]: partial_fourier_padding(peaks[end], end) for end in peaked}
    padding = {axis: widths for axis, widths in padding.items() if any(widths)}
    if padding and scan.sampled is None and _has_few_zeros(one_coil(scan)):
        return _padded(scan, padding)
    offset = [peaks[end].offset[end] for end in ends]
    notes = centring_notes((), offset, [scan.data.shape[axis] for axis in axes])
    return with_notes(scan, *notes) if len(peaked) == len(axes) else scan


def _despiked(kspace: np.ndarray) -> np.ndarray:
    """Of `(n, [nx,] ny, nz)`. A spike in the central readout passes for DC in its own plane.

    Across the planes it stands out further than DC ever does.
    """
    planes = clip_spikes(kspace)
    if kspace.ndim == 3:
        return planes
    across = clip_spikes(kspace, (-3, -2))
    return np.where(PEAK_RATIO * np.abs(across) < np.abs(planes), across, planes)


def _has_few_zeros(kspace: np.ndarray) -> bool:
    n_zeros = accumulate(np.count_nonzero(~(np.abs(block) > 0)) for block in blocks(kspace))
    return all(so_far < FEW_ZEROS * kspace.size for so_far in n_zeros)


def _shifted(scan: Scan, axes: list[int]) -> Scan:
    data, sampled = scan.data, scan.sampled
    for axis in axes:
        data = taken(data, axis, np.fft.fftshift(np.arange(data.shape[axis])))
        sampled = None if sampled is None else np.fft.fftshift(sampled, axis)
    return replace(scan, data=data, sampled=sampled)


def _unwrapped(scan: Scan, axes: list[int]) -> Scan:
    """`scan` with its image moved by half the field of view along `axes`, by a phase ramp."""
    if not axes:
        return scan

    def read(box: Box) -> np.ndarray:
        block = scan.data[box]
        for axis in axes:
            n = scan.data.shape[axis]
            ramp = np.exp(2j * np.pi * (np.arange(n) - n // 2) * (n // 2) / n)[box[axis]]
            ramp = ramp if n % 2 else np.rint(ramp.real)
            block = block * ramp.astype(block.dtype).reshape(-1, *[1] * (-1 - axis))
        return block

    note = "the image's origin was in the corner, so it was moved by half the field of view"
    return with_notes(replace(scan, data=derived(scan.data, read)), note)


def _padded(scan: Scan, padding: dict[int, tuple[int, int]]) -> Scan:
    axes = range(-scan.data.ndim, 0)
    widths = [padding.get(axis, (0, 0)) for axis in axes]
    measured = np.ones([scan.data.shape[axis] if axis in padding else 1 for axis in axes], bool)
    data = scan.data
    for axis, own in padding.items():
        data = taken(data, axis, np.pad(np.arange(data.shape[axis]), own, constant_values=-1))
    padded = replace(scan, data=data, sampled=np.pad(measured, widths))
    before, after = ("x".join(map(str, s.data.shape[-2:])) for s in (scan, padded))
    note = f"k-space peaks far off centre, as in partial Fourier; padded from {before} to {after}"
    return with_notes(padded, Note(note, "partial-fourier"))


def _along_readout(scan: Scan, readout: int, choices: Choices) -> Scan:
    """3D k-space as one (ky, kz) plane per readout position."""

    def transform(kspace: np.ndarray, axis: int = -1) -> np.ndarray:
        return to_image(np.where(np.abs(kspace) > 0, kspace, 0), (axis,))

    if scan.sampled is not None:
        _refuse_broken_readouts(scan, scan.sampled, readout)
    if choices.is_glance:
        data = mapped(scan.data, lambda block: transform(block, readout), readout)
        lines = nonzero(one_coil(scan), (readout,))
    else:
        data, lines = gather(scan, readout, choices.progress, transform)
    if scan.sampled is not None:
        lines = np.ones_like(lines) & scan.sampled.any(readout, keepdims=True)
    elif not lines.all():
        scan = with_notes(scan, guessed_mask_note(float(lines.mean())))
    lines = np.asarray(lines.any(-3, keepdims=True)) if "coil" in scan.axes else lines
    return with_notes(replace(scan, data=data, sampled=lines), ALONG_READOUT)


def _refuse_broken_readouts(scan: Scan, sampled: np.ndarray, readout: int) -> None:
    others = tuple(axis for axis in range(-sampled.ndim, 0) if axis != readout)
    if sampled.sum() < 0.9 * sampled.any(readout).sum() * sampled.any(others).sum():
        raise RffastError(
            f"{scan._origin and scan._origin.paths[0]}: the mask varies along the readout, x; "
            "name the fully sampled axis x with --axes"
        )
