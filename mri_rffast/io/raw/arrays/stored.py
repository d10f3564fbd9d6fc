"""A bare array as its file holds it, and choosing one among a file's variables."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from mri_rffast.containers.lazy import Box, derived, mapped
from mri_rffast.containers.variables import Variable, as_numbers, join_parts, one_line
from mri_rffast.errors import RffastError
from mri_rffast.io.limits import check_array
from mri_rffast.io.raw.arrays.evidence import KSPACE_NAME, Domain
from mri_rffast.io.raw.arrays.excerpts import is_binary, is_plainly_kspace
from mri_rffast.io.raw.readouts.labels import Extent
from mri_rffast.io.scan import Origin

# Variables that travel with a scan without being one.
AUXILIARY = re.compile(
    r"mask(?!ed)|sens|maps?($|_)|csm|^mps$|(?<!de)noise|(?<!re)cov|traj|coord|dcf|calib|(^|_)acs"
    r"|pdf|psf|affine",
    re.I,
)
# Anything narrower is a table or a matrix of parameters, if the file holds something wider.
MIN_SIDE = 8
MAX_LISTED = 12
# From the name of a real part to that of its imaginary part.
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re$|^re(?=_)", "im"), ("(?<=.)r$", "i"))
# Vectors with one value for each plane along an axis, by the name of that axis, and then any unit.
SERIES_VECTORS = {
    "echo": r"te|t_?echo|echo_?time|echo(e?s)?",
    "time": r"t|ti|td|tsl|tr|(\w*_|inv\w*?|trigger|frame|acq\w*?|delay)?time(_?(stamp|point))?",
    "set": r"b|b_?val(ue)?|fa|flip(_?angle)?",
}
VECTOR_ENDING = r"s?(_?(in_)?(ms|us|s|sec|deg|list|vec|vector|array|arr|all|values|vals))?"


@dataclass(frozen=True, eq=False)
class Stored:
    """An array, which may be lazy, with what its file says about it.

    Attributes:
        name: The variable's, or else the file's. It may hint at the domain.
        axes: Names that the format gives the axes, None for each that it leaves open.
        column_major: The format's habit is to put the plane first, as in MATLAB, not last.
        record: The text that a file of ours holds about itself.
        mask: A 0/1 array stored beside it, with axes that broadcast to the array's.
        noise: Noise samples stored beside it, with the coils along either axis.
        series: For each vector beside it, such as echo times: its length, the name of the axis
            that it describes, and its own name.
        extents: What a header beside it claims. Only k-space has one.
        affine, domain: Where the format states them.
        described: The array as its file's headers arrange it. `--axes` names it as it is stored.
    """

    array: np.ndarray
    origin: Origin
    name: str
    axes: tuple[str | None, ...] | None = None
    column_major: bool = False
    record: str | bytes = ""
    mask: np.ndarray | None = None
    noise: np.ndarray | None = None
    series: tuple[tuple[int, str, str], ...] = ()
    extents: tuple[Extent, Extent, Extent] | None = None
    notes: tuple[str, ...] = ()
    affine: np.ndarray | None = None
    domain: Domain | None = None
    described: "Stored | None" = None

    @property
    def is_bart(self) -> bool:
        return self.axes is not None and self.column_major


def read_variable(variable: Variable, path: Path) -> np.ndarray:
    check_array(path, variable.shape)
    return numbers((variable.open or variable.load)())


def numbers(array: np.ndarray) -> np.ndarray:
    """`as_numbers`, which leaves a lazy array unread."""
    return as_numbers(array) if isinstance(array, np.ndarray) else mapped(array, as_numbers)


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """The lazy complex array of two parts of one shape."""

    def read(box: Box) -> np.ndarray:
        return join_parts(real[box], imaginary[box].real)

    return derived(real, read, dtype=np.result_type(real.dtype, imaginary.dtype, np.complex64))


def choose(
    variables: Sequence[Variable], wanted: str | None, origin: Origin, column_major: bool = False
) -> Stored:
    """The variable named `wanted`, or else the one that is plainly the scan."""
    path = origin.paths[0]
    series = tuple(_series_vectors(variables))
    variables = [v for v in variables if v.kind == "dense"]
    variables += list(_complex_pairs(variables))
    planes = [v for v in variables if v.is_wide(MIN_SIDE)] or [v for v in variables if v.is_wide(2)]
    if not planes:
        raise RffastError(f"{path}: holds no numeric array of two or more axes")
    if wanted is None:
        chosen, rivals = _likeliest(planes, path)
    else:
        chosen, rivals = _named(variables, wanted, planes, path), []
    notes = [f"read the variable {chosen}"] if len(planes) > 1 else []
    if rivals:
        notes[0] += f", not {_listing(rivals)}; --variable chooses another"
    others = [v for v in variables if v is not chosen]
    masks = [v for v in others if re.search("mask(?!ed)|pattern", v.name, re.I)]
    noises = [v for v in others if re.search(r"noise(_?(data|scan|samples))?$", v.name, re.I)]
    return Stored(
        read_variable(chosen, path),
        origin,
        chosen.name if chosen.name not in ("data", "arr_0") else path.stem,
        column_major=column_major,
        mask=read_variable(masks[0], path) if len(masks) == 1 and all(masks[0].shape) else None,
        noise=read_variable(noises[0], path) if len(noises) == 1 and noises[0].is_wide(2) else None,
        series=series,
        notes=tuple(notes),
    )


def _series_vectors(variables: Sequence[Variable]) -> Iterator[tuple[int, str, str]]:
    """Echo times come first, since `echo_times` is a kind of `times` too.

    `te` or `echo_times` marks an axis as `echo`; `t`, `times` or `TI` as `time`; and `bvals` or
    `flip_angles` as `set`. The vector may be in a struct or an HDF5 attribute.
    """
    vectors = [v for v in variables if v.kind != "text" and 1 < prod(v.shape) == max(v.shape)]
    for axis, pattern in SERIES_VECTORS.items():
        for vector in list(vectors):
            if re.fullmatch(f"({pattern}){VECTOR_ENDING}", _last_name(vector), re.I):
                vectors.remove(vector)
                yield max(vector.shape), axis, one_line(vector.name)


def _last_name(variable: Variable) -> str:
    """Without the structs or groups that hold it."""
    return re.split("[./]", variable.name)[-1]


def _named(
    variables: Sequence[Variable], wanted: str, planes: Sequence[Variable], path: Path
) -> Variable:
    name = wanted.strip("/").replace("/", ".")
    for variable in variables:
        if variable.name.replace("/", ".") == name:
            return variable
    raise RffastError(f"{path}: no variable {wanted!r}; --variable takes {_listing(planes)}")


def _likeliest(planes: list[Variable], path: Path) -> tuple[Variable, list[Variable]]:
    """The scan, and the other variables that could have been one."""

    def narrowed(found: list[Variable], test: Callable[[Variable], object]) -> list[Variable]:
        return found if len(found) == 1 else list(filter(test, found)) or found

    def is_auxiliary(variable: Variable) -> bool:
        return bool(AUXILIARY.search(_last_name(variable)))

    def is_kspace(variable: Variable) -> bool:
        return is_plainly_kspace(read_variable(variable, path))

    parts = {part for v in planes if "+" in v.name for part in v.name.split("+")}
    whole = narrowed(planes, lambda v: v.name not in parts)
    scans = narrowed(whole, lambda v: not is_auxiliary(v))
    # A name such as `kspace_with_noise` must not leave the reference image to be taken instead.
    doubtful = [v for v in whole if v not in scans and KSPACE_NAME.search(v.name)]
    if doubtful and not any(KSPACE_NAME.search(v.name) or is_kspace(v) for v in scans):
        scans += filter(is_kspace, doubtful)
    scans = narrowed(scans, lambda v: not is_binary(read_variable(v, path)))
    best = narrowed(scans, lambda v: KSPACE_NAME.search(v.name))
    best = narrowed(best, is_kspace)
    best = narrowed(best, lambda v: np.iscomplexobj(read_variable(v, path)))
    if len(best) > 1:
        raise RffastError(
            f"{path}: several variables could be the scan: {_listing(scans)}; "
            "choose one with --variable"
        )
    return best[0], [v for v in scans if v is not best[0]]


def _complex_pairs(variables: Sequence[Variable]) -> Iterator[Variable]:
    """`k_real` and `k_imag`, `kRe` and `kIm`, or `kr` and `ki`, as one further variable."""
    by_name = {variable.name.lower(): variable for variable in variables}

    def pair(real: Variable, imaginary: Variable) -> Variable:
        def load() -> np.ndarray:
            return joined(*(numbers((part.open or part.load)()) for part in (real, imaginary)))

        return Variable(f"{real.name}+{imaginary.name}", real.shape, load)

    for name, real in by_name.items():
        for pattern, replacement in PART_NAMES:
            other = by_name.get(re.sub(pattern, replacement, name), real)
            if other is not real and other.shape == real.shape:
                yield pair(real, other)


def _listing(variables: Sequence[Variable]) -> str:
    listed = ", ".join(map(str, variables[:MAX_LISTED]))
    return f"{listed}, ..." if len(variables) > MAX_LISTED else listed
