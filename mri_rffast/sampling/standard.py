"""The masks that scanners and other toolkits use, to compare ours with."""

import math

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred, frequencies
from mri_rffast.sampling.density import DEFAULT_CENTRE
from mri_rffast.sampling.design import (
    centre_size,
    check_centre_fits,
)
from mri_rffast.sampling.kspace_grid import check_acceleration, checked_shape, seeded
from mri_rffast.sampling.lattices import roundness_of
from mri_rffast.sampling.mask import Mask

PATTERNS = ("regular", "caipirinha", "poisson", "random")
LINE_PATTERNS = ("regular", "random")
# fastMRI's centre is 8% of the lines at 4x and 4% at 8x: this share of those acquired.
FASTMRI_CENTRE_SHARE = 0.32
# A disc's radius grows as this plus the distance from DC, which is 1 at the edge of k-space.
DISC_KNEE = 0.25
# Halvings of the range of the discs' size. They leave about 1% too many points, which are dropped.
N_BISECTIONS = 10


def standard_mask(
    shape: tuple[int, int],
    pattern: str,
    acceleration: float = 4,
    *,
    seed: int = 0,
    centre: int | tuple[int, int] | None = None,
) -> Mask:
    """One of the usual masks, with a fully sampled centre for calibration.

    As on a scanner, the centre comes on top of a `"regular"` or `"caipirinha"` pattern, so the
    mask's own `acceleration` is lower than the one asked for. The other two have exactly their
    share of samples.

    Args:
        shape: `(ny, nx)`.
        pattern: `"regular"` is evenly spaced lines through DC. `"caipirinha"` is the sheared
            ky-kz lattice whose aliases lie farthest apart (Breuer et al., MRM 55:549, 2006).
            `"poisson"` is a Poisson disc whose spacing grows linearly from DC. `"random"` is
            fastMRI's uniformly random lines (Zbontar et al., arXiv:1811.08839).
        acceleration: A whole number for `"caipirinha"`.
        seed: Of `"poisson"` and `"random"`.
        centre: As in `design_mask`. By default 24 or what fits, and for `"random"` 32% of its
            lines.

    Example:
        >>> import mri_rffast as rf
        >>> rf.standard_mask((256, 256), "regular", 4)
        <Mask 256x256, 20992 samples, 3.12x, 1 stages>
    """
    shape = ny, nx = checked_shape(shape)
    rng = seeded(seed)
    check_acceleration(acceleration)
    if not isinstance(pattern, str) or pattern not in PATTERNS:
        raise RffastError(f"the pattern must be {', '.join(PATTERNS)}; got {pattern!r}")
    lines = pattern in LINE_PATTERNS
    budget = round(ny / acceleration) * nx if lines else round(ny * nx / acceleration)
    if centre is None and pattern == "random":
        centre = max(1, round(FASTMRI_CENTRE_SHARE * ny / acceleration))
    elif centre is None and pattern != "poisson":
        centre = min(DEFAULT_CENTRE, (ny + 1) // 2), min(DEFAULT_CENTRE, (nx + 1) // 2)
    size = centre_size(shape, shape, centre, budget, lines)
    array = np.zeros(shape, bool)
    array[centred(ny, size[0]), centred(nx, size[1])] = True

    if pattern == "regular":
        array[_regular_rows(ny, acceleration)] = True
    elif pattern == "caipirinha":
        array |= _caipirinha(shape, acceleration)
    else:
        check_centre_fits(array, budget, acceleration)
        n_more = budget - int(array.sum())
        if lines:
            array[rng.permutation(np.flatnonzero(~array[:, 0]))[: n_more // nx]] = True
        else:
            array.flat[_poisson_disc(~array, n_more, rng)] = True
    return Mask(array, centre=size)


def _regular_rows(ny: int, step: float) -> np.ndarray:
    """A step that is no whole number gives gaps of the two nearest sizes."""
    _check_step(step, ny)
    rows = np.floor(np.arange(-ny, ny) * step + 0.5).astype(int) + ny // 2
    return rows[(rows >= 0) & (rows < ny)]


def _caipirinha(shape: tuple[int, int], acceleration: float) -> np.ndarray:
    if acceleration % 1:
        raise RffastError(f"CAIPIRINHA's acceleration is a whole number; got {acceleration:g}")
    _check_step(acceleration, max(shape))
    size = int(acceleration)
    periods = [py for py in range(1, size + 1) if size % py == 0]
    lattices = np.array([(py, size // py, shear) for py in periods for shear in range(py)])
    # Of two lattices whose nearest aliases are as far, the sheared one has fewer of them.
    py, px, shear = lattices[np.lexsort((lattices[:, 2] == 0, -roundness_of(lattices)))[0]]
    ky, kz = frequencies(shape)
    return (kz % px == 0) & ((ky - shear * (kz // px)) % py == 0)


def _check_step(step: float, side: int) -> None:
    if step > side:
        raise RffastError(f"a step of {step:g} is more than the matrix's {side} lines")


def _poisson_disc(is_free: np.ndarray, n_points: int, rng: np.random.Generator) -> np.ndarray:
    """Flat indices of `n_points` free cells, by dart throwing with the largest discs that fit.

    Each cell's dart lies anywhere within it. On the grid itself distances take few values, and the
    density would fall in steps.
    """
    from mri_rffast.sampling.darts import throw_darts

    ny, nx = shape = is_free.shape
    ky, kz = frequencies((ny, nx))
    growth = DISC_KNEE + np.hypot(2 * ky / ny, 2 * kz / nx)
    positions = ky + rng.random(shape) + 1j * (kz + rng.random(shape))
    kept = turns = rng.permutation(np.flatnonzero(is_free))
    # Discs of the upper size leave fewer points than are wanted, even along a single row.
    low, high = 0.0, math.log1p(is_free.size / max(n_points, 1) / DISC_KNEE)
    for _ in range(N_BISECTIONS):
        middle = (low + high) / 2
        found = turns[throw_darts(turns, positions, math.expm1(middle) * growth)]
        if len(found) >= n_points:
            low, kept = middle, found
        else:
            high = middle
    return kept[:n_points]
