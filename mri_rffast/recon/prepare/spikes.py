"""Spikes: bad samples from arcing or RF interference, which lay stripes over the image.

A sample `y(k)`, at a distance `|k|` from the echo `y(0)`, is a spike if no object explains it:

1. It is an outlier among its neighbours, by the rule of `kspace.clip_spikes`.
2. `|y(k)| > pi/2 |y(0)| / |k|`. The ridge that straight edges leave falls at least that fast.
3. It is sharper than the echo. Tags or a grid multiply the object, so their peaks are its copies.
4. `y(-k)` is much weaker. A pattern in the object has a peak on both sides.

Missing a faint spike does less harm than dropping a good sample, so all four must hold.
"""

from dataclasses import dataclass

import numpy as np

from mri_rffast.errors import Note
from mri_rffast.fourier import to_kspace
from mri_rffast.kspace import (
    MAX_BURST,
    PEAK_RADIUS,
    PROMINENT,
    clip_spikes,
    find_peak,
    measured_neighbours,
    neighbour_distances,
    neighbour_level,
    root_sum_of_squares,
)

# A spike beats the echo's sharpness, and the opposite frequency, by this factor in amplitude.
MARGIN = 3
# A sample does no harm if it is under this share of the norm of k-space's background, which is
# taken as the median sample at every place. Its stripes are then lost in the noise.
HARMLESS = 0.2
# A warning names this many places.
MAX_LISTED = 5


@dataclass(frozen=True)
class Spikes:
    """The spikes of one plane.

    Attributes:
        where: Booleans, `(ny, nx)`.
        cleaned: The samples less any ringing, with the mean of its neighbours for each spike.
    """

    where: np.ndarray
    cleaned: np.ndarray


def find_spikes(samples: np.ndarray, echo_offset: tuple[int, ...] | None = None) -> Spikes | None:
    """The spikes of centred `(coils, ny, nx)`, zero where not measured, or None if it has none.

    Args:
        echo_offset: That of `find_peak`, if it is known already.
    """
    magnitude = root_sum_of_squares(samples, 0)
    if not magnitude.any():
        return None
    echo = _echo(magnitude, echo_offset or find_peak(magnitude).echo_offset)
    where = _unexplained(magnitude, echo) | _transients(magnitude)
    if not where.any():
        return None
    cleaned, ringing = samples.copy(), np.zeros_like(where)
    for y, x in np.argwhere(where)[np.argsort(-magnitude[where])]:
        for turn, row, column in ((np.asarray, y, x), (np.matrix_transpose, x, y)):
            # A weaker outlier may have been the ringing of a stronger one.
            if root_sum_of_squares(cleaned[:, y, x], 0) > magnitude[y, x] / 2:
                wave = _ringing(turn(cleaned)[:, row], turn(magnitude), row, column)
                turn(cleaned)[:, row] -= wave
                turn(ringing)[row] |= abs(wave).max(axis=0) > abs(wave).max() / 2
    magnitude = root_sum_of_squares(cleaned, 0)
    where = ringing | _unexplained(magnitude, echo) | _transients(magnitude)
    cleaned[:, where] = magnitude[where] = 0
    neighbours = measured_neighbours(magnitude[None], np.flatnonzero(where))
    cleaned[:, where] = cleaned.reshape(len(cleaned), -1)[:, neighbours].mean(axis=-1)
    return Spikes(where, cleaned)


