"""What the k-space positions that a file stores say about its readouts, whatever their labels."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.raw.readouts.labels import FRAME_COUNTERS, REGRIDDED, Extent, Kind
from mri_rffast.scanner.interpreting import on_grid

# How far a sample of a Cartesian scan may lie from its place, in steps of the grid.
OFF_GRID = 0.25
# Mirrored readouts lie up to one step apart. Those further apart have their own echo positions.
MAX_SHIFT = 1 + OFF_GRID
ENCODES = ("line", "partition")

# The positions of a readout's samples, `(n_samples, dimensions)`, if the file holds them.
Positions = Callable[[int], np.ndarray | None]


@dataclass(frozen=True)
class Course:
    """How the readouts run through k-space.

    Attributes:
        is_traced: Whether the file holds positions in more than one dimension.
        uneven: For each readout that needs regridding, its samples' distances along it.
        shifts: For each readout that lies beside the others' grid, how many samples later.
        falling: The counters that rise where k falls.
        centres: The value at DC of each counter that was made from the positions.
    """

    is_traced: bool = False
    uneven: dict[int, np.ndarray] = field(default_factory=dict)
    shifts: dict[int, float] = field(default_factory=dict)
    falling: tuple[str, ...] = ()
    centres: dict[str, int] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        return (REGRIDDED,) if self.uneven else ()

    def on_grid(self, readout: np.ndarray, row: int) -> np.ndarray:
        """`(coils, n)`, the readout numbered `row`, at the same even steps as the others."""
        if row in self.uneven:
            return _evenly_spaced(readout, self.uneven[row])
        if row in self.shifts:
            n = readout.shape[1]
            ramp = np.exp(2j * np.pi * self.shifts[row] * (np.arange(n) - n // 2) / n)
            return to_kspace(to_image(readout, (-1,)) * ramp, (-1,))
        return readout

    def renumber(
        self, labels: np.ndarray, chosen: np.ndarray, extents: tuple[Extent, Extent, Extent]
    ) -> tuple[Extent, Extent, Extent]:
        """Make the counters of the `chosen` labels rise with k; returns the extents to match."""
        encoded = dict(zip(ENCODES, extents[1:], strict=True))
        chosen = chosen & np.isin(labels["kind"], (Kind.IMAGING, Kind.REFERENCE))
        for name in self.falling:
            extent = encoded[name]
            last = max(extent.size - 1, int(labels[name][chosen].max()))
            labels[name][chosen] = last - labels[name][chosen]
            encoded[name] = replace(extent, centre=last - extent.centre if extent.centre else None)
        for name, centre in self.centres.items():
            encoded[name] = replace(encoded[name], centre=centre)
        return extents[0], encoded["line"], encoded["partition"]


def follow_trajectory(
    path: Path, positions: Positions, labels: np.ndarray, in_space: np.ndarray
) -> Course:
    """Raise unless the imaging readouts are parallel lines, evenly spaced.

    In `labels`, readouts that run towards lower kx are marked as reversed, and counters that do
    not follow the lines are replaced. `in_space` flags the readouts of the imaging encoding space.
    """
    rows = np.flatnonzero(labels["kind"] == Kind.IMAGING)
    first = positions(rows[0]) if len(rows) else None
    if first is None:
        return Course()
    refusal = f"{path}: its readouts are {{}}; only Cartesian scans are read"
    span = first[np.linalg.norm(first - first[0], axis=1).argmax()] - first[0]
    along, step = span / np.linalg.norm(span) * _sign(span), np.linalg.norm(span) / (len(first) - 1)
    distances, offsets, counters, is_uneven = {}, [], [], False
    for row in np.flatnonzero(labels["kind"] != Kind.NOISE).tolist():
        if (points := positions(row)) is None or points.shape[1] != len(along):
            continue
        distance = distances[row] = points @ along
        if labels["kind"][row] != Kind.IMAGING:
            continue
        across = points - np.outer(distance, along)
        if np.ptp(across, axis=0).max() > 2 * OFF_GRID * step:
            raise RffastError(refusal.format("not parallel lines, as in a radial or spiral scan"))
        if np.ptp(np.sign(np.diff(distance))) > 1:
            raise RffastError(refusal.format("not single passes along a line"))
        even = np.linspace(distance[0], distance[-1], len(distance))
        is_uneven |= np.abs(distance - even).max() > OFF_GRID * step
        offsets.append(across.mean(axis=0))
        counters.append((labels["line"][row], labels["partition"][row], 1))

    fit = np.linalg.lstsq(np.array(counters, float), np.array(offsets), rcond=None)[0]
    spacing = max(step, np.linalg.norm(fit[:2], axis=1).max())
    falling = tuple(
        name
        for name, slope in zip(ENCODES, fit, strict=False)
        if np.ptp(labels[name][rows]) * np.linalg.norm(slope) > step and _sign(slope) < 0
    )
    centres: dict[str, int] = {}
    if np.abs(counters @ fit - offsets).max() > OFF_GRID * spacing:
        steps = _whole_steps(np.array(offsets), step)
        if steps is None:
            raise RffastError(refusal.format("not evenly spaced in k-space"))
        falling, centres = (), _count_by_steps(labels, rows, steps)

    traced = list(distances)
    is_backward = np.array([distance[-1] < distance[0] for distance in distances.values()])
    # Some converters flag the reversed readouts, and store one direction's positions for all.
    if is_backward.any() != is_backward.all() or not labels["is_reversed"][traced].any():
        labels["is_reversed"][traced] = is_backward
    if is_uneven:
        return Course(len(along) > 1, distances, {}, falling, centres)
    shifts, start = {}, distances[rows[0]].min()
    for row, distance in distances.items():
        shift = (distance.min() - start) / step
        if in_space[row] and len(distance) == len(first) and OFF_GRID < abs(shift) < MAX_SHIFT:
            shifts[row] = -shift if labels["is_reversed"][row] else shift
    return Course(len(along) > 1, {}, shifts, falling, centres)


def _whole_steps(offsets: np.ndarray, step: float) -> list[np.ndarray] | None:
    """Each line's steps from DC, along each axis that is encoded; None if they fit no grid."""
    found = []
    for encodes in offsets.T:
        gaps = np.diff(np.sort(encodes))
        if (gaps := gaps[gaps > OFF_GRID * step]).size:
            if (steps := on_grid(encodes, gaps[gaps < 1.5 * gaps.min()].mean())) is None:
                return None
            found.append(steps)
    return found


