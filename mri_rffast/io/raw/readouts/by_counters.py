"""From readouts that their own counters place to a `Scan`."""

from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.limits import MAX_SPARSITY, check_shape
from mri_rffast.io.raw.arrays.evidence import is_spokes, tamed
from mri_rffast.io.raw.arrays.excerpts import PLANE_SAMPLES
from mri_rffast.io.raw.arrays.to_scan import ALONG_READOUT
from mri_rffast.io.raw.readouts.by_sequence import SEPARATE_REFERENCE, placed_by_sequence_beside
from mri_rffast.io.raw.readouts.epi import without_ghosts
from mri_rffast.io.raw.readouts.labels import FRAME_COUNTERS, Acquisition, Kind
from mri_rffast.io.raw.readouts.matrix import Grid, encode_peaks, shown_size
from mri_rffast.io.raw.readouts.reference_space import resampled_reference, step_ratios
from mri_rffast.io.raw.readouts.shots import with_shots_joined
from mri_rffast.io.raw.readouts.slice_geometry import Frames, crop_noise, shown
from mri_rffast.io.raw.readouts.sorting import Lines, as_scan, central_block, shared_calibration
from mri_rffast.io.scan import Scan, with_notes
from mri_rffast.kspace import SPIKE_RATIO, clip_spikes, readout_magnitudes, tolerance

# Lines measured twice belong to one image if they differ by less than this share of their energy.
SAME_SCAN = 0.01
# A line that differs this many times more than the typical one holds a spike.
OUTLIER = 10
# The most echoes or slices that are looked for among readouts without labels.
MAX_TURNS = 16
# The F statistic of a period. Chance gives about 1, and real echoes that take turns 30 and more.
PERIODIC = 20
# Fewer lines than this may all be as strong as the central one.
MIN_SPOKES = 16


def to_grid(acquisition: Acquisition) -> Scan:
    """The k-space of `acquisition`. Where its counters say nothing, its sequence may."""
    unused: tuple[str, ...] = ()
    if not acquisition.is_counted() or acquisition.only_counts_up():
        placed, unused = placed_by_sequence_beside(acquisition)
        if placed is not None:
            return placed
    acquisition = without_ghosts(replace(acquisition, notes=acquisition.notes + unused))
    if _lacks_line_counters(acquisition):
        acquisition = _counted_in_time_order(acquisition, unused)
    acquisition = with_shots_joined(acquisition)
    rows = acquisition.rows(Kind.IMAGING)
    labels = acquisition.labels[rows]
    frames, grid = Frames.of(labels), Grid.of(acquisition, _guiding_rows(acquisition))
    _check_size(acquisition, frames, grid, labels)
    _refuse_spokes(acquisition, rows[frames.index(labels) == frames.index(labels[:1])], grid)
    lines = grid.fill(acquisition, rows, frames.index(labels), prod(frames.shape))
    notes = (*acquisition.notes, *acquisition.left_out(), *_grid_notes(grid))
    notes += _average_notes(labels, lines)
    noise = crop_noise(acquisition.noise(), grid.width / grid.samples.size)
    noise = None if noise is None else noise / int(lines.n_averages) ** 0.5

    calibration, on_reference = _use_reference(acquisition, grid, frames, lines)
    if calibration is None:
        calibration, on_sharing = shared_calibration(lines, frames.sizes)
        on_reference += on_sharing
    scan = as_scan(lines, frames.sizes, grid.is_3d, calibration)
    axes, counter = scan.axes, "time"
    if "time" not in axes and "echo" not in axes:
        axes, counter = tuple("time" if name == "phase" else name for name in axes), "phase"
    time_step = acquisition.time_step(counter) if "time" in axes else None
    if "time" in axes and time_step is None:
        notes += ("the file does not say how far apart in time the frames are",)
    scan = replace(scan, axes=axes, noise=noise, notes=notes + on_reference)
    origin = replace(acquisition.origin, time_step=time_step)
    return _located(scan, replace(acquisition, origin=origin), grid, frames)


