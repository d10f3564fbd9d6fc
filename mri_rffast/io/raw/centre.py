"""Bringing a bare array's k-space to the convention: DC, and the object, at `n // 2`."""

from dataclasses import replace
from itertools import product

import numpy as np

from mri_rffast.fourier import centred, peak_frequency
from mri_rffast.io.raw.evidence import AxisEvidence, coarse_images, some_planes, weigh
from mri_rffast.io.scan import Scan, with_notes

# An object lies across the image's edges if they have this many times the energy of the middle.
WRAPPED = 5.0
# The side of a corner, as a share of the image's.
CORNER = 1 / 6
# Energy below this share of the peak's is all equally dark.
DARK = 1e-3


def centre_kspace(scan: Scan, axes: tuple[int, ...]) -> Scan:
    """`scan` with DC moved from the corner or padded into the middle, along the k-space `axes`.

    A peak near the middle stays: it only tilts the image's phase, and moving it would part the
    samples from their mask.
    """
    evidence = {axis: _weigh(scan, axis) for axis in axes}
    peaked = {axis: found for axis, found in evidence.items() if found.is_fourier}
    corner = [axis for axis, found in peaked.items() if found.is_in_corner]
    if corner:
        sampled = None if scan.sampled is None else np.fft.fftshift(scan.sampled, corner)
        scan = replace(scan, data=np.fft.fftshift(scan.data, corner), sampled=sampled)
        scan = with_notes(scan, "k-space had DC in the corner, and was moved to the centre")
        peaked = {axis: _weigh(scan, axis) for axis in peaked}
    if len(peaked) == len(axes):
        scan = _unwrap_object(scan, axes, is_suspect=bool(corner))
    far = {axis: found.peak for axis, found in peaked.items() if _is_cut_short(found)}
    if far and scan.sampled is None and np.mean(np.abs(scan.data) > 0) > 0.99:
        return _pad(scan, far)
    if len(peaked) == len(axes) and any(offsets := _peak_offset(scan, axes)):
        listed = ", ".join(f"{offset:+d}" for offset in offsets)
        effect = "it is left there, which tilts the image's phase but keeps its magnitude"
        scan = with_notes(scan, f"k-space peaks ({listed}) samples off centre; {effect}")
    return scan


def _planes(scan: Scan, axis: int) -> np.ndarray:
    """Tamed planes with `axis` last."""
    return some_planes(scan.data, (-1 if axis == -2 else -2, axis))


def _weigh(scan: Scan, axis: int) -> AxisEvidence:
    return weigh(_planes(scan, axis), 2)


def _peak_offset(scan: Scan, axes: tuple[int, ...]) -> list[int]:
    """From the centre to the strongest sample."""
    if len(axes) > 2:
        return [_weigh(scan, axis).off_centre for axis in axes]
    return list(peak_frequency(np.sum(np.abs(_planes(scan, -1)) ** 2, axis=0)))


def _unwrap_object(scan: Scan, axes: tuple[int, ...], is_suspect: bool) -> Scan:
    """Undo a transform that took the image's corner for its origin, as a plain `fft2` does.

    With DC in the corner too, `is_suspect`, that is as likely as not, and slight evidence decides.
    """
    ratios = {axis: _edge_over_middle(_planes(scan, axis)) for axis in axes}
    if _corner_over_middle(_planes(scan, -1)) > (1 if is_suspect else WRAPPED):
        bar = 1 / WRAPPED
    else:
        bar = 1 if max(ratios.values()) > WRAPPED else np.inf
    wrapped = [axis for axis in axes if ratios[axis] > bar]
    if not wrapped:
        return scan
    data = scan.data
    for axis in wrapped:
        n = data.shape[axis]
        ramp = np.exp(2j * np.pi * (np.arange(n) - n // 2) * (n // 2) / n)
        ramp = ramp if n % 2 else np.rint(ramp.real)
        data = data * ramp.astype(data.dtype).reshape(-1, *[1] * (-1 - axis))
    note = "the image's origin was in the corner, so it was moved by half the field of view"
    return with_notes(replace(scan, data=data), note)


def _edge_over_middle(planes: np.ndarray) -> float:
    """An object that lies across the edge is bright on both sides of it."""
    profile = np.sum(coarse_images(planes) ** 2, axis=(0, 1), dtype=float)
    reach = 1 + len(profile) // 16
    edge = min(profile[:reach].mean(), profile[-reach:].mean())
    middle, floor = profile[centred(len(profile), 2 * reach)].mean(), DARK * profile.max()
    return float((edge + floor) / (middle + floor))


def _corner_over_middle(planes: np.ndarray) -> float:
    """Even an object that reaches every edge leaves a corner dark, and seldom the middle."""
    power = np.sum(coarse_images(planes) ** 2, axis=0, dtype=float)
    ends = [(slice(n), slice(-n, None)) for n in (1 + int(CORNER * side) for side in power.shape)]
    corner, middle = (
        min(image[patch].mean() for patch in product(*ends)) + DARK * power.max()
        for image in (power, np.fft.fftshift(power))
    )
    return float(corner / middle)


def _is_cut_short(found: AxisEvidence) -> bool:
    """Whether one side of k-space is missing. In an array that was merely rolled, the ends meet."""
    energy = found.energy if found.off_centre < 0 else found.energy[::-1]
    return not found.is_centred and energy[:2].sum() > 1.5 * energy[-2:].sum()


def _pad(scan: Scan, peaks: dict[int, int]) -> Scan:
    widths = [(0, 0)] * scan.data.ndim
    shape = [1] * scan.data.ndim
    for axis, peak in peaks.items():
        n = shape[axis] = scan.data.shape[axis]
        half = max(peak, n - peak)
        widths[axis] = (half - peak, half - (n - peak))
    sampled = np.pad(np.ones(shape, bool), widths)
    padded = replace(scan, data=np.pad(scan.data, widths), sampled=sampled)
    before, after = ("x".join(map(str, s.data.shape[-2:])) for s in (scan, padded))
    note = f"k-space peaks far off centre, as in partial Fourier; padded from {before} to {after}"
    return with_notes(padded, note)
