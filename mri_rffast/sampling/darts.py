"""The compiled loop of a Poisson disc."""

import numpy as np

from mri_rffast.compiled import kernel


@kernel
def throw_darts(turns: np.ndarray, positions: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Flags the darts that lie outside the disc of every dart that was kept before them.

    Args:
        turns: Flat indices of the grid's cells, in the order of throwing.
        positions: `(ny, nx)`: where each cell's dart lies within it, as `row + 1j * column`.
        radii: `(ny, nx)`: of each dart's disc.
    """
    ny, nx = radii.shape
    is_kept, is_covered = np.zeros(len(turns), np.bool_), np.zeros((ny, nx), np.bool_)
    for turn, cell in enumerate(turns):
        y, x = divmod(cell, nx)
        if is_covered[y, x]:
            continue
        is_kept[turn], reach = True, int(radii[y, x]) + 1
        for row in range(max(y - reach, 0), min(y + reach + 1, ny)):
            for column in range(max(x - reach, 0), min(x + reach + 1, nx)):
                step = positions[row, column] - positions[y, x]
                is_covered[row, column] |= step.real**2 + step.imag**2 < radii[y, x] ** 2
    return is_kept
