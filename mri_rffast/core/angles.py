"""Compiled conversions between angles, in turns, and complex numbers.

Most of a 1D decode goes into these. A short table and a few Taylor terms reach double precision
several times faster than the C library does.
"""

import numpy as np

from mri_rffast.compiled import kernel

# The top 8 bits of a 64-bit fraction of a turn pick a point on the circle.
POINTS = np.exp(2j * np.pi * np.fft.fftfreq(256))
LOW_BITS = 56
# The angles, in turns, whose tangents are multiples of 1 / N_SLOPES.
N_SLOPES = 64
SLOPE_TURNS = np.arctan(np.arange(N_SLOPES + 1) / N_SLOPES) / (2 * np.pi)


@kernel
def rotation(fraction: np.uint64, remainder: float, member: int) -> complex:
    """`exp(2 pi i member (fraction / 2**64 + remainder))`: one entry of a steering vector."""
    bits = fraction * np.uint64(member)
    point = (bits + np.uint64(1 << LOW_BITS - 1)) >> np.uint64(LOW_BITS)
    rest = np.int64(bits - (point << np.uint64(LOW_BITS)))
    x = 2 * np.pi * (rest * 2.0**-64 + member * remainder)
    xx = x * x
    cosine = 1 + xx * (-1 / 2 + xx * (1 / 24 - xx * (1 / 720)))
    sine = x * (1 + xx * (-1 / 6 + xx * (1 / 120)))
    return POINTS[point] * complex(cosine, sine)


@kernel
def turns_of(value: complex) -> float:
    """The angle of `value`, from -1/2 to 1/2 of a turn."""
    across, up = abs(value.real), abs(value.imag)
    small, large = min(across, up), max(across, up)
    slope = small / large
    if not slope <= 1:  # Zero has no angle.
        return 0.0
    nearest = int(N_SLOPES * slope + 0.5)
    x = (N_SLOPES * slope - nearest) / (N_SLOPES + slope * nearest)
    xx = x * x
    turns = SLOPE_TURNS[nearest] + x / (2 * np.pi) * (1 + xx * (-1 / 3 + xx * (1 / 5 - xx / 7)))
    turns = 0.25 - turns if up > across else turns
    turns = 0.5 - turns if value.real < 0 else turns
    return np.copysign(turns, value.imag)
