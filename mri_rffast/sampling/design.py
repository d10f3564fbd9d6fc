"""Graded CRT masks: a few complete shifts for peeling, and more shifts towards the centre."""

import math
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred, frequencies
from mri_rffast.sampling.density import DEFAULT_CENTRE, Density, default_density
from mri_rffast.sampling.grading import (
    graded_lines,
    graded_points,
    in_frame,
    interleaved_turns,
    sampling_turns,
)
from mri_rffast.sampling.kspace_grid import checked_shape, seeded, stage_indices
from mri_rffast.sampling.lattices import choose_stages, successive_stages
from mri_rffast.sampling.mask import Mask

# A default centre shrinks until it takes no more than this share of the samples.
MAX_CENTRE_SHARE = 0.5
# Far more than a scan has, and few enough that a typing error cannot exhaust memory.
MAX_FRAMES = 10_000


def design_mask(
    shape: tuple[int, int],
    acceleration: float = 4,
    lines: bool = False,
    seed: int = 0,
    *,
    centre: int | tuple[int, int] | None = None,
    elliptical: bool = False,
    partial_fourier: float = 1,
    coils: int = 1,
) -> Mask:
    """A mask of exactly `round(ny * nx / acceleration)` points or `round(ny / acceleration)` rows.

    Args:
        shape: `(ny, nx)`.
        acceleration: All grid points over the points acquired; 1 is the full grid.
        lines: Keep or drop whole rows, as a 2D scan must.
        seed: Picks the shifts.
        centre: Rows and columns (one number for both) that are fully sampled; a line mask uses
            the rows. By default 24, or fewer if that would take over half of the samples.
        elliptical: Leave out the corners of k-space. For point masks.
        partial_fourier: The share of the rows that may be acquired, above 0.5; the first go.
        coils: Of the receive array. Several get a flatter density, whose samples do not mirror
            each other. Their lines are evenly spaced round a centre of 16, whatever the seed.

    Example:
        >>> import mri_rffast as rf
        >>> rf.design_mask((256, 256), acceleration=4)
        <Mask 256x256, 16384 samples, 4.00x, 3 stages>
    """
    options: dict[str, Any] = {"elliptical": elliptical, "partial_fourier": partial_fourier}
    return design_masks(shape, 1, acceleration, lines, seed, centre=centre, coils=coils, **options)[
        0
    ]


def design_masks(
    shape: tuple[int, int],
    n_frames: int,
    acceleration: float = 4,
    lines: bool = False,
    seed: int = 0,
    *,
    centre: int | tuple[int, int] | None = None,
    elliptical: bool = False,
    partial_fourier: float = 1,
    coils: int = 1,
) -> tuple[Mask, ...]:
    """A mask for each frame of a series, such that neighbouring frames cover k-space between them.

    All have the same stages, centre and number of samples, and differ in their shifts. The first is
    that of `design_mask`, whose options these are. More frames leave the earlier ones as they were.

    Example:
        >>> import mri_rffast as rf
        >>> [mask.n_samples for mask in rf.design_masks((64, 64), 3, acceleration=8)]
        [512, 512, 512]
    """
    density = default_density(acceleration, lines, coils)
    options: dict[str, Any] = {"elliptical": elliptical, "partial_fourier": partial_fourier}
    return graded_masks(
        shape, n_frames, acceleration, lines, seed, density, centre=centre, **options
    )


