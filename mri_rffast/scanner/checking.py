"""Checking a sequence file as it was written, since writing rounds and pypulseq only warns."""

from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.scanner.events import GAMMA
from mri_rffast.scanner.protocol import Protocol
from mri_rffast.scanner.pulseq import open_sequence, read_text
from mri_rffast.scanner.timing import Timing
from mri_rffast.scanner.trajectory import ADC, GRADIENTS, RF, trace

# In samples of k-space. Amplitudes have six digits, so the largest matrix stays within this.
MAX_POSITION_ERROR = 0.05


def check_file(path: Path, protocol: Protocol, timing: Timing, shots: np.ndarray) -> None:
    """Raise unless the file keeps its limits and its timing, and visits exactly `shots`."""
    sequence = open_sequence(read_text(path), protocol)
    fault = _misplaced(sequence, timing, np.repeat(shots, protocol.slices, axis=0))
    _keep_distinct_blocks(sequence)
    if fault := _over_limit(sequence, protocol) or _mistimed(sequence) or fault:
        raise RffastError(f"the sequence was not written, because {fault}")


def _keep_distinct_blocks(sequence: Any) -> None:
    """Timing and limits hold event by event, so one block for each event and duration will do."""
    numbers = np.array(list(sequence.block_events))
    table = np.array(list(sequence.block_events.values()))
    durations = np.array([sequence.block_durations[number] for number in numbers])
    firsts = [
        np.unique(table[:, column] + 1j * durations, return_index=True)[1]
        for column in (RF, *GRADIENTS, ADC)
    ]
    kept = numbers[np.unique(np.concatenate(firsts))]
    sequence.block_events = {number: sequence.block_events[number] for number in kept}


def _over_limit(sequence: Any, protocol: Protocol) -> str | None:
    for block in map(sequence.get_block, sequence.block_events):
        for lobe in filter(None, (block.gx, block.gy, block.gz)):
            tesla = abs(lobe.amplitude) / GAMMA
            if 1000 * tesla > protocol.max_gradient:
                return f"a gradient reaches {1000 * tesla:.1f} mT/m"
            if tesla > protocol.max_slew * min(lobe.rise_time, lobe.fall_time):
                return f"a gradient slews faster than {protocol.max_slew:g} T/m/s"
    return None


def _mistimed(sequence: Any) -> str | None:
    passed, faults = sequence.check_timing()
    if passed:
        return None
    return f"the {faults[0].event} {faults[0].field} of block {faults[0].block} is mistimed"


def _misplaced(sequence: Any, timing: Timing, shots: np.ndarray) -> str | None:
    found = trace(sequence)
    imaging = found.label("NOISE") == 0
    labelled = np.column_stack([found.label("LIN"), found.label("PAR")])[imaging]
    if not np.array_equal(labelled, shots):
        return "its labels differ from the mask"
    n_axes = len(timing.matrix)
    for column, ends in (0, found.first), (timing.matrix[0] - 1, found.last):
        indices = np.column_stack([np.full(len(shots), column), shots])[:, :n_axes]
        offsets = ends[imaging, :n_axes] * timing.fov + np.array(timing.matrix) // 2
        if np.abs(offsets - indices).max() > MAX_POSITION_ERROR:
            return "its k-space positions differ from the mask"
    return None