def echo_warnings(samples: np.ndarray, echo_offset: tuple[int, ...]) -> list[Note]:
    """A warning if a sample beside the echo, where none is ever dropped, towers over it."""
    y, x = (n // 2 for n in samples.shape[1:])
    echo = y + echo_offset[0], x + echo_offset[1]
    near = root_sum_of_squares(samples[:, *_around(echo, PEAK_RADIUS)], 0)
    own = root_sum_of_squares(samples[:, [y, echo[0]], [x, echo[1]]], 0)
    if not own[1] or near.max() <= MARGIN * own.max():
        return []
    text = "k-space may have a spike right beside its echo; it is kept, so the image may be striped"
    return [Note(text, "spike at the echo")]


def spike_warning(where: np.ndarray, outcome: str) -> Note:
    """How many samples are spikes, where they lie, and what became of them."""
    places = np.argwhere(where)
    listed = ", ".join(f"({y}, {x})" for y, x in places[:MAX_LISTED])
    if len(places) > MAX_LISTED:
        listed += f" and {len(places) - MAX_LISTED} more"
    count = "1 spike" if len(places) == 1 else f"{len(places)} spikes"
    text = f"k-space has {count} (arcing or RF interference) at (y, x) = {listed}; {outcome}"
    return Note(text, "spikes")


def _echo(magnitude: np.ndarray, offset: tuple[int, ...]) -> tuple[int, int]:
    """The peak at `offset`, unless DC is higher or has much stronger surroundings.

    `find_peak` may pass over a very sharp DC, or settle on a spike that rings.
    """
    dc = magnitude.shape[0] // 2, magnitude.shape[1] // 2
    peak = dc[0] + offset[0], dc[1] + offset[1]
    at_dc, at_peak = (magnitude[_around(at, PEAK_RADIUS)] for at in (dc, peak))
    is_broader = np.quantile(at_dc, 3 / 4) > MARGIN * np.quantile(at_peak, 3 / 4)
    is_far = max(map(abs, offset)) > 2 * PEAK_RADIUS
    return dc if at_dc.max() > at_peak.max() or (is_far and is_broader) else peak


def _unexplained(magnitude: np.ndarray, echo: tuple[int, int]) -> np.ndarray:
    """The samples that pass the module's four tests, which run from the cheapest on."""
    (ny, nx), is_measured = magnitude.shape, magnitude > 0
    radius, where = _radius((ny, nx), echo), np.zeros((ny, nx), bool)
    peak, typical = magnitude[radius <= PEAK_RADIUS].max(), np.median(magnitude[is_measured])
    least = np.maximum(
        np.pi / 2 * peak / np.maximum(radius, 1), HARMLESS * typical * (ny * nx) ** 0.5
    )
    at = np.flatnonzero((magnitude > least) & (radius > PEAK_RADIUS))
    if not len(at) or peak <= PROMINENT * typical:
        return where  # Without an echo to compare with, an outlier may be the object itself.
    at = at[magnitude.flat[at] > MARGIN * _peak_from_neighbours(magnitude, at, radius, peak)]
    for y, x in zip(*np.divmod(at, nx), strict=True):
        mirrors = ((2 * cy - y, 2 * cx - x) for cy, cx in (echo, (ny // 2, nx // 2)))
        opposite = max(magnitude[_around(mirror, 1)].max(initial=0) for mirror in mirrors)
        # If this is the true echo of a grid, then the supposed one has a partner beyond it.
        beyond = magnitude[_around((2 * y - echo[0], 2 * x - echo[1]), 1)].max(initial=0)
        where[y, x] = (
            magnitude[y, x] > MARGIN * opposite and not 1 / MARGIN < beyond / peak < MARGIN
        )
    return where & (clip_spikes(magnitude) < magnitude) if where.any() else where


def _peak_from_neighbours(
    magnitude: np.ndarray, at: np.ndarray, radius: np.ndarray, peak: float
) -> np.ndarray:
    """How high a copy of the echo can be at flat indices `at`, given the samples around them."""
    is_measured = magnitude > 0
    rings, ring, counts = np.unique(radius[is_measured], return_inverse=True, return_counts=True)
    log_profile = np.bincount(ring, np.log(magnitude[is_measured] / peak)) / counts
    neighbours = measured_neighbours(magnitude[None], at)
    distances = neighbour_distances((1, *magnitude.shape), at, neighbours)
    around, profile = magnitude.flat[neighbours], np.exp(np.interp(distances, rings, log_profile))
    # Complementary tags leave no true echo, so the profile is made to fall at least as 1 / k.
    profile = np.minimum(profile, 1 / (MARGIN * distances.clip(1)))
    # Least squares sees past the noise across wide gaps, and the rank sees past a burst. A fit
    # without the burst does both, but is trusted only above the echo, which tags do not exceed.
    weights = profile * [np.ones(around.shape), around <= neighbour_level(around)[:, None]]
    fitted, trimmed = (weights * around).sum(axis=-1) / (weights * profile).sum(axis=-1)
    ranked = neighbour_level(around / profile)
    return np.min([fitted, ranked, np.maximum(trimmed, peak / MARGIN)], axis=0)


def _transients(magnitude: np.ndarray) -> np.ndarray:
    """The first sample of every readout, along either axis, if most are alike and stand out."""
    where = np.zeros(magnitude.shape, bool)
    for lines, flags in ((magnitude, where), (magnitude.T, where.T)):
        first, following = lines[:, 0], lines[:, 1 : lines.shape[1] // 4].max(axis=1, initial=0)
        is_judged = (first > 0) & (following > 0)
        is_high = is_judged & (first > MARGIN * following) & (first > first.max() / MARGIN**2)
        if is_high.sum() > max(is_judged.sum() / 2, MAX_BURST):
            flags[:, 0] = first > 0
    return where


def _ringing(line: np.ndarray, magnitude: np.ndarray, row: int, column: int) -> np.ndarray:
    """What a spike near `column` adds to `line`, `(coils, n)`, if it rings, and otherwise zeros.

    Cropping an oversampled readout leaves a spike between two samples, as a sinc along its line.
    Its place and amplitudes are fitted by least squares, weighted by the lines on either side.
    """
    from scipy.optimize import minimize_scalar

    n = line.shape[1]
    neighbours = measured_neighbours(magnitude[None], row * n + np.arange(n))
    level = neighbour_level(magnitude.flat[neighbours]).astype(float)
    weight = np.divide(magnitude[row] > 0, level, out=np.zeros(n), where=level > 0)
    is_far = abs(np.arange(n) - column) > MAX_BURST

    def wave(offset: float) -> np.ndarray:
        turns = (column + offset - n // 2) * (np.arange(n) - n // 2) / n
        sinc = to_kspace(np.exp(2j * np.pi * turns), (-1,)) * (magnitude[row] > 0)
        return np.linalg.lstsq((sinc * weight)[:, None], (line * weight).T)[0].T * sinc

    def residual(offset: float) -> float:
        return float(np.linalg.norm((line - wave(offset)) * weight))

    best = wave(minimize_scalar(residual, bounds=(-1, 1), options={"xatol": 1e-8}).x)
    before, after = (np.linalg.norm(one * weight * is_far) ** 2 for one in (line, line - best))
    return best if after < before / 2 else np.zeros_like(line)


def _radius(shape: tuple[int, int], middle: tuple[int, int]) -> np.ndarray:
    y, x = (abs(np.arange(n, dtype=np.int32) - i) for n, i in zip(shape, middle, strict=True))
    return np.maximum.outer(y, x)


def _around(middle: tuple[int, int], radius: int) -> tuple[slice, ...]:
    return tuple(slice(max(i - radius, 0), max(i + radius + 1, 0)) for i in middle)
