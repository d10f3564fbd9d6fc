"""Settling a bare array's domain and axes: as the user gives them, or as the samples suggest."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from mri_rffast.containers.lazy import mapped
from mri_rffast.containers.variables import join_parts
from mri_rffast.errors import Note, RffastError
from mri_rffast.io.raw.arrays.evidence import (
    AxisEvidence,
    Domain,
    coil_doubt,
    guess_domain,
    is_spokes,
    parse_domain,
    tamed,
    unpack_parts,
)
from mri_rffast.io.raw.arrays.excerpts import Excerpts, has_negatives
from mri_rffast.io.raw.arrays.stored import MIN_SIDE, Stored
from mri_rffast.io.scan import Choices

NAMES = ("x", "y", "z", "slice", "coil", "echo", "time", "set", "average", "complex")
SYNONYMS = {
    **{prefix + name: name for name in "xyz" for prefix in "kn"},
    **{f"{name}s": name for name in NAMES},
    **{"readout": "x", "phase": "y", "partition": "z", "echoes": "echo", "channel": "coil"},
    **{"c": "coil", "s": "slice", "e": "echo", "t": "time"},
}
# For axes that nothing identifies, from the plane outwards.
FURTHER_AXES = ("slice", "time", "echo", "set", *(f"dim{n}" for n in range(16, 80)))
MAX_COILS = 128
SMOOTH = 0.5
# An axis this many times shorter than two others is not in the plane, however smooth it is.
THIN = 8
# Few planes look like coils by chance, so the doubt falls with their number, up to this many.
CONVINCING_COILS = 8
# Of a large array, that many planes are compared, or as many as hold this many samples.
COIL_SAMPLES = 1 << 20


@dataclass(frozen=True)
class Layout:
    """An array with a name for each axis; an axis of length one may have None."""

    array: np.ndarray
    names: tuple[str | None, ...]
    domain: Domain
    notes: tuple[str, ...] = ()


def settle(stored: Stored, choices: Choices) -> Layout:
    path, domain = stored.origin.paths[0], parse_domain(choices.domain)
    array, names = named_array(stored, choices.axes)
    free = [axis for axis, name in enumerate(names) if name is None and array.shape[axis] > 1]
    guesser = Guesser.of(array, free if stored.column_major else free[::-1])
    if free:
        plane = guesser.plane() if len(free) > 1 else None
    elif "y" in names and {"x", "z"} & set(names):
        plane = names.index("y"), names.index("x" if "x" in names else "z")
    else:
        plane = None
    if plane is None and choices.axes is not None:
        raise RffastError("--axes must include y and x")
    if plane is None and len(free) > 2:
        raise RffastError(
            f"{path}: cannot tell the axes of shape {stored.array.shape} apart; "
            "name them with --axes, such as coil,y,x"
        )
    if plane is None or min(array.shape[axis] for axis in plane) == 1:
        raise RffastError(f"{path}: shape {stored.array.shape} holds no 2D plane")

    is_plain = True
    domain = domain or stored.domain or ("kspace" if stored.extents else None)
    if domain is None:
        planes = guesser.excerpts.planes(plane)
        if is_spokes(planes):
            raise RffastError(
                f"{path}: every line passes through the centre of k-space, as in a radial or "
                "spiral scan; only Cartesian scans are read, and --domain overrides this"
            )
        domain, is_plain = guess_domain(planes, stored.name)
    if domain is None:
        raise RffastError(
            f"{path}: cannot tell whether this is an image or k-space; "
            "give --domain image or --domain kspace"
        )
    notes = [] if is_plain else [f"read as {domain}, which is not certain; --domain overrides this"]
    if domain == "kspace" and not np.iscomplexobj(array):
        among = [axis for axis, name in enumerate(names) if name in (None, "coil")]
        if packed := unpack_parts(array, plane, among):
            layout = settle(replace(stored, array=packed[0]), replace(choices, domain=domain))
            return replace(layout, notes=(*notes, packed[1], *layout.notes))
        notes.append("the k-space has no imaginary part, so its image is symmetric")
    if free:
        notes += _name_series_axes(names, guesser, plane, domain, stored)
        _name_free_axes(names, guesser, plane, domain, stored.is_bart)
    if len(free) > 2 or (choices.axes is None and array.ndim < stored.array.ndim):
        listed = _with_parts(names, array.shape, stored.array.shape)
        advice = "--axes overrides this"
        if coils := [array.shape[axis] for axis in free if names[axis] == "coil"]:
            advice = f"its {coils[0]} coils are combined, so if they are echoes or frames, {advice}"
        notes.append(
            Note(f"shape {stored.array.squeeze().shape} read as {listed}; {advice}", "axes")
        )
    return Layout(array, tuple(names), domain, tuple(notes))


def named_array(
    stored: Stored, axes: str | Sequence[str] | None
) -> tuple[np.ndarray, list[str | None]]:
    """The array with real and imaginary parts joined, and the names that are known so far."""
    array, path = stored.array, stored.origin.paths[0]
    if axes is None:
        names = list(stored.axes or [None] * array.ndim)
        if stored.axes is None and (axis := _parts_axis(array)) is not None:
            names[axis] = "complex"
    else:
        names = parse_axes(axes, array.shape, path)
        # MATLAB and BART do not keep trailing axes of length one.
        if len(names) > array.ndim and not stored.column_major:
            raise _miscounted(path, array.shape)
        array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    if "complex" in names:
        axis = names.index("complex")
        if array.shape[axis] != 2 or np.iscomplexobj(array):
            raise RffastError(f"{path}: in --axes, complex must name an axis of two real numbers")
        array = mapped(array, lambda parts: join_parts(*np.split(parts, 2, axis)), axis)
        array = array.squeeze((axis,))
        del names[axis]
    return array, names


def parse_axes(text: str | Sequence[str], shape: tuple[int, ...], path: Path) -> list[str | None]:
    """One name per axis of `shape`. Axes of length one may be left out, and then have None."""
    given = re.findall(
        r"[^\s,()\[\]]+", (text if isinstance(text, str) else ",".join(text)).lower()
    )
    names = [SYNONYMS.get(name, name) for name in given]
    if unknown := [name for name in names if name not in NAMES]:
        raise RffastError(f"--axes: unknown axis {unknown[0]!r}; use {', '.join(NAMES)}")
    if len(set(names)) < len(names):
        raise RffastError(f"--axes names an axis twice: {','.join(names)}")
    if len(names) >= len(shape):
        return list(names)
    if len(names) != sum(size > 1 for size in shape):
        raise _miscounted(path, shape)
    return [names.pop(0) if size > 1 else None for size in shape]


def _miscounted(path: Path, shape: tuple[int, ...]) -> RffastError:
    return RffastError(f"{path}: the array has shape {shape}; --axes must name each of its axes")


@dataclass(frozen=True)
class Guesser:
    """Names the axes of one array.

    Attributes:
        free: The axes longer than one that have no name yet, from the end where the format
            usually has its plane.
    """

    array: np.ndarray
    free: tuple[int, ...]
    excerpts: Excerpts
    evidence: dict[int, AxisEvidence]

    @classmethod
    def of(cls, array: np.ndarray, free: Sequence[int]) -> "Guesser":
        excerpts = Excerpts(array)
        evidence = {axis: excerpts.evidence(axis) for axis in free if len(free) > 2}
        return cls(array, tuple(free), excerpts, evidence)

    def plane(self) -> tuple[int, int] | None:
        """Two axes that span an image or its k-space, or None if nothing singles them out."""
        size = self.array.shape
        if len(self.free) == 2:
            return self.free[0], self.free[1]
        by_size = sorted(self.free, key=lambda axis: -size[axis])
        wide = [axis for axis in self.free if size[axis] >= min(MIN_SIDE, size[by_size[1]])]
        fourier = [axis for axis in wide if self.evidence[axis].is_fourier]
        smooth = [axis for axis in wide if self.evidence[axis].smoothness > SMOOTH]
        if len(fourier) < 2 and size[by_size[1]] >= THIN * size[by_size[2]]:
            fourier = [axis for axis in self.free if axis in by_size[:2]]
        found = fourier if len(fourier) >= 2 else smooth
        if len(found) < 2:
            is_plain = size[by_size[1]] >= 2 * size[by_size[2]] or not np.iscomplexobj(self.array)
            found = wide if is_plain else []
        if len(found) < 2:
            return None
        if found is smooth and len(found) == 3:
            # Many coils may vary as smoothly as the image does.
            doubts = {a: self._coil_doubt(a, [b for b in found if b != a], False) for a in found}
            coil = min(found[::-1], key=lambda axis: doubts[axis] or np.inf)
            found = [axis for axis in found if axis != coil or doubts[coil] is None]
        largest = sorted(found, key=lambda axis: -size[axis])
        is_usual = found[:2] == list(self.free[:2])
        usual_side = min(size[axis] for axis in found[:2])
        is_usual = is_usual and 1.5 * usual_side > size[largest[1]]
        return (found[0], found[1]) if is_usual else (largest[0], largest[1])

    def third_fourier_axis(self, plane: tuple[int, int], among: list[int]) -> int | None:
        """An axis along which k-space falls away from DC as it does in the plane."""
        for axis in among:
            own, others = self.evidence[axis], [self.evidence[other] for other in plane]
            n = len(own.energy)
            in_corner = all(other.is_in_corner for other in others)
            is_placed = own.is_in_corner if in_corner else abs(own.off_centre) <= (n - 1) // 8 * 2
            flatter = min(others, key=lambda other: other.lean)
            is_as_steep = own.lean > flatter.lean / 3
            is_as_steep &= own.concentration > 0.7 * flatter.concentration
            if n >= 4 and own.is_fourier and is_placed and is_as_steep:
                return axis
        return None

    def coil_axis(self, plane: tuple[int, int], among: list[int], is_kspace: bool) -> int | None:
        """The axis along which one object is seen under different smooth weights."""
        doubts = {axis: self._coil_doubt(axis, plane, is_kspace) for axis in among}
        found = {
            axis: doubt / min(self.array.shape[axis], CONVINCING_COILS)
            for axis, doubt in doubts.items()
            if doubt is not None
        }
        return min(found, key=found.__getitem__, default=None)

    def series_axis(self, plane: tuple[int, int], among: list[int], is_kspace: bool) -> int:
        """Of axes of one length, that of the echoes or frames: they show one object, as coils do,
        and by habit stand further from the plane."""
        if len(among) > 1:
            among = [a for a in among if self._coil_doubt(a, plane, is_kspace) is not None] or among
        return max(among, key=lambda axis: _distance(axis, plane))

    def readout_axis(self, spatial: Sequence[int]) -> int:
        """Of three k-space axes, one along which every line is measured whole or not at all."""

        def broken_share(axis: int) -> float:
            rod = self.excerpts.rod(axis, with_outskirts=True)
            measured = np.isfinite(rod) & (rod != 0)
            others = tuple(other for other in range(measured.ndim) if other != axis)
            lines = measured.any(axis).sum() * measured.any(others).sum()
            return round(1 - measured.sum() / max(lines, 1), 1)

        return min((axis for axis in self.free if axis in spatial), key=broken_share)

    def _coil_doubt(self, axis: int, plane: Sequence[int], is_kspace: bool) -> float | None:
        """Judged on neighbouring planes along `axis`, where the other axes have the most signal."""
        if self.array.shape[axis] > MAX_COILS or not np.iscomplexobj(self.array):
            return None
        n = self.array.shape[axis]
        fitting = COIL_SAMPLES // prod(self.array.shape[side] for side in plane)
        width = n if self.excerpts.is_whole else min(n, max(CONVINCING_COILS, fitting))
        first = min(max(self._brightest(axis) - width // 2, 0), n - width)
        spans = {axis: slice(first, first + width)} | dict.fromkeys(plane, slice(None))
        index = tuple(spans.get(other, self._brightest(other)) for other in range(self.array.ndim))
        kept = sorted((axis, *plane))
        stack = np.moveaxis(self.array[index], kept.index(axis), 0)
        return coil_doubt(tamed(stack), is_kspace)

    def _brightest(self, axis: int) -> int:
        return self.evidence[axis].peak if axis in self.evidence else self.array.shape[axis] // 2


def _parts_axis(array: np.ndarray) -> int | None:
    """An outer axis of two signed real numbers. Two slices of a magnitude are never negative."""
    long = [axis for axis, size in enumerate(array.shape) if size > 1]
    if np.iscomplexobj(array) or len(long) < 3:
        return None
    axis = next((axis for axis in (long[-1], *long[:-1]) if array.shape[axis] == 2), None)
    return axis if axis is not None and has_negatives(array) else None


def _with_parts(names: list[str | None], shape: tuple[int, ...], whole: tuple[int, ...]) -> str:
    """The names as `--axes` takes them, for the array before its parts were joined."""
    listed = list(names)
    if len(whole) > len(shape):
        places = [a for a in range(len(whole)) if whole[:a] + whole[a + 1 :] == shape]
        listed.insert(places[-1] if places[-1] == len(shape) else places[0], "complex")
    return ",".join(str(name) for name, size in zip(listed, whole, strict=True) if size > 1)


def _name_series_axes(
    names: list[str | None],
    guesser: Guesser,
    plane: tuple[int, int],
    domain: Domain,
    stored: Stored,
) -> list[str]:
    """Name each axis that is as long as a vector such as the echo times, and say so."""
    notes = []
    for length, name, vector in stored.series:
        unnamed = [axis for axis in guesser.free if names[axis] is None and axis not in plane]
        fitting = [axis for axis in unnamed if guesser.array.shape[axis] == length]
        # Two vectors of one length, such as flip angles and times, describe the same axis.
        is_described = any(guesser.array.shape[a] == length for a in guesser.free if names[a])
        if fitting and name not in names and not is_described:
            names[guesser.series_axis(plane, fitting, domain == "kspace")] = name
            notes.append(f"the {length} values of {vector} mark an axis of that length as {name}")
    return notes


def _distance(axis: int, plane: tuple[int, int]) -> int:
    return min(abs(axis - side) for side in plane)


def _name_free_axes(
    names: list[str | None], guesser: Guesser, plane: tuple[int, int], domain: Domain, is_bart: bool
) -> None:
    shape = guesser.array.shape
    for axis, size in enumerate(shape):
        if size == 1:
            names[axis] = None
    others = [axis for axis in guesser.free if names[axis] is None and axis not in plane]
    third = guesser.third_fourier_axis(plane, others) if domain == "kspace" else None
    if third is not None:
        readout = guesser.readout_axis((*plane, third))
        first, second = sorted({*plane, third} - {readout})
        names[readout], names[first], names[second] = "x", "y", "z"
    elif is_bart and min(plane) == 0:
        names[0], names[max(plane)] = "x", "y"
    else:
        names[min(plane)], names[max(plane)] = "y", "x"
    rest = [axis for axis in guesser.free if names[axis] is None]
    if rest and "coil" not in names:
        coil = guesser.coil_axis(plane, rest, domain == "kspace")
        if coil is not None:
            names[coil] = "coil"
            rest.remove(coil)
    # Of two axes on either side of the plane, the longer is likelier to be the slices.
    rest.sort(key=lambda axis: (_distance(axis, plane), -shape[axis]))
    taken = {*names, "slice" if third is not None else None}
    for axis, name in zip(rest, (n for n in FURTHER_AXES if n not in taken), strict=False):
        names[axis] = name
