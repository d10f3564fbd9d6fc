"""Where k-space has its centre: DC in the corner, a wrapped object, and partial Fourier.

Readers, masks and the reconstruction all decide by these rules, and no spike sways them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from mri_rffast.errors import Note
from mri_rffast.fourier import PLANE, centred

# A spike is this many times stronger than its neighbours, as noise hardly ever is.
SPIKE_RATIO = 4
# Only a sample this many times the geometric mean, or more, can sway a decision.
PROMINENT = 8
# The longest burst that is found along a single axis. In a plane, it may have any length.
MAX_BURST = 5
# A measured neighbour is sought this far away, which spans the gaps of any usual mask.
MAX_GAP = 32
# The peak at DC may stand out like a spike for this many samples on either side, and by this ratio
# if the object fills the field of view.
PEAK_RADIUS, PEAK_RATIO = 2, 30
# A transform there and back leaves skipped samples below this share of the peak, but not zero.
ROUNDING = 1e-7
# Spikes are sought in about this many samples at a time, to bound the memory used.
CHUNK = 1 << 20

# DC in the corner has this many times the power of the middle, and of a typical line.
CORNER_POWER = 20
# A peak further out than this share of a side is the object's own, and not a late or early echo.
MAX_OFFSET = 0.25
# The middle of a mask, for comparing densities: this share of each side, and at least 3 samples.
MASK_MIDDLE = 1 / 16
# Chance does not make a mask's corners full and this many times denser than its middle.
CORNER_DENSITY = 2

# An object lies across the image's edges if they have this many times the energy of the middle.
WRAPPED = 5.0
# The side of an image's corner, as a share of the image's.
CORNER_SIDE = 1 / 6
# Energy below this share of the brightest is all equally dark.
DARK = 1e-3

# An empty margin was left out on purpose if it is this many times wider than any gap inside.
MARGIN_GAPS = 3
# Partial Fourier leaves out at least an eighth of one side; a centre that is merely a few samples
# off leaves out far less than half of that.
LOPSIDED = 1 / 16


@dataclass(frozen=True, eq=False)
class Peak:
    """The strongest sample of k-space, spikes aside. Axes are counted from the end.

    Attributes:
        corner_axes: Those that have DC at index 0, and so need `fftshift`.
        offset: Along each axis, from `n // 2` to the peak, once those axes are shifted.
        power: Summed over coils and without spikes, once those axes are shifted.
    """

    corner_axes: tuple[int, ...]
    offset: tuple[int, ...]
    power: np.ndarray

    @property
    def echo_offset(self) -> tuple[int, ...]:
        """`offset` if the peak is near enough to be the echo, and otherwise zeros."""
        is_near = (np.abs(self.offset) <= MAX_OFFSET * np.array(self.power.shape)).all()
        return self.offset if is_near else (0,) * len(self.offset)


def find_peak(kspace: np.ndarray, n_axes: int = 2) -> Peak:
    """The peak over the last `n_axes` of `(..., ny, nx)`, which is zero where not measured."""
    blocks = kspace.reshape(-1, *kspace.shape[-n_axes:])
    power = clip_spikes(root_sum_of_squares(blocks, 0)) ** 2
    peak = np.unravel_index(power.argmax(), power.shape)
    corner = tuple(axis for axis in range(-n_axes, 0) if _has_dc_first(power, axis, peak[axis]))
    if corner:
        power = np.fft.fftshift(power, corner)
        peak = np.unravel_index(power.argmax(), power.shape)
    offset = tuple(int(index) - n // 2 for index, n in zip(peak, power.shape, strict=True))
    return Peak(corner, offset if power[peak] else (0,) * n_axes, power)


def centring_notes(
    corner_axes: Sequence[int], offset: Sequence[int] = (), shape: Sequence[int] = ()
) -> list[Note]:
    """What to tell the user of DC that was moved from the corner, and of a peak far off centre.

    Most scans peak within `tolerance` of the centre, which does no harm and gets no note.
    """
    notes = []
    if corner_axes:
        notes.append(Note("k-space had DC in the corner, and was moved to the centre", "corner"))
    if any(abs(samples) > tolerance(n) for samples, n in zip(offset, shape, strict=True)):
        listed = ", ".join(f"{samples:+d}" for samples in offset)
        text = (
            f"k-space peaks ({listed}) samples off centre, which puts a steep ramp in the phase; "
            "if it was cut or shifted, pad or shift it so that DC is in the middle"
        )
        notes.append(Note(text, "off-centre"))
    return notes


def guessed_mask_note(share: float) -> Note:
    """What to tell the user when zeros are taken for skipped samples, which leaves `share`."""
    return Note(
        f"the file has no mask, so the {share:.1%} of k-space that is not zero counts as measured",
        "guessed-mask",
    )


def tolerance(n: int) -> int:
    """How far echo timing and object phase may move the peak of an axis of `n` samples."""
    return max(2, min(n // 8, 4), n // 24)


def is_in_corner(index: int, n: int) -> bool:
    """Whether a peak at `index` is within tolerance of index 0, and nearer to it than to n // 2."""
    return min(index, n - index) <= min(tolerance(n), abs(index - n // 2) - 1)


def is_corner_mask(mask: np.ndarray) -> bool:
    """Whether `(ny, nx)` flags have their calibration region in the corners."""
    shifted = np.fft.fftshift(mask)
    core = tuple(centred(n, min(n, 3)) for n in mask.shape)
    middle = tuple(centred(n, min(n, max(3, round(n * MASK_MIDDLE)))) for n in mask.shape)
    is_denser = np.count_nonzero(shifted[middle]) > CORNER_DENSITY * np.count_nonzero(mask[middle])
    return bool(is_denser and (shifted[core] == 1).all() and not mask[core].all())


def wrapped_axes(power: np.ndarray, had_corner_dc: bool) -> tuple[int, ...]:
    """The axes, from the end, across whose edges the object lies in the image `power`, |x|^2.

    A transform without `ifftshift` puts it there. If DC was in the corner too, that is as likely
    as not, and slight evidence decides.
    """
    if not power.any():
        return ()
    ratios = {axis: _edge_over_middle(_profile(power, axis)) for axis in range(-power.ndim, 0)}
    plane = power.reshape(-1, *power.shape[-2:]).sum(axis=0, dtype=float)
    if _corner_over_middle(plane) > (1 if had_corner_dc else WRAPPED):
        bar = 1 / WRAPPED
    else:
        bar = 1 if max(ratios.values()) > WRAPPED else np.inf
    return tuple(axis for axis, ratio in ratios.items() if ratio > bar)


def acquired_span(lines: np.ndarray) -> tuple[int, int]:
    """The lowest and highest frequency that a scan set out to cover, given its measured `lines`.

    `lines` is `(n,)`, and not all zero. A margin that undersampling could leave counts as covered.
    """
    n, measured = len(lines), np.flatnonzero(lines)
    chance = MARGIN_GAPS * np.diff(measured).max(initial=1) - 1
    first = measured[0] if measured[0] > chance else 0
    last = measured[-1] if n - 1 - measured[-1] > chance else n - 1
    return int(first - n // 2), int(last - n // 2)


def is_partial_fourier(mask: np.ndarray) -> bool:
    """Whether the samples of a centred `(ny, nx)` mask stop well short on one side only."""
    if not mask.any():
        return False
    return any(
        _is_lopsided(*acquired_span(mask.sum(axis=1 - axis)), n)
        for axis, n in enumerate(mask.shape)
    )


def partial_fourier_padding(peak: Peak, axis: int) -> tuple[int, int]:
    """The zeros to put before and after `axis`, if partial Fourier was stored without them."""
    energy = _profile(peak.power, axis)
    n, dc = len(energy), int(energy.argmax())
    half = max(dc, n - dc)
    if abs(dc - n // 2) <= tolerance(n) or not _is_lopsided(-dc, n - 1 - dc, 2 * half):
        return 0, 0
    if energy[abs(np.arange(n) - dc) > tolerance(n)].max() > energy[dc] / 2:  # One peak of several.
        return 0, 0
    # In an array that was merely rolled, the two ends meet.
    from_short_side = energy if dc < n // 2 else energy[::-1]
    is_cut = from_short_side[:2].sum() > 1.5 * from_short_side[-2:].sum()
    return (half - dc, half - (n - dc)) if is_cut else (0, 0)


def readout_magnitudes(readouts: np.ndarray) -> np.ndarray:
    """The root sum of squares over coils of `(n, coils, n_samples)`, with spikes cut down."""
    return clip_spikes(root_sum_of_squares(readouts, 1).astype(float), (-1,))


def clip_spikes(array: np.ndarray, axes: Sequence[int] = PLANE) -> np.ndarray:
    """A copy of `array` to make decisions on, with its spikes cut down to their neighbours' level.

    Each plane along `axes`, or each line if there is one axis, is treated by itself. Zeros count
    as not measured, and phases are kept. The peak at DC is known by its strong surroundings, and
    still stands above them. Give samples or magnitudes rather than their squares.
    """
    last = tuple(range(-len(axes), 0))
    planes = np.array(np.moveaxis(array, axes, last), np.result_type(array, np.float32), order="C")
    if not planes.size:
        return np.moveaxis(planes, last, axes)
    stack = planes.reshape(-1, *planes.shape[-len(axes) :])
    for chunk in np.array_split(stack, min(len(stack), 1 + stack.size // CHUNK)):
        magnitude = np.abs(chunk)
        if not np.isfinite(magnitude.max()):
            is_lost = ~np.isfinite(magnitude)
            magnitude[is_lost] = chunk[is_lost] = 0
        spikes, gains = _spike_gains(magnitude)
        chunk.reshape(-1)[spikes] *= gains
    return np.moveaxis(planes, last, axes)


def _spike_gains(magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the spikes in `(planes, ...)`, and the factor that cuts each down."""
    shape, rows, flat = magnitude.shape, magnitude.reshape(len(magnitude), -1), magnitude.ravel()
    is_empty = rows <= ROUNDING * rows.max(axis=1, keepdims=True)
    rows[is_empty] = 0
    n_measured = np.maximum(rows.shape[1] - is_empty.sum(axis=1), 1)
    typical = np.exp(np.log(rows + is_empty).sum(axis=1) / n_measured).astype(rows.dtype)
    prominent = np.flatnonzero(rows > PROMINENT * typical[:, None])
    neighbours = measured_neighbours(magnitude, prominent)
    around, own = flat[neighbours], flat[prominent]
    level = np.sort(around, axis=1)[:, -MAX_BURST] if len(shape) == 2 else neighbour_level(around)
    plane, *place = np.unravel_index(prominent, shape)
    level = np.where(level > 0, level, typical[plane])
    is_spike = own > SPIKE_RATIO * level
    if len(shape) > 2 and is_spike.any():
        # k-space falls about as 1 / k, so a neighbour across a gap may be that much weaker.
        across = flat[neighbours[is_spike]] * neighbour_distances(
            shape, prominent[is_spike], neighbours[is_spike]
        )
        is_spike[is_spike] = own[is_spike] > SPIKE_RATIO * neighbour_level(across)
    gains = np.where(is_spike, level / own, 1)
    if not is_spike.any():
        return prominent[is_spike], gains[is_spike]

    if len(shape) == 2:  # Along a line, several samples of the peak itself may stand out.
        surroundings = flat[prominent] = np.minimum(own, SPIKE_RATIO * level)
        surroundings = surroundings + flat[neighbours[:, MAX_BURST : MAX_BURST + 2]].mean(axis=1)
    else:
        flat[prominent] *= gains
        around = flat[neighbours]  # Only DC has strong neighbours on opposite sides.
        surroundings = np.minimum(around, around[:, ::-1]).sum(axis=1)
    by_strength = np.lexsort((surroundings, plane))
    summit = by_strength[np.searchsorted(plane, plane, "right") - 1]
    is_near, is_centre = np.ones((2, len(own)), bool)
    for index, n in zip(place, shape[1:], strict=True):
        is_near &= (index - index[summit] + PEAK_RADIUS) % n <= 2 * PEAK_RADIUS
        is_centre &= index == n // 2
    has_summit = level[summit] > SPIKE_RATIO * typical[plane]
    is_peak = has_summit & is_near & is_spike[summit] & (own <= 2 * own[summit])
    steepness = (own / level)[summit][is_peak]
    gains[is_peak] = np.where(steepness > PEAK_RATIO, SPIKE_RATIO / steepness, 1)
    if len(shape) > 2:
        # The k-space of scattered points is flat but for DC, which only its place gives away.
        gains[~has_summit & is_centre] = 1
    return prominent[is_spike], gains[is_spike]


def neighbour_level(around: np.ndarray) -> np.ndarray:
    """The third strongest of `(samples, directions)`, as a burst along a line takes up two."""
    return np.sort(around, axis=1)[:, -3]


def neighbour_distances(
    shape: tuple[int, ...], samples: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """In steps along a row, a column or a diagonal, for flat indices into `shape`."""
    here, there = np.unravel_index(samples[:, None], shape), np.unravel_index(neighbours, shape)
    steps = [
        np.minimum((a - b) % n, (b - a) % n) for a, b, n in zip(here, there, shape, strict=True)
    ]
    return np.max(steps, axis=0)


def measured_neighbours(magnitude: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Flat indices `(samples, directions)` of the nearest samples that are not zero.

    k-space wraps round. Where a direction holds none, the index is that of a zero.
    """
    shape, flat = magnitude.shape, magnitude.ravel()
    if len(shape) == 2:
        starts = np.array([[d] for d in range(-MAX_BURST - 1, MAX_BURST + 2) if d])
    else:
        starts = np.array([d for d in product((-1, 0, 1), repeat=len(shape) - 1) if any(d)])
    plane, *place = np.unravel_index(samples, shape)

    def index(sample: np.ndarray, direction: np.ndarray, further: int) -> np.ndarray:
        found = plane[sample]
        for at, start, n in zip(place, starts.T, shape[1:], strict=True):
            found = found * n + (at[sample] + (start + further * np.sign(start))[direction]) % n
        return found

    neighbours = index(np.arange(len(samples))[:, None], np.arange(len(starts)), 0)
    sample, direction = np.nonzero(flat[neighbours] == 0)
    for further in range(1, min(MAX_GAP, max(shape[1:]) // 2)):
        if not len(sample):
            break
        found = neighbours[sample, direction] = index(sample, direction, further)
        is_zero = flat[found] == 0
        sample, direction = sample[is_zero], direction[is_zero]
    return neighbours


def sum_of_squares(array: np.ndarray, axis: int = 0) -> np.ndarray:
    """The power of complex values that are near 1 at most, summed over the coils on `axis`."""
    if array.dtype.kind != "c" or array.strides[-1] != array.itemsize or array.shape[axis] == 1:
        return (array.real**2 + array.imag**2).sum(axis)
    parts = np.moveaxis(array[..., None].view(array.real.dtype), axis, 0)
    squares = np.einsum("c...,c...->...", parts, parts)  # With no copy of the coils.
    return squares[..., 0] + squares[..., 1]


def root_sum_of_squares(array: np.ndarray, axis: int = 0) -> np.ndarray:
    """In double precision only where single would overflow or vanish. NaN counts as zero."""
    with np.errstate(all="ignore"):
        magnitude = np.abs(array).astype(np.result_type(array.real, np.float32), copy=False)
        if not 1e-9 < magnitude.max(initial=0) < 1e9:
            magnitude = np.nan_to_num(magnitude.astype(float), posinf=0)
        return np.sqrt(np.square(magnitude, out=magnitude).sum(axis))


def _other_axes(array: np.ndarray, axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(-array.ndim, 0) if other != axis)


def _profile(power: np.ndarray, axis: int) -> np.ndarray:
    return power.sum(_other_axes(power, axis), dtype=float)


def _has_dc_first(power: np.ndarray, axis: int, peak: np.integer) -> bool:
    n = power.shape[axis]
    if not is_in_corner(int(peak), n) or n < 4 or not power.any():
        return False
    strongest = power.max(_other_axes(power, axis))
    middle = strongest[centred(n, 2 * min(tolerance(n), n // 8) + 1)].max()
    return bool(strongest[peak] > CORNER_POWER * max(middle, np.median(strongest[strongest > 0])))


def _edge_over_middle(profile: np.ndarray) -> float:
    """An object that lies across the edge is bright on both sides of it."""
    width = 1 + len(profile) // 16
    edge = min(profile[:width].mean(), profile[-width:].mean())
    middle = profile[centred(len(profile), min(2 * width, len(profile)))].mean()
    return float((edge + DARK * profile.max()) / (middle + DARK * profile.max()))


def _corner_over_middle(power: np.ndarray) -> float:
    """Even an object that reaches every edge leaves a corner dark, and seldom the middle."""
    ends = [(slice(n), slice(-n, None)) for n in (1 + int(CORNER_SIDE * n) for n in power.shape)]
    corner, middle = (
        min(image[patch].mean() for patch in product(*ends)) + DARK * power.max()
        for image in (power, np.fft.fftshift(power))
    )
    return float(corner / middle)


def _is_lopsided(lowest: int, highest: int, n: int) -> bool:
    """Whether the margins that these frequencies leave on a centred axis differ by design."""
    before, after = n // 2 + lowest, n - 1 - n // 2 - highest
    return abs(before - after) > LOPSIDED * n
