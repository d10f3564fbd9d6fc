"""A GRAPPA kernel, mixed into a reconstruction where its coil maps, and not noise, are the limit.

GRAPPA (Griswold et al., MRM 47:1202, 2002) needs no maps. It predicts a missing sample from the
measured ones around it, `a`, with weights that are fitted to the calibration windows `i`:

    g = a W,    W = argmin of sum_i |a_i W - b_i|^2 / rms(window_i)

Without the divisor, the few strongest windows would decide the fit. The reconstruction `k` then
moves towards `g`, the more so the further their difference exceeds the kernel's own error:

    k <- k + s (g - k),    s = D / (D + c q V),    c = 1 + (CAUTION q / m)^2

`D` is the local mean of `|g - k|^2` in k-space, and `V` that of the kernel's leave-one-out error on
calibration windows of the same power. With the noise gain `G = |W|^2 / coils`, the share
`q = G / (1 + G)` of `V` comes from the sources; the rest is the target's noise, which `k` misses
too. The more a kernel amplifies, the more misfit `m` the maps must show before it is believed.
"""

from dataclasses import replace

import numpy as np

from mri_rffast.kspace import sum_of_squares
from mri_rffast.recon.estimate import Estimate

# `m` is the misfit, times the coils, over the gaps per sample: the noise that a kernel amplifies
# grows with the gaps and falls with the coils. Up to the first value no kernel is fitted, and at
# the second the error of one with a high gain counts double.
MIN_MISFIT, CAUTION = 1.5, 7.0
# Rows and columns of the window: the first that gives most gaps enough sources, as two lines do.
WINDOWS = ((3, 5), (5, 3), (5, 5), (7, 5), (5, 7), (9, 5), (5, 9), (7, 7), (9, 7))
MIN_SOURCES, MOST = 8, 0.75
# These bound the time: virtual coils, patterns of sources, and windows that train and that test.
MAX_COILS, MAX_PATTERNS, MAX_TRAINING, MAX_TESTS = 16, 32, 4096, 128
# Windows overlap, so with fewer than this for each tap, leaving one out does not test the kernel.
MIN_TRAINING = 3
# The kernel's error is measured at this many levels of power.
N_LEVELS = 8
# Tikhonov weight, as a share of the mean eigenvalue. The windows' own noise regularises the fit,
# so this only has to outweigh rounding.
RIDGE = 1e-5
# Local means are taken over a square of this side.
SIDE = 7
# The kernel's true error is about so many times `V`, as calibration windows flatter it.
FLATTERY = 1.2
# The kernel fades out as the error from its sources grows from the first to the second of these
# shares of the held-out error, which tends to overstate that of `k`.
FADE = (0.45, 0.7)
# It also fades out between these ratios of `D` to the held-out error. So large a difference is the
# kernel's failure, on samples unlike those that it was tested on.
FADE_IF_FAR = (3.0, 6.0)
# Columns that correlate this well, relative to two neighbours, are neighbours too.
NEIGHBOURING = 0.7


def with_grappa(estimate: Estimate, reference: np.ndarray | None) -> Estimate:
    """`estimate`, with the kernel mixed in where that pays. It needs the misfit of coil maps."""
    frame = estimate.frame
    if estimate.misfit is None or not (estimate.held.lines or frame.gaps.is_regular):
        return estimate
    # Lines are alike in every column, so one tells whether any pattern of sources is common.
    rows, gaps = (np.any(a, axis=1, keepdims=True) for a in (frame.mask.array, frame.gaps.among))
    if estimate.held.lines and not _patterns(rows, gaps, wraps=True)[1]:
        return estimate
    residual = np.zeros(frame.samples.shape, np.complex64)
    residual[:, frame.mask.array] = estimate.misfit
    kspace, factor = blend_with_grappa(
        estimate.kspace, frame.samples, residual, frame.gaps.among, estimate.held_error, reference
    )
    return replace(estimate, kspace=kspace, error_factor=factor)