def _lacks_line_counters(acquisition: Acquisition) -> bool:
    """Without labels in the sequence, Pulseq's interpreter leaves the counter at 0 or counts up.

    Its header then has no centre that the energy bears out, and a matrix that means nothing.
    """
    if not acquisition.is_counted():
        return True
    rows, stated = acquisition.rows(Kind.IMAGING), acquisition.extents[1]
    lines = acquisition.labels["line"][rows]
    is_far_beyond = 1 < stated.size <= (lines.max() + 1) // 2
    if not ((acquisition.is_pulseq or is_far_beyond) and acquisition.only_counts_up()):
        return False
    peak = encode_peaks(acquisition, rows)["line"]
    return not stated.centre or peak is None or abs(peak - stated.centre) > tolerance(lines.max())


def _counted_in_time_order(acquisition: Acquisition, unused: tuple[str, ...]) -> Acquisition:
    """`acquisition` with one line per readout, if the readouts plainly fill the matrix so.

    `unused` says why a sequence beside the file does not place them, if there is one.
    """
    rows = acquisition.rows(Kind.IMAGING)
    labels = acquisition.labels.copy()
    frames = np.unique(labels[[*FRAME_COUNTERS, "average"]][rows], return_inverse=True)[1]
    counts = np.bincount(frames)
    order = np.argsort(frames, kind="stable")
    labels["line"][rows[order]] = np.arange(len(rows)) - np.repeat(counts.cumsum() - counts, counts)

    readout, lines, partitions = acquisition.extents
    n_samples, n_lines = int(labels["n_samples"][rows[0]]), int(counts[0])
    aspect = lines.fov / readout.fov if lines.fov and readout.fov else 1
    expected = [lines.size]
    if lines.size <= 1 or acquisition.is_counted():
        expected += [n_samples, round(n_samples * aspect)]
    peak = encode_peaks(replace(acquisition, labels=labels), rows)["line"]
    is_linear = peak is not None and abs(peak - n_lines // 2) <= tolerance(n_lines)
    is_even = not np.ptp(counts) and not np.ptp(labels["n_samples"][rows])
    is_plain = is_even and n_lines in expected and is_linear
    if not is_plain or _take_turns(acquisition.stack(rows[frames == 0])):
        hint = unused[0] if unused else f"or put it beside the scan as {acquisition.path.stem}.seq"
        raise RffastError(
            f"{acquisition.path}: its {len(rows)} readouts have no line labels, and do not plainly "
            f"fill the matrix in time order; give the sequence with --mask FILE.seq ({hint})"
        )
    note = "the readouts have no line labels, so they were taken in time order as the lines"
    return replace(
        acquisition,
        labels=labels,
        extents=(readout, replace(lines, centre=None), partitions),
        notes=(*acquisition.notes, note),
    )


def _take_turns(readouts: np.ndarray) -> bool:
    """Whether `(n, coils, n_samples)` are the lines of several echoes or slices, interleaved.

    Then the correlation of one readout with the next, or the ratio of their strengths, has a
    period. An analysis of variance by the place in that period finds it.
    """
    lines = tamed(clip_spikes(readouts, (-1,))).reshape(len(readouts), -1).astype(complex)
    norms = np.linalg.norm(lines, axis=1).clip(1e-30)
    correlation = np.sum(lines[1:] * lines[:-1].conj(), axis=1) / (norms[1:] * norms[:-1])
    periods = [n for n in range(2, min(MAX_TURNS, len(lines) // 8) + 1) if len(lines) % n == 0]
    for period, steps in product(periods, (correlation, np.tanh(np.diff(np.log(norms))))):
        means = np.array([steps[turn::period].mean() for turn in range(period)])
        fitted = np.resize(means, len(steps))
        between, within = fitted.var() / (period - 1), np.var(steps - fitted) / len(steps)
        if between > PERIODIC * within + 1e-6:
            return True
    return False


def _refuse_spokes(acquisition: Acquisition, rows: np.ndarray, grid: Grid) -> None:
    """Raise if every line of one frame, `rows`, crosses DC, whatever the header calls them."""
    labels = acquisition.labels[rows]
    distance = np.abs(labels["partition"] + grid.partitions.offset - grid.partitions.size // 2)
    rows = rows[(distance == distance.min()) & (labels["n_samples"] == labels["n_samples"][0])]
    if len(np.unique(acquisition.labels["line"][rows])) < MIN_SPOKES:
        return
    if not acquisition.is_small(acquisition.rows(Kind.IMAGING)):
        rows = rows[np.unique(acquisition.labels["line"][rows], return_index=True)[1]]
        readouts = acquisition.stack(rows)
        readouts = tamed(readouts[:, :: 1 + readouts.size // PLANE_SAMPLES])
    else:
        readouts = tamed(acquisition.stack(rows))
    # Spokes are alike, so a sample far above most others at its place is a spike.
    is_high = np.abs(readouts) > SPIKE_RATIO * np.quantile(np.abs(readouts), 0.75, axis=0)
    if is_spokes(tamed(np.where(is_high, 0, readouts)).swapaxes(0, 1)):
        raise RffastError(
            f"{acquisition.path}: every line passes through the centre of k-space, as in a radial "
            "or spiral scan; only Cartesian scans are read"
        )


def _guiding_rows(acquisition: Acquisition) -> np.ndarray:
    """The readouts that show where DC is. Reference lines count if they share the numbering."""
    rows, references = acquisition.rows(Kind.IMAGING), acquisition.rows(Kind.REFERENCE)
    labels = acquisition.labels
    is_alike = np.isin(labels["n_samples"][references], labels["n_samples"][rows]).all()
    is_between = not np.isin(labels["line"][references], labels["line"][rows]).any()
    is_integrated = is_alike and is_between and not acquisition.has_separate_reference
    return np.union1d(rows, references) if is_integrated else rows


def _check_size(acquisition: Acquisition, frames: Frames, grid: Grid, labels: np.ndarray) -> None:
    shape = grid.shape(prod(frames.shape), int(labels["n_coils"][0]))
    sides = sorted(shape[2:])
    check_shape(acquisition.path, (*shape[:2], *sides))
    if shape[0] * prod(sides) > MAX_SPARSITY * int(labels["n_samples"].sum()):
        raise RffastError(
            f"{acquisition.path}: the header claims {'x'.join(map(str, shape))} samples, over the "
            f"limit of {MAX_SPARSITY:,} times those in the file; it is damaged or truncated"
        )


def _grid_notes(grid: Grid) -> list[str]:
    notes = []
    axes = {"sample": grid.samples, "line": grid.lines, "partition": grid.partitions}
    for name, placing in axes.items():
        if placing.corrected:
            claimed, used = placing.corrected
            notes.append(f"the header puts DC at {name} {claimed}, the data at {used}; used {used}")
        if placing.size > placing.encoded:
            notes.append(f"zero-filled from {placing.encoded} {name}s to {placing.size}")
    if grid.width < grid.samples.size:
        before = grid.samples.size
        notes.append(f"readout oversampling was removed, from {before} samples to {grid.width}")
    if grid.is_3d:
        notes.append(ALONG_READOUT)
    return notes


def _average_notes(labels: np.ndarray, lines: Lines) -> tuple[str, ...]:
    n_averages, most = len(np.unique(labels["average"])), int(lines.counts.max())
    if most > n_averages:
        return (f"lines that were measured up to {most} times under one label were averaged",)
    return (f"{n_averages} averages were combined",) if n_averages > 1 else ()


def _located(scan: Scan, acquisition: Acquisition, grid: Grid, frames: Frames) -> Scan:
    extents = acquisition.extents
    sizes = (grid.samples.size, grid.lines.size, grid.partitions.size)
    voxel = [extent.fov / size for extent, size in zip(extents, sizes, strict=True)]
    if not grid.is_3d:
        voxel[2] = extents[2].shown_fov or extents[2].fov
    shape = (grid.width, sizes[1], sizes[2] if grid.is_3d else frames.shape[-1])
    affine, notes = frames.affine(tuple(voxel), shape, grid.is_3d)
    order = (2, 1, 0) if grid.is_3d else (0, 1, 2)
    width = shown_size(extents[2], sizes[2]) if grid.is_3d else grid.width
    view = shown(scan.data.shape[-2:], (shown_size(extents[1], sizes[1]), width))
    origin = replace(acquisition.origin, order=order, phase_axis=1, view=view)
    origin = replace(origin, is_oriented=frames.is_oriented)
    affine = None if affine is None else affine[:, [*order, 3]]
    return with_notes(replace(scan, affine=affine, _origin=origin), *notes)


def _use_reference(
    acquisition: Acquisition, grid: Grid, frames: Frames, lines: Lines
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Parallel imaging's reference lines as calibration k-space for each slice, and notes.

    Integrated lines are samples of the scan itself, and go into `lines` instead. So do those of a
    separate scan that repeats this one. One of another contrast would spoil the image.
    """
    rows = acquisition.rows(Kind.REFERENCE)
    if len(rows) == 0:
        return None, ()
    labels, imaging = acquisition.labels[rows], acquisition.labels[acquisition.rows(Kind.IMAGING)]
    is_integrated = np.isin(labels["n_samples"], imaging["n_samples"]).all()
    is_integrated &= not acquisition.has_separate_reference
    is_integrated &= _is_around_dc(labels["line"] + grid.lines.offset, grid.lines.size)
    if is_integrated and not _repeats_imaging(labels, imaging):
        further = grid.fill(acquisition, rows, frames.index(labels), len(lines.data))
        for frame, is_new in enumerate((further.counts > 0) & (lines.counts == 0)):
            lines.take_from(further, frame, is_new)
        n_lines = len(np.unique(labels["line"]))
        return None, (f"{n_lines} integrated reference lines count as measured",)

    # A reference scan may come with the first echo or repetition alone; it serves them all.
    first = labels["echo"] == labels["echo"].min()
    slices, n_slices = frames.index(labels[first], ("slice",)), frames.shape[-1]
    ratios = step_ratios(acquisition)
    if (ratios == 1).all():
        own_grid = grid.for_reference(acquisition, rows[first])
        reference = own_grid.fill(acquisition, rows[first], slices, n_slices)
    elif resampled := resampled_reference(acquisition, grid, rows[first], slices, n_slices):
        reference = resampled
    else:
        return None, (f"{len(rows)} reference readouts do not cover the object, and were not used",)
    is_interpolated = (ratios % 1).any()
    blocks = np.array([central_block(counts > 0) for counts in reference.counts])
    wanted = np.tile(blocks, (len(lines.data) // n_slices, 1, 1)) & (lines.counts == 0)
    notes: tuple[str, ...] = ()
    for frame in range(n_slices):
        if wanted[frame].any() and not is_interpolated and _agree(lines, reference, frame):
            lines.take_from(reference, frame, wanted[frame])
            wanted[frame] = False
            notes = ("the separate reference lines agree with the scan, and count as measured",)
    if wanted.any() and lines.data.shape[1] > 1:
        return reference.data, (*notes, SEPARATE_REFERENCE)
    return None, notes or (f"{len(rows)} reference readouts were not used",)


def _is_around_dc(lines: np.ndarray, size: int) -> bool:
    return bool(lines.min() - 2 <= size // 2 <= lines.max() + 2)


def _repeats_imaging(references: np.ndarray, imaging: np.ndarray) -> bool:
    """Integrated reference lines only fill the gaps between the imaging lines."""
    key = ["line", "partition", "slice", "echo", "time", "phase", "set", "average"]
    return not set(references[key].tolist()).isdisjoint(imaging[key].tolist())


def _agree(lines: Lines, reference: Lines, frame: int) -> bool:
    """Whether the lines that both hold are the same, but for noise and for lines with a spike."""
    both = (reference.counts[frame] > 0) & (lines.counts[frame] > 0)
    if not both.any() or (lines.sampled[frame] > reference.sampled[frame])[both].any():
        return False
    own, other = (held.at(frame, both).swapaxes(0, 1) for held in (lines, reference))
    energy, others = (np.sum(readout_magnitudes(held) ** 2, axis=1) for held in (own, other))
    difference = np.sum(np.abs(own - other).astype(float) ** 2, axis=(1, 2))
    shares = np.nan_to_num(difference / np.minimum(energy, others).clip(1e-300), nan=np.inf)
    is_kept = shares <= max(OUTLIER * np.median(shares), SAME_SCAN)
    return bool(difference[is_kept].sum() < SAME_SCAN * energy[is_kept].sum())
