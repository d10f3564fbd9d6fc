"""Noticing k-space whose DC is not at `n // 2`."""

import numpy as np

from mri_rffast.fourier import PLANE, centred, peak_frequency

# DC is at the edge of an axis if the samples there are this many times stronger than the rest.
STRONGER = 20
# Edge and middle are compared over this many rows or columns.
BAND = 5
# An asymmetric echo moves the peak by up to this share of a side. One further out is the object's.
MAX_OFFSET = 0.25


def corner_axes(samples: np.ndarray, mask: np.ndarray) -> tuple[int, ...]:
    """The axes of `samples`, `(coils, ny, nx)`, that have DC at index 0."""
    power = (samples.real**2 + samples.imag**2).sum(axis=0)
    return tuple(
        axis
        for axis, other in (PLANE, PLANE[::-1])
        if _peaks_at_edge(power.sum(axis=other) / np.maximum(mask.sum(axis=other), 1))
    )


def _peaks_at_edge(profile: np.ndarray) -> bool:
    if len(profile) < 4 * BAND or not profile.any():
        return False
    band = centred(len(profile), BAND)
    elsewhere = max(profile[band].mean(), np.median(profile[profile > 0]))
    return bool(np.fft.fftshift(profile)[band].mean() > STRONGER * elsewhere)


def unwrapped(image: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """`image` with its object in the middle of `axes`, where a bare `fft2` puts it at the edge."""
    if not axes:
        return image
    moved = np.fft.ifftshift(image, axes)
    return moved if _across_edges(moved, axes) < _across_edges(image, axes) else image


def _across_edges(image: np.ndarray, axes: tuple[int, ...]) -> float:
    """An object that lies across an edge is bright on both sides of it."""
    profiles = (abs(image).mean(axis=-1 if axis == -2 else -2) for axis in axes)
    return sum(float(min(profile[:BAND].sum(), profile[-BAND:].sum())) for profile in profiles)


def peak_offset(samples: np.ndarray) -> tuple[int, int]:
    """How far the strongest of `samples`, `(coils, ny, nx)`, lies from DC, if it lies near it."""
    power = (samples.real**2 + samples.imag**2).sum(axis=0)
    offset = peak_frequency(power)
    is_near = (np.abs(offset) <= MAX_OFFSET * np.array(power.shape)).all()
    return offset if is_near else (0, 0)
