"""A bare array as its file holds it, and choosing one among a file's variables."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.limits import check_array
from mri_rffast.io.raw.acquisition import Extent
from mri_rffast.io.raw.evidence import is_plainly_kspace
from mri_rffast.io.scan import Origin
from mri_rffast.io.streams import one_line, truncated

# Variables that travel with a scan without being one.
AUXILIARY = re.compile(
    r"mask(?!ed)|sens|maps?($|_)|csm|^mps$|(?<!de)noise|(?<!re)cov|traj|coord|dcf|calib|(^|_)acs"
    r"|pdf|psf|affine",
    re.I,
)
KSPACE_NAME = re.compile(r"k[-_]?sp|k[-_]?dat|raw|(^|[^a-z])k($|[^a-z])", re.I)
IMAGE_NAME = re.compile(r"image|img|recon|(^|[^a-z])im($|[^a-z])", re.I)
# Anything narrower is a table or a matrix of parameters, if the file holds something wider.
MIN_SIDE = 8
MAX_LISTED = 12
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
# From the name of a real part to that of its imaginary part.
PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re$|^re(?=_)", "im"), ("(?<=.)r$", "i"))


@dataclass(frozen=True, eq=False)
class Stored:
    """An array, with what its file says about it.

    Attributes:
        name: The variable's, or else the file's. It may hint at the domain.
        axes: Names that the format gives the axes, None for each that it leaves open.
        column_major: The format's habit is to put the plane first, as in MATLAB, not last.
        record: The text that a file of ours holds about itself.
        mask: A 0/1 array stored beside it, with axes that broadcast to the array's.
        noise: Noise samples stored beside it, with the coils along either axis.
        extents: What a header beside it claims. Only k-space has one.
    """

    array: np.ndarray
    origin: Origin
    name: str
    axes: tuple[str | None, ...] | None = None
    column_major: bool = False
    record: str | bytes = ""
    mask: np.ndarray | None = None
    noise: np.ndarray | None = None
    extents: tuple[Extent, Extent, Extent] | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_bart(self) -> bool:
        return self.axes is not None and self.column_major


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file, not yet read."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]

    def __str__(self) -> str:
        return f"{one_line(self.name)} ({'x'.join(map(str, self.shape))})"

    def is_wide(self, side: int) -> bool:
        return sum(size >= side for size in self.shape) >= 2

    def read(self, path: Path) -> np.ndarray:
        check_array(path, self.shape)
        return as_numbers(self.load())


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Report whatever a library raises on a malformed file as one line."""
    try:
        yield
    except (RffastError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise truncated(path, one_line(error)[:120] or type(error).__name__) from error


def is_numeric(dtype: np.dtype) -> bool:
    if dtype.names in COMPLEX_FIELDS:
        return all(dtype[name].kind in "iuf" for name in dtype.names or ())
    return dtype.kind in "biufc"


def as_numbers(array: np.ndarray) -> np.ndarray:
    """`array` in the smallest native float or complex type that holds it, up to double."""
    if array.dtype.names:
        return join_parts(*(array[name] for name in array.dtype.names))
    kind = np.result_type(array.dtype, np.float32).char.replace("g", "d").replace("G", "D")
    return array.astype(kind, copy=False)


def join_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined = real.astype(np.result_type(real.dtype, imaginary.dtype, np.complex64))
    joined.imag = imaginary
    return joined


def choose(
    variables: Sequence[Variable], wanted: str | None, origin: Origin, column_major: bool = False
) -> Stored:
    """The variable named `wanted`, or else the one that is plainly the scan."""
    path = origin.paths[0]
    variables = [*variables, *_complex_pairs(variables)]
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
        chosen.read(path),
        origin,
        chosen.name if chosen.name not in ("data", "arr_0") else path.stem,
        column_major=column_major,
        mask=masks[0].read(path) if len(masks) == 1 and all(masks[0].shape) else None,
        noise=noises[0].read(path) if len(noises) == 1 and noises[0].is_wide(2) else None,
        notes=tuple(notes),
    )


def refuse_variable(path: Path, variable: str | None) -> None:
    if variable is not None:
        raise RffastError(f"{path}: the file holds a single array; leave out --variable")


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
        return bool(AUXILIARY.search(re.split("[./]", variable.name)[-1]))

    def is_kspace(variable: Variable) -> bool:
        return is_plainly_kspace(variable.read(path))

    parts = {part for v in planes if "+" in v.name for part in v.name.split("+")}
    whole = narrowed(planes, lambda v: v.name not in parts)
    scans = narrowed(whole, lambda v: not is_auxiliary(v))
    # A name such as `kspace_with_noise` must not leave the reference image to be taken instead.
    doubtful = [v for v in whole if v not in scans and KSPACE_NAME.search(v.name)]
    if doubtful and not any(KSPACE_NAME.search(v.name) or is_kspace(v) for v in scans):
        scans += filter(is_kspace, doubtful)
    scans = narrowed(scans, lambda v: not np.isin(v.read(path), (0, 1)).all())
    best = narrowed(scans, lambda v: KSPACE_NAME.search(v.name))
    best = narrowed(best, is_kspace)
    best = narrowed(best, lambda v: np.iscomplexobj(v.read(path)))
    if len(best) > 1:
        raise RffastError(
            f"{path}: several variables could be the scan: {_listing(scans)}; "
            "choose one with --variable"
        )
    return best[0], [v for v in scans if v is not best[0]]


def _complex_pairs(variables: Sequence[Variable]) -> Iterator[Variable]:
    """`k_real` and `k_imag`, `kRe` and `kIm`, or `kr` and `ki`, as one further variable."""
    by_name = {variable.name.lower(): variable for variable in variables}

    def joined(real: Variable, imaginary: Variable) -> Variable:
        name = f"{real.name}+{imaginary.name}"
        return Variable(name, real.shape, lambda: join_parts(real.load(), imaginary.load().real))

    for name, real in by_name.items():
        for pattern, replacement in PART_NAMES:
            other = by_name.get(re.sub(pattern, replacement, name), real)
            if other is not real and other.shape == real.shape:
                yield joined(real, other)


def _listing(variables: Sequence[Variable]) -> str:
    return ", ".join(map(str, variables[:MAX_LISTED])) + ", ..." * (len(variables) > MAX_LISTED)
