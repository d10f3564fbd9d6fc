"""The shifts of 1D stages, held so that a steering vector is computed and never looked up.

A table of steering vectors would be as long as the signal, and `shift * member` overflows 64 bits
long before `n = 10**12`. So `shift / period` is held as a 64-bit binary fraction and a remainder.
Multiplying the fraction by a member drops the whole turns by overflow, and loses nothing else.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mri_rffast.core.stage import Stage, phasor

# The ways to find a singleton's member: see `core.locators`.
LADDER, KAY, SEARCH = range(3)
# The exhaustive search takes this many members at a time, which keeps its table in the CPU's cache.
SEARCH_BLOCK = 256


class Delays(NamedTuple):
    """What the peeling loop needs to know of 1D stages. Arrays have one row per stage.

    Attributes:
        locator: `LADDER`, `KAY` or `SEARCH`.
        cluster_size: Shifts per cluster, for `KAY`.
        fractions, remainders: `shift / period` modulo 1 is `fraction / 2**64 + remainder`.
        spacings: Each rung's distance from the first for `LADDER`, each cluster's step for `KAY`.
        block: For `SEARCH`, the first members' steering vectors, `(stages, 2, shifts, members)`.
    """

    locator: int
    cluster_size: int
    fractions: np.ndarray
    remainders: np.ndarray
    spacings: np.ndarray
    block: np.ndarray


def pack_delays(
    stages: Sequence[Stage], locator: int, cluster_size: int = 0, base: int = 0
) -> Delays:
    """Pack stages on the grid `(n, 1)`. With `KAY`, cluster `i` steps by `base**i`."""
    shape = len(stages), max(len(stage.shifts) for stage in stages)
    fractions, remainders, spacings = np.zeros(shape, np.uint64), np.zeros(shape), np.zeros(shape)
    block = np.zeros((shape[0], 2, shape[1], SEARCH_BLOCK if locator == SEARCH else 0))
    for s, stage in enumerate(stages):
        shifts, period = [shift for shift, _ in stage.shifts], stage.n_members
        used = len(shifts)
        fractions[s, :used], remainders[s, :used] = split_ratios(shifts, period)
        if locator == LADDER:
            spacings[s, :used] = [(shift - shifts[0]) % stage.shape[0] for shift in shifts]
        elif locator == KAY:
            # A step beyond the period adds nothing: the member is known by then.
            steps = [base**i for i in range(used // cluster_size) if base**i <= base * period]
            spacings[s, : len(steps)] = steps
        else:
            table = phasor(np.outer(np.array(shifts) % period, np.arange(SEARCH_BLOCK)), period)
            block[s, :, :used] = table.real, table.imag
    return Delays(locator, cluster_size, fractions, remainders, spacings, block)


def split_ratios(numerators: Sequence[int], denominator: int) -> tuple[np.ndarray, np.ndarray]:
    """Each ratio modulo 1, as a 64-bit binary fraction and what that leaves."""
    parts = [divmod(numerator % denominator << 64, denominator) for numerator in numerators]
    return (
        np.array([fraction for fraction, _ in parts], np.uint64),
        np.array([rest / (denominator << 64) for _, rest in parts]),
    )


def exact_phasors(multiples: np.ndarray, numerators: Sequence[int], denominator: int) -> np.ndarray:
    """`exp(2 pi i multiple numerator / denominator)`: shape `(multiples, numerators)`."""
    fractions, remainders = split_ratios(numerators, denominator)
    turns = (multiples.astype(np.uint64)[:, None] * fractions).view(np.int64) * 2.0**-64
    return np.exp(2j * np.pi * (turns + multiples[:, None] * remainders))
