"""Complex images stored as two halves: the many units of phase, and joining the halves."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError, kind_of
from mri_rffast.io.geometry import GRID_TOLERANCE, flip, reorder, voxel_size
from mri_rffast.io.scan import Scan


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
# By the `Units` of a sidecar. Any other angle, such as "arbitrary", is told from its range.
STATED_UNITS = {
    **dict.fromkeys(("rad", "radian", "radians"), RADIANS),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), UNITS[0]),
    **dict.fromkeys(("mrad", "milliradians"), UNITS[3]),
}
# The units of a map: a frequency, a field, a time, or anything per second, such as a velocity.
MAP_UNIT = re.compile(r"(?i)k?hz|hertz|[mu]?t|tesla|pp[mb]|m?s|[\w ^*.-]{1,24}/s(ec)?", re.ASCII)
# Wrapped phase reaches both ends of its range, to within this share of a turn.
END_TOLERANCE = 0.01
COMPLEX_PAIRS = (("magnitude", "phase"), ("real", "imaginary"))
BIDS_SECOND_HALVES = {"_part-mag": "_part-phase", "_part-real": "_part-imag"}
BIDS_FIRST_HALF = re.compile(f"(?:{'|'.join(BIDS_SECOND_HALVES)})(?=[_.]|$)")
# The kind of note that points a magnitude to its phase.
PHASE_HINT = "phase hint"


def is_map_unit(unit: str) -> bool:
    """Whether values in `unit` are a physical quantity, and not an angle or a signal."""
    return MAP_UNIT.fullmatch(unit) is not None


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
    phase = _matched(scan, phase, phase_path, "phase")
    unit = _stated_unit(phase, phase_path) or guess_unit(phase.data)
    data = np.empty(scan.data.shape, np.result_type(scan.data, phase.data, np.complex64))
    for index in np.ndindex(data.shape[:-2]):
        # Tools mask phase with NaN, where the magnitude is still good.
        radians = np.nan_to_num(unit.to_radians(phase.data[index]), posinf=0, neginf=0)
        data[index] = scan.data[index] * np.exp(1j * radians)
    note = f"joined with the phase in {phase_path.name}, read as {unit.name}"
    return _joined(scan, phase, data, note)


def partner_name(name: str) -> str | None:
    """What BIDS calls the other half of a `part-mag` or `part-real` file. None for any other."""
    renamed, n_found = BIDS_FIRST_HALF.subn(lambda part: BIDS_SECOND_HALVES[part[0]], name, 1)
    return renamed if n_found else None


def bids_partner(path: Path) -> Path | None:
    """The other half beside `path`, if there is one. One of the two may be gzipped."""
    if (name := partner_name(path.name)) is None:
        return None
    names = (name, name.removesuffix(".gz"), f"{name}.gz")
    return next(filter(os.path.lexists, map(path.with_name, names)), None)


def join_partner(scan: Scan, partner: Scan, path: Path) -> Scan:
    """`scan` with the half that `bids_partner` found. Nobody asked for it, so a doubt raises."""
    if np.iscomplexobj(partner.data) or partner.domain != "image":
        raise RffastError(f"{path}: it is complex already")
    if BIDS_SECOND_HALVES["_part-real"] in path.name:
        partner = _matched(scan, partner, path, "imaginary part")
        data = scan.data.astype(np.result_type(scan.data, partner.data, np.complex64))
        data.imag = partner.data
        return _joined(scan, partner, data, f"joined with the imaginary part in {path.name}")
    beyond_a_turn = np.abs(partner.data) > 2 * np.pi * (1 + END_TOLERANCE)
    is_guessed = _stated_unit(partner, path) is None
    if is_guessed and guess_unit(partner.data) is RADIANS and beyond_a_turn.any():
        raise RffastError(f"{path}: its unit is not plain; --phase joins it as radians")
    return join_phase(scan, partner, path)


def complex_pair(components: Sequence[str]) -> tuple[list[int], list[str]]:
    """Where the two halves of a complex image are among `components`, if both are, and notes."""
    for pair in COMPLEX_PAIRS:
        if set(pair) <= set(components):
            notes = [f"{pair[0]} and {pair[1]} are joined into complex images"]
            if others := [name for name in components if name not in pair]:
                notes.append(f"left out the series' other components: {', '.join(others)}")
            return [components.index(name) for name in pair], notes
    return [], []


def _matched(scan: Scan, half: Scan, path: Path, name: str) -> Scan:
    """`half` on the axes of `scan`, once sure that the two cover the same voxels."""
    half = _on_grid_of(scan, half)
    advice = f"give the {name} of the same acquisition"
    if half.data.shape != scan.data.shape:
        raise RffastError(
            f"{path}: the {name} has shape {half.data.shape} and the image "
            f"{scan.data.shape}; {advice}"
        )
    if scan.affine is not None and half.affine is not None:
        tolerance = GRID_TOLERANCE * voxel_size(scan.affine).min()
        if not np.allclose(scan.affine, half.affine, rtol=0, atol=tolerance):
            raise RffastError(
                f"{path}: the {name} lies elsewhere in the patient than the image; {advice}"
            )
    return half


def _joined(scan: Scan, half: Scan, data: np.ndarray, note: str) -> Scan:
    origin = scan._origin
    if origin and half._origin:
        origin = replace(origin, paths=origin.paths + half._origin.paths)
    notes = tuple(note for note in scan.notes if kind_of(note) != PHASE_HINT)
    return replace(scan, data=data, notes=(*notes, note), _origin=origin)


def _stated_unit(phase: Scan, path: Path) -> Unit | None:
    """The unit that the file or its sidecar gives. Raises if that is not an angle."""
    origin = phase._origin
    if origin is None:
        return None
    if radians := getattr(origin.header, "radians_per_unit", None):
        return Unit("its header says", -np.pi / radians, np.pi / radians)
    name = str(origin.protocol.get("Units", "")).strip()
    if is_map_unit(name):
        raise RffastError(f"{path}: this is a map in {name}, not a phase; reconstruct it by itself")
    stated = STATED_UNITS.get(name.lower())
    if stated is RADIANS and (guess := guess_unit(phase.data)).stop > UNITS[1].stop:
        # Data sets label the scanner's own scale so. No unwrapped phase spans hundreds of turns.
        return replace(guess, name=f"{guess.name}, although its sidecar says radians")
    return stated and replace(stated, name=f"{stated.name}, as its sidecar says")


def _on_grid_of(scan: Scan, other: Scan) -> Scan:
    """`other` with its axes ordered and directed as those of `scan`, where the affines allow."""
    if scan.affine is None or other.affine is None:
        return other
    steps = np.linalg.solve(other.affine, scan.affine)[:3, :3]
    order = np.argmax(np.abs(steps), axis=0).tolist()
    if sorted(order) != [0, 1, 2]:
        return other
    return flip(reorder(other, order), [axis for axis in range(3) if steps[order[axis], axis] < 0])
