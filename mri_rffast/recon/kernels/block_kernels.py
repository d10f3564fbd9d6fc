"""The compiled side of the block prior.

The image is cut into 8 tiles that are processed side by side: one vector holds the in-phase and the
quadrature value of the same pixel of each tile. Indices into `tiles` and `work` count vectors.
"""

from typing import Any

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.recon.kernels.lanes import larger, load, partner, spread, store

BLOCK, HOP = 8, 4
AREA = BLOCK * BLOCK
TILES_DOWN, TILES_ACROSS = 4, 2
# A frequency's power is judged with this much of each neighbour's, and of the other part's.
NEIGHBOUR, OTHER_PART = 0.1, 0.1
# A block's mean is removed below this multiple of the floor. Knowing that air is empty is what
# fills in low frequencies, under masks that leave gaps near the centre.
AIR = 3.0
# Where things lie in `work`. The two strips, of BLOCK vectors per column, come last.
SPECTRUM, POWER, BLURRED, STRIPS = range(0, 4 * AREA, AREA)

# At half overlap the squares of a sine window add up to 1, so the blocks add up to the image.
_SINE = np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK)
_CONSTANT = np.fft.fft2(np.outer(_SINE, _SINE))
# Its first half, with the transform's scale, and the spectrum of a constant block, with 1 at DC.
WINDOW = tuple(_SINE[:HOP] / np.sqrt(BLOCK))
FLAT = ((_CONSTANT.real - _CONSTANT.imag) / _CONSTANT[0, 0].real).astype(np.float32).ravel()
ROOT_2 = np.sqrt(2)

# Its square is still a normal single-precision number.
TINY = np.float32(1e-18)
# A phase is kept as two 16-bit multiples of this. A series has two for each of its pixels.
UNIT = np.float32(1 / 32767)

# BLOCK vectors.
Block = tuple[Any, ...]