def graded_masks(
    shape: tuple[int, int],
    n_frames: int,
    acceleration: float,
    lines: bool,
    seed: int,
    density: Density,
    *,
    centre: int | tuple[int, int] | None = None,
    elliptical: bool = False,
    partial_fourier: float = 1,
) -> tuple[Mask, ...]:
    """`design_masks` with any `density`."""
    shape = ny, nx = checked_shape(shape)
    rng = seeded(seed)
    if not (isinstance(n_frames, Integral) and 1 <= n_frames <= MAX_FRAMES):
        raise RffastError(f"a series has from 1 to {MAX_FRAMES} frames; got {n_frames}")
    if lines and elliptical:
        raise RffastError("a line mask keeps whole rows, so it cannot have elliptical corners")
    allowed, inner = _allowed(shape, elliptical, partial_fourier)
    budget = round(ny / acceleration) * nx if lines else round(ny * nx / acceleration)
    if budget > allowed.sum():
        least = math.ceil(100 * ny * nx / allowed.sum()) / 100
        raise RffastError(f"with parts of k-space left out, the acceleration is at least {least}")

    size = centre_size(shape, inner, centre, budget, lines, density.centre)
    fixed = np.zeros(shape, bool)
    fixed[centred(ny, size[0]), centred(nx, size[1])] = True
    fixed[ny // 2] = True  # The vertical difference vanishes on this row, so it must be measured.
    check_centre_fits(fixed, budget, acceleration)
    if (fixed & ~allowed).any():
        raise RffastError("the centre reaches into the part of k-space that is left out")
    if lines:
        frames = graded_lines(fixed[:, 0], allowed[:, 0], budget // nx, n_frames, density, rng)
        return tuple(Mask(np.repeat(rows[:, None], nx, axis=1), centre=size) for rows in frames)

    wanted = density.complete_share * budget / (ny * nx)
    spare = (budget - fixed.sum()) / (ny * nx)
    first = choose_stages(inner, wanted, spare, rng) if spare else ()
    if density.is_interleaved:
        turns = interleaved_turns(_sampled_by(first, shape), rng)
    else:
        turns = sampling_turns(shape, first, rng)
    masks = []
    for frame, stages in enumerate(islice(successive_stages(first, rng), n_frames)):
        complete, turn = fixed | _sampled_by(stages, shape), in_frame(turns, frame)
        array = graded_points(complete, allowed, budget, stages, turn, density.fall)
        masks.append(Mask(array, stages, size))
    return tuple(masks)


def _sampled_by(stages: tuple[Stage, ...], shape: tuple[int, int]) -> np.ndarray:
    array = np.zeros(shape, bool)
    for stage in stages:
        array[stage_indices(stage, shape)] = True
    return array


def check_centre_fits(fixed: np.ndarray, budget: int, acceleration: float) -> None:
    """Raise if the samples `fixed`, `(ny, nx)`, are more than `budget`."""
    if fixed.sum() > budget:
        ny, nx = fixed.shape
        most = math.floor(100 * ny * nx / fixed.sum()) / 100
        raise RffastError(
            f"acceleration {acceleration:g} leaves {budget} samples of {ny}x{nx}, but the centre "
            f"needs {fixed.sum()}; the largest possible acceleration is {most:g}"
        )


def _allowed(
    shape: tuple[int, int], elliptical: bool, partial_fourier: float
) -> tuple[np.ndarray, tuple[int, int]]:
    """Where samples may lie, and the size of a centred rectangle inside that."""
    if not (isinstance(partial_fourier, Real) and 0.5 < partial_fourier <= 1):
        raise RffastError(f"partial Fourier is above 0.5 and at most 1; got {partial_fourier}")
    ny, nx = shape
    ky, kx = frequencies(shape)
    allowed, rows, columns = np.ones(shape, bool), ny, nx
    if elliptical:
        allowed = np.hypot(2 * ky / ny, 2 * kx / nx) <= 1
        rows, columns = (max(1, int(n / math.sqrt(2))) for n in shape)
    if dropped := ny - math.ceil(ny * partial_fourier):
        allowed[:dropped] = False
        rows = min(rows, 2 * (ny // 2 - dropped) + 1)
    return allowed, (rows, columns)


def centre_size(
    shape: tuple[int, int],
    inner: tuple[int, int],
    centre: int | tuple[int, int] | None,
    budget: int,
    lines: bool,
    widest: int = DEFAULT_CENTRE,
) -> tuple[int, int]:
    """The rows and columns of the centre asked for, or of the default one within `inner`."""
    nx = shape[1]
    if centre is None:
        for width in range(widest, 0, -1):
            rows, columns = min(width, inner[0]), nx if lines else min(width, inner[1])
            taken = (rows - 1) * columns + nx
            if rows * columns <= MAX_CENTRE_SHARE * budget and taken <= budget:
                break
        return rows, columns
    sides = tuple(centre) if isinstance(centre, tuple | list) else (centre, centre)
    sides = (sides[0], nx) if lines and len(sides) == 2 else sides
    if len(sides) != 2 or not all(
        isinstance(side, int | np.integer) and 1 <= side <= n
        for side, n in zip(sides, shape, strict=True)
    ):
        raise RffastError(f"a centre of {centre} does not fit a {shape[0]}x{nx} matrix")
    return int(sides[0]), int(sides[1])
