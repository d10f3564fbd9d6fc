"""Naming a bare array's axes: as the user lists them, or as the samples suggest."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.coils import coil_doubt
from mri_rffast.io.raw.evidence import AxisEvidence, tamed, weigh
from mri_rffast.io.raw.stored import MIN_SIDE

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
        raise miscounted(path, shape)
    return [names.pop(0) if size > 1 else None for size in shape]


def miscounted(path: Path, shape: tuple[int, ...]) -> RffastError:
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
    evidence: dict[int, AxisEvidence]

    @classmethod
    def of(cls, array: np.ndarray, free: Sequence[int]) -> "Guesser":
        tame = tamed(array) if len(free) > 2 else None
        return cls(array, tuple(free), {} if tame is None else {a: weigh(tame, a) for a in free})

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

    def third_fourier_axis(self, plane: tuple[int, int]) -> int | None:
        """An axis along which k-space falls away from DC as it does in the plane."""
        for axis in (axis for axis in self.free if axis not in plane):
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

    def readout_axis(self, spatial: Sequence[int]) -> int:
        """Of three k-space axes, one along which every line is measured whole or not at all."""
        measured = np.isfinite(self.array) & (self.array != 0)

        def broken_share(axis: int) -> float:
            others = tuple(other for other in range(measured.ndim) if other != axis)
            lines = measured.any(axis).sum() * measured.any(others).sum()
            return round(1 - measured.sum() / max(lines, 1), 1)

        return min((axis for axis in self.free if axis in spatial), key=broken_share)

    def _coil_doubt(self, axis: int, plane: Sequence[int], is_kspace: bool) -> float | None:
        """Judged on neighbouring planes along `axis`, where the other axes have the most signal."""
        if self.array.shape[axis] > MAX_COILS or not np.iscomplexobj(self.array):
            return None
        index = tuple(
            slice(None) if other in (axis, *plane) else self._brightest(other)
            for other in range(self.array.ndim)
        )
        kept = sorted((axis, *plane))
        stack = np.moveaxis(self.array[index], kept.index(axis), 0)
        return coil_doubt(tamed(stack), is_kspace)

    def _brightest(self, axis: int) -> int:
        return self.evidence[axis].peak if axis in self.evidence else self.array.shape[axis] // 2
