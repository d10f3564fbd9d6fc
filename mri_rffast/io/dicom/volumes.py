"""Sorting a stack's frames into volumes, and what their axes measure: place, weighting and time."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.containers.variables import one_line
from mri_rffast.errors import RffastError
from mri_rffast.io.dicom.frames import (
    ACQUISITION,
    INSTANCE,
    NUMBER_PARAMETERS,
    TEXT_PARAMETERS,
    Frame,
)
from mri_rffast.io.dicom.meaning import UNWEIGHTED, Weighting, are_sound
from mri_rffast.io.dicom.series import (
    components_of,
    grouped,
    positions_of,
    slice_numbers,
    tolerance,
)
from mri_rffast.io.dicom.tags import Private, Tags
from mri_rffast.io.dicom.ties import kind_of, untied
from mri_rffast.io.geometry import LPS_TO_RAS
from mri_rffast.io.scan import Diffusion

GRID_AXES = ("component", "echo", "time", "slice")
# Of the step between slices. Less is only the rounding of their positions.
UNEVEN_SHARE = 0.02
# The slices of a volume may differ this much: in b-value and echo time as a share, and in any
# component of the gradient's unit vector.
B_TOLERANCE, ECHO_TOLERANCE, DIRECTION_TOLERANCE = 0.01, 0.1, 0.02
# And this much in another acquisition parameter, which a scanner may adapt to each slice.
PARAMETER_TOLERANCE = 0.1
PARAMETERS = (*NUMBER_PARAMETERS, *TEXT_PARAMETERS)

# The repeats of each slice, by component, echo and slice.
Cells = dict[tuple[int, int, int], list[Frame]]
# For each fact that tells volumes apart, by its name, the value that each frame has.
Facts = dict[str, dict[Frame, Hashable]]

GE_GROUP_DELAY = Private("GE", "GEMS_PARM_01", 0x0043107C, "<f4")
DAY = 24 * 3600
# Scanners' clocks stray from the true time by up to this share of a step.
STAMP_ERROR = 0.02
# Steps that differ from their median by more than this share are uneven.
UNEVEN_STEPS = 0.1
# In seconds. A shorter TR is that of one line of k-space, or one partition, and not of a volume.
SHORTEST_VOLUME_TR = 0.1


def arrange(frames: list[Frame], path: Path) -> tuple[np.ndarray, list[str]]:
    """`frames` as an array with `GRID_AXES`, and notes on any that had no place in it.

    Whatever repeats a slice within one echo counts as time: dynamics, cardiac phases, diffusion
    weightings, inversion times. Slices are matched into volumes by what they are, and by their
    counters only among repeats of one kind.

    Raises:
        RffastError: The slices of a volume would differ in weighting, echo, time or another
            parameter, or nothing says which volume an image belongs to.
    """
    frames = sorted(frames, key=_sort_key)
    slices, components = slice_numbers(frames), components_of(frames)
    echoes = _echo_numbers(frames, slices)
    cells = grouped(
        frames, lambda frame: (components.index(frame.component), echoes[frame], slices[frame])
    )
    n_echoes, n_slices = max(echoes.values()) + 1, max(slices.values()) + 1
    if len(cells) < len(components) * n_echoes * n_slices:
        raise _incomplete(path, "some slices lack an echo")
    # Our own files hold an array as it was written, and unplaced ones have only their order.
    is_checked = frames[0].position is not None and not frames[0].file.is_ours
    notes = list(dict.fromkeys(note for frame in frames for note in frame.notes))
    if is_checked:
        cells, tie_notes = _without_ties(cells, path)
        cells, notes = _by_sound_counters(cells), notes + tie_notes
    n_frames = sum(map(len, cells.values()))
    cells = _whole_volumes(cells, path)
    if is_checked:
        cells = _matched(cells, path)
    grid = np.empty((len(components), n_echoes, len(cells[0, 0, 0]), n_slices), object)
    for (component, echo, number), repeats in cells.items():
        grid[component, echo, :, number] = repeats
    if is_checked:
        for component_grid in grid:
            _check_echoes(component_grid, path)
        notes += _check_parameters(grid, path)
    if grid.size < n_frames:
        notes.append(
            f"left out {n_frames - grid.size} of {n_frames} images that make no whole volume"
        )
    if frames[0].position is not None:
        positions = positions_of(grid.flat).reshape(-1, n_slices, 3)
        drift = np.linalg.norm(positions - positions[0], axis=-1).max()
        if drift > tolerance(frames[0]):
            notes.append(f"later volumes lie up to {drift:.2g} mm from where the first is")
    if not are_sound(frame.weighting for frame in frames if frame.weighting):
        # A misfiled matrix can pass by chance, so none of the series is trusted.
        grid.flat[:] = [replace(frame, weighting=None) for frame in grid.flat]
        notes.append(
            "there is no diffusion table, since the files' b-matrices do not fit their b-values "
            "(a wrong trace, or a negative eigenvalue); take the table from the scanner's protocol"
        )
    return grid, notes


def _sort_key(frame: Frame) -> tuple[Any, ...]:
    return frame.order, kind_of(frame)


def _without_ties(cells: Cells, path: Path) -> tuple[Cells, list[str]]:
    settled, notes = untied(cells.values(), path)
    if not settled:
        return cells, notes
    return {
        key: sorted(filter(None, (settled.get(frame, frame) for frame in cell)), key=_sort_key)
        for key, cell in cells.items()
    }, notes


def place(volume: Sequence[Frame]) -> tuple[np.ndarray | None, list[str]]:
    """The affine of one volume's frames, and a note if it cannot be trusted."""
    first, affine = volume[0], np.eye(4)
    affine[:3, :3] = first.steps.T
    if first.position is None:
        note = "the files give no position, so the place in the patient is unknown"
        return None if np.array_equal(affine, np.eye(4)) else LPS_TO_RAS @ affine, [note]
    positions = positions_of(volume)
    affine[:3, 3] = positions[0]
    if len(volume) > 1:
        affine[:3, 2] = (positions[-1] - positions[0]) / (len(volume) - 1)
    even = np.linspace(positions[0], positions[-1], len(volume))
    error = np.linalg.norm(positions - even, axis=1).max()
    if error <= max(tolerance(first), UNEVEN_SHARE * np.linalg.norm(affine[:3, 2])):
        return LPS_TO_RAS @ affine, []
    gaps = np.diff(positions @ first.normal)
    note = (
        f"the slices are unevenly placed ({gaps.min():.3g} to {gaps.max():.3g} mm apart; are files "
        f"missing?): DICOM output keeps each in place, other formats move some by {error:.3g} mm"
    )
    return LPS_TO_RAS @ affine, [note]


