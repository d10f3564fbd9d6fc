"""Phase images: their many units, and joining them to a magnitude."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.geometry import flip, reorder, voxel_size
from mri_rffast.io.scan import Scan, with_notes

# Name, the range that one turn covers, and the value that means zero phase.
SIEMENS_SIGNED = ("-4096..4095 for one turn", -4096, 4096, 0)
SIEMENS_UNSIGNED = ("0..4095 for one turn", 0, 4096, 2048)
TURNS = (
    ("degrees", -180, 180, 0),
    ("degrees", 0, 360, 0),
    ("-2048..2047 for one turn", -2048, 2048, 0),
    ("milliradians", -1000 * np.pi, 1000 * np.pi, 0),
    ("milliradians", 0, 2000 * np.pi, 0),
    SIEMENS_UNSIGNED,
    SIEMENS_SIGNED,
    ("-32768..32767 for one turn", -32768, 32768, 0),
)
# Wrapped phase reaches both ends of its range, to within this share of a turn.
END_TOLERANCE = 0.01
# Two images share a grid if their affines agree to this share of a voxel.
GRID_TOLERANCE = 0.05


def to_radians(phase: np.ndarray) -> tuple[np.ndarray, str]:
    """Phase whose file names no unit, in radians, and the unit that its values suggest."""
    finite = phase[np.isfinite(phase)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    fitting = [
        (name, start, stop, zero)
        for name, start, stop, zero in TURNS
        if max(abs(low - start), abs(high - stop)) <= END_TOLERANCE * (stop - start)
    ]
    whole_numbers = max(-low, high) > 2 * np.pi and np.array_equal(finite, np.rint(finite))
    if not fitting and whole_numbers and max(-low, high) <= SIEMENS_SIGNED[2]:
        fitting = [SIEMENS_SIGNED if low < 0 else SIEMENS_UNSIGNED]
    if not fitting:
        return phase, "radians"
    name, start, stop, zero = fitting[0]
    return (phase - zero) * (2 * np.pi / (stop - start)), name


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
    radians, unit = to_radians(phase.data)
    origin = scan._origin
    if origin and phase._origin:
        origin = replace(origin, paths=origin.paths + phase._origin.paths)
    joined = replace(scan, data=scan.data * np.exp(1j * radians), _origin=origin)
    return with_notes(joined, f"joined with the phase in {phase_path.name}, read as {unit}")


def _on_grid_of(scan: Scan, other: Scan) -> Scan:
    """`other` with its axes ordered and directed as those of `scan`, where the affines allow."""
    if scan.affine is None or other.affine is None:
        return other
    steps = np.linalg.solve(other.affine, scan.affine)[:3, :3]
    order = np.argmax(np.abs(steps), axis=0).tolist()
    if sorted(order) != [0, 1, 2]:
        return other
    return flip(reorder(other, order), [axis for axis in range(3) if steps[order[axis], axis] < 0])
