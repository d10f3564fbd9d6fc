"""The compiled peeling loop (the paper's Algorithm 1), for 1D and 2D alike.

Steering vectors come from `tables`, `(stages, 2, shifts, members)`, or are computed from `delays`.
The other of the two is None, and numba compiles nothing of the branches that test for it.
"""

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.angles import rotation
from mri_rffast.core.bin_tests import energy, fit_singleton, strongest_member
from mri_rffast.core.delays import SEARCH_BLOCK, Delays
from mri_rffast.core.locators import likeliest_member

# Columns of `geometry`, which has one row per stage.
FIRST_BIN, BINS_Y, BINS_X, PERIOD_Y, PERIOD_X, SKEW, N_SHIFTS = range(7)


@kernel
def locate(stage: np.ndarray, index: int, member: int) -> tuple[int, int]:
    """The location of a member of bin `index`."""
    t, u = divmod(member, stage[PERIOD_X])
    y, x = divmod(index, stage[BINS_X])
    nx = stage[BINS_X] * stage[PERIOD_X]
    return y + t * stage[BINS_Y], (x - stage[SKEW] * t + u * stage[BINS_X]) % nx


@kernel
def place(stage: np.ndarray, y: int, x: int) -> tuple[int, int]:
    """The bin and the member of a location: the inverse of `locate`."""
    t, bin_y = divmod(y, stage[BINS_Y])
    u, bin_x = divmod(x + stage[SKEW] * t, stage[BINS_X])
    return bin_y * stage[BINS_X] + bin_x, t * stage[PERIOD_X] + u % stage[PERIOD_X]


@kernel
def steer(
    tables: np.ndarray | None,
    delays: Delays | None,
    s: int,
    member: int,
    n_shifts: int,
    column: np.ndarray,
) -> None:
    """Fill `column` with the steering vector of a member of stage `s`."""
    for shift in range(n_shifts):
        if tables is not None:
            column[shift] = complex(tables[s, 0, shift, member], tables[s, 1, shift, member])
        if delays is not None:
            column[shift] = rotation(
                delays.fractions[s, shift], delays.remainders[s, shift], member
            )


@kernel
def pooled_fit(
    bins: np.ndarray,
    geometry: np.ndarray,
    tables: np.ndarray | None,
    delays: Delays | None,
    y: int,
    x: int,
    column: np.ndarray,
    value: np.ndarray,
) -> float:
    """Fit `value` at one location to its bins in all stages; return the share of them it holds.

    A stage weighs as much as the samples that it reads.
    """
    for channel in range(len(value)):
        value[channel] = 0
    held = weight = 0.0
    for s, stage in enumerate(geometry):
        index, member = place(stage, y, x)
        observation, n_bins = bins[stage[FIRST_BIN] + index], stage[BINS_Y] * stage[BINS_X]
        steer(tables, delays, s, member, stage[N_SHIFTS], column)
        for channel in range(len(value)):
            for shift in range(stage[N_SHIFTS]):
                value[channel] += n_bins * observation[channel, shift] * column[shift].conjugate()
        held += n_bins * energy(observation)
        weight += n_bins * stage[N_SHIFTS]
    fitted = 0.0
    for channel in range(len(value)):
        value[channel] /= weight
        fitted += weight * (value[channel].real ** 2 + value[channel].imag ** 2)
    return fitted / held


@kernel
def doubled(rows: np.ndarray) -> np.ndarray:
    """`rows` with room for as many again. Compiles in a fraction of `np.concatenate`'s time."""
    longer = np.empty((2 * len(rows), rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            longer[row, column] = rows[row, column]
    return longer


@kernel
def peeling_loop(
    bins: np.ndarray,
    geometry: np.ndarray,
    tables: np.ndarray | None,
    delays: Delays | None,
    floor: np.ndarray,
    share: float,
    max_rounds: int,
    max_repeats: int,
    spill: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Peel `bins`, `(all bins, channels, shifts)`, in place, until nothing changes.

    `core.peeling.peel` explains `floor` and `share`.

    Args:
        max_repeats: The most peels from one bin. It stops two stages from undoing each other's.
        spill: A peel leaves the error of its value in its other bins. Their floors rise by this
            many times the energy that noise at the floor of its own bin would leave there.

    Returns:
        Every peel in order: its `y`, `x`, round and stage, `(n, 4)`, and its value by channel.
        Then how far each bin's floor has risen, per shift.
    """
    n_channels = bins.shape[1]
    records = np.empty((len(bins), 4), np.int64)
    values = np.empty((len(bins), n_channels), np.complex128)
    column = np.empty(bins.shape[2], np.complex128)
    width = max(SEARCH_BLOCK, bins.shape[2])
    if tables is not None:
        width = tables.shape[3]
    work = np.empty((3, width))
    changed, repeats = np.empty(len(bins), np.bool_), np.empty(len(bins), np.int64)
    slack = np.empty(len(bins))
    for row in range(len(bins)):
        changed[row], repeats[row], slack[row] = True, 0, 0.0
    count = 0
    for sweep in range(max_rounds):
        before = count
        for s, stage in enumerate(geometry):
            n_shifts, n_members = stage[N_SHIFTS], stage[PERIOD_Y] * stage[PERIOD_X]
            for index in range(stage[BINS_Y] * stage[BINS_X]):
                row = stage[FIRST_BIN] + index
                if not changed[row] or repeats[row] == max_repeats:
                    continue
                changed[row] = False
                observation = bins[row]
                threshold = floor[s] + n_shifts * slack[row]
                if energy(observation) <= threshold:
                    continue  # A zero-ton.
                if count == len(records):
                    records, values = doubled(records), doubled(values)
                if tables is not None:
                    member = strongest_member(observation, tables[s], n_shifts, n_members, work)
                if delays is not None:
                    member = likeliest_member(observation, delays, s, n_shifts, n_members, work)
                steer(tables, delays, s, member, n_shifts, column)
                value = values[count]
                left = fit_singleton(observation, column, n_shifts, value)
                y, x = locate(stage, index, member)
                if left > threshold and (
                    share >= 1
                    or pooled_fit(bins, geometry, tables, delays, y, x, column, value) < share
                ):
                    continue  # A multi-ton.
                error = (spill * floor[s] / n_shifts + slack[row]) / n_shifts
                for other, neighbour in enumerate(geometry):
                    target, member = place(neighbour, y, x)
                    target += neighbour[FIRST_BIN]
                    steer(tables, delays, other, member, neighbour[N_SHIFTS], column)
                    for channel in range(n_channels):
                        for shift in range(neighbour[N_SHIFTS]):
                            bins[target, channel, shift] -= value[channel] * column[shift]
                    changed[target] = True
                    slack[target] += error
                records[count, 0], records[count, 1] = y, x
                records[count, 2], records[count, 3] = sweep, s
                count += 1
                repeats[row] += 1
        if count == before:
            break
    return records[:count], values[:count], slack