def diffusion_table(frames: np.ndarray) -> tuple[Diffusion | None, list[str]]:
    """The table for `frames`, `(..., slices)`, if any is weighted, and notes on its faults."""
    weightings = [frame.weighting or UNWEIGHTED for frame in frames.flat]
    if not any(one.b_value > 0 for one in weightings):
        return None, []
    kinds = np.reshape(list(_weighting_numbers(frames.flat).values()), frames.shape)
    if np.ptp(kinds, axis=-1).any():
        return None, ["the slices of a volume differ in diffusion weighting, so there is no table"]
    weightings = weightings[:: frames.shape[-1]]
    b_values = np.array([one.b_value for one in weightings], float)
    directions = np.array([one.direction for one in weightings])
    # Philips names a direction even for b = 0. It means nothing, and to give the same table as
    # dcm2niix it is taken as that does: along a row, up a column and along the normal.
    steps = frames.flat[0].steps * np.c_[[1, -1, 1]]
    axes = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    directions[b_values == 0] = directions[b_values == 0] @ axes
    notes = []
    if any(one.is_unproven for one in weightings):
        notes.append(
            "check the diffusion directions: this vendor's axes are only known for a patient "
            "who lies head first and supine"
        )
    if any(one.is_trace for one in weightings):
        notes.append("some diffusion-weighted volumes name no direction, as trace images do")
    shape = frames.shape[:-1]
    in_ras = (directions @ LPS_TO_RAS[:3, :3]).reshape(*shape, 3)
    return Diffusion(b_values.reshape(shape), in_ras), notes


def _echo_numbers(frames: list[Frame], slices: dict[Frame, int]) -> dict[Frame, int]:
    """Echoes by rising echo time, per component. A time that varies only by slice is one echo."""
    numbers: dict[Frame, int] = {}
    for members in grouped(frames, lambda frame: frame.component).values():
        planes = grouped(members, slices.get).values()
        echoes = sorted({frame.echo for frame in members})
        per_plane = [sorted({frame.echo for frame in plane}) for plane in planes]
        is_uniform = len(set(map(len, per_plane))) == 1
        for plane, own in zip(planes, per_plane, strict=True):
            numbers |= {frame: (own if is_uniform else echoes).index(frame.echo) for frame in plane}
    return numbers


