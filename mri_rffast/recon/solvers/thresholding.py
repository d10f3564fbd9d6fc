"""Refinement: compressed sensing whose threshold is chosen by cross-validation.

With the encoding `A = M F S` and the samples `y`, the result is the fixed point of

    x = prior(z, t),    z = u + A^H (y - A u),    u = x + a (z0 - x),

found by iterative thresholding with momentum (Beck and Teboulle, SIAM J Imaging Sci 2:183, 2009).
For a prior that is the proximal map of a penalty `R`, that point minimises about

    ||A x - y||^2 / 2 + R(x, t) + a ||x - z0||^2 / 2.

First `t` falls, for as long as samples that are held out of `M` are predicted better (Ward, IEEE
Trans Inf Theory 55:5773, 2009). That leaves the image `z0`. Then all the samples are used, in
rounds of growing length, until a round no longer moves the strong missing samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mri_rffast.kspace import sum_of_squares
from mri_rffast.recon.encoding import DataConsistency, Encoding
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.kernels.step_kernels import pull, step_ahead
from mri_rffast.recon.prepare.coils import Coils, mix
from mri_rffast.recon.prepare.holdout import HoldOut
from mri_rffast.recon.priors import Prior
from mri_rffast.recon.problem import Frame
from mri_rffast.threads import ONE_THREAD, Threads

# Step `n` starts `n / (n + MOMENTUM_DELAY)` of the last step further on, within these limits. The
# search keeps to the first, and the prior's moving windows would make more than the second noisy.
MOMENTUM, MOST_MOMENTUM, MOMENTUM_DELAY = 0.8, 0.95, 2.5
# The threshold starts at this multiple of the root-mean-square residual. The aliasing of lines is
# coherent, and so has higher peaks than noise.
FIRST, FIRST_FOR_LINES = 1.0, 1.4
# Coil maps and scattered points leave little aliasing, so there it never exceeds this multiple.
# Lines, lattices and empty corners need the higher thresholds.
CEILING_WITH_MAPS = 0.6
# It does not fall below this multiple of the root-mean-square residual. Residuals also fall merely
# because the image is still converging. A threshold that followed them further would leave least
# squares, which amplifies noise and the errors of the maps.
FLOOR = 0.17
# The search ends when this many steps have not lowered the residual by this share; or by the second
# at the floor, where the rounds with all the samples do the same work better.
PATIENCE, LEAST_GAIN, LEAST_GAIN_AT_FLOOR = 2, 5e-5, 2e-3
# Steps with a threshold above this multiple of the residual do not count. The best one lies below
# it even in pure noise, and momentum makes the early residuals swing.
SETTLED = 0.7
# The image lags behind a falling threshold, so the best step comes about so many steps late.
LAG = 2
# `a`. The prior leaves strong coefficients alone, so nothing else restrains a pattern that the
# coils hardly encode. Those with an eigenvalue of `A^H A` below this stay near `z0`. Without maps
# there are no errors of the model to amplify, and wide gaps must be free to fill.
ANCHOR, ANCHOR_WITHOUT_MAPS = 0.015, 0.002
# Where the held samples are hardly predicted, nothing shows the prior to be right, and left to
# itself it carves bands into a wide gap. So `a` grows by this, times a power of their share that is
# not explained.
BLIND_ANCHOR, BLIND_POWER = 0.025, 16
# The last few steps of a round are averaged, as each lays its windows differently.
AVERAGED_STEPS = 3
# The movement per step that counts as none. Well-sampled scans then gain under 0.1 dB from more.
TOLERANCE = 0.05
# Every few steps, the shares of several priors move this far towards the best blend.
REBLEND_EVERY, REBLEND_RATE = 4, 0.25


@dataclass(frozen=True)
class Effort:
    """The most steps that refinement may take.

    Attributes:
        fall: The threshold's factor with each step of the search.
        search: By then the usual threshold is 1e-4 of its start, beyond any scanner's contrast.
        rounds: The steps in each round on all the samples.
    """

    fall: float = 0.9
    search: int = 90
    rounds: tuple[int, ...] = (2, 3, 3, 5, 8, 13, 21, 34)


FULL = Effort()


def refine(
    frames: Sequence[Frame],
    held: Sequence[HoldOut],
    priors: Sequence[Prior],
    coils: Coils,
    threads: Threads = ONE_THREAD,
    effort: Effort | None = None,
) -> list[Estimate]:
    """Fill in `frames` together, on the virtual `coils`.

    Args:
        held: For each frame; at least one sample in all.
        priors: If there are several, the held samples choose their blend too.
    """
    effort = effort or FULL
    encoding = Encoding([one.mask for one in frames], len(coils.forward), coils.maps, threads)
    data = DataConsistency(encoding, [mix(coils.forward, one.samples) for one in frames], held)
    images = np.zeros(encoding.image_shape, np.complex64)
    state = _Iteration(data, priors, HoldOut.shares(held), images)
    first = FIRST_FOR_LINES if data.lines else FIRST
    size = state.size(state.residuals)  # That of the held samples, as the images are zero.
    is_coherent = data.lines or any(f.gaps.is_regular or f.gaps.corners.any() for f in frames)
    ceiling = np.inf if coils.maps is None or is_coherent else CEILING_WITH_MAPS
    threshold, residuals = _search(state, first, ceiling, effort)
    residual = state.size(residuals)
    unexplained = min(residual / (size or 1), 1) ** 2
    strength = ANCHOR_WITHOUT_MAPS if coils.maps is None else ANCHOR
    strength += BLIND_ANCHOR * unexplained**BLIND_POWER
    images = _converge(state, encoding, threshold, strength, residual, effort)
    del state
    results = zip(frames, held, encoding.spectra(images), data.in_kspace(residuals), strict=True)
    return [_on_measured_coils(*result, coils) for result in results]


def _on_measured_coils(
    frame: Frame, held: HoldOut, model: np.ndarray, residuals: np.ndarray, coils: Coils
) -> Estimate:
    """From `F S x` and its `residuals` on the virtual coils."""
    samples, mask, kspace = frame.samples, frame.mask.array, mix(coils.backward, model)
    predicted = coils.backward @ (residuals + coils.forward @ held.of(samples))
    at, flat = np.flatnonzero(mask), kspace.reshape(len(kspace), -1)
    measured = samples.reshape(flat.shape).take(at, axis=1)
    misfit = None if coils.maps is None else measured - flat.take(at, axis=1)
    flat[:, at] = measured
    residuals = predicted - held.of(samples)
    return Estimate(frame, kspace, held, residuals, coils=coils, misfit=misfit, notes=coils.notes)


class _Iteration:
    """Images on their way to a fixed point. `weight` is each held sample's share of the error."""

    def __init__(
        self, data: DataConsistency, priors: Sequence[Prior], weight: np.ndarray, images: np.ndarray
    ) -> None:
        self.data, self._priors, self._root_weight = data, priors, np.sqrt(weight, dtype="f")
        self._shares = np.full(len(priors), 1 / len(priors), np.float32)
        self.restart(images, with_held=False)

    def restart(self, images: np.ndarray, with_held: bool) -> None:
        """Go on from `images`, without momentum."""
        self._ahead, self.residuals = self.data.restore(images, with_held)
        self.images = self._ahead.copy()

    def size(self, residuals: np.ndarray) -> float:
        """The root mean square of `(coils, n)`, as the missing samples would have it."""
        return float(np.linalg.norm(residuals * self._root_weight))

    def restore(self, images: np.ndarray, with_held: bool, momentum: float = MOMENTUM) -> None:
        """`z`, from `x`, and the next start a step further on."""
        self._ahead, self.residuals = self.data.restore(images, with_held)
        step_ahead(_floats(self._ahead), _floats(self.images), np.float32(momentum))

    def shrunk(self, threshold: float, reblend: bool = False) -> np.ndarray:
        """`x`: the blend of the priors. With `reblend`, their shares then move towards the best."""
        if len(self._priors) == 1:
            return self._priors[0](self._ahead, threshold)
        total, residuals = None, []
        for prior, share in zip(self._priors, self._shares, strict=True):
            own = prior(self._ahead if prior is self._priors[-1] else self._ahead.copy(), threshold)
            if reblend:
                residuals.append(self.data.residuals(own))
            own *= share
            total = own if total is None else np.add(total, own, out=total)
            del own
        if reblend:
            self._shares += REBLEND_RATE * (self._best_blend(residuals) - self._shares)
        return np.asarray(total)

    def _best_blend(self, sets: Sequence[np.ndarray]) -> np.ndarray:
        """The shares, from 0 and adding up to 1, in which `sets` of residuals cancel best."""
        from scipy.optimize import nnls

        columns = np.stack([(one * self._root_weight).astype(complex).ravel() for one in sets])
        factor = np.asarray(np.linalg.qr(columns.view(float).T / (self.size(sets[0]) or 1), "r"))
        ones = np.ones(len(sets))
        shares = nnls(np.vstack([factor, ones]), np.append(np.zeros(len(factor)), 1))[0]
        return shares / shares.sum()


