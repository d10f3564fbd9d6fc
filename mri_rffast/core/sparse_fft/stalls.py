"""When peeling stalls: predictions for `k` components at random places.

`bins` is `(designs, stages)`: many designs are judged at once.
"""

import itertools
import math

import numpy as np

# A random support can behave like one that is this many standard deviations larger.
LOAD_DEVIATIONS = 3.5
# Density evolution gets this many rounds, which also keeps a design off the threshold itself.
ROUNDS = 20


def carries_load(bins: np.ndarray, k: int) -> np.ndarray:
    """Density evolution: whether peeling would clear all but a sliver of a large random graph.

    A factor common to all stages splits the graph into that many small ones, of which the fullest
    decides.
    """
    parts = np.gcd.reduce(bins, axis=1)
    spread = np.sqrt(k * parts * (LOAD_DEVIATIONS**2 + 2 * np.log(parts)))
    load = ((k + spread)[:, None] / bins).T
    blocked = np.ones_like(load)
    for _ in range(ROUNDS):
        for stage in range(len(load)):
            blocked[stage] = 1
            blocked[stage] = -np.expm1(-load[stage] * blocked.prod(axis=0))
    return blocked.prod(axis=0) < 1e-3


def stuck_pairs(bins: np.ndarray, n: int, k: int) -> np.ndarray:
    """The expected number of pairs of components that share their bin in every stage."""
    return math.comb(k, 2) * (n // np.lcm.reduce(bins, axis=1) - 1) / max(n - 1, 1)


def stuck_fours(bins: np.ndarray, k: int) -> np.ndarray:
    """The expected number of sets of four components that every stage sees as two pairs.

    Four things pair off in three ways, so the stages fall into up to three groups by which one they
    see. The Chinese remainder theorem counts the solutions for each grouping.
    """
    whole = np.lcm.reduce(bins, axis=1).astype(float)
    total = np.zeros(len(bins))
    for groups in groupings(bins.shape[1]):
        a, b, c = (np.lcm.reduce(bins[:, group], axis=1, initial=1) for group in groups)
        shared = np.lcm(np.lcm(np.gcd(a, b), np.gcd(b, c)), np.gcd(a, c))
        total += (whole / shared - 1) * (1 - a / whole) * (1 - b / whole) * (1 - c / whole)
    return 6.0 * math.comb(k, 4) * total / whole**3


def groupings(n_stages: int) -> list[list[list[int]]]:
    """Every way to split the stages into two or three groups, padded to three with an empty one."""
    splits = {
        tuple(sorted(tuple(s for s in range(n_stages) if labels[s] == g) for g in range(3)))
        for labels in itertools.product(range(3), repeat=n_stages)
        if len(set(labels)) > 1
    }
    return [[list(group) for group in split] for split in sorted(splits)]
