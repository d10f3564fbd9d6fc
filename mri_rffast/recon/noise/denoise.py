"""Denoising: the best estimate of the noise-free image, in place of the one that keeps the samples.

The filled-in image `z` has the noise of its `n` measured samples. Each denoiser `f` is judged on
those by Stein's unbiased risk estimate,

    SURE = ||M F (f(z) - z)||^2 - tr C + 2 tr(C df/dz),

where `C` is the noise's covariance. The last term is probed with one more draw of noise (Ramani et
al., IEEE Trans Image Process 17:1540, 2008). Where there are two denoisers, it also gives their
blend. They see the frames prewhitened, with one level of noise in all frames and frequencies.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.noise.level import high_pass, is_real
from mri_rffast.recon.prepare.coils import Coils, mix
from mri_rffast.recon.priors import usual_priors
from mri_rffast.recon.priors.edges import flatten, has_few_edges
from mri_rffast.recon.solvers.joint import WINDOW

# Thresholds, as multiples of the noise of a pixel.
PRIOR_THRESHOLD, EDGE_THRESHOLD = 1.25, 1.2
# A prior lays its windows differently with each call, and their mean is smoother than any one.
N_SHIFTS = 16
# A threshold takes faint texture along with the noise, so this share of what it takes is returned.
RETURNED = 0.12
# The probe's size, as a share of the noise.
PROBE = 0.3
# Prewhitening takes no variance as less than this share of the mean, lest it magnify rounding.
LEAST_COLOUR = 0.25
# Signal outside the coil maps and the virtual coils stays where, over a square of this side, it has
# this many times the power of noise.
AROUND, ABOVE_NOISE = 7, 1.5


def denoise(estimates: Sequence[Estimate], coils: Coils, seed: int) -> list[Estimate]:
    """`estimates`, with the noise-free images of those whose noise level is known."""
    results, rng = list(estimates), np.random.default_rng(seed)
    todo = [i for i, e in enumerate(results) if e.noise.level and e.kspace.any() and not e.exact]
    for group in np.array_split(todo, -(-len(todo) // WINDOW)) if todo else ():
        noisy = [results[i] for i in group]
        images = np.stack([one.coil_images() for one in noisy])
        mask = np.stack([one.frame.samples.any(axis=0) for one in noisy])
        even = np.ones(mask.shape[1:])
        sigma = np.stack([one.noise.level * np.sqrt(one.noise.colour) * even for one in noisy])
        # A real image has all its noise in phase, where a complex one has half.
        boost = np.sqrt(2) if is_real(noisy[0].frame.samples) else 1
        images, risks = _denoise_images(images, mask, sigma, boost, coils, rng)
        for i, clean, risk in zip(group, images, risks, strict=True):
            results[i] = replace(results[i], denoised=clean, risk=float(risk))
    return results


def _denoise_images(
    images: np.ndarray,
    mask: np.ndarray,
    sigma: np.ndarray,
    boost: float,
    coils: Coils,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Coil images without their noise, and each frame's squared error in the measured samples.

    Args:
        images: `(frames, coils, ny, nx)`, filled in from the samples on `mask`, `(frames, ny, nx)`.
        sigma: The noise's standard deviation at each sample, `(frames, ny, nx)`.
        boost: A factor on the thresholds.
    """
    virtual = mix(coils.forward, images).astype(np.complex64)
    maps = coils.maps
    noisy = virtual if maps is None else np.einsum("scyx,fcyx->fsyx", maps.conj(), virtual)
    measured, sigma = mask[:, None], sigma[:, None].astype(np.float32)
    level = float(np.sqrt(np.mean(sigma**2)))
    floor = LEAST_COLOUR * np.mean(sigma**2, axis=(2, 3), keepdims=True)
    white_noise = level * float(mask.mean()) ** 0.5
    whitening = level / np.sqrt(np.maximum(sigma**2, floor))
    low_pass = 1 - high_pass(abs(to_kspace(noisy)).sum(axis=(0, 1)))

    def prewhitened(f: Callable[[np.ndarray], np.ndarray], z: np.ndarray) -> np.ndarray:
        return to_image(to_kspace(f(to_image(to_kspace(z) * whitening))) / whitening)

    def shrink(z: np.ndarray) -> np.ndarray:
        priors = usual_priors(len(z), z.shape[-2:])
        calls, total = priors * (N_SHIFTS // len(priors)), np.zeros_like(z)
        for prior in calls:
            total += prior(z.copy(), PRIOR_THRESHOLD * boost * white_noise)
        smooth = (1 - RETURNED) / len(calls) * total + RETURNED * z
        # A faint lesion's contrast lies in the lowest frequencies, so tissue gets those back.
        in_tissue = 1 - 1 / (1 + abs(smooth / white_noise) ** 2)
        return smooth + in_tissue * to_image(to_kspace(z - smooth) * low_pass)

    denoisers = [shrink]
    if has_few_edges(noisy[len(noisy) // 2]):
        threshold = EDGE_THRESHOLD * white_noise * float(np.sqrt(noisy.shape[1]))
        denoisers.append(lambda z: flatten(z, threshold))
    draws = rng.standard_normal((*noisy.shape, 2), np.float32).view(np.complex64)[..., 0]
    probe = to_image(draws * measured * sigma) / 2**0.5
    clean = [prewhitened(f, noisy) for f in denoisers]
    # `tr(C df/dz)` of each frame, and what `f` takes from the measured samples.
    passed = [
        _total((probe.conj() * (prewhitened(f, noisy + PROBE * probe) - x)).real) / PROBE
        for f, x in zip(denoisers, clean, strict=True)
    ]
    taken = [to_kspace(noisy - x) * measured for x in clean]

    apart = taken[0] - taken[-1]
    gain = np.vdot(apart, taken[0]).real + np.sum(passed[0] - passed[-1])
    share = float(np.clip(gain / (np.vdot(apart, apart).real or 1), 0, 1))
    best = clean[0] + share * (clean[-1] - clean[0])
    variance = np.maximum(passed[0] + share * (passed[-1] - passed[0]), 0)
    noise_energy = _total(sigma**2 * measured)
    risk = _total(abs(taken[0] - share * apart) ** 2) - noise_energy * noisy.shape[1] + 2 * variance

    def on_coils(z: np.ndarray) -> np.ndarray:
        return mix(coils.backward, z if maps is None else np.einsum("scyx,fsyx->fcyx", maps, z))

    best = on_coils(best)
    if outside := 1 - noisy.shape[1] / images.shape[1]:  # The noise's share outside maps and coils.
        pixel_noise = np.sqrt(outside * noise_energy / mask[0].size).astype(np.float32)
        best = best + _above_noise(images - on_coils(noisy), pixel_noise[:, None, None, None])
    return best.astype(images.dtype), np.maximum(risk, variance)


def _total(values: np.ndarray) -> np.ndarray:
    """The sum over each frame of `(frames, coils, ny, nx)`."""
    return values.sum(axis=(1, 2, 3), dtype=float)


def _above_noise(images: np.ndarray, pixel_noise: np.ndarray) -> np.ndarray:
    """`(frames, coils, ny, nx)` under the Wiener gain of their local power."""
    from scipy.ndimage import uniform_filter

    power = (abs(images) ** 2).mean(axis=1, keepdims=True)
    floor = ABOVE_NOISE * pixel_noise**2
    local = uniform_filter(power, (1, 1, AROUND, AROUND), mode="wrap")
    return images * (1 - floor / np.maximum(local, floor))
