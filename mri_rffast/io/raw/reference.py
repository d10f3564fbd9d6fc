"""Parallel imaging's reference lines: the fully sampled centre that coil maps are learned from.

Integrated lines are samples of the scan itself. A separate reference scan may have another
contrast, so its lines would spoil the image. They train a GRAPPA kernel instead (Griswold et al.,
2002), which estimates the scan's own central lines from its own samples.
"""

from math import prod

import numpy as np

from mri_rffast.fourier import centred
from mri_rffast.io.raw.acquisition import FRAME_COUNTERS, Acquisition, Kind
from mri_rffast.io.raw.frames import Frames
from mri_rffast.io.raw.grappa import estimate_missing
from mri_rffast.io.raw.grid import Grid, Lines

# Lines measured twice belong to one image if they differ by less than this share of their energy.
SAME_SCAN = 0.01
# The centre that repetitions complete: enough for coil maps, and a small part of any real matrix.
N_CENTRAL_LINES = 24
ESTIMATED = "missing central lines were estimated by GRAPPA, trained on {}, and count as measured"


def add_reference(
    acquisition: Acquisition, grid: Grid, frames: Frames, lines: Lines
) -> tuple[str, ...]:
    """Complete the centre of `lines` in place, and say how."""
    rows = acquisition.rows(Kind.REFERENCE)
    if len(rows) == 0:
        return _from_repetitions(frames, lines, grid.is_3d)
    labels, imaging = acquisition.labels[rows], acquisition.labels[acquisition.rows(Kind.IMAGING)]
    is_integrated = np.isin(labels["n_samples"], imaging["n_samples"]).all()
    is_integrated &= not acquisition.has_separate_reference
    is_integrated &= _is_around_dc(labels["line"] + grid.lines.offset, grid.lines.size)
    is_integrated &= not _repeats_imaging(labels, imaging)
    n_slices = frames.shape[-1]
    # Reference lines may come with the first echo or repetition alone; they serve them all.
    slice_of = frames.index(labels, ("slice",))
    notes: tuple[str, ...] = ()
    with_own = set(frames.index(labels).tolist()) if is_integrated else set()
    if is_integrated:
        _merge(lines, grid.fill(acquisition, rows, frames.index(labels), len(lines.data)))
        notes += (f"{len(np.unique(labels['line']))} integrated reference lines count as measured",)
        donors = Lines(lines.data[:n_slices], lines.counts[:n_slices], lines.columns[:n_slices])
    else:
        first = np.isin(labels["echo"], labels["echo"].min())
        own_grid = grid.for_reference(acquisition, rows[first])
        donors = own_grid.fill(acquisition, rows[first], slice_of[first], n_slices)

    n_merged = n_estimated = 0
    for frame in range(len(lines.data)):
        donor = frame % n_slices
        wanted = _central_block(donors.counts[donor] > 0) & (lines.counts[frame] == 0)
        if not wanted.any() or frame in with_own:
            continue
        both = (donors.counts[donor] > 0) & (lines.counts[frame] > 0)
        has_readout = (donors.columns[donor] >= lines.columns[frame]).all()
        is_first = frame < n_slices and has_readout
        if is_first and _agree(lines.data[frame][:, both], donors.data[donor][:, both]):
            lines.data[frame][:, wanted] = donors.data[donor][:, wanted]
            n_merged += 1
        else:
            known, block = lines.counts[frame] > 0, _central_block(donors.counts[donor] > 0)
            wanted = estimate_missing(
                lines.data[frame], known, donors.data[donor], block, grid.is_3d
            )
            n_estimated += bool(wanted.any())
        lines.counts[frame][wanted] = 1
    if n_merged:
        notes += ("the separate reference lines agree with the scan, and count as measured",)
    if n_estimated:
        notes += (ESTIMATED.format("the reference lines"),)
    return notes or (f"{len(rows)} reference readouts were not used",)


def _from_repetitions(frames: Frames, lines: Lines, is_3d: bool) -> tuple[str, ...]:
    """Frames that take turns at the lines are, on average, their own reference (TGRAPPA)."""
    numbers = np.arange(len(lines.data)).reshape(frames.shape)
    over_time = [FRAME_COUNTERS.index(name) for name in ("phase", "time")]
    series = np.moveaxis(numbers, over_time, (-2, -1))
    plane = lines.counts.shape[1:]
    centre = np.zeros(plane, bool)
    centre[tuple(centred(size, min(size, N_CENTRAL_LINES)) for size in plane)] = True
    n_estimated = 0
    for members in series.reshape(-1, prod(series.shape[-2:])):
        known = lines.counts[members] > 0
        block = _central_block(lines.counts[members].sum(axis=0) > 0) & centre
        # A frame with a centre of its own, of six lines or more, needs no estimate.
        lacking = [
            (frame, own)
            for frame, own in zip(members, known, strict=True)
            if 2 * _central_block(own).sum() < min(block.sum(), N_CENTRAL_LINES // 2)
        ]
        if not lacking or 2 * block.sum() < centre.sum():
            continue
        mean = sum(lines.data[frame] for frame in members) / known.sum(axis=0).clip(1)[..., None]
        for frame, own in lacking:
            filled = estimate_missing(lines.data[frame], own, mean, block, is_3d)
            lines.counts[frame][filled] = 1
            n_estimated += bool(filled.any())
    return (ESTIMATED.format("the mean over time"),) * bool(n_estimated)


def _is_around_dc(lines: np.ndarray, size: int) -> bool:
    return bool(lines.min() - 2 <= size // 2 <= lines.max() + 2)


def _repeats_imaging(references: np.ndarray, imaging: np.ndarray) -> bool:
    """Integrated reference lines only fill the gaps between the imaging lines."""
    key = ["line", "partition", "slice", "echo", "time", "phase", "set", "average"]
    return not set(references[key].tolist()).isdisjoint(imaging[key].tolist())


def _merge(lines: Lines, further: Lines) -> None:
    for frame, is_new in enumerate((further.counts > 0) & (lines.counts == 0)):
        lines.data[frame][:, is_new] = further.data[frame][:, is_new]
        lines.counts[frame][is_new] = further.counts[frame][is_new]


def _central_block(measured: np.ndarray) -> np.ndarray:
    """The measured places whose line and partition run unbroken to DC."""
    runs = []
    for profile in (measured[:, measured.shape[1] // 2], measured[len(measured) // 2]):
        breaks = np.cumsum(~profile)
        runs.append(profile & (breaks == breaks[len(profile) // 2]))
    return measured & np.outer(*runs)


def _agree(own: np.ndarray, reference: np.ndarray) -> bool:
    own, reference = own.astype(complex), reference.astype(complex)
    return bool(np.sum(np.abs(own - reference) ** 2) < SAME_SCAN * np.sum(np.abs(own) ** 2))
