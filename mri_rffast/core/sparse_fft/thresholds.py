"""A plan's thresholds, from the statistics of white Gaussian noise."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammainccinv

from mri_rffast.core.delays import exact_phasors
from mri_rffast.core.sparse_fft.noise import Limits
from mri_rffast.core.stage import Stage

# The share of signals in which noise alone makes some bin look occupied.
FALSE_ALARMS = 1e-4
# Peeling allows more, because the noise is not well known before it.
PEELING_MARGIN = 1.25
# A peel's error has two degrees of freedom where a bin's noise has many, and so a longer tail.
SPILL = 1.5
# A signal may be this much noisier than planned, in power, and still converge: 6 dB.
SNR_SLACK = 4.0
# More than k components are believed only if each has this many samples to vouch for it.
SAMPLES_PER_COMPONENT = 4
# A phase `2 pi l p / n` in double precision is off by up to this times n. In longer signals, an
# error of that size could as well be noise under a very strong component.
PHASE_ROUNDING = 1e-15
MAX_ROUNDED_LENGTH = 3 * 10**7
# How many of the indices that share all bins with a component are compared with it.
LOOK_ALIKES = 1024


def plan_limits(
    stages: Sequence[Stage], times_read: np.ndarray, k: int, snr: float, gamma: float | None
) -> Limits:
    """`times_read` counts the reads of each sample. With `gamma`, peeling is the paper's own."""
    sizes = np.array([stage.n_bins for stage in stages])
    n_shifts = np.array([len(stage.shifts) for stage in stages])
    # A zero-ton's energy follows a gamma distribution: chi-square, with two degrees to a shift.
    quiet = gammainccinv(n_shifts, FALSE_ALARMS / sizes.sum()) / n_shifts
    peeling = PEELING_MARGIN * quiet if gamma is None else np.full(len(stages), 1.0 + gamma)
    zero_tons = (sizes * (1 - 1 / sizes) ** k).sum()
    n_quiet = max(1, int(zero_tons / 3))
    spill = SPILL if gamma is None else 0.0
    n_independent = float(times_read.sum() ** 2 / np.square(times_read).sum())
    most = max(k, len(times_read) // SAMPLES_PER_COMPONENT)
    phase_error = PHASE_ROUNDING * min(stages[0].shape[0], MAX_ROUNDED_LENGTH)
    return Limits(
        quiet,
        peeling,
        spill,
        n_independent,
        n_quiet,
        most,
        snr / SNR_SLACK,
        separation(stages),
        phase_error,
    )


def separation(stages: Sequence[Stage]) -> float:
    """`1 - c**2`, for the largest correlation `c` of two indices that share all their bins."""
    cycle = math.lcm(*(stage.n_bins for stage in stages))
    count = stages[0].shape[0] // cycle
    steps = np.arange(1, min(count // 2, LOOK_ALIKES) + 1)
    if not len(steps):
        return 1.0
    weights = np.concatenate([[stage.n_bins] * len(stage.shifts) for stage in stages])
    phasors = exact_phasors(steps, [y for stage in stages for y, _ in stage.shifts], count)
    # As a variance, so that a correlation within rounding of 1 keeps its digits.
    means = np.average(phasors, axis=1, weights=weights)[:, None]
    return float(np.average(np.abs(phasors - means) ** 2, axis=1, weights=weights).min())
