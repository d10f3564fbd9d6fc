"""The error map: where in the image the predicted error lies.

The image `x` is made again, twice, each time without another third of the samples outside the
calibration region: a delete-d jackknife (Tygert et al., arXiv:1809.06959). What the samples hardly
pin down moves most. With `d` the difference to `x`, and `G` a Gaussian blur,

    map^2 = c (G |d|^2)^(1/2).

The root flattens the map, because about half of the error is nearly even: the noise and the faint
texture of the missing samples, which no reconstruction holds. The error of a denoised image lacks
that part, and so the root. `c` gives the map the norm of the predicted error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mri_rffast.fourier import centred
from mri_rffast.kspace import root_sum_of_squares, sum_of_squares
from mri_rffast.recon.assess.error import Energy
from mri_rffast.recon.estimate import Estimate
from mri_rffast.recon.prepare.espirit import MAX_CENTRE
from mri_rffast.recon.prepare.gaps import readout_columns
from mri_rffast.recon.problem import Problem
from mri_rffast.sampling.mask import Mask

# Each repeat leaves out one sample in so many.
N_REPEATS, ONE_IN = 2, 3
# `G`, in pixels. A narrower one shows the repeats' own speckle.
BLUR = 4.0


def thinned(problem: Problem) -> Iterator[Problem]:
    """The problem of each repeat."""
    of_frames = [_thinned(frame.mask, frame.seed) for frame in problem.frames()]
    for masks in zip(*of_frames, strict=True):
        samples = problem.samples * np.asarray(masks)[:, None]
        yield replace(problem, samples=samples, masks=masks, method="auto", prior=None)


def locate_error(
    estimate: Estimate,
    images: np.ndarray,
    repeats: Sequence[Estimate],
    energy: Energy,
    error: float,
) -> np.ndarray:
    """The map for `estimate`, whose coil `images` have the predicted relative `error`."""
    moves = np.stack([repeat.coil_images() - images for repeat in repeats])
    exponent, lifting = (0.5, energy.total) if estimate.denoised is None else (1.0, 0.0)
    squared = _squared_error(images, moves, lifting, exponent)
    return np.sqrt(squared / squared.sum()) * error * np.linalg.norm(images)


def _thinned(mask: Mask, seed: int) -> list[Mask]:
    """For each repeat, `mask` without other samples; whole rows if it has nothing else."""
    is_lines = readout_columns(mask) is not None and not mask.array.all()
    centre = [
        centred(n, min(max(own, 1), max(MAX_CENTRE, n // 8)))
        for n, own in zip(mask.shape, mask.centre, strict=True)
    ]
    spare = mask.array.copy()
    spare[centre[0], slice(None) if is_lines else centre[1]] = False
    at = np.flatnonzero(spare.any(axis=1) if is_lines else spare)
    # Of any few neighbours, each repeat leaves out one.
    turns = np.tile(np.arange(ONE_IN), (len(at) // ONE_IN + 1, 1))
    turn = np.full((len(spare), 1) if is_lines else mask.shape, -1)
    turn.flat[at] = np.random.default_rng([seed, 1]).permuted(turns, axis=1).ravel()[: len(at)]
    return [Mask(mask.array & (turn != repeat)) for repeat in range(N_REPEATS)]


def _squared_error(
    images: np.ndarray, moves: np.ndarray, energy: float, exponent: float
) -> np.ndarray:
    """Up to a factor, that of the combined `images`, `(coils, ny, nx)`.

    Args:
        moves: `d`, as `(repeats, coils, ny, nx)`.
        energy: That of the error which lifts the root sum of squares in the dark.
    """
    from scipy.ndimage import gaussian_filter

    def local(power: np.ndarray) -> np.ndarray:
        return gaussian_filter(power.mean(axis=0), BLUR, mode="wrap")

    size = root_sum_of_squares(images)
    whole = local(sum_of_squares(moves, 1))
    if not whole.any():
        return np.ones(size.shape)
    shape = whole**exponent
    shape /= shape.sum()
    if len(images) == 1:
        return shape
    # Only what lies along the coil images changes their size at first order.
    along = local(((images.conj() * moves).sum(axis=1).real / np.maximum(size, 1e-12)) ** 2)
    along *= shape / np.maximum(whole, 1e-30)
    across = energy * np.maximum(shape - along, 0)
    lift = gaussian_filter((np.sqrt(size**2 + across) - size) ** 2, BLUR, mode="wrap")
    return along + lift / (energy or 1)
