"""Refinement: lower the threshold while held-out samples are predicted better, then use them."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from mri_rffast.fourier import PLANE
from mri_rffast.recon.holdout import HoldOut
from mri_rffast.recon.iteration import Iteration

# The threshold starts at this multiple of the root-mean-square held sample, and falls by this
# factor with each step.
FIRST_THRESHOLD, FALL = 1.4, 0.9
# The search ends when this many steps bring nothing better...
PATIENCE = 2
# ...not counting those with a threshold above this multiple of the root-mean-square miss. The
# best one lies below it even in pure noise, and momentum makes the early misses swing.
SETTLED = 0.8
# A step counts as better if it lowers the squared miss by this share.
LEAST_GAIN = 1e-4
# By then the threshold has fallen to 1e-4 of its start, beyond the contrast of any scanner.
MAX_SEARCH_STEPS = 90
# The image lags behind a falling threshold, so the best step comes about two steps late.
LAG = FALL**-2
# Steps on all the samples. The last few are averaged, as each lays its windows differently.
FINAL_STEPS, AVERAGED_STEPS = 8, 3
# With fewer points than this, handing an FFT to several threads costs more than it saves.
THREADED_SIZE = 2**18


@dataclass(frozen=True)
class Refined:
    """k-space, `(coils, ny, nx)`, and how far the held samples were missed, `(coils, n)`."""

    kspace: np.ndarray
    misses: np.ndarray
    n_steps: int


def refine(
    samples: np.ndarray,
    mask: np.ndarray,
    held: HoldOut,
    start: np.ndarray | None,
    maps: np.ndarray | None,
    workers: int,
) -> Refined:
    """Fill in `samples`, `(coils, ny, nx)`, which are zero off `mask` and scaled to about 1.

    Args:
        held: At least one sample.
        start: A first guess at the samples that are missing or held.
        maps: Orthonormal coil maps, `(sets, coils, ny, nx)`.
    """
    ny, nx = mask.shape
    training = mask.copy()
    training[held.y, held.x] = False
    iteration = Iteration(mask.shape, maps, workers if samples.size >= THREADED_SIZE else 1)
    iteration.restart(_first_guess(samples, training, start), training)

    truth = samples[:, held.y, held.x]
    y, x = (held.y - ny // 2) % ny, (held.x - nx // 2) % nx
    at = (np.arange(len(samples))[:, None] * ny + y) * nx + x
    weight = held.weight if held.weight.any() else np.ones(len(held.y))
    best, threshold, n_steps = _search(iteration, at, truth, weight / weight.sum())
    misses = best.take(at) - truth

    best.put(at, truth)
    iteration.restart(best, mask)
    total = np.zeros_like(best)
    for left in range(FINAL_STEPS, 0, -1):
        iteration.run(threshold * LAG)
        if left <= AVERAGED_STEPS:
            total += iteration.kspace
    del iteration, best  # The shift below makes a copy.
    total /= AVERAGED_STEPS
    return Refined(fft.fftshift(total, PLANE), misses, n_steps + FINAL_STEPS)


def _first_guess(samples: np.ndarray, known: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    guess = np.where(known, samples, 0 if start is None else start)
    return fft.ifftshift(guess.astype(np.complex64, copy=False), PLANE)


def _search(
    iteration: Iteration, at: np.ndarray, truth: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, float, int]:
    """The k-space nearest to `truth` at flat `at`, its threshold, and the steps taken."""

    def miss() -> float:
        return float(np.sqrt((abs(iteration.kspace.take(at) - truth) ** 2).sum(axis=0) @ weight))

    threshold = chosen = FIRST_THRESHOLD * miss()
    best, least, stalled, n_steps = iteration.kspace.copy(), np.inf, 0, 0
    while stalled < PATIENCE and n_steps < MAX_SEARCH_STEPS:
        iteration.run(threshold)
        now = miss()
        stalled = (
            0 if now < least * (1 - LEAST_GAIN / 2) else stalled + (threshold <= SETTLED * now)
        )
        if now < least:
            best[:], least, chosen = iteration.kspace, now, threshold
        threshold *= FALL
        n_steps += 1
    return best, chosen, n_steps
