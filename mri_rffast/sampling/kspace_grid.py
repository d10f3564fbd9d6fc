"""Where stages and the fully sampled centre lie on centred k-space."""

from math import gcd, inf
from numbers import Real

import numpy as np

from mri_rffast.core.stage import Stage
from mri_rffast.errors import RffastError
from mri_rffast.fourier import centred

# Far above any scanner's matrix, and small enough that a typing error cannot exhaust memory.
MAX_SIDE = 8192


def checked_shape(shape: object) -> tuple[int, int]:
    """`shape` as two plain integers, or an error."""
    sides = list(shape) if isinstance(shape, tuple | list | np.ndarray) else []
    if len(sides) != 2 or not all(
        isinstance(n, int | np.integer) and 1 <= n <= MAX_SIDE for n in sides
    ):
        raise RffastError(f"a matrix is two whole numbers from 1 to {MAX_SIDE}; got {shape}")
    return int(sides[0]), int(sides[1])


def check_acceleration(acceleration: object) -> None:
    if not (isinstance(acceleration, Real) and 1 <= float(acceleration) < inf):
        raise RffastError(f"the acceleration must be a number, 1 or more; got {acceleration}")


def seeded(seed: object) -> np.random.Generator:
    """The generator for a user's seed."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise RffastError(f"a seed is a whole number, 0 or more; got {seed}")
    return np.random.default_rng(seed)


def stage_indices(stage: Stage, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Rows and columns, in centred k-space of `shape`, of `stage.positions()`."""
    return tuple(
        (position + grid // 2) % grid - grid // 2 + n // 2
        for position, grid, n in zip(stage.positions(), stage.shape, shape, strict=True)
    )


def transposed_stage(stage: Stage) -> Stage:
    """The same samples with the axes swapped."""
    (py, px), shear = stage.period, stage.shear
    step = gcd(py, shear)
    across = px * py // step
    return Stage(
        (stage.shape[1], stage.shape[0]),
        (across, step),
        px * pow(shear // step, -1, py // step) % across,
        tuple((x, y) for y, x in stage.shifts),
    )


def whole_centre(array: np.ndarray) -> tuple[int, int]:
    """Rows and columns of a fully sampled centred rectangle, grown as evenly as it will go."""
    ny, nx = array.shape
    if not array[ny // 2, nx // 2]:
        return 0, 0
    rows = columns = 1
    while True:
        before = rows, columns
        if rows < ny and array[centred(ny, rows + 1), centred(nx, columns)].all():
            rows += 1
        if columns < nx and array[centred(ny, rows), centred(nx, columns + 1)].all():
            columns += 1
        if (rows, columns) == before:
            return before