def blend_with_grappa(
    kspace: np.ndarray,
    samples: np.ndarray,
    residual: np.ndarray,
    gaps: np.ndarray,
    error: float,
    reference: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """`kspace` with better `gaps`, and the factor, at most 1, by which `error` changes.

    Where a kernel cannot pay, or the mask is too irregular for one, that is `kspace` itself and 1.

    Args:
        kspace: A reconstruction, centred `(coils, ny, nx)`.
        samples: The measured ones, near 1 at most and zero elsewhere.
        residual: `y - F S x` at the measured samples, and zero elsewhere.
        gaps: The missing samples that lie among the measured ones, boolean `(ny, nx)`.
        error: The summed squared error of the missing samples, as held-out samples predict it.
        reference: A separate reference scan on any scale, zero where it has no sample. It
            calibrates the kernel if it has more fully sampled windows than `samples`.
    """
    if len(samples) == 1 or not (error and gaps.any()):
        return kspace, 1.0
    mask = np.asarray(samples.any(axis=0))
    misfit = _misfit(residual, gaps) * len(samples) * mask.sum() / gaps.sum()
    if misfit <= MIN_MISFIT:
        return kspace, 1.0
    noise = _floor(_local_mean(sum_of_squares(residual), mask))
    step, variance, gain = grappa(samples, gaps, noise, reference)
    if not (filled := variance > 0).any():
        return kspace, 1.0
    step -= kspace
    difference, variance, gain = (
        _local_mean(a, filled) for a in (sum_of_squares(step), variance, gain)
    )
    from_sources = gain / (1 + gain)
    amplified, caution = from_sources * variance, 1 + (CAUTION * from_sources / misfit) ** 2
    trust = np.interp(amplified.sum() / error, FADE, (1, 0))
    trust *= np.interp(difference.sum() / error, FADE_IF_FAR, (1, 0))
    share = np.zeros(mask.shape, np.float32)
    share[filled] = trust * difference / (difference + caution * amplified)
    return kspace + share * step, float(1 - trust * max(1 - FLATTERY * variance.sum() / error, 0))


def grappa(
    samples: np.ndarray, gaps: np.ndarray, noise: float, reference: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`g`, `(coils, ny, nx)`, with `V` and `G`, `(ny, nx)`. All are zero where no kernel applies.

    `noise` is a bound on the noise power of one sample, summed over the coils.
    """
    mask, wraps = np.asarray(samples.any(axis=0)), _readout_wraps(samples)
    filled, (variance, gain) = np.zeros_like(samples), np.zeros((2, *mask.shape))
    window, groups = _patterns(mask, gaps, wraps)
    if not groups:
        return filled, variance, gain
    training = _training(samples, reference, window)
    if len(training) < MIN_TRAINING * window[0] * window[1]:
        return filled, variance, gain
    measured = samples[:, mask]
    basis = np.linalg.eigh(measured @ measured.conj().T)[1][:, -MAX_COILS:].astype(np.complex64)
    power = (abs(training) ** 2).sum(axis=2)
    rms = np.sqrt(power.mean(axis=1))
    rows = (training @ basis.conj() / np.sqrt(rms)[:, None, None]).reshape(len(rms), -1)
    gram, columns = rows.conj().T @ rows, np.arange(rows.shape[1]).reshape(power.shape[1], -1)
    tests = np.argsort(rms)[np.linspace(0, len(rms) - 1, min(len(rms), MAX_TESTS), dtype=int)]

    virtual = _windows(np.tensordot(samples, basis.conj(), (0, 0)), window, wraps)
    strength, places = _windows(sum_of_squares(samples), window, wraps), np.argwhere(gaps)
    for taps, members in groups:
        weights, errors = _fit(gram, rows[tests], columns[taps].ravel(), columns[len(columns) // 2])
        (y, x), (i, j) = places[members].T, np.unravel_index(taps, window)
        each = zip(i, j, np.split(weights, len(taps)), strict=True)
        predicted = sum(virtual[y, x, :, row, column] @ w for row, column, w in each)
        filled[:, y, x] = basis @ np.transpose(predicted)
        gain[y, x] = amplification = sum_of_squares(weights).mean()
        # Sources weaker than any tested leave only the target's noise and their own, amplified.
        least = noise * (1 + amplification)
        pairs = np.stack([power[tests][:, taps].mean(axis=1), errors * rms[tests]], axis=1)
        levels = np.array_split(pairs[np.argsort(pairs[:, 0])], N_LEVELS)
        tested, errors = np.transpose([level.mean(axis=0) for level in levels])
        own = strength[y[:, None], x[:, None], i, j].mean(axis=1)
        variance[y, x] = np.interp(own, [0, *tested], [min(least, errors[0]), *errors])
    return filled, variance, gain


def _misfit(residual: np.ndarray, gaps: np.ndarray) -> float:
    """The energy of the residual beside the gaps that is not noise, over that which is.

    Noise is as strong all over the image, even if it was filtered. Wrong maps show in some places.
    """
    from scipy import fft, ndimage

    nearness = np.sqrt(abs(ndimage.uniform_filter(gaps.astype(np.float32), SIDE)))
    power = sum(abs(fft.ifft2(coil * nearness, overwrite_x=True)) ** 2 for coil in residual)
    power = ndimage.uniform_filter(power, SIDE, mode="wrap")[::2, ::2]
    return float(power.mean()) / max(_floor(power), 1e-30) - 1


def _readout_wraps(samples: np.ndarray) -> bool:
    """Whether the last column continues into the first, as it does once an image was cropped."""
    columns = samples[..., np.arange(-1, 2) % samples.shape[-1]]
    columns = columns[:, (sum_of_squares(columns) > 0).all(axis=1)]
    last, first, second = np.moveaxis(columns / np.sqrt(sum_of_squares(columns)), -1, 0)
    across, within = (np.linalg.norm(first @ other.conj().T) for other in (last, second))
    return bool(across > NEIGHBOURING * within)


def _patterns(
    mask: np.ndarray, gaps: np.ndarray, wraps: bool
) -> tuple[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]]:
    """The window, and for each common pattern of sources its taps and which gaps it serves.

    A gap with a rare pattern takes the largest common one that lies within its own. An irregular
    mask has no common patterns.
    """
    for window in WINDOWS:
        sources = _windows(mask, window, wraps)[gaps].reshape(-1, window[0] * window[1])
        if np.mean(sources.sum(axis=1) >= MIN_SOURCES) >= MOST:
            break
    else:
        return window, []
    codes = sources @ (1 << np.arange(sources.shape[1]))
    codes, first, kind, counts = np.unique(
        codes, return_index=True, return_inverse=True, return_counts=True
    )
    common = np.argsort(-counts, kind="stable")[:MAX_PATTERNS]
    if counts[common].sum() < MOST * len(sources):
        return window, []
    patterns = sources[first[common]]
    sizes = ((codes[:, None] & codes[common]) == codes[common]) * patterns.sum(axis=1)
    chosen = np.where(sizes.any(axis=1), sizes.argmax(axis=1), -1)[kind]
    return window, [(np.flatnonzero(patterns[i]), chosen == i) for i in np.unique(chosen) if i >= 0]


def _training(
    samples: np.ndarray, reference: np.ndarray | None, window: tuple[int, int]
) -> np.ndarray:
    """The fully sampled windows, on the scale of `samples`: `(n, taps, coils)`."""
    from scipy.ndimage import minimum_filter

    scans = [samples]
    if reference is not None and (both := reference.any(axis=0) & samples.any(axis=0)).any():
        scale = abs(samples[:, both]).sum() / abs(reference[:, both]).sum()
        scans.append(reference * scale)
    whole = [np.argwhere(minimum_filter(k.any(axis=0), window, mode="constant")) for k in scans]
    scan, places = max(zip(scans, whole, strict=True), key=lambda pair: len(pair[1]))
    y, x = places[:: 1 + len(places) // MAX_TRAINING].T
    i, j = np.indices(window).reshape(2, -1) - np.array(window)[:, None] // 2
    return np.moveaxis(scan[:, y[:, None] + i, x[:, None] + j], 0, -1).astype(np.complex64)


def _fit(
    gram: np.ndarray, tests: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`W` from one set of columns to another, and its leave-one-out error on each row of `tests`.

    That is the row's residual over `1 - h`, with `h` its leverage, so no fit is repeated.
    """
    normal = gram[np.ix_(sources, sources)].astype(complex)
    normal += RIDGE * normal.diagonal().real.mean() * np.eye(len(normal))
    a, b = tests[:, sources], tests[:, targets]
    solved = np.linalg.solve(normal, np.hstack([gram[np.ix_(sources, targets)], a.conj().T]))
    weights, influence = np.split(solved, [len(targets)], axis=1)
    leverage = (a * influence.T).sum(axis=1).real
    return weights.astype(np.complex64), sum_of_squares((a @ weights - b).T) / (1 - leverage) ** 2


def _windows(planes: np.ndarray, window: tuple[int, int], wraps: bool) -> np.ndarray:
    """The window around each sample of `(ny, nx, ...)`: a view, `(ny, nx, ..., rows, columns)`."""
    rows, columns = ((side // 2, side // 2) for side in window)
    others = [(0, 0)] * (planes.ndim - 2)
    planes = np.pad(planes, [(0, 0), columns, *others], "wrap" if wraps else "constant")
    planes = np.pad(planes, [rows, (0, 0), *others])
    return np.lib.stride_tricks.sliding_window_view(planes, window, (0, 1))


def _local_mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For each sample on `where`, the mean of the `values`, `(ny, nx)`, that are near and on it."""
    from scipy.ndimage import uniform_filter

    total, count = (uniform_filter(a.astype(float), SIDE)[where] for a in (values * where, where))
    return np.maximum(total / count, 1e-30)


def _floor(power: np.ndarray) -> float:
    """The lowest decile: the level of the parts that hold only noise, if there are any."""
    return float(np.quantile(power, 0.1))