def _check_echoes(frames: np.ndarray, path: Path) -> None:
    """Refuse `frames`, `(echoes, volumes, slices)`, if a volume has slices of two echoes."""
    times = np.reshape([frame.echo[0] for frame in frames.flat], (len(frames), -1))
    if not times.all():
        return
    shortest, longest = times.min(axis=1), times.max(axis=1)
    spread = longest - shortest
    reaches_next = (spread[:-1] + spread[1:] > 0) & (longest[:-1] >= shortest[1:])
    if (spread > ECHO_TOLERANCE * np.abs(longest)).any() or reaches_next.any():
        raise _mixed(path, "echo time")


def _check_parameters(grid: np.ndarray, path: Path) -> list[str]:
    """Refuse a volume whose slices differ in a parameter that also tells volumes apart.

    One that changes only from slice to slice, as the coil along a spine may, gets a note.
    """
    is_gated = any("TriggerTime" in frame.timing for frame in grid.flat)
    notes = []
    for name in PARAMETERS:
        values = np.reshape(
            np.array([frame.parameters.get(name) for frame in grid.flat], object), grid.shape
        )
        repeats = values.swapaxes(-1, -2).reshape(-1, grid.shape[-2])
        varies = any(map(_differ, repeats))
        if not any(map(_differ, values.reshape(-1, grid.shape[-1]))):
            if varies and name == "coil":
                coils = one_line(", ".join(map(str, dict.fromkeys(repeats[0]))))
                notes.append(f"the volumes are of different coils, in order: {coils}")
            continue
        follows_heart = is_gated and name == "repetition time"
        if varies and not follows_heart:
            raise _mixed(path, name)
        notes.append(f"the slices of a volume differ in {name}")
    return notes


def _differ(values: Iterable[Any]) -> bool:
    known = set(values) - {None}
    if len(known) < 2 or isinstance(min(known), str):
        return len(known) > 1
    return max(known) - min(known) > PARAMETER_TOLERANCE * abs(max(known))


def _by_sound_counters(cells: Cells) -> Cells:
    """`cells` sorted again. A counter that runs differently from slice to slice comes last."""
    length = max(map(len, cells.values()))
    whole = {key: cell for key, cell in cells.items() if len(cell) == length}
    volumes = grouped(whole, lambda key: key[:2]).values()

    def course(cell: list[Frame], counter: int) -> Hashable:
        """The counter's steps, and the order in which it puts the times of acquisition."""
        pairs = sorted(((one.order[counter] or (0,))[0], one.clock or 0) for one in cell)
        counts, clocks = np.transpose(pairs)
        return np.diff(counts).tobytes(), np.argsort(clocks, kind="stable").tobytes()

    sound = [
        counter
        for counter in (ACQUISITION, INSTANCE)
        if all(len({course(whole[key], counter) for key in keys}) == 1 for keys in volumes)
    ]

    def rank(frame: Frame) -> tuple[object, ...]:
        order, counted = frame.order, [frame.order[counter] for counter in sound]
        rest = order[INSTANCE + 1 : -1]
        return order[:ACQUISITION], counted, str(frame.role), rest, order[INSTANCE], order

    return {key: sorted(cell, key=rank) for key, cell in cells.items()}


def _matched(cells: Cells, path: Path) -> Cells:
    """`cells`, of one length, with like frames at like places, in the order of most slices."""
    labels: dict[Frame, Hashable] = {}
    places = defaultdict(list)
    facts = _facts(cells)
    for keys in grouped(cells, lambda key: key[:2]).values():
        slices = [cells[key] for key in keys]
        for name, values in facts.items():
            if not _is_shared(slices, values):
                raise _mixed(path, name)
        # These may vary from slice to slice. Where they do not, they name a volume.
        settings = {frame: frame.timing | frame.parameters for cell in slices for frame in cell}
        optional: list[dict[Frame, Hashable]] = [
            {frame: own.get(name) for frame, own in settings.items()}
            for name in ("TriggerTime", "InversionTime", *PARAMETERS)
        ]
        known = [*facts.values()]
        if not _is_shared(slices, _kinds(slices, known)):
            raise _mixed(path, "weighting or time")
        for values in optional:
            varies = len(set(values.values())) > 1
            if varies and _is_shared(slices, _kinds(slices, [*known, values])):
                known.append(values)
        kinds = _kinds(slices, known)
        for cell in slices:
            seen: Counter[Hashable] = Counter()
            for place, frame in enumerate(cell):
                seen[kinds[frame]] += 1
                labels[frame] = kinds[frame], seen[kinds[frame]]
                places[labels[frame]].append(place)
    ranks = {label: (np.mean(own), n) for n, (label, own) in enumerate(places.items())}
    cells = {key: sorted(cell, key=lambda one: ranks[labels[one]]) for key, cell in cells.items()}
    _check_acquisitions(cells, path)
    return cells


