"""The noise level: the standard deviation of one complex sample, found from the samples.

White noise is as strong everywhere in k-space, while an object's power falls with the radius `r`:
as `r^-3` where it has sharp edges (Porod's law). So rings of the outer samples are fitted with

    power(r) = sigma^2 + a r^-3.

A filter, or lines that were averaged or weighted unequally, colour the noise. Its spectrum is then
that of the image's quietest blocks, which are air or else flat tissue.
"""

import numpy as np

from mri_rffast.fourier import centred, frequencies, to_image
from mri_rffast.recon import kernels
from mri_rffast.recon.estimate import Estimate, Noise
from mri_rffast.recon.prepare.gaps import mirrored
from mri_rffast.recon.problem import Problem

# The power of `r` in Porod's law, for a plane.
FALL = 3.0
# The rings start at this share of the largest radius, and hold equally many samples.
INNER_RADIUS, N_RINGS = 0.4, 6
# With fewer samples in the rings, of all coils, the level is uncertain by over 15%.
MIN_SAMPLES = 150
# A bound from fewer residuals than this is too rough.
MIN_RESIDUALS = 24
# Raw samples are whole numbers, so a few of a fully sampled scan are zero.
FULL_SHARE = 0.98
# More samples in the rings, or a wider middle to test for symmetry, would only take longer.
MAX_SAMPLES, MIDDLE = 8000, 49
# Where noise is a smaller share of the outermost power, the answer depends on `FALL` too much.
LEAST_SHARE = 0.45
# What a model leaves of the samples is trusted over the rings if it is under this share of them.
CLEARLY_LESS = 0.9

# The side of a block, and so of the grid of frequencies on which the spectrum is found.
BLOCK = 8
# The coils share their filters, so a few show the colour of all.
MAX_COILS = 4
# Frequencies under this many cycles per pixel from the echo are the tissue's shading.
SHADING = 0.08
# Blocks of noise alone have at most this many times the power at the blocks' first decile.
QUIET = 1.7
# Noise is a floor that many blocks share, while texture differs from one block to the next.
MIN_QUIET_SHARE, MIN_QUIET_BLOCKS = 0.2, 12
# Texture is in phase with its tissue, so `|sum z^2| / sum |z|^2` is near 1. Noise stays under this.
CIRCULAR = 0.4
# A magnitude's air is Rayleigh, whose mean is 1.9 standard deviations, or 2.7 with two coils. Its
# variance is this share of that in tissue (Gudbjartsson and Patz, Magn Reson Med 34:910, 1995).
AIR_MEANS, AIR_VARIANCE = (1.5, 3.0), 2 - np.pi / 2
# Powers that differ by more than this factor are not those of one white noise.
UNEVEN = 2.0