def _search(
    state: _Iteration, first: float, ceiling: float, effort: Effort
) -> tuple[float, np.ndarray]:
    """The threshold that predicts the held samples best, and its residuals."""
    residuals = state.residuals
    threshold = chosen = min(first, ceiling) * state.size(residuals)
    least, stalled = np.inf, 0
    # Going back to the best step gains up to 0.05 dB, which is not worth a copy of a whole series.
    best = state.images.copy() if len(state.images) == 1 else state.images
    for step in range(1, effort.search + 1):
        state.restore(state.shrunk(threshold, step % REBLEND_EVERY == 0), with_held=False)
        now = state.size(state.residuals)
        gain = LEAST_GAIN if threshold * effort.fall > now * FLOOR else LEAST_GAIN_AT_FLOOR
        stalled = 0 if now < least * (1 - gain) else stalled + (threshold <= now * SETTLED)
        if now < least:
            best[:], residuals, least, chosen = state.images, state.residuals, now, threshold
        if stalled == PATIENCE:
            break
        lower = min(threshold * effort.fall, (now or 1) * ceiling)
        threshold = min(threshold, max(lower, now * FLOOR))
    state.images = best
    return chosen / effort.fall**LAG, residuals


def _converge(
    state: _Iteration,
    encoding: Encoding,
    threshold: float,
    strength: float,
    residual: float,
    effort: Effort,
) -> np.ndarray:
    """`x` at the fixed point with all the samples.

    It watches the mean frame's samples that no frame measures, nor a neighbour: they settle last.
    The prior acts on a sample the more slowly the stronger it is, so each change is weighted by the
    sample's own power. That also hides the jitter of the windows, which is white.
    """
    state.restart(state.images, with_held=True)
    anchor = state.images.copy()
    masks = np.asarray(encoding.masks)
    known = np.fft.ifftshift(masks.any(axis=0))
    near = np.any([np.roll(known, by, axis) for by in (-1, 0, 1) for axis in (0, 1)], axis=0)
    still = TOLERANCE * residual**2 * np.sqrt(np.count_nonzero(~masks) / len(masks))
    watched: np.ndarray | None = None
    images, n_steps, middle = None, 0, 0.0
    for index, length in enumerate(effort.rounds):
        mean, n_averaged = np.zeros_like(anchor), min(length, AVERAGED_STEPS)
        for left in range(length, 0, -1):
            if images is not None:
                pull(_floats(images), _floats(anchor), np.float32(strength))
                momentum = n_steps / (n_steps + MOMENTUM_DELAY)
                state.restore(images, True, min(max(momentum, MOMENTUM), MOST_MOMENTUM))
            images, n_steps = state.shrunk(threshold), n_steps + 1
            if left <= n_averaged:
                mean += images
        mean /= n_averaged
        middle, earlier = n_steps - (n_averaged - 1) / 2, middle
        # A held line, once put back, takes a round longer to correct the lines beside it.
        if state.data.lines and index == 0:
            continue
        spectra = [encoding.transform(plane, (0, 1))[~near] for plane in mean.mean(axis=0)]
        before, watched = watched, np.stack(spectra)
        if before is not None:
            moved = sum_of_squares(watched - before).astype(float) @ sum_of_squares(watched)
            if np.sqrt(moved) <= still * (middle - earlier):
                break
    return mean


def _floats(images: np.ndarray) -> np.ndarray:
    return images.view(np.float32).reshape(-1)