def _check_acquisitions(cells: Cells, path: Path) -> None:
    """Where the acquisition number counts volumes, refuse one that falls into two of them."""
    for keys in grouped(cells, lambda key: key[:2]).values():
        slices = [[frame.order[ACQUISITION] for frame in cells[key]] for key in keys]
        if all(numbers == sorted(set(numbers)) for numbers in slices):
            placed = {pair for numbers in slices for pair in enumerate(numbers)}
            if len(placed) > len({number for _, number in placed}):
                raise _mixed(path, "time")


def _facts(cells: Cells) -> Facts:
    """What the files say that each frame is, which all the slices of a volume must share."""
    frames = [frame for cell in cells.values() for frame in cell]
    facts: Facts = {
        "b-value or diffusion direction": _weighting_numbers(frames),
        "time": {frame: frame.order[0] for frame in frames},
        "gradient number or cardiac phase": {one: one.order[2:ACQUISITION] for one in frames},
        "kind of image": {frame: frame.role for frame in frames},
    }
    n_slices = len({key[2] for key in cells})
    by_slice = {(key[2], frame.order[0]) for key, cell in cells.items() for frame in cell}
    if 2 < n_slices == len(by_slice) == len(set(facts["time"].values())):
        del facts["time"]  # A sweep takes each slice at a time of its own.
    if len(frames) == len(cells):
        del facts["kind of image"]  # GE may end a stack with its projection.
    return facts


def _kinds(
    cells: Iterable[list[Frame]], facts: Iterable[dict[Frame, Any]]
) -> dict[Frame, Hashable]:
    return {frame: tuple(fact[frame] for fact in facts) for cell in cells for frame in cell}


def _is_shared(slices: list[list[Frame]], values: dict[Frame, Hashable]) -> bool:
    """Whether all the `slices` have the same `values`, equally often."""
    first, *others = (Counter(map(values.get, cell)) for cell in slices)
    return all(other == first for other in others)


def _weighting_numbers(frames: Iterable[Frame]) -> dict[Frame, Hashable]:
    """A number for each frame, which those of nearly the same diffusion weighting share."""
    weightings = {frame: frame.weighting or UNWEIGHTED for frame in frames}
    numbers: dict[Weighting, int] = {}
    kinds = np.empty((0, 4))
    for weighting in dict.fromkeys(weightings.values()):
        b_value = weighting.b_value
        values = np.array([b_value, *(weighting.direction if b_value else UNWEIGHTED.direction)])
        limits = [B_TOLERANCE * abs(b_value), *[DIRECTION_TOLERANCE] * 3]
        alike = np.flatnonzero((np.abs(kinds - values) <= limits).all(axis=1))
        numbers[weighting] = int(alike[0]) if alike.size else len(kinds)
        if not alike.size:
            kinds = np.vstack([kinds, values])
    return {frame: numbers[weighting] for frame, weighting in weightings.items()}


def _whole_volumes(cells: Cells, path: Path) -> Cells:
    """`cells` cut to one length, without letting a slice of one volume slip into another."""
    lengths = Counter(map(len, cells.values()))
    if len(lengths) == 1:
        return cells
    facts = list(_facts(cells).values())
    counts = {frame: frame.order[:INSTANCE] for cell in cells.values() for frame in cell}
    for kinds in (_kinds(cells.values(), facts), _kinds(cells.values(), [*facts, counts])):
        labels = [set(map(kinds.get, cell)) for cell in cells.values()]
        whole = set.intersection(*labels)
        if whole and sum(map(len, labels)) == len(kinds):
            return {
                key: [frame for frame in cell if kinds[frame] in whole]
                for key, cell in cells.items()
            }
    n_kept = min(lengths)
    last_kept = max(cell[n_kept - 1].order for cell in cells.values())
    was_stopped = all(cell[n_kept].order > last_kept for cell in cells.values() if cell[n_kept:])
    slabs_overlap = n_kept == 1 and 2 * lengths[1] > len(cells)
    if not (was_stopped or slabs_overlap):
        raise _incomplete(path, f"slices have from {n_kept} to {max(lengths)} images each")
    return {key: cell[:n_kept] for key, cell in cells.items()}


