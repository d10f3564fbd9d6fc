"""The edge prior: an image is flat but for a few steps between neighbouring pixels.

With `D` the vertical and the horizontal difference, the part of `D x` that counts as no edge is

    weak(D x) = D x min(t^2 / |D x|^2, 1).

Unlike total variation, this nearly hard threshold leaves a strong edge its full height. Images are
complex `(frames, sets, ny, nx)`, and the sets share their edges.
"""

import numpy as np
from numpy import fft

from mri_rffast.fourier import PLANE
from mri_rffast.kspace import sum_of_squares

# `t` over the threshold of refinement, which is on the scale of one sample's error.
EDGE_THRESHOLD = 3.0
# Steps of diffusion in one call, and their length. From 1/4 on, they would not be stable.
N_DIFFUSIONS, DIFFUSION = 3, 0.2
# ADMM's penalty, and its steps. More of either flattens wider regions.
COUPLING, N_STEPS, N_AVERAGED = 2.0, 40, 10
# Shepp-Logan's edges take up this many rows' worth of pixels, give or take half. Anatomy has over
# a quarter of its gradient's energy elsewhere.
EDGE_ROWS, EDGE_ENERGY = 8, 0.9
# In a small image those rows would be so large a share that anatomy would pass too.
MAX_EDGE_SHARE = 0.12
# The mean over the median of noise's squared gradient, and the share of it that passes for edges.
NOISE_MEAN, NOISE_TAIL = 1.3, 0.15
# A band-limited edge at a random place spills over a quarter of its peak's power into the pixels
# beside it. Below this, among the strongest steps, edges count as sharp.
SHARP, STRONG_SHARE = 0.22, 0.03


def edge_prior(images: np.ndarray, threshold: float) -> np.ndarray:
    """A `Prior`: diffusion that stops at edges, `x <- x - g D^H weak(D x)`.

    Perona and Malik, IEEE Trans Pattern Anal Mach Intell 12:629, 1990.
    """
    for _ in range(N_DIFFUSIONS):
        flows = [_weak(_step(images, axis), EDGE_THRESHOLD * threshold) for axis in PLANE]
        for axis, flow in zip(PLANE, flows, strict=True):
            images -= DIFFUSION * _step_adjoint(flow, axis)
    return images


def flatten(images: np.ndarray, threshold: float) -> np.ndarray:
    """The piecewise-constant image near `images`, `z`, by ADMM (Boyd et al., 2011):

    `u <- weak(D x + u)`, and `x <- (1 + r D^H D)^-1 (z + r D^H (D x + u_before - 2 u))`.
    """
    down, across = (4 * np.sin(np.pi * fft.fftfreq(n)) ** 2 for n in images.shape[-2:])
    inverse = (1 / (1 + COUPLING * (down[:, None] + across))).astype(np.float32)
    flat, total, dual = images, np.zeros_like(images), [np.zeros_like(images) for _ in PLANE]
    for left in range(N_STEPS, 0, -1):
        target = images.copy()
        for axis in PLANE:
            steps = _step(flat, axis) + dual[axis]
            dual[axis] = _weak(steps, threshold)
            target += COUPLING * _step_adjoint(steps - 2 * dual[axis], axis)
        flat = fft.ifft2(fft.fft2(target, norm="ortho") * inverse, norm="ortho")
        if left <= N_AVERAGED:
            total += flat
    return total / N_AVERAGED


def has_few_edges(images: np.ndarray) -> bool:
    """Whether, noise aside, a few pixels hold nearly all of the gradient of `(coils, ny, nx)`."""
    power = np.ravel(sum(sum_of_squares(_step(images, axis)) for axis in PLANE))
    n_flat = round(len(power) * (1 - min(EDGE_ROWS / np.sqrt(len(power)), MAX_EDGE_SHARE)))
    if not len(power) // 2 < n_flat < len(power):
        return False
    power.partition(n_flat)
    power[:n_flat].partition(len(power) // 2)
    noise = NOISE_MEAN * power[len(power) // 2]
    power -= noise
    return bool(
        power[n_flat:].sum() > EDGE_ENERGY * (power.sum() + NOISE_TAIL * noise * len(power)) > 0
    )


def has_sharp_edges(images: np.ndarray) -> bool:
    """Whether the strongest steps of `(coils, ny, nx)` are one pixel wide, without ringing."""
    peaks = sides = 0.0
    for axis in PLANE:
        power = sum_of_squares(_step(images, axis))
        middle, strong = np.quantile(power, (0.5, 1 - STRONG_SHARE))
        before, after = np.roll(power, 1, axis), np.roll(power, -1, axis)
        is_peak = (power > strong) & (power >= before) & (power >= after)
        noise = is_peak.sum() * middle / np.log(2)
        peaks += power[is_peak].sum() - noise
        sides += (before + after)[is_peak].sum() - 2 * noise
    return bool(sides < SHARP * peaks)


def _step(images: np.ndarray, axis: int) -> np.ndarray:
    return images - np.roll(images, 1, axis)


def _step_adjoint(steps: np.ndarray, axis: int) -> np.ndarray:
    return steps - np.roll(steps, -1, axis)


def _weak(steps: np.ndarray, threshold: float) -> np.ndarray:
    floor = np.float32(max(threshold**2, 1e-24))
    return steps * (floor / np.maximum(sum_of_squares(steps, 1)[:, None], floor))
