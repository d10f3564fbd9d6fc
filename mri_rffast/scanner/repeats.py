"""Telling apart readouts that fall on the same place: slices, echoes, repetitions and averages."""

import numpy as np

# Pulseq's labels that count separate images, in the order of a scan's axes.
AXIS_OF_LABEL = {"SET": "set", "PHS": "cardiac", "ECO": "echo", "REP": "time"}
AXIS_ORDER = (*AXIS_OF_LABEL.values(), "slice")


def sort_repeats(
    shots: np.ndarray, counters: dict[str, np.ndarray], excitation: np.ndarray, average: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray, tuple[str, ...]]:
    """All the counters, which readouts are used, and notes.

    Where every place is read equally often, the repeats are echoes if they follow one pulse, and
    otherwise points in time. Where only some are, the earlier ones are dummy shots, navigators or
    a separate calibration. Readouts that differ in `average` alone are all used.
    """
    counters = {name: _ranks(values) for name, values in counters.items() if np.ptp(values)}
    for name, within in ("echo", [excitation]), ("time", []):
        turn, count = _turns([*shots.T, *counters.values(), average, *within])
        if name not in counters and count.min() == count.max() > 1:
            counters[name] = turn
    turn, count = _turns([*shots.T, *counters.values(), average])
    used, notes = turn == count - 1, []
    if not used.all():
        notes.append(f"{(~used).sum()} readouts are left out, as later ones read the same place")
    if np.ptp(average):
        notes.append(f"{len(np.unique(average))} averages are combined")
    return {name: counters[name] for name in AXIS_ORDER if name in counters}, used, tuple(notes)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Each value's place among the distinct values, from 0."""
    return np.unique(values, return_inverse=True)[1]


def _turns(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each readout: how many earlier ones have its keys, and how many have in all."""
    _, group, counts = np.unique(np.stack(keys), axis=1, return_inverse=True, return_counts=True)
    group = group.ravel()
    turn = np.empty(len(group), int)
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    turn[np.argsort(group, kind="stable")] = np.arange(len(group)) - starts
    return turn, counts[group]
