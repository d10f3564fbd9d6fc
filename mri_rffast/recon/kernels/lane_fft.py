"""The FFT of refinement's inner loop: eight lines at once, in place, in single precision.

NumPy's and SciPy's wheels use 128-bit vectors whatever the processor has, and their FFTs would take
half of a reconstruction. `scripts/benchmark_speed.py` measures this one against them.

It is Gentleman and Sande's decimation in frequency (AFIPS 29:563, 1966). With `n = r m` and
`w = exp(-2 pi i / n)`, a pass of radix `r` leaves `r` transforms of length `m`:

    X[k + r l] = sum_j w^(r j l) (w^(j k) sum_q w^(m q k) x[j + m q]).
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy import fft

from mri_rffast.compiled import kernel
from mri_rffast.recon.kernels.lanes import (
    N_LANES,
    load,
    load_from,
    partner,
    spread,
    store,
    store_from,
    transposed,
)
from mri_rffast.threads import ONE_THREAD, Threads

# Complex numbers in a vector.
N_LINES = N_LANES // 2
# NumPy is quicker for a length with a larger prime factor.
MAX_RADIX = 31
# A thread takes lines with about so many points in all. Fewer are done before it has woken.
PART_SIZE = 2**17
SIGNS = np.array([-1, 1] * N_LINES, np.float32)

Plan = tuple[np.ndarray, np.ndarray, np.ndarray]


def transform(
    plane: np.ndarray, axes: tuple[int, ...], inverse: bool = False, threads: Threads = ONE_THREAD
) -> np.ndarray:
    """A contiguous complex64 `plane`, overwritten by its orthonormal FFT along `axes`, 0 and 1."""
    if plane.dtype != np.complex64 or not plane.flags.c_contiguous:
        raise TypeError("the kernel reads raw memory, so it needs contiguous complex64")
    for axis in axes:
        n, n_lines = plane.shape[axis], plane.shape[1 - axis]
        plan = _plan(n, inverse)
        if min(n, n_lines) < N_LINES or plan[0][-1] > MAX_RADIX:
            (fft.ifft if inverse else fft.fft)(plane, axis=axis, norm="ortho", out=plane)
        elif threads.count == 1 or plane.size <= PART_SIZE:
            _transform(plane, axis, *plan, n_lines, 0, 0)
        else:
            width = N_LINES * -(-PART_SIZE // (N_LINES * n))
            threads.map(partial(_transform, plane, axis, *plan, width), -(-n_lines // width))
    return plane


def scipy_transform(
    plane: np.ndarray, axes: tuple[int, ...], inverse: bool = False, threads: Threads = ONE_THREAD
) -> np.ndarray:
    """`transform`, by SciPy."""
    from scipy.fft import fftn, ifftn

    plane[:] = (ifftn if inverse else fftn)(plane, axes=axes, norm="ortho", workers=threads.count)
    return plane


@lru_cache(maxsize=16)
def _plan(n: int, inverse: bool) -> Plan:
    """The radices, the powers of `w`, and where the passes leave each frequency.

    The inverse is the same transform, with its frequencies counted backwards.
    """
    radices, left = [], n
    for radix in (4, 2, *range(3, n + 1, 2)):
        while left % radix == 0:
            radices.append(radix)
            left //= radix
    order = np.arange(n).reshape(radices).T.ravel()
    roots = np.exp(-2j * np.pi * np.arange(n) / n).astype(np.complex64)
    return np.array(radices, np.int64), roots, order[-np.arange(n)] if inverse else order


@kernel
def _transform(
    plane: np.ndarray,
    axis: int,
    radices: np.ndarray,
    roots: np.ndarray,
    order: np.ndarray,
    width: int,
    part: int,
    _thread: int,
) -> None:
    """The lines from `part * width` on, `width` of them."""
    n, nx, n_lines = len(roots), plane.shape[1], plane.shape[1 - axis]
    # A vector for each point of a line, and a radix of them to spare.
    work = np.empty((n + MAX_RADIX, N_LINES), np.complex64)
    scale = spread(1 / np.sqrt(n))
    for first in range(part * width, min((part + 1) * width, n_lines), N_LINES):
        # The last lines fill up their vectors with some before them, which are not written back.
        line = min(first, n_lines - N_LINES)
        if axis == 0:
            for y in range(n):
                store(work, y, load_from(plane, y * nx + line) * scale)
        else:
            for start in range(0, n, N_LINES):
                x = min(start, n - N_LINES)
                square = transposed(_rows(plane, line * nx + x, nx))
                for i in range(N_LINES):
                    store(work, x + i, square[i] * scale)
        length = n
        for radix in radices:
            if radix == 4:
                _fours(work, roots, length)
            elif radix == 2:
                _twos(work, roots, length)
            else:
                _odds(work, roots, length, radix)
            length //= radix
        if axis == 0 and line == first:
            for y in range(n):
                store_from(plane, y * nx + line, load(work, order[y]))
        elif axis == 0:
            for y in range(n):
                for x in range(first, n_lines):
                    plane[y, x] = work[order[y], x - line]
        else:
            for start in range(0, n, N_LINES):
                x = min(start, n - N_LINES)
                square = transposed(_picked(work, order, x))
                for i in range(N_LINES):
                    if line + i >= first:
                        store_from(plane, (line + i) * nx + x, square[i])


@kernel
def _rows(plane: np.ndarray, at: int, nx: int) -> tuple[Any, ...]:
    a, b, c = load_from(plane, at), load_from(plane, at + nx), load_from(plane, at + 2 * nx)
    d, e = load_from(plane, at + 3 * nx), load_from(plane, at + 4 * nx)
    f, g = load_from(plane, at + 5 * nx), load_from(plane, at + 6 * nx)
    return a, b, c, d, e, f, g, load_from(plane, at + 7 * nx)


@kernel
def _picked(work: np.ndarray, order: np.ndarray, x: int) -> tuple[Any, ...]:
    a, b, c = load(work, order[x]), load(work, order[x + 1]), load(work, order[x + 2])
    d, e, f = load(work, order[x + 3]), load(work, order[x + 4]), load(work, order[x + 5])
    return a, b, c, d, e, f, load(work, order[x + 6]), load(work, order[x + 7])


@kernel
def _times_i(x: Any) -> Any:
    return partner(x) * load(SIGNS, 0)


@kernel
def _turned(x: Any, root: complex) -> Any:
    return x * root.real + partner(x) * (load(SIGNS, 0) * root.imag)


@kernel
def _twos(work: np.ndarray, roots: np.ndarray, length: int) -> None:
    m, count = length // 2, len(roots) // length
    for j in range(m):
        root = roots[j * count]
        for part in range(count):
            at = part * length + j
            a, b = load(work, at), load(work, at + m)
            store(work, at, a + b)
            store(work, at + m, _turned(a - b, root))


@kernel
def _fours(work: np.ndarray, roots: np.ndarray, length: int) -> None:
    m, count = length // 4, len(roots) // length
    for j in range(m):
        one, two, three = roots[j * count], roots[2 * j * count], roots[3 * j * count]
        for part in range(count):
            at = part * length + j
            a, b = load(work, at), load(work, at + m)
            c, d = load(work, at + 2 * m), load(work, at + 3 * m)
            a, b, c, d = a + c, b + d, a - c, _times_i(b - d)
            a, b, c, d = a + b, c - d, a - b, c + d
            if j:
                b, c, d = _turned(b, one), _turned(c, two), _turned(d, three)
            store(work, at, a)
            store(work, at + m, b)
            store(work, at + 2 * m, c)
            store(work, at + 3 * m, d)


@kernel
def _odds(work: np.ndarray, roots: np.ndarray, length: int, radix: int) -> None:
    """Points `q` and `radix - q` share a cosine and a sine, and so do frequencies."""
    n, m, half = len(roots), length // radix, radix // 2
    count, turn = n // length, n // radix
    for j in range(m):
        for part in range(count):
            at = part * length + j
            first = total = load(work, at)
            for q in range(1, half + 1):
                a, b = load(work, at + q * m), load(work, at + (radix - q) * m)
                store(work, n + q, a + b)
                store(work, n + half + q, _times_i(a - b))
                total = total + (a + b)
            store(work, at, total)
            for k in range(1, half + 1):
                even, odd, angle = first, spread(0), 0
                for q in range(1, half + 1):
                    angle += k * turn - (n if angle + k * turn >= n else 0)
                    root = roots[np.uint64(angle)]
                    even = even + load(work, n + q) * root.real
                    odd = odd + load(work, n + half + q) * root.imag
                a, b = even + odd, even - odd
                if j:
                    a = _turned(a, roots[k * j * count])
                    b = _turned(b, roots[(radix - k) * j * count])
                store(work, at + k * m, a)
                store(work, at + (radix - k) * m, b)
