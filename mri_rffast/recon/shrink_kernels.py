"""The compiled side of `recon.shrink`.

The image is cut into 8 tiles that are processed side by side: one vector holds the in-phase and the
quadrature value of the same pixel of each tile. Indices into `tiles` and `work` count vectors.
"""

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.recon.lanes import larger, load, partner, spread, store

BLOCK, HOP = 8, 4
AREA = BLOCK * BLOCK
TILES_DOWN, TILES_ACROSS = 4, 2
# A frequency's power is judged with this much of each neighbour's, and of the other part's.
NEIGHBOUR, OTHER_PART = 0.1, 0.1
# Where things lie in `work`. The two strips, of BLOCK vectors per column, come last.
SPECTRUM, POWER, BLURRED, STRIPS = range(0, 4 * AREA, AREA)


@kernel
def cut(image: np.ndarray, phase: np.ndarray, top: int, left: int, tiles: np.ndarray) -> None:
    """Fill `tiles`, `(rows, columns, 8)`, with `image / phase`. It wraps round into the margins."""
    ny, nx = image.shape
    height, width = -(-ny // TILES_DOWN), -(-nx // TILES_ACROSS)
    for row in range(tiles.shape[0]):
        for tile in range(tiles.shape[2]):
            y = (tile // TILES_ACROSS * height + row - top) % ny
            x = np.uint64((tile % TILES_ACROSS * width - left) % nx)
            values, phases, target = image[y], phase[y], tiles[row]
            for column in range(tiles.shape[1]):
                target[column, tile] = values[x] * phases[x].conjugate()
                x = x + np.uint64(1) if x < np.uint64(nx - 1) else np.uint64(0)


@kernel
def paste(tiles: np.ndarray, phase: np.ndarray, top: int, left: int, image: np.ndarray) -> None:
    """The inverse of `cut`."""
    ny, nx = image.shape
    height, width = -(-ny // TILES_DOWN), -(-nx // TILES_ACROSS)
    for row in range(height):
        for tile in range(tiles.shape[2]):
            y, x = tile // TILES_ACROSS * height + row, tile % TILES_ACROSS * width
            if y < ny:
                source = tiles[row + top, left:]
                values, phases = image[y, x : x + width], phase[y, x : x + width]
                for column in range(len(values)):
                    values[column] = source[column, tile] * phases[column]


@kernel
def multiply(
    matrix: np.ndarray,
    source: np.ndarray,
    start: int,
    step: int,
    target: np.ndarray,
    first: int,
    stride: int,
    add: bool,
) -> None:
    """`matrix`, flat, times 8 vectors of `source`, written or added to 8 vectors of `target`."""
    a, b = load(source, start), load(source, start + step)
    c, d = load(source, start + 2 * step), load(source, start + 3 * step)
    e, f = load(source, start + 4 * step), load(source, start + 5 * step)
    g, h = load(source, start + 6 * step), load(source, start + 7 * step)
    for k in range(BLOCK):
        at, i = first + k * stride, k * BLOCK
        total = load(target, at) if add else spread(0)
        total = total + a * matrix[i] + b * matrix[i + 1] + c * matrix[i + 2] + d * matrix[i + 3]
        total = total + e * matrix[i + 4] + f * matrix[i + 5] + g * matrix[i + 6]
        store(target, at, total + h * matrix[i + 7])


@kernel
def unfold(work: np.ndarray) -> None:
    """From the separable Hartley transform to the 2D one, which tells the diagonals apart.

    It is its own inverse.
    """
    for u in range(1, BLOCK // 2):
        for v in range(1, BLOCK // 2):
            p, q = SPECTRUM + u * BLOCK, SPECTRUM + (BLOCK - u) * BLOCK
            a, b = load(work, p + v), load(work, q + v)
            c, d = load(work, p + BLOCK - v), load(work, q + BLOCK - v)
            half = (a + b + c + d) * 0.5
            store(work, p + v, half - d)
            store(work, q + v, half - c)
            store(work, p + BLOCK - v, half - b)
            store(work, q + BLOCK - v, half - a)


@kernel
def attenuate(work: np.ndarray, flat: np.ndarray, floor: float) -> None:
    """Scale each frequency of one block by `max(1 - floor / power, 0)`, sparing its mean.

    `flat` is the spectrum of a constant block, with 1 at DC.
    """
    mean, own, last = load(work, SPECTRUM), 1 - 2 * NEIGHBOUR, BLOCK - 1
    for i in range(AREA):
        store(work, SPECTRUM + i, load(work, SPECTRUM + i) - mean * flat[i])
    for u in range(BLOCK):
        for v in range(BLOCK):
            a = load(work, SPECTRUM + u * BLOCK + v)
            b = load(work, SPECTRUM + (-u & last) * BLOCK + (-v & last))
            store(work, POWER + u * BLOCK + v, a * a + b * b)
    for i in range(AREA):
        sides = load(work, POWER + (i - BLOCK) % AREA) + load(work, POWER + (i + BLOCK) % AREA)
        store(work, BLURRED + i, load(work, POWER + i) * own + sides * NEIGHBOUR)
    for row in range(0, AREA, BLOCK):
        for v in range(BLOCK):
            at = BLURRED + row
            sides = load(work, at + (v - 1 & last)) + load(work, at + (v + 1 & last))
            twice = load(work, at + v) * own + sides * NEIGHBOUR
            gain = larger(1 - 2 * floor / (twice + partner(twice) * OTHER_PART), 0)
            at = SPECTRUM + row + v
            store(work, at, load(work, at) * gain + mean * flat[row + v])


@kernel
def shrink_tiles(
    tiles: np.ndarray, basis: np.ndarray, floor: float, work: np.ndarray, result: np.ndarray
) -> None:
    """Attenuate every block of `tiles` and add them up in `result`, of the same shape.

    `basis` is `(3, AREA)`: the windowed transform, its transpose, and `attenuate`'s `flat`.
    """
    forward, backward, flat = basis[0], basis[1], basis[2]
    rows, columns = tiles.shape[:2]
    before, after = STRIPS, STRIPS + columns * BLOCK
    for i in range(rows * columns):
        store(result, i, spread(0))
    for y in range(0, rows - HOP, HOP):
        for x in range(columns):
            multiply(forward, tiles, y * columns + x, columns, work, before + x * BLOCK, 1, False)
            for u in range(BLOCK):
                store(work, after + x * BLOCK + u, spread(0))
        for x in range(0, (columns - HOP) * BLOCK, HOP * BLOCK):
            for u in range(BLOCK):
                multiply(forward, work, before + x + u, BLOCK, work, SPECTRUM + u * BLOCK, 1, False)
            unfold(work)
            attenuate(work, flat, floor)
            unfold(work)
            for u in range(BLOCK):
                multiply(backward, work, SPECTRUM + u * BLOCK, 1, work, after + x + u, BLOCK, True)
        for x in range(columns):
            multiply(backward, work, after + x * BLOCK, 1, result, y * columns + x, columns, True)
