"""The compiled peeling loop (the paper's Algorithm 1). `core.peeling` packs its arguments."""

import numpy as np

from mri_rffast.compiled import kernel
from mri_rffast.core.bin_tests import energy, fit_singleton, strongest_member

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
def steer(steering: np.ndarray, member: int, n_shifts: int, column: np.ndarray) -> None:
    for shift in range(n_shifts):
        column[shift] = complex(steering[0, shift, member], steering[1, shift, member])


@kernel
def pooled_fit(
    bins: np.ndarray,
    geometry: np.ndarray,
    steering: np.ndarray,
    y: int,
    x: int,
    column: np.ndarray,
    value: np.ndarray,
) -> float:
    """Fit `value` at one location to its bins in all stages; return the share of them it holds.

    A stage weighs as much as the samples that it reads.
    """
    value[:] = 0
    held = weight = 0.0
    for s, stage in enumerate(geometry):
        index, member = place(stage, y, x)
        observation, n_bins = bins[stage[FIRST_BIN] + index], stage[BINS_Y] * stage[BINS_X]
        steer(steering[s], member, stage[N_SHIFTS], column)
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
def peeling_loop(
    bins: np.ndarray,
    geometry: np.ndarray,
    steering: np.ndarray,
    floor: np.ndarray,
    share: float,
    max_rounds: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Peel `bins`, `(all bins, channels, shifts)`, in place, until nothing changes.

    Returns every peel in order: locations `(n, 2)` and values `(n, channels)`.
    """
    n_channels = bins.shape[1]
    locations = np.empty((len(bins), 2), np.int64)
    values = np.empty((len(bins), n_channels), np.complex128)
    column = np.empty(bins.shape[2], np.complex128)
    work = np.empty((3, steering.shape[3]))
    changed = np.ones(len(bins), np.bool_)
    count = 0
    for _ in range(max_rounds):
        before = count
        for s, stage in enumerate(geometry):
            n_shifts, n_members = stage[N_SHIFTS], stage[PERIOD_Y] * stage[PERIOD_X]
            for index in range(stage[BINS_Y] * stage[BINS_X]):
                if not changed[stage[FIRST_BIN] + index]:
                    continue
                changed[stage[FIRST_BIN] + index] = False
                observation = bins[stage[FIRST_BIN] + index]
                held = energy(observation)
                if held <= floor[s]:
                    continue  # A zero-ton.
                if count == len(locations):
                    locations = np.concatenate((locations, locations))
                    values = np.concatenate((values, values))
                member = strongest_member(observation, steering[s], n_shifts, n_members, work)
                steer(steering[s], member, n_shifts, column)
                left = fit_singleton(observation, column, n_shifts, values[count])
                y, x = locate(stage, index, member)
                if left > floor[s] and (
                    share >= 1
                    or pooled_fit(bins, geometry, steering, y, x, column, values[count]) < share
                ):
                    continue  # A multi-ton.
                for other, neighbour in enumerate(geometry):
                    target, member = place(neighbour, y, x)
                    target += neighbour[FIRST_BIN]
                    steer(steering[other], member, neighbour[N_SHIFTS], column)
                    for channel in range(n_channels):
                        for shift in range(neighbour[N_SHIFTS]):
                            bins[target, channel, shift] -= values[count, channel] * column[shift]
                    changed[target] = True
                locations[count, 0], locations[count, 1] = y, x
                count += 1
        if count == before:
            break
    return locations[:count], values[:count]
