"""Spending the samples that the centre and the complete shifts leave over."""

from collections.abc import Sequence

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.fourier import frequencies
from mri_rffast.sampling.density import Density

# Density falls as (KNEE + radius) ** -fall, with radius 1 at the edge of k-space.
KNEE = 0.15
# Blue noise comes of so many high-pass filters, each removing a Gaussian blur of this many samples.
N_FILTERS, BLUR = 8, 1.2
GOLDEN = (5**0.5 - 1) / 2


def sampling_turns(
    shape: tuple[int, int], stages: Sequence[Stage], rng: np.random.Generator
) -> np.ndarray:
    """The density, from 0 to 1, at which each sample is taken. Shifts of `stages` come whole."""
    ky, kx = frequencies(shape)
    turn = np.ones(shape) if stages else rng.random(shape)
    for stage in stages:
        behind = ((rng.permutation(stage.n_members) + 0.5) / stage.n_members) ** len(stages)
        turn = np.minimum(turn, 1 - behind[stage.coset(ky, kx)])
    return turn


def interleaved_turns(complete: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`sampling_turns` as blue noise that keeps away from the samples `complete`, `(ny, nx)`.

    A sample that comes early makes its mirror image across DC come late.
    """
    from scipy.ndimage import gaussian_filter

    turn, is_known = rng.random(complete.shape), _mirrored(complete)
    for _ in range(N_FILTERS):
        turn = np.where(complete, 0, np.where(is_known, 1, (turn + 1 - _mirrored(turn)) / 2))
        turn = _uniform(turn - gaussian_filter(turn, BLUR, mode="wrap"))
    turn = np.where(is_known, 1, turn - _mirrored(turn))
    turn[~complete] = _uniform(turn[~complete])
    turn[complete] = rng.random(complete.sum())  # For the frames that have other shifts.
    return turn


def _mirrored(plane: np.ndarray) -> np.ndarray:
    return np.roll(plane[::-1, ::-1], [1 - n % 2 for n in plane.shape], (0, 1))


def _uniform(values: np.ndarray) -> np.ndarray:
    """Values in the same order, evenly spread from 0 to 1."""
    ranks = np.empty(values.size)
    ranks[values.argsort(axis=None, kind="stable")] = np.arange(values.size)
    return (ranks.reshape(values.shape) + 0.5) / values.size


def in_frame(turn: np.ndarray, frame: int) -> np.ndarray:
    """Turns move on by the golden ratio, so a sample of any density recurs at even intervals.

    Winkelmann et al., IEEE Trans Med Imaging 26:68, 2007, do so with the angles of spokes.
    """
    return (turn + frame * GOLDEN) % 1 if frame else turn


def graded_points(
    fixed: np.ndarray,
    allowed: np.ndarray,
    budget: int,
    stages: Sequence[Stage],
    turn: np.ndarray,
    fall: float,
) -> np.ndarray:
    """Add samples to `fixed` by their `turn`, the later ones reaching less far, up to `budget`."""
    ny, nx = fixed.shape
    ky, kx = frequencies(fixed.shape)
    complete = sum(len(stage.shifts) / stage.n_members for stage in stages)
    radius = np.sqrt((2 * ky / ny) ** 2 + (2 * kx / nx) ** 2)
    cost = (complete + (1 - complete) * turn) * (KNEE + radius) ** fall
    cost = np.where(fixed, -1, np.where(allowed, cost, np.inf)).ravel()
    dearest = np.partition(cost, budget - 1)[budget - 1]
    chosen = cost < dearest
    chosen[np.flatnonzero(cost == dearest)[: budget - chosen.sum()]] = True
    return chosen.reshape(ny, nx)


def graded_lines(
    fixed: np.ndarray,
    allowed: np.ndarray,
    budget: int,
    n_frames: int,
    density: Density,
    rng: np.random.Generator,
) -> np.ndarray:
    """Add rows to `fixed`, shape `(ny,)`, up to `budget` rows in each frame: `(n_frames, ny)`."""
    ny, chosen = len(fixed), fixed.copy()
    wanted = (KNEE + np.abs(2 * (np.arange(ny) - ny // 2) / ny)) ** -density.fall
    while True:  # Rows that are wanted more than once are simply taken.
        count, share = budget - chosen.sum(), wanted * (allowed & ~chosen)
        certain = (share > 0) & (share * count >= share.sum())
        if not certain.any():
            break
        chosen |= certain
    frames = np.tile(chosen, (n_frames, 1))
    strays = density.jitter * (rng.random(count) - 0.5)
    start = _interleaving_start(chosen, share, count) if density.is_interleaved else 0.5
    for frame, rows in enumerate(frames):
        marks = (np.arange(count) + in_frame(np.array(start), frame) + strays) / max(count, 1) % 1
        for row in np.searchsorted(share.cumsum(), marks * share.sum()):
            free = np.flatnonzero(allowed & ~rows)
            rows[free[abs(free - row).argmin()]] = True
    return frames


def _interleaving_start(fixed: np.ndarray, share: np.ndarray, count: int) -> float:
    """The offset, in spacings, at which the lines of one side fall between those of the other.

    Lines at `i + 1/4` spacings from DC have their mirror images at `i - 1/4`. It is a hair less,
    so that at a whole step, rounding does not decide between two rows.
    """
    middle = len(fixed) // 2
    reach = min(middle - int(fixed.argmax()), (len(fixed) - 1) // 2)
    before_dc = share[: middle - reach].sum() + share[middle - reach : middle + reach + 1].sum() / 2
    return float(count * before_dc / (share.sum() or 1) + 0.25 - 1e-6) % 1
