"""Phase images: their many units, and joining them to a magnitude."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import flip, reorder, voxel_size
from mri_rffast.io.scan import Scan, with_notes


@dataclass(frozen=True)
class Unit:
    """A way to store phase: the values that one turn covers, and the one that means zero."""

    name: str
    start: float
    stop: float
    zero: float = 0

    def to_radians(self, phase: np.ndarray) -> np.ndarray:
        return (phase - self.zero) * (2 * np.pi / (self.stop - self.start))


RADIANS = Unit("radians", -np.pi, np.pi)
SIEMENS_SIGNED = Unit("-4096..4095 for one turn", -4096, 4096)
SIEMENS_UNSIGNED = Unit("0..4095 for one turn", 0, 4096, zero=2048)
UNITS = (
    Unit("degrees", -180, 180),
    Unit("degrees", 0, 360),
    Unit("-2048..2047 for one turn", -2048, 2048),
    Unit("milliradians", -1000 * np.pi, 1000 * np.pi),
    Unit("milliradians", 0, 2000 * np.pi),
    SIEMENS_UNSIGNED,
    SIEMENS_SIGNED,
    Unit("-32768..32767 for one turn", -32768, 32768),
)
# Wrapped phase reaches both ends of its range, to within this share of a turn.
END_TOLERANCE = 0.01
# Two images share a grid if their affines agree to this share of a voxel.
GRID_TOLERANCE = 0.05
# How a note starts that points a magnitude to its phase.
PHASE_HINT = "its phase is series"


def guess_unit(phase: np.ndarray) -> Unit:
    """The unit that the values suggest, for a phase image whose file names none."""
    low, high, is_whole = np.inf, -np.inf, True
    for index in np.ndindex(phase.shape[:-2]):
        finite = phase[index][np.isfinite(phase[index])]
        low, high = float(finite.min(initial=low)), float(finite.max(initial=high))
        is_whole = is_whole and np.array_equal(finite, np.rint(finite))
    for unit in UNITS:
        miss = max(abs(low - unit.start), abs(high - unit.stop))
        if miss <= END_TOLERANCE * (unit.stop - unit.start):
            return unit
    if is_whole and 2 * np.pi < max(-low, high) <= SIEMENS_SIGNED.stop:
        return SIEMENS_SIGNED if low < 0 else SIEMENS_UNSIGNED
    return RADIANS


def join_phase(scan: Scan, phase: Scan, phase_path: Path) -> Scan:
    """The complex scan with the magnitude `scan` and the phase image `phase`."""
    if np.iscomplexobj(scan.data) or np.iscomplexobj(phase.data) or scan.domain != "image":
        raise RffastError(
            f"{phase_path}: --phase joins a real phase image to a magnitude image, "
            "but one of the two is already complex"
        )
    phase = _on_grid_of(scan, phase)
    if phase.data.shape != scan.data.shape:
        raise RffastError(
            f"{phase_path}: the phase has shape {phase.data.shape} and the magnitude "
            f"{scan.data.shape}; give the phase image of the same acquisition"
        )
    if scan.affine is not None and phase.affine is not None:
        tolerance = GRID_TOLERANCE * voxel_size(scan.affine).min()
        if not np.allclose(scan.affine, phase.affine, rtol=0, atol=tolerance):
            raise RffastError(
                f"{phase_path}: the phase lies elsewhere in the patient than the magnitude; "
                "give the phase image of the same acquisition"
            )
    unit = _stated_unit(phase) or guess_unit(phase.data)
    origin = scan._origin
    if origin and phase._origin:
        origin = replace(origin, paths=origin.paths + phase._origin.paths)
    data = np.empty(scan.data.shape, np.result_type(scan.data, phase.data, np.complex64))
    for index in np.ndindex(data.shape[:-2]):
        # Tools mask phase with NaN, where the magnitude is still good.
        radians = np.nan_to_num(unit.to_radians(phase.data[index]), posinf=0, neginf=0)
        data[index] = scan.data[index] * np.exp(1j * radians)
    notes = tuple(note for note in scan.notes if not note.startswith(PHASE_HINT))
    joined = replace(scan, data=data, notes=notes, _origin=origin)
    return with_notes(joined, f"joined with the phase in {phase_path.name}, read as {unit.name}")


def _stated_unit(phase: Scan) -> Unit | None:
    radians = getattr(phase._origin and phase._origin.header, "radians_per_unit", None)
    return Unit("its header says", -np.pi / radians, np.pi / radians) if radians else None


def _on_grid_of(scan: Scan, other: Scan) -> Scan:
    """`other` with its axes ordered and directed as those of `scan`, where the affines allow."""
    if scan.affine is None or other.affine is None:
        return other
    steps = np.linalg.solve(other.affine, scan.affine)[:3, :3]
    order = np.argmax(np.abs(steps), axis=0).tolist()
    if sorted(order) != [0, 1, 2]:
        return other
    return flip(reorder(other, order), [axis for axis in range(3) if steps[order[axis], axis] < 0])
