"""Settling what a bare array is: its domain, and the name of each axis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.raw.axes import FURTHER_AXES, Guesser, miscounted, parse_axes
from mri_rffast.io.raw.domain import Domain, guess_domain, is_spokes, parse_domain
from mri_rffast.io.raw.evidence import some_planes
from mri_rffast.io.raw.packed import unpack_parts
from mri_rffast.io.raw.stored import Stored, join_parts
from mri_rffast.io.scan import Choices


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
    domain = domain or ("kspace" if stored.extents else None)
    if domain is None:
        planes = some_planes(array, plane)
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
        _name_free_axes(names, guesser, plane, domain, stored.is_bart)
    if len(free) > 2 or (choices.axes is None and array.ndim < stored.array.ndim):
        listed = _with_parts(names, array.shape, stored.array.shape)
        notes.append(
            f"shape {stored.array.squeeze().shape} read as {listed}; --axes overrides this"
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
            raise miscounted(path, array.shape)
        array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    if "complex" in names:
        axis = names.index("complex")
        if array.shape[axis] != 2 or np.iscomplexobj(array):
            raise RffastError(f"{path}: in --axes, complex must name an axis of two real numbers")
        array = join_parts(*np.moveaxis(array, axis, 0))
        del names[axis]
    return array, names


def _parts_axis(array: np.ndarray) -> int | None:
    """An outer axis of two signed real numbers. Two slices of a magnitude are never negative."""
    long = [axis for axis, size in enumerate(array.shape) if size > 1]
    if np.iscomplexobj(array) or len(long) < 3 or not (array < 0).any():
        return None
    return next((axis for axis in (long[-1], *long[:-1]) if array.shape[axis] == 2), None)


def _with_parts(names: list[str | None], shape: tuple[int, ...], whole: tuple[int, ...]) -> str:
    """The names as `--axes` takes them, for the array before its parts were joined."""
    listed = list(names)
    if len(whole) > len(shape):
        places = [a for a in range(len(whole)) if whole[:a] + whole[a + 1 :] == shape]
        listed.insert(places[-1] if places[-1] == len(shape) else places[0], "complex")
    return ",".join(str(name) for name, size in zip(listed, whole, strict=True) if size > 1)


def _name_free_axes(
    names: list[str | None], guesser: Guesser, plane: tuple[int, int], domain: Domain, is_bart: bool
) -> None:
    shape = guesser.array.shape
    for axis, size in enumerate(shape):
        if size == 1:
            names[axis] = None
    third = guesser.third_fourier_axis(plane) if domain == "kspace" else None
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
    rest.sort(key=lambda axis: min(abs(axis - side) for side in plane))
    taken = {*names, "slice" if third is not None else None}
    for axis, name in zip(rest, (n for n in FURTHER_AXES if n not in taken), strict=False):
        names[axis] = name