def _mixed(path: Path, fact: str) -> RffastError:
    return RffastError(
        f"{path}: the slices of a volume differ in {fact}; files of the series are missing or "
        "belong to another, so export it again"
    )


def _incomplete(path: Path, detail: str) -> RffastError:
    return RffastError(f"{path}: files of the series are missing ({detail}); copy it again")


def time_step(frames: np.ndarray, tags: Tags) -> tuple[float | None, list[str]]:
    """Seconds between volumes, and a note if that is unknown or varies.

    Time stamps decide. Without them the TR stands in, if the sequence takes a volume in each.

    Args:
        frames: `(volumes, slices)`.
        tags: Those of the first frame.
    """
    first: Frame = frames.flat[0]
    stated = max(tags.number("TemporalResolution") or 0, 0) / 1000
    repetition = max(first.timing.get("RepetitionTime", 0), 0) / 1000
    repetition += max(tags.number(GE_GROUP_DELAY) or 0, 0)
    if first.file.is_ours and (stated or not tags.items("RelatedSeriesSequence")):
        return stated or repetition or None, []
    is_diffusion = any(frame.weighting and frame.weighting.b_value for frame in frames[:, 0])
    if len(frames) == 1 or is_diffusion:
        return repetition or None, []
    unknown = ["the files do not say how far apart in time the volumes are"]
    if len({one.order[:-1] for one in frames[:, 0]}) < len({one.file for one in frames[:, 0]}):
        return None, unknown  # Volumes that share their counters and times are not a time series.
    if measured := _stamped_steps(frames):
        return _typical(*measured, repetition)
    sequence = set(tags.texts("ScanningSequence"))
    is_single_shot = not sequence or sequence & {"EP", "RM"}
    is_steady = not _differ(frame.timing.get("RepetitionTime") for frame in frames[:, 0])
    if is_single_shot and is_steady and repetition >= SHORTEST_VOLUME_TR:
        return repetition, []
    if stated := stated or max(tags.number("FrameTime") or 0, 0) / 1000:
        return stated, []
    return None, unknown


def _stamped_steps(frames: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Seconds from each volume to the next, and the resolution of the stamps that say so."""
    clocks = np.array([[frame.clock for frame in volume] for volume in frames], float)
    triggers = np.array([[one.timing.get("TriggerTime") for one in row] for row in frames], float)
    by_clock, by_trigger = np.diff(clocks, axis=0), np.diff(triggers / 1000, axis=0)
    by_clock[by_clock < -DAY / 2] += DAY  # Midnight, in files without a date.
    has_clock = (by_clock >= 0).all() and by_clock.any(axis=0).all()
    if (by_trigger > 0).all():
        steps = np.median(by_trigger, axis=1)
        # In a gated dynamic scan the trigger times only jitter, and may rise by chance.
        is_cine = len(steps) > 1 and np.ptp(steps) <= UNEVEN_STEPS * np.median(steps)
        if is_cine or not has_clock:
            return steps, 1e-3 if (triggers % 1 == 0).all() else 0
    if not has_clock:
        return None
    return by_clock.mean(axis=1), 1 if (clocks % 1 == 0).all() else 0


def _typical(steps: np.ndarray, resolution: float, repetition: float) -> tuple[float, list[str]]:
    """One step for all. The TR is more exact than the stamps, where they bear it out."""
    median, mean = float(np.median(steps)), float(steps.mean())
    if np.abs(steps - median).max() > max(UNEVEN_STEPS * median, 1.5 * resolution):
        step = round(median or mean, 6)
        return step, [
            f"the volumes are unevenly timed ({steps.min():.4g} to {steps.max():.4g} s apart): "
            f"the time step is given as {step:.4g} s"
        ]
    rounding = min(resolution / len(steps), repetition / 2)
    is_repetition = abs(mean - repetition) < max(STAMP_ERROR * mean, rounding)
    return repetition if is_repetition else round(mean, 6), []
