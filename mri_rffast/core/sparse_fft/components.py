"""Compiled book-keeping of the components found so far, as arrays of indices and values."""

import numpy as np

from mri_rffast.compiled import kernel


@kernel
def merge(
    indices: np.ndarray, values: np.ndarray, records: np.ndarray, peeled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add new peels to the components, so that each index appears once. Uses a hash table."""
    total = len(indices) + len(records)
    merged, sums = np.empty(total, np.int64), np.empty(total, np.complex128)
    slots = np.empty(2 * total + 1, np.int64)
    for slot in range(len(slots)):
        slots[slot] = -1
    count = 0
    for i in range(total):
        new = i - len(indices)
        index, value = (indices[i], values[i]) if new < 0 else (records[new, 0], peeled[new, 0])
        slot = (index ^ index >> 7) * 769 % len(slots)
        while slots[slot] >= 0 and merged[slots[slot]] != index:
            slot = (slot + 1) % len(slots)
        if slots[slot] < 0:
            slots[slot], merged[count], sums[count] = count, index, 0
            count += 1
        sums[slots[slot]] += value
    return merged[:count], sums[:count]


@kernel
def drop_zeros(indices: np.ndarray, values: np.ndarray) -> int:
    """Move the components that are not zero to the front, and count them."""
    count = 0
    for i in range(len(indices)):
        if values[i] != 0:
            indices[count], values[count] = indices[i], values[i]
            count += 1
    return count