def _count_by_steps(
    labels: np.ndarray, rows: np.ndarray, steps: list[np.ndarray]
) -> dict[str, int]:
    """Set the counters of `rows` from `steps`, and return their centres.

    They are cleared instead unless each frame reads every line of a 2D scan once. Otherwise the
    step of the grid, or what tells the repeats apart, would be a guess.
    """
    labels["line"][rows] = labels["partition"][rows] = 0
    if len(steps) != 1 or len(steps[0]) != len(rows) or Kind.REFERENCE in labels["kind"]:
        return {}
    lines, imaging = steps[0] - steps[0].min(), labels[rows]
    imaging["line"] = lines
    is_once = len(np.unique(imaging[["line", "average", *FRAME_COUNTERS]])) == len(rows)
    if not (is_once and np.bincount(lines).all()):
        return {}
    labels["line"][rows] = lines
    return {"line": -int(steps[0].min())} if steps[0].min() < 0 else {}


def _sign(vector: np.ndarray) -> float:
    """That of its largest component."""
    return float(np.sign(vector[np.abs(vector).argmax()]))


def _evenly_spaced(readout: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """`(coils, n)` taken at `distance` along its line, resampled evenly between the same ends."""
    from scipy.interpolate import CubicSpline

    distance, kept = np.unique(np.abs(distance - distance[0]), return_index=True)
    if len(kept) < 2:
        return readout
    spline = CubicSpline(distance, np.nan_to_num(readout[:, kept], posinf=0, neginf=0), axis=1)
    return spline(np.linspace(0, distance[-1], readout.shape[1]))
