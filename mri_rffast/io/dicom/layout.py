"""Giving each frame of a stack its index in the array, and the array its place in the patient."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.dicom.frames import N_VOLUME_KEYS, Frame
from mri_rffast.io.dicom.series import components_of
from mri_rffast.io.dicom.stacks import grouped, positions_of, slice_numbers, tolerance
from mri_rffast.io.geometry import LPS_TO_RAS

GRID_AXES = ("component", "echo", "time", "slice")
# Of the step between slices. Less is only the rounding of their positions.
UNEVEN_SHARE = 0.02

Cells = dict[tuple[int, int, int], list[Frame]]


def arrange(frames: list[Frame], path: Path) -> tuple[np.ndarray, list[str]]:
    """`frames` as an array with `GRID_AXES`, and notes on any that had no place in it.

    Whatever repeats a slice within one echo counts as time: dynamics, cardiac phases, diffusion
    weightings, inversion times.
    """
    frames = sorted(frames, key=lambda frame: frame.order)
    slices, components = slice_numbers(frames), components_of(frames)
    echoes = _echo_numbers(frames, slices)
    cells = grouped(
        frames, lambda frame: (components.index(frame.component), echoes[frame], slices[frame])
    )
    n_echoes, n_slices = max(echoes.values()) + 1, max(slices.values()) + 1
    if len(cells) < len(components) * n_echoes * n_slices:
        raise _incomplete(path, "some slices lack an echo")
    cells = _whole_volumes(cells, path)
    grid = np.empty((len(components), n_echoes, len(cells[0, 0, 0]), n_slices), object)
    for (component, echo, number), repeats in cells.items():
        grid[component, echo, :, number] = repeats
    notes = list(dict.fromkeys(frame.note for frame in frames if frame.note))
    if grid.size < len(frames):
        notes.append(
            f"left out {len(frames) - grid.size} of {len(frames)} images that make no whole volume"
        )
    if frames[0].position is not None:
        positions = positions_of(grid.flat).reshape(-1, n_slices, 3)
        drift = np.linalg.norm(positions - positions[0], axis=-1).max()
        if drift > tolerance(frames[0]):
            notes.append(f"later volumes lie up to {drift:.2g} mm from where the first is")
    return grid, notes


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


def _whole_volumes(cells: Cells, path: Path) -> Cells:
    """`cells` cut to one length, without letting a slice of one volume slip into another."""
    lengths = Counter(map(len, cells.values()))
    if len(lengths) == 1:
        return cells
    labels = [[frame.order[:N_VOLUME_KEYS] for frame in cell] for cell in cells.values()]
    whole = set.intersection(*map(set, labels))
    if whole and all(len(set(own)) == len(own) for own in labels):
        return {
            key: [frame for frame in cell if frame.order[:N_VOLUME_KEYS] in whole]
            for key, cell in cells.items()
        }
    n_kept = min(lengths)
    last_kept = max(cell[n_kept - 1].order for cell in cells.values())
    was_stopped = all(cell[n_kept].order > last_kept for cell in cells.values() if cell[n_kept:])
    slabs_overlap = n_kept == 1 and 2 * lengths[1] > len(cells)
    if not (was_stopped or slabs_overlap):
        raise _incomplete(path, f"slices have from {n_kept} to {max(lengths)} images each")
    return {key: cell[:n_kept] for key, cell in cells.items()}


def _incomplete(path: Path, detail: str) -> RffastError:
    return RffastError(f"{path}: files of the series are missing ({detail}); copy it again")
