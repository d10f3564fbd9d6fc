"""Compiled least-squares fit of the values of known components, to the bins of all stages.

`bins` always holds what the components leave unexplained. If each bin weighs as much as the
samples it averages, their weighted energy is that of the residual at the samples read.
"""

from typing import NamedTuple

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.angles import rotation
from mri_rffast.core.delays import Delays
from mri_rffast.core.peeling_loop import BINS_Y, FIRST_BIN, N_SHIFTS

# Sweeps stop when none moves a value by more than a hundredth of its standard error.
SETTLED = 1e-4
MAX_SWEEPS = 200


class Footprints(NamedTuple):
    """The bin of each component in each stage, and its steering vector there.

    Shapes are `(components, stages)` and `(components, stages, shifts)`.
    """

    rows: np.ndarray
    columns: np.ndarray


@kernel
def count_reads(geometry: np.ndarray) -> int:
    """The samples that the stages read. One that two stages share counts twice."""
    total = 0
    for s in range(len(geometry)):
        total += geometry[s, BINS_Y] * geometry[s, N_SHIFTS]
    return total


@kernel
def trace_footprints(geometry: np.ndarray, delays: Delays, indices: np.ndarray) -> Footprints:
    fractions, remainders = delays.fractions, delays.remainders
    rows = np.empty((len(indices), len(geometry)), np.int64)
    columns = np.empty((len(indices), len(geometry), fractions.shape[1]), np.complex128)
    for i in range(len(indices)):
        for s in range(len(geometry)):
            member, index = divmod(indices[i], geometry[s, BINS_Y])
            rows[i, s] = geometry[s, FIRST_BIN] + index
            for shift in range(geometry[s, N_SHIFTS]):
                columns[i, s, shift] = rotation(fractions[s, shift], remainders[s, shift], member)
    return Footprints(rows, columns)


@kernel
def correction(
    bins: np.ndarray, geometry: np.ndarray, weights: np.ndarray, prints: Footprints, i: int
) -> complex:
    """The change in the value of component `i` that leaves the least weighted energy."""
    total, norm = 0j, 0.0
    for s in range(len(geometry)):
        part, row = 0j, prints.rows[i, s]
        for shift in range(geometry[s, N_SHIFTS]):
            part += bins[row, 0, shift] * prints.columns[i, s, shift].conjugate()
        total += weights[row] * part
        norm += weights[row] * geometry[s, N_SHIFTS]
    return total * (1 / norm if norm else 0.0)


@kernel
def subtract(
    bins: np.ndarray, geometry: np.ndarray, prints: Footprints, i: int, value: complex
) -> None:
    for s in range(len(geometry)):
        row = prints.rows[i, s]
        for shift in range(geometry[s, N_SHIFTS]):
            bins[row, 0, shift] -= value * prints.columns[i, s, shift]


@kernel
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def fit_values(
    bins: np.ndarray,
    geometry: np.ndarray,
    weights: np.ndarray,
    prints: Footprints,
    values: np.ndarray,
    error: float,
    least: float,
) -> None:
    """Refit `values` in place by Gauss-Seidel sweeps, then set those below `least` in power to 0.

    Only components that share a bin are coupled, so a few sweeps do. `error` is the variance of a
    fitted value.
    """
    for _ in range(MAX_SWEEPS):
        largest = 0.0
        for i in range(len(values)):
            if values[i] != 0:
                step = correction(bins, geometry, weights, prints, i)
                subtract(bins, geometry, prints, i, step)
                values[i] += step
                largest = max(largest, power(step))
        if largest > SETTLED * error:
            continue
        dropped = False
        for i in range(len(values)):
            if values[i] != 0 and power(values[i]) <= least:
                subtract(bins, geometry, prints, i, -values[i])
                values[i], dropped = 0, True
        if not dropped:
            return
