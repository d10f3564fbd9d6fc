"""Compiled tests on one bin's observation, `(channels, n_shifts)`."""

import numpy as np

from mri_rffast.compiled import kernel


@kernel
def energy(observation: np.ndarray) -> float:
    total = 0.0
    for channel in range(observation.shape[0]):
        for shift in range(observation.shape[1]):
            value = observation[channel, shift]
            total += value.real * value.real + value.imag * value.imag
    return total


@kernel
def strongest_member(
    observation: np.ndarray, steering: np.ndarray, n_shifts: int, n_members: int, work: np.ndarray
) -> int:
    """Exhaustive search for the member that correlates best, summed over the channels.

    `steering` is `(2, shifts, members)`, real parts then imaginary; `work` is `(3, members)`.
    """
    real, imag, power = work[0], work[1], work[2]
    for member in range(n_members):
        power[member] = 0
    for channel in range(observation.shape[0]):
        for member in range(n_members):
            real[member] = imag[member] = 0
        for shift in range(n_shifts):
            a, b = observation[channel, shift].real, observation[channel, shift].imag
            cosine, sine = steering[0, shift], steering[1, shift]
            for member in range(n_members):
                real[member] += a * cosine[member] + b * sine[member]
                imag[member] += b * cosine[member] - a * sine[member]
        for member in range(n_members):
            power[member] += real[member] * real[member] + imag[member] * imag[member]
    best, most = 0, -1.0
    for member in range(n_members):
        if power[member] > most:
            best, most = member, power[member]
    return best


@kernel
def fit_singleton(
    observation: np.ndarray, column: np.ndarray, n_shifts: int, value: np.ndarray
) -> float:
    """Fill `value` with the least-squares fit to one steering `column`; return the energy left."""
    left = 0.0
    for channel in range(observation.shape[0]):
        total = 0j
        for shift in range(n_shifts):
            total += observation[channel, shift] * column[shift].conjugate()
        value[channel] = total / n_shifts
        for shift in range(n_shifts):
            miss = observation[channel, shift] - value[channel] * column[shift]
            left += miss.real * miss.real + miss.imag * miss.imag
    return left
