"""What the samples of a bare array say about it: image or k-space, and coils or slices.

An image changes little from one sample to the next, and its energy is spread out. Its k-space is
the opposite. `AxisEvidence` has a measure of each; they are Fourier duals, so they compare fairly.
Every guess is made on a copy without spikes.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mri_rffast.containers.lazy import mapped
from mri_rffast.containers.variables import join_parts
from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred, frequencies, to_image, to_kspace
from mri_rffast.kspace import clip_spikes, is_in_corner, tolerance

COARSE_SIDE = 64
# The k-space of real scans has a concentration above 0.9 and a lean above 1. That of a coarse
# phantom with sharp edges, the flattest in common use, has 0.5 and 0.3.
MIN_CONCENTRATION = 0.35
FAINT_LEAN = 0.2
PLAIN_LEAN = 1.0

Domain = Literal["image", "kspace"]
DOMAINS: tuple[Domain, ...] = ("image", "kspace")
# Isolated points look like noise to the other tests. Their image fills this much less than noise.
SPARSER = 0.5
# Energy with a concentration below this is spread evenly along its axis.
EVEN = 0.15
KSPACE_NAME = re.compile(r"k[-_]?sp|k[-_]?dat|raw|(^|[^a-z])k($|[^a-z])", re.I)
IMAGE_NAME = re.compile(r"image|img|recon|(^|[^a-z])im($|[^a-z])", re.I)

# Distances from DC, in samples. Detail is taken where the signal still stands well above noise.
OUTLINE, DETAIL = (0, 4), (8, 24)
# How many times more neighbours differ in detail than in outline: under 2 for real coils, with or
# without undersampling, and over 3 for real slices.
MAX_FADING = 2.4
PATCH_SIDE = 4
# Patchwise over whole disagreement: under 0.04 for real coils, and over 0.18 for real slices.
# Undersampling and coarse matrices raise it, so only a low value is proof.
PATCH_RATIO = 0.06
# Different pictures of a like outline, such as a training batch, share less detail than this.
UNRELATED = 0.03
# A plane that lacks more than this share of its neighbours' samples has a mask of its own.
SKIPPED_SHARE = 0.01


@dataclass(frozen=True)
class AxisEvidence:
    """How an array behaves along one axis.

    Attributes:
        concentration: From 0 for energy spread evenly along the axis, to 1 for all at one index.
        smoothness: From 0 for unrelated neighbours, to 1 for equal ones.
        energy: The total at each index.
    """

    concentration: float
    smoothness: float
    energy: np.ndarray

    @property
    def peak(self) -> int:
        return int(np.argmax(self.energy))

    @property
    def off_centre(self) -> int:
        return self.peak - len(self.energy) // 2

    @property
    def is_centred(self) -> bool:
        return abs(self.off_centre) <= tolerance(len(self.energy))

    @property
    def is_in_corner(self) -> bool:
        return is_in_corner(self.peak, len(self.energy))

    @property
    def is_fourier(self) -> bool:
        return self.concentration > MIN_CONCENTRATION and self.lean > FAINT_LEAN

    @property
    def lean(self) -> float:
        """Positive for k-space and negative for an image: the log ratio of the two spreads."""
        return float(np.log((1.001 - self.smoothness) / (1.001 - self.concentration)))


def tamed(array: np.ndarray) -> np.ndarray:
    """A single-precision copy with a peak near one, and zero for whatever is not finite."""
    finite = np.where(np.isfinite(array), array, 0)
    finite /= np.abs(finite).max() or 1
    return finite.astype(np.complex64, copy=False)


def without_spikes(array: np.ndarray) -> np.ndarray:
    """A `tamed` copy with spikes cut down, before it is known which axes span the plane."""
    by_length = sorted(range(array.ndim), key=lambda axis: array.shape[axis])
    return clip_spikes(tamed(array), sorted(by_length[-2:]))


def weigh(array: np.ndarray, axis: int) -> AxisEvidence:
    """The evidence along one axis of a `tamed` array."""
    lines = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    energy = np.array([np.vdot(line, line).real for line in np.ascontiguousarray(lines)], float)
    total = energy.sum() or 1
    turn = np.exp(2j * np.pi * np.arange(len(energy)) / len(energy))
    overlap = np.vdot(lines[:-1], lines[1:]) + np.vdot(lines[-1], lines[0])
    return AxisEvidence(min(abs(energy @ turn) / total, 1), min(abs(overlap) / total, 1), energy)


def _fill(array: np.ndarray) -> float:
    """The share of the samples that carry the energy: 1 if all are equal, 0.79 for noise."""
    magnitude = np.abs(array).astype(float)
    return float(magnitude.mean() ** 2 / (np.mean(magnitude**2) or 1))


def coarse_images(kspace: np.ndarray) -> np.ndarray:
    """Low-resolution magnitudes of `(n, [nz,] ny, nx)`, where noise and aliasing count little."""
    axes = range(1, kspace.ndim)
    for axis in axes:
        n = kspace.shape[axis]
        side = min(n, COARSE_SIDE)
        around_peak = np.arange(n)[centred(n, side)] - n // 2 + weigh(kspace, axis).peak
        window = np.hanning(side + 2)[1:-1].reshape(-1, *[1] * (kspace.ndim - 1 - axis))
        kspace = np.take(kspace, around_peak, axis, mode="wrap") * window.astype(np.float32)
    return np.abs(to_image(kspace, tuple(axes)))


def parse_domain(text: str | None) -> Domain | None:
    if text is None:
        return None
    for domain in DOMAINS:
        if domain == str(text).lower().replace("-", ""):
            return domain
    raise RffastError(f"--domain must be image or kspace, not {text!r}")


def is_spokes(planes: np.ndarray) -> bool:
    """Whether every line of tamed `(n, ny, nx)` holds DC, as radial and spiral readouts do."""
    # The centres of all the spokes together may pass for a burst of spikes, so both are tried.
    for tried in (planes, clip_spikes(planes)) if planes.imag.any() else ():
        flat, peaked = sorted(
            (weigh(tried, axis) for axis in (1, 2)), key=lambda s: s.concentration
        )
        is_even = flat.concentration < EVEN and flat.energy.min() > flat.energy.max() / 4
        if is_even and peaked.is_fourier and peaked.lean > PLAIN_LEAN:
            return True
    return False


def guess_domain(planes: np.ndarray, name: str) -> tuple[Domain | None, bool]:
    """The domain of tamed `(n, ny, nx)`, or None; and whether the samples alone make it plain."""
    guess = _guess_domain(clip_spikes(planes), name)
    # The k-space of a uniform or periodic pattern is nothing but spikes.
    return guess if guess[0] else (_guess_domain(planes, name)[0], False)


def _guess_domain(planes: np.ndarray, name: str) -> tuple[Domain | None, bool]:
    is_real = not planes.imag.any()
    if is_real and planes.real.min() >= 0:
        return "image", True
    sides = [weigh(planes, axis) for axis in (1, 2)]
    lean = np.mean([side.lean for side in sides])
    power = np.sum(np.abs(planes) ** 2, axis=0)
    # An image with unruly phase leans to k-space too, but lacks its towering centre.
    has_peak = power.max() > power.mean() * np.sqrt(power.size) / 2
    is_at_dc = all(side.is_centred for side in sides) or all(side.is_in_corner for side in sides)
    bar = PLAIN_LEAN / 2 if is_at_dc == (lean > 0) else PLAIN_LEAN
    if lean < -bar or (lean > bar and has_peak):
        return "kspace" if lean > 0 else "image", True
    if bool(KSPACE_NAME.search(name)) != bool(IMAGE_NAME.search(name)):
        return "image" if IMAGE_NAME.search(name) else "kspace", False
    if has_peak and lean > (-FAINT_LEAN if is_at_dc else PLAIN_LEAN / 2):
        return "kspace", False
    if lean < -FAINT_LEAN or is_real or min(side.smoothness for side in sides) > MIN_CONCENTRATION:
        return "image", False
    is_sparse = _fill(to_image(planes)) < SPARSER * _fill(planes)
    return "kspace" if is_sparse else None, False


def coil_doubt(planes: np.ndarray, is_kspace: bool) -> float | None:
    """None if the tamed `(n, ny, nx)` are not coils; otherwise, the lower the surer.

    Coils see one object under smooth weights. So neighbours are as alike in detail as in outline,
    and within a small patch their magnitudes are multiples of one another. Slices share the
    outline only.
    """
    if is_kspace and _samples_differ(planes):
        return None
    spiky = planes if is_kspace else to_kspace(planes)
    kspace = clip_spikes(spiky)
    is_full = np.mean(kspace != 0) > 0.9
    # Once its neighbours are skipped, DC would speak for the whole outline.
    evened = kspace if is_full else kspace / np.sqrt(np.linalg.norm(kspace, axis=0) + 1e-20)
    evened = evened * (kspace == spiky).all(axis=0)  # Planes are compared where all are sound.
    outline, detail = (_likeness(evened, *ring) for ring in (OUTLINE, DETAIL))
    fading = (1 - detail) / (1.001 - outline)
    ratio = _patch_ratio(coarse_images(kspace))
    is_assortment = is_full and detail < UNRELATED < outline / 4
    is_coils = ratio < PATCH_RATIO or (fading < MAX_FADING and not is_assortment)
    return ratio * max(fading, 1) if is_coils else None


def _samples_differ(kspace: np.ndarray) -> bool:
    """Whether most planes skip samples that others have, as frames may and coils never do.

    Raw samples are whole numbers, so a weak coil has zeros by chance. It then has several times as
    many samples of its smallest size.
    """
    held = kspace != 0
    n_held, verdicts = held.any(axis=0).sum(), []
    for plane in kspace[held.any(axis=(1, 2))]:
        sizes = np.abs(plane[plane != 0])
        n_smallest = np.count_nonzero(sizes < 1.001 * sizes.min())
        verdicts.append(n_held - sizes.size > SKIPPED_SHARE * n_held + 4 * n_smallest)
    return 2 * sum(verdicts) > len(verdicts)


def _likeness(kspace: np.ndarray, inner: int, outer: int) -> float:
    """The mean squared correlation of neighbouring planes in a ring about the peak."""
    ky, kx = frequencies(kspace.shape[1:])
    shifts = [weigh(kspace, axis).off_centre for axis in (1, 2)]
    radius = np.roll(np.hypot(ky, kx), shifts, (0, 1))
    ring = kspace[:, (radius >= min(inner, radius.max() / 2)) & (radius < outer)].astype(complex)
    power = np.sum(np.abs(ring) ** 2, axis=1)
    shared = np.abs(np.sum(ring[:-1] * ring[1:].conj(), axis=1)) ** 2
    both = power[:-1] * power[1:]
    return float(np.mean(shared[both > 0] / both[both > 0])) if both.any() else 0.0


def _patch_ratio(images: np.ndarray) -> float:
    """The energy beyond multiples of one image in each patch, over that in the whole."""
    n, rows, columns = len(images), *(side // PATCH_SIDE for side in images.shape[1:])
    cropped = images[:, : rows * PATCH_SIDE, : columns * PATCH_SIDE].astype(float)
    if not cropped.any():
        return 1.0
    patches = cropped.reshape(n, rows, PATCH_SIDE, columns, PATCH_SIDE).transpose(1, 3, 0, 2, 4)
    local = np.linalg.svd(patches.reshape(-1, n, PATCH_SIDE**2), compute_uv=False)
    whole = np.linalg.svd(cropped.reshape(n, -1), compute_uv=False)
    rounding = 1e-9 * whole[0] ** 2
    return float((np.sum(local[:, 1:] ** 2) + rounding) / (np.sum(whole[1:] ** 2) + rounding))


def unpack_parts(
    array: np.ndarray, plane: tuple[int, int], among: Sequence[int]
) -> tuple[np.ndarray, str] | None:
    """Real k-space made complex along one of the axes `among`, and a note on how.

    Neural networks take both parts along the coil axis. Either part alone shows the object over its
    mirror image. Only the right pairs cancel the mirror image, and so look like coils.
    """
    options = []
    for axis in among:
        half, is_odd = divmod(array.shape[axis], 2)
        if axis not in plane and not is_odd and half > 1:
            options.append((axis, slice(0, None, 2), slice(1, None, 2), "alternate"))
            options.append((axis, slice(half), slice(half, None), "follow one another"))
    if not options:
        return None

    def doubt(axis: int, real: slice, imaginary: slice) -> float:
        moved = np.moveaxis(array, (axis, *plane), (-3, -2, -1))
        middle = moved[tuple(size // 2 for size in moved.shape[:-3])]
        joined = tamed(join_parts(middle[real], middle[imaginary]))
        return _patch_ratio(coarse_images(clip_spikes(joined)))

    axis, real, imaginary, how = min(options, key=lambda option: doubt(*option[:3]))
    before = (slice(None),) * axis
    note = f"joined real and imaginary parts that seem to {how} along axis {axis}"
    return mapped(array, lambda a: join_parts(a[*before, real], a[*before, imaginary]), axis), note
