"""Where in k-space each readout of a sequence lies.

pypulseq's `calculate_kspace` gives the same positions, but evaluates every sample and every ramp,
which takes minutes and gigabytes for a 3D scan. Here each distinct event is integrated once.
"""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError

# Columns of pypulseq's table of blocks.
RF, GRADIENTS, ADC, EXTENSIONS = 1, (2, 3, 4), 5, 6
# Files before version 1.5 do not say what a pulse is for. Above this angle it refocuses; up to it,
# the gradients tell.
MAX_EXCITATION_DEGREES = 95
# An echo lies at least this share of its readout from either end.
ECHO_MARGIN = 0.1
# The gradient areas between the pulses of an echo train agree to this share.
CPMG_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One row for each ADC, in time order. Positions are in 1/m along x, y and z.

    Attributes:
        first, last: `(n, 3)`, the positions of the first and the last sample.
        bend: How far any sample strays from even steps between those two.
        excitation: Counts the pulses that excited; -1 before the first.
        position: Metres along the gradient that was on during that pulse.
        start: Seconds from the start of the sequence to that of the ADC's block.
        labels: Each label's value, for the labels that the sequence uses.
    """

    first: np.ndarray
    last: np.ndarray
    bend: np.ndarray
    n_samples: np.ndarray
    dwell: np.ndarray
    excitation: np.ndarray
    position: np.ndarray
    start: np.ndarray
    labels: dict[str, np.ndarray]

    def label(self, name: str) -> np.ndarray:
        return self.labels.get(name, np.zeros(len(self.first), int))

    def only(self, chosen: np.ndarray) -> "Trajectory":
        arrays = {name: value[chosen] for name, value in vars(self).items() if name != "labels"}
        return Trajectory(
            **arrays, labels={name: self.labels[name][chosen] for name in self.labels}
        )


def trace(sequence: Any) -> Trajectory:
    """Follow k-space through the blocks of a `Sequence` from `open_sequence`."""
    try:
        return _trace(sequence)
    except RffastError:
        raise
    except (LookupError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise RffastError("truncated or damaged: a block plays an incomplete event") from error


def _trace(sequence: Any) -> Trajectory:
    events = _Events(sequence)
    k, excitation, position = np.zeros(3), -1, 0.0
    rows = []
    durations = np.array([sequence.block_durations[number] for number in events.numbers])
    blocks, starts = events.table.tolist(), durations.cumsum() - durations
    for index, (block, start) in enumerate(zip(blocks, starts, strict=True)):
        gradients = tuple(block[column] for column in GRADIENTS)
        if block[RF]:
            use, at_centre, offset = events.pulse(block[RF], gradients)
            if use == "undefined":
                is_echo = excitation >= 0 and _refocuses(events, blocks, index, k + at_centre)
                use = "refocusing" if is_echo else "excitation"
            if use == "excitation":
                k, excitation, position = -at_centre, excitation + 1, offset
            elif use == "refocusing":
                k = -k - 2 * at_centre
        if block[ADC]:
            first, last, *sampling = events.readout(block[ADC], gradients)
            rows.append((k + first, k + last, *sampling, excitation, position, start))
        k = k + [events.area(*lobe) for lobe in enumerate(gradients)]
    if not rows:
        raise RffastError("the sequence reads no data")
    names = [field.name for field in fields(Trajectory)]
    columns = zip(names, map(np.array, zip(*rows, strict=True)), strict=False)
    return Trajectory(**dict(columns), labels=events.labels())


def _refocuses(events: "_Events", blocks: list[list[int]], index: int, k: np.ndarray) -> bool:
    """Whether the low-angle pulse of block `index`, which meets the spins at `k`, refocuses them.

    It does if the next readout holds their echo, and none of the pulse's own signal. If nothing is
    read before the next pulse, it does if that one meets them at `k` again: the CPMG condition.
    """
    moment = np.zeros(3)  # Since the centre of the pulse.
    for at in range(index, len(blocks)):
        block = blocks[at]
        gradients = tuple(block[column] for column in GRADIENTS)
        if block[RF]:
            at_centre = events.pulse(block[RF], gradients)[1]
            if at > index:
                error = np.abs(moment + at_centre - 2 * k).max()
                return bool(error < CPMG_TOLERANCE * np.abs(k).max())
            moment = -at_centre
        if block[ADC]:
            first, last, *_ = events.readout(block[ADC], gradients)
            axis = np.abs(last - first).argmax()
            start, span = moment[axis] + first[axis], last[axis] - first[axis]
            # How far each echo lies from the middle of the readout.
            own, refocused = abs(start + span / 2), abs(start - k[axis] + span / 2)
            return bool(refocused < (0.5 - ECHO_MARGIN) * abs(span) <= own)
        moment = moment + [events.area(*lobe) for lobe in enumerate(gradients)]
    return False


class _Events:
    """What each event does, worked out once, from the first block that plays it."""

    def __init__(self, sequence: Any) -> None:
        self.sequence = sequence
        self.numbers = list(sequence.block_events)
        self.table = np.array(list(sequence.block_events.values()), int).reshape(-1, 7)
        self.first_use = [
            dict(zip(*np.unique(column, return_index=True), strict=True)) for column in self.table.T
        ]
        self.corners, self.area = cache(self._corners), cache(self._area)
        self.pulse, self.readout = cache(self._pulse), cache(self._readout)

    def block(self, column: int, event: int) -> Any:
        return self.sequence.get_block(self.numbers[self.first_use[column][event]])

    def labels(self) -> dict[str, np.ndarray]:
        changes = cache(self._label_changes)
        state: dict[str, int] = {}
        states = []
        for adc, extension in self.table[:, [ADC, EXTENSIONS]].tolist():
            for is_increment, name, value in changes(extension):
                state[name] = value + (state.get(name, 0) if is_increment else 0)
            if adc:
                states.append(dict(state))
        return {name: np.array([at.get(name, 0) for at in states]) for name in state}

    def _label_changes(self, extension: int) -> list[tuple[bool, str, int]]:
        """The changes in a block's list of extensions. Pulseq applies every SET before any INC."""
        entries = self.sequence.extensions_library.data
        changes: list[tuple[bool, str, int]] = []
        for _ in range(len(entries) + 1):
            if not extension:
                return sorted(changes, key=lambda change: change[0])
            table, row, extension = map(int, entries[extension])
            if self.sequence.get_extension_type_string(table) in ("LABELSET", "LABELINC"):
                changes.insert(0, self.sequence.label_changes[table, row])  # It runs backwards.
        raise ValueError("the list of extensions never ends")

    def _corners(self, axis: int, event: int) -> tuple[np.ndarray, np.ndarray]:
        """Times in the block, and amplitudes, between which a gradient is linear."""
        if not event:
            return np.zeros(1), np.zeros(1)
        lobe = getattr(self.block(GRADIENTS[axis], event), "g" + "xyz"[axis])
        if lobe.type == "trap":
            times = np.cumsum([lobe.delay, lobe.rise_time, lobe.flat_time, lobe.fall_time])
            return times, lobe.amplitude * np.array([0, 1, 1, 0])
        if lobe.time_id > 0:
            return lobe.delay + lobe.tt, lobe.waveform
        times = np.r_[0, lobe.tt, lobe.tt[-1] + lobe.tt[0]]
        return lobe.delay + times, np.r_[lobe.first, lobe.waveform, lobe.last]

    def _area(self, axis: int, event: int) -> float:
        times, amplitudes = self.corners(axis, event)
        return float(np.trapezoid(amplitudes, times))

    def _moments(self, gradients: tuple[int, ...], at: np.ndarray) -> np.ndarray:
        """`(len(at), 3)`: each gradient's area from the start of the block."""
        moments = []
        for times, amplitudes in (self.corners(*lobe) for lobe in enumerate(gradients)):
            areas = np.r_[0, np.cumsum(np.diff(times) * (amplitudes[1:] + amplitudes[:-1]) / 2)]
            inside = np.clip(at, times[0], times[-1])
            piece = np.searchsorted(times, inside, side="right") - 1
            mean = (amplitudes[piece] + np.interp(inside, times, amplitudes)) / 2
            moments.append(areas[piece] + mean * (inside - times[piece]))
        return np.transpose(moments)

    def _pulse(self, event: int, gradients: tuple[int, ...]) -> tuple[str, np.ndarray, float]:
        """A pulse's use, the gradients' areas at its centre, and the position that it selects."""
        pulse = self.block(RF, event).rf
        use, centre = pulse.use, pulse.delay + pulse.center
        degrees = 360 * abs(np.trapezoid(pulse.signal, pulse.t))
        if use == "undefined" and degrees > MAX_EXCITATION_DEGREES:
            use = "refocusing"
        strengths = [np.interp(centre, *self.corners(*lobe), 0, 0) for lobe in enumerate(gradients)]
        strongest = max(strengths, key=abs)
        position = float(pulse.freq_offset / strongest) if strongest else 0.0
        return use, self._moments(gradients, np.array([centre]))[0], position

    def _readout(self, event: int, gradients: tuple[int, ...]) -> tuple[Any, ...]:
        adc = self.block(ADC, event).adc
        k = self._moments(gradients, adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell)
        return k[0], k[-1], np.abs(k - np.linspace(k[0], k[-1], len(k))).max(), len(k), adc.dwell