def find_noise(estimate: Estimate, problem: Problem) -> Noise:
    """That of the noise-only samples, else white noise, unless the quiet blocks show a colour."""
    frame = estimate.frame
    if problem.noise_level is not None:
        return Noise(problem.noise_level)
    if estimate.exact or not frame.is_measured.any():
        return Noise(0.0)
    if problem.method == "zero-filled" and not (frame.is_whole or problem.denoise):
        return Noise(reason="zero-filling cannot tell it from fine detail")
    samples, gaps = frame.samples, frame.gaps.among
    is_measured = frame.is_measured
    fitted, outermost = _fit_rings(samples, is_measured)
    if not outermost:
        return Noise(reason="too few samples lie far from the centre")
    residuals = estimate.held.outer(estimate.residuals)
    white = _white_noise(samples, is_measured, residuals, fitted, outermost)
    if problem.method != "auto" and gaps.any():  # Aliasing fills the air.
        return white
    some = np.s_[:: -(-len(samples) // MAX_COILS)]
    if (
        spectrum := quiet_spectrum(
            estimate.kspace[some] * (gaps | is_measured), is_measured, is_real(samples[some])
        )
    ) is None:
        return white
    if len(samples) > MAX_COILS:
        spectrum *= outermost / (_fit_rings(samples[some], is_measured)[1] or outermost)
    expected = outermost if white.level is None else white.level**2
    low, high = np.quantile(spectrum, (0.25, 0.75)) / expected
    if white.level is not None and low > 1 / UNEVEN and high < UNEVEN:
        return white
    variances = _interpolated(spectrum, is_measured.shape)
    variance = float(variances[is_measured | gaps].mean())
    if variance <= LEAST_SHARE * expected:
        return white
    return Noise(variance**0.5, variances / variance)


def quiet_spectrum(
    kspace: np.ndarray, is_measured: np.ndarray, is_magnitude: bool
) -> np.ndarray | None:
    """A sample's noise variance at `(BLOCK, BLOCK)` frequencies, or None if no noise floor shows.

    It is the mean periodogram of the quietest blocks of the high-passed image (Welch's method),
    divided by the one that white noise of variance 1 in the measured samples would have.

    Args:
        kspace: `(coils, ny, nx)`, with the gaps among the measured samples filled in.
    """
    shape = is_measured.shape
    if min(shape) < 2 * BLOCK:
        return None
    gain = high_pass(kspace[0])
    blocks = _blocks(np.multiply(kspace, gain, dtype=np.complex64, order="C"))
    power = np.vecdot(blocks, blocks).real.sum(axis=1)
    quiet = np.flatnonzero(power < QUIET * np.sort(power)[len(power) // 10])
    if len(quiet) < max(MIN_QUIET_SHARE * len(blocks), MIN_QUIET_BLOCKS):
        return None
    quiet = quiet[:: 1 + len(quiet) * blocks[0].size // (4 * MAX_SAMPLES)]
    if is_magnitude:
        air = abs(_blocks(kspace.astype(np.complex64, order="C"))[quiet])
        is_noise = AIR_MEANS[0] * air.std() < air.mean() < AIR_MEANS[1] * air.std()
    else:
        is_noise = abs((blocks[quiet] ** 2).sum(axis=2)).sum() < CIRCULAR * power[quiet].sum()
    if not is_noise:
        return None
    pixel = np.arange(BLOCK)
    window = np.sin(np.pi * (pixel + 0.5) / BLOCK)
    dft = window * np.exp(-2j * np.pi * np.outer(pixel, pixel) / BLOCK)
    periodogram = (
        abs(blocks[quiet].reshape(-1, BLOCK**2) @ np.kron(dft, dft).T.astype(np.complex64)) ** 2
    )
    rows, columns = (
        abs(dft @ np.exp(2j * np.pi * np.outer(pixel, np.arange(n) / n))) ** 2 / n for n in shape
    )
    of_white = rows @ (gain**2 * is_measured) @ columns.T * (AIR_VARIANCE if is_magnitude else 1)
    spectrum = periodogram.mean(axis=0).reshape(BLOCK, BLOCK) / of_white
    # What is left of the tissue lies at the few frequencies around the echo, so those are capped.
    return np.minimum(spectrum, UNEVEN * np.quantile(spectrum, 0.8))


def high_pass(kspace: np.ndarray) -> np.ndarray:
    """A gain for `(ny, nx)` that is 1 but for a Gaussian notch of width `SHADING` at the echo."""
    echo = np.unravel_index(abs(kspace).argmax(), kspace.shape)
    cycles = (
        (np.arange(n, dtype="f") - int(k)) / n for n, k in zip(kspace.shape, echo, strict=True)
    )
    return 1 - np.outer(*(np.exp(-0.5 * (f / SHADING) ** 2) for f in cycles))


def _white_noise(
    samples: np.ndarray,
    is_measured: np.ndarray,
    residuals: np.ndarray,
    fitted: float,
    outermost: float,
) -> Noise:
    """The level that the rings give, `sqrt(fitted)`, within a model's bound.

    Args:
        residuals: What a model leaves of some outer samples, `(coils, n)`, which bounds the noise.
            A piecewise-constant image needs one, as its pixels' corners look like white noise.
    """
    noisy_share = 1.0
    if not residuals.size and is_measured.mean() > FULL_SHARE and min(is_measured.shape) > 1:
        residuals, noisy_share = _finest_detail(samples)
    if residuals.size >= MIN_RESIDUALS:
        bound = _mean_power(abs(residuals) ** 2).mean()
        if bound < CLEARLY_LESS**2 * fitted:
            return Noise(float(np.sqrt(bound)))
        # A magnitude has its full noise only in the object, so the rings read too low there.
        if fitted > LEAST_SHARE * outermost:
            fitted = float(np.clip(bound, fitted, fitted / noisy_share))
    if fitted > LEAST_SHARE * outermost:
        return Noise(float(np.sqrt(fitted)))
    return Noise(reason="it is weaker than the object's finest detail")


def is_real(samples: np.ndarray) -> bool:
    """Whether centred `(coils, ny, nx)` are those of real images, whose noise is real too."""
    samples = samples[:, *(centred(n, min(n, MIDDLE)) for n in samples.shape[1:])]
    opposite = mirrored(samples).conj()
    is_paired = (samples != 0) & (opposite != 0)
    left, right = samples[is_paired], opposite[is_paired]
    return len(left) > 1 and bool(np.median(abs(left - right) / abs(left)) < 1e-3)


def _fit_rings(samples: np.ndarray, is_measured: np.ndarray) -> tuple[float, float]:
    """`sigma^2` and the outermost ring's power, or zeros for too few samples."""
    ky, kx = (k.ravel().astype(np.float32) for k in frequencies(is_measured.shape))
    y, x = np.divmod(np.flatnonzero(is_measured), len(kx))
    if not len(y):
        return 0.0, 0.0
    squared = sum((k / np.float32(abs(k).max() + 1)) ** 2 for k in (ky[y], kx[x]))
    radius = np.sqrt(squared / (np.max(squared) or 1))
    outer = np.flatnonzero(radius > INNER_RADIUS)
    outer = outer[:: 1 + len(outer) * len(samples) // (2 * MAX_SAMPLES)]
    if len(outer) * len(samples) < MIN_SAMPLES or len(outer) < 8 * N_RINGS:
        return 0.0, 0.0
    order = np.argsort((radius[outer] * 2**15).astype(np.uint16), kind="stable")  # A radix sort.
    rings = outer[order[: len(outer) // N_RINGS * N_RINGS]].reshape(N_RINGS, -1)
    power = _mean_power(abs(samples[:, y[rings], x[rings]]) ** 2).mean(axis=0).astype(float)
    if not power.all():
        return 0.0, 0.0
    model = np.stack([np.ones(N_RINGS), np.mean(radius[rings] ** -FALL, axis=1)], axis=1)
    variance, signal = np.linalg.lstsq(model / power[:, None], np.ones(N_RINGS))[0]
    return float(variance if signal > 0 else power.mean()), float(power[-1])


def _finest_detail(kspace: np.ndarray) -> tuple[np.ndarray, float]:
    """The diagonal Haar details of a fully sampled image, and the share of it that they cover.

    They are noise, but for a few edges (Donoho and Johnstone, Biometrika 81:425, 1994). A
    magnitude's air has less noise, or is blanked, so there only the object counts; two real details
    stand for one complex one.
    """
    image = to_image(kspace)
    detail = np.diff(np.diff(image, axis=-2), axis=-1) / 2
    if not is_real(kspace):
        return detail.reshape(len(image), -1), 1.0
    size = abs(image).sum(axis=0)
    inside = detail[:, size[1:, 1:] > size.mean()].real
    half = inside.shape[1] // 2
    return (inside[:, :half] + 1j * inside[:, half : 2 * half]) / np.sqrt(2), 2 * half / size.size


def _blocks(kspace: np.ndarray) -> np.ndarray:
    """The images of `(coils, ny, nx)`, which it overwrites, as `(n, coils, BLOCK^2)`.

    Nothing is centred, which saves two copies: sample `i` of `n` has `i / n` cycles per pixel.
    """
    images = np.stack([kernels.transform(plane, (0, 1), inverse=True) for plane in kspace])
    n_coils, down, across = len(images), *(n // BLOCK for n in images.shape[1:])
    tiled = images[:, : down * BLOCK, : across * BLOCK].reshape(n_coils, down, BLOCK, across, BLOCK)
    return tiled.transpose(1, 3, 0, 2, 4).reshape(-1, n_coils, BLOCK**2)


def _interpolated(spectrum: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A block's `spectrum`, linearly between its frequencies, at each sample of `shape`."""
    known = np.arange(BLOCK) / BLOCK
    rows, columns = (
        np.array([np.interp(np.arange(n) / n, known, e, period=1) for e in np.eye(BLOCK)])
        for n in shape
    )
    return (rows.T @ spectrum @ columns).astype(np.float32)


def _mean_power(power: np.ndarray) -> np.ndarray:
    """Along the last axis, without the samples that are too strong for complex Gaussian noise."""
    limit = 4 * np.median(power, axis=-1, keepdims=True) / np.log(2)
    is_usual = power <= limit
    return (power * is_usual).sum(axis=-1) / is_usual.sum(axis=-1) / (1 - 4 / np.expm1(4))