@kernel
def cut(
    image: np.ndarray, phase: np.ndarray, top: int, left: int, line: np.ndarray, tiles: np.ndarray
) -> None:
    """Fill `tiles`, `(rows, columns, 8)`, with `image / phase`. It wraps round into the margins.

    Each tile's first pixel goes to row `top` and column `left`, which may lie outside `tiles`.
    `line` is a workspace for one of its rows.
    """
    ny, nx = image.shape
    height, width = -(-ny // TILES_DOWN), -(-nx // TILES_ACROSS)
    for row in range(tiles.shape[0]):
        for tile in range(tiles.shape[2]):
            y = (tile // TILES_ACROSS * height + row - top) % ny
            x, done = (tile % TILES_ACROSS * width - left) % nx, 0
            while done < len(line):
                values, phases, part = image[y, x:], phase[y, x:], line[done:]
                for i in range(min(len(values), len(part))):
                    part[i] = values[i] * complex(phases[i, 0] * UNIT, phases[i, 1] * -UNIT)
                x, done = 0, done + len(values)
            target = tiles[row]
            for column in range(len(line)):
                target[column, tile] = line[column]


@kernel
def paste(tiles: np.ndarray, phase: np.ndarray, top: int, left: int, image: np.ndarray) -> None:
    """The inverse of `cut`, without the first and last `HOP` columns, which lack a block."""
    ny, nx = image.shape
    height, width = -(-ny // TILES_DOWN), -(-nx // TILES_ACROSS)
    first, last = max(HOP - left, 0), min(tiles.shape[1] - HOP - left, width)
    for row in range(height):
        for tile in range(tiles.shape[2]):
            y, x = tile // TILES_ACROSS * height + row, tile % TILES_ACROSS * width
            if y < ny and first < last:
                source = tiles[row + top, first + left :]
                values, phases = image[y, x + first : x + last], phase[y, x + first : x + last]
                for i in range(len(values)):
                    values[i] = source[i, tile]
                for i in range(len(values)):
                    values[i] *= complex(phases[i, 0] * UNIT, phases[i, 1] * UNIT)


@kernel
def hartley(x: Block) -> Block:
    """Hartley's transform of 8 vectors, unscaled: `sum of x[j] * cas(2 pi j k / 8)`."""
    a, b, c, d = x[0] + x[4], x[0] - x[4], x[2] + x[6], x[2] - x[6]
    e, f, g, h = x[1] + x[5], (x[1] - x[5]) * ROOT_2, x[3] + x[7], (x[3] - x[7]) * ROOT_2
    even, odd = (a + c, b + d, a - c, b - d), (e + g, f, e - g, h)
    low = even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3]
    high = even[0] - odd[0], even[1] - odd[1], even[2] - odd[2], even[3] - odd[3]
    return (*low, *high)


@kernel
def windowed(x: Block) -> Block:
    a, b, c, d = WINDOW
    return x[0] * a, x[1] * b, x[2] * c, x[3] * d, x[4] * d, x[5] * c, x[6] * b, x[7] * a


@kernel
def take(array: np.ndarray, at: int, step: int) -> Block:
    a, b, c = load(array, at), load(array, at + step), load(array, at + 2 * step)
    d, e = load(array, at + 3 * step), load(array, at + 4 * step)
    f, g = load(array, at + 5 * step), load(array, at + 6 * step)
    return a, b, c, d, e, f, g, load(array, at + 7 * step)


@kernel
def put(x: Block, array: np.ndarray, at: int) -> None:
    for i in range(BLOCK):
        store(array, at + i, x[i])


@kernel
def add(x: Block, array: np.ndarray, at: int, step: int) -> None:
    for i in range(BLOCK):
        store(array, at + i * step, load(array, at + i * step) + x[i])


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
def garrote(power: Any, floor: float) -> Any:
    """`max(1 - floor / power, 0)`. A denormal `power` has no reciprocal, so it never divides."""
    power = larger(power, floor)
    return (power - floor) / power


@kernel
def attenuate(work: np.ndarray, floor: float) -> None:
    """Scale each frequency of one block by `max(1 - floor / power, 0)`, and its mean alike."""
    mean, own, last = load(work, SPECTRUM), 1 - 2 * NEIGHBOUR, BLOCK - 1
    for i in range(AREA):
        store(work, SPECTRUM + i, load(work, SPECTRUM + i) - mean * FLAT[i])
    power = mean * mean
    mean = mean * garrote(power + partner(power), AIR * floor)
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
            gain = garrote(twice + partner(twice) * OTHER_PART, 2 * floor)
            at = SPECTRUM + row + v
            store(work, at, load(work, at) * gain + mean * FLAT[row + v])


@kernel
def shrink_tiles(tiles: np.ndarray, floor: float, work: np.ndarray, result: np.ndarray) -> None:
    """Attenuate every block of `tiles` and add them up in `result`, of the same shape."""
    rows, columns = tiles.shape[:2]
    before, after = STRIPS, STRIPS + columns * BLOCK
    for i in range(rows * columns):
        store(result, i, spread(0))
    for y in range(0, (rows - HOP) * columns, HOP * columns):
        for x in range(columns):
            put(hartley(windowed(take(tiles, y + x, columns))), work, before + x * BLOCK)
            for u in range(BLOCK):
                store(work, after + x * BLOCK + u, spread(0))
        for x in range(0, (columns - HOP) * BLOCK, HOP * BLOCK):
            for u in range(BLOCK):
                row = hartley(windowed(take(work, before + x + u, BLOCK)))
                put(row, work, SPECTRUM + u * BLOCK)
            unfold(work)
            attenuate(work, floor)
            unfold(work)
            for u in range(BLOCK):
                row = windowed(hartley(take(work, SPECTRUM + u * BLOCK, 1)))
                add(row, work, after + x + u, BLOCK)
        for x in range(columns):
            add(windowed(hartley(take(work, after + x * BLOCK, 1))), result, y + x, columns)


@kernel
def phase_of(values: np.ndarray, phase: np.ndarray) -> None:
    """The cosine and sine of the phase of each of `values`, in `UNIT`s. That of zero is 0."""
    for i in range(len(values)):
        real, imaginary = values[i].real, values[i].imag
        real = real if abs(real) + abs(imaginary) > TINY else np.float32(1)
        scale = np.float32(1 / UNIT) / np.sqrt(real * real + imaginary * imaginary)
        phase[i, 0], phase[i, 1] = np.rint(real * scale), np.rint(imaginary * scale)
