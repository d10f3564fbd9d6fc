"""Compiled ways to find which member a 1D singleton is, from its observation `(1, n_shifts)`.

Member `t` of a stage turns by `t / period` of a circle with each step of the shift. The ladder and
Kay's estimator measure that frequency, in turns, and leave each successive estimate in `trace`.
"""

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.angles import rotation, turns_of
from mri_rffast.core.bin_tests import strongest_member
from mri_rffast.core.delays import KAY, LADDER, Delays


@kernel
def climb_ladder(
    observation: np.ndarray, spacings: np.ndarray, n_shifts: int, trace: np.ndarray
) -> int:
    """Fit a line to phase against shift, each phase unwrapped by the line through those before.

    With the two shifts 0 and 1 this is the ratio test of noiseless FFAST. Returns the number of
    estimates in `trace`.
    """
    frequency = centre = spread = 0.0
    level = turns_of(observation[0, 0])
    for rung in range(1, n_shifts):
        step, weight = spacings[rung] - centre, 1 / (rung + 1)
        miss = turns_of(observation[0, rung]) - level - frequency * step
        miss -= np.rint(miss)
        level += weight * (frequency * step + miss)
        centre += weight * step
        spread += (1 - weight) * step * step
        frequency += miss * ((1 - weight) * step / spread)
        trace[rung - 1] = frequency
    return n_shifts - 1


@kernel
def kay_frequency(observation: np.ndarray, first: int, size: int) -> float:
    """Kay's weighted mean of the phase steps along one cluster of `size` equispaced shifts.

    Steps are measured from their common direction, or those near half a turn would wrap apart.
    """
    common = 0j
    for t in range(first, first + size - 1):
        common += observation[0, t + 1] * observation[0, t].conjugate()
    frequency = turns_of(common)
    for t in range(1, size):
        step = observation[0, first + t] * observation[0, first + t - 1].conjugate()
        weight = 6 * t * (size - t) / (size * (size * size - 1))
        frequency += weight * turns_of(step * common.conjugate())
    return frequency


@kernel
def refine_clusters(
    observation: np.ndarray, spacings: np.ndarray, size: int, trace: np.ndarray
) -> int:
    """Successive refinement (the paper's Algorithm 2). Returns the number of estimates in `trace`.

    A cluster gives its spacing times the frequency, modulo 1. Of the frequencies that fit, the one
    nearest to the last estimate is kept. `spacings` ends in zeros.
    """
    frequency, cluster = 0.0, 0
    while spacings[cluster]:
        miss = kay_frequency(observation, cluster * size, size) - frequency * spacings[cluster]
        frequency += (miss - np.rint(miss)) / spacings[cluster]
        trace[cluster] = frequency
        cluster += 1
    return cluster


@kernel
def search_blocks(
    observation: np.ndarray, delays: Delays, s: int, n_shifts: int, n_members: int, work: np.ndarray
) -> int:
    """Exhaustive search. Turning the observation back lets one short table serve every block."""
    turned = np.empty((1, n_shifts), np.complex128)
    size = delays.block.shape[3]
    best, most = 0, -1.0
    for first in range(0, n_members, size):
        for shift in range(n_shifts):
            turn = rotation(delays.fractions[s, shift], delays.remainders[s, shift], first)
            turned[0, shift] = observation[0, shift] * turn.conjugate()
        count = min(size, n_members - first)
        member = strongest_member(turned, delays.block[s], n_shifts, count, work)
        if work[2, member] > most:
            best, most = first + member, work[2, member]
    return best


@kernel
def likeliest_member(
    observation: np.ndarray, delays: Delays, s: int, n_shifts: int, n_members: int, work: np.ndarray
) -> int:
    """The member that stage `s` would see as `observation`, if the bin were a singleton."""
    if delays.locator == LADDER:
        count = climb_ladder(observation, delays.spacings[s], n_shifts, work[0])
    elif delays.locator == KAY:
        count = refine_clusters(observation, delays.spacings[s], delays.cluster_size, work[0])
    else:
        return search_blocks(observation, delays, s, n_shifts, n_members, work)
    return int(np.rint(work[0, count - 1] * n_members)) % n_members if count else 0
