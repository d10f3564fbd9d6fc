"""Refinement: compressed sensing whose threshold is chosen by cross-validation.

With `F` the Fourier transform, `S` the coil maps, `M` the mask and `y` the samples, each step
applies the prior at the threshold `t`, and then restores data consistency:

    x = prior(z + m (z - z_before), t)
    z <- S^H F^H (M y + (1 - M) F S x)

This is iterative thresholding with momentum `m` (Beck and Teboulle, SIAM J Imaging Sci 2:183,
2009). `t` falls with every step, for as long as samples that are held out of `M` are predicted
better (Ward, IEEE Trans Inf Theory 55:5773, 2009). The last steps use those samples too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.cores import ONE_THREAD, Threads
from mri_rffast.fourier import centred
from mri_rffast.recon import refine_kernels as kernels
from mri_rffast.recon.consistency import Consistency
from mri_rffast.recon.holdout import HoldOut, blend_share
from mri_rffast.recon.priors import Prior

# Each step starts this much of the last step further on.
MOMENTUM = 0.8
# The threshold starts at this multiple of the root-mean-square held sample, and falls by this
# factor with each step.
FIRST_THRESHOLD, FALL = 1.4, 0.9
# Aliasing is like noise, and the threshold starts lower, if a point mask holds at least this share
# of the middle quarter of each side, and has no gap among the strongest samples, so many across.
FIRST_IF_DENSE, DENSE, STRONGEST = 1.0, 0.5, 12
# The search ends when this many steps bring nothing better...
PATIENCE = 2
# ...not counting those with a threshold above this multiple of the root-mean-square miss. The
# best one lies below it even in pure noise, and momentum makes the early misses swing.
SETTLED = 0.8
# A miss within this share of the best may be a plateau, which is followed down to this multiple.
PLATEAU, PLATEAU_SETTLED = 0.003, 0.5
# A step counts as better if it lowers the squared miss by this share.
LEAST_GAIN = 1e-4
# By then the threshold has fallen to 1e-4 of its start, beyond the contrast of any scanner.
MAX_SEARCH_STEPS = 90
# The image lags behind a falling threshold, so the best step comes about two steps late.
LAG = FALL**-2
# Steps on all the samples. The last few are averaged, as each lays its windows differently.
FINAL_STEPS, AVERAGED_STEPS = 8, 3
# Under a dense mask, this share of the search's steps is enough.
FINAL_SHARE, LEAST_FINAL_STEPS = 0.36, 5
# Without a sampled centre, the maps alone must unfold the strongest samples, which is slow.
UNFOLDING_STEPS, UNFOLDING_MOMENTUM = 60, 0.95
# Every few steps, the shares of several priors move this far towards the best blend.
REBLEND_EVERY, REBLEND_RATE = 4, 0.25


@dataclass(frozen=True)
class Refined:
    """What refinement found.

    Attributes:
        kspace: `(frames, coils, ny, nx)`, with every sample in place.
        misses: For each frame, how far its held samples were missed without them, `(coils, n)`.
        residual: With maps, the power that they leave of each sample, `(frames, ny, nx)`.
        images: `z` of a lone frame, `(sets, ny, nx)`, with the origin at index 0.
    """

    kspace: np.ndarray
    misses: list[np.ndarray]
    residual: np.ndarray | None = None
    n_steps: int = 0
    images: np.ndarray | None = None

    @property
    def is_exact(self) -> bool:
        """Whether it is proven, and so has no misses. It is then on the measured coils."""
        return not self.misses

    def mixed(self, other: "Refined", share: float) -> "Refined":
        """This, with `share` of `other` in its place."""
        misses = [a + share * (b - a) for a, b in zip(self.misses, other.misses, strict=True)]
        kspace = self.kspace + np.float32(share) * (other.kspace - self.kspace)
        return Refined(
            kspace, misses, (other if share > 0.5 else self).residual, self.n_steps + other.n_steps
        )

    def blended(self, other: "Refined", held: Sequence[HoldOut]) -> "Refined":
        """The mixture with `other` that predicts the held samples best."""
        return self.mixed(other, blend_share(held, self.misses, other.misses))


def refine(
    samples: Sequence[np.ndarray],
    mask: np.ndarray,
    held: Sequence[HoldOut],
    priors: Sequence[Prior],
    maps: np.ndarray | None = None,
    start: np.ndarray | None = None,
    threads: Threads = ONE_THREAD,
) -> Refined:
    """Fill in each frame's `samples`, `(coils, ny, nx)`, which are near 1 at most.

    Args:
        mask: `(frames, ny, nx)`.
        held: For each frame; at least one sample in all.
        priors: If there are several, the held samples choose their blend too.
        maps: Orthonormal coil maps, `(sets, coils, ny, nx)`. Without them a prior sees each coil.
        start: A first guess at the samples that are missing or held, `(frames, coils, ny, nx)`.
    """
    data = Consistency(samples, mask, held, maps, threads)
    weight = np.concatenate([out.weight for out in held])
    weight = weight / weight.sum() if weight.any() else np.full(len(weight), 1 / len(weight))
    state = _Iteration(data, priors, weight, start)
    middle = mask[:, *(centred(n, -(-n // 4)) for n in mask.shape[1:])]
    is_dense = middle.mean() >= DENSE and _has_centre(mask, STRONGEST) and not data.lines
    is_dense &= start is None  # A peeled start has errors of its own, which are not like noise.
    threshold, missed, n_steps = _search(state, FIRST_IF_DENSE if is_dense else FIRST_THRESHOLD)

    n_final = FINAL_STEPS
    if is_dense:
        n_final = min(max(round(n_steps * FINAL_SHARE), LEAST_FINAL_STEPS), n_final)
    if maps is not None and not _has_centre(mask, 3):
        n_final, state.momentum = UNFOLDING_STEPS, UNFOLDING_MOMENTUM
    images = state.finish(threshold * LAG, n_final)
    misses = data.by_frame(missed)
    lone = state.images[0] if len(images) == 1 else None
    kspace, residual = data.kspace(images)
    return Refined(kspace, misses, residual, n_steps + n_final, lone)


def _has_centre(mask: np.ndarray, side: int) -> bool:
    return bool(mask[:, *(centred(n, min(n, side)) for n in mask.shape[1:])].all())


class _Iteration:
    """Images on their way to a fixed point. `weight` is each held sample's share of the misses."""

    def __init__(
        self,
        data: Consistency,
        priors: Sequence[Prior],
        weight: np.ndarray,
        start: np.ndarray | None,
    ) -> None:
        self._data, self._priors, self._weight = data, priors, weight
        self._shares = np.full(len(priors), 1 / len(priors), np.float32)
        self._ahead, self.misses = data.first_guess(start)
        self.images, self.momentum = self._ahead.copy(), MOMENTUM

    def finish(self, threshold: float, n_steps: int) -> np.ndarray:
        """Go on from `images` with all the samples. Gives the mean of the last few `x`."""
        self._ahead = self._data.restore(self.images, True)[0]
        self.images = self._ahead.copy()
        for _ in range(n_steps - AVERAGED_STEPS):
            self.restore(self.shrunk(threshold), with_held=True)
        total = np.zeros_like(self.images)
        for left in range(AVERAGED_STEPS - 1, -1, -1):
            total += (images := self.shrunk(threshold))
            if left:
                self.restore(images, with_held=True)
        total /= AVERAGED_STEPS
        return total

    def size(self, misses: np.ndarray) -> float:
        """The root mean square of `(coils, n)`, as the missing samples would have it."""
        return float(np.sqrt((misses.real**2 + misses.imag**2).sum(axis=0) @ self._weight))

    def restore(self, images: np.ndarray, with_held: bool) -> None:
        """`z`, from `x`, and the next start a step further on."""
        self._ahead, self.misses = self._data.restore(images, with_held)
        current, previous = (a.view(np.float32).reshape(-1) for a in (self._ahead, self.images))
        kernels.step_ahead(current, previous, np.float32(self.momentum))

    def shrunk(self, threshold: float, reblend: bool = False) -> np.ndarray:
        """`x`: the blend of the priors. With `reblend`, their shares then move towards the best."""
        if len(self._priors) == 1:
            return self._priors[0](self._ahead, threshold)
        total, misses = None, []
        for prior, share in zip(self._priors, self._shares, strict=True):
            own = prior(self._ahead if prior is self._priors[-1] else self._ahead.copy(), threshold)
            if reblend:
                misses.append(self._data.misses(own))
            own *= share
            total = own if total is None else np.add(total, own, out=total)
            del own
        if reblend:
            self._shares += REBLEND_RATE * (self._best_blend(misses) - self._shares)
        return np.asarray(total)

    def _best_blend(self, misses: Sequence[np.ndarray]) -> np.ndarray:
        """The shares, from 0 and adding up to 1, in which several sets of misses cancel best."""
        from scipy.optimize import nnls

        columns = np.stack([(one * self._weight**0.5).astype(complex).ravel() for one in misses])
        factor = np.asarray(np.linalg.qr(columns.view(float).T / (self.size(misses[0]) or 1), "r"))
        ones = np.ones(len(misses))
        shares = nnls(np.vstack([factor, ones]), np.append(np.zeros(len(factor)), 1))[0]
        return shares / shares.sum()


def _search(state: _Iteration, first: float) -> tuple[float, np.ndarray, int]:
    """The threshold that predicts the held samples best, its misses, and the steps taken."""
    missed = state.misses
    threshold = chosen = first * state.size(missed)
    least, stalled, n_steps = np.inf, 0, 0
    # Going back to the best step gains up to 0.05 dB, which is not worth a copy of a whole series.
    best = state.images.copy() if len(state.images) == 1 else state.images
    while stalled < PATIENCE and n_steps < MAX_SEARCH_STEPS:
        n_steps += 1
        state.restore(state.shrunk(threshold, n_steps % REBLEND_EVERY == 0), with_held=False)
        now = state.size(state.misses)
        if now < least * (1 - LEAST_GAIN / 2):
            stalled = 0
        elif threshold <= now * (SETTLED if now > least * (1 + PLATEAU) else PLATEAU_SETTLED):
            stalled += 1
        if now < least:
            best[:], missed, least, chosen = state.images, state.misses, now, threshold
        threshold *= FALL
    state.images = best
    return chosen, missed, n_steps
